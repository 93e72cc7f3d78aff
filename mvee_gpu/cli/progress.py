"""The progress bar, which shows only on a terminal and only once the work has taken a while."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

DELAY_SECONDS = 0.5


@contextmanager
def bar(title: str, total: int | None, unit: str = "points") -> Iterator[Callable[[int], None]]:
    """Give a function to call with the number of rows read so far."""
    if not sys.stderr.isatty():
        yield lambda rows: None
        return
    from tqdm import tqdm

    style = {"unit": f" {unit}", "unit_scale": True, "leave": False, "miniters": 0}
    with tqdm(desc=title, total=total, delay=DELAY_SECONDS, **style) as shown:

        def advance(rows: int) -> None:
            if total and rows > total:  # a second look at some of them
                shown.total = total * -(-rows // total)
            shown.update(rows - shown.n)

        yield advance

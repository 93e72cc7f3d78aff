"""Warnings that point at the caller's own line, however deep in the package they arise."""

import inspect
import warnings

from mvee_gpu.runtime.printable import printable


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "mvee_gpu",
        "contextlib",
        "torch",  # which wraps the calls that it must not compile
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)

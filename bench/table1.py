"""Reproduce Table 1 of Källberg and Andrén, with one more row for the default solver.

Each finished fit is appended to a file, and a later run with the same settings carries on from it.
"""

import argparse
import json
from itertools import product
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from tqdm import tqdm

from bench.timing import header, row, side_by_side
from mvee_gpu import mvee
from mvee_gpu.datasets import clusters

DIMENSIONS = (2, 3, 4, 6, 10, 15, 20, 25)

# The paper's figures for each dimension: rounds, and the speed-up over its baseline.
_ONCE = (1.0,) * 8
PAPER = {
    "baseline": (_ONCE, _ONCE),
    "elimination": (_ONCE, (3.2, 4.4, 7.2, 10.7, 5.1, 5.2, 3.7, 4.0)),
    "aggressive": (_ONCE, (5.1, 10.8, 22.8, 40.2, 41.0, 61.1, 67.4, 73.6)),
    "1-farthest": (
        (1.5, 4.4, 7.0, 13.5, 37.5, 73.5, 122.7, 185.7),
        (8.6, 13.7, 22.3, 25.9, 14.7, 14.3, 10.0, 9.1),
    ),
    "d-farthest": (
        (1.5, 3.6, 4.6, 6.0, 8.4, 9.8, 11.2, 12.0),
        (8.7, 14.0, 28.3, 39.4, 33.9, 46.3, 43.6, 50.3),
    ),
    "d²-farthest": (
        (1.5, 3.0, 3.7, 4.3, 5.2, 5.7, 6.0, 6.0),
        (8.1, 16.1, 31.0, 47.8, 41.9, 60.9, 63.9, 65.1),
    ),
    "d³-farthest": (
        (1.5, 2.9, 3.3, 3.9, 4.6, 4.7, 4.8, 4.7),
        (8.7, 16.4, 33.2, 50.2, 46.9, 64.5, 57.5, 47.6),
    ),
    "sun-freund": (
        (1.5, 3.1, 3.6, 4.8, 6.7, 8.5, 10.5, 12.5),
        (8.7, 14.9, 31.4, 43.8, 34.1, 41.4, 28.8, 18.6),
    ),
    "orthant": (
        (1.5, 3.3, 4.0, 5.1, 7.9, 8.0, 8.4, 5.7),
        (8.0, 11.6, 30.2, 41.8, 32.6, 45.6, 34.7, 19.8),
    ),
    "orthant-local": (
        (1.5, 3.1, 3.8, 4.2, 4.9, 4.8, 3.7, 3.1),
        (8.1, 11.6, 29.8, 46.5, 44.9, 51.1, 30.2, 15.9),
    ),
    "dot": (
        (1.5, 3.1, 3.5, 4.1, 5.8, 6.9, 7.9, 8.0),
        (8.2, 14.4, 30.9, 48.0, 38.9, 54.5, 53.4, 61.7),
    ),
}
ROWS = (*PAPER, "default")
_POWERS = {"1-farthest": 0, "d-farthest": 1, "d²-farthest": 2, "d³-farthest": 3}

Records = dict[tuple[int, int, str], dict[str, Any]]


def options_for(name: str, d: int) -> dict[str, Any]:
    if name == "default":
        return {}
    if name in _POWERS:
        return {"strategy": "farthest", "count": d ** _POWERS[name], "solver": "todd-yildirim"}
    return {"strategy": name, "solver": "todd-yildirim"}


def load(path: Path) -> Records:
    lines = path.read_text().splitlines() if path.exists() else []
    records = [json.loads(line) for line in lines if line.endswith("}")]
    return {(record["d"], record["seed"], record["row"]): record for record in records}


def run(path: Path, n: int, dimensions: list[int], sets: int, backend: str) -> None:
    done = load(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tqdm(total=sets * len(dimensions) * len(ROWS), unit="fit", disable=None) as bar:
        for seed, d in product(range(sets), dimensions):
            due = [name for name in ROWS if (d, seed, name) not in done]
            bar.update(len(ROWS) - len(due))
            if not due:
                continue
            # The support shrinks as clusters are added, so take each count equally often.
            points = clusters(n, d, seed=100 * d + seed, n_clusters=1 + seed % 4)
            mvee(points, backend=backend, strategy="farthest", eps=0.5)  # warm up
            (read,) = side_by_side(points.max)
            for name in due:
                bar.set_description(f"d={d} {name}")
                result = mvee(points, backend=backend, **options_for(name, d))
                assert result.converged
                record = {"d": d, "seed": seed, "row": name, "read": read}
                with path.open("a") as file:
                    print("\n" + json.dumps(record | vars(result.stats)), file=file)
                bar.update()


def summary(records: Records, d: int, name: str) -> tuple[float, float, float] | None:
    """Return geometric means of rounds, seconds and speed-up, over the sets that are complete."""
    seeds = {key[1] for key in records if all((d, key[1], each) in records for each in ROWS)}
    if not seeds:
        return None

    def mean(name: str, field: str) -> float:
        return geometric_mean(max(records[d, seed, name][field], 1e-9) for seed in seeds)

    seconds = mean(name, "seconds")
    return mean(name, "rounds"), seconds, mean("baseline", "seconds") / seconds


def report(records: Records, dimensions: list[int]) -> None:
    dimensions = [d for d in dimensions if summary(records, d, "baseline")]
    for title, column in (("rounds", 0), ("speed-up", 1)):
        header(f"{title} (paper's)", *(f"d = {d}" for d in dimensions))
        for name in ROWS:
            row(name, *(_cell(records, d, name, column) for d in dimensions))
    costs = []
    for d in dimensions:
        fits = [fit for key, fit in records.items() if (key[0], key[2]) == (d, "baseline")]
        reads = [fit["seconds"] / max(fit["iterations"], 1) / fit["read"] for fit in fits]
        costs.append(f"{geometric_mean(reads):.2f}")
    row("reads per baseline iteration", *costs)


def _cell(records: Records, d: int, name: str, column: int) -> str:
    rounds, seconds, speed_up = summary(records, d, name) or (0, 0, 0)
    if column and name == "baseline":
        return f"{seconds:.1f} s"
    ours = f"{speed_up:.1f}" if column else f"{rounds:.1f}"
    if name not in PAPER or d not in DIMENSIONS:
        return ours
    return f"{ours} ({PAPER[name][column][DIMENSIONS.index(d)]})"


def plot(records: Records, dimensions: list[int], path: Path) -> None:
    from matplotlib.figure import Figure

    dimensions = [d for d in dimensions if summary(records, d, "baseline")]
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    ours, theirs = figure.subplots(1, 2, sharex=True, sharey=True)
    for name in ROWS[1:]:
        style = {"color": "black", "linewidth": 2.5} if name == "default" else {}
        speed_ups = [(summary(records, d, name) or (0, 0, 0))[2] for d in dimensions]
        ours.plot(dimensions, speed_ups, marker=".", label=name, **style)
        if name in PAPER:
            theirs.plot(DIMENSIONS, PAPER[name][1], marker=".")
    ours.set(title="mvee-gpu", xlabel="d", ylabel="speed-up over the baseline", yscale="log")
    theirs.set(title="the paper", xlabel="d", xticks=DIMENSIONS)
    for axes in (ours, theirs):
        axes.grid(alpha=0.3, which="both")
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=100)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one set of 20,000 points, d ≤ 10")
    parser.add_argument("--sets", type=int, default=10, help="point sets for each d (default 10)")
    parser.add_argument("--dimensions", type=int, nargs="+")
    parser.add_argument("--backend", choices=("numpy", "cuda"), default="numpy")
    parser.add_argument("--results", type=Path, default=Path("bench/results"), metavar="FOLDER")
    parser.add_argument("--plot", type=Path, metavar="FILE")
    arguments = parser.parse_args(argv)
    n, sets = (20_000, 1) if arguments.quick else (10**6, arguments.sets)
    dimensions = arguments.dimensions or list(DIMENSIONS[:5] if arguments.quick else DIMENSIONS)
    path = arguments.results / f"table1-{arguments.backend}-{n}.jsonl"
    try:
        run(path, n, dimensions, sets, arguments.backend)
    except KeyboardInterrupt:
        print(f"\nInterrupted. The finished fits are in {path}; run again to carry on.")
    report(load(path), dimensions)
    if arguments.plot:
        plot(load(path), dimensions, arguments.plot)


if __name__ == "__main__":
    main()

"""The functions of kernels/cpu/bindings/. `_avx2` and `_avx512` have the same ones.

`points` is (n, d), of any real dtype and strides. A frame is its `center`, `stacked` and `rank`.
Blocks and groups are the positions from `starts` to `stops`: those below n are rows, and position
n + i is row `listed[i]`. Long calls release the interpreter lock, and take it back up to 20 times a
second to check for Ctrl-C and to call `report`. None means that the case is left to NumPy.
"""

from collections.abc import Callable
from typing import TypeAlias

from mvee_gpu.backends.columns import Request
from mvee_gpu.runtime.array_types import Bools, Floats, Ints, Reals

_Report: TypeAlias = Callable[[int], object]
_Table: TypeAlias = tuple[bytes, bytes, bytes]
"""The arrays of a `Table`, with the first one flat."""

def instruction_sets() -> list[str]:
    """Return the sets beyond the portable one that this processor can run."""

def scan(
    points: Reals,
    listed: Ints,
    starts: Ints,
    stops: Ints,
    center: Floats,
    stacked: Floats,
    rank: int,
    screen: tuple[Floats, Floats, float, float, bool] | tuple[()],
    floor: float,
    ceiling: float,
    keep: int,
    threads: int,
    report: _Report,
    /,
) -> tuple[Ints, Floats, float, Ints, Floats, Ints, Ints, Ints]:
    """Return the fields of a `Sweep`, but for its slack. `report` is told the rows read so far."""

def scan_groups(
    points: Reals,
    codes: Reals,
    frames: Floats | None,
    first_id: int,
    floors: Floats,
    keep: int,
    threads: int,
    report: _Report,
    /,
) -> tuple[Ints, Floats, Floats, Ints, Ints, int]:
    """Return the fields of a `GroupSweep`. `codes` is (n, 1), and `frames` is `Frames.packed`."""

def contains(
    points: Reals,
    center: Floats,
    stacked: Floats,
    rank: int,
    doubt: float,
    threads: int,
    out: Bools,
    /,
) -> None:
    """Tell which points are inside. Distances within `doubt` of 1 are taken again, precisely."""

def distance(
    points: Reals,
    center: Floats,
    stacked: Floats,
    rank: int,
    doubt: float,
    threads: int,
    out: Floats,
    /,
) -> None: ...
def coordinates(
    points: Reals, center: Floats, transform: Floats, precise: bool, threads: int, out: Floats, /
) -> None:
    """Write T(x − c) to the rows of `out`, each of which must be contiguous."""

def squares(points: Reals, center: Floats, transform: Floats, threads: int, /) -> Floats:
    """Return ‖T(x − c)‖² in float64."""

def fresh_rows(known: Floats, points: Floats, /) -> Ints:
    """Return the rows of `points` that are neither known nor copies of earlier ones."""

def geometry(transform: Floats, /) -> tuple[Floats, float] | None:
    """For a square triangular T, return its extent followed by its basis, and its noise."""

def secular_roots(p: Floats, delta: Floats, /) -> Floats:
    """Both are in C order."""

def outer_voxels(
    block: Reals, shape: Ints, voxels: Ints, moves: Ints, /
) -> tuple[Ints, Reals] | None:
    """`block` is the bytes of the labels, in C order. The sides come back flat."""

def solve(
    z: Floats,
    u: Floats,
    eta: float,
    most_support: int,
    iterations: float,
    seconds: float,
    threads: int,
    report: _Report,
    /,
) -> tuple[Floats, int, Floats] | None:
    """Return better weights, the iterations taken, and κ after each round."""

def spectral(
    z: Floats,
    u: Floats,
    eta: float,
    steps: float,
    iterations: float,
    seconds: float,
    threads: int,
    report: _Report,
    /,
) -> tuple[Floats, int] | None:
    """Return better weights, and the iterations taken."""

def momentum(
    z: Floats,
    u: Floats,
    bias: Floats,
    eta: float,
    steps: int,
    iterations: float,
    seconds: float,
    threads: int,
    report: _Report,
    /,
) -> tuple[Floats, int] | None: ...
def reduce_support(z: Floats, u: Floats, threads: int, report: _Report, /) -> Floats | None:
    """Return weights with the same moment on at most N(N+1)/2 rows."""

def polar_walk(
    A: Floats,
    b: Floats,
    center: Floats,
    basis: Floats,
    weights: Floats,
    move: float,
    eta: float,
    goal: float,
    rounds: int,
    /,
) -> tuple[Floats, Floats, Floats, float] | None:
    """Return the fields of the new `Position`, with the basis flat."""

def concentrate(
    points: Floats,
    centers: Floats,
    transforms: Floats,
    subsets: Ints,
    plan: Ints,
    centered: bool,
    threads: int,
    /,
) -> tuple[Floats, bool]:
    """Overwrite the centres and transforms. Return the volumes, and whether any collapsed."""

def swaps(
    z: Floats, copies: Ints, kept: Ints, need: int, solves: int, slack: float, threads: int, /
) -> list[tuple[Ints, Floats, float]] | None:
    """`kept` (k, n) is 0 or 1. Return each of its rows anew, with the weights and their value."""

def fit(points: Reals, request: Request, threads: int, report: _Report, /) -> _Table:
    """The direct fit. `report` is told its iterations."""

def grouped(codes: Ints, count: int, threads: int, order: Ints, /) -> Ints:
    """Write the rows of each code in turn to `order`, and return how many each has."""

def fit_runs(
    points: Reals, listed: Ints, sizes: Ints, request: Request, threads: int, report: _Report, /
) -> _Table:
    """The same for runs, each of which numbers its rows from 0. `report` counts those done."""

def fit_remote(points: object, request: Request, threads: int, report: _Report, /) -> _Table:
    """Like `fit`, for a `Remote` of mvee_gpu/backends/chunk.py."""

def fit_sets(
    points: Reals,
    listed: Ints,
    starts: Ints,
    sizes: Ints,
    request: Request,
    threads: int,
    table: Floats,
    support: Ints,
    weights: Floats,
    /,
) -> None:
    """Fit runs of the rows `listed`, or of all rows if none are, in vector lanes."""

def principal_axes(transform: Floats, equations: Floats, /) -> Floats | None:
    """Return the radii followed by the rows of the axes."""

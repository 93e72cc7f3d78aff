"""What runs when. `engines` carries out these plans, and `Stats.engine` tells what ended a fit.

There are four engines. Each of the first two may *decline* a fit, with a reason, and the next one
then takes it.

- **Lanes** fit many small sets side by side, in vector lanes or GPU threads: kernels/sets/fit.h.
  They also take one small set that is thin, or needs a least radius.
- The **direct** fit is one compiled call, for a small array: kernels/cpu/fit/fit.h.
- The **staged** fit takes everything else, and reads a huge cloud about once: `staged.stages`.
- The **paper's** strategies run when they are asked for by name: `paper`.

Where the points are read is a separate choice: see `backends.placement`. The sizes at which a plan
changes are in `runtime.sizes`.
"""

from enum import StrEnum
from typing import NamedTuple, Protocol

from mvee_gpu import compiled
from mvee_gpu.backends.by_label import least_kept
from mvee_gpu.backends.columns import LANE_COLUMNS
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.strategies.options import Options

_DIRECT_COLUMNS = 40
"""Above it the solves take nearly all the time, and the interpreter's share no longer matters."""

_SAMPLED_VALUES = 1 << 13
"""A fit on a GPU would bring much of so small a set to the host, as its sample."""

_GLANCE = 4096
"""The labels from which the number of groups is judged."""

_HELD_SHARE = 20
"""A large group has this many times the rows that a scan holds of it, which bounds the memory."""


class Engine(StrEnum):
    LANES = "lanes"
    DIRECT = "direct"
    STAGED = "staged"
    PAPER = "paper"


class Facts(Protocol):
    """All that a plan knows of a cloud."""

    dimension: int
    size: int | None
    random_access: bool
    uses_gpu: bool

    def multiplies_on_gpu(self) -> bool: ...

    def count_labels(self, glance: int) -> int | None: ...


class Plan(NamedTuple):
    """For one cloud."""

    engines: tuple[Engine, ...]
    is_wide: bool = False
    """The staged fit works by matrix products: see `staged.wide`."""
    in_span: bool = False
    """It first tries the span of the points, which are fewer than the columns."""


class SetsPlan(NamedTuple):
    """For many sets. Each one that is left at the end gets a `Plan` of its own."""

    has_lanes: bool
    direct_rows: int
    """Sets with at most this many rows go to the direct fit together."""
    host_rows: float
    """A set with at most this many leaves the GPU, if lanes decline it."""


def for_cloud(cloud: Facts, options: Options) -> Plan:
    if options.strategy != "auto":
        return Plan((Engine.PAPER,))
    d, rows = cloud.dimension, cloud.size if cloud.random_access else None
    quick = () if rows is None else _quick_engines(rows, d, options, on_gpu=cloud.uses_gpu)
    is_wide = options.solver == "auto" and (
        d >= SIZES.wide_columns or (d >= SIZES.wide_device_columns and cloud.multiplies_on_gpu())
    )
    in_span = bool(options.min_radius) and rows is not None and rows < d
    return Plan((*quick, Engine.STAGED), is_wide, in_span)


def for_small_array(array: Array, options: Options) -> tuple[Engine, ...]:
    """Return the engines to try before a cloud is opened, which takes as long as a small fit."""
    is_on_host = array.device is None and options.device is None and options.backend != "cuda"
    if not is_on_host or array.values.size > SIZES.small_values:
        return ()
    rows, d = array.values.shape
    return _quick_engines(rows, d, options, on_gpu=False)


def _quick_engines(rows: int, d: int, options: Options, *, on_gpu: bool) -> tuple[Engine, ...]:
    """One set wastes the other lanes, so it takes them only for what the direct fit cannot do."""
    if rows > direct_rows(options, d, on_gpu=on_gpu):
        return ()
    has_lane = d <= LANE_COLUMNS and rows <= SIZES.thread_rows and not on_gpu
    return (Engine.DIRECT, Engine.LANES) if has_lane else (Engine.DIRECT,)


def for_sets(dimension: int, options: Options, *, on_gpu: bool) -> SetsPlan:
    has_kernels = on_gpu or compiled.active() != "numpy"
    has_lanes = _is_plain(options) and dimension <= LANE_COLUMNS and has_kernels
    values = _SAMPLED_VALUES if options.backend == "cuda" else SIZES.fetched_set_values
    host_rows = values // dimension if on_gpu else float("inf")
    return SetsPlan(has_lanes, int(min(direct_rows(options, dimension), host_rows)), host_rows)


def scans_for_groups(cloud: Facts, options: Options) -> bool:
    """Tell whether to scan a cloud for its groups, and not to sort its rows into sets."""
    if not cloud.random_access:
        return True
    size = cloud.size or 0
    if size < SIZES.scanned_groups_rows or options.strategy != "auto":
        return False
    rows = max(SIZES.large_group_rows, _HELD_SHARE * least_kept(cloud.dimension))
    return (cloud.count_labels(_GLANCE) or 0) <= min(size // rows, _GLANCE // 4)


def direct_rows(options: Options, dimension: int, *, on_gpu: bool = False) -> int:
    """Return the most rows of an array that goes to the direct fit. It is 0 if none does."""
    if not _is_plain(options) or dimension > _DIRECT_COLUMNS or compiled.active() == "numpy":
        return 0
    return (SIZES.direct_device_values if on_gpu else SIZES.direct_values) // dimension


def _is_plain(options: Options) -> bool:
    """The compiled engines have one solver, always start cold, and keep no history."""
    is_default = options.strategy == options.solver == "auto"
    return is_default and options.start is None and not options.history

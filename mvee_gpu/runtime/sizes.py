"""The sizes at which a job changes its path, or cuts its work.

Code reads `SIZES` when it runs. So a test lowers a field, takes a path of huge clouds with a small
one, and then asserts which path ran.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class Sizes:
    # One fit.
    small_values: int = 1 << 16
    """No GPU could repay the upload of so few values."""
    direct_values: int = 1 << 22
    """Reading a host array this small two or three times more costs less than keeping a ledger."""
    direct_device_values: int = 1 << 29
    """The same on a GPU, which on paper reads this many values in a few milliseconds."""
    wide_columns: int = 96
    """From this dimension on, the solver's matrix products in float32 beat the compiled solver."""
    wide_device_columns: int = 64
    """The same on a GPU, which takes those products off the host."""
    blas_columns: int = 192
    """From this dimension on, BLAS beats the compiled float64 product with a triangular map."""
    uncached_columns: int = 600
    """The same for any map, which has by then outgrown the cache that the kernels count on."""
    settling_rounds: int = 200
    """A fit takes a few second looks. After so many it stops, with the gap that it can prove."""

    # Trimming and groups.
    trim_whole_rows: int = 1 << 20
    """Up to this many rows are searched whole, in host memory, which gives the least volumes."""
    trim_sample_rows: int = 1 << 16
    """In few dimensions, the trimmed ellipsoid of so many is within half a percent of the best."""
    band_values: int = 1 << 20
    """The room for a band: 8 MB, and a few times that while it is being joined."""
    band_passes: int = 12
    """If no band has foretold its count by then, the points are fitted as they were last ranked."""
    listed_values: int = 1 << 25
    """Trimming and groups read so much of a host array at a time, which bounds a list of rows.
    Joining what two runs found takes as long as reading half so much."""
    device_listed_values: int = 1 << 26
    """The same on a GPU, where the host waits after each."""
    group_scans: int = 32
    """Groups take two or three scans. By this many, each would hold all its rows."""
    scanned_groups_rows: int = 1 << 19
    """From so many rows, scanning an array for its groups can beat sorting it by label."""
    large_group_rows: int = 8000
    """It does so if the groups have about so many rows, or more in many dimensions."""
    loaded_group_rows: int = 2000
    """Scans would hold so much of smaller groups that a stream of them is better loaded whole."""

    # Small sets.
    lane_rows: int = 8192
    """The direct fit overtakes lanes at about this, since it solves a sample first."""
    thread_rows: int = 1 << 15
    """On a full card, a warp solves a set this long as cheaply as a thread, and reads it better."""
    warp_rows: int = 1 << 22
    """On paper, a warp takes a quarter of a second for so many."""
    run_values: int = 1 << 21
    """Sets are gathered and solved so many values at a time: enough to share among threads, and few
    enough for progress."""
    uploaded_set_values: int = 1 << 27
    """The same for host sets that go to a GPU. It bounds their copy on the host."""
    fetched_set_values: int = 1 << 17
    """The host fits a smaller set in less time than it would spend on driving the GPU."""

    # The GPU.
    screened_products: int = 10**8
    """On paper, even a slow card does so many float64 products while the host makes a screen."""
    device_stage_values: int = 1 << 24
    """A stage with fewer values would take less time than the solve on the host that follows it."""
    pilot_rows: int = 1 << 15
    """The fewest rows that a pilot aims to score. They take a card some microseconds."""
    pilot_headroom: int = 4
    """A scan has room for this many times what its pilot aims at. By the tail of the gamma
    distribution, fewer than one scan in 1e12 finds more."""
    batch_bytes: int = 64 << 20
    """Of a copy to the device: long enough to run at full speed, and little memory to pin."""
    launch_products: int = 10**10
    """A card that drives a display kills a launch after two seconds. A slow one takes a fifth of a
    second for this many float64 multiplications."""
    upload_share: float = 0.7
    """An upload may take this much of the free memory. The rest is for the work on it."""

    # Streams.
    small_chunk_values: int = 1 << 17
    """A chunk with fewer values costs more to set up than to scan."""
    part_values: int = 1 << 21
    """A part of this size takes far longer to read than to schedule."""
    glance_rows: int = 2048
    """The first rows of a part, which tell where in space it lies."""
    reserve_bytes: int = 72 << 20
    """Of a stream's outermost rows, which stay in memory. It may grow by about half again."""
    loaded_bytes: int = 64 << 20
    """Smaller files are loaded, so that a second look at them costs no second decoding."""

    # What the readers take at a time, which bounds their memory.
    slab_voxels: int = 1 << 21
    text_bytes: int = 8 << 20
    record_span_bytes: int = 16 << 20
    arrow_span_rows: int = 1 << 19
    e57_rows: int = 1 << 19
    las_span_rows: int = 200_000
    """Short spans follow a survey's geography, so that few are decoded twice."""
    laz_chunk_rows: int = 2_000_000
    """Chunks usually have 50,000 points. Much longer ones are decoded in pieces, on one thread."""
    arrow_text_bytes: int = 1 << 20
    """Less text would not repay importing PyArrow."""


SIZES = Sizes()

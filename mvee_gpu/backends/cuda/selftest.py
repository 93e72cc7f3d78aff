"""Comparing every kernel with the NumPy back end."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mvee_gpu.backends.chunk import LabelWindow
from mvee_gpu.backends.columns import Request, places
from mvee_gpu.backends.cuda import labels as cuda_labels
from mvee_gpu.backends.cuda import query as cuda_query
from mvee_gpu.backends.cuda import sets as cuda_sets
from mvee_gpu.backends.cuda.chunk import CudaChunk
from mvee_gpu.backends.cuda.compact import largest
from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.lens import Lens
from mvee_gpu.backends.cuda.rows import CudaRows
from mvee_gpu.backends.cuda.store import Store
from mvee_gpu.backends.cuda.tracker import CudaTracker
from mvee_gpu.backends.host import query as host_query
from mvee_gpu.backends.host.chunk import HostChunk
from mvee_gpu.backends.host.tracker import HostTracker
from mvee_gpu.backends.rows import Rows
from mvee_gpu.backends.selection import NOTHING, Window, cut_for, unheard
from mvee_gpu.backends.tracker import Affine
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.frames import Frames
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.inputs.labels import Labels, grouped
from mvee_gpu.runtime.array_types import Floats, Reals

_COMPARED = ("scores", "owners", "bounds", "missing", "first_missing")


def exact_case(n: int, d: int, dtype: Any, *, missing: bool = False) -> tuple[Reals, Frame]:
    """Return points and a frame on which all arithmetic is exact, so that results must be equal.

    The small integers also make ties, zeros and duplicates common.
    """
    random = np.random.default_rng([n, d])
    points = random.integers(-9, 10, (n, d)).astype(dtype)
    points[n // 2 :, :64] = points[: n - n // 2, :64]  # some orthants differ only past bit 64
    if missing and n > 1:
        rows = random.integers(1, n, 3)
        points[rows, random.integers(0, d, 3)] = [np.nan, np.inf, -np.inf]
    lower = np.tril(random.integers(-1, 2, (d, d)), -1)
    lower = lower + np.ceil(d**0.5) * np.eye(d)  # which conditions it well enough for a screen
    transform = lower[:, random.permutation(d)] / 2.0 ** np.ceil(np.log2(6 * d))
    return points, Frame(random.integers(-1, 2, d).astype(np.float64), transform, Hull.whole(d))


def disagreements(gpu: Gpu, points: Reals, frame: Frame, placed: Any = None) -> list[str]:
    """Name the operations whose results differ. CUDA reads `placed`, by default an upload."""
    with gpu.active(), np.errstate(all="ignore"):
        placed = gpu.cupy.asarray(points) if placed is None else placed
        host = _tracked(HostChunk(points).track(), frame, np.array)
        cuda = _tracked(CudaChunk(gpu, placed).track(), frame, lambda g: g.get())
        wrong = [name for name in host if not np.array_equal(host[name], cuda[name])]

        scores = (((points - frame.center) @ frame.transform.T) ** 2).sum(axis=1)
        floor = cut_for(np.where(np.isfinite(scores), scores, 0.0), 50)
        windows = Window(0), Window(200), Window(20, floor), Window(None, 0.8 * floor, floor)
        screened = Lens.of(frame).screened(points.dtype)
        for name, lens in (("scan", Lens.of(frame)), ("screened scan", screened)):
            chunk = CudaChunk(gpu, placed)
            if not all(_scan_is_right(chunk, lens, points, scores, each) for each in windows):
                wrong.append(name)
        rows = np.arange(len(points))[::-7].copy()
        if not np.array_equal(chunk.coordinates(rows), points[rows], equal_nan=True):
            wrong.append("gather")
        if not _groups_agree(chunk, points, frame):
            wrong.append("scan of groups")
        if not _selects_exactly(gpu):
            wrong.append("selection")
        loose = frame.scaled(2.0)
        loose.__dict__["_geometry"] = loose._geometry._replace(noise=1e-3)  # for the precise path
        for name, as_mask in (("distance", False), ("contains", True)):
            got = cuda_query.measure(gpu, loose, placed, as_mask=as_mask).get()
            expected = host_query.measure(loose, points, as_mask=as_mask)
            if not np.allclose(got, expected, rtol=1e-14, atol=0, equal_nan=True):
                wrong.append(name)
    return wrong


def _tracked(
    tracker: HostTracker | CudaTracker, frame: Frame, fetch: Callable[[Any], Floats]
) -> dict[str, Any]:
    """Run every operation of a tracker once or twice, and return all that they give."""
    dimension = len(frame.center)
    form = Affine(frame.center, frame.transform, np.zeros(dimension))
    line = Affine(frame.center, np.resize([-0.5, 0.5, 1.5], (1, dimension)), np.array([0.25]))

    def state(peaks: Any, *more: int) -> Floats:
        return np.hstack([*peaks, *more, fetch(tracker.g)])

    seen: dict[str, Any] = {"finite": [tracker.live, tracker.first_missing or -1]}
    seen["extremes"] = tracker.extremes(line)
    support = np.unique(tracker.farthest(None, -np.inf)[::97])
    seen["rebuild"] = state(tracker.rebuild(form, support, None)[0])
    seen["top C"] = np.hstack([tracker.farthest(count, 0.25) for count in (1, 37, None)])
    seen["orthants"] = tracker.orthants(Affine(frame.center, np.eye(dimension), form.offset), 0.25)
    seen["local orthants"] = tracker.orthants(form, 0.25)
    peaks = tracker.rebuild(form, support, 1.25)[0]
    seen["filter"] = np.hstack([peaks[2:4], tracker.farthest(None, 1.0)])
    peaks = tracker.rebuild(form, support, None)[0]
    seen["update"] = state(tracker.update(line, -(2.0**-12), peaks.high_row, True))
    for share in (0.2, 0.7):  # the second leaves few enough to be compacted
        g = fetch(tracker.g)
        tracker.eliminate(float(np.quantile(g[np.isfinite(g)], share)))
        peaks = tracker.update(line, 2.0**-12, int(support[0]), share < 0.5)
        seen[f"elimination of {share:.0%}"] = state(peaks, tracker.live, tracker.stored)
    return seen


def _scan_is_right(
    chunk: CudaChunk, lens: Lens, points: Reals, scores: Floats, window: Window
) -> bool:
    scan = chunk.select_through(lens, window, chunk.all_blocks, unheard)
    bad = np.flatnonzero(~np.isfinite(scores))
    if (scan.missing.sum(), scan.first_missing) != (len(bad), bad[0] if len(bad) else None):
        return False
    scores, rows = np.where(np.isfinite(scores), scores, NOTHING), scan.candidates.ids
    if window.keep is None:
        listed = np.flatnonzero((scores > window.low) & (scores <= window.high))
        exact = np.array_equal(np.sort(rows), listed) and np.array_equal(scan.scores, scores[rows])
        return exact and scan.beyond == np.count_nonzero(scores > window.high)
    others = np.delete(np.arange(len(points)), rows)
    cut = max(cut_for(scores, window.keep), window.low)
    above = scores[rows] >= cut  # below, a screen gives only bounds
    return bool(
        np.array_equal(scan.candidates.coordinates, points[rows])
        and np.array_equal(scan.scores[above], scores[rows[above]])
        and (scan.scores >= scores[rows]).all()
        and (scores.argmax() in rows or scores.max() <= window.low)
        and len(rows) <= window.keep + chunk.block_count
        and (scores[others] <= scan.bounds[others // chunk.block_rows]).all()
        and scan.bounds.max() <= cut
    )


def _selects_exactly(gpu: Gpu) -> bool:
    """Select among values that differ only in their last bytes, which exact cases leave at zero."""
    values = 1 + 1e-12 * np.random.default_rng(0).random(1500)
    positions = largest(gpu, gpu.upload(values), 100, 0.0)[0]
    return set(positions) == set(np.argsort(-values, kind="stable")[:100])


def _groups_agree(chunk: CudaChunk, points: Reals, frame: Frame) -> bool:
    """Compare a draw, and a scan in a full frame and a flat one. A pilot may raise a bound."""
    host = HostChunk(points, reserving=False)
    chunk.labels = host.labels = Labels((np.arange(len(points)) % 2,))
    count = len(host.names)
    ranks = frame.rank - np.arange(count)
    both = Frames(ranks, np.stack([frame.center] * count), np.stack([frame.transform] * count))
    for frames in None, both:
        window = LabelWindow(frames, np.full(count, NOTHING), 20, 7)
        ours, our_sizes = chunk.select_by_label(window, unheard)
        theirs, sizes = host.select_by_label(window._replace(lows=ours.bounds), unheard)
        ours, theirs = (scan.only(np.argsort(scan.candidates.ids)) for scan in (ours, theirs))
        pairs = [(our_sizes, sizes), (ours.candidates.coordinates, theirs.candidates.coordinates)]
        pairs += [(getattr(ours, name), getattr(theirs, name)) for name in _COMPARED]
        if not all(np.array_equal(*pair) for pair in pairs):
            return False
    return True


def fits_sets(gpu: Gpu, size: int = 30) -> bool:
    """Fit triangles with points inside, whose ellipses have known areas. One is declined."""
    random, count = np.random.default_rng(0), 6000 // size
    corners = random.standard_normal((count, 3, 2))
    corners[-1] *= 1e200
    shares = np.vstack([random.dirichlet(np.ones(3), size - 3), np.eye(3)])
    points = (shares @ corners).reshape(-1, 2)
    request = Request(1e-6, np.inf, np.inf, 0.0, np.inf, False, False)
    table, declined = cuda_sets.fit(gpu, cuda_sets.Runs(points, np.full(count, size)), request)
    areas = abs(np.linalg.det(corners[:-1, 1:] - corners[:-1, :1])) * 2 * np.pi / 27**0.5
    found = {name: table.rows[:-1, place] for name, (place, _) in places(2).items()}
    frames = np.hstack([found[name] for name in ("rank", "center", "maps", "noise")])
    with gpu.active():
        placed = gpu.upload(points.reshape(count, size, 2)[:-1])
        reach = cuda_query.measure_sets(gpu, frames, placed, as_mask=False).get()
    return bool(
        declined.tolist() == [count - 1]
        and np.allclose(np.pi * found["radii"].prod(axis=1), areas, rtol=1e-6, atol=0)
        and np.allclose(reach.reshape(-1, size)[:, -3:], 1)
        and reach.max() <= 1
    )


def multiplies_rows(gpu: Gpu) -> bool:
    """Compare the products of a wide fit. Without cuBLAS there are none."""
    if not gpu.has_cublas:
        return True
    points, frame = exact_case(300, 70, np.float32)
    picks, weights = np.arange(299, 0, -2), np.resize([1.0, -4.0, 0.0], 150)
    store = Store(gpu, points)
    store.with_room(store.is_on_device)
    answers = []
    for rows in Rows(points, picks), CudaRows(store, store.resident, picks):
        norms, moment, kept = rows.mapped(frame.center, frame.transform, weights, keep=True)
        symmetric = (moment / np.abs(moment).max()).astype(rows.quick)
        copies = np.unique(rows.at(np.arange(300)).hashes(), return_counts=True)[1]
        answers.append(
            (norms, moment, kept.moment(weights), kept.forms(symmetric), np.sort(copies))
        )
    return all(np.allclose(ours, theirs, 1e-4, 1e-4) for theirs, ours in zip(*answers, strict=True))


def keeps_subnormals(gpu: Gpu) -> bool:
    """Tell whether float32 coordinates too small to be normal survive CuPy's compiler flags."""
    points = np.array([[1e-40], [-3e-42]], np.float32)
    frame = Frame(np.zeros(1), np.array([[2.0**130]]), Hull.whole(1))
    with gpu.active():
        got = cuda_query.measure(gpu, frame, gpu.cupy.asarray(points), as_mask=False).get()
    return bool(np.allclose(got, np.abs(points[:, 0].astype(float)) * 2.0**130, atol=0))


def groups_rows(gpu: Gpu) -> bool:
    """Compare the codes of labels that need every byte, and the order of their rows."""
    labels = np.random.default_rng(0).integers(-300, 300, 5000) * 0x0102030405060
    names, codes = Labels((labels,)).coded(len(labels))
    with gpu.active():
        ours, placed = cuda_labels.coded(gpu, Labels((gpu.upload(labels),)), len(labels))
        order, sizes = cuda_labels.grouped(gpu, placed, len(ours))
        found = gpu.fetch(order), sizes
    return ours == names and all(map(np.array_equal, found, grouped(codes, len(names))))


def sends_at_once(gpu: Gpu) -> bool:
    """Tell whether a copy to a busy device has read the host's array when the call returns."""
    with gpu.active():
        for size in 100, 1 << 19:  # the driver treats small copies apart
            values, busy = np.ones(size), gpu.cupy.empty(size, np.float64)
            for _ in range(4):
                busy.fill(0.5)
            placed = gpu.upload(values)
            values[:] = 0
            if not gpu.fetch(placed).all():
                return False
    return True


def reads_in_place(gpu: Gpu) -> bool:
    """Compare the distances of some columns of a column-major array of half floats."""
    points, frame = exact_case(700, 5, np.float16)
    with gpu.active():
        placed = gpu.upload(np.pad(points, 1).T).T[1:-1, 1:-1]
        found = gpu.fetch(cuda_query.measure(gpu, frame, placed, as_mask=False))
    return np.allclose(found, host_query.measure(frame, points, as_mask=False), 1e-14, 0)


CHECKS: dict[str, Callable[[Gpu], bool]] = {
    "subnormal float32": keeps_subnormals,
    "other layouts": reads_in_place,
    "small sets": fits_sets,
    "long sets": partial(fits_sets, size=1500),
    "sorting by label": groups_rows,
    "wide products": multiplies_rows,
    "copies from the host": sends_at_once,
}
"""What `doctor` checks beside `disagreements`."""

"""The staged strategy, which reads the cloud about once.

1. Solve a sample loosely, for a first trial ellipsoid.
2. Scan the blocks in growing stages. Move the farthest points to the pool, note a bound on the rest
   in the ledger, and solve the pool loosely again. Most blocks thus meet a nearly final ellipsoid.
3. Solve the pool to `eps`. Scan again only the blocks whose bounds no longer prove them inside, and
   repeat until there are none.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from mvee_gpu.backends.selection import NOTHING, Points, Scan
from mvee_gpu.geometry.certificate import Evidence, Survey, certify, certify_plainly
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.screen import screen_for
from mvee_gpu.runtime.aliases import Ints
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.solvers.dual import Solver
from mvee_gpu.solvers.working_sets import solve_weights
from mvee_gpu.strategies.run import Conclusion, Run
from mvee_gpu.strategies.staged.floored_pool import FlooredPool
from mvee_gpu.strategies.staged.ledger import Ledger
from mvee_gpu.strategies.staged.pool import Pool
from mvee_gpu.strategies.staged.wide_pool import WidePool

_POOL_GROWTH = 5
"""With more than so many scans' worth of candidates, solves get slow, and the pool is cut down."""

_POOL_KEPT = 2
"""The scans' worth that stay, so that the points evicted are far enough inside to be bounded."""

_SPARE_ROUNDS = 100
"""For a hull whose width is at the very limit of rounding."""

_ROUNDINGS_TRIED, _ROUNDING_PRODUCTS = 40, 2 * 10**8
"""Other roundings of a thin ellipsoid are tried this often, within so many products in all. In many
dimensions their errors even out, so that none is much luckier than the first."""

_WIDE_SAMPLE, _WIDE_KEEP = 16, 32
"""The rows for each dimension in a wide fit's sample, and among a scan's candidates."""

_ROUGH_SCANS = 6
"""Two are usual. Heavy tails take more, since a few far points make the first frames poor."""

_HOPELESS = 100
"""No rounding wins back a gap of so many times eps."""


def sample_size(dimension: int) -> int:
    """Return the rows of the first sample. The sizes here were tuned on `bench.speed`.

    Its solve should cost a small part of a scan, and it must have several rows for each dimension.
    """
    if dimension <= 7:
        return min(250 * dimension**2, 2000)
    return max(2000, 12 * dimension) if dimension < 300 else 3000 + 2 * dimension


def keep_size(dimension: int) -> int:
    """Return how many candidates a scan may return.

    More of them lower the ledger's bounds, and so save second looks, but make each solve dearer.
    """
    if dimension <= 3:
        return min(250 * dimension**2, 1000)
    return max(2000, min(100 * dimension, 12_000), 4 * dimension)


def crowded_size(dimension: int, rows: int | None = None) -> int:
    """Return how many points of a crowded surface to solve at once, within 64 MB.

    That is ten for each of the d²/2 unknowns of the ellipsoid. Up to four times as many `rows` are
    all taken, since those left out would cost further solves, each about as dear as the first.
    """
    size = 5 * dimension**2
    return min(4 * size if rows and rows <= 4 * size else size, (1 << 23) // dimension)


class Staged:
    """The pool and the ledger of one fit. Between them they cover every scanned point."""

    def __init__(self, run: Run, solver: Solver) -> None:
        self._run, self._solver = run, solver
        self._keep = keep_size(run.cloud.dimension)
        self._ledger = Ledger()
        self._sampled, self._is_spread = 0, False
        cloud, options = run.cloud, run.options
        if options.strategy == options.rule == "auto":
            cloud.go_wide()
        self._sample_size = sample_size(cloud.dimension)
        kind: Callable[..., Pool] = Pool
        if cloud.is_wide:
            kind = partial(WidePool, place=cloud.for_products)
            self._sample_size = _WIDE_SAMPLE * cloud.dimension
            self._keep = _WIDE_KEEP * cloud.dimension
        self.pool = kind(cloud.dimension, run.budget, centered=options.centered)
        self._radius: float | None = None

    def impose(self, radius: float) -> None:
        """Go on with a least radius. The ledger's bounds carry over, as to any other ellipsoid."""
        run, plain, self._radius = self._run, self.pool, radius
        self.pool = pool = FlooredPool(
            run.cloud.dimension, run.budget, radius, run.end_round, centered=run.options.centered
        )
        pool.take_over(plain)

    def take_sample(self) -> bool:
        """Step 1. Tell whether the weights of a warm start were taken."""
        cloud = self._run.cloud
        few = cloud.size is not None and cloud.size <= self._keep
        sample = self._run.sample(self._keep if few else self._sample_size)
        self._sampled = len(sample)
        return self.seed(sample)

    def spread_out(self) -> None:
        """Prepare for a crowded surface: put equal weights on a larger sample."""
        cloud = self._run.cloud
        size = crowded_size(cloud.dimension, cloud.size)
        if self._sampled != cloud.size and self._sampled < size:
            self.pool.add(sample := self._run.sample(size))
            self._sampled = len(sample)
        self.pool.spread()
        self._is_spread = True
        self._keep = max(self._keep, size // 2)

    def read_all(self, eps: float, solver: Solver) -> None:
        """Step 2, with trial ellipsoids that `solver` brings within `eps`."""
        if self._sampled == self._run.cloud.size:
            self._run.evaluations += self._sampled
        else:
            for blocks in self._run.cloud.stages():
                self._solve(eps, solver)
                self.scan(blocks)
            self.pool.reopen()
        if not len(self.pool.points):
            raise self._run.cloud.no_points()

    def read_roughly(self, eps: float) -> None:
        """Step 2 for a wide array. Its first ellipsoids change too much for bounds to be of use.

        So it is scanned whole and in float32, until the pool has all the points that lie outside.
        """
        run, pool = self._run, self.pool
        if self._sampled == run.cloud.size or not len(pool.points):
            return self.read_all(eps, self._solver)
        for scans in range(_ROUGH_SCANS):
            self._solve(eps if scans else np.inf, self._solver)
            # A screen makes an exact scan nearly as cheap, and its bounds may save the next.
            frame = pool.frame
            rough = frame.is_rough_enough and not (scans and screen_for(frame))
            rough = rough and not run.budget.exhausted
            scores = self.scan_all(rough=rough, afresh=not scans).scores
            has_all = scans > 0 and np.count_nonzero(scores > 1) < self._keep
            if has_all or run.budget.exhausted:
                break
        return None

    def seed(self, sample: Points) -> bool:
        """Put the sample in the pool, and tell whether the weights of a warm start were taken."""
        start = self._run.options.start
        if start is None or not len(sample):
            self.pool.add(sample)
            return False
        # Of equal points the pool keeps the first, and that must be the one with the weight.
        self.pool.add(sample[np.argsort(~np.isin(sample.ids, start.support), kind="stable")])
        return self.pool.resume(start.support, start.weights)

    def settle(self, eps: float) -> None:
        """Step 3. Once the budget or the rounds are spent, it scans only blocks with no bound.

        The certificate then scales the ellipsoid over the bounds that remain.
        """
        run, pool = self._run, self.pool
        # Each further round raises the rank of the hull, or widens its tolerance.
        for rounds in range(SIZES.settling_rounds + run.cloud.dimension + _SPARE_ROUNDS):
            self._solve(eps, self._solver)
            if run.budget.exhausted or rounds >= SIZES.settling_rounds:
                blocks = self._ledger.doubtful(pool.frame, np.inf)
            else:
                allowed = np.sqrt(1 + pool.eta(eps))
                trusted = run.options.filtering is not False
                blocks = self._ledger.doubtful(pool.frame, allowed, filtering=trusted)
            if not len(blocks):
                return
            self.scan(blocks)
        raise RuntimeError(
            "the points kept leaving the subspace of the fit; if the source changes while it is "
            "read, let its writer finish, and otherwise round the points to fewer digits"
        )

    def scan(self, blocks: Ints, *, rough: bool = False, afresh: bool = False) -> Scan:
        """With `afresh`, a wide fit gives up its weights, and starts again from the candidates."""
        cloud, pool, frame = self._run.cloud, self.pool, self.pool.frame
        scan = cloud.scan(frame, blocks, self._keep, rough=rough)
        # A copy of the frame, so that blocks with no bound are still due if it does not change.
        self._ledger.record(frame.scaled(1) if rough else frame, scan)
        pool.add(scan.candidates, scan.scores)
        if cloud.is_wide and cloud.random_access and not self._is_spread:
            # Each point costs a share of every product, so those that the scan has bounded go.
            ids = pool.points.ids
            stays = np.isin(ids, scan.candidates.ids) | ~np.isin(cloud.blocks_of(ids), blocks)
            is_afresh = afresh and rough and np.count_nonzero(stays) > self._sample_size
            pool.retain(stays if is_afresh else stays | (pool.weights > 0))
        return scan

    def scan_all(self, *, rough: bool = False, afresh: bool = False) -> Scan:
        """Scan every block of a cloud whose size is known, forgetting earlier scans."""
        self._ledger = Ledger()
        blocks = np.sort(np.concatenate(list(self._run.cloud.stages())))
        return self.scan(blocks, rough=rough, afresh=afresh)

    def conclude(self, *, reduce: bool, persist: bool = False) -> Conclusion:
        """Prove the pool's ellipsoid. With `reduce`, the support is cut to Carathéodory's size.

        With `persist`, it tries to win back what rounding to float64 has cost.
        """
        run, pool, eps = self._run, self.pool, self._run.options.eps
        support, weights = pool.core_set(reduce=reduce)
        known = self._ledger.farthest, run.options.centered, run.cloud.exact_below
        rows = pool.witnesses()
        if rows is not None and len(weights) == np.count_nonzero(pool.weights):
            survey = Survey(rows, pool.weights, *known)
            if (proof := certify_plainly(pool.frame, survey, eps)) is not None:
                return Conclusion(proof, support, weights)
        evidence = Evidence(
            support.coordinates, weights, pool.points.coordinates, *known, self._radius
        )
        proof = certify(pool.frame, evidence, eps)
        for other in self._rivals() if persist and proof.gap > eps else ():
            proof = min(proof, certify(other, evidence, eps), key=lambda each: each.gap)
            if not eps < proof.gap < _HOPELESS * eps or run.budget.exhausted:
                break
        return Conclusion(proof, support, weights)

    def _rivals(self) -> Iterator[Frame]:
        if not self._run.options.centered:
            yield self.pool.about_rounded_center(self._run.options.eps / 8, solve_weights)
        products = int(np.count_nonzero(self.pool.weights)) * self._run.cloud.dimension**2
        tries = min(_ROUNDINGS_TRIED, _ROUNDING_PRODUCTS // products)
        yield from islice(self.pool.other_roundings(), tries)

    def _solve(self, eps: float, solver: Solver) -> None:
        """Solve the pool, and keep it bounded by moving its innermost points to the ledger."""
        self.pool.solve(eps, solver)
        if len(self.pool.points) > _POOL_GROWTH * self._keep:
            ids, scores = self.pool.evict(_POOL_KEPT * self._keep)
            blocks, position = np.unique(self._run.cloud.blocks_of(ids), return_inverse=True)
            bounds = np.full(len(blocks), NOTHING)
            np.maximum.at(bounds, position, scores)
            self._ledger.add(self.pool.frame, blocks, bounds)
        self._run.report()

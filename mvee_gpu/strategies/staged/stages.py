"""The staged strategy, which reads the cloud about once.

1. Solve a sample loosely, for a first trial ellipsoid.
2. Scan the blocks in growing stages. Move the farthest points to the pool, note a bound on the rest
   in the ledger, and solve the pool loosely again. Most blocks thus meet a nearly final ellipsoid.
3. Solve the pool to `eps`. Scan again only the blocks whose bounds no longer prove them inside, and
   repeat until there are none.
4. If some rows will not come again, enclose the ellipsoids that are known to hold them. The weights
   of step 3 are on true rows, so they still prove the gap.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from mvee_gpu.backends.selection import NOTHING, Points, Scan
from mvee_gpu.geometry.certificate import WIDE_MARGIN, Certificate, Evidence, certify
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.result import Status
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.solvers.crowded import on_all_rows
from mvee_gpu.solvers.dual import Solver
from mvee_gpu.solvers.working_sets import solve_weights
from mvee_gpu.strategies.run import Conclusion, Run
from mvee_gpu.strategies.staged.floored_pool import FlooredPool
from mvee_gpu.strategies.staged.ledger import Ledger
from mvee_gpu.strategies.staged.pool import Pool

_POOL_GROWTH = 5
"""With more than so many scans' worth of candidates, solves get slow, and the pool is cut down."""

_POOL_KEPT = 2
"""The scans' worth that stay, so that the points evicted are far enough inside to be bounded."""

_SPARE_ROUNDS = 100
"""For a hull whose width is at the very limit of rounding."""

_ROUNDINGS_TRIED, _MOST_ROUNDED = 40, 32
"""Other roundings of a thin ellipsoid are tried this often, up to this rank. In more dimensions
their errors even out, so that none is much luckier than the first."""

_LOOSE_ETA = 0.02
"""A trial ellipsoid is good enough for a scan when its squared distances are this close."""

_CROWDED_SHARE = 0.95
"""The share of eps that a solve on a crowded surface aims at. Its last digits are dear."""

_ENCLOSING_ROUNDS, _WORTH_ENCLOSING = 20, 0.1
"""Step 4 ends after so many rounds, or once merely scaling costs only this share of the gap."""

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
        self._run, self._solver, d = run, solver, run.cloud.dimension
        self._sample_size, self._keep = sample_size(d), keep_size(d)
        self._sampled = 0
        self._radius: float | None = None
        self._ledger, self._lost = Ledger(), Ledger()
        self.pool = Pool(d, run.budget, centered=run.options.centered)

    def eps_for(self, eta: float = _LOOSE_ETA) -> float:
        """Return the eps of a trial ellipsoid."""
        size = self._run.cloud.dimension + 1
        return max(float(np.expm1(eta * size / 2)), self._run.options.eps)

    def impose(self, radius: float) -> None:
        """Go on with a least radius. The ledger's bounds carry over, as to any other ellipsoid."""
        run, plain, self._radius = self._run, self.pool, radius
        self.pool = pool = FlooredPool(
            run.cloud.dimension, run.budget, radius, run.end_round, centered=run.options.centered
        )
        pool.take_over(plain)

    def read_once(self) -> float | None:
        """Steps 1 and 2. Return the share of eps that step 3 should aim at, if it is special."""
        run, cloud = self._run, self._run.cloud
        few = cloud.size is not None and cloud.size <= self._keep
        self._sampled = len(sample := run.sample(self._keep if few else self._sample_size))
        is_cold = not self.seed(sample) and run.options.rule == "auto"
        if not (is_cold and self.pool.is_crowded()):
            return self._read_plainly(is_cold=is_cold)
        self._spread_out()
        self._read_all(_CROWDED_SHARE * run.options.eps, on_all_rows)
        return _CROWDED_SHARE

    def _read_plainly(self, *, is_cold: bool) -> float | None:
        self._read_all(self.eps_for(), self._solver)
        return None

    def _spread_out(self) -> None:
        """Prepare for a crowded surface: put equal weights on a larger sample."""
        cloud = self._run.cloud
        size = crowded_size(cloud.dimension, cloud.size)
        if self._sampled != cloud.size and self._sampled < size:
            self.pool.add(sample := self._run.sample(size))
            self._sampled = len(sample)
        self.pool.spread()
        self._keep = max(self._keep, size // 2)

    def _read_all(self, eps: float, solver: Solver) -> None:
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

    def scan(self, blocks: Ints, *, rough: bool = False) -> Scan:
        frame = self.pool.frame
        scan = self._run.cloud.scan(frame, blocks, self._keep, rough=rough)
        # A copy of the frame, so that blocks with no bound are still due if it does not change.
        self._ledger.record(frame.scaled(1) if rough else frame, scan)
        if self._run.cloud.is_read_once:
            self._lost.take(self._ledger.split_off())
        self.pool.add(scan.candidates, scan.scores)
        return scan

    def scan_all(self, *, rough: bool = False) -> Scan:
        """Scan every block of a cloud whose size is known, forgetting earlier scans."""
        self._ledger = Ledger()
        return self.scan(np.sort(np.concatenate(list(self._run.cloud.stages()))), rough=rough)

    def conclude(self, *, reduce: bool, persist: bool = False) -> Conclusion:
        """Prove the pool's ellipsoid. With `reduce`, the support is cut to Carathéodory's size.

        With `persist`, it tries to win back what rounding to float64 has cost.
        """
        return self._proved(*self.pool.core_set(reduce=reduce), persist=persist)

    def with_lost_rows(self, found: Conclusion) -> Conclusion:
        """Step 4."""
        run, pool, lost, frame = self._run, self.pool, self._lost, found.proof.frame
        if lost.farthest(frame) * (1 + WIDE_MARGIN * frame.noise) > 1:
            is_ours = found.proof.gap <= run.options.eps
            rivals = [self._around_lost_rows(frame, found, lambda _: 1.0)]
            random = np.random.default_rng(0)
            for _ in range(_ENCLOSING_ROUNDS if pool.frame.rank == frame.rank else 0):
                gap = min(each.gap for each in rivals)
                excess = frame.rank * np.log(max(lost.farthest(pool.frame), 1))
                if excess < _WORTH_ENCLOSING * np.log1p(gap) or run.budget.exhausted:
                    break
                corners = lost.outline(pool.frame, random)
                pool.add(Points(np.full(len(corners), -1), corners))
                self.settle(max(_WORTH_ENCLOSING * min(gap, 1) / 4, run.options.eps))
                rivals.append(self._around_lost_rows(pool.frame, found, self._ledger.farthest))
            proof = min(rivals, key=lambda each: each.gap)
            found = found._replace(
                proof=proof, shortfall=Status.ONE_PASS if is_ours else found.shortfall
            )
        return found._replace(proof=replace(found.proof, frame=lost.widened(found.proof.frame)))

    def _around_lost_rows(
        self, frame: Frame, found: Conclusion, held: Callable[[Frame], float]
    ) -> Certificate:
        """`held` bounds the distances of the rows that are not in the pool, and are not lost."""
        run = self._run

        def others(each: Frame) -> float:
            return max(held(each), self._lost.farthest(each))

        evidence = Evidence(
            found.support.coordinates,
            found.weights,
            self.pool.points.coordinates,
            others,
            run.options.centered,
            run.cloud.exact_below,
            self._radius,
        )
        return certify(frame, evidence, run.options.eps)

    def _proved(self, support: Points, weights: Floats, *, persist: bool) -> Conclusion:
        run, pool, eps = self._run, self.pool, self._run.options.eps
        known = self._ledger.farthest, run.options.centered, run.cloud.exact_below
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
        if self.pool.frame.rank <= _MOST_ROUNDED:
            yield from islice(self.pool.other_roundings(), _ROUNDINGS_TRIED)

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

"""Making sure that a fit which ran out of budget is no worse than equal weights would be.

A solver's first trial ellipsoids follow the accidents of a few points. The ellipsoid of the mean
and the covariance, scaled to hold every point, can be far smaller; and on a crowded surface equal
weights can prove more. Each half of the certificate is taken from whichever is better.
"""

import numpy as np

from mvee_gpu.backends.selection import FAR
from mvee_gpu.geometry.certificate import Evidence, certify, log_gap
from mvee_gpu.strategies.run import Conclusion, Run
from mvee_gpu.strategies.staged.ledger import Ledger
from mvee_gpu.strategies.staged.pool import sparser, trial_frame
from mvee_gpu.strategies.staged.stages import crowded_size, keep_size

_MAX_VALUES = 1 << 22
"""A larger cloud is stood in for by a sample of this size."""


def against_equal_weights(run: Run, found: Conclusion) -> Conclusion:
    """Read an array once more, and return `found` or something better."""
    cloud, frame, centered = run.cloud, found.proof.frame, run.options.centered
    sample = run.sample(max(_MAX_VALUES // cloud.dimension, crowded_size(cloud.dimension)))
    equal, y = np.full(len(sample), 1 / len(sample)), frame.coordinates(sample.coordinates, np.inf)
    try:
        trial = trial_frame(frame, y, equal, centered=centered)
    except np.linalg.LinAlgError:
        return found

    support, weights = found.support, found.weights
    if np.expm1(log_gap(y, equal, frame.noise, centered)) < found.proof.gap:
        weights = sparser(trial, sample, equal, run.budget, centered=centered)
        support, weights = sample[weights > 0], weights[weights > 0]

    scan = cloud.scan(
        trial, np.sort(np.concatenate(list(cloud.stages()))), keep_size(cloud.dimension)
    )
    ledger = Ledger()
    ledger.record(trial, scan)
    rivals = [(frame, found.support, lambda _: 1.0)] if support is not found.support else []
    if scan.scores.max() < FAR:
        rivals.append((trial, scan.candidates, ledger.farthest))
    for each, witnesses, others in rivals:
        evidence = Evidence(
            support.coordinates, weights, witnesses.coordinates, others, centered, cloud.exact_below
        )
        if (proof := certify(each, evidence, run.options.eps)).gap < found.proof.gap:
            found = Conclusion(proof, support, weights)
    return found

"""Columns of a model that would be dependent, had their entries not been rounded."""

from collections.abc import Iterator

import numpy as np

from mvee_gpu.backends.blocks import sample_rows
from mvee_gpu.runtime.array_types import Bools, Floats, Ints, Reals

_MOST_DIGITS = 11
_EXACT = 1e-13
"""A column within this share of a product is that product."""

_SLIGHT = 0.03
"""Beyond this share of the columns' range, a residual is the design's own, as on a coarse grid."""


def dependent_but_for_rounding(model: Reals) -> list[int]:
    """Return the columns of one such dependence, or none. The model must have full rank."""
    rows = sample_rows(len(model), max(2000, 10 * model.shape[1]))
    sample = np.asarray(model[rows], dtype=np.float64)
    sample = sample[np.isfinite(sample).all(axis=1)]
    if len(sample) < model.shape[1]:
        return []
    typed = ~_products(sample)
    for errors in _roundings(sample):
        rounded, exact = np.flatnonzero(typed & (errors > 0)), np.flatnonzero(typed & (errors == 0))
        if not len(rounded):
            continue
        steps = sample[:, rounded] / errors[rounded]
        units = np.abs(sample[:, exact]).max(axis=0) + 1e-300
        slopes = np.linalg.lstsq(sample[:, exact] / units, steps)[0] / units[:, None]
        mix = np.linalg.svd(steps - sample[:, exact] @ slopes, full_matrices=False).Vh[-1]
        weights = np.zeros(len(errors))
        weights[rounded], weights[exact] = mix / errors[rounded], -slopes @ mix
        residuals = np.abs(model @ weights)
        worst = residuals[np.isfinite(residuals)].max()
        spread = (np.abs(weights) * np.ptp(sample, axis=0)).max()
        if worst <= 1.5 * np.abs(mix).sum() and worst <= _SLIGHT * spread:
            terms = np.abs(weights) * np.abs(sample).max(axis=0)
            return list(map(int, np.flatnonzero(terms > max(3 * worst, 0.01 * spread))))
    return []


def _products(sample: Floats) -> Bools:
    """Tell which columns are the product of two others. Those were computed, and not rounded."""
    mix, found = np.random.default_rng(0).random(len(sample)), np.zeros(sample.shape[1], dtype=bool)
    varying = np.flatnonzero(np.ptp(sample, axis=0) > 0)
    columns = sample[:, varying]
    with np.errstate(all="ignore"):  # one random sum of the rows stands for them all
        sums, products = mix @ columns, columns.T * mix @ columns
        margins = _EXACT * (mix @ np.abs(columns))
    ranked = np.argsort(products, axis=None)
    firsts, lasts = products.ravel()[ranked].searchsorted([sums - margins, sums + margins])
    for at, (first, last) in enumerate(zip(firsts, lasts, strict=True)):
        factors = np.array(np.unravel_index(ranked[first:last], products.shape))
        found[varying[at]] = (factors != at).all(axis=0).any()
    return found


def _roundings(sample: Floats) -> Iterator[Floats]:
    """Yield, for each precision that the table may be typed in, the error of each column.

    Columns with fewer digits count as exact. Those with more are computed, and are left out as NaN.
    """
    whole = (sample == np.rint(sample)).all(axis=0)
    leading = 10 ** np.floor(np.log10(np.abs(np.where(sample == 0, 1.0, sample))))
    for units in (np.ones_like(sample), 10 * leading):  # decimal places, then significant digits
        digits: Ints = np.zeros(sample.shape, dtype=np.int64)
        for count in range(_MOST_DIGITS + 1):
            scaled = sample / units * 10.0**count
            digits += np.abs(scaled - np.rint(scaled)) > 1e-15 * np.abs(scaled)
        most = np.where(whole, 0, digits.max(axis=0))
        for count in np.unique(most[(most > 0) & (most <= _MOST_DIGITS)]).tolist():
            errors = (units * (digits == count)).max(axis=0) * 0.5 / 10.0**count
            yield np.where(most > count, np.nan, errors * (most == count))
    single = (sample.astype(np.float32) == sample).all(axis=0)
    if (single & ~whole).any():
        yield np.where(single, np.abs(sample).max(axis=0) * 2.0**-24 * ~whole, np.nan)

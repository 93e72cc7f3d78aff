"""Designs of a given number of runs, and models that only rounding keeps regular."""

import pickle
from itertools import combinations, combinations_with_replacement, product

import numpy as np
import pandas as pd
import pytest

from mvee_gpu import compiled, d_optimal_design, exact_design


def two_level(factors):
    return np.array([(1, *row) for row in product((-1, 1), repeat=factors)])


def checked(model, runs, **options):
    design = exact_design(model, runs, **options)
    rows = np.asarray(model, float)[design.support]
    assert design.counts.sum() == runs
    assert (design.counts > 0).all()
    assert (np.diff(design.support) > 0).all()
    np.testing.assert_allclose(design.information, rows.T * design.counts @ rows / runs, atol=1e-9)
    best = d_optimal_design(model, eps=1e-9).information
    logs = np.linalg.slogdet([design.information, best]).logabsdet
    true = np.exp((logs[0] - logs[1]) / len(best))
    assert true * (1 - 1e-5) <= design.efficiency
    assert design.efficiency <= (true if options.get("replicates", True) else 1) * (1 + 1e-9)
    return design


LARGEST = {2: 2, 3: 4, 4: 16, 5: 48, 6: 160, 7: 576, 8: 4096, 9: 14336, 10: 73728, 11: 327680}


@pytest.mark.parametrize(("order", "largest"), [*LARGEST.items(), (12, 2985984)])
@pytest.mark.slow
def test_the_largest_determinants(order, largest):
    design = checked(two_level(order - 1), order)
    assert np.linalg.det(order * design.information) == pytest.approx(largest**2)


@pytest.mark.parametrize(("factors", "runs"), [(3, 4), (5, 8), (7, 8), (7, 12), (9, 16), (4, 400)])
def test_orthogonal_arrays(factors, runs):
    design = checked(two_level(factors), runs)
    np.testing.assert_allclose(design.information, np.eye(factors + 1), atol=1e-12)


def test_four_factors_of_three_levels_in_nine_runs():
    levels = np.array(list(product(range(3), repeat=4)))
    model = np.column_stack([np.ones(81), levels == 1, levels == 2])
    runs = levels[checked(model, 9).support]
    assert all(len({*map(tuple, runs[:, pair])}) == 9 for pair in combinations(range(4), 2))


@pytest.mark.parametrize("replicates", [True, False])
@pytest.mark.parametrize("runs", [3, 5])
def test_it_matches_exhaustive_search(random, runs, replicates):
    model = random.standard_normal((12, 3)) * [1e-4, 1, 1e4]
    choose = combinations_with_replacement if replicates else combinations
    every = model[list(choose(range(12), runs))]
    design = checked(model, runs, replicates=replicates)
    assert np.linalg.det(runs * design.information) == pytest.approx(
        np.linalg.det(every.mT @ every).max()
    )
    assert replicates or design.counts.max() == 1


@pytest.mark.slow
def test_the_ends_of_the_range_of_runs(random):
    model = np.vander(np.linspace(-1, 1, 5001), 3)
    design = checked(model, 3 * 10**9)  # close neighbours may share the runs of -1, 0 or 1
    near = [design.counts[abs(design.support - row) <= 25].sum() for row in (0, 2500, 5000)]
    assert near == pytest.approx([10**9] * 3, rel=1e-4)
    if compiled.active() != "numpy":
        assert design.counts.tolist() == pytest.approx([10**9] * 3, rel=1e-4)
    assert checked(model[::500], 11, replicates=False).support.tolist() == list(range(11))
    assert checked([[1.0], [-3], [2]], 1).support.tolist() == [1]
    design = checked(model, 600, replicates=False)
    assert (design.counts.max(), design.efficiency > 0.9) == (1, True)
    assert pickle.loads(pickle.dumps(design)).support.tolist() == design.support.tolist()
    assert exact_design(model, 600, replicates=False).support.tolist() == design.support.tolist()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: exact_design(two_level(3), 3), "at least as many runs"),
        (lambda: exact_design(two_level(3), 9, replicates=False), "allow replicates"),
        (lambda: exact_design(two_level(3), 4.5), "whole number"),
        (lambda: exact_design([[1, 0], [1, np.nan]], 2), "row 1"),
        (lambda: exact_design(pd.DataFrame({"a": [1, 2], "b": [0, 0]}), 2), r"\['b'\]"),
        (lambda: d_optimal_design(two_level(3)).round(3), "exact_design"),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()


ROUNDINGS = {
    "three places": lambda shares: shares.round(3),
    "two places": lambda shares: shares.round(2),
    "per cent": lambda shares: (100 * shares).round(1),
    "three digits": np.vectorize(lambda share: float(f"{share:.3g}")),
    "float32": lambda shares: shares.astype(np.float32).astype(float),
}


@pytest.mark.parametrize("design", [d_optimal_design, lambda model: exact_design(model, 40)])
@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_rounded_mixture_shares_beside_an_intercept_are_refused(design, rounding):
    lattice = np.array([(i, j, 7 - i - j) for i in range(8) for j in range(8 - i)]) / 7
    model = pd.DataFrame(ROUNDINGS[rounding](lattice), columns=["a", "b", "c"])
    model.insert(0, "one", 1.0)
    model["heat"], model["ab"] = np.arange(36) % 2, model["a"] * model["b"]
    with pytest.raises(ValueError, match=r"\['one', 'a', 'b', 'c'\] are dependent"):
        design(model)
    design(model.drop(columns="one"))


@pytest.mark.parametrize(
    "x", [np.arange(11) / 10, np.arange(101) / 100, 10 + np.arange(21) / 2, np.arange(2000, 2021)]
)
@pytest.mark.parametrize("degree", [2, 3, 4])
def test_polynomials_on_plain_grids_do_not_warn(x, degree):
    model = np.vander(x - 1990 * (x[0] > 1000 and degree > 2), degree + 1)
    assert d_optimal_design(model).efficiency > 0.999


@pytest.mark.parametrize("runs", [4, 6, 9, 10])
def test_the_bound_for_distinct_rows_is_true_and_close(random, runs):
    model = random.standard_normal((10, 3))
    design = exact_design(model, runs, replicates=False)
    subsets = model[np.array(list(combinations(range(10), runs)))]
    best = np.linalg.det(subsets.mT @ subsets / runs).max()
    true = (np.linalg.det(design.information) / best) ** (1 / 3)
    assert (0.9999 if runs == 10 else 0.9) * true < design.efficiency <= true * (1 + 1e-12)


@pytest.mark.parametrize("runs", [10**6, 10**12])
def test_very_many_runs_are_added_to_fixed_ones(runs):
    model = np.vander(np.linspace(-1, 1, 3001), 4)
    design = exact_design(model, runs, fixed=model[:5])
    assert design.counts.sum() == runs
    assert design.efficiency > 0.9999


@pytest.mark.parametrize(
    ("levels", "runs"), [([2] + [3] * 7, 18), pytest.param([5] * 6, 25, marks=pytest.mark.slow)]
)
def test_a_longer_search_finds_orthogonal_arrays(levels, runs):
    grid = np.array(list(product(*map(range, levels))))
    columns = [grid[:, at] == level for at, count in enumerate(levels) for level in range(1, count)]
    model = np.column_stack([np.ones(len(grid)), *columns])
    assert exact_design(model, runs, max_seconds=300).efficiency > 0.99999


def test_the_advice_on_a_singular_model_follows_its_cause():
    years = np.arange(1990.0, 2026.0)
    with pytest.raises(ValueError, match="Centre and scale"):
        d_optimal_design(np.vander(years, 7))
    with pytest.raises(ValueError, match="Drop the columns"):
        d_optimal_design(np.column_stack([years**0, years, years - 2000]))

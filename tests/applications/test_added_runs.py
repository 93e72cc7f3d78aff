"""Designs that add to runs already made, and those of many distinct runs."""

import itertools

import numpy as np
import pytest

from mvee_gpu import d_optimal_design, exact_design


def quadratic(*levels):
    grid = np.array([(1, *each) for each in itertools.product(*levels)], dtype=float)
    return np.column_stack([a * b for a, b in itertools.combinations_with_replacement(grid.T, 2)])


@pytest.mark.parametrize("replicates", [True, False])
@pytest.mark.parametrize(("made", "runs"), [(2, 2), (3, 4), (30, 1), (30, 3)])
@pytest.mark.parametrize("seed", range(3))
def test_added_runs_against_every_choice(seed, made, runs, replicates):
    random = np.random.default_rng(seed)
    candidates, fixed = (random.standard_normal((n, 4)) * [1, 1e4, 1e-4, 1] for n in (9, made))
    design = exact_design(candidates, runs, fixed=fixed, replicates=replicates)
    whole = np.vstack([fixed, candidates[design.support.repeat(design.counts)]])
    assert len(whole) == made + runs
    np.testing.assert_allclose(design.information, whole.T @ whole / len(whole), rtol=1e-9)
    choose = itertools.combinations_with_replacement if replicates else itertools.combinations
    designs = (np.vstack([fixed, candidates[list(rows)]]) for rows in choose(range(9), runs))
    best = max(np.linalg.det(each.T @ each) for each in designs)
    assert 0.6 < design.efficiency <= (np.linalg.det(whole.T @ whole) / best) ** 0.25
    assert np.linalg.det(whole.T @ whole) == pytest.approx(best)


def test_fixed_runs_may_supply_what_the_candidates_lack():
    design = exact_design([[1, -1, 0], [1, 0, 0], [1, 1, 0]], 2, fixed=[[0, 0, 1]])
    assert design.support.tolist() == [0, 2]
    assert 0.999 < design.efficiency <= 1


@pytest.mark.parametrize("fixed", [[[1, 0]], [[1, 0, np.nan]], [[1, 0, 0]] * 5])
def test_fixed_runs_that_will_not_do(fixed):
    with pytest.raises(ValueError, match="fixed"):
        exact_design(quadratic([-1, 0, 1]), 1, fixed=fixed)


def test_many_distinct_runs_beat_a_rule_of_thumb():
    x = np.linspace(-1, 1, 20_001)
    model = quadratic(x)
    thirds = np.argsort(np.minimum(2 * np.abs(x), 1 - np.abs(x)))[:6000]
    design = exact_design(model, 6000, replicates=False)
    assert np.linalg.det(design.information) >= np.linalg.det(
        model[thirds].T @ model[thirds] / 6000
    )


def test_factorials_in_natural_units_get_no_warning():
    random = np.random.default_rng(0)
    for factors in [1, 2, 3] * 25:
        steps = random.choice([0.1, 0.2, 0.25, 0.5, 5, 20], factors)
        levels = (steps * (random.integers(3, 40, factors) + np.arange(3)[:, None])).round(2)
        model = quadratic(*levels.T)
        assert d_optimal_design(model).efficiency > 0.99  # a warning is an error

"""One contract for every strategy and solver, and what the paper says of each."""

import re
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from bench import table1
from mvee_gpu import ConvergenceWarning, mvee
from mvee_gpu.backends.cuda.sources import KERNELS
from mvee_gpu.backends.host.tracker import HostTracker
from mvee_gpu.datasets import clusters
from mvee_gpu.solvers import SLOW_SOLVERS, SOLVERS, rules
from mvee_gpu.solvers.first_order import kumar_yildirim
from mvee_gpu.solvers.gradient import DenseGradient
from mvee_gpu.strategies import STRATEGIES, paper
from mvee_gpu.strategies.paper import elimination, selections
from mvee_gpu.strategies.paper.elimination import harman_pronzato
from tests import clouds
from tests.checker import prove

PAPER = STRATEGIES[1:]


def lifted_g(points, support, weights):
    """The paper's g, straight from its definition."""
    lifted = np.column_stack([points, np.ones(len(points))])
    moment = lifted.shape[1] * (lifted[support].T * weights) @ lifted[support]
    return np.einsum("ij,ij->i", lifted @ np.linalg.inv(moment), lifted)


@pytest.mark.parametrize("strategy", PAPER)
@pytest.mark.parametrize("name", [name for name in clouds.AWKWARD if name != "ball"])
@pytest.mark.slow
def test_awkward_clouds(strategy, name):
    points, rank = clouds.make(name, 2500, seed=1)
    prove(points, mvee(points, strategy=strategy), rank=rank, sparse=False)


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_combination_is_proved_or_refused(strategy, solver, centered):
    points = clusters(1200, 2, seed=3)
    points[[0, 600]] = [[np.nan, 0], [1, np.inf]]
    eps = 1e-2 if solver in SLOW_SOLVERS else 1e-6
    options = {"strategy": strategy, "solver": solver, "eps": eps, "centered": centered}
    senseless = {"newton": PAPER[:3], "khachiyan": PAPER[1:3]}
    if strategy in senseless.get(solver, ()):
        with pytest.raises(ValueError, match=f"{solver}.*{strategy}"):
            mvee(points, **options)
        return
    result = mvee(points, nan_policy="omit", history=True, **options)
    prove(points, result, eps=eps, centered=centered, sparse=False)
    assert len(result.history) == result.stats.rounds
    with pytest.raises(ValueError, match="row 0 "):
        mvee(points, **options)


@pytest.mark.parametrize("solver", SOLVERS[2:])
def test_a_centred_fit_in_one_dimension(random, solver):
    points = random.standard_normal((50, 1))
    result = mvee(points, centered=True, strategy="baseline", solver=solver, eps=1e-2)
    prove(points, result, eps=1e-2, centered=True, sparse=False)


@pytest.mark.parametrize(
    "options", [{"strategy": "dot", "count": 3}, {"strategy": "baseline", "filtering": True}]
)
def test_options_that_do_not_apply_are_refused(options):
    with pytest.raises(ValueError, match=options["strategy"]):
        mvee([[0.0]], **options)


@pytest.mark.parametrize("strategy", PAPER)
@pytest.mark.parametrize("limit", [0, 7])
def test_early_stops(strategy, limit):
    points = clusters(20_000, 6)
    with pytest.warns(ConvergenceWarning, match="max_iterations"):
        result = mvee(points, strategy=strategy, max_iterations=limit)
    prove(points, result, eps=None, sparse=False)


@pytest.mark.parametrize("strategy", ["baseline", "aggressive", "farthest"])
def test_an_unreachable_eps_ends(strategy):
    points = clusters(2000, 3)
    with pytest.warns(ConvergenceWarning, match="float64"):
        prove(points, mvee(points, strategy=strategy, eps=1e-17), eps=None, sparse=False)


def test_a_slow_rule_says_when_it_runs_out():
    with pytest.warns(ConvergenceWarning, match="iterations ran out"):
        result = mvee(clusters(30, 4), solver="kumar-yildirim", eps=1e-9)
    assert result.stats.iterations == 200_000


@pytest.mark.parametrize("strategy", ["baseline", "aggressive", "farthest"])
@pytest.mark.parametrize("solver", ["todd-yildirim", "vertex-exchange"])
def test_conditions_3_and_4(strategy, solver):
    points, eps = clusters(5000, 4, seed=5), 1e-5
    result = mvee(points, strategy=strategy, solver=solver, eps=eps)
    g, eta = lifted_g(points, result.support, result.weights), (1 + eps) ** (2 / 5) - 1
    assert g.max() <= 1 + eta
    assert g[result.support].min() >= 1 - eta


def test_khachiyan_follows_the_textbook_iterates(random):
    points = random.standard_normal((40, 3))
    u, everyone = np.full(40, 1 / 40), np.arange(40)
    for _ in range(25):
        g = lifted_g(points, everyone, u)
        beta = (g.max() - 1) / (4 * g.max() - 1)
        u = (1 - beta) * u + beta * (everyone == g.argmax())
    with pytest.warns(ConvergenceWarning):
        result = mvee(points, strategy="baseline", solver="khachiyan", max_iterations=25)
    np.testing.assert_allclose(result.weights, u, rtol=1e-9)


def test_the_start_takes_extremes_along_orthogonal_directions(random):
    points = random.standard_normal((200, 2))
    rows = kumar_yildirim(DenseGradient(np.column_stack([points, np.ones(200)])), 2, centered=False)
    assert rows[:2] == [points[:, 0].argmin(), points[:, 0].argmax()]
    across = points @ ((points[rows[1]] - points[rows[0]])[::-1] * [1, -1])
    assert set(rows[2:]) == {across.argmin(), across.argmax()}


@pytest.mark.parametrize("seed", range(4))
def test_harman_pronzato_never_drops_a_support_point(monkeypatch, seed):
    points = clusters(20_000, 2 + seed, seed=seed)
    survivors = watch_eliminations(monkeypatch)
    mvee(points, strategy="elimination")
    assert len(survivors[-1]) < 1000
    support = mvee(points, eps=1e-11).support
    assert all(np.isin(support, live).all() for live in survivors)


@pytest.mark.parametrize(("kappa", "size"), [(1, 3), (1.01, 4), (3, 11)])
def test_harman_pronzato_level_is_the_papers(kappa, size):
    delta = size * (kappa - 1)
    level = 1 + delta / 2 - np.sqrt(delta * (4 + delta - 4 / size)) / 2
    assert harman_pronzato(kappa, size) == pytest.approx(level)


def test_aggressive_elimination_recovers_a_dropped_support_point(monkeypatch):
    points = clusters(20_000, 6, seed=1)
    survivors = watch_eliminations(monkeypatch)
    result = mvee(points, strategy="aggressive")
    assert any(not np.isin(result.support, live).all() for live in survivors)
    prove(points, result, sparse=False)
    assert result.stats.rounds > 1


def watch_eliminations(monkeypatch):
    survivors, eliminate = [], HostTracker.eliminate

    def watched(self, below):
        eliminate(self, below)
        survivors.append(self.farthest(None, -np.inf))

    monkeypatch.setattr(HostTracker, "eliminate", watched)
    return survivors


@pytest.mark.parametrize("strategy", PAPER[2:])
def test_the_filter_bounds_g_saves_work_and_changes_nothing(monkeypatch, strategy):
    points, rebuild, slack = clusters(30_000, 5, seed=2), HostTracker.rebuild, []

    def checked(self, form, support, growth):
        outcome = rebuild(self, form, support, growth)
        if growth is not None:
            exact = (((points - form.center) @ form.matrix.T + form.offset) ** 2).sum(axis=1)
            slack.append(self.g - exact)
        return outcome

    monkeypatch.setattr(HostTracker, "rebuild", checked)
    plain, filtered = (mvee(points, strategy=strategy, filtering=on) for on in (False, True))
    assert np.min(slack) > -1e-12
    assert np.max(slack) > 0.01
    assert filtered.stats.evaluations < 0.8 * plain.stats.evaluations
    assert filtered.stats.rounds == plain.stats.rounds
    np.testing.assert_array_equal(filtered.support, plain.support)
    np.testing.assert_allclose(filtered.weights, plain.weights, atol=1e-9)


def test_history_ends_at_the_proved_gap():
    points = clusters(20_000, 5)
    result = mvee(points, strategy="farthest", history=True)
    assert result.history[0] > 0.1
    assert result.history[-1] == result.gap
    assert mvee(points).history is None


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("eps", [1e-6, 0.5])
@pytest.mark.parametrize("d", [2, 3, 4])
def test_the_inner_ellipsoid_lies_in_the_convex_hull(random, d, eps, centered):
    for points in (clusters(500, d, seed=d), random.standard_normal((d + 1, d))):
        result = mvee(points, centered=centered, eps=eps, strategy="baseline")
        facets = ConvexHull(np.vstack([points, -points]) if centered else points).equations
        inner, normals = result.inner, facets[:, :-1]
        reach = np.linalg.norm(normals @ (inner.axes * inner.radii), axis=1)
        assert (normals @ inner.center + facets[:, -1] + reach <= 1e-13).all()
        assert result.rounding == pytest.approx(d**0.5 if centered else d, rel=2 * eps)


def test_clusters_are_seeded():
    np.testing.assert_array_equal(clusters(100, 3, seed=4), clusters(100, 3, seed=4))
    assert not np.array_equal(clusters(100, 3, seed=4), clusters(100, 3, seed=5))


def test_table_1_keeps_what_it_has_finished(tmp_path, capsys, monkeypatch):
    arguments = ["--quick", "--dimensions", "2", "--results", str(tmp_path)]
    table1.main(arguments)
    first = capsys.readouterr().out
    assert "orthant-local" in first
    monkeypatch.setattr(table1, "mvee", pytest.fail)
    table1.main([*arguments, "--plot", str(tmp_path / "plot.png")])
    assert capsys.readouterr().out == first


def test_the_tables_hold_every_name():
    assert ("auto", *elimination.METHODS, *selections.SELECTIONS) == STRATEGIES
    assert ("auto", "newton", *rules.RULES) == SOLVERS
    assert tuple(name for name, rule in rules.RULES.items() if not rule.away) == SLOW_SOLVERS


@pytest.mark.parametrize("strategy", ["elimination", "aggressive"])
def test_rounds_are_the_calls_of_the_inner_solver(monkeypatch, strategy):
    calls, solve = [], elimination._shrink_and_solve
    monkeypatch.setattr(elimination, "_shrink_and_solve", lambda *a: calls.append(1) or solve(*a))
    assert mvee(clusters(20_000, 6, seed=1), strategy=strategy).stats.rounds == len(calls)


def test_the_map_of_the_paper_names_what_exists():
    page = (Path(__file__).parents[2] / "docs" / "paper.md").read_text()
    rows = re.findall(r"^\| ([\d–,. ]+) \| .* \| `(\w+\.[\w.]+)` \| `?(\w*)`? \|$", page, re.M)
    assert len(rows) == 19
    for lines, function, kernel in rows:
        module, _, name = function.partition(".")
        package = "solvers" if module in ("first_order", "rules") else "strategies.paper"
        assert callable(resolve_name(f"mvee_gpu.{package}.{module}:{name}"))
        assert not kernel or kernel in KERNELS
        assert re.search(rf"^    {lines} .* {function} *{kernel}$", paper.__doc__, re.M)

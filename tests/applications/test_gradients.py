"""Gradients, tracing and float32, with PyTorch and JAX."""

import subprocess
import sys

import array_api_strict
import numpy as np
import pytest

from mvee_gpu import Batch, Ellipsoid, mvee, mvee_batch, mvee_groups, separation
from tests.applications.test_separation import gaps, motions
from tests.frameworks import Jax, PyTorch, check_gradient

pytestmark = [pytest.mark.slow]

RANDOM = np.random.default_rng(0)
SETS, QUERY = RANDOM.standard_normal((4, 25, 3)), 1.5 * RANDOM.standard_normal((6, 3))
ARRAYS = ["center", "matrix", "transform", "radii", "axes", "volume", "log_volume"]
CASES = {
    "plain": (SETS, {}),
    "centred": (SETS + 0.5, {"centered": True}),
    "floored": (SETS * [1, 0.6, 0.03], {"min_radius": 0.3}),
    "floored and centred": (SETS * [1, 0.6, 0], {"min_radius": 0.3, "centered": True}),
    "six dimensions": (RANDOM.standard_normal((2, 40, 6)), {}),
    "padded": (
        np.where(np.arange(25)[:, None] < 20, SETS, np.nan),
        {"sizes": np.array([20, 9] * 2)},
    ),
}
EGG = Ellipsoid.from_axes([1, 0, -1], [1, 2, 3], np.linalg.qr(SETS[0, :3]).Q)


@pytest.fixture(params=["pytorch", "jax", "jax.jit"])
def framework(request):
    if request.param == "pytorch":
        yield PyTorch()
    else:
        with Jax(compiled=request.param == "jax.jit").float64() as jax:
            yield jax


ANSWERS = [lambda batch, _, name=name: getattr(batch, name) for name in ARRAYS]
ANSWERS += [Batch.distance, Batch.signed_distance]


def everything(batch, query):
    return [answer(batch, query) for answer in ANSWERS]


@pytest.mark.parametrize("case", CASES)
def test_a_fit_has_the_gradients_of_central_differences(framework, case):
    points, options = CASES[case]
    query = np.resize(QUERY, (6, points.shape[2]))
    for at in range(len(ARRAYS) + 2) if isinstance(framework, PyTorch) else [2, 4, 6, 8]:
        check_gradient(
            framework,
            lambda x, at=at: ANSWERS[at](mvee_batch(x, eps=1e-9, **options), query),
            points,
            step=1e-5,
            tolerance=2e-4,
        )


@pytest.mark.parametrize("query", ["distance", "signed_distance"])
def test_a_query_has_them_too(framework, query):
    batch = mvee_batch(SETS)
    for shape, points in (EGG, QUERY), (EGG, QUERY[0]), (batch, QUERY), (batch, SETS + 0.1):
        check_gradient(framework, getattr(shape, query), points)
    check_gradient(
        framework, lambda x: getattr(mvee_batch(x, eps=1e-9), query)(2 * x[:, :5]), SETS, step=1e-5
    )
    check_gradient(framework, mvee_groups(SETS[0], np.arange(25) % 2).distances, QUERY)


def test_the_values_are_the_proved_ones(framework):
    def loss(x):
        pairs = zip(everything(mvee_batch(x), x), everything(mvee_batch(SETS), SETS), strict=True)
        return sum((ours != framework.array(proved)).sum() for ours, proved in pairs) * x.sum()

    assert not framework.gradient(loss, SETS).any()


def test_on_the_surface_the_gradient_is_the_normal_and_at_the_centre_it_is_finite(framework):
    points = EGG.center + np.vstack([(EGG.axes * EGG.radii).T, np.zeros(3)])
    slopes = framework.gradient(lambda x: EGG.signed_distance(x).sum(), points)
    np.testing.assert_allclose(slopes[:3], EGG.axes.T, atol=1e-12)
    assert not framework.gradient(lambda x: EGG.distance(x).sum(), points)[3].any()


@pytest.mark.parametrize("radius", [None, 0.5])
def test_ties_give_a_subgradient_and_finite_gradients(framework, radius):
    ring = np.sin(np.arange(12)[:, None] * np.pi / 6 + [0, np.pi / 2, 0])[None] * [1, 1, 0]
    ring = ring if radius else ring[..., :2]

    def fit(x):
        return mvee_batch(x, min_radius=radius)

    assert np.isfinite(
        framework.gradient(lambda x: sum(a.sum() for a in everything(fit(x), x)), ring)
    ).all()
    slope = framework.gradient(lambda x: fit(x).log_volume.sum(), ring)
    for move in 1e-4 * np.random.default_rng(1).standard_normal((5, *ring.shape)):
        assert (fit(ring + move).log_volume - fit(ring).log_volume)[0] >= (
            slope * move
        ).sum() - 1e-6


def test_what_has_no_gradient_raises(framework):
    with pytest.raises(Exception, match=r"set 0 is flat.*min_radius"):
        framework.gradient(lambda x: mvee_batch(x).log_volume.sum(), SETS * [1, 1, 0])
    with pytest.raises(Exception, match="ball of min_radius"):
        framework.gradient(lambda x: mvee_batch(x, min_radius=9).center.sum(), SETS)
    assert not framework.gradient(
        lambda x: mvee_batch(x, min_radius=9).log_volume.sum(), SETS
    ).any()


def test_second_derivatives_are_true_or_refused():
    torch, jax = PyTorch().torch, Jax().jax
    x = torch.tensor(SETS, requires_grad=True)
    (slope,) = torch.autograd.grad(mvee_batch(x).log_volume.sum(), x, create_graph=True)
    with pytest.raises(NotImplementedError, match="only first"):
        slope.square().sum().backward()
    with pytest.raises(NotImplementedError, match="only first"):
        jax.hessian(EGG.signed_distance)(QUERY[0])
    np.testing.assert_allclose(
        jax.hessian(lambda x: EGG.distance(x) ** 2)(QUERY[0]), 2 * EGG.matrix, atol=1e-5
    )


def test_pytorch_reads_an_array_again_after_no_grad_and_after_a_backward_pass():
    torch = PyTorch().torch
    batch = mvee_batch(x := torch.tensor(SETS, dtype=torch.float32, requires_grad=True))
    with torch.no_grad():
        assert not batch.log_volume.requires_grad
    for _ in range(2):
        batch.log_volume.sum().backward()
    np.testing.assert_allclose((x.grad * x.detach()).sum(dim=(1, 2)), 6, rtol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_pytorch_compiles_around_a_fit():
    framework = PyTorch()

    def loss(x):
        batch = mvee_batch(2 * x)
        return (
            sum(each.sum() for each in everything(batch, x))
            + EGG.signed_distance(x).sum()
            + batch[0].gap
        )

    compiled = framework.torch.compile(loss, backend="aot_eager")
    np.testing.assert_allclose(framework.gradient(compiled, SETS), framework.gradient(loss, SETS))


def test_jax_maps_and_compiles():
    jax = Jax().jax
    sets, query = jax.numpy.asarray(SETS), jax.numpy.asarray(QUERY)
    batch = mvee_batch(sets)

    def one(x):
        fit = mvee_batch(x[None])
        return [each[0] for each in (*everything(fit, query), fit.contains(x), fit.gap, fit.rank)]

    whole = [*everything(batch, query), batch.contains(sets), batch.gap, batch.rank]
    for ours, theirs in zip(jax.jit(jax.vmap(one))(sets), whole, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    np.testing.assert_array_equal(jax.vmap(EGG.contains)(query), EGG.contains(query))
    each = jax.vmap(lambda q: batch.distance(q[None])[:, 0])(query)
    np.testing.assert_array_equal(each.T, batch.distance(query))
    slopes = jax.vmap(jax.grad(lambda x: mvee_batch(x[None]).log_volume[0]))(sets)
    np.testing.assert_allclose((slopes * sets).sum(axis=(1, 2)), 3, rtol=1e-4)
    assert jax.jit(lambda x: mvee_batch(x).rank)(sets * np.array([1, 1, 0])).tolist() == [2] * 4

    fresh = mvee_batch(sets)
    jax.jit(lambda x: fresh.matrix * x)(1.0)
    assert np.asarray(fresh.matrix).shape == (4, 3, 3)  # no tracer has stayed in it
    with pytest.raises(TypeError, match="mvee_batch"):
        jax.jit(mvee)(sets[0])
    with pytest.raises(TypeError, match="stacked arrays"):
        jax.jit(lambda x: mvee_batch(x)[0])(sets)


@pytest.mark.parametrize("library", ["jax", "strict"])
@pytest.mark.parametrize("shift", [0, 100, 1e5])
@pytest.mark.parametrize("thickness", [1, 1e-3, 0])
@pytest.mark.filterwarnings("ignore::mvee_gpu.ConvergenceWarning")
def test_float32_arrays_hold_the_points_and_their_gap_is_true(library, shift, thickness):
    random = np.random.default_rng(2)
    turns = np.linalg.qr(random.standard_normal((200, 3, 3))).Q
    points = np.float32(random.standard_normal((200, 20, 3)) * [1, 1, thickness] @ turns + shift)
    points[0, :, 2] = 7
    if library == "jax":
        given = Jax().array(points)
    else:
        given = array_api_strict.asarray(points, device=array_api_strict.Device("no_float64"))

    def host(array):
        plain = np.asarray(array if library == "jax" else array._array)
        assert plain.dtype in (np.float32, bool)
        return plain.astype(float)

    batch, exact = mvee_batch(given), mvee_batch(points)
    offsets, full = points - host(batch.center)[:, None], exact.rank == 3
    assert np.linalg.norm(offsets @ host(batch.transform).mT, axis=-1).max() <= 1
    assert (offsets @ host(batch.matrix) * offsets).sum(axis=-1).max() <= 1
    assert (
        np.linalg.norm(
            offsets[full] @ (host(batch.axes) / host(batch.radii).clip(1e-99)[:, None])[full],
            axis=-1,
        ).max()
        <= 1
    )
    excess = -np.linalg.slogdet(host(batch.transform)).logabsdet[full] - np.log(
        exact.radii[full]
    ).sum(axis=1)
    assert (excess + np.log1p(exact.gap[full]) <= np.log1p(host(batch.gap)[full])).all()
    assert host(batch.contains(given)).all()
    assert shift or thickness < 1 or host(batch.gap).max() < 2e-5


def test_a_float32_distance_is_at_most_one_exactly_where_a_point_is_inside():
    rays = np.random.default_rng(3).standard_normal((20_000, 3))
    points = Jax().array(np.float32(EGG.center + rays / EGG.distance(EGG.center + rays)[:, None]))
    inside = np.asarray(EGG.contains(points))
    np.testing.assert_array_equal(EGG.distance(points) <= 1, inside)
    np.testing.assert_array_equal(EGG.signed_distance(points) <= 0, inside)


def test_no_framework_is_imported_for_a_caller_who_has_none():
    program = (
        "import sys, mvee_gpu; mvee_gpu.mvee_batch([[[0], [1]]]).signed_distance([[2]]);"
        "assert not {'torch', 'jax', 'array_api_compat'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("spread", [1, 9])
def test_a_separation_has_gradients_of_poses_and_of_sets(framework, spread):
    poses, union = motions(np.random.default_rng(0), 4, 3, spread), mvee_batch(SETS).groups()
    for function, values in [
        (lambda x: separation(EGG, union, pose=x), poses),
        (lambda x: separation(union, EGG, pose=x), poses[0]),
        (lambda x: separation(mvee_batch(x, eps=1e-9), EGG, pose=poses), SETS),
        (lambda x: separation(union, mvee_batch(x, eps=1e-9), pose=poses[:2, None]), SETS),
    ]:
        check_gradient(
            framework, lambda x, of=function: of(x).distance, values, step=1e-5, tolerance=2e-4
        )


def test_a_separation_in_float32_is_not_above_the_truth():
    jax, union = Jax().jax, mvee_batch(SETS).groups()
    poses = motions(np.random.default_rng(0), 200, 3, 9).astype(np.float32)
    found = separation(EGG, EGG, pose=jax.numpy.asarray(poses))
    truth = gaps(EGG, EGG, poses.astype(float), np.asarray(found.normal)[:, None])[:, 0]
    assert isinstance(found.normal, jax.Array)
    assert (truth - np.asarray(found.distance)).min() >= 0
    assert (truth - np.asarray(found.distance)).max() < 1e-4
    mapped = jax.jit(jax.vmap(lambda x: separation(EGG, union, pose=x).piece_b))(poses[:9])
    assert mapped.tolist() == separation(EGG, union, pose=poses[:9]).piece_b.tolist()

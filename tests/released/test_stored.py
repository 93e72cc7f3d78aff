"""What users stored with a release opens whole. `record.py` made each folder beside this file."""

import json
import pickle
import pickletools
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

import mvee_gpu
from mvee_gpu import Cover, Design, Ellipsoid, Groups, Result, ShapesResult, TrimmedResult
from tests.released.record import batches, fields, flat_queries, stacked, values

KINDS = {"ellipsoid": Ellipsoid, "full": Result, "flat": Result, "trimmed": TrimmedResult}
LATER = {"named": Result, "balls": ShapesResult, "groups": Groups}
LATER |= {"trimmed-groups": Groups, "objects": Groups}
SINCE_DC67D8B = {"cover": Cover, "surveyed": Result, "surveyed-groups": Groups}
SINCE_DC67D8B |= {"parts": Groups, "two-labels": Groups, "streamed-groups": Groups}
SINCE_109F81B = {"least-radius": Result, "least-radius-groups": Groups, "solid": Cover}
DERIVED = ("matrix", "radii", "axes", "volume", "log_volume")


@pytest.fixture(params=sorted(Path(__file__).parent.glob("v*")), ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture(params=sorted(Path(__file__).parent.glob("v*-*")), ids=lambda path: path.name)
def later(request):
    """The releases after the first, which have more classes."""
    return request.param


@pytest.fixture
def points(release):
    return np.loadtxt(release / "points.csv", delimiter=",", skiprows=1)[:, :3]


def stored(release, name):
    return json.loads((release / f"{name}.json").read_text())


def unpickled(release, name):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def assert_whole(now, then):
    for key, value in then.items():
        if key in DERIVED and value is not None:
            np.testing.assert_allclose(now[key], value, rtol=1e-11, atol=1e-11)
        elif key in ("stats", "ellipsoid"):
            assert_whole(now[key], value)
        elif key == "groups":
            for each, record in zip(now[key], value, strict=True):
                assert_whole(each, record)
        else:
            assert now[key] == value, key


def assert_opens_whole(release, name, kind):
    record = stored(release, name)
    for value in kind.from_json(json.dumps(record)), unpickled(release, name):
        assert type(value) is kind
        assert_whole(value.to_dict(), record)


@pytest.mark.parametrize("name", KINDS)
def test_json_and_pickles_keep_every_field(release, name):
    assert_opens_whole(release, name, KINDS[name])


@pytest.mark.parametrize("name", LATER)
def test_later_classes_keep_every_field(later, name):
    assert_opens_whole(later, name, LATER[name])


@pytest.mark.parametrize("folder", ["v1-dc67d8b", "v1-109f81b"])
@pytest.mark.parametrize("name", SINCE_DC67D8B)
def test_covers_parts_and_reference_systems_keep_every_field(folder, name):
    assert_opens_whole(Path(__file__).with_name(folder), name, SINCE_DC67D8B[name])


@pytest.mark.parametrize("name", SINCE_109F81B)
def test_least_radii_and_solids_keep_every_field(name):
    assert_opens_whole(Path(__file__).with_name("v1-109f81b"), name, SINCE_109F81B[name])


@pytest.mark.parametrize("name", ["batch", "least-radius-batch", "wide-batch"])
def test_batches_keep_every_field(name):
    release = Path(__file__).with_name("v1-109f81b")
    batch = unpickled(release, name)
    assert type(batch) is mvee_gpu.Batch
    listed = {"groups": [fit.to_dict() for fit in batch], **stacked(batch)}
    assert_whole(listed, stored(release, name))


@pytest.mark.parametrize(
    ("name", "kind"), [("exact", "ExactDesign"), ("inscribed", "InscribedResult")]
)
def test_records_with_no_json(later, name, kind):
    value = unpickled(later, name)
    assert type(value) is getattr(mvee_gpu, kind)
    assert_whole(fields(value), stored(later, "answers")[name])


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_later_estimators_keep_their_scores(later):
    points = np.loadtxt(later / "points.csv", delimiter=",", skiprows=1)[:, :3]
    answers = stored(later, "answers")
    found = unpickled(later, "estimator").mahalanobis(2 * points)
    np.testing.assert_allclose(found, answers["mahalanobis"], 1e-12)
    found = unpickled(later, "flat-estimator").score_samples(flat_queries(points))
    np.testing.assert_allclose(found, answers["flat scores"], 1e-9)


def test_stored_fits_still_hold_their_points(release, points):
    assert unpickled(release, "full").ellipsoid.contains(points).all()
    flat, plane = unpickled(release, "flat"), points[:, :2] @ [[1, 0, 2], [0, 1, -3]] + 1000
    assert flat.ellipsoid.contains(plane).all()
    assert not flat.ellipsoid.contains(plane + [0, 0, 1e-6]).any()
    trimmed = unpickled(release, "trimmed")
    assert np.flatnonzero(~trimmed.ellipsoid.contains(points)).tolist() == trimmed.outliers.tolist()


def test_stats_gain_the_name_of_their_kernels(release):
    stats = unpickled(release, "stats")
    assert_whole(asdict(stats), stored(release, "full")["stats"])
    then = stored(release, "full")["stats"].get("kernels", "numpy")
    assert stats.kernels == unpickled(release, "full").stats.kernels == then


def test_groups(release, points):
    fits = unpickled(release, "groups")
    assert list(fits) == [0, 1]
    for record in stored(release, "command-groups")["groups"]:
        label = record.pop("label")
        assert_whole(Result.from_dict(record).to_dict(), record)
        assert fits[label].ellipsoid.contains(points[label::2]).all()


def test_the_command_reads_its_fit(release, command):
    code, _, errors = command("contains", release / "command.json", release / "points.csv")
    assert (code, errors.startswith("40 of 40")) == (0, True)


def test_the_table_of_groups_keeps_its_columns(release, command):
    then = (release / "command-groups.csv").read_text().partition("\n")[0]
    assert command("fit", release / "points.csv", "--group-by", "part")[1].startswith(then)


def test_design(release):
    design = unpickled(release, "design")
    assert type(design) is Design
    for name, value in stored(release, "answers")["design"].items():
        assert np.array_equal(getattr(design, name), value)
    assert design.round(6).tolist() == [2, 2, 2]


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_estimator(release, points):
    estimator, answers = unpickled(release, "estimator"), stored(release, "answers")
    np.testing.assert_allclose(estimator.score_samples(2 * points), answers["scores"], 1e-12)
    np.testing.assert_allclose(estimator.decision_function(2 * points), answers["decisions"], 1e-9)
    assert estimator.predict(2 * points).tolist() == answers["predictions"]
    assert estimator.get_params()["contamination"] == 0.1
    assert estimator.fit(points).predict(points).shape == (40,)


def test_new_pickles_name_only_public_modules():
    points = np.random.default_rng(0).standard_normal((40, 3)).round(3)
    for name, value in (values(points) | batches(points)).items():
        words = (word for _, word, _ in pickletools.genops(pickle.dumps(value)))
        modules = {word for word in words if isinstance(word, str) and word.startswith("mvee_gpu")}
        assert modules <= {"mvee_gpu", "mvee_gpu.sklearn"}, name

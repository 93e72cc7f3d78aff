"""Every format gives its points back, and damage gives an error that names the file."""

import io
import json
import pickle
import sys
from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pytest

from mvee_gpu import mvee, read_points
from mvee_gpu.io.file_set import open_files
from mvee_gpu.io.formats.contract import ReadOptions
from mvee_gpu.runtime.sizes import SIZES
from tests.checker import prove
from tests.io import writers
from tests.io.writers import WRITERS

# Every format holds these exactly.
POINTS = np.random.default_rng(0).integers(-4000, 4000, (600, 3)) / 8
FILES = [name for name in WRITERS if name != "a.zarr"]


def written(folder, name, points=POINTS):
    WRITERS[name](folder / name, points)
    return folder / name


def test_public_samples(samples):
    folder, expected = samples
    for name, facts in expected.items():
        if not facts["n_points"]:
            with pytest.raises(ValueError, match="no points"):
                read_points(folder / name)
            continue
        points = read_points(folder / name)
        result = mvee(points)
        prove(points, result, rank=facts["rank"])
        assert points.shape == (facts["n_points"], 3), name
        radii = result.ellipsoid.radii[: facts["rank"]]
        assert np.log(radii).sum() == pytest.approx(facts["sum_log_radii"], abs=1e-4), name


@pytest.mark.parametrize("name", WRITERS)
def test_round_trip(tmp_path, name):
    points = read_points(written(tmp_path, name))
    assert points.dtype == np.float64
    np.testing.assert_array_equal(points, POINTS)


@pytest.mark.parametrize("name", WRITERS)
def test_streamed_in_many_spans_and_files(tmp_path, monkeypatch, name):
    monkeypatch.setattr(SIZES, "text_bytes", 2000)
    monkeypatch.setattr(SIZES, "record_span_bytes", 2000)
    monkeypatch.setattr(SIZES, "las_span_rows", 250)
    monkeypatch.setattr(SIZES, "arrow_span_rows", 200)
    paths = [str(written(tmp_path, name)), str(written(tmp_path, "a.xyz"))]
    with open_files(paths, ReadOptions()) as files:
        points = files.load().values
        prove(points, mvee(files.source()))
    np.testing.assert_array_equal(points, np.vstack([POINTS, POINTS]))


@pytest.mark.parametrize("name", [name for name in FILES if name not in ("binary.stl", "a.xyz")])
def test_standard_input(tmp_path, monkeypatch, name):
    piped = io.BytesIO(written(tmp_path, name).read_bytes())
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=piped, isatty=lambda: False))
    np.testing.assert_array_equal(read_points("-"), POINTS)


@pytest.mark.parametrize("share", [0, 0.002, 0.5, 0.9])
@pytest.mark.parametrize("name", [n for n in FILES if n not in ("a.obj", "a.xyz", "a.csv")])
def test_a_truncated_file_is_an_error(tmp_path, name, share):
    path = written(tmp_path, name)
    data = path.read_bytes()
    path.write_bytes(data[: int(len(data) * share)])
    with pytest.raises(ValueError, match=name):
        read_points(path)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("little.ply", b"vertex 600", b"vertex 6000000000000"),
        ("text.ply", b"vertex 600", b"vertex 6000000000000"),
        ("binary.pcd", b"POINTS 600", b"POINTS 6000000000000"),
        ("packed.pcd", b"POINTS 600", b"POINTS 6000000000000"),
        ("text.pcd", b"POINTS 600", b"POINTS 601"),
        ("a.pts", b"600\n", b"601\n"),
        ("a.npy", b"(600, 3), }          ", b"(6000000000000, 3), }"),
        ("a.las", (600).to_bytes(4, "little"), b"\xff" * 4),
        ("a.laz", (600).to_bytes(4, "little"), b"\xff" * 4),
        ("binary.stl", (200).to_bytes(4, "little"), b"\xff" * 4),
    ],
)
def test_a_header_that_promises_too_much(tmp_path, name, old, new):
    path = written(tmp_path, name)
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(ValueError, match="promises"):
        read_points(path)


@pytest.mark.parametrize("version", ["1.2", "1.4"])
@pytest.mark.parametrize("longest", [10, 10**6])
def test_laz_of_several_chunks(tmp_path, monkeypatch, version, longest):
    monkeypatch.setattr(SIZES, "las_span_rows", 30_000)
    monkeypatch.setattr(SIZES, "laz_chunk_rows", longest)
    points = np.random.default_rng(0).integers(-4000, 4000, (210_000, 3)) / 8
    writers.las(tmp_path / "a.laz", points, version, intensity=np.arange(len(points)) % 999)
    np.testing.assert_array_equal(read_points(tmp_path / "a.laz"), points)
    assert read_points(tmp_path / "a.laz", columns="intensity")[-1] == (len(points) - 1) % 999
    with open_files([str(tmp_path / "a.laz")], ReadOptions()) as files:
        prove(points, mvee(pickle.loads(pickle.dumps(files.source()))))


def test_a_vast_laz_chunk_size_is_not_allocated(tmp_path):
    path = written(tmp_path, "a.laz")
    usual, vast = (size.to_bytes(4, "little") for size in (50_000, 2**31 - 1))
    assert usual in path.read_bytes()[:400]
    path.write_bytes(path.read_bytes().replace(usual, vast, 1))
    np.testing.assert_array_equal(read_points(path), POINTS)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_nothing_is_unpickled(tmp_path, name, save):
    save(tmp_path / name, np.array([[Trap()]]))
    with pytest.raises(ValueError, match="pickled"):
        read_points(tmp_path / name)


def test_a_zarr_pickle_codec_is_refused(tmp_path):
    metadata = {"zarr_format": 2, "shape": [4, 2], "chunks": [4, 2], "dtype": "<f8", "order": "C"}
    metadata |= {"compressor": {"id": "pickle"}, "fill_value": 0, "filters": None}
    (tmp_path / ".zarray").write_text(json.dumps(metadata))
    with pytest.raises(ValueError, match="pickle"):
        read_points(tmp_path)


def test_hdf5_references_to_other_files_are_not_followed(tmp_path):
    other = str(written(tmp_path, "a.h5"))
    layout = h5py.VirtualLayout(POINTS.shape, "f8")
    layout[:] = h5py.VirtualSource(other, "scan/xyz", POINTS.shape)
    with h5py.File(tmp_path / "links.h5", "w") as file:
        file["link"] = h5py.ExternalLink(other, "scan/xyz")
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("raw", (4, 3), "f8", external=[(other, 0, 96)])
    for dataset in (None, "link", "virtual", "raw"):
        with pytest.raises(ValueError, match="no array"):
            read_points(tmp_path / "links.h5", dataset=dataset)


def test_several_arrays_need_a_name(tmp_path):
    np.savez(tmp_path / "two.npz", a=POINTS, b=2 * POINTS)
    with pytest.raises(ValueError, match="--dataset"):
        read_points(tmp_path / "two.npz")
    np.testing.assert_array_equal(read_points(tmp_path / "two.npz", dataset="b"), 2 * POINTS)


def test_parquet_columns_and_nulls(tmp_path):
    stamps = 1_700_000_000_000_000_001 + np.arange(3)
    frame = pd.DataFrame({"a": [1, None, 3], "name": list("pqr"), "t": stamps}, index=[5, 9, 2])
    frame.to_parquet(path := tmp_path / "t.parquet")
    assert read_points(path).shape == (2, 2)
    assert read_points(path, keep_missing=True).shape == (3, 2)
    assert read_points(path, columns=["t"]).ravel().tolist() == stamps.tolist()
    with pytest.raises(ValueError, match=r"'name' holds .*string"):
        read_points(path, columns=["a", "name"])


def test_files_are_matched_by_column_name(tmp_path):
    for name, text in {"1.csv": "a,b\n1,2\n", "2.csv": "B,A\n4,3\n", "3.csv": "a,c\n5,6\n"}.items():
        (tmp_path / name).write_text(text)
    assert read_points([tmp_path / "1.csv", tmp_path / "2.csv"]).tolist() == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match=r"3.csv gives the columns"):
        read_points([tmp_path / "1.csv", tmp_path / "3.csv"])


def test_a_file_that_changes_is_an_error(tmp_path):
    with open_files([str(written(tmp_path, "a.npy"))], ReadOptions()) as files:
        written(tmp_path, "a.npy", np.vstack([POINTS, POINTS]))
        with pytest.raises(ValueError, match="changed"):
            mvee(files.source())


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    path = written(tmp_path, "a.laz")
    monkeypatch.setitem(sys.modules, "laspy", None)
    with pytest.raises(ImportError, match=r'pip install "laspy\[lazrs\]>=[\d.]+" '):
        read_points(path)

"""Files that ask for too much are refused early, and damaged ones give points or a clear error.

FUZZ_ROUNDS sets how many damaged copies of each file are tried.
"""

import gzip
import os
import traceback
import tracemalloc
import warnings
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import zarr

from mvee_gpu import read_points
from tests.io.test_formats import POINTS, written


def wide_table(path):
    path.write_text(
        ",".join(f"c{i}" for i in range(100_000)) + "\n" + 3 * ("1.5," * 100_000 + "\n")
    )


def endless_gzip(lead):
    return lambda path: path.write_bytes(
        gzip.compress(lead) + 300 * gzip.compress(b"1,2,3\n" * 10**6)
    )


def endless_zip(path):
    member = "xl/worksheets/sheet1.xml" if path.suffix == ".xlsx" else "points.npy"
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open(member, "w") as file,
    ):
        np.lib.format.write_array(file, np.broadcast_to(0.0, (3_000_000, 3)))


def far_corners(path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(path)


def hollow_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("points", (10**12, 3), "f8", chunks=(1000, 3))[:5] = 1


@pytest.mark.parametrize(
    ("name", "write", "words"),
    [
        ("wide.csv", wide_table, "columns, and the limit"),
        (
            "line.csv",
            lambda path: path.write_text("x,y\n1,2\n" + "1.5," * 5_000_000),
            "line longer",
        ),
        ("a.csv.gz", endless_gzip(b"x,y,z\n"), "unpacks to more"),
        ("a.npy.gz", endless_gzip(b"\x93NUMPY"), "unpacks to more"),
        ("a.xlsx", endless_zip, "unpacks to more"),
        ("a.npz", endless_zip, "unpacks to more"),
        ("far.xlsx", far_corners, "far more cells"),
        ("a.h5", hollow_hdf5, "never written"),
        (
            "a.zarr",
            lambda path: zarr.create_array(path, shape=(10**12, 3), chunks=(1000, 3), dtype="f8"),
            "never written",
        ),
    ],
)
def test_past_a_limit(tmp_path, name, write, words):
    write(tmp_path / name)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=words) as caught:
            read_points(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert len(str(caught.value)) < 500


def test_a_wide_table_within_the_limit(tmp_path):
    (tmp_path / "a.csv").write_text(
        ",".join(f"c{i}" for i in range(20_000)) + "\n" + 3 * ("1.5," * 19_999 + "2\n")
    )
    assert read_points(tmp_path / "a.csv", columns="c7,c19999").tolist() == [[1.5, 2]] * 3


OWN_PARSERS = ["a.csv", "a.pts", "a.xyz", "molecule.xyz", "a.ptx", "a.off", "a.obj", "a.npy"]
OWN_PARSERS += ["text.ply", "little.ply", "faces-first.ply", "text.pcd", "binary.pcd"]
OWN_PARSERS += ["text.stl", "binary.stl", "a.las"]
TOKENS = [
    b"\n",
    b"\r",
    b" ",
    b",",
    b";",
    b'"',
    b"#",
    b"//",
    b"-",
    b"0",
    b"?",
    b"\0",
    b"\xff",
    b"\t",
]
TOKENS += [b"9" * 25, b"1e999", b"nan", b"-1", b"list", b"\xc2\xb2", b"\xef\xbb\xbf", b"\x1a", b""]


def damaged(data, random):
    data = bytearray(data)
    for _ in range(random.integers(1, 4)):
        at = int(len(data) * random.random() ** 3)
        kind, span = random.integers(5), int(random.geometric(0.2))
        token = TOKENS[random.integers(len(TOKENS))]
        if kind == 0 and random.random() < 0.3:
            del data[at:]
        else:
            data[at : at + span * (kind > 2)] = data[at : at + 9 * span] if kind == 1 else token
    return bytes(data)


@pytest.mark.parametrize("name", OWN_PARSERS)
def test_fuzzed_files(tmp_path, random, name):
    path = written(tmp_path, name, POINTS[:12])
    sound, outcomes = path.read_bytes(), set()
    for _ in range(int(os.environ.get("FUZZ_ROUNDS", 100))):
        path.write_bytes(data := damaged(sound, random))
        with warnings.catch_warnings(action="ignore"):
            try:
                outcome = read_points(path)
            except ValueError as error:
                outcome = error
        outcomes.add(type(outcome))
        if isinstance(outcome, np.ndarray):
            assert outcome.ndim == 2
            assert outcome.size
            assert np.isfinite(outcome).all()
        else:
            assert name in str(outcome)
            assert len(str(outcome)) < 2000
            # Any other exception is reworded as damage, but should come only from a library.
            assert raised_clearly(outcome.__cause__), data
    assert outcomes == {np.ndarray, ValueError}


def raised_clearly(cause):
    """Tell whether an error is from a `raise` of this package, or from inside a library."""
    if cause is None:
        return True
    *_, last = traceback.extract_tb(cause.__traceback__)
    return "mvee_gpu" not in last.filename or last.line.startswith("raise")

"""In `where`, numbers compare as numbers, integers exactly, and times as times."""

import operator
import sqlite3
from contextlib import closing
from decimal import Decimal

import h5py
import laspy
import numpy as np
import pandas as pd
import pytest

from mvee_gpu import read_points
from mvee_gpu.runtime.sizes import SIZES

TIMES = pd.date_range("2023-01-02 07:30", periods=40, freq="197h")
SIGNS = {"<": operator.lt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne}


@pytest.fixture
def passing(tmp_path):
    def rows(where, suffix="csv", **columns):
        path, frame = tmp_path / f"t.{suffix}", pd.DataFrame(columns)
        frame = frame.assign(x=frame.index + 0.5, y=0.5)
        if columns:
            frame.to_csv(path, index=False) if suffix == "csv" else frame.to_parquet(path)
        return np.flatnonzero(read_points(path, where=where, keep_missing=True)[:, 0] > 0).tolist()

    return rows


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("seed", range(3))
def test_typed_columns_agree_with_sqlite(passing, suffix, seed):
    random = np.random.default_rng(seed)
    pools = {
        "whole": [-3, 9, 10, 100, None],
        "wide": [2**60, 2**60 + 1, 2**53 + 1, 9, None],
        "real": [-0.5, 9.0, 10.25, 2.0**60, None],
        "word": ["ash", "Oak", "oak"],
        "day": ["2023-09-01 00:00:00", "2023-10-01 06:00:00", "2024-01-01 12:30:00", None],
    }
    table = {
        name: [each[at] for at in random.integers(0, len(each), 30)] for name, each in pools.items()
    }
    if suffix == "csv":  # whose digits are the number, and not the float that is nearest
        table["real"] = [None if each == 2**60 else each for each in table["real"]]
    kinds = {"whole": "Int64", "wide": "Int64", "real": "Float64", "word": object, "day": "M8[ms]"}
    passing("x > 0", suffix, **{n: pd.Series(each, dtype=kinds[n]) for n, each in table.items()})

    def test():
        name = random.choice(list(pools))
        others = [repr(each) for each in pools[name] if each is not None and each != 2.0**60]
        if name in ("whole", "wide", "real"):
            others += ["whole", "wide", "real", "'9'", "9.5", str(2**60)]
        return " ".join(map(random.choice, (["", "not"], [name], list(SIGNS), others)))

    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("CREATE TABLE t (whole INT, wide INT, real REAL, word TEXT, day TEXT)")
        database.executemany(
            "INSERT INTO t VALUES (?, ?, ?, ?, ?)", zip(*table.values(), strict=True)
        )
        for _ in range(50):
            where = f"{test()} {random.choice(['and', 'or'])} {test()}"
            expected = [
                row for (row,) in database.execute(f"SELECT rowid - 1 FROM t WHERE {where}")
            ]
            assert passing(where, suffix) == expected, where


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%Y, %H:%M:%S",
        "%Y/%m/%d %H:%M",
        "%d %b %Y %H:%M",
        "%B %d, %Y %H:%M UTC",
    ],
)
def test_dates_in_any_spelling(passing, spelling, monkeypatch):
    monkeypatch.setattr(SIZES, "text_bytes", 60)  # so that some blocks do not show their order
    cells = [*TIMES.strftime(spelling), "", "NA"]
    for sign, holds in SIGNS.items():
        expected = np.flatnonzero(holds(TIMES, TIMES[19])).tolist()
        assert passing(f"seen {sign} '{TIMES[19]}'", seen=cells) == expected


@pytest.mark.parametrize(
    ("cells", "where", "words"),
    [
        (["01/02/2024", "03/04/2024"], "t > '2024-01-15'", "the day or the month first"),
        (["2024-01-20", "2024-03-01"], "t > '01/02/2024'", "the day or the month first"),
        (["13/02/2024", "02/13/2024"], "t > '2024-01-15'", "cannot compare"),
        (["01/02/24", "03/04/24"], "t > '15/01/24'", "cannot compare"),
        ([45000, 45001], "t != '2023-03-15'", "cannot compare"),
        (["2024-01-01 01:00+05:30"], "t < '2024-01-01'", "Z for UTC"),
        (["2024-01-01 01:00"], "t < '2024-01-01T02:00Z'", "only one of them has a time zone"),
    ],
)
def test_times_in_doubt_are_refused(passing, cells, where, words):
    with pytest.raises(ValueError, match=words):
        passing(where, t=cells)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_zones_and_nanoseconds(passing, suffix):
    times = pd.date_range("2024-03-30 22:00", periods=8, freq="h", tz="Europe/Berlin")
    assert passing("t >= '2024-03-31T02:00Z'", suffix, t=times) == [5, 6, 7]
    assert passing("t < '9999-12-31' and t < '2024-03-31T03:30+05:30'", suffix) == [0]
    fine = pd.date_range("2024-01-01", periods=3, freq="ns")
    assert passing("t > '2024-01-01 00:00:00.000000001'", suffix, t=fine) == [2]


def test_a_time_with_no_zone_is_in_that_of_its_column(passing):
    times = pd.date_range("2024-06-30 22:00", periods=4, freq="h", tz="Asia/Tokyo")
    assert passing("t >= '2024-07-01'", "parquet", t=times) == [2, 3]


def test_clocks_codes_and_gaps(passing):
    assert passing("t < '10:00'", t=["9:05", "10:00", "11:59 AM"]) == [0]
    assert passing("plot in ('12', '12a')", plot=["12", "12a", "3", "B"]) == [0, 1]
    assert passing("v != ''", v=["1", "NA", "", "2"]) == [0, 3]
    assert passing("land != 'US'", land=["NA", "US", "DE"]) == [0, 2]
    assert passing("site == 'a b'", site=["a\xa0b", "ab"]) == [0]
    assert passing("s > '50'", "parquet", s=["100", "9"]) == [1]
    assert passing("v <= 0.35", "parquet", v=[Decimal("0.35"), Decimal("0.36")]) == [0]
    assert passing("v <= 0.1", "parquet", v=pd.array([0.1, None, 0.2], "Float32")) == [0]


def test_scaled_values_are_those_that_are_shown(tmp_path):
    steps = np.arange(30, 40)
    las = laspy.create(point_format=6)
    las.X, las.Y, las.Z = steps, steps, steps
    las.write(tmp_path / "a.las")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name in "xyz":
            file.create_dataset(name, data=steps).attrs["scale_factor"] = np.float32(0.01)
    for name in "a.las", "a.h5":
        assert len(read_points(tmp_path / name, where="0.33 <= z <= 0.35")) == 3

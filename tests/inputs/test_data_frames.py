"""pandas, Polars and Arrow tables: exact values, missing values, and columns matched by name."""

import pickle
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from mvee_gpu import Result, d_optimal_design, mvee, mvee_groups, mvee_trimmed, plot
from mvee_gpu.inputs import real_arrays
from mvee_gpu.inputs.door import admit
from mvee_gpu.sklearn import MinimumVolumeEllipsoid

POINTS = np.random.default_rng(0).standard_normal((300, 2)) * [10, 1]
WIDTH, HEIGHT = POINTS.T

TABLES = {
    "nullable": lambda columns: pa.table(columns).to_pandas(types_mapper=NULLABLE.get),
    "arrow-backed": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda columns: pl.from_arrow(pa.table(columns)),
    "arrow": pa.table,
    "batch": pa.record_batch,
}
NULLABLE = {
    pa.int64(): pd.Int64Dtype(),
    pa.float64(): pd.Float64Dtype(),
    pa.bool_(): pd.BooleanDtype(),
}
kinds = pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
any_table = pytest.mark.parametrize(
    "table", [pd.DataFrame, *TABLES.values()], ids=["plain", *TABLES]
)


@kinds
def test_mixed_columns_with_missing_values_are_not_converted_by_cell(table, monkeypatch):
    monkeypatch.setattr(real_arrays, "_from_objects", pytest.fail)
    frame = table(
        {"a": [1.5, None, 0, 2, 7], "b": [1, 2, None, 4, 0], "c": [True] * 3 + [None, False]}
    )
    expected = [[1.5, 1, 1], [np.nan, 2, 1], [0, np.nan, 1], [2, 4, np.nan], [7, 0, 0]]
    np.testing.assert_array_equal(admit(frame).values, expected)
    with pytest.raises(ValueError, match="row 1 holds NaN"):
        mvee(frame)
    assert mvee(frame, nan_policy="omit").support.tolist() == [0, 4]


@any_table
def test_wide_integers_beside_floats_keep_their_values(table):
    stamps = [2**60 + 1, 2**60 + 10**12 + 1, 2**60 + 3]
    values = admit(table({"time": stamps, "x": [0.5, 1.5, 9.0]})).values
    assert [int(each) for each in values[:, 0]] == stamps


@any_table
def test_decimals_become_the_nearest_floats(table):
    texts = ["0.1", "512345.67", "4180000.123456789"]
    values = admit(table({"x": list(map(Decimal, texts))})).values
    assert values[:, 0].tolist() == list(map(float, texts))


@any_table
def test_a_column_of_text_is_named(table):
    with pytest.raises(TypeError, match=r"column 'name'.*text"):
        mvee(table({"x": [1.0, 2.0], "name": ["a", "b"]}))


def test_odd_pandas_columns():
    frame = pd.DataFrame(
        {"a": pd.Categorical([3, None, 5]), "b": pd.arrays.SparseArray([0, 1, 0.5])}
    )
    np.testing.assert_array_equal(admit(frame).values, [[3, 0], [np.nan, 1], [5, 0.5]])
    twice = pd.DataFrame(POINTS, columns=["a", "a"])
    assert np.shares_memory(admit(twice).values, np.asarray(twice))
    assert mvee(twice).ellipsoid.contains(twice).all()


@any_table
def test_queries_match_columns_by_name(table):
    fit = mvee(table({"width": WIDTH, "height": HEIGHT}))
    assert fit.ellipsoid == mvee(POINTS).ellipsoid
    swapped = table({"height": HEIGHT, "note": ["a"] * 300, "width": WIDTH})
    for kept in fit, Result.from_json(fit.to_json()), pickle.loads(pickle.dumps(fit)):
        assert kept.ellipsoid.columns == kept.inner.columns == ("width", "height")
        assert np.array_equal(kept.ellipsoid.distance(swapped), fit.ellipsoid.distance(POINTS))
    assert fit.ellipsoid.contains(table({"Height": HEIGHT, "WIDTH": WIDTH})).all()
    with pytest.raises(ValueError, match="not those of the fit"):
        fit.ellipsoid.contains(table({"height": WIDTH, "depth": HEIGHT}))


def test_every_fit_remembers_its_columns():
    frame = pd.DataFrame({"width": WIDTH, "height": HEIGHT})
    fits = [
        mvee(frame, strategy="farthest"),
        mvee_trimmed(frame),
        MinimumVolumeEllipsoid().fit(frame).result_,
        *mvee_groups(frame, WIDTH > 0).values(),
        *mvee_groups(frame, WIDTH > 0, solver="newton").values(),
    ]
    assert {fit.ellipsoid.columns for fit in fits} == {("width", "height")}
    assert d_optimal_design(frame.astype("Float64")).efficiency > 0.999
    assert mvee(POINTS).ellipsoid.columns is None


def test_rows_numbered_columns_and_pictures_are_matched_too():
    from matplotlib.figure import Figure

    frame = pd.DataFrame({"width": WIDTH, "height": HEIGHT})
    fit, swapped = mvee(frame), frame[["height", "width"]]
    assert swapped.apply(fit.ellipsoid.contains, axis=1).all()
    assert fit.ellipsoid.contains(pd.Series(POINTS[0]))
    numbered = pd.DataFrame(POINTS)
    assert mvee(numbered).ellipsoid.contains(numbered[[1, 0]]).all()
    ax = plot(fit, swapped, Figure().add_subplot())
    assert (ax.get_xlabel(), np.ptp(ax.lines[0].get_xdata())) == ("width", np.ptp(WIDTH))


@pytest.mark.parametrize(
    "wrap", [list, iter, lambda blocks: lambda: blocks], ids=["list", "iterator", "function"]
)
def test_the_blocks_of_a_stream_are_matched_to_each_other_and_to_the_fit(wrap):
    frame = pd.DataFrame({"width": WIDTH, "height": HEIGHT}).astype("Float64")
    blocks = [frame[:100], frame[100:][["height", "width"]]]
    shape = mvee(wrap(blocks)).ellipsoid
    assert shape.columns == ("width", "height")
    assert shape.volume == pytest.approx(mvee(POINTS).ellipsoid.volume)
    assert shape.contains(wrap(blocks[::-1])).all()


def test_dask_frames():
    frame = dd.from_pandas(pd.DataFrame({"width": WIDTH, "height": HEIGHT}).astype("Float64"), 3)
    shape = mvee(frame).ellipsoid
    assert shape.contains(POINTS).all()
    assert shape.contains(frame[["height", "width"]]).compute().all()


def test_a_lazy_frame_is_refused():
    with pytest.raises(TypeError, match="collect"):
        mvee(pl.LazyFrame({"x": [1.0]}))


WIDE = [2**60] * 150 + [2**60 + 1] * 149 + [None]


@pytest.mark.parametrize(
    "labels",
    [
        pd.array(WIDE, "Int64"),
        pd.Series(WIDE, dtype="Int64"),
        pd.Series(WIDE, dtype="int64[pyarrow]"),
        pd.Series(WIDE, dtype="Int64").astype("category"),
        pl.Series(WIDE),
        pa.array(WIDE),
        pa.chunked_array([WIDE]).dictionary_encode(),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_labels_keep_their_exact_values(labels):
    fits = mvee_groups(POINTS, labels)
    assert list(fits) == [2**60, 2**60 + 1, np.nan]
    assert [fit.n_points for fit in fits.values()] == [150, 149, 1]

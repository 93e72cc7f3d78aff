"""`mvee_labels`, against all the voxels of each object."""

import tracemalloc
from dataclasses import replace
from itertools import product

import dask.array
import h5py
import numpy as np
import pytest
import zarr
from scipy import ndimage

from mvee_gpu import mvee, mvee_labels
from mvee_gpu.applications.labels import voxels
from mvee_gpu.inputs import images
from mvee_gpu.runtime.sizes import SIZES
from tests.checker import dual_gap, prove
from tests.geometry.test_queries import rotation


def blobs(shape, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.2)
    return ndimage.label(noise > 0.6 * noise.std())[0]


def oblique(random, d, offset):
    affine = np.eye(d + 1)
    affine[:d, :d], affine[:d, d] = rotation(random, d) * random.uniform(0.3, 2, d), offset
    return affine


def prove_objects(image, fits, affine, extent="centers"):
    d = image.ndim
    assert list(fits) == [label for label in np.unique(image).tolist() if label]
    steps = np.array(list(product((-0.5, 0.5), repeat=d))) if extent == "corners" else [[0] * d]
    for label, fit in fits.items():
        flat = np.flatnonzero(image == label)
        indices = np.argwhere(image == label)
        every = (indices[:, None] + steps).reshape(-1, d)
        points = every @ affine[:d, :d].T + affine[:d, d]
        assert fit.n_points == len(flat)
        assert np.isin(fit.support, flat).all()
        rank = np.linalg.matrix_rank(every - every[0])
        if extent == "centers":
            prove(points, replace(fit, support=np.searchsorted(flat, fit.support)), rank=rank)
            continue
        assert fit.ellipsoid.contains(points).all()
        assert dual_gap(fit.ellipsoid, fit.contact_points, fit.contact_weights, False) <= fit.gap
        assert fit.gap <= 1e-6
        own = points.reshape(len(flat), -1, d)[np.searchsorted(flat, fit.contact_shapes)]
        assert np.abs(own - fit.contact_points[:, None]).max(axis=2).min(axis=1).max() < 1e-9
        assert fit.support.tolist() == sorted(set(fit.contact_shapes.tolist()))
        assert fit.weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("extent", ["centers", "corners"])
@pytest.mark.parametrize("shape", [(60,), (30, 41), (14, 17, 19), (1, 20, 20), (9, 9, 1), (7,) * 4])
def test_every_object_is_proved(kernels, random, monkeypatch, shape, extent):
    monkeypatch.setattr(SIZES, "slab_voxels", 700)
    d = len(shape)
    for image, affine in [
        (blobs(shape), np.eye(d + 1)),
        (np.asfortranarray(blobs(shape, 1)), oblique(random, d, -7.3)),
        (random.integers(0, 4, shape, dtype=np.uint8), oblique(random, d, 1e4)),
    ]:
        prove_objects(image, mvee_labels(image, affine=affine, extent=extent), affine, extent)


def test_a_slice_through_the_origin_of_a_tilted_grid_stays_flat(random):
    image, affine = np.zeros((3, 400, 400), np.uint8), oblique(random, 3, 0)
    image[1, 380:389, 385:392] = 1
    affine[:3, 3] = -affine[:3, :3] @ [1, 384, 388]
    prove_objects(image, mvee_labels(image, affine=affine), affine)


def test_spacing_is_in_the_order_of_the_axes():
    image = np.ones((3, 5), bool)
    (fit,) = mvee_labels(image, spacing=[10, 0.1]).values()
    assert fit.ellipsoid.center == pytest.approx([10, 0.2])
    assert fit.ellipsoid.radii == pytest.approx(np.sqrt(2) * np.array([10, 0.2]))
    assert fit.support.tolist() == [0, 4, 10, 14]
    around = mvee_labels(image, affine=[[1, 0, 5], [0, 1, 0]], centered=True)[1]
    expected = mvee(np.argwhere(image) + [5, 0], centered=True)
    assert around.ellipsoid.volume == pytest.approx(expected.ellipsoid.volume)


@pytest.mark.parametrize(
    ("dtype", "labels"),
    [
        ("u8", [3, 2**64 - 2, 2**64 - 1]),
        ("i8", [-(2**63), -1, 2**62 + 1]),
        (">i2", [-5, 1, 300]),
        ("f4", [-2, 1, 2**30]),
        ("f2", [1, 2, 2048]),
        (np.longdouble, [1, 2, 3]),
    ],
)
def test_labels_keep_their_values(kernels, dtype, labels):
    image = np.array([[0, *labels]] * 2, dtype=dtype)
    fits = mvee_labels(image)
    assert list(fits) == fits.table()["label"].tolist() == labels
    assert {type(label) for label in fits} == {int}


def test_background():
    image = np.array([[0, 0, 255], [1, 1, 255]], np.uint8)
    for background, labels in [(255, [0, 1]), (None, [0, 1, 255]), (-1, [0, 1, 255])]:
        assert list(mvee_labels(image, background=background)) == labels
    assert list(mvee_labels([[1, np.nan]], nan_policy="omit")) == [1]
    for empty in (np.zeros((4, 4)), np.zeros((0, 4), int)):
        table = mvee_labels(empty, extent="corners").table()
        assert len(table["angle"]) == len(table["fill"]) == 0


def test_few_voxels_reach_the_solver(kernels):
    ball = np.square(np.indices((61,) * 3) - 30).sum(axis=0) <= 900
    rim = voxels.find_rim(images.Image(ball), 0, False, False, lambda count: None)
    assert rim.counts.tolist() == [ball.sum()]
    assert len(rim.voxels) < 0.03 * ball.sum()
    assert len(rim.corners()[0]) < 1.2 * len(rim.voxels)


@pytest.mark.parametrize("store", ["memmap", "hdf5", "zarr", "dask"])
def test_a_stored_volume_is_read_in_slabs(tmp_path, monkeypatch, store):
    monkeypatch.setattr(SIZES, "slab_voxels", 1 << 16)
    image = np.kron(blobs((8, 8, 8)), np.ones((20, 20, 20), np.int64))
    if store == "memmap":
        np.save(tmp_path / "a.npy", image)
        stored = np.load(tmp_path / "a.npy", mmap_mode="r")
    elif store == "hdf5":
        stored = h5py.File(tmp_path / "a.h5", "w").create_dataset("a", data=image, chunks=True)
    elif store == "zarr":
        stored = zarr.create_array(tmp_path / "a.zarr", data=image, chunks=(160, 20, 20))
    else:
        stored = dask.array.from_array(image, (50, 50, 30))
    seen = []
    np.asarray(stored[:1])  # or its imports would count
    tracemalloc.start()
    fits = mvee_labels(stored, progress=seen.append)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < image.nbytes / 5
    assert seen[-1].rows_read == seen[-1].n_rows == image.size
    for name in ("label", "n_points", "volume"):
        assert fits.table()[name] == pytest.approx(mvee_labels(image).table()[name], rel=1e-6)


def test_grey_levels_are_refused(random):
    smooth = ndimage.gaussian_filter(random.normal(size=(200, 200)), 4)
    for image in (smooth, (2000 * smooth).astype(np.int16), random.integers(0, 4096, (32,) * 3)):
        with pytest.raises(ValueError, match="grey-level image"):
            mvee_labels(image)
    for image in (np.arange(1, 401).reshape(20, 20), np.tile(np.arange(1, 401), (9, 1))):
        assert len(mvee_labels(image)) == 400


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (3, {}, "axes"),
        ("a.tif", {}, "mvee-gpu labels"),
        ([["a"]], {}, "real numbers"),
        ([[1, np.nan]], {}, "nan_policy"),
        ([[1]], {"spacing": [1, 2, 3]}, "2 axes"),
        ([[1]], {"spacing": [1, 0]}, "positive"),
        ([[1]], {"spacing": 1, "affine": np.eye(3)}, "not both"),
        ([[1]], {"affine": np.eye(4)}, r"\(3, 3\)"),
        ([[1]], {"affine": np.diag([1, 0, 1])}, "invertible"),
        ([[1]], {"affine": np.diag([1, np.nan, 1])}, "finite"),
        ([[1]], {"affine": [[1, 0, 0], [0, 1, 0], [5, 5, 1]]}, "transposed"),
        ([[1]], {"extent": "edges"}, "corners"),
        ([[1]], {"background": 0.5}, "whole number"),
    ],
)
def test_mistakes_are_named(image, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mvee_labels(image, **options)

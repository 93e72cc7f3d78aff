"""`mvee-gpu labels`, on each format that it reads."""

import io
import json
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pandas as pd
import pytest
import tifffile
import zarr

from mvee_gpu import Groups, mvee_labels, read_points
from mvee_gpu.runtime.sizes import SIZES
from tests.applications.test_label_images import blobs, oblique

IMAGE = blobs((9, 20, 24)).astype(np.uint16)
SPACING = [2, 0.5, 0.25]


def nifti(image=IMAGE, affine=None, name="a.nii.gz", dtype=None):
    saved = nibabel.Nifti1Image(image, np.diag([*SPACING, 1]) if affine is None else affine)
    saved.header.set_xyzt_units("mm")
    saved.set_data_dtype(dtype or image.dtype)
    nibabel.save(saved, name)
    return name


def tiff(image=IMAGE, **options):
    tifffile.imwrite("a.tif", image, **options)
    return "a.tif"


def imagej(**options):
    facts = {"axes": "ZYX", "spacing": 2, "unit": "\\u00B5m"}
    return tiff(imagej=True, resolution=(4, 2), metadata=facts, **options)


def ome(**options):
    sizes = {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2000}
    facts = {"axes": "TZYX", "PhysicalSizeZUnit": "nm", **sizes}
    return tiff(IMAGE[None], ome=True, metadata=facts, **options)


def pages():
    for plane in IMAGE:
        tifffile.imwrite("a.tif", plane, append=True)
    return "a.tif"


def npy(image=IMAGE):
    np.save("a.npy", image)
    return "a.npy"


def hdf5(image=IMAGE, **attributes):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("seg/labels", data=image, compression="gzip").attrs.update(attributes)
        file["ids"] = [1, 2, 3]
    return "a.h5"


def plain_zarr():
    zarr.create_array("a.zarr", data=IMAGE, chunks=(4, 7, 7))
    return "a.zarr"


def ome_zarr():
    root = zarr.open_group("a.zarr", mode="w")
    root.create_array("0", data=IMAGE[None])
    root.create_array("1", data=IMAGE[None, :, ::2, ::2])
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    levels = [
        {"path": str(i), "coordinateTransformations": [{"type": "scale", "scale": [1, *scale]}]}
        for i, scale in enumerate([SPACING, [2, 1, 0.5]])
    ]
    pyramid = {"axes": [{"name": "c", "type": "channel"}, *axes], "datasets": levels}
    root.attrs["ome"] = {"multiscales": [pyramid]}
    return "a.zarr"


def table_of(command, *words):
    code, printed, errors = command("labels", *words)
    assert code == 0, errors
    return pd.read_csv(io.StringIO(printed)), errors


def assert_same(table, fits):
    expected = pd.DataFrame(fits.table())
    for kind in ("label", "n_points", "volume", "center_", "radius_", "fill"):
        ours, theirs = (each.filter(regex=f"^{kind}").to_numpy() for each in (table, expected))
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=2e-3)


NONE = "the file gives no spacing"
FILES = {
    "nifti": (nifti, "2 × 0.5 × 0.25 mm, from the NIfTI sform; coordinates are x, y, z"),
    "nifti, 4-D floats": (lambda: nifti(IMAGE[..., None].astype("f4"), name="a.nii"), "mm"),
    "nifti, rescaled": (lambda: nifti(IMAGE.astype("f4"), dtype="i2"), "mm"),
    "imagej": (imagej, "2 × 0.5 × 0.25 µm, from the ImageJ metadata; coordinates are z, y, x"),
    "imagej, big-endian": (lambda: imagej(byteorder=">"), "µm"),
    "imagej, lzw": (lambda: imagej(compression="lzw"), "µm"),
    "ome": (ome, "2 × 0.5 × 0.25 µm, from the OME metadata"),
    "ome, tiled": (lambda: ome(compression="zlib", tile=(16, 16)), "µm"),
    "tiff": (lambda: tiff(resolution=(72, 72)), NONE),
    "tiff, page by page": (pages, NONE),
    "npy": (npy, NONE),
    "npy, by column": (lambda: npy(np.asfortranarray(IMAGE)), NONE),
    "hdf5": (lambda: hdf5(element_size_um=SPACING), "µm, from the attribute"),
    "hdf5, no data": (lambda: hdf5(np.where(IMAGE, IMAGE, 999), _FillValue=999), NONE),
    "zarr": (plain_zarr, NONE),
    "ome-zarr": (ome_zarr, "micrometer, from the OME-Zarr"),
}


@pytest.mark.parametrize("kind", FILES)
def test_formats(command, monkeypatch, kind):
    monkeypatch.setattr(SIZES, "slab_voxels", 1000)
    write, words = FILES[kind]
    table, errors = table_of(command, write())
    assert_same(table, mvee_labels(IMAGE, spacing=None if words == NONE else SPACING))
    assert words in errors
    assert "warning" not in errors


def test_the_affine_of_nifti_and_a_spacing_in_its_place(command, random):
    name = nifti(affine=oblique(random, 3, -90))
    assert_same(table_of(command, name)[0], mvee_labels(IMAGE, affine=nibabel.load(name).affine))
    table, errors = table_of(command, name, "--spacing", "1,2,3", "--extent", "corners")
    assert_same(table, mvee_labels(IMAGE, spacing=[1, 2, 3], extent="corners"))
    assert "from --spacing; coordinates are i, j, k" in errors
    assert "angle" in table_of(command, nifti(IMAGE[4]))[0]


@pytest.mark.parametrize(("extent", "volume"), [("centers", 783.5613), ("corners", 1741.2474)])
def test_the_ibsi_phantom(command, samples, extent, volume):
    path = samples[0] / "labels" / "ibsi_digital_phantom_mask.nii.gz"
    (row,) = table_of(command, path, "--extent", extent, "--eps", "1e-9")[0].itertuples()
    assert (row.n_points, row.volume) == (74, pytest.approx(volume, abs=1e-4))
    assert (row.center_x, row.center_y, row.center_z) == pytest.approx((-4, -3, 3), abs=1e-3)


@pytest.mark.parametrize("image", [IMAGE, IMAGE[4], 0 * IMAGE, 0 * IMAGE[4]], ids=range(4))
def test_outputs(command, image):
    flags = ["--output", "s.json", "--plot", "s.png", "--mesh", "s.ply", "--support", "s.csv"]
    code, printed, errors = command("labels", tiff(image), *flags)
    fits = Groups.from_json(Path("s.json").read_text())
    assert (code, list(fits)) == (0, list(mvee_labels(image)))
    assert ("no objects" in errors, f"{len(fits)} object" in printed) == (not fits, True)
    assert len(pd.read_csv("s.csv")) == sum(len(fit.support) for fit in fits.values())
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")
    assert not fits or len(read_points("s.ply")) >= 128 * len(fits)
    assert len(json.loads(command("labels", "a.tif", "--json")[1])["groups"]) == len(fits)


def cut(name):
    Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size * 2 // 3])
    return name


def two_arrays():
    with h5py.File(hdf5(), "a") as file:
        file["raw"] = IMAGE
    return "a.h5"


def text():
    Path("a.csv").write_text("1,2\n")
    return "a.csv"


@pytest.mark.parametrize(
    ("write", "flags", "words"),
    [
        (lambda: "missing.nii", [], "No such file"),
        (text, [], "not NIfTI"),
        (lambda: npy(IMAGE / 7), [], "grey-level"),
        (lambda: nifti(IMAGE / 7, dtype="i2"), [], "grey-level"),
        (lambda: npy(np.array([None])), [], "pickled"),
        (lambda: tiff(np.ones((9, 9, 3), np.uint8)), [], "colour picture"),
        (lambda: tiff(np.stack([IMAGE] * 2), imagej=True), [], "each time or channel"),
        (lambda: nifti(np.stack([IMAGE] * 2, -1)), [], "each time or channel"),
        (two_arrays, [], "--dataset"),
        (two_arrays, ["--dataset", "x"], "no array 'x'"),
        (lambda: hdf5(element_size_um=[0, 1, 1]), [], "replace it with --spacing"),
        (npy, ["--spacing", "1,2"], "3 axes"),
        (npy, ["--spacing", "1;2;3"], "numbers such as"),
        (npy, ["--background", "x"], "whole number"),
        (npy, ["--output", "a.npy"], "overwrite an input"),
        *((lambda f=f: cut(f()), [], "truncated") for f in (npy, nifti, imagej, ome, hdf5, pages)),
        (lambda: cut(tiff(compression="zlib")), [], "truncated"),
        (lambda: cut(tiff(compression="zlib", metadata=None)), [], "truncated"),
        (lambda: cut(nifti(name="a.nii")), [], "a.nii"),
    ],
)
def test_refusals(command, write, flags, words):
    code, printed, errors = command("labels", write(), *flags)
    assert (code, printed) == (2, "")
    assert words in errors


def test_fit_points_to_labels(command):
    assert "mvee-gpu labels" in command("fit", nifti())[2]

"""Label images whose libraries pass over damage, or over where the image lies."""

import io
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import zarr
from scipy.spatial import KDTree

from mvee_gpu import mvee_labels

BOX = np.pad(np.ones((4, 9, 20), "u1"), [(2, 2), (3, 8), (5, 5)])
MIDDLE = np.array([14.5, 7, 3.5])
"""In the order of x, y and z."""

STEPS = np.array([0.5, 0.5, 2])


def center_of(command, *words):
    code, printed, errors = command("labels", *words)
    assert code == 0, errors
    return pd.read_csv(io.StringIO(printed)).filter(like="center").to_numpy()[0]


@pytest.mark.parametrize("fault", ["none", "cut", "overwritten", "short"])
def test_a_compressed_metaimage_is_checked(command, fault):
    packed = zlib.compress(BOX[: 7 if fault == "short" else 8].tobytes())
    body = {"cut": packed[:25], "overwritten": packed[:20] + bytes(9) + packed[29:]}.get(
        fault, packed
    )
    head = "ObjectType = Image\nNDims = 3\nBinaryData = True\nCompressedData = True\n"
    head += f"CompressedDataSize = {len(body)}\nDimSize = 30 20 8\nElementType = MET_UCHAR\n"
    Path("m.mha").write_bytes(f"{head}ElementDataFile = LOCAL\n".encode() + body)
    code, _, errors = command("labels", "m.mha")
    assert (code, "truncated" in errors) == ((0, False) if fault == "none" else (2, True))


NRRD = {
    "blanks": ("space dimension: 3\nspace directions: (0.5, 0, 0) ( 0,0.5,0 ) (0, 0, 2)", 0),
    "nodes": ("spacings: 0.5 0.5 2\naxis mins: 9 9 9\ncenters: node node node", 9),
    "cells": ("spacings: 0.5 0.5 2\naxis mins: 9 9 9", 9 + STEPS / 2),
    "ranges": ("axis mins: 0 0 0\naxis maxs: 15 10 16\ncenterings: cell cell cell", STEPS / 2),
    "one time": (
        "space dimension: 4\nspace directions: (0.5,0,0,0) (0,0.5,0,0) (0,0,2,0) (0,0,0,1)\n"
        "space origin: (1,1,1,0)",
        1,
    ),
}


def nrrd(fields, sizes="30 20 8"):
    head = (
        f"NRRD0004\ntype: uchar\ndimension: {len(sizes.split())}\nsizes: {sizes}\nencoding: raw\n"
    )
    Path("région.raw").write_bytes(BOX.tobytes())
    Path("m.nhdr").write_bytes(f"{head}{fields}\ndata file: région.raw\n".encode())
    return "m.nhdr"


@pytest.mark.parametrize("kind", NRRD)
def test_where_nrrd_puts_the_voxels(command, kind):
    fields, origin = NRRD[kind]
    name = nrrd(fields, "30 20 8 1" if kind == "one time" else "30 20 8")
    np.testing.assert_allclose(center_of(command, name), MIDDLE * STEPS + origin, atol=1e-3)


def test_the_unit_of_nrrd(command):
    assert "2 µm" in command("labels", nrrd('spacings: 0.5 0.5 2\nunits: "µm" "µm" "µm"'))[2]


@pytest.mark.parametrize("version", ["0.4", "0.6"])
def test_ome_zarr_with_a_nested_level(command, version):
    axes = [{"name": name, "type": "space"} for name in "zyx"]
    steps = [
        {"type": "scale", "scale": [2, 0.5, 0.5]},
        {"type": "translation", "translation": [1] * 3},
    ]
    facts = {"axes": axes}
    if version == "0.6":
        steps = [{"type": "sequence", "transformations": steps, "output": {"name": "stage"}}]
        facts = {"coordinateSystems": [{"name": "stage", "axes": axes}]}
    root = zarr.open_group("l.zarr", mode="w")
    root.create_array("scale0/image", data=BOX)
    level = {"path": "scale0/image", "coordinateTransformations": steps}
    root.attrs["ome"] = {"version": version, "multiscales": [{**facts, "datasets": [level]}]}
    np.testing.assert_allclose(center_of(command, "l.zarr")[::-1], MIDDLE * STEPS + 1, atol=1e-3)


def test_a_time_lapse_is_fitted_only_on_request(command):
    tifffile.imwrite("t.tif", BOX, imagej=True, metadata={"axes": "TYX"})
    code, _, errors = command("labels", "t.tif")
    assert (code, "time lapse" in errors) == (2, True)
    assert command("labels", "t.tif", "--spacing", "1")[0] == 0


def test_an_atlas_is_no_grey_image(random):
    voxels = np.argwhere(np.ones((40, 40, 40)))
    shell = voxels[np.abs(np.linalg.norm(voxels - 19.5, axis=1) - 16) < 3]
    atlas = np.zeros((40, 40, 40), int)
    seeds = shell[np.sort(random.choice(len(shell), 400, replace=False))]
    atlas[tuple(shell.T)] = 1 + KDTree(seeds).query(shell)[1]
    assert len(mvee_labels(atlas)) == len(mvee_labels(atlas.T)) == 400

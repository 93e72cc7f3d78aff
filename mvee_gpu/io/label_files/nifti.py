"""NIfTI, through nibabel. Coordinates are the world's, from the affine."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mvee_gpu.inputs.images import Slab
from mvee_gpu.io.label_files.volume import Volume, Voxels, refuse_dataset
from mvee_gpu.runtime.aliases import Reals
from mvee_gpu.runtime.extras import require

_MOST_DEFLATION = 1032
"""No gzip stream unpacks to more times its size."""


def open_nifti(path: Path, dataset: str | None) -> Volume:
    refuse_dataset(dataset)
    image = require("nibabel", "nifti", "reading NIfTI").load(path, keep_file_open=True)
    header, proxy, affine = image.header, image.dataobj, np.array(image.affine, dtype=np.float64)
    if len(image.shape) < 2 or any(size > 1 for size in image.shape[3:]):
        raise ValueError(
            f"it has the shape {image.shape}, and only the first three axes are space; save each "
            "time or channel as its own file"
        )
    coded = [form for form in ("sform", "qform") if f"{form}_code" in header]
    source = next((f"the NIfTI {f}" for f in coded if header[f"{f}_code"]), None)
    if coded and not source:  # the standard's method 1, where nibabel would centre and mirror it
        affine = np.diag([*header["pixdim"][1:4].astype(np.float64), 1.0])
    _check_size(Path(image.file_map["image"].filename), proxy)
    planar = len(image.shape) == 2 and not affine[2, :2].any()
    if len(image.shape) == 2 and not planar:
        proxy = proxy.reshape((*image.shape, 1))
    rows = [0, 1, 3] if planar else [0, 1, 2, 3]
    voxels = Voxels.of(proxy, range(len(rows) - 1), "F")
    unit = header.get_xyzt_units()[0] if coded else "unknown"
    quantised = proxy.dtype.kind in "iu" and 0 < abs(proxy.slope) < 0.1
    return Volume(
        _snapped(voxels, abs(proxy.slope)) if quantised else voxels,
        tuple("xyz"[: len(rows) - 1]),
        affine=affine[np.ix_(rows, rows)],
        unit=None if unit == "unknown" else unit,
        source=source or "the voxel sizes",
    )


def _check_size(path: Path, proxy: Any) -> None:
    room = path.stat().st_size * (_MOST_DEFLATION if path.suffix.lower() == ".gz" else 1)
    if math.prod(map(int, proxy.shape)) * proxy.dtype.itemsize > room:
        raise ValueError(f"it is too small for the shape {proxy.shape}, so it is truncated")


def _snapped(voxels: Voxels, step: float) -> Voxels:
    """A mask that was saved from floats is often scaled to fill its dtype, so 1 becomes 1.00001."""

    def read(slab: Slab) -> Reals:
        values = voxels[slab]
        whole = np.rint(values)
        return np.where(np.abs(values - whole) <= 0.6 * step + 1e-6 * np.abs(whole), whole, values)

    return replace(voxels, read=read)

"""NIfTI, through nibabel. Coordinates are the world's, from the affine."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mvee_gpu.inputs.images import Slab
from mvee_gpu.io.label_files.volume import Volume, Voxels, refuse_dataset
from mvee_gpu.runtime.aliases import Reals
from mvee_gpu.runtime.extras import require


def open_nifti(path: Path, dataset: str | None) -> Volume:
    refuse_dataset(dataset)
    image = require("nibabel", "nifti", "reading NIfTI").load(path, keep_file_open=True)
    header, proxy, affine = image.header, image.dataobj, np.array(image.affine, dtype=np.float64)
    if len(image.shape) < 2 or any(size > 1 for size in image.shape[3:]):
        raise ValueError(
            f"it has the shape {image.shape}, and only the first three axes are space; save each "
            "time or channel as its own file"
        )
    planar = len(image.shape) == 2 and not affine[2, :2].any()
    if len(image.shape) == 2 and not planar:
        proxy = proxy.reshape((*image.shape, 1))
    rows = [0, 1, 3] if planar else [0, 1, 2, 3]
    voxels = Voxels.of(proxy, range(len(rows) - 1), "F")
    coded = [form for form in ("sform", "qform") if f"{form}_code" in header]
    source = next((f"the NIfTI {f}" for f in coded if header[f"{f}_code"]), "the voxel sizes")
    unit = header.get_xyzt_units()[0] if coded else "unknown"
    quantised = proxy.dtype.kind in "iu" and 0 < abs(proxy.slope) < 0.1
    return Volume(
        _snapped(voxels, abs(proxy.slope)) if quantised else voxels,
        tuple("xyz"[: len(rows) - 1]),
        affine=affine[np.ix_(rows, rows)],
        unit=None if unit == "unknown" else unit,
        source=source,
    )


def _snapped(voxels: Voxels, step: float) -> Voxels:
    """A mask that was saved from floats is often scaled to fill its dtype, so 1 becomes 1.00001."""

    def read(slab: Slab) -> Reals:
        values = voxels[slab]
        whole = np.rint(values)
        return np.where(np.abs(values - whole) <= 0.6 * step + 1e-6 * np.abs(whole), whole, values)

    return replace(voxels, read=read)

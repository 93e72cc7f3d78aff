"""NIfTI and FreeSurfer's MGH, through nibabel. Coordinates are the world's, from the affine."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from mvee_gpu.inputs.images import Slab
from mvee_gpu.io.label_files.volume import Volume, Voxels, check_room, refuse_dataset
from mvee_gpu.runtime.array_types import Reals
from mvee_gpu.runtime.extras import require


def open_nifti(path: Path, dataset: str | None, stack: ExitStack) -> Volume:
    refuse_dataset(dataset)
    nibabel = require("nibabel", "nifti", "reading NIfTI and MGZ")
    if path.suffix.lower() in (".mgh", ".mgz"):  # `load` would leave its header's file open
        file = stack.enter_context(nibabel.openers.ImageOpener(path))
        image = nibabel.MGHImage.from_file_map({"image": nibabel.FileHolder(str(path), file.fobj)})
    else:
        image = nibabel.load(path, keep_file_open=True)
    header, proxy, affine = image.header, image.dataobj, np.array(image.affine, dtype=np.float64)
    if len(image.shape) < 2 or any(size > 1 for size in image.shape[3:]):
        raise ValueError(
            f"it has the shape {tuple(map(int, image.shape))}, and only the first three axes are "
            "space; save each time or channel as its own file"
        )
    coded = [form for form in ("sform", "qform") if f"{form}_code" in header]
    source = next((f"the NIfTI {f}" for f in coded if header[f"{f}_code"]), None)
    if coded and not source:  # the standard's method 1, where nibabel would centre and mirror it
        affine = np.diag([*header["pixdim"][1:4].astype(np.float64), 1.0])
    unit = header.get_xyzt_units()[0] if coded else "unknown"
    if "goodRASFlag" in header:
        source, unit = "the MGH header", "mm"
    data = Path(image.file_map["image"].filename)
    deflated = data.suffix.lower() in (".gz", ".mgz")
    check_room(data, proxy.shape, proxy.dtype.itemsize, deflated=deflated)
    voxels = Voxels.of(proxy if proxy.ndim > 2 else proxy.reshape((*proxy.shape, 1)), range(3), "F")
    quantised = proxy.dtype.kind in "iu" and 0 < abs(proxy.slope) < 0.1
    return Volume(
        _snapped(voxels, abs(proxy.slope)) if quantised else voxels,
        tuple("xyz"),
        affine=affine,
        unit=None if unit == "unknown" else unit,
        source=source or "the voxel sizes",
    )


def _snapped(voxels: Voxels, step: float) -> Voxels:
    """A mask that was saved from floats is often scaled to fill its dtype, so 1 becomes 1.00001."""

    def read(slab: Slab) -> Reals:
        values = voxels[slab]
        whole = np.rint(values)
        return np.where(np.abs(values - whole) <= 0.6 * step + 1e-6 * np.abs(whole), whole, values)

    return replace(voxels, read=read)

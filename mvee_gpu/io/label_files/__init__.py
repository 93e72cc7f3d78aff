"""Label images in files. Each is opened so that it can be read a slab at a time."""

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from mvee_gpu.inputs.images import Slab
from mvee_gpu.io.blame import blaming
from mvee_gpu.io.label_files import metaimage, nifti, nrrd, png, saved_arrays, tiff
from mvee_gpu.io.label_files.volume import Volume
from mvee_gpu.runtime.array_types import Reals

_SIGNATURES = {
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): tiff.open_tiff,
    (b"\x93NUMPY",): saved_arrays.open_npy,
    (b"\x89HDF",): saved_arrays.open_hdf5,
    (b"\x89PNG",): png.open_png,
    (b"NRRD000",): nrrd.open_nrrd,
    (b"ObjectType", b"NDims"): metaimage.open_metaimage,
}


@contextmanager
def open_volume(name: str, dataset: str | None) -> Iterator[Volume]:
    path = Path(name)
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name)
    with ExitStack() as stack:
        with blaming(name):
            volume = _open(path, dataset, stack)

        def read(slab: Slab) -> Reals:
            with blaming(name):
                return volume.array[slab]

        yield volume._replace(array=replace(volume.array, read=read))


def _open(path: Path, dataset: str | None, stack: ExitStack) -> Volume:
    if path.is_dir():
        return saved_arrays.open_zarr(path, dataset)
    if not path.is_file():
        raise ValueError("an image cannot come from a pipe; save it as a file")
    with path.open("rb") as file:
        head = file.read(1024)
    if head[512:516] == b"\x89HDF":  # as MATLAB writes it
        head = head[512:]
    opener = next((each for start, each in _SIGNATURES.items() if head.startswith(start)), None)
    if opener:
        return opener(path, dataset, stack)
    name = path.name.lower().removesuffix(".gz")
    if name.endswith((".mha", ".mhd")):
        return metaimage.open_metaimage(path, dataset, stack)
    if name.endswith((".nii", ".hdr", ".img", ".mgz", ".mgh")):
        return nifti.open_nifti(path, dataset, stack)
    raise ValueError(
        "it is not NIfTI, MGZ, NRRD, MetaImage, TIFF, PNG, .npy, HDF5 or Zarr; convert it to one "
        "of those"
    )

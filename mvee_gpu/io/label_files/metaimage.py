"""MetaImage (.mha and .mhd), through SimpleITK. Coordinates are the file's own."""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from mvee_gpu.io.label_files.volume import (
    Volume,
    Voxels,
    beside,
    check_room,
    not_space,
    refuse_dataset,
)
from mvee_gpu.runtime.extras import require

_HEADER_BYTES = 1 << 20


def open_metaimage(path: Path, dataset: str | None, stack: ExitStack) -> Volume:
    refuse_dataset(dataset)
    header = _header(path)
    named, shape = header["ElementDataFile"], list(map(int, header["DimSize"].split()))
    source = path if named.upper() == "LOCAL" else beside(path, named)
    check_room(source, shape, 1, deflated=header.get("CompressedData", "F")[0] in "Tt1")
    channels = int(header.get("ElementNumberOfChannels", 1))
    if channels > 1 or any(size > 1 for size in shape[3:]):
        raise not_space([*shape, *[channels] * (channels > 1)])
    itk = require("SimpleITK", "metaimage", "reading MetaImage")
    try:
        image = itk.ReadImage(str(path), imageIO="MetaImageIO")
    except RuntimeError as error:  # whose words name ITK's own source, and no cause
        if "allocate" in str(error):
            raise MemoryError(f"while reading {path.name}") from error
        raise OSError("ITK cannot read its voxels") from error
    stack.callback(lambda: image)  # the view below does not keep it alive
    count = min(len(shape), 3)
    steps = np.reshape(image.GetDirection(), (len(shape),) * 2) * image.GetSpacing()
    placed = header.keys() & {"ElementSpacing", "ElementSize", "Offset", "Position", "Origin"}
    return Volume(
        Voxels.of(itk.GetArrayViewFromImage(image).T, range(count), "F"),
        tuple("xyz"[:count]),
        affine=np.column_stack([steps[:count, :count], image.GetOrigin()[:count]]),
        source="the MetaImage header" if placed else None,
    )


def _header(path: Path) -> dict[str, str]:
    """Read the fields that must be checked before ITK allocates, or opens other files."""
    with path.open("rb") as file:
        lines = file.read(_HEADER_BYTES).decode(errors="replace").splitlines()
    header = {}
    for found in filter(None, (re.match(r"\s*(\w+)\s*[=:]\s*(.*?)\s*$", each) for each in lines)):
        header[found[1]] = found[2]
        if found[1] == "ElementDataFile" and "DimSize" in header:  # which ends the header
            return header
    raise ValueError("it lacks DimSize or ElementDataFile, so it is not a whole MetaImage header")

"""MetaImage (.mha and .mhd), through SimpleITK. Coordinates are the file's own."""

import math
import re
import zlib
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
    header, end = _header(path)
    named, shape = header["ElementDataFile"], list(map(int, header["DimSize"].split()))
    source = path if named.upper() == "LOCAL" else beside(path, named)
    start, deflated = (
        end * (source == path),
        header.get("CompressedData", "F")[:1] in ("T", "t", "1"),
    )
    check_room(source, shape, 1, deflated=deflated)
    skipped = max(int(header.get("HeaderSize", 0)), 0) or start
    held = (
        _inflated_size(source, skipped, 8 * math.prod(shape))
        if deflated
        else source.stat().st_size - skipped
    )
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
    voxels = itk.GetArrayViewFromImage(image)
    if held < voxels.nbytes and header.get("BinaryData", "T")[:1] in ("T", "t", "1"):
        raise ValueError("it holds fewer voxels than its header declares, so it is truncated")
    count = min(len(shape), 3)
    steps = np.reshape(image.GetDirection(), (len(shape),) * 2) * image.GetSpacing()
    placed = header.keys() & {"ElementSpacing", "ElementSize", "Offset", "Position", "Origin"}
    return Volume(
        Voxels.of(voxels.T, range(count), "F"),
        tuple("xyz"[:count]),
        affine=np.column_stack([steps[:count, :count], image.GetOrigin()[:count]]),
        source="the MetaImage header" if placed else None,
    )


def _inflated_size(path: Path, start: int, most: int) -> int:
    """ITK only prints a complaint about a damaged stream, and gives whatever its buffer held."""
    stream, size = zlib.decompressobj(zlib.MAX_WBITS | 32), 0  # with either header
    with path.open("rb") as file:
        file.seek(start)
        while not stream.eof and size <= most:
            block = stream.unconsumed_tail or file.read(_HEADER_BYTES)
            if not (data := stream.decompress(block, _HEADER_BYTES)) and not block:
                raise ValueError("its compressed voxels end too soon, so it is truncated")
            size += len(data)
    return size


def _header(path: Path) -> tuple[dict[str, str], int]:
    """Return the fields to check before ITK allocates or opens other files, and where they end."""
    with path.open("rb") as file:
        lines = file.read(_HEADER_BYTES).splitlines(keepends=True)
    header, end = {}, 0
    for line in lines:
        end += len(line)
        if found := re.match(r"\s*(\w+)\s*[=:]\s*(.*?)\s*$", line.decode(errors="replace")):
            header[found[1]] = found[2]
            if found[1] == "ElementDataFile" and "DimSize" in header:  # which ends the header
                return header, end
    raise ValueError("it lacks DimSize or ElementDataFile, so it is not a whole MetaImage header")

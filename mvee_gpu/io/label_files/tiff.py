"""TIFF, through tifffile, with the spacing that ImageJ or OME gives."""

import logging
import math
import re
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from mvee_gpu.inputs.images import Slab
from mvee_gpu.io.label_files.volume import Volume, Voxels, beside, in_one_unit
from mvee_gpu.runtime.array_types import Reals
from mvee_gpu.runtime.extras import require

_NOT_SPACE = {"C": "channel", "S": "colour", "T": "time of a time lapse"}


class _Damage(logging.Handler):
    """tifffile only logs a broken list of pages, and would read the image short."""

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno >= logging.ERROR or re.search("missing|failed to read", message):
            raise ValueError(f"it is damaged or truncated ({message})")


def open_tiff(path: Path, dataset: str | None, stack: ExitStack) -> Volume:
    tifffile, logger = require("tifffile", "tiff", "reading TIFF"), logging.getLogger("tifffile")
    logger.addHandler(handler := _Damage())
    stack.callback(logger.removeHandler, handler)
    file = stack.enter_context(tifffile.TiffFile(path))
    _check_companions(file, path)
    number = _series_number(file, dataset)
    if number is None:
        pages = [each.keyframe for each in file.series]
        voxels = _by_page(file, range(len(pages)), pages[0])
        return Volume(voxels, tuple("zyx"))
    series = file.series[number]
    axes = [i for i, size in enumerate(series.shape) if size > 1 or series.axes[i] in "YX"]
    letters = "".join(series.axes[i] for i in axes)
    if letters.endswith("S") and (series.dtype == np.uint8 or file.series[0].kind != "shaped"):
        raise ValueError("it is a colour picture, not a label image; save the labels as numbers")
    if len(axes) > 3:
        raise ValueError(
            f"it has the axes {letters} {series.shape}; save each time or channel as its own file"
        )
    names = letters.lower() if sorted(letters) == list("XYZ") else "zyx"[-len(axes) :]
    volume = Volume(_voxels(file, series, axes, path), tuple(names))
    if file.is_ome and (sizes := _ome_sizes(file, number)):
        source = "the OME metadata"
    else:
        sizes, source = _imagej_sizes(file) if file.is_imagej else {}, "the ImageJ metadata"
    flag = "--spacing " + ",".join(
        f"{sizes[n][0]:g}" if n in sizes else n.upper() if sizes else "1" for n in names
    )
    if other := next((_NOT_SPACE[each] for each in letters if each in _NOT_SPACE), None):
        return volume._replace(
            doubt=f"it has a plane for each {other}; save each as its own file. If the planes are "
            f"really slices, say so with {flag}"
        )
    if not sizes:
        return volume
    if lacking := [name for name in names if name not in sizes]:
        return volume._replace(doubt=f"it gives no spacing along {lacking[0]}; give {flag}")
    spacing, unit = in_one_unit(*zip(*(sizes[n] for n in names), strict=True))
    return volume._replace(spacing=spacing, unit=unit, source=source)


def _check_companions(file: Any, path: Path) -> None:
    """An OME-TIFF may keep planes in other files, which tifffile would open wherever they lie."""
    with suppress(ElementTree.ParseError):  # tifffile then ignores the metadata too
        root = ElementTree.fromstring(file.ome_metadata or "")
        for each in root.iter():
            is_other = each.tag.endswith("UUID") and each.text != root.get("UUID")
            if is_other and each.get("FileName", path.name).lower() != path.name.lower():
                beside(path, each.attrib["FileName"])


def _series_number(file: Any, dataset: str | None) -> int | None:
    """Return None for like pages that were written one by one, and so are slices."""
    count = len(file.series)
    if dataset is not None and dataset.isdecimal() and int(dataset) < count:
        return int(dataset)
    if dataset is None and count == 1:
        return 0
    kinds = {(each.shape, each.dtype) for each in file.series}
    sliced = len(kinds) == 1 and file.series[0].ndim == 2 and len(file.pages) == count
    if dataset is None and sliced and not file.is_ome:
        return None
    raise ValueError(f"it holds {count} images; pick one by its number from 0, with --dataset")


def _voxels(file: Any, series: Any, axes: list[int], path: Path) -> Voxels:
    if series.dataoffset is not None and not series.is_multifile:
        dtype = series.dtype.newbyteorder(file.byteorder)
        if series.dataoffset + math.prod(series.shape) * dtype.itemsize > path.stat().st_size:
            raise ValueError("it is truncated; copy or export it again")
        return Voxels.of(np.memmap(path, dtype, "r", series.dataoffset, series.shape), axes)
    shape = tuple(series.shape[i] for i in axes)
    if len(shape) == 3 and series.keyframe.shape == shape[1:]:
        return _by_page(file, range(shape[0]), series.keyframe, series)
    return Voxels.of(series.asarray(), axes)


def _by_page(file: Any, pages: range, page: Any, series: Any = None) -> Voxels:
    def read(slab: Slab) -> Reals:
        planes = (file.asarray(key=each, series=series) for each in pages[slab[0]])
        return np.array([plane.reshape(page.shape)[slab[1:]] for plane in planes])

    return Voxels((len(pages), *page.shape), page.dtype, read, (1, *page.shape))


def _ome_sizes(file: Any, number: int) -> dict[str, tuple[float, str | None]]:
    images = ElementTree.fromstring(file.ome_metadata).findall("{*}Image/{*}Pixels")
    pixels = images[number].attrib if number < len(images) else {}
    return {
        axis.lower(): (float(pixels[key]), pixels.get(f"{key}Unit", "µm"))
        for axis in "XYZ"
        if (key := f"PhysicalSize{axis}") in pixels
    }


def _imagej_sizes(file: Any) -> dict[str, tuple[float, str | None]]:
    """The tags give pixels to the unit. ImageJ leaves out a spacing of 1, which is also its
    value if no one has set it."""
    facts, tags, sizes = file.imagej_metadata, file.pages.first.tags, {}
    for axis in "xyz":
        pixels, length = tags.valueof(f"{axis.upper()}Resolution", (1, 1))
        size = float(facts.get("spacing", 1)) if axis == "z" else length / (pixels or math.nan)
        unit = str(facts.get(f"{axis}unit", facts.get("unit", "")))
        unit = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), unit)
        sizes[axis] = abs(size), None if unit in ("", "pixel", "pixels") else unit
    if set(sizes.values()) == {(1, None)}:
        return {}
    return {axis: size for axis, size in sizes.items() if axis != "z" or "spacing" in facts}

"""NRRD, through pynrrd, and the layers of 3D Slicer's .seg.nrrd. Coordinates are the file's own."""

import re
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mvee_gpu.io.label_files.volume import (
    Volume,
    Voxels,
    beside,
    check_room,
    in_one_unit,
    not_space,
    refuse_dataset,
)
from mvee_gpu.io.limits import MAX_LINE_BYTES
from mvee_gpu.runtime.array_types import Reals
from mvee_gpu.runtime.extras import require

_SPACE_KINDS = ("domain", "space", "???", "none")


def open_nrrd(path: Path, dataset: str | None, stack: ExitStack) -> Volume:
    nrrd = require("nrrd", "nrrd", "reading NRRD")
    with path.open("rb") as file:
        header = nrrd.read_header(_header_lines(file))
        detached = header.get("data file", header.get("datafile"))
        source, shape = beside(path, detached) if detached else path, header["sizes"]
        if not header["encoding"].startswith("bz"):
            check_room(source, shape, 1, deflated=header["encoding"].startswith("gz"))
        data = nrrd.read_data(header, file, str(path))
    space = _axes_of_space(header)
    volume = _placed(Volume(Voxels.of(data, space, "F")), header, space)
    others = [at for at in range(data.ndim) if at not in space and shape[at] > 1]
    if len(space) <= 3 and not others:
        refuse_dataset(dataset)
        return volume
    if len(others) != 1 or "Segment0_ID" not in header:
        raise not_space(shape)
    layers = [Voxels.of(each, space, "F") for each in np.split(data, shape[others[0]], others[0])]
    if dataset is None:
        return _layered(volume, layers, header)
    if not dataset.isdecimal() or int(dataset) >= len(layers):
        raise ValueError(f"it has {len(layers)} layers; pick one by its number from 0")
    return volume._replace(array=layers[int(dataset)])


def _header_lines(file: BinaryIO) -> list[str]:
    """pynrrd would drop every byte that is not ASCII, and cannot take blanks inside a vector."""
    lines = []
    while line := file.readline(MAX_LINE_BYTES).decode(errors="replace").strip():
        is_vectors = line.startswith(("space directions", "space origin", "measurement frame"))
        lines.append(re.sub(r"\s+(?=[^()]*\))", "", line) if is_vectors else line)
    return lines


def _axes_of_space(header: Mapping[str, Any]) -> list[int]:
    kinds = header.get("kinds", ["domain"] * header["dimension"])
    space = [at for at, kind in enumerate(kinds) if kind.lower() in _SPACE_KINDS]
    if (steps := header.get("space directions")) is not None:
        space = [at for at in space if steps[at] is not None and not np.isnan(steps[at]).all()]
    return space[:3] + [at for at in space[3:] if header["sizes"][at] > 1]  # one time is no axis


def _placed(volume: Volume, header: Mapping[str, Any], space: list[int]) -> Volume:
    source = "the NRRD header"
    if "space directions" in header:
        steps = np.array([header["space directions"][at] for at in space], np.float64).T
        steps = steps[: max(len(space), 3)]  # a fourth coordinate is time
        affine = np.column_stack([steps, header.get("space origin", np.zeros(9))[: len(steps)]])
        factors, unit = in_one_unit(
            [1] * len(steps), header.get("space units", [None])[: len(steps)]
        )
        volume = volume._replace(names=tuple("xyzt"[: len(steps)]), unit=unit, source=source)
        if len(steps) == len(space) + 1:  # a plane in space, which gets an axis of length 1
            affine = np.insert(affine, -1, 0.0, axis=1)
            plane = volume.array[(slice(None),) * len(space)]
            volume = volume._replace(array=Voxels.of(plane[..., None], order="F"))
        return volume._replace(affine=affine * factors[:, None])
    volume = volume._replace(names=tuple("ijk"[: len(space)]))
    steps, lows, highs = (
        np.asarray(
            header.get(name, header.get(name.replace(" ", ""), np.full(max(space) + 1, np.nan)))
        )[space]
        for name in ("spacings", "axis mins", "axis maxs")
    )
    centres = header.get("centerings", header.get("centers", ""))
    centres = centres.split() if isinstance(centres, str) else centres
    is_node = np.array([centres[at : at + 1] == ["node"] for at in space])  # else they are cells
    spans = (highs - lows) / np.maximum(header["sizes"][space] - is_node, 1)
    if np.isnan(steps := np.where(np.isnan(steps), spans, steps)).all():
        return volume
    units = [header["units"][at] or None for at in space] if "units" in header else [None]
    factors, unit = in_one_unit([1] * len(space), units)
    volume = volume._replace(unit=unit, source=source)
    if np.isnan(lows).all():
        return volume._replace(spacing=np.abs(steps) * factors)
    origin = np.nan_to_num(lows + np.where(is_node, 0, steps / 2))
    return volume._replace(affine=np.column_stack([np.diag(steps), origin]) * factors[:, None])


def _layered(volume: Volume, layers: list[Voxels], header: Mapping[str, Any]) -> Volume:
    """Segments that overlap lie in different layers. Early files have a layer for each segment."""
    found = (re.fullmatch(r"Segment(\d+)_ID", key) for key in header)
    places = {
        number: (
            int(header.get(f"Segment{number}_Layer", number)),
            int(header.get(f"Segment{number}_LabelValue", 0)),
        )
        for number in sorted(int(each[1]) for each in found if each)
    }
    values = [value for _, value in places.values()]
    renumbered = len(set(values) - {0}) < len(values)

    def labelled(at: int) -> Voxels:
        def read(slab: Any) -> Reals:
            stored = layers[at][slab]
            labels = np.zeros_like(stored, np.int64)
            for number, (layer, value) in places.items():
                if layer == at:
                    mask = stored == value if value else stored != 0
                    labels[mask] = number + 1 if renumbered else value
            return labels

        return replace(layers[at], dtype=np.dtype(np.int64), read=read)

    first, *more = map(labelled, range(len(layers)))
    note = "its layers reuse label values, so the segments are numbered from 1, in the file's order"
    return volume._replace(array=first, more_layers=more, notes=[note] * renumbered)

"""Label images in .npy, HDF5 and Zarr."""

import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mvee_gpu.io.folders import is_zarr
from mvee_gpu.io.formats import containers
from mvee_gpu.io.formats.matlab import Transposed, member
from mvee_gpu.io.formats.npy import Entry, npy_header
from mvee_gpu.io.formats.packing import Packing, check_chunks, is_hollow
from mvee_gpu.io.label_files.volume import Volume, Voxels, in_one_unit, not_space, refuse_dataset
from mvee_gpu.runtime.array_types import Reals

_KINDS = {"t": "time", "c": "channel"}

_MAX_VOXELS = 10**13
"""Labels compress almost to nothing, so only the declared size can be checked."""


def open_npy(path: Path, dataset: str | None, stack: ExitStack) -> Volume:
    refuse_dataset(dataset)
    with path.open("rb") as file:
        entry, by_column = npy_header(file)
        offset = file.tell()
    if entry.dtype.hasobject:
        raise ValueError("it holds pickled objects, which could run code; save plain numbers")
    if offset + math.prod(entry.shape) * entry.dtype.itemsize > path.stat().st_size:
        raise ValueError("it is truncated; copy or export it again")
    return Volume(Voxels.of(np.load(path, mmap_mode="r"), order="F" if by_column else "C"))


def open_hdf5(path: Path, dataset: str | None, stack: ExitStack) -> Volume:
    file = stack.enter_context(containers.open_hdf5(path))
    array = member(file, _chosen(containers.hdf5_entries(file), dataset))
    if "MATLAB_class" in array.attrs:
        return Volume(Voxels.of(Transposed(array), order="F"))
    starts: list[Sequence[int]] = [[0] * array.ndim] * bool(array.id.get_storage_size())
    if array.chunks:
        starts.clear()
        array.id.chunk_iter(lambda chunk: starts.append(chunk.chunk_offset))
    voxels = _sparse(array, array.chunks or array.shape, starts, array.fillvalue)
    return _described(voxels, array.attrs)


def open_zarr(path: Path, dataset: str | None) -> Volume:
    if not is_zarr(path):
        raise ValueError("it is a folder, and not a Zarr store; stack its slices in one file")
    root = containers.open_zarr(path)
    entries = containers.zarr_entries(root)
    if isinstance(root, dict):
        return _described(_of_zarr(root[_chosen(entries, dataset)], path), root[""].attrs)
    levels = {}
    parents = {
        "/".join(name.split("/")[:k]) for name in entries for k in range(name.count("/") + 1)
    }
    for parent in parents:
        facts = dict((root[parent] if parent else root).attrs)
        for pyramid in facts.get("ome", facts).get("multiscales", [])[:1]:
            for depth, level in enumerate(pyramid["datasets"]):
                levels[f"{parent}/{level['path']}".lstrip("/")] = depth, level, pyramid
    finest = {name: entry for name, entry in entries.items() if not levels.get(name, [0])[0]}
    if dataset is None:  # an image keeps its segmentations in a group of this name
        marked = {name: entry for name, entry in finest.items() if name.startswith("labels/")}
        finest = marked if marked.keys() & levels.keys() else finest
    else:
        inside = (n for n in finest if n in levels and n.startswith(dataset.strip("/") + "/"))
        dataset = next(inside, dataset)
    name = _chosen(finest if dataset is None else entries, dataset)
    voxels = _of_zarr(root[name], path / name)
    if name in levels and (
        {"axes", "coordinateSystems"} & levels[name][2].keys() or len(entries[name].shape) == 5
    ):
        return _pyramid_level(voxels, *levels[name][1:])
    return _described(voxels, root[name].attrs)


def _of_zarr(array: Any, folder: Path) -> Voxels:
    """Each stored piece is a file, whose path holds its position."""
    piece = array.shards or array.chunks
    keys = (
        re.findall(r"\d+", os.path.relpath(os.path.join(place, name), folder))
        for place, _, names in os.walk(folder, followlinks=True)
        for name in names
    )
    starts = [
        [int(number) * size for number, size in zip(key, piece, strict=True)]
        for key in keys
        if len(key) == len(piece)
    ]
    return _sparse(array, piece, starts, array.fill_value or 0)


def _sparse(array: Any, piece: Sequence[int], starts: list[Any], fill: Any) -> Voxels:
    """Note the stored pieces of a vast array that has few, so that the rest need not be read."""
    voxels = Voxels.of(array)
    if not is_hollow(math.prod(array.shape), len(starts) * math.prod(piece)):
        return voxels
    written = [
        tuple(map(slice, start, np.minimum(np.add(start, piece), array.shape).tolist()))
        for start in sorted(set(map(tuple, starts)))
        if np.less(start, array.shape).all()
    ]
    return replace(voxels, written=written, fill=fill)


def _chosen(entries: dict[str, Entry], dataset: str | None) -> str:
    listed = ", ".join(f"{name!r} {entry.shape}" for name, entry in list(entries.items())[:20])
    images = [name for name, entry in entries.items() if len(entry.shape) > 1]
    if dataset is not None and dataset.strip("/") not in entries:
        raise ValueError(f"it has no array {dataset!r} of its own, only {listed}")
    if dataset is None and len(images or entries) != 1:
        raise ValueError(f"it holds {listed or 'no arrays'}; pick the labels with --dataset")
    name = (images or list(entries))[0] if dataset is None else dataset.strip("/")
    check_chunks(name, entries[name])
    if math.prod(entries[name].shape) > _MAX_VOXELS:
        raise ValueError(
            f"array {name!r} has the shape {entries[name].shape}, past the limit of "
            f"{_MAX_VOXELS:.0e} voxels; cut out the part that you need"
        )
    return name


def _described(array: Voxels, attributes: Mapping[str, Any]) -> Volume:
    """Fiji and ilastik put the spacing in an attribute, and ilastik the meaning of each axis."""
    packing = Packing.of(Entry(array.shape, array.dtype), attributes, None)
    if (packing.scale is not None and (packing.scale != 1).any()) or np.any(packing.offset):
        raise ValueError(
            "it has a scale_factor or add_offset, so it holds measurements, not labels"
        )
    voxels = replace(array, fill=math.nan) if array.fill in packing.fills else array
    if "axistags" in attributes:
        keys = [axis["key"] for axis in json.loads(attributes["axistags"])["axes"]]
        if len(keys) != len(array.shape):
            raise ValueError(f"its axistags name the axes {keys}, which do not fit its shape")
        voxels = _in_space(voxels, [at for at, key in enumerate(keys) if key not in _KINDS])
    volume = Volume(replace(voxels, read=lambda slab: _without_fills(voxels[slab], packing)))
    if "element_size_um" not in attributes:
        return volume
    spacing = np.ravel(attributes["element_size_um"]).astype(np.float64)[-len(voxels.shape) :]
    return volume._replace(spacing=spacing, unit="µm", source="the attribute element_size_um")


def _in_space(array: Voxels, space: list[int]) -> Voxels:
    if math.prod(array.shape) > math.prod(array.shape[i] for i in space):
        raise not_space(array.shape)
    return Voxels.of(array, space)


def _without_fills(block: Reals, packing: Packing) -> Reals:
    """What the file marks as no data becomes NaN, which the fit leaves out."""
    values = Packing(fills=packing.fills).apply(block)
    if values.dtype != block.dtype and block.dtype.kind in "iu" and (abs(values) >= 2**53).any():
        raise ValueError("labels past 2**53 cannot be read beside a _FillValue; remove it")
    return values


def _pyramid_level(array: Voxels, level: Mapping[str, Any], pyramid: Mapping[str, Any]) -> Volume:
    """Read one level of OME-Zarr. Version 0.3 only names its axes, and earlier ones are tczyx.

    From version 0.6 the axes are those of the system that the level leads to.
    """
    key, system = "coordinateTransformations", pyramid
    steps = [*level.get(key, []), *pyramid.get(key, [])]
    if systems := pyramid.get("coordinateSystems"):
        steps, output = level.get(key, [])[:1], (level.get(key) or [{}])[0].get("output")
        name = output.get("name") if isinstance(output, Mapping) else output
        system = next((each for each in systems if each.get("name") == name), systems[0])
    axes = [
        each if isinstance(each, Mapping) else {"name": each, "type": _KINDS.get(each, "space")}
        for each in system.get("axes", "tczyx")
    ]
    space = [i for i, axis in enumerate(axes) if axis.get("type", "space") == "space"]
    scale, shift, doubt = np.ones(len(axes)), np.zeros(len(axes)), ""
    for step in (inner for each in steps for inner in each.get("transformations", [each])):
        scale, shift = scale * step.get("scale", 1), shift * step.get("scale", 1)
        shift += step.get("translation", 0)
        if not {"scale", "translation"} & step.keys() and step.get("type") != "identity":
            doubt = f"its {step.get('type')} transformation cannot be applied; give --spacing"
    factors, unit = in_one_unit([1] * len(space), [axes[i].get("unit") for i in space])
    return Volume(
        _in_space(array, space),
        tuple(axes[i]["name"] for i in space),
        affine=np.column_stack([np.diag(scale[space]), shift[space]]) * factors[:, None],
        unit=unit,
        source="the OME-Zarr metadata",
        doubt=doubt,
    )

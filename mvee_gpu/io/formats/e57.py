"""E57, through pye57's binding of libE57Format. Each scan is a span, and is read in pieces."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from mvee_gpu.io import reference_systems
from mvee_gpu.io.formats import contract
from mvee_gpu.io.formats.contract import Chunk, Pick, Reader, ReadOptions, Span
from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.runtime.extras import require
from mvee_gpu.runtime.sizes import SIZES

_CARTESIAN = ["cartesianX", "cartesianY", "cartesianZ"]
_SPHERICAL = ["sphericalRange", "sphericalAzimuth", "sphericalElevation"]
_ATTRIBUTES = ["intensity", "colorRed", "colorGreen", "colorBlue", "timeStamp", "returnIndex"]


class E57(Reader):
    """The fields are x, y, z, the number of the scan, and the attributes that all scans have."""

    concurrent = False  # the XML parser keeps global state
    skipped_as = "without a return"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path = path
        with self._open() as file:
            root = file.root()
            scans = [scan["points"] for scan in root["data3D"]] if root.isDefined("data3D") else []
            self._counts = [scan.childCount() for scan in scans]
            shared = [n for n in _ATTRIBUTES if all(_has(scan, n) for scan in scans)]
            if root.isDefined("coordinateMetadata"):
                self.system = reference_systems.from_text(root["coordinateMetadata"].value())
        if sum(self._counts) > 8 * path.stat().st_size:
            raise contract.truncated(sum(self._counts))
        self.fields = ["x", "y", "z", "scan", *shared]
        self.numeric = [True] * len(self.fields)

    def spans(self) -> list[Span]:
        return [Span(scan, scan + 1, count) for scan, count in enumerate(self._counts) if count]

    def read(self, span: Span, pick: Pick, brief: bool) -> Iterator[Chunk]:
        extra = {at: self.fields[at] for at in pick.fields if at > 3}
        count = self._counts[span.start]
        with self._open() as file:
            scan = file.root()["data3D"][span.start]
            cartesian = _has(scan["points"], _CARTESIAN[0])
            axes = _CARTESIAN if cartesian else _SPHERICAL
            state = "cartesianInvalidState" if cartesian else "sphericalInvalidState"
            names = [*axes, *extra.values(), *[state] * _has(scan["points"], state)]
            rotation, shift = _pose(scan)
            size = min(count, SIZES.glance_rows if brief else SIZES.e57_rows)
            for values in _pieces(file, scan["points"], names, size):
                local = np.array([values[name] for name in axes])
                posed = (
                    rotation @ (local if cartesian else _from_spherical(*local)) + shift[:, None]
                )
                fields = {**dict(enumerate(posed)), 3: np.full(local.shape[1], span.start)}
                fields |= {position: values[name] for position, name in extra.items()}
                count -= local.shape[1]
                yield contract.scan_chunk(fields, pick, np.flatnonzero(values.get(state, 0)))
        if count:
            raise contract.truncated(self._counts[span.start])

    @contextmanager
    def _open(self) -> Iterator[Any]:
        library = _library()
        try:
            file = library.ImageFile(str(self._path), "r")
            try:
                yield file
            finally:
                file.close()
        except library.E57Exception as error:
            reason = str(error).partition("\n")[0][:200]
            raise ValueError(f"it is damaged or truncated, or not E57 ({reason})") from None


def _library() -> Any:
    return require("pye57", "e57", "reading E57").libe57


def _has(points: Any, field: str) -> bool:
    return bool(_library().StructureNode(points.prototype()).isDefined(field))


def _pieces(file: Any, points: Any, names: list[str], size: int) -> Iterator[dict[str, Floats]]:
    """Yield the fields of some rows at a time, in buffers that are used again."""
    library, arrays = _library(), {name: np.empty(size) for name in names}
    buffers = library.VectorSourceDestBuffer()
    for name, array in arrays.items():
        buffers.append(library.SourceDestBuffer(file, name, array, size, True, True))
    reader = points.reader(buffers)
    try:
        while count := reader.read():
            yield {name: array[:count] for name, array in arrays.items()}
    finally:
        reader.close()


def _pose(scan: Any) -> tuple[Floats, Floats]:
    def part(name: str, letters: str, default: list[float]) -> list[float]:
        if not scan.isDefined("pose") or not scan["pose"].isDefined(name):
            return default
        return [scan["pose"][name][letter].value() for letter in letters]

    turn = part("rotation", "xyzw", [])  # some writers leave it all zeros
    rotation = Rotation.from_quat(turn).as_matrix() if any(turn) else np.eye(3)
    return rotation, np.array(part("translation", "xyz", [0.0, 0.0, 0.0]), dtype=np.float64)


def _from_spherical(distance: Floats, azimuth: Floats, elevation: Floats) -> Floats:
    level = distance * np.cos(elevation)
    return np.array(
        [level * np.cos(azimuth), level * np.sin(azimuth), distance * np.sin(elevation)]
    )

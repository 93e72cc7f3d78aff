"""LAS and LAZ. laspy reads the header and the records, and lazrs decodes LAZ's chunks."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mvee_gpu.inputs.streams import row_ranges
from mvee_gpu.io import reference_systems
from mvee_gpu.io.formats import contract
from mvee_gpu.io.formats.contract import Chunk, Pick, Reader, ReadOptions, Span
from mvee_gpu.io.reference_systems import System
from mvee_gpu.runtime.array_types import Ints, Reals
from mvee_gpu.runtime.extras import require
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.runtime.threads import thread_count

_LAYERS = {
    **{name: name.upper() for name in ["classification", "intensity", "user_data", "gps_time"]},
    **dict.fromkeys(["return_number", "number_of_returns"], "XY_RETURNS_CHANNEL"),
    **dict.fromkeys(["synthetic", "key_point", "withheld", "overlap"], "FLAGS"),
    "point_source_id": "POINT_SOURCE_ID",
    "scan_angle": "SCAN_ANGLE",
}
"""LAZ packs each of these apart, from point format 6 on. For any other field, all are decoded."""


class Las(Reader):
    skipped_as = "withheld"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, size = path, path.stat().st_size
        with path.open("rb") as file:
            _check_preamble(file.read(104), size)
            with _laspy().open(path, read_evlrs=False) as opened:
                self.header = header = opened.header
            self._count = header.point_count
            self.concurrent = not header.are_points_compressed  # lazrs has threads of its own
            packed = header.are_points_compressed and self._count
            self._chunks = _chunk_table(file, header, size) if packed else None
            self.system, end = _system(file, header, size), _end_of_points(header, size)
        self._keep_withheld = options.keep_withheld or str(header.version) == "1.0"
        record, first = header.point_format.size, header.offset_to_point_data
        if packed:
            self._check_last_chunk()
        elif self._count > (size - first) // record:
            raise contract.truncated(self._count, (size - first) // record)
        else:
            first += 64 * header.are_points_compressed  # an empty table of chunks
            contract.check_nothing_follows(
                path, first + self._count * record, end, record, self._count
            )
        self.fields = ["x", "y", "z", *list(header.point_format.dimension_names)[3:]]
        self.numeric = [True] * len(self.fields)
        self.scalings = dict(enumerate(zip(header.scales, header.offsets, strict=True))) | {
            at: (each.scales[0], each.offsets[0])
            for at, each in enumerate(header.point_format.dimensions)
            if each.is_scaled
        }
        self.descriptions = {
            each.name: each.description for each in header.point_format.extra_dimensions
        }
        described = (
            each for vlr in header.vlrs.get("ExtraBytesVlr") for each in vlr.extra_bytes_structs
        )
        self._no_data = {each.format_name(): each.no_data for each in described if each.data_type}

    def spans(self) -> list[Span]:
        if self._chunks is None:
            return contract.row_spans(self._count, SIZES.las_span_rows)
        edges = self._chunks[:, 0].tolist()
        each = thread_count() * max(1, SIZES.las_span_rows // (thread_count() * max(edges[1], 1)))
        ranges = row_ranges(len(edges) - 1, each)
        return [
            Span(edges[a], edges[b], edges[b] - edges[a]) for a, b in ranges if edges[b] > edges[a]
        ]

    def read(self, span: Span, pick: Pick, brief: bool) -> Iterator[Chunk]:
        layers = _laspy().DecompressionSelection
        selection = layers.base() | layers.Z | layers.FLAGS
        for name in (self.fields[at] for at in pick.fields if at > 2):
            is_extra = name in self.header.point_format.extra_dimension_names
            selection |= (
                layers.ALL_EXTRA_BYTES
                if is_extra
                else getattr(layers, _LAYERS.get(name, ""), layers.all())
            )
        stop = min(span.stop, span.start + SIZES.glance_rows) if brief else span.stop
        for records in self._records(span.start, stop, selection):
            points = np.empty((len(records), len(pick.columns)), order="F")
            for column, field in zip(points.T, pick.columns, strict=True):
                if field < 3:  # as laspy scales them, without its temporaries
                    column[:] = records.array["XYZ"[field]]
                    column *= self.header.scales[field]
                    column += self.header.offsets[field]
                else:
                    column[:] = np.ma.filled(self._attribute(records, field).astype(float), np.nan)
            if not self._keep_withheld:
                points[np.flatnonzero(records.withheld)] = np.nan
            yield Chunk(points, tuple(self._attribute(records, at) for at in pick.extras))

    def stored_rows(self) -> Iterator[Reals]:
        """Yield the bytes of all the points, a row for each."""
        for span in self.spans():
            for records in self._records(
                span.start, span.stop, _laspy().DecompressionSelection.all()
            ):
                yield records.array.view(np.uint8).reshape(len(records), -1)

    def _records(self, start: int, stop: int, selection: Any) -> Iterator[Any]:
        chunks = self._chunks
        whole = chunks is not None and np.diff(chunks[:, 0]).max() <= SIZES.laz_chunk_rows
        return (self._decoded if whole else self._in_pieces)(start, stop, selection)

    def _attribute(self, records: Any, field: int) -> Any:
        """An extra dimension is masked where it holds the value that it declares for no data."""
        values = np.array(records[name := self.fields[field]])
        if (no_data := self._no_data.get(name)) is None or values.ndim > 1:
            return values
        return np.ma.array(values, mask=records.array[name] == no_data[0])

    def _check_last_chunk(self) -> None:
        """Only the header says how many points it holds. It is wrong if they need less than all."""
        assert self._chunks is not None
        rows, ends = self._chunks.T
        last = rows.searchsorted(self._count)
        start, layered = int(rows[last - 1]), self.header.point_format.id >= 6
        if ends[-1] - ends[last] > 64 + self.header.point_format.size:
            raise contract.undercounted(self._count)
        if layered:
            offset = ends[last - 1] + self.header.point_format.size
            if np.fromfile(self.path, "<u4", 1, offset=offset).sum() > self._count - start:
                raise contract.undercounted(self._count)
        elif self._count - start <= SIZES.laz_chunk_rows and ends[last] - ends[last - 1] > 64:
            with suppress(_lazrs().LazrsError):
                next(
                    self._decoded(start, self._count, _laspy().DecompressionSelection.all(), cut=8)
                )
                raise contract.undercounted(self._count)

    def _decoded(self, start: int, stop: int, selection: Any, cut: int = 0) -> Iterator[Any]:
        """Hand lazrs just these chunks, which is quicker than reopening and seeking."""
        assert self._chunks is not None
        header, rows = self.header, self._chunks[:, 0]
        edges = self._chunks[rows.searchsorted(start, "right") - 1 : rows.searchsorted(stop) + 1]
        sizes = np.diff(np.minimum(edges, [stop, edges[-1, 1]]), axis=0)
        sizes[-1, 1] -= cut
        with self.path.open("rb") as file:
            file.seek(edges[0, 1])
            packed = file.read(sizes[:, 1].sum())
        records = np.empty(stop - start, header.point_format.dtype())
        _lazrs().decompress_points_with_chunk_table(
            packed,
            header.vlrs.get("LasZipVlr")[0].record_data,
            records.view(np.uint8),
            [tuple(size) for size in sizes.tolist()],
            selection.to_lazrs(),
        )
        yield _laspy().ScaleAwarePointRecord(
            records, header.point_format, header.scales, header.offsets
        )

    def _in_pieces(self, start: int, stop: int, selection: Any) -> Iterator[Any]:
        laspy = _laspy()
        settings = {"laz_backend": laspy.LazBackend.Lazrs, "decompression_selection": selection}
        with laspy.open(self.path, read_evlrs=False, **settings) as opened:
            if start:
                opened.seek(start)
            for first in range(start, stop, SIZES.las_span_rows):
                records = opened.read_points(count := min(SIZES.las_span_rows, stop - first))
                if len(records) < count:
                    raise contract.truncated(self._count)
                yield records


def _lazrs() -> Any:
    return require("lazrs", "las", "reading LAZ")


def _laspy() -> Any:
    return require("laspy", "las", "reading LAS and LAZ")


def _end_of_points(header: Any, size: int) -> int:
    later = header.start_of_first_evlr, header.start_of_waveform_data_packet_record
    return int(min(each for each in (*later, size) if each >= header.offset_to_point_data))


def _system(file: BinaryIO, header: Any, size: int) -> System | None:
    records = {
        each.record_id: each.record_data_bytes()
        for each in header.vlrs
        if each.user_id == "LASF_Projection"
    }
    offset = header.start_of_first_evlr
    for _ in range(min(header.number_of_evlrs, 100)):  # laspy would load waveforms too
        if not 0 < offset <= size - 60:
            break
        file.seek(offset)
        user, number, length = struct.unpack("<2x16sHQ32x", file.read(60))
        if user.startswith(b"LASF_Projection"):
            records[number] = file.read(min(length, 1 << 16))
        offset += 60 + length
    return reference_systems.from_text(
        records.get(2112, b"").decode(errors="replace")
    ) or reference_systems.from_geo_keys(
        *(records.get(each, b"") for each in (34735, 34736, 34737))
    )


def _check_preamble(preamble: bytes, size: int) -> None:
    """laspy would allocate, or loop, as far as these numbers say."""
    if not preamble.startswith(b"LASF"):
        raise ValueError("it does not start with LASF, so it is not LAS or LAZ; see --format")
    start, records = struct.unpack_from("<II", preamble.ljust(104, b"\xff"), 96)
    if not 54 * records <= start <= size:
        raise ValueError("it ends inside its header, so it is truncated or damaged")


def _chunk_table(file: BinaryIO, header: Any, size: int) -> Ints:
    """Return the first row and byte of each chunk and of the end, after checks that lazrs lacks."""
    lazrs = _lazrs()
    vlr = lazrs.LazVlr(header.vlrs.get("LasZipVlr")[0].record_data)
    if vlr.item_size() != header.point_format.size:
        raise ValueError("its header gives two sizes for a point, so it is damaged")
    file.seek(header.offset_to_point_data)
    table = int.from_bytes(file.read(8), "little", signed=True)
    if table == -1:  # the writer could not seek, and put the offset last
        file.seek(size - 8)
        table = int.from_bytes(file.read(8), "little", signed=True)
    if not header.offset_to_point_data < table <= size - 8:
        raise contract.truncated(header.point_count)
    file.seek(table + 4)
    if int.from_bytes(file.read(4), "little") > size // header.point_format.size:
        raise ValueError("its table of chunks is damaged; copy or export it again")
    file.seek(header.offset_to_point_data)
    chunks = lazrs.read_chunk_table(file, vlr)
    if sum(length for _, length in chunks) > size or header.point_count > sum(n for n, _ in chunks):
        raise contract.truncated(header.point_count)
    edges = np.cumsum([(0, header.offset_to_point_data + 8), *chunks], axis=0, dtype=np.int64)
    edges[:, 0] = np.minimum(edges[:, 0], header.point_count)
    return edges

"""LAS and LAZ, through laspy."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mvee_gpu.backends.stream.source import GLANCE_ROWS
from mvee_gpu.extras import require
from mvee_gpu.io import reader
from mvee_gpu.io.reader import Chunk, Pick, Reader, ReadOptions, Span

_SPAN_ROWS = 1_000_000
"""A multiple of LAZ's usual chunk of 50,000 points, so that no span starts inside one."""


class Las(Reader):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, size = path, path.stat().st_size
        with path.open("rb") as file:
            _check_preamble(file.read(104), size)
            with self._open() as opened:
                header = opened.header
            self._count = header.point_count
            self._packed = header.are_points_compressed
            chunk = _longest_chunk(file, header, size) if self._packed and self._count else 0
        # The parallel decoder allocates whole chunks, and aborts the process if it cannot.
        self._serial = chunk > _SPAN_ROWS
        held = (size - header.offset_to_point_data) // header.point_format.size
        if not self._packed and self._count > held:
            raise reader.truncated(self._count, held)
        self.fields = ["x", "y", "z", *list(header.point_format.dimension_names)[3:]]
        self.numeric = [True] * len(self.fields)
        self.concurrent = not self._packed  # lazrs has threads of its own

    def spans(self) -> list[Span]:
        return reader.row_spans(self._count, self._count if self._serial else _SPAN_ROWS)

    def read(self, span: Span, pick: Pick, brief: bool) -> Iterator[Chunk]:
        laspy, settings = _laspy(), {}
        if self._packed and (brief or self._serial):
            settings["laz_backend"] = laspy.LazBackend.Lazrs
        if self._packed and max(pick.columns) < 3 and pick.label is None:
            layers = laspy.DecompressionSelection
            settings["decompression_selection"] = layers.base() | layers.Z
        step = GLANCE_ROWS if brief else _SPAN_ROWS
        with self._open(**settings) as opened:
            if span.start:
                opened.seek(span.start)
            for start in range(span.start, span.stop, step):
                count = min(step, span.stop - start)
                records = opened.read_points(count)
                if len(records) < count:
                    raise reader.truncated(self._count)
                columns = [np.asarray(records[self.fields[i]]) for i in pick.columns]
                labels = None if pick.label is None else records[self.fields[pick.label]]
                yield reader.side_by_side(columns, labels)

    def _open(self, **settings: Any) -> Any:
        return _laspy().open(self._path, read_evlrs=False, **settings)


def _laspy() -> Any:
    return require("laspy", "las", "reading LAS and LAZ")


def _check_preamble(preamble: bytes, size: int) -> None:
    """laspy would allocate, or loop, as far as these numbers say."""
    if not preamble.startswith(b"LASF"):
        raise ValueError("it does not start with LASF, so it is not LAS or LAZ; see --format")
    start, records = struct.unpack_from("<II", preamble.ljust(104, b"\xff"), 96)
    if not 54 * records <= start <= size:
        raise ValueError("it ends inside its header, so it is truncated or damaged")


def _longest_chunk(file: BinaryIO, header: Any, size: int) -> int:
    """Check the table of chunks that ends a LAZ file, which lazrs would trust."""
    lazrs = require("lazrs", "las", "reading LAZ")
    vlr = lazrs.LazVlr(header.vlrs.get("LasZipVlr")[0].record_data)
    if vlr.item_size() != header.point_format.size:
        raise ValueError("its header gives two sizes for a point, so it is damaged")
    file.seek(header.offset_to_point_data)
    table = int.from_bytes(file.read(8), "little", signed=True)
    if table == -1:  # the writer could not seek, and put the offset last
        file.seek(size - 8)
        table = int.from_bytes(file.read(8), "little", signed=True)
    if not header.offset_to_point_data < table <= size - 8:
        raise reader.truncated(header.point_count)
    file.seek(table + 4)
    if int.from_bytes(file.read(4), "little") > size // header.point_format.size:
        raise ValueError("its table of chunks is damaged; copy or export it again")
    file.seek(header.offset_to_point_data)
    chunks = lazrs.read_chunk_table(file, vlr)
    if sum(length for _, length in chunks) > size or header.point_count > sum(n for n, _ in chunks):
        raise reader.truncated(header.point_count)
    return int(max(count for count, _ in chunks))

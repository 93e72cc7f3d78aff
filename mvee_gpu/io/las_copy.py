"""A copy of a LAS or LAZ file, whose points have more dimensions.

It works on the bytes, since laspy rewrites the header and those records that it understands. The
offsets are those of the LAS 1.4 specification.
"""

import struct
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from mvee_gpu.io.formats.las import Las
from mvee_gpu.runtime.array_types import Reals
from mvee_gpu.runtime.extras import require

_HEADER_SIZE_AT, _LAYOUT_AT, _WAVEFORMS_AT, _EXTENDED_AT = 94, 96, 227, 235
_LAYOUT = struct.Struct("<IIBH")
"""Where the points start, the number of records, the point format, and the size of a point."""
_RECORD, _EXTENDED = struct.Struct("<H16sHH32s"), struct.Struct("<H16sHQ32s")
_DESCRIPTOR = struct.Struct("<2xBB32s124x32s")
"""Of an extra dimension: its type, its options, its name and its description."""
_TYPES = {"u1": 1, "<f8": 10}
_SIZES = 1, 1, 2, 2, 4, 4, 8, 8, 4, 8
"""The bytes of the types from 1. The next ten are pairs of these, and the ten after are triples."""
_TOLD = 12
"""A description of ours may differ in so many last bytes."""
_PACKED = 0x80

_EXTRA_BYTES, _LASZIP = (b"LASF_Spec", 4), (b"laszip encoded", 22204)
_STALE = b"laszip encoded", b"copc"
"""Their records tell where the compressed points lie."""

_PIECE = 1 << 20


class _Record(NamedTuple):
    reserved: int
    user: bytes
    number: int
    length: int
    description: bytes

    @property
    def key(self) -> tuple[bytes, int]:
        return self.user.partition(b"\0")[0], self.number


class LasCopy:
    """`added` has the dtype and description of each dimension. One that is there is filled anew."""

    def __init__(
        self, source: Las, file: BinaryIO, added: Mapping[str, tuple[str, str]], *, packed: bool
    ) -> None:
        self._source, self._file, self._rows = source, file, source.stored_rows()
        self._waiting: Reals = np.empty((0, 0), np.uint8)
        with source.path.open("rb") as original:
            self._head = bytearray(original.read(_HEADER_SIZE_AT + 2))
            self._head += original.read(int.from_bytes(self._head[-2:], "little") - len(self._head))
            start, count, _, _ = _LAYOUT.unpack_from(self._head, _LAYOUT_AT)
            records = [
                (each, original.read(each.length)) for each in _walk(original, _RECORD, count)
            ]
            padding = original.read(max(start - original.tell(), 0))
            original.seek(source.header.start_of_first_evlr)
            later = []
            for each in _walk(original, _EXTENDED, source.header.number_of_evlrs):
                is_wanted = each.key == _EXTRA_BYTES
                later.append((each, original.read(each.length * is_wanted)))
                original.seek(each.length * (not is_wanted), 1)
        # Some writers split the description over several records. Readers want one.
        described = b"".join(data for each, data in records + later if each.key == _EXTRA_BYTES)
        descriptors, self._dtype = _widened(source.header.point_format, described, added)
        records = [each for each in records if each[0].key[0] not in _STALE]
        at = [*(each.key for each, _ in records), _EXTRA_BYTES].index(_EXTRA_BYTES)
        first = (
            records[at][0] if at < len(records) else _Record(0, *_EXTRA_BYTES, 0, b"Extra Bytes")
        )
        records = [each for each in records if each[0].key != _EXTRA_BYTES]
        records.insert(at, (first, descriptors))

        kind, size = source.header.point_format, self._dtype.itemsize
        if packed:
            lazrs = require("lazrs", "las", "writing LAZ")
            packing = lazrs.LazVlr.new_for_compression(kind.id, size - kind.num_standard_bytes)
            records.append((_Record(0, *_LASZIP, 0, b"http://laszip.org"), packing.record_data()))
        body = b"".join(
            _RECORD.pack(*each._replace(length=len(data))) + data for each, data in records
        )
        start = len(self._head) + len(body) + len(padding)
        _LAYOUT.pack_into(
            self._head, _LAYOUT_AT, start, len(records), kind.id | _PACKED * packed, size
        )
        file.write(self._head + body + padding)
        self._spy = _Spy(file)
        self._packer = lazrs.ParLasZipCompressor(self._spy, packing) if packed else None

    def following(self, count: int) -> Reals:
        """Return the next points, with a field for each dimension that is added."""
        points, done = np.empty((count, self._dtype.itemsize), np.uint8), 0
        while done < count:
            rows = self._waiting if len(self._waiting) else next(self._rows)
            rows, self._waiting = rows[: count - done], rows[count - done :]
            points[done : done + len(rows), : rows.shape[1]] = rows
            done += len(rows)
        return points.view(self._dtype)[:, 0]

    def write(self, points: Reals) -> None:
        data = points.view(np.uint8)
        with self._spy:
            self._packer.compress_many(data) if self._packer else self._file.write(data.data)

    def finish(self) -> None:
        """Copy the records that follow the points, and tell the header where they now lie."""
        header, file, places = self._source.header, self._file, {}
        if self._packer:
            with self._spy:
                self._packer.done()
        waveforms = header.start_of_waveform_data_packet_record
        first, count = header.start_of_first_evlr, header.number_of_evlrs
        if not count and header.offset_to_point_data < waveforms < self._source.path.stat().st_size:
            first, count = waveforms, 1
        with self._source.path.open("rb") as original:
            original.seek(first)
            for record in _walk(original, _EXTENDED, count):
                if record.key[0] in _STALE or record.key == _EXTRA_BYTES:
                    original.seek(record.length, 1)
                    continue
                places[original.tell() - _EXTENDED.size] = file.seek(0, 2)
                file.write(_EXTENDED.pack(*record))
                for done in range(0, record.length, _PIECE):
                    file.write(_exactly(original, min(_PIECE, record.length - done)))
        if waveforms in places:
            struct.pack_into("<Q", self._head, _WAVEFORMS_AT, places[waveforms])
        if header.number_of_evlrs:
            first = min(places.values(), default=0)
            struct.pack_into("<QI", self._head, _EXTENDED_AT, first, len(places))
        file.seek(0)
        file.write(self._head)


class _Spy:
    """A file for lazrs, which hides why a write failed. A `with` block raises the real error."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._failure: BaseException | None = None

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._file, name)

        def watched(*arguments: Any) -> Any:
            try:
                return method(*arguments)
            except BaseException as error:
                self._failure = error
                raise

        return watched

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        if self._failure:
            raise self._failure


def _walk(file: BinaryIO, layout: struct.Struct, count: int) -> Iterator[_Record]:
    """The caller must read or pass over the data of each."""
    return (_Record(*layout.unpack(_exactly(file, layout.size))) for _ in range(count))


def _exactly(file: BinaryIO, count: int) -> bytes:
    if len(data := file.read(count)) < count:
        raise ValueError("the file ends inside one of its records; copy or export it again")
    return data


def _widened(
    kind: Any, descriptors: bytes, added: Mapping[str, tuple[str, str]]
) -> tuple[bytes, np.dtype[Any]]:
    """Return the descriptors of all extra dimensions, and a point with the added ones as fields."""
    size, pieces, starts = kind.num_standard_bytes, [], {}
    for at in range(0, len(descriptors) - _DESCRIPTOR.size + 1, _DESCRIPTOR.size):
        code, options, name, _ = _DESCRIPTOR.unpack_from(descriptors, at)
        length = _SIZES[(code - 1) % 10] * ((code + 9) // 10) if code else options
        name = name.partition(b"\0")[0].decode(errors="replace")
        if name not in starts and size + length <= kind.size:  # or else it describes nothing
            pieces.append(descriptors[at : at + _DESCRIPTOR.size])
            starts[name], size = size, size + length
    names, nameless, size = list(starts), kind.size - size, kind.size
    # One byte each, since readers take bits of a longer count for options.
    pieces += [
        _DESCRIPTOR.pack(1, 0, f"extra byte {at + 1}".encode(), b"") for at in range(nameless)
    ]
    fields = {}
    for name, (dtype, description) in added.items():
        descriptor = _DESCRIPTOR.pack(_TYPES[dtype], 0, name.encode(), description.encode())
        if name not in names:
            fields[name], size = (dtype, size), size + np.dtype(dtype).itemsize
            pieces.append(descriptor)
        elif pieces[names.index(name)][:-_TOLD] == descriptor[:-_TOLD]:
            pieces[names.index(name)] = descriptor
            fields[name] = dtype, starts[name]
        else:
            raise ValueError(
                f"the file has a dimension {name!r} of its own, which --annotate would destroy; "
                "rename that, or use --output"
            )
    formats, offsets = zip(*fields.values(), strict=True)
    layout: Any = {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": size}
    return b"".join(pieces), np.dtype(layout)

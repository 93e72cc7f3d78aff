"""What `mvee_groups` and `mvee_labels` return."""

from __future__ import annotations

import html
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, islice, repeat
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from mvee_gpu.applications.groups import storing
from mvee_gpu.applications.groups.held_out import own_distances
from mvee_gpu.applications.groups.lazy_dict import LazyDict, Pending
from mvee_gpu.applications.groups.nearest import nearest_labels, warn_of_flats
from mvee_gpu.applications.groups.table import Column, exact_array, label_columns, shape_columns
from mvee_gpu.applications.trimmed.fit import TrimmedResult
from mvee_gpu.backends.queries import map_arrays, measure_each
from mvee_gpu.ellipsoid import Ellipsoid, brief, checked_coverage
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.grid import Grid
from mvee_gpu.inputs import tracing
from mvee_gpu.inputs.column_names import Names, or_numbers, stored_names, system_of
from mvee_gpu.inputs.door import Input, admit_query
from mvee_gpu.io import stored, stored_labels
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Reals
from mvee_gpu.runtime.printable import printable
from mvee_gpu.runtime.public import public
from mvee_gpu.strategies.fits import Fits


class ImageFacts(NamedTuple):
    grid: Grid
    extent: str
    background: int | None
    unit: str | None = None
    values: tuple[int, ...] | None = None
    """If the labels number connected parts from 1, the image's own value for each."""

    def to_dict(self) -> dict[str, Any]:
        place: dict[str, Any] = {
            "shape": list(self.grid.shape),
            "affine": self.grid.affine.tolist(),
        }
        place |= {"extent": self.extent, "background": self.background, "unit": self.unit}
        return place if self.values is None else place | {"values": list(self.values)}

    @staticmethod
    def from_dict(record: Mapping[str, Any]) -> ImageFacts:
        shape, affine = tuple(map(int, record["shape"])), np.array(record["affine"], np.float64)
        grid = Grid.of(shape, None, affine)
        values = tuple(map(int, record["values"])) if "values" in record else None
        return ImageFacts(grid, record["extent"], record["background"], record["unit"], values)


if TYPE_CHECKING:
    from typing_extensions import TypeVar

    _Fit = TypeVar("_Fit", bound=Result, default=Result)
else:
    _Fit = Result


_RUN_VALUES = 1 << 12
"""Records are made for so many entries of their matrices at a time."""

_SHOWN = 10
"""The groups that a repr lists."""


@public
class Groups(LazyDict[_Fit]):
    """A dict from each label to its `Result`, which can also be a table or JSON.

    The fits are kept as columns, and a `Result` is made when it is first asked for. So for many
    groups, `table()` is far quicker than a loop over the values.
    """

    _columns: Names = ()
    _group_by: Names = ("label",)
    _fits: Fits | None = None
    """The table behind the values that have not been replaced."""
    _image: ImageFacts | None = None
    _where: str | None = None
    _members: tuple[list[Any], Reals] | None = None
    """The labels, and each row's position among them. They colour a plot, and are not stored."""

    @classmethod
    def _of(
        cls,
        labels: Iterable[Any],
        values: Iterable[Any],
        columns: Names,
        group_by: Names = ("label",),
        image: ImageFacts | None = None,
        fits: Fits | None = None,
        make: Callable[[int], Result] | None = None,
    ) -> Self:
        """`values` are results, or else their numbers in `fits`, which `make` may view its way."""
        groups = cls(zip(labels, values, strict=True)) if fits is None else cls()
        if fits is not None:
            groups._defer(labels, values, make or fits.result)
        groups._columns, groups._group_by = columns, group_by
        groups._image, groups._fits = image, fits
        return groups

    def _shapes(self, count: int | None = None) -> Fits:
        """Return the first `count` fits, or all, as a table. Do not change it."""
        values: list[Any] = list(islice(dict.values(self), count))
        numbers = np.array([each if type(each) is Pending else -1 for each in values], np.int64)
        given, d = np.flatnonzero(numbers < 0), max(len(self._names()), 1)
        if self._fits is not None and not len(given):
            return self._fits.take(numbers)
        fits, pending = Fits.blank(len(values), d), np.flatnonzero(numbers >= 0)
        fits.put([(given, Fits.of([values[at] for at in given.tolist()], d))])
        fits.put([] if self._fits is None else [(pending, self._fits.take(numbers[pending]))])
        return fits

    def _frames(self) -> tuple[Reals, Callable[[int], Frame]]:
        """Return what `measure_sets` takes: a row for each fit, and a way to its `Frame`."""
        values = list(dict.values(self))
        return self._shapes().measures(), lambda at: self._real(values[at]).ellipsoid._frame

    def table(self) -> dict[str, Reals]:
        """Return columns with a row for each group, as `pandas.DataFrame` takes them.

        They are those of the command's CSV. A name that is taken gains an underscore.
        """
        columns, count = self._table(), len(self._group_by)
        table: dict[str, Reals] = {}
        for name, values in columns[count:] + columns[:count]:
            table[_unused(name, table)] = values
        names = list(table)
        return {name: table[name] for name in names[-count:] + names[:-count]}

    @tracing.uncompiled
    def distances(self, points: Any) -> Any:
        """Return the `distance` of each point from each group, in the order of the keys.

        Parameters
        ----------
        points : (d,) or (n, d) array_like
            Anything that `Ellipsoid.distance` takes. An array on a GPU is measured there.

        Returns
        -------
        (groups,) or (n, groups) array
            In the library of `points`, and on its device.

        Examples
        --------
        >>> mvee_groups([[0], [10]], ["a", "b"], min_radius=2).distances([[4]]).round(3)
        array([[2., 3.]])
        """
        if self and tracing.is_traced(points):
            each = [fit.ellipsoid.distance(points) for fit in self.values()]
            return tracing.namespace(points).stack(each, axis=-1)
        frames, query = self._measured(points)
        return measure_each(frames, query, warn_of_flats)

    def nearest(self, points: Any) -> Any:
        """Return the label of the group from which each point has the least `distance`.

        It holds no table of `distances`. Of groups that are equally near, the first is taken.

        Parameters
        ----------
        points : (d,) or (n, d) array_like
            Anything that `Ellipsoid.distance` takes. An array on a GPU is measured there.

        Returns
        -------
        label or (n,) array
            Numbers are in the library of `points`, and on its device. Other labels are objects in
            NumPy. So are all for a Dask array, or if a row has a NaN or is infinitely far from
            every group. Such a row gets None.

        Examples
        --------
        >>> mvee_groups([[0], [10]], ["a", "b"], min_radius=2).nearest([[4], [7]])
        array(['a', 'b'], dtype=object)
        """
        frames, query = self._measured(points)
        answer = partial(nearest_labels, list(self), frames)
        return map_arrays(answer, query, len(frames[0].center), (), object)

    def calibrated(
        self, points: Any, labels: Any, coverage: float, *, confidence: float | None = None
    ) -> dict[Any, Ellipsoid]:
        """Return each group's ellipsoid, `calibrated` on the held-out rows of its own label.

        Parameters
        ----------
        points : (m, d) array_like
            Anything that `Ellipsoid.distance` takes. They must have had no part in the fits.
        labels : (m,) array_like
            As in `mvee_groups`. Rows whose label has no fit are left out.
        coverage, confidence : float
            As in `Ellipsoid.calibrated`. They hold for each group by itself.

        Returns
        -------
        dict
            An `Ellipsoid` for each label.

        Examples
        --------
        >>> fits = mvee_groups([[-1], [1]], ["a", "a"])
        >>> fits.calibrated([[1], [2], [3]], ["a"] * 3, 0.5)["a"].radii.round(6)
        array([2.])
        """
        asked, regions = checked_coverage(coverage, confidence), {}
        found = own_distances(self, self._measured(tracing.stop(points))[1], labels)
        for label, fit in self.items():
            try:
                regions[label] = fit.ellipsoid._reaching(np.concatenate(found[label]), *asked)
            except ValueError as error:
                raise ValueError(f"in the group {label!r}, {error}") from None
        return regions

    def _measured(self, points: Any) -> tuple[list[Frame], Input]:
        if not self:
            raise ValueError("there are no groups to measure from")
        shapes = [fit.ellipsoid for fit in self.values()]
        query = admit_query(points, shapes[0].dimension, shapes[0].columns)
        return [shape._frame for shape in shapes], query

    def _table(self, count: int | None = None) -> list[Column]:
        voxel = self._image.grid.log_voxel_volume if self._image else None
        columns = label_columns(list(islice(self, count)), self._group_by)
        columns += shape_columns(self._shapes(count).with_axes(), self._names(), voxel)
        given = list(islice(dict.values(self), count))
        if TrimmedResult in set(map(type, given)):
            columns.append(
                ("n_outliers", np.array([len(getattr(f, "outliers", ())) for f in given]))
            )
        if self._image and self._image.values is not None:
            own = dict(enumerate(self._image.values, 1))
            columns.append(("value", exact_array([own.get(each) for each in islice(self, count)])))
        return columns

    def _brief(self) -> tuple[str, list[list[str]]]:
        """Return a caption, and the head and the first rows of a narrow table."""
        shapes, labels = self._shapes(_SHOWN).with_axes(), islice(self, _SHOWN)
        rows = [[printable(", ".join(self._group_by)), "n_points", "center", "radii", "gap"]]
        for at, label in enumerate(labels):
            sizes = (brief(each[at], 4) for each in (shapes.center, shapes.radii))
            name = printable(repr(label)[:40])
            rows.append([name, f"{shapes.n_points[at]:,.0f}", *sizes, f"{shapes.gap[at]:.2g}"])
        more = f", of which the first {_SHOWN} are shown" * (len(self) > _SHOWN)
        return f"{type(self).__name__} of {len(self):,} fit{'s' * (len(self) != 1)}{more}", rows

    def __repr__(self) -> str:
        caption, rows = self._brief()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join([caption, *("  ".join(map(str.rjust, row, widths)) for row in rows)])

    def _repr_html_(self) -> str:
        caption, rows = self._brief()
        lines = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for tag, row in zip(chain(["th"], repeat("td")), rows, strict=False)
        ]
        return f"<table><caption>{caption}</caption><tr>{'</tr><tr>'.join(lines)}</tr></table>"

    def _names(self) -> Names:
        if self._columns or not self:
            return self._columns
        shape = next(iter(self.values())).ellipsoid
        return or_numbers(shape.columns, shape.dimension)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields of `to_json` as plain Python values."""
        return {**self._head(), "groups": list(self._records())}

    def _records(self) -> Iterator[dict[str, Any]]:
        """Yield those of the groups, a run at a time. No `Result` that is made for this is kept."""
        items, is_plain = iter(dict.items(self)), self._fits and self._make == self._fits.result
        while run := list(islice(items, max(_RUN_VALUES // max(len(self._names()), 1) ** 2, 1))):
            fits: list[Any] = [fit for _, fit in run]
            if self._fits and is_plain and set(map(type, fits)) == {Pending}:
                records = storing.dicts_of(self._fits.take(np.array(fits)))
            else:
                real = (self._make(int(fit)) if type(fit) is Pending else fit for fit in fits)
                records = [fit.to_dict() for fit in real]
            for (label, _), record in zip(run, records, strict=True):
                record.pop("reference_system", None)  # which the head has
                yield {"label": stored_labels.encode(label), **record}

    def _head(self) -> dict[str, Any]:
        return {
            "format_version": stored.FORMAT_VERSION,
            "group_by": self._group_by[0] if len(self._group_by) == 1 else list(self._group_by),
            "columns": list(self._names()),
            **({"image": self._image.to_dict()} if self._image else {}),
            **({"reference_system": system} if (system := system_of(self._columns)) else {}),
            **({"where": self._where} if self._where else {}),
        }

    def to_json(self) -> str:
        """Return strict JSON with a line for each group, as the command writes it."""
        return "".join(self._json_pieces())

    def _json_pieces(self) -> Iterator[str]:
        encode = json.JSONEncoder(allow_nan=False, check_circular=False).encode
        yield stored.dumps(self._head()).removesuffix("\n}") + ',\n  "groups": [\n'
        for at, record in enumerate(self._records()):
            yield (",\n    " if at else "    ") + encode(record)
        yield "\n  ]\n}"

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Self:
        """Restore groups from `to_dict`.

        Parameters
        ----------
        record : mapping
            What `to_dict` gave, in this release or an earlier one.

        Returns
        -------
        Groups

        Examples
        --------
        >>> saved = mvee_groups([[0], [1]], ["a", "b"]).to_dict()
        >>> Groups.from_dict(saved).keys()
        dict_keys(['a', 'b'])
        """
        return cls._restored(record, lazily=False)

    @classmethod
    def _restored(cls, record: Mapping[str, Any], *, lazily: bool) -> Self:
        with stored.reading(record, "set of groups"):
            labels = [stored_labels.decode(each["label"]) for each in record["groups"]]
            image = ImageFacts.from_dict(record["image"]) if "image" in record else None
            columns = stored_names(record)
            records, by = record["groups"], record["group_by"]
            if any(len(each["center"]) != len(columns) for each in records):
                raise ValueError("each group must have a coordinate for each of the columns")
            if system := system_of(columns):
                records = [{**each, "reference_system": system} for each in records]
            titles = tuple(map(str, by)) if isinstance(by, list) else (str(by),)
            if lazily:  # a fit is then checked only when it is asked for
                fits, make = storing.frames_of(records, len(columns)), partial(_restore, records)
                groups = cls._of(labels, range(len(labels)), columns, titles, image, fits, make)
            else:
                groups = cls._of(labels, map(storing.restored, records), columns, titles, image)
            groups._where = str(record.get("where") or "") or None
            return groups

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Restore groups from `to_json`, or from the JSON of `--group-by` or `mvee-gpu labels`.

        Parameters
        ----------
        text : str or bytes
            What `to_json` gave, in this release or an earlier one.

        Returns
        -------
        Groups

        Examples
        --------
        >>> saved = mvee_groups([[0], [1]], ["a", "b"]).to_json()
        >>> Groups.from_json(saved).keys()
        dict_keys(['a', 'b'])
        """
        return cls.from_dict(stored.loads(text))

    def copy(self) -> Self:
        groups = type(self)(dict.items(self))
        vars(groups).update(vars(self))
        return groups

    def __reduce__(self) -> tuple[Any, ...]:
        # The items go as a dict's do, since labels may be of kinds that JSON lacks.
        empty = {**self._head(), "groups": []}
        return type(self).from_dict, (empty,), None, None, iter(self.items())


def _unused(name: str, taken: Mapping[str, Any]) -> str:
    return _unused(name + "_", taken) if name in taken else name


def _restore(records: Sequence[Mapping[str, Any]], number: int) -> Result:
    return storing.restored(records[number])

"""What `mvee_groups` and `mvee_labels` return."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from mvee_gpu.applications.groups.table import Column, shape_columns
from mvee_gpu.applications.shapes.fit import ShapesResult
from mvee_gpu.applications.trimmed.fit import TrimmedResult
from mvee_gpu.geometry.grid import Grid
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.io import stored, stored_labels
from mvee_gpu.result import Result
from mvee_gpu.runtime.aliases import Reals


class ImageFacts(NamedTuple):
    grid: Grid
    extent: str
    background: int | None
    unit: str | None = None

    def to_dict(self) -> dict[str, Any]:
        place = {"shape": list(self.grid.shape), "affine": self.grid.affine.tolist()}
        return place | {"extent": self.extent, "background": self.background, "unit": self.unit}

    @staticmethod
    def from_dict(record: Mapping[str, Any]) -> ImageFacts:
        shape, affine = tuple(map(int, record["shape"])), np.array(record["affine"], np.float64)
        grid = Grid.of(shape, None, affine)
        return ImageFacts(grid, record["extent"], record["background"], record["unit"])


if TYPE_CHECKING:
    from typing_extensions import TypeVar

    _Fit = TypeVar("_Fit", bound=Result, default=Result)
else:
    _Fit = Result


class Groups(dict[Any, _Fit]):
    """A dict from each label to its `Result`, which can also be a table or JSON."""

    _columns: Names = ()
    _group_by = "label"
    _image: ImageFacts | None = None
    _members: tuple[list[Any], Reals] | None = None
    """The labels, and each row's position among them. They colour a plot, and are not stored."""

    @classmethod
    def _of(
        cls,
        fits: Mapping[Any, Any],
        columns: Names,
        group_by: str = "label",
        image: ImageFacts | None = None,
    ) -> Self:
        groups = cls(fits)
        groups._columns, groups._group_by, groups._image = columns, group_by, image
        return groups

    def table(self) -> dict[str, Reals]:
        """Return columns with a row for each group, as `pandas.DataFrame` takes them.

        They are those of the command's CSV. A name that is taken gains an underscore.
        """
        labels, *measures = self._table()
        table: dict[str, Reals] = {}
        for name, values in measures:
            table[_unused(name, table)] = values
        return {_unused(labels[0], table): labels[1], **table}

    def _table(self) -> list[Column]:
        voxel = self._image.grid.log_voxel_volume if self._image else None
        return shape_columns(self, self._group_by, self._names(), voxel)

    def _names(self) -> Names:
        if self._columns or not self:
            return self._columns
        shape = next(iter(self.values())).ellipsoid
        return shape.columns or tuple(map(str, range(shape.dimension)))

    def to_dict(self) -> dict[str, Any]:
        """Return the fields of `to_json` as plain Python values."""
        groups = [{"label": stored_labels.encode(k), **fit.to_dict()} for k, fit in self.items()]
        return {**self._head(), "groups": groups}

    def _head(self) -> dict[str, Any]:
        return {
            "format_version": stored.FORMAT_VERSION,
            "group_by": self._group_by,
            "columns": list(self._names()),
            **({"image": self._image.to_dict()} if self._image else {}),
        }

    def to_json(self) -> str:
        """Return strict JSON with a line for each group, as the command writes it."""
        lines = ("    " + json.dumps(each, allow_nan=False) for each in self.to_dict()["groups"])
        start, groups = stored.dumps(self._head()).removesuffix("\n}"), ",\n".join(lines)
        return f'{start},\n  "groups": [\n{groups}\n  ]\n}}'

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
        with stored.reading(record, "set of groups"):
            fits = {stored_labels.decode(each["label"]): _result(each) for each in record["groups"]}
            image = ImageFacts.from_dict(record["image"]) if "image" in record else None
            columns = tuple(map(str, record["columns"]))
            if any(fit.ellipsoid.dimension != len(columns) for fit in fits.values()):
                raise ValueError("each group must have a coordinate for each of the columns")
            return cls._of(fits, columns, str(record["group_by"]), image)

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
        groups = type(self)(self)
        vars(groups).update(vars(self))
        return groups

    def __reduce__(self) -> tuple[Any, ...]:
        # The items go as a dict's do, since labels may be of kinds that JSON lacks.
        empty = {**self._head(), "groups": []}
        return type(self).from_dict, (empty,), None, None, iter(self.items())


def _unused(name: str, taken: Mapping[str, Any]) -> str:
    return _unused(name + "_", taken) if name in taken else name


def _result(record: Mapping[str, Any]) -> Result:
    if "outliers" in record:
        return TrimmedResult.from_dict(record)
    return (ShapesResult if "contact_points" in record else Result).from_dict(record)

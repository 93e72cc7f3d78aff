"""A dict whose values are made only when they are asked for.

It is a real dict, whose stand-in values never show. `dict(d)` and `{**d}` go through `__getitem__`
only because `__iter__` is overridden too. Its keys are labels, and any spelling of one finds it.
"""

from collections.abc import Callable, ItemsView, Iterable, Iterator, ValuesView
from typing import Any, TypeVar

from mvee_gpu.inputs.labels import key_among

_Value = TypeVar("_Value")


class Pending(int):
    """Stands in for the value of this number."""

    __slots__ = ()


class _Values(ValuesView[Any]):
    _mapping: dict[Any, Any]

    def __iter__(self) -> Iterator[Any]:
        return map(self._mapping.__getitem__, self._mapping)

    def __reversed__(self) -> Iterator[Any]:
        return map(self._mapping.__getitem__, reversed(self._mapping))


class _Items(ItemsView[Any, Any]):
    _mapping: dict[Any, Any]

    def __reversed__(self) -> Iterator[Any]:
        return ((key, self._mapping[key]) for key in reversed(self._mapping))


class LazyDict(dict[Any, _Value]):
    _make: Callable[[int], Any]
    _made: dict[int, Any]
    """Copies share it, so that they hold the very same values."""

    def _defer(
        self, keys: Iterable[Any], numbers: Iterable[int], make: Callable[[int], Any]
    ) -> None:
        self._make, self._made = make, {}
        dict.update(self, zip(keys, map(Pending, numbers), strict=True))

    def _real(self, value: Any) -> Any:
        if type(value) is not Pending:
            return value
        return self._made.get(value) or self._made.setdefault(value, self._make(int(value)))

    def __getitem__(self, key: Any) -> _Value:
        value: _Value = self._real(super().__getitem__(key_among(self, key)))
        return value

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key_among(self, key))

    def __iter__(self) -> Iterator[Any]:
        return super().__iter__()

    def get(self, key: Any, default: Any = None, /) -> Any:
        return self._real(super().get(key_among(self, key), default))

    def pop(self, key: Any, /, *default: Any) -> Any:
        return self._real(super().pop(key_among(self, key), *default))

    def setdefault(self, key: Any, default: Any = None, /) -> Any:
        return self._real(super().setdefault(key, default))

    def popitem(self) -> tuple[Any, _Value]:
        key, value = super().popitem()
        return key, self._real(value)

    def values(self) -> ValuesView[_Value]:  # type: ignore[override]
        return _Values(self)

    def items(self) -> ItemsView[Any, _Value]:  # type: ignore[override]
        return _Items(self)

    def __eq__(self, other: object) -> bool:
        return dict(self) == dict(other) if isinstance(other, dict) else NotImplemented

    def __ne__(self, other: object) -> bool:
        return dict(self) != dict(other) if isinstance(other, dict) else NotImplemented

    def __or__(self, other: Any) -> Any:
        return {**self, **other} if isinstance(other, dict) else NotImplemented

    def __ror__(self, other: Any) -> Any:
        return {**other, **self} if isinstance(other, dict) else NotImplemented

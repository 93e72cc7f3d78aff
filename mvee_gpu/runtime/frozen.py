"""Frozen dataclasses, made quickly."""

from typing import TypeVar

_Frozen = TypeVar("_Frozen")


def record(kind: type[_Frozen], **fields: object) -> _Frozen:
    """Make one from fields that need no check. Its `__init__` would cost a tenth of a small fit."""
    made = object.__new__(kind)
    object.__setattr__(made, "__dict__", fields)
    return made

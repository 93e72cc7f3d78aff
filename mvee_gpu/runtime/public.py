"""Marking the classes that users hold."""

from typing import TypeVar

_Class = TypeVar("_Class", bound=type)


def public(kind: _Class) -> _Class:
    """Make pickles name a class by `mvee_gpu` alone, so that its module is free to move."""
    kind.__module__ = "mvee_gpu"
    return kind

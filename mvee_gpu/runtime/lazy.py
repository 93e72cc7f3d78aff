"""SciPy's modules, imported on first use. Loading them takes longer than a small fit."""

from importlib import import_module
from typing import Any


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools that inspect modules ask for these
            raise AttributeError(name)
        setattr(self, name, value := getattr(import_module(self._name), name))
        return value


linalg, blas, lapack = (_Module(f"scipy.linalg{part}") for part in ("", ".blas", ".lapack"))
ndimage = _Module("scipy.ndimage")

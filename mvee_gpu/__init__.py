"""Certified minimum-volume enclosing ellipsoids of huge point clouds.

The public names are listed in __init__.pyi. They load on first use, so that the command line
answers `--help` without importing NumPy.
"""

import re
from importlib import import_module

__version__ = "0.4.0"

with open(__file__ + "i", encoding="utf-8") as _stub:
    _HOMES = {name: home for home, name in re.findall(r"from (\S+) import (\w+) as", _stub.read())}

__all__ = sorted(name for name, home in _HOMES.items() if home != __name__)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _HOMES[name] == __name__:
        return import_module(f"{__name__}.{name}")
    globals()[name] = value = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Importing optional dependencies on first use."""

import re
from contextlib import suppress
from importlib import import_module
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or raise an ImportError that gives the install command."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]} ({error}); {how_to_install(extra)}"
        ) from error


def how_to_install(extra: str) -> str:
    """Name the extra's own libraries, since installing the extra would compile mvee-gpu again."""
    from importlib import metadata  # slow to import

    with suppress(metadata.PackageNotFoundError):
        needs = (each.partition(";") for each in metadata.requires("mvee-gpu") or ())
        marked = re.compile(rf"""extra == ["']{extra}["']""")
        if libraries := [f'"{name.strip()}"' for name, _, marker in needs if marked.search(marker)]:
            return f"run: pip install {' '.join(libraries)} (the extra [{extra}])"
    return f"in the mvee-gpu checkout, run: pip install '.[{extra}]'"

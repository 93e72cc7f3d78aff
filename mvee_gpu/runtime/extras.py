"""Importing optional dependencies on first use."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or raise an ImportError that gives the install command."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]} ({error}); "
            f"in the mvee-gpu checkout, run: pip install '.[{extra}]'"
        ) from error

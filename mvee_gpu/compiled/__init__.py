"""The compiled kernels: which set runs, and how a NumPy function gets a compiled twin.

kernels/cpu is built once for each instruction set, as the modules `_portable`, `_avx2` and
`_avx512` in this folder. A wheel has all three, and a source install the first and the widest that
its machine can run. Where none could be built, NumPy does all the work.
"""

import os
import pkgutil
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, wraps
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING, ParamSpec, TypeVar

# A checkout that shadows its own installation has no modules here, so look there too.
__path__ = pkgutil.extend_path(__path__, __name__)

SETS = ("numpy", "portable", "avx2", "avx512")
HOW_TO_BUILD = (
    "install g++ or clang++ and Python's headers, then in the mvee-gpu checkout run: "
    "pip install --force-reinstall --no-deps ."
)


answers = ContextVar("answers", default=0)
"""How often a compiled twin has answered on this thread."""

_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer")


failures: dict[str, str] = {}
"""Why a set could not be imported, once `available` has run."""


@cache
def available() -> tuple[str, ...]:
    """Return the sets that are built, and that this machine can run, slowest first."""
    if not _imports("portable"):
        return SETS[:1]
    wider = [name for name in _runnable() if find_spec(f"{__name__}._{name}")]
    while wider and not _imports(wider[-1]):
        wider.pop()
    return (*SETS[:2], *wider)


def _imports(name: str) -> bool:
    try:
        _module(name)
    except ImportError as error:
        failures[name] = f"{type(error).__name__}: {error}"
    return name not in failures


def _runnable() -> list[str]:
    return list(_module("portable").instruction_sets())


def active() -> str:
    """Return the set that MVEE_GPU_KERNELS names, or else the fastest."""
    name = os.environ.get("MVEE_GPU_KERNELS")
    if not name:
        return available()[-1]
    if name == "numpy" or name in available():
        return name
    if name not in SETS:
        raise ValueError(f"MVEE_GPU_KERNELS must be one of {', '.join(SETS)}, not {name!r}")
    if len(available()) == 1:
        cause = failures.get("portable", "no cause is known")
        reason = f"the compiled kernels are not installed ({cause}); unset it, or {HOW_TO_BUILD}"
    elif name in _runnable():
        return _in_place_of(name)
    else:
        reason = f"this machine cannot run it; unset it, or use one of {', '.join(available())}"
    raise RuntimeError(f"MVEE_GPU_KERNELS asks for {name}, but {reason}")


@cache
def _in_place_of(name: str) -> str:
    narrower = [each for each in available() if SETS.index(each) < SETS.index(name)][-1]
    warnings.warn(
        f"MVEE_GPU_KERNELS asks for {name}, which is not installed, so {narrower} runs; to build "
        "every set, install again with MVEE_GPU_ALL_SETS=1",
        stacklevel=2,
    )
    return narrower


def twin(
    compiled: Callable[_Arguments, _Answer | None],
) -> Callable[[Callable[_Arguments, _Answer]], Callable[_Arguments, _Answer]]:
    """Run `compiled` in place of the decorated NumPy function, unless it declines with None.

    Twins keep the same contract, but need not use the same method. tests/compiled/test_twins.py
    must have a job for each.
    """

    def decorate(fallback: Callable[_Arguments, _Answer]) -> Callable[_Arguments, _Answer]:
        @wraps(fallback)
        def either(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Answer:
            answer = None if active() == "numpy" else compiled(*arguments, **options)
            if answer is None:
                return fallback(*arguments, **options)
            answers.set(answers.get() + 1)
            return answer

        return either

    return decorate


@cache
def _module(name: str) -> ModuleType:
    return import_module(f"{__name__}._{name}")


class _Active:
    def __getattribute__(self, name: str) -> object:
        if name.startswith("_"):  # tools that inspect modules ask for these
            return object.__getattribute__(self, name)
        return getattr(_module(active()), name)


if TYPE_CHECKING:
    from mvee_gpu.compiled import _portable as kernels
else:
    kernels = _Active()

__all__ = [
    "SETS",
    "active",
    "answers",
    "available",
    "failures",
    "kernels",
    "twin",
]

"""BLAS's triangular product, which NumPy lacks, and which SciPy's wrapper runs under the GIL.

With that wrapper, or with a full product, a fit of 384 columns on two threads takes 15% longer.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from importlib import import_module

import numpy as np

from mvee_gpu.runtime.array_types import Reals


@cache
def _routine(name: str) -> Callable[..., None] | None:
    """Return a function of `scipy.linalg.cython_blas`, unless its integers are not C's `int`."""
    capsule = import_module("scipy.linalg.cython_blas").__pyx_capi__[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    if signature.count(b", int *") != 4:
        return None
    address = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 11)(address)


def times_lower(rows: Reals, lower: Reals) -> Reals:
    """Return rows @ lower.T, perhaps in their place. Both hold float32 or float64."""
    count, size = rows.shape
    routine = _routine("strmm" if rows.dtype == np.float32 else "dtrmm")
    is_plain = rows.flags.c_contiguous and lower.flags.c_contiguous and rows.dtype == lower.dtype
    if routine is None or not is_plain or lower.shape != (size, size):
        return np.asarray(rows @ lower.T)
    side, length = (ctypes.byref(ctypes.c_int(each)) for each in (size, count))
    one = np.ones(1, rows.dtype)
    # To Fortran both are transposed, so this multiplies from the left by an upper one's transpose.
    matrices = one.ctypes.data, lower.ctypes.data, side, rows.ctypes.data, side
    routine(b"L", b"U", b"T", b"N", side, length, *matrices)
    return rows

"""Checking a kernel's arguments against its C++ signature, which neither CuPy nor CUDA does."""

import ctypes
import re
from functools import cache, partial

import numpy as np

from mvee_gpu.backends.cuda.sets import SHIFT
from mvee_gpu.backends.cuda.sources import POINTS

_STRUCTURES = {"Points": POINTS, "Shift": SHIFT}

_DTYPES = {
    "bool": np.bool_,
    "signed char": np.int8,
    "unsigned char": np.uint8,
    "short": np.int16,
    "unsigned short": np.uint16,
    "int": np.int32,
    "unsigned int": np.uint32,
    "long long": np.int64,
    "unsigned long long": np.uint64,
    "float": np.float32,
    "double": np.float64,
}


def checking_module(cupy, machine):
    """Return a subclass of `cupy.RawModule` whose kernels check each launch.

    On a soft `machine`, a kernel may then touch only the very views that it was given.
    """

    class CheckingModule(cupy.RawModule):
        def get_function(self, name):
            kernel = super().get_function(name)

            def launch(grid, block, arguments):
                parameters = _parameters(kernel.name)
                _check(cupy, parameters, arguments)
                if machine:
                    spans = map(partial(_span, cupy), parameters, arguments)
                    machine.thread.confined = [each for each in spans if each]
                kernel(grid, block, arguments)

            return launch

    return CheckingModule


def _check(cupy, parameters, arguments):
    assert len(arguments) == len(parameters), f"it takes {len(parameters)} arguments"
    for number, (name, given) in enumerate(zip(parameters, arguments, strict=True)):
        plain = name.removesuffix("*").removesuffix(" const").partition("<")[0]
        kind = np.ndarray if plain in _STRUCTURES else np.generic
        kind = cupy.ndarray if name.endswith("*") else kind
        dtype = np.dtype((_DTYPES | _STRUCTURES)[plain])
        assert isinstance(given, kind), f"argument {number} is not a {kind.__name__}"
        assert given.dtype == dtype, f"argument {number} is {given.dtype}, not {dtype}"
        assert given.flags.c_contiguous, f"argument {number} is not contiguous"


def _span(cupy, name, given):
    """Return the start and the size of the memory that an argument lets a kernel touch."""
    if isinstance(given, cupy.ndarray):
        return given.data.ptr, given.nbytes
    if not name.startswith("Points<"):
        return None
    data, sets, rows, *steps, d = given.item()
    reaches = [(length - 1) * step for length, step in zip((sets, rows, d), steps, strict=True)]
    stored = name.removeprefix("Points<").partition(",")[0]
    size = 2 if stored in ("Half", "Bfloat16") else np.dtype(_DTYPES[stored]).itemsize
    return data + sum(min(each, 0) for each in reaches), sum(map(abs, reaches)) + size


@cache
def _parameters(mangled):
    """Return the C++ type of each parameter."""
    demangle = ctypes.CDLL("libstdc++.so.6")["__cxa_demangle"]
    demangle.restype = ctypes.c_char_p
    signature = demangle(mangled.encode(), None, None, None).decode()
    return re.split(r", (?![^<]*>)", signature.partition("(")[2].removesuffix(")"))

"""Checking a kernel's arguments against its C++ signature, which neither CuPy nor CUDA does."""

import ctypes
from functools import cache

import numpy as np

_DTYPES = {
    "bool": np.bool_,
    "unsigned char": np.uint8,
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
                _check(cupy, _parameters(kernel.name), arguments)
                if machine:
                    arrays = (each for each in arguments if isinstance(each, cupy.ndarray))
                    machine.thread.confined = [(each.data.ptr, each.nbytes) for each in arrays]
                kernel(grid, block, arguments)

            return launch

    return CheckingModule


def _check(cupy, parameters, arguments):
    assert len(arguments) == len(parameters), f"it takes {len(parameters)} arguments"
    for number, ((dtype, is_pointer), given) in enumerate(zip(parameters, arguments, strict=True)):
        kind = cupy.ndarray if is_pointer else np.generic
        assert isinstance(given, kind), f"argument {number} is not a {kind.__name__}"
        assert given.dtype == dtype, f"argument {number} is {given.dtype}, not {dtype}"
        assert given.flags.c_contiguous, f"argument {number} is not contiguous"


@cache
def _parameters(mangled):
    """Return the dtype of each parameter, and whether it is a pointer."""
    demangle = ctypes.CDLL("libstdc++.so.6")["__cxa_demangle"]
    demangle.restype = ctypes.c_char_p
    signature = demangle(mangled.encode(), None, None, None).decode()
    return [
        (np.dtype(_DTYPES[each.removesuffix("*").removesuffix(" const")]), each.endswith("*"))
        for each in signature.partition("(")[2].removesuffix(")").split(", ")
    ]

"""Compiling the project's CUDA sources with g++, and running them under simt.h."""

import ctypes
import hashlib
import os
import re
import subprocess
import threading
from functools import cache
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
CACHE = HERE.parents[2] / "build" / "simt"
WATCHED = ["-fsanitize=thread,bounds", "--param=tsan-instrument-func-entry-exit=0"]
TYPES = {
    "bool": np.bool_,
    "unsigned char": np.uint8,
    "int": np.int32,
    "long long int": np.int64,
    "long long unsigned int": np.uint64,
    "float": np.float32,
    "double": np.float64,
}

_lock = threading.Lock()


class KernelError(AssertionError):
    """A kernel did something that is undefined on a GPU."""


def build(source, flags):
    key = hashlib.sha256(repr((source, flags)).encode()).hexdigest()[:24]
    library = CACHE / f"{key}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = CACHE / f"{key}-{os.getpid()}-{threading.get_ident()}"
        common = ["g++", "-std=c++17", "-O1", "-fPIC", "-ffp-contract=off", "-fno-strict-aliasing"]
        command = [*common, *flags, "-x", "c++", "-c", "-", "-o", f"{partial}.o"]
        compiled = subprocess.run(command, input=source, text=True, capture_output=True)
        if compiled.returncode:
            raise SyntaxError(compiled.stderr)
        subprocess.run(
            ["g++", "-shared", "-Wl,-Bsymbolic", f"{partial}.o", "-o", partial], check=True
        )
        os.remove(f"{partial}.o")
        partial.rename(library)
    return str(library)


@cache
def runtime():
    library = ctypes.CDLL(build((HERE / "simt.cpp").read_text(), ["-O2"]), ctypes.RTLD_GLOBAL)
    library.simt_launch.restype = ctypes.c_char_p
    return library


@cache
def load(code, expressions):
    """Return the kernels of a module by their name expressions."""
    runtime()
    exports = "".join(f"SIMT_EXPORT({i}, {name})\n" for i, name in enumerate(expressions))
    source = (HERE / "simt.h").read_text().replace("#pragma once", "") + code + exports
    library = ctypes.CDLL(build(source, [*WATCHED, "-fno-gnu-unique", "-fno-exceptions"]))
    library.simt_shared_anchor.restype = ctypes.c_void_p
    return {name: Kernel(library, i) for i, name in enumerate(expressions)}


class Kernel:
    def __init__(self, library, number):
        self._library, self._entry = library, library[f"run_{number}"]
        signature = library[f"signature_{number}"]
        signature.restype = ctypes.c_char_p
        names = re.search(r"Arguments = \{(.*?)\}", signature().decode())[1].split(", ")
        self.parameters = [
            (np.dtype(TYPES[name.removeprefix("const ").rstrip("*")]), name.endswith("*"))
            for name in names
        ]

    def run(self, grid, block, values, seed):
        """`values` are NumPy scalars, and NumPy arrays that stand for device memory."""
        slots, arrays = np.zeros(len(values), np.int64), []
        for index, value in enumerate(values):
            if isinstance(value, np.ndarray):
                slots[index] = value.ctypes.data
                arrays.append((value.ctypes.data, value.nbytes))
            else:
                slots[index : index + 1].view(value.dtype)[0] = value
        table = np.array(arrays, np.uint64)
        with _lock:
            failure = runtime().simt_launch(
                self._entry,
                ctypes.c_void_p(self._library.simt_shared_anchor()),
                ctypes.c_void_p(slots.ctypes.data),
                ctypes.c_void_p(table.ctypes.data),
                *(len(arrays), *grid, block, seed),
            )
        if failure:
            raise KernelError(failure.decode())

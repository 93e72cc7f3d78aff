"""A kernel as the interpreter in interpreter/ runs it."""

import ctypes
from ctypes import c_bool, c_char_p, c_uint32, c_uint64, c_void_p
from functools import cache
from pathlib import Path

import numpy as np

from tests.softgpu.build import shared_library

_SOURCES = Path(__file__).parent / "interpreter"
# Arithmetic must round as the PTX says: never fused, and in the mode that is set at the time.
_FLAGS = ("-O2", "-march=native", "-fwrapv", "-ffp-contract=off", "-frounding-math")


class _Launch(ctypes.Structure):
    """See launch.h."""

    _fields_ = (
        *((name, c_uint64) for name in ("grid_x", "grid_y", "threads", "seed", "register_count")),
        *((name, c_uint64) for name in ("shared_bytes", "local_bytes")),
        *(("parameters", c_void_p), ("parameter_bytes", c_uint64)),
        *(("ranges", c_void_p), ("range_count", c_uint64)),
        *(("constants", c_void_p), ("constant_count", c_uint64)),
        *(("work", c_uint64), ("span", c_uint64)),
        *(("position", c_uint32), ("message", ctypes.c_char * 200)),
    )


@cache
def interpreter():
    source, headers = (_SOURCES / "launch.cpp").read_text(), _SOURCES.glob("*.h")
    flags = *_FLAGS, "-fno-math-errno", "-iquote", str(_SOURCES)
    library = ctypes.CDLL(shared_library("interpreter", source, *flags, headers=headers))
    library.new_program.restype = c_void_p
    library.append.argtypes = c_void_p, c_char_p, c_void_p, c_uint32, c_uint32, c_bool
    library.run.argtypes = c_void_p, c_void_p
    return library


class Kernel:
    def __init__(self, entry):
        self._entry, self._program = entry, interpreter().new_program()
        self.name, self.max_threads = entry.name, entry.max_threads
        self.shared_bytes, self.stack_bytes = entry.sizes["shared"], entry.sizes["local"]
        for opcode, operands, guard, negated, _ in entry.code:
            listed = (c_uint32 * len(operands))(*operands)
            interpreter().append(
                self._program, opcode.encode(), listed, len(listed), guard, negated
            )
        constants = [(k, name) for name, k in entry.registers.items() if isinstance(name, int)]
        self._constants = np.array(constants, np.uint64)

    def copy_arguments(self, pointers):
        """Copy the values from an array of pointers to them, as the driver does at a launch."""
        block = np.zeros(self._entry.sizes["param"], np.uint8)
        addresses = (c_uint64 * len(self._entry.parameters)).from_address(pointers)
        for address, place in zip(addresses, self._entry.parameters, strict=True):
            ctypes.memmove(block.ctypes.data + place.start, address, place.stop - place.start)
        return block

    def run(self, grid, threads, dynamic_bytes, parameters, ranges, seed, counts):
        """Add to the work and the span. Return None, or a fault's CUDA status and description."""
        entry, ranges = self._entry, np.array(ranges, np.uint64)
        sizes = len(entry.registers), self.shared_bytes + dynamic_bytes, entry.sizes["local"]
        arrays = (parameters, ranges, self._constants)
        spans = (number for array in arrays for number in (array.ctypes.data, len(array)))
        launch = _Launch(*grid[:2], threads, seed, *sizes, *spans)
        if status := interpreter().run(self._program, ctypes.byref(launch)):
            where = f"{entry.code[launch.position].text!r} in {self.name}"
            return status, f"{launch.message.decode()}, at {where}"
        counts["work"] += launch.work
        # Here one block takes every turn of these, which a card shares out among all.
        takes_turns = any(name in self.name for name in ("settle", "find_level"))
        counts["span"] += launch.span // (grid[0] if takes_turns else 1)
        return None

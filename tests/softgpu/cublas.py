"""What stands in for CuPy's wrapper of cuBLAS: its one general product, done by NumPy."""

import ctypes
import sys
from types import ModuleType

import numpy as np

from tests.softgpu import errors
from tests.softgpu.errors import cuda_error

_NAME = "cupy_backends.cuda.libs.cublas"

_CONSTANTS = {
    "CUBLAS_OP_N": 0,
    "CUBLAS_OP_T": 1,
    "CUBLAS_GEMM_DEFAULT": -1,
    "CUBLAS_GEMM_DEFAULT_TENSOR_OP": 99,
    "CUBLAS_COMPUTE_32F": 68,
    "CUBLAS_COMPUTE_32F_PEDANTIC": 69,
    "CUBLAS_COMPUTE_32F_FAST_TF32": 77,
    "CUBLAS_COMPUTE_64F": 70,
    "CUBLAS_COMPUTE_64F_PEDANTIC": 71,
}

_ELEMENTS = {0: np.dtype(np.float32), 1: np.dtype(np.float64)}
"""By cudaDataType."""

_TF32_BITS = np.uint32(0xFFFFE000)


class CUBLASError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"cuBLAS status {status}")
        self.status = status


class Cublas:
    def __init__(self, machine):
        self._machine = machine

    def reset(self):
        self.failure = None
        """The status with which every product fails."""
        self.float64_error = 0.0
        """An emulated product falls short by this share."""

    def install(self, entry):
        """`entry` wraps a method as a call of the machine."""
        from cupy_backends.cuda import libs

        module = ModuleType(_NAME)
        vars(module).update(_CONSTANTS, create=lambda: 1, destroy=lambda _: None)
        module.gemmEx = entry("gemmEx")
        libs.cublas = sys.modules[_NAME] = module

    def gemm_ex(self, _, turn_a, turn_b, rows, columns, terms, *arguments):
        """C = α A B + β C, of column-major matrices."""
        alpha, a, b, beta, c = (
            arguments[0],
            arguments[1:4],
            arguments[4:7],
            arguments[7],
            arguments[8:11],
        )
        machine, element = self._machine, _ELEMENTS[c[1]]
        if not machine.has_cublas:
            raise ImportError("libcublas.so.13: cannot open shared object file")
        if self.failure:
            raise CUBLASError(self.failure)
        alpha, beta = (
            np.frombuffer(ctypes.string_at(at, element.itemsize), element)[0]
            for at in (alpha, beta)
        )
        left = self._matrix(*a, (terms, rows)).T if turn_a else self._matrix(*a, (rows, terms))
        right = (
            self._matrix(*b, (columns, terms)).T if turn_b else self._matrix(*b, (terms, columns))
        )
        out = self._matrix(*c, (rows, columns))
        rounded = (
            _as_tf32 if arguments[11] == _CONSTANTS["CUBLAS_COMPUTE_32F_FAST_TF32"] else np.asarray
        )
        machine.counts.update({"launches": 1, f"{element.name}_products": rows * columns * terms})

        if element == np.float64:
            alpha *= 1 - self.float64_error

        def multiply():
            with np.errstate(all="ignore"):
                product = alpha * (rounded(left) @ rounded(right))
                out[...] = product + beta * out if beta else product

        machine.streams.submit(sys.modules["cupy"].cuda.get_current_stream().ptr, multiply)

    def _matrix(self, address, kind, leading, shape):
        element, machine = _ELEMENTS[kind], self._machine
        size = element.itemsize * (leading * (shape[1] - 1) + shape[0])
        ranges = machine.memory.ranges(machine.get_device(), pinned=False)
        if not any(start <= address and address + size <= start + room for start, room in ranges):
            raise cuda_error(errors.INVALID_VALUE, "a matrix lies outside this device's memory")
        strides = element.itemsize, element.itemsize * leading
        return np.ndarray(shape, element, (ctypes.c_char * size).from_address(address), 0, strides)


def _as_tf32(values):
    return (values.view(np.uint32) & _TF32_BITS).view(np.float32)

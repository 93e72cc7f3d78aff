"""CUDA's errors, as CuPy raises them."""

INVALID_VALUE, OUT_OF_MEMORY, BUSY, NO_DEVICE, INVALID_DEVICE = 1, 2, 46, 100, 101
INVALID_HANDLE, NOT_READY = 400, 600


def cuda_error(status, detail=""):
    from cupy_backends.cuda.api.runtime import CUDARuntimeError

    error = CUDARuntimeError(status)
    if detail:
        error.args = (f"{error}: {detail}",)
    return error

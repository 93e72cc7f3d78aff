"""Arrays of other libraries: where they are, and how to answer in their type."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any, cast

import numpy as np

from mvee_gpu.inputs.cupy_on_dask import let_cupy_travel
from mvee_gpu.runtime.extras import require

_DLPACK_CUDA = (2, 13)  # device memory and managed memory


def library_of(array: Any) -> Any:
    """Return the namespace of a CuPy, PyTorch or array-API array; None for all else and NumPy."""
    if isinstance(array, (np.ndarray, np.generic)):
        return None
    for name, kind in (("cupy", "ndarray"), ("torch", "Tensor")):
        if isinstance(array, getattr(sys.modules.get(name), kind, ())):
            return sys.modules[name]
    return array.__array_namespace__() if hasattr(array, "__array_namespace__") else None


def has_library(array: Any) -> bool:
    """Tell an array of any library but NumPy."""
    return library_of(array) is not None


def is_tracer(array: Any) -> bool:
    """Tell JAX's stand-in for an array, under `jit`, `grad` or `vmap`."""
    return "jax" in sys.modules and isinstance(array, sys.modules["jax"].core.Tracer)


def has_float64(array: Any) -> bool:
    """JAX has none by default, and nor have Apple's devices."""
    library, device = library_of(array), getattr(array, "device", None)
    if not hasattr(library, "__array_namespace_info__") or library is sys.modules.get("torch"):
        return getattr(device, "type", None) != "mps"
    return _is_cupy(array) or "float64" in library.__array_namespace_info__().dtypes(device=device)


def narrowed(values: Any, dtype: Any) -> Any:
    """Convert NumPy or CuPy values. Floats round away from zero, so a distance above 1 stays so."""
    if values.dtype != np.float64 or dtype != np.float32:
        return values.astype(dtype, copy=False)
    with np.errstate(over="ignore"):
        near = values.astype(np.float32)
        sizes = np.where(abs(near) < abs(values), np.nextafter(abs(near), np.inf), abs(near))
    # Some libraries flush a subnormal number to zero.
    sizes = np.where(sizes > 0, np.maximum(sizes, np.finfo(np.float32).tiny), sizes)
    return np.copysign(sizes, near).astype(np.float32)


def viewed(array: Any) -> Any:
    """View in CuPy an array that, like Numba's, has the CUDA array interface and no DLPack.

    The view keeps it alive, and waits for the stream that it names. All else is returned as it is.
    """
    if isinstance(array, np.ndarray):
        return array
    if is_tracer(array):
        raise TypeError(
            "this function needs the values of its points, and JAX is tracing them. Under jit, "
            "grad and vmap, fit by mvee_batch, as in mvee_batch(points[None])"
        )
    if hasattr(array, "__dlpack_device__"):
        return array
    if not hasattr(array, "__cuda_array_interface__"):
        return array
    cupy = require("cupy", "cuda13", "an array with the CUDA array interface")
    if not (pointer := array.__cuda_array_interface__["data"][0]):
        return cupy.asarray(array)  # it is empty
    with cupy.cuda.Device(cupy.cuda.runtime.pointerGetAttributes(pointer).device):
        return cupy.asarray(array)  # on any other device this would copy


def cuda_device(array: Any) -> int | None:
    """Return the number of the GPU that holds `array`, or None if it is not on one."""
    if isinstance(array, np.ndarray) or not hasattr(array, "__dlpack_device__"):
        return None
    try:
        kind, number = array.__dlpack_device__()
    except BufferError as error:
        raise TypeError(
            f"the array is not on one device ({error}); for a sharded JAX array, pass "
            "jax.device_put(points, jax.devices()[0]), or numpy.asarray(points)"
        ) from error
    return int(number) if kind in _DLPACK_CUDA else None


def is_narrow_float(array: Any) -> bool:
    """Tell bfloat16 and float8, which NumPy lacks, and which float32 holds."""
    dtype = getattr(array, "dtype", "")
    if isinstance(dtype, np.dtype) and dtype.isbuiltin == 1:
        return False  # without making its name, which is slow
    return str(dtype).removeprefix("torch.").startswith(("bfloat16", "float8"))


def is_bfloat16(array: Any) -> bool:
    return str(getattr(array, "dtype", "")).endswith("bfloat16")


def widened(array: Any) -> Any:
    """Return a narrow float as float32, and all else as it is."""
    if not is_narrow_float(array):
        return array
    return array.float() if hasattr(array, "float") else array.astype("float32")


def shareable(array: Any) -> Any:
    """Return an array whose memory holds its values, and which its library will lend."""
    if getattr(array, "requires_grad", False):
        array = array.detach()
    return array.resolve_neg() if hasattr(array, "resolve_neg") else array  # PyTorch negates lazily


def its_device_current(array: Any) -> AbstractContextManager[Any]:
    """Enter the GPU of a CuPy array or a tensor. PyTorch keeps its own idea of the current one."""
    if library_of(array) is sys.modules.get("torch", ()):
        return cast("AbstractContextManager[Any]", sys.modules["torch"].cuda.device(array.device))
    return array.device if _is_cupy(array) else nullcontext()


def to_host(array: Any) -> Any:
    """View an array of another library in NumPy, copying it only if it is on a device."""
    if isinstance(array, np.ndarray) and array.dtype.isbuiltin == 1:
        return array
    if _is_cupy(array := viewed(array)):
        return widened(_fetched(array))
    if hasattr(array, "__dask_graph__") and hasattr(array, "numblocks"):
        let_cupy_travel()
        return to_host(array.compute())
    library, array = library_of(array), widened(shareable(array))
    if library is None:
        return array
    if library.__name__ == "torch":
        array = array.cpu()
    try:
        return np.from_dlpack(array)
    except (AttributeError, BufferError, RuntimeError, TypeError):
        return array


def _fetched(array: Any) -> Any:
    """On a view with gaps, CuPy's `get` forgets a stream that was chosen by `Stream.use`."""
    stream = sys.modules["cupy"].cuda.get_current_stream(array.device.id)
    try:
        return array.get()
    finally:
        if sys.modules["cupy"].cuda.get_current_stream(array.device.id) != stream:
            with array.device:
                stream.use()


def like(original: Any, values: Any) -> Any:
    """Return NumPy or CuPy `values` in the library of `original`, on its device."""
    library = library_of(original := original if is_tracer(original) else viewed(original))
    if library is None:
        return values.item() if values.ndim == 0 else values
    if _is_cupy(original):
        with original.device:
            return library.asarray(values)
    if values.dtype == np.float64 and not has_float64(original):
        values = narrowed(values, np.float32)
    # Inside a compiled function, JAX would make even a constant one of its tracers.
    is_jax = library.__name__ == "jax.numpy"
    with sys.modules["jax"].ensure_compile_time_eval() if is_jax else nullcontext():
        if isinstance(values, np.ndarray):
            return library.asarray(values, device=getattr(original, "device", None))
        return library.from_dlpack(values)


def copied(array: Any) -> Any:
    """Return a copy on the same device. JAX's arrays, which need none, have `copy` too."""
    with its_device_current(array):
        return array.clone() if hasattr(array, "clone") else getattr(array, "copy", lambda: array)()


def take(table: Any, places: Any) -> Any:
    """Index a NumPy array by one of NumPy or CuPy, where that lies."""
    if not _is_cupy(places):
        return np.asarray(table[places])
    with places.device:
        return sys.modules["cupy"].asarray(table)[places]


def empty_like(meta: Any, axes: int, dtype: type) -> Any:
    """Return an array with no elements, in the library of a Dask array's `_meta`."""
    return np.empty_like(meta, dtype, shape=(0,) * max(axes, 1))


def _is_cupy(array: Any) -> bool:
    return isinstance(array, getattr(sys.modules.get("cupy"), "ndarray", ()))

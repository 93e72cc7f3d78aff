"""Arrays whose library records what is done to them: for gradients, or to compile it.

Our kernels run *outside* such a record, on plain values. A derivative is then joined to their
answer by the library's own operations. PyTorch and JAX are never imported here: an array of theirs
shows that the caller has done so.
"""

import sys
from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from mvee_gpu.inputs import foreign

_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer")

Layout = tuple[tuple[int, ...], type]
"""The shape and the dtype of an answer. A library with no float64 narrows it."""

_NO_SECOND = "mvee-gpu gives only first derivatives of a fit, and of a signed distance"


def is_traced(array: Any) -> bool:
    """Tell whether an array needs gradients, or stands for values that are not known yet."""
    if type(array) is np.ndarray:
        return False
    if (torch := sys.modules.get("torch")) and isinstance(array, torch.Tensor):
        has_tangent = torch.autograd.forward_ad.unpack_dual(array).tangent is not None
        return has_tangent or bool(array.requires_grad and torch.is_grad_enabled())
    return foreign.is_tracer(array)


def stop(array: Any) -> Any:
    """Return the same values, with no gradient."""
    if foreign.is_tracer(array):
        return sys.modules["jax"].lax.stop_gradient(array)
    return array.detach() if hasattr(array, "detach") else array


def namespace(array: Any) -> Any:
    """Return the array API of an array's library."""
    library = foreign.library_of(array) or np
    if library is not sys.modules.get("torch"):
        return library
    import array_api_compat

    return array_api_compat.array_namespace(array)


def beside(model: Any, values: Any) -> Any:
    """Return any array as the widest floats of another's library, and on its device."""
    if foreign.library_of(values) is not foreign.library_of(model):
        values = foreign.like(model, np.array(foreign.to_host(values), np.float64))
    xp = namespace(model)
    return xp.astype(
        xp.asarray(values) if np.isscalar(values) else values,
        xp.float64 if foreign.has_float64(model) else xp.float32,
    )


def uncompiled(function: Callable[_Arguments, _Answer]) -> Callable[_Arguments, _Answer]:
    """Make `torch.compile` break its graph at a function, and leave all that it calls alone."""

    @wraps(function)
    def eagerly(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Answer:
        chosen = (
            sys.modules["torch"].compiler.disable(function)
            if "torch._dynamo" in sys.modules
            else function
        )
        return chosen(*arguments, **options)

    return eagerly


def outside(function: Callable[..., Any], layouts: Sequence[Layout], *arrays: Any) -> Any:
    """Call a function of plain arrays. It gives an array for each layout, in a tuple.

    If JAX does not know their values yet, the call is put off, and then gets NumPy arrays. Those
    and the answers share their first axis, to which `vmap` adds its own.
    """
    arrays = tuple(map(stop, arrays))
    if not any(map(foreign.is_tracer, arrays)):
        return function(*arrays)
    jax, axes = sys.modules["jax"], [np.ndim(each) for each in arrays]
    shapes = [
        jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(kind)) for shape, kind in layouts
    ]

    def later(*values: Any) -> list[Any]:
        mapped = values[0].shape[: values[0].ndim - axes[0]]
        joined = (
            np.reshape(np.asarray(each), (-1, *each.shape[len(mapped) + 1 :])) for each in values
        )
        return [
            foreign.narrowed(np.asarray(answer), due.dtype).reshape(mapped + due.shape)
            for answer, due in zip(function(*joined), shapes, strict=True)
        ]

    return jax.pure_callback(later, shapes, *arrays, vmap_method="broadcast_all")


def change(array: Any, barred: Any = None, reason: str = "") -> Any:
    """Return zeros whose derivative is that of `array`, and which refuse a second one.

    So a linear function of them has no value, and any derivative that it is given. If any of a
    mask is `barred`, a derivative is a ValueError for that `reason`.
    """

    def check(mask: Any) -> tuple[Any]:
        if mask.any():
            raise ValueError(reason.format(int(foreign.to_host(mask).argmax())))
        return (mask,)

    if not foreign.is_tracer(array):
        if barred is not None:
            check(barred)
        return _torch_change().apply(array)

    jax = sys.modules["jax"]
    zeros = jax.custom_jvp(lambda x, mask: jax.numpy.zeros_like(x))
    ones = jax.custom_jvp(jax.numpy.ones_like)
    ones.defjvp(_refuse_second)

    def forward(values: Any, tangents: Any) -> tuple[Any, Any]:
        x, mask = values
        passed = barred is None or ~outside(check, [(mask.shape, bool)], mask)[0].any()
        return zeros(x, mask), tangents[0] * (ones(x) * passed)

    zeros.defjvp(forward)
    return zeros(array, barred)


def _refuse_second(*_: Any) -> Any:
    raise NotImplementedError(_NO_SECOND)


@cache
def _torch_change() -> Any:
    torch = sys.modules["torch"]

    class Ones(torch.autograd.Function):  # type: ignore[name-defined,misc]
        forward = staticmethod(lambda context, x: torch.ones_like(x))
        backward = staticmethod(_refuse_second)

    class Zeros(torch.autograd.Function):  # type: ignore[name-defined,misc]
        @staticmethod
        def forward(context: Any, x: Any) -> Any:
            context.save_for_backward(x)
            return torch.zeros_like(x)

        @staticmethod
        def backward(context: Any, slope: Any) -> Any:
            return slope * Ones.apply(*context.saved_tensors) if torch.is_grad_enabled() else slope

        jvp = staticmethod(lambda context, tangent: tangent.clone())

    return Zeros

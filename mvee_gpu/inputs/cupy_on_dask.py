"""Making a Dask cluster able to move CuPy chunks."""

import sys
from contextlib import suppress
from importlib import import_module
from typing import Any
from weakref import WeakSet

_prepared_clients: WeakSet[Any] = WeakSet()


def let_cupy_travel() -> None:
    """Let the current cluster, if there is one, move CuPy chunks.

    Dask's own way needs numba or rmm. Without them, a worker asks for a chunk again for ever.
    """
    if "cupy" not in sys.modules or (distributed := sys.modules.get("distributed")) is None:
        return
    try:
        client = distributed.get_client()
    except ValueError:
        return
    if client not in _prepared_clients:
        _pickle_cupy_if_need_be()
        client.register_worker_callbacks(_pickle_cupy_if_need_be)  # on later workers too
        _prepared_clients.add(client)


def _pickle_cupy_if_need_be() -> None:
    """A type with no serialiser of its own is pickled, which for CuPy goes through the host."""

    def register() -> None:
        with suppress(ImportError):
            import_module("distributed.protocol.cupy")

    protocol = import_module("distributed.protocol")
    for name in ("dask_serialize", "dask_deserialize", "cuda_serialize", "cuda_deserialize"):
        getattr(protocol, name).register_lazy("cupy", register)

"""What the package makes public."""

import inspect

import mvee_gpu
import mvee_gpu.sklearn


def public_objects():
    yield from ((name, getattr(mvee_gpu, name)) for name in mvee_gpu.__all__)
    yield "datasets.clusters", mvee_gpu.datasets.clusters
    yield "sklearn.MinimumVolumeEllipsoid", mvee_gpu.sklearn.MinimumVolumeEllipsoid


def documented():
    """Yield every public function and class, and each of their own methods that takes arguments."""
    for name, value in public_objects():
        yield name, value
        for member in vars(value) if inspect.isclass(value) else ():
            method = getattr(value, member, None)
            is_ours = getattr(method, "__module__", "").startswith("mvee_gpu")
            is_public = callable(method) and is_ours and not member.startswith("_")
            if is_public and set(inspect.signature(method).parameters) - {"self"}:
                yield f"{name}.{member}", method


DOCUMENTED = dict(documented())

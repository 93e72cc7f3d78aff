"""The least ellipsoid around balls or other ellipsoids."""

from mvee_gpu.applications.shapes.fit import ShapesResult

__all__ = ["ShapesResult"]  # released pickles look for it here

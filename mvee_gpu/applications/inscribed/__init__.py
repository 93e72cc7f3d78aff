"""The largest ellipsoid in a polytope."""

from mvee_gpu.applications.inscribed.fit import InscribedResult

__all__ = ["InscribedResult"]  # released pickles look for it here

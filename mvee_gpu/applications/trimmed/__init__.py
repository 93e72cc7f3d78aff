"""An ellipsoid around all but the outliers."""

from mvee_gpu.applications.trimmed.fit import TrimmedResult

__all__ = ["TrimmedResult"]  # released pickles look for it here

"""D-optimal designs, in weights and in whole runs."""

from mvee_gpu.applications.design.approximate import Design

__all__ = ["Design"]  # released pickles look for it here

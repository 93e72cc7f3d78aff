"""Pictures of fits, drawn with Matplotlib."""

from mvee_gpu.plotting.drawing import plot

__all__ = ["plot"]

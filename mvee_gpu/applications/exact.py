"""Released pickles look for `ExactDesign` here."""

from mvee_gpu.applications.design.exact import ExactDesign

__all__ = ["ExactDesign"]

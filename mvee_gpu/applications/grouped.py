"""Released pickles look for `Groups` here."""

from mvee_gpu.applications.groups.result import Groups

__all__ = ["Groups"]

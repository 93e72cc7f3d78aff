"""Makes every Python of a rehearsal lack what a typical GPU node lacks, this package included."""

import sys
from importlib.machinery import PathFinder

ABSENT = {
    *("dask", "distributed", "polars", "zarr", "pip", "cvxpy", "array_api_strict", "formulaic"),
    *("laspy", "lazrs", "pye57", "pypcd4", "shapely", "python_calamine", "odf", "openpyxl"),
    *("nibabel", "nrrd", "SimpleITK", "tifffile", "imagecodecs", "skimage", "array_api_compat"),
}


class _NodeFinder(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        return None if name in ABSENT else super().find_spec(name, path, target)


sys.meta_path[:] = [
    _NodeFinder if finder is PathFinder else finder
    for finder in sys.meta_path
    if "mvee_gpu" not in type(finder).__module__  # the hook of an editable install
]

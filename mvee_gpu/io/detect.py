"""Telling a file's format, from its first bytes where they say and otherwise from its name."""

import re
from collections.abc import Callable
from pathlib import Path

from mvee_gpu.io.formats import arrays, las, meshes, parquet, pcd, ply, table
from mvee_gpu.io.reader import Reader, ReadOptions

OPENERS: dict[str, Callable[[Path, ReadOptions], Reader]] = {
    "las": las.Las,
    "ply": ply.open_ply,
    "pcd": pcd.open_pcd,
    "obj": meshes.open_obj,
    "stl": meshes.open_stl,
    "xyz": table.open_xyz,
    "csv": table.open_table,
    "parquet": parquet.Parquet,
    "npy": arrays.open_npy,
    "npz": arrays.Npz,
    "hdf5": arrays.Hdf5,
    "zarr": arrays.Zarr,
}

_SUFFIXES = {
    **{name: name for name in OPENERS},
    "laz": "las",
    "pts": "xyz",
    "asc": "xyz",
    "xyzn": "xyz",
    "xyzrgb": "xyz",
    "tsv": "csv",
    "txt": "csv",
    "pq": "parquet",
    "h5": "hdf5",
    "hdf": "hdf5",
}
_SIGNATURES = {
    "las": rb"LASF.{20}\x01",
    "ply": rb"(\xef\xbb\xbf)?ply[ \t]*[\r\n]",
    "pcd": rb"# ?\.PCD|VERSION [\d.]+\s+FIELDS",
    "parquet": rb"PAR1\x15",
    "npy": rb"\x93NUMPY",
    "npz": rb"PK\x03\x04",
    "hdf5": rb"\x89HDF",
}
_HINTS = {"stl": rb"\s*solid\b[^\n]*\n\s*facet", "obj": rb"(.*\n)?v[ \t]+[-+.\d]"}
_FOREIGN = {
    "a spreadsheet; save it as CSV": ("xlsx", "xlsm", "xls", "ods", "numbers"),
    "a pickle, which could run code; save the array with numpy.save": ("pkl", "pickle"),
    "an archive; unpack it (only gzip is read directly)": ("zip", "7z", "tar", "bz2", "xz", "zst"),
    "an E57 scan; export it as LAS or PLY": ("e57",),
}


def format_of(name: str, head: bytes) -> str:
    suffix = Path(name.lower().removesuffix(".gz")).suffix[1:]
    for advice, suffixes in _FOREIGN.items():
        if suffix in suffixes:
            raise ValueError(f"it is {advice}")
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    hinted = (kind for kind, hint in _HINTS.items() if re.match(hint, head, re.DOTALL))
    return _SUFFIXES.get(suffix) or next(hinted, "csv")

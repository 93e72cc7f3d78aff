"""One format a file, and the table of them.

The table names functions as "module:function", so that `--help` can list it without NumPy.
"""

from pkgutil import resolve_name
from typing import Any, NamedTuple


class Format(NamedTuple):
    title: str
    opener: str
    """Makes a `Reader` from a path and the `ReadOptions`."""
    suffixes: tuple[str, ...] = ()
    """Besides the format's own name."""
    signature: bytes | None = None
    """A pattern for the first bytes, which overrules the suffix."""
    hint: bytes | None = None
    """A pattern that counts only where the suffix says nothing."""
    seeks: bool = True
    """The reader jumps about, so a gzipped file must be unpacked first."""

    def open(self, *arguments: Any) -> Any:
        return resolve_name(f"{__name__}.{self.opener}")(*arguments)


FORMATS = {
    "las": Format("LAS/LAZ", "las:Las", ("laz",), rb"LASF.{20}\x01"),
    "ply": Format("PLY", "ply:open_ply", (), rb"(\xef\xbb\xbf)?ply[ \t]*[\r\n]"),
    "pcd": Format("PCD", "pcd:open_pcd", (), rb"# ?\.PCD|VERSION [\d.]+\s+FIELDS"),
    "stl": Format("STL", "meshes:open_stl", hint=rb"\s*solid\b[^\n]*\n\s*facet"),
    "obj": Format("OBJ", "meshes:open_obj", hint=rb"(.*\n)?v[ \t]+[-+.\d]", seeks=False),
    "xyz": Format("XYZ/PTS/ASC", "table:open_xyz", ("pts", "asc", "xyzn", "xyzrgb"), seeks=False),
    "csv": Format("CSV/TSV/TXT", "table:open_table", ("tsv", "txt"), seeks=False),
    "parquet": Format("Parquet", "parquet:Parquet", ("pq",), rb"PAR1\x15"),
    "npy": Format(".npy", "arrays:open_npy", (), rb"\x93NUMPY"),
    "npz": Format(".npz", "arrays:Npz", (), rb"PK\x03\x04"),
    "hdf5": Format("HDF5", "arrays:Hdf5", ("h5", "hdf"), rb"\x89HDF"),
    "zarr": Format("Zarr", "arrays:Zarr"),
}

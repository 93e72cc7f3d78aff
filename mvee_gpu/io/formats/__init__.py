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
    converts: bool = False
    """The opener also takes a path for a converted copy, which lasts as long as the reader."""

    def open(self, *arguments: Any) -> Any:
        return resolve_name(f"{__name__}.{self.opener}")(*arguments)


_PTX = (  # two counts, four rows of three, and three rows of a pose
    rb"\s*(\d+ *[\r\n]\s*){2}((\S+[ \t]+){2}\S+ *[\r\n]\s*){4}"
    rb"((\S+[ \t]+){3}0(\.0*)? *[\r\n]\s*){3}"
)
_OFF = rb"(\xef\xbb\xbf)?(#[^\n]*\n\s*)*(ST)?C?N?4?n?OFF\s*(#[^\n]*\n\s*)*\d+\s+\d"
_WORKBOOK = (
    rb"\xd0\xcf\x11\xe0|PK\x03\x04.{26}"
    rb"(\[Content_Types\]|_rels/|docProps/|xl/|mimetypeapplication/vnd.oasis.opendocument.spread)"
)

FORMATS = {
    "las": Format("LAS/LAZ", "las:Las", ("laz",), rb"LASF.{20}\x01"),
    "ply": Format("PLY", "ply:open_ply", (), rb"(\xef\xbb\xbf)?ply[ \t]*[\r\n]"),
    "pcd": Format("PCD", "pcd:open_pcd", (), rb"# ?\.PCD|VERSION [\d.]+\s+FIELDS"),
    "e57": Format("E57", "e57:E57", (), rb"ASTM-E57"),
    "ptx": Format("PTX", "ptx:Ptx", hint=_PTX, seeks=False),
    "stl": Format("STL", "meshes:open_stl", hint=rb"\s*solid\b[^\n]*\n\s*facet"),
    "obj": Format("OBJ", "meshes:open_obj", hint=rb"(.*\n)?v[ \t]+[-+.\d]", seeks=False),
    "off": Format(
        "OFF",
        "off:open_off",
        ("coff", "noff"),
        _OFF,
        seeks=False,
    ),
    "xyz": Format(
        "XYZ/PTS/ASC",
        "molecule:open_xyz",
        ("pts", "asc", "xyzn", "xyzrgb", "extxyz"),
        hint=rb"\s*\d+[ \r]*\n[^\n]*\n\s*[A-Z][a-z]?([ \t]+[-+.\deE]+){3}",
        seeks=False,
    ),
    "csv": Format("CSV/TSV/TXT", "table:open_table", ("tsv", "txt"), seeks=False),
    "xlsx": Format(
        "Excel/OpenDocument",
        "workbook:open_sheet",
        ("xlsm", "xlsb", "xls", "ods"),
        _WORKBOOK,
        converts=True,
    ),
    "parquet": Format("Parquet/GeoParquet", "arrow:Parquet", ("pq",), rb"PAR1\x15"),
    "arrow": Format(
        "Feather/Arrow",
        "arrow:Ipc",
        ("feather", "arrows", "ipc"),
        rb"ARROW1|FEA1",
        rb"\xff{4}..\0\0",
    ),
    "npy": Format(".npy", "npy:open_npy", (), rb"\x93NUMPY"),
    "npz": Format(".npz", "containers:Npz", (), rb"PK\x03\x04"),
    "mat": Format("MATLAB", "containers:open_mat", (), rb"MATLAB 5\.0 MAT", converts=True),
    "hdf5": Format("HDF5", "containers:Hdf5", ("h5", "hdf"), rb"\x89HDF|MATLAB 7\.3 MAT"),
    "zarr": Format("Zarr", "containers:Zarr"),
}

"""Formats that are not read. Many are text with numbers, and would pass for a table."""

import re
from typing import NamedTuple


class _Other(NamedTuple):
    title: str
    way_out: str
    suffixes: str = ""
    pattern: bytes | None = None
    """Searched for in the first bytes."""


_AS_TABLE = "export the coordinates as CSV"
_AS_MESH = "export it as PLY, OBJ or STL"
_AS_ATOMS = "convert it to a molecule .xyz, with Open Babel for one"
_AS_ARRAY = "load it with its own library, and save the points with numpy.save"
_AS_SCAN = "export it as E57, LAS or PLY"

_OTHERS = [
    _Other("GeoJSON", _AS_TABLE, "geojson", rb'\A\s*\{.*"(FeatureCollection|coordinates)"'),
    _Other("JSON", _AS_TABLE, "", rb'\A\s*(\{\s*["}]|\[\s*([\[{"]|[-+.\de]+\s*(,|\]\s*$)))'),
    _Other("VTK", _AS_MESH, "vtk vtp vtu vti vts", rb"\A\s*# vtk DataFile|<VTKFile"),
    _Other("SVG", _AS_TABLE, "svg", rb"\A\s*(<[^>]*>\s*)*<svg"),
    _Other("KML", _AS_TABLE, "kml kmz", rb"<kml[ >]"),
    _Other("GPX", _AS_TABLE, "gpx", rb"<gpx[ >]"),
    _Other("HTML", _AS_TABLE, "html htm", rb"(?i)\A\s*<(!DOCTYPE html|html|table)"),
    _Other("COLLADA or X3D", _AS_MESH, "dae x3d", rb"<(COLLADA|X3D)[ >]"),
    _Other("XML", _AS_TABLE, "xml gml", rb"\A\s*<(\?xml|!--|!DOCTYPE|\w+ xmlns)"),
    _Other("YAML", _AS_TABLE, "yaml yml", rb"\A%YAML"),
    _Other("WKT", _AS_TABLE, "wkt", rb"\A\s*(MULTI)?(POINT|LINESTRING|POLYGON)( ?Z?M?) ?\("),
    _Other(
        "a PDB structure", _AS_ATOMS, "pdb ent pqr", rb"^(ATOM  |HETATM)[ \d]{4}\d |\AHEADER {4}"
    ),
    _Other("a CIF structure", _AS_ATOMS, "cif mmcif", rb"^data_\S*\s*$.*^\s*_\w+"),
    _Other("a MOL or SDF structure", _AS_ATOMS, "mol sdf mol2", rb" V[23]000\s*$|@<TRIPOS>"),
    _Other("a GROMACS structure", _AS_ATOMS, "gro"),
    _Other("a LAMMPS dump", _AS_ATOMS, "lammpstrj", rb"\AITEM: "),
    _Other("DXF", _AS_MESH, "dxf dwg", rb"^\s*0\s+SECTION\s+2\s"),
    _Other("VRML", _AS_MESH, "wrl", rb"\A#VRML"),
    _Other("a CAD model", _AS_MESH, "step stp iges igs", rb"\AISO-10303"),
    _Other("glTF, FBX or 3MF", _AS_MESH, "gltf glb fbx 3mf", rb"\AglTF"),
    _Other(
        "a finite-element mesh",
        _AS_MESH,
        "msh inp bdf",
        rb"\A\s*(\$MeshFormat|MeshVersionFormatted)|^\*(NODE|Node)\b",
    ),
    _Other("a raster grid", "export it as XYZ", "grd", rb"(?i)\A\s*(ncols\s+\d+\s+nrows|DSAA\s)"),
    _Other("Matrix Market", _AS_ARRAY, "mtx", rb"\A%%MatrixMarket"),
    _Other(
        "an image",
        "if it is segmented, use mvee-gpu labels",
        "nii tif tiff png nrrd nhdr mha mhd mgz mgh",
        rb"\A(NRRD|\x89PNG)",
    ),
    _Other("an image", _AS_ARRAY, "jpg jpeg dcm pgm"),
    _Other("a classic NetCDF file", "convert it to NetCDF-4", "", rb"\ACDF[\x01\x02\x05]"),
    _Other("a shapefile or a database", _AS_TABLE, "shp dbf gpkg", rb"\ASQLite format"),
    _Other("a scanner's project", _AS_SCAN, "rcp rcs fls zfs rxp"),
    _Other("a Numbers spreadsheet", "export it as Excel or CSV", "numbers"),
    _Other(
        "a pickle", "loading one could run code, so save the array with numpy.save", "pkl pickle pt"
    ),
    _Other("an archive", "unpack it (only gzip is read directly)", "zip 7z tar bz2 xz zst"),
]

SUFFIXES = {suffix for other in _OTHERS for suffix in other.suffixes.split()}


def refuse_by_suffix(suffix: str) -> None:
    for other in _OTHERS:
        if suffix in other.suffixes.split():
            raise _refusal(other)


def refuse_by_content(head: bytes) -> None:
    for other in _OTHERS:
        if other.pattern and re.search(
            other.pattern, head.removeprefix(b"\xef\xbb\xbf"), re.MULTILINE | re.DOTALL
        ):
            raise _refusal(other)


def _refusal(other: _Other) -> ValueError:
    return ValueError(
        f"it is {other.title}, which is not read; {other.way_out}. If it is a plain table after "
        "all, give --format csv"
    )

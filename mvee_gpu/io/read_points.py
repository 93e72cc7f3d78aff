"""The public reader."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mvee_gpu.inputs import checks
from mvee_gpu.inputs.real_arrays import exact_below
from mvee_gpu.io.file_set import open_files
from mvee_gpu.io.formats.contract import ReadOptions
from mvee_gpu.io.open_points import Paths, names_of
from mvee_gpu.runtime.array_types import Reals


def read_points(
    path: Paths,
    *,
    columns: Sequence[str | int] | str | None = None,
    where: str | None = None,
    keep_missing: bool = False,
    format: str | None = None,
    dataset: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_lines: int = 0,
    keep_withheld: bool = False,
    keep_summaries: bool = False,
    ignore_crs: bool = False,
) -> Reals:
    """Read the points of a file, or of several files one after another.

    It reads LAS/LAZ, E57, PTX, PLY, PCD, OBJ, STL, OFF, XYZ/PTS/ASC, CSV/TSV/TXT, workbooks,
    Parquet, GeoParquet, Feather, .npy, .npz, .mat, HDF5 and Zarr. What is not given is detected.
    What would be a guess is an error, which names the option that settles it.

    Parameters
    ----------
    path : path or list of paths
        "-" is standard input.
    columns : list of str or int, optional
        Names, or positions from 0. By default those named as coordinates, or else the numeric
        columns of a table, but for IDs.
    where : str, optional
        Take only the rows that pass a test, such as "classification in (4, 5) and z > 2". It
        compares any columns with numbers or 'text', and has `and`, `or`, `not` and `in`.
    keep_missing : bool
        Keep rows with missing or infinite values, so that row numbers are those of the file. Rows
        that fail `where` are then NaN.
    format : str, optional
        "las", "e57", "ptx", "ply", "pcd", "obj", "stl", "off", "xyz", "csv", "xlsx" (any workbook),
        "parquet", "arrow", "npy", "npz", "mat", "hdf5" or "zarr".
    dataset : str, optional
        The sheet of a workbook, or the array of a .npz, .mat, HDF5 or Zarr file, if it has several.
    delimiter, decimal, encoding : str, optional
        For text: the mark between cells (" " is any run of blanks), "." or ",", and the code page.
    header : bool, optional
        For text: whether the first row holds names.
    skip_lines : int
        For text: the lines to pass over first.
    keep_withheld : bool
        Keep the LAS points that are marked as withheld. Otherwise they count as missing.
    keep_summaries : bool
        For text: take a last row for a point even if it looks like a total or a mean.
    ignore_crs : bool
        Take coordinates as plain numbers, whatever their reference systems and units.

    Returns
    -------
    (n, d) ndarray
        float64, unless that would round the stored values, as with nanosecond timestamps.

    Raises
    ------
    ValueError
        If a file is damaged, ambiguous or has no points. The message names options as the command
        line spells them: --skip-lines is `skip_lines`.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("trees.csv").write_text("id,x,y\\n1,0.5,2\\n2,1.5,4\\n")
    >>> read_points("trees.csv")
    array([[0.5, 2. ],
           [1.5, 4. ]])
    """
    checks.check_flag(keep_missing, "keep_missing")
    options = ReadOptions(
        columns=columns,
        where=where,
        format=format,
        dataset=dataset,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header=header,
        skip_lines=skip_lines,
        keep_withheld=keep_withheld,
        keep_summaries=keep_summaries,
        ignore_crs=ignore_crs,
    )
    with open_files(names_of(path), options) as files:
        points = files.load(complete=not keep_missing).values
    limit = exact_below(points.dtype)
    if limit < np.inf and not -limit <= points.min() <= points.max() <= limit:
        return np.asarray(points)
    return np.require(points, np.float64, "W")

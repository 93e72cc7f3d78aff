"""`mvee-gpu fit --pieces`: one cover of all the files, or one of each."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mvee_gpu.applications.cover.fit import cover_input
from mvee_gpu.applications.cover.result import Cover
from mvee_gpu.cli import summary
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.io.blame import blaming
from mvee_gpu.io.columns import FILE_LABEL
from mvee_gpu.io.faces import triangles_of
from mvee_gpu.io.file_set import Files
from mvee_gpu.result import Result
from mvee_gpu.runtime.printable import printable
from mvee_gpu.strategies.options import Options


def cover_files(
    files: Files,
    count: int | None,
    options: Options,
    tick: Callable[[int], None],
    *,
    solid: bool | None,
) -> tuple[Cover, Array, str]:
    """Also return the rows, and what the summary says of the meshes."""

    def covered(some: Files) -> tuple[Cover, Array]:
        points = some.load(tick)._replace(labels=None)
        return cover_input(points, count, triangles_of(some), 0, options, solid=solid), points

    def remark(cover: Cover) -> str:
        return _remark(cover, files, is_declined=solid is False, is_centered=options.centered)

    if not files.labels:
        cover, points = covered(files)
        return cover, points, remark(cover)
    covers, parts = {}, []
    for file in files.files:
        with blaming(file.name):
            covers[file.label], points = covered(Files([file]))
        parts.append(points.values)
    remarks = [f"{printable(name)}: {text}" for name, c in covers.items() if (text := remark(c))]
    points = Array(np.vstack(parts), columns=files.names)
    return _joined(covers, list(map(len, parts))), points, summary.NEXT_LINE.join(remarks)


def _joined(covers: dict[str, Cover], sizes: list[int]) -> Cover:
    """Label each piece with its file and its number there. The rows run on through the files."""
    pieces: dict[tuple[str, int], Result] = {}
    shown, faces = [], []
    for (name, cover), first in zip(covers.items(), np.cumsum([0, *sizes]), strict=False):
        assert cover._members
        numbers = cover._members[1]
        shown.append(np.where(numbers < len(cover), numbers + len(pieces), -1))
        faces += [] if cover._faces is None else [cover._faces + first]
        for number, fit in cover.items():
            rows = {
                k: v + first for k, v in vars(fit).items() if k in ("support", "contact_shapes")
            }
            pieces[name, number] = replace(fit, **rows)
    whole = Cover._of(pieces, pieces.values(), cover._columns, (FILE_LABEL, "piece"))
    whole._assignment = np.concatenate([each.assignment for each in covers.values()])
    whole._members = [*pieces, -1], np.concatenate(shown)
    whole._faces = np.vstack(faces) if faces else None
    return whole


def _remark(cover: Cover, files: Files, *, is_declined: bool, is_centered: bool) -> str:
    if cover._faces is None:
        return ""
    if (solid := cover._solid) is None:
        if is_centered:
            return "the surface is covered, and so is any inside"
        if is_declined:
            return "the surface is covered, but the inside is not"
        return "the surface is covered: it is an open sheet, which bounds no solid"

    from mvee_gpu.applications.cover.excess import excess_of

    excess, holes = excess_of([fit.ellipsoid for fit in cover.values()], solid), solid.holes
    return (
        "the whole solid is covered"
        + f", after closing {holes:,} hole{'s' * (holes > 1)}" * bool(holes)
        + f"{summary.NEXT_LINE}the excess volume is about {excess.volume:.3g}"
        + f"{summary.volume_unit(files)}, or {excess.share:.0%} of the solid's; "
        + f"the pieces stick out by up to about {excess.reach:.3g}"
    )

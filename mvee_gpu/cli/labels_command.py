"""`mvee-gpu labels`."""

import math
from argparse import Namespace
from dataclasses import replace

import numpy as np

from mvee_gpu.applications.groups.result import Groups, ImageFacts
from mvee_gpu.applications.labels.components import components_of
from mvee_gpu.applications.labels.fit import fit_objects
from mvee_gpu.cli import summary
from mvee_gpu.cli.outputs import Outcome, Outputs, print_groups
from mvee_gpu.cli.progress import bar
from mvee_gpu.geometry.grid import Grid
from mvee_gpu.inputs.images import Image
from mvee_gpu.io.label_files import open_volume
from mvee_gpu.io.label_files.volume import Volume
from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.runtime.notices import warn
from mvee_gpu.strategies.options import Options

_MOST_COUNTED, _SPARSE = 1 << 24, 0.15
"""A mask's objects are counted up to so many voxels. A larger mask is taken to have several if it
fills less than this share of its ellipsoid."""


def run(arguments: Namespace) -> int:
    options = Options(eps=arguments.eps, min_radius=arguments.min_radius, nan_policy="omit")
    spacing, background = _spacing(arguments.spacing), _background(arguments.background)
    outputs = Outputs(arguments, [arguments.image], grouped=True)
    with open_volume(arguments.image, arguments.dataset) as found:
        if found.doubt and spacing is None:
            raise ValueError(f"{arguments.image}: {found.doubt}")
        volume = (found if spacing is None else _respaced(found, spacing)).squeezed()
        for note in volume.notes:
            warn(f"{arguments.image}: {note}")
        outputs.check_dimension(len(volume.array.shape), "an image with 2 or 3 axes")
        facts = ImageFacts(_grid(volume), arguments.extent, background, volume.unit)
        groups = _fit(volume, facts, options, arguments)
        if len(groups) == 1 and not arguments.components and _may_be_many(volume, groups, facts):
            warn(
                f"{arguments.image} has one label, whose separate objects share one ellipsoid; "
                "--components fits each by itself"
            )
        if not groups:
            warn(f"{arguments.image} is all background, so there are no objects")

        def positions() -> Floats:
            support = np.concatenate([np.empty(0, np.int64), *(f.support for f in groups.values())])
            return facts.grid.positions(facts.grid.indices(support))

        outcome = Outcome(groups, positions, volume.on_top(), groups._names())
        try:
            outputs.write(outcome)
        finally:  # a full disk should not lose the fit
            print_groups(groups, arguments, summary.objects(groups, facts, volume.source))
    return outcome.exit_code


def _fit(volume: Volume, facts: ImageFacts, options: Options, arguments: Namespace) -> Groups:
    if volume.more_layers and arguments.components:
        raise ValueError("--components takes one layer of a segmentation; pick it with --dataset")
    flags = arguments.components, arguments.assume_labels
    cells = "pixels" if len(facts.grid.shape) == 2 else "voxels"
    with bar("fitting", math.prod(facts.grid.shape), cells) as advance:
        options = replace(options, progress=lambda progress: advance(progress.rows_read))
        first, *more = (
            fit_objects(Image(layer), facts, volume.names, options, *flags)
            for layer in (volume.array, *volume.more_layers)
        )
    if not more:
        return first
    fits = {label: fit for each in (first, *more) for label, fit in each.items()}
    return Groups._of(sorted(fits), map(fits.get, sorted(fits)), first._names(), image=first._image)


def _may_be_many(volume: Volume, groups: Groups, facts: ImageFacts) -> bool:
    if math.prod(facts.grid.shape) > _MOST_COUNTED:
        return bool(groups.table()["fill"][0] < _SPARSE)
    return len(components_of(Image(volume.on_top()).whole(), facts.background, True)[1]) > 1


def _spacing(text: str | None) -> Floats | None:
    if text is None:
        return None
    try:
        sizes = [float(word) for word in text.split(",")]
    except ValueError:
        raise ValueError(f"--spacing must be numbers such as 2,0.5,0.5, not {text!r}") from None
    return np.array(sizes if len(sizes) > 1 else sizes[0])


def _background(text: str) -> int | None:
    try:
        return None if text.lower() == "none" else int(text)
    except ValueError:
        raise ValueError(f"--background must be a whole number or none, not {text!r}") from None


def _respaced(volume: Volume, spacing: Floats) -> Volume:
    """NIfTI's names are those of the world's axes, which are then not used."""
    if spacing.shape == (len(volume.long_axes),):  # none is given for an axis of length 1
        spacing, given = np.ones(len(volume.array.shape)), spacing
        spacing[volume.long_axes] = given
    in_world = volume.array.order == "F" and volume.names
    names = tuple("ijk"[: len(volume.array.shape)]) if in_world else volume.names
    return volume._replace(names=names, spacing=spacing, affine=None, unit=None, source="--spacing")


def _grid(volume: Volume) -> Grid:
    try:
        with np.errstate(all="ignore"):
            return Grid.of(volume.array.shape, volume.spacing, volume.affine)
    except ValueError as error:
        advice = "" if volume.source == "--spacing" else "; replace it with --spacing"
        raise ValueError(f"{volume.source} cannot be used: {error}{advice}") from None

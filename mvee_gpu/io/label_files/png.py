"""PNG, through Pillow. The labels of a palette image are its indices, and not their colours."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from mvee_gpu.io.label_files.volume import Volume, Voxels, check_room, refuse_dataset
from mvee_gpu.runtime.extras import require

_DEPTH_AT, _GREY = 24, 0
"""The offset of the bit depth, which the colour type follows; and the type of plain grey."""


def open_png(path: Path, dataset: str | None, stack: ExitStack) -> Volume:
    refuse_dataset(dataset)
    file = stack.enter_context(path.open("rb"))
    # Image.open would refuse a large mask by its number of pixels alone.
    picture = require("PIL.PngImagePlugin", "png", "reading PNG").PngImageFile(file)
    depth, kind = np.fromfile(path, np.uint8, 2, offset=_DEPTH_AT).tolist()
    check_room(path, picture.size, depth / 8, deflated=True)
    if picture.n_frames > 1:
        raise ValueError("it is an animation; save each frame as its own file")
    pixels = np.asarray(picture)
    if pixels.ndim == 3:
        colours = pixels[..., : 3 if pixels.shape[2] > 2 else 1]
        veiled = pixels.shape[2] in (2, 4) and (pixels[..., -1] != 255).any()
        if depth > 8 or veiled or (colours != pixels[..., :1]).any():
            raise ValueError(
                "it is a colour picture, not a label image; save the labels as numbers, or with a "
                "palette"
            )
        pixels = pixels[..., 0]
    if kind == _GREY and depth in (2, 4):  # which Pillow stretches to 255
        pixels = pixels // (255 // (2**depth - 1))
    return Volume(Voxels.of(pixels), ("y", "x"))

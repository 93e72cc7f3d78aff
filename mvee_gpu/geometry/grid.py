"""Where the voxels of an image lie: x = A · index + t."""

from dataclasses import dataclass

import numpy as np

from mvee_gpu.geometry.mapping import map_points
from mvee_gpu.geometry.precise import UNIT, lengths, power_of_two
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.runtime.memo import cached_property


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, ...]
    affine: Floats
    """(d, d + 1): A, with t as a last column."""

    @staticmethod
    def of(shape: tuple[int, ...], spacing: Floats | None, affine: Floats | None) -> "Grid":
        """Check the caller's spacing, or else affine."""
        d = len(shape)
        if affine is None:
            steps = np.ones(d) if spacing is None else spacing
            if steps.shape not in ((), (d,)) or not ((steps > 0) & (steps < np.inf)).all():
                raise ValueError(
                    f"spacing must be one positive number, or one for each of the image's {d} "
                    f"axes, not {steps.tolist()}"
                )
            return Grid(shape, np.eye(d, d + 1) * steps.reshape(-1, 1))
        if spacing is not None:
            raise ValueError("give spacing or affine, not both: an affine includes the spacing")
        if affine.shape not in ((d, d + 1), (d + 1, d + 1)):
            raise ValueError(
                f"affine must have shape {(d + 1, d + 1)} for a {d}-D image, not {affine.shape}"
            )
        if not np.abs(affine[d:] - np.eye(d + 1)[d]).max(initial=0) < 1e-12:
            raise ValueError("the last row of affine must be 0, ..., 0, 1; is it transposed?")
        linear = affine[:d, :d] / power_of_two(np.abs(affine[:d, :d]).max(axis=0))
        linear /= power_of_two(np.abs(linear).max(axis=1))[:, None]
        if not np.isfinite(affine).all() or np.linalg.matrix_rank(linear) < d:
            raise ValueError("affine must be finite and invertible; or else give spacing")
        return Grid(shape, affine[:d].copy())

    @property
    def spacing(self) -> Floats:
        return lengths(self.affine[:, :-1].T)

    @property
    def log_voxel_volume(self) -> float:
        return float(np.linalg.slogdet(self.affine[:, :-1]).logabsdet)

    @cached_property
    def rounding(self) -> Floats:
        """A bound (d,) on the error of a position, however float64 computes it."""
        magnitude = np.abs(self.affine) @ np.append(self.shape, 1.0)
        exact = not (self.affine * 256 % 1).any() and magnitude.max() < 2.0**40
        return np.asarray((0 if exact else len(self.shape) + 2) * UNIT * magnitude)

    def indices(self, flat: Ints) -> Floats:
        return np.array(np.unravel_index(flat, self.shape), dtype=np.float64).T

    def positions(self, indices: Floats) -> Floats:
        """Map indices (m, d), precisely enough that a flat object stays flat."""
        if not self.rounding.any() or np.count_nonzero(self.affine) == len(self.shape):
            return np.asarray(indices @ self.affine[:, :-1].T + self.affine[:, -1])
        lifted, extent = np.insert(indices, len(self.shape), 1.0, 1), np.append(self.shape, 1.0)
        return map_points(lifted, 0 * extent, self.affine, extent, np.empty(indices.shape))

"""Many frames in one dimension, as a stack."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mvee_gpu.geometry.precise import lengths, map_noises
from mvee_gpu.runtime.array_types import Floats, Ints, Reals
from mvee_gpu.runtime.memo import cached_property


@dataclass(frozen=True, eq=False)
class Frames:
    """Each field has a row for each frame, and means what it does in a `Frame`."""

    rank: Reals
    center: Floats
    stacked: Floats

    def __getitem__(self, rows: Ints) -> "Frames":
        return Frames(self.rank[rows], self.center[rows], self.stacked[rows])

    @property
    def packed(self) -> Floats:
        """A row for each frame, as the kernels read it: its rank, its centre and its map."""
        count, d = self.center.shape
        return np.concatenate(
            [self.rank[:, None], self.center, self.stacked.reshape(count, d * d)], 1
        )

    # The rest is only for frames of full rank.

    @property
    def transform(self) -> Floats:
        return self.stacked

    @cached_property
    def basis(self) -> Floats:
        return np.asarray(np.linalg.inv(self.stacked))

    @cached_property
    def extent(self) -> Floats:
        return lengths(self.basis)

    @cached_property
    def noise(self) -> Floats:
        """It also covers what the inverse lost by ignoring that a map is triangular."""
        residuals = self.stacked @ self.basis - np.eye(self.center.shape[1])
        lost: Floats = np.linalg.norm(residuals, axis=(1, 2))
        return map_noises(self.stacked, self.extent) + lost


def stacked_product(a: Any, b: Any) -> Any:
    """Return a @ b. In CuPy that would need cuBLAS, which may be missing or may round coarsely."""
    if isinstance(a, np.ndarray):
        return a @ b
    return sum(a[..., k, None] * b[..., k, None, :] for k in range(a.shape[-1]))

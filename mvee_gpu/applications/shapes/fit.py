"""The least ellipsoid around balls, or around other ellipsoids."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from mvee_gpu.applications.shapes.solids import Balls, Ellipsoids, SolidCloud, Solids
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.fit import prepared, warn_unless_converged
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.precise import precise_map, precise_share
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.inputs.data_frames import column_of
from mvee_gpu.inputs.door import admit, on_host
from mvee_gpu.inputs.real_arrays import exact_below, real_array
from mvee_gpu.io import stored
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Floats, Ints, read_only
from mvee_gpu.runtime.public import public
from mvee_gpu.strategies.engines import fit_cloud
from mvee_gpu.strategies.options import FitOptions, Options

_CONTACTS = {
    "contact_points": np.float64,
    "contact_weights": np.float64,
    "contact_shapes": np.int64,
}


@public
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ShapesResult(Result):
    """A `Result` whose `support` names the shapes that touch, and whose `n_points` counts shapes.

    A shape may touch at several points, and its entry of `weights` is the sum of theirs.

    Attributes
    ----------
    contact_points : ndarray
        Points of the shapes, (m, d). With their weights they prove the gap, as a support does.
    contact_weights : ndarray
        The weight of each contact point.
    contact_shapes : ndarray of int
        The shape that each contact point belongs to.
    """

    contact_points: Floats
    contact_weights: Floats
    contact_shapes: Ints

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in _CONTACTS:
            object.__setattr__(self, name, read_only(getattr(self, name)))

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {name: getattr(self, name).tolist() for name in _CONTACTS}

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> ShapesResult:
        """Restore a result from `to_dict`.

        Parameters
        ----------
        record : mapping
            What `to_dict` gave, in this release or an earlier one.

        Returns
        -------
        ShapesResult

        Examples
        --------
        >>> saved = mvee_balls([[0], [5]], 1).to_dict()
        >>> ShapesResult.from_dict(saved).support
        array([0, 1])
        """
        result = Result.from_dict(record)
        with stored.reading(record, "fit of shapes"):
            contacts: dict[str, Any] = {
                name: np.array(record[name], kind) for name, kind in _CONTACTS.items()
            }
            return cls(**vars(result), **contacts)


def mvee_balls(centers: Any, radii: Any, **options: Unpack[FitOptions]) -> ShapesResult:
    """Fit the least ellipsoid that holds whole balls, such as atoms or padded obstacles.

    Parameters
    ----------
    centers : (n, d) array_like
    radii : float or (n,) array_like
        One for all, or one for each. They may be zero.
    **options
        The options of `mvee` that apply: `eps`, `centered`, `nan_policy`, `solver`, `filtering`,
        `history`, `max_iterations`, `max_seconds`, `progress`. It runs on the host with the default
        strategy, so `backend`, `device`, `strategy` and `count` are best left out.

    Returns
    -------
    ShapesResult
        Its ellipsoid holds every shape whole, and its `support` names those that touch it.

    Examples
    --------
    >>> (mvee_balls([[-1, 0], [1, 0]], 1).ellipsoid.radii ** 2).round(2)
    array([4.5, 1.5])
    """
    settings = _checked("mvee_balls", options)
    source, settings = prepared(admit(centers, "centers"), settings)
    admitted = on_host(source, "mvee_balls", "centers")
    points, (values, missing) = admitted.values, column_of(foreign.to_host(radii))
    sizes = np.asarray(real_array(values, "radii"), dtype=np.float64)
    if sizes.shape not in ((), (len(points),)):
        raise ValueError(
            f"radii must be one number, or one for each of the {len(points)} balls, not shape "
            f"{sizes.shape}"
        )
    sizes = sizes if missing is None else np.where(missing, np.nan, sizes)
    if not sizes.ndim and not np.isfinite(sizes):
        raise ValueError(f"radii must be finite, not {sizes}")
    if np.fmin.reduce(sizes, axis=None) < 0:
        raise ValueError(f"radii must not be negative, and one is {np.nanmin(sizes):g}")
    balls = Balls(points, np.broadcast_to(sizes, len(points)), exact_below(points.dtype))
    return _fit(balls, admitted.columns, settings)


def mvee_ellipsoids(ellipsoids: Iterable[Ellipsoid], **options: Unpack[FitOptions]) -> ShapesResult:
    """Fit the least ellipsoid that holds other ellipsoids, flat ones included.

    Parameters
    ----------
    ellipsoids : iterable of Ellipsoid
    **options
        The options of `mvee` that apply: `eps`, `centered`, `nan_policy`, `solver`, `filtering`,
        `history`, `max_iterations`, `max_seconds`, `progress`. It runs on the host with the default
        strategy, so `backend`, `device`, `strategy` and `count` are best left out.

    Returns
    -------
    ShapesResult
        Its ellipsoid holds every shape whole, and its `support` names those that touch it.

    Examples
    --------
    >>> from mvee_gpu import Ellipsoid
    >>> cross = [Ellipsoid.from_axes([0, 0], radii) for radii in ([3, 0], [0, 2])]
    >>> mvee_ellipsoids(cross).ellipsoid.radii.round(4)
    array([3., 2.])
    """
    settings = _checked("mvee_ellipsoids", options)
    shapes = list(ellipsoids) if isinstance(ellipsoids, Iterable) else [ellipsoids]
    if not shapes:
        raise ValueError("there are no shapes: ellipsoids is empty")
    if wrong := [type(each).__name__ for each in shapes if not isinstance(each, Ellipsoid)]:
        raise TypeError(
            f"ellipsoids must hold Ellipsoid objects, such as result.ellipsoid, not {wrong[0]}"
        )
    frames, dimension = [shapes[0]._partner(each) for each in shapes], shapes[0].dimension
    bases, slack = np.zeros((len(frames), dimension, dimension)), 0.0
    for basis, frame in zip(bases, frames, strict=True):
        basis[:, : frame.rank], error = _basis(frame)
        slack = max(slack, error)
    solids = Ellipsoids(np.array([frame.center for frame in frames]), bases, slack)
    return _fit(solids, shapes[0].columns, settings)


def _basis(frame: Frame) -> tuple[Floats, float]:
    """Return the inverse of T, and its relative error. A thin one needs a round of refinement."""
    if frame.noise < 1e-13:
        return frame.basis, frame.noise
    product = precise_map(frame.transform, 0 * frame.center, frame.extent, frame.basis.T).T
    refined = frame.basis + frame.basis @ (np.eye(frame.rank) - product)
    return refined, frame.noise * (frame.noise + precise_share(len(frame.center)))


def _checked(function: str, options: Mapping[str, Any]) -> Options:
    settings = Options.checked(function, options)
    if settings.strategy != "auto" or settings.backend == "cuda" or settings.device is not None:
        raise ValueError(
            f"{function} runs on the host with the default strategy; leave out strategy, backend "
            "and device"
        )
    return settings


def _fit(solids: Solids, columns: Names | None, options: Options) -> ShapesResult:
    result, contacts, *_ = fit_cloud(
        SolidCloud(solids, options.nan_policy, centered=options.centered), options, columns
    )
    warn_unless_converged(result)
    shapes, owners = np.unique(result.support, return_inverse=True)
    weights = np.asarray(np.bincount(owners, result.weights), dtype=np.float64)
    return ShapesResult(
        **vars(replace(result, support=shapes, weights=weights)),
        contact_points=contacts(),
        contact_weights=result.weights,
        contact_shapes=result.support,
    )

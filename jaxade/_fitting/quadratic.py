"""The quadratic model of χ² about a point: its axes, its steps, and how near its end is."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._kernels.arrays import namespace
from .._kernels.decompositions import singular_axes
from .objective import Flags, Point, Vector
from .staging import matmul

# A combination of parameters whose effects cancel to this level has an error a thousand times that
# of any one alone. Its valley is so long that a quadratic seldom describes it.
COLLINEAR = 1e-3


class Axes(NamedTuple):
    """The principal axes of a curvature, with each parameter counted in its `units`."""

    units: Vector  # zero for a parameter that is held
    singular: Vector
    directions: Float[Array, "axis parameter"]
    null: Bool[Array, " axis"]  # no effect beyond rounding


def principal_axes(*cases: tuple[Array, Flags, Vector]) -> list[Axes]:
    """For each (root of the curvature, free parameters, their scales). One batch compiles once."""
    xp = namespace(cases)
    roots, free, scales = map(xp.asarray, zip(*cases, strict=True))
    units = xp.where(free & (scales > 0), 1 / scales, 0)
    singular, directions = singular_axes(roots * units[:, None])
    null = singular <= null_level(singular.dtype)
    return [Axes(units[k], singular[k], directions[k], null[k]) for k in range(len(cases))]


def newton_step(point: Point, axes: Axes, damping: Array) -> Vector:
    xp = namespace(damping)
    along = xp.where(axes.null, 0, _slopes(point, axes) / (axes.singular**2 + damping))
    return -axes.units * (along[:, None] * axes.directions).sum(0)


def is_within(point: Point, axes: Axes, squared_errors: float, floor: float = 0) -> Bool[Array, ""]:
    """Whether the optimum is this near, in squared standard errors, or lost in rounding.

    Axes with a singular value below `floor` are not counted.
    """
    xp = namespace(point.chi2)
    counted = ~axes.null & (axes.singular > floor)
    promised_gain = xp.where(counted, (_slopes(point, axes) / axes.singular) ** 2, 0).sum()
    return promised_gain <= squared_errors * point.dispersion + point.rounding


def has_converged(point: Point, axes: Axes) -> Bool[Array, ""]:
    """To a tenth of an error, or three along a valley so flat that its end means nothing."""
    return is_within(point, axes, 0.1**2, COLLINEAR) & is_within(point, axes, 3.0**2)


def null_level(dtype: np.dtype) -> float:
    """Below this, a singular value of a Jacobian with unit columns is rounding noise."""
    return max(100 * float(np.finfo(dtype).eps), 1e-9)


def _slopes(point: Point, axes: Axes) -> Float[Array, " axis"]:
    return matmul(axes.directions, axes.units * point.gradient)

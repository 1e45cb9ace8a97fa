"""From the Fisher information to error bars, without a finite one for what the data cannot tell."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from .._kernels.arrays import namespace
from .._kernels.decompositions import row_norms
from .objective import Flags, Objective, Point, Vector
from .quadratic import COLLINEAR, Axes, null_level

# A combination that is not COLLINEAR, but cancels to the first level, is still undetermined if it
# leaves two parameters uncertain by the second, as a fraction of their size.
CORRELATED, VAGUE = 3e-2, 0.5
# A COLLINEAR one is determined if no parameter is uncertain by this fraction: too little to bend.
PRECISE = 0.05
# The least component of such a combination that counts as part of it.
INVOLVED = 1e-2
# How far, as a fraction of the parameters, a blind direction is followed to see whether it bends.
PROBE = 0.1


class Uncertainty(NamedTuple):
    """The principal axes of the Fisher information, and which of them the data are blind to."""

    moves: Float[Array, "axis parameter"]  # one standard error along each, for unit variance
    gauge: Float[Array, "axis parameter"]  # takes a step to standard errors along the sound axes
    null: Bool[Array, " axis"]  # no effect at all, to rounding
    members: Bool[Array, "axis parameter"]  # the parameters that each leaves undetermined
    combinations: Float[Array, "axis parameter"]  # blind axes, else zeros
    undetermined: Flags


def blank_uncertainty(vector: Vector) -> Uncertainty:
    xp = namespace(vector)
    square, flags = xp.zeros(2 * vector.shape, vector.dtype), xp.zeros(2 * vector.shape, bool)
    return Uncertainty(square, square, flags[0], flags, square, flags[0])


def local_uncertainty(
    objective: Objective, axes: Axes, vector: Vector, sizes: Vector, variance: Array
) -> Uncertainty:
    """From the `axes` of the information. `variance` and `sizes` say what a large error is."""
    xp = namespace(vector)
    units, null = xp.where(axes.units > 0, axes.units, 1), axes.null[:, None]
    level = null_level(vector.dtype)
    scaled = axes.directions / xp.maximum(axes.singular, level)[:, None]
    moves = scaled * units[None]
    shares = scaled**2 / (scaled**2).sum(0, keepdims=True)  # of each parameter's variance
    errors = xp.abs(moves) * xp.sqrt(variance)

    # Others are touched so slightly that their errors, with that effect in them, remain good.
    involved = xp.abs(axes.directions) > xp.where(null, level**0.5, INVOLVED)
    members = involved & (null | (shares > 0.1))
    precise = (~members | (errors < PRECISE * xp.abs(vector)[None])).all(1)
    vague = ((shares > 0.5) & (errors > VAGUE * sizes[None])).sum(1) >= 2
    weak = ((axes.singular < COLLINEAR) & ~precise) | ((axes.singular < CORRELATED) & vague)
    held_by_priors = ((moves * objective.prior_weight[None]) ** 2).sum(1) > 0.5
    blind = null | (weak & ~held_by_priors)[:, None]

    members &= blind
    undetermined = members.any(0)
    shown = blind & involved & undetermined[None]
    return Uncertainty(
        moves=xp.where(null, 0, moves),
        gauge=xp.where(blind, 0, axes.singular[:, None] * axes.directions / units[None]),
        null=axes.null,
        members=members,
        combinations=xp.where(shown, axes.directions * units[None], 0),
        undetermined=undetermined,
    )


def standard_errors(moves: Array, errors: Uncertainty) -> Vector:
    """They come from the moves, since the covariance itself may underflow."""
    xp = namespace(moves)
    lost = errors.undetermined
    return xp.where(lost, xp.inf, row_norms(xp.where(lost[:, None], 1, moves.T)))


def along_the_valley(
    objective: Objective, vector: Vector, errors: Uncertainty, sizes: Vector
) -> Vector:
    """A point a little way along every blind axis."""
    xp = namespace(vector)
    sizes = xp.where(sizes > 0, sizes, 1)
    reach = (xp.abs(errors.combinations) / sizes[None]).max(1, keepdims=True)
    # Unequal shares, so that two directions cannot cancel back onto a line of symmetry.
    shares = xp.linspace(1, 0.6, len(vector), dtype=vector.dtype)[:, None]
    step = PROBE * (xp.where(reach > 0, shares / reach, 0) * errors.combinations).sum(0)
    blocked = vector == xp.where(step > 0, objective.upper, objective.lower)
    return objective.short_of_bounds(vector, vector + xp.where(blocked, -step, step))


def second_opinion(
    errors: Uncertainty, point: Point, aside_errors: Uncertainty, aside: Point
) -> Uncertainty:
    """Revise the undetermined parameters after a look `along_the_valley`.

    A valley can bend into a parameter that it does not touch at the point itself, as happens on a
    line of symmetry. Or it can be straight, as for a line fitted far from the origin, and then its
    errors are right however long it is.
    """
    xp = namespace(point.vector)
    straight = (aside.vector != point.vector) & same_rows(aside.jacobian, point.jacobian)

    def still_blind(found: Uncertainty) -> Array:
        return found.members & (found.null | (found.members & ~straight[None]).any(1))[:, None]

    members = still_blind(errors)
    beyond = still_blind(aside_errors).any(0) & members.any() & aside.is_finite
    return errors._replace(
        members=members,
        combinations=xp.where(members.any(1, keepdims=True), errors.combinations, 0),
        undetermined=members.any(0) | beyond,
    )


def same_rows(first: Array, second: Array) -> Flags:
    """Which rows of two Jacobians agree to rounding."""
    return row_norms(first - second) <= null_level(first.dtype) * row_norms(first)

"""Further starts about the user's own, and the distinct optima that they lead to."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._kernels.arrays import namespace
from .._kernels.decompositions import row_norms
from .objective import Objective, Vector
from .staging import each, matmul
from .verdict import Optimum

# An optimum within this χ² of the best is a rival. The true one is worse by more in at most 0.14%
# of data sets, whatever the distance between the two models.
RIVAL_CHI2 = 9.0
_FACTOR = 4.0  # by which the distance from a single bound is varied either way
_NEAR, _FAR = 2.0, 3.0  # times the smaller and the larger of a free parameter's two scales
_WIDEST_BOX = 100.0  # in those scales; wider bounds are a formality, and say nothing of the range
_NO_SLOPE = 1e4  # a scale from the slope that is this far above the value comes from rounding


def spread_starts(
    objective: Objective, start: Vector, count: int
) -> Float[Array, "start parameter"]:
    """`start` itself, and `count` more on a fixed Latin hypercube.

    They fill the range between two bounds, and vary the distance from one bound by a factor. A
    free parameter has two scales: its size, and the change that alters the whole signal.
    """
    xp = namespace(start)
    # The legacy generator is the one whose stream NumPy promises never to change.
    generator = np.random.RandomState(0)
    ranks = np.stack([generator.permutation(count) for _ in range(len(start) + 1)], axis=1)
    cube = ((ranks + 0.5) / count).astype(start.dtype)
    boldness, fraction, signed = cube[:, :1], cube[:, 1:], 2 * cube[:, 1:] - 1

    prediction, jacobian = objective.expand(start)
    observations, size = objective.observations, xp.abs(start)
    mean = observations.where_used(prediction).sum() / observations.count
    variation = observations.where_used(prediction - mean)
    natural = row_norms(variation) / row_norms(jacobian)
    unit = xp.maximum(size, 1)
    natural = xp.where((natural > 0) & (natural < _NO_SLOPE * unit), natural, unit)
    size = xp.where(size > 0, size, natural)
    near, far = _NEAR * xp.minimum(size, natural), _FAR * xp.maximum(size, natural)

    with jax.numpy_rank_promotion("allow"):
        lower, upper = objective.lower, objective.upper
        offsets = signed * near * (far / near) ** boldness
        bound = xp.where(start - lower <= upper - start, lower, upper)
        inwards = xp.where(bound == lower, xp.abs(offsets), -xp.abs(offsets))
        bounded = bound + xp.where(start == bound, inwards, (start - bound) * _FACTOR**signed)
        # A bound that is far away sets no scale.
        starts = xp.where(xp.abs(start - bound) <= far, bounded, start + offsets)
        is_box = upper - lower <= _WIDEST_BOX * far / _FAR
        starts = xp.where(is_box, lower + fraction * (upper - lower), starts)
    return xp.concatenate([start[None], starts])


def rank(
    optima: Optimum, start: Vector, eligible: Bool[Array, " start"]
) -> tuple[Int[Array, " start"], Bool[Array, " start"]]:
    """An order with the best first and the other distinct optima next, and which those are.

    Of the copies of one optimum, such as an angle modulo π, the one nearest to `start` stands.
    """
    xp = namespace(start)
    point = optima.point
    eligible = eligible & point.is_finite
    chi2 = xp.where(eligible, point.chi2, xp.inf)
    # As in a single search, a lower χ² outweighs convergence only if it is clearly lower.
    merit = chi2 + xp.where(optima.converged | ~eligible, 0, RIVAL_CHI2 * point.dispersion)
    same = _same_optimum(optima) & eligible[:, None] & eligible[None]

    sizes = xp.where(start != 0, xp.abs(start), 1)
    # Logarithms, or an amplitude that is far from its start would drown the rest. The second term
    # outweighs what copies differ by in rounding, so that the user's own start wins a tie.
    distance = xp.log1p(abs(point.vector - start[None]) / sizes[None]).sum(1)
    distance += np.linspace(0, 1e-2, len(chi2), dtype=start.dtype)
    gap, nearer = merit[:, None] - merit[None], distance[None] < distance[:, None]
    contender = eligible & ~(same & (gap > point.tie[:, None])).any(1)
    distinct = contender & ~(same & contender[None] & nearer).any(1)
    order = xp.argsort(xp.where(distinct, merit, xp.inf), stable=True)
    return order, (distinct & optima.converged)[order]


def fits_about_as_well(optima: Optimum, best: Optimum, allowance: Array | float = 0) -> Array:
    """Whether χ² is within `RIVAL_CHI2` of the best, in units of the noise that the best shows."""
    xp = namespace(best.variance)
    limit = RIVAL_CHI2 * xp.nan_to_num(best.variance) + best.point.blur + best.point.rounding
    return optima.point.chi2 - best.point.chi2 <= limit + allowance


def _same_optimum(optima: Optimum) -> Bool[Array, "start start"]:
    """Which agree within their errors, or are copies a period apart.

    Such copies have the same prediction and the same slopes. A mirror image or an exchange of two
    parameters changes the slopes, and is a real rival.
    """
    xp = namespace(optima.variance)
    point, errors = optima.point, optima.errors
    ignored = errors.undetermined[:, None] | errors.undetermined[None]
    variance = xp.nan_to_num(optima.variance) + point.rounding
    stderr = xp.sqrt(variance)[:, None] * row_norms(errors.moves.swapaxes(1, 2))
    apart = xp.abs(point.vector[:, None] - point.vector[None])
    close = (ignored | (apart <= xp.minimum(stderr[:, None], stderr[None]) / 2)).all(2)

    def misses(pair: tuple[Array, Array]) -> Array:
        prediction, weights = pair[0][None], pair[1][None]
        return (xp.where(weights > 0, (point.prediction - prediction) * weights, 0) ** 2).sum(1)

    gaps = each(misses, (point.prediction, point.information))
    alike = gaps <= (0.3**2 * variance + 4 * point.rounding)[:, None]
    slopes = point.jacobian / row_norms(point.jacobian)[..., None]
    cosines = matmul(slopes.transpose(1, 0, 2), slopes.transpose(1, 2, 0)).transpose(1, 2, 0)
    # Slopes that agree to 1.4%, which is far more than converged copies differ by.
    parallel = (ignored | (1 - cosines < 1e-4)).all(2)
    return close | (alike & alike.T & parallel)

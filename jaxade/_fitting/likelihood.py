"""How far a prediction is from data, point by point, under Poisson or Gaussian noise."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._kernels.arrays import namespace, polynomial

# Within this excess the closed form of the deviance cancels, and these terms reach rounding.
_NEAR, _SHAPE_SERIES = 0.1, [2 / ((k + 1) * (k + 2)) for k in range(14)]
# Below this mean, the expected deviance is a sum over the first counts, of these k ln k / k!.
_FEW, _DEVIANCE_SERIES = 4, [k * math.log(k or 1) / math.factorial(k) for k in range(18)]


class Mismatch(NamedTuple):
    residuals: Float[Array, " point"]  # data less model, such that the squares sum to χ²
    slopes: Float[Array, " point"]  # the derivative of χ²/2 in each predicted value
    weights: Float[Array, " point"]  # the square root of the curvature that steps assume
    information: Float[Array, " point"]  # the square root of the Fisher information


def gaussian(data: Array, prediction: Array, sigma: Array) -> Mismatch:
    weights = namespace(data, prediction).ones_like(prediction) / sigma
    residuals = (data - prediction) * weights
    return Mismatch(residuals, -residuals * weights, weights, weights)


def poisson(counts: Array, prediction: Array, points: Array) -> Mismatch:
    """Deviance residuals, which stay right down to empty bins."""
    xp, largest, negative = namespace(counts, prediction), counts.max(), prediction < 0
    # A floor far below one count keeps χ² finite where a poor guess predicts no light at all.
    mean = xp.where(negative, 0, prediction) + 1e-15 * xp.maximum(largest, 1e-5)
    excess = (counts - mean) / mean
    # The squared residual is mean × excess² × shape.
    near = abs(excess) < _NEAR
    series = polynomial(_SHAPE_SERIES, xp.where(near, -excess, 0))
    ratio, far = xp.where(counts > 0, counts / mean, 1), xp.where(near, 1, excess)
    shape = xp.where(near, series, 2 * (ratio * xp.log(ratio) / far - 1) / far)
    residuals = excess * xp.sqrt(shape) * xp.sqrt(mean)
    # Fisher's curvature converges fastest near the optimum. Where the model is far too low it
    # overshoots by orders of magnitude, and the slope of the residual itself does not.
    weights = 1 / xp.sqrt(mean * xp.minimum(shape, 1))
    count = xp.where(largest > 0, xp.minimum(largest, 1), 1)  # 1, unless rescaled
    # 1/mean has no limit, but data cannot resolve a fraction of a count in all bins together.
    information = 1 / xp.sqrt(xp.maximum(mean, 0.1 * count / points))

    # No mean is negative, so there a steep parabola leads back. Empty bins are never steeper.
    wall = points / xp.sqrt(count)
    if xp is np and not negative.any() and weights.max() <= wall:
        return Mismatch(residuals, -excess, weights, information)
    penalty = xp.where(negative, wall**2 * prediction * (prediction - 2 * counts), 1)
    return Mismatch(
        residuals=xp.where(negative, xp.sqrt(residuals**2 + penalty), residuals),
        slopes=xp.where(negative, wall**2 * (prediction - counts), -excess),
        weights=xp.where(negative | ((counts == 0) & (weights > wall)), wall, weights),
        information=information,
    )


def expected_deviance(prediction: Array) -> Array:
    """The mean squared residual of counts drawn from the prediction: under 1 for an empty bin."""
    xp = namespace(prediction)
    mean = xp.clip(prediction, 1e-20, _FEW)
    few = 2 * (xp.exp(-mean) * polynomial(_DEVIANCE_SERIES, mean) - mean * xp.log(mean))
    return xp.where(prediction < _FEW, few, 1 + 1 / (6 * xp.maximum(prediction, _FEW)))

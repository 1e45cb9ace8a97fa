"""What to make of the point at which a search has ended."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int

from .._kernels.arrays import namespace
from .._kernels.decompositions import gram_root, row_norms
from .objective import Curve, Flags, Objective, Point, Vector
from .quadratic import has_converged, principal_axes
from .staging import branch
from .uncertainty import Uncertainty, blank_uncertainty, local_uncertainty

# χ² shows a misfit when it is this many of its standard deviations too high.
SIGNIFICANT = 5
# A slope that has fallen this far from the start, and moves nothing measurably, has been lost.
_FADED = 1e-6


class Optimum(NamedTuple):
    """The end of a search."""

    point: Point
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    fitted: Float[Array, ""]  # how many parameters were free to take up noise
    dof: Float[Array, ""]
    variance: Float[Array, ""]  # the factor on the covariance
    misfit: Bool[Array, ""]
    errors: Uncertainty
    lost_signal: Bool[Array, ""]


def unjudged(point: Point, steps: Array) -> Optimum:
    """A point that a search only passes through."""
    xp = namespace(point.vector)
    no, zero = xp.bool(False), xp.zeros((), point.vector.dtype)
    return Optimum(point, steps, no, zero, zero, zero, no, blank_uncertainty(point.vector), no)


def assess(
    objective: Objective, point: Point, steps: Array, start: Vector, variance: Array
) -> Optimum:
    """Judge a point. A `variance` that is not NaN replaces the one that its residuals give."""
    xp = namespace(start)
    information = gram_root(objective.weighted(point.jacobian, point.information))
    free = ~objective.is_pinned(point)
    axes, information_axes = principal_axes(
        (point.root, free, point.norms),
        (information, xp.ones_like(free), row_norms(information.T)),
    )
    fitted = (~axes.null).sum(dtype=point.chi2.dtype)
    dof, own_variance = dof_and_variance(objective, point.prediction, point.chi2, fitted)
    variance = xp.where(xp.isnan(variance), own_variance, variance)
    sizes = typical_sizes(point.vector, start)
    known = objective.observations.noise_is_known
    return Optimum(
        point=point,
        steps=steps,
        converged=has_converged(point, axes) & point.is_finite,
        fitted=fitted,
        dof=dof,
        variance=variance,
        misfit=own_variance > 1 if known else _has_structure(objective, point),
        errors=local_uncertainty(objective, information_axes, point.vector, sizes, variance),
        lost_signal=xp.bool(False),
    )


def typical_sizes(vector: Vector, start: Vector) -> Vector:
    xp = namespace(vector)
    return xp.maximum(xp.abs(vector), xp.abs(start))


def dof_and_variance(
    objective: Objective, prediction: Curve, chi2: Array, fitted: Array
) -> tuple[Array, Array]:
    """The expected χ², and the variance of the residuals in units of the stated noise."""
    xp = namespace(chi2)
    priors = (objective.prior_weight > 0).sum(dtype=chi2.dtype)
    dof = xp.maximum(objective.observations.expected_chi2(prediction) + priors - fitted, 0)
    # With no freedom left, any χ² is a misfit; counting one keeps a small one from being called so.
    counted = xp.maximum(dof, 1)
    reduced = chi2 / counted
    if not objective.observations.noise_is_known:
        return dof, xp.where(dof > 0, reduced, xp.nan)
    return dof, xp.where(reduced > 1 + SIGNIFICANT * xp.sqrt(2 / counted), reduced, 1)


def has_faded(point: Point, first: Point) -> Flags:
    """Which parameters moved the model at the `first` point, and no longer do."""
    return _is_idle(point, first) & (point.norms < _FADED * first.norms)


def has_lost_signal(objective: Objective, optimum: Optimum, first: Point) -> Bool[Array, ""]:
    """Whether the search ended on a plateau, where slopes vanish without there being an optimum.

    Each sign alone has an innocent cause: an unused parameter, a rough model, data of pure noise.
    """
    point = optimum.point
    faded = has_faded(point, first).any()
    blind = (_is_idle(point, first) | optimum.errors.undetermined).any() & optimum.misfit
    flat = branch(faded | blind, lambda: _misses_a_curve(objective, point), lambda: faded)
    return flat | (faded & optimum.misfit)


def _is_idle(point: Point, first: Point) -> Flags:
    """Whether a change by its whole size would move the model by under a tenth of the noise."""
    xp = namespace(point.vector)
    sizes = xp.maximum(point.sizes, first.sizes)
    return point.norms * sizes < 0.1 * xp.sqrt(point.dispersion)


def _has_structure(objective: Objective, point: Point) -> Bool[Array, ""]:
    """Whether neighbouring residuals go together: a misfit that shows without a noise level."""
    # Three standard deviations of their correlation, where there are points enough to reach that.
    chance = namespace(point.chi2).minimum(3 / objective.observations.count**0.5, 0.5)
    together = (point.residuals[1:] * point.residuals[:-1]).sum() > chance * point.chi2
    return together & (point.chi2 > point.rounding)


def _misses_a_curve(objective: Objective, point: Point) -> Bool[Array, ""]:
    """Whether the model explains under half of the variance of the curve that it fits worst."""
    xp, observations = namespace(point.vector), objective.observations

    def per_curve(*arrays: Array) -> Array:
        used, data, model, residuals = (xp.atleast_1d(xp.squeeze(a)) for a in arrays)
        level = data.sum(-1, keepdims=True) / used.astype(data.dtype).sum(-1, keepdims=True)
        misses = xp.stack([residuals, data - model, data - level])
        return xp.where(used[None], abs(misses) ** 2, 0).sum(-1).reshape(3, -1)

    flat = (
        observations.values / observations.unit,
        point.prediction / observations.unit,
        point.residuals,
    )
    sums = jax.tree.map(per_curve, observations.mask, *map(observations.unflatten, flat))
    chi2, left, total = xp.concatenate(jax.tree.leaves(sums), axis=1)
    return ((chi2 == chi2.max()) & (left > total / 2) & (total > 0)).any()

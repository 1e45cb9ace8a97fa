"""Derivatives through a fit, by the implicit function theorem.

The search is never differentiated. At its end the gradient of χ² is zero, and stays so as the data,
the priors or the constants of the model move, which says how the optimum must move with them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kernels.arrays import dot, poison
from .._kernels.decompositions import pivoted_inverse
from .containers import as_arrays
from .objective import Curve, Objective, Vector
from .quadratic import principal_axes
from .verdict import Optimum, dof_and_variance

_HESSIAN_COLUMNS = 8  # at a time: each takes the memory of a whole Jacobian


class Estimate(NamedTuple):
    """The numbers of an optimum that have derivatives."""

    vector: Vector
    prediction: Curve
    residuals: Curve
    chi2: Float[Array, ""]
    dof: Float[Array, ""]
    variance: Float[Array, ""]
    moves: Float[Array, "axis parameter"]


def estimate_of(optimum: Optimum) -> Estimate:
    """With no derivatives attached."""
    point = optimum.point
    return Estimate(
        point.vector,
        point.prediction,
        point.residuals,
        point.chi2,
        optimum.dof,
        optimum.variance,
        optimum.errors.moves,
    )


def explicit(model: Callable, params: Any) -> Callable:
    """The model as a pytree whose leaves are all that it closes over."""
    return eqx.filter_closure_convert(lambda p: as_arrays("the model's output", model(p)), params)


def with_explicit_model(objective: Objective, vector: Vector) -> Objective:
    model = explicit(objective.model, objective.layout.unflatten(vector))
    return dataclasses.replace(objective, model=model)


def frozen(tree: Any) -> Any:
    """Cut off from derivatives."""
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


@eqx.filter_custom_jvp
def differentiable(
    objective: Objective, exact: Callable | None, optimum: Optimum, given: Vector | None
) -> Estimate:
    """The numbers of an optimum that was found on the `frozen` objective, with their derivatives.

    Models must be `explicit`. `exact` is the model for which the objective's is a surrogate. If
    parameters are `given`, the point is theirs, and not an optimum.
    """
    return estimate_of(optimum)


@differentiable.def_jvp
def _slopes(primals: tuple, tangents: tuple) -> tuple[Estimate, Estimate]:
    objective, exact, optimum, given = primals
    estimate = differentiable(*primals)  # not the bare numbers, so that higher orders follow
    if given is None:
        shift = _shift_of_optimum((objective, exact), tangents[:2], optimum, estimate.vector)
    else:
        shift = jnp.zeros_like(given) if tangents[3] is None else tangents[3]

    def figures(problem: tuple, vector: Vector) -> Estimate:
        local = _at(problem, vector)
        prediction, jacobian = local.expand(vector)
        mismatch = local.observations.mismatch(prediction)
        chi2 = local.chi2(vector, mismatch)
        dof, variance = dof_and_variance(local, prediction, chi2, optimum.fitted)
        # Moves M keep M F Mᵀ = 1 as the information F changes if dM = −½ M dF Mᵀ M.
        whitened = dot(estimate.moves, local.weighted(jacobian, mismatch.information))
        moves = -dot(dot(whitened, whitened.T), estimate.moves) / 2
        return Estimate(vector, prediction, mismatch.residuals, chi2, dof, variance, moves)

    inputs = (objective, exact), estimate.vector
    return estimate, eqx.filter_jvp(figures, inputs, (tangents[:2], shift))[1]


def _at(problem: tuple[Objective, Callable | None], vector: Vector) -> Objective:
    objective, exact = problem
    return (
        objective
        if exact is None
        else objective.matched(vector, exact_curve(objective, exact, vector))
    )


def exact_curve(objective: Objective, exact: Callable, vector: Vector) -> Curve:
    """What the model that the objective's own stands in for gives at `vector`."""
    output = exact(objective.layout.unflatten(vector))
    return objective.observations.flatten(objective.observations.matching("model", output))


def _shift_of_optimum(problem: tuple, change: tuple, optimum: Optimum, vector: Vector) -> Vector:
    """How the optimum moves, with the full Hessian: Fisher's is right only for zero residuals.

    A parameter that is pinned follows its bound, and a combination with no effect stays as it is.
    """
    point, objective = optimum.point, frozen(problem[0])
    pinned = objective.is_pinned(point)
    (axes,) = principal_axes((point.root, ~pinned, point.norms))
    # In this basis the Hessian is near the identity, whatever the units and correlations.
    basis = axes.directions * axes.units[None] / axes.singular[:, None]
    basis = jnp.where(axes.null[:, None], 0, basis)

    def gradient(problem: tuple, vector: Vector) -> Array:
        local = _at(problem, vector)
        prediction, jacobian = local.expand(vector)
        from_data = dot(jacobian, local.observations.mismatch(prediction).slopes)
        return dot(basis, local.gradient(vector, from_data))

    def curvature(direction: Vector) -> Array:
        return jax.jvp(lambda v: gradient(problem, v), (vector,), (direction,))[1]

    hessian = jax.lax.map(curvature, basis, batch_size=min(len(basis), _HESSIAN_COLUMNS)).T
    inverse = pivoted_inverse(hessian + jnp.diag(axes.null.astype(vector.dtype)))
    lower, upper = (
        jnp.zeros_like(vector) if bound is None else bound
        for bound in (change[0].lower, change[0].upper)
    )
    dragged = jnp.where(pinned, jnp.where(point.gradient > 0, lower, upper), 0)
    push = eqx.filter_jvp(gradient, (problem, vector), (change, dragged))[1]
    return poison(dragged - dot(dot(inverse, push), basis), optimum.converged)

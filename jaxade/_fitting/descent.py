"""Any optax optimiser, on variables that are free of bounds and of the parameters' units."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._kernels.arrays import dot, is_traced
from .objective import Objective, Point, Vector
from .quadratic import is_within, principal_axes

# Convergence is judged from the Jacobian, which costs several steps, so only this often.
_STEPS_PER_CHECK = 20
_TARGET = 1e-5  # squared standard errors from the optimum: first-order methods crawl beyond it


def descend(
    objective: Objective, first: Point, optimizer: Any, max_steps: Array
) -> tuple[Point, Array]:
    """The best point found and the number of steps taken. A bad start is returned as it is."""
    if is_traced(first):
        return _descend(objective, first, optimizer, max_steps)
    if max_steps == 0:
        return first, max_steps
    return jax.device_get(_descend(objective, first, optimizer, max_steps))


@eqx.filter_jit
def _descend(
    objective: Objective, first: Point, optimizer: Any, max_steps: Array
) -> tuple[Point, Array]:
    import optax  # takes a noticeable time to import, and most users never need it

    optimizer = optax.with_extra_args_support(optimizer)
    start, norms = first.vector, first.norms
    # A unit step changes a parameter by its own size or, from zero, about as much as the others.
    typical = (norms * jnp.abs(start)).max()
    typical = jnp.where(typical > 0, typical, jnp.sqrt(first.chi2))
    sizes = jnp.where(start != 0, jnp.abs(start), jnp.where(norms > 0, typical / norms, 1))
    to_vector = _unconstrain(objective, start, sizes)
    stiffness = ((norms * sizes) ** 2).sum()  # so that plain descent is stable at rates below 1

    @jax.custom_jvp
    def half_chi2(vector: Vector) -> Array:
        return (
            objective.chi2(vector, objective.observations.mismatch(objective.predict(vector))) / 2
        )

    @half_chi2.defjvp
    def slope(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Array, Array]:
        chi2, gradient = _chi2_and_gradient(objective, *primals)
        return chi2 / 2, dot(gradient, *tangents)

    def loss(free: Vector, obj_fn: Any = None) -> Array:  # line searches hand on unknown keywords
        return half_chi2(to_vector(free)) / stiffness

    def step(_: Array, state: tuple) -> tuple:
        free, memory, best, least = state
        value, gradient = jax.value_and_grad(loss)(free)
        best, least = jnp.where(value < least, free, best), jnp.fmin(value, least)
        extras = {"value": value, "grad": gradient, "value_fn": loss, "obj_fn": loss}
        updates, memory = optimizer.update(gradient, memory, free, **extras)
        return free + updates.astype(free.dtype), memory, best, least

    def unfinished(carry: tuple) -> Array:
        (free, *_), point, steps = carry
        (axes,) = principal_axes((point.root, ~objective.is_pinned(point), point.norms))
        far = ~is_within(point, axes, _TARGET)
        return far & (steps < max_steps) & point.is_finite & jnp.isfinite(free).all()

    def burst(carry: tuple) -> tuple:
        state, _, steps = carry
        count = jnp.minimum(_STEPS_PER_CHECK, max_steps - steps)
        state = jax.lax.fori_loop(jnp.zeros_like(count), count, step, state)
        return state, objective.linearise(to_vector(state[2])), steps + count

    origin = jnp.zeros_like(start)
    with jax.numpy_dtype_promotion("standard"):  # optax mixes step counts with floats
        try:
            state = origin, optimizer.init(origin), origin, jnp.asarray(jnp.inf, start.dtype)
            _, point, steps = jax.lax.while_loop(unfinished, burst, (state, first, jnp.int32(0)))
        except (AttributeError, TypeError, ValueError) as error:
            raise TypeError(
                "This optimizer cannot drive the fit. It must work on one plain array, given the "
                "loss and its gradient, as optax.adam and optax.lbfgs do, and the model must have "
                "reverse-mode derivatives. Leave optimizer out for the default. "
                f"It failed with {error!r}."
            ) from error
    return point, steps


def _chi2_and_gradient(objective: Objective, vector: Vector) -> tuple[Array, Vector]:
    """χ², and the gradient of χ²/2 in reverse mode, which is cheap for many parameters."""
    prediction, pull_back = jax.vjp(objective.predict, vector)
    mismatch = objective.observations.mismatch(prediction)
    chi2, (gradient,) = objective.chi2(vector, mismatch), pull_back(mismatch.slopes)
    # Reverse mode cannot leave out a masked point at which the model is not finite.
    spoiled = jnp.isfinite(chi2) & ~jnp.isfinite(gradient).all()
    gradient = jax.lax.cond(
        spoiled, lambda: dot(objective.expand(vector)[1], mismatch.slopes), lambda: gradient
    )
    return chi2, objective.gradient(vector, gradient)


def _unconstrain(objective: Objective, start: Vector, sizes: Vector) -> Callable[[Vector], Vector]:
    """A smooth map from all of space onto the box, with slopes of at most `sizes` at its origin.

    As in MINUIT, each bound is a turning point of the map, so an optimiser can come to rest on it.
    """
    has_lower, has_upper = jnp.isfinite(objective.lower), jnp.isfinite(objective.upper)
    both = has_lower & has_upper
    anchor = jnp.where(has_lower, objective.lower, jnp.where(has_upper, objective.upper, 0))
    sign = jnp.where(has_lower, 1, -1).astype(start.dtype)
    span = jnp.where(both, objective.upper - objective.lower, 1)
    # On a turning point the gradient vanishes, so the start moves just inside.
    margin = 1e-3 * jnp.where(both, jnp.minimum(sizes, span), sizes)
    room = jnp.clip(sign * (start - anchor), margin, jnp.where(both, span - margin, jnp.inf))
    angle = jnp.arcsin(jnp.sqrt(jnp.where(both, room / span, 0.5)))
    turn_rate = jnp.minimum(sizes / (span * jnp.sin(2 * angle)), 1)
    rise_rate = jnp.minimum(sizes / (2 * room), jnp.sqrt(sizes / room))

    def to_vector(free: Vector) -> Vector:
        between = span * jnp.sin(angle + turn_rate * free) ** 2
        beyond = room * (1 + rise_rate * free) ** 2
        bounded = anchor + sign * jnp.where(both, between, beyond)
        return jnp.where(has_lower | has_upper, bounded, start + sizes * free)

    return to_vector

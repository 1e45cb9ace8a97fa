"""Maximum-likelihood fits of any differentiable model."""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import FINITE, POSITIVE, Requirement, positive_integer, require
from .._kernels.arrays import is_traced, poison
from .._kernels.fingerprint import fingerprint
from .descent import descend
from .levenberg import levenberg_marquardt
from .objective import Objective, Point, Vector
from .observations import Observations, as_arrays
from .parameters import Layout, flatten, in_dtype, spread_pairs
from .result import FitResult
from .uncertainty import search_and_assess

Noise = Literal["poisson", "gaussian"]

_WIDTH = Requirement(lambda width: width > 0, POSITIVE.description)


def fit(
    model: Callable[[Any], Any],
    start: Any,
    data: Any,
    noise: Noise = "poisson",
    bounds: Any = None,
    mask: Any = None,
    optimizer: Any = None,
    *,
    sigma: Any = None,
    priors: Any = None,
    max_steps: int | None = None,
) -> FitResult:
    """Find the parameters under which the data are most likely, and their errors.

    It compiles once for each `model` and the constants that it reads, and runs under `jax.jit` and
    `jax.vmap`. There, a bad data set or start gives NaN and `converged == False` for its own fit.

    Args:
        model: maps a pytree like `start` to the expected data. For several curves that share
            parameters, return an array, list or dict of them.
        start: the first guess, as any pytree of numbers and arrays.
        data: shaped like the model's output.
        noise: "poisson" for counts, or "gaussian", which also takes complex data.
        bounds: (lower, upper) for any part of `start`, as in `{"mus": (0, None)}`.
        mask: True for the points to fit. Shaped like the data, or broadcast against each curve.
        optimizer: any optax optimiser, in place of Levenberg–Marquardt. It sees variables in
            which a step of 1 changes a parameter by about its starting size.
        sigma: the standard deviation of Gaussian noise, shaped as `mask` is. By default it is one
            unknown number, estimated from the residuals.
        priors: Gaussian (mean, standard deviation) for any part of `start`.
        max_steps: by default 200, or 5000 with an `optimizer`.
    """
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must come from optax, as optax.lbfgs(); got {optimizer!r}.")
    if priors is not None and noise == "gaussian" and sigma is None:
        raise ValueError("priors need sigma: without it, the data have no weight to set against.")
    if max_steps is None:
        max_steps = 200 if optimizer is None else 5000
    observations = Observations(data, mask, noise, sigma)
    objective, vector = make_objective(model, "start", start, observations, bounds, priors)
    result, usable = _run(objective, vector, optimizer, positive_integer("max_steps", max_steps))
    if not is_traced(result):
        if not usable:
            _explain_bad_start(objective, vector)
        model(result.params)  # on concrete values, so that it can warn if the theory fails there
    return result


def make_objective(
    model: Callable, name: str, tree: Any, observations: Observations, bounds: Any, priors: Any
) -> tuple[Objective, Vector]:
    """The checked objective, and the parameters `tree` as its vector."""
    vector, layout = flatten(name, tree)
    lower, upper, mean, width = in_dtype(
        spread_pairs("bounds", bounds, tree, (-np.inf, np.inf))
        + spread_pairs("priors", priors, tree, (0.0, np.inf), halves=False),
        vector.dtype,
    )
    require(("the mean of each prior", mean, FINITE), ("the width of each prior", width, _WIDTH))
    if not is_traced(vector, lower, upper):
        _require_inside(name, layout, vector, lower, upper)
    arrays, rest = eqx.partition(model, eqx.is_array)
    digest = fingerprint(
        lambda a, v: observations.flatten(eqx.combine(a, rest)(layout.unflatten(v)), v.dtype),
        arrays,
        vector,
    )
    return Objective(model, digest, layout, observations, lower, upper, mean, 1 / width), vector


def _require_inside(name: str, layout: Layout, *vectors: Any) -> None:
    for label, value, lower, upper in zip(layout.names, *vectors, strict=True):
        if not np.isfinite(value):
            raise ValueError(f"{name} must be finite, but {label} is {value}.")
        if not lower < upper:
            raise ValueError(
                f"The bounds of {label}, ({lower:g}, {upper:g}), must have lower < upper. "
                "To fix a parameter, make it a constant of the model."
            )
        if not lower <= value <= upper:
            raise ValueError(
                f"{name} is outside its bounds: {label} = {value:g}, not in [{lower:g}, {upper:g}]."
            )


@eqx.filter_jit
def _run(
    objective: Objective, start: Vector, optimizer: Any, max_steps: int
) -> tuple[FitResult, Array]:
    observations, layout = objective.observations, objective.layout
    valid = (
        observations.is_valid() & ((objective.lower <= start) & (start <= objective.upper)).all()
    )
    start = poison(start, valid)
    noise_is_known = observations.noise == "poisson" or observations.sigma is not None

    def search(vector: Vector, limit: Array) -> tuple[Point, Array]:
        if optimizer is None:
            return levenberg_marquardt(objective, vector, limit)
        return descend(objective, vector, optimizer, limit)

    def freedom(point: Point) -> Array:
        prior_count = (objective.prior_weight > 0).sum(dtype=start.dtype)
        return jnp.maximum(
            observations.expected_chi2(point.prediction) + prior_count - len(start), 0
        )

    def variance(point: Point) -> Array:
        dof = freedom(point)
        reduced = jnp.where(dof > 0, point.chi2 / dof, jnp.nan)
        if not noise_is_known:
            return reduced
        # Widen the errors only if χ² is too high by more than five of its standard deviations.
        return jnp.where(reduced > 1 + 5 * jnp.sqrt(2 / dof), reduced, 1)

    point, steps, errors = search_and_assess(objective, start, search, max_steps, variance)
    usable = valid & point.is_finite
    unit = 1 if noise_is_known else observations.unit(start.dtype)
    vector, stderr, covariance = poison((point.vector, errors.stderr, errors.covariance), usable)
    result = FitResult(
        params=layout.unflatten(vector),
        stderr=layout.unflatten(stderr),
        covariance=covariance,
        converged=objective.has_converged(point) & usable,
        at_bound=layout.unflatten(objective.is_on_bound(point)),
        undetermined=layout.unflatten(errors.undetermined),
        combinations=errors.combinations,
        chi2=point.chi2 * unit**2,
        dof=freedom(point),
        error_scale=jnp.sqrt(variance(point)) * unit,
        data=observations.data,
        mask=observations.mask,
        prediction=observations.unflatten(point.prediction),
        residuals=observations.unflatten(observations.mismatch(point.prediction).residuals * unit),
        steps=steps,
        names=layout.names,
        noise_is_known=noise_is_known,
    )
    return result, usable


def _explain_bad_start(objective: Objective, start: Vector) -> None:
    # On concrete values the model may raise an error of its own, which says more than NaN does.
    params = objective.layout.unflatten(jnp.asarray(start))
    output = as_arrays("the model's output", objective.model(params))
    masks = jax.tree.leaves(objective.observations.mask)
    for (path, values), used in zip(jax.tree.leaves_with_path(output), masks, strict=True):
        if len(bad := np.argwhere(np.atleast_1d(used & ~np.isfinite(values)))):
            raise ValueError(
                f"The model is not finite at the start, in {len(bad)} points, the first at "
                f"output{jax.tree_util.keystr(path)}{bad[0].tolist()}."
            )
    raise ValueError(
        "The model is finite at the start, but its derivatives, or χ², are not. "
        "Start away from points such as the square root of zero."
    )

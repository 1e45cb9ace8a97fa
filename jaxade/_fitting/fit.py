"""Maximum-likelihood fits of any differentiable model."""

import warnings
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, Literal, NamedTuple, NoReturn

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._checks import positive_integer
from .derivatives import (
    differentiable,
    estimate_of,
    exact_curve,
    explicit,
    frozen,
    with_explicit_model,
)
from .objective import Curve, Objective, Vector
from .optima import Findings, conclude, find_optima
from .problem import checked_function, make_objective
from .result import FitResult
from .staging import is_plain_call, row
from .surrogate import refine

Noise = Literal["poisson", "gaussian"]


class _Settings(NamedTuple):
    optimizer: Any
    max_steps: Array
    restarts: int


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
    restarts: int = 0,
    surrogate: Callable[[Any], Any] | None = None,
) -> FitResult:
    """Find the parameters under which the data are most likely, and their errors.

    It compiles once for each `model` and the constants that it reads, and runs under `jax.jit` and
    `jax.vmap`. There, a bad data set or start gives NaN and `converged == False` for its own fit.
    `jax.grad` gives the derivatives of the result with respect to the data, `sigma`, the priors,
    the bounds and whatever the model closes over. They are NaN if the fit has not converged.

    Args:
        model: maps a pytree like `start` to the expected data. For several curves that share
            parameters, return an array, list or dict of them.
        start: the first guess, as any pytree of numbers and arrays.
        data: shaped like the model's output.
        noise: "poisson" for counts, or "gaussian", which also takes complex data.
        bounds: (lower, upper) for any part of `start`, as in `{"mus": (0, None)}`.
        mask: True for the points to fit. Shaped like the data, or broadcast against each curve.
        optimizer: an optax optimiser, in place of Levenberg–Marquardt. It sees variables in
            which a step of 1 changes a parameter by about its starting size.
        sigma: the standard deviation of Gaussian noise, shaped as `mask` is. By default it is one
            unknown number, estimated from the residuals.
        priors: Gaussian (mean, standard deviation) for any part of `start`.
        max_steps: by default 200, or 5000 with an `optimizer`.
        restarts: how many further starts to search from. They are spread about `start` in a fixed
            pattern. The result is the best optimum, with its `.rivals`.
        surrogate: a fast approximation of a slow `model`, with the same parameters and output. It
            gives the slopes and takes the steps. `model` is evaluated only a few times, to correct
            it, and the result has the residuals of `model`.

    Returns:
        A `FitResult`, in the units of `start` and of the data. Print it for any cautions.

    Examples:
        >>> t = np.linspace(0.1, 3, 100)
        >>> def model(p):
        ...     slab = ja.Slab(ja.Medium(p["mus"], mua=p["mua"], n=1.4), 20.0)
        ...     return 1e6 * ja.transmittance(slab, t=t)
        >>> counts = np.random.default_rng(0).poisson(model({"mus": 1.0, "mua": 0.01}))
        >>> result = ja.fit(model, {"mus": 2.0, "mua": 0.02}, counts, bounds=(0, None))
        >>> print(f"{result.params['mus']:.2f} ± {result.stderr['mus']:.3f}")
        1.00 ± 0.001
    """
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must come from optax, as optax.lbfgs(); got {optimizer!r}.")
    if priors is not None and noise == "gaussian" and sigma is None:
        raise ValueError("priors need sigma: without it, the data have no weight to set against.")
    if isinstance(restarts, bool) or not isinstance(restarts, Integral) or restarts < 0:
        raise ValueError(f"restarts must be a number of starts, such as 16; got {restarts!r}.")
    if max_steps is None:
        max_steps = 200 if optimizer is None else 5000
    limit = np.array(min(positive_integer("max_steps", max_steps), 2**31 - 1), np.int32)
    settings = _Settings(optimizer, limit, int(restarts))

    role, stepping = ("model", model) if surrogate is None else ("surrogate", surrogate)
    exact = None if surrogate is None else checked_function("model", model)
    options = {"noise": noise, "mask": mask, "sigma": sigma, "bounds": bounds, "priors": priors}
    objective, vector = make_objective(stepping, start, data, names=(role, "start"), **options)
    if is_plain_call():
        return _fit_plainly(objective, exact, vector, settings)
    if exact is not None:
        exact = explicit(exact, objective.layout.unflatten(vector))
    return _fit_traced(objective, exact, vector, settings)


@eqx.filter_jit
def _fit_traced(
    objective: Objective, exact: Callable | None, start: Vector, settings: _Settings
) -> FitResult:
    objective = with_explicit_model(objective, start)
    fixed, fixed_exact, start = frozen((objective, exact, start))
    evaluate = None if exact is None else partial(exact_curve, fixed, fixed_exact)
    found = _solve(fixed, evaluate, start, settings)
    return conclude(objective, found, differentiable(objective, exact, row(found.optima, 0), None))


def _fit_plainly(
    objective: Objective, exact: Callable | None, start: Vector, settings: _Settings
) -> FitResult:
    """In NumPy around the compiled slopes. `exact` is never traced, so it may be any code."""
    held: dict[bytes, list[warnings.WarningMessage]] = {}

    def evaluate(model: Callable, vector: Vector) -> Curve:
        # Only the warnings at the optimum are about the result, and a further call would be slow.
        with warnings.catch_warnings(record=True, action="always") as caught:
            curve = exact_curve(objective, lambda p: model(jax.device_put(p)), vector)
        held[vector.tobytes()] = caught or []
        return curve

    with np.errstate(all="ignore"):
        slow = None if exact is None else partial(evaluate, exact)
        found = _solve(objective, slow, start, settings)
        best = row(found.optima, 0)
        if not best.point.is_finite:
            if held:
                output = objective.observations.unflatten(best.point.prediction)
                _require_finite("model", "the surrogate's optimum", objective, output)
            _explain_bad_start("model" if exact is None else "surrogate", objective, start)
        result = jax.device_put(conclude(objective, found, estimate_of(best)), may_alias=False)
    for warning in held.get(best.point.vector.tobytes(), ()):
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    if exact is None:  # on concrete values, so that it can warn if the theory fails there
        objective.model(result.params)
    return result


def _solve(
    objective: Objective,
    exact: Callable[[Vector], Curve] | None,
    start: Vector,
    settings: _Settings,
) -> Findings:
    found = find_optima(objective, start, *settings)
    if exact is None:
        return found
    return refine(objective, exact, start, found, settings.optimizer, settings.max_steps)


def _explain_bad_start(role: str, objective: Objective, start: Vector) -> NoReturn:
    # On concrete values the model may raise an error of its own, which says more than NaN does.
    output = objective.model(objective.layout.unflatten(jax.device_put(start)))
    _require_finite(role, "the start", objective, output)
    raise ValueError(
        f"The {role} is finite at the start, but its derivatives, or chi2, are not. "
        "Start away from points such as the square root of zero."
    )


def _require_finite(role: str, place: str, objective: Objective, output: Any) -> None:
    observations = objective.observations
    parts = jax.tree.leaves_with_path(observations.matching(role, output))
    for (path, values), used in zip(parts, jax.tree.leaves(observations.mask), strict=True):
        if len(bad := np.argwhere(np.atleast_1d(used & ~np.isfinite(values)))):
            raise ValueError(
                f"The {role} is not finite at {place}, in {len(bad)} points, the first at "
                f"output{jax.tree_util.keystr(path)}{bad[0].tolist()}."
            )

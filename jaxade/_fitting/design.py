"""What a planned measurement is sensitive to, and how well it can do."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels.arrays import namespace
from .containers import as_arrays
from .derivatives import differentiable, frozen, with_explicit_model
from .fit import Noise
from .objective import Objective, Vector
from .parameters import flatten
from .problem import make_objective
from .staging import branch, is_plain_call, matmul
from .uncertainty import Uncertainty, along_the_valley, second_opinion, standard_errors
from .verdict import Optimum, assess


def sensitivity(model: Callable[[Any], Any], params: Any) -> Any:
    """The logarithmic sensitivities ∂ln y/∂ln p of a signal y = model(params).

    Returns a pytree like `params`, each leaf of shape y.shape + the leaf's own shape. It is NaN
    where y is zero. For a complex y, the imaginary part is the sensitivity of the phase. A list
    or dict of signals gives a list or dict of such pytrees.

    Examples:
        >>> def total(mua):
        ...     return ja.transmittance(ja.Slab(ja.Medium(1.0, mua=mua, n=1.4), 20.0))
        >>> print(f"{ja.sensitivity(total, 0.01):.2f}")
        -1.47
    """
    vector, layout = flatten("params", params)

    def signal(vector: Vector) -> tuple[Any, Any]:
        return (as_arrays("the model's output", model(layout.unflatten(vector))),) * 2

    def relative(jacobian: Array, values: Array) -> Any:
        scales = jnp.broadcast_to(vector, jacobian.shape).astype(jacobian.dtype)
        divisor = jnp.where(values == 0, jnp.nan, values)[..., None]
        return layout.unflatten(jacobian * scales / divisor)

    return jax.tree.map(relative, *jax.jacfwd(signal, has_aux=True)(jnp.asarray(vector)))


def fisher_information(
    model: Callable[[Any], Any],
    params: Any,
    noise: Noise = "poisson",
    *,
    sigma: Any = None,
    mask: Any = None,
) -> Float[Array, "parameter parameter"]:
    """The Fisher information of data drawn from `model(params)`.

    Rows and columns follow `jax.tree.leaves(params)`. The other arguments are those of `ja.fit`,
    except that Gaussian noise needs its `sigma`.
    """
    problem = _plan(model, params, noise, sigma, mask, None)
    if not is_plain_call():
        return eqx.filter_jit(_information)(*problem)
    with np.errstate(all="ignore"):
        return jnp.asarray(_information(*problem))


def cramer_rao(
    model: Callable[[Any], Any],
    params: Any,
    noise: Noise = "poisson",
    *,
    sigma: Any = None,
    mask: Any = None,
    priors: Any = None,
) -> Any:
    """The least standard errors of any unbiased fit, shaped like `params`.

    They are infinite for what `ja.fit` would call undetermined. The arguments are those of
    `fisher_information`, and `priors` those of `ja.fit`.
    """
    objective, vector = _plan(model, params, noise, sigma, mask, priors)
    if not is_plain_call():
        return objective.layout.unflatten(_least_errors(objective, vector))
    with np.errstate(all="ignore"):
        errors = _look_around(objective, vector).errors
        return jax.device_put(objective.layout.unflatten(standard_errors(errors.moves, errors)))


def _plan(
    model: Callable, params: Any, noise: Noise, sigma: Any, mask: Any, priors: Any
) -> tuple[Objective, Vector]:
    if noise == "gaussian" and sigma is None:
        raise ValueError("A planned measurement with Gaussian noise needs its sigma.")
    vector, layout = flatten("params", params)
    expected = model(layout.unflatten(jnp.asarray(vector)))
    options = {"noise": noise, "mask": mask, "sigma": sigma, "priors": priors}
    return make_objective(model, params, expected, names=("model", "params"), **options)


def _information(objective: Objective, vector: Vector) -> Array:
    prediction, jacobian = objective.expand(vector)
    rows = objective.weighted(jacobian, objective.observations.mismatch(prediction).information)
    return matmul(rows, rows.T)


@eqx.filter_jit
def _least_errors(objective: Objective, vector: Vector) -> Vector:
    objective = with_explicit_model(objective, vector)
    found = _look_around(*frozen((objective, vector)))
    return standard_errors(differentiable(objective, None, found, vector).moves, found.errors)


def _look_around(objective: Objective, vector: Vector) -> Optimum:
    """The verdict that a search would give if it ended at `vector`, for the stated noise."""
    xp = namespace(vector)

    def look(at: Vector) -> Optimum:
        point, variance = objective.linearise(at), xp.ones((), vector.dtype)
        return assess(objective, point, xp.int32(0), vector, variance)

    def revised() -> Uncertainty:
        aside = look(along_the_valley(objective, vector, here.errors, abs(vector)))
        return second_opinion(here.errors, here.point, aside.errors, aside.point)

    here = look(vector)
    return here._replace(
        errors=branch(here.errors.undetermined.any(), revised, lambda: here.errors)
    )

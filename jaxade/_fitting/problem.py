"""The arguments of a fit, checked and turned into an objective and a vector."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._checks import FINITE, POSITIVE, Requirement, as_array, require
from .._kernels.arrays import is_traced
from .._kernels.fingerprint import fingerprint
from .containers import as_arrays
from .objective import Objective, Vector
from .observations import observe
from .parameters import Layout, by_name, flatten, in_dtype, spread_pairs

_WIDTH = Requirement(lambda width: width > 0, POSITIVE.description)


def make_objective(
    model: Callable,
    tree: Any,
    data: Any,
    *,
    names: tuple[str, str],
    noise: str,
    mask: Any,
    sigma: Any,
    bounds: Any = None,
    priors: Any = None,
) -> tuple[Objective, Vector]:
    """The objective, and the parameters as its vector. Messages call `model` and `tree` `names`."""
    (role, name), tree = names, by_name(tree)
    vector, layout = flatten(name, tree)
    lower, upper, mean, width = in_dtype(
        spread_pairs("bounds", bounds, tree, (-np.inf, np.inf))
        + spread_pairs("priors", priors, tree, (0.0, np.inf), halves=False),
        vector.dtype,
    )
    require(("the mean of each prior", mean, FINITE), ("the width of each prior", width, _WIDTH))
    if not is_traced(vector, lower, upper):
        _require_inside(name, layout, vector, lower, upper)
    model = checked_function(role, model)
    digest, shapes = _trace(role, model, layout.unflatten(vector))
    observations = observe(data, mask, noise, sigma, vector.dtype, like=shapes)
    observations.matching(role, shapes)
    return Objective(model, digest, layout, observations, lower, upper, mean, 1 / width), vector


def checked_function(name: str, function: Callable) -> Callable:
    """With the arrays that it holds as a pytree checked like any others."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of the parameters, got {function!r}.")

    def convert(leaf: Any) -> Any:
        return as_array(f"An array of the {name}", leaf) if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(convert, function)


def _trace(role: str, model: Callable, params: Any) -> tuple[bytes, Any]:
    """The model's fingerprint, and empty stand-ins for its output, from one trace."""
    arrays, rest = eqx.partition(model, eqx.is_array)
    shapes = []

    def stand_in(array: Any) -> np.ndarray:
        return np.broadcast_to(np.zeros((), array.dtype), array.shape)

    def output(arrays: Any, params: Any) -> Any:
        values = as_arrays(f"the {role}'s output", eqx.combine(arrays, rest)(params))
        shapes.append(jax.tree.map(stand_in, values))
        return values

    return fingerprint(output, arrays, params), shapes[0]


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

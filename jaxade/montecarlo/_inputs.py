"""Checks of what the user hands to a simulation."""

from numbers import Real
from typing import Any

import jax
import numpy as np

from .._checks import (
    FINITE,
    INCREASING,
    Numbers,
    Requirement,
    as_floats,
    require,
    require_edges,
)
from .._kernels.arrays import is_traced
from .._media.medium import MacroscopicMedium, require_one_medium


def require_concrete(*arguments: Any) -> None:
    if is_traced(arguments):
        raise TypeError(
            "Monte Carlo cannot run under jax.jit, jax.vmap, jax.grad or ja.sweep: it compiles "
            "and spreads its own work, and has no gradient. Call it in a Python loop; new values "
            "do not recompile it."
        )


def require_medium(medium: Any) -> None:
    """One microscopic medium, checked again because a NaN would make a walk endless."""
    if isinstance(medium, MacroscopicMedium):
        raise TypeError(
            "Monte Carlo cannot simulate a MacroscopicMedium, which has no scattering coefficient "
            "or phase function. Give a ja.Medium; ja.invert_diffusion finds mus from D."
        )
    require_one_medium(medium)
    require(*medium.conditions)


def photon_count(photons: Any) -> int:
    """A whole number, which may be written as a float such as 1e6."""
    number = np.asarray(photons)[()]
    if not isinstance(number, Real):
        raise TypeError(f"photons must be a whole number, got {photons!r}.")
    if not (2 <= number < np.inf and number == int(number)):
        raise ValueError(
            f"photons must be a whole number, and at least 2 for a standard error, got {photons!r}."
        )
    return int(number)


def seed_from(key: Any) -> np.ndarray:
    """Two words drawn from a typed or a legacy key."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and shape == (2,)):
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), got {key!r}.")
    with jax.core.eval_context():
        return np.asarray(jax.random.bits(key, (2,), np.uint32))


def bin_edges(name: str, edges: Numbers, *needs: Requirement) -> np.ndarray:
    (array,) = as_floats(**{name: edges})
    require((name, array, FINITE))
    require_edges(name, array, INCREASING._replace(description="strictly increasing"))
    require(*((name, array, need) for need in needs))
    return np.asarray(array, np.float64)

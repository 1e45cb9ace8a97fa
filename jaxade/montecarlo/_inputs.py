"""Checks of what the user hands to a simulation."""

from contextlib import suppress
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

_GENERATORS = None, "threefry2x32", "rbg", "philox2x32"  # the default, then one of each key size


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
    with jax.core.eval_context():
        typed = _typed(key)
        if typed is None or typed.shape != ():
            raise TypeError(
                f"key must be one JAX random key, such as jax.random.key(0), got {key!r}."
            )
        return np.asarray(jax.random.bits(typed, (2,), np.uint32))


def _typed(key: Any) -> Any:
    """A legacy key does not name its generator, so take the first that has keys of its size."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    for generator in _GENERATORS if dtype == np.uint32 else ():
        # Another size is a TypeError, and a generator that this JAX lacks is a ValueError.
        with suppress(TypeError, ValueError):
            return jax.random.wrap_key_data(key, impl=generator)
    return None


def bin_edges(name: str, edges: Numbers, *needs: Requirement) -> np.ndarray:
    (array,) = as_floats(**{name: edges})
    require((name, array, FINITE))
    require_edges(name, array, INCREASING._replace(description="strictly increasing"))
    require(*((name, array, need) for need in needs))
    return np.asarray(array, np.float64)

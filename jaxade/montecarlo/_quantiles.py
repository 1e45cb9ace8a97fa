"""Drawing from a distribution whose inverse has no closed form, through a table of quantiles."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Cells of equal probability. No probability is off by more than one cell's, and a table still fits
# in a core's cache.
CELLS = 2**16


def tabulate(values: np.ndarray, cumulative: np.ndarray) -> Float[np.ndarray, " quantile"]:
    """The `CELLS` + 1 quantiles of a distribution given on a fine, increasing grid of values."""
    rising = np.maximum.accumulate(cumulative)  # rounding can make it dip where it is flat
    return np.interp(np.linspace(rising[0], rising[-1], CELLS + 1), rising, values)


def draw(tables: Array, uniform: Array, row: Array | int = 0) -> Array:
    """The value at a uniform number below 1, from one of several tables laid end to end."""
    place = uniform * CELLS
    cell = jnp.floor(place)
    first = cell.astype(np.int32) + row * (CELLS + 1)
    low, high = (jnp.take(tables, first + step, mode="clip") for step in (0, 1))
    return low + (place - cell) * (high - low)

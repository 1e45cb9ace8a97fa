"""Histograms in 64-bit fixed point.

Integer sums are exact at any count and in any order. Float32 sums stop counting at 2^24, round
every weight near 1 to 1 long before that, and on a GPU differ from run to run.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt64

UNIT = 2.0**32  # the integer that stands for a weight of 1
# A photon's fate. Only the first two have histograms; `MISSED` left outside the aperture.
FRONT, BACK, CUT, TRAPPED, MISSED = range(5)
_UNDETECTED = 3

MAX_CELLS = 2**27  # 2 GiB, of which the result needs a few copies
_CELL_BYTES = 16


def grid_shape(edges: Sequence[Any]) -> tuple[int, ...]:
    """(face, x, y, t). An axis has one more bin at each end, or a single one if it has no edges."""
    return 2, *(1 if axis is None else len(axis) + 1 for axis in edges)


def tally_bytes(edges: Sequence[Any]) -> int:
    """The memory of one worker's tally. Raises if even one is too large."""
    cells = math.prod(grid_shape(edges))
    if cells > MAX_CELLS:
        raise ValueError(
            f"The joint histogram of these edges has {cells:.3g} cells, above {MAX_CELLS:.3g}. Use "
            "fewer bins, or one run for x and y and another, with the same key, for t."
        )
    return cells * _CELL_BYTES


def empty_tally(edges: Sequence[Any]) -> np.ndarray:
    """Sums of weights and of their squares: for each cell, and last for the other fates."""
    return np.zeros((math.prod(grid_shape(edges)) + _UNDETECTED, 2), np.uint64)


@partial(jax.jit, donate_argnums=0)
def record(
    tally: UInt64[Array, "cell 2"], exits: Float[Array, "exit 5"], edges: Sequence[Any]
) -> UInt64[Array, "cell 2"]:
    """Add rows of (weight, fate, x, y, path) to the tally. A bin holds its lower edge."""
    weight, fate, *coordinates = exits.T
    cell = fate = fate.astype(np.int32)
    for values, axis in zip(coordinates, edges, strict=True):
        if axis is not None:
            place = jnp.searchsorted(axis, values, side="right")
            cell = cell * (len(axis) + 1) + place.astype(np.int32)
    cell = jnp.where(fate < CUT, cell, len(tally) - _UNDETECTED + fate - CUT)
    scores = jnp.round(jnp.stack([weight, weight * weight], axis=1) * UNIT)
    return tally.at[cell].add(scores.astype(np.uint64))


def unpack(tally: np.ndarray, edges: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The two sums in units of weight: with axes (2, face, x, y, t), and (2, other fate)."""
    sums = tally.T / UNIT
    return sums[:, :-_UNDETECTED].reshape(2, *grid_shape(edges)), sums[:, -_UNDETECTED:]

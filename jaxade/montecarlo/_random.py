"""Random numbers addressed by photon and step, so that a path does not depend on its lane.

The generator is Threefry-2x32 with 20 rounds (Salmon et al., SC 2011), JAX's own. It is written
out here because `jax.random` takes no counter for each element, and runs its rounds on a CPU as a
loop over whole arrays, where these fuse into one pass.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, UInt32, UInt64

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA


class Stream(NamedTuple):
    """Where each lane is in the random numbers of its photon."""

    seed: UInt32[Array, "2"]
    photon: UInt32[Array, " lane"]
    step: UInt32[Array, "..."]

    def bits(self) -> UInt64[Array, " lane"]:
        return random_bits(*self)

    def after(self, steps: Any) -> "Stream":
        return self._replace(step=self.step + steps.astype(np.uint32))


@jax.jit
def random_bits(
    seed: UInt32[Array, "2"], photon: UInt32[Array, " lane"], step: UInt32[Array, "..."]
) -> UInt64[Array, " lane"]:
    """64 bits for each pair of counters. One array, since XLA would compute two halves twice."""
    keys = seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(_PARITY)
    a, b = photon + keys[0], step + keys[1]
    for group in range(1, 6):
        for places in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = a ^ ((b << places) | (b >> (32 - places)))
        a, b = a + keys[group % 3], b + (keys[(group + 1) % 3] + np.uint32(group))
    return (a.astype(np.uint64) << 32) | b.astype(np.uint64)


def uniforms(bits: UInt64[Array, " lane"], dtype: Any) -> tuple[Float[Array, " lane"], ...]:
    """Three independent numbers in (0, 1), of 25, 23 and 16 bits. Only the first may round to 1."""

    def midpoint(shift: int, width: int) -> Array:
        cell = (bits >> shift).astype(np.int32) & (2**width - 1)
        return (cell.astype(dtype) + 0.5) * 2.0**-width

    return midpoint(39, 25), midpoint(16, 23), midpoint(0, 16)


def unit_circle(turn: Float[Array, " lane"]) -> tuple[Array, Array]:
    """The cosine and sine of 2π (turn − 1/2), to 1e-8. XLA's own are not vectorised on a CPU.

    They come from a Padé form of the half angle's tangent, so their squares sum to 1 exactly.
    """
    half = (turn - 0.5) * np.pi
    square = half * half
    rise = half * (135135 - square * (17325 - square * (378 - square)))
    run = 135135 - square * (62370 - square * (3150 - 28 * square))
    norm = run * run + rise * rise
    return (run - rise) * (run + rise) / norm, 2 * rise * run / norm

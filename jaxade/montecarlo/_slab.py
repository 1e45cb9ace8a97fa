"""The quick walk: one scattering layer, lit along its normal."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._flight import Body, Outcome, fly
from ._layers import Layers
from ._random import Stream
from ._scattering import Lanes, Scatterer, Vector


class InSlab(NamedTuple):
    position: Vector
    direction: Vector
    path: Lanes


class SlabWalk(NamedTuple):
    """How photons start, move and end in a slab or a half-space."""

    body: Body
    mua: Any
    n: Any
    max_path: Any
    steps_per_round: Any

    @classmethod
    def of(cls, layers: Layers, max_path: float) -> "SlabWalk":
        medium: Any = layers.media[0]
        (thickness,), (n,) = layers.thickness, layers.n
        body = Body(Scatterer.of(medium), thickness, n / layers.n_ext)
        # Long rounds leave finished lanes idle and short ones tally often. The best length grows
        # as the root of a photon's steps, which grow as the optical thickness.
        trace = np.asarray(medium.tensor).trace()
        steps = np.int32(np.clip(6 * np.sqrt(trace.dtype.type(thickness) * trace / 3), 4, 64))
        return cls._make((*layers.cast((body, layers.mua[0], n, max_path)), steps))

    def launch(self, entry: Vector, stream: Stream) -> InSlab:
        zero = jnp.zeros_like(entry[0])
        return InSlab((*entry, zero), (zero, zero, zero + 1), zero)

    def advance(self, state: InSlab, busy: Array, stream: Stream) -> tuple[InSlab, Array, Array]:
        """The photons one round later, which of them escaped, and how often each scattered."""
        flight, _ = fly(
            self.body, state.position, state.direction, busy, stream, self.steps_per_round
        )
        moved = InSlab(flight.position, flight.direction, state.path + flight.path)
        return moved, ~flight.inside, flight.events

    def outcome(self, state: InSlab) -> Outcome:
        (x, y, z), (u, v, _), path = state
        return Outcome(
            x,
            y,
            delay=path,
            absorption=self.mua * jnp.minimum(path, self.max_path),
            at_back=z > 0,
            lateral=self.n**2 * (u * u + v * v),
            cut=path > self.max_path,
            trapped=jnp.zeros_like(path, bool),
        )

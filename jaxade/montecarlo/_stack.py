"""The general walk: any layers, lit from any direction.

A round is made of legs. In a leg each photon looks up its layer once, flies in it for a few steps
or until it meets a face, and is then mirrored or refracted there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float64, Int32

from .._media.fresnel import polarised_reflectances
from ._flight import Body, Outcome, fly
from ._layers import Layers
from ._random import Stream, uniforms
from ._scattering import Lanes, Scatterer, Vector, select
from ._source import Source

# A photon that meets this many faces in a row is given up. That takes some seconds, and the chance
# to leave at each is then near the resolution of the random numbers.
MAX_BOUNCES = 2**20

_ROWS = 32  # tables are padded to a multiple of this, so that more layers seldom recompile
_CROSSING_STEPS = 3  # what the rest of a leg costs, in steps


class Ray(NamedTuple):
    """The polar angle where the photon last scattered, as n and (n cos θ)² there.

    Snell's law gives the angle in every other layer from these. Refracting from face to face would
    instead let rounding push a photon past the critical angle of the face by which it came in.
    """

    n: Lanes
    normal: Lanes

    def normal_in(self, n: Lanes) -> Lanes:
        """(n cos θ)² in another medium; not positive if the ray cannot be there."""
        return (n - self.n) * (n + self.n) + self.normal


class InStack(NamedTuple):
    layer: Int32[Array, " lane"]  # from 1; the outside is 0 at the front, and one past the last
    position: Vector  # z is from the top of the layer, so a thin one keeps its precision
    direction: Vector
    ray: Ray
    bounces: Int32[Array, " lane"]  # faces met since the last scattering event
    # In float32 a short leg would vanish beside a long crossing of a clear layer.
    path: Float64[Array, " lane"]
    delay: Float64[Array, " lane"]
    absorption: Float64[Array, " lane"]


class StackWalk(NamedTuple):
    """How photons start, move and end in a stack. Tables have the rows of `InStack.layer`."""

    scatterers: Scatterer
    thickness: Any
    mua: Any
    n: Any
    source: Source
    max_path: Any
    max_bounces: Any
    count: Any
    steps_per_leg: Any
    legs_per_round: Any

    @classmethod
    def of(cls, layers: Layers, source: Source, max_path: float) -> "StackWalk":
        count = len(layers.media)
        spare = -(count + 2) % _ROWS
        padding = 1, 1 + spare
        tables = (
            Scatterer.of_layers(layers.media, padding),
            np.pad(layers.thickness, padding),
            np.pad(layers.mua, padding),
            np.pad(layers.indices, (0, spare), "edge"),
        )
        counts = map(np.int32, (MAX_BOUNCES, count, *_pace(layers)))
        return cls._make((*layers.cast((*tables, source)), np.float64(max_path), *counts))

    @property
    def steps_per_round(self) -> Array:
        return self.legs_per_round * (self.steps_per_leg + 1)

    def launch(self, entry: Vector, stream: Stream) -> InStack:
        zero = jnp.zeros_like(entry[0])
        u, v, w = self.source.directions(stream)
        ray = Ray(zero + self.source.n, (self.source.n * w) ** 2)
        ratio = self.source.n / self.n[1]
        direction = ratio * u, ratio * v, jnp.sqrt(ray.normal_in(self.n[1])) / self.n[1]
        none, nothing = zero.astype(np.int32), zero.astype(np.float64)
        return InStack(none + 1, (*entry, zero), direction, ray, none, nothing, nothing, nothing)

    def advance(self, state: InStack, busy: Array, stream: Stream) -> tuple[InStack, Array, Array]:
        """The photons one round later, which of them escaped, and how often each scattered."""

        def leg(done: Array, carried: tuple[InStack, Array]) -> tuple[InStack, Array]:
            state, events = carried
            own = stream.after(done * (self.steps_per_leg + 1))
            state, more = self._leg(state, busy & self._holds(state), own)
            return state, events + more

        start = state, jnp.zeros_like(stream.step)
        state, events = jax.lax.fori_loop(0, self.legs_per_round, leg, start)
        return state, ~self._holds(state), events

    def outcome(self, state: InStack) -> Outcome:
        (x, y, _), (u, v, _) = state.position, state.direction
        return Outcome(
            x,
            y,
            delay=state.delay.astype(x.dtype),
            absorption=state.absorption.astype(x.dtype),
            at_back=state.layer > 0,
            lateral=_rows(self.n, state.layer) ** 2 * (u * u + v * v),
            cut=state.path > self.max_path,
            trapped=self._holds(state) & (state.bounces > self.max_bounces),
        )

    def _holds(self, state: InStack) -> Array:
        return (state.layer > 0) & (state.layer <= self.count)

    def _leg(self, state: InStack, inside: Array, stream: Stream) -> tuple[InStack, Array]:
        n, mua, thickness = _rows((self.n, self.mua, self.thickness), state.layer)
        scatterer = _rows(self.scatterers._replace(versines=None), state.layer)
        body = Body(scatterer._replace(versines=self.scatterers.versines), thickness, None)
        flight, bits = fly(
            body, state.position, state.direction, inside, stream, self.steps_per_leg
        )
        at_face, scattered = inside & ~flight.inside, flight.events > 0
        path, slowness, mua = (a.astype(np.float64) for a in (flight.path, n / self.n[1], mua))
        state = InStack(
            state.layer,
            flight.position,
            flight.direction,
            Ray(*select(scattered, (n, (n * flight.direction[2]) ** 2), state.ray)),
            bounces=jnp.where(scattered, 0, state.bounces) + at_face.astype(np.int32),
            path=state.path + path,
            delay=state.delay + slowness * path,
            absorption=state.absorption + mua * jnp.clip(self.max_path - state.path, 0, path),
        )
        return self._refract(state, at_face, n, uniforms(bits, n.dtype)[1]), flight.events

    def _refract(self, state: InStack, at_face: Array, n: Lanes, uniform: Lanes) -> InStack:
        """Photons at a face, already mirrored, pass it instead with the Fresnel probability."""
        (x, y, z), (u, v, w) = state.position, state.direction
        downwards = w < 0
        beyond = jnp.where(downwards, state.layer + 1, state.layer - 1)
        n_beyond, thickness = _rows((self.n, self.thickness), beyond)
        cosine = jnp.sqrt(jnp.maximum(state.ray.normal_in(n_beyond), 0)) / n_beyond
        ratio = n / n_beyond
        s, p = polarised_reflectances(abs(w), cosine, ratio)
        passes = at_face & (cosine > 0) & (uniform > (s + p) / 2)
        refracted = ratio * u, ratio * v, jnp.where(downwards, cosine, -cosine)
        return state._replace(
            layer=jnp.where(passes, beyond, state.layer),
            position=(x, y, jnp.where(passes, jnp.where(downwards, 0, thickness), z)),
            direction=select(passes, refracted, state.direction),
        )


def _rows(tables: Any, layer: Array) -> Any:
    """Each lane's own entry of tables whose last axis is the layer."""
    return jax.tree.map(lambda table: jnp.take(table, layer, axis=-1, mode="clip"), tables)


def _pace(layers: Layers) -> tuple[int, int]:
    """Steps in a leg and legs in a round. They set the speed, and not the statistics.

    Long legs leave lanes waiting at a face and short ones look up often, so the best length grows
    as the root of the events between faces. Rounds follow the rule of a slab.
    """
    # Beyond this optical thickness, longer legs and rounds gain nothing.
    optical = np.minimum(layers.thickness * layers.mus, 200)
    steps = int(np.clip(2 * np.sqrt(optical.mean()), 1, 32))
    work = np.clip(6 * np.sqrt((optical + _CROSSING_STEPS).sum()), 4, 128)
    return steps, int(np.ceil(work / (steps + _CROSSING_STEPS)))

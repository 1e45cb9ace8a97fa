"""Photons within one homogeneous layer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, UInt32

from .._media.fresnel import fresnel_reflectance
from ._random import Stream, uniforms
from ._scattering import Lanes, Scatterer, Vector, free_path, moved, scatter, select


class Body(NamedTuple):
    """A scatterer between two faces. A half-space is infinitely thick."""

    scatterer: Scatterer
    thickness: Any
    index: Any  # inside over outside, at the front and at the back; `None` stops photons at a face


class Flight(NamedTuple):
    position: Vector
    direction: Vector  # mirrored at every face, also at the last
    inside: Bool[Array, " lane"]  # a lane that is not stays as it is
    path: Lanes
    events: UInt32[Array, " lane"]


class Outcome(NamedTuple):
    """What the tally needs to know of a photon, should it end now."""

    x: Lanes
    y: Lanes
    delay: Lanes  # the time since launch, as a path in the first layer
    absorption: Lanes  # the integral of μa, up to the path limit
    at_back: Bool[Array, " lane"]
    lateral: Lanes  # (n sin θ)², which refraction keeps
    cut: Bool[Array, " lane"]  # past the path limit
    trapped: Bool[Array, " lane"]


def fly(
    body: Body, position: Vector, direction: Vector, inside: Array, stream: Stream, steps: Array
) -> tuple[Flight, Array]:
    """Take `steps` steps, each to the next scattering event or to a face, whichever is nearer.

    Also returns the random bits of the step after those.
    """

    def advance(taken: Array, state: tuple[Flight, Array]) -> tuple[Flight, Array]:
        # Drawn one step ahead: XLA stores what a loop carries, and recomputes the rest per use.
        return _step(body, *state), stream.after(taken + 1).bits()

    # A flight sums its own path, since in float32 a single step can vanish beside a long path.
    path, events = jnp.zeros_like(position[0]), jnp.zeros_like(stream.step)
    start = Flight(position, direction, inside, path, events)
    return jax.lax.fori_loop(0, steps, advance, (start, stream.bits()))


def _step(body: Body, flight: Flight, bits: Array) -> Flight:
    (x, y, z), (u, v, w) = flight.position, flight.direction
    for_length, for_fate, for_azimuth = uniforms(bits, z.dtype)

    length = jnp.where(flight.inside, free_path(body.scatterer, flight.direction, for_length), 0)
    unbounded_z = z + length * w
    new_z = jnp.clip(unbounded_z, 0, body.thickness)
    at_face = new_z != unbounded_z
    # The rest of a cut step is dropped: lengths have no memory, and a mirrored direction needs a
    # new rate anyway when the axes are tilted.
    length = jnp.where(at_face, (new_z - z) / w, length)

    stops = at_face
    if body.index is not None:
        # A step either meets a face or scatters, so one number serves both.
        index = jnp.where(w < 0, body.index[0], body.index[1])
        stops &= for_fate > fresnel_reflectance(abs(w), index)
    scatters = flight.inside & ~at_face
    scattered = scatter(body.scatterer, flight.direction, for_fate, for_azimuth)
    return Flight(
        position=(*moved((x, y), (u, v), length), new_z),
        direction=select(scatters, scattered, (u, v, jnp.where(at_face, -w, w))),
        inside=flight.inside & ~stops,
        path=flight.path + length,
        events=flight.events + scatters.astype(np.uint32),
    )

"""The signal of a sample at one spatial frequency and one complex rate.

That transform adds s/v + i q·ŝ to μa, and leaves a problem in z alone. It is solved from the
bottom up: each layer and each face is added on top of all that lies below it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._kernels.arrays import dot
from .._samples.domains import Wave
from .column import Column
from .directions import Azimuths, Cuts, make_bands
from .doubling import SEEN, Response, add, layer_response
from .faces import Face, Signal, entering_flux, face_response, make_face, paths_between
from .rays import Rays
from .scattering import Collisions, collisions
from .steps import Demand, count_doublings, deep_enough


class Discretised(NamedTuple):
    """All that does not depend on the wave. Layers and inner faces are stacked."""

    column: Column
    layers: Collisions
    front: Face
    inner: Face | None
    back: Face | None


def discretise(
    column: Column, cuts: Cuts, azimuths: Azimuths, beam: Rays, beam_azimuth: Array
) -> Discretised:
    places = [layer + 1 for layer in column.scattering]
    bands = map_layers(lambda place: make_bands(column, place, cuts), np.array(places, np.int32))
    layers = map_layers(lambda own: collisions(column, own, azimuths, beam, beam_azimuth), bands)

    def face(path: Any, *sides: Any) -> Face:
        return make_face(column, path, sides, azimuths, beam, beam_azimuth, 2 * cuts.nodes + 2)  # type: ignore[arg-type]

    front = face(part_of(paths_between([0, places[0]]), 0), None, part_of(bands, 0))
    inner = back = None
    if len(places) > 1:
        neighbours = part_of(bands, np.s_[:-1]), part_of(bands, np.s_[1:])
        inner = map_layers(lambda parts: face(*parts), (paths_between(places), *neighbours))
    if column.is_bounded:
        back = face(part_of(paths_between([places[-1], column.back]), 0), part_of(bands, -1), None)
    return Discretised(column, layers, front, inner, back)


def scattered_light(
    sample: Discretised,
    signals: tuple[Signal, ...],
    wave: Wave,
    z: Array | None,
    is_diffuse: bool,
    demand: Demand,
) -> Array:
    """The signals, less what has stayed in the beam or never reached a scattering layer."""
    column = sample.column
    holds, depths = (None, None) if z is None else column.locate(z)

    def with_layer(below: Response | None, layer: Any, own: Collisions) -> Response:
        rates, sinks = layer_rates(column, layer, own, wave, signals)

        def with_part(below: Response, thickness: Array) -> Response:
            count = count_doublings(column, layer, own, thickness, demand)
            return add(*layer_response(rates, sinks, thickness, count), below)

        thickness = column.thickness[layer]
        if below is None:
            mirror = jnp.eye(sinks.shape[1], dtype=sinks.dtype)
            below = Response(mirror, mirror[:0], jnp.zeros_like(sinks))
            thickness = deep_enough(column, wave)
        elif depths is not None:
            thickness = thickness - depths[layer]
        if holds is None or depths is None:
            return with_part(below, thickness)

        def then_probe(below: Response, part: tuple[Array, Array]) -> tuple[Response, None]:
            below, probe = with_part(below, part[0]), (part[1] * own.secant).at[0].set(0)
            seen = probe + dot(probe, below.reflected)
            return below._replace(tallies=below.tallies.at[SEEN].add(seen)), None

        parts = jnp.stack([thickness, depths[layer]]), jnp.stack([holds[layer], 0 * thickness])
        return jax.lax.scan(then_probe, below, parts)[0]

    def with_face_and_layer(below: Response, parts: tuple) -> tuple[Response, None]:
        face, layer, own = parts
        down, up = face_response(column, face, wave, z, signals)
        return with_layer(add(down, up, below), layer, own), None

    below = None
    if sample.back is not None:
        below = face_response(column, sample.back, wave, z, signals)[0]
    layers = np.array(column.scattering, np.int32)
    below = with_layer(below, layers[-1], part_of(sample.layers, -1))
    if sample.inner is not None:
        upper = sample.inner, layers[:-1], part_of(sample.layers, np.s_[:-1])
        below, _ = jax.lax.scan(with_face_and_layer, below, upper, reverse=True)

    return lit_from_outside(sample, signals, wave, z, is_diffuse, below).tallies[SEEN, 0]


def layer_rates(
    column: Column, layer: Any, own: Collisions, wave: Wave, signals: tuple[Signal, ...]
) -> tuple[Array, Array]:
    """The rates and the sinks that `layer_response` takes."""
    identity = jnp.eye(len(own.secant), dtype=own.secant.dtype)
    extinction = wave.extinction(column.slowness[layer] * identity, own.sx, own.sy)
    extinction = (column.mua[layer] * identity + extinction) * own.secant
    each_hemisphere = np.eye(*own.rates.shape[:2], dtype=identity.dtype)[..., None, None]
    loss = extinction.sum(0)
    sinks = jnp.stack([loss, *(loss * (signal == "absorptance") for signal in signals)])
    return own.rates + each_hemisphere * extinction, sinks


def lit_from_outside(
    sample: Discretised,
    signals: tuple[Signal, ...],
    wave: Wave,
    z: Array | None,
    is_diffuse: bool,
    below: Response,
) -> Response:
    """The front face on top of `below`. Its one column is the incident light."""
    _, outward = face_response(sample.column, sample.front, wave, z, signals)
    source = entering_flux(sample.column, sample.front, wave, is_diffuse)[:, None]
    inward = Response(source[:0], source, jnp.zeros((1 + len(signals), 1), source.dtype))
    return add(inward, outward, below)


def part_of(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def map_layers(function: Any, stacked: Any) -> Any:
    """Over the layers. A single one needs no loop, which is quicker to compile."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.lax.map(function, stacked)
    return part_of(function(part_of(jax.tree.map(jnp.asarray, stacked), 0)), None)

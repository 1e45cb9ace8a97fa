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
from .._kernels.matrices import adjugate, determinant
from .._samples.domains import Wave
from .column import Column
from .directions import Azimuths, Cuts, make_bands
from .doubling import MAX_DOUBLINGS, SEEN, Response, add, layer_response
from .faces import Face, Signal, entering_flux, face_response, make_face, paths_between
from .rays import Rays
from .scattering import Collisions, collisions

# A half-space is cut off, by a mirror, where its slowest mode has decayed by exp(−this).
_DEEP = 20.0
# The trapezoid rule lets a mode that should die at once through with exp(−4^(n + 1)/(k L)), for n
# doublings. This many times k L in 4^n makes that exp(−40).
_STIFFNESS = 10.0
# The least k L that is provided for, which is that of an inversion's rising edge, and the most.
_EXPONENTS = 10.0, 100.0
# The count is a step function of the sample, so its error must be too small to disturb a fit.
_SHARE_OF_RTOL = 0.03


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
    bands = _map(lambda place: make_bands(column, place, cuts), np.array(places, np.int32))
    layers = _map(lambda own: collisions(column, own, azimuths, beam, beam_azimuth), bands)

    def face(path: Any, *sides: Any) -> Face:
        return make_face(column, path, sides, azimuths, beam, beam_azimuth, 2 * cuts.nodes + 2)  # type: ignore[arg-type]

    front = face(_at(paths_between([0, places[0]]), 0), None, _at(bands, 0))
    inner = back = None
    if len(places) > 1:
        neighbours = _at(bands, np.s_[:-1]), _at(bands, np.s_[1:])
        inner = _map(lambda parts: face(*parts), (paths_between(places), *neighbours))
    if column.is_bounded:
        back = face(_at(paths_between([places[-1], column.back]), 0), _at(bands, -1), None)
    return Discretised(column, layers, front, inner, back)


def scattered_light(
    sample: Discretised,
    signals: tuple[Signal, ...],
    wave: Wave,
    z: Array | None,
    is_diffuse: bool,
    asked: Wave,
    rtol: float,
) -> Array:
    """The signals, less the light that has stayed in the beam or never reached a scattering layer.

    The doublings keep `rtol` at the wave `asked`, and with the same number any wave that matters
    to an inversion around it.
    """
    column = sample.column
    holds, depths = (None, None) if z is None else column.locate(z)

    def with_layer(below: Response | None, layer: Any, own: Collisions) -> Response:
        identity = jnp.eye(len(own.secant), dtype=own.secant.dtype)
        extinction = wave.extinction(column.slowness[layer] * identity, own.sx, own.sy)
        extinction = (column.mua[layer] * identity + extinction) * own.secant
        rates = (
            own.rates
            + np.eye(*own.rates.shape[:2], dtype=identity.dtype)[..., None, None] * extinction
        )
        loss = extinction.sum(0)
        sinks = jnp.stack([loss, *(loss * (signal == "absorptance") for signal in signals)])

        def with_part(below: Response, thickness: Array) -> Response:
            count = _doublings(rates, _steepest(column, layer, asked), thickness, rtol)
            return add(*layer_response(rates, sinks, thickness, count), below)

        thickness = column.thickness[layer]
        if below is None:
            mirror = jnp.eye(len(loss), dtype=loss.dtype)
            below = Response(mirror, mirror[:0], jnp.zeros_like(sinks))
            thickness = _deep_enough(column, wave)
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

    def uniform(response: Any) -> Any:
        """Real or complex, as the wave makes the layers."""
        dtype = jnp.result_type(
            wave.extinction(column.slowness[0], *column.mua[:1].repeat(2)), column.mua
        )
        return jax.tree.map(lambda leaf: leaf.astype(dtype), response)

    def with_face_and_layer(below: Response, parts: tuple) -> tuple[Response, None]:
        face, layer, own = parts
        down, up = uniform(face_response(column, face, wave, z, signals))
        return with_layer(add(down, up, below), layer, own), None

    below = None
    if sample.back is not None:
        below = uniform(face_response(column, sample.back, wave, z, signals)[0])
    layers = np.array(column.scattering, np.int32)
    below = with_layer(below, layers[-1], _at(sample.layers, -1))
    if sample.inner is not None:
        upper = sample.inner, layers[:-1], _at(sample.layers, np.s_[:-1])
        below, _ = jax.lax.scan(with_face_and_layer, below, upper, reverse=True)

    outward = face_response(column, sample.front, wave, z, signals)[1]
    source = entering_flux(column, sample.front, wave, is_diffuse)[:, None]
    inward = Response(source[:0], source, jnp.zeros((1 + len(signals), 1), source.dtype))
    return add(uniform(inward), uniform(outward), below).tallies[SEEN, 0]


def _doublings(rates: Array, steepest: Array, thickness: Array, rtol: float) -> Array:
    """How many keep the trapezoid rule's errors, for both the slowest and the fastest mode."""
    rates, steepest, thickness = jax.lax.stop_gradient((rates, steepest, thickness))
    # A mode that falls by exp(−k L) comes out wrong by the factor (k L)³/(12 · 4^n).
    for_slowest = jnp.clip(steepest * thickness, *_EXPONENTS) ** 3 / (12 * _SHARE_OF_RTOL * rtol)
    for_fastest = abs(jnp.diag(rates[0, 0])).max() * thickness * _STIFFNESS
    count = jnp.ceil(jnp.log2(jnp.maximum(for_slowest, for_fastest)) / 2)
    return jnp.minimum(jnp.nan_to_num(count), MAX_DOUBLINGS).astype(np.int32)


def _steepest(column: Column, layer: Any, wave: Wave) -> Array:
    """An upper estimate of how fast diffuse light fades with depth, in 1/mm."""
    loss = abs(column.mua[layer] + (0 if wave.rate is None else wave.rate * column.slowness[layer]))
    reduced = column.tensor[layer, 2, 2] * (1 - column.moments[layer, 1])
    return jnp.sqrt(3 * loss * (reduced + loss)) + sum(abs(q) for q in wave[:2] if q is not None)


def _deep_enough(column: Column, wave: Wave) -> Array:
    """A thickness in mm that stands for the half-space. The result does not depend on it."""
    column, wave = jax.lax.stop_gradient((column, wave))
    tensor = column.tensor[-1]
    least = (1 - column.moments[-1, 1]) * determinant(tensor) / adjugate(tensor).trace()
    loss = column.mua[-1] + (0 if wave.rate is None else wave.rate * column.slowness[-1])
    lateral = sum(q * q for q in wave[:2] if q is not None) * least / tensor.trace()
    # Diffusion's rate of decay, which overestimates it once it passes that of the collisions.
    decay = jnp.sqrt(loss * least + lateral + 0j).real
    decay = jnp.minimum(decay, least + jnp.maximum(jnp.real(loss), 0))
    # Without any loss the error is about the least decay in transport lengths.
    return _DEEP / jnp.maximum(decay, least * float(jnp.finfo(tensor.dtype).eps) ** 0.33 / 10)


def _at(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _map(function: Any, stacked: Any) -> Any:
    """Over the layers. A single one needs no loop, which is quicker to compile."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.lax.map(function, stacked)
    return _at(function(_at(jax.tree.map(jnp.asarray, stacked), 0)), None)

"""The faces between scattering layers, as matrices on the directions of both sides.

A face includes any clear layers in it. Those are solved ray by ray on a fine fan, so they need no
directions of their own, and light that would be trapped in them never enters a matrix.
"""

from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels.arrays import cast, dot, einsum
from .._samples.domains import Wave
from .column import Column
from .directions import Azimuths, Bands
from .doubling import LOST, Response
from .rays import Fate, Path, Rays, fan, follow, surface_reflectance

_FINER_AZIMUTHS, _FINER_RAYS = 4, 3  # enough for a phase of 20 radians across a clear layer

Signal: TypeAlias = Literal["reflectance", "transmittance", "absorptance", "fluence"]


class Side(NamedTuple):
    """The directions of a scattering layer, as a face sees them."""

    basis: Float[Array, "ray node"]
    fluxes: Float[Array, " node"]
    is_spare: Array


class Face(NamedTuple):
    """Its first ray is the beam. A side that is `None` is the outside."""

    path: Path
    rays: Rays
    azimuths: Float[Array, "ray azimuth"]
    above: Side | None
    below: Side | None
    projection: tuple[Array, Array] | None  # to `azimuths` and back, if they are finer


def paths_between(places: list[int]) -> Path:
    """The clear layers from each place to the next, padded to one length and stacked."""
    before, after = np.array(places[:-1], np.int32), np.array(places[1:], np.int32)
    steps = np.arange((after - before).max() - 1, dtype=np.int32)
    inner = before[:, None] + 1 + steps
    # Padding repeats the last clear layer, or failing that the scattering layer above.
    layers = np.minimum(inner, after[:, None] - 1) - 1
    return Path(before, layers, inner >= after[:, None], after)  # type: ignore[arg-type]


def make_face(
    column: Column,
    path: Path,
    sides: tuple[Bands | None, Bands | None],
    azimuths: Azimuths,
    beam: Rays,
    beam_azimuth: Array,
    count: int,
) -> Face:
    """With `count` rays between two indices."""
    angles, projection = azimuths.angles, None
    if len(path.layers) and azimuths.fold not in ("circle", "quadrant"):
        # Across a clear layer, the phase of a lateral wave turns fast with the direction.
        angles, *matrices = azimuths.projection(_FINER_AZIMUTHS)
        projection, count = cast(tuple(matrices), beam_azimuth.dtype), _FINER_RAYS * count
    places = [
        jnp.array([outside, column.aperture], np.int32) if bands is None else bands.edges
        for bands, outside in zip(sides, (0, column.back), strict=True)
    ]
    rays = fan(column, jnp.concatenate([*places, path.layers + 1]), count, graded=True)
    around = jnp.tile(cast(angles, beam_azimuth.dtype), (len(rays.edge) + 1, 1))
    above, below = (
        None
        if bands is None
        else Side(bands.basis(column, rays), bands.fluxes(column), bands.order == 0)
        for bands in sides
    )
    rays = jax.tree.map(lambda *parts: jnp.concatenate(parts), beam, rays)
    return Face(path, rays, around.at[0].set(beam_azimuth), above, below, projection)


def face_response(
    column: Column, face: Face, wave: Wave, z: Array | None, signals: tuple[Signal, ...]
) -> tuple[Any, Any]:
    """The responses to light that comes down and that comes up; none from the outside.

    The fluence is that at depth `z`. The beam's own light is in no signal.
    """
    fates = follow(column, face.path, face.rays, face.azimuths, wave, z=z)

    def respond(fate: Fate, near: Side | None, far: Side | None) -> Response | None:
        if near is None:
            return None
        lost, seen = fate.lost, {"fluence": fate.seen}
        if far is None:
            lost = lost + fate.transmitted
            leaving = "reflectance" if face.above is None else "transmittance"
            seen[leaving] = fate.transmitted * is_detected(column, face.rays)[:, None]
        reflected = _matrix(face, near, fate.reflected, near)
        # A spare direction holds no light, and counts as lost so that every column sums to 1.
        spare = jnp.repeat(near.is_spare, len(reflected) // len(near.is_spare))
        tallies = jnp.zeros((1 + len(signals), len(reflected)), reflected.dtype)
        tallies = tallies.at[LOST].set(jnp.append(lost[0, 0], _integrals(face, near, lost) + spare))
        for row, signal in enumerate(signals, 1):
            if signal in seen:
                tallies = tallies.at[row, 1:].set(_integrals(face, near, seen[signal]))
        onward = reflected[:0] if far is None else _matrix(face, far, fate.transmitted, near)
        return Response(reflected, onward, tallies)

    return respond(fates[0], face.above, face.below), respond(fates[1], face.below, face.above)


def entering_flux(column: Column, face: Face, wave: Wave, is_diffuse: bool) -> Array:
    """The flux in each direction behind the front face, per unit that passed its first surface."""
    assert face.below is not None
    passed = follow(column, face.path, face.rays, face.azimuths, wave)[0].transmitted
    entered = 1 - surface_reflectance(column, face.rays, 0, 1)
    nodes = einsum("ri,ra->ia", face.below.basis * face.rays.weight[1:, None], passed[1:])
    nodes = (nodes if face.projection is None else dot(nodes, face.projection[1].T)).ravel()
    if is_diffuse:
        return jnp.pad(nodes, (1, 0)) / (passed.shape[1] * dot(face.rays.weight, entered))
    return jnp.append(passed[0, 0] / entered[0], jnp.zeros_like(nodes))


def is_detected(column: Column, rays: Rays) -> Array:
    """Whether a ray that has left the sample is within the aperture."""
    return rays.normal(column.indices[column.aperture], column.ranks[column.aperture])[1]


def _integrals(
    face: Face,
    side: Side,
    values: Array,
) -> Array:
    """The mean of `values` over the flux in each direction."""
    means = einsum("ri,ra->ia", side.basis * face.rays.weight[1:, None] / side.fluxes, values[1:])
    return (means if face.projection is None else dot(means, face.projection[0])).ravel()


def _matrix(face: Face, target: Side, values: Array, source: Side) -> Array:
    """From the directions of one side to those of either. The beam keeps to itself."""
    weights = source.basis * face.rays.weight[1:, None] / source.fluxes
    blocks = einsum("ri,raj->iaj", target.basis, values[1:, :, None] * weights[:, None])
    if face.projection is None:
        matrix = blocks[..., None] * np.eye(values.shape[1], dtype=weights.dtype)[:, None]
    else:
        there, back = face.projection
        # The harmonic that the projection drops takes the mean over the azimuths.
        dropped = jnp.eye(len(back), dtype=back.dtype) - dot(back, there)
        matrix = einsum("ifj,afb->iajb", blocks, back[:, :, None] * there)
        matrix += blocks.mean(1)[:, None, :, None] * dropped[:, None]
    matrix = matrix.reshape(matrix.shape[0] * matrix.shape[1], -1)
    return jnp.pad(matrix, ((1, 0), (1, 0))).at[0, 0].set(values[0, 0])

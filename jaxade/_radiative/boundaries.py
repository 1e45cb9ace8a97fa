"""What diffusion theory needs to know of each face, from radiative transfer near that face.

Deep in a thick layer without absorption, the fluence is exactly linear in z. So a layer of
thickness H passes the share (z0 + ze)/(ze + H + Z) of the light that enters it, where z0 belongs to
that light, ze to the face in front, and Z to all that lies behind. Each length here comes from such
a share, for layers so thick that their faces do not see each other.

A tiny imaginary rate or wave vector then gives, as a phase, the mean time or the centre of that
light, and so what the faces add to them.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._kernels.arrays import dot
from .._kernels.matrices import adjugate, determinant
from .._samples.domains import Wave
from .._samples.request import DiffuseLight, Request
from .column import Column
from .directions import Azimuths, Cuts
from .doubling import LOST, Response, add, layer_response
from .faces import Signal, face_response
from .scattering import Collisions
from .steps import Demand, count_doublings
from .transfer import (
    Discretised,
    discretise,
    layer_rates,
    lit_from_outside,
    map_layers,
    part_of,
)
from .unscattered import incident_beam, straight_light

_THICK = 12.0  # transport lengths along the clearest axis: the faces couple by exp(−this)
_RTOL = 1e-3  # only sets the doublings, and these hardly matter without absorption
_SIGNALS: tuple[Signal, ...] = "reflectance", "transmittance"


class Shares(NamedTuple):
    """The shares of light that pass or return in each experiment, as complex transforms.

    "Open" means no face at all: what reaches the plane is gone. Unless it is the incident light,
    what enters is the same in every experiment.
    """

    thickness: Float[Array, " layer"]  # H
    passed: Complex[Array, "layer 2"]  # through an open layer of H, and of 2 H
    returned: Complex[Array, "layer 2"]
    incident: Complex[
        Array, "2"
    ]  # passed and detected in front, for the first layer under its face
    front: Complex[Array, "2"]  # out of that face from behind: all, and what is detected
    back: Complex[Array, "2"] | None  # the same for the last layer and its face
    inner: Complex[Array, "face 2"] | None  # through a layer, a face, and H or 2 H of the next


class Lengths(NamedTuple):
    """In mm, unless noted. Pairs are (front, back); without a back, the front stands in."""

    z0: Float[Array, ""]
    ze: Float[Array, "2"]
    detected: Float[Array, "2"]  # the share of the diffuse light that is within the aperture
    prompt: Float[Array, ""]  # the reflectance within the aperture, beyond that share
    storage: Float[Array, ""]  # in ns: the light that lingers at the front, over the flux out of it
    delays: Float[Array, "2"]  # in ns, beyond that, of reflected and of transmitted light
    # With K = Dzz/v and the flux J, K Φ above = ratio · K Φ below + resistance · J.
    ratios: Float[Array, " face"]
    resistances: Float[Array, " face"]


class Offsets(NamedTuple):
    """How far light moves sideways at each face, beyond the shear of the bulk, in mm."""

    entry: Array
    exits: Array  # (front, back) along a first axis
    inner: Array  # on the way down
    drift: Array  # the flux along an inner face, over Φ Dzz/v just above it; it has no unit
    early: Array  # of reflected light that has not diffused, times its share


def experiments(
    column: Column, request: Request, cuts: Cuts, azimuths: Azimuths, waves: Wave
) -> Shares:
    """For each of the `waves`, which are stacked along a first axis."""
    column = eqx.tree_at(lambda c: c.mua, column, 0 * column.mua)
    sample = discretise(column, cuts, azimuths, *incident_beam(column, request))
    return map_layers(lambda wave: _experiments(sample, request, wave, len(azimuths.angles)), waves)


def probing_thickness(column: Column) -> Float[Array, " layer"]:
    """H. The delays depend on it a little, so it must be smooth and carry its gradient."""
    turbid = np.array(column.scattering)
    forgetting = 1 - column.moments[turbid, 1:3].max(1)

    def longest(tensor: Array) -> Array:
        """The longest free path or a little more, without the corners of an eigenvalue."""
        scale = tensor.trace()
        inverse = adjugate(tensor / scale) / determinant(tensor / scale)
        return (dot(inverse, inverse) ** 2).sum() ** 0.25 / scale

    return _THICK * jax.vmap(longest)(column.tensor[turbid]) / forgetting


def tiny_phase(column: Column) -> float:
    """Its square is lost beside 1, as nearly as rounding lets it be measured."""
    return float(jnp.finfo(column.mua.dtype).eps) ** 0.3


def _experiments(sample: Discretised, request: Request, wave: Wave, azimuths: int) -> Shares:
    column, thickness = sample.column, probing_thickness(sample.column)

    def thick_layer(parts: tuple[Any, Collisions, Array]) -> tuple[Response, Response, Response]:
        layer, own, depth = parts
        rates, sinks = layer_rates(column, layer, own, wave, _SIGNALS)
        count = count_doublings(column, layer, own, depth, Demand(_RTOL))
        down, up = layer_response(rates, sinks, depth, count)
        return down, up, add(down, up, down)

    layers = np.array(column.scattering, np.int32), sample.layers, thickness
    down, up, double = map_layers(thick_layer, layers)

    def of_probe(flux: Array) -> Array:
        """Summed over rows, for light that enters along the polar node nearest the normal."""
        return flux[..., -azimuths:].mean(-1).sum(-1)

    def leaving(inward: Response, outward: Response, face: Response, row: int) -> Array:
        # All that the face does not send back is counted, in the row of the signal not in use.
        tallies = face.tallies.at[3 - row].set(face.tallies[LOST])
        tallies = add(inward, outward, face._replace(tallies=tallies)).tallies
        return of_probe(tallies[np.array([3 - row, row]), None])

    def across(parts: tuple) -> Array:
        face, (inward, outward), lower = parts
        onto, back = face_response(column, face, wave, None, _SIGNALS)
        found = jax.lax.map(lambda below: add(inward, outward, add(onto, back, below)), lower)
        return of_probe(found.transmitted)

    both = jax.tree.map(lambda *parts: jnp.stack(parts, 1), down, double)
    is_diffuse = isinstance(request.incidence, DiffuseLight)
    lit = lit_from_outside(sample, _SIGNALS, wave, None, is_diffuse, part_of(down, 0))
    glare = straight_light(column, request, wave, opaque=True)[0].reflected
    outward = face_response(column, sample.front, wave, None, _SIGNALS)[1]
    back = inner = None
    if sample.back is not None:
        back = face_response(column, sample.back, wave, None, _SIGNALS)[0]
        back = leaving(part_of(down, -1), part_of(up, -1), back, 2)
    if sample.inner is not None:
        inner = map_layers(
            across, (sample.inner, part_of((down, up), np.s_[:-1]), part_of(both, np.s_[1:]))
        )
    return Shares(
        thickness,
        of_probe(both.transmitted),
        of_probe(both.reflected),
        jnp.stack([lit.transmitted.sum(), lit.tallies[1, 0] + glare]),
        leaving(part_of(up, 0), part_of(down, 0), outward, 1),
        back,
        inner,
    )


def lengths_from(shares: Shares, rate: Array) -> Lengths:
    """From the experiments at the tiny imaginary `rate` i · rate."""
    thickness, size = shares.thickness, jax.tree.map(abs, shares)
    time = jax.tree.map(lambda share: -jnp.angle(share) / rate, shares)
    strength, open_ze = _open_lengths(shares)
    depth = strength - open_ze

    def behind(share: Array, layer: Any) -> Array:
        return strength[layer] / share - thickness[layer] - open_ze[layer]

    front = behind(size.front[0], 0)
    back = front if size.back is None else behind(size.back[0], -1)
    z0 = size.incident[0] * (front + thickness[0] + open_ze[0]) - front
    last = size.front if size.back is None else size.back
    detected = jnp.stack([size.front[1] / size.front[0], last[1] / last[0]])

    # Two thicknesses tell the time spent in the bulk, per mm², from that at the open faces.
    near, far = (_mean_square(depth, open_ze, open_ze, k * thickness) for k in (1, 2))
    pace = (time.passed[:, 1] - time.passed[:, 0]) / (far - near)
    open_delay = time.passed[:, 0] - pace * near
    slab = front, open_ze[0], thickness[0]
    delays = [
        time.incident[1] * size.incident[1] / (detected[0] * (1 - size.incident[0]))
        - pace[0] * _mean_square(thickness[0] - z0, open_ze[0], front, thickness[0]),
        time.incident[0] - pace[0] * _mean_square(z0, *slab),
    ]
    if time.back is not None:
        bulk = pace[-1] * _mean_square(depth[-1], open_ze[-1], back, thickness[-1])
        delays[1] += time.back[1] - bulk - open_delay[-1]

    # Lingering, unlike a delay, fades as the light at the face does. It cannot be negative.
    felt = 1 - front / (front + thickness[0] + open_ze[0])
    storage = jnp.maximum(delays[0], 0) / felt
    delays = [delay - felt * storage for delay in delays]

    ratios = resistances = thickness[:0]
    if size.inner is not None:
        once, twice = (behind(size.inner[:, k], np.s_[:-1]) for k in (0, 1))
        ratios = (twice - once) / thickness[1:]
        resistances = once - ratios * (thickness + open_ze)[1:]
    prompt = size.incident[1] - detected[0] * (1 - size.incident[0])
    return Lengths(
        z0,
        jnp.stack([front, back]),
        detected,
        prompt,
        storage,
        jnp.stack(delays),
        ratios,
        resistances,
    )


def _open_lengths(shares: Shares) -> tuple[Array, Array]:
    """The probing light's z0 + ze, and the ze of an open face."""
    once, twice = abs(shares.passed).T
    strength = shares.thickness / (1 / twice - 1 / once)
    return strength, (strength / once - shares.thickness) / 2


def _mean_square(z0: Array, near: Array, far: Array, thickness: Array) -> Array:
    """Dz times the mean time of transmitted light in diffusion theory, between two ze."""
    whole = thickness * (thickness**2 / 6 + (near + far) * thickness / 2 + near * far)
    return whole / (thickness + near + far) - z0**2 * (z0 / 6 + near / 2) / (z0 + near)


def offsets_from(shares: Shares, wavenumber: Array) -> Offsets:
    """Along one axis, from the experiments at a tiny `wavenumber` along it."""

    def centre(share: Array) -> Array:
        return -jnp.angle(share) / wavenumber

    once, twice = centre(shares.passed).T
    sheared = twice - once
    # The light that a second H sends back left by the mirror image of the open back face.
    open_exit = (once - sheared - centre(shares.returned[:, 1] - shares.returned[:, 0])) / 2
    front = centre(shares.front[1]) + once[0] - open_exit[0]
    back = front if shares.back is None else centre(shares.back[1]) - once[-1] + open_exit[-1]
    inner = drift = once[:0]
    if shares.inner is not None:
        strength, open_ze = _open_lengths(shares)
        bulk = (
            (once - open_exit)[:-1, None]
            + sheared[1:, None] * np.array([1, 2])
            + open_exit[1:, None]
        )
        steps = centre(shares.inner) - bulk.astype(once.dtype)
        # Light drifts along a face for as long as it stays there: as its two ways out in parallel.
        upward = (shares.thickness + open_ze)[:-1, None]
        stay = upward - upward**2 * abs(shares.inner) / strength[:-1, None]
        drift = (steps[:, 1] - steps[:, 0]) / (stay[:, 1] - stay[:, 0])
        inner = steps[:, 0] - drift * stay[:, 0]
    entry = centre(shares.incident[0]) - sheared[0] - open_exit[0]
    early = abs(shares.incident[1]) * (centre(shares.incident[1]) - entry - front)
    return Offsets(entry, jnp.stack([front, back]), inner, drift, early)

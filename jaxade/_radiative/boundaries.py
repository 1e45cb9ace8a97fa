"""What diffusion theory needs to know of each face, from radiative transfer near that face.

Deep in a thick layer without absorption, the fluence is exactly linear in z. So a layer of
thickness H passes the share (z0 + ze)/(ze + H + Z) of the light that enters it, where z0 belongs to
that light, ze to the face in front, and Z to all that lies behind. Each length here comes from such
a share, for layers so thick that their faces do not see each other.

A tiny imaginary rate or wave vector then gives, as a phase, the mean time or the centre of that
light, and so what the faces add to them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .experiments import Shares

_MEAN_SECANT = 1.15  # in glass, of diffuse light that can pass into air


class Lengths(NamedTuple):
    """In mm, unless noted. Pairs are (front, back); without a back, the front stands in."""

    z0: Float[Array, ""]
    ze: Float[Array, "2"]
    detected: Float[Array, "2"]  # the share of the diffuse light that is within the aperture
    prompt: Float[Array, ""]  # the reflectance within the aperture, beyond that share
    storage: Float[Array, ""]  # in ns: the light that lingers at the front, over the flux out of it
    delays: Float[Array, "3"]  # in ns, beyond that: of reflection, of passing in and passing out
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
        time.incident[0] - pace[0] * _mean_square(jnp.maximum(z0, 0), *slab),
    ]
    leaving = 0 * front
    if time.back is not None:
        bulk = pace[-1] * _mean_square(depth[-1], open_ze[-1], back, thickness[-1])
        leaving = time.back[1] - bulk - open_delay[-1]

    # Lingering, unlike a delay, fades as the light at the face does. It cannot be negative.
    felt = _felt(z0, front, thickness[0] + open_ze[0])
    storage = jnp.maximum(delays[0], 0) / felt[0]
    beyond = jnp.stack(delays) - felt * storage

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
        jnp.append(beyond, leaving),
        ratios,
        resistances,
    )


def time_in_clear_layers(
    shares: Shares, lengths: Lengths, rate: Array, crossings: Float[Array, "2"]
) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
    """What those at the faces add to the storage of each, and to the delays of R and T, in ns.

    `shares` are stacked: without the thickness of those layers, which gave `lengths`, and with it.
    `crossings` are the times that light takes straight across them.
    """
    bare = jax.tree.map(lambda pair: pair[0], shares)
    more = jax.tree.map(lambda pair: jnp.angle(pair[0] * pair[1].conj()) / rate, shares)
    back = 0 * more.front if more.back is None else more.back
    far = (bare.thickness + _open_lengths(bare)[1])[np.array([0, -1])]
    # Light that leaves crosses once. Any more time is that of light which was sent back.
    lingering = jnp.maximum(jnp.stack([more.front[1], back[1]]) - _MEAN_SECANT * crossings, 0)
    storage = lingering * (1 + lengths.ze / far)
    passed, detected = abs(bare.incident)
    reflected = more.incident[1] * detected / (lengths.detected[0] * (1 - passed))
    delays = jnp.stack([reflected, more.incident[0] + back[1] - lingering[1]])
    return storage, delays - _felt(lengths.z0, lengths.ze[0], far[0]) * storage[0]


def _felt(z0: Array, ze: Array, far: Array) -> Float[Array, "2"]:
    """The shares of the front's storage in the mean times of R and T, if Φ vanishes at `far`."""
    depth = jnp.maximum(z0, 0)
    return far / (far + ze) - jnp.stack([0 * ze, depth / (depth + ze)])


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

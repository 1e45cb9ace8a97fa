"""The collision term of one layer, on its discrete directions.

The phase function is projected onto the polynomials of the bands (Galerkin's method), with more
Legendre terms than the nodes alone could integrate. Energy is then conserved and reciprocity
holds for any rule, and the faint backward part of a forward lobe keeps its size.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels.arrays import cast, dot, einsum, namespace
from .._kernels.harmonics import binary_chebyshev, legendre_table
from .._kernels.neumann import neumann_sum
from .column import Column
from .directions import Azimuths, Bands
from .rays import Rays, fan, scattering_along

# The series of the phase function fades out as erfc(9 (l/degree − 0.55)). A sharp end would ring
# at all angles, where this only blurs the forward peak.
_TAPER_SLOPE, _TAPER_CENTRE = 9.0, 0.55
_FINER_AZIMUTHS = 3  # for projecting ℓ(ŝ), whose harmonics then alias far below the rule's error


class Collisions(NamedTuple):
    """Directions run over the beam first, and then over (polar node, azimuth).

    `rates[a, b]` is the flux that leaves each direction of hemisphere a (down, up) per mm of depth,
    per unit of flux in each direction of hemisphere b. Where up and down are alike, b is 0 only.
    """

    rates: Float[Array, "2 hemisphere direction direction"]
    secant: Float[Array, " direction"]  # 1/|cos θ|
    sx: Float[Array, "direction direction"]  # the product with a component of ŝ
    sy: Float[Array, "direction direction"]
    peak: Float[Array, ""]  # the share of the beam's collisions that leave it in the beam


class _Polar(NamedTuple):
    """The polar basis of a layer, on a fine fan of rays and at the beam."""

    cos: Float[Array, " ray"]
    sin: Float[Array, " ray"]
    solid_angles: Float[Array, " ray"]
    basis: Float[Array, "ray node"]
    weights: Float[Array, " node"]  # the solid angle of each basis function
    node_sin: Float[Array, " node"]
    beam_cos: Float[Array, "1"]
    beam_sin: Float[Array, "1"]
    at_beam: Float[Array, " node"]


def collisions(
    column: Column, bands: Bands, azimuths: Azimuths, beam: Rays, beam_azimuth: Array
) -> Collisions:
    layer, index = bands.place - 1, column.indices[bands.place]
    tensor, moments = column.tensor[layer], column.moments[layer]
    polar = _polar(column, bands, beam)
    peak = _beam_peak(moments, bands.order[-1], column.indices[bands.top[-1]] / index)
    shares = _redistribution(
        _harmonic_modes(polar, moments, peak, azimuths), azimuths, beam_azimuth
    )
    angles = cast(azimuths.angles, index.dtype)

    def directions(at_beam: Array, at_nodes: Array) -> Array:
        at_nodes = jnp.broadcast_to(at_nodes, (len(polar.weights), len(angles)))
        return jnp.concatenate([at_beam, at_nodes.ravel()])

    beam_x, beam_y = polar.beam_sin * jnp.cos(beam_azimuth), polar.beam_sin * jnp.sin(beam_azimuth)
    # This ratio, which is nearly 1/cos θ, keeps the energy in diffuse light exact.
    secant = (polar.weights * index**2 / bands.fluxes(column))[:, None]
    secant = directions(1 / polar.beam_cos, jnp.where(bands.order[:, None] > 0, secant, 1))

    def rate(sign: int) -> Array:
        if column.symmetry == "isotropic":
            return shares[::sign] * (tensor[2, 2] * secant)
        at_beam = scattering_along(tensor, beam_x, beam_y, sign * polar.beam_cos)
        mus = _with_beam(at_beam, _scattering_matrices(tensor, polar, azimuths, sign))
        return dot(shares[::sign], mus * secant)

    rates = [rate(1), rate(-1)] if column.symmetry == "none" else [rate(1)]
    fine, there, back = azimuths.projection(2)
    sx, sy = (
        _with_beam(
            at_beam, polar.node_sin[:, None, None] * cast(back * part(fine) @ there, index.dtype)
        )
        for at_beam, part in ((beam_x, np.cos), (beam_y, np.sin))
    )
    return Collisions(jnp.stack(rates, 1), secant, sx, sy, peak)


def _polar(column: Column, bands: Bands, beam: Rays) -> _Polar:
    index, rank = column.indices[bands.place], column.ranks[bands.place]
    count = (column.moments.shape[1] + len(bands.top)) // 2 + 2
    rays = fan(column, bands.edges, count, graded=False)
    normal, _ = rays.normal(index, rank)
    solid_angles = rays.weight / (index * jnp.where(normal > 0, normal, 1))
    basis = bands.basis(column, rays)
    beam_normal, _ = beam.normal(index, rank)
    return _Polar(
        normal / index,
        rays.sine / index,
        solid_angles,
        basis,
        jnp.where(bands.order > 0, dot(solid_angles, basis), 1),
        bands.sines(column),
        # A beam that cannot enter this layer has no light in it, and any direction will do.
        jnp.where(beam_normal > 0, beam_normal / index, 1),
        jnp.where(beam_normal > 0, beam.sine / index, 0),
        bands.basis(column, beam)[0],
    )


def _beam_peak(moments: Array, nodes: Array, sine: Array) -> Array:
    """The moment at the first degree that `nodes` cannot resolve, from the pole out to `sine`.

    With that share left in the beam, the rest of the forward lobe projects with least ringing.
    """
    degree = (nodes.astype(sine.dtype) + 0.5) * math.sqrt(2) / sine - 0.5
    # Averaging neighbours takes out a backward peak, whose moments alternate.
    forward = moments[1:-1] / 2 + (moments[2:] + moments[:-2]) / 4
    degrees = jnp.arange(1, len(moments) - 1, dtype=sine.dtype)
    shares = jnp.maximum(1 - abs(degrees - jnp.clip(degree, 1, len(moments) // 2)), 0)
    return dot(shares, forward)


def _harmonic_modes(
    polar: _Polar, moments: Array, beam_peak: Array, azimuths: Azimuths
) -> Float[Array, "hemisphere order node 1+node"]:
    """For each harmonic of the azimuth, what a collision takes from each node, beam first."""
    degree, orders = len(moments) - 1, azimuths.orders
    # An odd harmonic vanishes like sin θ at the pole, and so must its basis.
    parities = range(1 + (orders % 2).max())
    bases = jnp.stack([polar.basis * (polar.sin[:, None] / polar.node_sin) ** p for p in parities])
    weighted = bases * polar.solid_angles[:, None]
    overlaps = einsum("pri,prj->pij", weighted, bases)
    weighted = jnp.stack([weighted[p] * polar.sin[:, None] ** p for p in parities])
    powers = einsum("pri,rk->pik", weighted, binary_chebyshev(polar.cos, degree + 1))
    at_beam = jnp.stack([polar.beam_sin[:, None] ** p for p in parities])
    at_beam = at_beam * binary_chebyshev(polar.beam_cos, degree + 1)

    table, signs, taper = cast(_tables(azimuths, degree), moments.dtype)
    harmonics = einsum("mik,mkl->mil", jnp.concatenate([at_beam, powers], 1)[orders % 2], table)
    # What the series leaves out is a forward peak, which changes no direction.
    peak = (moments[degree // 2] + moments[degree // 2 + 1]) / 2
    gains = signs * (taper * (moments - peak))
    arrivals = einsum("mil,hml,mjl->hmij", harmonics[:, 1:], gains, harmonics)
    spikes = jnp.stack([polar.at_beam * (polar.beam_sin / polar.node_sin) ** p for p in range(3)])
    spikes = spikes[np.where(orders, 2 - orders % 2, 0), :, None]
    departures = jnp.concatenate(
        [(beam_peak - peak) * spikes, (1 - peak) * overlaps[orders % 2]], 2
    )
    return (jnp.stack([departures, 0 * departures]) - arrivals) / jnp.append(1, polar.weights)


def _redistribution(
    modes: Array, azimuths: Azimuths, beam_azimuth: Array
) -> Float[Array, "hemisphere direction direction"]:
    """What one collision of light going down takes from each direction."""
    among_nodes = cast(_coupling(azimuths, azimuths.angles), modes.dtype)
    among_nodes = einsum("hmij,mab->hiajb", modes[..., 1:], among_nodes)
    from_beam = einsum("hmi,mab->hiab", modes[..., 0], _coupling(azimuths, beam_azimuth[None]))
    size = from_beam[0].size
    shares = jnp.concatenate([from_beam.reshape(2, size, 1), among_nodes.reshape(2, size, size)], 2)
    shares = jnp.pad(shares, ((0, 0), (1, 0), (0, 0)))
    # What arrives anywhere has left its own direction: exactly, and for the beam too.
    losses = jnp.diag(shares.sum((0, 1)))
    return shares - jnp.stack([losses, 0 * losses])


def _scattering_matrices(
    tensor: Array, polar: _Polar, azimuths: Azimuths, sign: int
) -> Float[Array, "node azimuth azimuth"]:
    """The product with μs(ŝ) at each polar node, as the inverse of that with ℓ(ŝ) = 1/μs(ŝ).

    Projecting ℓ onto the basis keeps its low moments, and so ⟨ℓ⟩ and most of D, exact. Its values
    at the nodes would leave ten times the error in a thick sample.
    """
    fine, *matrices = azimuths.projection(_FINER_AZIMUTHS)
    cos, sin, there, back = cast((np.cos(fine), np.sin(fine), *matrices), tensor.dtype)
    sines, cosines = polar.sin[:, None], polar.cos[:, None]
    lengths = 1 / scattering_along(tensor, sines * cos, sines * sin, sign * cosines)
    lengths = dot((polar.basis * polar.solid_angles[:, None] / polar.weights).T, lengths)
    # No true length is this short. It only acts on spare nodes, and far beyond the rule's range.
    lengths = jnp.maximum(lengths, 0.5 / tensor.trace())

    def inverse(lengths: Array) -> Array:
        mean, identity = lengths.mean(), jnp.eye(len(back), dtype=tensor.dtype)
        deviation = dot(back * (1 - lengths / mean), there)
        return (identity + neumann_sum(deviation, 1 - deviation.sum(0))) / mean

    return jax.vmap(inverse)(lengths)


def _with_beam(at_beam: Array, blocks: Float[Array, "node azimuth azimuth"]) -> Array:
    """The matrix over all directions in which the beam and each polar node keep to themselves."""
    nodes, count, _ = blocks.shape
    matrix = blocks[:, :, None] * np.eye(nodes, dtype=blocks.dtype)[:, None, :, None]
    matrix = jnp.pad(matrix.reshape(nodes * count, -1), ((1, 0), (1, 0)))
    return matrix.at[0, 0].set(at_beam[0])


def _coupling(azimuths: Azimuths, sources: Any) -> Float[Array, "order azimuth source"]:
    """Each harmonic's part in the trigonometric interpolation of a spike at `sources`."""
    xp, orders = namespace(sources), azimuths.orders[:, None, None]
    multiplicity = np.where((orders == 0) | (2 * orders == azimuths.total), 1, 2) / azimuths.total
    waves = (multiplicity * np.exp(1j * orders * azimuths.members)).sum(-1, keepdims=True)
    real, imaginary, orders = (a.astype(sources.dtype) for a in (waves.real, waves.imag, orders))
    return real * xp.cos(orders * sources) + imaginary * xp.sin(orders * sources)


@lru_cache(maxsize=8)
def _tables(azimuths: Azimuths, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """P_l^m in `binary_chebyshev` terms, its sign in each hemisphere, and the taper in l."""
    orders, degrees = azimuths.orders, np.arange(degree + 1)
    cosines = np.cos(np.pi * (degrees + 0.5) / (degree + 1))
    values = legendre_table(cosines, orders, degree) / np.sqrt(2)
    values /= np.sqrt(1 - cosines**2)[:, None] ** (orders % 2)[:, None, None]
    table = np.linalg.solve(binary_chebyshev(cosines, degree + 1), values)  # type: ignore[arg-type]
    parity = (-1.0) ** (orders[:, None] + degrees)
    taper = np.array([math.erfc(_TAPER_SLOPE * (k / degree - _TAPER_CENTRE)) for k in degrees])
    return table, np.stack([np.ones_like(parity), parity]), taper / taper[0]

"""The inverse Fourier transform of a spot, on a line or in a plane, at any set of points.

The transform is sampled on a few diameters, at Chebyshev nodes in asinh(k/knee), which resolve
both the far tail and the peak. Each point then integrates the interpolant on a fine polar grid,
through a filter that passes only the detail which that distance from the centre needs. So the
error stays small relative to the local value, even where the spot has a singular peak.
"""

import math
from functools import cache
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Array, Complex, Float

from .arrays import cast, dot, einsum
from .harmonics import binary_chebyshev
from .loops import map_points
from .rules import gauss_legendre

# "conjugate": the spot is real. "mirror": it is even along each axis. "round": it has no direction.
Symmetry: TypeAlias = Literal["none", "conjugate", "mirror", "round"]

# The filter falls as erfc(7.4 (k/end − 1/2)), and ends at k r = 60. Then it is flat to 1e-7 at
# k = 0, and lets 1e-7 of a peak at the centre leak out to the distance r.
_FILTER_SLOPE, _REACH = 7.4, 60.0
_GAUSSIAN_END = 6.5  # kσ at which a beam's transform is 1e-9
_FINE_RADII, _FINE_ANGLES = 64, 48  # on a half circle; they integrate exp(i k·r) up to _REACH
_TAPER_WIDTH = 0.25  # of the filter's end; a narrower taper amplifies errors inside the filter
ERROR_CHANNELS = 4  # two for the ringing, and one each for too few angles and too few radii
_POINTS_PER_BATCH = 128  # their fine grids stay in the cache


class Spot(NamedTuple):
    """What is known of a spot beforehand. Wave numbers are in the units that make it round."""

    centre: Float[Array, " axis"]
    stretch: Float[Array, "axis axis"]  # lower triangular; maps a round spot onto this one
    knee: Array  # the transform has no detail finer than this
    last: Array  # and is negligible, or not to be used, beyond this
    limit: Array  # where the filter ends at the latest


class Sampling(NamedTuple):
    """The static sizes: nodes along a radius, and angles around the circle (2 for a line).

    Chebyshev nodes x crowd at the ends. Where the transform has faded there, placing them at
    arcsin(evenness · x) saves a third of them (Kosloff and Tal-Ezer, J. Comput. Phys. 104, 1993).
    """

    radii: int
    angles: int
    symmetry: Symmetry
    evenness: float = 1e-3  # from 0 to 1
    is_tapered: bool = False  # for a transform that does not fade, and has nodes to spare

    def diameter(self, spot: Spot) -> Float[Array, " node"]:
        """The wave numbers along one, from the largest down to its negative."""
        positions = np.arcsin(self.evenness * _chebyshev_nodes(self.radii))
        positions = cast(positions / np.arcsin(self.evenness), spot.knee.dtype)
        return spot.knee * jnp.sinh(positions * jnp.arcsinh(spot.last / spot.knee))

    def wave_vectors(self, spot: Spot) -> Float[Array, "node axis"]:
        """Where the transform, with the kernel exp(−i q·(r − centre)), is needed."""
        radii = self.diameter(spot)[: self.radii]
        units = _units(self.angles, _folding(self)[0], len(spot.centre))
        vectors = dot(cast(units, radii.dtype), _inverse(spot.stretch))
        return (radii[:, None, None] * vectors).reshape(-1, len(spot.centre))

    def weights(
        self, spot: Spot, points: list[Array], beam: Float[Array, " axis"], *, is_round_beam: bool
    ) -> Complex[Array, "*point channel node"]:
        """Weights of the transform's values, for a spot blurred by a Gaussian of widths `beam`.

        Channel 0 gives the spot; under the symmetry "conjugate", as a real part. The others give
        parts of its error, whose sizes add up.
        """
        angles = _FINE_ANGLES if is_round_beam else 3 * _FINE_ANGLES
        return map_points(
            lambda point: _weights(self, spot, jnp.stack(point), beam, angles),
            points,
            _POINTS_PER_BATCH,
        )


def _weights(sampling: Sampling, spot: Spot, point: Array, beam: Array, angles: int) -> Array:
    dimension, dtype = len(point), point.dtype
    unstretch = _inverse(spot.stretch)
    units, to_even, to_odd = cast(_fine_angles(sampling, angles if dimension == 2 else 1), dtype)
    vectors = dot(units[:, :dimension], unstretch)
    distances = dot(vectors, point - spot.centre)
    variances = dot(vectors**2, beam**2)

    # The integral does not depend on its nodes, and the filter is no part of the signal.
    distance, widest, narrowest = jax.lax.stop_gradient(
        (jnp.linalg.norm(dot(unstretch, point - spot.centre)), variances.max(), variances.min())
    )
    # An oblong beam is a ridge in the transform, which the fine angles must resolve.
    ridge = 4 * jnp.sqrt(widest - narrowest) * _FINE_ANGLES / angles
    filter_end = jnp.minimum(_REACH / distance, spot.limit)
    filter_end = jnp.where(
        ridge * _GAUSSIAN_END > _REACH * jnp.sqrt(narrowest),
        jnp.minimum(filter_end, _REACH / ridge),
        filter_end,
    )
    end = jnp.minimum(jnp.minimum(filter_end, spot.last), _GAUSSIAN_END / jnp.sqrt(narrowest))
    nodes, measure = cast(gauss_legendre(_FINE_RADII), dtype)
    k = end * nodes
    measure = end * measure * k ** (dimension - 1) / (2 * np.pi * jnp.diag(spot.stretch)).prod()

    position = _FILTER_SLOPE * k / filter_end
    passed = (erf(_FILTER_SLOPE / 2 - position) + erf(_FILTER_SLOPE / 2 + position)) / 2
    edge = jnp.exp(-((position - _FILTER_SLOPE / 2) ** 2)) / 2
    blur = jnp.exp(-(k[:, None] ** 2) * variances / 2)
    even, odd = blur * jnp.cos(k[:, None] * distances), blur * jnp.sin(k[:, None] * distances)
    # A quarter wave later, so that the estimate of the ringing has no zeros.
    ahead = jax.lax.stop_gradient(distances / jnp.maximum(distance, jnp.finfo(dtype).tiny))
    parts = jnp.stack([even, odd * ahead]), jnp.stack([odd, -even * ahead])
    sums = jax.lax.complex(
        einsum("pkb,cbj->pckj", parts[0], to_even), einsum("pkb,cbj->pckj", parts[1], to_odd)
    )

    scaled = jnp.arcsinh(k / spot.knee) / jnp.arcsinh(spot.last / spot.knee)
    scaled = jnp.sin(scaled * math.asin(sampling.evenness)) / sampling.evenness
    whole, highest = cast(_radial_tables(sampling.radii), dtype)
    powers = binary_chebyshev(scaled, 2 * sampling.radii) * measure[:, None]
    radial, radial_error = dot(powers, whole), dot(powers, highest)
    if sampling.is_tapered:
        # Beyond the filter, ripples outrun the nodes, and would alias into all of the interpolant.
        # So it is that of the transform times a smooth taper, which is then divided out.
        width = jnp.maximum(_TAPER_WIDTH * filter_end, spot.knee)
        at_k, at_nodes = (1 + (q / width) ** 2 for q in (k[:, None], sampling.diameter(spot)))
        radial, radial_error = (part * (at_k / at_nodes) ** 2 for part in (radial, radial_error))
    channels = [
        (passed[:, None] * radial, sums[0, 0]),
        (edge[:, None] * radial, sums[0, 0]),
        (edge[:, None] * radial, sums[1, 0]),
        (passed[:, None] * radial, sums[0, 1]),
        (passed[:, None] * radial_error, sums[0, 0]),
    ]
    weights = einsum("cki,ckj->cij", *map(jnp.stack, zip(*channels, strict=True)))
    # A negative radius is a positive one on the other side.
    forward, backward = weights[:, : sampling.radii], weights[:, : sampling.radii - 1 : -1]
    weights = forward + jnp.roll(backward, sampling.angles // 2, axis=2)
    _, same, conjugated = _folding(sampling)
    folded = dot(weights, cast(same, dtype)) + dot(weights.conj(), cast(conjugated, dtype))
    return folded.reshape(len(channels), -1)


def _inverse(stretch: Array) -> Array:
    if len(stretch) == 1:
        return 1 / stretch
    (a, _), (b, c) = stretch
    return jnp.array([[1 / a, 0 * a], [-b / (a * c), 1 / c]])


def _chebyshev_nodes(radii: int) -> np.ndarray:
    return np.cos(np.pi * (np.arange(2 * radii) + 0.5) / (2 * radii))


def _units(count: int, which: np.ndarray, dimension: int) -> np.ndarray:
    """Unit vectors at even angles, half a step off the axes. Two alone lie along x."""
    angles = 2 * np.pi * (which + (0.5 if count > 2 else 0)) / count
    return np.stack([np.cos(angles), np.sin(angles)], 1)[:, :dimension]


@cache
def _radial_tables(radii: int) -> tuple[np.ndarray, np.ndarray]:
    """From values on a diameter to `binary_chebyshev` terms: all, and those of the top degrees."""
    nodes = _chebyshev_nodes(radii)
    whole = np.linalg.inv(binary_chebyshev(nodes, 2 * radii))  # type: ignore[arg-type]
    top = np.polynomial.chebyshev.chebvander(nodes, 2 * radii - 1)[:, -2:]
    return whole, whole @ top @ top.T / radii * _NEXT_TERM


# The first term that an interpolant omits is taken to be this share of the last that it keeps.
_NEXT_TERM = 0.3


@cache
def _fine_angles(sampling: Sampling, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors on a half circle, and matrices that integrate over the whole one.

    They take the even and the odd part of an integrand to the weights of the sampled angles: for
    the whole interpolant, and for its top harmonics.
    """
    if count == 1:
        even, odd = np.array([[[1, 1]], [[0, 0]]]), np.array([[[1, -1]], [[0, 0]]])
        return np.array([[1.0, 0.0]]), even, odd
    fine = _units(2 * count, np.arange(count), 2)
    coarse = _units(sampling.angles, np.arange(sampling.angles), 2)
    turns = (fine @ [1, 1j])[:, None] * (coarse @ [1, -1j])[None]
    orders = np.arange(sampling.angles // 2)
    # The highest harmonic that the samples could hold is a sine or a cosine alone, and is dropped.
    terms = np.where(orders, 2, 1) * (turns[..., None] ** orders).real
    terms = terms * 2 * np.pi / (count * sampling.angles)
    is_top = (orders >= sampling.angles // 2 - 2) & (orders > 0)
    choices = np.stack([np.ones(len(orders)), is_top * _NEXT_TERM])
    even, odd = (np.einsum("bjm,cm->cbj", terms, choices * (orders % 2 == p)) for p in (0, 1))
    return fine, even, odd


@cache
def _folding(sampling: Sampling) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The angles that must be sampled, and how each angle's value or its conjugate follows."""
    count = sampling.angles
    angles = np.arange(count)
    opposite = angles % (count // 2)
    source = {
        "none": angles,
        "conjugate": opposite,
        "mirror": np.minimum(opposite, count // 2 - 1 - opposite),
        "round": 0 * angles,
    }[sampling.symmetry]
    sampled = np.unique(source)
    follows = source[:, None] == sampled
    is_conjugate = ((sampling.symmetry == "conjugate") & (angles >= count // 2))[:, None]
    return sampled, follows & ~is_conjugate, follows & is_conjugate

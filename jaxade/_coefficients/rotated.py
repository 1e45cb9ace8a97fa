"""The series for any tensor: one hemisphere, sampled in the laboratory frame.

Nothing is diagonalised, so gradients stay finite at isotropic and uniaxial tensors.
"""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels.arrays import cast, dot, inner
from .._kernels.harmonics import odd_legendre_table
from .._kernels.matrices import frame_around
from .._kernels.rules import even_gauss_legendre
from .quadrature import Quadrature
from .series import SphereMeans, accelerate, persistence_at_pole

_PAIRS = (0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)  # the elements of a symmetric tensor


def rotated_means(tensor: Float[Array, "3 3"], gains: Array, rule: Quadrature) -> SphereMeans:
    cosines, weights = even_gauss_legendre(rule.polar_nodes)
    tan, weights = cast((np.sqrt(1 - cosines**2) / cosines, weights), tensor.dtype)
    fourier, legendre = cast(_tables(rule), tensor.dtype)
    planar, polar = cast(_dyads(rule), tensor.dtype)
    length = _sample_lengths(tensor, rule)
    direct, series_gains = accelerate(gains, rule.degrees)
    # The Fourier modes of ℓ for m = 0, 1, ...: cosine and sine parts, each (order, node).
    modes = [dot(waves, length) for waves in fourier]

    def add_order(state: tuple, inputs: tuple) -> tuple[tuple, None]:
        below, centre, products, flux = state
        above, (analyse_xy, analyse_z, synthesise_z) = inputs
        # A factor cos φ or sin φ moves each mode of ℓ one order up and one down.
        x = [dot(b + a, analyse_xy) for b, a in zip(below, above, strict=True)]
        y = dot(above[1] - below[1], analyse_xy), dot(below[0] - above[0], analyse_xy)
        z = [dot(c, analyse_z) for c in centre]
        parts = x, y, z
        products = [
            total + parts[i][0] * parts[j][0] + parts[i][1] * parts[j][1]
            for total, (i, j) in zip(products, _PAIRS, strict=True)
        ]
        for mode, part in zip(centre, z, strict=True):
            flux += mode * dot(series_gains * part, synthesise_z)
        return (centre, above, products, flux), None

    (mean_length, mean_cos), mean_sin = modes[0][:2], modes[1][1]
    squares = dot(planar.T / len(planar), length**2)
    start = (
        [mean_cos, -mean_sin],
        [mean_length, 0 * mean_length],
        [0 * series_gains] * len(_PAIRS),
        direct * squares[2],
    )
    (*_, products, flux), _ = jax.lax.scan(add_order, start, ([m[1:] for m in modes], legendre))

    direct_part = (squares * polar * weights[None]).sum(1)
    series_part = jnp.stack([inner(product, series_gains) for product in products])
    xx, yy, zz, xy, xz, yz = direct * direct_part + series_part
    spread = jnp.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
    source = persistence_at_pole(
        jnp.stack([mean_cos * tan, mean_sin * tan, mean_length]),
        jnp.array([0, 0, 1], tensor.dtype) / tensor[2, 2],
        gains,
    )
    return SphereMeans(mean_length, flux, spread, source[2], source[:2])


def persistence_along(
    tensor: Float[Array, "3 3"], direction: Float[Array, "3"], gains: Array, rule: Quadrature
) -> Float[Array, ""]:
    """λ(ŝ) (Eq. 44): the source depth of the medium turned so that ŝ points along z."""
    frame = frame_around(direction)
    turned = dot(dot(frame, tensor), frame.T)
    return persistence_at_pole(_sample_lengths(turned, rule).mean(0), 1 / turned[2, 2], gains)


def _angles(rule: Quadrature) -> np.ndarray:
    return 2 * np.pi * np.arange(rule.azimuths) / rule.azimuths


def _dyads(rule: Quadrature) -> tuple[np.ndarray, np.ndarray]:
    """The two factors of each product s_i s_j: (azimuth, pair) and (pair, node)."""
    cosines, angles = even_gauss_legendre(rule.polar_nodes)[0], _angles(rule)
    planar = np.cos(angles), np.sin(angles), np.ones_like(angles)
    polar = np.sqrt(1 - cosines**2), np.sqrt(1 - cosines**2), cosines
    return (
        np.stack([planar[i] * planar[j] for i, j in _PAIRS], axis=1),
        np.stack([polar[i] * polar[j] for i, j in _PAIRS]),
    )


def _sample_lengths(tensor: Float[Array, "3 3"], rule: Quadrature) -> Float[Array, "azimuth node"]:
    planar, polar = cast(_dyads(rule), tensor.dtype)
    elements = jnp.stack([tensor[i, j] * (1 if i == j else 2) for i, j in _PAIRS])
    # With the table on the left, vmap leaves the azimuth in front and no transpose is needed.
    return 1 / dot(planar, elements[:, None] * polar)


@lru_cache(maxsize=4)
def _tables(rule: Quadrature) -> tuple:
    cosines, weights = (column[:, None] for column in even_gauss_legendre(rule.polar_nodes))
    angles = _angles(rule)
    # The aligned path accelerates its tail in m as well as in l. This one needs a few more orders.
    count = min(2 * rule.modes + 2 + rule.modes // 3, 2 * rule.degrees)
    legendre = odd_legendre_table(cosines[:, 0], np.arange(count), rule.degrees)
    legendre[1:] *= np.sqrt(2)
    phases = np.arange(count + 1)[:, None] * angles
    return (
        (np.cos(phases) / len(angles), np.sin(phases) / len(angles)),
        (
            legendre * weights * np.sqrt(1 - cosines**2) / 2,
            legendre * weights * cosines,
            (legendre / cosines).transpose(0, 2, 1),
        ),
    )

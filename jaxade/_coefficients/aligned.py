"""The series for a tensor aligned with the axes: one octant, exact in the azimuth.

On a circle of latitude μs = a² cos²φ + b² sin²φ, so with r = (b − a)/(b + a)

    ℓ = (1 + 2 Σ_k r^k cos 2kφ) / (ab).

Mode k gives order m = 2k of ℓ s_z and m = 2k + 1 of ℓ s_x and ℓ s_y. What is left is one
Gauss–Legendre sum in cos θ against constant tables.
"""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels.harmonics import odd_legendre_table
from .._kernels.rules import even_gauss_legendre
from .orders import Way, plus_highest
from .quadrature import Quadrature
from .series import SphereMeans, accelerate, persistence_at_pole

_LOOPS = 9  # a batch takes each mode of the default rule by itself


def aligned_means(
    way: Way, mus: Float[Array, "3"], gains: Array, *, rule: Quadrature
) -> SphereMeans:
    cosines, weights = even_gauss_legendre(rule.polar_nodes)
    cos2, sin2, none = cosines**2, 1 - cosines**2, 0 * cosines
    along_x_and_y = np.block([[sin2, none], [none, sin2], [cos2, cos2]]).T
    over_a, over_b = jnp.split(jax.lax.rsqrt(way.product(along_x_and_y, mus)), 2)
    length = over_a * over_b
    ratio = (over_a - over_b) / (over_a + over_b)
    # The azimuthal means of ℓ² cos²φ and ℓ² sin²φ.
    squares = length * over_a**2 / 2, length * over_b**2 / 2

    direct_z, gains_z = accelerate(gains, rule.degrees)
    direct_xy, gains_xy = accelerate(gains, rule.modes)

    def add_mode(state: tuple, tables: Any) -> tuple:
        (mode, flux, power_x, power_y), (analyse_z, synthesise_z, analyse_xy) = state, tables
        following = mode * ratio
        parts = gains_z[-len(analyse_z) :] * way.product(analyse_z, mode)
        lower, upper = way.product(analyse_xy, mode), way.product(analyse_xy, following)
        return (
            following,
            flux + mode * way.product(synthesise_z.T, parts),
            plus_highest(power_x, (lower + upper) ** 2),
            plus_highest(power_y, (lower - upper) ** 2),
        )

    no_power = jnp.zeros_like(gains_xy)
    start = length, direct_z * (squares[0] + squares[1]), no_power, no_power
    _, flux, *power = way.over_orders(add_mode, start, _tables(rule), _LOOPS)

    xx, yy = (
        direct_xy * way.product(weights * sin2, square) + way.total(part * gains_xy)
        for square, part in zip(squares, power, strict=True)
    )
    zz, zero = way.product(weights * cos2, flux), jnp.zeros_like(xx)
    return SphereMeans(
        length_profile=length,
        flux_profile=flux,
        spread=jnp.array([[xx, zero, zero], [zero, yy, zero], [zero, zero, zz]]),
        z0=persistence_at_pole(way, length, 1 / mus[2], gains),
        source_offset=0 * mus[:2],
    )


@lru_cache(maxsize=8)
def _tables(rule: Quadrature) -> tuple[np.ndarray, ...]:
    cosines, weights = even_gauss_legendre(rule.polar_nodes)
    k = np.arange(rule.modes)
    even = odd_legendre_table(cosines, 2 * k, rule.degrees).mT
    even[1:] *= np.sqrt(2)
    odd = odd_legendre_table(cosines, 2 * k + 1, rule.modes).mT
    return even * weights * cosines, even / cosines, odd * weights * np.sqrt((1 - cosines**2) / 2)

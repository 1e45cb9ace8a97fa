"""The Fourier modes of ℓ = 1/μs around each circle of latitude, for any tensor, in closed form.

There μs = c0 + 2 Re(c1 z + c2 z²) with z = exp(iφ). Being positive, it is P |1 + a1 z + a2 z²|²
with no zero inside the circle (Fejér and Riesz). So the modes F_m of ℓ, the means of ℓ z^−m, obey
F_m + a1 F_(m−1) + a2 F_(m−2) = 0, which is stable upwards. Nothing is diagonalised, so gradients
stay finite at isotropic and uniaxial tensors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels.arrays import polynomial
from .orders import Way

# cos(⅔ arccos v) to rounding on [0, 1], in powers of 2v − 1. XLA calls arccos number by number.
_TRISECTION = np.polynomial.chebyshev.cheb2poly(
    np.polynomial.chebyshev.chebfit(
        _X := np.polynomial.chebyshev.chebpts1(18), np.cos(np.arccos((_X + 1) / 2) / 1.5), 17
    )
).tolist()


class Pair(NamedTuple):
    """A complex number at each node. XLA does not vectorise its own."""

    re: Array
    im: Array

    def times(self, other: "Pair") -> "Pair":
        return Pair(
            self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        )

    def plus(self, other: "Pair", sign: int = 1) -> "Pair":
        return Pair(self.re + sign * other.re, self.im + sign * other.im)

    def scaled(self, factor: Array | float) -> "Pair":
        return Pair(factor * self.re, factor * self.im)

    def dot(self, other: "Pair") -> Array:
        return self.re * other.re + self.im * other.im

    @property
    def conjugate(self) -> "Pair":
        return Pair(self.re, -self.im)


class Modes(NamedTuple):
    """F_0 and F_1, and the factors that give the rest."""

    mean: Array
    first: Pair
    factors: tuple[Pair, Pair]  # −a1, −a2


def following(before: Pair, mode: Pair, factors: tuple[Pair, Pair]) -> Pair:
    return factors[0].times(mode).plus(factors[1].times(before))


def modes_of_length(
    way: Way, tensor: Float[Array, "3 3"], cosines: np.ndarray
) -> tuple[Modes, tuple[Array, Pair, Pair]]:
    """The modes of ℓ, and the first three of ℓ², for a tensor whose elements are of order 1."""
    cos, sin = cosines[:, None, None], np.sqrt(1 - cosines**2)[:, None, None]
    xx, xy, xz, _, yy, yz, _, _, zz = np.eye(9).reshape(9, 1, 3, 3)

    def linear(weights: np.ndarray) -> Array:
        return way.product(weights.reshape(-1, 9), tensor.reshape(9, *tensor.shape[2:]))

    c0 = linear(sin**2 * (xx + yy) / 2 + cos**2 * zz)
    c1 = Pair(linear(sin * cos * xz), linear(-sin * cos * yz))
    c2 = Pair(linear(sin**2 * (xx - yy) / 4), linear(-(sin**2) * xy / 2))

    def first_three(c0: Array) -> tuple[tuple[Array, Pair, Pair], Modes]:
        modes = _factorised(c0, c1, c2)
        second = modes.factors[0].times(modes.first).plus(modes.factors[1].scaled(modes.mean))
        return (modes.mean, modes.first, second), modes

    # ℓ² = −∂ℓ/∂c0
    _, squares, modes = jax.jvp(first_three, (c0,), (jnp.full_like(c0, -1),), has_aux=True)
    return modes, squares


def _factorised(c0: Array, c1: Pair, c2: Pair) -> Modes:
    # w = P (1 + |a2|²) is the largest root, always a simple one, of
    # (w − c0)(w² − 4|c2|²) + |c1|² w − 2 Re(c2 conj c1²).
    odd, even, mixed, third = c1.dot(c1), 4 * c2.dot(c2), 2 * c2.dot(c1.times(c1)), c0 / 3
    over_radius = jax.lax.rsqrt(third**2 + (even - odd) / 3)
    skew = third**3 - third * (even + odd / 2) + mixed / 2
    x = jnp.sqrt(2 + 2 * skew * over_radius**3) - 1
    w = third + 2 * polynomial(_TRISECTION, x) / over_radius
    # A step of Newton's, since the closed form loses digits where the next root is near.
    gap = w * w - even
    w -= ((w - c0) * gap + odd * w - mixed) / (gap + 2 * w * (w - c0) + odd)

    root = jnp.sqrt(w * w - even)  # P (1 − |a2|²)
    over_root = 1 / root
    a2 = c2.scaled(2 / (w + root))
    a1 = c1.plus(a2.times(c1.conjugate), -1).scaled(over_root)
    k1 = a1.plus(a2.times(a1.conjugate), -1).scaled((w + root) / 2 * over_root)
    mean = over_root / (1 - k1.dot(k1))
    return Modes(mean, k1.scaled(-mean), (a1.scaled(-1), a2.scaled(-1)))

"""What the two ways of summing the harmonic series share.

With ℓ(ŝ) = 1/μs(ŝ), the persistence vector is Λ = ℓŝ + Σ_l gain_l (ℓŝ)_l, where (ℓŝ)_l is the
part of degree l and gain_l = g_l/(1 − g_l). Because the parts sum to ℓŝ, for any constant c

    Λ = (1 + c) ℓŝ + Σ_l (gain_l − c) (ℓŝ)_l.

Taking the first omitted gain for c (Kummer's transformation) leaves a tail of differences of
neighbouring gains, which are small for every g, even near ±1 where the gains themselves are not.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from .._kernels.harmonics import pole_table
from .orders import Way


class SphereMeans(NamedTuple):
    """Means over the sphere, or over the azimuth at each polar node μ = cos θ."""

    length_profile: Float[Array, " node"]  # ℓ
    flux_profile: Float[Array, " node"]  # ℓ s_z Λ_z / μ²
    spread: Float[Array, "3 3"]  # ⟨ℓ s_i Λ_j⟩
    z0: Float[Array, ""]  # Λ_z(ẑ)
    source_offset: Float[Array, "2"]  # Λ_x(ẑ), Λ_y(ẑ)


def accelerate(gains: Float[Array, " degree"], count: int) -> tuple[Array, Float[Array, " count"]]:
    """The factor of ℓŝ and the first `count` gains of the transformed series."""
    return 1 + gains[count], gains[:count] - gains[count]


def persistence_at_pole(
    way: Way, profile: Float[Array, " node"], at_pole: Array | int, gains: Float[Array, " degree"]
) -> Float[Array, ""]:
    """A component of Λ(ẑ), from that of ℓŝ: its azimuthal mean over μ, and its value at ẑ."""
    direct, gains = accelerate(gains, len(profile))
    return direct * at_pole + way.total(way.product(pole_table(len(profile)).T, profile) * gains)

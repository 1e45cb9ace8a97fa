"""For comparison: the isotropic formulas applied axis by axis, which the paper refutes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._checks import all_hold
from ._coefficients.quadrature import Quadrature
from ._coefficients.transport import diffusion_tensor as _exact_diffusion
from ._kernels.arrays import poison, promote
from ._kernels.matrices import adjugate, determinant
from ._media.medium import Medium, require_one_medium

__all__ = ["diffusion_tensor", "source_depth", "transport_length"]


def diffusion_tensor(medium: Medium) -> Float[Array, "3 3"]:
    """v/(3 μ_i (1 − g)) along each principal axis, in mm²/ns, shape (3, 3) (Eq. 11)."""
    require_one_medium(medium)
    return _simplistic(medium)[0]


def source_depth(medium: Medium) -> Float[Array, ""]:
    """1/(μ_z (1 − g)), in mm."""
    require_one_medium(medium)
    return _simplistic(medium)[1]


def transport_length(medium: Medium, *, quadrature: Quadrature | None = None) -> Float[Array, ""]:
    """ℓ*_z = 3 D_z/v from the true D_z, in mm: Alerstam's (2014) approximation of z0."""
    return 3 * _exact_diffusion(medium, quadrature=quadrature)[2, 2] / medium.speed


@jax.jit
def _simplistic(medium: Medium) -> tuple[Array, Array]:
    medium = promote(medium)
    reduced = jnp.asarray(medium.tensor) * (1 - medium.g)
    values = medium.speed / 3 * adjugate(reduced) / determinant(reduced), 1 / reduced[2, 2]
    return poison(values, all_hold(*medium.conditions))

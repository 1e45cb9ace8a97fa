"""Fresnel reflection at a flat face."""

import jax.numpy as jnp
from jaxtyping import Array


def polarised_reflectances(cos_in: Array, cos_out: Array, index: Array) -> tuple[Array, Array]:
    """The s and p reflectances from the cosines on both sides; `index` is inside over outside.

    The form in sines and tangents of the angles is 0/0 at normal incidence. This one is not.
    """
    s = (index * cos_in - cos_out) / (index * cos_in + cos_out)
    p = (cos_in - index * cos_out) / (cos_in + index * cos_out)
    return s * s, p * p


def fresnel_reflectance(cos_in: Array, index: Array) -> Array:
    """Unpolarised reflectance (Eq. 32) for cos_in > 0; 1 past the critical angle."""
    cos_out_squared = (1 - index) * (1 + index) + (index * cos_in) ** 2
    s, p = polarised_reflectances(cos_in, jnp.sqrt(jnp.maximum(cos_out_squared, 0)), index)
    return (s + p) / 2

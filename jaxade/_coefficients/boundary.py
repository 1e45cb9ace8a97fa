"""The integrals over the directions that leave a face, which give the extrapolation length."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels.arrays import cast, dot, safe_sqrt
from .._kernels.harmonics import binary_chebyshev, even_interpolation_table
from .._kernels.pointwise import pointwise
from .._kernels.rules import gauss_legendre
from .._media.fresnel import polarised_reflectances
from .quadrature import Quadrature


@pointwise
def escape_weights(index: Float[Array, ""], *, rule: Quadrature) -> Float[Array, "2 node"]:
    """Weights on the polar nodes for ∫ (1 − R) μ f dμ and ∫ (1 − R) μ² f dμ, for any even f(μ).

    They integrate the polynomial through the values of f, so the medium is only ever evaluated on
    the fixed polar nodes, and a batch that shares its indices computes them once.
    """
    cosines, weights = _escape_rule(index, rule.fresnel_nodes)
    basis = binary_chebyshev(2 * cosines**2 - 1, rule.polar_nodes)
    moments = dot(jnp.stack([weights, weights * cosines]), basis)
    return dot(moments, even_interpolation_table(rule.polar_nodes).astype(index.dtype))


def _escape_rule(index: Float[Array, ""], count: int) -> tuple[Array, Array]:
    """Cosines μ inside the medium and weights for ∫ (1 − R) μ f(μ) dμ.

    In μ, R has a square-root kink at the critical angle, which ruins a Gauss rule. In the cosine on
    the side of lower index it is smooth, and the same from both sides, so the nodes go there.
    """
    nodes, weights = gauss_legendre(count)
    # One more node, at grazing incidence, takes the correction below.
    low, weights, grazing = cast(
        (np.append(nodes, 0), np.append(weights * nodes, 0), np.arange(count + 1) == count),
        index.dtype,
    )
    denser_inside = index >= 1  # ze has a corner at 1: this takes the slope from above
    contrast = jnp.where(denser_inside, index, 1 / index)
    excess = (contrast - 1) * (contrast + 1)
    high = safe_sqrt(excess + low**2) / contrast
    s, p = polarised_reflectances(high + grazing, low, contrast)

    # Near matched indices, R falls from 1 to 0 in a layer of grazing angles too thin for any fixed
    # rule. In it both polarisations agree, and the s part has a closed integral: what the rule
    # misses of that is what it misses of R. This also makes the slope at a match exact.
    q = (contrast - 1) / (contrast + 1)
    missed = excess * ((1 - q) / 8 - (1 - q**3) / 24) - dot(weights, s)
    weights = weights * (1 - (s + p) / 2) - grazing * missed
    return jnp.where(denser_inside, high, low), weights / jnp.where(denser_inside, index**2, 1)

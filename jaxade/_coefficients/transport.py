"""The transport coefficients of a medium, in one pass."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import (
    DIRECTION,
    POSITIVE,
    Condition,
    Numbers,
    all_hold,
    as_floats,
    require,
    require_shape,
    require_type,
    warn,
)
from .._kernels.arrays import cast, dot, is_traced, poison, promote
from .._kernels.matrices import unit_vectors
from .._kernels.rules import even_gauss_legendre
from .._media.medium import Medium, require_one_medium
from .aligned import aligned_means
from .boundary import escape_weights
from .orders import quickest
from .quadrature import MAX_ANISOTROPY, Quadrature, QuadratureWarning
from .rotated import persistence_along, rotated_means
from .series import SphereMeans

DEFAULT_RULE = Quadrature()


class Transport(eqx.Module):
    """The macroscopic description of a medium.

    Attributes:
        mean_free_path: ⟨ℓ⟩ in mm.
        diffusion: the diffusion tensor in mm²/ns, shape (3, 3).
        z0: the depth of the equivalent point source, in mm.
        ze: the extrapolation length in mm.
        source_offset: the (x, y) position of that source in mm, zero unless the axes are tilted.
        error: a bound on the relative error of each of these, from truncation and rounding.
            Off-diagonal elements count relative to the diagonal. It carries no gradient.
    """

    mean_free_path: Float[Array, ""]
    diffusion: Float[Array, "3 3"]
    z0: Float[Array, ""]
    ze: Float[Array, ""]
    source_offset: Float[Array, "2"]
    error: Float[Array, ""]


class BoundaryIntegrals(NamedTuple):
    """The paper's hemisphere integrals, with ze = (C + Y)/(B − X). C and Y are in mm."""

    B: Float[Array, ""]
    C: Float[Array, ""]
    X: Float[Array, ""]
    Y: Float[Array, ""]


def transport(
    medium: Medium, n_ext: Numbers = 1.0, *, quadrature: Quadrature | None = None
) -> Transport:
    """All transport coefficients of `medium` under an outside index `n_ext`, in one pass.

    Examples:
        >>> found = ja.transport(ja.Medium((12.0, 8.0, 5.0), g=0.85, n=1.4))
        >>> print(f"z0 = {found.z0:.3f} mm, ze = {found.ze:.3f} mm")
        z0 = 1.115 mm, ze = 1.683 mm
    """
    return evaluate(transport_kernel, medium, quadrature, _outside_index(medium, n_ext))


def mean_free_path(medium: Medium, *, quadrature: Quadrature | None = None) -> Float[Array, ""]:
    """The mean free path averaged over directions, ⟨ℓ⟩, in mm (Eq. 13)."""
    return transport(medium, quadrature=quadrature).mean_free_path


def diffusion_tensor(
    medium: Medium, *, quadrature: Quadrature | None = None
) -> Float[Array, "3 3"]:
    """The diffusion tensor in mm²/ns, shape (3, 3) (Eq. 74).

    Examples:
        >>> medium = ja.Medium((12.0, 8.0, 5.0), g=0.85, n=1.4)
        >>> print(np.diag(ja.diffusion_tensor(medium)).round(1))
        [42.1 59.1 84.7]
    """
    return transport(medium, quadrature=quadrature).diffusion


def source_depth(medium: Medium, *, quadrature: Quadrature | None = None) -> Float[Array, ""]:
    """The depth z0 = λ(ẑ) of the point source that stands for a beam, in mm (Eq. 45)."""
    return transport(medium, quadrature=quadrature).z0


def extrapolation_length(
    medium: Medium, n_ext: Numbers = 1.0, *, quadrature: Quadrature | None = None
) -> Float[Array, ""]:
    """How far outside a face the fluence extrapolates to zero, ze, in mm (Eq. 33)."""
    return transport(medium, n_ext, quadrature=quadrature).ze


def boundary_integrals(
    medium: Medium, n_ext: Numbers = 1.0, *, quadrature: Quadrature | None = None
) -> BoundaryIntegrals:
    """B, C, X and Y (Eqs. 34 to 37). The errors of X and Y are relative to B and C."""
    return evaluate(boundary_kernel, medium, quadrature, _outside_index(medium, n_ext))


def persistence_length(
    medium: Medium, direction: Numbers, *, quadrature: Quadrature | None = None
) -> Float[Array, "*batch"]:
    """How far light launched along ŝ advances on average, λ(ŝ), in mm (Eq. 44).

    `direction` has shape (..., 3) and any length. The result has shape (...).
    """
    return evaluate(_persistence_kernel, medium, quadrature, _directions(medium, direction))


def angular_distribution(
    medium: Medium, direction: Numbers, *, quadrature: Quadrature | None = None
) -> Float[Array, "*batch"]:
    """The density of directions in diffuse light, P(ŝ), in 1/sr (Eq. 31).

    `direction` has shape (..., 3) and any length. The result has shape (...).
    """
    return evaluate(_distribution_kernel, medium, quadrature, _directions(medium, direction))


def evaluate(kernel: Callable, medium: Medium, rule: Quadrature | None, argument: Array) -> Any:
    """Run a kernel that returns (result, truncation error), and speak up if the input allows."""
    require_one_medium(medium)
    rule = DEFAULT_RULE if rule is None else rule
    require_type("quadrature", rule, Quadrature)
    if is_traced(medium, argument):
        return kernel(medium, argument, rule)[0]
    with jax.core.eval_context():  # so that a constant medium is checked under an outer jit too
        result, truncation = kernel(medium, argument, rule)
        if not np.asarray(truncation).item() <= rule.rtol:  # quicker than float()
            require(*medium.conditions)  # a medium rebuilt as a pytree has not been checked yet
            warn(_range_message(medium, rule, float(truncation)), QuadratureWarning)
    return result


@partial(jax.jit, static_argnums=2)
def transport_kernel(medium: Medium, n_ext: Array, rule: Quadrature) -> tuple[Transport, Array]:
    """As `transport`, where `n_ext` may also hold one index per face."""
    medium, n_ext = _prepare(medium, n_ext, ("n_ext", n_ext, POSITIVE))
    indices = _relative_index(medium, n_ext)
    means, mean_length, truncation = _series(medium, rule, indices)

    def extrapolate(index: Array) -> Array:
        escaping_length, escaping_flux = _escaping(means, index, rule)
        return (2 * means.spread[2, 2] - escaping_flux) / escaping_length

    # Rounding grows with the length of the sums, and with the condition of 1/μs and 1/(1 − g).
    rounding = jnp.finfo(n_ext.dtype).eps * (
        4 * rule.polar_nodes + 4 * medium.anisotropy + 2 / (1 - medium.g)
    )
    result = Transport(
        mean_free_path=mean_length,
        diffusion=medium.speed * means.spread / mean_length,
        z0=means.z0,
        ze=jnp.vectorize(extrapolate)(indices),
        source_offset=means.source_offset,
        error=truncation + jax.lax.stop_gradient(rounding),
    )
    return result, truncation


@partial(jax.jit, static_argnums=2)
def boundary_kernel(medium: Medium, n_ext: Array, rule: Quadrature) -> tuple[Any, Array]:
    medium, n_ext = _prepare(medium, n_ext, ("n_ext", n_ext, POSITIVE))
    index = _relative_index(medium, n_ext)
    means, mean_length, truncation = _series(medium, rule, index)
    # Without a face, everything escapes.
    b, c = jnp.stack(_escaping(means, jnp.ones_like(index), rule)) / (2 * mean_length)
    b_less_x, c_less_y = jnp.stack(_escaping(means, index, rule)) / (2 * mean_length)
    result = BoundaryIntegrals(
        b, means.spread[2, 2] / (2 * mean_length), b - b_less_x, c - c_less_y
    )
    return result, truncation


@partial(jax.jit, static_argnums=2)
def _persistence_kernel(medium: Medium, direction: Array, rule: Quadrature) -> tuple[Array, Array]:
    medium, direction = _prepare(medium, direction)
    gains = _gains(medium, rule)
    tensor = jnp.asarray(medium.tensor)
    # Every direction samples a hemisphere, so many directions go in turns to bound the memory.
    per_turn = max(2**20 // (rule.polar_nodes * rule.azimuths), 1)
    lengths = jax.lax.map(
        jax.checkpoint(lambda s: persistence_along(tensor, s, gains, rule)),
        unit_vectors(direction).reshape(-1, 3),
        batch_size=per_turn,
    )
    truncation = _truncation(medium, gains, jnp.ones_like(medium.n), rule)
    return lengths.reshape(direction.shape[:-1]), truncation


@partial(jax.jit, static_argnums=2)
def _distribution_kernel(medium: Medium, direction: Array, rule: Quadrature) -> tuple[Array, Array]:
    medium, direction = _prepare(medium, direction)
    _, mean_length, truncation = _series(medium, rule, jnp.ones_like(medium.n))
    s = unit_vectors(direction)
    density = 1 / (4 * np.pi * mean_length * (dot(s, medium.tensor) * s).sum(-1))
    return density, truncation


def _series(medium: Medium, rule: Quadrature, index: Array) -> tuple[SphereMeans, Array, Array]:
    """The means over the sphere, ⟨ℓ⟩, and the bound on their truncation error."""
    gains = _gains(medium, rule)
    if medium.mus.ndim == 2:
        means = quickest(partial(rotated_means, rule=rule), medium.tensor, gains)
    else:
        means = quickest(partial(aligned_means, rule=rule), jnp.broadcast_to(medium.mus, 3), gains)
    weights = cast(even_gauss_legendre(rule.polar_nodes)[1], gains.dtype)
    return means, dot(means.length_profile, weights), _truncation(medium, gains, index, rule)


def _relative_index(medium: Medium, n_ext: Array) -> Array:
    """n/n_ext, and exactly 1 at a match, where ze has a corner. A compiled quotient may not be."""
    return 1 + (medium.n - n_ext) / n_ext


def _gains(medium: Medium, rule: Quadrature) -> Float[Array, " degree"]:
    moments = medium.phase.moments_at(rule.odd_degrees)
    return moments / (1 - moments)


def _escaping(means: SphereMeans, index: Array, rule: Quadrature) -> tuple[Array, Array]:
    """2⟨ℓ⟩(B − X) and 2⟨ℓ⟩(C − Y)."""
    for_length, for_flux = escape_weights(index, rule=rule)
    return dot(means.length_profile, for_length), dot(means.flux_profile, for_flux)


def _truncation(medium: Medium, gains: Array, index: Array, rule: Quadrature) -> Array:
    return rule.error_bound(medium.anisotropy, *jax.lax.stop_gradient((gains, index)))


def _prepare(medium: Medium, argument: Array, *conditions: Condition) -> tuple[Medium, Array]:
    """One dtype for all, and NaN in `mus`, which every result depends on, if anything is bad."""
    medium, argument = promote((medium, argument))
    mus = poison(medium.mus, all_hold(*medium.conditions, *conditions))
    return eqx.tree_at(lambda m: m.mus, medium, mus), argument


def _outside_index(medium: Medium, n_ext: Numbers) -> Array:
    require_type("medium", medium, Medium)
    (index,) = as_floats(medium.mus, n_ext=n_ext)
    require_shape("n_ext", index)
    require(("n_ext", index, POSITIVE))
    return index


def _directions(medium: Medium, direction: Numbers) -> Array:
    require_type("medium", medium, Medium)
    (vectors,) = as_floats(medium.mus, direction=direction)
    if np.shape(vectors)[-1:] != (3,):
        raise ValueError(f"direction must have shape (..., 3), got {np.shape(vectors)}.")
    require(("direction", vectors, DIRECTION))
    return vectors


def _range_message(medium: Medium, rule: Quadrature, truncation: float) -> str:
    anisotropy = float(medium.anisotropy)
    problem = (
        f"This medium (anisotropy {anisotropy:.4g}, g = {float(medium.g):.3g}) is beyond the "
        f"range of its quadrature rule: the error may reach {truncation:.1e}, "
        f"above rtol = {rule.rtol:g}. "
    )
    if anisotropy > MAX_ANISOTROPY * (1 + 1e-6):
        return problem + (
            f"ja.Quadrature.for_accuracy stops at anisotropy {MAX_ANISOTROPY:g}: "
            "use that rule, and judge the result by transport(...).error."
        )
    return problem + (
        f"Pass quadrature=ja.Quadrature.for_accuracy("
        f"anisotropy={math.ceil(anisotropy - 1e-3)}, rtol={rule.rtol:g})."
    )

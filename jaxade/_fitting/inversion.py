"""From diffusion coefficients back to the scattering tensor."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks import POSITIVE, Numbers, as_floats, require, require_shape
from .._coefficients.quadrature import Quadrature
from .._coefficients.transport import transport
from .._kernels.arrays import dot, is_traced, poison, promote
from .._kernels.decompositions import pivoted_inverse
from .._media.medium import Medium
from .._media.phase import PhaseFunction

# ln D is nearly linear in ln μs: this many reach rounding up to anisotropy 1000.
_NEWTON_STEPS = 8


def invert_diffusion(
    diffusion: Numbers,
    g: Numbers | None = None,
    n: Numbers = 1.0,
    *,
    phase: PhaseFunction | None = None,
    quadrature: Quadrature | None = None,
) -> Float[Array, "3"]:
    """The principal values of μs, in 1/mm, that give those of the diffusion tensor.

    Args:
        diffusion: (Dx, Dy, Dz) in mm²/ns.
        g, n, phase: as for `Medium`.
        quadrature: the rule, if the result is beyond the range of the default.

    Derivatives come from the implicit function theorem, not from the iterations.

    Examples:
        >>> print(np.asarray(ja.invert_diffusion((42.1, 59.1, 84.7), g=0.85, n=1.4)).round(1))
        [12.  8.  5.]
    """
    (target,) = as_floats((g, n), diffusion=diffusion)
    require_shape("diffusion", target, (3,))
    require(("diffusion", target, POSITIVE))
    medium = Medium(1 / target, g, n=n, phase=phase)  # the right shape, in need of a scale
    if is_traced(medium):
        return _solve(medium, quadrature)
    with jax.core.eval_context():
        mus = _solve(medium, quadrature)
        if not jnp.isfinite(mus).all():
            raise ValueError(
                f"No scattering tensor within the range of the quadrature rule has diffusion = "
                f"{target}. Pass quadrature=ja.Quadrature.for_accuracy(anisotropy=...)."
            )
    transport(Medium(mus, n=n, phase=medium.phase), quadrature=quadrature)  # warns beyond its range
    return mus


@partial(jax.jit, static_argnums=1)
def _solve(medium: Medium, rule: Quadrature | None) -> Float[Array, "3"]:
    medium = promote(medium)

    def mismatch(log_mus: Array) -> Array:
        trial = eqx.tree_at(lambda m: m.mus, medium, jnp.exp(log_mus))
        return jnp.log(transport(trial, quadrature=rule).diffusion.diagonal() * medium.mus)

    def newton(function: Callable, guess: Array) -> tuple[Array, Array]:
        def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            slopes, value = jax.jacfwd(lambda u: (function(u),) * 2, has_aux=True)(state[0])
            return state[0] - dot(pivoted_inverse(slopes), value), jnp.abs(value).max()

        return jax.lax.fori_loop(0, _NEWTON_STEPS, step, (guess, jnp.zeros((), guess.dtype)))

    def solve_linear(function: Callable, value: Array) -> Array:
        return dot(pivoted_inverse(jax.jacfwd(function)(value)), value)

    simplistic = jnp.log(medium.mus * medium.speed / (3 * (1 - medium.g)))
    log_mus, left = jax.lax.custom_root(mismatch, simplistic, newton, solve_linear, has_aux=True)
    return poison(jnp.exp(log_mus), left < jnp.finfo(left.dtype).eps ** 0.5)

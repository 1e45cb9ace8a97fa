"""Diffusion theory as a solver."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._kernels.arrays import poison, promote
from .._samples.request import Request
from .._samples.sample import Sample
from .._samples.stack import Stack
from .depth import absorbed_fraction
from .green import green_function
from .lateral import lateral_centre, lateral_diffusion
from .reduced_sample import ReducedSample, reduce_sample


@dataclasses.dataclass(frozen=True, kw_only=True)
class Diffusion:
    """The paper's diffusion theory, in closed forms. It is the default `solver` of every signal."""

    def signal(self, sample: Sample, request: Request, outward: int) -> Array:
        """The light at the front, inside or at the back. Users call `ja.reflectance` and so on."""
        return green_function(_reduced(sample, request), request, outward)

    def absorptance(self, sample: Sample, request: Request) -> Array:
        """As `ja.absorptance`."""
        return _absorptance(_reduced(sample, request))

    def lateral_covariance(self, sample: Sample, request: Request) -> Array:
        """As `ja.lateral_covariance`."""
        return _lateral_covariance(_reduced(sample, request), request)

    def lateral_mean(self, sample: Sample, request: Request) -> Array:
        """As `ja.lateral_mean`."""
        return _lateral_mean(_reduced(sample, request), request.z)


def _reduced(sample: Sample, request: Request) -> ReducedSample:
    for name in ("incidence", "aperture"):
        if getattr(request, name) is not None:
            raise ValueError(
                f"ja.Diffusion() cannot honour {name}: the paper's boundary condition knows no "
                "directions. Pass solver=ja.RadiativeTransfer()."
            )
    if isinstance(sample, Stack):
        raise ValueError("ja.Diffusion() takes no Stack. Pass solver=ja.RadiativeTransfer().")
    return reduce_sample(sample)


@jax.jit
def _absorptance(sample: ReducedSample) -> Array:
    sample = promote(sample)
    return poison(absorbed_fraction(sample.column, sample.absorption_rate), sample.is_solvable())


@jax.jit
def _lateral_covariance(sample: ReducedSample, request: Request) -> Array:
    sample, request = promote((sample, request))
    t = request.t
    assert t is not None
    with jax.numpy_rank_promotion("allow"):
        growth = 2 * lateral_diffusion(sample) * jnp.where(t <= 0, 0, t)[..., None, None]
        covariance = growth + jnp.diag(jnp.broadcast_to(request.beam, (2,)) ** 2)
    return poison(covariance, sample.is_solvable() & request.is_valid())


@jax.jit
def _lateral_mean(sample: ReducedSample, z: Array) -> Array:
    sample, z = promote((sample, z))
    return jnp.stack(poison(lateral_centre(sample, z), sample.is_solvable(z)), axis=-1)

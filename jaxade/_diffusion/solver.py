"""Diffusion theory as a solver."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._kernels.arrays import poison, promote
from .._samples.homogeneous import Sample
from .._samples.request import Request
from .depth import absorbed_fraction
from .green import green_function
from .lateral import lateral_centre, lateral_diffusion
from .reduced_sample import ReducedSample, reduce_sample


@dataclasses.dataclass(frozen=True, kw_only=True)
class Diffusion:
    """The paper's diffusion theory, in closed forms. It is the default `solver` of every signal."""

    def signal(self, sample: Sample, request: Request, outward: int) -> Array:
        """The light at the front, inside or at the back. Users call `ja.reflectance` and so on."""
        return green_function(reduce_sample(sample), request, outward)

    def absorptance(self, sample: Sample, request: Request) -> Array:
        """As `ja.absorptance`."""
        return _absorptance(reduce_sample(sample))

    def lateral_covariance(self, sample: Sample, request: Request) -> Array:
        """As `ja.lateral_covariance`."""
        return _lateral_covariance(reduce_sample(sample), request)

    def lateral_mean(self, sample: Sample, request: Request) -> Array:
        """As `ja.lateral_mean`."""
        return _lateral_mean(reduce_sample(sample), request.z)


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

"""Diffusion theory as a solver."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._checks import require_type
from .._kernels.arrays import broadcasting, poison, promote
from .._media.medium import Medium
from .._radiative.solver import RadiativeTransfer, microscopic_stack
from .._samples.domains import checked_signal
from .._samples.request import BACK, FRONT, Request
from .._samples.sample import Sample, as_slab
from .._samples.stack import Stack
from .depth import absorbed_fraction
from .green import green_function
from .lateral import lateral_centre, lateral_diffusion
from .layered_sample import LayeredSample, jitted_paper_layers, profile_of, reduce_stack
from .layered_signal import layered_signal
from .reduced_sample import ReducedSample, reduce_sample
from .validity import is_within_range

# The inversion of closed forms errs only where a signal is this far below its largest value, and
# it gives 0 there. That is no news in a theory whose own early rise and far wings are wrong.
_UNSEEN = 1e-5


@dataclasses.dataclass(frozen=True, kw_only=True)
class Diffusion:
    """Diffusion theory, with the paper's exact diffusion tensor. It is every signal's default.

    Attributes:
        boundary: by default the faces are the paper's, and partial currents are matched between
            layers. With a `RadiativeTransfer`, what each face does is solved exactly, once for
            each sample. Thick samples are then nearly exact at any tilt, and may have clear
            layers, `incidence` and `aperture`.

    Examples:
        >>> slab = ja.Slab(ja.Medium((12.0, 8.0, 5.0), g=0.85, mua=0.01, n=1.4), 20.0)
        >>> faces = ja.Diffusion(boundary=ja.RadiativeTransfer())
        >>> print(f"{ja.transmittance(slab):.4f}, {ja.transmittance(slab, solver=faces):.4f}")
        0.0232, 0.0231
    """

    boundary: RadiativeTransfer | None = None

    def __post_init__(self) -> None:
        if self.boundary is not None:
            require_type("boundary", self.boundary, RadiativeTransfer)

    def signal(self, sample: Sample, request: Request, outward: int) -> Array:
        """The light at the front, inside or at the back. Users call `ja.reflectance` and so on."""
        is_lateral = request.is_lateral
        reduced = self._reduced(sample, request, is_lateral, is_lateral and outward == FRONT)
        if isinstance(reduced, ReducedSample):
            return green_function(reduced, request, outward)
        return checked_signal(partial(_layered, reduced, outward=outward), request, _UNSEEN)

    def absorptance(self, sample: Sample, request: Request) -> Array:
        """As `ja.absorptance`."""
        reduced = self._reduced(sample, request)
        if isinstance(reduced, ReducedSample):
            return _absorptance(reduced)
        faces = (FRONT, BACK) if reduced.is_bounded else (FRONT,)
        return 1 - sum(_layered(reduced, request, outward)[0] for outward in faces)  # type: ignore[return-value]

    def lateral_covariance(self, sample: Sample, request: Request) -> Array:
        """As `ja.lateral_covariance`. The faces have no part in it."""
        slab = as_slab(sample)
        if isinstance(slab, Stack):
            raise ValueError(
                "lateral_covariance needs a single medium: in layers it depends on the depth. Take "
                "the moments of a face from its slopes in fx and fy."
            )
        if self.boundary is None:
            _require_plain_optics(request)
        return _lateral_covariance(reduce_sample(slab, None if self.boundary else request), request)

    def lateral_mean(self, sample: Sample, request: Request) -> Array:
        """As `ja.lateral_mean`."""
        if (
            self.boundary is not None
            and isinstance(slab := as_slab(sample), Stack)
            and slab.symmetry == "none"
        ):
            raise ValueError(
                "With exact faces, light drifts along the face between tilted layers, so its "
                "centre moves with time. Take it from the phase of a signal at a small fx and fy."
            )
        reduced = self._reduced(sample, request, is_lateral=True)
        if isinstance(reduced, ReducedSample):
            return _lateral_mean(reduced, request.z)
        return _layered_mean(*_located(reduced, request))

    def _reduced(
        self, sample: Sample, request: Request, is_lateral: bool = False, is_reflected: bool = False
    ) -> ReducedSample | LayeredSample:
        if self.boundary is None:
            _require_plain_optics(request)
            if not isinstance(slab := as_slab(sample), Stack):
                return reduce_sample(slab, request)
        stack = microscopic_stack(sample, "An exact boundary")
        return reduce_stack(stack, request, self.boundary, is_lateral, is_reflected)


def holds_for(sample: Sample, request: Request) -> Array:
    """As `ja.is_diffusive`."""
    slab = as_slab(sample)
    if not isinstance(slab, Stack):
        reduced = reduce_sample(slab, None)
        return is_within_range(reduced.profile, request, reduced.faces) & reduced.is_solvable()
    if not all(isinstance(layer.medium, Medium) for layer in slab.layers):
        return jnp.zeros(request.shape, bool)
    layered = LayeredSample(slab, jitted_paper_layers(slab))
    return (
        is_within_range(profile_of(slab, layered.layers), request, "paper")
        & layered.locate(request)[1]
    )


def _require_plain_optics(request: Request) -> None:
    for name in ("incidence", "aperture"):
        if getattr(request, name) is not None:
            raise ValueError(
                f"ja.Diffusion() cannot honour {name}: the paper's boundary condition knows no "
                "directions. Pass solver=ja.RadiativeTransfer(), or for a thick sample "
                "solver=ja.Diffusion(boundary=ja.RadiativeTransfer())."
            )


def _located(sample: LayeredSample, request: Request) -> tuple[Any, Request, Array]:
    request, is_valid = sample.locate(request)
    return sample.layers, request, is_valid


def _layered(sample: LayeredSample, request: Request, outward: int) -> tuple[Array, Array]:
    return layered_signal(*_located(sample, request), outward, sample.is_bounded, sample.symmetry)


@jax.jit
@broadcasting()
def _layered_mean(layers: Any, request: Request, is_valid: Array) -> Array:
    return poison(layers.centre(jnp.asarray(request.z, layers.mua.dtype)), is_valid[..., None])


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

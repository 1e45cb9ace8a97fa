"""The light that crosses a sample without turning."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels.arrays import broadcasting, cast, poison, promote
from .._samples.domains import Wave
from .._samples.request import DiffuseLight, Request, is_answerable
from .._samples.stack import Stack
from .column import Column
from .faces import is_detected
from .rays import Fate, Path, Rays, beam_ray, fan, follow, surface_reflectance

# The fan of diffuse light: enough for 1e-6 at anisotropy 25.
_POLAR_RAYS, _AZIMUTHS = 24, 48


class Unscattered(NamedTuple):
    """The light that is never scattered.

    Attributes:
        reflectance, transmittance: the fractions that leave by the front and by the back, per
            unit of energy that has passed the first face. All echoes are in them.
        specular: the fraction of the incident energy that the first face reflects. The signals
            times 1 − `specular` are per incident energy.
    """

    reflectance: Float[Array, ""]
    transmittance: Float[Array, ""]
    specular: Float[Array, ""]


@jax.jit
@broadcasting()
def unscattered_light(stack: Stack, request: Request) -> Unscattered:
    stack, request = promote((stack, request))
    column = Column.of(stack, request.aperture, degree=0)
    fate, specular = straight_light(column, request, Wave(), scattering=jnp.ones_like(column.mua))
    found = Unscattered(fate.reflected, fate.transmitted, specular)
    return poison(found, is_answerable(stack, request))


def incident_beam(column: Column, request: Request) -> tuple[Rays, Array]:
    """The beam's ray and azimuth. Diffuse light has a beam too, along the normal and dark."""
    polar, azimuth = (
        jnp.zeros_like(column.indices[:2]) if request.angles is None else request.angles
    )
    return beam_ray(column, polar), azimuth


def straight_light(
    column: Column, request: Request, wave: Wave, **options: Any
) -> tuple[Fate, Array]:
    """Its fate per unit that passed the first surface, and the share that that surface reflects.

    What leaves outside the aperture is not counted. The options are those of `follow`.
    """
    if isinstance(request.incidence, DiffuseLight):
        rays = fan(column, np.arange(len(column.indices)), _POLAR_RAYS, graded=True)
        is_round = column.symmetry == "isotropic" and wave.qx is None and wave.qy is None
        count = 1 if is_round else _AZIMUTHS
        azimuths = cast(2 * np.pi * (np.arange(count)[None] + 0.5) / count, rays.edge.dtype)
        weights = rays.weight * rays.normal(column.indices[0], column.ranks[0])[1]
    else:
        rays, azimuth = incident_beam(column, request)
        azimuths, weights = azimuth[None, None], jnp.ones_like(rays.weight)

    path = Path(
        0,
        jnp.arange(column.back - 1, dtype=np.int32),
        jnp.zeros(column.back - 1, bool),
        column.back,
    )
    fate, _ = follow(column, path, rays, azimuths, wave, **options)
    specular = surface_reflectance(column, rays, 0, 1)
    entered = (weights * (1 - specular)).sum()
    detected = weights * is_detected(column, rays)

    def total(values: Array, weights: Array) -> Array:
        return (values.mean(1) * weights).sum() / entered

    fate = Fate(
        total(fate.reflected - specular[:, None], detected),
        total(fate.transmitted, detected),
        total(fate.lost, weights),
        total(fate.seen, weights),
    )
    return fate, (weights * specular).sum() / weights.sum()

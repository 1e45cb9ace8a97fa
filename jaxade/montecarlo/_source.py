"""The directions of the light that has passed the first face."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._media.fresnel import polarised_reflectances
from .._samples.request import DiffuseLight, Request
from ._layers import Layers
from ._quantiles import CELLS, draw, tabulate
from ._random import Stream, uniforms, unit_circle
from ._scattering import Vector, select


class Source(NamedTuple):
    """Directions on the side of the lower index `n`, where grazing light keeps its precision."""

    n: Any
    beam: Any  # a unit vector; the normal for diffuse light
    diffuse: Any  # 1 or 0, as a number so that both kinds of light share a program
    cosines: Any  # the quantiles of diffuse light

    @classmethod
    def of(cls, layers: Layers, request: Request) -> "Source":
        outside, inside = layers.indices[:2]
        lower, higher = sorted((outside, inside))
        angles = (0, 0) if request.angles is None else request.angles
        polar, azimuth = np.asarray(angles, np.float64)
        sine, cosine = outside / lower * np.sin(polar), np.cos(polar)
        if outside > inside:
            # The request was found to enter, though perhaps by less than a rounding error.
            cosine = np.sqrt(max(1 - sine**2, np.finfo(np.float64).eps))
        beam = np.array([sine * np.cos(azimuth), sine * np.sin(azimuth), cosine])
        if isinstance(request.incidence, DiffuseLight):
            return cls(lower, beam, 1, _diffuse_cosines(lower / higher))
        return cls(lower, beam, 0, np.zeros(CELLS + 1))

    def directions(self, stream: Stream) -> Vector:
        _, for_polar, for_azimuth = uniforms(stream.bits(), self.beam.dtype)
        cosine = draw(self.cosines, for_polar)
        sine = jnp.sqrt(jnp.maximum((1 - cosine) * (1 + cosine), 0))
        spread = *(sine * part for part in unit_circle(for_azimuth)), cosine
        return select(self.diffuse > 0, spread, tuple(self.beam))


def _diffuse_cosines(ratio: float) -> np.ndarray:
    """The density is cos θ times the Fresnel transmittance, whichever way the light crosses."""
    edges = np.linspace(0, 1, CELLS + 1)
    cosine = (edges[1:] + edges[:-1]) / 2
    refracted = np.sqrt((1 - ratio**2) + (ratio * cosine) ** 2)
    s, p = polarised_reflectances(cosine, refracted, ratio)  # type: ignore[arg-type]
    return tabulate(edges, np.append(0, np.cumsum(cosine * (2 - s - p))))

"""Light sent through thick layers without absorption, from which `boundaries` reads each face."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._kernels.arrays import dot
from .._kernels.matrices import adjugate, determinant
from .._samples.domains import Wave
from .._samples.request import DiffuseLight, Request
from .column import Column
from .directions import Azimuths, Cuts
from .doubling import LOST, Response, add, layer_response
from .faces import Signal, face_response
from .scattering import Collisions
from .steps import Demand, count_doublings
from .transfer import (
    Discretised,
    discretise,
    layer_rates,
    lit_from_outside,
    map_layers,
    part_of,
)
from .unscattered import incident_beam, straight_light

_THICK = 12.0  # transport lengths along the clearest axis: the faces couple by exp(−this)
_RTOL = 1e-3  # only sets the doublings, and these hardly matter without absorption
_SIGNALS: tuple[Signal, ...] = "reflectance", "transmittance"


class Shares(NamedTuple):
    """The shares of light that pass or return in each experiment, as complex transforms.

    "Open" means no face at all: what reaches the plane is gone. Unless it is the incident light,
    what enters is the same in every experiment.
    """

    thickness: Float[Array, " layer"]  # H
    passed: Complex[Array, "layer 2"]  # through an open layer of H, and of 2 H
    returned: Complex[Array, "layer 2"]
    incident: Complex[Array, "2"]  # passed, and detected in front, by the first face and layer
    front: Complex[Array, "2"]  # out of that face from behind: all, and what is detected
    back: Complex[Array, "2"] | None  # the same for the last layer and its face
    inner: Complex[Array, "face 2"] | None  # through a layer, a face, and H or 2 H of the next


def experiments(
    column: Column, request: Request, cuts: Cuts, azimuths: Azimuths, waves: Wave
) -> Shares:
    """For each of the `waves`, which are stacked along a first axis."""
    column = eqx.tree_at(lambda c: c.mua, column, 0 * column.mua)
    sample = discretise(column, cuts, azimuths, *incident_beam(column, request))
    return map_layers(lambda wave: _experiments(sample, request, wave, len(azimuths.angles)), waves)


def probing_thickness(column: Column) -> Float[Array, " layer"]:
    """H. The delays depend on it a little, so it must be smooth and carry its gradient."""
    turbid = np.array(column.scattering)
    forgetting = 1 - column.moments[turbid, 1:3].max(1)

    def longest(tensor: Array) -> Array:
        """The longest free path or a little more, without the corners of an eigenvalue."""
        scale = tensor.trace()
        inverse = adjugate(tensor / scale) / determinant(tensor / scale)
        return (dot(inverse, inverse) ** 2).sum() ** 0.25 / scale

    return _THICK * jax.vmap(longest)(column.tensor[turbid]) / forgetting


def tiny_phase(column: Column) -> float:
    """Its square is lost beside 1, as nearly as rounding lets it be measured."""
    return float(jnp.finfo(column.mua.dtype).eps) ** 0.3


def _experiments(sample: Discretised, request: Request, wave: Wave, azimuths: int) -> Shares:
    column, thickness = sample.column, probing_thickness(sample.column)

    def thick_layer(parts: tuple[Any, Collisions, Array]) -> tuple[Response, Response, Response]:
        layer, own, depth = parts
        rates, sinks = layer_rates(column, layer, own, wave, _SIGNALS)
        count = count_doublings(column, layer, own, depth, Demand(_RTOL))
        down, up = layer_response(rates, sinks, depth, count)
        return down, up, add(down, up, down)

    layers = np.array(column.scattering, np.int32), sample.layers, thickness
    down, up, double = map_layers(thick_layer, layers)

    def of_probe(flux: Array) -> Array:
        """Summed over rows, for light that enters along the polar node nearest the normal."""
        return flux[..., -azimuths:].mean(-1).sum(-1)

    def leaving(inward: Response, outward: Response, face: Response, row: int) -> Array:
        # All that the face does not send back is counted, in the row of the signal not in use.
        tallies = face.tallies.at[3 - row].set(face.tallies[LOST])
        tallies = add(inward, outward, face._replace(tallies=tallies)).tallies
        return of_probe(tallies[np.array([3 - row, row]), None])

    def across(parts: tuple) -> Array:
        face, (inward, outward), lower = parts
        onto, back = face_response(column, face, wave, None, _SIGNALS)
        found = jax.lax.map(lambda below: add(inward, outward, add(onto, back, below)), lower)
        return of_probe(found.transmitted)

    both = jax.tree.map(lambda *parts: jnp.stack(parts, 1), down, double)
    is_diffuse = isinstance(request.incidence, DiffuseLight)
    lit = lit_from_outside(sample, _SIGNALS, wave, None, is_diffuse, part_of(down, 0))
    glare = straight_light(column, request, wave, opaque=True)[0].reflected
    outward = face_response(column, sample.front, wave, None, _SIGNALS)[1]
    back = inner = None
    if sample.back is not None:
        back = face_response(column, sample.back, wave, None, _SIGNALS)[0]
        back = leaving(part_of(down, -1), part_of(up, -1), back, 2)
    if sample.inner is not None:
        inner = map_layers(
            across, (sample.inner, part_of((down, up), np.s_[:-1]), part_of(both, np.s_[1:]))
        )
    # A face may turn the whole beam back, and a share of 0 has no phase to differentiate.
    nonzero = float(jnp.finfo(thickness.dtype).tiny) ** 0.25
    return Shares(
        thickness,
        of_probe(both.transmitted),
        of_probe(both.reflected),
        jnp.stack([lit.transmitted.sum(), lit.tallies[1, 0] + glare]) + nonzero,
        leaving(part_of(up, 0), part_of(down, 0), outward, 1),
        back,
        inner,
    )

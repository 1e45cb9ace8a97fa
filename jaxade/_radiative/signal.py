"""One signal of one sample, in any domain: the compiled program behind the solver."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._kernels.arrays import broadcasting, poison, promote
from .._kernels.fourier import Sampling
from .._samples.domains import Transform, Wave, in_domain, spot_sampling
from .._samples.request import DiffuseLight, Request, is_answerable
from .._samples.stack import Stack
from .column import Column
from .directions import Azimuths, Cuts, Fold, count_cuts, fold_for_totals
from .faces import Signal
from .rays import Fate
from .resolution import Resolution, require_room
from .scales import Scales
from .steps import Demand
from .transfer import discretise, scattered_light
from .unscattered import incident_beam, straight_light

_BATCH_ELEMENTS = 2**13  # of the matrices that are solved side by side; more leave the cache
_RINGS = 5.0  # thicknesses of a clear layer, beyond which its rings have merged
_HAZY = 0.5  # transport lengths, below which a layer that scatters makes them too
_OUTCOMES: tuple[Signal, ...] = "reflectance", "transmittance", "absorptance"


def radiative_signal(
    stack: Stack, request: Request, signal: Signal, rule: Resolution
) -> tuple[Array, Array]:
    """The signal, and an estimate of the error that its inversion adds."""
    sizes = sized_for(request, rule)
    cuts = Cuts(
        sizes.polar_nodes, count_cuts(stack, request.aperture), request.aperture is not None
    )
    # These share all their work, so one program serves them, and a caller's jit solves once.
    signals = _OUTCOMES if signal in _OUTCOMES and not request.is_inverted else (signal,)
    value, error = _signals(stack, request, signals, sizes, cuts)
    return value[signals.index(signal)], error[signals.index(signal)]


class Sizes(NamedTuple):
    polar_nodes: int
    azimuths: int
    degree: int
    rtol: float


def sized_for(request: Request, rule: Resolution) -> Sizes:
    """A rule is sized for the totals of a normal beam. Other requests need more."""
    is_steady = request.t is None
    is_lateral = request.is_lateral
    has_aperture = request.aperture is not None
    if request.is_inverted:
        # Its promise is looser, and a spot in time, which takes thousands of solves, is smooth.
        more = 1.0 if is_steady or request.x is None or request.y is None else 0.75
    elif request.angles is not None or has_aperture:
        more = 1.5  # the beam, or the detector, sees the edge of a band
    elif is_lateral:
        more = 1.25
    else:
        more = 1.0 if request.frequency is None else 2.0  # delays differ most near grazing
    return Sizes(
        int(more * rule.polar_nodes),
        # Steady light includes the early light, whose directions are sharper.
        rule.azimuths + 4 * (is_lateral and is_steady),
        rule.degree_for(has_aperture),
        # The doublings keep a share of this that is too small for an inversion's looser promise.
        rule.rtol * (16 if request.is_inverted else 1),
    )


@partial(jax.jit, static_argnums=(2, 3, 4))
@broadcasting()
def _signals(
    stack: Stack, request: Request, signals: tuple[Signal, ...], rule: Sizes, cuts: Cuts
) -> tuple[list[Array], list[Array]]:
    stack, request = promote((stack, request))
    column = Column.of(stack, request.aperture, rule.degree)
    if column.scattering:
        value, error = in_domain(_transform(column, request, signals, rule, cuts), request)
        is_lit = ~_is_too_early(column, request, signals[0])
        value, error = value * is_lit, error * is_lit
        error = jnp.maximum(
            error, _is_among_rings(column, request) * abs(jax.lax.stop_gradient(value))
        )
    else:
        value, error = _without_scattering(column, request, signals)
    return list(poison(value, is_answerable(stack, request))), list(error)


def _transform(
    column: Column, request: Request, signals: tuple[Signal, ...], rule: Sizes, cuts: Cuts
) -> Transform:
    is_diffuse = isinstance(request.incidence, DiffuseLight)
    is_mirrored = column.symmetry != "none" and request.angles is None
    is_round = is_mirrored and column.symmetry == "isotropic"
    sampling = spot_sampling(request, rule.azimuths, is_mirrored=is_mirrored, is_round=is_round)
    azimuths = Azimuths.fewest(rule.azimuths, _fold(column, request, sampling))
    require_room(cuts.size, len(azimuths.angles))
    beam = incident_beam(column, request)
    sample = discretise(column, cuts, azimuths, *beam)
    every_collision = jnp.ones_like(column.mua)
    beyond_the_peak = every_collision.at[np.array(column.scattering)].add(-sample.layers.peak)

    def at(wave: Wave, z: Array | None, finest: Wave) -> Array:
        def straight(**options: Any) -> Array:
            return _among(straight_light(column, request, wave, z=z, **options)[0], signals)

        pairs = zip(wave, (request.fx, request.fy, request.frequency), strict=True)
        asked = Wave(*(None if given is None else part for part, given in pairs))
        value = scattered_light(
            sample, signals, wave, z, is_diffuse, Demand(rule.rtol, asked, finest)
        )
        if is_diffuse:
            value += straight(opaque=True)
        elif request.t is None:  # in t, the forward peak is part of the spike
            value += straight(scattering=beyond_the_peak)
        if request.is_inverted and (is_diffuse or request.t is None):
            value -= straight(scattering=every_collision)
        return value

    batch = max(_BATCH_ELEMENTS // (cuts.size * len(azimuths.angles) + 1) ** 2, 1)
    if not request.is_inverted:
        return Transform(at, batch, is_mirrored)
    (signal,) = signals
    nearest = jnp.min(_depth(column, request, signal), initial=np.inf)
    scales = Scales(column, request, nearest, is_reflected=signal == "reflectance")
    return Transform(
        at, batch, is_mirrored, scales.in_time(), partial(scales.spot, *beam), sampling
    )


def _among(fate: Fate, signals: tuple[Signal, ...]) -> Array:
    """What straight light adds to each signal. What it loses is already in the absorptance."""
    parts = {"reflectance": fate.reflected, "transmittance": fate.transmitted, "fluence": fate.seen}
    return jnp.stack([parts.get(signal, 0 * fate.lost) for signal in signals])


def _fold(column: Column, request: Request, sampling: Sampling | None) -> Fold:
    """The detector decides. An oblique beam gives the same signal as its mirror image does."""
    along_x = request.x is not None or request.fx is not None
    along_y = request.y is not None or request.fy is not None
    if sampling is not None and sampling.symmetry == "round":
        return "mirror y"
    if column.symmetry == "none" or (along_x and along_y):
        return "none"
    if along_x or along_y:
        return "mirror y" if along_x else "mirror x"
    return fold_for_totals(column.symmetry)


def _depth(column: Column, request: Request, signal: Signal) -> Any:
    if request.z is not None:
        return request.z
    return column.thickness.sum() * (signal == "transmittance")


def _is_too_early(column: Column, request: Request, signal: Signal) -> Array:
    """Whether no light from a pencil beam can be there yet."""
    if request.t is None:
        return jnp.asarray(False)
    lateral = sum(at**2 for at in (request.x, request.y) if at is not None)
    square = _depth(column, request, signal) ** 2 + lateral * (request.beam == 0).all()
    return request.t < jnp.sqrt(square) * column.slowness.min()


def _is_among_rings(column: Column, request: Request) -> Array:
    """Whether a point lies among the rings that total reflection in a thick clear layer makes.

    They oscillate faster in the transform than it is sampled, so its own estimate misses them.
    """
    if len(column.mua) == 1 or (request.x is None and request.y is None):
        return jnp.asarray(False)
    reduced = jnp.trace(column.tensor, axis1=1, axis2=2) / 3 * (1 - column.moments[:, 1])
    thickest = (column.thickness * (reduced * column.thickness < _HAZY)).max()
    blur = 1 / reduced.max() + request.beam.min()
    square = sum(at**2 for at in (request.x, request.y) if at is not None)
    return (thickest > blur) & (square < (_RINGS * thickest) ** 2)


def _without_scattering(
    column: Column, request: Request, signals: tuple[Signal, ...]
) -> tuple[Array, Array]:
    """Clear layers alone, whose light is all unscattered."""

    def at(wave: Wave, z: Array | None, _: Wave) -> Array:
        return _among(straight_light(column, request, wave, z=z)[0], signals)

    # Against t, x or y it is all left out, so only the shape and the type are of use.
    direct = request._replace(t=None, x=None, y=None)
    value, error = in_domain(
        Transform(at, _BATCH_ELEMENTS // 2**10, request.angles is None), direct
    )
    shape = request.shape
    parts = value * (not request.is_inverted), error
    return tuple(jnp.stack([jnp.broadcast_to(row, shape) for row in part]) for part in parts)  # type: ignore[return-value]

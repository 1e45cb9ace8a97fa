"""From a signal's transform, at a wave vector q and a rate s, to the domain that was asked for."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import warn
from .._coefficients.quadrature import QuadratureWarning
from .._kernels.arrays import dot, einsum, is_traced
from .._kernels.fourier import ERROR_CHANNELS, Sampling, Spot, Symmetry
from .._kernels.laplace import Pass, TimeScales, Windows, keep, sum_over_passes
from .._kernels.loops import map_points
from .request import Request

# Nodes along a radius, how many more angles than the solver has azimuths, and the evenness. A
# steady spot spans all scales at once, where a window of time holds a few and fades beyond them.
_STEADY_SPOT, _TIMED_SPOT = (42, 8, 1e-3), (15, 4, 0.999)
# A spot widens, so its wave vectors serve a shorter window of time, which takes fewer rates. Its
# early light has an edge that they resolve to about 1e-3, so its lines need fewer digits too.
_WINDOWS_OF_A_SPOT = Windows(ratio=7.0, rates=15, filter_slope=7.0, damping=12.0)
_DOUBTS = 3.0  # a value within this many more estimates of the rounding is noise too
_TOLERATED = 0.02  # twice the promised error, since the estimate errs on the high side


class InversionWarning(QuadratureWarning):
    """Some values against t, x or y lie where the inverse transform cannot be trusted."""


class Wave(NamedTuple):
    """One component of the light, exp(i q·r + s t). What is `None` is zero."""

    qx: Array | None = None  # 1/mm
    qy: Array | None = None
    rate: Array | None = None  # s, in 1/ns

    @classmethod
    def of(cls, request: Request) -> "Wave":
        """The frequencies that were asked for."""
        qx, qy = (None if f is None else 2 * np.pi * f for f in (request.fx, request.fy))
        return cls(qx, qy, None if request.frequency is None else 2j * np.pi * request.frequency)

    def extinction(self, slowness: Array, sx: Array, sy: Array) -> Any:
        """What it adds to μa along a direction with the lateral components sx and sy."""
        terms = [1j * q * s for q, s in ((self.qx, sx), (self.qy, sy)) if q is not None]
        return sum(terms, 0 if self.rate is None else self.rate * slowness)


class Transform(NamedTuple):
    """Signals in the domain where they are known, and what an inversion needs to know.

    `at` gives a vector of signals for a pencil beam, which must be a single one to be inverted.
    It takes a wave, a depth, and the finest wave of the inversion that this one is part of.
    """

    at: Callable[[Wave, Array | None, Wave], Array]
    batch: int  # how many of those to compute side by side
    is_mirrored: bool  # whether it is even in x and in y
    times: TimeScales | None = None
    spot: Callable[[tuple[Array, Array] | None], Spot] | None = None  # in a window of time, or all
    sampling: Sampling | None = None


def spot_sampling(
    request: Request, azimuths: int, *, is_mirrored: bool, is_round: bool
) -> Sampling | None:
    """The wave vectors that x and y need, for a solver that resolves so many `azimuths`."""
    if request.x is None and request.y is None:
        return None
    is_steady = request.t is None
    radii, more_angles, evenness = _STEADY_SPOT if is_steady else _TIMED_SPOT
    radii += radii * max(azimuths - 12, 0) // 48  # in step with a rule finer than the default
    is_planar = request.x is not None and request.y is not None
    if is_planar and is_round:
        return Sampling(radii, 2, "round", evenness, is_tapered=is_steady)
    is_real = all(c is None for c in (request.t, request.frequency, request.fx, request.fy))
    symmetry: Symmetry = "mirror" if is_mirrored else "conjugate" if is_real else "none"
    angles = azimuths + more_angles if is_planar else 2
    return Sampling(radii, angles, symmetry, evenness, is_tapered=is_steady)


def checked_signal(
    solve: Callable[[Request], tuple[Array, Array]], request: Request, floor: float = 0.0
) -> Array:
    """The value from `solve`, with a warning if its error is beyond the promise.

    Errors below `floor` times the largest value are let pass.
    """
    shape = request.shape
    value, error = solve(request.compacted())
    if value.shape != shape:
        value, error = jnp.broadcast_to(value, shape), jnp.broadcast_to(error, shape)
    if request.is_inverted and not is_traced(value, error):
        _warn_of_ringing(value, error, request, floor)
    return value


def _warn_of_ringing(value: Array, error: Array, request: Request, floor: float) -> None:
    size = abs(np.asarray(value))
    is_doubtful = np.asarray(error) > np.maximum(_TOLERATED * size, floor * size.max(initial=0))
    if is_doubtful.any():
        index = tuple(np.argwhere(is_doubtful)[0])
        at = {
            name: np.broadcast_to(c, value.shape)[index] for name, c in request.coordinates.items()
        }
        where = ", ".join(f"{name} = {coordinate:.4g}" for name, coordinate in at.items())
        warn(
            f"{is_doubtful.sum()} of {value.size} values may be off by more than {_TOLERATED:.0%}, "
            f"the first at {where}. The inverse transform cannot resolve the first arrival, the "
            "spot beside the beam, far tails, or echoes and rings from a thick clear layer. Values "
            "below their own error are given as 0. Leave those points out, or use "
            "ja.montecarlo.simulate for them.",
            InversionWarning,
        )


class _Sums(NamedTuple):
    """An inverted value, and the parts of its error. All add up over the passes in time."""

    value: Array
    ringing: Array  # in time
    probes: Array  # of the error in space, along a first axis
    doubt: Array  # from rounding


def in_domain(transform: Transform, request: Request) -> tuple[Array, Array]:
    """The signals along a first axis, and an estimate of the error of their inversion.

    A value that is smaller than its error is ringing, and is returned as 0.
    """
    shape = request.shape
    wave = Wave.of(request)
    is_patterned = wave.qx is not None or wave.qy is not None
    is_complex = wave.rate is not None or (is_patterned and not transform.is_mirrored)

    if not request.is_inverted:
        value = jnp.moveaxis(_values(transform, wave, request.z, Wave()), -1, 0)
        value = value if is_complex else value.real
        error = jnp.zeros_like(value.real)
    else:
        sums = _inverted(transform, request, shape, is_complex)
        value, probes = (part if is_complex else part.real for part in (sums.value, sums.probes))
        error = jax.lax.stop_gradient(abs(sums.ringing) + abs(probes).sum(0) + sums.doubt.real)
        size = jax.lax.stop_gradient(abs(value) if is_complex or is_patterned else value)
        value, error = (
            (value * ~(size < error + _DOUBTS * sums.doubt.real))[None],
            jnp.maximum(error, -size)[None],
        )

    for q, width in zip(wave[:2], jnp.broadcast_to(request.beam, (2,)), strict=True):
        if q is not None:
            blur = jnp.exp(-((q * width) ** 2) / 2)
            value, error = value * blur, error * jax.lax.stop_gradient(blur)
    return value, error


def _values(transform: Transform, wave: Wave, z: Array | None, finest: Wave) -> Array:
    return map_points(
        lambda point: transform.at(point[0], point[1], finest), (wave, z), transform.batch
    )


def _inverted(transform: Transform, request: Request, shape: tuple, is_complex: bool) -> _Sums:
    # One rank for all, with an axis in front for the sign of q.
    rank = len(shape) + 1
    at = {
        name: c.reshape((1,) * (rank - c.ndim) + c.shape) for name, c in request.coordinates.items()
    }
    request = request._replace(**at)
    wave, dtype = Wave.of(request), request.beam.dtype
    if request.t is None:
        one = jnp.ones((1,) * (rank + 1), dtype)
        sums = _pass(transform, request, wave, None, one, 0 * one, 4 * jnp.finfo(dtype).eps * one)
    else:
        if is_complex:
            # Such a signal needs the rates below the real axis too, which are those of −q above it.
            signs = np.array([1, -1], dtype).reshape((2,) + (1,) * len(shape))
            wave = jax.tree.map(lambda q: signs * q, wave)
        zero = jnp.zeros((1 + is_complex, *shape), dtype) + 0j
        channels = 0 if transform.sampling is None else ERROR_CHANNELS
        start = _Sums(zero, zero, jnp.broadcast_to(zero, (channels, *zero.shape)), zero)

        def work(times: Pass) -> _Sums:
            return _pass(transform, request, wave, times, times.weights, times.probes, times.doubts)

        assert transform.times is not None
        sizes = Windows() if transform.sampling is None else _WINDOWS_OF_A_SPOT
        sums = sum_over_passes(work, start, request.t, transform.times, sizes)

    def without_signs(part: Array) -> Array:
        part = jnp.moveaxis(part, -rank, 0)
        return (part[0] + part[1].conj()) / 2 if len(part) == 2 else part[0]

    return jax.tree.map(without_signs, sums)


def _pass(
    transform: Transform,
    request: Request,
    wave: Wave,
    times: Pass | None,
    weights: Array,
    probes: Array,
    doubts: Array,
) -> _Sums:
    """Solve at one set of rates and wave vectors, which are two more axes, and sum over both."""
    wave, z = jax.tree.map(lambda leaf: leaf[..., None, None], (wave, request.z))
    in_space = jnp.ones((1,) * (weights.ndim + 1), request.beam.dtype)
    shift = jnp.zeros_like(
        in_space
    )  # to the first arrival and the centre, about which it is smooth
    finest = Wave(rate=None if times is None else times.sharpest)
    if transform.sampling is not None:
        assert transform.spot is not None
        points = {q: at for q, at in (("qx", request.x), ("qy", request.y)) if at is not None}
        spot = jax.lax.stop_gradient(transform.spot(None if times is None else times.window))
        vectors = transform.sampling.wave_vectors(spot)
        wave = wave._replace(**dict(zip(points, vectors.T, strict=True)))
        if transform.sampling.symmetry == "round":
            wave = wave._replace(qy=None)
        finest = finest._replace(qx=abs(vectors).max())
        shift = shift + 1j * dot(vectors, spot.centre)
        beam = jnp.broadcast_to(request.beam, (2,))[np.array([q == "qy" for q in points], int)]
        in_space = transform.sampling.weights(
            spot, list(points.values()), beam, is_round_beam=request.beam.ndim == 0
        )
    if times is not None:
        wave = wave._replace(rate=times.rates[:, None])
        shift = shift + times.rates[:, None] * times.delay

    values = keep(_values(transform, wave, z, finest)[..., 0] + 0j) * jnp.exp(shift)
    value = _summed(weights, values, in_space[..., :1, :])[0]
    weights, values, in_space, probes = jax.lax.stop_gradient((weights, values, in_space, probes))
    main, others = in_space[..., :1, :], in_space[..., 1:, :]
    return _Sums(
        value,
        _summed(probes, values, main)[0],
        _summed(weights, values, others),
        _summed(doubts, abs(values), abs(main))[0],
    )


def _summed(in_time: Array, values: Array, in_space: Array) -> Array:
    """Over the rates s and the wave vectors q, for each channel c, in the cheaper order."""
    rates, vectors = values.shape[-2:]
    times, own, places = in_time.shape[:-1], values.shape[:-2], in_space.shape[:-2]

    def count(*shapes: tuple[int, ...]) -> int:
        return math.prod(np.broadcast_shapes(*shapes))

    points = count(times, own, places)
    if count(times, own) * rates + points < count(places, own) * rates + points * rates / vectors:
        return einsum("...q,...cq->c...", einsum("...s,...sq->...q", in_time, values), in_space)
    return einsum("...s,...cs->c...", in_time, einsum("...sq,...cq->...cs", values, in_space))

"""What an instrument makes of a signal: bins, pixels, a response, a delay, a repeating laser."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import (
    FINITE,
    INCREASING,
    POSITIVE,
    Condition,
    Numbers,
    Requirement,
    all_hold,
    as_array,
    as_floats,
    plain_number,
    positive_integer,
    require,
    require_edges,
    require_shape,
)
from .._kernels.arrays import cast, is_traced, namespace, poison
from .._kernels.convolution import convolve_valid
from .._kernels.rules import gauss_legendre
from .bins import bin_integrals, sample_times

# Earlier pulses are added one by one up to here, and as an integral beyond.
_EARLIER_PULSES = 4
_TAIL_NODES = 8  # in 1/√t, where even a half-space's power law is a low polynomial

_HAS_LIGHT = Requirement(
    lambda response: response.sum() > 0,
    "more than zeros, with a positive sum",
    "If a background was subtracted, set the bins away from the pulse to zero.",
)


class Instrument(eqx.Module):
    """A time-resolved detector whose bin i covers the times from i to i + 1 bin widths.

    Args:
        bins: the number of bins.
        bin_width: in ns.
        response: the measured instrument response, as a histogram of any length on the same clock
            and bin width. Subtract its background, and set the bins away from the pulse to zero.
            Negative bins are kept: clipping them would leave a pedestal. It is normalised here,
            and each of its bins acts at its centre. Without one, the pulse comes at time zero.
        period: the time between laser pulses in ns, if light from one lasts into the next.
        nodes: Gauss–Legendre nodes per bin. One is enough if the signal is smooth across a bin.

    Examples:
        >>> slab = ja.Slab(ja.Medium((12.0, 8.0, 5.0), g=0.85, mua=0.01, n=1.4), 20.0)
        >>> instrument = ja.Instrument(bins=128, bin_width=0.03, response=[1, 4, 6, 3, 1])
        >>> instrument(lambda t: ja.transmittance(slab, t=t), amplitude=1e6, background=2).shape
        (128,)
    """

    bins: int = eqx.field(static=True)
    bin_width: float = eqx.field(static=True)
    response: Float[Array, " taps"] | None
    period: float | None = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    def __init__(
        self,
        bins: int,
        bin_width: float,
        response: Numbers | None = None,
        *,
        period: float | None = None,
        nodes: int = 3,
    ) -> None:
        self.bins, self.nodes = positive_integer("bins", bins), positive_integer("nodes", nodes)
        self.bin_width = plain_number("bin_width", bin_width)
        self.period = None if period is None else plain_number("period", period)
        require(("bin_width", np.array(self.bin_width), POSITIVE))
        if self.period is not None and not self.bin_width <= self.period < np.inf:
            raise ValueError(f"period must be finite and at least one bin, in ns; got {period}.")
        (self.response,) = as_floats(response=response)
        if self.response is not None:
            if self.response.ndim != 1:
                raise ValueError(
                    f"response must be one histogram, got shape {self.response.shape}."
                )
            require(*_response_conditions(self.response))

    @property
    def times(self) -> np.ndarray:
        """The centres of the bins, in ns."""
        return (np.arange(self.bins) + 0.5) * self.bin_width

    def __call__(
        self,
        signal: Callable[[Array], Array],
        *,
        amplitude: Numbers = 1.0,
        shift: Numbers = 0.0,
        background: Numbers = 0.0,
    ) -> Float[Array, "*curves bins"]:
        """The expected counts in each bin.

        Args:
            signal: maps times in ns, shape (n,), to a rate in 1/ns, shape (..., n).
            amplitude: counts per unit of the signal's integral. One number, or one per curve.
            shift: a delay in ns, of either sign and any size. One number.
            background: counts per bin. One number, or one per curve.
        """
        gain, delay, floor = as_floats(amplitude=amplitude, shift=shift, background=background)
        require_shape("shift", delay)
        require(
            ("amplitude", gain, FINITE), ("shift", delay, FINITE), ("background", floor, FINITE)
        )
        first, response = self._trimmed_response()
        lags = self.bins + (0 if response is None else len(response) - 1)
        # Where the earliest lag begins, counted from a pulse at time zero.
        start = 0.0 if response is None else (self.bins - lags - first - 0.5) * self.bin_width

        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            delay = jnp.asarray(delay)
            if self.period is None:
                counts = self._integrate(signal, start - delay, lags)
            else:
                offsets, weights = cast(self._pulses(start), delay.dtype)
                starts = start - delay % self.period - offsets
                pulses = jax.vmap(lambda s: self._integrate(signal, s, lags), out_axes=-1)(starts)
                counts = (pulses * weights).sum(-1)
            if response is not None:
                counts = convolve_valid(counts, response / response.sum())
                if is_traced(response):
                    counts = poison(counts, all_hold(*_response_conditions(response)))
            for name, value in (("amplitude", gain), ("background", floor)):
                _require_one_per_curve(name, value.shape, counts.shape[:-1])
            return gain[..., None] * counts + floor[..., None]

    def _trimmed_response(self) -> tuple[int, Array | None]:
        """The response without the zeros at its ends, and the bin at which it then starts."""
        if self.response is None or is_traced(self.response):
            return 0, self.response
        lit = np.flatnonzero(self.response)
        return int(lit[0]), np.asarray(self.response)[lit[0] : lit[-1] + 1]  # type: ignore[return-value]

    def _pulses(self, start: float) -> tuple[np.ndarray, np.ndarray]:
        """The times and weights of all pulses that reach the lags from `start` on."""
        assert self.period is not None
        earliest = math.floor(start / self.period) - _EARLIER_PULSES
        single = np.arange(earliest - 1, math.ceil(self.bins * self.bin_width / self.period))
        # The integral takes over between the first two, with its Euler–Maclaurin correction.
        single_weights = np.append([1 / 24, 23 / 24], np.ones(len(single) - 2))
        u, weights = gauss_legendre(_TAIL_NODES)
        edge = _EARLIER_PULSES + 0.5
        tail, tail_weights = earliest - 0.5 - edge * (u**-2 - 1), 2 * edge * weights / u**3
        return self.period * np.append(single, tail), np.append(single_weights, tail_weights)

    def _integrate(self, signal: Callable, start: Array, count: int) -> Array:
        """The integrals of the signal over `count` bins, the first of which begins at `start`."""
        times = sample_times(start, self.bin_width, count, self.nodes)
        values = jnp.asarray(as_array("the signal", signal(times)))
        if values.shape[-1:] != times.shape:
            raise ValueError(
                f"signal must return time along its last axis: for times of shape {times.shape} "
                f"it gave {values.shape}."
            )
        return bin_integrals(values, start, self.bin_width, count, self.nodes)


def integrate_bins(signal: Callable[..., Array], *, nodes: int = 3, **edges: Numbers) -> Array:
    """Integrate a signal over the cells of a grid: pixels, time gates, or both.

    Args:
        signal: takes the coordinates named in `edges` as keywords, on an open grid, as
            `functools.partial(ja.transmittance, slab)` does. It may add axes behind theirs.
        nodes: Gauss–Legendre nodes per cell along each coordinate. Raise it where the signal has
            structure within a cell, as reflectance has beside the source.
        edges: for each coordinate its n + 1 increasing cell edges, such as `x=x_edges`.

    Returns:
        The integrals, with one axis of length n per coordinate, in the order of the keywords.

    Examples:
        >>> slab = ja.Slab(ja.Medium((12.0, 8.0, 5.0), g=0.85, mua=0.01, n=1.4), 20.0)
        >>> edges = np.linspace(0, 4, 41)
        >>> gates = ja.integrate_bins(lambda t: ja.transmittance(slab, t=t), t=edges)
        >>> print(gates.shape, f"{gates.sum():.4f}")
        (40,) 0.0232
    """
    if not edges:
        raise TypeError("Give the cell edges of at least one coordinate, such as x=x_edges.")
    unit_nodes, unit_weights = gauss_legendre(positive_integer("nodes", nodes))
    arrays = dict(zip(edges, as_floats(**edges), strict=True))
    grid = {}
    for axis, (name, edge) in enumerate(arrays.items()):
        require_edges(name, edge)
        steps = unit_nodes[:, None].astype(edge.dtype) * namespace(edge).diff(edge)[None]
        grid[name] = (edge[None, :-1] + steps).reshape(
            (1,) * axis + (-1,) + (1,) * (len(edges) - axis - 1)
        )

    values = jnp.asarray(as_array("the signal", signal(**grid)))
    shape = tuple(points.size for points in grid.values())
    if values.shape[: len(shape)] != shape:
        raise ValueError(f"signal must keep the grid's axes {shape} in front, got {values.shape}.")
    for axis, (name, edge) in enumerate(arrays.items()):
        parts = jnp.split(values, nodes, axis)
        widths = poison(jnp.diff(edge), all_hold((name, edge, INCREASING))).astype(values.dtype)
        means = sum(float(weight) * part for weight, part in zip(unit_weights, parts, strict=True))
        values = means * widths.reshape((1,) * axis + (-1,) + (1,) * (values.ndim - axis - 1))
    return values


def _response_conditions(response: Array) -> list[Condition]:
    return [("response", response, FINITE), ("response", response, _HAS_LIGHT)]


def _require_one_per_curve(name: str, shape: tuple[int, ...], curves: tuple[int, ...]) -> None:
    fits = all(n in (1, m) for n, m in zip(shape[::-1], curves[::-1], strict=False))
    if len(shape) > len(curves) or not fits:
        raise ValueError(f"{name} must be one number or one per curve, {curves}; got {shape}.")

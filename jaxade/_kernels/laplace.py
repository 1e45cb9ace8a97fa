"""The inverse Laplace transform of a real, causal signal, at any set of times.

The times are covered by windows, from the latest down, and each window has its own rates s.

- Where the signal is a sum of plain decays, they lie on a hyperbola that wraps the negative real
  axis (Weideman and Trefethen, Mathematics of Computation 76, 2007). Few rates cover a wide window.
- Earlier, where it may oscillate, jump or echo, they lie on a line right of all poles, and give a
  Fourier series. Its filter keeps the ringing of a sharp feature close to that feature.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .loops import kept, storing_only, update_if

_LINE_RATIO = 3.0
_PERIOD = 2.0  # of the series, in units of the window's end
_MAX_LINES = 16  # windows for times that span 4e7 on lines, and any span on contours


class Windows(NamedTuple):
    """The static sizes. By default a contour and a line each leave an error of about 1e-7."""

    ratio: float = 25.0  # of the latest to the earliest time on a contour
    rates: int = 20  # per pass; a contour takes one
    line_passes: int = 3
    filter_slope: float = 8.0  # the filter is erfc(slope (k/terms − 1/2))/2
    damping: float = 14.5  # the next period of the series comes in with exp(−this)


class TimeScales(NamedTuple):
    """What is known of a signal beforehand, in units of time or their inverse."""

    delay: Array  # it is zero before this
    finest: Array  # no window ends sooner than this after the delay
    smooth_after: Array  # what oscillates has died out by this time
    decay: Array  # a rate that no part of it decays more slowly than
    damping: Array  # likewise, for the parts that oscillate
    fastest: Array  # the transform cannot be computed left of minus this rate


class Pass(NamedTuple):
    """Rates, and for each time the weights of the transform's values there.

    The real part of the sum with `weights` is the signal. The modulus of that with `probes`, and
    the sum of moduli with `doubts`, are the errors from ringing and from rounding.
    """

    rates: Complex[Array, " rate"]
    weights: Complex[Array, "*time rate"]
    probes: Complex[Array, "*time rate"]
    doubts: Float[Array, "*time rate"]
    window: tuple[Array, Array]  # its earliest and latest time
    delay: Array
    sharpest: Array  # the highest rate of all passes on this window's line, or 0 on a contour


def sum_over_passes(
    work: Callable[[Pass], Any], zero: Any, t: Array, scales: TimeScales, sizes: Windows
) -> Any:
    """The sum of `work` over passes that cover the times `t`, starting from the pytree `zero`.

    `work` must multiply the transform by exp(s · delay), with the delay of its pass.
    A time that no pass reaches gives NaN.
    """
    scales = jax.lax.stop_gradient(scales)
    lag = t - scales.delay
    # Without a delay the signal is flat at first, so the earliest times may share a value.
    lag = jnp.where((scales.delay == 0) & (lag > 0), jnp.maximum(lag, scales.finest / 2), lag)
    fixed = jax.lax.stop_gradient(lag)

    def latest_up_to(limit: Any) -> Array:
        return jnp.where(fixed <= limit, fixed, 0).max(initial=0)

    def advance(state: tuple, _: None) -> tuple[tuple, None]:
        total, latest, part = state
        on_contour = latest + scales.delay > scales.smooth_after
        end = jnp.maximum(latest, scales.finest)
        # A line counts from the first arrival. A contour would have to go too far left for that.
        earliest = jnp.maximum((end + scales.delay) / sizes.ratio, scales.smooth_after)
        start = jnp.where(on_contour, jnp.maximum(earliest - scales.delay, 0), end / _LINE_RATIO)
        is_last = (latest <= scales.finest) & (~on_contour | (scales.smooth_after <= 0))
        # What is left is then too near the first arrival to be worth a window of its own.
        is_last |= (
            ~on_contour & (start <= scales.finest) & (latest_up_to(start) < scales.finest / 3)
        )
        lowest = jnp.where(is_last, 0, start)

        def add(total: Any) -> Any:
            is_covered = (fixed > lowest) & (fixed <= latest)
            lags = jnp.where(is_covered, lag, end)
            found = _pass(lags, is_covered, (start, end), on_contour, part, scales, sizes)
            return jax.tree.map(jnp.add, total, work(found))

        total = update_if(latest > 0, storing_only("transform", add), total)
        is_done = on_contour | (part == sizes.line_passes - 1)
        latest = jnp.where(is_done, latest_up_to(lowest), latest)
        return (total, latest, jnp.where(is_done, 0, part + 1)), None

    state = zero, latest_up_to(jnp.finfo(t.dtype).max), jnp.zeros((), np.int32)
    passes = sizes.line_passes * min(t.size, _MAX_LINES)
    (total, left, _), _ = jax.lax.scan(advance, state, length=passes)
    is_reached = (fixed <= 0) | ((fixed > left) & (fixed < np.inf))
    return jax.tree.map(lambda leaf: leaf * jnp.where(is_reached, 1, np.nan).astype(t.dtype), total)


def keep(values: Array) -> Array:
    """Mark the transform's values inside `work`. A gradient stores them, and redoes the rest."""
    return kept(values, "transform")


def _pass(
    lag: Array,
    is_covered: Array,
    window: tuple[Array, Array],
    on_contour: Array,
    part: Array,
    scales: TimeScales,
    sizes: Windows,
) -> Pass:
    start, end = window
    eps = float(jnp.finfo(lag.dtype).eps)
    table = jnp.asarray(_tables(eps, sizes), jnp.result_type(lag, 1j))
    # A contour is sized by its start, so that it goes no further left than it must.
    unit = jnp.where(on_contour, (start + scales.delay) * sizes.ratio, end)
    nodes, factors, probes = table[jnp.where(on_contour, sizes.line_passes, part)] / unit
    rates = nodes - scales.decay
    delay = jnp.where(on_contour, 0, scales.delay)
    # So far left, a node weighs less than the contour's error.
    is_usable = -rates.real < scales.fastest
    rates = jnp.where(is_usable, rates, rates[0])
    growth = jnp.exp(rates * (lag + scales.delay - delay)[..., None])
    growth = jnp.where(is_covered[..., None] & is_usable, growth, 0)
    weights = factors * growth
    doubt = jnp.where(on_contour, _hyperbola(sizes.ratio, sizes.rates)[2], 0) + 4 * eps
    # Left of the oscillating poles a contour no longer encloses them, and its values mean nothing.
    doubts = abs(jax.lax.stop_gradient(weights)) * jnp.where(-rates.real > scales.damping, 1, doubt)
    sharpest = jnp.where(on_contour, 0, table[-2, 0, -1] / end)
    window = start + scales.delay, end + scales.delay
    return Pass(rates, weights, probes * growth, doubts, window, delay, sharpest)


@cache
def _tables(eps: float, sizes: Windows) -> np.ndarray:
    """(pass, quantity, rate): nodes, weights and probes for a window that ends at 1."""
    terms = sizes.line_passes * sizes.rates
    k = np.arange(terms) + 0.5
    damping = min(sizes.damping, -math.log(eps) / 2)  # it amplifies rounding
    position = sizes.filter_slope * (k / terms - 0.5)
    line = (
        (damping + 2j * np.pi * k) / _PERIOD,
        np.array([math.erfc(p) for p in position]) / _PERIOD,
        np.exp(-(position**2)) / _PERIOD,
    )
    lines = np.reshape(line, (3, -1, sizes.rates)).transpose(1, 0, 2)
    return np.concatenate(
        [lines, [(*_hyperbola(sizes.ratio, sizes.rates)[:2], np.zeros(sizes.rates))]]
    )


@cache
def _hyperbola(ratio: float, rates: int) -> tuple[np.ndarray, np.ndarray, float]:
    """s = μ (1 + sin(iu − α)) at midpoints in u, with the α, μ and step that converge fastest.

    Also its weights, and the error that it leaves.
    """
    angles = np.linspace(np.pi / 4, np.pi / 2, 200)[1:-1]
    excess = 4 * angles - np.pi
    reach = np.arccosh(((np.pi - 2 * angles) * ratio + excess) / (excess * np.sin(angles)))
    best = np.argmax((np.pi - 2 * angles) / reach)
    step = reach[best] / rates
    size = np.pi * excess[best] / step
    error = math.exp(-np.pi * (np.pi - 2 * angles[best]) / step)
    phase = 1j * step * (np.arange(rates) + 0.5) - angles[best]
    return size * (1 + np.sin(phase)), size * step / np.pi * np.cos(phase), error

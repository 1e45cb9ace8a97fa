"""A warm five-parameter fit of four 1,024-bin curves, against SciPy around the baseline."""

import baseline
import jax
import numpy as np
from jax import Array
from scipy.optimize import least_squares
from scipy.special import xlogy
from timing import machine, once, pretty, warm

import jaxade as ja

TIMES, POSITIONS = (np.arange(1024) + 0.5) * 0.004, np.array([0.0, 10.0])
TRUTH = np.array([12.0, 8.0, 5.0, 0.01, 1e10])  # μx, μy, μz, μa, amplitude
START = np.array([16.0, 16.0, 16.0, 0.02, 2e10])
BACKGROUND = 1.0
INSTRUMENT = ja.Instrument(1024, 0.004, np.exp(-0.5 * (np.arange(-50, 78) / 12) ** 2), nodes=1)


def signal(p: Array, t: Array) -> Array:
    slab = ja.Slab(ja.Medium(p[:3], 0.85, p[3], 1.4), 20.0)
    return ja.transmittance(slab, x=POSITIONS[:, None, None], y=POSITIONS[:, None], t=t)


def model(p: Array) -> Array:
    return p[4] * 0.004 * signal(p, TIMES) + BACKGROUND


def blurred_model(p: Array) -> Array:
    return INSTRUMENT(lambda t: signal(p, t), amplitude=p[4], background=BACKGROUND)


def deviances(p: np.ndarray, counts: np.ndarray) -> np.ndarray:
    mean = (
        p[4] * 0.004 * baseline.curves(POSITIONS, TIMES, 20.0, p[:3], 0.85, p[3], 1.4) + BACKGROUND
    )
    squares = 2 * (mean - counts + xlogy(counts, counts / mean))
    return (np.sign(counts - mean) * np.sqrt(np.maximum(squares, 0))).ravel()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"{machine()}\nAgainst {baseline.NAME}")
    rng = np.random.default_rng(0)
    counts, blurred = rng.poisson(model(TRUTH)), rng.poisson(blurred_model(TRUTH))
    calls = [
        (ja.fit, m, START, d, "poisson", (0, None))
        for m, d in ((model, counts), (blurred_model, blurred))
    ]
    jitted = jax.jit(lambda data: ja.fit(model, START, data, "poisson", (0, None)))
    ours, with_response, under_jit = warm(*calls, (jitted, counts), budget=2)
    result = calls[0][0](*calls[0][1:])
    print(f"ja.fit: {pretty(ours)} for {result.steps} steps")
    print(f"With a 128-bin instrument response: {pretty(with_response)}")
    print(f"Under jax.jit: {pretty(under_jit)}")
    found = []
    theirs = once(
        lambda: found.append(
            least_squares(deviances, START, bounds=(0, np.inf), x_scale="jac", args=(counts,))
        )
    )
    print(f"least_squares: {pretty(theirs)}, {theirs / ours:,.0f} times as long")
    print(f"That is {theirs / under_jit:,.0f} times the fit under jax.jit")
    print(f"The two optima differ by {abs(found[0].x / result.params - 1).max():.1e}")

"""Speed of the forward model, as ratios measured in this run. All in float64, warm, medium traced.

Usage: python benchmarks/forward.py [--sync] [batches | curves | maps | latency ...]

--sync makes JAX run CPU work in the calling thread.
"""

import sys
from collections.abc import Callable
from functools import reduce
from typing import Any

import baseline
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from media import N, batched, coefficients, random_media
from timing import machine, once, pretty, warm

import jaxade as ja

BATCH = 2048
MUS, G, MUA, THICKNESS = np.array([12.0, 8.0, 5.0]), 0.85, 0.01, 20.0
TIMES, GRID = np.linspace(0.02, 3.0, 1024), np.linspace(-30.0, 30.0, 128)


def signal(**at: Array) -> Callable:
    def model(mus: Array, g: Array, mua: Array, n: Array) -> Array:
        return ja.transmittance(ja.Slab(ja.Medium(mus, g, mua, n), THICKNESS), **at)

    return model


def report(work: str, seconds: float, reference: float | None = None, faster: bool = False) -> None:
    ratio = ""
    if reference:
        ratio = (
            f"{reference / seconds:,.0f}× faster" if faster else f"{seconds / reference:.1f} times"
        )
        ratio += f" ({pretty(reference)})"
    print(f"| {work} | {pretty(seconds)} | {ratio} |", flush=True)


def batches() -> None:
    mus, g, n = random_media(BATCH)
    coarse = ja.Quadrature.for_accuracy(anisotropy=10, g=0.95, rtol=1e-3)

    def total(mus: Array, g: Array) -> Array:
        return sum(value.sum() for value in jax.tree.leaves(coefficients()(mus, g)))

    theirs, *ours = warm(
        (baseline.coefficients, MUS, G, N),
        (batched(coefficients()), mus, g),
        (batched(coefficients(coarse)), mus, g),
        (batched(coefficients()), mus, g, n),
        (batched(coefficients()), *random_media(BATCH, tensors=True)[:2]),
        (batched(total), mus, g),
        (batched(jax.value_and_grad(total, (0, 1))), mus, g),
    )
    default, rough, varying, full, value, gradient = np.array(ours) / BATCH
    report("Coefficients per medium, batched, default rule", default, theirs, faster=True)
    report("The same with the rule for `rtol=1e-3`", rough, theirs, faster=True)
    report("With n varying too, over constant n", varying, default)
    report("A full tensor, over an aligned one", full, default)
    report("Value and gradient of the coefficients, over the value", gradient, value)


def curves() -> None:
    parameters = jax.device_put((MUS, G, MUA, N))
    curve = signal(t=TIMES)

    def total(*parameters: Array) -> Array:
        return curve(*parameters).sum()

    def exponentials(g: Array) -> Array:
        return reduce(lambda values, _: jnp.exp(-values), range(8), g * TIMES)

    theirs, ours, many, value, gradient, floor = warm(
        (baseline.against_time, TIMES, THICKNESS, MUS, G, MUA, N),
        (jax.jit(curve), *parameters),
        (batched(lambda mus, g, n: curve(mus, g, MUA, n)), *random_media(256)),
        (jax.jit(total), *parameters),
        (jax.jit(jax.value_and_grad(total, (0, 1, 2, 3))), *parameters),
        (jax.jit(exponentials), parameters[1]),
    )
    report("T(t), 1,024 points, coefficients included", ours, theirs, faster=True)
    report("The same per curve, in a batch of 256", many / 256, theirs, faster=True)
    report("For scale: eight exponentials of 1,024 numbers", floor, theirs, faster=True)
    report("Value and gradient of T(t), over the value", gradient, value)


def maps() -> None:
    parameters = jax.device_put((MUS, G, MUA, N))
    steady = signal(x=GRID[:, None], y=GRID[None, :])
    movie = signal(x=GRID[:, None, None], y=GRID[None, :, None], t=TIMES[::16])
    fill = jax.jit(lambda value: jnp.full((128, 128, 64), value))
    # The best of each, since the time to fill has a long tail that would flatter the ratio.
    resolved, filling = warm((jax.jit(movie), *parameters), (fill, parameters[1]), pick=min)
    (ours,) = warm((jax.jit(steady), *parameters))
    report("T(x, y, t), 128×128×64, over filling the array", resolved, filling)
    theirs = once(baseline.steady_map, GRID, THICKNESS, MUS, G, MUA, N)
    report("Steady T(x, y), 128×128", ours, theirs, faster=True)


def latency() -> None:
    def call(*parameters: Any) -> ja.Transport:
        return ja.transport(ja.Medium(*parameters))

    numbers = (12.0, 8.0, 5.0), G, MUA, N
    plain, jitted, resident, building = warm(
        (call, *numbers),
        (jax.jit(call), *numbers),
        (jax.jit(call), *jax.device_put((MUS, G, MUA, N))),
        (lambda: ja.Medium(*numbers).n,),
    )
    report("A plain `ja.transport(ja.Medium(...))`, over the same call jitted", plain, jitted)
    report("The same, over a jitted call whose arguments are on the device", plain, resident)
    report("Building and checking its `Medium` alone, over the same call jitted", building, jitted)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", "--sync" not in sys.argv)
    groups = {group.__name__: group for group in (batches, curves, maps, latency)}
    print(f"{machine()}\nAgainst {baseline.NAME}\n\n| Work | Time | Ratio |\n|---|---|---|")
    for name in [word for word in sys.argv[1:] if word != "--sync"] or groups:
        groups[name]()

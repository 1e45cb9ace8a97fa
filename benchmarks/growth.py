"""Time and memory of a job ten times the usual size, over those of the usual one.

Memory is what XLA allots to the call: its temporaries and its results.
"""

from collections.abc import Callable

import jax
import numpy as np
from media import batched, coefficients, random_media
from radiative import EXACT, MUA, MUS, G, N, outcomes, parameters, slab
from timing import machine, pretty, warm

import jaxade as ja


def media(scale: int) -> tuple:
    return batched(coefficients()), *random_media(2048 * scale)[:2]


def slabs(scale: int) -> tuple:
    return batched(lambda p: outcomes(slab(p))), np.tile(parameters(), (32 * scale, 1))


def grid(solver: object, side: int, **times: np.ndarray) -> Callable:
    def job(scale: int) -> tuple:
        at = {"x": np.linspace(-20, 20, side * scale)[:, None], "y": np.linspace(-20, 20, side)}
        at = {name: values[..., None] for name, values in at.items()} | times
        return jax.jit(lambda p: ja.transmittance(slab(p), solver=solver, **at)), parameters()

    return job


def fill(scale: int) -> tuple:
    return jax.jit(lambda value: jax.numpy.full((128 * scale, 128, 64), value)), 1.0


def times(scale: int) -> tuple:
    t = np.linspace(0.06, 1.5, 60 * scale)
    return jax.jit(lambda p: ja.transmittance(slab(p), t=t, solver=EXACT)), parameters()


def layers(solver: object, **at: object) -> Callable:
    def signal(rows: jax.Array) -> jax.Array:
        stack = ja.Stack([ja.Layer(ja.Medium(mus, G, MUA, N), 4.0) for mus in rows])
        return ja.reflectance(stack, solver=solver, **at)

    return lambda scale: (jax.jit(signal), np.tile(MUS, (2 * scale, 1)))


JOBS = {
    "Coefficients of 2,048 media": media,
    "Diffusive T(x, y, t), 128 × 128 × 64": grid(ja.Diffusion(), 128, t=np.linspace(0.1, 2, 64)),
    "For scale: filling that array": fill,
    "Diffusive R(t) of 2 layers": layers(ja.Diffusion(), t=np.linspace(0.02, 3, 1024)),
    "Radiative totals of 32 slabs": slabs,
    "Radiative T(t) at 60 times": times,
    "Radiative T(x, y), 41 × 41": grid(EXACT, 41),
    "Radiative R(fx) of 2 layers": layers(EXACT, fx=0.1),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"{machine()}\n\n| The usual job | Its time | Time at ten times | Memory at ten times |")
    print("|---|---|---|---|")
    for name, job in JOBS.items():
        calls = [(f.lower(*args).compile(), *args) for f, *args in map(job, (1, 10))]
        usual, large = warm(*calls)
        sizes = (call[0].memory_analysis() for call in calls)
        small, big = (size.temp_size_in_bytes + size.output_size_in_bytes for size in sizes)
        print(f"| {name} | {pretty(usual)} | {large / usual:.1f} | {big / small:.1f} |", flush=True)

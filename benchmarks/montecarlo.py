"""Speed, memory and accuracy of Monte Carlo on whatever device is present.

Usage: python benchmarks/montecarlo.py [speed] [layers] [float64] [parts] [memory] [agreement]
"""

import resource
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from timing import machine, warm

import jaxade as ja
from jaxade.montecarlo._random import random_bits

# A bigger machine needs a longer run, or the last photons would be all that is timed.
SCALE = 1 if jax.default_backend() == "cpu" else 100 * jax.device_count()
MUS = np.array([2.5, 7.5, 10.0])
SLAB = ja.Slab(ja.Medium(MUS, mua=2e-6, n=1.3), 10.0)
PIXELS = np.linspace(-41, 41, 42)
GRID: dict[str, Any] = {"x_edges": PIXELS, "y_edges": PIXELS, "t_edges": np.linspace(0, 6, 61)}
LANES, STEPS = 4096 * SCALE, 500

simulate = partial(ja.montecarlo.simulate, progress=False)


def rate(name: str, sample: Any, photons: int, reference: float = 0.0, **options: Any) -> float:
    """Print and return scattering events a second over one whole call, compiled beforehand."""
    # Short paths, and enough of them to compile the loop for many lanes and for few.
    clear = ja.Slab(sample.medium, 1e-3)
    for count in (100, 10**6 * SCALE):
        simulate(clear, count, key=jax.random.key(0), **options)
    start = time.perf_counter()
    result = simulate(sample, photons * SCALE, key=jax.random.key(1), **options)
    seconds = time.perf_counter() - start
    events = result.events / seconds
    ratio = f"{events / reference:.1f}" if reference else ""
    print(f"| {name} | {result.photons:,} | {seconds:.1f} s | {events / 1e6:.0f} | {ratio} |")
    return events


@jax.jit
def plain_walk(key: Array) -> Array:
    """What one would write first: jax.random, isotropic deflections, no faces and no tally."""

    def step(index: Array, position: Array) -> Array:
        a, b, c = jax.random.uniform(jax.random.fold_in(key, index), (3, LANES))
        cos, azimuth = 2 * b - 1, 2 * np.pi * c
        sin = jnp.sqrt(1 - cos**2)
        direction = jnp.stack([sin * jnp.cos(azimuth), sin * jnp.sin(azimuth), cos])
        return position - direction * jnp.log1p(-a) / (MUS[:, None] * direction**2).sum(0)

    return jax.lax.fori_loop(0, STEPS, step, jnp.zeros((3, LANES)))


def speed() -> None:
    plain = LANES * STEPS / warm((plain_walk, jax.random.key(0)))[0]
    print("| float32 | photons | time | million events/s | over the plain loop |")
    print(f"| plain JAX loop, no faces | | | {plain / 1e6:.0f} | 1 |")
    rate("slab, g = 0", SLAB, 10**6, plain)
    rate("with a 41 × 41 × 60 histogram", SLAB, 10**6, plain, **GRID)
    rate("slab, g = 0.9", ja.Slab(ja.Medium(10 * MUS, 0.9, 2e-6, 1.3), 10.0), 200_000, plain)
    lobes = ja.TwoTermHenyeyGreenstein(0.9, -0.3, 0.9)
    fibres = ja.Medium.uniaxial(2.5, 10.0, (1, 1, 1), n=1.3, phase=lobes)
    rate("tilted, two lobes", ja.Slab(fibres, 10.0), 10**6, plain)
    rate("half-space", ja.HalfSpace(ja.Medium(10.0, 0.9, 0.01, 1.4)), 300_000, plain)


def layers() -> None:
    """Processor time for each scattering event, over that of the plain slab."""
    glass, moments = ja.Layer(ja.Clear(1.5), 1.0), ja.LegendreMoments([0.0, 0.1])
    cases: dict[str, tuple[Any, Any]] = {
        "plain slab": (SLAB, 0.0),
        "lit by diffuse light": (SLAB, "diffuse"),
        "between slides": (ja.Stack([glass, ja.Layer(SLAB.medium, 10.0), glass]), 0.0),
        "cut into 20 layers": (ja.Stack([ja.Layer(SLAB.medium, 0.5)] * 20), 0.0),
        "with Legendre moments": (ja.Slab(ja.Medium(MUS, n=1.3, phase=moments), 10.0), 0.0),
    }

    def cost(sample: Any, incidence: Any) -> float:
        start = time.process_time()
        result = simulate(sample, 200_000 * SCALE, key=jax.random.key(1), incidence=incidence)
        return (time.process_time() - start) / result.events

    # Cases take turns, so that a busy spell weighs on all. The first turn compiles.
    costs = np.array([[cost(*case) for case in cases.values()] for _ in range(4)])[1:]
    for name, ratio in zip(cases, np.median(costs / costs[:, :1], axis=0), strict=True):
        print(f"| {name} | {ratio:.1f} |")


def float64() -> None:
    with jax.enable_x64(True):
        rate("slab, g = 0, float64", SLAB, 10**6)


def parts() -> None:
    """The random numbers of one event, against those of jax.random."""
    key, photon = jax.random.key(0), jnp.arange(LANES, dtype=np.uint32)

    def repeated(draw: Any) -> Any:
        return jax.jit(lambda: jax.lax.fori_loop(0, STEPS, lambda i, x: x ^ draw(i), draw(0)))

    with jax.enable_x64(True):
        ours, theirs = warm(
            (repeated(lambda i: random_bits(jax.random.key_data(key), photon, jnp.uint32(i))),),
            (repeated(lambda i: jax.random.bits(jax.random.fold_in(key, i), (LANES,), "uint64")),),
        )
    print(f"64 random bits: {ours / LANES / STEPS * 1e9:.2f} ns, {theirs / ours:.1f}× jax.random")


def memory() -> None:
    peaks = []
    for photons in (10**6, 10**8):
        simulate(ja.Slab(ja.Medium(1.0), 0.1), photons, key=jax.random.key(0), **GRID)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    print(f"Peak host memory after 10^8 photons over that after 10^6: {peaks[1] / peaks[0]:.2f}")


def agreement() -> None:
    """Against the two runs of PyXOpto. A reduced χ² counts bins with at least 5 of our photons."""
    for name, photons in (("slab_g0", 10**7), ("slab_g09", 10**6)):
        run = np.load(Path(__file__).parents[1] / "tests" / "data" / "pyxopto" / f"{name}.npz")
        slab = ja.Slab(ja.Medium(run["mus"], run["g"], run["mua"], run["n"]), run["thickness"])
        result = simulate(slab, photons, key=jax.random.key(1), **{k: run[k] for k in GRID})
        error = result.stderr.transmittance
        row = (
            f"| {name} | {result.transmittance:.5f} ± {error:.5f} | "
            f"{run['total_transmittance']:.5f} ± {error * (photons / run['photons']) ** 0.5:.5f} |"
        )
        volume = np.prod([np.diff(run[k])[0] for k in GRID])
        for face in ("reflected", "transmitted"):
            ours, theirs = getattr(result, face)("xyt").value * volume, run[face] / run["photons"]
            pooled = np.average([ours, theirs], 0, (photons, run["photons"]))
            filled = pooled * photons >= 5
            variance = (pooled * (1 - pooled))[filled] * (1 / photons + 1 / run["photons"])
            row += (
                f" {np.mean((ours - theirs)[filled] ** 2 / variance):.3f} ({filled.sum()} bins) |"
            )
        print(row, flush=True)


if __name__ == "__main__":
    # Memory goes first, since a peak cannot fall.
    groups = {group.__name__: group for group in (memory, speed, layers, float64, parts, agreement)}
    if unknown := set(sys.argv[1:]) - set(groups):
        sys.exit(f"Unknown groups {sorted(unknown)}: choose from {list(groups)}.")
    print(machine())
    for name, group in groups.items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            group()

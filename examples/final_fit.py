"""A fit without the bias of diffusion theory, on a slab ten transport lengths thick.

Usage: python examples/final_fit.py [seed]

Monte Carlo stands in for a time-resolved camera. Its counts are fitted with diffusion theory, and
then with radiative transfer, for which diffusion theory is the surrogate.
"""

import sys
import time
from functools import partial

import jax
import numpy as np
from jax import Array

import jaxade as ja

MUS, MUA = np.array([2.5, 7.5, 5.0]), 0.01  # 1/mm
G, INDEX, THICKNESS, PHOTONS = 0.8, 1.4, 10.0, 3 * 10**7
PIXELS, GATES = np.linspace(-30, 30, 31), np.linspace(0.15, 1.35, 49)  # edges in mm and ns
START = {"mus": np.full(3, 10.0), "mua": 0.02}


def measure(seed: int) -> np.ndarray:
    """Whole counts, with axes (x, y, t).

    Monte Carlo absorbs by weights, which are no counts. So here it absorbs nothing, and photons are
    dropped afterwards by their time of flight, in quarters of a gate.
    """
    medium, edges = ja.Medium(MUS, G, n=INDEX), np.linspace(GATES[0], GATES[-1], 4 * len(GATES) - 3)
    grid = {"x_edges": PIXELS, "y_edges": PIXELS, "t_edges": edges}
    run = ja.montecarlo.simulate(
        ja.Slab(medium, THICKNESS), PHOTONS, key=jax.random.key(seed), **grid
    )
    cell = np.diff(PIXELS)[0] ** 2 * np.diff(edges)[0]
    arrived = np.rint(run.transmitted("xyt").value * cell * PHOTONS).astype(int)
    survival = np.exp(-MUA * medium.speed * run.centres["t"])
    return (
        np.random.default_rng(seed)
        .binomial(arrived, survival)
        .reshape(*arrived.shape[:2], -1, 4)
        .sum(-1)
    )


def model(solver: ja.Diffusion | ja.RadiativeTransfer, p: dict) -> Array:
    slab = ja.Slab(ja.Medium(p["mus"], G, p["mua"], INDEX), THICKNESS)
    signal = partial(ja.transmittance, slab, solver=solver)
    return PHOTONS * ja.integrate_bins(signal, nodes=2, x=PIXELS, y=PIXELS, t=GATES)


fast = partial(model, ja.Diffusion())
exact = partial(model, ja.RadiativeTransfer())


def show(title: str, result: ja.FitResult) -> None:
    misses, errors = 100 * (result.params["mus"] / MUS - 1), 100 * result.stderr["mus"] / MUS
    percents = ", ".join(f"{m:+.2f} +- {e:.2f}" for m, e in zip(misses, errors, strict=True))
    print(f"\n{title}\n{result}\nmus is off by {percents} percent")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    counts = measure(int(sys.argv[1]) if sys.argv[1:] else 0)
    for first in (0.15, 0.25, 0.4):
        late = GATES[1:] > first + 0.01
        show(
            f"Diffusion, from {first} ns", ja.fit(fast, START, counts, bounds=(0, None), mask=late)
        )
    began = time.perf_counter()
    result = ja.fit(exact, START, counts, bounds=(0, None), surrogate=fast)
    show(f"Radiative transfer, in {time.perf_counter() - began:.0f} s", result)

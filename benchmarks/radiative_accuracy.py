"""The worst error of each radiative rule on random slabs at the end of its range.

python benchmarks/radiative_accuracy.py [cases for each rule]
"""

import sys

import jax
import numpy as np

import jaxade as ja

RANGES = [(4, 0.9, 3e-3), (4, 0.9, 1e-4), (10, 0.9, 1e-3), (25, 0.9, 1e-3), (25, 0.9, 1e-4)]
FINE = ja.RadiativeTransfer(polar_nodes=36, azimuths=52, degree=160, rtol=1e-4)


def draw(random: np.random.Generator, anisotropy: float, sharpest: float) -> ja.Slab:
    """From 1e-3 to 200 transport lengths thick, with T above about 1e-4."""
    g = random.choice([-0.5, 0, 0.5, sharpest, sharpest])
    mus = random.permutation([1, anisotropy, anisotropy ** random.choice([0, 0.5, 1])])
    mua = random.choice([0, 10 ** random.uniform(-3, 0)])
    thickness = min(10 ** random.uniform(-3, 2.3), 6 / np.sqrt(3 * mua * (1 + mua) + 1e-9))
    n = random.choice([0.75, 1, 1.02, 1.33, 1.4, 1.55, 2])
    return ja.Slab(ja.Medium(mus / mus.prod() ** (1 / 3) / (1 - g), g, mua, n), thickness)


@jax.jit(static_argnums=1)
def outcomes(slab: ja.Slab, solver: ja.RadiativeTransfer) -> tuple[jax.Array, jax.Array]:
    return ja.reflectance(slab, solver=solver), ja.transmittance(slab, solver=solver)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    count = int(sys.argv[1]) if sys.argv[1:] else 30
    print("| Anisotropy, g, rtol | Polar nodes, azimuths | Worst error of R and T |\n|---|---|---|")
    truths: dict[float, np.ndarray] = {}
    for anisotropy, g, rtol in RANGES:
        rule, random = (
            ja.RadiativeTransfer.for_accuracy(anisotropy, g, rtol),
            np.random.default_rng(1),
        )
        slabs = [draw(random, anisotropy, g) for _ in range(count)]
        if anisotropy not in truths:
            truths[anisotropy] = np.array([outcomes(slab, FINE) for slab in slabs])
        worst = abs(
            np.array([outcomes(slab, rule) for slab in slabs]) / truths[anisotropy] - 1
        ).max()
        sizes = f"{rule.polar_nodes}, {rule.azimuths}"
        print(f"| {anisotropy}, {g}, {rtol:g} | {sizes} | {worst:.1e} |", flush=True)

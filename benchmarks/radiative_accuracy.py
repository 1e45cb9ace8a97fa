"""The worst errors of radiative rules at the end of their ranges, against finer ones.

python benchmarks/radiative_accuracy.py [totals] [signals]
"""

import sys
from functools import partial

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


def totals(count: int = 24) -> None:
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


def signals() -> None:
    """The default rule, where it promises 1%: slabs 4 mm thick whose longest ℓ* is about 1 mm."""
    finer = ja.RadiativeTransfer(polar_nodes=12, azimuths=16, degree=64)
    line, t = np.linspace(0, 15, 16), np.linspace(0.03, 0.6, 58)
    domains = {
        "t": {"t": t},
        "x, y": {"x": line[:, None], "y": line[None]},
        "x, y, t": {"x": line[:, None, None], "y": line[None, :, None], "t": t[3:]},
    }
    slabs = [
        ja.Slab(ja.Medium(mus, g, 0.01, 1.4), 4.0)
        for mus, g in (((7.0, 28.0, 14.0), 0.9), ((4.0, 4.0, 1.0), 0.0))
    ]
    print("| Against | Points | Worst error of R | Worst error of T |\n|---|---|---|---|")
    for name, at in domains.items():
        cells, points = [], 0
        for signal, depth in ((ja.reflectance, 0), (ja.transmittance, 4)):
            errors = []
            solve = jax.jit(partial(signal, **at), static_argnames="solver")
            for slab in slabs[:1] if len(at) == 3 else slabs:
                found, truth = (solve(slab, solver=s) for s in (ja.RadiativeTransfer(), finer))
                radius = np.hypot(at.get("x", 0), at.get("y", 0))
                is_promised = np.broadcast_to((radius >= 3) | ("x" not in at), truth.shape)
                if "t" in at:
                    arrival = np.hypot(radius, depth) / slab.medium.speed
                    is_promised = is_promised & (at["t"] > 1.5 * arrival)
                is_promised = is_promised & (truth > 1e-4 * truth[is_promised].max())
                errors += abs(found / truth - 1)[is_promised].tolist()
            cells.append(f"{max(errors):.1e}, {np.sum(np.array(errors) > 0.01)} above 1%")
            points += len(errors)
        print(f"| {name} | {points} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[1:] or ("totals", "signals"):
        globals()[part]()

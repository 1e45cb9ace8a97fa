"""How often `ja.is_diffusive` misses an error above 10%, and how often it warns without one.

Each random sample is judged by the worse of its reflectance and transmittance against the
radiative solver. The rule's constants were fitted to the samples of seed 0.

    python benchmarks/verdicts.py [--samples 1000] [--seed 1]
"""

import argparse
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import jaxade as ja

JUDGE = ja.RadiativeTransfer(polar_nodes=5, azimuths=8, degree=36)  # about 1% is enough here
KINDS = {"slab": 0.55, "half-space": 0.15, "two layers": 0.3}


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def draw_medium(random: np.random.Generator, n: float, length: float) -> ja.Medium:
    """Anisotropy up to 10, tilted half of the time, with this transport length along z."""
    anisotropy, g = log_uniform(random, 1, 10), random.choice([0, 0.5, 0.8, 0.9])
    mus = random.permutation([1, anisotropy, anisotropy ** random.choice([0, random.random(), 1])])
    turn = Rotation.random(random_state=random).as_matrix() if random.random() < 0.5 else np.eye(3)
    unit = ja.Medium(mus, g).rotated(turn)
    mua = log_uniform(random, 1e-4, 0.3) * (random.random() < 0.75)
    scale = float(ja.simplistic.transport_length(unit)) / length
    return ja.Medium(unit.tensor * scale, g, mua / length, n)


def draw(random: np.random.Generator, kind: str) -> tuple[Any, dict[str, float]]:
    """A sample whose first transport length is 1 mm, and a wave or none."""
    n = random.choice([1, 1.33, 1.4, random.uniform(1, 1.6)])
    medium = draw_medium(random, n, 1.0)
    if kind == "two layers":
        length = log_uniform(random, 0.3, 3)
        below = draw_medium(random, random.choice([n, random.uniform(1.3, 1.6)]), length)
        depths = log_uniform(random, 0.3, 30), length * log_uniform(random, 6, 40)
        sample: Any = ja.Stack([ja.Layer(medium, depths[0]), ja.Layer(below, depths[1])])
    else:
        sample = (
            ja.Slab(medium, log_uniform(random, 3, 100)) if kind == "slab" else ja.HalfSpace(medium)
        )
    wave = random.choice(["none", "pattern", "modulation"], p=[0.45, 0.3, 0.25])
    pattern = log_uniform(random, 0.003, 0.25) * np.exp(2j * np.pi * random.random())
    pattern *= wave == "pattern"
    frequency = log_uniform(random, 0.03, 15) * (wave == "modulation")
    return sample, {"fx": pattern.real, "fy": pattern.imag, "frequency": frequency}


def signals(sample: Any, wave: dict, solver: Any) -> jax.Array:
    both = ja.reflectance, ja.transmittance
    return jnp.stack([signal(sample, solver=solver, **wave) for signal in both])


def measure(kind: str, count: int, seed: int) -> tuple[Any, np.ndarray]:
    """A batch of samples with their waves, and the errors of R and T: infinite if refused."""
    random = np.random.default_rng([seed, len(kind)])
    rows = [draw(random, kind) for _ in range(count)]
    cases = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    with warnings.catch_warnings(action="ignore", category=ja.QuadratureWarning):
        exact = np.array([signals(*row, JUDGE) for row in rows])  # concrete indices are quicker
    theory = np.asarray(jax.jit(jax.vmap(lambda *case: signals(*case, ja.Diffusion())))(*cases))
    return cases, np.nan_to_num(abs(theory - exact) / np.maximum(abs(exact), 1e-300), nan=np.inf)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| Sample | Above 10% | Missed | Worst miss | 5 to 10% | Warned | Below 5% | Warned |")
    for kind, share in KINDS.items():
        cases, errors = measure(kind, round(share * options.samples), options.seed)
        is_silent = np.asarray(
            jax.vmap(lambda sample, wave: ja.is_diffusive(sample, **wave))(*cases)
        )
        error = errors.max(1)
        bad, fair, good = error > 0.1, (error > 0.05) & (error <= 0.1), error <= 0.05
        print(
            f"| {kind} | {bad.sum()} | {(bad & is_silent).sum()} | {error[is_silent].max():.1%} | "
            f"{fair.sum()} | {(fair & ~is_silent).sum()} | {good.sum()} | "
            f"{(good & ~is_silent).sum()} |"
        )


if __name__ == "__main__":
    main()

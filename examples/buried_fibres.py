"""Spatial-frequency imaging of fibres under an isotropic layer: their angle and both μs."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxade as ja

TRUTH = {"along": 4.0, "across": 12.0, "angle": np.radians(35)}  # 1/mm, 1/mm, radians from x
SKIN = ja.Layer(ja.Medium(mus=8.0, g=0.8, mua=0.02, n=1.4), 0.4)
# Stripes at two spatial frequencies in cycles/mm, each in six directions.
STRIPES, DIRECTIONS = np.array([[0.04], [0.1]]), np.radians(np.arange(0, 180, 30))
NOISE = 0.002  # of each reflectance
# A coarse rule is much quicker than the default, and as good as that noise.
SOLVER = ja.RadiativeTransfer(polar_nodes=5, azimuths=8, rtol=0.02)


def reflectances(p: dict[str, jax.Array]) -> jax.Array:
    # In the frame of the fibres their tensor is aligned, which is several times quicker.
    fibres = ja.Medium((p["along"], p["across"], p["across"]), g=0.8, mua=0.01, n=1.4)
    turn = DIRECTIONS[None] - p["angle"]
    at = {"fx": STRIPES * jnp.cos(turn), "fy": STRIPES * jnp.sin(turn)}
    return ja.reflectance(ja.Stack([SKIN, ja.Layer(fibres)]), solver=SOLVER, **at)


measured = reflectances(TRUTH) + NOISE * np.random.default_rng(0).normal(size=(2, 6))
start = {"along": 6.0, "across": 9.0, "angle": 0.2}
bounds = {"along": (0, None), "across": (0, None)}
result = ja.fit(reflectances, start, measured, "gaussian", bounds, sigma=NOISE)
print(result)
print(f"The fibres lie at {np.degrees(result.params['angle']):.1f}° from x.")

"""A layered sample in spatial frequency. docs/tutorials/layers.md explains each step."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxade as ja

Path("output").mkdir(exist_ok=True)

skin = ja.Layer(ja.Medium(mus=8.0, g=0.8, mua=0.02, n=1.4), thickness=0.4)
truth = {"along": 4.0, "across": 12.0, "angle": np.radians(35)}  # 1/mm, 1/mm, radians from x


def sample(p: dict) -> ja.Stack:
    """In the frame of the fibres, where their tensor is aligned."""
    fibres = ja.Medium((p["along"], p["across"], p["across"]), g=0.8, mua=0.01, n=1.4)
    return ja.Stack([skin, ja.Layer(fibres)])


print("Is it diffusive?", ja.is_diffusive(sample(truth), fx=np.array([0.04, 0.1])))

# A coarse rule is much quicker than the default, and as good as the noise below.
solver = ja.RadiativeTransfer(polar_nodes=5, azimuths=8, rtol=0.02)


def contrast(p: dict, frequency: np.ndarray, direction: np.ndarray) -> jax.Array:
    turn = direction - p["angle"]
    fx, fy = frequency * jnp.cos(turn), frequency * jnp.sin(turn)
    return ja.reflectance(sample(p), fx=fx, fy=fy, solver=solver)


frequencies, directions = np.array([[0.04], [0.1]]), np.radians(np.arange(0, 180, 30))
model = partial(contrast, frequency=frequencies, direction=directions)
measured = model(truth) + 0.002 * np.random.default_rng(0).normal(size=(2, 6))

start = {"along": 6.0, "across": 9.0, "angle": 0.2}
bounds = {"along": (0, None), "across": (0, None)}
result = ja.fit(model, start, measured, "gaussian", bounds, sigma=0.002)
print(result)
print(f"The fibres lie at {np.degrees(result.params['angle']):.1f}° from x.")

figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
fine, around = np.linspace(0, 0.2, 36), np.linspace(0, np.pi, 36)
curves = contrast(truth, fine, truth["angle"] + np.array([[0], [np.pi / 2]]))
left.plot(fine, curves.T, label=["wave vector along the fibres", "across them"])
left.set(xlabel="spatial frequency (cycles/mm)", ylabel="reflectance", ylim=0)
left.legend(frameon=False)
fitted = contrast(result.params, frequencies, around)
for row, colour in enumerate(("C2", "C3")):
    label = f"{frequencies[row, 0]} cycles/mm"
    right.plot(np.degrees(directions), measured[row], "o", color=colour, label=label)
    right.plot(np.degrees(around), fitted[row], color=colour)
right.axvline(np.degrees(truth["angle"]), color="0.6", ls=":")
right.set(xlabel="direction of the wave vector (degrees)", xticks=range(0, 181, 45))
right.legend(frameon=False)
figure.savefig("output/tutorial_layers.png", dpi=110)

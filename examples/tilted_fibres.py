"""The spot behind a slab of fibres: it stretches along them and, with a tilt, moves."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxade as ja

THICKNESS, AZIMUTH = 10.0, np.radians(30)
TILTS = np.array([0.0, 45.0, 70.0, 90.0])  # degrees between the fibres and the normal
LINE = np.linspace(-25, 25, 151)


def spot(tilt: Array) -> tuple[Array, Array]:
    direction = jnp.sin(tilt) * np.cos(AZIMUTH), jnp.sin(tilt) * np.sin(AZIMUTH), jnp.cos(tilt)
    fibres = ja.Medium.uniaxial(4.0, 20.0, direction, g=0.8, mua=0.005, n=1.4)
    slab = ja.Slab(fibres, THICKNESS)
    return ja.transmittance(slab, x=LINE[:, None], y=LINE[None, :]), ja.lateral_mean(
        slab, THICKNESS
    )


images, centres = jax.jit(jax.vmap(spot))(np.radians(TILTS))

figure, axes = plt.subplots(1, len(TILTS), figsize=(11, 3), sharey=True, layout="constrained")
for panel, tilt, image, centre in zip(axes, TILTS, images, centres, strict=True):
    print(f"tilt {tilt:2.0f}°: centre at ({centre[0]:5.2f}, {centre[1]:5.2f}) mm")
    levels = panel.contourf(
        LINE, LINE, (image / image.max()).T, np.linspace(0, 1, 11), cmap="magma"
    )
    panel.plot(0, 0, "c+")
    panel.set(xlabel="x (mm)", title=f"fibres tilted {tilt:.0f}° from z", aspect=1)
axes[0].set_ylabel("y (mm)")
figure.colorbar(levels, label="T(x, y) over its peak", shrink=0.8)

Path("output").mkdir(exist_ok=True)
figure.savefig("output/tilted_fibres.png", dpi=100)
print("Saved output/tilted_fibres.png")

"""μa and μs from the total reflectance and transmittance of a sample between glass slides."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxade as ja

G, N, THICKNESS = 0.9, 1.4, 1.0  # known beforehand; mm
MEASURED = np.array([0.30, 0.45])  # R and T per incident energy, as integrating spheres give them
SLIDE = ja.Layer(ja.Clear(n=1.5), 1.0)


def spheres(p: dict[str, jax.Array]) -> jax.Array:
    tissue = ja.Medium(p["mus"], G, p["mua"], N)
    stack = ja.Stack([SLIDE, ja.Layer(tissue, THICKNESS), SLIDE])
    solver = ja.RadiativeTransfer()
    reflected, transmitted = (f(stack, solver=solver) for f in (ja.reflectance, ja.transmittance))
    # The signals are per unit that entered, and a sphere also collects the specular reflection.
    specular = ja.unscattered(stack).specular
    return jnp.stack([specular + (1 - specular) * reflected, (1 - specular) * transmitted])


result = ja.fit(spheres, {"mus": 5.0, "mua": 0.05}, MEASURED, "gaussian", (0, None), sigma=0.002)
print(result)

"""Where diffusion theory and radiative transfer part: early light, fine patterns, tilted fibres."""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxade as ja

exact = ja.RadiativeTransfer()
SOLVERS = {
    "radiative transfer": (exact, {"color": "black", "lw": 2.5}),
    "diffusion": (ja.Diffusion(), {"color": "tab:red", "ls": "--"}),
    "diffusion, exact faces": (ja.Diffusion(boundary=exact), {"color": "tab:cyan", "lw": 1.2}),
}
# Diffusion theory says that it is off here, which is what the picture is to show.
warnings.simplefilter("ignore", ja.ValidityWarning)

tissue = ja.Medium(mus=5.0, g=0.8, mua=0.01, n=1.4)  # one transport length is 1 mm
T, FX, TILTS = np.linspace(0.022, 0.3, 120), np.linspace(0, 0.3, 31), np.linspace(0, 90, 13)


def tilted_slab(degrees: jax.Array) -> ja.Slab:
    tilt = jnp.radians(degrees)
    fibres = ja.Medium.uniaxial(2.5, 10.0, (jnp.sin(tilt), 0, jnp.cos(tilt)), g=0.8, n=1.4)
    return ja.Slab(fibres, 30.0)


figure, (early, fine, tilted) = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
curves = {}
for name, (solver, style) in SOLVERS.items():
    total = jax.vmap(lambda tilt, solver=solver: ja.transmittance(tilted_slab(tilt), solver=solver))
    curves[name] = (
        ja.transmittance(ja.Slab(tissue, 3.0), t=T, solver=solver),
        ja.reflectance(ja.HalfSpace(tissue), fx=FX, solver=solver),
        total(TILTS),
    )
    for panel, x, y in zip((early, fine, tilted), (1e3 * T, FX, TILTS), curves[name], strict=True):
        panel.plot(x, y, label=name, **style)

early.set(title="A slab 3 ℓ* thick", xlabel="time (ps)", ylabel="transmittance (1/ns)", ylim=0)
fine.set(title="Patterned light", xlabel="fx (cycles/mm)", ylabel="reflectance", ylim=0)
tilted.set(title="30 mm of fibres", xlabel="tilt from the normal (°)", ylabel="transmittance")
fine.legend(frameon=False)

Path("output").mkdir(exist_ok=True)
figure.savefig("output/two_solvers.png", dpi=100)
print("Saved output/two_solvers.png")

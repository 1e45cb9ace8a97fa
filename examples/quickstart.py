"""A tour on the slab of the paper's Figure 5: coefficients, a gradient, a grid and a fit."""

import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxade as ja

jax.config.update("jax_enable_x64", True)
np.set_printoptions(precision=4, suppress=True)
MUS = np.array([25.0, 75.0, 100.0])  # 1/mm, along x, y and z


def slab(mus: Array, g: Array = 0.9, mua: Array = 2e-6) -> ja.Slab:
    return ja.Slab(ja.Medium(mus, g=g, mua=mua, n=1.3), thickness=10.0)


sample = slab(MUS)
found = ja.transport(sample.medium)
print("D (mm²/ns):         ", found.diffusion.diagonal())
print("  simplistic:       ", ja.simplistic.diffusion_tensor(sample.medium).diagonal())
print(f"z0, ze (mm):         {found.z0:.6f}, {found.ze:.6f}, to within {found.error:.0e}")
print(f"T, R:                {ja.transmittance(sample):.6f}, {ja.reflectance(sample):.6f}")

gradient = jax.grad(lambda mus: ja.transmittance(slab(mus)))(MUS)
print("∂T/∂μs (1e-3 mm):   ", 1e3 * gradient)

factors, mux = np.linspace(0, 0.95, 64), np.linspace(10, 100, 64)
total = jax.jit(lambda g, mux: ja.transmittance(slab((mux, 75.0, 100.0), g)))
grid = jax.vmap(jax.vmap(total, (None, 0)), (0, None))(factors, mux)
print(f"T of {grid.size} media:     {grid.min():.4f} to {grid.max():.4f}")

# Photon counts at three places on the back face, through an instrument with a 100 ps response.
x, y = np.array([[0.0, 25.0, 0.0], [0.0, 0.0, 15.0]])[..., None]
instrument = ja.Instrument(256, 0.04, response=[1, 4, 6, 4, 1])


def model(p: dict) -> Array:
    sample = slab(p["mus"], mua=p["mua"])
    return instrument(
        lambda t: ja.transmittance(sample, x=x, y=y, t=t), amplitude=p["amplitude"], background=1
    )


counts = np.random.default_rng(0).poisson(model({"mus": MUS, "mua": 2e-6, "amplitude": 1e10}))
start = {"mus": np.full(3, 50.0), "mua": 1e-3, "amplitude": 3e9}
result = ja.fit(model, start, counts, bounds=(0, None))
print(f"\nA fit to simulated counts, from an isotropic guess:\n{result}")

# Three plies of fibres, tilted to either side in turn, steer the light from side to side.
plies = ja.Stack(
    ja.Layer(ja.Medium.uniaxial(4.0, 40.0, (side, 0, 1), g=0.8, n=1.4), 4.0) for side in (1, -1, 1)
)
across, depths = np.linspace(-9, 9, 121), np.linspace(1.0, 12.0, 56)
with warnings.catch_warnings(action="ignore", category=ja.ValidityWarning):  # it is a picture
    inside = ja.fluence(plies, x=across, z=depths[:, None], t=0.1)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
line = np.linspace(-40, 40, 201)
spot = ja.transmittance(sample, x=line[:, None], y=line[None, :])
ja.plot.spot(spot, line, line, log=True, label="T (1/mm²)", ax=axes[0])
axes[0].set_title("The spot behind a slab")
for i, colour in enumerate(("C0", "C2", "C1")):
    axes[0].plot(x[i], y[i], "o", color=colour, markeredgecolor="white")
    axes[1].semilogy(instrument.times, counts[i], ".", color=colour, markersize=4)
axes[1].plot(instrument.times, result.prediction.T, "k", linewidth=0.8)
axes[1].set(xlabel="time (ns)", ylabel="counts", title="A fit to the counts at the marks")
shares = inside / inside.max(1, keepdims=True)
shown = axes[2].pcolormesh(across, depths, shares, cmap="magma", shading="gouraud")
figure.colorbar(shown, label="fluence over its peak at that depth")
axes[2].hlines([4, 8], -9, 9, "white", ":", linewidth=1)
axes[2].set(xlabel="x (mm)", ylabel="depth (mm)", ylim=(12, 1))
axes[2].set_title("A pulse in crossed plies")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/quickstart.png", dpi=110)
print("\nSaved output/quickstart.png")

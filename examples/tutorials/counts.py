"""From photon counts to the tensor. docs/tutorials/counts.md explains each step."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxade as ja

jax.config.update("jax_enable_x64", True)
Path("output").mkdir(exist_ok=True)

truth = {"along": 2.5, "across": 7.5, "angle": 0.6, "mua": 0.005}
pixels, gates, photons = np.linspace(-24, 24, 17), np.linspace(0.2, 1.3, 45), 5 * 10**6

direction = np.cos(truth["angle"]), np.sin(truth["angle"]), 0
clear = ja.Medium.uniaxial(truth["along"], truth["across"], direction, g=0.8, n=1.4)
edges = {"x_edges": pixels, "y_edges": pixels, "t_edges": gates}
run = ja.montecarlo.simulate(ja.Slab(clear, 10.0), photons, key=jax.random.key(0), **edges)

# Monte Carlo absorbs by weights. To keep whole counts, drop photons by their time of flight.
arrived = run.transmitted("xyt").value * photons * np.diff(pixels)[0] ** 2 * np.diff(gates)[0]
survival = np.exp(-truth["mua"] * clear.speed * run.centres["t"])
counts = np.random.default_rng(0).binomial(np.rint(arrived).astype(int), survival)


def model(solver: ja.Diffusion | ja.RadiativeTransfer, p: dict) -> jax.Array:
    medium = ja.Medium((p["along"], p["across"], p["across"]), g=0.8, mua=p["mua"], n=1.4)
    slab, cos, sin = ja.Slab(medium, 10.0), jnp.cos(p["angle"]), jnp.sin(p["angle"])

    def signal(x: jax.Array, y: jax.Array, t: jax.Array) -> jax.Array:
        return ja.transmittance(slab, x=cos * x + sin * y, y=cos * y - sin * x, t=t, solver=solver)

    return photons * ja.integrate_bins(signal, nodes=2, x=pixels, y=pixels, t=gates)


fast = partial(model, ja.Diffusion())
start = {"along": 8.0, "across": 5.0, "angle": -0.5, "mua": 0.01}
bounds = {"along": (0, None), "across": (0, None), "mua": (0, None)}

alone = ja.fit(fast, start, counts, bounds=bounds)
print(f"One start ends at a reduced χ² of {alone.reduced_chi2:.1f}.")
quick = ja.fit(fast, start, counts, bounds=bounds, restarts=8)
print(quick)

exact = partial(model, ja.RadiativeTransfer())
final = ja.fit(exact, quick.params, counts, bounds=bounds, surrogate=fast)
print(final)

figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
ja.plot.spot(counts.sum(-1), run.centres["x"], run.centres["y"], label="counts", ax=axes[0])
for pixel in ((8, 8), (11, 10), (6, 11)):
    axes[1].semilogy(run.centres["t"], counts[pixel], ".")
    axes[1].semilogy(run.centres["t"], final.prediction[pixel], "k", lw=0.8)
axes[1].set(xlabel="time (ns)", ylabel="counts in three pixels", ylim=(0.7, None))
for shift, name, result in ((-0.1, "diffusion", quick), (0.1, "final", final)):
    values, errors = (
        [part[k] / truth[k] for k in truth] for part in (result.params, result.stderr)
    )
    axes[2].errorbar(np.arange(4) + shift, values, errors, fmt="o", label=name)
axes[2].axhline(1, color="k", lw=0.8)
axes[2].set(xticks=range(4), xticklabels=truth, ylabel="fit over truth")
axes[2].legend(frameon=False)
figure.savefig("output/tutorial_counts.png", dpi=100)

"""Fit Lindell and Wetzstein's time-resolved transmittance of foam slabs, all thicknesses at once.

Usage: python examples/fit_foam.py foam_transmittance.npz [picture.png]

The file holds `counts` (slab, bin), `irf`, `thickness_mm` and `dt_ps`, repacked from
github.com/computational-imaging/confocal-diffuse-tomography. Their own fit: μs′ = 0.262/mm.
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxade as ja

WINDOW = slice(3600, 9200)  # from 2 ns before the pulse until the slowest curve has died away
MERGE = 4  # bins of 8 ps are finer than these curves need
INDEX = 1.12


def merged(histograms: np.ndarray) -> np.ndarray:
    return histograms[..., WINDOW].reshape(*histograms.shape[:-1], -1, MERGE).sum(-1, dtype=float)


def fit_foam(path: Path) -> tuple[ja.FitResult, np.ndarray, np.ndarray]:
    """The result, the times of the bins in ns, and the thicknesses in mm."""
    file = np.load(path)
    counts, response = merged(file["counts"]), merged(file["irf"])
    thicknesses, width = file["thickness_mm"], MERGE * file["dt_ps"] / 1e3
    # The response stands clear of its background from just before its peak to 3 ns after.
    since_peak = width * (np.arange(len(response)) - response.argmax())
    response = (response - np.median(response)) * (abs(since_peak - 1.4) < 1.6)
    instrument = ja.Instrument(counts.shape[1], width, response, nodes=1)

    def model(p: dict) -> Array:
        medium = ja.Medium(p["mus"], mua=p["mua"], n=INDEX)

        def curve(thickness: Array, total: Array, shift: Array, background: Array) -> Array:
            slab = ja.Slab(medium, thickness)
            # Amplitudes are not calibrated, so each curve is scaled to its own total count.
            amplitude = total / ja.transmittance(slab, x=0, y=0)
            return instrument(
                lambda t: ja.transmittance(slab, x=0, y=0, t=t),
                amplitude=amplitude,
                shift=shift,
                background=background,
            )

        return jax.vmap(curve)(thicknesses, p["total"], p["shift"], p["background"])

    background = np.median(counts[:, -50:], axis=1)
    total = (counts - background[:, None]).sum(1)
    start = {"mus": 0.5, "mua": 1e-3, "total": total, "shift": 0 * total, "background": background}
    bounds = dict.fromkeys(("mus", "mua", "total", "background"), (0, None))
    return ja.fit(model, start, counts, bounds=bounds), instrument.times, thicknesses


def draw(result: ja.FitResult, times: np.ndarray, thicknesses: np.ndarray) -> plt.Figure:
    figure, (curves, misfit) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for row in (0, 3, 7, 14):
        curves.semilogy(
            times, result.data[row], lw=3, alpha=0.6, label=f"{thicknesses[row]:.0f} mm"
        )
        curves.semilogy(times, result.prediction[row], "k", lw=0.8)
    curves.set(xlabel="time (ns)", ylabel="counts", title="Four of the slabs, and the model")
    curves.legend(frameon=False)
    excess = 100 * (result.data / result.prediction - 1)
    mesh = misfit.pcolormesh(times, thicknesses, excess, cmap="RdBu_r", vmin=-30, vmax=30)
    figure.colorbar(mesh, label="data above the model (%)", extend="both")
    misfit.set(xlabel="time (ns)", ylabel="thickness (mm)", title="What the model misses")
    return figure


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    result, times, thicknesses = fit_foam(Path(sys.argv[1]))
    print(result)
    picture = Path(sys.argv[2] if sys.argv[2:] else "output/foam.png")
    picture.parent.mkdir(parents=True, exist_ok=True)
    draw(result, times, thicknesses).savefig(picture, dpi=100)
    print(f"Saved {picture}")

"""Measure the errors of diffusion theory against radiative transfer, for docs/validity.md.

It prints a Markdown table and draws one picture. Lengths are in the transport length across the
slab, ℓ* = 3 Dzz/v, and a tilt is the angle between the fibres and the normal.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxade as ja

THEORIES = {"paper": ja.Diffusion(), "exact faces": ja.Diffusion(boundary=ja.RadiativeTransfer())}
# The proportions of μs along x, y and z, and the tilt wherever that is not scanned.
MEDIA = {"isotropic": ((1, 1, 1), 0), "(1, 2, 4)": ((1, 2, 4), 0), "fibres": ((10, 10, 1), 60)}


def slab(
    mus: tuple[float, ...],
    g: float = 0.8,
    n: float = 1.4,
    *,
    thickness: float = 8.0,
    absorption: float = 0.0,
    tilt: float = 0.0,
) -> ja.Slab:
    """A slab in air with ℓ* = 1 mm, whose z axis is tilted by `tilt` degrees about y."""
    cos, sin = np.cos(np.radians(tilt)), np.sin(np.radians(tilt))
    medium = ja.Medium(mus, g).rotated([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])
    tensor = medium.mus * float(ja.simplistic.transport_length(medium))
    return ja.Slab(ja.Medium(tensor, g, absorption, n), thickness)


@partial(jax.jit, static_argnums=1)
def totals(sample: ja.Slab, solver: Any) -> jax.Array:
    """R, T and the mean time of T, which a little more absorption weighs by exp(−μa v t)."""
    medium: Any = sample.medium
    step = 1e-3 / sample.thickness**2

    def outcomes(extra: jax.Array) -> jax.Array:
        darker = ja.Slab(
            ja.Medium(medium.mus, medium.g, medium.mua + extra, medium.n), sample.thickness
        )
        return jnp.stack([f(darker, solver=solver) for f in (ja.reflectance, ja.transmittance)])

    plain, darker = jax.lax.map(outcomes, jnp.array([0, step]))
    return jnp.append(plain, jnp.log(plain[1] / darker[1]) / (step * medium.speed))


@partial(jax.jit, static_argnums=1)
def late_decay(sample: ja.Slab, solver: Any) -> jax.Array:
    """The rate in 1/ns, some four to six decay times after the pulse."""
    t = jnp.array([1.2, 1.8]) * (sample.thickness + 5) ** 2 / sample.medium.speed
    return -jnp.diff(jnp.log(ja.transmittance(sample, t=t, solver=solver)))[0] / (t[1] - t[0])


@partial(jax.jit, static_argnums=2)
def pattern(sample: ja.Slab, fy: float, solver: Any) -> jax.Array:
    return ja.reflectance(sample, fy=fy, solver=solver).real


class Scan(NamedTuple):
    quantity: str
    label: str
    values: tuple[float, ...]
    measure: Callable[..., jax.Array]  # of (mus, tilt, value, solver)
    tabulated: tuple[float, ...]
    scale: str = "log"


def over_thickness(quantity: str, of: Callable) -> Scan:
    def measure(mus: tuple, tilt: float, value: float, solver: Any) -> jax.Array:
        return of(slab(mus, thickness=value, tilt=tilt), solver)

    return Scan(quantity, "thickness/ℓ*", (4, 5.5, 8, 12, 20, 40, 100), measure, (4, 8, 100))


SCANS = {
    "total": over_thickness("total T", lambda *given: totals(*given)[1]),
    "time": over_thickness("mean time of T", lambda *given: totals(*given)[2]),
    "decay": over_thickness("late decay rate", late_decay),
    "tilt": Scan(
        "total T at 100 ℓ*",
        "tilt (degrees)",
        tuple(np.linspace(0, 90, 13)),
        lambda mus, _, v, solver: totals(slab(mus, thickness=100.0, tilt=v), solver)[1],
        (45,),
        "linear",
    ),
    "absorption": Scan(
        "total R at 40 ℓ*",
        "μa ℓ*",
        (1e-3, 2.5e-3, 5e-3, 0.01, 0.02, 0.04, 0.065, 0.1),
        lambda mus, tilt, v, solver: totals(
            slab(mus, thickness=40.0, absorption=v, tilt=tilt), solver
        )[0],
        (0.01, 0.04),
    ),
    "pattern": Scan(
        "R(fy) at 40 ℓ*, μa ℓ* = 0.01",
        "fy ℓ*",
        (0, 0.02, 0.035, 0.05, 0.065, 0.08, 0.1),
        lambda mus, tilt, v, solver: pattern(
            slab(mus, thickness=40.0, absorption=0.01, tilt=tilt), v, solver
        ),
        (0.05, 0.1),
        "linear",
    ),
}


def errors(scan: Scan, judge: ja.RadiativeTransfer) -> np.ndarray:
    """Theory over radiative transfer, minus 1, in percent: shape (medium, theory, value)."""
    found = np.array(
        [
            [
                [scan.measure(*medium, float(v), solver) for v in scan.values]
                for solver in (*THEORIES.values(), judge)
            ]
            for medium in MEDIA.values()
        ]
    )
    return 100 * (found[:, :-1] / found[:, -1:] - 1)


def draw(panel: Any, scan: Scan, found: np.ndarray) -> None:
    panel.axhspan(-10, 10, color="0.93")
    for i, (name, curves) in enumerate(zip(MEDIA, found, strict=True)):
        for theory, style, curve in zip(THEORIES, ("--", "-"), curves, strict=True):
            panel.plot(scan.values, curve, style, color=f"C{i}", label=f"{name}, {theory}")
    limits = min(found.min(), -10) - 3, max(found.max(), 10) + 3
    panel.set(title=scan.quantity, xlabel=scan.label, xscale=scan.scale, ylim=limits)
    panel.xaxis.set_major_formatter("{x:g}")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SCANS, default=list(SCANS))
    parser.add_argument("--rtol", type=float, default=5e-3, help="of the radiative solver")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    judge = ja.RadiativeTransfer.for_accuracy(10, 0.8, options.rtol)

    figure, panels = plt.subplots(2, 3, figsize=(11, 6.5), layout="constrained")
    print("| Quantity | At | " + " | ".join(MEDIA) + " |\n" + "|---" * (len(MEDIA) + 2) + "|")
    for name, panel in zip(options.only, panels.flat, strict=False):
        scan = SCANS[name]
        found = errors(scan, judge)
        draw(panel, scan, found)
        for value in scan.tabulated:
            cells = (
                f"{paper:+.1f}, {exact:+.1f}"
                for paper, exact in found[..., scan.values.index(value)]
            )
            print(
                f"| {scan.quantity} | {scan.label} = {value:g} | " + " | ".join(cells) + " |",
                flush=True,
            )
    fibres, tilt = MEDIA["fibres"]
    sample = slab(fibres, g=0.0, thickness=100.0, tilt=tilt)
    paper, exact, truth = (totals(sample, solver)[1] for solver in (*THEORIES.values(), judge))
    print(
        f"\nThick fibres at g = 0: T is off by {paper / truth - 1:+.1%}, {exact / truth - 1:+.1%}"
    )
    figure.supylabel("error of diffusion theory (%)")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "validity.png", dpi=100)
    plt.close(figure)


if __name__ == "__main__":
    main()

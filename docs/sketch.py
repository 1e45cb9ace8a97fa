"""Draws images/geometry.png, beside this file."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Arc, Rectangle

LEFT, RIGHT, THICKNESS, ZE, Z0 = -6.0, 6.0, 4.0, 0.7, 1.3
TILT, POLAR = 50.0, 35.0  # degrees
INK, LIGHT, FIBRE = "0.15", "#d62728", "#8c6d31"

figure, ax = plt.subplots(figsize=(9, 4.6), layout="constrained")
ax.set(xlim=(LEFT - 1.5, RIGHT + 2.6), ylim=(THICKNESS + 1.7, -2.5), aspect=1)
ax.axis("off")


def arrow(start: tuple, end: tuple, colour: str = INK, heads: str = "-|>", **style: object) -> None:
    style = {"arrowstyle": heads, "color": colour, "shrinkA": 0, "shrinkB": 0} | style
    ax.annotate("", end, start, arrowprops=style)


def text(x: float, z: float, words: str, colour: str = INK, side: str = "left") -> None:
    ax.text(x, z, words, color=colour, ha=side, va="center", fontsize=11)


def span(x: float, top: float, bottom: float, name: str) -> None:
    arrow((x, top), (x, bottom), heads="<|-|>", mutation_scale=7)
    text(x - 0.12, (top + bottom) / 2, name, side="right")


def along(degrees: float) -> np.ndarray:
    return np.array([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])


slab = ax.add_patch(Rectangle((LEFT, 0), RIGHT - LEFT, THICKNESS, color="#faf3e0"))
for x in np.arange(LEFT - 6, RIGHT, 0.5):
    (line,) = ax.plot(*np.transpose([(x, 0), (x, 0) + 7 * along(TILT)]), color=FIBRE, alpha=0.13)
    line.set_clip_path(slab)
for z, name, outward in ((0, "front, $z = 0$", -1), (THICKNESS, "back, $z = L$", 1)):
    ax.hlines([z, z + outward * ZE], LEFT, RIGHT, INK, ["-", "--"], lw=[1.6, 0.8])
    text(RIGHT + 0.2, z, name)
    text(RIGHT + 0.2, z + outward * ZE, "zero fluence", "0.45")
    span(LEFT - 0.25, z, z + outward * ZE, "$z_e$")
span(LEFT - 0.25, 0, THICKNESS, "$L$")

arrow((0, -2.3), (0, 0), LIGHT, lw=2.5, mutation_scale=16)
text(0.2, -2.1, "beam", LIGHT)
arrow(tuple(-2.5 * along(POLAR)), (0, 0), LIGHT, ls=":", lw=1.3)
ax.add_patch(Arc((0, 0), 3, 3, theta1=270 - POLAR, theta2=270, color=LIGHT))
text(-1.55, -2.05, "with incidence=", LIGHT, "right")
text(-0.55, -1.75, r"$\theta$", LIGHT, "center")
ax.plot([0, 0], [0, Z0], color=LIGHT, lw=1, ls=":")
ax.plot(0, Z0, "*", color=LIGHT, ms=15)
text(0.3, Z0, "source", LIGHT)
span(-0.4, 0, Z0, "$z_0$")
for z, outward, name in ((0, -1, "reflectance"), (THICKNESS, 1, "transmittance")):
    for angle in (-30, 0, 30):
        arrow((3.6, z), (3.6, z) + 1.15 * along(angle) * (1, outward), LIGHT, lw=1)
    text(3.6, z + 1.45 * outward, name, LIGHT, "center")

corner = np.array([2.4, 1.5])
ax.plot(*np.transpose([corner, corner + 2 * along(0)]), color=INK, lw=0.8, ls="--")
ax.plot(*np.transpose([corner, corner + 2.4 * along(TILT)]), color=FIBRE, lw=3)
ax.add_patch(Arc(tuple(corner), 2, 2, theta1=90 - TILT, theta2=90, color=INK))
text(2.7, 2.75, "tilt")
text(4.35, 3.05, "fibres", FIBRE)

arrow((-5, 1), (-3.9, 1))
arrow((-5, 1), (-5, 2.1))
ax.plot(-5, 1, "o", color=INK, ms=10, mfc="white")
ax.plot(-5, 1, ".", color=INK)
for x, z, name in ((-3.8, 1, "$x$"), (-5.5, 0.7, "$y$"), (-5.08, 2.35, "$z$")):
    text(x, z, name)
text(-5.7, 3.55, r"$\mu_s(\hat s),\ g,\ \mu_a,\ n$")
text(-5.7, -1.2, r"$n_\mathrm{ext}$")
figure.savefig(Path(__file__).parent / "images" / "geometry.png", dpi=110)

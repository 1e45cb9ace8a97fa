"""From a medium to its signals. docs/tutorials/signals.md explains each step."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxade as ja

jax.config.update("jax_enable_x64", True)
Path("output").mkdir(exist_ok=True)

direction = np.cos(np.pi / 6), np.sin(np.pi / 6), 0
fibres = ja.Medium.uniaxial(along=4.0, across=12.0, direction=direction, g=0.8, mua=0.005, n=1.4)
slab = ja.Slab(fibres, thickness=10.0)

found = ja.transport(fibres)
print("principal D:", np.linalg.eigvalsh(found.diffusion).round(1), "mm²/ns")
print(f"z0 = {found.z0:.3f} mm, ze = {found.ze:.3f} mm")

print(f"R = {ja.reflectance(slab):.3f}, T = {ja.transmittance(slab):.3f}")

t, line = np.linspace(0.08, 2.0, 200), np.linspace(-25, 25, 151)
curve = ja.transmittance(slab, t=t)
image = ja.transmittance(slab, x=line[:, None], y=line[None, :], t=1.0)

figure = plt.figure(figsize=(8.5, 3.8), layout="constrained")
ja.plot.scattering(fibres, ax=figure.add_subplot(121, projection="polar"))
covariance = ja.lateral_covariance(slab, t=1.0)
label = "T at 1 ns, in 1/(mm² ns)"
ja.plot.spot(image, line, line, covariance=covariance, label=label, ax=figure.add_subplot(122))
figure.savefig("output/tutorial_spot.png", dpi=110)

exact = ja.RadiativeTransfer()
truth = ja.transmittance(slab, t=t, solver=exact)
mended = ja.transmittance(slab, t=t, solver=ja.Diffusion(boundary=exact))

figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
left.semilogy(t, truth, "k", lw=3, label="radiative transfer")
for name, values in (("diffusion", curve), ("diffusion, exact faces", mended)):
    left.semilogy(t, values, label=name)
    right.plot(t, 100 * (values / truth - 1))
left.set(xlabel="time (ns)", ylabel="T (1/ns)")
right.set(xlabel="time (ns)", ylabel="error (%)", ylim=(-10, 20))
right.grid(axis="y")
left.legend(frameon=False)
figure.savefig("output/tutorial_curves.png", dpi=110)

slopes = jax.grad(ja.transmittance)(slab)
print(f"∂T/∂μa = {slopes.medium.mua:.2f} mm, ∂T/∂L = {slopes.thickness:.4f}/mm")

totals = jax.vmap(lambda mm: ja.transmittance(ja.Slab(fibres, mm)))(np.array([5.0, 10.0, 20.0]))
print("T of 5, 10 and 20 mm:", np.asarray(totals).round(3))

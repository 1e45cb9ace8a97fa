"""The paper's direct method: in-plane diffusion from the growth of the spot (Eq. 52)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import FINITE, Numbers, Requirement, as_floats, require
from .._kernels.arrays import dot, is_traced, namespace
from .containers import by_dimension, unmask
from .fit import Noise, fit
from .observations import observe
from .report import printable
from .result import FitResult

_NOT_UNIFORM = Requirement(lambda images: images.max() > images.min(), "more than a uniform level")


class SpotGrowth(eqx.Module):
    """The lateral diffusion found by `ja.spot_growth`.

    Attributes:
        diffusion: the in-plane tensor in mm²/ns, shape (2, 2).
        rates: its principal values, the faster first, in mm²/ns.
        angle: from x to the faster axis, towards y, in radians within ±π/2. In a fibrous sample,
            that is the direction of the fibres.
        rates_stderr, angle_stderr: their standard errors.
        fit: the fit behind them, with its convergence and χ².
    """

    diffusion: Float[Array, "2 2"]
    rates: Float[Array, "2"]
    angle: Float[Array, ""]
    rates_stderr: Float[Array, "2"]
    angle_stderr: Float[Array, ""]
    fit: FitResult

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.angle) or not hasattr(self.angle, "dtype"):
            return "SpotGrowth(...)"
        fast, slow = (
            f"{r:.5g} ± {e:.2g}" for r, e in zip(self.rates, self.rates_stderr, strict=True)
        )
        angle = f"{self.angle:.4g} ± {self.angle_stderr:.2g}"
        return printable(f"Rates {fast} and {slow} mm²/ns, the faster at {angle} rad\n{self.fit}")


def spot_growth(
    images: Numbers,
    x: Numbers,
    y: Numbers,
    t: Numbers,
    noise: Noise = "poisson",
    *,
    mask: Any = None,
) -> SpotGrowth:
    """In-plane diffusion rates and their angle, from how a spot widens over a stack of images.

    The spot is a Gaussian whose covariance grows by 2 D per unit time, whatever the absorption,
    the boundaries, the beam and the origin of time. Fitting that shape, where second moments would
    also serve, keeps a cropped spot and a uniform background from biasing the result.

    Args:
        images: shape (x, y, t), in reflection or transmission, from times when light is diffuse.
        x, y: the centres of the equal pixels in mm.
        t: the time of each image in ns.
        noise: "poisson" for counts, or "gaussian" for images in other units.
        mask: True for the points to use; it broadcasts against `images`. A masked array works too.
    """
    if set(getattr(images, "dims", ())) == set("xyt"):  # an xarray object, in any order
        images = images.transpose(*"xyt")  # type: ignore[union-attr]
    mask = by_dimension(mask, images)
    images, visible = unmask(images)
    stack, *axes = as_floats(images=images, x=x, y=y, t=t)
    if stack.ndim != 3 or [axis.shape for axis in axes] != [(n,) for n in stack.shape]:
        raise ValueError(
            f"images must have shape (x, y, t): got {stack.shape}, with x, y and t of shapes "
            f"{', '.join(str(axis.shape) for axis in axes)}."
        )
    if stack.shape[2] < 2:
        raise ValueError("Growth takes at least two images.")
    require(*((name, axis, FINITE) for name, axis in zip("xyt", axes, strict=True)))
    if visible is not None:
        stack = np.ma.array(stack, mask=~np.asarray(visible))
    observations = observe(stack, mask, noise, None, stack.dtype)
    used = observations.mask
    stack = namespace(observations.data, used).where(used, observations.data, 0)
    require(("images", stack, _NOT_UNIFORM))
    spot = _Spot(axes[0][:, None, None], axes[1][None, :, None], axes[2][None, None], stack, used)
    bounds = {"background": (0, None)} if noise == "poisson" else None
    return _summarise(fit(spot, _first_guess(spot), stack, noise, bounds, used))


class _Spot(eqx.Module):
    """A growing Gaussian that holds, in each frame, the light that was measured."""

    x: Array
    y: Array
    t: Array
    images: Array
    used: Array

    def __call__(self, p: dict[str, Array]) -> Array:
        elapsed = self.t - self.t.min()
        xx, yy, xy = (p["first_covariance"][i] + 2 * p["diffusion"][i] * elapsed for i in range(3))
        x, y = self.x - p["centre"][0], self.y - p["centre"][1]
        shape = jnp.exp(-(yy * x * x + xx * y * y - 2 * xy * x * y) / (2 * (xx * yy - xy * xy)))
        light, area = (
            values.sum((0, 1), keepdims=True, where=self.used)
            for values in (self.images - p["background"], shape)
        )
        return shape * (jnp.maximum(light, 0) / jnp.where(area > 0, area, 1)) + p["background"]


@jax.jit
def _first_guess(spot: _Spot) -> dict[str, Array]:
    """One width for all frames, from the square of the image: it suppresses the background."""
    mean = spot.images.mean(2, keepdims=True, where=spot.used)
    background = jnp.maximum(jnp.nanmin(mean), 0)
    weights = jnp.nan_to_num(mean - background) ** 2
    weights /= weights.sum()
    centre = jnp.stack([(weights * spot.x).sum(), (weights * spot.y).sum()])
    x, y = spot.x - centre[0], spot.y - centre[1]
    pixel = jnp.abs((x[1, 0, 0] - x[0, 0, 0]) * (y[0, 1, 0] - y[0, 0, 0]))
    moments = [2 * (weights * product).sum() for product in (x * x + pixel, y * y + pixel, x * y)]
    return {
        "background": background / 2,
        "centre": centre,
        "diffusion": jnp.zeros(3, centre.dtype),
        "first_covariance": jnp.stack(moments),
    }


@jax.jit
def _summarise(result: FitResult) -> SpotGrowth:
    def principal(elements: Array) -> Array:
        xx, yy, xy = elements
        mean, half_gap = (xx + yy) / 2, jnp.hypot((xx - yy) / 2, xy)
        return jnp.stack([mean + half_gap, mean - half_gap, jnp.arctan2(2 * xy, xx - yy) / 2])

    xx, yy, xy = elements = result.params["diffusion"]
    first = result.names.index("diffusion[0]")
    covariance = result.covariance[first : first + 3, first : first + 3]
    values, slopes = principal(elements), jax.jacfwd(principal)(elements)
    errors = jnp.sqrt((dot(slopes, covariance) * slopes).sum(1))
    tensor = jnp.array([[xx, xy], [xy, yy]])
    return SpotGrowth(tensor, values[:2], values[2], errors[:2], errors[2], result)

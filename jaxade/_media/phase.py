"""Phase functions. The theory sees them only through their Legendre moments."""

from abc import abstractmethod

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks import (
    COSINE,
    FRACTION,
    Condition,
    Numbers,
    Requirement,
    as_floats,
    require,
    require_shape,
)
from .._kernels.arrays import einsum, is_traced, powers
from .._kernels.matrices import is_positive_definite


def lobe_sharpness(g: float) -> float:
    """The g of a forward lobe that is as hard to resolve. A backward peak cannot be left out."""
    return g if g >= 0 else (-g) ** 0.5


class PhaseFunction(eqx.Module):
    """The distribution of the deflection angle, the same for every incoming direction."""

    g: eqx.AbstractVar[Float[Array, ""]]

    @abstractmethod
    def moments_at(self, degrees: np.ndarray) -> Float[Array, " n"]:
        """The mean of the Legendre polynomial P_l(cos θ), for each constant degree l ≥ 0."""

    @property
    def sharpness(self) -> float:
        """The g of a forward Henyey–Greenstein lobe that is as hard to resolve. Not for tracers."""
        return max(
            lobe_sharpness(float(value))
            for name, value, _ in self.conditions
            if name.startswith("g")
        )

    @property
    @abstractmethod
    def conditions(self) -> list[Condition]:
        """What the parameters must satisfy."""


class HenyeyGreenstein(PhaseFunction):
    """The Henyey–Greenstein phase function (Eq. 41), whose moments are g^l.

    Args:
        g: the mean cosine of the deflection, in (−1, 1).
    """

    g: Float[Array, ""]

    def __init__(self, g: Numbers) -> None:
        (self.g,) = as_floats(g=g)
        require_shape("g", self.g)
        require(*self.conditions)

    def moments_at(self, degrees: np.ndarray) -> Float[Array, " n"]:
        return powers(jnp.asarray(self.g), exponents=degrees)

    @property
    def conditions(self) -> list[Condition]:
        return [("g", self.g, COSINE)]


class TwoTermHenyeyGreenstein(PhaseFunction):
    """A mixture of two Henyey–Greenstein lobes, usually one forward and one backward.

    Args:
        g1, g2: the mean cosine of each lobe, in (−1, 1).
        weight: the share of the first lobe, in [0, 1].
    """

    g1: Float[Array, ""]
    g2: Float[Array, ""]
    weight: Float[Array, ""]

    def __init__(self, g1: Numbers, g2: Numbers, weight: Numbers) -> None:
        self.g1, self.g2, self.weight = as_floats(g1=g1, g2=g2, weight=weight)
        for name, value, _ in self.conditions:
            require_shape(name, value)
        require(*self.conditions)

    @property  # type: ignore[misc]
    def g(self) -> Float[Array, ""]:  # type: ignore[override]
        """The mean cosine of the mixture."""
        return self.weight * self.g1 + (1 - self.weight) * self.g2

    def moments_at(self, degrees: np.ndarray) -> Float[Array, " n"]:
        first, second = (powers(jnp.asarray(g), exponents=degrees) for g in (self.g1, self.g2))
        return self.weight * first + (1 - self.weight) * second

    @property
    def conditions(self) -> list[Condition]:
        return [("g1", self.g1, COSINE), ("g2", self.g2, COSINE), ("weight", self.weight, FRACTION)]


class LegendreMoments(PhaseFunction):
    """Any phase function, given by its Legendre moments, as Mie codes provide them.

    Args:
        moments: g_1, g_2, ..., where g_l is the mean of P_l(cos θ) with no factor 2l + 1. g_0 = 1
            is left out. Moments past the end count as zero, so give them until they are small.
    """

    moments: Float[Array, " degree"]

    def __init__(self, moments: Numbers) -> None:
        (self.moments,) = as_floats(moments=moments)
        if np.ndim(self.moments) != 1 or self.moments.size == 0:
            raise ValueError(
                f"moments must be a sequence g_1, g_2, ..., got shape {np.shape(self.moments)}. "
                "For a batch, use jax.vmap."
            )
        require(*self.conditions)

    @property  # type: ignore[misc]
    def g(self) -> Float[Array, ""]:  # type: ignore[override]
        """The mean cosine, g_1."""
        return self.moments[0]

    @property
    def sharpness(self) -> float:
        moments = abs(
            np.asarray(self.moments)[:8]
        )  # a narrower peak than these show needs no nodes
        return float((moments ** (1 / np.arange(1, len(moments) + 1))).max())

    def moments_at(self, degrees: np.ndarray) -> Float[Array, " n"]:
        missing = max(int(degrees.max()) - len(self.moments), 0)
        return jnp.concatenate(
            [jnp.ones_like(self.moments[:1]), jnp.pad(self.moments, (0, missing))]
        )[degrees]

    @property
    def conditions(self) -> list[Condition]:
        return [("moments", self.moments, _BOUNDED), ("moments", self.moments, _REALISABLE)]


def _is_realisable(moments: Float[Array, " degree"]) -> Bool[Array, ""]:
    """Whether some distribution of cos θ has these first moments (Hausdorff's conditions).

    Every polynomial that is non-negative on [−1, 1] must have a non-negative mean. Those of even
    degree are sums of q² and (1 − μ²) q², and those of odd degree of (1 ± μ) q².
    """
    moments = moments[:64]  # beyond this, rounding in a table of moments hides any fault
    degree = len(moments)
    rounding = 1e-5 * (degree + 1) ** 1.5  # what a table with five decimals can add up to
    cosines, weights = np.polynomial.legendre.leggauss(degree + 1)
    legendre = np.polynomial.legendre.legvander(cosines, degree)
    norms = np.arange(degree + 1) + 0.5
    orthonormal = legendre * np.sqrt(norms)
    factors = (1 + cosines, 1 - cosines) if degree % 2 else (1 + 0 * cosines, 1 - cosines**2)
    sizes = (degree // 2 + 1, (degree + 1) // 2)

    realisable = True
    for factor, size in zip(factors, sizes, strict=True):
        q = orthonormal[:, :size]
        grams = np.einsum("nl,ni,nj->lij", (weights * factor)[:, None] * legendre * norms, q, q)
        grams = grams.astype(moments.dtype)
        contract = einsum if is_traced(moments) else np.einsum
        gram = grams[0] * (1 + rounding) + contract("l,lij->ij", moments, grams[1:])
        realisable = realisable & is_positive_definite(gram)  # type: ignore[assignment]
    return realisable  # type: ignore[return-value]


_BOUNDED = Requirement(
    COSINE.holds, "strictly between -1 and 1 (leave out g_0 = 1 and any factor 2l + 1)"
)
_REALISABLE = Requirement(
    _is_realisable, "those of a phase function, but no distribution of angles has these"
)

"""The resolution of the rules on the sphere, and a bound on the error that it leaves."""

import dataclasses
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._checks import plain_number, positive_integer
from .._kernels.arrays import namespace

MAX_ANISOTROPY = 1000.0  # rules grow as its root, and the error bound is measured up to here
MIN_RTOL = 1e-11  # below this, float64 rounding in the tables outweighs the truncation


class QuadratureWarning(UserWarning):
    """A medium is beyond the range of the quadrature rule, so digits may be lost."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Quadrature:
    """A fixed rule on the sphere. It is static: each new rule compiles once.

    `Quadrature()` is the default, good to 1e-6 up to anisotropy 10 for any g.
    `Quadrature.for_accuracy` sizes one for another range or tolerance.

    Attributes:
        polar_nodes: Gauss–Legendre nodes in cos θ on [0, 1].
        degrees: the number of odd degrees l = 1, 3, ... in the harmonic series.
        modes: the number of azimuthal Fourier modes per octant.
        fresnel_nodes: nodes across the cone of directions that can leave a face.
        azimuths: nodes around z, which only λ(ŝ) needs. Odd counts do best.
        rtol: the relative error above which a plain call warns.
    """

    polar_nodes: int = 24
    degrees: int = 16
    modes: int = 9
    fresnel_nodes: int = 31
    azimuths: int = 63
    rtol: float = 1e-6

    def __post_init__(self) -> None:
        for name in ("polar_nodes", "degrees", "modes", "fresnel_nodes", "azimuths"):
            positive_integer(name, getattr(self, name))
        if not (self.modes <= self.degrees <= self.polar_nodes and self.azimuths > 4 * self.modes):
            raise ValueError(
                f"A rule needs modes <= degrees <= polar_nodes and azimuths > 4 modes, got {self}."
            )
        if not 0 < plain_number("rtol", self.rtol) < 1:
            raise ValueError(f"rtol must be between 0 and 1, got {self.rtol}.")

    @classmethod
    def for_accuracy(
        cls, anisotropy: float = 10.0, g: float = 0.99, rtol: float = 1e-6
    ) -> "Quadrature":
        """A small rule that meets `rtol` for every medium in a range, in any orientation.

        Args:
            anisotropy: the largest ratio of two principal values of μs, up to 1000.
            g: the rule covers Henyey–Greenstein factors from −|g| to |g|. For the two-term form,
                give the sharper lobe's.
            rtol: the relative error allowed in each coefficient, from 1e-11 to 0.1. Rounding
                comes on top, which matters in float32.

        Examples:
            >>> rule = ja.Quadrature.for_accuracy(anisotropy=100, g=0.9, rtol=1e-4)
            >>> depth = ja.source_depth(ja.Medium((1.0, 100.0, 100.0), g=0.9), quadrature=rule)
        """
        anisotropy, g, rtol = map(plain_number, ("anisotropy", "g", "rtol"), (anisotropy, g, rtol))
        if not 1 <= anisotropy <= MAX_ANISOTROPY * (1 + 1e-6):
            raise ValueError(
                f"anisotropy (largest over smallest principal value of mus) must be from 1 to "
                f"{MAX_ANISOTROPY:g}, got {anisotropy:g}. No practical rule reaches further."
            )
        require_range(g, rtol, MIN_RTOL)
        return _smallest_rule(anisotropy, abs(g), rtol)

    @property
    def odd_degrees(self) -> np.ndarray:
        """The degrees whose gains are needed: those in the series, and a few to judge the tail."""
        return 2 * np.arange(self.polar_nodes + 4) + 1

    def error_bound(
        self, anisotropy: Array, gains: Float[Array, " degree"], index: Array
    ) -> Float[Array, ""]:
        """A bound on the relative truncation error of every coefficient."""
        xp = namespace(anisotropy, gains, index)
        errors = _error_terms(self, anisotropy, gains)
        # A high index contrast brings a pole of the p reflectance close to the nodes.
        contrast = xp.maximum(index, 1 / index).max()
        return sum(errors.values()) + 0.1 * xp.exp(-4 * self.fresnel_nodes / xp.sqrt(contrast))


def require_range(g: float, rtol: float, least_rtol: float) -> None:
    """What any `for_accuracy` asks of these two."""
    if not abs(g) < 1:
        raise ValueError(f"g must be strictly between -1 and 1, got {g:g}.")
    if not least_rtol <= rtol <= 0.1:
        raise ValueError(f"rtol must be from {least_rtol:g} to 0.1, got {rtol:g}.")


def _error_terms(rule: Any, anisotropy: Any, gains: Any) -> dict[str, Any]:
    """The error that each of a rule's sizes leaves.

    1/μs(ŝ) has poles at a distance from the sphere that depends only on the anisotropy A, so each
    term falls geometrically with the ratio (√A − 1)/(√A + 1). The prefactors are envelopes of
    measured errors; `benchmarks/accuracy.py` measures how much margin they have.
    """
    tenth = anisotropy**0.1  # the only float power, since each is a slow scalar call
    root = tenth**5
    ratio = abs(root - 1) / (root + 1)
    polar, degrees, modes, fresnel = rule.polar_nodes, rule.degrees, rule.modes, rule.fresnel_nodes
    # The transformed series omits differences of gains, here relative to its leading term.
    tail = gains[modes:] / (1 + gains[0])
    slope = abs(tail[1:] - tail[:-1]).max(0)
    drop = abs(tail[: degrees - modes + 1] - tail[degrees - modes]).max(0)
    return {
        "polar_nodes": (1 + 10 / polar) * ratio**polar,
        "degrees": slope * 0.05 * anisotropy * tenth**3 / degrees * ratio**degrees,
        "modes": (slope * 0.07 * anisotropy + drop * (0.8 + 0.07 * tenth**8) / modes)
        * ratio ** (2 * modes),
        "azimuths": (4 + 1.5 * rule.azimuths / root)
        * namespace(ratio).sqrt(ratio) ** rule.azimuths,
        # The second part is the thin layer of grazing directions at nearly matched indices.
        "fresnel_nodes": 10 * ratio ** int(1.175 * fresnel) + 4.5 * anisotropy * root * fresnel**-6,
    }


@cache
def _smallest_rule(anisotropy: float, g: float, rtol: float) -> Quadrature:
    factors = np.linspace(-g, g, 201)
    anisotropy *= 1.01  # a margin for its rounding, and for the steps between those factors
    sizes = SimpleNamespace(modes=1, degrees=1, polar_nodes=3, fresnel_nodes=6, azimuths=9)

    def errors() -> dict[str, float]:
        # The steps between Henyey–Greenstein gains fall with the degree, so a few will do.
        moments = factors ** (2 * np.arange(sizes.degrees + 2)[:, None] + 1)
        terms = _error_terms(sizes, anisotropy, moments / (1 - moments))
        return {name: float(np.max(term)) for name, term in terms.items()}

    # Grow whichever size leaves most error for what it costs, until the sum is small enough.
    # The costs are rough shares of the kernel's time for one more of each.
    costs = {
        "modes": 2.0,
        "degrees": 1.0,
        "polar_nodes": 4.0,
        "fresnel_nodes": 0.5,
        "azimuths": 0.3,
    }
    while sum((left := errors()).values()) > 0.98 * rtol:
        name = max(costs, key=lambda name: left[name] / costs[name])
        setattr(sizes, name, getattr(sizes, name) + (2 if name == "azimuths" else 1))
        sizes.degrees = max(sizes.degrees, sizes.modes)
        sizes.polar_nodes = max(sizes.polar_nodes, sizes.degrees)
        sizes.azimuths = max(sizes.azimuths, 4 * sizes.modes + 5)
    return Quadrature(**vars(sizes), rtol=rtol)

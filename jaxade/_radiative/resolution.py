"""How finely the solver resolves directions, and a bound on the error that this leaves."""

import dataclasses
import math
from typing import Self

from .._checks import plain_number, positive_integer
from .._coefficients.quadrature import require_range
from .._media.phase import lobe_sharpness

MAX_DIRECTIONS = 3072  # a solve holds some 40 complex matrices of this size at once, or 6 GB
MAX_DEGREE = 384  # its table has degree² numbers for each harmonic
MAX_ANISOTROPY = 100.0  # the bound is measured up to about here
MIN_RTOL = 1e-5  # the grazing light of a thin slab converges too slowly for less
DEFAULT_WAVENUMBER = 3.0  # 0.5 cycles/mm for μs′ = 1/mm
_DEFAULT_ERROR = 2.9e-3  # of the default rule, at the end of its range


@dataclasses.dataclass(frozen=True, kw_only=True)
class Resolution:
    """The sizes of a `RadiativeTransfer`, which describes them."""

    polar_nodes: int = 8
    azimuths: int = 12
    degree: int = 48
    rtol: float = 3e-3

    def __post_init__(self) -> None:
        for name in ("polar_nodes", "azimuths", "degree"):
            positive_integer(name, getattr(self, name))
        if (
            self.polar_nodes < 2
            or self.azimuths % 4
            or not self.azimuths <= self.degree <= MAX_DEGREE
        ):
            raise ValueError(
                "A rule needs polar_nodes >= 2, azimuths a multiple of 4, and azimuths <= degree "
                f"<= {MAX_DEGREE}, got {self}."
            )
        if not 0 < plain_number("rtol", self.rtol) < 1:
            raise ValueError(f"rtol must be between 0 and 1, got {self.rtol}.")
        require_room(self.polar_nodes, self.azimuths)

    @classmethod
    def for_accuracy(
        cls,
        anisotropy: float = 4.0,
        g: float = 0.9,
        rtol: float = 3e-3,
        *,
        wavenumber: float = DEFAULT_WAVENUMBER,
    ) -> Self:
        """A small rule whose totals and transforms meet `rtol` for every sample in a range.

        Args:
            anisotropy: the largest ratio of two principal values of μs, up to 100.
            g: the rule covers Henyey–Greenstein factors from −g² to g. For a backward lobe
                beyond that, give its negative g, and for the two-term form the sharper lobe's.
            rtol: the relative error allowed, from 1e-5 to 0.1.
            wavenumber: the finest pattern, in radians per transport length along the clearest
                axis: 2π (|(fx, fy)| + frequency/v)/(μs (1 − g) + μa). Behind the front, and
                above 0.25, multiply it by half the depth in such lengths, if that is more than 2.
        """
        names = "anisotropy", "g", "rtol", "wavenumber"
        anisotropy, g, rtol, wavenumber = map(
            plain_number, names, (anisotropy, g, rtol, wavenumber)
        )
        if not 1 <= anisotropy <= MAX_ANISOTROPY:
            raise ValueError(
                f"anisotropy (largest over smallest principal value of mus) must be from 1 to "
                f"{MAX_ANISOTROPY:g}, got {anisotropy:g}. A rule for more is too large for memory."
            )
        require_range(g, rtol, MIN_RTOL)
        if not 0 <= wavenumber < math.inf:
            raise ValueError(f"wavenumber must be finite and not negative, got {wavenumber:g}.")
        polar, azimuths = 4, 8
        while (
            max(errors := _errors(polar, azimuths, anisotropy, lobe_sharpness(g), wavenumber))
            > rtol
        ):
            polar, azimuths = polar + (errors[0] > rtol), azimuths + 4 * (errors[1] > rtol)
            require_room(polar, azimuths)
        degree = min(max(4 * polar + 16, 2 * azimuths), MAX_DEGREE)
        return cls(polar_nodes=polar, azimuths=azimuths, degree=degree, rtol=rtol)

    def degree_for(self, has_aperture: bool) -> int:
        """The last moment to use. A narrow aperture sees the shape of the forward lobe."""
        return min(self.degree * (3 if has_aperture else 1), MAX_DEGREE)

    def error_bound(self, anisotropy: float, g: float, wavenumber: float) -> float:
        """The relative error of totals and transforms in the range of `for_accuracy`."""
        polar = min(self.polar_nodes, max(self.degree // 4 - 4, 4))
        return max(_errors(polar, self.azimuths, anisotropy, g, wavenumber))


def require_room(polar_nodes: int, azimuths: int) -> None:
    if polar_nodes * azimuths > MAX_DIRECTIONS:
        raise ValueError(
            f"A rule of {polar_nodes} x {azimuths} directions or more is too large for memory: the "
            f"limit is {MAX_DIRECTIONS}, which takes about 6 GB. Ask for less accuracy or range, "
            "or use ja.montecarlo.simulate."
        )


def _errors(
    polar: int, azimuths: int, anisotropy: float, g: float, wavenumber: float
) -> tuple[float, float]:
    """Those left by the polar nodes and by the azimuths.

    Each falls geometrically, the more slowly the closer the poles of ℓ(ŝ), of the phase function
    or of a wave's attenuation come to the sphere. The constants are envelopes of measured errors;
    `benchmarks/radiative_accuracy.py` measures the margin that they have.
    """
    root, sharper = math.sqrt(anisotropy), max(g - 0.9, 0)
    lobe = (1 + 20 * sharper) * math.exp(-max(0.4 - 4 * sharper, 0.1) * (polar - 8))
    tensor = (anisotropy / 4) ** 1.5 * math.exp(-min(1.35 / root, 0.45) * (polar - 8))
    around = (abs(root - 1) / (root + 1)) ** (0.6 * azimuths)
    finer = min(wavenumber - DEFAULT_WAVENUMBER, 500)  # so that exp cannot overflow
    wave = math.exp(finer - 0.6 * (polar - 8)), math.exp(0.8 * finer - 0.35 * (azimuths - 12))
    return _DEFAULT_ERROR * max(lobe, tensor, wave[0]), max(around, _DEFAULT_ERROR * wave[1])

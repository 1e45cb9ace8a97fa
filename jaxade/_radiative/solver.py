"""Radiative transfer as a solver: what it accepts, and when it warns."""

import dataclasses
from typing import NoReturn

from jaxtyping import Array

from .._media.medium import MacroscopicMedium
from .._samples.domains import checked_signal
from .._samples.request import BACK, FRONT, INSIDE, Request
from .._samples.sample import Sample, as_stack
from .._samples.stack import Stack
from .faces import Signal
from .reach import check_reach
from .resolution import Resolution
from .signal import radiative_signal

_SIGNALS: dict[int, Signal] = {FRONT: "reflectance", INSIDE: "fluence", BACK: "transmittance"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class RadiativeTransfer(Resolution):
    """The radiative transfer equation itself, solved by discrete ordinates and doubling.

    Pass it as the `solver` of a signal. It holds at any thickness, absorption and tilt, and takes
    stacks, `incidence` and `aperture`. It is static: each new rule compiles once.

    `RadiativeTransfer()` is good to 0.3% in totals and transforms, and to 1% against t, x and y, up
    to anisotropy 4 and g = 0.9. `RadiativeTransfer.for_accuracy` sizes a rule for another range.

    Attributes:
        polar_nodes: directions from grazing to normal, in each hemisphere.
        azimuths: directions around z; a multiple of 4. The cost grows as the cube of their product.
        degree: the last Legendre moment of the phase function that is used.
        rtol: the relative error above which a plain call warns.

    Examples:
        >>> slab = ja.Slab(ja.Medium((5.0, 10.0, 20.0), g=0.8, mua=0.05, n=1.4), 0.5)
        >>> print(f"{ja.transmittance(slab, solver=ja.RadiativeTransfer()):.3f}")
        0.467
    """

    def signal(self, sample: Sample, request: Request, outward: int) -> Array:
        """The light at the front, inside or at the back. Users call `ja.reflectance` and so on."""
        return self._solve(sample, request, _SIGNALS[outward])

    def absorptance(self, sample: Sample, request: Request) -> Array:
        """As `ja.absorptance`."""
        return self._solve(sample, request, "absorptance")

    def lateral_covariance(self, sample: Sample, request: Request) -> NoReturn:
        """Refused: only in diffusion theory does it not depend on the depth."""
        _refuse_moment("lateral_covariance", "at every depth")

    def lateral_mean(self, sample: Sample, request: Request) -> NoReturn:
        """Refused: only in diffusion theory does it not depend on the time."""
        _refuse_moment("lateral_mean", "at every time")

    def _solve(self, sample: Sample, request: Request, signal: Signal) -> Array:
        stack = microscopic_stack(sample, "ja.RadiativeTransfer")
        check_reach(self, stack, request, is_reflected=signal == "reflectance")
        return checked_signal(lambda at: radiative_signal(stack, at, signal, self), request)


def microscopic_stack(sample: Sample, user: str) -> Stack:
    if isinstance(getattr(sample, "medium", None), MacroscopicMedium):
        raise TypeError(
            f"{user} cannot take a MacroscopicMedium, which has no scattering coefficient or phase "
            "function. Use solver=ja.Diffusion(), or give a ja.Medium; ja.invert_diffusion finds "
            "mus from D."
        )
    return as_stack(sample)


def _refuse_moment(name: str, where: str) -> NoReturn:
    raise ValueError(
        f"{name} needs solver=ja.Diffusion(), in which it is the same {where}. With "
        "ja.RadiativeTransfer, take the moments of a face from its slopes in fx and fy."
    )

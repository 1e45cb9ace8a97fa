"""The distribution of deflections that a finite list of Legendre moments stands for."""

import numpy as np
from numpy.polynomial import legendre

from .._media.phase import LegendreMoments
from ._quantiles import tabulate

_ANGLES = 2**14  # at least, so that the grid adds no error to that of the quantiles
_ANGLES_PER_DEGREE = 32  # a dip between two of them is then about 0.1% of a ripple's height
_TOUCHING = 1e-6  # a density that touches zero may miss by this much if its moments were typed


def deflection_quantiles(phase: LegendreMoments, name: str) -> np.ndarray:
    """The quantiles of 1 − cos θ. Raises, with the `name` of the medium, if there are none."""
    moments = np.asarray(phase.moments)
    series = np.append(1.0, moments) * (np.arange(len(moments) + 1) + 0.5)
    angles = np.linspace(0, np.pi, max(_ANGLES, _ANGLES_PER_DEGREE * len(moments)))
    cosines = np.cos(angles)

    density = legendre.legval(cosines, series)
    rounding = np.finfo(moments.dtype).eps * abs(series).sum()
    if density.min() < -max(rounding, _TOUCHING):
        raise ValueError(
            f"Monte Carlo cannot sample the LegendreMoments of {name}: the density that these "
            f"{len(moments)} give is negative, {density.min() / (2 * np.pi):.3g}/sr at a "
            f"deflection of {np.degrees(angles[density.argmin()]):.4g} degrees. Moments past the "
            "end count as zero, so give more of them, with all their digits."
        )
    return tabulate(1 - cosines, -legendre.legval(cosines, legendre.legint(series, lbnd=1)))

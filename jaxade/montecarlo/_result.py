"""What a simulation returns."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ._estimates import Estimate, mean_of

AXES = "xyt"


class Totals(NamedTuple):
    reflectance: float
    transmittance: float
    absorptance: float
    unfinished: float


@dataclass(frozen=True, eq=False)
class Simulation:
    """The fate of the light that entered a sample. The five fractions sum to 1.

    Attributes:
        reflectance, transmittance: the fractions that left by the front and the back face,
            within the aperture, including those outside the histograms.
        absorptance: the fraction absorbed.
        unfinished: the fraction still inside after a path of `max_path`, or trapped between faces.
        stderr: the standard errors of those four, under the same names.
        photons: how many were launched.
        events: how many scattering events were simulated.
        max_path: the path limit in mm, which may be infinite.
        edges: the bin edges that were asked for, under "x" and "y" in mm and "t" in ns.
        outside_aperture: the fraction that left by either face and missed the aperture.
    """

    reflectance: float
    transmittance: float
    absorptance: float
    unfinished: float
    stderr: Totals = field(repr=False)
    photons: int
    events: int
    max_path: float
    edges: dict[str, np.ndarray] = field(repr=False)
    _sums: np.ndarray = field(repr=False)  # of weights and their squares: (2, face, x, y, t)
    outside_aperture: float = 0.0

    def reflected(self, axes: str = "") -> Estimate:
        """The histogram of the light that left by the front face, with its standard error.

        Args:
            axes: the coordinates to resolve, in the order of the result's axes, such as "t", "xy"
                or "xyt". One that is left out is integrated over, also beyond its edges.

        Returns:
            The mean of the signal over each bin, in the units of `ja.reflectance`: x and y each
            add 1/mm, and t adds 1/ns. A bin that no photon reached has 0 for both numbers.
        """
        return self._histogram(0, axes)

    def transmitted(self, axes: str = "") -> Estimate:
        """As `reflected`, for the back face."""
        return self._histogram(1, axes)

    @property
    def centres(self) -> dict[str, np.ndarray]:
        """The middle of each bin, under the keys of `edges`."""
        return {axis: (edges[1:] + edges[:-1]) / 2 for axis, edges in self.edges.items()}

    def _histogram(self, face: int, axes: str) -> Estimate:
        if not isinstance(axes, str) or len(set(axes) & set(AXES)) != len(axes):
            raise ValueError(f'axes must be distinct letters of "xyt", such as "xy", got {axes!r}.')
        for axis in axes:
            if axis not in self.edges:
                raise ValueError(f"This run did not resolve {axis}: give simulate {axis}_edges.")
        # A photon lands in one cell only, so the squares of a sum of cells are a sum too.
        sums = np.einsum(f"s{AXES}->s{axes}", self._sums[:, face])
        inner = sums[(slice(None), *(slice(1, -1) for _ in axes))]
        volume = math.prod(np.ix_(*(np.diff(self.edges[axis]) for axis in axes)))
        return mean_of(inner[0], inner[1], self.photons, per=volume)


def summarise(
    escaped: np.ndarray,
    undetected: np.ndarray,
    *,
    photons: int,
    events: int,
    max_path: float,
    edges: dict[str, np.ndarray],
) -> Simulation:
    """From the sums of weights and of their squares, which lie along the first axis."""
    front, back = escaped.sum((2, 3, 4)).T
    cut, trapped, missed = undetected.T
    unfinished = cut + trapped
    *fates, kept = (
        mean_of(total, squares, photons)
        for total, squares in (front, back, unfinished, front + back + unfinished + missed)
    )
    fates.insert(2, Estimate(1 - kept.value, kept.stderr))
    values, errors = (Totals(*map(float, column)) for column in zip(*fates, strict=True))
    outside = float(missed[0] / photons)
    return Simulation(*values, errors, photons, events, max_path, edges, escaped, outside)

"""A sample reduced to the few numbers that the diffusion equation needs."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks import all_hold
from .._coefficients.transport import evaluate, transport_kernel
from .._kernels.arrays import is_traced, namespace
from .._kernels.matrices import as_matrix
from .._media.medium import MacroscopicMedium, Medium
from .._samples.homogeneous import HalfSpace, Slab
from .._samples.request import Request, is_within
from .depth import Column
from .error_model import Profile
from .validity import FaceKind, check_profile, faces_are_comparable, require_an_answer


class ReducedSample(NamedTuple):
    """The diffusion problem of one sample. A half-space has no `thickness`."""

    medium: Medium | MacroscopicMedium
    diffusion: Float[Array, "..."]
    z0: Float[Array, ""]
    ze: Float[Array, "..."]
    source_offset: Float[Array, "2"] | None  # None for aligned axes
    thickness: Float[Array, ""] | None

    @property
    def column(self) -> Column:
        """The problem along z alone."""
        ze = (self.ze, self.ze) if self.ze.ndim == 0 else self.ze
        return Column(as_matrix(self.diffusion)[2, 2], self.z0, ze[0], ze[1], self.thickness)

    @property
    def profile(self) -> Profile:
        """The sample as a single layer."""
        xp, medium = namespace(self), self.medium
        thickness = xp.full_like(self.z0, np.inf) if self.thickness is None else self.thickness
        layer = thickness, as_matrix(self.diffusion), medium.speed, medium.mua
        layer = tuple(xp.asarray(part, self.z0.dtype)[None] for part in layer)  # type: ignore[assignment]
        return Profile(*layer, self.z0, xp.broadcast_to(self.ze, (2,)))

    @property
    def faces(self) -> FaceKind:
        return "measured" if isinstance(self.medium, MacroscopicMedium) else "paper"

    @property
    def absorption_rate(self) -> Float[Array, ""]:
        """μa v, in 1/ns."""
        return self.medium.mua * self.medium.speed

    def is_solvable(self, z: Array | None = None) -> Bool[Array, "..."]:
        """Whether the theory has an answer, at depths `z` if given: the errors, for tracers."""
        valid = self.z0 > 0  # a bad Medium has left NaN here
        if isinstance(self.medium, MacroscopicMedium):
            valid &= all_hold(*self.medium.conditions)
        if z is not None:
            valid &= (z >= 0) & (
                z < np.inf if self.thickness is None else is_within(z, self.thickness)
            )
        if self.thickness is not None:
            valid &= (self.z0 < self.thickness) & (self.thickness < np.inf)
            valid &= faces_are_comparable(self.column)
        return valid


def reduce_sample(sample: Slab | HalfSpace, request: Request | None) -> ReducedSample:
    """Compute the sample's coefficients and, for a `request`, check that the theory applies."""
    medium = sample.medium
    thickness = sample.thickness if isinstance(sample, Slab) else None
    if isinstance(medium, MacroscopicMedium):
        offset: Any = medium.source_offset
        if offset is None and medium.diffusion.ndim == 2:
            offset = np.zeros(2, medium.diffusion.dtype)
        reduced = ReducedSample(medium, medium.diffusion, medium.z0, medium.ze, offset, thickness)
    else:
        found = evaluate(transport_kernel, medium, sample.quadrature, sample.n_ext)
        offset = found.source_offset if medium.mus.ndim == 2 else None
        reduced = ReducedSample(medium, found.diffusion, found.z0, found.ze, offset, thickness)
    if request is not None and not is_traced(reduced):
        on_host = jax.tree.map(np.asarray, reduced)
        require_an_answer(on_host.column)
        check_profile(on_host.profile, request, on_host.faces)
    return reduced

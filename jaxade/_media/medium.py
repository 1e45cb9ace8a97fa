"""Media: microscopic, by their scattering tensor, or macroscopic, by their diffusion tensor."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._checks import (
    DIRECTION,
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    ROTATION,
    TENSOR_SHAPES,
    Condition,
    Numbers,
    all_hold,
    as_floats,
    require,
    require_shape,
    require_type,
    tensor_conditions,
    with_dtype,
)
from .._kernels.arrays import is_traced, poison
from .._kernels.matrices import as_matrix, condition_number, unit_vectors
from .phase import HenyeyGreenstein, PhaseFunction

SPEED_OF_LIGHT = 299.792458  # mm/ns


class Medium(eqx.Module):
    """One homogeneous scattering medium. Batches come from `jax.vmap` or `ja.sweep`.

    Args:
        mus: the scattering coefficient in 1/mm: one number, three values along x, y and z, or a
            symmetric positive definite 3×3 tensor, so that μs(ŝ) = ŝ·mus·ŝ. The first two forms
            take a path that is several times faster.
        g: the asymmetry factor of a Henyey–Greenstein phase function, in (−1, 1). Default 0.
        mua: the absorption coefficient in 1/mm.
        n: the refractive index.
        phase: any other phase function, in place of `g`.

    A bad concrete value raises. A bad traced value gives NaN in whatever is computed from it.

    Examples:
        >>> medium = ja.Medium((12.0, 8.0, 5.0), g=0.85, n=1.4)
        >>> print(medium.tensor.diagonal())
        [12.  8.  5.]
    """

    mus: Float[Array, "..."]
    phase: PhaseFunction
    mua: Float[Array, ""]
    n: Float[Array, ""]

    def __init__(
        self,
        mus: Numbers,
        g: Numbers | None = None,
        mua: Numbers = 0.0,
        n: Numbers = 1.0,
        *,
        phase: PhaseFunction | None = None,
    ) -> None:
        if phase is not None:
            require_type("phase", phase, *PhaseFunction.__subclasses__())
            if g is not None:
                raise ValueError("Give g or phase, not both: a phase function has its own g.")
        self.mus, g, self.mua, self.n = as_floats(_chosen(phase), mus=mus, g=g, mua=mua, n=n)
        require_shape("mus", self.mus, *TENSOR_SHAPES)
        require_shape("mua", self.mua)
        require_shape("n", self.n)
        dtype = self.mus.dtype
        if phase is None:
            self.phase = HenyeyGreenstein(np.zeros((), dtype) if g is None else g)
        else:
            self.phase = jax.tree.map(lambda p: with_dtype(p, dtype), phase)
        require(*_own_conditions(self))

    @classmethod
    def uniaxial(
        cls,
        along: Numbers,
        across: Numbers,
        direction: Numbers,
        g: Numbers | None = None,
        mua: Numbers = 0.0,
        n: Numbers = 1.0,
        *,
        phase: PhaseFunction | None = None,
    ) -> "Medium":
        """A medium of parallel fibres.

        Args:
            along, across: μs in 1/mm for light that travels along the fibres and across them.
            direction: the fibre axis, shape (3,), of any length.
            g, mua, n, phase: as for `Medium`.

        Examples:
            >>> fibres = ja.Medium.uniaxial(along=4.0, across=12.0, direction=(1, 1, 0), g=0.8)
            >>> print(fibres.tensor[0].round(3))
            [ 8. -4.  0.]
        """
        dtype_from = g, mua, n, _chosen(phase)
        axial, radial, axis = as_floats(dtype_from, along=along, across=across, direction=direction)
        require_shape("along", axial)
        require_shape("across", radial)
        require_shape("direction", axis, (3,))
        conditions = [
            ("along", axial, POSITIVE),
            ("across", radial, POSITIVE),
            ("direction", axis, DIRECTION),
        ]
        require(*conditions)
        axis = unit_vectors(axis)
        projector = axis[:, None] * axis[None, :]
        mus = axial * projector + radial * (np.eye(3, dtype=projector.dtype) - projector)
        if is_traced(mus):  # rounding can make a singular tensor look positive definite
            mus = poison(mus, all_hold(*conditions))
        return cls(mus, g, mua, n, phase=phase)

    def rotated(self, rotation_matrix: Numbers) -> "Medium":
        """The same material turned by a 3×3 rotation matrix Q: its tensor becomes Q mus Qᵀ."""
        turn, mus = as_floats(rotation_matrix=rotation_matrix, mus=self.mus)
        require_shape("rotation_matrix", turn, (3, 3))
        condition = "rotation_matrix", turn, ROTATION
        require(condition)
        # Written out, to stay in NumPy for concrete input and in full precision on any device.
        mus = (turn[:, :, None] * as_matrix(mus)[None, :, :]).sum(1)
        mus = as_matrix((mus[:, None, :] * turn[None, :, :]).sum(2))
        if is_traced(mus):
            mus = poison(mus, all_hold(condition, *tensor_conditions("mus", self.mus)))
        return Medium(mus, mua=self.mua, n=self.n, phase=self.phase)

    @property
    def g(self) -> Float[Array, ""]:
        """The mean cosine of the deflection angle."""
        return self.phase.g

    @property
    def tensor(self) -> Float[Array, "3 3"]:
        """The scattering tensor in 1/mm as a 3×3 matrix, whichever form `mus` has."""
        return as_matrix(self.mus)

    @property
    def anisotropy(self) -> Float[Array, ""]:
        """The largest over the smallest principal value of `mus`. Carries no gradient."""
        mus = jax.lax.stop_gradient(self.mus) if is_traced(self.mus) else np.asarray(self.mus)
        if mus.ndim == 2:
            return condition_number(as_matrix(mus))  # type: ignore[arg-type]
        return mus.max() / mus.min()

    @property
    def speed(self) -> Float[Array, ""]:
        """The speed of light in the medium, in mm/ns."""
        return SPEED_OF_LIGHT / self.n

    @property
    def conditions(self) -> list[Condition]:
        """What the parameters must satisfy."""
        return _own_conditions(self) + self.phase.conditions


def _chosen(phase: PhaseFunction | None) -> list[Array]:
    """The parameters whose precision is a choice. Python numbers are stored in float64."""
    leaves = [leaf for leaf in jax.tree.leaves(phase) if hasattr(leaf, "dtype")]
    return [leaf for leaf in leaves if leaf.dtype == np.float32 or is_traced(leaf)]


def _own_conditions(medium: Medium) -> list[Condition]:
    scalars = [("mua", medium.mua, NON_NEGATIVE), ("n", medium.n, POSITIVE)]
    return tensor_conditions("mus", medium.mus) + scalars


class Clear(eqx.Module):
    """A medium that neither scatters nor absorbs, for a `Layer` of glass, water or air.

    Args:
        n: the refractive index.
    """

    n: Float[Array, ""]

    def __init__(self, n: Numbers = 1.0) -> None:
        (self.n,) = as_floats(n=n)
        require_shape("n", self.n)
        require(*self.conditions)

    @property
    def conditions(self) -> list[Condition]:
        """What the index must satisfy."""
        return [("n", self.n, POSITIVE)]


class MacroscopicMedium(eqx.Module):
    """A medium known by measured transport values. `Slab` and `HalfSpace` take it as a `Medium`.

    Args:
        diffusion: in mm²/ns: one number, three values along x, y and z, or a 3×3 tensor.
        z0: the depth of the equivalent point source, in mm.
        ze: the extrapolation length in mm: one number, or (front, back) for a slab. It stands for
            the outside index, so the sample takes no `n_ext`.
        mua: the absorption coefficient in 1/mm.
        n: the refractive index, which here only sets the speed of light.
        source_offset: the (x, y) position of the source in mm, for a 3×3 `diffusion`.
    """

    diffusion: Float[Array, "..."]
    z0: Float[Array, ""]
    ze: Float[Array, "..."]
    mua: Float[Array, ""]
    n: Float[Array, ""]
    source_offset: Float[Array, "2"] | None

    def __init__(
        self,
        diffusion: Numbers,
        z0: Numbers,
        ze: Numbers,
        mua: Numbers = 0.0,
        n: Numbers = 1.0,
        *,
        source_offset: Numbers | None = None,
    ) -> None:
        self.diffusion, self.z0, self.ze, self.mua, self.n, self.source_offset = as_floats(
            diffusion=diffusion, z0=z0, ze=ze, mua=mua, n=n, source_offset=source_offset
        )
        require_shape("diffusion", self.diffusion, *TENSOR_SHAPES)
        require_shape("ze", self.ze, (), (2,))
        for name in ("z0", "mua", "n"):
            require_shape(name, getattr(self, name))
        if self.source_offset is not None:
            require_shape("source_offset", self.source_offset, (2,))
            if self.diffusion.ndim != 2:
                raise ValueError("source_offset belongs to a tilted medium: give a 3x3 diffusion.")
        require(*self.conditions)

    @property
    def speed(self) -> Float[Array, ""]:
        """The speed of light in the medium, in mm/ns."""
        return SPEED_OF_LIGHT / self.n

    @property
    def conditions(self) -> list[Condition]:
        """What the parameters must satisfy."""
        return [
            *tensor_conditions("diffusion", self.diffusion),
            ("z0", self.z0, POSITIVE),
            ("ze", self.ze, NON_NEGATIVE),
            ("mua", self.mua, NON_NEGATIVE),
            ("n", self.n, POSITIVE),
            ("source_offset", self.source_offset, FINITE),
        ]


def require_one_medium(medium: Any, *kinds: type) -> None:
    """Refuse a batch of media, such as vmap returns, which would otherwise broadcast wrongly."""
    require_type("medium", medium, *(kinds or (Medium,)))
    scalars = {"mua": getattr(medium, "mua", None), "n": medium.n}
    if isinstance(medium, Medium):
        require_shape("medium.mus", medium.mus, *TENSOR_SHAPES)
        scalars["g"] = medium.g
    for name, value in scalars.items():
        if np.ndim(value):
            require_shape(f"medium.{name}", value)

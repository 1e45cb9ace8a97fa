"""Samples of one medium. Light enters at the origin of the face z = 0, along +z."""

import equinox as eqx
from jaxtyping import Array, Float

from .._checks import (
    POSITIVE,
    Condition,
    Numbers,
    as_floats,
    require,
    require_shape,
    require_type,
)
from .._coefficients.quadrature import Quadrature
from .._media.medium import MacroscopicMedium, Medium


class Slab(eqx.Module):
    """A laterally infinite slab between z = 0 and z = `thickness`.

    Args:
        medium: a `Medium`, or a `MacroscopicMedium`.
        thickness: in mm.
        n_ext: the outside index: one number, or (front, back) as for a sample on glass.
        quadrature: the rule for the medium's coefficients, if not the default.

    Any positive thickness makes a slab, since Monte Carlo needs no more. The signals of diffusion
    theory warn, or refuse, when it is too thin for them.

    Examples:
        >>> on_glass = ja.Slab(ja.Medium(10.0, g=0.9, n=1.4), thickness=20.0, n_ext=(1.0, 1.5))
        >>> print(f"{ja.transmittance(on_glass):.3f}")
        0.131
    """

    medium: Medium | MacroscopicMedium
    thickness: Float[Array, ""]
    n_ext: Float[Array, "..."]
    quadrature: Quadrature | None = eqx.field(static=True)

    def __init__(
        self,
        medium: Medium | MacroscopicMedium,
        thickness: Numbers,
        n_ext: Numbers = 1.0,
        *,
        quadrature: Quadrature | None = None,
    ) -> None:
        _require_parts(medium, n_ext, quadrature)
        self.medium, self.quadrature = medium, quadrature
        self.thickness, self.n_ext = as_floats(medium.n, thickness=thickness, n_ext=n_ext)
        require_shape("thickness", self.thickness)
        require_shape("n_ext", self.n_ext, (), (2,))
        require(*self.conditions)

    @property
    def conditions(self) -> list[Condition]:
        """What the sample's own parameters must satisfy."""
        return [("thickness", self.thickness, POSITIVE), ("n_ext", self.n_ext, POSITIVE)]


class HalfSpace(eqx.Module):
    """The medium fills z > 0. The arguments are those of `Slab`, with a single `n_ext`."""

    medium: Medium | MacroscopicMedium
    n_ext: Float[Array, ""]
    quadrature: Quadrature | None = eqx.field(static=True)

    def __init__(
        self,
        medium: Medium | MacroscopicMedium,
        n_ext: Numbers = 1.0,
        *,
        quadrature: Quadrature | None = None,
    ) -> None:
        _require_parts(medium, n_ext, quadrature)
        self.medium, self.quadrature = medium, quadrature
        (self.n_ext,) = as_floats(medium.n, n_ext=n_ext)
        require_shape("n_ext", self.n_ext)
        if isinstance(medium, MacroscopicMedium):
            require_shape("ze of a half-space", medium.ze)
        require(*self.conditions)

    @property
    def conditions(self) -> list[Condition]:
        """What the sample's own parameters must satisfy."""
        return [("n_ext", self.n_ext, POSITIVE)]


def _require_parts(medium: object, n_ext: Numbers, quadrature: Quadrature | None) -> None:
    require_type("medium", medium, Medium, MacroscopicMedium)
    if quadrature is not None:
        require_type("quadrature", quadrature, Quadrature)
    is_default = isinstance(n_ext, int | float) and n_ext == 1
    if isinstance(medium, MacroscopicMedium) and not (is_default and quadrature is None):
        raise ValueError(
            "A MacroscopicMedium takes no n_ext and no quadrature: its ze already holds the effect "
            "of the outside index."
        )

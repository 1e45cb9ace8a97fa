"""Layered samples."""

from collections.abc import Iterable
from typing import Literal, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._checks import POSITIVE, Condition, Numbers, as_floats, require, require_shape, require_type
from .._coefficients.quadrature import Quadrature
from .._media.medium import Clear, MacroscopicMedium, Medium, require_one_medium

Symmetry: TypeAlias = Literal["isotropic", "aligned", "none"]


class Layer(eqx.Module):
    """One layer of a `Stack`.

    Args:
        medium: a `Medium`, or `Clear` for glass, water or air.
        thickness: in mm. Without one the layer is a half-space, and must be the last.
    """

    medium: Medium | Clear
    thickness: Float[Array, ""] | None

    def __init__(self, medium: Medium | Clear, thickness: Numbers | None = None) -> None:
        if isinstance(medium, MacroscopicMedium):
            raise TypeError(
                "A layer cannot hold a MacroscopicMedium, whose ze belongs to one outside index. "
                "Give a ja.Medium; ja.invert_diffusion finds mus from D."
            )
        require_type("medium", medium, Medium, Clear)
        self.medium = medium
        (self.thickness,) = as_floats(medium.n, thickness=thickness)
        if self.thickness is not None:
            require_shape("thickness", self.thickness)
        require(("The thickness of a layer", self.thickness, POSITIVE))


class Stack(eqx.Module):
    """Laterally infinite layers. It goes wherever a `Slab` does.

    Args:
        layers: a sequence of `Layer`, from the lit face at z = 0 down.
        n_ext: the outside index: one number, or (front, back) if the last layer has a thickness.
        quadrature: the rule for the coefficients of diffusion theory, if not the default.

    Examples:
        >>> skin = ja.Layer(ja.Medium(15.0, g=0.9, mua=0.01, n=1.4), thickness=5.0)
        >>> muscle = ja.Layer(ja.Medium((4.0, 8.0, 8.0), g=0.9, mua=0.02, n=1.4))
        >>> print(f"{ja.reflectance(ja.Stack([skin, muscle])):.2f}")
        0.66
    """

    layers: tuple[Layer, ...]
    n_ext: Float[Array, "..."]
    quadrature: Quadrature | None = eqx.field(static=True)

    def __init__(
        self,
        layers: Iterable[Layer],
        n_ext: Numbers = 1.0,
        *,
        quadrature: Quadrature | None = None,
    ) -> None:
        if not isinstance(layers, Iterable):
            raise TypeError(f"layers must be a list of ja.Layer, got {type(layers).__name__}.")
        self.layers, self.quadrature = tuple(layers), quadrature
        _require_order(self.layers)
        if quadrature is not None:
            require_type("quadrature", quadrature, Quadrature)
        (self.n_ext,) = as_floats([layer.medium.n for layer in self.layers], n_ext=n_ext)
        if self.layers[-1].thickness is None:
            require_shape("n_ext of a stack that ends in a half-space", self.n_ext)
        require_shape("n_ext", self.n_ext, (), (2,))
        require(("n_ext", self.n_ext, POSITIVE))

    @property
    def thickness(self) -> Float[Array, ""] | None:
        """That of all layers together, in mm; `None` if the last is a half-space."""
        if self.layers[-1].thickness is None:
            return None
        return sum(layer.thickness for layer in self.layers)  # type: ignore[misc, return-value]

    @property
    def symmetry(self) -> Symmetry:
        """What all layers share. The shape of `mus` decides: a gradient would break a value's."""
        media = (layer.medium for layer in self.layers)
        rank = max((medium.mus.ndim for medium in media if isinstance(medium, Medium)), default=0)
        return ("isotropic", "aligned", "none")[rank]

    @property
    def conditions(self) -> list[Condition]:
        """What the parameters must satisfy, those of the layers included."""
        conditions: list[Condition] = [("n_ext", self.n_ext, POSITIVE)]
        for i, layer in enumerate(self.layers):
            own = [("thickness", layer.thickness, POSITIVE)]
            own += [(f"medium.{name}", *rest) for name, *rest in layer.medium.conditions]  # type: ignore[misc]
            conditions += [(f"layers[{i}].{name}", value, need) for name, value, need in own]
        return conditions


def require_one_stack(stack: Stack) -> None:
    for i, layer in enumerate(stack.layers):
        require_one_medium(layer.medium, Medium, Clear)
        if layer.thickness is not None and np.ndim(layer.thickness):
            require_shape(f"layers[{i}].thickness", layer.thickness)


def _require_order(layers: tuple[Layer, ...]) -> None:
    if not layers:
        raise ValueError("layers is empty: a stack needs at least one ja.Layer.")
    for i, layer in enumerate(layers):
        require_type(f"layers[{i}]", layer, Layer)
        if layer.thickness is None and i < len(layers) - 1:
            raise ValueError(
                f"layers[{i}] has no thickness, so it is a half-space, and only the last layer "
                "can be one."
            )
    if layers[-1].thickness is None and isinstance(layers[-1].medium, Clear):
        raise ValueError(
            f"layers[{len(layers) - 1}] is a clear half-space, which is the outside. Leave it out, "
            "and give its index as n_ext=(front, back)."
        )

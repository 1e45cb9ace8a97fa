"""The discrete directions of one layer: polar nodes in bands, times even azimuths.

The radiance jumps at each critical angle, so the polar range is cut into bands there. Within a
band it is the polynomial through its values at Gauss nodes. Each layer has bands of its own, and
so the number of directions does not grow with the number of layers.
"""

from functools import cache
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._kernels.arrays import cast, is_traced, safe_sqrt
from .._kernels.rules import gauss_legendre
from .._media.medium import Medium
from .._samples.stack import Stack, Symmetry
from .column import Column, aperture_indices
from .rays import Rays

# A band narrower than this in cos θ holds too little light to be worth any nodes.
NARROWEST = 0.02
# Nodes go to the bands as this power of their widths, and half as many again to that at the pole,
# where the beam is. Both gave the least worst error on random slabs.
_WIDTH_POWER, _POLE_BONUS = 0.25, 1.5

Fold: TypeAlias = Literal["circle", "quadrant", "mirror x", "mirror y", "none"]


def fold_for_totals(symmetry: Symmetry) -> Fold:
    return {"isotropic": "circle", "aligned": "quadrant", "none": "none"}[symmetry]  # type: ignore[return-value]


class Azimuths(NamedTuple):
    """`total` even azimuths, of which those that a symmetry makes alike are merged into one."""

    total: int
    fold: Fold

    @classmethod
    def fewest(cls, total: int, fold: Fold) -> "Azimuths":
        """Unfolded, one less gives the same signals: `projection` drops the highest harmonic."""
        return cls(total - (fold == "none"), fold)

    @property
    def members(self) -> np.ndarray:
        """The angles merged into each direction, shape (direction, member)."""
        angles = 2 * np.pi * (np.arange(self.total) + 0.5) / self.total
        half, quarter = angles[: self.total // 2], angles[: self.total // 4]
        return {
            "circle": angles[None],
            "quadrant": np.stack([quarter, -quarter, np.pi - quarter, np.pi + quarter], 1),
            "mirror y": np.stack([half, -half], 1),
            "mirror x": np.stack([half, -half], 1) + np.pi / 2,
            "none": angles[:, None],
        }[self.fold]

    @property
    def angles(self) -> np.ndarray:
        """One angle for each direction."""
        return self.members[:, 0]

    @property
    def orders(self) -> np.ndarray:
        """The harmonics cos mφ that the merging leaves."""
        orders = np.arange(self.total // 2 + 1)
        return {"circle": orders[:1], "quadrant": orders[::2]}.get(self.fold, orders)

    def projection(self, finer: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Angles `finer` times as many, and the matrices to them and back from them.

        Multiplying by a function there drops the harmonics that it makes too high, where on the
        azimuths themselves they would alias. That treats all lateral directions alike, so that no
        rays show in a spot. A highest harmonic that has a cosine or a sine only is dropped.
        """
        orders = np.arange((self.total + 1) // 2)
        fine = Azimuths(finer * 2 * len(orders), self.fold)

        def kernel(targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
            turns = targets[:, :, None, None] - sources[None, None, :, None]
            return (np.where(orders, 2, 1) * np.cos(orders * turns)).sum((1, 3))

        there = kernel(fine.members, self.angles) / fine.total
        return fine.angles, there, kernel(self.members, fine.angles) / self.total


class Bands(NamedTuple):
    """The polar nodes of one layer, from grazing to normal. Spare ones come first."""

    place: Int[Array, ""]  # of the layer
    edges: Int[Array, " band"]  # the places whose indices end the bands
    top: Int[Array, " node"]  # that for the band of each node
    floor: Int[Array, " node"]  # and for the band below, or −1
    order: Int[Array, " node"]  # the number of nodes in that band; 0 for a spare node
    number: Int[Array, " node"]  # within that band

    def basis(self, column: Column, rays: Rays) -> Float[Array, "ray node"]:
        """The radiance along each ray when it is 1 at one node and 0 at the others."""
        rays = jax.tree.map(lambda leaf: leaf[:, None], rays)
        indices, ranks = column.indices, column.ranks
        normal, is_under_top = rays.normal(indices[self.top], ranks[self.top])
        _, is_under_floor = rays.normal(indices[self.floor], ranks[self.floor])
        is_inside = is_under_top & ~(is_under_floor & (self.floor >= 0))
        position = jnp.where(is_inside, normal / jnp.sqrt(self._spans(column)), 0)
        _, slopes, offsets = cast(_lagrange_tables(len(self.top)), position.dtype)
        factors = position[..., None] * slopes[self.order, self.number]
        return is_inside * (factors + offsets[self.order, self.number]).prod(-1)

    def sines(self, column: Column) -> Float[Array, " node"]:
        """sin θ at the nodes."""
        index, top = column.indices[self.place], column.indices[self.top]
        position = cast(_lagrange_tables(len(self.top))[0], index.dtype)[self.order, self.number]
        return jnp.sqrt(top**2 - self._spans(column) * position**2) / index

    def fluxes(self, column: Column) -> Float[Array, " node"]:
        """The integral of each basis function over n sin θ d(n sin θ); 1 for a spare node."""
        shares = cast(_flux_table(len(self.top)), column.indices.dtype)[self.order, self.number]
        return jnp.where(self.order > 0, self._spans(column) * shares, 1)

    def _spans(self, column: Column) -> Float[Array, " node"]:
        top = column.indices[self.top]
        floor = jnp.where(self.floor >= 0, column.indices[self.floor], 0)
        return (top - floor) * (top + floor)


class Cuts(NamedTuple):
    """How polar nodes are spent: `nodes` on one or two bands, and `extra` on each further one."""

    nodes: int
    most: int  # cuts that any layer can need
    at_aperture: bool

    @property
    def extra(self) -> int:
        return (3 * self.nodes + 4) // 8  # a little fewer than one of the first two gets

    @property
    def size(self) -> int:
        return self.nodes + self.extra * max(self.most - 1, 0)


def count_cuts(stack: Stack, aperture: Array | None) -> int:
    """The most cuts that a layer needs or, if the indices are traced, could need."""
    inside = [layer.medium.n for layer in stack.layers]
    is_bounded = stack.layers[-1].thickness is not None
    if is_traced(inside, stack.n_ext, aperture):
        alone = 2 if is_bounded and stack.n_ext.ndim else 1
        return (alone if len(inside) == 1 else 4) + 2 * (aperture is not None)
    front, back = np.broadcast_to(stack.n_ext, (2,))
    back = back if is_bounded else inside[-1]
    indices = np.array([front, *inside, back, *aperture_indices(aperture, front, back)], float)
    places = [j + 1 for j, layer in enumerate(stack.layers) if isinstance(layer.medium, Medium)]
    counts = [critical_places(indices, place, aperture is not None)[1].sum() for place in places]
    return max([1, *map(int, counts)])


def critical_places(indices: Any, place: Any, at_aperture: bool) -> tuple[Array, Array]:
    """The places whose indices cut a layer's bands, in rising order, and which of them count.

    Light is trapped beyond the nearest lower index on either side, and cannot leave the sample
    beyond the lowest. Any other critical angle is met by few rays, and falls within a band.
    """
    xp = jnp if isinstance(indices, jax.Array) else np
    index, places = indices[place], xp.arange(len(indices))
    cosines = xp.sqrt(xp.maximum(1 - (indices / index) ** 2, 0))
    is_lower = (cosines > NARROWEST) & (places < len(indices) - 2)
    candidates = [places[-2], places[-1]] if at_aperture else []
    for side in (is_lower & (places < place), is_lower & (places > place)):
        for score in (abs(places - place), indices):
            candidates.append(xp.where(side.any(), xp.where(side, score, np.inf).argmin(), place))
    found = xp.stack(candidates)
    found = found[xp.argsort(indices[found], stable=True)]
    steps = -xp.diff(xp.append(cosines[found], 0))
    is_aperture = (found == places[-2]) & (steps > 0)  # however small, since only its light counts
    return found, (steps > NARROWEST) | (is_aperture & (steps > NARROWEST / 100))


def make_bands(column: Column, place: Array, cuts: Cuts) -> Bands:
    indices = jax.lax.stop_gradient(column.indices)
    found, counts = critical_places(indices, place, cuts.at_aperture)
    # From the layer's own index down to the lowest, and then as often as needed the lowest again.
    first = jnp.argsort(~counts[::-1], stable=True)[: cuts.most]
    edges = jnp.append(place, found[::-1][first]).astype(np.int32)
    is_used = jnp.append(True, counts[::-1][first])
    edges = jnp.where(is_used, edges, place)
    floors = jnp.append(jnp.where(is_used, edges, -1)[1:], -1).astype(np.int32)

    cosines = safe_sqrt(1 - (indices[edges] / indices[place]) ** 2)
    widths = jnp.append(jnp.where(is_used, cosines, 1)[1:], 1) - cosines
    shares = jnp.where(
        is_used, abs(widths) ** _WIDTH_POWER * jnp.where(floors < 0, _POLE_BONUS, 1), 0
    )
    bands = is_used.sum(dtype=np.int32)
    total = cuts.nodes + cuts.extra * jnp.maximum(bands - 2, 0)
    # One node each, and the rest by their shares.
    ends = jnp.round((total - bands) * jnp.cumsum(shares) / shares.sum()).astype(np.int32)
    ends = ends + jnp.cumsum(is_used, dtype=np.int32)
    starts = jnp.pad(ends[:-1], (1, 0))

    node = jnp.arange(cuts.size, dtype=np.int32) - (cuts.size - total)
    band = (node[:, None] >= ends[None, :-1]).sum(1, dtype=np.int32)
    order = jnp.where(node < 0, 0, (ends - starts)[band])
    return Bands(
        place, edges, edges[band], floors[band], order, jnp.maximum(node - starts[band], 0)
    )


@cache
def _lagrange_tables(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By (order, number): the node, and the linear factors of its Lagrange polynomial."""
    positions = np.full((size + 1, size), 0.5)
    slopes, offsets = np.zeros((size + 1, size, size)), np.ones((size + 1, size, size))
    offsets[0] = 0
    for order in range(1, size + 1):
        positions[order, :order] = nodes = gauss_legendre(order)[0]
        is_other = ~np.eye(order, dtype=bool)
        slope = is_other / np.where(is_other, nodes[:, None] - nodes, 1)
        slopes[order, :order, :order] = slope
        offsets[order, :order, :order] = np.where(is_other, -nodes * slope, 1)
    return positions, slopes, offsets


@cache
def _flux_table(size: int) -> np.ndarray:
    table = np.zeros((size + 1, size))
    for order in range(1, size + 1):
        table[order, :order] = np.prod(gauss_legendre(order), axis=0)
    return table

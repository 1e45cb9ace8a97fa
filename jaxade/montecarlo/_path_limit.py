"""The path after which a photon is no longer followed."""

import math

from .._checks import Requirement, as_floats, require, require_shape
from ._layers import Layers

# The default limit in a half-space, in units of 1/(μzz (1 − g)). The light still inside falls, and
# the work grows, with the square root of this.
HALF_SPACE_PATH = 1e5
_CROSSINGS = 100  # of the layers above a half-space: far more than light makes before it leaves


def path_limit(layers: Layers, max_path: float | None, last_delay: float) -> float:
    """The limit in mm. `last_delay` is the last time edge, as a path in the first layer."""
    last_edge = float(last_delay * (layers.n[0] / layers.n.min()))  # in the fastest layer
    bounded = layers.thickness[-1] < math.inf
    if max_path is None:
        return math.inf if bounded else max(_half_space_limit(layers), last_edge)
    (limit,) = as_floats(max_path=max_path)
    require_shape("max_path", limit)
    require(("max_path", limit, Requirement(lambda path: path > 0, "positive")))
    if limit == math.inf and not bounded and layers.mua[-1] == 0:
        raise ValueError(
            "max_path must be finite in a half-space without absorption, where the mean path is "
            "infinite and a run would not end."
        )
    if limit < last_edge * (1 - 1e-6):
        raise ValueError(
            f"max_path = {limit:.6g} mm would leave the last time bins empty: t_edges end at a "
            f"path of {last_edge:.6g} mm. Raise max_path or end t_edges earlier."
        )
    return float(limit)


def _half_space_limit(layers: Layers) -> float:
    above = layers.thickness[:-1]
    crossing = above.sum() * (1 + above @ layers.transport[:-1])
    return float(HALF_SPACE_PATH * (1 / layers.transport[-1]) + _CROSSINGS * crossing)

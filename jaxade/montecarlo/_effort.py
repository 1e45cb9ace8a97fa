"""How many steps a run will take, to refuse at once one that would not end.

The estimates are orders of magnitude. They decide only whether a run starts.
"""

import math
from typing import Any

import numpy as np

from .._media.fresnel import polarised_reflectances
from ._lanes import MIN_WEIGHT
from ._layers import Layers
from ._path_limit import HALF_SPACE_PATH
from ._source import Source
from ._stack import MAX_BOUNCES

# One photon's steps cannot be shared among cores, and this many take about a quarter of an hour.
# Not far beyond, a float32 path stops growing.
MAX_WALK = 2**28

_OPAQUE = 3 - math.log(MIN_WEIGHT)  # the integral of μa that few photons survive
_LONGEST_OVER_MEAN = 16  # of a number of bounces, which is geometric: one in 10⁷ makes more
_HEADROOM = 1e3  # a path goes on for a round past its limit


def require_end(longest: float, cause: str, remedy: str) -> None:
    """Raise if the longest walks, in steps, are too long."""
    if not longest <= MAX_WALK:
        raise ValueError(
            f"This run would not end in useful time: {cause}, a single photon can take about "
            f"{longest:.1e} steps, and the limit is {MAX_WALK:.1e}. {remedy}"
        )


def require_range(path: float, dtype: Any) -> None:
    """Raise if a path in mm would overflow, after which a walk could not end."""
    if not path * _HEADROOM < float(np.finfo(dtype).max):
        raise ValueError(
            f"mus is too small for an unbounded walk: paths of {path:.1e} mm would overflow "
            f"{np.dtype(dtype)}. Give a larger mus."
        )


@np.errstate(divide="ignore", over="ignore")
def steps_per_photon(layers: Layers, source: Source, max_path: float) -> float:
    """The mean number of steps through a sample. Raises if some photons would take too many."""
    if layers.thickness[-1] == math.inf:
        require_range(float(HALF_SPACE_PATH / layers.transport[-1]), layers.dtype)
    bounces = _bounces_of_the_beam(layers, source, max_path)
    if bounces * _LONGEST_OVER_MEAN > MAX_BOUNCES:
        raise ValueError(
            f"The beam would be trapped: on average it meets about {bounces:.1e} faces before it "
            f"scatters or leaves, and the limit is {MAX_BOUNCES / _LONGEST_OVER_MEAN:.1e}. Choose "
            "an incidence further from grazing or indices closer together, or give a max_path."
        )
    above = np.append(0, np.cumsum(layers.mua[:-1] * layers.thickness[:-1]))
    lit = (layers.mus > 0) & (above < 2 * _OPAQUE)
    mus, transport = layers.mus[lit], layers.transport[lit]
    path = np.minimum(max_path, _OPAQUE / abs(layers.mua[lit]))
    depth = np.minimum(layers.thickness[lit], np.minimum(path, np.sqrt(path / transport)))
    # The mean path is twice the depth, times what the faces hold back. The longest walks diffuse
    # to the far side, or else go on until they are absorbed or cut off.
    index = max(layers.n.max() / layers.n_ext.max(), 1)
    mean = 2 * depth * index * (index + 1) ** 2 / 4
    longest = np.minimum(path, mean + depth * (depth @ transport))
    require_end(
        float(mus @ longest),
        "with so little absorption in so thick a sample",
        f"Give a max_path shorter than {max_path:.3g} mm, with t_edges that end by then."
        if max_path < math.inf
        else "Give a finite max_path, or use a ja.HalfSpace, which sets its own.",
    )
    return float(mus @ np.minimum(mean, longest)) + bounces


def _bounces_of_the_beam(layers: Layers, source: Source, max_path: float) -> float:
    """The most faces that unscattered light meets between the first face and any other."""
    n = layers.indices
    normal = (n - source.n) * (n + source.n) + (source.n * source.beam[2]) ** 2
    cosine = np.sqrt(np.maximum(normal, 0)) / n
    reached = int(np.logical_and.accumulate(cosine[1:-1] > 0).sum())
    n, cosine = n[: reached + 2], cosine[: reached + 2]
    s, p = polarised_reflectances(cosine[:-1], cosine[1:], n[:-1] / n[1:])  # type: ignore[arg-type]
    passing = 1 - (s + p) / 2
    rate = (layers.mua + layers.mus + 1 / max_path)[:reached]
    loss = (
        passing[0] + passing[1:] + 2 * np.cumsum(rate * layers.thickness[:reached] / cosine[1:-1])
    )
    return float(np.max(2 * np.arange(1, reached + 1) / loss, initial=1))

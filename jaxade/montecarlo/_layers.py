"""A sample as columns of plain numbers, with a row for each layer."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._media.medium import Clear, Medium
from .._samples.sample import Sample, as_stack
from .._samples.stack import Stack
from ._inputs import require_medium


class Layers(NamedTuple):
    """In float64 NumPy, mm and 1/mm. A clear layer has no μs, and a half-space is infinite."""

    media: tuple[Medium | Clear, ...]
    thickness: np.ndarray
    mua: np.ndarray
    mus: np.ndarray  # the mean over directions
    transport: np.ndarray  # μzz (1 − g)
    n: np.ndarray
    n_ext: np.ndarray  # (front, back)
    dtype: Any  # that of the walk

    @classmethod
    def of(cls, sample: Sample) -> "Layers":
        if not isinstance(sample, Stack):
            require_medium(sample.medium)
        stack = as_stack(sample)
        media = tuple(layer.medium for layer in stack.layers)
        thickness = [np.inf if each.thickness is None else each.thickness for each in stack.layers]
        indices = [np.asarray(medium.n) for medium in media]
        mua, mus, transport = np.array([_rates(medium) for medium in media], np.float64).T
        return cls(
            media,
            np.array(thickness, np.float64),
            mua,
            mus,
            transport,
            np.array(indices, np.float64),
            np.broadcast_to(np.asarray(stack.n_ext, np.float64), (2,)),
            jax.dtypes.canonicalize_dtype(np.result_type(stack.n_ext, *indices)),
        )

    @property
    def indices(self) -> np.ndarray:
        """Those of the front, of each layer and of the back."""
        return np.concatenate([self.n_ext[:1], self.n, self.n_ext[1:]])

    @np.errstate(over="ignore")  # a length past the range of float32 is as good as infinite
    def cast(self, tree: Any) -> Any:
        """Every leaf in the precision of the walk."""
        return jax.tree.map(lambda leaf: np.asarray(leaf, self.dtype), tree)


def _rates(medium: Medium | Clear) -> tuple[Any, Any, Any]:
    if isinstance(medium, Clear):
        return 0, 0, 0
    tensor = np.asarray(medium.tensor)
    return medium.mua, tensor.trace() / 3, tensor[2, 2] * (1 - np.asarray(medium.g))

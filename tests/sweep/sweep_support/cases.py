"""A small sweep with every kind of output, whose truth NumPy can work out."""

import contextlib
from unittest import mock

import jax
import numpy as np

import jaxade as ja
from jaxade._sweep.program import Program

AXES = {"a": np.linspace(-0.5, 5.0, 23), "v": np.arange(21.0).reshape(7, 3)}
CELLS = 23 * 7
INVALID = "14 of 161 cells"  # those where a < 0


def mixed(a, v):
    with jax.numpy_dtype_promotion("standard"):
        return {
            "a": a**0.5 * v,  # named like an axis
            "parts": (a + 1j * v[0], (4 * a).astype(np.int32)),
            "large": a > v[0],
        }


def slab_signals(musx, g):
    slab = ja.Slab(ja.Medium((musx, 8.0, 5.0), g=g, mua=0.01, n=1.4), 20.0)
    return ja.transmittance(slab, t=np.array([0.5, 1.0]))


def by_loop(fn, axes):
    """What a sweep should give, from NumPy and a Python loop."""
    shape = tuple(len(values) for values in axes.values())
    with np.errstate(invalid="ignore"):
        cells = [
            fn(**{name: np.asarray(axes[name])[i] for name, i in zip(axes, index, strict=True)})
            for index in np.ndindex(shape)
        ]
    return jax.tree.map(lambda *x: np.reshape(x, shape + np.shape(x[0])), *cells)


def assert_same(result, expected, rtol=1e-14):
    assert jax.tree.structure(result) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(result), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(np.asarray(ours), theirs, rtol=rtol, strict=True)


class Interrupted(Exception):
    pass


@contextlib.contextmanager
def watched(stop_after=None):
    """Yields the list of cells in each call. Interrupts the sweep after so many calls."""
    calls, launch = [], Program.launch

    def spy(self, cells):
        if len(calls) == stop_after:
            raise Interrupted
        calls.append(cells.tolist())
        return launch(self, cells)

    with mock.patch.object(Program, "launch", spy), contextlib.suppress(Interrupted):
        yield calls

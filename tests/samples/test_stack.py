"""Stacks and requests: what they accept, and what they refuse by name."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxade as ja

MEDIUM, GLASS = ja.Medium((12, 8, 5), 0.85, 0.01, 1.4), ja.Clear(n=1.5)
LAYER = ja.Layer(MEDIUM, 2)
STACK = ja.Stack([ja.Layer(GLASS, 1), LAYER], n_ext=(1, 1.33))
IN_OIL = ja.Slab(MEDIUM, 2, n_ext=1.6)


def spoiled(where, value):
    return eqx.tree_at(where, STACK, np.array(value))


BAD = [
    (lambda: ja.Stack([]), ValueError, "layers is empty"),
    (lambda: ja.Stack(LAYER), TypeError, "layers must be a list of ja.Layer, got Layer"),
    (lambda: ja.Stack([LAYER, MEDIUM]), TypeError, r"layers\[1\] must be a ja.Layer"),
    (lambda: ja.Stack([ja.Layer(MEDIUM), LAYER]), ValueError, r"layers\[0\] has no thickness"),
    (lambda: ja.Stack([LAYER, ja.Layer(GLASS)]), ValueError, r"layers\[1\] is a clear half-space"),
    (
        lambda: ja.Stack([ja.Layer(MEDIUM)], (1, 1.5)),
        ValueError,
        "ends in a half-space must be one",
    ),
    (lambda: ja.Layer(MEDIUM, 0), ValueError, "thickness of a layer must be positive"),
    (lambda: ja.Layer(ja.MacroscopicMedium(50, 1, 2), 1), TypeError, "cannot hold a Macroscopic"),
    (lambda: ja.Clear(-1), ValueError, "n must be positive"),
    (
        lambda: ja.unscattered(spoiled(lambda s: s.layers[1].thickness, -1.0)),
        ValueError,
        r"layers\[1\].thickness must be positive",
    ),
    (
        lambda: ja.unscattered(spoiled(lambda s: s.layers[1].medium.mua, -1.0)),
        ValueError,
        r"layers\[1\].medium.mua must be",
    ),
    (
        lambda: ja.unscattered(spoiled(lambda s: s.layers[0].thickness, [1.0, 2])),
        ValueError,
        "vmap",
    ),
    (lambda: ja.unscattered(STACK, incidence=30), ValueError, "incidence must be .* in radians"),
    (
        lambda: ja.unscattered(STACK, incidence=[0, 1, 2]),
        ValueError,
        "incidence must be one number",
    ),
    (lambda: ja.unscattered(STACK, incidence="lambert"), ValueError, 'or "diffuse"'),
    (
        lambda: ja.unscattered(IN_OIL, incidence=1.2),
        ValueError,
        "incidence of 1.2 rad cannot enter",
    ),
    (lambda: ja.unscattered(STACK, aperture=0), ValueError, "aperture must be positive"),
    (lambda: ja.fluence(STACK, z=3.1), ValueError, "z must be inside the slab, from 0 to 3"),
]


@pytest.mark.parametrize(("call", "error", "message"), BAD, ids=[text for *_, text in BAD])
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_stack_is_a_pytree_of_its_numbers():
    leaves, structure = jax.tree.flatten(STACK)
    assert sum(leaf.size for leaf in leaves) == 2 + 7 + 2
    assert jax.tree.unflatten(structure, [None] * len(leaves)).layers[1].thickness is None
    assert jax.tree.map(lambda leaf: 2 * leaf, STACK).thickness == 6


def test_a_beam_along_the_normal_needs_no_other_solver():
    slab = ja.Slab(ja.Medium(2), 20)
    assert ja.reflectance(slab, incidence=(0, 1)) == ja.reflectance(slab)

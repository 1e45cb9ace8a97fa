"""Media and samples inside other people's code: scan, checkpoint, optax and Equinox.

The truth is the isotropic closed form z0 = 1/(μs (1 − g)), and Contini's total transmittance.
"""

import copy
import io
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxade as ja

TILTED = ((12.0, 1.0, 2.0), (1.0, 8.0, 0.5), (2.0, 0.5, 5.0))
RULE = ja.Quadrature(polar_nodes=8, degrees=4, modes=2, fresnel_nodes=12)
TREES = {
    "medium": ja.Medium((12.0, 8.0, 5.0), g=0.8, mua=0.01, n=1.4),
    "two lobes": ja.Medium(TILTED, phase=ja.TwoTermHenyeyGreenstein(0.9, -0.3, 0.8)),
    "moments": ja.Medium(5.0, phase=ja.LegendreMoments([0.5, 0.25, 0.125])),
    "macroscopic": ja.MacroscopicMedium(TILTED, 0.5, (1.0, 1.2), source_offset=(0.1, 0.0)),
    "slab": ja.Slab(ja.Medium(5.0, g=0.5), 20.0, (1.0, 1.5), quadrature=RULE),
    "half-space": ja.HalfSpace(ja.MacroscopicMedium(20.0, 0.5, 1.0)),
    "instrument": ja.Instrument(64, 0.01, [1.0, 3.0, 2.0], period=12.5),
}
each_tree = pytest.mark.parametrize("tree", TREES.values(), ids=TREES)


def total_transmittance(mus, thickness):
    """For g = 0, matched indices and no absorption: (z0 + ze)/(L + 2 ze), with ze = 2 z0/3."""
    return (5 / 3) / (mus * thickness + 4 / 3)


def stack(*trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


@each_tree
def test_leaves_are_float_arrays_and_may_be_replaced_by_anything(tree):
    leaves, structure = jax.tree.flatten(tree)
    assert all(leaf.dtype == np.float64 for leaf in leaves)
    for placeholder in (object(), -1.0, "label", jax.ShapeDtypeStruct((7,), bool)):
        rebuilt = jax.tree.map(lambda _, value=placeholder: value, tree)
        assert jax.tree.structure(rebuilt) == structure
        assert all(leaf is placeholder for leaf in jax.tree.leaves(rebuilt))
        assert type(tree).__name__ in repr(rebuilt)
    assert eqx.tree_equal(eqx.combine(*eqx.partition(tree, eqx.is_inexact_array)), tree)


@each_tree
def test_copies_and_checkpoints(tree):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, tree)
    file.seek(0)
    loaded = eqx.tree_deserialise_leaves(file, jax.tree.map(np.zeros_like, tree))
    for other in (loaded, copy.deepcopy(tree), pickle.loads(pickle.dumps(tree))):
        assert eqx.tree_equal(other, tree)


@each_tree
def test_keeps_its_types_through_control_flow_and_an_optimiser(tree, precision):
    # Not Adam: its own bias correction fails under strict promotion, whatever the parameters.
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.sgd(1e-3, momentum=0.9))

    def step(carry, flag):
        tree, state = carry
        updates, state = optimizer.update(tree, state, tree)
        tree = jax.lax.cond(flag, optax.apply_updates, lambda tree, _: tree, tree, updates)
        return (tree, state), None

    def train(tree):
        return jax.lax.scan(step, (tree, optimizer.init(tree)), np.array([True, False]))[0][0]

    after = jax.eval_shape(train, tree)
    assert jax.tree.structure(after) == jax.tree.structure(tree)
    for old, new in zip(jax.tree.leaves(tree), jax.tree.leaves(after), strict=True):
        assert (new.shape, new.dtype, new.weak_type) == (old.shape, precision.dtype, False)


def test_new_values_do_not_retrace():
    traces = []
    speed = jax.jit(lambda slab: traces.append(slab) or slab.medium.speed)
    for n in (1, 1.5, np.float64(2), jnp.asarray(2.5)):
        slab = ja.Slab(ja.Medium(3 * n, n=n), 20, quadrature=copy.copy(RULE))
        np.testing.assert_allclose(speed(slab), 299.792458 / n, rtol=1e-14)
    assert len(traces) == 1


def test_scan_over_stacked_slabs_while_carrying_a_rebuilt_medium(precision):
    mus, thickness = np.array([2.0, 3.0, 4.0]), np.array([10.0, 20.0, 30.0])
    slabs = stack(
        *(ja.Slab(ja.Medium(m), d, quadrature=RULE) for m, d in zip(mus, thickness, strict=True))
    )

    def step(medium, slab):
        doubled = ja.Medium(2 * medium.mus, g=medium.g, mua=0.0, n=1)
        return doubled, (ja.source_depth(medium, quadrature=RULE), ja.transmittance(slab))

    last, (z0, total) = jax.lax.scan(step, ja.Medium(1.0, g=0.5), slabs)
    assert last.mus == 8
    assert z0.dtype == total.dtype == precision.dtype
    np.testing.assert_allclose(z0, [2, 1, 0.5], rtol=precision.coefficients)
    np.testing.assert_allclose(total, total_transmittance(mus, thickness), rtol=precision.signals)


@pytest.mark.slow
def test_checkpoint_gives_a_gradient_shaped_like_the_slab():
    slab = ja.Slab(ja.Medium(2.0), 10.0, quadrature=RULE)
    slope = jax.jit(jax.grad(jax.checkpoint(ja.transmittance)))(slab)
    assert jax.tree.structure(slope) == jax.tree.structure(slab)
    common = -(5 / 3) / (2.0 * 10.0 + 4 / 3) ** 2
    np.testing.assert_allclose([slope.medium.mus, slope.thickness], [10 * common, 2 * common], 1e-6)


def test_vmap_returns_a_batch_and_takes_axes_shaped_like_a_medium():
    mus = np.array([1.0, 2.0, 4.0])
    batch = jax.vmap(lambda mus: ja.Medium(mus, g=0.5))(mus)
    assert batch.g.shape == (3,)
    one = ja.Medium(1.0, g=0.75)
    axes = eqx.tree_at(lambda m: m.mus, jax.tree.map(lambda _: None, one), 0, is_leaf=is_none)
    partly = eqx.tree_at(lambda m: m.mus, one, mus)
    np.testing.assert_allclose(jax.vmap(ja.source_depth, (axes,))(partly), 4 / mus, rtol=1e-6)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        ja.source_depth(batch)  # its three values of mus are not one anisotropic medium


def is_none(value):
    return value is None


class Detector(eqx.Module):
    slab: ja.Slab
    gain: jax.Array
    name: str

    def __call__(self):
        return self.gain * ja.transmittance(self.slab)


@jax.enable_x64(False)
def test_optax_trains_part_of_an_equinox_module_in_float32():
    model = Detector(ja.Slab(ja.Medium(2.0), 10.0, quadrature=RULE), jnp.asarray(3.0), "diode")
    is_free = eqx.tree_at(lambda m: m.slab.medium.mus, jax.tree.map(lambda _: False, model), True)
    free, frozen = eqx.partition(model, is_free)
    optimizer = optax.sgd(2.0)

    def loss(free):
        return jnp.log(eqx.combine(free, frozen)() / (3 * total_transmittance(3.0, 10.0))) ** 2

    @eqx.filter_jit
    def step(free, state):
        updates, state = optimizer.update(eqx.filter_grad(loss)(free), state)
        return eqx.apply_updates(free, updates), state

    state = optimizer.init(free)
    for _ in range(40):
        free, state = step(free, state)
    trained = eqx.combine(free, frozen)
    assert trained.slab.medium.mus.dtype == np.float32
    np.testing.assert_allclose(trained.slab.medium.mus, 3.0, rtol=1e-3)
    assert (trained.slab.thickness, trained.gain, trained.name) == (10, 3, "diode")


def test_an_update_that_leaves_the_valid_range_is_never_a_number():
    medium = ja.Medium(2.0, g=0.5)
    stepped = optax.apply_updates(medium, jax.tree.map(lambda leaf: 1.5 * leaf, medium))
    assert stepped.g == 1.25
    assert np.isnan(jax.jit(ja.source_depth)(stepped))
    with pytest.raises(ValueError, match="g must be strictly between"):
        ja.source_depth(stepped)


def test_a_float32_network_keeps_its_precision_when_float64_is_on():
    def decode(mus):
        return ja.transmittance(ja.Slab(ja.Medium(mus, g=0.8, n=1.4), 20.0), t=np.float32([1, 2]))

    assert jax.eval_shape(jax.jacrev(decode), np.float32([12, 8, 5])).dtype == np.float32
    assert jax.eval_shape(decode, np.float32([12, 8, 5])).dtype == np.float32

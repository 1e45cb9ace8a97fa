"""A store takes results from the same function and grid, however they round, and from no other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sweep_support.cases import watched
from sweep_support.stores import assert_refused, begin

import jaxade as ja
from jaxade._kernels.fingerprint import fingerprint
from jaxade._sweep.program import Program

X = {"x": np.linspace(1.0, 2.0, 128)}
TABLE = np.geomspace(1, 50, 40)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def completes(fn, axes, path, **options):
    """Resume, and check that the first chunk was kept and the rest computed."""
    with watched() as calls:
        result = ja.sweep(fn, axes, path, **options)
    assert calls[0][0] == 64
    return result


CONSTANTS = {
    "slightly": (lambda c: lambda x: c * x, 20.0, 20.001, "was 20 is now 20.00"),
    "in one cell": (lambda c: lambda x: jnp.where(x == 1, c, x), 5.0, 6.0, "was 5 is now 6"),
    "in pending cells": (lambda c: lambda x: jnp.minimum(x, c), np.inf, 1.9, "was inf is now 1.8"),
    "under jit": (lambda c: lambda x: jax.jit(lambda y: y + c)(x), 1e-9, 2e-9, "is now 1.99"),
    "an integer": (lambda c: lambda x: x.astype(int) + c, 10**9, 10**9 + 1, "now 1000000001"),
    "an array": (lambda c: lambda x: (x * c).sum(), TABLE, TABLE[::-1], "of 40 numbers"),
    "a complex": (lambda c: lambda x: x.astype(complex) * c, 1 + 2j, 1 + 3j, "of 2 numbers"),
}


@pytest.mark.parametrize("case", CONSTANTS)
def test_a_changed_constant_is_refused(path, float32, case):
    make, old, new, message = CONSTANTS[case]
    begin(make(old), X, path)
    assert_refused(f"another function.*{message}", make(new), X, path)
    completes(make(old), X, path, chunk_size=7)


def test_a_change_in_the_tail_is_refused(path, float32, recorded):
    def decay(rate):
        return lambda x: {"large": 1e9 * x, "curve": jnp.exp(-x * TABLE) + 1e-20 * x**rate}

    begin(decay(1), X, path, recorded=recorded)
    assert_refused("another function.*result.curve", decay(2), X, path)


@pytest.mark.slow
def test_a_thinner_slab_is_refused_and_a_tilted_medium_resumes(tmp_path, float32, recorded):
    def slab(thickness):
        at = {"x": 2.0, "y": 0.0, "t": np.linspace(0.005, 3, 64)}
        return lambda x: ja.reflectance(ja.Slab(ja.Medium(x, mua=0.001, n=1.4), thickness), **at)

    def offset(x):  # zero but for rounding
        return ja.transport(ja.Medium.uniaxial(9 * x, 8.0, (0.6, 0.8, 0), g=0.8)).source_offset

    begin(slab(20.0), X, tmp_path / "slab", recorded=recorded)
    assert_refused("another function", slab(19.0), X, tmp_path / "slab")
    completes(slab(20.0), X, tmp_path / "slab", chunk_size=7)
    begin(offset, X, tmp_path / "offset", recorded=recorded)
    assert abs(completes(offset, X, tmp_path / "offset", chunk_size=7)[:]).max() < 1e-6


@pytest.mark.parametrize("chunk_size", [1, 1000])
def test_the_cells_checked_do_not_shrink_with_the_chunk(path, chunk_size):
    axes = {"x": np.arange(2000.0)}
    begin(lambda x: x, axes, path, chunk_size=100, calls=19)

    def changed(x):
        return jnp.where((x > 700) & (x < 760), 0, x)

    assert_refused("another function", changed, axes, path, chunk_size=chunk_size)


def test_a_jump_at_every_cell_is_not_taken_for_noise(path):
    axes = {"x": np.arange(100.0)}
    begin(lambda x: (jnp.floor(x), x >= 7), axes, path)
    assert_refused("result.0", lambda x: (jnp.floor(x) + 1, x >= 7), axes, path)
    assert_refused("result.1", lambda x: (jnp.floor(x), x > 7), axes, path)


def test_a_changed_callback_is_refused(path):
    def make(scale):
        return lambda x: jax.pure_callback(lambda x: scale * x, x, x, vmap_method="expand_dims")

    begin(make(2), X, path)
    assert_refused("another function", make(3), X, path)
    completes(make(2), X, path)


REWRITES = {
    "only noise": (
        lambda x: jnp.sin(x) ** 2 + jnp.cos(x) ** 2 - 1,
        lambda x: (jnp.sin(x) ** 2 - 1) + jnp.cos(x) ** 2,
    ),
    "a root": (
        lambda x: jnp.exp(jnp.log(x)) ** 2 - X["x"][9] ** 2,
        lambda x: x * x - X["x"][9] ** 2,
    ),
    "a root with a biased term": (lambda x: x * 1.0001 - 1.5, lambda x: x - 1.5),
    "a zero made exact": (lambda x: (x, jnp.exp(jnp.log(x)) - x), lambda x: (x, 0 * x)),
    "fixed noise": (lambda x: (x, 1e-17), lambda x: (x + 0, -3e-17)),
    "underflow": (lambda x: jnp.exp(-x * TABLE) ** 2, lambda x: jnp.exp(-2 * x * TABLE)),
}


@pytest.mark.parametrize("case", REWRITES)
def test_other_rounding_is_accepted(path, float32, case):
    old, new = REWRITES[case]
    begin(old, X, path)
    completes(new, X, path)


def test_the_same_trace_is_not_computed_again(path, monkeypatch):
    def chaos(x):
        return jax.lax.fori_loop(0, 200, lambda _, y: 3.9 * y * (1 - y), x / 3)

    def with_a_log(x):
        jax.debug.callback(lambda _: None, x + 5)
        return chaos(x)

    begin(chaos, X, path)
    monkeypatch.delattr(Program, "evaluate")
    completes(with_a_log, X, path, chunk_size=5)


def test_constants_may_round_differently_on_another_cpu(path):
    begin(lambda x: x * TABLE.copy() + np.pi, X, path)
    completes(lambda x: x * np.nextafter(TABLE, 0) + np.nextafter(np.pi, 4), X, path)


@pytest.mark.parametrize("version", ["jax.__version__", "jaxade._sweep.cell.__version__"])
def test_a_new_release_is_judged_by_its_results(path, monkeypatch, version):
    def make(guard, scale=1.0):
        return lambda x: scale / jnp.maximum(x, guard)

    begin(make(1e-30), X, path)
    monkeypatch.setattr(version, "99.0.0")
    assert_refused("another function.*holds", make(1e-20, scale=1.00001), X, path)
    completes(make(1e-20), X, path)


def test_a_store_of_the_first_release_learns_its_function(path):
    begin(lambda x: 2 * x, X, path, recorded=False)
    begin(lambda x: 2 * x, X, path, chunk_size=1)
    assert_refused("a constant", lambda x: 2.00000001 * x, X, path)


def test_results_mixed_on_purpose_vouch_for_neither_function(path):
    begin(lambda x: 2 * x, X, path)
    with watched(stop_after=1):
        ja.sweep(lambda x: 3 * x, X, path, chunk_size=10, verify=False)
    assert_refused("another function", lambda x: 2 * x, X, path)
    assert_refused("another function", lambda x: 3 * x, X, path)


def test_a_store_without_results_takes_any_function(path):
    begin(lambda x: 2 * x, X, path, calls=0)
    np.testing.assert_array_equal(ja.sweep(lambda x: 3 * x, X, path), 3 * X["x"])


@pytest.mark.parametrize("x64", [False, True])
def test_an_axis_may_differ_in_its_last_bit(path, x64):
    here = np.geomspace(0.1, 100, 128)
    with jax.enable_x64(x64):
        begin(lambda x: 2 * x, {"x": here}, path)
        further = here * (1 + (1e-13 if x64 else 1e-6) * (np.arange(128) == 7))
        assert_refused(r"another grid: its x\[7\]", lambda x: 2 * x, {"x": further}, path)
        completes(lambda x: 2 * x, {"x": np.nextafter(here, 1e3)}, path)


def test_fingerprints_follow_what_is_computed():
    table = np.arange(3.0)
    look_up = jax.jit(lambda i: jnp.asarray(table)[i])
    different = [
        fingerprint(lambda x: x + x, np.float32(1)),
        fingerprint(lambda x: x + x, np.float64(1)),
        fingerprint(lambda x: x + 1, 1.0),
        fingerprint(lambda x: x + 2, 1.0),
        fingerprint(lambda x: x**2, 1.0),
        fingerprint(lambda x: x**3, 1.0),
        fingerprint(lambda x, y: x - y, 1.0, 1.0),
        fingerprint(lambda x, y: y - x, 1.0, 1.0),
        fingerprint(lambda x: x.astype(np.int8), 1.0),
        fingerprint(lambda x: x.astype(np.int16), 1.0),
        fingerprint(look_up, 1),
    ]
    assert len(set(different)) == len(different)
    assert fingerprint(lambda x: [x * 7, x + 1][1], 5.0) == different[2]
    assert fingerprint(look_up, 2) == different[-1]

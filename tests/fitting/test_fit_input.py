"""A fit takes data, masks and bounds as users hold them. Each form must match its plain twin."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")

T = np.linspace(0, 3, 20)
START = np.array([500.0, 1, 1])
GAINS = np.array([[1.0], [2.0]])
COUNTS = np.random.default_rng(0).poisson(GAINS * 1000 * np.exp(-2 * T) + 3).astype(float)
GOOD = np.arange(COUNTS.size).reshape(COUNTS.shape) % 17 != 3
SPIKED = np.where(GOOD, COUNTS, 5e4)
MASKED = np.ma.array(SPIKED, mask=~GOOD)


def stacked(p):
    return GAINS * p[0] * jnp.exp(-p[1] * T)[None] + p[2]


def listed(p):
    return list(stacked(p))


def named(p):
    return dict(zip("ab", stacked(p), strict=True))


def labelled(array):
    return xr.DataArray(array, dims=("curve", "time"))


def assert_same(result, twin):
    assert result.converged
    assert_allclose(np.hstack(jax.tree.leaves(result.params)), twin.params, rtol=1e-9)


FORMS = {
    "rows": (stacked, list(SPIKED), list(GOOD)),
    "nested lists": (stacked, SPIKED.tolist(), GOOD.tolist()),
    "rows of data alone": (stacked, tuple(SPIKED), GOOD),
    "an array for a list": (listed, SPIKED, GOOD),
    "a tuple for a list": (listed, tuple(SPIKED), GOOD.tolist()),
    "big-endian": (stacked, SPIKED.astype(">f8"), GOOD),
    "big-endian rows": (listed, list(SPIKED.astype(">f4")), GOOD),
    "JAX": (stacked, jnp.asarray(SPIKED), jnp.asarray(GOOD)),
    "a table": (stacked, pd.DataFrame(SPIKED), pd.DataFrame(GOOD)),
    "a nullable table": (
        stacked,
        pd.DataFrame(SPIKED, dtype="Int64"),
        pd.DataFrame(GOOD, dtype="boolean"),
    ),
    "series": (stacked, list(map(pd.Series, SPIKED)), list(map(pd.Series, GOOD))),
    "columns by name": (named, *(pd.DataFrame({"b": a[1], "a": a[0]}) for a in (SPIKED, GOOD))),
    "xarray, mask transposed": (stacked, labelled(SPIKED), labelled(GOOD).T),
    "a dataset": (
        named,
        *(xr.Dataset({"a": ("t", a[0]), "b": ("t", a[1])}) for a in (SPIKED, GOOD)),
    ),
    "masked data": (stacked, MASKED, None),
    "masked rows": (stacked, list(MASKED), None),
    "masked rows for a list": (listed, MASKED, None),
    "masked in a dict": (named, {"a": MASKED[0], "b": MASKED[1]}, None),
    "masked numbers": (stacked, [list(row) for row in MASKED], None),
    "a masked mask": (stacked, SPIKED, MASKED > -1),
}


@pytest.mark.parametrize("form", FORMS)
def test_data_and_masks(form):
    model, data, mask = FORMS[form]
    result = ja.fit(model, START, data, mask=mask)
    assert_same(result, ja.fit(stacked, START, COUNTS, mask=GOOD))
    assert jax.tree.structure(result.prediction) == jax.tree.structure(model(START))


def test_a_masked_sigma_leaves_its_point_out():
    twin = ja.fit(stacked, START, COUNTS, "gaussian", mask=GOOD, sigma=np.sqrt(COUNTS + 1))
    sigma = np.ma.array(np.sqrt(SPIKED + 1).astype(">f8"), mask=~GOOD)
    assert_same(ja.fit(stacked, START, SPIKED, "gaussian", sigma=sigma), twin)


def test_a_big_endian_array_inside_the_model():
    def model(t, p):
        return GAINS * p[0] * jnp.exp(-p[1] * t)[None] + p[2]

    native, swapped = (
        ja.fit(jax.tree_util.Partial(model, t), START, COUNTS) for t in (T, T.astype(">f8"))
    )
    assert_same(swapped, native)


PAIRS = np.array([[0, 990], [0, 9], [0, np.inf]])
BOUNDS = {
    "rows": PAIRS,
    "columns": PAIRS.T,
    "JAX": jnp.asarray(PAIRS),
    "a list of arrays": list(PAIRS),
    "with None": np.array([[0, 990], [0, 9], [0, None]]),
    "a table": pd.DataFrame(PAIRS),
    "one pair": np.array([0, 990]),
}


@pytest.mark.parametrize("form", BOUNDS)
def test_bounds_as_arrays(form):
    result = ja.fit(stacked, START, COUNTS, bounds=BOUNDS[form])
    assert result.at_bound.tolist() == [True, False, False]
    assert_allclose(
        result.params, ja.fit(stacked, START, COUNTS, bounds=PAIRS.tolist()).params, rtol=1e-3
    )


def test_a_square_array_has_a_pair_in_each_row():
    def fit(**options):
        return ja.fit(jnp.asarray, np.ones(2), [9.0, -9.0], "gaussian", sigma=1, **options).params

    assert_allclose(fit(bounds=np.array([[0, 2], [-3, 4]])), [2, -3], atol=0.02)
    assert_allclose(fit(priors=np.array([[1, 1], [3, 1]])), [5, -3], atol=1e-3)


def test_a_table_of_starts_and_bounds_goes_by_name():
    def model(p):
        return stacked([p["peak"], p["rate"], p["floor"]])

    table = pd.DataFrame(np.c_[START, PAIRS], ["peak", "rate", "floor"], ["start", "low", "high"])
    result = ja.fit(model, table["start"], COUNTS, bounds=table[["low", "high"]])
    assert result.at_bound == {"peak": True, "rate": False, "floor": False}
    with pytest.raises(ValueError, match="or a dict as start is"):
        ja.fit(model, table["start"], COUNTS, bounds=PAIRS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": np.ma.masked_less(START, 2)}, "start has masked entries"),
        ({"bounds": np.ma.masked_invalid(PAIRS)}, "bounds has masked entries"),
        ({"bounds": np.ones((4, 2))}, "follow the structure of start"),
        ({"data": [COUNTS[0], COUNTS[1, 1:]]}, r"the data have shape \[\(20,\), \(19,\)\]"),
        ({"data": COUNTS - 5}, "add it back.*clip the negative bins would bias"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        ja.fit(**{"model": stacked, "start": START, "data": COUNTS, **change})


def test_an_optimiser_that_needs_other_parameters_is_refused():
    with pytest.raises(TypeError, match="This optimizer cannot drive the fit"):
        ja.fit(stacked, START, COUNTS, optimizer=optax.lookahead(optax.adam(0.02), 5, 0.5))


@pytest.mark.slow
def test_an_optimiser_that_needs_the_loss_itself():
    result = ja.fit(
        lambda p: p * np.ones(4), 1.0, [3, 4, 5, 4], optimizer=optax.contrib.sophia(0.02)
    )
    assert result.converged
    assert_allclose(result.params, 4, atol=0.1)

"""One short use of each library that jaxade depends on. `make test-lowest` runs it on old ones."""

from pathlib import Path

import jax
import numpy as np
import optax
import pytest
import xarray
from numpy.testing import assert_allclose

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")


def test_a_signal_and_its_slope():
    slab = ja.Slab(ja.Medium(2.0), 10.0)
    value, slopes = jax.value_and_grad(ja.transmittance)(slab)
    assert_allclose(value, (1 / 2 + 1 / 3) / (10 + 2 / 3), rtol=1e-6)
    assert_allclose(slopes.thickness, -value / (10 + 2 / 3), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:::(matplotlib|pyparsing)")  # old matplotlib, new pyparsing
def test_a_fit_by_optax_and_its_plot():
    x = np.arange(1.0, 6.0)
    result = ja.fit(lambda a: a * x, 1.0, 3 * x, optimizer=optax.adam(0.1))
    assert_allclose(result.params, 3, rtol=1e-2)
    assert_allclose(ja.plot.fit(result, x).axes[0].lines[0].get_ydata(), 3 * x)


def test_xarray_opens_finished_and_unfinished_stores_with_boolean_results(tmp_path):
    path = tmp_path / "sweep.zarr"
    ja.sweep(lambda a: {"large": a > 1}, {"a": np.arange(3.0)}, path)
    assert xarray.open_zarr(path)["large"].values.tolist() == [False, False, True]
    begun = xarray.open_zarr(Path(__file__).parent / "data" / "sweep" / "format1.zarr")
    assert begun["large"].values.shape == (23, 7)

"""Whatever takes an array takes it in any ordinary container, and never drops a mask."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")

TENSOR = np.array([[12.0, 1, 2], [1, 8, 0], [2, 0, 5]])
VECTOR = np.array([1.0, 2, 4])
SLAB = ja.Slab(ja.MacroscopicMedium(70, z0=0.5, ze=1), 20)

CONTAINERS = {
    "big-endian": lambda a: a.astype(">f8"),
    "big-endian integers": lambda a: a.astype(">i2"),
    "rows": list,
    "nothing masked": np.ma.array,
    "xarray": xr.DataArray,
    "pandas": lambda a: pd.Series(a) if a.ndim == 1 else pd.DataFrame(a),
    "nullable pandas": lambda a: (pd.Series if a.ndim == 1 else pd.DataFrame)(a, dtype="Float64"),
}
USES = {
    "mus": (TENSOR, lambda a: ja.Medium(a).mus),
    "direction": (VECTOR, lambda a: ja.Medium.uniaxial(4, 12, a).mus),
    "t": (VECTOR, lambda a: ja.transmittance(SLAB, t=a)),
    "response": (VECTOR, lambda a: ja.Instrument(4, 0.1, a).response),
    "x": (VECTOR, lambda a: ja.integrate_bins(lambda x: x**2, x=a)),
}


@pytest.mark.parametrize("name", USES)
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_give_what_a_plain_array_gives(container, name):
    array, use = USES[name]
    assert_array_equal(use(CONTAINERS[container](array)), use(array))


@pytest.mark.parametrize("name", USES)
@pytest.mark.parametrize("wrap", [lambda a: a, list], ids=["whole", "rows"])
def test_masked_entries_are_refused(wrap, name):
    array, use = USES[name]
    with pytest.raises(ValueError, match=f"{name} has masked entries"):
        use(wrap(np.ma.masked_equal(array, 2)))


def test_foreign_rows_beside_a_traced_one():
    def tensor(row):
        return ja.Medium([row, TENSOR[1].astype(">f8"), pd.Series(TENSOR[2])]).mus

    assert_array_equal(jax.jit(tensor)(TENSOR[0]), TENSOR)


def test_a_missing_value_in_a_table_is_refused():
    with pytest.raises((TypeError, ValueError), match="t must be"):
        ja.transmittance(SLAB, t=pd.Series([1.0, None], dtype="Float64"))

"""Tests run in float64 under strict promotion. The `precision` fixture adds a float32 run."""

import os
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest

os.environ.setdefault("MPLBACKEND", "agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


class Precision(NamedTuple):
    dtype: type
    coefficients: float  # the promised relative errors
    signals: float
    tail: float  # how far below its peak a signal keeps that promise


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A float32 twin compiles everything again, so `make test` keeps those of the references."""
    for item in items:
        is_twin = "precision" in item.fixturenames and "float32" in item.name
        if is_twin and "reference" not in item.name:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(
    params=[Precision(np.float64, 1e-6, 1e-5, 1e-20), Precision(np.float32, 5e-5, 1e-3, 1e-10)],
    ids=["float64", "float32"],
)
def precision(request):
    with jax.enable_x64(request.param.dtype is np.float64):
        yield request.param


@pytest.fixture
def quick_compile():
    """For tests that spend their time in the compiler and next to none in what it makes."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def shared_data():
    """Other people's measurements and simulations, which live beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("third-party data not found in ../shared/data")
    return folder

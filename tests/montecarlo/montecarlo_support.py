"""What the tests of Monte Carlo share."""

import jax
import numpy as np
import pytest

C = 299.792458


@pytest.fixture(autouse=True)
def single_precision(request):
    """Faster, and the harder case. Tests that ask for `precision` get both."""
    if "precision" in request.fixturenames:
        yield
    else:
        with jax.enable_x64(False):
            yield


def assert_within_error(estimate, expected, other_error=0.0):
    excess = abs(estimate.value - expected) - 4 * np.hypot(estimate.stderr, other_error)
    assert np.all(excess <= 0), (estimate, expected)

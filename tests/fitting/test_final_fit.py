"""The manual's recipe for a final result, on Monte Carlo counts of a slab ten ℓ* thick."""

import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import DATA

import jaxade as ja


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxade.QuadratureWarning")  # for the far tails
def test_radiative_transfer_removes_the_bias_of_diffusion_theory():
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "final_fit.py")
    fast, start, mus = example["fast"], example["START"], example["MUS"]
    counts = np.load(DATA / "final_fit.npz")["counts"]

    biased = ja.fit(fast, start, counts, bounds=(0, None), mask=example["GATES"][1:] > 0.26)
    assert biased.reduced_chi2 < 1.03
    assert biased.params["mus"][2] < mus[2] - 30 * biased.stderr["mus"][2]

    result = ja.fit(example["exact"], start, counts, bounds=(0, None), surrogate=fast)
    assert result.converged
    assert result.evaluations <= 5
    assert result.error_scale == 1
    assert_allclose(result.params["mus"], mus, rtol=3e-3)
    assert (abs(result.params["mus"] - mus) < 3 * result.stderr["mus"]).all()

    # The errors come from the surrogate's slopes. They must be those that the true slopes give,
    # for which a coarse rule is enough.
    coarse = partial(example["model"], ja.RadiativeTransfer(polar_nodes=6, azimuths=8))
    found, mean = np.append(result.params["mua"], result.params["mus"]), np.ravel(result.prediction)
    points = found * (1 + 1e-2 * np.eye(5, 4, -1))
    lit = np.asarray(mean) > 1  # the tails add no information, and may be cut off
    here, *moved = (np.asarray(coarse({"mua": p[0], "mus": p[1:]})).ravel()[lit] for p in points)
    slopes = np.log(np.array(moved) / here) / (np.log(1.01) * found[:, None])
    least = np.sqrt(np.diag(np.linalg.inv(slopes * np.asarray(mean)[lit] @ slopes.T)))
    assert_allclose(np.sqrt(np.diag(result.covariance)), least, rtol=0.1)

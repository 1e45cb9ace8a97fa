import itertools
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from scipy.special import elliprf, eval_legendre
from truth import COEFFICIENTS

import jaxade as ja


def errors_against_reference(rule, cases):
    """The true and the estimated error of each case, under jit."""
    columns = [np.array([case[name] for case in cases]) for name in ("mus", "g", "n", "n_ext")]
    found = jax.jit(
        jax.vmap(lambda mus, g, n, out: ja.transport(ja.Medium(mus, g, n=n), out, quadrature=rule))
    )(*columns)
    errors = [
        abs(getattr(found, name) / np.array([case[name] for case in cases]) - 1)
        for name in ("mean_free_path", "z0", "ze")
    ]
    diagonals = np.diagonal([case["diffusion"] for case in cases], axis1=1, axis2=2)
    errors.append(abs(np.diagonal(found.diffusion, axis1=1, axis2=2) / diagonals - 1).max(1))
    return np.max(errors, axis=0), np.asarray(found.error)


@pytest.mark.parametrize(("anisotropy", "rtol"), [(4, 1e-2), (10, 1e-3), (10, 1e-8), (100, 1e-4)])
@pytest.mark.slow
def test_rules_converge_and_their_estimate_is_honest(anisotropy, rtol):
    rule = ja.Quadrature.for_accuracy(anisotropy=anisotropy, g=0.99, rtol=rtol)
    cases = COEFFICIENTS["aligned"]
    true, estimated = errors_against_reference(rule, cases)
    in_range = np.array([case["anisotropy"] <= anisotropy for case in cases])
    assert (true[in_range] < rtol).all()
    assert (estimated[in_range] < rtol).all()
    assert (true <= estimated + 1e-9).all()  # beyond the range too
    assert estimated[in_range].max() > rtol / 10  # the rule is no larger than it has to be


@pytest.mark.slow
def test_default_rule_over_its_whole_range():
    shapes = [m for m in itertools.product((1.0, 3.0, 10.0), repeat=3) if {1, 10} <= set(m)]
    cases = list(itertools.product(shapes, (-0.9, -0.5, 0.0, 0.8, 0.99), (0.6, 1.0001, 1.15, 3.5)))
    columns = [np.array(column) for column in zip(*cases, strict=True)]

    def run(rule, form=lambda mus: mus):
        def one(mus, g, n):
            found = ja.transport(ja.Medium(form(mus), g, n=n), quadrature=rule)
            return jax.numpy.array([*found.diffusion.diagonal(), found.z0, found.ze]), found.error

        return jax.vmap(one)(*columns)

    truth, _ = run(ja.Quadrature.for_accuracy(anisotropy=10, g=0.99, rtol=1e-8))
    for found, estimated in (run(None), run(None, jax.numpy.diag)):
        assert (abs(found / truth - 1).max(1) <= estimated).all()
        assert estimated.max() < 1e-6


@pytest.mark.parametrize("mus", [(1, 1, 1000), (1000, 1000, 1), (1, 1000, 30)])
@pytest.mark.slow
def test_anisotropy_1000(mus):
    rule = ja.Quadrature.for_accuracy(anisotropy=1000, g=0.9, rtol=1e-5)
    found = ja.transport(ja.Medium(mus, 0.9), quadrature=rule)
    x, y, z = mus
    assert_allclose(found.mean_free_path, elliprf(x * y, y * z, z * x), rtol=1e-5)

    degrees = np.arange(1, 260, 2)

    def terms(cos):
        length = ((x + (z - x) * cos**2) * (y + (z - y) * cos**2)) ** -0.5
        return (2 * degrees + 1) * eval_legendre(degrees, cos) * cos * length

    parts, _ = quad_vec(terms, 0, 1, epsrel=1e-10)
    assert_allclose(found.z0, 1 / z + parts @ (0.9**degrees / (1 - 0.9**degrees)), rtol=1e-5)


def test_a_plain_call_beyond_the_range_names_a_rule_that_works():
    case = COEFFICIENTS["aligned"][-2]
    medium = ja.Medium(case["mus"], case["g"], n=case["n"])
    with pytest.warns(ja.QuadratureWarning, match="anisotropy 100") as record:
        ja.source_depth(medium)
    assert record[0].filename == __file__
    rule = eval(re.search(r"quadrature=(.*)\.$", str(record[0].message))[1])
    assert_allclose(ja.source_depth(medium, quadrature=rule), case["z0"], rtol=1e-6)


def test_samples_and_constants_under_jit_warn_too():
    medium = ja.Medium((100, 100, 1))
    with pytest.warns(ja.QuadratureWarning):
        ja.reflectance(ja.HalfSpace(medium))
    with pytest.warns(ja.QuadratureWarning):
        jax.eval_shape(lambda scale: scale * ja.mean_free_path(medium), 1.0)
    with pytest.warns(ja.QuadratureWarning, match="stops at anisotropy 1000"):
        ja.transport(ja.Medium((1, 1, 5000)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"anisotropy": 1001}, "from 1 to 1000"),
        ({"anisotropy": 0.5}, "from 1 to 1000"),
        ({"anisotropy": np.nan}, "from 1 to 1000"),
        ({"g": 1}, "g must"),
        ({"rtol": 0}, "rtol must"),
    ],
)
def test_impossible_rules_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ja.Quadrature.for_accuracy(**arguments)


def test_a_rule_is_static():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(ja.Quadrature.for_accuracy)(10.0)
    with pytest.raises(ValueError, match="polar_nodes must be a positive integer"):
        ja.Quadrature(polar_nodes=0)

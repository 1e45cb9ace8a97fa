import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quadax
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from scipy.special import elliprc, elliprd, elliprf
from truth import COEFFICIENTS, LIGHT, diffusion_over_speed, legendre_moments, persistence_vectors

import jaxade as ja

CASES = COEFFICIENTS["aligned"] + COEFFICIENTS["rotated"]
TURN = Rotation.from_euler("ZYZ", (30, 40, 50), degrees=True).as_matrix()
seeded = settings(derandomize=True, deadline=None, max_examples=25, database=None)
principal_values = st.tuples(*[st.floats(1, 10)] * 3)
asymmetries = st.floats(-0.9, 0.99)


def assert_tensors_close(found, expected, rtol):
    diagonal = np.sqrt(np.diag(expected))
    scale = np.outer(diagonal, diagonal)
    assert_allclose(np.asarray(found) / scale, expected / scale, rtol=0, atol=rtol)


def test_reference_coefficients(precision):
    for case in CASES:
        rule = ja.Quadrature.for_accuracy(100) if case["anisotropy"] > 10.01 else None
        medium = ja.Medium(case["mus"], case["g"], n=case["n"])
        found = ja.transport(medium, case["n_ext"], quadrature=rule)
        assert found.ze.dtype == precision.dtype
        # The bound has to hold too, down to the accuracy of the reference.
        rtol = min(precision.coefficients, float(found.error) + 1e-9)
        for name in ("mean_free_path", "z0", "ze"):
            assert_allclose(getattr(found, name), case[name], rtol=rtol, err_msg=str(case))
        assert_tensors_close(found.diffusion, np.array(case["diffusion"]), rtol)
        lengths = ja.persistence_length(medium, COEFFICIENTS["directions"], quadrature=rule)
        assert_allclose(lengths, case["persistence"], rtol=rtol)


def test_reference_boundary_integrals():
    for case in (case for case in CASES if case["anisotropy"] < 10.01):
        found = ja.boundary_integrals(ja.Medium(case["mus"], case["g"], n=case["n"]), case["n_ext"])
        for value, name, scale in zip(found, "BCXY", "BCBC", strict=True):
            assert abs(value - case[name]) < 1e-6 * case[scale]


def test_single_coefficients_are_those_of_the_one_pass():
    case = COEFFICIENTS["aligned"][23]
    medium = ja.Medium(case["mus"], case["g"], n=case["n"])
    assert_allclose(ja.mean_free_path(medium), case["mean_free_path"])
    assert_allclose(ja.diffusion_tensor(medium), case["diffusion"], atol=1e-9)
    assert_allclose(ja.source_depth(medium), case["z0"])
    assert_allclose(ja.extrapolation_length(medium, n_ext=case["n_ext"]), case["ze"])


def test_authors_matlab_results(shared_data):
    def load(name):
        for row in json.loads((shared_data / "ade_matlab" / name).read_text()):
            yield row, ja.Medium([row[f"mus{i}"] for i in "xyz"], row["g"], n=row["n_in"])

    for row, medium in load("d_tensor_reference.json"):
        assert_allclose(np.diag(ja.diffusion_tensor(medium)), [row[f"D{i}"] for i in "xyz"], 1e-9)
    for row, medium in load("bc_reference.json"):
        found = ja.transport(medium, row["n_ext"])
        assert_allclose(found.z0, row["z0"], rtol=1e-6)
        # Their Fresnel integral runs across the critical angle, which costs them 0.2%.
        assert_allclose(found.ze, row["ze"], rtol=1e-9 if row["n_in"] == row["n_ext"] else 2.5e-3)


@pytest.mark.parametrize("mus", [(12, 8, 5), (1, 1, 10), (10, 10, 1), (1, 10, 10), (3, 3, 3)])
def test_carlson_closed_forms(mus, precision):
    x, y, z = mus
    medium = ja.Medium(mus)
    length = elliprf(x * y, y * z, z * x)
    d = [
        (k * elliprd(j * k, i * j, i * k) + j * elliprd(j * k, i * k, i * j)) / (6 * length)
        for i, j, k in ((x, y, z), (y, z, x), (z, x, y))
    ]
    b = elliprc((z + (x * y) ** 0.5) ** 2, z * (x**0.5 + y**0.5) ** 2) / (2 * length)
    found = ja.transport(medium)
    assert_allclose(found.mean_free_path, length, rtol=precision.coefficients)
    assert_allclose(np.diag(found.diffusion), LIGHT * np.array(d), rtol=precision.coefficients)
    assert_allclose(found.ze, d[2] / 2 / b, rtol=precision.coefficients)
    slopes = jax.grad(lambda mus: jnp.log(ja.mean_free_path(ja.Medium(mus))))(np.array(mus, float))
    assert_allclose(-slopes, d, rtol=precision.coefficients)


@pytest.mark.slow
def test_extrapolation_length_against_adaptive_integrals():
    """Eq. 40 as printed, across the whole range of indices and very close to a match."""
    mus = (1.0, 2.0, 10.0)

    @jax.jit
    def adaptive(n):
        def integrands(cos):
            a2, b2 = (m * (1 - cos**2) + mus[2] * cos**2 for m in mus[:2])
            out = jnp.sqrt(jnp.maximum(1 - n**2 * (1 - cos**2), 0))
            r = ((n * cos - out) / (n * cos + out)) ** 2 + ((n * out - cos) / (n * out + cos)) ** 2
            above = cos**2 * (a2 + b2) / (2 * (a2 * b2) ** 1.5) * (1 + r / 2)
            return jnp.stack([above, cos / jnp.sqrt(a2 * b2) * (1 - r / 2)])

        critical = jnp.sqrt(jnp.abs(1 - 1 / n**2))
        edges = jnp.array([0.0, jnp.minimum(critical, 0.99), 1.0])
        (above, below), _ = quadax.quadgk(integrands, edges, epsabs=0, epsrel=1e-11, max_ninter=200)
        return above / below

    for n in (0.6, 0.9, 0.999, 0.99999, 1.00001, 1.0001, 1.003, 1.05, 1.4, 2.0, 3.5):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            expected = adaptive(n)
        assert_allclose(ja.extrapolation_length(ja.Medium(mus, n=n)), expected, rtol=1e-6)


@pytest.mark.parametrize("g", [-0.9, 0, 0.5, 0.99])
def test_isotropic_limit(g, precision):
    medium = ja.Medium(4, g)
    found, length = ja.transport(medium), 1 / (4 * (1 - g))
    rtol = precision.coefficients
    assert_tensors_close(found.diffusion, LIGHT * length / 3 * np.eye(3), rtol)
    assert_allclose([found.z0, found.ze], [length, 2 * length / 3], rtol=rtol)
    assert_allclose(ja.angular_distribution(medium, (1, 2, 3)), 1 / (4 * np.pi), rtol=rtol)
    assert_tensors_close(ja.simplistic.diffusion_tensor(medium), found.diffusion, rtol)
    assert_allclose(ja.simplistic.transport_length(medium), length, rtol=rtol)


def test_simplistic_formulas():
    medium = ja.Medium((12, 8, 5), 0.85, n=1.4)
    expected = np.diag(LIGHT / 1.4 / (3 * 0.15 * np.array([12, 8, 5])))
    assert_allclose(ja.simplistic.diffusion_tensor(medium), expected)
    assert_allclose(ja.simplistic.diffusion_tensor(medium.rotated(TURN)), TURN @ expected @ TURN.T)
    assert_allclose(ja.simplistic.source_depth(medium), 1 / (5 * 0.15))
    assert_allclose(ja.simplistic.transport_length(medium), 3 * 84.70493485164 * 1.4 / LIGHT)


def test_angular_distribution():
    case = COEFFICIENTS["rotated"][1]
    directions = np.array(COEFFICIENTS["directions"], float).reshape(2, 2, 3)
    s = directions / np.linalg.norm(directions, axis=-1, keepdims=True)
    mus = np.einsum("...i,ij,...j", s, case["mus"], s)
    found = ja.angular_distribution(ja.Medium(case["mus"], case["g"]), 1e200 * directions)
    assert_allclose(found, 1 / (4 * np.pi * case["mean_free_path"] * mus))


def test_persistence_in_many_directions():
    directions = np.random.default_rng(0).normal(size=(30, 40, 3))
    s = (directions / np.linalg.norm(directions, axis=-1, keepdims=True)).reshape(-1, 3)
    expected = (persistence_vectors(np.diag([4, 3, 2]), lambda k: 0.8**k, s) * s).sum(-1)
    found = ja.persistence_length(ja.Medium((4, 3, 2), 0.8), directions)
    assert_allclose(found, expected.reshape(30, 40), rtol=1e-8)


def two_lobes(degree):
    return 0.8 * 0.9**degree + 0.2 * (-0.5) ** degree


SKEWED = legendre_moments(lambda cos: np.exp(12 * cos) + 300 * (1 + cos**2), 40)


@pytest.mark.parametrize(
    ("phase", "moment"),
    [
        (ja.TwoTermHenyeyGreenstein(0.9, -0.5, 0.8), two_lobes),
        (ja.LegendreMoments(SKEWED), lambda degree: SKEWED[degree - 1]),
    ],
    ids=["two-term", "moments"],
)
def test_other_phase_functions(phase, moment, precision):
    tensor = TURN @ np.diag([4.0, 3.0, 2.0]) @ TURN.T
    medium = ja.Medium(tensor, phase=phase)
    found = ja.transport(medium)
    assert_allclose(medium.g, moment(1))
    rtol = precision.coefficients
    assert_tensors_close(found.diffusion, LIGHT * diffusion_over_speed(tensor, moment), rtol)
    (source,) = persistence_vectors(tensor, moment, np.array([[0.0, 0.0, 1.0]]))
    assert_allclose([*found.source_offset, found.z0], source, rtol=0, atol=rtol * source[2])


def test_moments_of_henyey_greenstein_give_its_reference():
    case = COEFFICIENTS["aligned"][7]
    phase = ja.LegendreMoments(case["g"] ** np.arange(1, 200))
    found = ja.transport(ja.Medium(case["mus"], n=case["n"], phase=phase))
    assert_allclose([found.z0, found.ze], [case["z0"], case["ze"]], rtol=1e-6)


def test_constructors_of_full_tensors():
    turned = ja.Medium((5, 10, 20), 0.8, 0.1, 1.4).rotated(TURN)
    assert_allclose(turned.mus, COEFFICIENTS["rotated"][1]["mus"])
    assert (turned.g, turned.mua, turned.n) == (0.8, 0.1, 1.4)
    assert_allclose(turned.anisotropy, 4)
    assert_allclose(turned.rotated(TURN.T).mus, np.diag([5, 10, 20]), atol=1e-12)
    fibres = ja.Medium.uniaxial(along=2, across=10, direction=(3, 0, -3))
    assert_allclose(fibres.mus, COEFFICIENTS["rotated"][2]["mus"])


def test_scaling_and_swapping_axes(precision):
    @seeded
    @given(principal_values, asymmetries, st.floats(-3, 3), st.permutations(range(3)))
    def check(mus, g, decades, order):
        base = ja.transport(ja.Medium(mus, g, n=1.4))
        scaled = ja.transport(ja.Medium(np.array(mus) * 10**decades, g, n=1.4))
        for name in ("mean_free_path", "diffusion", "z0", "ze"):
            expected = getattr(base, name) / 10**decades
            assert_allclose(getattr(scaled, name), expected, rtol=precision.coefficients)
        swapped = ja.transport(ja.Medium(np.array(mus)[order], g, n=1.4))
        expected = np.diag(base.diffusion)[order]
        assert_allclose(np.diag(swapped.diffusion), expected, rtol=2 * precision.coefficients)
        mirrored = ja.transport(ja.Medium((mus[1], mus[0], mus[2]), g, n=1.4))
        assert_allclose([mirrored.z0, mirrored.ze], [base.z0, base.ze], rtol=precision.coefficients)

    check()


@seeded
@given(principal_values, asymmetries, st.tuples(*[st.floats(-3, 3)] * 3))
def test_turning_the_medium_turns_the_tensor(mus, g, vector):
    turn = Rotation.from_rotvec(vector).as_matrix()
    medium = ja.Medium(mus, g)
    expected = turn @ np.asarray(ja.diffusion_tensor(medium)) @ turn.T
    assert_tensors_close(ja.diffusion_tensor(medium.rotated(turn)), expected, 1e-6)

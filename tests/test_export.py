"""What can be proved about GPUs and TPUs without one: the text that JAX lowers for them.

Each function is lowered in float32 together with its gradient in every argument.
"""

import inspect
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxade as ja

PLATFORMS = ("cuda", "tpu")
TENSORS = {
    "aligned": (12.0, 8.0, 5.0),
    "full": ((12.0, 1.0, 2.0), (1.0, 8.0, 0.5), (2.0, 0.5, 5.0)),
}
PHASES = {
    "one lobe": ja.HenyeyGreenstein(0.8),
    "two lobes": ja.TwoTermHenyeyGreenstein(0.9, -0.3, 0.8),
    "moments": ja.LegendreMoments(0.5 ** np.arange(1, 7)),
}
COEFFICIENTS = [
    ja.transport,
    ja.mean_free_path,
    ja.diffusion_tensor,
    ja.source_depth,
    ja.extrapolation_length,
    ja.boundary_integrals,
    ja.simplistic.diffusion_tensor,
    ja.simplistic.source_depth,
    ja.simplistic.transport_length,
]
DIRECTIONAL = [ja.persistence_length, ja.angular_distribution]
SIGNALS = [ja.reflectance, ja.transmittance, ja.fluence]
SUMMARIES = [ja.absorptance, ja.lateral_covariance, ja.lateral_mean]

OTHERS = [ja.integrate_bins, ja.unscattered, ja.is_diffusive]

ROW, COLUMN = np.float32([[0.5, 1.0, 2.0]]), np.float32([[0.5], [1.5]])
DOMAINS = {
    "total": {},
    "t": {"t": ROW},
    "x y": {"x": ROW, "y": COLUMN},
    "x y t": {"x": ROW, "y": COLUMN, "t": ROW},
    "x y frequency": {"x": ROW, "y": COLUMN, "frequency": np.float32(0.2)},
    "fx fy frequency": {"fx": ROW, "fy": COLUMN, "frequency": ROW},
    "fx fy": {"fx": ROW, "fy": COLUMN},
    "fx y t": {"fx": ROW, "y": COLUMN, "t": ROW},
    "x fy": {"x": ROW, "fy": ROW},
    "frequency": {"frequency": ROW},
}


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def faults(fn, *arguments):
    """What in the lowered text would fail on an accelerator, or lose digits there."""
    text = jax.export.export(jax.jit(fn), platforms=PLATFORMS)(*arguments).mlir_module()
    text = re.sub(r"(?m)^#loc.*$|\bloc\(.*$|dense<[^>]*>", "", text)  # file names and constants
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    return [
        *(line for line in products if line.count("HIGHEST") != 2),
        *re.findall(r"tensor<[^>]*(?:f64|f16)", text),
        # Callbacks, and routines such as LAPACK's that not every device has.
        *re.findall(r"stablehlo\.(?:custom_call|send|recv|infeed|outfeed).*", text),
    ]


def with_gradient(fn):
    def both(*arguments):
        values, pull_back = jax.vjp(fn, *arguments)
        return values, pull_back(values)

    return both


def medium(tensor, phase="one lobe"):
    return ja.Medium(TENSORS[tensor], phase=PHASES[phase], mua=0.01, n=1.4)


def sample(kind, material):
    if isinstance(material, ja.MacroscopicMedium):
        return ja.Slab(material, 20.0) if kind == "slab" else ja.HalfSpace(material)
    return ja.Slab(material, 20.0, (1.0, 1.5)) if kind == "slab" else ja.HalfSpace(material)


def macroscopic(tensor):
    return ja.MacroscopicMedium(TENSORS[tensor], z0=0.5, ze=1.0, mua=0.01, n=1.4)


def test_the_check_finds_each_kind_of_fault():
    x = np.ones((3, 3), np.float32)
    assert faults(lambda x: jnp.matmul(x, x, precision="highest"), x) == []
    assert "dot_general" in faults(lambda x: x @ x, x)[0]
    assert "convolution" in faults(lambda x: jnp.convolve(x[0], x[1]), x)[0]
    assert "custom_call" in faults(jnp.linalg.eigvalsh, x)[0]
    with jax.enable_x64(True):
        assert "f64" in faults(lambda x: x.astype(np.float64), x)[0]
    with pytest.raises(NotImplementedError, match="callback"):
        faults(lambda x: jax.pure_callback(np.sin, x, x), x)


def test_no_forward_function_is_left_out():
    forward = {
        value
        for module in (ja, ja.simplistic)
        for value in (getattr(module, name) for name in module.__all__)
        if inspect.isfunction(value) and re.search("_coeff|_signals|simplistic", value.__module__)
    }
    assert forward <= {*COEFFICIENTS, *DIRECTIONAL, *SIGNALS, *SUMMARIES, *OTHERS}


@pytest.mark.parametrize(("tensor", "phase"), [("aligned", "moments"), ("full", "two lobes")])
def test_coefficients(tensor, phase):
    def everything(medium, direction):
        return [fn(medium) for fn in COEFFICIENTS], [fn(medium, direction) for fn in DIRECTIONAL]

    assert faults(with_gradient(everything), medium(tensor, phase), ROW) == []


def test_building_and_turning_a_medium():
    def everything(along, direction, rotation):
        fibres = ja.Medium.uniaxial(along, 10.0, direction, g=0.8).rotated(rotation)
        return fibres.tensor, fibres.speed

    assert faults(with_gradient(everything), ROW[0, 0], ROW[0], np.eye(3, dtype="f4")) == []


def signal_cases():
    """Every sample, tensor and domain. The three signals share their code, and take turns."""
    turns = itertools.cycle(SIGNALS)
    for case in itertools.product(DOMAINS, ["slab", "half-space"], ["aligned", "full"]):
        yield pytest.param(fn := next(turns), *case, id="-".join((fn.__name__, *case)))


@pytest.mark.parametrize(("fn", "domain", "kind", "tensor"), list(signal_cases()))
def test_signals(fn, domain, kind, tensor):
    """A signal sees a medium only through its coefficients, so these are given directly."""
    at = DOMAINS[domain] | {"beam": COLUMN[:, 0]} | ({"z": ROW} if fn is ja.fluence else {})
    signal = with_gradient(lambda sample, at: fn(sample, **at))
    assert faults(signal, sample(kind, macroscopic(tensor)), at) == []


@pytest.mark.parametrize(
    ("kind", "tensor", "phase"),
    [
        ("slab", "aligned", "two lobes"),
        ("slab", "full", "moments"),
        ("half-space", "aligned", "one lobe"),
        ("half-space", "full", "one lobe"),
    ],
)
@pytest.mark.slow
def test_from_the_medium_to_the_signal(kind, tensor, phase):
    """With `test_coefficients`, this meets each phase function on each path."""

    def everything(sample, t):
        summaries = ja.absorptance(sample), ja.lateral_covariance(sample, t)
        return ja.reflectance(sample), ja.lateral_mean(sample, t), summaries

    assert faults(with_gradient(everything), sample(kind, medium(tensor, phase)), ROW) == []


@pytest.mark.parametrize(
    ("response", "period"), [(None, None), (np.ones(5), 12.5), (np.ones(600), None)]
)
def test_instrument(response, period):
    def counts(instrument, rates, amplitude, shift, background):
        def decays(t):
            return jnp.exp(-rates * t[None, :])

        return instrument(decays, amplitude=amplitude, shift=shift, background=background)

    instrument = ja.Instrument(1024, 0.01, response, period=period)
    assert faults(with_gradient(counts), instrument, COLUMN, *ROW[0]) == []


def test_pixels_and_gates():
    def binned(sample, x, t):
        return ja.integrate_bins(lambda **at: ja.reflectance(sample, **at), x=x, t=t)

    half_space = sample("half-space", macroscopic("aligned"))
    assert faults(with_gradient(binned), half_space, ROW[0], ROW[0]) == []


def test_an_exported_batch_of_any_size_gives_the_closed_form():
    def depth(mus):
        return jax.value_and_grad(lambda mus: ja.source_depth(ja.Medium(mus, g=0.5)))(mus)

    assert faults(jax.vmap(depth), ROW[0]) == []
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float32)
    exported = jax.export.export(jax.jit(jax.vmap(depth)), platforms=(*PLATFORMS, "cpu"))(batch)
    z0, slope = exported.call(ROW[0])
    np.testing.assert_allclose(z0, 2 / ROW[0], rtol=5e-5)
    np.testing.assert_allclose(slope, -2 / ROW[0] ** 2, rtol=5e-5)


def test_inverting_diffusion():
    assert faults(with_gradient(ja.invert_diffusion), ROW[0], ROW[0, 0], ROW[0, 2]) == []


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param(
            {"restarts": 2, "surrogate": lambda p: p[0] / (1 + p[1] * ROW[0])},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["plain", "restarts and a surrogate"],
)
def test_a_fit(options):
    def fitted(counts, t, prior):
        model = lambda p: p[0] * jnp.exp(-p[1] * t)  # noqa: E731
        result = ja.fit(model, ROW[0, :2], counts, bounds=(0, None), priors=(prior, 9), **options)
        return result.params, result.stderr

    assert faults(with_gradient(fitted), ROW[0], ROW[0], ROW[0, 0]) == []


@pytest.mark.parametrize(
    ("signal", "at"),
    [
        (ja.absorptance, {}),
        pytest.param(
            ja.reflectance, DOMAINS["x y t"] | {"aperture": ROW[0, 0]}, marks=pytest.mark.slow
        ),
        pytest.param(ja.fluence, DOMAINS["fx fy frequency"] | {"z": ROW}, marks=pytest.mark.slow),
    ],
    ids=["totals", "x y t", "transforms"],
)
def test_radiative_transfer(signal, at):
    layers = [ja.Layer(ja.Clear(1.5), 1), ja.Layer(medium("full"), 1), ja.Layer(medium("aligned"))]

    layers = layers if at else layers[-1:]  # the quick case

    def everything(stack, at):
        return signal(stack, solver=ja.RadiativeTransfer(), **at), ja.unscattered(stack)

    assert faults(with_gradient(everything), ja.Stack(layers), at) == []


@pytest.mark.slow
@pytest.mark.parametrize("boundary", [None, ja.RadiativeTransfer()], ids=["paper", "exact"])
def test_diffusion_in_layers(boundary):
    stack = ja.Stack([ja.Layer(medium("full"), 9), ja.Layer(medium("aligned"))])

    def signal(stack, at):
        return ja.reflectance(stack, solver=ja.Diffusion(boundary=boundary), **at)

    assert faults(with_gradient(signal), stack, DOMAINS["x y t"]) == []
    assert faults(ja.is_diffusive, stack, ROW) == []

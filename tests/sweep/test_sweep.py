"""Sweeps in memory, on one device."""

import functools
import json
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sweep_support.cases import AXES, CELLS, INVALID, assert_same, by_loop, mixed, watched

import jaxade as ja
from jaxade._sweep import loop
from jaxade._sweep.cell import trace_cell
from jaxade._sweep.chunking import cells_per_call
from jaxade._sweep.grid import make_grid
from jaxade._sweep.memory import available_memory

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.fixture
def compilations():
    """The names of the functions that XLA compiles during a test."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("chunk_size", [None, 1, 10, 161, 1000])
def test_every_kind_of_output_matches_a_loop(chunk_size):
    with pytest.warns(ja.SweepWarning, match=INVALID):
        result = ja.sweep(mixed, AXES, chunk_size=chunk_size)
    assert_same(result, by_loop(mixed, AXES))
    assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(result))


def test_axes_keep_the_order_given():
    axes = {"z": [1, 2], "a": [10, 20, 30], "m": [100, 200, 300, 400]}
    result = ja.sweep(lambda a, m, z: a + m + z, axes, chunk_size=5)
    np.testing.assert_array_equal(result, sum(np.ix_(*axes.values())), strict=True)


def test_samples_as_rows_or_columns_and_with_axes():
    def fn(a, b, scale=1.0):
        return scale * (a - b)

    rows = [{"a": 5.0, "b": 1.0}, {"b": 2.0, "a": 9.0}, {"a": 0.0, "b": 3.0}]
    columns = {"b": jnp.array([1.0, 2.0, 3.0]), "a": np.array([5.0, 9.0, 0.0])}
    for result in (ja.sweep(fn, rows), ja.sweep(fn, samples=rows), ja.sweep(fn, samples=columns)):
        np.testing.assert_array_equal(result, [4, 7, -3])
    crossed = ja.sweep(fn, {"scale": [1.0, 10.0]}, samples=columns)
    np.testing.assert_array_equal(crossed, [[4, 40], [7, 70], [-3, -30]])


ROWS = np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]])
TABLE = pd.DataFrame(ROWS, columns=["a", "b"], index=[7, 5, 6])


@pytest.mark.parametrize(
    "values",
    [
        ROWS.astype(">f8"),
        ROWS.astype(">i4"),
        ROWS.astype(np.longdouble),
        np.ma.masked_less(ROWS, 0),
        list(ROWS.astype(">f8")),
        [row for _, row in TABLE.iterrows()],
        TABLE,
        TABLE.astype("Float64"),
        pd.Series(list(ROWS), index=[2, 1, 0]),
        xr.DataArray(ROWS),
        list(xr.DataArray(ROWS)),
    ],
)
def test_an_axis_in_any_container(values):
    np.testing.assert_array_equal(ja.sweep(lambda x: x + x, {"x": values}), 2 * ROWS)


@pytest.mark.parametrize(
    "samples",
    [
        TABLE,
        TABLE.astype("Float64"),
        TABLE.to_xarray(),
        TABLE.to_records(index=False).astype([("a", ">f8"), ("b", ">f8")]),
        dict(TABLE),
        [row for _, row in TABLE.iterrows()],
        list(TABLE.itertuples(index=False)),
    ],
)
def test_samples_in_any_container(samples):
    assert ja.sweep(lambda a, b: 10 * a + b, samples=samples).tolist() == [12, 34, 56]


def test_a_table_in_place_of_axes_is_samples_and_coordinates_are_axes():
    assert ja.sweep(lambda a, b: 10 * a + b, TABLE).tolist() == [12, 34, 56]
    coordinates = xr.Dataset(coords={"a": [1, 2], "b": pd.Index([3, 4])}).coords
    assert ja.sweep(lambda a, b: 10 * a + b, coordinates).tolist() == [[13, 14], [23, 24]]


def test_a_memory_map_of_the_other_byte_order(tmp_path):
    np.save(tmp_path / "x.npy", ROWS.astype(np.dtype(float).newbyteorder()))
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    assert np.shares_memory(make_grid({"x": mapped}, None).parameters[0].values, mapped)
    for values in (mapped, ROWS):
        result = ja.sweep(lambda x: 2 * x, {"x": values}, tmp_path / "s.zarr")
        np.testing.assert_array_equal(result, 2 * ROWS)


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_a_seed_gives_the_same_numbers_in_any_chunk(generator):
    @jax.jit
    def draw(seed):
        return jax.random.bits(jax.random.split(jax.random.key(seed, impl=generator))[1], (2,))

    seeds = np.arange(5)
    result = ja.sweep(lambda seed: draw(seed), {"seed": seeds}, chunk_size=3)
    np.testing.assert_array_equal(result, [draw(seed) for seed in seeds])


def test_a_setting_that_is_not_in_the_trace_is_not_served_from_a_cache():
    def draw(seed):
        return jax.random.bits(jax.random.key(seed), (2,))

    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            np.testing.assert_array_equal(ja.sweep(draw, {"seed": [1]})[0], draw(1))


def test_media_and_gradients_with_invalid_points(precision):
    def fn(mus, g):
        return jax.value_and_grad(ja.source_depth)(ja.Medium(mus, g=g))

    mus, g = np.array([2.0, -1.0, 5.0]), np.array([0.0, 0.5, 0.8, 1.0])
    report = r"6 of 12 cells.*\(0, 3\), where mus = 2.0, g = 1.0"
    with pytest.warns(ja.SweepWarning, match=report) as log:
        z0, slope = ja.sweep(fn, {"mus": mus, "g": g}, chunk_size=5)
    assert log[0].filename == __file__
    assert isinstance(slope, ja.Medium)
    assert z0.dtype == slope.mus.dtype == precision.dtype

    mus, g = np.where(mus > 0, mus, np.nan)[:, None], np.where(g < 1, g, np.nan)[None, :]
    exact = 1 / (mus * (1 - g))
    for found, expected in ((z0, exact), (slope.mus, -exact / mus), (slope.g, exact / (1 - g))):
        np.testing.assert_allclose(found, expected, rtol=precision.coefficients)


def test_reference_media_as_samples():
    reference = json.loads(
        (Path(__file__).parents[1] / "data/reference/coefficients.json").read_text()
    )
    media = [m for m in reference["aligned"] if max(m["mus"]) <= 10 * min(m["mus"])]
    assert len(media) > 5
    rows = [{name: medium[name] for name in ("mus", "g", "n")} for medium in media]
    result = ja.sweep(lambda **medium: ja.transport(ja.Medium(**medium)), rows)
    np.testing.assert_allclose(result.z0, [medium["z0"] for medium in media], rtol=1e-6)


def test_traces_and_compiles_once_with_a_ragged_last_chunk(compilations):
    traces = []

    def fn(x):
        traces.append(x)
        return jnp.sin(x) * 1.2345

    with watched() as calls:
        ja.sweep(fn, {"x": np.arange(103.0)}, chunk_size=10)
    assert (len(calls), len(traces), len(compilations)) == (11, 1, 1)
    ja.sweep(fn, {"x": np.arange(57.0) + 1}, chunk_size=10)
    assert len(compilations) == 1


@pytest.mark.parametrize("how", ["number", "large array", "callback"])
def test_a_changed_closure_is_never_served_from_a_cache(how):
    state = {}

    def fn(i):
        value = state["value"]
        if how == "callback":
            result = jax.ShapeDtypeStruct((), float)
            return jax.pure_callback(
                lambda _: np.float64(value), result, i, vmap_method="sequential"
            )
        table = np.arange(20_000.0)
        table[12_345] = value
        return value if how == "number" else jnp.asarray(table)[i]

    for state["value"] in (1.0, 1.0 + 2**-52):
        assert ja.sweep(fn, {"i": [12_345]}).tolist() == [state["value"]]


def test_an_array_edited_under_jit_is_never_served_from_a_cache():
    table = np.arange(3.0)
    look_up = jax.jit(lambda i: jnp.asarray(table)[i])
    ja.sweep(look_up, {"i": [0, 1]})
    table[1] = 7
    again, anew = (ja.sweep(look_up, {"i": [0, 1]}, chunk_size=size) for size in (2, 1))
    np.testing.assert_array_equal(again, anew)


def test_never_builds_the_grid_of_inputs():
    axes = {name: np.arange(200.0) for name in "abc"}
    tracemalloc.start()
    try:
        result = ja.sweep(lambda a, b, c: a + b > c, axes, progress=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak - result.nbytes < 8 * result.size / 4  # a quarter of one input
    a, b, c = np.ix_(*axes.values())
    assert (result == (a + b > c)).all()


def test_default_chunk_follows_the_function_and_the_device():
    grid = make_grid({"x": np.ones(10**4), "y": np.ones(10**4)}, None)
    gpu = SimpleNamespace(
        platform="gpu", process_index=0, memory_stats=lambda: {"bytes_limit": 40 * 2**30}
    )

    def width(fn, devices=None):
        return cells_per_call(trace_cell(fn, grid), grid.size, devices or jax.devices()[:1], None)

    def coefficients(x, y):
        return ja.transport(ja.Medium((x, y, 5.0), g=0.8, n=1.4))

    def image(x, y):
        return x * jnp.ones((2000, 2000))

    def large_inside(x, y):
        return jax.jit(image)(x, y).sum()

    def long_loop(x, y):
        return jax.lax.fori_loop(0, 10**6, lambda _, z: jnp.sin(z) + y, x)

    def tilted(x, y):
        return ja.transport(ja.Medium.uniaxial(x, y, (0.6, 0, 0.8)))

    def radiative(**at):
        solver = ja.RadiativeTransfer()
        return lambda x, y: ja.transmittance(ja.Slab(ja.Medium((x, y, 5)), 2), solver=solver, **at)

    def shared_inside(x, y):
        return jax.jit(lambda x, y: x + image(y, y).sum())(x, 2.0)

    assert 64 <= width(radiative()) <= 512
    assert width(radiative(fx=0.1)) <= 8
    assert 512 <= width(tilted) <= 2048
    assert width(shared_inside) == width(lambda x, y: x)
    assert 500 <= width(coefficients) <= 4096
    assert width(coefficients, [gpu]) >= 10**5
    assert width(coefficients, [gpu] * 3) == 3 * width(coefficients, [gpu])
    assert width(image) <= 2
    assert width(large_inside) <= 2
    assert width(image, [gpu]) <= 8
    assert width(long_loop) <= 256


def test_progress(capsys, monkeypatch):
    ja.sweep(lambda x: x, {"x": [1.0]})
    assert capsys.readouterr().err == ""  # too quick for a bar
    monkeypatch.setattr(loop, "PROGRESS_DELAY", 0)
    with pytest.warns(ja.SweepWarning):
        ja.sweep(mixed, AXES, chunk_size=10)
    assert f"{CELLS}/{CELLS}" in (shown := capsys.readouterr().err)
    assert "14 invalid" in shown
    ja.sweep(lambda x: x, {"x": [1.0]}, progress=False)
    assert capsys.readouterr().err == ""


def test_inside_another_mesh():
    with jax.set_mesh(jax.make_mesh((1,), ("model",))):
        assert ja.sweep(lambda x: 2 * x, {"x": [1, 2]}).tolist() == [2, 4]


def test_a_result_too_large_for_memory_is_refused_before_compiling(compilations):
    axes = {name: np.arange(1e5) for name in "abc"}
    with pytest.raises(MemoryError, match=r"7,450,580.6 GiB.*store="):
        ja.sweep(lambda a, b, c: a + b + c, axes)
    assert not compilations


@pytest.mark.parametrize(
    ("groups", "limit"),
    [
        ("0::/job/step", "sys/fs/cgroup/job/memory.max"),
        ("5:cpu:/job\n4:memory:/job", "sys/fs/cgroup/memory/job/memory.limit_in_bytes"),
    ],
)
def test_available_memory_respects_a_batch_job(tmp_path, groups, limit):
    files = {
        "proc/meminfo": "MemAvailable:   9000 kB\n",
        "proc/self/cgroup": groups,
        limit: "max\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_memory(tmp_path) == 9000 * 1024
    (tmp_path / limit).write_text("4096\n")
    assert available_memory(tmp_path) == 4096


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"axes": {"x": []}}, ValueError, "x is empty"),
        ({"axes": {}}, ValueError, "nothing to sweep"),
        ({"axes": []}, ValueError, "samples is empty"),
        ({"axes": {"x": 3.0}}, ValueError, "x must be a sequence"),
        ({"axes": {"x": ["a"]}}, TypeError, "x must be an array of numbers"),
        ({"axes": {"x": [[1.0], [1.0, 2.0]]}}, ValueError, "one shape"),
        ({"axes": {"x": np.ma.masked_less([1.0, 2.0], 2)}}, ValueError, "x has masked"),
        ({"axes": {"x": list(np.ma.masked_less(ROWS, 2))}}, ValueError, "x has masked"),
        ({"axes": [{"x": 1.0}, {"x": np.ma.masked}]}, ValueError, "x has masked"),
        ({"axes": np.ma.array([(1.0,)], [("x", float)], mask=True)}, ValueError, "x has masked"),
        ({"axes": {"x": pd.array([1, None])}}, ValueError, "x has missing"),
        ({"axes": pd.DataFrame({"x": [0.5, None]}, dtype="Float64")}, ValueError, "x has missing"),
        ({"axes": pd.DataFrame(ROWS, columns=["x", "x"])}, ValueError, "distinct names"),
        (
            {"axes": None, "samples": xr.Dataset({"x": ("i", [1]), "y": ("j", [1])})},
            ValueError,
            "start with one dimension",
        ),
        ({"axes": {1: [1.0]}}, TypeError, "must be a string"),
        ({"axes": np.ones(3)}, TypeError, "axes must be a dict"),
        ({"axes": [1.0, 2.0]}, TypeError, "Sample 0 must be a dict"),
        ({"axes": [{"x": 1}, {"y": 1}]}, ValueError, "sample 1 has"),
        ({"axes": {"y": [1.0]}}, TypeError, "unexpected keyword argument 'y'"),
        ({"axes": dict.fromkeys("abcde", range(10**4))}, ValueError, "too many"),
        ({"axes": None, "samples": {"x": [1, 2], "y": [1]}}, ValueError, "one length"),
        ({"samples": {"x": [1]}}, ValueError, "both axes and samples"),
        ({"samples": np.ones((2, 2))}, TypeError, "samples must be a dict"),
        ({"chunk_size": 0}, ValueError, "chunk_size must be a positive integer"),
        ({"chunk_size": 2.5}, ValueError, "chunk_size must be a positive integer"),
        ({"devices": []}, ValueError, "devices must be a list"),
        ({"devices": 2}, ValueError, "devices must be a list"),
        ({"fn": 3}, TypeError, "fn must be a function"),
        ({"fn": lambda x: None}, ValueError, "at least one array"),
        ({"fn": lambda x: {"k": jax.random.key(0)}}, TypeError, "result.k is key"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        ja.sweep(**{"fn": lambda x: x, "axes": {"x": [1.0]}, **options})


def test_values_that_cannot_be_swept():
    identity = functools.partial(ja.sweep, lambda x: x)
    with pytest.raises(TypeError, match="make the key in fn"):
        identity({"x": jax.random.split(jax.random.key(0))})
    with jax.enable_x64(False), pytest.raises(ValueError, match="does not fit in int32"):
        identity({"x": [2**40]})
    with pytest.raises(TypeError, match="x is traced"):
        jax.jit(lambda x: identity({"x": x}))(np.ones(2))
    with pytest.raises(TypeError, match=r"Put jax\.grad inside fn"):
        jax.grad(lambda scale: ja.sweep(lambda x: scale * x, {"x": [1.0]}).sum())(1.0)

"""Sweeps into Zarr: what xarray sees, resuming, refusing, and stores of earlier releases."""

import contextlib
import errno
import json
import re
import shutil
import sys
import threading
import tracemalloc
from pathlib import Path

import filelock
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from sweep_support.cases import AXES, CELLS, assert_same, mixed, watched
from sweep_support.stores import FIXTURES, TRUTH, VARIABLES, begin, contents, finish, finished_cells

import jaxade as ja
from jaxade._sweep.store import resume
from jaxade._sweep.store.blocks import Writer
from jaxade._sweep.store.folder import locked
from jaxade._sweep.store.layout import FORMAT_VERSION, LOCK, Blocks

RESERVED = {"AUX", "CON", "NUL", "PRN", "COM1", "LPT9"}

pytestmark = pytest.mark.usefixtures("quick_compile")


def test_xarray_opens_it_with_named_axes(path):
    finish(path)
    dataset = xr.open_zarr(path)
    assert dataset.attrs["jaxade_sweep_format"] == 1
    assert dataset.attrs["complete"] == 1
    assert set(dataset.data_vars) == set(VARIABLES)
    assert dataset.result_a.dims == ("a", "v", "result_a_dim0")
    for name, truth in VARIABLES.items():
        np.testing.assert_allclose(dataset[name].values, truth, rtol=1e-14, strict=True)
    np.testing.assert_array_equal(dataset.v_values, AXES["v"])
    np.testing.assert_array_equal(dataset.result_a.sel(a=4.0).isel(v=1), [6, 8, 10])
    np.testing.assert_array_equal(dataset.sweep_status[:, 0], np.where(AXES["a"] < 0, 2, 1))


def test_samples_become_coordinates_of_one_axis(path):
    samples = {"x": [1.0, 2.0, np.nan], "sample": [7, 8, 9]}
    for columns in (samples, dict(reversed(samples.items()))):
        ja.sweep(lambda x, sample, k: sample * k, {"k": [1, 2]}, path, samples=columns)
    result = xr.open_zarr(path).result
    assert result.dims == ("sample_", "k")
    np.testing.assert_array_equal(result.x, samples["x"])
    np.testing.assert_array_equal(result, [[7, 14], [8, 16], [9, 18]])


def test_awkward_outputs_each_get_a_variable(path):
    def fn(t):
        names = ["T", "a/b", "a_b", "..", "sweep_status", "zarr.json"]
        extremes = {"top": jnp.uint8(255), "exact": jnp.int64(2**62 + 1), "half": jnp.float16(t)}
        return {name: t + i for i, name in enumerate(names)} | extremes | {"none": jnp.ones((0, 2))}

    expected = ja.sweep(fn, {"t": [1.0, 2.0]})
    assert_same(ja.sweep(fn, {"t": [1.0, 2.0]}, path), expected)
    with watched() as calls:
        assert_same(ja.sweep(fn, {"t": [1.0, 2.0]}, path, verify=False), expected)
    assert not calls
    dataset = xr.open_zarr(path)
    renamed = {"result_T", "a_b", "result_a_b", "result", "result_sweep_status", "zarr_json"}
    assert set(dataset.data_vars) == renamed | {"top", "exact", "half", "none"}
    assert dataset.top.values.tolist() == [255, 255]
    assert dataset.exact.values.tolist() == [2**62 + 1] * 2


def test_leaves_are_read_on_demand(begun):
    with pytest.warns(ja.SweepWarning):
        result = ja.sweep(mixed, AXES, begun)
    leaf, truth = result["large"], TRUTH["large"]
    assert (leaf.shape, leaf.dtype, len(leaf), leaf.nbytes) == ((23, 7), bool, 23, 161)
    np.testing.assert_array_equal(leaf[5:, 1], truth[5:, 1], strict=True)
    assert leaf[-1, 0] is truth[-1, 0]
    np.testing.assert_array_equal(leaf == truth, np.ones((23, 7), bool), strict=True)
    np.testing.assert_array_equal(jnp.asarray(leaf), truth)
    assert np.sum(leaf) == truth.sum()
    with pytest.raises(TypeError, match="read-only"):
        leaf |= True


def test_a_result_may_outgrow_memory(path):
    axes = {name: np.arange(1e4) for name in "abc"}  # 8 TB
    tracemalloc.start()
    try:
        for _ in range(2):
            with watched(stop_after=6):
                ja.sweep(lambda a, b, c: a + 2 * b + 3 * c, axes, path, progress=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6
    result = xr.open_zarr(path).result
    assert result[0, 40, 9999] == 2 * 40 + 3 * 9999
    assert np.isnan(result[9999, 0, 0])


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stores_of_every_format_open_and_resume(path, version):
    shutil.copytree(FIXTURES / f"format{version}.zarr", path)
    assert finished_cells(path) == 80
    for name in VARIABLES:
        assert np.isnan(xr.open_zarr(path)[name].values[12:]).all()
    assert finish(path, verify=False) == list(range(80, CELLS))
    assert finished_cells(path) == CELLS


def test_a_stored_record_and_its_receipts_are_still_understood(path, monkeypatch):
    shutil.copytree(FIXTURES / "format1_recorded.zarr", path)
    for file in ("zarr.json", "a/c/0", "sweep_status/zarr.json"):
        (path / file).unlink()
    monkeypatch.delattr("jaxade._sweep.store.resume.write_receipt")  # none is found wanting
    assert finish(path) == list(range(80, CELLS))
    assert finished_cells(path) == CELLS


def test_new_stores_are_written_as_the_fixture_of_their_format(path):
    def metadata(folder):
        keys = "shape data_type chunk_grid chunk_key_encoding fill_value attributes dimension_names"
        arrays = {
            (file.parent.name, key): json.loads(file.read_text())[key]
            for file in folder.glob("*/zarr.json")
            for key in keys.split()
        }
        root = json.loads((folder / "zarr.json").read_text())["attributes"]
        return arrays, root | {"jaxade_sweep_id": "", "jaxade_version": ""}

    with watched(stop_after=2):
        ja.sweep(mixed, AXES, path, chunk_size=40)
    assert metadata(path) == metadata(FIXTURES / f"format{FORMAT_VERSION}.zarr")


def test_resumes_with_any_chunk_size_and_repeats_no_chunk(path):
    computed = []
    for chunk_size, calls in ((10, 3), (1, 2), (37, 2)):
        with watched(stop_after=calls) as log:
            ja.sweep(mixed, AXES, path, chunk_size=chunk_size, verify=False)
        computed += [cell for call in log for cell in call]
        assert finished_cells(path) == len(computed)
    assert computed + finish(path, verify=False) == list(range(CELLS))


def test_slow_calls_are_each_saved_by_default(path, monkeypatch):
    monkeypatch.setattr(resume, "SAVE_INTERVAL", 1e-9)
    monkeypatch.setattr(Writer, "__exit__", lambda *error: None)  # as in a kill
    monkeypatch.setattr("jaxade._sweep.chunking.CPU_CELLS", 16)
    with watched(stop_after=4):
        ja.sweep(mixed, AXES, path)
    assert finished_cells(path) >= 3 * 16  # the fourth may have been under way


def test_a_complete_store_is_only_read(path):
    finish(path)
    before = contents(path)
    assert finish(path, verify=False) == []
    finish(path, chunk_size=10)
    assert contents(path) == before


def test_a_kill_at_any_write_leaves_a_store_that_resumes(tmp_path, monkeypatch):
    """Copy the disk just before each file is put in place, which is what a kill would leave."""
    live, copies, turn, replace = tmp_path / "live", [], threading.Lock(), Path.replace

    def copy_if_there(source, target):
        # Zarr's other threads run on, and may drop a temporary file between listing and copying.
        try:
            shutil.copy2(source, target)
        except FileNotFoundError:
            assert source.endswith(".partial")

    def copy_then_replace(source, target):
        with turn:
            copy = tmp_path / f"kill{len(copies)}"
            copies.append(shutil.copytree(live, copy, copy_function=copy_if_there))
            return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copy_then_replace)
        finish(live / "s.zarr", chunk_size=90)

    created = [copy / "s.zarr" for copy in copies if (copy / "s.zarr").exists()]
    drafts = [copy / "s.zarr" for copy in copies if not (copy / "s.zarr").exists()]
    counts = [finished_cells(path) for path in created]
    assert counts == sorted(counts)
    assert set(counts) == {0, 84, 90, CELLS}
    for path, count in [*zip(created, counts, strict=True), (drafts[-1], 0)]:
        assert finish(path, chunk_size=90, verify=False) == list(range(count, CELLS))
        assert not list(path.rglob("*.partial"))
        dataset = xr.open_zarr(path)
        assert (dataset.complete, dataset.large.dtype, dataset.parts_1.dtype) == (1, bool, np.int32)


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_bytes(b"")])
def test_a_lost_file_is_computed_again(begun, damage):
    finish(begun)
    damage(begun / "parts_1/c/1/0")
    with watched(stop_after=1):
        ja.sweep(mixed, AXES, begun, chunk_size=10, verify=False)
    assert finished_cells(begun) == CELLS - 56 + 10  # blocks have 56 cells
    assert finish(begun, verify=False) == list(range(66, 112))


def test_a_corrupt_file_is_named(begun):
    file = begun / "result_a/c/0/0/0"
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)
    with pytest.raises(ValueError, match=r"result_a.c.0.0.0 is damaged"):
        ja.sweep(mixed, AXES, begun)


def changed(**leaves):
    return lambda a, v: mixed(a, v) | {name: fn(a, v) for name, fn in leaves.items()}


@pytest.mark.parametrize(
    ("fn", "axes", "message"),
    [
        (mixed, {**AXES, "a": AXES["a"][:-1]}, r"another grid.*\('a', 23\).*\('a', 22\)"),
        (mixed, {**AXES, "a": np.r_[AXES["a"][:-1], 5 + 1e-15]}, r"another grid: its a\[22\] is 5"),
        (mixed, {**AXES, "v": AXES["v"][::-1]}, r"another grid: its v\[0\]"),
        (mixed, {"v": AXES["v"], "a": AXES["a"]}, "another grid"),
        (mixed, {**AXES, "v": AXES["v"].astype(np.float32)}, r"parameters.*v: float32\[3\]"),
        (changed(a=lambda a, v: v[:2]), AXES, r"another output.*result.a: float64\[2\]"),
        (changed(large=lambda a, v: a), AXES, r"another output.*result.large: float64"),
        (changed(more=lambda a, v: a), AXES, r"another output.*result.more"),
        (changed(a=lambda a, v: a**0.5 * v * 1.0001), AXES, "another function.*result.a holds"),
        (changed(a=lambda a, v: abs(a) ** 0.5 * v), AXES, "another function.*holds nan"),
        (changed(large=lambda a, v: a < v[0]), AXES, "another function.*result.large"),
    ],
)
def test_another_sweep_is_refused(begun, fn, axes, message):
    before = contents(begun)
    with pytest.raises(ValueError, match=message + ".*left untouched"):
        ja.sweep(fn, axes, begun)
    assert contents(begun) == before


def test_another_precision_is_refused(begun):
    before = contents(begun)
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"precision: it has float64"):
        ja.sweep(mixed, AXES, begun)
    assert contents(begun) == before


def test_other_rounding_is_not_another_function(begun):
    with pytest.warns(ja.SweepWarning):
        result = ja.sweep(changed(a=lambda a, v: a**0.5 * v * (1 + 1e-11)), AXES, begun)
    assert_same(result, TRUTH, rtol=2e-11)


def test_a_later_format_is_refused(begun):
    root = json.loads((begun / "zarr.json").read_text())
    root["attributes"]["jaxade_sweep_format"] = FORMAT_VERSION + 1
    (begun / "zarr.json").write_text(json.dumps(root))
    before = contents(begun)
    with pytest.raises(ValueError, match="upgrade jaxade"):
        ja.sweep(mixed, AXES, begun)
    assert contents(begun) == before


@pytest.mark.parametrize("kind", ["file", "folder", "zarr", "broken zarr"])
def test_never_overwrites_something_else(path, kind):
    if kind == "file":
        path.write_text("a thesis")
    elif kind == "zarr":
        xr.Dataset({"x": ("i", [1.0])}).to_zarr(path, consolidated=False)
    else:
        path.mkdir()
        (path / ("notes.txt" if kind == "folder" else "zarr.json")).write_text("a thesis")
    before = contents(path.parent)
    with pytest.raises(ValueError, match=r"not a store that ja\.sweep made"):
        ja.sweep(mixed, AXES, path)
    assert contents(path.parent) == before


def test_an_empty_folder_is_used_unless_we_stand_in_it(tmp_path):
    with contextlib.chdir(tmp_path), pytest.raises(ValueError, match="Name a folder inside it"):
        ja.sweep(lambda x: 2 * x, {"x": [1, 2]}, ".")
    assert ja.sweep(lambda x: 2 * x, {"x": [1, 2]}, str(tmp_path))[:].tolist() == [2, 4]


def test_one_sweep_at_a_time(begun):
    with locked(begun), pytest.raises(RuntimeError, match="Another sweep is using"):
        ja.sweep(mixed, AXES, begun)
    with filelock.FileLock(begun / LOCK), pytest.raises(RuntimeError, match="Another sweep"):
        ja.sweep(mixed, AXES, begun)
    finish(begun)
    with locked(begun):
        assert finish(begun) == []  # reading a complete store needs no lock


def test_a_file_system_without_locks(begun, monkeypatch):
    def flock(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    assert finish(begun) == list(range(80, CELLS))


@pytest.mark.parametrize("exists", [False, True])
def test_the_slower_of_two_new_sweeps_takes_the_store_of_the_quicker(path, monkeypatch, exists):
    rename = Path.rename

    def let_another_win(draft, target):
        monkeypatch.undo()
        with watched(stop_after=1):
            ja.sweep(mixed, AXES, path, chunk_size=40)
        return rename(draft, target)

    if exists:
        path.mkdir()
    monkeypatch.setattr(Path, "rename", let_another_win)
    assert finish(path) == list(range(CELLS))  # the other's 40, and then the rest
    assert list(path.parent.iterdir()) == [path]


def test_no_folder_is_named_like_a_windows_device(path):
    def fn(con, PRN):
        return dict.fromkeys(("aux", "Nul", "com1", "lpt9", "auxiliary"), con + PRN)

    for _ in range(2):
        result = ja.sweep(fn, {"con": [1.0, 2.0]}, path, samples={"PRN": [10.0]})
        assert result["aux"][:].tolist() == [[11, 12]]
    assert not any(file.stem.upper() in RESERVED for file in path.rglob("*"))
    dataset = xr.open_zarr(path)
    renamed = {"result_aux", "result_Nul", "result_com1", "result_lpt9"}
    assert set(dataset.data_vars) == renamed | {"auxiliary"}
    assert dataset.result_aux.con_values.values.tolist() == [1, 2]


def test_a_store_with_a_folder_named_aux_still_resumes(path, monkeypatch):
    def fn(con):
        return {"aux": 2 * con}

    axes = {"con": np.arange(100.0)}
    with monkeypatch.context() as patch:
        patch.setattr("jaxade._sweep.store.layout._WINDOWS_DEVICE", re.compile("-"))
        begin(fn, axes, path, recorded=False)
    np.testing.assert_array_equal(ja.sweep(fn, axes, path)["aux"], 2 * axes["con"])
    np.testing.assert_array_equal(xr.open_zarr(path).aux.sel(con=99), 198)


def test_a_result_prints_on_a_western_windows_terminal(tmp_path):
    def fn(μ):
        return ja.Medium(μ)

    result = ja.sweep(fn, {"μ": [1.0, 2.0]}, tmp_path / "μs⟨ℓ⟩.zarr")
    assert b"StoredArray(float64[2]" in f"{result} {result.mus}".encode("cp1252")


def test_an_error_loses_no_finished_call(path, monkeypatch):
    monkeypatch.setattr(resume, "SAVE_INTERVAL", np.inf)
    monkeypatch.setattr("jaxade._sweep.chunking.CPU_CELLS", 16)
    with watched(stop_after=4):
        ja.sweep(mixed, AXES, path)
    assert finished_cells(path) == 3 * 16


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"store": 3}, TypeError, "store must be a path"),
        ({"store": ""}, ValueError, "path on a file system"),
        ({"store": "memory://results"}, ValueError, "path on a file system"),
        ({"axes": {"a/b": [1.0]}}, ValueError, "axis named 'a/b'"),
        ({"axes": {"t": [1.0], "T": [1.0]}}, ValueError, "more than case"),
        ({"axes": {"sweep_status": [1.0]}}, ValueError, "axis named 'sweep_status'"),
        ({"axes": {"x": []}}, ValueError, "x is empty"),
        ({"fn": lambda x: jnp.bfloat16(x)}, TypeError, "Zarr has no bfloat16"),
    ],
)
def test_bad_input_creates_nothing(path, options, error, message):
    with pytest.raises(error, match=message):
        ja.sweep(**{"fn": lambda **_: 1.0, "axes": {"x": [1.0]}, "store": path, **options})
    assert not list(path.parent.iterdir())


def test_without_zarr_only_stores_are_refused(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    for module in [name for name in sys.modules if name.startswith("jaxade._sweep.store")]:
        monkeypatch.delitem(sys.modules, module)
    assert ja.sweep(lambda x: x, {"x": [1]}).tolist() == [1]
    with pytest.raises(ImportError, match="pip install 'zarr"):
        ja.sweep(lambda x: x, {"x": [1]}, path)


@settings(deadline=None, max_examples=60)
@given(st.lists(st.integers(1, 6), min_size=1, max_size=4).map(tuple), st.integers(1, 300))
def test_blocks_are_boxes_and_runs_that_tile_the_grid(shape, limit):
    blocks = Blocks.of_at_most(limit, shape)
    numbers = np.arange(np.prod(shape)).reshape(shape)
    seen = []
    for block in range(np.prod(blocks.counts)):
        cells = numbers[blocks.box(block)].ravel().tolist()
        assert cells == list(blocks.cells(block))
        assert len(cells) <= limit
        assert blocks.are_runs
        assert blocks.containing(cells[0]) == blocks.containing(cells[-1]) == block
        seen += cells
    assert seen == list(range(numbers.size))


def test_a_stored_leaf_takes_the_indices_of_numpy(path):
    def outer(a, b):
        return a * b * np.arange(1.0, 4)

    axes = {"a": np.arange(1.0, 5), "b": np.arange(5.0, 10)}
    stored, expected = ja.sweep(outer, axes, store=path), ja.sweep(outer, axes)
    s = np.s_
    for index in (s[::-1], s[:, None], s[..., [-1]], axes["a"] > 2, s[-1, ::-2], s[1, :, [0, 2]]):
        np.testing.assert_array_equal(stored[index], expected[index], strict=True)
    with pytest.raises(IndexError):
        stored[7, ::-1]

"""What a copy, a power cut or xarray can do to a store. None of it is ever read as data."""

import pickle
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from sweep_support.cases import assert_same, watched
from sweep_support.stores import assert_refused, begin, contents, without_records

import jaxade as ja
from jaxade._sweep.program import Program

X = {"x": np.arange(1.0, 129)}  # two blocks
TRUTH = {"y": 2 * X["x"], "n": X["x"].astype(np.int32), "odd": X["x"] % 2 == 1}
DAMAGE = {
    "lost": Path.unlink,
    "empty": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:20]),
    "zeros": lambda file: file.write_bytes(bytes(file.stat().st_size)),
}

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata is currently not part")


def fn(x):
    return {"y": 2 * x, "n": x.astype(np.int32), "odd": x % 2 == 1}


def computed(path, **options):
    """Finish the sweep, check what it and xarray give, and return the cells that it computed."""
    with watched() as calls:
        assert_same(ja.sweep(fn, X, path, chunk_size=64, **options), TRUTH)
    dataset = xr.open_zarr(path)
    assert_same({name: dataset[name].values for name in TRUTH}, TRUTH)
    np.testing.assert_array_equal(dataset.x, X["x"])
    assert dataset.complete
    assert "sweep_status" in dataset.coords
    return [cell for call in calls for cell in call]


@pytest.fixture(scope="module")
def ages(tmp_path_factory):
    """One store with 10 cells, with 30, with its first block, and complete."""
    folder = tmp_path_factory.mktemp("ages")
    for count, chunk_size in ((10, 10), (30, 20), (64, 34), (128, 64)):
        begin(fn, X, folder / "live", chunk_size)
        shutil.copytree(folder / "live", folder / str(count))
    return folder


@pytest.fixture
def copy(ages, path, recorded):
    def at(count):
        shutil.copytree(ages / str(count), path)
        if not recorded:
            without_records(path)

    return at


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_block_is_computed_again(path, copy, damage):
    copy(128)
    DAMAGE[damage](path / "n/c/0")
    DAMAGE[damage](path / "sweep_status/c/1")
    assert computed(path) == list(range(128))


@pytest.mark.parametrize(("name", "count"), [("y", 30), ("n", 30), ("odd", 128), ("n", 128)])
def test_results_older_than_their_status_are_computed_again(ages, path, copy, name, count):
    copy(count)
    shutil.copy(ages / "10" / name / "c/0", path / name / "c/0")
    assert computed(path, verify=False) == list(range(64 if count == 128 else 128))


def test_results_newer_than_their_status_cost_nothing(ages, path, copy):
    copy(10)
    shutil.copy(ages / "30/y/c/0", path / "y/c/0")
    assert computed(path) == list(range(10, 128))


@pytest.mark.filterwarnings("ignore::jaxade.SweepWarning")
def test_results_that_look_blank_are_told_from_an_older_file(path, recorded):
    def blank(x):
        return {"invalid": x * jnp.nan, "y": x, "top": jnp.uint8(255)}

    begin(blank, X, path, chunk_size=10)
    older = (path / "y/c/0").read_bytes()
    ja.sweep(blank, X, path)
    if not recorded:
        without_records(path)
    before = contents(path)
    ja.sweep(blank, X, path)
    assert contents(path) == before
    (path / "y/c/0").write_bytes(older)
    np.testing.assert_array_equal(ja.sweep(blank, X, path, verify=False)["y"], X["x"])


def test_a_file_in_the_wrong_place_is_computed_again(ages, path):
    shutil.copytree(ages / "128", path)
    shutil.copy(path / "y/c/0", path / "y/c/1")
    assert computed(path) == list(range(64, 128))


def test_a_sound_store_opens_without_reading_results_or_computing(ages, monkeypatch):
    monkeypatch.delattr("jaxade._sweep.store.blocks.read_results")
    monkeypatch.delattr(Program, "evaluate")
    assert computed(ages / "128") == []


@pytest.mark.parametrize(
    ("damage", "files"),
    [
        ("lost", ["zarr.json"]),
        ("cut", ["odd/zarr.json", "x/zarr.json", "sweep_status/zarr.json"]),
    ],
)
@pytest.mark.parametrize("count", [64, 128])
def test_lost_metadata_is_written_again(path, copy, damage, files, count):
    copy(count)
    for name in files:
        DAMAGE[damage](path / name)
    assert computed(path) == list(range(count, 128))


def test_the_record_and_the_metadata_stand_in_for_each_other(ages, tmp_path):
    for number, patterns in enumerate([["**/zarr.json"], ["*/sweep.json", "*/receipts/*"]]):
        path = shutil.copytree(ages / "64", tmp_path / str(number))
        for file in (file for pattern in patterns for file in path.glob(pattern)):
            DAMAGE["zeros"](file)
        assert computed(path) == list(range(64, 128))


@pytest.mark.parametrize("damage", ["lost", "cut"])
def test_a_lost_axis_is_written_again_only_if_it_is_known(path, copy, recorded, damage):
    copy(128)
    DAMAGE[damage](path / "x/c/0")
    if recorded:
        assert_refused("damaged.*values of x", fn, {"x": X["x"] + 1}, path, verify=False)
    else:
        assert_refused("damaged.*values of x.*verify=False", fn, X, path)
    assert computed(path, verify=recorded) == []


@pytest.mark.parametrize("count", [64, 128])
def test_xarray_may_append_a_variable(path, copy, count):
    copy(count)
    (xr.open_zarr(path).y ** 2).to_dataset(name="square").assign_attrs(by="me").to_zarr(
        path, mode="a"
    )
    assert_refused("another output", lambda x: {"y": 2 * x}, X, path, verify=False)
    assert_refused("another grid", fn, {"x": X["x"] + 1}, path)
    assert_refused("another", fn, {"x": X["x"][:100]}, path)
    assert_refused("another function", lambda x: fn(x) | {"y": 3 * x}, X, path)
    assert computed(path) == list(range(count, 128))
    dataset = xr.open_zarr(path)
    assert (dataset.square[2], dataset.by, dataset.jaxade_sweep_format) == (36, "me", 1)


@pytest.mark.parametrize("count", [64, 128])
def test_xarray_may_write_every_variable_back(path, copy, count):
    copy(count)
    dataset = xr.open_zarr(path).load()
    dataset.assign(square=dataset.y**2).to_zarr(path, mode="a")
    assert computed(path) == list(range(count, 128))


def test_a_copy_by_xarray_is_the_same_store(ages, path):
    xr.open_zarr(ages / "128").to_zarr(path)
    assert computed(path) == []


def test_metadata_that_makes_no_sense_is_named(ages, path):
    (shutil.copytree(ages / "128", path) / "y/zarr.json").write_text('{"node_type": "array"}')
    assert_refused("damaged: delete y/zarr.json", fn, X, path)


def test_a_copy_in_other_chunks_is_refused(path, tmp_path):
    axes = {"a": np.arange(4.0), "b": np.arange(6.0)}
    begin(lambda a, b: a + b, axes, tmp_path / "original", chunk_size=5)
    encoding = {name: {"chunks": (2, 2)} for name in ("result", "sweep_status")}
    xr.open_zarr(tmp_path / "original").to_zarr(path, encoding=encoding)
    assert_refused("rechunked", lambda a, b: a + b, axes, path)


def flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize("damage", [*DAMAGE.values(), flip_a_bit])
def test_a_leaf_names_a_file_that_was_damaged_later(ages, path, damage):
    leaf = ja.sweep(fn, X, shutil.copytree(ages / "128", path))["n"]
    damage(path / "n/c/1")
    np.testing.assert_array_equal(leaf[:64], TRUTH["n"][:64])
    for index in (..., -1, slice(0, None, 100), slice(60, 65), [70]):
        with pytest.raises((OSError, ValueError), match=r"n.c.1 is"):
            leaf[index]


def test_a_leaf_does_not_outlive_its_store(path):
    axes = {"a": np.arange(5.0), "b": np.arange(100.0)}
    leaf = ja.sweep(lambda a, b: a + b, axes, path, chunk_size=64)
    leaf = pickle.loads(pickle.dumps(leaf))
    (path / "result/c/3/1").unlink()
    assert (leaf[..., 49].tolist(), leaf[::2, 99].tolist()) == (
        [49, 50, 51, 52, 53],
        [99, 101, 103],
    )
    with pytest.raises(FileNotFoundError, match=r"result.c.3.1"):
        leaf[..., 50]
    shutil.rmtree(path)
    with pytest.raises(FileNotFoundError, match="before removing its store"):
        leaf[0, 0]
    assert not path.exists()
    ja.sweep(lambda a, b: a - b, axes, path, chunk_size=64)
    with pytest.raises(ValueError, match="changed since the sweep"):
        leaf[0, 0]

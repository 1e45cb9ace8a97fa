"""Looking into stores, and making them as an earlier release or a mishap would."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from sweep_support.cases import AXES, INVALID, assert_same, by_loop, mixed, watched

import jaxade as ja

FIXTURES = Path(__file__).parents[2] / "data" / "sweep"
TRUTH = by_loop(mixed, AXES)
VARIABLES = {
    "result_a": TRUTH["a"],
    "large": TRUTH["large"],
    "parts_0": TRUTH["parts"][0],
    "parts_1": TRUTH["parts"][1],
}


def contents(path):
    files = [path] if path.is_file() else (file for file in path.rglob("*") if file.is_file())
    # Some versions of filelock touch the file that they lock.
    return {f: (f.read_bytes(), f.suffix == ".lock" or f.stat().st_mtime_ns) for f in files}


def finish(path, **options):
    """Run the sweep to its end, check all of it, and return the cells that it computed."""
    with watched() as calls, pytest.warns(ja.SweepWarning, match=INVALID):
        result = ja.sweep(mixed, AXES, store=path, progress=False, **options)
    assert_same(result, TRUTH)
    return [cell for call in calls for cell in call]


def finished_cells(path):
    """Check that xarray shows either the truth or NaN in every cell, and count the first kind."""
    dataset = xr.open_zarr(path)
    done = dataset.sweep_status.values > 0
    assert done.all() or not dataset.complete
    for name, truth in VARIABLES.items():
        values = dataset[name].values
        np.testing.assert_allclose(values[done], truth[done], rtol=1e-14)
        assert (np.isnan(values) | np.isclose(values, truth, rtol=1e-14))[~done].all()
    return int(done.sum())


def without_records(path):
    """Leave only the Zarr group, which is all that the first release wrote."""
    shutil.rmtree(path / "sweep_status/receipts")
    for name in ("sweep.json", "sweep.lock"):
        (path / "sweep_status" / name).unlink()


def begin(fn, axes, path, chunk_size=64, calls=1, recorded=True):
    with watched(stop_after=calls):
        ja.sweep(fn, axes, path, chunk_size=chunk_size)
    if not recorded:
        without_records(path)


def assert_refused(message, fn, axes, path, **options):
    before = contents(path)
    with pytest.raises(ValueError, match=message + ".*left untouched"):
        ja.sweep(fn, axes, path, **options)
    assert contents(path) == before

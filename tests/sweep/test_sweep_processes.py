"""Sweeps in other processes: several devices, two hosts on loopback, and a real kill."""

import contextlib
import os
import pickle
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from sweep_support.cases import (
    AXES,
    CELLS,
    INVALID,
    assert_same,
    by_loop,
    mixed,
    slab_signals,
    watched,
)

import jaxade as ja

HERE = Path(__file__).parent
TRUTH = by_loop(mixed, AXES)


@contextlib.contextmanager
def running(script, *arguments):
    # A proxy would take gRPC's loopback traffic elsewhere.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, HERE / "sweep_support" / script, *map(str, arguments)]
    with subprocess.Popen(
        command, env=environment | {"JAX_PLATFORMS": "cpu"}, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_a_run_on_three_devices_is_killed_and_resumed_on_one(tmp_path):
    path = tmp_path / "killed.zarr"
    with running("stall.py", path) as process:
        assert "stalled\n" in process.stdout
        with pytest.raises(RuntimeError, match="Another sweep"):
            ja.sweep(mixed, AXES, path)
        process.kill()

    dataset = xr.open_zarr(path)
    assert not dataset.complete
    np.testing.assert_array_equal(dataset.sweep_status.values.ravel() > 0, np.arange(CELLS) < 63)
    assert all(np.isnan(variable[9:]).all() for variable in dataset.data_vars.values())

    with watched() as calls, pytest.warns(ja.SweepWarning, match=INVALID):
        result = ja.sweep(mixed, AXES, path, chunk_size=50)
    assert calls == [list(range(63, 113)), list(range(113, CELLS))]
    assert_same(result, TRUTH)


def on_two_hosts(folder, work):
    """What each of two processes found in sweep_support/host.py."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with (
        running("host.py", port, 0, folder, work) as one,
        running("host.py", port, 1, folder, work) as two,
    ):
        assert (one.wait(240), two.wait(240)) == (0, 0)
    return [pickle.loads((folder / f"host{index}.pickle").read_bytes()) for index in range(2)]


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosts")
    shutil.copytree(HERE.parent / "data/sweep/format1.zarr", folder / "begun.zarr")
    return on_two_hosts(folder, "cases")


@pytest.mark.parametrize(
    "case", ["memory", "store", "resumed", "space_freed", "last_bit", "uneven"]
)
def test_every_host_gets_the_whole_result(hosts, case):
    for found in hosts:
        result, (warning,) = found[case]
        assert_same(result, TRUTH)
        assert warning.startswith(INVALID)


@pytest.mark.slow
def test_hosts_match_one_device(tmp_path):
    expected = ja.sweep(slab_signals, {"musx": np.linspace(4, 20, 7), "g": [0.0, 0.4, 0.8]})
    for found in on_two_hosts(tmp_path, "physics"):
        assert_same(found[0], expected, rtol=1e-12)


def test_hosts_share_the_work(hosts):
    first, second = (set(found["computed_here"]) for found in hosts)
    assert len(first | second) == CELLS
    assert len(first & second) <= 1  # the last cell, as padding
    assert min(len(first), len(second)) > CELLS // 3


def test_hosts_resume_what_one_device_began(hosts):
    for found in hosts:
        calls = found["resumed_calls"]
        assert [cell for call in calls for cell in call] == list(range(80, CELLS))
        assert len(calls[0]) == 20  # 18, rounded up for four devices


def test_a_failure_raises_on_every_host_and_none_hangs(hosts):
    for case, messages in {
        "other_grids": ("disagree", "disagree"),
        "other_constants": ("was 2 is now 3", "was 2 is now 3"),
        "cannot_write": ("failed in process 1, with OSError", "No space left"),
        "cannot_write_last": ("No space left", "failed in process 0, with OSError"),
        "cannot_compute": ("failed in process 1", "out of order"),
        "one_fails": ("failed in process 1", "a is empty"),
        "refused": ("another grid", "another grid"),
        "unshared": ("failed in process 1", "Every host must see the same store"),
    }.items():
        for found, message in zip(hosts, messages, strict=True):
            assert isinstance(found[case], Exception)
            assert message in str(found[case])


def test_a_host_can_sweep_alone(hosts):
    assert [found["alone"][0].tolist() for found in hosts] == [[0, 2, 4], [0, 2, 4, 6]]

"""host.py PORT INDEX FOLDER WORK: one of two processes, with two devices each, on loopback."""

import contextlib
import errno
import functools
import pickle
import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from cases import AXES, mixed, slab_signals, watched
from jaxlib import _jax

import jaxade as ja

port, index, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)  # compiling is most of the work
# Gloo would listen on whatever the host name resolves to, and JAX has no setting for that.
_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
jax.distributed.initialize(
    coordinator_address=f"127.0.0.1:{port}",
    coordinator_bind_address=f"127.0.0.1:{port}",
    num_processes=2,
    process_id=index,
    cluster_detection_method="deactivate",
)


def outcome(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = jax.tree.map(np.asarray, ja.sweep(*arguments, **options))
        except Exception as error:
            return RuntimeError(str(error))  # JAX's own errors may not pickle
    return result, [str(warning.message) for warning in caught]


seen = []


def spied(a, v):
    jax.debug.callback(lambda a, v: seen.append((float(a), float(v[0]))), a, v)
    return mixed(a, v)


def full_disk(host):
    """On one host, no file of results can be put in place."""
    replace = Path.replace

    def fail(source, target):
        if "large" in target.parts and "c" in target.parts:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(source, target)

    return mock.patch.object(Path, "replace", fail) if index == host else contextlib.nullcontext()


def fails_on_host_1(x):
    def check(x):
        if index == 1 and x.max() > 20:
            raise RuntimeError("out of order")
        return x

    return jax.pure_callback(check, x, x, vmap_method="expand_dims")


def end(found):
    (folder / f"host{index}.pickle").write_bytes(pickle.dumps(found))
    jax.distributed.shutdown()
    sys.exit()


if sys.argv[4] == "physics":
    end(outcome(slab_signals, {"musx": np.linspace(4, 20, 7), "g": [0.0, 0.4, 0.8]}))

found = {"memory": outcome(spied, AXES, chunk_size=50), "computed_here": seen}
found["store"] = outcome(mixed, AXES, store=folder / "new.zarr", chunk_size=50)
with watched() as found["resumed_calls"]:
    found["resumed"] = outcome(mixed, AXES, store=folder / "begun.zarr", chunk_size=18)
found["other_grids"] = outcome(mixed, {**AXES, "a": AXES["a"] + index})
found["other_constants"] = outcome(lambda x: (2.0 + index) * x, {"x": [1.0]})
nudged = np.where(AXES["v"] == 4, 4 + index * np.spacing(4.0), AXES["v"])
found["last_bit"] = outcome(mixed, {**AXES, "v": nudged})
found["uneven"] = outcome(mixed, AXES, devices=jax.devices()[:0:-1], chunk_size=50)
with full_disk(host=1):
    found["cannot_write"] = outcome(mixed, AXES, store=folder / "full.zarr", chunk_size=50)
found["space_freed"] = outcome(mixed, AXES, store=folder / "full.zarr", chunk_size=50)
with full_disk(host=0):
    found["cannot_write_last"] = outcome(mixed, AXES, store=folder / "full2.zarr")
found["cannot_compute"] = outcome(fails_on_host_1, {"x": np.arange(64.0)}, chunk_size=8)
found["one_fails"] = outcome(mixed, {**AXES, "a": [] if index else AXES["a"]})
found["refused"] = outcome(mixed, {**AXES, "a": AXES["a"] + 1}, store=folder / "new.zarr")
found["unshared"] = outcome(mixed, AXES, store=folder / f"only{index}.zarr")
found["alone"] = outcome(lambda x: 2 * x, {"x": np.arange(3 + index)}, devices=jax.local_devices())
end(found)

"""host.py PORT INDEX FOLDER: one of two processes, with two devices each, on loopback."""

import functools
import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from cases import AXES, mixed, slab_signals, watched
from jaxlib import _jax

import jaxade as ja

port, index, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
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
            return error
    return result, [str(warning.message) for warning in caught]


seen = []


def spied(a, v):
    jax.debug.callback(lambda a, v: seen.append((float(a), float(v[0]))), a, v)
    return mixed(a, v)


found = {"memory": outcome(spied, AXES, chunk_size=50), "computed_here": seen}
found["physics"] = outcome(slab_signals, {"musx": np.linspace(4, 20, 7), "g": [0.0, 0.4, 0.8]})
found["store"] = outcome(mixed, AXES, store=folder / "new.zarr", chunk_size=50)
with watched() as found["resumed_calls"]:
    found["resumed"] = outcome(mixed, AXES, store=folder / "begun.zarr", chunk_size=18)
found["other_grids"] = outcome(mixed, {**AXES, "a": AXES["a"] + index})
found["one_fails"] = outcome(mixed, {**AXES, "a": [] if index else AXES["a"]})
found["refused"] = outcome(mixed, {**AXES, "a": AXES["a"] + 1}, store=folder / "new.zarr")
found["unshared"] = outcome(mixed, AXES, store=folder / f"only{index}.zarr")
found["alone"] = outcome(lambda x: 2 * x, {"x": np.arange(3 + index)}, devices=jax.local_devices())
(folder / f"host{index}.pickle").write_bytes(pickle.dumps(found))
jax.distributed.shutdown()

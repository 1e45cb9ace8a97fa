"""The wait for a first answer, each in a new process: cold, and from JAX's persistent cache.

Usage: python benchmarks/first_calls.py [folder of another checkout to compare with]
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import machine, pretty

SETUP = """
import time, jax, numpy as np, jaxade as ja
jax.config.update("jax_enable_x64", True)
from fit import START, model
counts = np.load(COUNTS)
p = jax.device_put(np.array([12.0, 8.0, 5.0, 0.85, 0.01]))
def curve(p):
    slab = ja.Slab(ja.Medium(p[:3], p[3], p[4], 1.4), 20.0)
    return ja.transmittance(slab, t=np.linspace(0.02, 3, 1024)).sum()
start = time.perf_counter()
"""
CALLS = {
    "`ja.transport`": "ja.transport(ja.Medium((12.0, 8.0, 5.0), 0.85, 0.01, 1.4))",
    "Gradient of T(t)": "jax.grad(curve)(p)",
    "Hessian of T(t)": "jax.hessian(curve)(p)",
    "The fit of `fit.py`": "ja.fit(model, START, counts, 'poisson', (0, None))",
}
HERE = Path(__file__).resolve().parent


def seconds(call: str, checkout: Path, counts: Path, cache: Path | None = None) -> float:
    script = f"COUNTS = {str(counts)!r}{SETUP}jax.block_until_ready({call})\n"
    script += "print(time.perf_counter() - start)"
    settings = {"PYTHONPATH": os.pathsep.join(map(str, (checkout, HERE)))}
    if cache:
        settings["JAX_COMPILATION_CACHE_DIR"] = str(cache)
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, "-c", script]
    return float(subprocess.check_output(command, env=os.environ | settings, cwd=counts.parent))


if __name__ == "__main__":
    import numpy as np
    from fit import TRUTH, model

    print(f"{machine()}\n\n| First call | Cold | From the cache | The other checkout, cold |")
    print("|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        counts, cache = Path(folder, "counts.npy"), Path(folder, "cache")
        np.save(counts, np.random.default_rng(0).poisson(model(TRUTH)))
        checkouts = [HERE.parent, *(Path(other).resolve() for other in sys.argv[1:2])]
        for name, call in CALLS.items():
            rounds = [[seconds(call, each, counts) for each in checkouts] for _ in range(3)]
            cold, *others = map(statistics.median, zip(*rounds, strict=True))
            cached = [seconds(call, HERE.parent, counts, cache) for _ in range(2)][-1]
            cells = " | ".join(map(pretty, (cold, cached, *others)))
            print(f"| {name} | {cells} |", flush=True)

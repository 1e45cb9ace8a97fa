"""ja.sweep against a hand-chunked jit(vmap(f)), and its memory, on whatever device is present.

python benchmarks/sweep.py speed --media 1e6
python benchmarks/sweep.py speed --radiative --media 3000
python benchmarks/sweep.py estimate
python benchmarks/sweep.py memory --media 1e6 1e7 [--store]
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from timing import machine, once, pretty

import jaxade as ja
from jaxade._sweep.chunking import footprint


def coefficients(musx: Any, musy: Any, g: Any) -> ja.Transport:
    return ja.transport(ja.Medium((musx, musy, 5.0), g=g, n=1.4))


def radiative(musx: Any, musy: Any, g: Any) -> Any:
    slab = ja.Slab(ja.Medium((musx, musy, 5.0), g=0.9 * g, mua=0.01, n=1.4), 2.0)
    return ja.transmittance(slab, solver=ja.RadiativeTransfer())


def grid(media: int) -> dict[str, np.ndarray]:
    side = 100 if media >= 10**4 else 10
    return {
        "musx": np.linspace(2, 20, max(media // side**2, 1)),
        "musy": np.linspace(2, 20, side),
        "g": np.linspace(0, 0.95, side),
    }


def by_hand(batched: Callable, axes: dict[str, np.ndarray], chunk: int) -> list[np.ndarray]:
    """The loop that a careful user would write, for one device."""
    columns = [column.ravel() for column in np.meshgrid(*axes.values(), indexing="ij")]
    size = len(columns[0])
    columns = [np.pad(column, (0, -size % chunk), "edge") for column in columns]
    parts = [
        jax.tree.leaves(batched(*(column[start : start + chunk] for column in columns)))
        for start in range(0, size, chunk)
    ]
    return [np.concatenate(leaves)[:size] for leaves in zip(*parts, strict=True)]


def swept(fn: Callable, axes: dict[str, np.ndarray], store: bool) -> int:
    """Run a sweep, and return the bytes of its result."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sweep.zarr" if store else None
        result = ja.sweep(fn, axes, store=path, progress=False)
    return sum(leaf.nbytes for leaf in jax.tree.leaves(result))


def speed(fn: Callable, media: int, chunks: list[int] | None, rounds: int) -> None:
    axes, batched = grid(media), jax.jit(jax.vmap(fn))
    on_cpu = [8, 32, 256] if fn is radiative else [512, 2048, 16384]
    chunks = chunks or (on_cpu if jax.default_backend() == "cpu" else [2**14, 2**18])
    runs = {f"by hand, chunks of {n}": partial(by_hand, batched, axes, n) for n in chunks}
    runs["ja.sweep"] = partial(swept, fn, axes, False)
    runs["with store="] = partial(swept, fn, axes, True)
    print(f"{media:,} media. First ja.sweep, which compiles: {pretty(once(runs['ja.sweep']))}")
    for chunk in chunks:
        once(batched, *[np.full(chunk, 0.5)] * 3)
    swept(fn, grid(media // 10), store=True)  # imports Zarr

    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):  # in turns, so that a busy spell of the machine slows all alike
        for name, run in runs.items():
            times[name].append(once(run))
    medians = {name: statistics.median(record) for name, record in times.items()}
    best = min(list(medians.values())[: len(chunks)])
    for name, seconds in medians.items():
        print(f"  {name:26}{pretty(seconds):>9}{seconds / best:7.2f} of the best by hand")


def estimate() -> None:
    """Bytes for each cell: by the trace, by XLA from one cell, and as XLA allots them in a call."""
    times = np.linspace(0.02, 3, 256)

    def curve(x: Any) -> Any:
        return ja.transmittance(ja.Slab(ja.Medium((x, 8.0, 5.0), g=0.8, n=1.4), 20.0), t=times)

    def by_xla(fn: Callable, cells: int) -> int:
        found = jax.jit(jax.vmap(fn)).lower(np.ones(cells)).compile().memory_analysis()
        return (found.temp_size_in_bytes + found.output_size_in_bytes) // cells

    for name, fn in {
        "aligned medium": lambda x: coefficients(x, 8.0, x / 30),
        "tilted medium": lambda x: ja.transport(ja.Medium.uniaxial(x, 8.0, (0.6, 0, 0.8), g=0.8)),
        "T(t)": curve,
        "its gradient": jax.grad(lambda x: curve(x).sum()),
        "a long sum": lambda x: jax.numpy.exp(-x * np.arange(1e4)).sum(),
    }.items():
        jaxpr, start = jax.make_jaxpr(fn)(3.0).jaxpr, time.process_time()
        traced, middle = footprint(jaxpr).peak, time.process_time()
        single, end = by_xla(fn, 1), time.process_time()
        real = by_xla(fn, 64)
        print(
            f"{name:16}{real:8,} bytes in a call of 64. Trace: {traced / real:.2g} times that, in "
            f"{pretty(middle - start)}. XLA: {single / real:.2g} times, in {pretty(end - middle)}"
        )


def peak_memory(media: int, store: bool, x64: bool) -> tuple[int, int]:
    """The bytes of the result, and the most that this process ever held on the host."""
    jax.config.update("jax_enable_x64", x64)
    result = swept(coefficients, grid(media), store)
    unit = 1 if sys.platform == "darwin" else 1024
    return result, unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def memory(media: int, store: bool, x64: bool) -> None:
    # A peak never falls, so each size needs a new process.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result, peak = (
            size / 2**20 for size in pool.submit(peak_memory, media, store, x64).result()
        )
    print(
        f"{media:,} media {'to a store' if store else 'in memory'}: result {result:.0f} MiB, "
        f"peak {peak:.0f} MiB, working memory {peak - (0 if store else result):.0f} MiB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "measure", nargs="?", choices=["speed", "memory", "estimate"], default="speed"
    )
    parser.add_argument("--media", nargs="+", type=lambda text: int(float(text)), default=[10**6])
    parser.add_argument("--chunks", nargs="+", type=int, help="of the loop by hand")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--radiative", action="store_true", help="time ja.RadiativeTransfer")
    parser.add_argument("--store", action="store_true", help="measure memory with store=")
    parser.add_argument("--float32", action="store_true", help="as a TPU needs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    for media in options.media:
        if options.measure == "speed":
            fn = radiative if options.radiative else coefficients
            speed(fn, media, options.chunks, options.rounds)
        elif options.measure == "estimate":
            estimate()
        else:
            memory(media, options.store, not options.float32)
    # Last, because it starts the back end, which would take a GPU away from the new processes.
    print(f"{machine()}, {'float32' if options.float32 else 'float64'}")


if __name__ == "__main__":
    main()

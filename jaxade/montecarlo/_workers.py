"""Sharing photons among processes, devices and cores, and showing progress.

Each worker is a thread that drives its own loop on one device. Workers never wait for each other,
which matters because their paths differ in length. XLA spreads one such loop poorly over the cores
of a CPU, so there each core gets a worker.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from decimal import Decimal
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from tqdm.auto import tqdm

# Photons that share a seed. Their numbers fit in 32 bits and their tallies in 64.
BLOCK = 2**31
QUIET_SECONDS = 3.0  # a run shorter than this needs no progress bar
_CPU_LANES = 2**12  # the state stays in a core's own cache
_ACCELERATOR_LANES = 2**17  # about the threads that a large GPU keeps in flight
_MAX_STEPS_PER_LANE = 2**32  # about a week on a CPU
_LEAST_MEMORY = 2**32  # bytes that the workers may always use together: two of the largest tallies
_MEMORY_SHARE = 1 / 8  # or this much of the machine's, which leaves room for copies and other jobs
_WAKE_SECONDS = 0.5  # on Windows, a wait with no timeout does not notice Ctrl-C


class Share(NamedTuple):
    """One worker's photons. It calls `report` often, with the number newly finished."""

    seed: np.ndarray
    photons: range
    device: Any
    report: Callable[[int], None]

    @property
    def lanes(self) -> int:
        """How many photons the device should carry side by side."""
        return _lanes_of(self.device)


def sum_over_photons(
    work: Callable[[Share], Any],
    photons: int,
    seed: np.ndarray,
    devices: Sequence[Any] | None,
    progress: bool,
    steps: float = 1.0,
    memory: int = 0,
) -> Any:
    """The sum of `work` over shares of the photons, as a pytree of float64 NumPy arrays.

    `work` runs with 64-bit types switched on, for its integers, and must name its float dtype.
    It takes about `steps` steps for each photon, and `memory` bytes in each worker.
    """
    together = devices is None and jax.process_count() > 1
    rank, processes = (jax.process_index(), jax.process_count()) if together else (0, 1)
    workers = _workers(devices)
    if memory:
        workers = workers[: max(_memory_budget() // memory, 1)]
    _require_time(photons, steps, processes * sum(map(_lanes_of, workers)))
    hidden = not progress or rank > 0
    total = None
    with tqdm(
        total=photons, unit=" photons", unit_scale=True, delay=QUIET_SECONDS, disable=hidden
    ) as bar:
        for block, first in enumerate(range(0, photons, BLOCK)):
            own = _split(range(min(BLOCK, photons - first)), processes)[rank]
            block_seed = seed ^ np.array([0, block], np.uint32)
            sums = _run(work, block_seed, own, workers, lambda done: bar.update(done * processes))
            if together:
                with jax.enable_x64(True):
                    sums = jax.tree.map(lambda s: s.sum(0), multihost_utils.process_allgather(sums))
            sums = jax.tree.map(lambda s: np.asarray(s, np.float64), sums)
            total = sums if total is None else jax.tree.map(np.add, total, sums)
    return total


def _workers(devices: Sequence[Any] | None) -> list[Any]:
    """The device of each worker."""
    chosen = jax.local_devices() if devices is None else devices
    if not isinstance(chosen, Sequence) or not all(isinstance(d, jax.Device) for d in chosen):
        raise TypeError(f"devices must be a list such as jax.local_devices(), got {devices!r}.")
    if not chosen or any(device.process_index != jax.process_index() for device in chosen):
        raise ValueError(f"devices must be one or more devices of this process, got {devices!r}.")
    if chosen[0].platform != "cpu":
        return list(chosen)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return list(chosen) * max((cores or 1) // len(chosen), 1)


def _lanes_of(device: Any) -> int:
    return _CPU_LANES if device.platform == "cpu" else _ACCELERATOR_LANES


def _memory_budget() -> int:
    """The bytes for all workers together. Those of accelerators end up on the host too."""
    if "SC_PHYS_PAGES" not in getattr(os, "sysconf_names", ()):
        return _LEAST_MEMORY
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return max(int(_MEMORY_SHARE * installed), _LEAST_MEMORY)


def _require_time(photons: int, steps: float, lanes: int) -> None:
    most = _MAX_STEPS_PER_LANE * lanes / steps
    if photons > most:
        count = Decimal(photons)  # an integer can be too large for a float
        raise ValueError(
            f"photons = {count:.1e} would not end in useful time: that is about "
            f"{count * Decimal(steps):.1e} steps. These devices can follow up to {most:.1e} "
            "photons, in days. Launch fewer, or use more devices."
        )


def _split(photons: range, parts: int) -> list[range]:
    count = len(photons)
    return [photons[count * i // parts : count * (i + 1) // parts] for i in range(parts)]


def _run(
    work: Callable[[Share], Any],
    seed: np.ndarray,
    photons: range,
    workers: list[Any],
    show: Callable[[int], Any],
) -> Any:
    lock, cancelled = threading.Lock(), threading.Event()

    def report(finished: int) -> None:
        if cancelled.is_set():
            raise CancelledError
        with lock:
            show(finished)

    def run(own: range, device: Any) -> Any:
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, work(Share(seed, own, device, report)))

    with ThreadPoolExecutor(len(workers)) as pool:
        try:
            shares = zip(_split(photons, len(workers)), workers, strict=True)
            futures = [pool.submit(run, *share) for share in shares]
            running = set(futures)
            while running:
                done, running = wait(running, _WAKE_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
        finally:
            cancelled.set()  # after Ctrl-C or a failure, the others stop at their next report
    return jax.tree.map(lambda *parts: sum(parts), *(future.result() for future in futures))

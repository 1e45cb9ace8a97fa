"""Sharing photons among processes, devices and cores, and showing progress.

Each worker is a thread that drives its own loop on one device. Workers never wait for each other,
which matters because their paths differ in length. XLA spreads one such loop poorly over the cores
of a CPU, so there each core gets a worker.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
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


class Share(NamedTuple):
    """One worker's photons. It calls `report` often, with the number newly finished."""

    seed: np.ndarray
    photons: range
    device: Any
    report: Callable[[int], None]

    @property
    def lanes(self) -> int:
        """How many photons the device should carry side by side."""
        return _CPU_LANES if self.device.platform == "cpu" else _ACCELERATOR_LANES


def sum_over_photons(
    work: Callable[[Share], Any],
    photons: int,
    seed: np.ndarray,
    devices: Sequence[Any] | None,
    progress: bool,
) -> Any:
    """The sum of `work` over shares of the photons, as a pytree of float64 NumPy arrays.

    `work` runs with 64-bit types switched on, for its integers, and must name its float dtype.
    """
    together = devices is None and jax.process_count() > 1
    rank, processes = (jax.process_index(), jax.process_count()) if together else (0, 1)
    workers = _workers(devices)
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
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
        finally:
            cancelled.set()  # after Ctrl-C or a failure, the others stop at their next report
    return jax.tree.map(lambda *parts: sum(parts), *(future.result() for future in futures))

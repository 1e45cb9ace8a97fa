"""Timing helpers for the benchmarks."""

import os
import platform
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax


def once(function: Callable, *args: Any) -> float:
    """Seconds for one call, including the wait for the device."""
    start = time.perf_counter()
    jax.block_until_ready(function(*args))
    return time.perf_counter() - start


def warm(*calls: tuple, budget: float = 0.5, pick: Callable = statistics.median) -> list[float]:
    """The median seconds of each `(function, *args)`, after a first call that compiles it.

    The calls take turns in short bursts, so that a busy spell of the machine slows all alike.
    """
    for call in calls:
        once(*call)
    rounds = 5
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, record in zip(calls, times, strict=True):
            end = time.perf_counter() + budget / rounds
            record.append(once(*call))
            while time.perf_counter() < end:
                record.append(once(*call))
    return [pick(record) for record in times]


def pretty(seconds: float) -> str:
    for unit, scale in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= scale:
            return f"{seconds / scale:.3g} {unit}"
    return f"{seconds / 1e-6:.3g} µs"


def machine() -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (
        f"{jax.devices()[0].device_kind} ({platform.machine()}, cores: {cores}), "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )

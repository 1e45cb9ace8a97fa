"""Reading a small result from a device with little delay."""

import os
import time
from typing import Any

_PATIENCE = 5e-4  # seconds: a few times what waking a thread takes


def read_number(scalar: Any) -> float:
    """`float` of a JAX array, after polling for it briefly.

    A blocked thread is put to sleep, and waking it can take longer than a small kernel runs.
    """
    if hasattr(os, "sched_yield"):  # without it, polling could keep the kernel off a single core
        deadline = time.perf_counter() + _PATIENCE
        while not scalar.is_ready() and time.perf_counter() < deadline:
            os.sched_yield()
    return float(scalar)

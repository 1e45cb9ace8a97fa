"""stall.py STORE: sweep on three devices, and hang in the fourth chunk until killed."""

import sys
import time

import jax
from cases import AXES, mixed

import jaxade as ja

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)


def hang_at_cell_70(a):
    if a == AXES["a"][10]:
        print("stalled", flush=True)
        time.sleep(120)


def fn(a, v):
    jax.debug.callback(hang_at_cell_70, a)
    return mixed(a, v)


ja.sweep(fn, AXES, store=sys.argv[1], chunk_size=21)

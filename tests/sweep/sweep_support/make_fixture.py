"""make_fixture.py NAME: write a half-finished store. Run it once, when what is stored changes.

Never replace an older one: it stands for the stores that users have.
"""

import sys
from pathlib import Path

import jax
from cases import AXES, mixed, watched

import jaxade as ja

jax.config.update("jax_enable_x64", True)
path = Path(__file__).parents[2] / "data" / "sweep" / f"{sys.argv[1]}.zarr"
if path.exists():
    raise SystemExit(f"{path} exists.")
with watched(stop_after=2):
    ja.sweep(mixed, AXES, store=path, chunk_size=40)

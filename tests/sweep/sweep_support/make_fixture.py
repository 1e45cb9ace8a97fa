"""Write the half-finished store of the current format. Run it once, when the format changes.

Never replace an older one: it stands for the stores that users have.
"""

from pathlib import Path

import jax
from cases import AXES, mixed, watched

import jaxade as ja
from jaxade._sweep.layout import FORMAT_VERSION

jax.config.update("jax_enable_x64", True)
path = Path(__file__).parents[2] / "data" / "sweep" / f"format{FORMAT_VERSION}.zarr"
if path.exists():
    raise SystemExit(f"{path} exists.")
with watched(stop_after=2):
    ja.sweep(mixed, AXES, store=path, chunk_size=40)

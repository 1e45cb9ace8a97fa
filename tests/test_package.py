"""What importing jaxade does, and that it still offers all that was released."""

import dataclasses
import functools
import inspect
import json
import subprocess
import sys

import pytest
from truth import DATA

import jaxade as ja

RELEASED = json.loads((DATA / "released_api.json").read_text())


def parameters(function):
    """As in released_api.json: * marks a keyword-only parameter."""
    marks = {inspect.Parameter.KEYWORD_ONLY: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    found = list(inspect.signature(function).parameters.values())
    return [
        marks.get(p.kind, "") + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in found
    ]


@pytest.mark.parametrize("name", RELEASED)
def test_the_released_api_is_kept(name):
    *path, last = name.split(".")
    owner = functools.reduce(getattr, path, ja)
    if inspect.ismodule(owner):
        assert last in owner.__all__
    elif dataclasses.is_dataclass(owner) and last in owner.__dataclass_fields__:
        return
    value = getattr(owner, last)
    if RELEASED[name] is None:
        return
    has_init = inspect.isclass(value) and not issubclass(value, tuple)
    today = parameters(value.__init__)[1:] if has_init else parameters(value)
    released = RELEASED[name]
    assert [p for p in today if p in released] == released
    positional = [p for p in released if not p.startswith("*")]
    assert today[: len(positional)] == positional
    assert all("=" in p for p in today if p not in released)


def test_import_starts_no_back_end_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxade as ja
ja.Slab(ja.Medium((12, 8, 5), g=0.85), 20)
assert {name: jax.config.values[name] for name in before} == before
assert not {"matplotlib", "xarray", "zarr"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a back end has started
assert len(jax.devices("cpu")) == 3
"""
    subprocess.run([sys.executable, "-c", script], check=True)

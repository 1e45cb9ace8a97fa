"""Telling whether a function still computes what it did.

jit knows a function by its identity, so it misses a change in a global that the function reads.
"""

import hashlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import Literal


class Recipe(NamedTuple):
    """What a trace computes. Steps that no result depends on are left out."""

    digest: bytes
    operations: bytes  # a digest of all but the values of the constants
    constants: list[np.ndarray]
    is_opaque: bool  # it calls Python, or holds something else that cannot be read


# The traces of jitted functions inside recur as the same objects, and are most of the work.
_recipes: WeakKeyDictionary[Any, Recipe] = WeakKeyDictionary()


def fingerprint(function: Callable, *args: Any) -> bytes:
    """A digest of the operations and constants in a fresh trace of `function(*args)`."""
    return recipe(jax.make_jaxpr(lambda *values: function(*values))(*args)).digest


def recipe(jaxpr: Any) -> Recipe:
    if jaxpr not in _recipes:
        _recipes[jaxpr] = _Reader().read(jaxpr)
    return _recipes[jaxpr]


class _Reader:
    """Describes one trace in plain values, and sets its constants aside."""

    def __init__(self) -> None:
        self.constants: list[np.ndarray] = []
        self.contents = hashlib.sha256()
        self.numbers: dict[Any, int] = {}
        self.is_opaque = False

    def read(self, closed: Any) -> Recipe:
        jaxpr = getattr(closed, "jaxpr", closed)
        parts = [(self.variable(v), v.aval) for v in jaxpr.invars]
        parts.append(([self.variable(v) for v in jaxpr.outvars], ""))
        for step in reversed(jaxpr.eqns):  # from the results back, so that dead steps show
            name = step.primitive.name
            acts = step.effects and not name.startswith("debug_")
            if acts or any(v in self.numbers for v in step.outvars):
                # Beside a trace, a function is its rule for derivatives or batches.
                has_trace = any(hasattr(value, "eqns") for value in step.params.values())
                settings = [self.value(value, has_trace) for value in step.params.values()]
                parts.append(([*map(self.variable, (*step.outvars, *step.invars)), settings], name))
        values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False))
        for v in jaxpr.constvars:
            if v in self.numbers:
                parts.append(([self.variable(v), self.value(values.get(v))], "constant"))
        operations = hashlib.sha256(repr(parts).encode()).digest()
        self.contents.update(operations)
        return Recipe(self.contents.digest(), operations, self.constants, self.is_opaque)

    def variable(self, variable: Any) -> Any:
        if isinstance(variable, Literal):
            return self.constant(np.asarray(variable.val, getattr(variable.aval, "dtype", None)))
        return self.numbers.setdefault(variable, len(self.numbers))

    def constant(self, array: np.ndarray) -> Any:
        self.constants.append(array)
        self.contents.update(array.tobytes())
        return array.dtype.type.__name__, array.shape

    def value(self, value: Any, has_trace: bool = False) -> Any:
        if value is None or isinstance(value, int | str):
            return value
        if isinstance(value, list | tuple):
            return [self.value(item, has_trace) for item in value]
        if isinstance(value, jax.core.Tracer):
            return os.urandom(16)  # a value of an enclosing trace, which no later call can share
        if hasattr(value, "eqns"):
            inner = recipe(value)
            self.constants += inner.constants
            self.contents.update(inner.digest)
            self.is_opaque |= inner.is_opaque
            return inner.operations
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return str(value.dtype), self.value(jax.random.key_data(value))
        if hasattr(value, "__array__") and not isinstance(value, type):
            return self.constant(np.asarray(value))
        if callable(value) or hasattr(value, "call_wrapped"):  # a new object in every trace
            self.is_opaque |= not has_trace
            return None
        text = repr(value)
        self.is_opaque |= " at 0x" in text or "..." in text
        return text

"""Describe a function and its static data by a digest that is the same in every process.

A description says which of jaxrel's code would run, and all the values that this code would find in
its closures and objects. With the digest of the source, that settles what a trace would give.
Whatever is not known to be of that kind, such as a user's function or class, has no description.
A traced function is described by its fingerprint, which it gives as its ``cache_key``.
"""

import dataclasses
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

_PLAIN = (type(None), type(...), bool, int, str, bytes, range, complex)
_LIBRARIES = ("builtins", "functools", "math", "_operator", "numpy", "jax")


class Indescribable(Exception):
    """What this computes cannot be told without running it."""


def _package(module: object) -> str:
    return module.partition(".")[0] if isinstance(module, str) else ""


def _public_name(thing: object) -> str | None:
    """The name under which jaxrel or one of its libraries holds this very class or function."""
    module, name = getattr(thing, "__module__", None), getattr(thing, "__qualname__", None)
    if _package(module) not in ("jaxrel", *_LIBRARIES) or not isinstance(name, str):
        return None
    found = home = sys.modules.get(str(module))
    for part in name.split("."):
        found = getattr(found, part, None)
    if found is not thing and home is not None and _package(module) == "jaxrel":
        # A wrapper, such as a custom_jvp, goes by the name of the function that it wraps.
        name = next((key for key, value in list(vars(home).items()) if value is thing), None)
        return name and f"{module}:{name}"
    return f"{module}:{name}" if found is thing else None


def _is_own(kind: type) -> bool:
    """Whether the class is one of jaxrel's, whose code the digest of the source covers."""
    return _package(kind.__module__) == "jaxrel" and _public_name(kind) is not None


class Describer:
    """Call it on a value to get the description, or `Indescribable`.

    ``described_objects`` holds the functions and dataclasses that were found, by their digests.
    """

    def __init__(self) -> None:
        self.described_objects: dict[str, object] = {}
        # Each thing is held with its digest, so that no other can take its id.
        self._known: dict[int, tuple[object, str | None]] = {}

    def __call__(self, thing: object) -> str:
        if type(thing) in _PLAIN:
            return repr(thing)
        if type(thing) is float:
            return thing.hex()
        if id(thing) not in self._known:
            self._known[id(thing)] = thing, None
            try:
                text = repr([self(part) for part in self._parts(thing)])
            except RecursionError:
                raise Indescribable from None
            self._known[id(thing)] = thing, hashlib.sha256(text.encode()).hexdigest()
        if (digest := self._known[id(thing)][1]) is None:  # it holds itself, or has failed before
            raise Indescribable
        if callable(thing) or dataclasses.is_dataclass(thing):
            self.described_objects.setdefault(digest, thing)
        return digest

    def _parts(self, thing: Any) -> Iterable[object]:
        """The values whose descriptions together describe it."""
        kind = type(thing)
        if kind in (tuple, list) or (isinstance(thing, tuple) and _is_own(kind)):
            return kind, *thing
        if kind in (set, frozenset):
            return kind, *sorted(map(self, thing))
        if kind in (dict, types.MappingProxyType):
            return "mapping", *thing.items()
        if isinstance(thing, np.dtype):
            return "dtype", str(thing)
        if (kind is np.ndarray or isinstance(thing, np.generic)) and not thing.dtype.hasobject:
            content = hashlib.sha256(thing.tobytes()).digest()
            return "array", kind is np.ndarray, thing.dtype, thing.shape, content
        if kind is jax.ShapeDtypeStruct:
            return "shape", thing.shape, thing.dtype, thing.weak_type
        if kind is jax.tree_util.PyTreeDef:
            return "tree", thing.node_data(), *thing.children()
        if thing is types.NoneType:
            return ("NoneType",)
        if kind is slice:
            return "slice", thing.start, thing.stop, thing.step
        if _is_own(kind) and hasattr(kind, "cache_key"):
            return kind, thing.cache_key
        if kind is types.CodeType:
            place = thing.co_qualname, thing.co_firstlineno
            return "code", place, thing.co_code, thing.co_names, thing.co_consts
        if isinstance(thing, enum.Enum) and _is_own(kind):
            return kind, thing.name
        if callable(thing) and (parts := self._callable_parts(thing)):
            return parts
        frozen = dataclasses.is_dataclass(kind) and vars(kind).get("__dataclass_params__")
        if frozen and frozen.frozen and _is_own(kind):
            derived = functools.cached_property
            fields = {f.name: getattr(thing, f.name, None) for f in dataclasses.fields(thing)}
            state = sorted((fields | getattr(thing, "__dict__", {})).items())
            return kind, *(p for p in state if not isinstance(getattr(kind, p[0], None), derived))
        raise Indescribable

    def _callable_parts(self, thing: Any) -> tuple[object, ...]:
        """`_parts` for a function, or nothing if it is not one that can be described."""
        kind = type(thing)
        if kind in (functools.partial, jax.tree_util.Partial):
            # A user may bind an array to a library's function, and overwrite it later.
            if _package(getattr(thing.func, "__module__", None)) in _LIBRARIES and (
                kind is functools.partial
            ):
                raise Indescribable
            return kind, thing.func, thing.args, thing.keywords
        if _package(kind.__module__) == "jax" and kind.__name__ == "_HashableCallableShim":
            return "shim", thing.fun  # a Partial's wrapper of another partial
        if kind is types.MethodType:
            return "method", thing.__func__, thing.__self__
        if kind is types.FunctionType and _package(thing.__globals__.get("__name__")) == "jaxrel":
            try:
                cells = [cell.cell_contents for cell in thing.__closure__ or ()]
            except ValueError:  # one is not yet set
                raise Indescribable from None
            code = thing.__globals__["__name__"], thing.__code__
            return "function", code, thing.__defaults__, thing.__kwdefaults__, cells
        name = _public_name(thing)
        return ("name", name) if name else ()

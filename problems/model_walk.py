"""The `identity` of a black box's function, with the further detail that a store needs.

A study's digests may never change, and it also has its results checked against the function. A store
has no such check. So this walk also records what the other leaves out, and it skips logs and counters.
"""

import collections
import contextlib
import functools
import importlib.machinery
import importlib.util
import sys
import types
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeGuard

import jax
import numpy as np

from jaxrel.problems.identity import (
    UNKNOWN,
    USE_OF,
    IdentityWalk,
    Wrapper,
    captured_by,
    hash_parts,
    is_library,
    steps_of,
)

# A new release of these is not taken for a change of the model.
_STANDARD = {"jaxrel", "jax", "jaxlib", "numpy", "scipy", "pandas", *sys.stdlib_module_names}
_FINDS_BY_NAME = {
    "globals",
    "eval",
    "exec",
    "__import__",
    "import_module",
    "run_path",
    "run_module",
}
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
_CONSTANTS = ("LOAD_CONST", "LOAD_SMALL_INT")
_CONTAINERS = (list, tuple, set, frozenset, dict)
# For each use that only writes to a value, the types for which that is certain.
_WRITES: dict[str, tuple[type, ...]] = {
    "append": (list, set, collections.deque),
    "count": (int, float),
    "count in item": (list, dict, collections.Counter, collections.defaultdict, np.ndarray),
}


@functools.lru_cache(maxsize=4096)
def _uses(code: types.CodeType) -> dict[str, set[str]]:
    """How some code uses each global or captured name: as in `_WRITES`, by "attribute", or "whole"."""
    steps = steps_of(code)
    uses: dict[str, set[str]] = {}
    for place, step in enumerate(steps):
        if step.opname not in _LOADS:
            continue
        first, second, third = (*steps[place + 1 : place + 4], step, step, step)[:3]
        is_stored = third.opname in ("STORE_GLOBAL", "STORE_DEREF") and third.argval == step.argval
        if first.opname in _ATTRIBUTES:
            use = "append" if first.argval in ("append", "extend", "add") else "attribute"
        elif first.opname in _CONSTANTS and second.argrepr == "+=" and is_stored:
            use = "count"
        elif first.opname in _CONSTANTS and second.opname == third.opname == "COPY":
            use = "count in item"  # as in calls[0] += 1
        else:
            use = "whole"
        uses.setdefault(step.argval, set()).add(use)
    return uses


@functools.cache
def _package_digest(name: str) -> str:
    """A digest of a package's source files and of the sizes of its compiled ones."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        spec = None
    if spec is None:
        return ""
    folders = map(Path, spec.submodule_search_locations or ())
    files = sorted(file for folder in folders for file in folder.rglob("*"))
    parts: list[object] = []
    for file in files or [Path(spec.origin or "")]:
        with contextlib.suppress(OSError):
            if file.suffix == ".py":
                parts += [file.name, hash_parts(file.read_bytes())]
            elif file.name.endswith(tuple(importlib.machinery.EXTENSION_SUFFIXES)):
                parts += [file.name, file.stat().st_size]
    return hash_parts(parts)


def _is_own_module(thing: object) -> TypeGuard[types.ModuleType]:
    return isinstance(thing, types.ModuleType) and not is_library(thing.__name__)


def _is_numbers(thing: object) -> bool:
    if type(thing) is tuple:
        return all(map(_is_numbers, thing))
    return type(thing) in (float, int, np.float64) or (
        type(thing) is np.ndarray and thing.dtype == float
    )


def _bits(numbers: object) -> object:
    if isinstance(numbers, tuple):
        return [_bits(part) for part in numbers]
    return (
        (numbers.shape, numbers.tobytes())
        if isinstance(numbers, np.ndarray | np.float64)
        else numbers
    )


class ModelWalk(IdentityWalk):
    def __init__(self) -> None:
        super().__init__()
        self._trail: list[str | int] = []  # the paths and the places in collections that led here
        self._first_met: dict[int, str] = {}

    def visit(self, path: str, thing: object) -> None:
        if id(thing) in self._seen:
            self.found[path] = self._first_met[id(thing)]
            return
        self._trail.append(path)
        super().visit(path, thing)
        self._trail.pop()

    def _visit_array(self, path: str, array: np.ndarray | np.generic | jax.Array) -> None:
        super()._visit_array(path, array)
        self.found[f"{path} shape"] = hash_parts(array.shape, str(array.dtype))
        if isinstance(array, np.ndarray) and type(array) is not np.ndarray:
            self.visit(f"{path} class", type(array))
            extras = np.ma.getmask(array), getattr(array, "unit", None)
            self.visit(f"{path} mask and unit", extras)

    def _visit_collection(self, path: str, items: Iterable[object], ordered: bool = True) -> None:
        items = list(items)
        if ordered and all(map(_is_numbers, items)):  # such as a long list of calls
            self.found[path] = hash_parts(_bits(tuple(items)))
            return

        def numbered() -> Iterator[object]:
            for place, item in enumerate(items):
                self._trail.append(place)
                yield item
                self._trail.pop()

        super()._visit_collection(path, numbered(), ordered)

    def _visit_compound(self, path: str, thing: object) -> None:
        self._first_met[id(thing)] = hash_parts(self._trail)
        super()._visit_compound(path, thing)
        kind = type(thing)
        if isinstance(thing, dict):
            self.found[f"{path} order"] = hash_parts([k for k in thing if isinstance(k, str)])
        if isinstance(thing, collections.defaultdict):
            self.visit(f"{path} default", thing.default_factory)
        if kind in _CONTAINERS:
            self.found[f"{path} class"] = hash_parts(kind.__name__)
        elif isinstance(thing, Wrapper):
            self.visit(f"{path} declared", thing.declared())
        elif isinstance(thing, types.ModuleType):
            self._visit_package(path, thing.__name__)
        elif isinstance(thing, property):
            self.visit(f"{path} setter", thing.fset)
        elif isinstance(thing, types.FunctionType | types.BuiltinFunctionType | type):
            if is_library(module := thing.__module__):
                self.found[f"{path} module"] = hash_parts(module.partition(".")[0])
                self._visit_package(path, module)
            elif isinstance(thing, types.BuiltinFunctionType) and module:
                self._visit_package(path, module)  # the user's own compiled code
                self.found[f"{path}{USE_OF}{module}"] = UNKNOWN
        elif not is_library(kind.__module__):
            # Its class may be a container's, or may leave some attributes out of a pickle.
            self.visit(f"{path} class", kind)
            for name, value in list(getattr(thing, "__dict__", {}).items()):
                self.visit(f"{path} attribute {name}", value)
        elif isinstance(thing, tuple):
            self.found[f"{path} fields"] = hash_parts(getattr(thing, "_fields", ()))

    def _visit_package(self, path: str, module: str) -> None:
        if (top := module.partition(".")[0]) not in _STANDARD:
            self.found[f"{path} package"] = _package_digest(top)

    def _visit_import(self, path: str, name: str) -> None:
        super()._visit_import(path, name)
        self._visit_package(path, name)

    def _visit_class(self, path: str, kind: type) -> None:
        super()._visit_class(path, kind)
        for base in kind.__mro__[1:]:
            if is_library(base.__module__):
                self._visit_package(f"{path}.{base.__name__}", base.__module__)

    def _visit_held(
        self, path: str, function: types.FunctionType, held: dict[str, object], names: list[str]
    ) -> None:
        if is_library(function.__globals__.get("__name__")):
            if "<locals>" in function.__code__.co_qualname:  # the library made it for the user
                held = held | {
                    " captured": captured_by(function),
                    " defaults": function.__defaults__,
                }
            super()._visit_held(path, function, held, names)
            return
        uses = _uses(function.__code__)
        read = dict(held)
        if "defaults" in uses:  # in ``held`` the function's own defaults have taken this name
            read[" defaults"] = captured_by(function).get(
                "defaults", function.__globals__.get("defaults")
            )
        for name, value in held.items():
            if name in uses and all(type(value) in _WRITES.get(use, ()) for use in uses[name]):
                del read[name]
            elif _is_own_module(value) and "whole" in uses.get(name, {"whole"}):
                # It is passed on, so another function may read any of it.
                read[name] = {k: v for k, v in vars(value).items() if not k.startswith("__")}
        for name in sorted(_FINDS_BY_NAME.intersection(names)):
            self.found[f"{path}.{name}"] = UNKNOWN
        super()._visit_held(path, function, read, names)

    def _visit_referenced(self, path: str, thing: object, names: list[str]) -> None:
        super()._visit_referenced(path, thing, names)
        if _is_own_module(thing) and not (vars(thing).get("__file__") or ".py").endswith(".py"):
            self._visit_package(path, thing.__name__)
            self.found[f"{path}{USE_OF}compiled code"] = UNKNOWN

"""Know a user's code again in another process: by its instructions, and by all the values that it holds.

Source text will not do, as a notebook has none for a class, and it does not show bound numbers. The
walk follows closures, defaults, globals and attributes, and stops at installed libraries.
"""

import abc
import contextlib
import copyreg
import dataclasses
import dis
import enum
import functools
import hashlib
import importlib.util
import io
import logging
import re
import site
import sys
import sysconfig
import threading
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

# The digests and their paths are stored in users' folders, so none of them may ever change.
CODE = "()"  # A path with this ending leads to code, and not to a value.
UNKNOWN = "unknown"  # It stands in place of the digest of what cannot be examined.
USE_OF = (
    "'s use of "  # A path with this part leads to a name that may read a file or run a program.
)
_MOST_KEYS = 32
_DEEPEST = 60
_PLAIN_TYPES = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice)
# These have no effect on a result.
_IGNORED_TYPES = (
    type(threading.Lock()),
    type(threading.RLock()),
    threading.Event,
    Executor,
    logging.Logger,
)
_BOOKKEEPING = ("_abc_impl", "_is_protocol")
# Code that uses one of these names may depend on a file or a program.
_OUTSIDE_ACCESS = re.compile(
    r"(read|open)(_\w+|lines?)?|load(txt|mat|_workbook|_model|_npz)?|[Pp]open"
    r"|\w*(from_?file|fromtxt|imread|memmap|urlopen)"
    r"|CDLL|check_(call|output)|environ|getenv|subprocess|system|connect|listdir|glob|requests|socket"
    r"|\w*(File|Dataset|Parser|Store|Reader)"
)


class Wrapper(abc.ABC):
    """A callable that is known by the user's function in it, as a black box is."""

    @abc.abstractmethod
    def wrapped(self) -> Callable[..., Any]:
        """The user's function."""

    @abc.abstractmethod
    def declared(self) -> object:
        """What the user has said of the parts of it that Python cannot see."""


def hash_parts(*parts: object) -> str:
    content = b"".join(part if isinstance(part, bytes) else repr(part).encode() for part in parts)
    return hashlib.sha256(content).hexdigest()[:16]


@functools.cache
def _library_folders() -> tuple[str, ...]:
    usual = (sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    return (*usual, *site.getsitepackages(), site.getusersitepackages())


def is_library(name: object) -> bool:
    if not isinstance(name, str) or (name := name.partition(".")[0]) == "__main__":
        return False
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return (
        name == "jaxrel" or name in sys.builtin_module_names or file.startswith(_library_folders())
    )


def _nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested_code(constant)


@functools.lru_cache(maxsize=4096)
def steps_of(code: types.CodeType) -> tuple[dis.Instruction, ...]:
    """The instructions of some code, and then those of the functions that it defines."""
    steps = (step for own in _nested_code(code) for step in dis.get_instructions(own))
    return tuple(step for step in steps if step.opname != "EXTENDED_ARG")


@functools.lru_cache(maxsize=4096)
def _instructions(code: types.CodeType) -> list[object]:
    """The arguments and bytecode, in a form that comments, docstrings and layout do not affect."""
    steps = [s for s in dis.get_instructions(code) if s.opname not in ("EXTENDED_ARG", "NOP")]
    offsets = [step.offset for step in steps]
    listed = []
    for step in steps:
        # A jump's target is counted in instructions, as its offset depends on those left out.
        value = (
            int(np.searchsorted(offsets, step.argval))
            if step.opcode in dis.hasjrel
            else step.argval
        )
        if isinstance(value, types.CodeType):
            value = _instructions(value)
        listed.append(
            (step.opname, sorted(map(repr, value)) if isinstance(value, frozenset) else value)
        )
    return [code.co_varnames[: code.co_argcount + code.co_kwonlyargcount], listed]


def captured_by(function: types.FunctionType) -> dict[str, object]:
    captured = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it is not yet set
            captured[name] = cell.cell_contents
    return captured


def _is_written_by_user(name: str, member: object) -> bool:
    """Whether a member of a class is the user's, and not one that Python or a dataclass added."""
    if name.startswith("__"):
        code = getattr(member, "__code__", None)
        return code is not None and "__create_fn__" not in code.co_qualname
    is_slot = isinstance(member, types.MemberDescriptorType | types.GetSetDescriptorType)
    return not is_slot and name not in _BOOKKEEPING


class IdentityWalk:
    """``found`` has a digest for each thing by its path, so that a change can be named."""

    def __init__(self) -> None:
        self.found: dict[str, str] = {}
        self._seen: dict[int, object] = {}  # It holds each thing, so that no other takes its id.
        self._depth = 0

    def visit(self, path: str, thing: object) -> None:
        if type(thing) in _PLAIN_TYPES or isinstance(thing, enum.Enum | np.dtype):
            self.found[path] = hash_parts(thing)
        elif isinstance(thing, np.ndarray | np.generic | jax.Array):
            self._visit_array(path, thing)
        elif isinstance(thing, _IGNORED_TYPES):
            return
        elif id(thing) in self._seen:
            self.found[path] = hash_parts(getattr(thing, "__qualname__", "seen"))
        elif self._depth == _DEEPEST or isinstance(thing, io.IOBase):
            self.found[path] = UNKNOWN
        else:
            self._seen[id(thing)] = thing
            self._depth += 1
            self._visit_compound(path, thing)
            self._depth -= 1
            # Whether Python shares two equal constants varies, so a repeat must not look different.
            if isinstance(thing, tuple | frozenset):
                del self._seen[id(thing)]

    def _visit_array(self, path: str, array: np.ndarray | np.generic | jax.Array) -> None:
        if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        array = np.asarray(array)
        if array.dtype.hasobject:
            self._visit_collection(path, array.ravel().tolist())
        else:
            self.found[path] = hash_parts(array.dtype.str, array.shape, array.tobytes())

    def _visit_collection(self, path: str, items: Iterable[object], ordered: bool = True) -> None:
        """One digest for a whole collection, and one for the code in it."""
        outer = self.found
        parts: dict[str, list[str]] = {"": [], CODE: []}
        for item in items:
            self.found = {}
            self.visit("", item)
            for ending in (CODE, ""):
                own = [
                    pair for pair in self.found.items() if pair[0].endswith(CODE) == bool(ending)
                ]
                if own:
                    parts[ending].append(hash_parts(own))
            outer |= {f"{path}{key}": mark for key, mark in self.found.items() if mark == UNKNOWN}
        self.found = outer
        for ending, digests in parts.items():
            if digests or not ending:
                outer.setdefault(path + ending, hash_parts(digests if ordered else sorted(digests)))

    def _visit_compound(self, path: str, thing: object) -> None:
        if isinstance(thing, Wrapper):
            self.visit(path, thing.wrapped())
        elif isinstance(thing, Mapping):
            if len(thing) > _MOST_KEYS or not all(isinstance(key, str) for key in thing):
                self._visit_collection(path, list(thing.items()))
            else:
                for key, value in list(thing.items()):
                    self.visit(f"{path}.{key}", value)
        elif isinstance(thing, list | tuple | set | frozenset):
            self._visit_collection(path, list(thing), isinstance(thing, list | tuple))
        elif isinstance(thing, functools.partial):
            self.visit(path, thing.func)
            self.visit(f"{path}.keywords", thing.keywords)
            for place, argument in enumerate(thing.args):
                self.visit(f"{path}.argument {place + 1}", argument)
        elif isinstance(thing, types.FunctionType):
            self._visit_function(path, thing)
        elif isinstance(thing, types.MethodType):
            self.visit(f"{path}.self", thing.__self__)
            self.visit(path, thing.__func__)
        elif isinstance(thing, type):
            self._visit_class(path, thing)
        elif isinstance(thing, types.ModuleType):
            self.found[path] = hash_parts(thing.__name__) if is_library(thing.__name__) else UNKNOWN
        elif isinstance(thing, property | functools.cached_property):
            self.visit(path, thing.fget if isinstance(thing, property) else thing.func)
        elif isinstance(thing, types.BuiltinFunctionType | np.ufunc):
            self.found[path] = hash_parts(thing.__name__)
            if not isinstance(owner := getattr(thing, "__self__", None), types.ModuleType):
                self.visit(f"{path}.self", owner)
        elif (
            is_library(type(thing).__module__)
            and hasattr(thing, "__wrapped__")
            and not dataclasses.is_dataclass(thing)
        ):
            self.visit(path, thing.__wrapped__)
        else:
            self._visit_object(path, thing)

    def _visit_function(self, path: str, function: types.FunctionType) -> None:
        code, scope = function.__code__, function.__globals__
        held = captured_by(function)
        names = list(dict.fromkeys(name for own in _nested_code(code) for name in own.co_names))
        if is_library(scope.get("__name__")):
            self.found[path] = hash_parts(function.__name__)
            held = {"": function.__wrapped__} if hasattr(function, "__wrapped__") else held
            held = held if "<locals>" in code.co_qualname else {}
        else:
            self.found[path + CODE] = hash_parts(_instructions(code))
            steps = steps_of(code)
            read = (step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
            held |= {name: scope[name] for name in read if name in scope}
            held |= {
                "defaults": function.__defaults__,
                **(function.__kwdefaults__ or {}),
                **vars(function),
            }
            plain = {name for name, value in held.items() if type(value) in _PLAIN_TYPES}
            for name in filter(_OUTSIDE_ACCESS.fullmatch, {*names, *held} - plain):
                self.found[f"{path}{USE_OF}{name}"] = UNKNOWN
            for name in {step.argval for step in steps if step.opname == "IMPORT_NAME"}:
                self._visit_import(f"{path}.{name}", name)
        self._visit_held(path, function, held, names)

    def _visit_held(
        self, path: str, function: types.FunctionType, held: dict[str, object], names: list[str]
    ) -> None:
        for name, value in held.items():
            self._visit_referenced(f"{path}.{name}", value, names)

    def _visit_referenced(self, path: str, thing: object, names: list[str]) -> None:
        """Of a user's module, only what the code names can matter."""
        if not isinstance(thing, types.ModuleType) or is_library(thing.__name__):
            self.visit(path, thing)
            return
        for name in filter(vars(thing).__contains__, names):
            self._visit_referenced(
                f"{path}.{name}", vars(thing)[name], [n for n in names if n != name]
            )

    def _visit_import(self, path: str, name: str) -> None:
        """A module that is imported inside a function may not be loaded yet."""
        top = name.partition(".")[0]
        with contextlib.suppress(ImportError, ValueError, AttributeError):
            if top in ("jaxrel", *sys.stdlib_module_names):
                return
            spec = importlib.util.find_spec(top)
            if spec and spec.origin and spec.origin.startswith(_library_folders()):
                return
        self.found[path] = UNKNOWN

    def _visit_class(self, path: str, kind: type) -> None:
        self.found[path] = hash_parts(kind.__name__ if is_library(kind.__module__) else "own")
        for base in reversed(kind.__mro__):
            if is_library(base.__module__):
                continue
            for name, member in vars(base).items():
                if _is_written_by_user(name, member):
                    own = base is kind or name not in vars(kind)
                    self.visit(
                        f"{path}.{name}" if own else f"{path}.{base.__name__}.{name}", member
                    )

    def _visit_object(self, path: str, thing: object) -> None:
        self.visit(f"{path}.class", type(thing))
        if hasattr(thing, "to_numpy"):  # a table of pandas, whose insides vary
            self.visit(
                path, [thing.to_numpy(), *(axis.to_numpy() for axis in getattr(thing, "axes", ()))]
            )
            return
        # What pickle would store of an object is its state.
        try:
            reduced = thing.__reduce_ex__(4)
        except Exception:  # each kind of object that holds no plain state raises its own type
            self.found[path] = UNKNOWN
            return
        if isinstance(reduced, str):
            self.found[path] = hash_parts(reduced)
            return
        padded: list[Any] = [*reduced, None, None, None]
        maker, arguments, state, *items = padded[:5]
        arguments = arguments[1:] if maker is getattr(copyreg, "__newobj__", None) else arguments
        self.visit(f"{path}.contents", [arguments, *(list(own or ()) for own in items)])
        if isinstance(state, dict):
            for name, value in state.items():
                self.visit(f"{path}.{name}", value)
        else:
            self.visit(f"{path}.state", state)


def identity(things: Mapping[str, object]) -> dict[str, str]:
    """A digest of each piece of code and each value that these things hold, by its path."""
    walk = IdentityWalk()
    for name, thing in things.items():
        walk.visit(name, thing)
    return walk.found


def python_version() -> str:
    """Bytecode can be compared only within one version of Python."""
    return "{}.{}".format(*sys.version_info)

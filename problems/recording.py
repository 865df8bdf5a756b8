"""Trace a user's function once, and keep that trace in place of the function.

A recording owns copies of the constants that the function read, so nothing that happens later can
change it. Two recordings are equal, and share compiled code, if they compute the same thing.
"""

import contextlib
import dataclasses
import functools
import hashlib
import io
import itertools
import math
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal
from jax.tree_util import Partial

from jaxrel.kernels import checks, jax_config, jaxprs
from jaxrel.problems import keeping
from jaxrel.problems.black_box import BlackBox, collect

_LIBRARIES = tuple(f"{Path(str(m.__file__)).parent}{os.sep}" for m in (jax, jaxprs))
_editions = itertools.count()
_Value = TypeVar("_Value")
_FACTS = ("fingerprint", "size", "work", "primitives", "has_own_rules", "narrow")


@dataclasses.dataclass(frozen=True)
class Recording:
    """``call(captured, *arguments)`` replays it. ``captured`` stands for a caller's traced values."""

    fingerprint: tuple[Any, ...]
    call: Callable[..., Any] = dataclasses.field(compare=False)
    differentiates: Callable[[str], bool] = dataclasses.field(compare=False)  # in its 2nd argument
    size: int = dataclasses.field(compare=False)  # how many values it returns
    work: int = dataclasses.field(compare=False)  # roughly how many numbers one call computes
    boxes: tuple[BlackBox, ...] = dataclasses.field(compare=False)
    primitives: frozenset[str] = dataclasses.field(compare=False)
    has_own_rules: bool = dataclasses.field(compare=False)  # a user's custom derivatives
    narrow: bool = dataclasses.field(compare=False)  # whether it read a float32 JAX constant
    origin: str | None = dataclasses.field(compare=False, default=None)  # its key, if it is kept


def record(function: Callable[..., Any], *examples: Any) -> tuple[Recording, list[Any]]:
    """Trace ``function`` at arguments like these. Also return the traced values that it captured."""
    shapes = jax.tree.map(_shape_of, examples)
    # By default a GPU would round the factors of a float32 product to about three digits.
    precision = jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")
    with collect() as boxes, jax_config.edition(next(_editions)), precision:
        closed, output = jax.make_jaxpr(functools.partial(function), return_shape=True)(*shapes)
    levels = jaxprs.levels(closed)
    narrow = any(checks.is_narrow(c) for level in levels for c in getattr(level, "consts", ()))
    for level in levels:
        _copy_constants(level)
    captured = [constant for constant in closed.consts if checks.is_traced(constant)]
    still = [None if checks.is_traced(constant) else constant for constant in closed.consts]
    replay = _replay(closed.jaxpr, still, jax.tree.structure(output))
    shapes = (jax.tree.map(_shape_of, captured), *shapes)

    @functools.cache
    def derivative(mode: str) -> str | None:
        transform: Any = jax.jacfwd if mode == "forward" else jax.jacrev
        with contextlib.suppress(Exception):  # each operation without one raises its own type
            return _digest(jax.jit(transform(replay, argnums=2)).lower(*shapes).as_text())
        return None

    fingerprint: list[Any] = [_digest(replay.lower(*shapes).as_text()), jax.tree.structure(output)]
    fingerprint += [_digest(_bytes_of(c)) for c in still if c is not None]
    # The compiler's text leaves out which host functions are called, and how to differentiate.
    equations = list(jaxprs.equations(closed))
    fingerprint += [e.params["callback"] for e in equations if e.primitive.name == "pure_callback"]
    if closed.effects:
        fingerprint.append(object())
    if any(equation.primitive.name == "stop_gradient" for equation in equations):
        fingerprint.append(_digest(str(closed.jaxpr)))
    if has_own_rules := any(map(_has_own_derivative, equations)):
        fingerprint += [derivative("forward"), derivative("reverse")]
    recording = Recording(
        tuple(fingerprint),
        replay,
        lambda mode: derivative(mode) is not None,
        sum(math.prod(aval.shape) for aval in closed.out_avals),
        _work(closed),
        tuple(boxes),
        frozenset(equation.primitive.name for equation in equations),
        has_own_rules,
        narrow,
    )
    return recording, captured


def recall(
    function: Callable[..., Any], *examples: Any, context: Any = contextlib.nullcontext
) -> tuple[Recording, list[Any]]:
    """`record` within ``context()``, unless an earlier process has done so. See `kept`."""
    shapes = jax.tree.map(_shape_of, examples)

    def work() -> tuple[Recording, list[Any]]:
        with context():
            return record(function, *shapes)

    return kept(work, function, *jax.tree.flatten(shapes))


def kept(work: Callable[[], _Value], *inputs: Any) -> _Value:
    """``work()``, which traces, and whose value ``inputs`` settle.

    If those are wholly jaxrel's own, the value may come from an earlier process. Its recordings then
    do the work again only once something has to be compiled, and its tracers are bare shapes.
    """
    entry = keeping.entry("traced", work.__code__, inputs)
    if entry is None:
        return work()
    fresh = functools.cache(lambda: _Packer(work()))
    if (content := entry.read()) is None:
        if (content := fresh().content) is None:
            return fresh().value
        entry.write(content)
    return _Unpacker(content, entry.key, lambda index: fresh().recordings[index]).load()


class _Packer(pickle.Pickler):
    """``content`` is the value with only the facts of its recordings, if it can be pickled."""

    def __init__(self, value: Any) -> None:
        super().__init__(file := io.BytesIO())
        self.value, self.content = value, None
        self.recordings: list[Recording] = []
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            self.dump(value)
            self.content = file.getvalue()

    def persistent_id(self, thing: Any) -> Any:
        if isinstance(thing, jax.core.Tracer):
            return _shape_of(thing)
        if not isinstance(thing, Recording):
            return None
        self.recordings.append(thing)
        return len(self.recordings) - 1, {name: getattr(thing, name) for name in _FACTS}


class _Unpacker(pickle.Unpickler):
    def __init__(self, content: bytes, key: str, traced: Callable[[int], Recording]) -> None:
        super().__init__(io.BytesIO(content))
        self._key, self._traced = key, traced

    def persistent_load(self, packed: Any) -> Any:
        if isinstance(packed, jax.ShapeDtypeStruct):
            return packed
        index, facts = packed
        traced, origin = functools.partial(self._traced, index), f"{self._key}/{index}"

        @functools.cache
        def differentiates(mode: str) -> bool:
            return kept(lambda: traced().differentiates(mode), origin, mode)

        def call(*arguments: Any) -> Any:
            return traced().call(*arguments)

        return Recording(call=call, differentiates=differentiates, boxes=(), origin=origin, **facts)


def digests(recording: Recording) -> list[str]:
    """The part of a fingerprint that two traces of an unchanged function always share."""
    return [part for part in recording.fingerprint if isinstance(part, str)]


def _replay(jaxpr: Any, still: list[Any], structure: Any) -> Any:
    @functools.partial(jax.jit, inline=True)
    def replay(captured: list[Any], *arguments: Any) -> Any:
        supply = iter(captured)
        constants = [next(supply) if constant is None else constant for constant in still]
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, outputs)

    return replay


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=getattr(leaf, "weak_type", False))


def _copy_constants(jaxpr: Any) -> None:
    """JAX keeps views of the arrays that a function reads, which their owner may overwrite."""

    def own(value: Any, aval: Any) -> Any:
        plain = isinstance(aval.dtype, np.dtype) and not aval.weak_type
        return np.array(value) if plain and not checks.is_traced(value) else value

    for index, constant in enumerate(getattr(jaxpr, "consts", ())):
        jaxpr.consts[index] = own(constant, jaxpr.constvars[index].aval)
    for atoms in (jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns)):
        for atom in atoms:
            if isinstance(atom, Literal) and isinstance(atom.val, np.ndarray):
                atom.val = own(atom.val, atom.aval)


def _has_own_derivative(equation: Any) -> bool:
    if not equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
        return False
    source = jaxprs.bodies(equation)[0].debug_info.func_filename
    return not (source or "").startswith(_LIBRARIES)


def _digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()


def _bytes_of(constant: Any) -> bytes:
    if jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    return np.asarray(constant).tobytes()


def _work(jaxpr: Any) -> int:
    total = 0
    for equation in jaxpr.eqns:
        inner = sum(_work(part) for part in equation.params.values() if hasattr(part, "eqns"))
        turns = 100 if equation.primitive.name == "while" else equation.params.get("length", 1)
        arrays = (*equation.invars, *equation.outvars)
        sizes = [math.prod(getattr(array.aval, "shape", ())) for array in arrays]
        # A matrix product reuses its operands from registers.
        share = 8 if equation.primitive.name == "dot_general" else 1
        total += inner * turns if inner else max(sizes, default=0) // share
    return total


def with_data(function: Callable[..., Any]) -> Partial:
    """A `Partial` over numbers alone stays one, so that they can be passed as arguments."""
    numeric = (int, float, np.number, np.ndarray, Array)
    leaves = jax.tree.leaves(function)
    if isinstance(function, Partial) and all(isinstance(leaf, numeric) for leaf in leaves):
        return function
    return Partial(function)


def as_data(leaf: Any, dtype: Any) -> Any:
    """A number as an argument of compiled code: a float takes the working precision."""
    if jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
        return leaf
    array = leaf if isinstance(leaf, jax.core.Tracer) else np.array(leaf)
    return array.astype(dtype) if array.dtype.kind == "f" else array


@dataclasses.dataclass(frozen=True)
class _Frozen:
    recording: Recording
    structure: Any = dataclasses.field(compare=False)

    def __call__(self, captured: list[Any], data: list[Any], *arguments: Array) -> Any:
        if all(argument.dtype == np.float64 for argument in arguments):
            return self.recording.call(captured, data, *arguments)
        return jax.tree.unflatten(self.structure, data)(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Partial, (_unfrozen, self.structure)


def _unfrozen(structure: Any, captured: list[Any], data: list[Any], *arguments: Array) -> Any:
    return jax.tree.unflatten(structure, data)(*arguments)


def frozen(role: str, function: Callable[..., Any], *examples: np.ndarray) -> Partial:
    """A recording of ``function`` that is called like it. In float32 the function itself serves."""
    leaves, structure = jax.tree.flatten(with_data(function))
    data = [as_data(leaf, np.float64) for leaf in leaves]
    recording, captured = recall(functools.partial(_unfrozen, structure, []), data, *examples)
    if recording.narrow or any(map(checks.is_narrow, leaves)):
        checks.warn_of_narrow(f"{role} reads")
    return Partial(_Frozen(recording, structure), captured, data)

"""Trace a user's function once, and keep that trace in place of the function.

A traced function owns copies of the constants that the function read, so nothing that happens later can
change it. Two traced functions are equal, and share compiled code, if they compute the same thing.
"""

import contextlib
import dataclasses
import functools
import io
import itertools
import math
import pickle
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.kernels import checks, jax_config
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import disk_cache
from jaxrel.kernels.evaluation import Constant
from jaxrel.kernels.jax_internals import executables, fingerprints, jaxprs
from jaxrel.kernels.jax_internals.callbacks import returned_callbacks
from jaxrel.problems.black_box import BlackBox, boxes_behind, collect

_Value = TypeVar("_Value")
_FACTS = ("fingerprint", "contents", "size", "work", "primitives", "has_own_rules", "reads_float32")
# A larger constant is passed to programs. Compiled in, each would keep several copies of it.
_LARGEST_COMPILED_IN = 2**20  # bytes


@dataclasses.dataclass(frozen=True)
class TracedFunction:
    """``call(captured, *arguments)`` replays it. ``captured`` stands for a caller's traced values."""

    fingerprint: tuple[Hashable, ...]
    contents: tuple[str, ...] = dataclasses.field(compare=False)  # a digest of each `Constant`
    call: Callable[..., Any] = dataclasses.field(compare=False)
    differentiates: Callable[[str], bool] = dataclasses.field(compare=False)  # in its 2nd argument
    size: int = dataclasses.field(compare=False)  # how many values it returns
    work: int = dataclasses.field(compare=False)  # roughly how many numbers one call computes
    boxes: tuple[BlackBox, ...] = dataclasses.field(compare=False)
    returned_boxes: tuple[BlackBox, ...] = dataclasses.field(compare=False)  # with no arithmetic
    primitives: frozenset[str] = dataclasses.field(compare=False)
    has_own_rules: bool = dataclasses.field(compare=False)  # a user's custom derivatives
    reads_float32: bool = dataclasses.field(compare=False)  # whether it read a float32 JAX constant

    @property
    def cache_key(self) -> tuple[Hashable, ...]:
        return self.fingerprint

    @property
    def calls_python(self) -> bool:
        return any(name.endswith("callback") for name in self.primitives)


def trace_function(
    function: Callable[..., Any], *examples: Any, for_solver: bool = False
) -> tuple[TracedFunction, list[Any]]:
    """Trace ``function`` at arguments like these. Also return the traced values that it captured.

    If it is ``for_solver``, it is made quick to compile: long chains of operations are broken up, and
    the large arrays that it read are captured too, each as a `Constant`.
    """
    shapes = jax.tree.map(_shape_of, examples)
    # By default a GPU would round the factors of a float32 product to about three digits.
    precision = jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")
    with collect() as boxes, jax_config.fresh_trace(), precision, executables.listing_constants():
        jaxpr, output = jax.make_jaxpr(functools.partial(function), return_shape=True)(*shapes)
    inner = [c for level in jaxprs.levels(jaxpr)[1:] for c in getattr(level, "consts", ())]
    reads_float32 = any(map(checks.is_low_precision, [*jaxpr.consts, *inner]))
    if for_solver and any(map(_is_large, inner)):
        with executables.listing_constants():
            jaxpr = jaxprs.inlined(jaxpr)
    fingerprints.copy_constants(jaxpr)
    passed = [checks.is_traced(c) or (for_solver and _is_large(c)) for c in jaxpr.consts]
    captured = [_as_captured(c) for c in itertools.compress(jaxpr.consts, passed)]
    fixed = [None if is_passed else c for c, is_passed in zip(jaxpr.consts, passed, strict=True)]
    body = jaxprs.without_constants(jaxpr)
    body = jaxprs.with_short_chains(body) if for_solver else body
    replay = _replay(body, fixed, jax.tree.structure(output))
    shapes = (jax.tree.map(_shape_of, captured), *shapes)

    def derivative(mode: str) -> Callable[..., Any]:
        transform: Any = jax.jacfwd if mode == "forward" else jax.jacrev
        return transform(replay, argnums=2)

    @functools.cache
    def differentiates(mode: str) -> bool:
        with contextlib.suppress(Exception):  # each operation without a rule raises its own type
            jax.eval_shape(derivative(mode), *shapes)
            return True
        return False

    equations = list(jaxprs.equations(jaxpr))
    fingerprint = (*fingerprints.fingerprint(replay, *shapes), jax.tree.structure(output))
    if has_own_rules := any(map(fingerprints.has_own_derivative, equations)):
        for mode in ("forward", "reverse"):
            fingerprint += (fingerprints.fingerprint_if_possible(derivative(mode), *shapes),)
    if any(map(fingerprints.has_own_batching, equations)):
        pairs = jax.tree.map(
            lambda one: jax.ShapeDtypeStruct((2, *one.shape), one.dtype), shapes[2:]
        )
        batched = jax.vmap(replay, (None, None, *[0] * len(pairs)), axis_size=2)
        fingerprint += (fingerprints.fingerprint_if_possible(batched, *shapes[:2], *pairs),)
    traced_function = TracedFunction(
        fingerprint,
        tuple(fingerprints.array_digest(c.array) for c in captured if isinstance(c, Constant)),
        replay,
        differentiates,
        sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(output)),
        fingerprints.work_of(jaxpr),
        tuple(boxes),
        boxes_behind(returned_callbacks(jaxpr)) if boxes else (),
        frozenset(equation.primitive.name for equation in equations),
        has_own_rules,
        reads_float32,
    )
    return traced_function, captured


def _is_large(constant: Any) -> bool:
    return not checks.is_traced(constant) and getattr(constant, "nbytes", 0) > _LARGEST_COMPILED_IN


def _as_captured(value: Any) -> Any:
    if checks.is_traced(value):
        return value
    with jax.ensure_compile_time_eval():  # JAX's own arrays pass to a program without a copy
        return Constant(jax.device_put(value))


def trace_or_load(
    function: Callable[..., Any],
    *examples: Any,
    context: Any = contextlib.nullcontext,
    for_solver: bool = False,
) -> tuple[TracedFunction, list[Any]]:
    """`trace_function` within ``context()``, unless the disk cache has the outcome. See `cached`."""
    shapes = jax.tree.map(_shape_of, examples)

    def work() -> tuple[TracedFunction, list[Any]]:
        with context():
            return trace_function(function, *shapes, for_solver=for_solver)

    return cached(work, function, *jax.tree.flatten(shapes), for_solver)


def cached(work: Callable[[], _Value], *inputs: Any) -> _Value:
    """``work()``, which traces, and whose value ``inputs`` settle.

    If those are wholly jaxrel's own, the value may come from the disk cache. Its traced functions then
    do the work again only once something has to be compiled, and its tracers are bare shapes.
    """
    entry = disk_cache.entry("traced", work.__code__, inputs)
    if entry is None:
        return work()
    fresh = functools.cache(lambda: _Packer(work()))
    if (content := entry.read()) is None:
        if (content := fresh().content) is None:
            return fresh().value
        entry.write(lambda: content)
    return _Unpacker(content, lambda index: fresh().traced_functions[index]).load()


class _Packer(pickle.Pickler):
    """``content`` is the value with only the facts of its traced functions, if it can be pickled."""

    def __init__(self, value: Any) -> None:
        super().__init__(file := io.BytesIO())
        self.value, self.content = value, None
        self.traced_functions: list[TracedFunction] = []
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            self.dump(value)
            self.content = file.getvalue()

    def persistent_id(self, thing: Any) -> Any:
        if isinstance(thing, jax.core.Tracer):
            return _shape_of(thing)
        if not isinstance(thing, TracedFunction):
            return None
        self.traced_functions.append(thing)
        return len(self.traced_functions) - 1, {name: getattr(thing, name) for name in _FACTS}


class _Unpacker(pickle.Unpickler):
    def __init__(self, content: bytes, traced: Callable[[int], TracedFunction]) -> None:
        super().__init__(io.BytesIO(content))
        self._traced = traced

    def persistent_load(self, packed: Any) -> Any:
        if isinstance(packed, jax.ShapeDtypeStruct):
            return packed
        index, facts = packed

        def traced() -> TracedFunction:
            traced_function = self._traced(index)
            if traced_function.fingerprint != facts["fingerprint"]:
                raise InputError(
                    "an array that the problem's functions read was overwritten after the problem "
                    "was first solved. State the problem again"
                )
            return traced_function

        def call(*arguments: Any) -> Any:
            return traced().call(*arguments)

        differentiates = functools.partial(_differentiates, traced, facts["fingerprint"])
        return TracedFunction(
            call=call,
            differentiates=functools.cache(differentiates),
            boxes=(),
            returned_boxes=(),
            **facts,
        )


def _differentiates(traced: Callable[[], TracedFunction], fingerprint: Hashable, mode: str) -> bool:
    return cached(lambda: traced().differentiates(mode), fingerprint, mode)


def digests(traced_function: TracedFunction) -> list[str]:
    """The part of a fingerprint that two traces of an unchanged function always share."""
    parts = jax.tree.leaves((traced_function.fingerprint, traced_function.contents))
    return [part for part in parts if isinstance(part, str)]


def _replay(jaxpr: jaxprs.Jaxpr, fixed: list[Any], structure: Any) -> Any:
    @functools.partial(jax.jit, inline=True)
    def replay(captured: list[Any], *arguments: Any) -> Any:
        supply = iter(jax.tree.leaves(captured))
        constants = [next(supply) if constant is None else constant for constant in fixed]
        outputs = jaxprs.evaluate(jaxpr, *constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, outputs)

    return replay


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=getattr(leaf, "weak_type", False))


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
    traced_function: TracedFunction
    structure: Any = dataclasses.field(compare=False)

    def __call__(self, captured: list[Any], data: list[Any], *arguments: Array) -> Any:
        if all(argument.dtype == np.float64 for argument in arguments):
            return self.traced_function.call(captured, data, *arguments)
        return jax.tree.unflatten(self.structure, data)(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Partial, (_unfrozen, self.structure)


def _unfrozen(structure: Any, captured: list[Any], data: list[Any], *arguments: Array) -> Any:
    return jax.tree.unflatten(structure, data)(*arguments)


def frozen(role: str, function: Callable[..., Any], *examples: np.ndarray) -> Partial:
    """A traced function of ``function`` that is called like it. In float32 the function itself serves."""
    leaves, structure = jax.tree.flatten(with_data(function))
    data = [as_data(leaf, np.float64) for leaf in leaves]
    traced_function, captured = trace_or_load(
        functools.partial(_unfrozen, structure, []), data, *examples
    )
    if traced_function.reads_float32 or any(map(checks.is_low_precision, leaves)):
        checks.warn_of_low_precision(f"{role} reads")
    return Partial(_Frozen(traced_function, structure), captured, data)

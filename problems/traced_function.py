"""Trace a user's function once, and keep that trace in place of the function.

A traced function owns copies of the constants that the function read, so nothing that happens later can
change it. Two traced functions are equal, and share compiled code, if they compute the same thing.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxrel.kernels import checks, jax_config
from jaxrel.kernels.evaluation import Constant
from jaxrel.kernels.jax_internals import executables, fingerprints, jaxprs
from jaxrel.kernels.jax_internals.callbacks import returned_callbacks
from jaxrel.problems.black_box import BlackBox, boxes_behind, collect_boxes

# The values that a traced function takes as its first argument: the caller's tracers that it read,
# and its large arrays.
Captured = list[Array | Constant]
# A larger constant is passed to programs. Compiled in, each would keep several copies of it.
_LARGEST_COMPILED_IN = 2**20  # bytes


@dataclasses.dataclass(frozen=True)
class TracedFunction:
    """A function as tracing found it. Only the fingerprint takes part in comparisons.

    Attributes:
        fingerprint: Equal only for functions that compute the same values and derivatives.
        contents: A digest of each captured `Constant`, whose values the fingerprint leaves out.
        call: ``call(captured, *arguments)`` computes the function.
        differentiates: Whether its second argument has a derivative in a mode, "forward" or "reverse".
        size: How many values it returns.
        work: Roughly how many numbers one call computes.
        boxes: The black boxes that it calls.
        returned_boxes: Those whose answers it returns with no arithmetic on them.
        primitives: The names of the JAX operations in it.
        has_own_rules: Whether it has a user's custom derivatives.
        reads_float32: Whether it read a float32 JAX constant.
    """

    fingerprint: tuple[Hashable, ...]
    contents: tuple[str, ...] = dataclasses.field(compare=False)
    call: Callable[..., Any] = dataclasses.field(compare=False)
    differentiates: Callable[[str], bool] = dataclasses.field(compare=False)
    size: int = dataclasses.field(compare=False)
    work: int = dataclasses.field(compare=False)
    boxes: tuple[BlackBox, ...] = dataclasses.field(compare=False)
    returned_boxes: tuple[BlackBox, ...] = dataclasses.field(compare=False)
    primitives: frozenset[str] = dataclasses.field(compare=False)
    has_own_rules: bool = dataclasses.field(compare=False)
    reads_float32: bool = dataclasses.field(compare=False)

    @property
    def cache_key(self) -> tuple[Hashable, ...]:
        return self.fingerprint

    @property
    def calls_python(self) -> bool:
        return any(name.endswith("callback") for name in self.primitives)


def trace_function(
    function: Callable[..., object], *examples: object, for_solver: bool = False
) -> tuple[TracedFunction, Captured]:
    """Trace ``function`` at arguments like these. Also return the traced values that it captured.

    If it is ``for_solver``, it is made quick to compile: long chains of operations are broken up, and
    the large arrays that it read are captured too, each as a `Constant`.
    """
    shapes = jax.tree.map(shape_of, examples)
    # By default a GPU would round the factors of a float32 product to about three digits.
    precision = jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")
    with (
        collect_boxes() as boxes,
        jax_config.fresh_trace(),
        precision,
        executables.listing_constants(),
    ):
        jaxpr, output = jax.make_jaxpr(functools.partial(function), return_shape=True)(*shapes)
    inner = [c for body in jaxprs.nested_jaxprs(jaxpr)[1:] for c in getattr(body, "consts", ())]
    reads_float32 = any(map(checks.is_low_precision, [*jaxpr.consts, *inner]))
    if for_solver and any(map(_is_large, inner)):
        with executables.listing_constants():
            jaxpr = jaxprs.inline_calls(jaxpr)
    fingerprints.copy_constants(jaxpr)
    passed = [checks.is_traced(c) or (for_solver and _is_large(c)) for c in jaxpr.consts]
    captured = [_as_captured(c) for c in itertools.compress(jaxpr.consts, passed)]
    fixed = [None if is_passed else c for c, is_passed in zip(jaxpr.consts, passed, strict=True)]
    body = jaxprs.without_constants(jaxpr)
    body = jaxprs.with_short_chains(body) if for_solver else body
    replay = _replay_function(body, fixed, jax.tree.structure(output))
    shapes = (jax.tree.map(shape_of, captured), *shapes)

    @functools.cache
    def differentiates(mode: str) -> bool:
        with contextlib.suppress(Exception):  # each operation without a rule raises its own type
            jax.eval_shape(_derivative(replay, mode), *shapes)
            return True
        return False

    equations = list(jaxprs.equations(jaxpr))
    fingerprint = (*fingerprints.fingerprint(replay, *shapes), jax.tree.structure(output))
    # Two functions with equal values may still differ in a user's rules for ``grad`` and ``vmap``.
    has_own_rules = any(map(fingerprints.has_own_derivative, equations))
    if has_own_rules:
        for mode in ("forward", "reverse"):
            derivative = _derivative(replay, mode)
            fingerprint += (fingerprints.fingerprint_if_possible(derivative, *shapes),)
    if any(map(fingerprints.has_own_batching, equations)):
        fingerprint += (_fingerprint_of_batch(replay, *shapes),)
    traced_function = TracedFunction(
        fingerprint=fingerprint,
        contents=tuple(
            fingerprints.array_digest(c.array) for c in captured if isinstance(c, Constant)
        ),
        call=replay,
        differentiates=differentiates,
        size=sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(output)),
        work=fingerprints.work_of(jaxpr),
        boxes=tuple(boxes),
        returned_boxes=boxes_behind(returned_callbacks(jaxpr)) if boxes else (),
        primitives=frozenset(equation.primitive.name for equation in equations),
        has_own_rules=has_own_rules,
        reads_float32=reads_float32,
    )
    return traced_function, captured


def _derivative(replay: Callable[..., object], mode: str) -> Callable[..., object]:
    """The Jacobian in the function's second argument, which is the third after ``captured``."""
    if mode == "forward":
        return jax.jacfwd(replay, argnums=2)
    return jax.jacrev(replay, argnums=2)


def _fingerprint_of_batch(replay: Callable[..., object], *shapes: object) -> Hashable:
    """The fingerprint under a ``vmap`` over all but ``captured`` and the function's first argument."""
    shared, mapped = shapes[:2], shapes[2:]
    pairs = jax.tree.map(lambda one: jax.ShapeDtypeStruct((2, *one.shape), one.dtype), mapped)
    batched = jax.vmap(replay, (None, None, *[0] * len(pairs)), axis_size=2)
    return fingerprints.fingerprint_if_possible(batched, *shared, *pairs)


def _is_large(constant: object) -> bool:
    return not checks.is_traced(constant) and getattr(constant, "nbytes", 0) > _LARGEST_COMPILED_IN


def _as_captured(value: Array) -> Array | Constant:
    if checks.is_traced(value):
        return value
    with jax.ensure_compile_time_eval():  # JAX's own arrays pass to a program without a copy
        return Constant(jax.device_put(value))


def digests(traced_function: TracedFunction) -> list[str]:
    """The part of a fingerprint that two traces of an unchanged function always share."""
    parts = jax.tree.leaves((traced_function.fingerprint, traced_function.contents))
    return [part for part in parts if isinstance(part, str)]


def _replay_function(
    jaxpr: jaxprs.Jaxpr, fixed: list[object], structure: PyTreeDef
) -> Callable[..., object]:
    """``fixed`` has the jaxpr's constants, with None for each that is captured instead."""

    @functools.partial(jax.jit, inline=True)
    def replay(captured: Captured, *arguments: object) -> object:
        supply = iter(jax.tree.leaves(captured))
        constants = [next(supply) if constant is None else constant for constant in fixed]
        outputs = jaxprs.evaluate(jaxpr, *constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, outputs)

    return replay


def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=getattr(leaf, "weak_type", False))

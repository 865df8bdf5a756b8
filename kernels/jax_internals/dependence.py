"""Which inputs each entry of a function's result can depend on, read from its traced program.

Each entry carries a bit mask of inputs. An operation that is not known here joins all the masks that
it is given, so the answer may name too many inputs, but never too few.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxrel.kernels import checks
from jaxrel.kernels.jax_internals import jaxprs

_ELEMENTWISE = """abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt
ceil clamp convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
igamma igammac integer_pow is_finite le le_to lgamma log log1p log2 logistic lt lt_to max min mul ne neg
not once or polynomial pow rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical
sign sin sinh sqrt square stop_gradient sub tan tanh xor"""
ELEMENTWISE = frozenset(_ELEMENTWISE.split())
# Operations that only move entries, with the span of their inputs that is moved. The rest say where.
MOVES = {
    **dict.fromkeys(("broadcast_in_dim", "concatenate", "pad", "reshape", "rev"), slice(None)),
    **dict.fromkeys(("slice", "split", "squeeze", "stack", "tile", "transpose"), slice(None)),
    "unstack": slice(None),
    "dynamic_slice": slice(1),
    "gather": slice(1),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
}
_REDUCTIONS = (
    "argmax",
    "argmin",
    "reduce_sum",
    "reduce_prod",
    "reduce_max",
    "reduce_min",
    "reduce_and",
    "reduce_or",
)


@dataclasses.dataclass
class _Entries:
    masks: np.ndarray  # of Python's integers, which have no limit
    find: Callable[[], Any] | None = None  # the values, if they are constants

    @functools.cached_property
    def value(self) -> Any:
        return self.find and np.asarray(self.find())


def _masks(masks: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.asarray(masks, object), shape)


def _union(masks: np.ndarray, axes: Any = None, keepdims: bool = False) -> Any:
    axes = tuple(range(masks.ndim) if axes is None else axes)
    for axis in axes:
        masks = np.bitwise_or.reduce(masks, axis, initial=0, keepdims=True)
    return masks if keepdims else masks.squeeze(axes)


def _constant(value: Any) -> _Entries:
    return _Entries(_masks(0, np.shape(value)), None if checks.is_traced(value) else lambda: value)


def _moved(equation: Any, inputs: Sequence[_Entries], span: slice) -> list[Any]:
    """Apply the operation to the numbers of the entries, and look their masks up."""
    arguments, masks = [], [0]
    for place, entries in enumerate(inputs):
        if place in range(len(inputs))[span]:
            numbers = len(masks) + np.arange(entries.masks.size, dtype=float)
            arguments.append(numbers.reshape(entries.masks.shape))
            masks += entries.masks.ravel().tolist()
        else:
            arguments.append(entries.value.astype(equation.invars[place].aval.dtype))
    if "fill_value" in equation.params:
        equation = equation.replace(params=equation.params | {"fill_value": 0.0})
    table = np.array(masks, object)
    return [table[np.asarray(moved, int)] for moved in jaxprs.applied(equation, *arguments)]


def _product(equation: Any, inputs: Sequence[_Entries], zeros: bool) -> Any:
    """`dot_general`, as a product of two stacks of matrices."""
    (summed, batched), sides = equation.params["dimension_numbers"], []
    for entries, inner, batch in zip(inputs, summed, batched, strict=True):
        shape = entries.masks.shape
        groups = batch, [a for a in range(len(shape)) if a not in (*inner, *batch)], inner
        order = [axis for group in groups for axis in group]
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        counts = entries.value != 0 if zeros and entries.find else np.ones(shape, bool)
        sides.append([part.transpose(order).reshape(sizes) for part in (entries.masks, counts)])
    (left, left_counts), (right, right_counts) = sides
    counts = left_counts[:, :, None] & right_counts[:, None]
    joined = _union(np.where(counts, left[:, :, None] | right[:, None], 0), [3])
    return joined.reshape(equation.outvars[0].aval.shape)


def _looked_up(equation: Any, table: _Entries, index: _Entries) -> Any:
    """A gather at places that vary."""
    spread = equation.params["dimension_numbers"].offset_dims
    return np.expand_dims(_union(index.masks, [-1]), spread) | _union(table.masks)


def _scanned(equation: Any, inputs: Sequence[_Entries], zeros: bool) -> list[Any]:
    """Repeat the body until its carry's masks grow no more."""
    body, (fixed, carried) = equation.params["jaxpr"], jaxprs.scan_counts(equation)
    carry = [entries.masks for entries in inputs[fixed : fixed + carried]]
    steps = [_Entries(_union(entries.masks, [0])) for entries in inputs[fixed + carried :]]
    while True:
        arguments = [*inputs[:fixed], *map(_Entries, carry), *steps]
        outputs = [entries.masks for entries in _run(body, arguments, zeros)]
        grown = [_masks(old | new, old.shape) for old, new in zip(carry, outputs, strict=False)]
        if all(map(np.array_equal, carry, grown)):
            return carry + outputs[carried:]
        carry = grown


def _outputs(equation: Any, inputs: Sequence[_Entries], zeros: bool) -> list[Any]:
    name, given = equation.primitive.name, [entries.masks for entries in inputs]
    if (span := MOVES.get(name)) is not None:
        steering = set(range(len(inputs))) - set(range(len(inputs))[span])
        if all(inputs[place].find for place in steering):
            return _moved(equation, inputs, span)
    if name in ELEMENTWISE and all(m.ndim in (0, equation.outvars[0].aval.ndim) for m in given):
        joined = functools.reduce(np.bitwise_or, given, _masks(0, (1,)))
        for entries in inputs if zeros and name == "mul" else ():
            joined = joined if entries.find is None else np.where(entries.value != 0, joined, 0)
        return [joined if equation.outvars[0].aval.ndim else joined[0]]
    if name in _REDUCTIONS:
        return [_union(given[0], equation.params["axes"])]
    if name == "dot_general":
        return [_product(equation, inputs, zeros)]
    if name == "gather":
        return [_looked_up(equation, *inputs)]
    if name == "scatter-add" and inputs[1].find and equation.params["unique_indices"]:
        plain = equation.params | {"update_jaxpr": None, "update_consts": ()}
        setting = equation.replace(primitive=jax.lax.scatter_p, params=plain)
        return [given[0] | _moved(setting, inputs, MOVES["scatter"])[0]]
    if name == "scan":
        return _scanned(equation, inputs, zeros)
    return [functools.reduce(int.__or__, (_union(m).item() for m in given), 0)] * len(
        equation.outvars
    )


def _run(jaxpr: Any, arguments: Sequence[_Entries], zeros: bool) -> list[_Entries]:
    def rule(equation: Any, *inputs: _Entries) -> list[_Entries]:
        shapes = [variable.aval.shape for variable in equation.outvars]
        if all(entries.find for entries in inputs) and not equation.effects:
            work = functools.cache(lambda: jaxprs.applied(equation, *(e.find() for e in inputs)))  # type: ignore[misc]
            return [
                _Entries(_masks(0, shape), functools.partial(lambda k: work()[k], k))
                for k, shape in enumerate(shapes)
            ]
        masks = [0] * len(shapes)
        if any(np.count_nonzero(entries.masks) for entries in inputs):
            masks = _outputs(equation, inputs, zeros)
        return [_Entries(_masks(*pair)) for pair in zip(masks, shapes, strict=True)]

    return jaxprs.interpret(jaxpr, arguments, _constant, rule)


def reads(jaxpr: Any, masks: Sequence[Any], zeros: bool = True) -> list[np.ndarray]:
    """The masks of a jaxpr's results, given those of its arguments.

    With ``zeros``, what is multiplied by a constant 0 does not count. That is true while it is finite.
    """
    arguments = [
        _Entries(_masks(m, aval.shape)) for m, aval in zip(masks, jaxpr.in_avals, strict=True)
    ]
    with jax.ensure_compile_time_eval():
        return [entries.masks for entries in _run(jaxpr, arguments, zeros)]

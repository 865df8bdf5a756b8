"""Which inputs each entry of a function's result can depend on, read from its traced program.

Each entry carries a bit mask of inputs. An operation that is not known here joins all the masks that
it is given, so the answer may name too many inputs, but never too few.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.typing import ArrayLike

from jaxrel.kernels import checks
from jaxrel.kernels.jax_internals import jaxprs

_ELEMENTWISE = """abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt
ceil clamp convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
igamma igammac integer_pow is_finite le le_to lgamma log log1p log2 logistic lt lt_to max min mul ne neg
not once or polynomial pow rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical
sign sin sinh sqrt square stop_gradient sub tan tanh xor"""
ELEMENTWISE = frozenset(_ELEMENTWISE.split())
# Operations that only move entries. The slice picks the inputs that are moved, and the other inputs
# are indices or conditions.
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
    """What is known of an array: the mask of each entry, and for a constant how to compute it."""

    masks: np.ndarray  # of Python's integers, which can have any number of bits
    compute: Callable[[], ArrayLike] | None = None

    @functools.cached_property
    def value(self) -> np.ndarray:
        return np.asarray(self.constant())

    def constant(self) -> ArrayLike:
        assert self.compute is not None
        return self.compute()


def _broadcast_masks(masks: object, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.asarray(masks, object), shape)


def _union(masks: np.ndarray, axes: Iterable[int] | None = None) -> np.ndarray:
    axes = tuple(range(masks.ndim) if axes is None else axes)
    for axis in axes:
        masks = np.bitwise_or.reduce(masks, axis, initial=0, keepdims=True)
    return masks.squeeze(axes)


def _constant(value: ArrayLike) -> _Entries:
    return _Entries(
        _broadcast_masks(0, np.shape(value)), None if checks.is_traced(value) else lambda: value
    )


def _move_masks(equation: JaxprEqn, inputs: Sequence[_Entries], span: slice) -> list[np.ndarray]:
    """Number the entries, let the operation move those numbers, and look up their masks."""
    arguments, masks = [], [0]
    for place, entries in enumerate(inputs):
        if place in range(len(inputs))[span]:
            numbers = len(masks) + np.arange(entries.masks.size, dtype=float)
            arguments.append(numbers.reshape(entries.masks.shape))
            masks += entries.masks.ravel().tolist()
        else:
            arguments.append(entries.value.astype(jaxprs.aval_of(equation.invars[place]).dtype))
    if "fill_value" in equation.params:
        equation = equation.replace(params=equation.params | {"fill_value": 0.0})
    table = np.array(masks, object)
    return [table[np.asarray(moved, int)] for moved in jaxprs.apply(equation, *arguments)]


def _product_masks(equation: JaxprEqn, inputs: Sequence[_Entries], zeros: bool) -> np.ndarray:
    """`dot_general`, as a product of two stacks of matrices."""
    summed, batched = equation.params["dimension_numbers"]
    sides = []
    for entries, inner, batch in zip(inputs, summed, batched, strict=True):
        shape = entries.masks.shape
        groups = batch, [a for a in range(len(shape)) if a not in (*inner, *batch)], inner
        order = [axis for group in groups for axis in group]
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        counts = entries.value != 0 if zeros and entries.compute else np.ones(shape, bool)
        sides.append([part.transpose(order).reshape(sizes) for part in (entries.masks, counts)])
    (left, left_counts), (right, right_counts) = sides
    counts = left_counts[:, :, None] & right_counts[:, None]
    joined = _union(np.where(counts, left[:, :, None] | right[:, None], 0), [3])
    return joined.reshape(jaxprs.aval_of(equation.outvars[0]).shape)


def _gather_masks(equation: JaxprEqn, table: _Entries, index: _Entries) -> np.ndarray:
    """A gather whose indices are not constant, and so may read any entry of the table."""
    spread = equation.params["dimension_numbers"].offset_dims
    return np.expand_dims(_union(index.masks, [-1]), spread) | _union(table.masks)


def _scan_masks(equation: JaxprEqn, inputs: Sequence[_Entries], zeros: bool) -> list[np.ndarray]:
    """Repeat the body until its carry's masks grow no more."""
    body = equation.params["jaxpr"]
    fixed, carried = jaxprs.scan_counts(equation)
    carry = [entries.masks for entries in inputs[fixed : fixed + carried]]
    steps = [_Entries(_union(entries.masks, [0])) for entries in inputs[fixed + carried :]]
    while True:
        arguments = [*inputs[:fixed], *map(_Entries, carry), *steps]
        outputs = [entries.masks for entries in _run(body, arguments, zeros)]
        grown = [
            _broadcast_masks(old | new, old.shape) for old, new in zip(carry, outputs, strict=False)
        ]
        if all(map(np.array_equal, carry, grown)):
            return carry + outputs[carried:]
        carry = grown


def _output_masks(equation: JaxprEqn, inputs: Sequence[_Entries], zeros: bool) -> list[np.ndarray]:
    name = equation.primitive.name
    given = [entries.masks for entries in inputs]
    if (span := MOVES.get(name)) is not None:
        indices = set(range(len(inputs))) - set(range(len(inputs))[span])
        if all(inputs[place].compute for place in indices):
            return _move_masks(equation, inputs, span)
    if name in ELEMENTWISE and all(
        m.ndim in (0, jaxprs.aval_of(equation.outvars[0]).ndim) for m in given
    ):
        joined = functools.reduce(np.bitwise_or, given, _broadcast_masks(0, (1,)))
        if zeros and name == "mul":
            for factor in (entries for entries in inputs if entries.compute):
                joined = np.where(factor.value != 0, joined, 0)
        return [joined if jaxprs.aval_of(equation.outvars[0]).ndim else joined[0]]
    if name in _REDUCTIONS:
        return [_union(given[0], equation.params["axes"])]
    if name == "dot_general":
        return [_product_masks(equation, inputs, zeros)]
    if name == "gather":
        return [_gather_masks(equation, *inputs)]
    if name == "scatter-add" and inputs[1].compute and equation.params["unique_indices"]:
        plain = equation.params | {"update_jaxpr": None, "update_consts": ()}
        setting = equation.replace(primitive=jax.lax.scatter_p, params=plain)
        return [given[0] | _move_masks(setting, inputs, MOVES["scatter"])[0]]
    if name == "scan":
        return _scan_masks(equation, inputs, zeros)
    everything = functools.reduce(int.__or__, (_union(masks).item() for masks in given), 0)
    return [np.array(everything, object)] * len(equation.outvars)


def _run(jaxpr: ClosedJaxpr, arguments: Sequence[_Entries], zeros: bool) -> list[_Entries]:
    def rule(equation: JaxprEqn, *inputs: _Entries) -> list[_Entries]:
        shapes = [jaxprs.aval_of(variable).shape for variable in equation.outvars]
        if all(entries.compute for entries in inputs) and not equation.effects:
            work = functools.cache(lambda: jaxprs.apply(equation, *(e.constant() for e in inputs)))
            return [
                _Entries(_broadcast_masks(0, shape), functools.partial(lambda k: work()[k], k))
                for k, shape in enumerate(shapes)
            ]
        masks: Sequence[object] = [0] * len(shapes)
        if any(np.count_nonzero(entries.masks) for entries in inputs):
            masks = _output_masks(equation, inputs, zeros)
        return [_Entries(_broadcast_masks(*pair)) for pair in zip(masks, shapes, strict=True)]

    return jaxprs.interpret(jaxpr, arguments, _constant, rule)


def reads(jaxpr: ClosedJaxpr, masks: Sequence[object], zeros: bool = True) -> list[np.ndarray]:
    """The masks of a jaxpr's results, given those of its arguments.

    With ``zeros``, what is multiplied by a constant 0 does not count. That is true while it is finite.
    """
    arguments = [
        _Entries(_broadcast_masks(mask, jaxprs.aval_of(variable).shape))
        for mask, variable in zip(masks, jaxprs.open_jaxpr(jaxpr).invars, strict=True)
    ]
    with jax.ensure_compile_time_eval():
        return [entries.masks for entries in _run(jaxpr, arguments, zeros)]

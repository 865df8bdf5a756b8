"""The g of a `LimitState`, traced as a function of one point."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.structural.surface import Model
from jaxrel.problems.black_box import NamedAnswer
from jaxrel.problems.returned import real_values
from jaxrel.problems.structural.numbering import (
    Layout,
    bound_of,
    kept,
    layout_of,
    space_of,
    without_model,
)
from jaxrel.problems.systems.diagram import Diagram, decomposition_of, series
from jaxrel.problems.traced_function import with_data
from jaxrel.problems.tracing import FORWARD_LIMIT, trace

_Result = TypeVar("_Result")


@dataclasses.dataclass(frozen=True)
class OneMode:
    """The g of one mode. All the ``names`` are traced, so that the modes share their compiled code."""

    g: Callable[..., Any]
    names: tuple[str, ...]
    name: str

    def __call__(self, /, **values: Any) -> Any:
        return self.g(**values)[self.name]


class _OtherModes(InputError):
    """g returned other modes than were expected. They are the second argument."""

    def __str__(self) -> str:
        return str(self.args[0])


def arguments(layout: Layout, x: Any) -> dict[str, Any]:
    if not any(size for _, size in layout):
        return dict(zip(dict(layout), jnp.unstack(x), strict=True))
    ends = np.cumsum([size or 1 for _, size in layout]).tolist()
    return {
        name: x[end - size : end] if size else x[end - 1]
        for (name, size), end in zip(layout, ends, strict=True)
    }


def one_number(value: Any, what: str = "g") -> Any:
    if real_values(what, value, margin=True).size != 1:
        raise InputError(
            f"{what} must return one number. Return several failure modes as a dict or join them "
            "with jnp.minimum, and sweep a number by making it a constant of the variables"
        )
    return value


@dataclasses.dataclass(frozen=True)
class _ByName:
    layout: Layout
    modes: tuple[str, ...]

    def __call__(self, g: Callable[..., Any], x: Array) -> Any:
        value = g(**arguments(self.layout, x))
        names = tuple(value) if isinstance(value, Mapping) else ()
        if isinstance(value, Mapping) and not (
            names and all(isinstance(n, str) and n for n in names)
        ):
            raise InputError(f"the failure modes of g must have names, not the keys {list(names)}")
        if set(names) != set(self.modes):
            returned = f"the modes {', '.join(names)}" if names else "no dict of modes"
            raise _OtherModes(
                f"the structure has {', '.join(self.modes)}, but g returns {returned}", names
            )
        if not names:
            return one_number(value)
        return [one_number(value[name], f"the mode {name}") for name in self.modes]


@functools.lru_cache(maxsize=256)
def _derivative(traced_function: Any, dim: int) -> str:
    modes = ("forward", "reverse") if dim <= FORWARD_LIMIT else ("reverse", "forward")
    usable = (
        mode for mode in modes if not traced_function.boxes and traced_function.differentiates(mode)
    )
    return next(usable, "differences")


def _traced(state: Any, modes: tuple[str, ...], dtype: Any) -> Model:
    layout, own = layout_of(state), state.g.g if isinstance(state.g, OneMode) else state.g
    size, function = (
        sum(size or 1 for _, size in layout),
        Partial(_ByName(layout, modes), with_data(own)),
    )
    g = trace("limit state", function, size, dtype, scalar=not modes)
    if g.traced_function.reads_float32 and dtype == np.float64:
        checks.warn_of_low_precision("the limit state reads")
    step: Any = np.float64(state.step)
    derivative, frugal = _derivative(g.traced_function, size), bool(g.traced_function.boxes)
    model = Model(g, space_of(state), step, derivative, frugal, modes)
    if isinstance(state.g, OneMode):
        return model.of_mode(modes.index(state.g.name))
    if not modes:
        return model
    circuit = decomposition_of(state.structure or series(*modes)).circuit
    return dataclasses.replace(model, circuit=circuit)


def _call_at_the_medians(state: Any) -> None:
    """So that a black box shows whether it returns a dict."""
    bound, space = jax.tree.map(lambda leaf: leaf[0], bound_of(state)), space_of(state)
    given = arguments(layout_of(state), space.point(bound, jnp.zeros(space.dim)))
    vars(state)["_spent"] = vars(state).get("_spent", 0) + 1
    state.g(**{name: np.array(x) if x.ndim else float(x) for name, x in given.items()})


@kept
def model_of(state: Any, dtype: Any = np.float64) -> Model:
    """What the kernels may know of a limit state, apart from its numbers."""
    if isinstance(state.g, OneMode):
        return _traced(state, state.g.names, dtype)
    try:
        return _traced(state, state.structure.components if state.structure else (), dtype)
    except _OtherModes as error:
        if state.structure is None:
            return _traced(state, error.args[1], dtype)
        if error.args[1]:
            raise InputError(str(error)) from None
    _call_at_the_medians(state)
    return _traced(state, state.structure.components, dtype)


def mode_names(state: Any) -> tuple[str, ...]:
    if not model_of(state).modes and model_of(state).frugal:
        _call_at_the_medians(state)
        vars(state)["_cache"] = without_model(state)
    return model_of(state).modes if model_of(state).circuit else ()


def cache_for_mode(state: Any, index: int) -> dict[Any, Any]:
    """What one mode keeps of its system, so that both are of the same trace of g."""
    model = model_of(state).of_mode(index)
    return without_model(state) | ({} if checks.is_traced(model) else {("model_of", ()): model})


def diagram_of(state: Any) -> Diagram:
    return state.structure or series(*model_of(state).modes)


def knowing_the_modes(state: Any, work: Callable[[int], _Result]) -> _Result:
    """Do ``work``, and again if a black box turns out to return a dict.

    It is given the number of calls that finding this out has cost.
    """
    while True:
        model_of(state)
        try:
            return work(vars(state).pop("_spent", 0))
        except NamedAnswer as answer:
            vars(state).update(_cache=without_model(state), _spent=answer.calls)

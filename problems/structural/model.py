"""The g of a `LimitState`, traced as a function of one point."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.structural.surface import Model
from jaxrel.kernels.types import Tree
from jaxrel.problems.black_box import NamedAnswer
from jaxrel.problems.function_data import with_data
from jaxrel.problems.returned import real_values
from jaxrel.problems.structural.numbering import (
    Layout,
    LimitStateCache,
    LimitStateLike,
    bound_of,
    cache_of,
    layout_of,
    space_of,
)
from jaxrel.problems.systems.diagram import Diagram, decomposition_of, series
from jaxrel.problems.traced_function import TracedFunction
from jaxrel.problems.tracing import FORWARD_LIMIT, ProblemFunction, trace


@dataclasses.dataclass(frozen=True)
class OneMode:
    """The g of one mode. All the ``names`` are traced, so that the modes share their compiled code."""

    g: Callable[..., Any]
    names: tuple[str, ...]
    name: str

    def __call__(self, /, **values: object) -> object:
        return self.g(**values)[self.name]


class _OtherModes(InputError):
    """g returned other ``modes`` than were expected."""

    def __init__(self, message: str, modes: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.modes = modes


def arguments(layout: Layout, x: Array) -> dict[str, Array]:
    """Cut a point into the arguments of g, by name."""
    if not any(size for _, size in layout):
        return dict(zip(dict(layout), jnp.unstack(x), strict=True))
    ends = np.cumsum([size or 1 for _, size in layout]).tolist()
    return {
        name: x[end - size : end] if size else x[end - 1]
        for (name, size), end in zip(layout, ends, strict=True)
    }


def one_number(value: Tree, what: str = "g") -> Tree:
    if real_values(what, value, margin=True).size != 1:
        raise InputError(
            f"{what} must return one number. Return several failure modes as a dict or join them "
            "with jnp.minimum, and sweep a number by making it a constant of the variables"
        )
    return value


@dataclasses.dataclass(frozen=True)
class _ByName:
    """Calls g with the parts of a point by name, and checks which modes it returns."""

    layout: Layout
    modes: tuple[str, ...]

    def __call__(self, g: Callable[..., Any], x: Array) -> object:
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
def _derivative(traced_function: TracedFunction, dim: int) -> str:
    """How to differentiate g: by the cheaper automatic mode that works, or else by differences."""
    if traced_function.boxes:
        return "differences"
    modes = ("forward", "reverse") if dim <= FORWARD_LIMIT else ("reverse", "forward")
    return next(filter(traced_function.differentiates, modes), "differences")


def _trace_model(state: LimitStateLike, modes: tuple[str, ...], dtype: DTypeLike) -> Model:
    layout = layout_of(state)
    whole_g = state.g.g if isinstance(state.g, OneMode) else state.g
    size = sum(size or 1 for _, size in layout)
    function = Partial(_ByName(layout, modes), with_data(whole_g))
    g = trace("limit state", function, size, dtype, size=None if modes else 1)
    if g.traced_function.reads_float32 and dtype == np.float64:
        checks.warn_of_low_precision("the limit state reads")
    derivative = _derivative(g.traced_function, size)
    expensive = bool(g.traced_function.boxes)
    model = Model(g, space_of(state), np.float64(state.step), derivative, expensive, modes)
    if isinstance(state.g, OneMode):
        return model.of_mode(modes.index(state.g.name))
    if not modes:
        return model
    circuit = decomposition_of(state.structure or series(*modes)).circuit
    return dataclasses.replace(model, circuit=circuit)


def _call_at_the_medians(state: LimitStateLike) -> None:
    """Call a black box once, so that it shows whether it returns a dict."""
    params = jax.tree.map(lambda leaf: leaf[0], bound_of(state))
    space = space_of(state)
    given = arguments(layout_of(state), space.point(params, jnp.zeros(space.dim)))
    cache_of(state).unreported_calls += 1
    state.g(**{name: np.array(x) if x.ndim else float(x) for name, x in given.items()})


def model_of(state: LimitStateLike, dtype: DTypeLike = np.float64) -> Model:
    """What the kernels may know of a limit state, apart from its numbers. g is traced once."""
    models = cache_of(state).models
    model = models.get(np.dtype(dtype))
    if model is None:
        model = _trace_with_its_modes(state, dtype)
        if not checks.is_traced(model):
            models[np.dtype(dtype)] = model
    return model


def traced_function_of(model: Model) -> TracedFunction:
    """The trace of a model's g, which also knows the black boxes that g calls."""
    assert isinstance(model.g, ProblemFunction)
    return model.g.traced_function


def _trace_with_its_modes(state: LimitStateLike, dtype: DTypeLike) -> Model:
    if isinstance(state.g, OneMode):
        return _trace_model(state, state.g.names, dtype)
    try:
        return _trace_model(state, state.structure.components if state.structure else (), dtype)
    except _OtherModes as error:
        if state.structure is None:
            return _trace_model(state, error.modes, dtype)
        if error.modes:
            raise InputError(str(error)) from None
    _call_at_the_medians(state)
    return _trace_model(state, state.structure.components, dtype)


def mode_names(state: LimitStateLike) -> tuple[str, ...]:
    """The names of the failure modes, or none if g returns one number."""
    if not model_of(state).modes and model_of(state).expensive:
        _call_at_the_medians(state)
        cache_of(state).models.clear()
    return model_of(state).modes if model_of(state).circuit else ()


def cache_for_mode(state: LimitStateLike, index: int) -> LimitStateCache:
    """The cache that one mode inherits from its system, so that both use the same trace of g."""
    model = model_of(state).of_mode(index)
    models: dict[np.dtype, Model] = {} if checks.is_traced(model) else {np.dtype(float): model}
    return dataclasses.replace(cache_of(state), models=models, least_tail=np.nan)


def diagram_of(state: LimitStateLike) -> Diagram:
    return state.structure or series(*model_of(state).modes)


def forget_model(state: LimitStateLike, answer: NamedAnswer) -> None:
    """Have g traced again, as a black box in it has turned out to return a dict of modes."""
    cache = cache_of(state)
    cache.models.clear()
    cache.unreported_calls = answer.calls


def take_unreported_calls(state: LimitStateLike) -> int:
    """The calls that were spent on learning the modes, and that no result has counted yet."""
    cache = cache_of(state)
    calls = cache.unreported_calls
    cache.unreported_calls = 0
    return calls

"""G(d, u): the value of each failure mode at the design d and the point u of standard normal space."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel._design.derivatives import compile_jacobian, design_differences
from jaxrel._runtime.runner import take
from jaxrel._structural import search_stages
from jaxrel._structural.runner import SurfaceRunner
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.structural.surface import Model, ModelParams, NoiseEstimate, Surface
from jaxrel.kernels.types import AnyArray, Key
from jaxrel.problems.black_box import NamedAnswer
from jaxrel.problems.problem import Problem
from jaxrel.problems.structural.design import DesignModel, one_case
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import (
    arguments,
    forget_model,
    mode_names,
    model_of,
    take_unreported_calls,
)
from jaxrel.problems.structural.numbering import bound_of, layout_of, numbers_of, space_of

_Result = TypeVar("_Result")
_WIDEST_BATCH = 64


class MarginPoint(NamedTuple):
    """``position`` puts each interval variable between its ends, from 0 to 1."""

    u: np.ndarray
    position: np.ndarray


def _state_at(model: DesignModel, d: AnyArray) -> LimitState:
    if not isinstance(state := model(d), LimitState):
        raise InputError(f"model(d) must return a jaxrel.LimitState, not {state!r}")
    return state


class Margins:
    """What the searches may ask of a model. Each array has a row for each mode.

    Attributes:
        calls: At how many points g has been evaluated. A point that is asked for again is not counted.
        check_calls: Those that the global FORM and the samples have made.
        noise: How far the noise in g moves its surface, in standard deviations.
    """

    exact: bool
    shares_g = False  # whether g is known to be the same function at every design

    def __init__(self, model: DesignModel, first: LimitState, modes: tuple[str, ...]) -> None:
        self.model = model
        self.first = first
        self.modes = modes
        self.calls = take_unreported_calls(first)
        self.check_calls = 0
        self.noise = 0.0
        self.row = 0
        self._known: dict[bytes, np.ndarray] = {}

    def for_case(self, row: int, start: np.ndarray) -> Self:
        """The margins of one entry of the limit state's arrays. They count their own calls."""
        own = copy.copy(self)
        own.row, own._known = row, {}
        self.calls = 0  # the first case has taken those made so far
        return own

    def origin(self) -> MarginPoint:
        return MarginPoint(np.zeros(self.first.dim), np.full(len(self.first.interval_names), 0.5))

    def state(self, d: np.ndarray) -> LimitState:
        """The limit state of the present case at a design."""
        state = _state_at(self.model, d.copy())
        if (layout_of(state), state.shape) != (layout_of(self.first), self.first.shape):
            raise InputError(
                "model(d) must have the same variables at every design, and the same shape. At "
                f"d = {d.tolist()} it gave {state!r}, and at the start {self.first!r}"
            )
        return one_case(state, self.row)

    def shared_state(self, d: np.ndarray) -> LimitState:
        """`state`, in a form that needs no compiling for each new design, if there is one."""
        return self.state(d)

    def values(self, d: np.ndarray, point: MarginPoint) -> np.ndarray:
        raise NotImplementedError

    def gradient(self, d: np.ndarray, point: MarginPoint) -> np.ndarray:
        """With respect to u."""
        raise NotImplementedError

    def design_gradient(self, d: np.ndarray, point: MarginPoint, free: np.ndarray) -> np.ndarray:
        """With respect to the ``free`` design variables, with u held fixed."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class _Joined:
    """G as a function of one vector: d, u, the intervals' positions, and the number of the case."""

    model: DesignModel
    modes: tuple[str, ...]
    ends: tuple[int, ...]

    def __call__(self, joined: Array) -> list[object]:
        d, u, position, row = jnp.split(joined, self.ends)
        state = _state_at(self.model, d)
        space = space_of(state)
        params = space.bind(jnp.asarray(numbers_of(state))[row[0].astype(int)])
        x = space.point(params._replace(position=position), u)
        value = state.g(**arguments(layout_of(state), x))
        return [value[name] for name in self.modes] if isinstance(value, dict) else [value]


@dataclasses.dataclass(frozen=True)
class _GAtDesign:
    model: DesignModel

    def __call__(self, d: Array, /, **variables: Array) -> object:
        return self.model(d).g(**variables)


class ExactMargins(Margins):
    """For a model that JAX can differentiate. One call gives the values and all their gradients."""

    exact = True

    def __init__(
        self,
        model: DesignModel,
        first: LimitState,
        modes: tuple[str, ...],
        program: Callable[[np.ndarray], np.ndarray],
        start: np.ndarray,
    ) -> None:
        super().__init__(model, first, modes)
        self._program = program

        def note_whether_g_reads(d: Array) -> None:
            self.shares_g = not checks.is_traced(model_of(model(d)))

        jax.eval_shape(note_whether_g_reads, start)

    def _table(self, d: np.ndarray, point: MarginPoint) -> np.ndarray:
        joined = np.concatenate([d, *point, [self.row]])
        if (key := joined.tobytes()) not in self._known:
            self._known[key] = self._program(joined)
            self.calls += 1
        return self._known[key]

    def values(self, d: np.ndarray, point: MarginPoint) -> np.ndarray:
        return self._table(d, point)[:, 0]

    def gradient(self, d: np.ndarray, point: MarginPoint) -> np.ndarray:
        return self._table(d, point)[:, 1 + len(d) : 1 + len(d) + len(point.u)]

    def design_gradient(self, d: np.ndarray, point: MarginPoint, free: np.ndarray) -> np.ndarray:
        return self._table(d, point)[:, 1 : 1 + len(d)][:, free]

    def shared_state(self, d: np.ndarray) -> LimitState:
        state = self.state(d)
        if self.shares_g:
            return state
        # A g that closes over d would have the numbers compiled in.
        return dataclasses.replace(state, g=Partial(_GAtDesign(self.model), d))


def _modes_at(model: Model, params: ModelParams, points: MarginPoint, counts: Array) -> Array:
    def one(point: MarginPoint, counts: Array) -> Array:
        x = model.space.point(params._replace(position=point.position), jnp.asarray(point.u))
        return jnp.atleast_1d(Surface(model, params).all_modes(x, counts))

    return jax.vmap(one)(points, counts)


class DifferencedMargins(Margins):
    """For a black box, or a model that needs plain numbers.

    ``model(d)`` is always the last to have been called when g is evaluated at d, so it may prepare
    what g then reads, such as an input file.
    """

    exact = False

    def __init__(
        self,
        problem: Problem,
        model: DesignModel,
        first: LimitState,
        modes: tuple[str, ...],
        key: Key,
    ) -> None:
        super().__init__(model, first, modes)
        self._problem = problem
        self._key = key
        self._step = first.step
        self._latest: tuple[bytes, LimitState] | None = None

    def for_case(self, row: int, start: np.ndarray) -> Self:
        own = super().for_case(row, start)
        if model_of(self.first).derivative == "differences":
            own._measure_noise(start)
        return own

    def _measure_noise(self, d: np.ndarray) -> None:
        def measure(model: Model, params: ModelParams) -> tuple[NoiseEstimate, Array]:
            params = params._replace(position=params.position + 0.5)
            stage = search_stages.estimate_noise
            return SurfaceRunner(model).each(stage, (model, self._key), params, requests=10)

        (noise, step), calls = self._with_model(self.state(d), measure)
        self.calls += int(calls[0])
        self._step = float(np.ravel(step)[0]) if noise[0] > 0 else self.first.step
        # This undoes the rule by which the step was chosen.
        self.noise = (self._step / 1.5) ** 3 if noise[0] > 0 else 0.0

    def _with_model(
        self, state: LimitState, work: Callable[[Model, ModelParams], _Result]
    ) -> _Result:
        while True:
            try:
                model = model_of(state)
                self.calls += take_unreported_calls(state)
                return work(model, bound_of(state))
            except NamedAnswer as answer:  # only a call shows that a new black box returns modes
                forget_model(state, answer)

    def state(self, d: np.ndarray) -> LimitState:
        state = super().state(d)
        self._latest = d.tobytes(), state
        return state

    def _evaluate(self, d: np.ndarray, points: list[MarginPoint]) -> np.ndarray:
        """The values at several points, which a black box gets as one batch."""
        keys = [np.concatenate([d, *point]).tobytes() for point in points]
        missing = [k for k, key in enumerate(keys) if key not in self._known]
        width = min(2 * self.first.dim, _WIDEST_BATCH)
        for first in range(0, len(missing), width):
            rows = missing[first : first + width]
            padded = MarginPoint(
                *map(np.array, zip(*(points[k] for k in np.resize(rows, width)), strict=True))
            )
            counts = np.arange(width) < len(rows)
            values = self._with_model(
                self._present_state(d), functools.partial(self._call, padded, counts)
            )
            self._known |= {keys[k]: row for k, row in zip(rows, values, strict=False)}
            self.calls += len(rows)
        return np.array([self._known[key] for key in keys])

    def _present_state(self, d: np.ndarray) -> LimitState:
        if self._latest is not None and self._latest[0] == d.tobytes():
            return self._latest[1]
        return self.state(d)

    def _call(
        self, points: MarginPoint, counts: np.ndarray, model: Model, params: ModelParams
    ) -> np.ndarray:
        values = np.asarray(programs.call(_modes_at, model, take(params, 0), points, counts))
        if set(model.modes) != set(self.modes):
            raise InputError("model(d) must have the same failure modes at every design")
        return values[:, [model.modes.index(name) for name in self.modes]] if self.modes else values

    def values(self, d: np.ndarray, point: MarginPoint) -> np.ndarray:
        return self._evaluate(d, [point])[0]

    def gradient(self, d: np.ndarray, point: MarginPoint) -> np.ndarray:
        steps = self._step * np.eye(len(point.u))
        behind = -steps if self.noise else 0 * steps[:1]
        moved = [point._replace(u=point.u + step) for step in (*steps, *behind)]
        values = self._evaluate(d, moved)
        change = values[: len(steps)] - values[len(steps) :]
        return change.T / (self._step * (2 if self.noise else 1))

    def design_gradient(self, d: np.ndarray, point: MarginPoint, free: np.ndarray) -> np.ndarray:
        # A standard deviation is taken to be about a tenth of a variable's size.
        values = functools.partial(self.values, point=point)
        return design_differences(values, self._problem, d, free, self._step / 10, self.noise > 0)


def margins_of(problem: Problem, model: DesignModel, start: np.ndarray, key: Key) -> Margins:
    """Exact gradients if the model allows them, and otherwise differences."""
    first = _state_at(model, start.copy())
    modes = mode_names(first)
    if model_of(first).derivative != "differences":
        sizes = problem.dim, first.dim, len(first.interval_names)
        joined = _Joined(model, modes, tuple(np.cumsum(sizes).tolist()))
        if (program := compile_jacobian("limit state", joined, sum(sizes) + 1)) is not None:
            return ExactMargins(model, first, modes, program, start)
    return DifferencedMargins(problem, model, first, modes, key)

"""The compiled programs that take a group of runs from its first population to its end.

A *leg* is a stretch of the runs with one shape of state: the search, in one width of arrays after
another if its population shrinks, and then the polish. A leg of the search is either one program
with its problem, or goes by turns that every problem of its shape shares.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxrel._runtime.programs import Program
from jaxrel.kernels.search import apart, loop
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.requests import LARGEST_TILE, Elsewhere, Request
from jaxrel.kernels.search.task import Task

# Starts compiling a function for such arguments.
Compiling = Callable[..., Program]

# Turns are queued without waiting. Looking at whether to go on waits for them.
_STEPS_BETWEEN_LOOKS = 4
_LEAST_ROOM = 2**17  # numbers in a request
_PLAIN = {rounds: Algorithm(round_integers=rounds) for rounds in (False, True)}


class Inputs(NamedTuple):
    """What one group of runs is given. ``numbers`` are those of its runs within their cases."""

    device: Any
    plan: Plan
    exact: Task | None
    numbers: np.ndarray


class Tiling(NamedTuple):
    """A problem that stands apart from its search on a CPU, and how many points it takes at once."""

    elsewhere: Elsewhere
    tile: int


def bare(plan: Plan) -> Plan:
    """The plan without its algorithm, for the code that all algorithms share."""
    plain = _PLAIN[plan.algorithm.round_integers and plan.task.integer is not None]
    return dataclasses.replace(plan, algorithm=plain, revision=None)


def searching(plan: Plan, elsewhere: Elsewhere | None) -> Plan:
    """The plan of the search alone. With ``elsewhere``, that stands for the problem's functions."""
    task = plan.task
    if elsewhere is not None:
        task = task._replace(objective=elsewhere, constraints=None, equalities=None)
    return dataclasses.replace(plan, task=task, stage="search")


def functions_of(plan: Plan) -> Task:
    """The task without what only the search reads, so that all searches share its program."""
    return plan.task._replace(penalty=None, valid=None, hooks=None)  # type: ignore[arg-type]


class Leg(Protocol):
    programs: list[Program]

    def advance(self, inputs: Inputs, state: loop.State, steps: int) -> tuple[loop.State, Any]:
        """Do about ``steps`` iterations. Also return how much of each run is over."""


class Whole:
    """One program, which holds the problem's functions as the plan has them."""

    def __init__(
        self, compiling: Compiling, stage: str, blocks: bool, plan: Plan, state: Any, floor: int = 0
    ) -> None:
        self._stage, self._floor = stage, np.int64(floor)
        function = loop.advance_in_blocks if blocks else loop.advance
        self.programs = [compiling(function, self._own(plan), state, np.int64(1), self._floor)]

    def _own(self, plan: Plan) -> Plan:
        return dataclasses.replace(
            bare(plan) if self._stage == "polish" else plan, stage=self._stage
        )

    def advance(self, inputs: Inputs, state: loop.State, steps: int) -> tuple[loop.State, Any]:
        program = self.programs[0].on(inputs.device)
        return program(self._own(inputs.plan), state, np.int64(steps), self._floor)


class Joined:
    """One program, which gives the bits that `ByTurns` gives."""

    def __init__(
        self, compiling: Compiling, tiling: Tiling, plan: Plan, state: Any, floor: int
    ) -> None:
        self._elsewhere, self._floor = tiling.elsewhere, np.int64(floor)
        self.programs = [compiling(apart.Advance(tiling.tile), *self._arguments(plan, state, 1))]

    def _arguments(self, plan: Plan, state: Any, steps: int) -> tuple[Any, ...]:
        return searching(plan, self._elsewhere), plan.task, state, np.int64(steps), self._floor

    def advance(self, inputs: Inputs, state: loop.State, steps: int) -> tuple[loop.State, Any]:
        return self.programs[0].on(inputs.device)(*self._arguments(inputs.plan, state, steps))


class Turns:
    """The programs of an algorithm's step, apart from any problem."""

    def __init__(
        self, compiling: Compiling, room: apart.Room, count: int, plan: Plan, state: Any
    ) -> None:
        self.enter = compiling(apart.enter, room, plan, state, np.int64(0))
        carry, size = self.enter.output, 1 + plan.task.objective.residuals
        reply = jax.ShapeDtypeStruct((size, room.rows * room.shares), plan.given.dtype)
        self.turns = [compiling(apart.Turn(k), carry, reply, donate=[0]) for k in range(count)]
        self.leave = compiling(apart.leave, plan, carry, use="brief")
        self.programs = [self.enter, *self.turns, self.leave]


def request_sizes(compiling: Compiling, plan: Plan, state: Any) -> tuple[int, ...]:
    """How many points each evaluation of a step asks for. Empty if the step cannot be cut."""
    return tuple(
        empty.shape[0] for empty in compiling(apart.request_sizes, plan, state, use="brief").output
    )


def without_polish(state: loop.State) -> loop.State:
    return state._replace(run=state.run._replace(polish=None))


def room_for(points: int, dim: int) -> apart.Room:
    """One of few sizes, and the same for nearly all searches of a problem."""
    least = max(points, _LEAST_ROOM // dim, LARGEST_TILE)
    return apart.Room(1 << (least - 1).bit_length())


def answering(compiling: Compiling, plan: Plan, tile: int, request: Request) -> Program:
    return compiling(apart.Tiled(tile), functions_of(plan), request)


class ByTurns:
    """The host calls the algorithm's turns and the problem's program alternately."""

    def __init__(
        self,
        compiling: Compiling,
        tiling: Tiling,
        sizes: tuple[int, ...],
        plan: Plan,
        state: Any,
        floor: int,
    ) -> None:
        self._elsewhere, self._floor = tiling.elsewhere, np.int64(floor)
        self._room = room_for(max(sizes), plan.given.shape[1])
        own = searching(plan, self._elsewhere)
        self._turns = Turns(compiling, self._room, len(sizes), own, state)
        self._answer = answering(compiling, plan, tiling.tile, self._turns.enter.output.request)
        self.programs = [*self._turns.programs, self._answer]

    def advance(self, inputs: Inputs, state: loop.State, steps: int) -> tuple[loop.State, Any]:
        device, task = inputs.device, functions_of(inputs.plan)
        plan, answer = searching(inputs.plan, self._elsewhere), self._answer.on(device)
        turns = [turn.on(device) for turn in self._turns.turns]
        carry = self._turns.enter.on(device)(self._room, plan, state, self._floor)
        for done in itertools.count(1):
            for turn in turns:
                carry = turn(carry, answer(task, carry.request))
            if done % _STEPS_BETWEEN_LOOKS == 0 and (done >= steps or not np.asarray(carry.going)):
                break
        return self._turns.leave.on(device)(plan, carry)


class Beginning:
    """The first populations, and the algorithm's first state."""

    def __init__(
        self, compiling: Compiling, tiling: Tiling | None, seed: Any, inputs: Inputs
    ) -> None:
        self._elsewhere, self._seed, plan = (
            None if tiling is None else tiling.elsewhere,
            seed,
            inputs.plan,
        )
        first = self._first(inputs, inputs.numbers > 0)
        if tiling is None:
            self.programs = [compiling(loop.populate, *first, use="brief")]
        else:
            points = len(inputs.numbers) * len(plan.given)
            self._room = room_for(points, plan.given.shape[1])
            asking = compiling(apart.first_request, self._room, *first, use="brief")
            answer = answering(compiling, plan, tiling.tile, asking.output)
            populate = compiling(apart.populate, self._room, answer.output, *first, use="brief")
            self.programs = [asking, answer, populate]
        self.output, self._initialise = self.programs[-1].output, None
        if type(plan.algorithm).init is not Algorithm.init:
            self._initialise = compiling(
                loop.initialise, self._own(plan), self.output.run, use="brief"
            )
            self.output = self.output._replace(run=self._initialise.output)
            self.programs.append(self._initialise)

    def _first(self, inputs: Inputs, wanted: np.ndarray) -> tuple[Any, ...]:
        return searching(bare(inputs.plan), self._elsewhere), self._seed, inputs.numbers, wanted

    def _own(self, plan: Plan) -> Plan:
        # A user's own init may evaluate.
        return searching(plan, None if plan.revision else self._elsewhere)

    def __call__(self, inputs: Inputs, wanted: np.ndarray) -> loop.State:
        first, calls = self._first(inputs, wanted), [p.on(inputs.device) for p in self.programs]
        if self._elsewhere is None:
            state = calls[0](*first)
        else:
            reply = calls[1](functions_of(inputs.plan), calls[0](self._room, *first))
            state = calls[2](self._room, reply, *first)
        if self._initialise:
            return state._replace(run=calls[-1](self._own(inputs.plan), state.run))
        return state

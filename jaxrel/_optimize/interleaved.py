"""Many small cells of a study as one wide job, which is what fills an accelerator.

Cells of one algorithm and shape become one batch, whatever their problems and parameters. In each
round every batch does one phase of its step, and one program evaluates each problem for all of them.
"""

import functools
import itertools
import math
import time
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxrel._optimize import shared_plans
from jaxrel._optimize.columns import Columns, columns_of
from jaxrel._optimize.external import External
from jaxrel._optimize.pipeline import Inputs, Pipeline
from jaxrel._optimize.planning import Setup
from jaxrel._optimize.workload import Workload
from jaxrel._runtime.layout import Layout
from jaxrel._runtime.runner import take
from jaxrel._runtime.workers import Workers
from jaxrel.kernels.compiler.programs import Program, compile_for
from jaxrel.kernels.evaluation import Request
from jaxrel.kernels.jax_internals.cutting import Signature
from jaxrel.kernels.search import loop, phases
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.evaluators import Placeholder, SideBySide
from jaxrel.kernels.search.solution import RunStatus
from jaxrel.kernels.search.stages import SEARCH
from jaxrel.kernels.types import Seed

_SECONDS_BETWEEN_REPORTS = 0.5
_POLISH_STEPS = 64


class Member(NamedTuple):
    """Some runs of one setup. Members with equal ``problem`` keys have the same functions."""

    setup: Setup
    numbers: range
    problem: Hashable

    @property
    def plan(self) -> Plan:
        placeholder = Placeholder(self.setup.residuals, self.setup.problem.noisy, on_cpu=False)
        return shared_plans.with_evaluator(self.setup.plan, placeholder)

    def can_be_interleaved(self) -> bool:
        """Whether its step can be cut into phases. That of every built-in algorithm can."""

        def requests(plan: Plan, seed: jax.Array, numbers: jax.Array) -> list[jax.Array]:
            state = loop.start_with_history(plan, seed, numbers, numbers > 0)
            return phases.request_lengths(shared_plans.stage_plan(plan, SEARCH), state)

        if self.setup.calls_python or isinstance(self.setup.algorithm, External):
            return False
        if not self.setup.plan.step_digest:
            return True
        return bool(jax.eval_shape(requests, self.plan, np.uint64(0), np.arange(2)))


class _WideBatch:
    """The programs of all members that share a step. Each member has ``width`` rows of runs."""

    def __init__(
        self, device: jax.Device, members: list[Member], seed: np.ndarray, width: int
    ) -> None:
        def share_or_stack(*leaves: np.ndarray) -> np.ndarray | loop.PerRun:
            alike = all(leaf.tobytes() == leaves[0].tobytes() for leaf in leaves)
            return leaves[0] if alike else loop.PerRun(np.repeat(np.stack(leaves), width, axis=0))

        plan = jax.tree.map(share_or_stack, *(member.plan for member in members))
        numbers = np.concatenate([m.numbers.start + np.arange(width) for m in members])
        wanted = np.concatenate([np.arange(width) < len(m.numbers) for m in members])
        self._device, self._plan = device, shared_plans.stage_plan(plan, SEARCH)
        self._first = shared_plans.without_algorithm(plan), seed, numbers, wanted
        self._reply_rows, self._dtype = members[0].setup.reply_rows, members[0].plan.given.dtype
        self._compile_beginning(phases.Padding(width * len(members[0].plan.given), len(members)))
        state = shared_plans.without_polish(self._populate.output)
        self._initialise: Program | None = None
        if type(plan.algorithm).init is not Algorithm.init:
            self._initialise = self._compile_briefly(loop.initial_states, self._plan, state.run)
            state = shared_plans.with_algorithm_state(state, self._initialise.output)
        lengths = [
            r.shape[0]
            for r in self._compile_briefly(phases.request_lengths, self._plan, state).output
        ]
        if max(lengths) > self._reply.shape[1]:
            self._compile_beginning(phases.Padding(max(lengths) // len(members), len(members)))
        self._enter = compile_for([device], phases.enter, self._padding, self._plan, state)
        self.phases = [
            compile_for([device], phases.Phase(k), self._enter.output, self._reply, donate=[0])
            for k in range(len(lengths))
        ]
        self._leave = self._compile_briefly(phases.leave, self._plan, self._enter.output)

    def _compile_briefly(self, function: Callable[..., object], *arguments: object) -> Program:
        return compile_for([self._device], function, *arguments, effort="brief")

    def _compile_beginning(self, padding: phases.Padding) -> None:
        shape = self._reply_rows, padding.rows * padding.shares
        self._padding, self._reply = padding, jax.ShapeDtypeStruct(shape, self._dtype)
        self.asking = self._compile_briefly(phases.first_request, padding, *self._first)
        self._populate = self._compile_briefly(phases.populate, padding, self._reply, *self._first)

    def memory(self) -> int:
        beginning = self.asking, self._populate, self._initialise, self._enter
        return max(
            program.memory() for program in (*beginning, *self.phases, self._leave) if program
        )

    def first_request(self) -> Request:
        return self.asking.on(self._device)(self._padding, *self._first)

    def begin(self, reply: jax.Array) -> tuple[phases.Carry, object]:
        """Begin the first step. Also return the state of the polish, which is kept for later."""
        state = self._populate.on(self._device)(self._padding, reply, *self._first)
        polish, state = state.run.polish, shared_plans.without_polish(state)
        if self._initialise:
            own = self._initialise.on(self._device)(self._plan, state.run)
            state = shared_plans.with_algorithm_state(state, own)
        return self._enter.on(self._device)(self._padding, self._plan, state), polish

    def leave(self, carry: phases.Carry) -> tuple[loop.LoopState, jax.Array]:
        return self._leave.on(self._device)(self._plan, carry)


class Interleaved:
    """Making one starts its compilation. All members have the same dimension and precision."""

    def __init__(
        self, members: Sequence[Member], seed: Seed, width: int, device: jax.Device
    ) -> None:
        self._members, self._width, self._device = members, width, device
        places: dict[Signature, list[int]] = {}
        for place, member in enumerate(members):
            places.setdefault(Signature.of(loop.step, member.plan), []).append(place)
        self._places, self._seed = list(places.values()), np.asarray(seed)
        self.batches = [
            _WideBatch(device, [members[place] for place in own], self._seed, width)
            for own in self._places
        ]
        tasks = {member.problem: shared_plans.functions_of(member.setup.plan) for member in members}
        numbers, self._tasks = dict(zip(tasks, itertools.count())), list(tasks.values())
        owners = tuple(tuple(numbers[members[p].problem] for p in own) for own in self._places)
        requests = [batch.asking.output for batch in self.batches]
        self.answer = compile_for([device], SideBySide(owners), self._tasks, requests)

    def memory(self) -> int:
        """The bytes that the job needs, by the compiler's estimate. Every batch's state is held all the time."""
        return self.answer.memory() + sum(batch.memory() for batch in self.batches)

    def compute(self, workers: Workers, shares: Sequence[np.ndarray]) -> list[Columns]:
        """The results of each member. ``shares`` follows how much of its runs is done."""
        found: dict[int, Columns] = {}
        for places, state in zip(self._places, self._search(workers, shares), strict=True):
            for first, place in zip(itertools.count(0, self._width), places):
                rows = slice(first, first + self._width)
                own = loop.LoopState(
                    take(state.run, rows), state.clock, state.ring[:, rows], state.last[rows]
                )
                found[place] = self._polish_and_conclude(workers, self._members[place], own)
        return [found[place] for place in sorted(found)]

    def _search(self, workers: Workers, shares: Sequence[np.ndarray]) -> list[loop.LoopState]:
        device, tasks = self._device, jax.device_put(self._tasks, self._device)
        answer = functools.partial(self.answer.on(device), tasks)
        replies = answer([batch.first_request() for batch in self.batches])
        begun = [batch.begin(r) for batch, r in zip(self.batches, replies, strict=True)]
        carries, reported = [carry for carry, _ in begun], time.monotonic()
        going = {
            index: itertools.cycle([phase.on(device) for phase in batch.phases])
            for index, batch in enumerate(self.batches)
        }
        while going:
            workers.pause()
            for _ in range(loop.BLOCK):
                replies = answer([carry.request for carry in carries])
                for index, own in going.items():
                    carries[index] = next(own)(carries[index], replies[index])
            flags = jax.device_get([carry.going for carry in carries])
            going = {index: own for index, own in going.items() if flags[index]}
            if time.monotonic() > reported + _SECONDS_BETWEEN_REPORTS:
                reported = time.monotonic()
                for batch, carry, places in zip(self.batches, carries, self._places, strict=True):
                    spent = np.reshape(batch.leave(carry)[1], (len(places), -1))
                    for place, done in zip(places, spent, strict=True):
                        shares[place][:] = done[: len(shares[place])]
        states = (batch.leave(c)[0] for batch, c in zip(self.batches, carries, strict=True))
        return [
            jax.device_get(state._replace(run=state.run._replace(state=None, polish=polish)))
            for state, (_, polish) in zip(states, begun, strict=True)
        ]

    def _polish_and_conclude(
        self, workers: Workers, member: Member, state: loop.LoopState
    ) -> Columns:
        setup, numbers = member.setup, member.numbers.start + np.arange(self._width)
        inputs = Inputs(self._device, setup.plan, setup.exact, numbers)
        layout = Layout(self._width, (self._device,), math.inf)
        # A pipeline compiles a program only when it is asked for, so here only those of the polish.
        pipeline = Pipeline(setup, self._seed, layout, inputs, Workload(0, 0), alike=True)
        while (np.asarray(state.run.ending) == RunStatus.RUNNING).any():
            workers.pause()
            state = pipeline.advance(inputs, state, _POLISH_STEPS)[0]
        return take(columns_of(setup, pipeline, inputs, state), slice(len(member.numbers)))

"""The compiled programs that take a group of runs from its first population to its end.

The programs run in this order:

1. `loop.populate` draws and evaluates the first populations.
2. `loop.initial_states` calls the algorithm's ``init``, if it has one.
3. A loop does the search. If the population shrinks, further loops go on with narrower arrays.
4. A loop does each stage of the polish.
5. `loop.remeasure` checks a float32 search in float64, or `loop.remeasure_population` a front.

A pipeline's loop reaches the problem in one of three ways. (A study's small cells on an accelerator
use `interleaved` instead.)

- *Linked*, the usual way on a CPU. The loop holds none of the problem's code, so it serves every
  problem of the same shape. It sends each batch of points, a *request*, to the problem's program.
- *Fused*, for a long job on a CPU, where the requests would cost more than compiling. One program
  holds the loops and the problems of several pipelines. See `fuse_if_long` and `fusion`.
- *Traced in*, as in any JAX program: on an accelerator, in a sweep, and for an algorithm that
  differentiates the problem itself.

Linked and fused loops give the same bits. Only the width of a group and of a *tile*, the points
that are evaluated at once, can change those, so both depend on one run's plan alone.
"""

import collections
import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel._optimize.fusion import FusedProgram, FusionKey
from jaxrel._optimize.planning import Setup
from jaxrel._optimize.shared_plans import (
    functions_of,
    stage_plan,
    with_algorithm_state,
    with_evaluator,
    with_shared_domain,
    without_algorithm,
    without_polish,
)
from jaxrel._optimize.workload import Workload, narrower_rows, requests_of, usual_rows
from jaxrel._runtime.layout import Layout, power_of_two, rounded_up
from jaxrel.kernels.compiler.linking import Link, connected
from jaxrel.kernels.compiler.machine import require_memory
from jaxrel.kernels.compiler.options import Effort
from jaxrel.kernels.compiler.programs import Program, compile_for
from jaxrel.kernels.evaluation import LARGEST_TILE
from jaxrel.kernels.jax_internals.cutting import Signature
from jaxrel.kernels.polish.descent import Descent
from jaxrel.kernels.polish.jacobians import DIFFERENCES
from jaxrel.kernels.search import driver, loop
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.evaluators import (
    VALUES,
    Linked,
    MeasurePoints,
    advance_in_phases,
    cut_step,
)
from jaxrel.kernels.search.fused import Selection
from jaxrel.kernels.search.loop import LoopState
from jaxrel.kernels.search.stages import SEARCH
from jaxrel.kernels.search.task import Task
from jaxrel.problems import journal

# A tile of points computes at most about this many numbers.
_TILE_WORK = 16_000_000
# A group with up to this many coordinates begins so quickly that optimising that code does not pay.
_SMALL_POPULATIONS = 20_000
# A request through a link costs about 60 µs. Compiling one more search, or one more problem, into a
# fused program costs as much as this many requests.
_REQUESTS_A_SEARCH = 20_000
_REQUESTS_A_PROBLEM = 4_000
# A job is seldom run only once, and the disk cache keeps a fused program for the next time.
_EXPECTED_REPEATS = 2


class Inputs(NamedTuple):
    """What one group of runs is given."""

    device: jax.Device
    plan: Plan
    exact: Task | None  # as in `Setup`
    numbers: np.ndarray  # of its runs. In a sweep, each case numbers its own from 0.


class _LoopKey(NamedTuple):
    """Names one of a pipeline's loops: a stage, after its arrays were narrowed so many times."""

    stage: int
    narrowings: int = 0


class _FusedLoop(NamedTuple):
    """The fused program that holds a loop, and the indices there of the loop and of its problem."""

    program: FusedProgram
    search: int
    problem: int


class Pipeline:
    """The programs for the groups of one `Batch`. `begin` and `advance` run them.

    Each program starts compiling in the background when it is first asked for. Calling `programs`
    asks for all that are likely to be needed.

    Args:
        setup: The problem and the algorithm, checked and traced.
        seed: The key from which each run's own is derived.
        layout: The width of a group, and the devices to compile for.
        example: The inputs of any one group, which give the shapes to compile for.
        workload: The size of the whole job, which decides how much compiling pays.
        alike: Whether all runs have the same problem, down to its numbers. Only then can the
            pipeline be linked.
    """

    def __init__(
        self,
        setup: Setup,
        seed: np.ndarray,
        layout: Layout,
        example: Inputs,
        workload: Workload,
        alike: bool,
    ) -> None:
        self.setup = setup
        self._seed = seed
        self._layout = layout
        self._example = example
        self._on_cpu = layout.room is None
        self.linked = alike and self._on_cpu and setup.can_link
        self._group_count = math.ceil(workload.runs / layout.width)
        # Search loop k stops once every population has shrunk to floor k. The next loop then goes
        # on with arrays of that many rows.
        self._floors = [*narrower_rows(setup, workload), 0]
        is_small = layout.width * setup.plan.given.size <= _SMALL_POPULATIONS
        self._begin_effort: Effort = "once" if is_small else "brief"
        self._loops: dict[_LoopKey, Program] = {}
        self._fused: dict[_LoopKey, _FusedLoop] = {}

    # Running the programs

    def begin(self, inputs: Inputs, wanted: np.ndarray) -> LoopState:
        """Evaluate the first populations, and build the algorithm's first state."""
        arguments = self._populate_plan(inputs.plan), self._seed, inputs.numbers, wanted
        state = self._call(self._populate, inputs, SEARCH, *arguments)
        if self._initialise is None:
            return state
        plan, run = self._stage_plan(inputs.plan, SEARCH), without_polish(state).run
        return with_algorithm_state(state, self._call(self._initialise, inputs, SEARCH, plan, run))

    def advance(self, inputs: Inputs, state: LoopState, steps: int) -> tuple[LoopState, Array]:
        """Do about ``steps`` iterations of the earliest stage that some run is in.

        Also return the share of each run that is done.
        """
        ending, schedule = jax.device_get((state.run.ending, state.run.schedule))
        run = state.run._replace(ending=ending, schedule=schedule)
        stage = next(k for k in range(1 + len(inputs.plan.polishers)) if run.is_in(k).any())
        if stage != SEARCH:
            return self._advance(
                _LoopKey(stage), inputs, with_algorithm_state(state, None), steps, 0
            )

        algorithm_state, narrowings = run.state, 0
        if len(self._floors) > 1:
            searching = run.is_in(SEARCH)
            narrowings = sum(algorithm_state.rows <= floor for floor in self._floors)
            while np.asarray(algorithm_state.size)[searching].max() <= self._floors[narrowings]:
                narrowings += 1
                algorithm_state = self._narrow(narrowings).on(inputs.device)(algorithm_state)
        before = with_algorithm_state(without_polish(state), algorithm_state)
        key, floor = _LoopKey(SEARCH, narrowings), self._floors[narrowings]
        after, shares = self._advance(key, inputs, before, steps, floor)
        return after._replace(run=after.run._replace(polish=run.polish)), shares

    def _advance(
        self, key: _LoopKey, inputs: Inputs, state: LoopState, steps: int, floor: int
    ) -> tuple[LoopState, Array]:
        """Run one loop, in its fused program if it has one."""
        plan = self._stage_plan(inputs.plan, key.stage)
        if fused := self._fused_loop(key):
            selection = Selection(fused.search, fused.problem, steps, floor)
            task = functions_of(inputs.plan)
            return fused.program.advance(inputs.device, selection, task, plan, state)
        arguments = plan, state, np.int64(steps), np.int64(floor)
        return self._call(self._loop(key, state), inputs, key.stage, *arguments)

    def remeasured(self, inputs: Inputs, state: LoopState) -> Any:
        """What the runs have found, evaluated again in float64. See `loop.remeasure`."""
        return self._remeasure(state).on(inputs.device)(inputs.exact, *_found_points(state))

    def _call(self, program: Program, inputs: Inputs, stage: int, *arguments: object) -> Any:
        """Run a program that is not fused, and answer the requests that it makes meanwhile."""
        fused = self._fused_loop(_LoopKey(stage))
        with connected({} if fused else self._links(inputs.plan, stage)) as responders:
            if fused:  # it holds the problem already, which then needs no program of its own
                responders.on_this_thread[VALUES] = functools.partial(
                    fused.program.respond, inputs.device, fused.problem, functions_of(inputs.plan)
                )
            if inputs.plan.task.admit is not None:
                responders.on_this_thread[journal.ADMIT] = journal.respond_to_admit
            return program.on(inputs.device)(*arguments, responders=responders)

    # Compiling them

    def programs(self) -> list[Program]:
        """Start compiling the likely programs, and return them. Fused ones are not among them."""
        unfused = [key for key in self._likely_loops() if key not in self._fused]
        # The problem's programs come first, so that they compile while the loops are loaded from
        # disk. A black box's is compiled for the length of a request, and only the first is known.
        early = unfused[:1] if self.setup.calls_python else unfused
        rows = self._layout.width * len(self.setup.plan.given)
        programs = [
            link.compile(rows)
            for key in early
            for link in self._links(self._example.plan, key.stage).values()
        ]
        programs += [self._loop(key, self._state_shapes(key)) for key in unfused]
        programs += filter(None, (self._populate, self._initialise))
        if self._example.exact is not None:
            programs.append(self._remeasure(self._populate.output))
        return programs

    def wait(self) -> None:
        """Wait until the likely programs are compiled."""
        for key in list(self._fused):
            self._fused_loop(key)
        for program in self.programs():
            program.wait()

    def _likely_loops(self) -> list[_LoopKey]:
        """The loops that a run needs if it spends its budget. With a target it may need no polish."""
        plan = self.setup.plan
        searches = [_LoopKey(SEARCH, narrowings) for narrowings in range(len(self._floors))]
        if np.isfinite(plan.limits.target).any() and not plan.estimates:
            return searches
        return searches + [_LoopKey(stage) for stage in driver.stages_with_budget(plan)]

    @functools.cached_property
    def _populate(self) -> Program:
        plan, numbers = self._populate_plan(self._example.plan), self._example.numbers
        return self._compile(
            loop.populate, plan, self._seed, numbers, numbers > 0, effort=self._begin_effort
        )

    @functools.cached_property
    def _initialise(self) -> Program | None:
        """None if the algorithm has no ``init``, so that its state is the first population."""
        if type(self.setup.algorithm).init is Algorithm.init:
            return None
        plan = self._stage_plan(self._example.plan, SEARCH)
        run = without_polish(self._populate.output).run
        program = self._compile(loop.initial_states, plan, run, effort=self._begin_effort)
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(program.output))
        if self._on_cpu:  # a step holds the old state and the new one
            require_memory(2 * size, f"the state of {type(self.setup.algorithm).__name__}")
        return program

    def _loop(self, key: _LoopKey, state: LoopState) -> Program:
        if key not in self._loops:
            advance: Callable[..., tuple[LoopState, Array]] = loop.advance
            if self.linked:
                advance = advance_in_phases
            elif not self._on_cpu and not self.setup.boxes:
                advance = loop.advance_in_blocks
            plan, steps, floor = self._stage_plan(self._example.plan, key.stage), 1, 0
            self._loops[key] = self._compile(
                advance, plan, state, np.int64(steps), np.int64(floor), effort="long"
            )
        return self._loops[key]

    def _narrow(self, narrowings: int) -> Program:
        """The program that cuts the algorithm's state down for the loop with these narrowings."""
        wider = self._state_shapes(_LoopKey(SEARCH, narrowings - 1)).run.state
        narrow = loop.Narrow(self._floors[narrowings - 1])
        return compile_for(self._layout.devices, narrow, wider, effort="once")

    def _remeasure(self, state: LoopState) -> Program:
        function = loop.remeasure if state.run.population is None else loop.remeasure_population
        arguments = self._example.exact, *_found_points(state)
        return compile_for(self._layout.devices, function, *arguments, effort="brief")

    def _compile(
        self, function: Callable[..., object], *arguments: object, effort: Effort
    ) -> Program:
        linked = self.linked or self.setup.plan.task.admit is not None
        return compile_for(self._layout.devices, function, *arguments, effort=effort, linked=linked)

    def _state_shapes(self, key: _LoopKey) -> LoopState:
        """The shapes of the state that a loop carries, from the outputs of the programs before it."""
        if key.stage != SEARCH:
            return with_algorithm_state(self._populate.output, None)
        state = without_polish(self._populate.output)
        program = self._narrow(key.narrowings) if key.narrowings else self._initialise
        return with_algorithm_state(state, program.output) if program else state

    def _stage_plan(self, plan: Plan, stage: int) -> Plan:
        if self.linked:
            plan = with_evaluator(plan, Linked(self.setup.residuals, self.setup.problem.noisy))
            plan = with_shared_domain(plan)
        return stage_plan(plan, stage)

    def _populate_plan(self, plan: Plan) -> Plan:
        """It keeps the problem's hooks, as those may move the points that are drawn."""
        plan = without_algorithm(plan)
        hooks = (with_shared_domain(plan) if self.linked else plan).task.hooks
        shared = self._stage_plan(plan, SEARCH)
        return dataclasses.replace(shared, task=shared.task._replace(hooks=hooks))

    def _links(self, plan: Plan, stage: int) -> dict[str, Link]:
        """The problem's program for this stage, under the name by which the loop calls it."""
        if not self.linked:
            return {}
        derivative, tile = self._derivative_and_tile(stage)
        calls_python = self.setup.calls_python
        link = Link(
            MeasurePoints(derivative, skips=calls_python),
            functions_of(plan),
            plan.given.shape[-1],
            plan.given.dtype,
            # A journal knows a point's run by its row, so black boxes are given whole requests.
            None if calls_python else tile,
        )
        return {derivative or VALUES: link}

    def _derivative_and_tile(self, stage: int) -> tuple[str | None, int]:
        """How this stage differentiates the problem, if it does, and the width of its tiles."""
        points = self._layout.width * usual_rows(self.setup)
        tile = LARGEST_TILE if points > LARGEST_TILE // 2 else rounded_up(points)
        tile = min(tile, power_of_two(_TILE_WORK / max(self.setup.work, 1)))
        polisher = None if stage == SEARCH else self.setup.plan.polishers[stage - 1]
        if isinstance(polisher, Descent) and polisher.derivative != DIFFERENCES:
            return polisher.derivative, min(tile, max(polisher.chains, 4))
        return None, tile

    # Fusing them

    def requests_saved_by_fusion(self) -> float:
        """About how many requests its links would answer, or 0 if it cannot be fused."""
        can_fuse = self.linked and not self.setup.calls_python
        return self._group_count * requests_of(self.setup) if can_fuse else 0

    def fusion_costs(self) -> dict[Hashable, int]:
        """What it costs, in requests, to compile its problem and each loop into a fused program.

        Code that several pipelines share has the same key in each, so it is counted once.
        """
        plan = self._example.plan
        problem = Signature.of(MeasurePoints, functions_of(plan))
        costs: dict[Hashable, int] = {problem: _REQUESTS_A_PROBLEM}
        for key in self._likely_loops():
            search = Signature.of(loop.step, self._stage_plan(plan, key.stage))
            costs[key, search] = _REQUESTS_A_SEARCH
        return costs

    def add_to_fusion(self, programs: dict[FusionKey, FusedProgram]) -> None:
        """Add each likely loop, with the problem, to the one of ``programs`` that can hold it."""
        setup, example = self.setup, self._example.plan
        for key in self._likely_loops():
            plan, state = self._stage_plan(example, key.stage), self._state_shapes(key)
            # A user's step cannot be cut into phases if it evaluates inside a loop or a branch.
            if plan.step_digest and not cut_step(plan, state).sites:
                continue
            derivative, tile = self._derivative_and_tile(key.stage)
            shared = FusionKey(
                derivative,
                setup.reply_rows,
                setup.problem.noisy,
                setup.problem.dim,
                example.given.dtype,
            )
            program = programs.setdefault(shared, FusedProgram(shared, self._layout.devices))
            search = program.add_search(plan, state)
            problem = program.add_problem(functions_of(example), tile)
            self._fused[key] = _FusedLoop(program, search, problem)

    def _fused_loop(self, key: _LoopKey) -> _FusedLoop | None:
        """Wait for a loop's fused program. None if it has none, or if that failed to compile."""
        fused = self._fused.get(key)
        return fused if fused and fused.program.wait_until_compiled() else None


def _found_points(state: LoopState) -> tuple[Array, ...]:
    population = state.run.population
    return (state.ring, state.last) if population is None else (population.x,)


def fuse_if_long(pipelines: Sequence[Pipeline], at_full_speed: bool = False) -> None:
    """Fuse these pipelines if that is likely to repay its compiling, or ``at_full_speed``.

    A study passes the pipelines of a block of cells, and `optimize` its only one. Call this before
    `Pipeline.programs`, which then leaves out the loops that were fused.
    """
    fusable = [pipeline for pipeline in pipelines if pipeline.requests_saved_by_fusion()]
    costs = collections.ChainMap(*(pipeline.fusion_costs() for pipeline in fusable))
    saved = sum(pipeline.requests_saved_by_fusion() for pipeline in fusable)
    if not at_full_speed and _EXPECTED_REPEATS * saved < sum(costs.values()):
        return
    programs: dict[FusionKey, FusedProgram] = {}
    for pipeline in fusable:
        # A pipeline that cannot be traced stays linked. It then fails again alone, and says why.
        with contextlib.suppress(Exception):
            pipeline.add_to_fusion(programs)
    for program in programs.values():
        program.start_compiling()

"""The compiled programs that take a group of runs from its first population to its end.

On a CPU they are *linked*: they hold none of the problem's code, so they serve every problem of the
same shape. A long job *fuses* its loops with its problems instead, which gives the same bits. Only
the width of a group and of a tile can change those, and they depend on one run's plan alone.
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

from jaxrel._optimize.fusion import FusedProgram, Kind
from jaxrel._optimize.planning import Setup
from jaxrel._optimize.workload import Workload, narrower_rows, requests_of, usual_rows
from jaxrel._runtime.layout import Layout, power_of_two, rounded_up
from jaxrel.kernels.compiler.linking import Link, connected
from jaxrel.kernels.compiler.machine import require_memory
from jaxrel.kernels.compiler.options import Effort
from jaxrel.kernels.compiler.programs import Program, compile_for
from jaxrel.kernels.evaluation import LARGEST_TILE
from jaxrel.kernels.jax_internals.cutting import Signature
from jaxrel.kernels.polish.descent import Descent
from jaxrel.kernels.polish.slopes import DIFFERENCES
from jaxrel.kernels.search import driver, loop
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.evaluators import VALUES, Linked, Measure, advance_in_phases, cut_step
from jaxrel.kernels.search.fused import Choice
from jaxrel.kernels.search.stages import SEARCH
from jaxrel.kernels.search.task import Evaluator, Hooks, Task
from jaxrel.problems import journal

_TILE_WORK = 16_000_000
_SMALL_POPULATIONS = 20_000  # coordinates in a group
# A request through a link costs about 60 µs. So many of them cost what it takes to compile one more
# search, and one more problem, into a fused program.
_REQUESTS_A_SEARCH, _REQUESTS_A_PROBLEM = 20_000, 4_000


class Inputs(NamedTuple):
    """What one group of runs is given. ``numbers`` are those of its runs within their cases."""

    device: jax.Device
    plan: Plan
    exact: Task | None
    numbers: np.ndarray


def without_algorithm(plan: Plan) -> Plan:
    """For the programs that all algorithms share."""
    return dataclasses.replace(plan, algorithm=Algorithm(), revision=None)


def with_evaluator(plan: Plan, evaluator: Evaluator) -> Plan:
    """The plan with this in the place of the problem's functions."""
    task = plan.task._replace(
        objective=evaluator, constraints=None, equalities=None, constraints_first=None
    )
    return dataclasses.replace(plan, task=task)


def of_stage(plan: Plan, stage: int) -> Plan:
    """The plan of one stage, without what that does not read, so that more problems share it."""
    plan = plan if stage == SEARCH else without_algorithm(plan)
    checks_domain = type(plan.algorithm).check_domain is not Algorithm.check_domain
    hooks = Hooks(plan.task.hooks.domain if plan.revision or checks_domain else None)
    return dataclasses.replace(plan, task=plan.task._replace(hooks=hooks), stage=stage)


def functions_of(plan: Plan) -> Task:
    """The task without what only the search reads, so that all searches share its program."""
    return plan.task._replace(
        penalty=None, valid=None, hooks=Hooks(), admit=None, inequalities=None
    )


def without_polish(state: loop.State) -> loop.State:
    return state._replace(run=state.run._replace(polish=None))


def _without_search(state: loop.State) -> loop.State:
    return state._replace(run=state.run._replace(state=None))


class _Loop(NamedTuple):
    """A stage of the runs, with its arrays narrowed so many times."""

    stage: int
    narrowings: int = 0


class _InFusion(NamedTuple):
    """Where one loop is in a fused program."""

    fused: FusedProgram
    search: int
    problem: int


class Pipeline:
    """Each program starts compiling when it is first named, and `programs` names the likely ones.

    It can be linked on a CPU if its runs are ``alike``, with one problem down to its numbers.
    """

    def __init__(
        self, setup: Setup, seed: Any, layout: Layout, like: Inputs, workload: Workload, alike: bool
    ) -> None:
        self.setup, self._seed, self._layout, self._like = setup, seed, layout, like
        self.linked = alike and layout.room is None and setup.can_link
        self._groups = math.ceil(workload.runs / layout.width)
        self._floors = [*narrower_rows(setup, workload), 0]
        is_small = layout.width * setup.plan.given.size <= _SMALL_POPULATIONS
        self._first_effort: Effort = "once" if is_small else "brief"
        self._loops: dict[_Loop, Program] = {}
        self._fused: dict[_Loop, _InFusion] = {}

    def _plan(self, plan: Plan, stage: int) -> Plan:
        linked = Linked(self.setup.residuals, self.setup.problem.noisy)
        return of_stage(with_evaluator(plan, linked) if self.linked else plan, stage)

    def _first_plan(self, plan: Plan) -> Plan:
        first = self._plan(without_algorithm(plan), SEARCH)
        return dataclasses.replace(first, task=first.task._replace(hooks=plan.task.hooks))

    def _derivative_and_tile(self, stage: int) -> tuple[str | None, int]:
        points = self._layout.width * usual_rows(self.setup)
        tile = LARGEST_TILE if points > LARGEST_TILE // 2 else rounded_up(points)
        tile = min(tile, power_of_two(_TILE_WORK / max(self.setup.work, 1)))
        polisher = None if stage == SEARCH else self.setup.plan.polishers[stage - 1]
        if isinstance(polisher, Descent) and polisher.derivative != DIFFERENCES:
            return polisher.derivative, min(tile, max(polisher.chains, 4))
        return None, tile

    def _links(self, plan: Plan, stage: int) -> dict[str, Link]:
        (derivative, tile), calls_python = self._derivative_and_tile(stage), self.setup.calls_python
        measure, shape = Measure(derivative, calls_python), (plan.given.shape[-1], plan.given.dtype)
        # A journal knows a point's run by its place, so black boxes are given whole requests.
        link = Link(measure, functions_of(plan), *shape, None if calls_python else tile)
        return {derivative or VALUES: link} if self.linked else {}

    def _compile(self, function: Callable[..., Any], *arguments: Any, effort: Effort) -> Program:
        linked = self.linked or self.setup.plan.task.admit is not None
        return compile_for(self._layout.devices, function, *arguments, effort=effort, linked=linked)

    def _call(self, program: Program, inputs: Inputs, stage: int, *arguments: Any) -> Any:
        place = self._in_fusion(_Loop(stage))
        with connected({} if place else self._links(inputs.plan, stage)) as responders:
            if place:
                problem = inputs.device, place.problem, functions_of(inputs.plan)
                responders.on_this_thread[VALUES] = functools.partial(place.fused.respond, *problem)
            if inputs.plan.task.admit is not None:
                responders.on_this_thread[journal.ADMIT] = journal.respond_to_admit
            return program.on(inputs.device)(*arguments, responders=responders)

    @functools.cached_property
    def _populate(self) -> Program:
        plan, numbers = self._first_plan(self._like.plan), self._like.numbers
        return self._compile(
            loop.populate, plan, self._seed, numbers, numbers > 0, effort=self._first_effort
        )

    @functools.cached_property
    def _initialise(self) -> Program | None:
        if type(self.setup.algorithm).init is Algorithm.init:
            return None
        plan, run = self._plan(self._like.plan, SEARCH), without_polish(self._populate.output).run
        program = self._compile(loop.initial_states, plan, run, effort=self._first_effort)
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(program.output))
        if self._layout.room is None:  # a step holds the old state and the new one
            require_memory(2 * size, f"the state of {type(self.setup.algorithm).__name__}")
        return program

    def _narrowing(self, number: int) -> Program:
        own, rows = self._state(_Loop(SEARCH, number - 1)).run.state, self._floors[number - 1]
        return compile_for(self._layout.devices, loop.Narrow(rows), own, effort="once")

    def _state(self, which: _Loop) -> loop.State:
        """The shapes of the state in a loop."""
        if which.stage != SEARCH:
            return _without_search(self._populate.output)
        state = without_polish(self._populate.output)
        program = self._narrowing(which.narrowings) if which.narrowings else self._initialise
        return state._replace(run=state.run._replace(state=program.output)) if program else state

    def _loop(self, which: _Loop, state: loop.State) -> Program:
        if which not in self._loops:
            advance: Callable[..., Any] = loop.advance
            if self.linked:
                advance = advance_in_phases
            elif self._layout.room is not None and not self.setup.boxes:
                advance = loop.advance_in_blocks
            arguments = self._plan(self._like.plan, which.stage), state, np.int64(1), np.int64(0)
            self._loops[which] = self._compile(advance, *arguments, effort="long")
        return self._loops[which]

    def _likely_loops(self) -> list[_Loop]:
        """Those that a run needs if it spends its budget. One with a target may end unpolished."""
        plan = self.setup.plan
        searches = [_Loop(SEARCH, number) for number in range(len(self._floors))]
        if np.isfinite(plan.limits.target).any() and not plan.estimates:
            return searches
        return searches + [_Loop(stage) for stage in driver.stages_with_budget(plan)]

    def remeasure(self, state: loop.State) -> Program:
        """The check of a float32 search in float64."""
        arguments = self._like.exact, state.ring, state.last
        return compile_for(self._layout.devices, loop.remeasure, *arguments, effort="brief")

    def programs(self) -> list[Program]:
        """Start compiling the likely programs. Fused ones are not among them."""
        unfused = [which for which in self._likely_loops() if which not in self._fused]
        # The problem's come first, to compile while the solver's are loaded. For a black box, only
        # the length of the first request is known.
        early = unfused[:1] if self.setup.calls_python else unfused
        links = (self._links(self._like.plan, which.stage) for which in early)
        rows = self._layout.width * len(self.setup.plan.given)
        programs = [link.compile(rows) for named in links for link in named.values()]
        programs += [self._loop(which, self._state(which)) for which in unfused]
        programs += filter(None, (self._populate, self._initialise))
        if self._like.exact is not None:
            programs.append(self.remeasure(self._populate.output))
        return programs

    def wait(self) -> None:
        for which in list(self._fused):
            self._in_fusion(which)
        for program in self.programs():
            program.wait()

    def requests(self) -> float:
        """About how many its links would answer. 0 if it cannot be fused."""
        can_fuse = self.linked and not self.setup.calls_python
        return self._groups * requests_of(self.setup) if can_fuse else 0

    def fusion_costs(self) -> dict[Hashable, int]:
        """In requests, the cost of compiling each of its searches and its problem, by signature."""
        plan = self._like.plan
        costs: dict[Hashable, int] = {
            Signature.of(Measure, functions_of(plan)): _REQUESTS_A_PROBLEM
        }
        for which in self._likely_loops():
            costs[which, Signature.of(loop.step, self._plan(plan, which.stage))] = (
                _REQUESTS_A_SEARCH
            )
        return costs

    def join(self, programs: dict[Kind, FusedProgram]) -> None:
        """Add each likely loop to the program of its kind, unless its step cannot be cut."""
        setup, like = self.setup, self._like.plan
        for which in self._likely_loops():
            plan, state = self._plan(like, which.stage), self._state(which)
            if plan.revision and not cut_step(plan, state).sites:  # every built-in step can be
                continue
            derivative, tile = self._derivative_and_tile(which.stage)
            kind = Kind(
                derivative,
                setup.residuals,
                setup.problem.noisy,
                setup.problem.dim,
                like.given.dtype,
            )
            fused = programs.setdefault(kind, FusedProgram(kind, self._layout.devices))
            numbers = fused.add_search(plan, state), fused.add_problem(functions_of(like), tile)
            self._fused[which] = _InFusion(fused, *numbers)

    def _in_fusion(self, which: _Loop) -> _InFusion | None:
        """Wait for the fused program of a loop. None if it has none, or that cannot be compiled."""
        place = self._fused.get(which)
        return place if place and place.fused.is_sound() else None

    def begin(self, inputs: Inputs, wanted: np.ndarray) -> loop.State:
        """The first populations, and the algorithm's first state."""
        first = self._first_plan(inputs.plan), self._seed, inputs.numbers, wanted
        state = self._call(self._populate, inputs, SEARCH, *first)
        if self._initialise is None:
            return state
        arguments = self._plan(inputs.plan, SEARCH), without_polish(state).run
        own = self._call(self._initialise, inputs, SEARCH, *arguments)
        return state._replace(run=state.run._replace(state=own))

    def advance(self, inputs: Inputs, state: loop.State, steps: int) -> tuple[loop.State, Any]:
        """Do about ``steps`` iterations of the earliest stage that some run is in.

        Also return how much of each run is over.
        """
        ending, schedule = jax.device_get((state.run.ending, state.run.schedule))
        run = state.run._replace(ending=ending, schedule=schedule)
        stage = next(k for k in range(1 + len(inputs.plan.polishers)) if run.is_in(k).any())
        if stage != SEARCH:
            return self._advance(_Loop(stage), inputs, _without_search(state), steps, 0)
        own, number = run.state, 0
        if len(self._floors) > 1:
            number = sum(own.rows <= floor for floor in self._floors)
            while np.asarray(own.size)[run.is_in(SEARCH)].max() <= self._floors[number]:
                number += 1
                own = self._narrowing(number).on(inputs.device)(own)
        before = state._replace(run=state.run._replace(state=own, polish=None))
        after, shares = self._advance(
            _Loop(SEARCH, number), inputs, before, steps, self._floors[number]
        )
        return after._replace(run=after.run._replace(polish=run.polish)), shares

    def _advance(
        self, which: _Loop, inputs: Inputs, state: loop.State, steps: int, floor: int
    ) -> tuple[loop.State, Any]:
        plan = self._plan(inputs.plan, which.stage)
        if place := self._in_fusion(which):
            choice = Choice(place.search, place.problem, steps, floor)
            return place.fused.advance(
                inputs.device, choice, functions_of(inputs.plan), plan, state
            )
        arguments = plan, state, np.int64(steps), np.int64(floor)
        return self._call(self._loop(which, state), inputs, which.stage, *arguments)


def fuse_if_long(pipelines: Sequence[Pipeline], at_full_speed: bool = False) -> None:
    """Start compiling fused programs, if links would cost more or the job is to run at full speed."""
    pipelines = [pipeline for pipeline in pipelines if pipeline.requests()]
    costs = collections.ChainMap(*(pipeline.fusion_costs() for pipeline in pipelines))
    if not at_full_speed and sum(p.requests() for p in pipelines) < sum(costs.values()):
        return
    programs: dict[Kind, FusedProgram] = {}
    for pipeline in pipelines:
        with contextlib.suppress(Exception):  # its linked programs will fail too, and say why
            pipeline.join(programs)
    for fused in programs.values():
        fused.start()

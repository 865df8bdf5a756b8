"""`solver`: one run as pure functions, for the caller's own ``jit``, ``vmap`` and loops."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, DTypeLike

from jaxrel._optimize.options import USUAL_HISTORY, RunOptions
from jaxrel._optimize.planning import Setup, precision, prepare
from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.compiler.machine import on_cpu
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.jax_internals.waits import without_waits
from jaxrel.kernels.lockstep import any_in_batch, select
from jaxrel.kernels.search import driver, loop
from jaxrel.kernels.search.choices import chosen
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.solution import Goal, Solution, conclude
from jaxrel.kernels.search.task import Task
from jaxrel.kernels.types import AnyArray, Seed, Tree
from jaxrel.problems.problem import Problem, traced_functions_of

# A plain `jax.jit` can deadlock on these primitives, so they go through `programs.call`.
_NEED_THE_HOST = {"pure_callback", "io_callback", "fft"}


def _init(plan: Plan, seed: Array, number: Array) -> loop.LoopState:
    # Without the barrier, a caller's jit would fold the budget into the steps, which then round differently.
    return jax.lax.optimization_barrier(
        loop.start_with_history(plan, seed, number, jnp.ones((), bool))
    )


def _step(plan: Plan, state: loop.LoopState) -> loop.LoopState:
    after, running = loop.step(plan, state), state.run.running
    return after._replace(run=select(running, after.run, state.run), clock=state.clock + running)


def _finish(plan: Plan, state: loop.LoopState) -> loop.LoopState:
    step = functools.partial(_step, plan)
    return jax.lax.while_loop(lambda state: any_in_batch(state.run.running), step, state)


def _as_state(state: object) -> loop.LoopState:
    if not isinstance(state, loop.LoopState):
        raise InputError(f"the state must come from init or step, not {type(state).__name__}")
    return state


class Solver:
    """What `solver` returns. Each method is pure, and works under ``jit``, ``vmap`` and ``scan``.

    A state is a pytree of arrays with fixed shapes. Read it through the methods of the solver that
    made it.

    Attributes:
        problem: The problem.
        algorithm: The algorithm, with its parameters.
        population: The size of the first population.
        polish: Which polish is used, or why none is.
    """

    def __init__(self, setup: Setup) -> None:
        self.problem, self.algorithm = setup.problem, setup.algorithm
        self.population, self.polish = setup.population, setup.polish
        self._setup = setup
        self._jitted: dict[Hashable, Callable[..., Any]] = {}
        used = (
            traced_function.primitives
            for traced_function in filter(None, traced_functions_of(setup.plan.task))
        )
        self._needs_host = any(_NEED_THE_HOST & primitives for primitives in used)

    def _call(self, function: Callable[..., Tree], plan: Plan | Task, *arguments: object) -> Tree:
        if self._needs_host and not checks.within_transform((plan, arguments)):
            return programs.call(function, plan, *arguments)
        # The plan is a constant here, as it is in a caller's own jit, so both round alike.
        if function not in self._jitted:
            self._jitted[function] = jax.jit(
                without_waits(functools.partial(function, plan), on_cpu())
            )
        return self._jitted[function](*arguments)

    def _checked(self, state: loop.LoopState) -> loop.LoopState:
        rule = "the state must be one run of this solver: for a batch of them, use jax.vmap"
        with checks.asserted(rule) as chex:
            chex.assert_shape(_as_state(state).run.ledger.best_feasible.x, (self.problem.dim,))
            chex.assert_type(state.run.ledger.best_feasible.x, self._setup.plan.given.dtype)
        return state

    @entry_point
    def init(self, key: Seed, run: int | np.integer | AnyArray = 0) -> loop.LoopState:
        """Evaluate the first population, and return the state.

        ``key`` is a whole number or a JAX key. This is run number ``run`` of `optimize` with that
        seed.
        """
        number = checks.Conditions().whole_number("run", run, 0)
        return self._call(_init, self._setup.plan, random.key(key), number)

    @entry_point
    def step(self, state: loop.LoopState) -> loop.LoopState:
        """Do one iteration, of the algorithm or of the polish. A run that has ended stays as it is."""
        return self._call(_step, self._setup.plan, self._checked(state))

    def done(self, state: loop.LoopState) -> Array:
        """Whether the run has ended. For a batch of states, whether each has."""
        return ~_as_state(state).run.running

    @entry_point
    def result(self, state: loop.LoopState) -> Solution:
        """The best point so far, with its figures and the run's status."""
        run, exact = self._checked(state).run, self._setup.exact
        best = run.ledger.best_feasible, run.ledger.residuals
        if exact is not None:
            last = jnp.asarray(state.last).at[-self.problem.dim :].set(run.ledger.best_feasible.x)
            best = self._call(loop.remeasure, exact, state.ring, last)
        return _solution(run._replace(state=None, polish=None), best, self._setup.goal)

    @entry_point
    def positions(self, state: loop.LoopState) -> Array:
        """The population, shape (rows, dim). A row that the algorithm has dropped is NaN."""
        places = driver.positions(self._setup.plan, self._checked(state).run)
        return chosen(self._setup.goal.choices, places, jnp)

    @entry_point
    def run(self, key: Seed, run: int | np.integer | AnyArray = 0) -> Solution:
        """`init`, then `step` until the run is `done`, then `result`."""
        return self.result(self._call(_finish, self._setup.plan, self.init(key, run)))

    def __repr__(self) -> str:
        return f"<Solver: {type(self.algorithm).__name__} on {self.problem!r}>"


@jax.jit
def _solution(run: driver.RunState, best: tuple[Members, Array], goal: Goal) -> Solution:
    best_feasible, residuals = jax.tree.map(lambda leaf: leaf.astype(float), best)
    return Solution(**conclude(jnp, run, best_feasible, residuals, goal))


@entry_point
def solver(
    problem: Problem | str,
    algorithm: Algorithm | str = "auto",
    *,
    population: int | None = None,
    iterations: int | None = None,
    evaluations: int | None = None,
    start: ArrayLike | None = None,
    target: float | None = None,
    stall: int | None = None,
    stall_tolerance: float = 0.0,
    penalty: float | None = None,
    polish: bool | None = None,
    dtype: DTypeLike = "float64",
) -> Solver:
    """Return one run of `optimize` as pure functions. The arguments are those of `optimize`.

    It can be built inside ``jit`` and ``vmap``. The problem's functions and bounds, the algorithm's
    parameters and the numeric options other than ``population`` may then hold traced numbers. If
    one of those is not acceptable, the run ends at once with the status "invalid".

    Examples:
        >>> import jax, jaxrel
        >>> def lowest(shift):
        ...     problem = jaxrel.Problem(lambda x: (x[0] - shift) ** 2, [-5], [5])
        ...     return jaxrel.solver(problem, "de", iterations=60).run(0).x[0]
        >>> [round(x, 4) for x in jax.vmap(lowest)(jax.numpy.array([1.0, 2.5])).tolist()]
        [1.0, 2.5]
    """
    options = RunOptions.from_arguments(locals())._replace(
        key=random.hashed(0),
        # The points of a float32 history are checked in float64. Otherwise none is needed.
        history=2 if precision(dtype) == np.float64 else USUAL_HISTORY,
        remembers=False,  # a pure function has no memory
    )
    return Solver(prepare(problem, algorithm, options))

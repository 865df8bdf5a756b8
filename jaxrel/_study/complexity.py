"""`cec_complexity`: the times T0, T1 and T2 that the CEC competitions ask for."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel import problems
from jaxrel._optimize.planning import AlgorithmLike, as_algorithm, as_problem, prepare
from jaxrel._optimize.runs import Summary
from jaxrel.kernels import random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.search import driver

_EVALUATIONS, _REPEATS = 200_000, 5
_LOOPS, _LOOPS_2022 = 1_000_000, 200_000


def _test_program(loops: Array) -> Array:
    def turn(i: Array, before: Array) -> Array:
        # The barriers keep the compiler from cancelling one operation against the next.
        x = 0.55 + i + before
        for operation in (lambda x: x + x, lambda x: x / 2, jnp.square, jnp.sqrt, jnp.log, jnp.exp):
            x = lax.optimization_barrier(operation(x))
        return x / (x + 2)

    return lax.fori_loop(0, loops, turn, 0.0)


def _evaluations_alone(plan: driver.Plan, key: Array) -> Array:
    """The evaluations, a first population's worth at a time, as an algorithm would make them."""
    points = driver.first_population(key, plan.given, plan.start_lower, plan.start_upper)
    counts = jnp.ones(len(points), bool)

    def turn(_: Array, points: Array) -> Array:
        # Each turn depends on the last, or the compiler would do only one.
        costs = plan.task.measure_rows(points, key, counts).members.cost
        return points + 1e-300 * costs[:, None]

    return lax.fori_loop(0, round(_EVALUATIONS / len(points)), turn, points)


def _whole_run(plan: driver.Plan, key: Array) -> Array:
    run = driver.start(plan, key, jnp.ones((), bool))
    run = lax.while_loop(lambda run: run.running, lambda run: driver.iterate(plan, run), run)
    return run.ledger.evaluations


def _mean_seconds(work: Callable[[np.uint64], object]) -> float:
    """The first call compiles, and is not timed."""
    times = []
    for repeat in range(1 + _REPEATS):
        key = np.uint64(random.hashed(repeat))
        began = time.perf_counter()
        jax.block_until_ready(work(key))
        times.append(time.perf_counter() - began)
    return float(np.mean(times[1:]))


@entry_point
def cec_complexity(algorithm: AlgorithmLike, problem: str = "cec2022/f1", dim: int = 10) -> Summary:
    """Time an algorithm as the CEC competitions prescribe, in seconds on this machine.

    T0 is the organisers' loop of arithmetic, with 200,000 turns for CEC2022 and else a million.
    T1 is 200,000 evaluations of the problem alone, and T2 one run of that many. Each is the mean of
    five, without compiling. ``complexity`` is (T2 - T1) / T0. A run is timed alone, so it is slower
    than its share of a batch.

    Args:
        algorithm: An `Algorithm`, or a name.
        problem: The function that the rules name. That is f18 for CEC2014 and CEC2017.
        dim: Its dimension.
    """
    algorithm = as_algorithm(algorithm)
    plan = prepare(as_problem(problems.get(problem, dim)), algorithm, evaluations=_EVALUATIONS).plan
    if (spent := int(programs.call(_whole_run, plan, np.uint64(0)))) < _EVALUATIONS:
        raise InputError(
            f"T2 is the time of {_EVALUATIONS:,} evaluations, and this algorithm ended after {spent:,}"
        )
    loops = np.int64(_LOOPS_2022 if problem.lower().startswith("cec2022") else _LOOPS)
    t0 = _mean_seconds(lambda _: programs.call(_test_program, loops))
    t1 = _mean_seconds(lambda key: programs.call(_evaluations_alone, plan, key))
    t2 = _mean_seconds(lambda key: programs.call(_whole_run, plan, key))
    return Summary(T0=t0, T1=t1, T2=t2, complexity=(t2 - t1) / t0)

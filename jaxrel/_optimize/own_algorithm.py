"""Trace a user's own algorithm, to see what it computes now and whether it keeps to the contract."""

import dataclasses
import functools
import warnings
from collections.abc import Hashable

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_internals.counting import counts_conditionally, keeps_count
from jaxrel.kernels.search import loop
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.evaluators import Linked
from jaxrel.problems.randomness import traced_without_draws
from jaxrel.problems.trace_errors import explain_step_errors
from jaxrel.problems.traced_function import digests, trace_function


def _stand_in(x: Array, key: Array, counts: Array) -> Array:
    return x[0]


def _first_step(plan: Plan, seed: Array) -> list[Array]:
    state = loop.step(plan, loop.start_with_history(plan, seed, seed, seed > 0))
    return [state.run.ledger.evaluations, *jax.tree.leaves(state)]


def _fingerprint(plan: Plan, objective: Linked | Partial, has_boxes: bool) -> Hashable:
    name, seed = type(plan.algorithm).__name__, np.uint64(0)
    task = plan.task._replace(objective=objective, constraints=None, equalities=None, admit=None)
    bare = dataclasses.replace(plan, task=task, polishers=(), estimates=False)
    traced_function, captured = traced_without_draws(
        type(plan.algorithm),
        functools.partial(trace_function, _first_step, bare, seed),
        lambda traced: tuple(digests(traced[0])),
        f"{name} draws random numbers outside JAX, as from numpy.random. JAX calls it only once, so "
        "every iteration and every run would get the same draws. Draw from its key, with "
        "jaxrel.random",
    )
    jaxpr = jax.make_jaxpr(traced_function.call)(captured, bare, seed)
    if not keeps_count(jaxpr, "count_evaluations"):
        raise InputError(
            f"{name}.step drops a search that search.evaluate returned, so some evaluations would "
            "not be counted. Go on with the newest one each time, through helpers and loops too, "
            "and return it. To evaluate only sometimes, use search.evaluate(points, where=...)"
        )
    if has_boxes and counts_conditionally(jaxpr, "count_evaluations"):
        warnings.warn(
            f"{name}.step evaluates inside lax.cond or lax.while_loop. Runs step together, so the "
            "black box is also called where a run skips that part, and those calls are neither used "
            "nor counted. Use search.evaluate(points, where=...) instead",
            RuntimeWarning,
            stacklevel=2,
        )
    return traced_function.fingerprint


def checked_step_digest(plan: Plan, has_boxes: bool) -> tuple[Hashable, bool]:
    """What the algorithm computes now, and whether it can be linked to a problem.

    Its class stays the same when a helper changes.
    """
    with explain_step_errors(type(plan.algorithm).__name__):
        try:
            return _fingerprint(plan, Linked(0, False), has_boxes), True
        except InputError:
            raise
        except (ValueError, NotImplementedError):
            return _fingerprint(plan, Partial(_stand_in), has_boxes), False

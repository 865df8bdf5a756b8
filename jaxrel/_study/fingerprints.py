"""What a study stores of a user's own problem, so that resuming can tell whether it has changed.

A problem written with JAX is known by its values at fixed *probe* points, which outlast a new
release of JAX. A black box may be expensive to call, so it is known by its code instead.
"""

import ast
import inspect
import math
import platform
import textwrap
from collections.abc import Callable

import jax
import numpy as np

from jaxrel._optimize.planning import refuse_transform
from jaxrel._study.records import ProblemRecord, TraceDigest, digest
from jaxrel._version import VERSION
from jaxrel.kernels import random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.search.task import Task
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.black_box import BlackBox, unwrapped
from jaxrel.problems.identity import identity, python_version
from jaxrel.problems.problem import Problem, as_task, functions_in, traced_functions_of
from jaxrel.problems.traced_function import digests

PROBES = 32
_MOST_RESIDUALS = 32  # Any more are stored as this many weighted sums.


def source_digest(code: Callable[..., object]) -> str | None:
    """A digest of the source text without its comments and layout, or None if there is no source."""
    code = inspect.unwrap(unwrapped(code))
    try:
        source = textwrap.dedent(inspect.getsource(getattr(code, "func", code)))
    except (OSError, TypeError):
        return None
    try:
        return digest("".join(ast.unparse(ast.parse(source)).split()))
    except SyntaxError:  # The source of a lambda may be part of a statement.
        return digest("".join(source.split()))


def functions_identity(problem: Problem | None) -> dict[str, str]:
    roles = ("objective", "constraints", "equalities")
    return identity({role: getattr(problem, role) for role in roles})


def _probe(task: Task, points: jax.Array) -> tuple[jax.Array, ...]:
    found = task.measure_rows(points, random.key(0), jax.numpy.ones(len(points), bool))
    return found.members.cost, found.residuals


def costs_and_residuals(task: Task, points: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    """Each has a row for each point. The costs have a column for each objective."""
    costs, residuals = programs.call(_probe, task, points)
    return np.asarray(costs).reshape(len(points), -1), np.asarray(residuals)


def _json_rows(values: np.ndarray) -> list[list[float | None]]:
    return [[value if math.isfinite(value) else None for value in row] for row in values.tolist()]


def _trace_digest(task: Task) -> TraceDigest:
    """Traces can be compared only within one installation, so that is recorded too."""
    operations = [digests(function) for function in filter(None, traced_functions_of(task))]
    numbers = identity({"numbers": jax.tree.leaves(task[:3])})
    made_by = [VERSION, jax.__version__, np.__version__, platform.node()]
    return {"made_by": digest(made_by), "digest": digest([operations, numbers])}


def _probe_values(task: Task, dim: int) -> ProblemRecord:
    # The fractional parts of k² times the golden ratio spread evenly, and need no random numbers.
    shares = np.modf(np.arange(1, 1 + PROBES * dim) ** 2 * (5**0.5 - 1) / 2)[0]
    points = task.lower + shares.reshape(PROBES, -1) * (task.upper - task.lower)
    costs, residuals = costs_and_residuals(task, points)
    with np.errstate(all="ignore"):
        signed = residuals.T
        if len(signed) > _MOST_RESIDUALS:
            # Each is scaled by its largest value, so that none drowns another in the sums.
            units = np.nan_to_num(np.abs(signed), posinf=0).max(axis=1, keepdims=True)
            weights = np.cos(np.outer(np.arange(1, 1 + _MOST_RESIDUALS), np.arange(len(signed))))
            signed = weights @ np.nan_to_num(signed / units, posinf=2, neginf=-2)
    record: ProblemRecord = {}
    # If half of the probes lie on a plateau, their values could hide a change in the code.
    if max(np.unique(own, return_counts=True)[1].max() for own in costs.T) >= PROBES / 2:
        record["trace"] = _trace_digest(task)
    record["probes"] = _json_rows(np.array([*costs.T, np.abs(residuals).sum(axis=1)]))
    record["residuals"] = _json_rows(signed)
    return record


def fingerprint(problem: Problem) -> ProblemRecord:
    """The part of a problem's record that stands for its functions."""
    functions = functions_in(problem.objective, problem.constraints, problem.equalities)
    has_black_box = any(isinstance(function, BlackBox) for function in functions)
    record: ProblemRecord = {
        "noisy": problem.noisy,
        "equality_tolerance": problem.equality_tolerance if problem.equalities else None,
    }
    try:
        task = None if has_black_box else as_task(problem, np.float64)
    except InputError:  # Its cells will fail for the same reason, and report it.
        return {}
    refuse_transform("run_study", task)
    if task is None or any(traced.boxes for traced in filter(None, traced_functions_of(task))):
        record["identity"] = functions_identity(problem)
        record["python"] = python_version()
        record["code"] = [source_digest(function) for function in functions]
        return record
    return record | _probe_values(task, problem.dim)

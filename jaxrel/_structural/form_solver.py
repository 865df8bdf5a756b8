"""FORM for one traced limit state: search, then turn the design points into a result.

On the host each stage is compiled and run on its own. Inside ``jit``, ``vmap`` or ``grad`` the same
search becomes part of the caller's program, and a derivative rule is attached to its answer.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._runtime.runner import TraceRunner, take
from jaxrel._structural.arguments import within_transform
from jaxrel._structural.form_record import FormArrays, FormLabels
from jaxrel._structural.form_result import FormResult
from jaxrel._structural.runner import Runner, SurfaceRunner, precompile
from jaxrel._structural.search import IntervalCase, search_in_trace, search_on_host
from jaxrel._structural.search_stages import SearchMethod
from jaxrel.kernels.checks import is_traced
from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.structural import sensitivity, tails
from jaxrel.kernels.structural.search_result import FormStatus
from jaxrel.kernels.structural.sensitivity import SolvedDesignPoint
from jaxrel.kernels.structural.surface import Model, ModelParams, Space, by_variable, length
from jaxrel.kernels.types import AnyArray, ArrayModule, Tree
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import model_of
from jaxrel.problems.structural.numbering import bound_of, cache_of, numbers_of


class _Solution(NamedTuple):
    """The worst case or the best, with a row for each run of each entry."""

    arrays: FormArrays
    design_point: SolvedDesignPoint
    case: IntervalCase | None  # kept on the host only, where `sorm` reads it


def solve_form(
    state: LimitState, model: Model, method: SearchMethod, name: str, runs: int | None
) -> FormResult:
    """Solve a limit state that has one mode. ``name`` is the method as the result shows it."""
    count = runs or 1
    shape = state.shape if runs is None else (*state.shape, runs)
    solve = _solve_in_trace if within_transform(state, method.key) else _solve_on_host
    stated = sum(family.arity * len(family.members) for family in model.space.families)
    parameters = _repeat_rows(numbers_of(state)[:, :stated], count).reshape(*shape, stated)
    worst, *best = (
        FormResult(
            jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), arrays),
            FormLabels.of(state, model, name),
            functools.partial(_sensitivities, state, design_point, count, shape),
            case,
            parameters,
        )
        for arrays, design_point, case in solve(state, model, method, count)
    )
    return dataclasses.replace(worst, best_case=best[0]) if best else worst


def _solve_on_host(
    state: LimitState, model: Model, method: SearchMethod, runs: int
) -> list[_Solution]:
    def solve(runner: SurfaceRunner, params: ModelParams) -> list[_Solution]:
        solutions = []
        for case in search_on_host(runner, model, method, params, runs):
            design_point = _nearest_design_point(np, case)
            arrays = _result_arrays(
                runner, model.space, _repeat_rows(params, runs), case, design_point
            )
            solutions.append(_Solution(arrays, design_point, case))
        return solutions

    # Only a single search is compiled ahead, as the programs of a batch depend on its numbers.
    if len(numbers_of(state)) == runs == 1:
        precompile(model, lambda dry: solve(dry, model.space.blank(1)), method.name, method.path)
    solutions = solve(SurfaceRunner(model), bound_of(state))
    pf = np.concatenate([solution.arrays.pf for solution in solutions])
    cache_of(state).least_tail = np.fmin.reduce(np.minimum(pf, 1 - pf))
    return solutions


def _solve_in_trace(
    state: LimitState, model: Model, method: SearchMethod, runs: int
) -> list[_Solution]:
    params = bound_of(state)
    numbers = _repeat_rows(numbers_of(state), runs)
    solutions = []
    for case in search_in_trace(*lax.stop_gradient((model, method, params)), runs):
        case = case.nearest_points()
        arrays, design_point = _with_derivatives(model, numbers, _repeat_rows(params, runs), case)
        solutions.append(_Solution(arrays, design_point, None))
    return solutions


@jax.jit
def _with_derivatives(
    model: Model, numbers: Array, params: ModelParams, case: IntervalCase
) -> tuple[FormArrays, SolvedDesignPoint]:
    design_point = _nearest_design_point(jnp, case)
    beta, u, alpha = jax.vmap(sensitivity.with_implicit_derivatives, (None, 0, 0))(
        model, numbers, design_point
    )
    design_point = design_point._replace(beta=beta, u=u, alpha=alpha)
    return _result_arrays(TraceRunner(), model.space, params, case, design_point), design_point


def _repeat_rows(rows: Tree, runs: int) -> Tree:
    return rows if runs == 1 else jax.tree.map(lambda leaf: leaf.repeat(runs, axis=0), rows)


def _nearest_design_point(xp: ArrayModule, case: IntervalCase) -> SolvedDesignPoint:
    """That of each row, with the sign of its index. It is NaN where the search has no index."""
    found = case.found
    nearest = take(found.points, (slice(None), 0))
    known = (found.outcome < FormStatus.NO_CROSSING) & xp.isfinite(nearest.distance)
    side = xp.where(known, xp.where(found.g_at_origin > 0, 1.0, -1.0), xp.nan)
    return SolvedDesignPoint(
        beta=side * nearest.distance + 0.0,  # adding 0 turns -0 into 0
        u=nearest.u + 0 * side[:, None],
        alpha=side[:, None] * nearest.outward,
        smooth=nearest.smooth,
        position=case.position,
        noise_error=nearest.noise_error,
    )


def _result_arrays(
    runner: Runner,
    space: Space,
    params: ModelParams,
    case: IntervalCase,
    design_point: SolvedDesignPoint,
) -> FormArrays:
    many = len(design_point.beta) > 1
    return runner.each(
        _describe,
        space,
        (params, case, design_point),
        vectorise=True,
        size=2**14,
        width=1024 if many else 1,
        effort="brief" if many else "once",
    )


def _describe(
    space: Space, row: tuple[ModelParams, IntervalCase, SolvedDesignPoint], active: Array
) -> FormArrays:
    """The stage that maps one row's design points back to the variables."""
    params, (found, _), design_point = row
    params = params._replace(position=design_point.position)
    points = found.points
    gamma = by_variable(space, params, design_point.u, design_point.alpha)
    others = jnp.where(jnp.isfinite(points.distance[1:, None]), points.u[1:], jnp.nan)
    u = jnp.vstack([design_point.u, others])
    betas = jnp.append(design_point.beta, found.side * points.distance[1:])
    x = jax.vmap(lambda u: space.point(params, jnp.nan_to_num(u)))(u)
    missing = jnp.isnan(u[:, :1]) & (jnp.arange(x.shape[1]) < space.count)
    return FormArrays(
        beta=jnp.where(jnp.isfinite(betas), betas, jnp.nan),
        pf=tails.cdf(-jnp.where(jnp.isinf(found.beta), jnp.nan, design_point.beta)),
        beta_or_inf=jnp.where(jnp.isinf(found.beta), found.beta, design_point.beta),
        u=u,
        x=jnp.where(missing, jnp.nan, x),
        alpha=design_point.alpha,
        gamma=gamma / length(gamma),
        outcome=found.outcome,
        calls=found.calls,
        iterations=jnp.maximum(points.iterations[0], 0),
        residual=points.residual[0],
        path=points.path[0],
        curved=found.curved,
    )


def _differentiate(model: Model, row: tuple[Array, SolvedDesignPoint], active: Array) -> Array:
    numbers, design_point = row
    design_point = design_point._replace(smooth=design_point.smooth & active)
    return sensitivity.beta_gradient(model, numbers, design_point)[0]


@default_config()
def _sensitivities(
    state: LimitState, design_point: SolvedDesignPoint, runs: int, shape: tuple[int, ...]
) -> AnyArray:
    """The gradient of β by the model's numbers. A result asks for it on first use."""
    model = model_of(state)
    rows = (_repeat_rows(numbers_of(state), runs), design_point)
    runner = TraceRunner() if is_traced((model, rows)) else SurfaceRunner(model)
    return runner.each(_differentiate, model, rows, width=64).reshape(*shape, -1)

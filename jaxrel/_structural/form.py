"""`form`, the first-order reliability method."""

import dataclasses
import functools
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel import algorithms, problems
from jaxrel._optimize.planning import as_algorithm, prepare
from jaxrel._runtime.runner import TraceRunner, take
from jaxrel._structural.form_result import Answer, FormResult, Labels
from jaxrel._structural.modes import joined
from jaxrel._structural.resuming import resumable
from jaxrel._structural.runner import Runner, SurfaceRunner, precompile
from jaxrel._structural.search import Case, Method, search, search_in_trace
from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError, is_traced
from jaxrel.kernels.jax_config import default_config, entry_point
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.structural import hlrf, sensitivity, tails
from jaxrel.kernels.structural.found import FormStatus
from jaxrel.kernels.structural.metaheuristic import PenaltyMethod
from jaxrel.kernels.structural.sensitivity import Anchor
from jaxrel.kernels.structural.surface import Bound, Model, Space, by_variable, length
from jaxrel.problems.problem import Problem
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import knowing_the_modes, model_of
from jaxrel.problems.structural.numbering import bound_of, numbers_of

_POINTS_IN_A_BATCH = 8
_LONGEST_PATH = 2000
_least_tails: weakref.WeakKeyDictionary[LimitState, float] = weakref.WeakKeyDictionary()


class _OptimiserOptions(NamedTuple):
    """The arguments of `form` that only an optimiser takes."""

    population: int | None = None
    evaluations: int | None = None
    radius: float = 12.0
    penalty: float = 1000.0
    paper_penalty: bool = False
    paper_stop: bool = False
    polish: bool = True


@resumable
@entry_point
def form(
    model: LimitState | str,
    method: str | Algorithm = "auto",
    *,
    seed: Any = 0,
    iterations: int | None = None,
    path: bool = False,
    runs: int | None = None,
    population: int | None = None,
    evaluations: int | None = None,
    radius: float = 12.0,
    penalty: float = 1000.0,
    paper_penalty: bool = False,
    paper_stop: bool = False,
    polish: bool = True,
) -> Any:
    """Find the design point, and the reliability index β: its signed distance from the origin.

    It works inside ``jit``, ``vmap`` and ``grad``. Derivatives come from the optimality conditions
    at the design point, not through the iterations. The arguments from ``runs`` on are for
    optimisers alone. It returns a `FormResult`, or a `ModesResult` if g has several failure modes.

    Args:
        model: A `LimitState`, or a catalogue name such as "structural/rp8".
        method: "auto" searches globally. "ihlrf", "hlrf", "conjugate" and "fsl" are local
            searches from the origin. "conjugate" is our variant of the method in Ling et al. (2025),
            and "conjugate-printed" follows their equations. Any optimiser, by name or as an `Algorithm`, minimises
            |u| + penalty·max(0, G(u)/G(0)).
        seed: Of the starts of "auto", or of the optimiser.
        iterations: The most iterations of a local search (500) or of an optimiser.
        path: Keep the iterates, in ``result.path``.
        runs: Make this many runs. The results get a last axis for them.
        population: The optimiser's population.
        evaluations: Its budget. With no budget given, 3,000 for each random variable, or 300 for
            a black box.
        radius: Half the width of its box in standard normal space.
        penalty: It must exceed |β| and |G(0)| / |∇G| at the design point.
        paper_penalty: Use penalty·max(0, G) as Ling et al. (2025) do, which depends on the units
            of g and gives 0 if the origin fails.
        paper_stop: Use their rule too, and stop at the first iteration that gains less than a
            millionth. It nearly always stops far too early.
        polish: Move the optimiser's best point onto the surface and refine it by gradients.

    Examples:
        >>> import jaxrel
        >>> result = jaxrel.form("structural/rp8")
        >>> round(result.beta, 6), result.status
        (3.21164, 'converged')
    """
    state, key = as_limit_state(model), seed_key(seed)
    options = _OptimiserOptions(
        population, evaluations, radius, penalty, paper_penalty, paper_stop, polish
    )
    name = _method_name(method)
    if name in ("auto", *hlrf.METHODS):
        stray = runs is not None or options != _OptimiserOptions()
        if stray or (name == "auto" and iterations is not None):
            raise InputError(f"form was given options that the method {name!r} does not have")
        most = checks.whole_number("iterations", 500 if iterations is None else iterations, 0)
        chosen = Method(key)
        if name != "auto":
            chosen = Method(key, np.int64(most), np.int64(hlrf.METHODS.index(name)), name="local")
    else:
        optimiser = _penalty_method(state, as_algorithm(method), iterations, options)
        chosen = Method(key, optimiser=optimiser, name="optimiser")
        most = min(int(optimiser.plan.limits.iterations), int(optimiser.plan.limits.evaluations))
    if checks.flag("path", path):
        chosen = dataclasses.replace(chosen, path=min(most, _LONGEST_PATH) + 1)
    count = 1 if runs is None else checks.whole_number("runs", runs)
    shape = state.shape + (() if runs is None else (count,))

    def solve(spent: int) -> Any:
        if model_of(state).circuit is None:
            return _result(state, chosen, name, count, shape)
        if within_transform(state, key):
            raise InputError(
                "a system of modes cannot be solved inside jit, vmap or grad, but each mode can: "
                "jaxrel.form(state.mode(name))"
            )
        modes = {
            m: _result(state.mode(m), chosen, name, count, shape) for m in model_of(state).modes
        }
        return joined(state, modes, spent)

    return knowing_the_modes(state, solve)


def _result(
    state: LimitState, method: Method, name: str, runs: int, shape: tuple[int, ...]
) -> FormResult:
    solve = _in_trace if within_transform(state, method.key) else _on_host
    results = [
        FormResult(
            jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), answer),
            Labels.of(state, name),
            functools.partial(_sensitivities, state, anchor, runs, shape),
            case,
        )
        for answer, anchor, case in solve(state, model_of(state), method, runs)
    ]
    return (
        results[0] if len(results) == 1 else dataclasses.replace(results[0], best_case=results[1])
    )


def as_limit_state(model: Any) -> LimitState:
    state = problems.get(model) if isinstance(model, str) else model
    if not isinstance(state, LimitState):
        raise InputError(
            "the model must be a jaxrel.LimitState(g, variables) or a catalogue name such as "
            f"'structural/rp8', not {model!r}"
        )
    return state


def seed_key(seed: Any) -> Any:
    return random.hashed(seed) if isinstance(seed, int) else random.key(seed)


def within_transform(state: LimitState, key: Any = None) -> bool:
    """Whether the call comes from inside ``jit``, ``vmap`` or ``grad``."""
    return checks.within_transform((numbers_of(state), model_of(state), key))


def _method_name(method: Any) -> str:
    if not isinstance(method, str):
        algorithm = as_algorithm(method)
        return algorithm.name if algorithm.name not in ("", "auto") else type(algorithm).__name__
    return checks.choose("FORM method", method, (*hlrf.METHODS, *algorithms.names()))


def _penalty_method(
    state: LimitState, algorithm: Algorithm, iterations: int | None, options: _OptimiserOptions
) -> PenaltyMethod:
    radius = checks.real_number("radius", options.radius, 0, tails.FURTHEST + 3, strict=True)
    evaluations, stops = options.evaluations, checks.flag("paper_stop", options.paper_stop)
    if iterations is None and evaluations is None:
        evaluations = (300 if model_of(state).frugal else 3000) * state.dim
    setup = prepare(
        Problem(jnp.sum, np.full(state.dim, -radius), radius),
        algorithm,
        population=options.population,
        iterations=iterations,
        evaluations=evaluations,
        stall=1 if stops else None,
        stall_tolerance=1e-6 * stops,
        polish=False,
    )
    weight: Any = np.float64(checks.real_number("penalty", options.penalty, 0, strict=True))
    paper_penalty = checks.flag("paper_penalty", options.paper_penalty)
    return PenaltyMethod(setup.plan, weight, paper_penalty, checks.flag("polish", options.polish))


def _describe(space: Space, row: tuple[Bound, Case, Anchor], active: Array) -> Answer:
    bound, (found, _), anchor = row
    bound, points = bound._replace(place=anchor.place), found.points
    pull = by_variable(space, bound, anchor.alpha)
    others = jnp.where(jnp.isfinite(points.distance[1:, None]), points.u[1:], jnp.nan)
    u = jnp.vstack([anchor.u, others])
    betas = jnp.append(anchor.beta, found.side * points.distance[1:])
    x = jax.vmap(lambda u: space.point(bound, jnp.nan_to_num(u)))(u)
    missing = jnp.isnan(u[:, :1]) & (jnp.arange(x.shape[1]) < space.count)
    return Answer(
        beta=jnp.where(jnp.isfinite(betas), betas, jnp.nan),
        pf=tails.cdf(-jnp.where(jnp.isinf(found.beta), jnp.nan, anchor.beta)),
        reach=jnp.where(jnp.isinf(found.beta), found.beta, anchor.beta),
        u=u,
        x=jnp.where(missing, jnp.nan, x),
        alpha=anchor.alpha,
        pull=pull / length(pull),
        outcome=found.outcome,
        calls=found.calls,
        iterations=jnp.maximum(points.iterations[0], 0),
        residual=points.residual[0],
        path=points.path[0],
        curved=found.curved,
    )


def anchor_of(xp: Any, case: Case) -> Anchor:
    found, nearest = case.found, take(case.found.points, (slice(None), 0))
    known = (found.outcome < FormStatus.NO_CROSSING) & xp.isfinite(nearest.distance)
    side = xp.where(known, xp.where(found.origin > 0, 1.0, -1.0), xp.nan)
    beta, blank = side * nearest.distance + 0.0, 0 * side[:, None]
    return Anchor(
        beta,
        nearest.u + blank,
        side[:, None] * nearest.outward,
        nearest.smooth,
        case.place,
        nearest.blur,
    )


def _trimmed(case: Case, slots: int) -> Case:
    points = take(case.found.points, (slice(None), slice(slots)))
    return case._replace(found=case.found._replace(points=points))


def _repeated(rows: Any, runs: int) -> Any:
    return rows if runs == 1 else jax.tree.map(lambda leaf: leaf.repeat(runs, axis=0), rows)


def search_on_host(
    runner: SurfaceRunner, model: Model, method: Method, bound: Bound, runs: int = 1
) -> list[Case]:
    """`search`, in pieces that bound the memory."""
    entries = len(bound.place)
    piece = 2**17 if method.name == "local" else 2**12
    piece = max(piece // (64 if model.space.intervals else 1) // (1 + method.path // 8), 1)
    if entries == 1:
        return search(runner, model, method, bound, runs)
    pieces = []
    for first in range(0, entries, piece):
        cases = search(runner, model, method, take(bound, slice(first, first + piece)), runs)
        pieces.append([_trimmed(case, _POINTS_IN_A_BATCH) for case in cases])
    return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)


def described(runner: Runner, space: Space, bound: Bound, case: Case, anchor: Anchor) -> Answer:
    many = len(anchor.beta) > 1
    rows = (bound, case, anchor)
    how: dict[str, Any] = {"width": 1024} if many else {"width": 1, "effort": "once"}
    return runner.each(_describe, space, rows, vectorise=True, size=2**14, **how)


def _solved(
    runner: SurfaceRunner, model: Model, method: Method, bound: Bound, runs: int
) -> list[Any]:
    solved = []
    for case in search_on_host(runner, model, method, bound, runs):
        anchor = anchor_of(np, case)
        answer = described(runner, model.space, _repeated(bound, runs), case, anchor)
        solved.append((answer, anchor, case))
    return solved


def _on_host(state: LimitState, model: Model, method: Method, runs: int) -> list[Any]:
    entries = len(numbers_of(state))
    if entries == runs == 1:  # what larger jobs compile depends on their numbers
        blank = model.space.blank(1)
        precompile(
            model, lambda dry: _solved(dry, model, method, blank, 1), method.name, method.path
        )
    solved = _solved(SurfaceRunner(model), model, method, bound_of(state), runs)
    pf = np.concatenate([answer.pf for answer, *_ in solved])
    _least_tails[state] = np.fmin.reduce(np.minimum(pf, 1 - pf))
    return solved


def least_tail(state: LimitState) -> float:
    """The least probability of failure or of survival that `form` has found, or else NaN.

    It tells sampling what to compile early, and has no say in any result.
    """
    return _least_tails.get(state, np.nan)


def _in_trace(state: LimitState, model: Model, method: Method, runs: int) -> Iterator[Any]:
    bound, numbers = bound_of(state), _repeated(numbers_of(state), runs)
    for case in search_in_trace(*lax.stop_gradient((model, method, bound)), runs):
        case = _trimmed(case, _POINTS_IN_A_BATCH)
        yield *_attached(model, numbers, _repeated(bound, runs), case), None


@jax.jit
def _attached(model: Model, numbers: Array, bound: Bound, case: Case) -> tuple[Answer, Anchor]:
    anchor = anchor_of(jnp, case)
    beta, u, alpha = jax.vmap(sensitivity.attach, (None, 0, 0))(model, numbers, anchor)
    anchor = anchor._replace(beta=beta, u=u, alpha=alpha)
    return described(TraceRunner(), model.space, bound, case, anchor), anchor


def _slopes(model: Model, row: tuple[Array, Anchor], active: Array) -> Array:
    return sensitivity.gradient(model, row[0], row[1]._replace(smooth=row[1].smooth & active))[0]


@default_config()
def _sensitivities(state: LimitState, anchor: Anchor, runs: int, shape: tuple[int, ...]) -> Any:
    model, rows = model_of(state), (_repeated(numbers_of(state), runs), anchor)
    if is_traced((model, rows)):
        return TraceRunner().each(_slopes, model, rows).reshape(*shape, -1)
    runner = SurfaceRunner(model)
    return runner.each(_slopes, model, rows, width=64).reshape(*shape, -1)

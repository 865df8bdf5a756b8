"""`form`, the first-order reliability method."""

from typing import NamedTuple, TypedDict, Unpack, overload

import jax.numpy as jnp
import numpy as np

from jaxrel import algorithms
from jaxrel._optimize.planning import as_algorithm, prepare
from jaxrel._structural.arguments import as_limit_state, seed_key, within_transform
from jaxrel._structural.form_result import FormResult
from jaxrel._structural.form_solver import solve_form
from jaxrel._structural.modes import combine_modes
from jaxrel._structural.modes_result import ModesResult
from jaxrel._structural.resuming import resumable
from jaxrel._structural.search_stages import SearchMethod
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.structural import hlrf, tails
from jaxrel.kernels.structural.metaheuristic import PenaltyMethod
from jaxrel.kernels.structural.surface import Model
from jaxrel.kernels.types import Key, Seed
from jaxrel.problems.black_box import NamedAnswer
from jaxrel.problems.problem import Problem
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import forget_model, model_of, take_unreported_calls

_LONGEST_PATH = 2000


class _OptimiserOptions(NamedTuple):
    """The arguments of `form` that only an optimiser takes."""

    population: int | None = None
    evaluations: int | None = None
    radius: float = 12.0
    penalty: float = 1000.0
    paper_penalty: bool = False
    paper_stop: bool = False
    polish: bool = True
    penalty_growth: float = 1.0


class _FormKeywords(TypedDict, total=False):
    seed: Seed
    iterations: int | None
    path: bool
    runs: int | None
    population: int | None
    evaluations: int | None
    radius: float
    penalty: float
    paper_penalty: bool
    paper_stop: bool
    polish: bool
    penalty_growth: float


# No limit state of the catalogue has several modes. For any other, only calling g can tell.
@overload
def form(
    model: str, method: str | Algorithm = "auto", **keywords: Unpack[_FormKeywords]
) -> FormResult: ...
@overload
def form(
    model: LimitState, method: str | Algorithm = "auto", **keywords: Unpack[_FormKeywords]
) -> FormResult | ModesResult[FormResult]: ...
@resumable
@entry_point
def form(
    model: LimitState | str,
    method: str | Algorithm = "auto",
    *,
    seed: Seed = 0,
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
    penalty_growth: float = 1.0,
) -> FormResult | ModesResult[FormResult]:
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
        penalty_growth: Multiply the penalty by this after each iteration, up to 1e12 times in all.
            It is Step 5 of Ling et al., who give no rule. The costs that the optimiser keeps as
            `Members` are rescaled with it, at no further call.

    Examples:
        >>> import jaxrel
        >>> result = jaxrel.form("structural/rp8")
        >>> round(result.beta, 6), result.status
        (3.21164, 'converged')
    """
    state = as_limit_state(model)
    key = seed_key(seed)
    options = _OptimiserOptions(
        population, evaluations, radius, penalty, paper_penalty, paper_stop, polish, penalty_growth
    )
    name = _method_name(method)
    if name in ("auto", *hlrf.METHODS):
        stray = runs is not None or options != _OptimiserOptions()
        if stray or (name == "auto" and iterations is not None):
            raise InputError(f"form was given options that the method {name!r} does not have")
        search_method = _gradient_method(name, key, iterations, path)
    else:
        search_method = _optimiser_method(
            state, as_algorithm(method), key, iterations, path, options
        )
    if runs is not None:
        runs = checks.whole_number("runs", runs)

    while True:
        traced = model_of(state)
        earlier_calls = take_unreported_calls(state)
        try:
            if traced.circuit is None:
                return solve_form(state, traced, search_method, name, runs)
            modes = _solve_modes(state, traced, search_method, name, runs)
            return combine_modes(state, modes, earlier_calls)
        except NamedAnswer as answer:  # only a call shows that a black box returns several modes
            forget_model(state, answer)


def _solve_modes(
    state: LimitState, model: Model, method: SearchMethod, name: str, runs: int | None
) -> dict[str, FormResult]:
    if within_transform(state, method.key):
        raise InputError(
            "a system of modes cannot be solved inside jit, vmap or grad, but each mode can: "
            "jaxrel.form(state.mode(name))"
        )
    results = {}
    for mode_name in model.modes:
        mode = state.mode(mode_name)
        results[mode_name] = solve_form(mode, model_of(mode), method, name, runs)
    return results


def _path_length(path: bool, iterations: int) -> int:
    return min(iterations, _LONGEST_PATH) + 1 if checks.flag("path", path) else 0


def _gradient_method(name: str, key: Key, iterations: int | None, path: bool) -> SearchMethod:
    most = checks.whole_number("iterations", 500 if iterations is None else iterations, 0)
    length = _path_length(path, most)
    if name == "auto":
        return SearchMethod(key, path=length)
    rule = np.int64(hlrf.METHODS.index(name))
    return SearchMethod(key, np.int64(most), rule, name="local", path=length)


def _method_name(method: str | Algorithm) -> str:
    if not isinstance(method, str):
        algorithm = as_algorithm(method)
        return algorithm.name if algorithm.name not in ("", "auto") else type(algorithm).__name__
    return checks.choose("FORM method", method, (*hlrf.METHODS, *algorithms.names()))


def _optimiser_method(
    state: LimitState,
    algorithm: Algorithm,
    key: Key,
    iterations: int | None,
    path: bool,
    options: _OptimiserOptions,
) -> SearchMethod:
    radius = checks.real_number("radius", options.radius, 0, tails.FURTHEST + 3, strict=True)
    evaluations = options.evaluations
    stops = checks.flag("paper_stop", options.paper_stop)
    if iterations is None and evaluations is None:
        evaluations = (300 if model_of(state).expensive else 3000) * state.dim
    setup = prepare(
        Problem(jnp.sum, np.full(state.dim, -radius), radius),
        algorithm,
        population=options.population,
        iterations=iterations,
        evaluations=evaluations,
        stall=1 if stops else None,
        stall_tolerance=1e-6 if stops else 0.0,
        polish=False,
    )
    weight = np.float64(checks.real_number("penalty", options.penalty, 0, strict=True))
    paper_penalty = checks.flag("paper_penalty", options.paper_penalty)
    growth = np.float64(checks.real_number("penalty_growth", options.penalty_growth, 1))
    polish = checks.flag("polish", options.polish)
    optimiser = PenaltyMethod(
        setup.plan, weight, paper_penalty, polish, None if growth == 1 else growth
    )
    limits = setup.plan.limits
    length = _path_length(path, min(int(limits.iterations), int(limits.evaluations)))
    return SearchMethod(key, optimiser=optimiser, name="optimiser", path=length)

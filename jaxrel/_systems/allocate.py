"""`allocate`: the best design of a system, and how far that is established."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrel import problems
from jaxrel._results import Named, unwrap_scalar
from jaxrel._systems.allocation import Allocation, AllocationStatus
from jaxrel._systems.design_space import AllocationCase, Designs, DesignSpace, concatenate
from jaxrel._systems.search import MOST_FREE, DesignSearch, run_searches
from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.status import explained, labels
from jaxrel.kernels.systems import refine
from jaxrel.kernels.systems.rounding import limit_tolerance, lowest_accepted
from jaxrel.kernels.systems.upgrade import Upgrade
from jaxrel.kernels.types import Seed
from jaxrel.problems.problem import hooks_of
from jaxrel.problems.systems.improvement import Improvement
from jaxrel.problems.systems.redundancy import Redundancy

_STANDBY = "The parts in standby are taken to have constant failure rates."
_NOT_SMOOTH = (
    "The form of the usage does not show it to be smooth and monotone in each part's own "
    "reliability, so no bound on it holds."
)


def as_allocation_problem(problem: object) -> Redundancy | Improvement:
    found = problems.get(problem) if isinstance(problem, str) else problem
    if not isinstance(found, Redundancy | Improvement):
        raise InputError(
            "allocate takes a jaxrel.Redundancy, a jaxrel.Improvement, or a catalogue name such as "
            f"'rrap/series' or 'vehicle/power', not {problem!r}"
        )
    return found


@entry_point
def allocate(
    problem: Redundancy | Improvement | str,
    *,
    budget: ArrayLike | None = None,
    target: ArrayLike | None = None,
    resource: str | None = None,
    seed: Seed = 0,
) -> Allocation:
    """Find the most reliable design within the limits, or the cheapest one that reaches a target.

    With fixed reliabilities, each independent block of a series is solved for its undominated
    options, and the blocks are joined exactly. Where reliabilities are chosen too, bounds rule out
    most choices of copies, and the rest are searched in one batch. What is too large for that gets
    a local search.

    Args:
        problem: A `Redundancy`, an `Improvement`, or the catalogue name of one.
        budget: Replaces the limit of ``resource``. An array gives the reliability-against-budget
            curve, in one batch.
        target: Minimise ``resource``, whatever its limit, for a reliability of at least this. The
            other limits still hold. It may be an array.
        resource: By default "cost", or else the first one.
        seed: Of the starting points.

    Examples:
        >>> import jaxrel
        >>> best = jaxrel.allocate("rrap/mixed-15")
        >>> round(best.reliability, 12), best.optimality, best.slack
        (0.945613357458, 'proven', {'cost': 8.0, 'weight': 0.0})
    """
    problem = as_allocation_problem(problem)
    if checks.within_transform((budget, target, seed, problem.constraints)):
        raise InputError(
            "allocate cannot run inside jit, vmap or grad. Give it an array of budgets"
        )
    if budget is not None and target is not None:
        raise InputError("allocate takes a budget or a target, not both")
    space = DesignSpace(problem)
    names = list(space.limits)
    usual = "cost" if "cost" in names else names[0]
    if resource is None or resource == usual:
        resource = usual
    else:
        resource = checks.choose("resource", resource, names)
    row = 1 + names.index(resource)  # among the metrics, which start with the loss
    stated = np.array([np.inf, *space.limits.values()])
    what, given = ("budget", budget) if target is None else ("target", target)
    values = checks.real_array(what, stated[row] if given is None else given)
    if not values.size:
        raise InputError(f"{what} is an empty array")
    cases = [_make_case(stated, row, value, target is not None) for value in values.ravel()]
    numpy_seed = int(random.key(seed))
    searches = _solve_cases(problem, space, cases, numpy_seed)
    diagnoses = [
        _diagnose(problem, search, numpy_seed) if search.best is None else _Diagnosis((), "")
        for search in searches
    ]

    designs, stage_fails = _best_designs(space, searches, values.shape)
    limits = np.broadcast_to(stated[1:], designs.totals.shape).copy()
    if target is None:
        limits[..., row - 1] = values
    # A limit or a target that is missed only by a rounding error is shown as met.
    rounded = (designs.totals > limits) & (designs.totals <= limits + limit_tolerance(limits))
    designs = designs._replace(totals=np.where(rounded, limits, designs.totals))
    if target is not None:
        designs = designs._replace(works=np.maximum(designs.works, values))
    optimality = unwrap_scalar(
        labels(AllocationStatus, list(map(_optimality, searches))).reshape(values.shape)
    )
    reasons = list(dict.fromkeys(own.reason for own in diagnoses if own.reason))[:3]
    if (designs.totals > limits).any():
        reasons.append(
            f"The target takes more {resource} than the stated limit of {stated[row]:g}."
        )
    reasons += _caveats(space, searches)
    return Allocation(
        reliability=unwrap_scalar(designs.works),
        unreliability=unwrap_scalar(designs.fails),
        copies=Named.of(space.parts, designs.n),
        component_reliability=Named.of(space.parts, designs.r),
        use=Named.of(names, designs.totals),
        slack=Named.of(names, limits - designs.totals),
        x=_as_point(problem, space, designs),
        feasible=unwrap_scalar(np.isfinite(designs.works)),
        optimality=optimality,
        message=explained(AllocationStatus, optimality, " ".join(reasons)),
        blocking=unwrap_scalar(
            np.reshape([", ".join(own.limits) for own in diagnoses], values.shape)
        ),
        resource=resource,
        budget=unwrap_scalar(limits[..., row - 1]),
        target=None if target is None else unwrap_scalar(values),
        stage_unreliability=Named.of(space.diagram.components, stage_fails),
    )


def _best_designs(
    space: DesignSpace, searches: list[DesignSearch], shape: tuple[int, ...]
) -> tuple[Designs, np.ndarray]:
    """The best design of each search and the Q of its stages, in this shape. NaN stands for none."""
    missing = Designs(
        r=np.full((1, space.size), np.nan),
        n=np.zeros((1, space.size), int),
        works=np.full(1, np.nan),
        fails=np.full(1, np.nan),
        totals=np.full((1, len(space.limits)), np.nan),
        allowed=np.zeros(1, bool),
    )
    designs = concatenate(*(search.best or missing for search in searches))
    _, stage_fails = space.by_part(np.nan_to_num(designs.r), designs.n)
    stage_fails = np.where(designs.allowed[:, None], stage_fails, np.nan)
    return jax.tree.map(lambda rows: rows.reshape(shape + rows.shape[1:]), (designs, stage_fails))


def _caveats(space: DesignSpace, searches: list[DesignSearch]) -> list[str]:
    """Sentences that qualify the result, for its message."""
    # For each best design that can never work, whether that is known of all designs.
    useless = [s.exhaustive or s.at_bound for s in searches if s.best and not s.best.works[0]]
    notes = {
        "No design within the limits can work at all.": any(useless),
        "No design that works was found within the limits.": not all(useless),
        _NOT_SMOOTH: len(space.free) and not (space.is_monotone_separable or space.is_improvement),
        _STANDBY: any(space.stages.standby),
    }
    return [note for note, applies in notes.items() if applies]


def _make_case(stated: np.ndarray, row: int, value: float, is_target: bool) -> AllocationCase:
    limits = stated.copy()
    if not is_target:
        limits[row] = value if value == np.inf else checks.real_number("budget", value)
        return AllocationCase(0, limits, 0.0)
    target = checks.real_number("target", value, 0, 1, strict=True)
    limits[0] = refine.loss_of(np, target, 1 - target) - 1e-15
    limits[row] = np.inf
    return AllocationCase(row, limits, target)


def _solve_cases(
    problem: Redundancy | Improvement, space: DesignSpace, cases: list[AllocationCase], seed: int
) -> list[DesignSearch]:
    searches = [DesignSearch(space, case, seed) for case in cases]
    least = space.evaluate(space.scale.low, space.fewest[None])
    most = concatenate(space.evaluate(space.scale.high, space.most[None]), *space.perfect_designs())
    # No search is needed if the most reliable design fits the budget, or the cheapest meets the target.
    for search in searches:
        if search.case.minimises_resource:
            search.update_best(least)
            search.at_bound = search.best is not None and space.minimum_is_cheapest
        else:
            search.update_best(most)
            search.at_bound = search.best is not None
    unfinished = [search for search in searches if not search.at_bound]
    if len(space.free) <= MOST_FREE:
        run_searches(space, unfinished)
    elif isinstance(problem, Improvement):
        for search in unfinished:
            _spend_in_slices(hooks_of(problem).domain, search)
    else:
        raise InputError(
            f"allocate chooses at most {MOST_FREE} reliabilities, and this problem has "
            f"{len(space.free)}: fix some of them, or use jaxrel.optimize"
        )
    # A design for one budget may serve another better than that one's own search did.
    pool = concatenate(least, *(search.best for search in searches if search.best is not None))
    for search in searches:
        search.update_best(pool)
    return searches


@programs.jit
def _spend_greedily(upgrade: Upgrade) -> jax.Array:
    """The reliabilities after the whole budget is spent by CIM, in 20 slices for each component."""
    d, _ = upgrade.spend(0 * jnp.asarray(upgrade.r), True, 20 * len(upgrade.r), False)
    return upgrade.improved(d)


def _spend_in_slices(upgrade: Upgrade, search: DesignSearch) -> None:
    """For too many components: the CIM local search, with a bisection of the budget for a target."""
    space, case = search.space, search.case

    def meets(budget: float) -> bool:
        r = np.asarray(
            _spend_greedily(dataclasses.replace(upgrade, budget=np.asarray(budget, np.float64)))
        )
        design = space.evaluate(r, space.fewest[None])
        search.update_best(design)
        return design.works[0] >= case.target

    if not case.minimises_resource:
        meets(min(case.limits[1], 1e300))
        return
    costs = space.table[1][np.isfinite(space.table[1]) & (space.table[1] > 0)]
    low, high = math.log(costs.min(initial=1) / 1e3), math.log(costs.max(initial=1) * space.size)
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if meets(math.exp(middle)) else (middle, high)


def _optimality(search: DesignSearch) -> AllocationStatus:
    if search.best is None:
        hopeless = search.exhaustive or _unreachable_limits(search)
        return AllocationStatus.INFEASIBLE if hopeless else AllocationStatus.NONE_FOUND
    if search.at_bound or (search.exhaustive and not len(search.space.free)):
        return AllocationStatus.PROVEN
    return AllocationStatus.EXHAUSTIVE if search.exhaustive else AllocationStatus.BEST_FOUND


def _format_distinctly(*amounts: float) -> list[str]:
    """Numbers with 6 digits, or with 15 if they would look the same."""
    short = [f"{amount:.6g}" for amount in amounts]
    return short if len(set(short)) > 1 else [f"{amount:.15g}" for amount in amounts]


def _unreachable_limits(search: DesignSearch) -> dict[str, str]:
    """The limits that no design meets, whatever the others are."""
    space, case = search.space, search.case
    reasons = {}
    least = space.least.min(axis=-1).sum(axis=1)
    for row in np.flatnonzero(space.is_monotone_separable & (least[1:] > space.capacity(case)[1:])):
        name, amount = space.resources.names[row], least[row + 1]
        amount = math.exp(amount) if space.resources.multiplied[row] else amount
        needed, limit = _format_distinctly(amount, case.limits[row + 1])
        reasons[name] = f"The least {name} of any design is {needed}, and its limit is {limit}."
    highest = space.evaluate(space.scale.high, space.most[None]).works[0]
    if highest < lowest_accepted(case.target):
        reasons["target"] = (
            f"With the most copies and the highest reliabilities allowed, the system reaches only "
            f"{highest:.12g}, and the target is {case.target:.12g}."
        )
    return reasons


class _Diagnosis(NamedTuple):
    """Why a case has no design: the limits that block it, and a sentence that says how."""

    limits: tuple[str, ...]
    reason: str


def _diagnose(problem: Redundancy | Improvement, search: DesignSearch, seed: int) -> _Diagnosis:
    if reasons := _unreachable_limits(search):
        return _Diagnosis(tuple(reasons), " ".join(reasons.values()))
    space, case = search.space, search.case
    rows = (np.flatnonzero(np.isfinite(case.limits[1:])) + 1).tolist()
    names = tuple(space.resources.names[row - 1] for row in rows)
    # Lift each limit in turn, and find the least of that resource which the other limits allow.
    metrics = np.arange(len(case.limits))
    lifted = [
        AllocationCase(row, np.where(metrics == row, np.inf, case.limits), case.target)
        for row in rows
    ]
    needs = {
        name: " instead of ".join(_format_distinctly(other.value, case.limits[row]))
        for name, row, other in zip(
            names, rows, _solve_cases(problem, space, lifted, seed), strict=True
        )
        if other.best is not None
    }
    if needs:
        remedies = ", or ".join(f"a {name} of {need}" for name, need in needs.items())
        return _Diagnosis(tuple(needs), f"It would take {remedies}.")
    return _Diagnosis(
        names, f"Raising only one of {', '.join(names)} is not enough." if names else ""
    )


def _as_point(
    problem: Redundancy | Improvement, space: DesignSpace, designs: Designs
) -> np.ndarray:
    if isinstance(problem, Improvement):
        return designs.r - space.scale.low
    n = np.where(np.isnan(designs.r), np.nan, designs.n)
    return np.concatenate([designs.r[..., space.free], n], axis=-1)

"""`allocate`: the best design of a system, and how far that is established."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxrel import problems
from jaxrel._results import Named, as_html, plain, summarised
from jaxrel._systems.choices import Choices, Designs, Question, joined
from jaxrel._systems.search import MOST_FREE, DesignSearch, run_together
from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.status import Status, explained, labels
from jaxrel.kernels.systems import refine
from jaxrel.kernels.systems.rounding import leeway, lowered
from jaxrel.kernels.systems.upgrade import Upgrade
from jaxrel.problems.problem import hooks_of
from jaxrel.problems.systems.improvement import Improvement
from jaxrel.problems.systems.redundancy import Redundancy

_STANDBY = "The parts in standby are taken to have constant failure rates."
_NOT_SMOOTH = (
    "The form of the usage does not show it to be smooth and monotone in each part's own "
    "reliability, so no bound on it holds."
)


class Optimality(Status):
    PROVEN = "No better design exists."
    EXHAUSTIVE = (
        "Every choice of copies was searched or ruled out by a bound. The search over the "
        "reliabilities is numerical, so this is not a proof."
    )
    BEST_FOUND = "This is the best design found. A better one may exist."
    INFEASIBLE = "No design meets the limits."
    NONE_FOUND = "No design that meets the limits was found, but one may exist."

    @property
    def label(self) -> str:
        return super().label.replace("-", " ")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """What `allocate` found. Each value is a number, or an array shaped like the budget or target.

    Where there is no design, its figures are NaN and its copies 0.

    Attributes:
        reliability: Of the system.
        unreliability: 1 less that, to full relative precision.
        copies: Of each part, by name. A component with no alternatives is its own part.
        component_reliability: Of one copy of each part, by name.
        use: Of each resource.
        slack: Each limit less its use. Only that of a resource being minimised can be negative.
        x: The design as a point of the problem.
        feasible: Whether there is a design. It meets every limit and any target, rounding apart.
        optimality: "proven", "exhaustive" or "best found". With no design, "infeasible" or
            "none found".
        message: What that means, and with no design what blocks it.
        blocking: With no design, the limits that block it, joined by commas.
        resource: The resource that the budget limits, or that a target minimises.
        budget: Its limit.
        target: The reliability that was asked for, if one was.
        stage_unreliability: Of each component of the diagram, with all its copies.
    """

    reliability: Any
    unreliability: Any
    copies: dict[str, Any]
    component_reliability: dict[str, Any]
    use: dict[str, Any]
    slack: dict[str, Any]
    x: np.ndarray
    feasible: Any
    optimality: Any
    message: str
    blocking: Any
    resource: str
    budget: Any
    target: Any
    stage_unreliability: Any = None

    def _repr_html_(self) -> str:
        return as_html(
            self, self.message, copies=self.copies, reliability=self.component_reliability
        )

    def __repr__(self) -> str:
        blocked = self.message if not np.ndim(self.feasible) and not self.feasible else ""
        figures = {"reliability": self.reliability, self.resource: self.use[self.resource]}
        return summarised("allocation", self.optimality, blocked, figures, digits=12)


def as_allocation_problem(problem: Any) -> Redundancy | Improvement:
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
    seed: Any = 0,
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
    choices = Choices(problem)
    names = list(choices.limits)
    usual = "cost" if "cost" in names else names[0]
    resource = (
        usual
        if resource is None or resource == usual
        else checks.choose("resource", resource, names)
    )
    row, stated = 1 + names.index(resource), np.array([np.inf, *choices.limits.values()])
    what, given = ("budget", budget) if target is None else ("target", target)
    values = checks.real_array(what, stated[row] if given is None else given)
    if not values.size:
        raise InputError(f"{what} is an empty array")
    questions = [_question(stated, row, value, target is not None) for value in values.ravel()]
    seed = int(random.key(seed))
    searches = _answered(problem, choices, questions, seed)

    blocks = [
        _blocked(problem, search, seed) if search.best is None else ((), "") for search in searches
    ]
    nothing = np.full((1, choices.size), np.nan)
    blank = Designs(
        nothing,
        np.zeros(nothing.shape, int),
        nothing[:, 0],
        nothing[:, 0],
        np.full((1, len(names)), np.nan),
        np.zeros(1, bool),
    )
    designs = joined(*(search.best or blank for search in searches))
    fails = np.where(
        designs.allowed[:, None], choices.by_part(np.nan_to_num(designs.r), designs.n)[1], np.nan
    )
    designs, fails = jax.tree.map(lambda a: a.reshape(values.shape + a.shape[1:]), (designs, fails))
    limits = np.broadcast_to(stated[1:], designs.totals.shape).copy()
    if target is None:
        limits[..., row - 1] = values
    # What is met but for rounding is shown as met.
    rounded = (designs.totals > limits) & (designs.totals <= limits + leeway(limits))
    designs = designs._replace(totals=np.where(rounded, limits, designs.totals))
    if target is not None:
        designs = designs._replace(works=np.maximum(designs.works, values))
    optimality = plain(labels(Optimality, list(map(_optimality, searches))).reshape(values.shape))
    reasons = list(dict.fromkeys(filter(None, (reason for _, reason in blocks))))[:3]
    if (designs.totals > limits).any():
        reasons.append(
            f"The target takes more {resource} than the stated limit of {stated[row]:g}."
        )
    reasons += _caveats(choices, searches)
    return Allocation(
        reliability=plain(designs.works),
        unreliability=plain(designs.fails),
        copies=Named.of(choices.parts, designs.n),
        component_reliability=Named.of(choices.parts, designs.r),
        use=Named.of(names, designs.totals),
        slack=Named.of(names, limits - designs.totals),
        x=_point(problem, choices, designs),
        feasible=plain(np.isfinite(designs.works)),
        optimality=optimality,
        message=explained(Optimality, optimality, " ".join(reasons)),
        blocking=plain(np.reshape([", ".join(limits) for limits, _ in blocks], values.shape)),
        resource=resource,
        budget=plain(limits[..., row - 1]),
        target=None if target is None else plain(values),
        stage_unreliability=Named.of(choices.diagram.components, fails),
    )


def _caveats(choices: Choices, searches: list[DesignSearch]) -> list[str]:
    useless = [s.complete or s.unbeatable for s in searches if s.best and not s.best.works[0]]
    notes = {
        "No design within the limits can work at all.": any(useless),
        "No design that works was found within the limits.": not all(useless),
        _NOT_SMOOTH: len(choices.free) and not (choices.trusted or choices.is_improvement),
        _STANDBY: any(choices.stages.standby),
    }
    return [note for note, applies in notes.items() if applies]


def _question(stated: np.ndarray, row: int, value: float, is_target: bool) -> Question:
    limits = stated.copy()
    if not is_target:
        limits[row] = value if value == np.inf else checks.real_number("budget", value)
        return Question(0, limits, 0.0)
    target = checks.real_number("target", value, 0, 1, strict=True)
    limits[[0, row]] = refine.loss_of(np, target, 1 - target) - 1e-15, np.inf
    return Question(row, limits, target)


def _answered(
    problem: Any, choices: Choices, questions: list[Question], seed: int
) -> list[DesignSearch]:
    searches = [DesignSearch(choices, question, seed) for question in questions]
    least = choices.measure(choices.scale.low, choices.fewest[None])
    most = joined(choices.measure(choices.scale.high, choices.most[None]), *choices.perfect())
    for search in searches:
        search.offer(least if search.question.goal else most)
        search.unbeatable = search.best is not None and (not search.question.goal or choices.rises)
    going = [search for search in searches if not search.unbeatable]
    if len(choices.free) <= MOST_FREE:
        run_together(choices, going)
    elif isinstance(problem, Improvement):
        for search in going:
            _spend_in_slices(hooks_of(problem).domain, search)
    else:
        raise InputError(
            f"allocate chooses at most {MOST_FREE} reliabilities, and this problem has "
            f"{len(choices.free)}: fix some of them, or use jaxrel.optimize"
        )
    # A design for one budget may serve another better than that one's own search did.
    pool = joined(least, *(search.best for search in searches if search.best is not None))
    for search in searches:
        search.offer(pool)
    return searches


@programs.jit
def _sliced(upgrade: Upgrade) -> jax.Array:
    return upgrade.improved(upgrade.spend(0 * upgrade.r, True, 20 * len(upgrade.r), False)[0])


def _spend_in_slices(upgrade: Upgrade, search: DesignSearch) -> None:
    """For too many components: the CIM local search, with a bisection of the budget for a target."""
    choices, question = search.choices, search.question

    def meets(budget: float) -> bool:
        r = np.asarray(_sliced(dataclasses.replace(upgrade, budget=np.float64(budget))))
        design = choices.measure(r, choices.fewest[None])
        search.offer(design)
        return design.works[0] >= question.target

    if not question.goal:
        meets(min(question.limits[1], 1e300))
        return
    costs = choices.table[1][np.isfinite(choices.table[1]) & (choices.table[1] > 0)]
    low, high = math.log(costs.min(initial=1) / 1e3), math.log(costs.max(initial=1) * choices.size)
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if meets(math.exp(middle)) else (middle, high)


def _optimality(search: DesignSearch) -> Optimality:
    if search.best is None:
        hopeless = search.complete or _out_of_reach(search)
        return Optimality.INFEASIBLE if hopeless else Optimality.NONE_FOUND
    if search.unbeatable or (search.complete and not len(search.choices.free)):
        return Optimality.PROVEN
    return Optimality.EXHAUSTIVE if search.complete else Optimality.BEST_FOUND


def _told_apart(*amounts: float) -> list[str]:
    short = [f"{amount:.6g}" for amount in amounts]
    return short if len(set(short)) > 1 else [f"{amount:.15g}" for amount in amounts]


def _out_of_reach(search: DesignSearch) -> dict[str, str]:
    """The limits that no design meets, whatever the others are."""
    choices, question, reasons = search.choices, search.question, {}
    least = choices.least.min(axis=-1).sum(axis=1)
    for row in np.flatnonzero(choices.trusted & (least[1:] > choices.room(question)[1:])):
        name, amount = choices.resources.names[row], least[row + 1]
        amount = math.exp(amount) if choices.resources.multiplied[row] else amount
        needed, limit = _told_apart(amount, question.limits[row + 1])
        reasons[name] = f"The least {name} of any design is {needed}, and its limit is {limit}."
    highest = choices.measure(choices.scale.high, choices.most[None]).works[0]
    if highest < lowered(question.target):
        reasons["target"] = (
            f"With the most copies and the highest reliabilities allowed, the system reaches only "
            f"{highest:.12g}, and the target is {question.target:.12g}."
        )
    return reasons


def _blocked(problem: Any, search: DesignSearch, seed: int) -> tuple[tuple[str, ...], str]:
    """The limits that block a question, and a sentence that says how."""
    if reasons := _out_of_reach(search):
        return tuple(reasons), " ".join(reasons.values())
    choices, question = search.choices, search.question
    rows = (np.flatnonzero(np.isfinite(question.limits[1:])) + 1).tolist()
    lifted = [
        Question(
            row,
            np.where(np.arange(len(question.limits)) == row, np.inf, question.limits),
            question.target,
        )
        for row in rows
    ]
    needs = {
        choices.resources.names[row - 1]: " instead of ".join(
            _told_apart(other.value, question.limits[row])
        )
        for row, other in zip(rows, _answered(problem, choices, lifted, seed), strict=True)
        if other.best is not None
    }
    if needs:
        return tuple(
            needs
        ), f"It would take {', or '.join(f'a {k} of {v}' for k, v in needs.items())}."
    names = tuple(choices.resources.names[row - 1] for row in rows)
    return names, f"Raising only one of {', '.join(names)} is not enough." if names else ""


def _point(problem: Any, choices: Choices, designs: Designs) -> np.ndarray:
    if isinstance(problem, Improvement):
        return designs.r - choices.scale.low
    return np.concatenate([designs.r[..., choices.free], designs.n + 0 * designs.r], axis=-1)

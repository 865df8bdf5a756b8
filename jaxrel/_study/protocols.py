"""The rules of the CEC competitions: runs, budgets, and when errors are recorded."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxrel._study.records import ProblemRecord, StudySettings
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError

# An error up to this counts as 0.
SOLVED = 1e-8


def _at_percentages(dim: int, budget: int) -> np.ndarray:
    return budget * np.array([1, 2, 3, 5, *range(10, 101, 10)]) // 100


def _at_powers_of_dim(dim: int, budget: int) -> np.ndarray:
    # The small term keeps a whole number, such as 200,000 / 10³, from being rounded down.
    return np.floor(float(dim) ** (np.arange(16) / 5 - 3) * budget + 1e-6).astype(int)


def _at_thousandths(dim: int, budget: int) -> np.ndarray:
    return budget * np.arange(1, 1001) // 1000


class Protocol(NamedTuple):
    """One competition's rules.

    Attributes:
        runs: Of each algorithm on each function.
        budgets: The evaluations of a run, by the dimension.
        spacing: The checkpoints, from the dimension and the budget.
        stops_when_solved: Whether a run ends at an error of `SOLVED`.
        written_when_solved: What the organisers' files hold for a smaller error.
    """

    runs: int
    budgets: dict[int, int]
    spacing: Callable[[int, int], np.ndarray]
    stops_when_solved: bool = True
    written_when_solved: float = 0.0


_PER_VARIABLE = {dim: 10_000 * dim for dim in (10, 30, 50, 100)}
_BUDGETS_2020 = {5: 50_000, 10: 1_000_000, 15: 3_000_000, 20: 10_000_000}
PROTOCOLS = {
    "cec2014": Protocol(51, _PER_VARIABLE, _at_percentages),
    "cec2017": Protocol(51, _PER_VARIABLE, _at_percentages),
    "cec2020": Protocol(30, _BUDGETS_2020, _at_powers_of_dim, written_when_solved=SOLVED),
    "cec2022": Protocol(
        30, {10: 200_000, 20: 1_000_000}, _at_powers_of_dim, written_when_solved=SOLVED
    ),
    "cec2026": Protocol(25, {30: 300_000}, _at_thousandths, stops_when_solved=False),
}


def budget_of(settings: StudySettings, dim: int) -> int:
    """The evaluations of a run in a study that has a protocol."""
    name = settings["protocol"]
    budgets = PROTOCOLS[name].budgets
    if settings["evaluations"] is None and dim not in budgets:
        raise InputError(
            f"{name} has a budget for dim {', '.join(map(str, budgets))}, and not for {dim}: "
            "choose one of those, or give evaluations"
        )
    return settings["evaluations"] or budgets[dim]


def checkpoints_of(settings: StudySettings, dim: int) -> np.ndarray:
    """After how many evaluations each error is recorded."""
    return np.maximum(PROTOCOLS[settings["protocol"]].spacing(dim, budget_of(settings, dim)), 1)


def solved_value(best_known: float, maximize: bool) -> float:
    return best_known - SOLVED if maximize else best_known + SOLVED


def is_solved(values: np.ndarray, best_known: ArrayLike, maximize: ArrayLike) -> np.ndarray:
    """Whether each value is at least as good as `solved_value`."""
    sign = np.where(maximize, -1, 1)
    return sign * values <= sign * np.asarray(best_known) + SOLVED


def run_options(settings: StudySettings, problem: ProblemRecord) -> dict[str, object]:
    """What the study's protocol adds to the options of a run."""
    if (known := problem["best_known"]) is None:
        raise InputError(
            f"a protocol records errors, and {problem['name']} has no best known value"
        )
    solved = solved_value(known, bool(problem["maximize"]))
    return {
        "evaluations": budget_of(settings, problem["dim"]),
        "target": solved if PROTOCOLS[settings["protocol"]].stops_when_solved else None,
        "checkpoints": (checkpoints_of(settings, problem["dim"]), solved),
    }


def chosen_protocol(name: object, settings: StudySettings) -> str:
    """The protocol's own spelling, once it is sure that the other settings can go with it."""
    name = checks.choose("protocol", name, PROTOCOLS)
    if settings["iterations"] is not None:
        raise InputError(f"{name} counts evaluations, so it cannot go with iterations")
    if settings["dtype"] != "float64":
        raise InputError(f"{name} tells errors of 1e-8 apart, which needs float64")
    return name

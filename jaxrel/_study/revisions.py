"""A built-in's revision rises with each release in which its results change by more than rounding.

Runs of two revisions never share a cell.
"""

from typing import Any

from jaxrel._study.entries import ProblemEntry
from jaxrel.kernels.polish import knapsack
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.problems.problem import Problem, whole_in_search

# What is not listed is at revision 1. A family of problems is listed as "cec2017".
ALGORITHMS = {"auto": 2}
PROBLEMS: dict[str, int] = {}
# Every algorithm with a polish, besides auto, rises with this.
POLISH = 2
# And with this, on a problem whose integer moves are combined by dynamic programming.
KNAPSACK = 2


def of_algorithm(algorithm: Algorithm) -> int:
    """A user's subclass has that of the built-in which it extends."""
    kinds = [kind for kind in type(algorithm).__mro__ if kind.__module__.startswith("jaxrel.")]
    name = getattr(kinds[0], "name", "")
    return ALGORITHMS.get(name, 1) + (POLISH - 1) * (algorithm.polish and name != "auto")


def of_problem(record: dict[str, Any]) -> int:
    name = record.get("catalogue", {}).get("name", "")
    return PROBLEMS.get(name, 1) + PROBLEMS.get(name.partition("/")[0], 1) - 1


def _is_knapsack(problem: Problem) -> bool:
    """Without a trace, only their names tell how many constraints there are."""
    constrained = problem.constraints is not None or problem.equalities is not None
    few = len(problem.constraint_names or ()) <= knapsack.MOST_CONSTRAINTS
    return bool(whole_in_search(problem).all()) and constrained and few and not problem.noisy


def stamp(algorithm: Algorithm, problem: ProblemEntry) -> dict[str, int]:
    """What a piece records."""
    revision = of_algorithm(algorithm)
    if algorithm.polish and _is_knapsack(problem.build()):
        revision += KNAPSACK - 1
    return {"revision": revision, "problem_revision": of_problem(problem.record)}


def differing(about: dict[str, Any], expected: dict[str, int]) -> str:
    """What a piece was made with another revision of, if anything."""
    what = {"revision": "the algorithm or its polish", "problem_revision": "the problem"}
    return " and ".join(
        what[key] for key, number in expected.items() if about.get(key, 1) != number
    )

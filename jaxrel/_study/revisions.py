"""A built-in's revision rises with each release in which its results change by more than rounding.

Runs of two revisions never share a cell.
"""

from jaxrel._study.problem_entries import ProblemEntry
from jaxrel._study.records import PieceMetadata, ProblemRecord
from jaxrel.kernels.polish import knapsack
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.problems.problem import Problem, whole_in_search

# What is not listed is at revision 1. A family of problems is listed as "cec2017".
ALGORITHMS = {"auto": 2}
PROBLEMS: dict[str, int] = {}
# Raising this raises the revision of every algorithm with a polish, besides auto.
POLISH = 2
# This does so only on problems whose integer moves the polish combines by dynamic programming.
KNAPSACK = 2


def of_algorithm(algorithm: Algorithm) -> int:
    """A user's subclass has that of the built-in which it extends."""
    kinds = [kind for kind in type(algorithm).__mro__ if kind.__module__.startswith("jaxrel.")]
    name = getattr(kinds[0], "name", "")
    revision = ALGORITHMS.get(name, 1)
    if algorithm.polish and name != "auto":
        revision += POLISH - 1
    return revision


def of_problem(record: ProblemRecord) -> int:
    name = record.get("catalogue", {}).get("name", "")
    return PROBLEMS.get(name, 1) + PROBLEMS.get(name.partition("/")[0], 1) - 1


def _is_knapsack(problem: Problem) -> bool:
    """The problem is not traced here, so its constraints are counted by their names."""
    constrained = problem.constraints is not None or problem.equalities is not None
    few = len(problem.constraint_names or ()) <= knapsack.MOST_CONSTRAINTS
    return bool(whole_in_search(problem).all()) and constrained and few and not problem.noisy


def revisions_of(algorithm: Algorithm, problem: ProblemEntry) -> PieceMetadata:
    """The two revisions that are stored with each piece of their cell."""
    revision = of_algorithm(algorithm)
    if algorithm.polish and _is_knapsack(problem.build()):
        revision += KNAPSACK - 1
    return {"revision": revision, "problem_revision": of_problem(problem.record)}


def difference(found: PieceMetadata, expected: PieceMetadata) -> str:
    """Words for what is at another revision than expected, or "" if nothing is."""
    what = {"revision": "the algorithm or its polish", "problem_revision": "the problem"}
    return " and ".join(
        what[key] for key, number in expected.items() if found.get(key, 1) != number
    )

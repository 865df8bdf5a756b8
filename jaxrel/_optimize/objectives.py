"""Whether an entry point, a problem and an algorithm agree on the number of objectives."""

from jaxrel import algorithms
from jaxrel._optimize.options import RunOptions
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search.contract import Algorithm, ParetoAlgorithm
from jaxrel.problems.problem import Problem
from jaxrel.problems.systems.redundancy import Redundancy


def require_objectives(problem: Problem, several: bool) -> None:
    """Refuse a problem that is for the other entry point, and name that."""
    title = problem.name or "this problem"
    if problem.objectives > 1 and not several:
        raise InputError(
            f"{title} has {problem.objectives} objectives: use jaxrel.pareto, or `jaxrel pareto`"
        )
    if problem.objectives == 1 and several:
        message = f"{title} has one objective: use jaxrel.optimize, or `jaxrel run`"
        if isinstance(problem, Redundancy):
            resource = "cost" if "cost" in problem.limits else next(iter(problem.limits))
            message += (
                f". For the front against a resource, use its trade_off({resource!r}), or "
                f"--against {resource}"
            )
        raise InputError(message)


def require_same_kind(problem: Problem, algorithm: Algorithm) -> None:
    name, title = algorithm.name or type(algorithm).__name__, problem.name or "this problem"
    if not isinstance(algorithm, ParetoAlgorithm):
        if problem.objectives > 1:
            raise InputError(
                f"{name} is for one objective, and {title} has {problem.objectives}. Use a "
                f"ParetoAlgorithm: {', '.join(algorithms.names(pareto=True))}"
            )
    elif problem.objectives == 1:
        raise InputError(
            f"{name} is for several objectives, in jaxrel.pareto, and {title} has only one"
        )
    elif problem.objectives > algorithm.most_objectives:
        raise InputError(
            f"{name} takes at most {algorithm.most_objectives} objectives, and {title} has "
            f"{problem.objectives}. Use nsga3 or moead"
        )


def require_suited(problem: Problem, algorithm: Algorithm, options: RunOptions) -> None:
    require_objectives(problem, options.fronts)
    require_same_kind(problem, algorithm)
    if options.fronts:
        for name, given in (
            ("polish", algorithm.polish),
            ("stall", options.stall or algorithm.default_budget(problem.dim).stall),
            ("penalty", options.penalty),
        ):
            if given:
                raise InputError(f"{name} is for one objective, and cannot go with several")

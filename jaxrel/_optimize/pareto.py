"""`pareto`, the entry point for several objectives."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike, DTypeLike

from jaxrel._optimize.columns import Columns
from jaxrel._optimize.fronts import PER_RUN_FIELDS, Fronts, without_padding
from jaxrel._optimize.options import RunOptions
from jaxrel._optimize.planning import Setup
from jaxrel._optimize.resumable import ResumableCall
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.types import Seed
from jaxrel.problems.problem import Problem


@entry_point
def pareto(
    problem: Problem | str,
    algorithm: Algorithm | str = "nsga2",
    *,
    runs: int = 1,
    population: int | None = None,
    iterations: int | None = None,
    evaluations: int | None = None,
    seed: Seed = 0,
    start: ArrayLike | None = None,
    dtype: DTypeLike = "float64",
    progress: bool | None = None,
    seconds: float | None = None,
    callback: Callable[[Fronts], object] | None = None,
) -> Fronts:
    """Search for the front of a problem with several objectives, many times at once.

    The arguments are those of `optimize`, and runs can be stopped and resumed in the same way. By
    default a run has 100 members and 25,000 evaluations. After a float32 search, or one by an
    algorithm of your own, the last population is evaluated again in float64, uncounted, unless the
    problem has a black box.

    Args:
        problem: A `Problem` with ``objectives`` above 1, or a name such as "pareto/zdt1".
        algorithm: "nsga2", "nsga3", "moead", "sms-emoa", "gde3", or a `ParetoAlgorithm`.

    Examples:
        >>> import jaxrel
        >>> fronts = jaxrel.pareto("pareto/zdt1", runs=4)
        >>> fronts.value[0].shape, fronts.hypervolume([1.1, 1.1]).round(2).tolist()
        ((100, 2), [0.87, 0.87, 0.87, 0.87])
    """
    options = RunOptions.from_arguments(locals())._replace(fronts=True)
    call = ResumableCall.begin(_fronts_of, algorithm, options, runs, seed)
    return call(problem, seconds, callback, progress)


def _fronts_of(setup: Setup, columns: Columns, **about: Any) -> Fronts:
    about.update({name: columns[name] for name in PER_RUN_FIELDS})
    return Fronts(
        x=without_padding(columns["front_x"], columns["front_size"]),
        value=without_padding(columns["front_value"], columns["front_size"]),
        **about,
    )

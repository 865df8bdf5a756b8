"""`external`: an optimiser from another library, which runs in Python and asks for one point at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search.contract import Algorithm, Settings

Objective = Callable[[np.ndarray], float]
OutsideRun = Callable[[Objective, np.ndarray, np.ndarray, int, int], object]


class External(Algorithm):
    """What `external` returns. `ExternalBatch` makes its runs."""

    default_settings = Settings(population=1)

    run: OutsideRun = dataclasses.field(metadata={"static": True})
    name: str = dataclasses.field(default="", metadata={"static": True})  # type: ignore[misc]

    def first_size(self, population: int) -> int:
        """It chooses its own population, whatever a study gives the others."""
        return 1

    def step(self, key: object, state: Any, search: object) -> NoReturn:
        raise InputError(
            f"{self.name} is an outside optimiser, which JAX cannot trace. It runs only in "
            "optimize and run_study"
        )


def external(run: OutsideRun, *, name: str | None = None) -> Algorithm:
    """Let any outside optimiser stand where an algorithm goes, in `optimize` and `run_study`.

    ``run(f, lower, upper, evaluations, seed)`` makes one run, and what it returns is ignored.
    ``f`` takes one point and gives a number to minimise. It counts the calls, keeps the best point
    and the history, and ends the run at the budget. A run that returns earlier has the status
    "exhausted". ``seed`` is a positive whole number that depends on the seed and the run's number.

    As for any algorithm, a point is clipped to the box and evaluated at the nearest integers.
    ``f`` gives infinity where the problem fails. At an infeasible point it gives
    ``1e100 * (1 + violation)``, or with the option ``penalty``, ``value + penalty * violation``.
    Runs go one after another, as many libraries draw from one global generator.

    Args:
        run: Makes one run. A stored study is resumed only while its code stays the same.
        name: What tables call it. By default the function's name.

    Examples:
        >>> import jaxrel, scipy.optimize
        >>> def annealing(f, lower, upper, evaluations, seed):
        ...     scipy.optimize.dual_annealing(f, list(zip(lower, upper)), seed=seed)
        >>> bowl = jaxrel.Problem(lambda x: ((x - 1) ** 2).sum(), [-5] * 3, [5] * 3)
        >>> runs = jaxrel.optimize(bowl, jaxrel.external(annealing), runs=2, evaluations=300)
        >>> runs.evaluations.tolist(), bool(runs.value.max() < 1e-8)
        ([300, 300], True)
    """
    if not callable(run):
        raise InputError(
            f"external takes a function run(f, lower, upper, evaluations, seed), not {run!r}"
        )
    name = getattr(run, "__name__", "external") if name is None else name
    if not (isinstance(name, str) and name.strip()):
        raise InputError(f"name must be some text, not {name!r}")
    return External(run=run, name=name)

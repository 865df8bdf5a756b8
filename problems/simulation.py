"""One costly call that gives the objective and the constraints together."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.black_box import BlackBox, Reading, black_box
from jaxrel.problems.call_store import FilePath
from jaxrel.problems.returned import real_values


class Simulation(NamedTuple):
    """What `simulation` returns: the three functions of a `Problem`. One that it lacks is None."""

    objective: Callable[..., AnyArray]
    constraints: Callable[..., AnyArray] | None
    equalities: Callable[..., AnyArray] | None

    @property
    def box(self) -> BlackBox:
        """The black box that the three share, which counts the calls ``paid`` and ``reused``."""
        assert isinstance(self.objective, Reading)
        return self.objective.box


@dataclasses.dataclass(frozen=True)
class _InOneRow:
    """Joins the parts of a function's result into one row for each point.

    Stored studies hold this name and those of the fields, so they must stay.
    """

    __wrapped__: Callable[..., object]
    size: int

    @property
    def __name__(self) -> str:
        return getattr(self.__wrapped__, "__name__", type(self.__wrapped__).__name__)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        result = self.__wrapped__(x)
        rows = x.shape[:-1]
        if rows and isinstance(result, list):
            raise InputError(
                "a list could hold the points or the parts: return a tuple of parts, or an array "
                "with a row for each point"
            )
        first, *others = _flatten(result) or [result]
        objective = real_values("it", first, margin=False)
        is_alone = objective.size == math.prod(rows)  # or else it holds constraints too
        parts = [objective if is_alone else real_values("it", first, margin=True)]
        parts += [real_values("it", part, margin=True) for part in others]
        if len(parts) == 1 and parts[0].shape == rows and np.isnan(parts[0]).all():
            return np.full((*rows, self.size), np.nan)
        if rows and any(part.shape[:1] != rows for part in parts):
            shapes = ", ".join(str(part.shape) for part in parts)
            raise InputError(
                f"each part needs a row for each of {len(x)} points, not shapes {shapes}"
            )
        joined = np.concatenate([part.reshape(*rows, -1) for part in parts], axis=-1)
        if joined.shape[-1] != self.size:
            raise InputError(
                f"it returned {joined.shape[-1]} numbers, but the objective, constraints= and "
                f"equalities= make {self.size}"
            )
        return joined


def _flatten(result: object) -> list[object]:
    if isinstance(result, tuple | list):
        return [leaf for part in result for leaf in _flatten(part)]
    return [result]


def readings(box: BlackBox, constraints: int, equalities: int, objectives: int = 1) -> Simulation:
    """The functions that each read their share of what the box returns."""
    size = objectives + constraints + equalities
    return Simulation(
        Reading(box, 0, objectives, size),
        Reading(box, objectives, constraints, size) if constraints else None,
        Reading(box, objectives + constraints, equalities, size) if equalities else None,
    )


def warn_of_unread(functions: list[Callable[..., object]]) -> None:
    """Warn if a problem's functions leave out some of what a simulation returns."""
    parts = [function for function in functions if isinstance(function, Reading)]
    if len(parts) < len(functions):  # another kind of function might be reading the rest
        return
    for box, size in {(part.box, part.of) for part in parts}:
        if sum(part.count for part in set(parts) if part.box is box) < size:
            warnings.warn(
                "the problem does not use all that its simulation returns. Pass its objective, "
                "its constraints and its equalities=",
                RuntimeWarning,
                stacklevel=4,
            )


def simulation(
    function: Callable[..., object],
    *,
    constraints: int = 0,
    equalities: int = 0,
    vectorized: bool = False,
    workers: int = 1,
    pool: Executor | None = None,
    store: FilePath | None = None,
    version: str | None = None,
    depends_on: FilePath | Sequence[FilePath] = (),
    objectives: int = 1,
) -> Simulation:
    """A `black_box` whose one call returns the objective, then the constraints, then the equalities.

    Args:
        function: Returns a tuple such as ``(mass, stresses)``, or all the numbers in one array. For
            a point that fails, it returns NaN.
        constraints: How many of the numbers must be at most 0.
        equalities: How many must be 0.
        vectorized: As in `black_box`, and so are ``workers``, ``pool``, ``store``, ``version``
            and ``depends_on``.
        objectives: How many of the first numbers are objectives. Give `Problem` the same.

    Examples:
        >>> import jaxrel
        >>> model = jaxrel.simulation(lambda x: (x.sum(), 4 - x.prod()), constraints=1)
        >>> problem = jaxrel.Problem(model.objective, [0, 0], 10, model.constraints)
        >>> round(jaxrel.optimize(problem, evaluations=500).best.value, 6)
        4.0
    """
    if not callable(function):
        raise InputError(f"simulation takes a function, not {function!r}")
    counts = (
        checks.whole_number("constraints", constraints, 0),
        checks.whole_number("equalities", equalities, 0),
        checks.whole_number("objectives", objectives),
    )
    box = black_box(
        _InOneRow(function, sum(counts)),
        vectorized=vectorized,
        workers=workers,
        pool=pool,
        size=sum(counts),
        store=store,
        version=version,
        depends_on=depends_on,
    )
    return readings(box, *counts)

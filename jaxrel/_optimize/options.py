"""The options of a run, which `optimize`, `pareto`, `sweep`, `solver` and `AskTell` share."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from numpy.typing import ArrayLike, DTypeLike

from jaxrel.kernels.types import Seed

# The default of `optimize`. An entry point that uses it too shares compiled programs with that.
USUAL_HISTORY = 512


class RunOptions(NamedTuple):
    """The options as the caller gave them. `planning.prepare` is the one place that checks them.

    The docstring of `optimize` describes all but the last five.

    Attributes:
        key: The seed's key. Planning uses it only to pick the point at which a black box is first
            called, to learn how many values the box returns.
        remembers: Whether `Auto` may look up the points that a black box has already evaluated.
        records: The paths in the algorithm's state that go into the history.
        checkpoints: The numbers of evaluations at which a competition records the best value, and
            the value that counts as solved.
        fronts: Whether the caller wants fronts, and so takes several objectives and not one.
    """

    population: int | None = None
    iterations: int | None = None
    evaluations: int | None = None
    start: ArrayLike | None = None
    target: float | None = None
    stall: int | None = None
    stall_tolerance: float = 0.0
    penalty: float | None = None
    polish: bool | None = None
    dtype: DTypeLike = "float64"
    history: int = 2
    diversity: bool = False
    key: Seed = 0
    remembers: bool = True
    records: tuple[str, ...] = ()
    checkpoints: tuple[ArrayLike, float] | None = None
    fronts: bool = False

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Pick the options out of the ``locals()`` of an entry point, which are its arguments."""
        return cls(**{name: arguments[name] for name in cls._fields if name in arguments})

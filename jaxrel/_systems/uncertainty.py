"""`uncertainty`: what uncertain rates and probabilities make of a system's probability of failure."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrel._results import result_repr
from jaxrel._systems.model import SystemModel, uncertain_chances
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.status import Status
from jaxrel.kernels.types import Floats
from jaxrel.problems.systems.diagram import Diagram
from jaxrel.problems.systems.life import Life, NumberDraws
from jaxrel.problems.systems.lifetimes import Lifetimes, event_chances
from jaxrel.problems.systems.values import entries, has_keys

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS_AT_ONCE = 2**24
_ROUGH, _NOTICEABLE = 0.05, 1e-3
_Chances = Callable[[NumberDraws | None], Mapping[str, Floats]]


class UncertaintyStatus(Status):
    CONVERGED = "The mean is known to within 5%, by its standard error."
    IMPRECISE = (
        "A few samples carry the mean, whose standard error is over 5% of it. Take more samples."
    )
    CLIPPED = (
        "In over 0.1% of the samples a probability or a rate left its range, and was moved to the nearer "
        "end. Use a distribution that stays within it."
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """The distribution of the probability that a system is failed.

    Attributes:
        mean: Of the samples.
        error: The standard error of that mean.
        std: Their standard deviation.
        quantiles: By level, as in ``quantiles[0.95]``.
        point: The probability with each uncertain number at its mean.
        samples: The probability for each draw.
        clipped: The share of the draws in which some number was moved into its range.
        status: "converged", "imprecise" or "clipped".
        message: What the status means.
    """

    mean: float
    error: float
    std: float
    quantiles: dict[float, float]
    point: float
    samples: np.ndarray
    clipped: float
    status: str
    message: str

    @property
    def ok(self) -> bool:
        """Whether the status is "converged"."""
        return self.status == "converged"

    def to_frame(self) -> "pd.DataFrame":
        """One row, with a column such as "95%" for each quantile."""
        import pandas as pd

        figures = {name: getattr(self, name) for name in ("point", "mean", "error", "std")}
        levels = {f"{100 * level:g}%": value for level, value in self.quantiles.items()}
        return pd.DataFrame([figures | levels | {"status": self.status}])

    def __repr__(self) -> str:
        levels = {f"{100 * level:g}%": value for level, value in self.quantiles.items()}
        return result_repr("uncertainty", self.status, "", {"mean": self.mean} | levels, 3)


@entry_point
def uncertainty(
    system: SystemModel | Lifetimes | Diagram,
    time: float | None = None,
    *,
    unreliability: object = None,
    repair: bool = False,
    samples: int = 10_000,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    seed: int = 0,
) -> Uncertainty:
    """Draw a system's uncertain numbers, and find its exact probability of failure for each draw.

    A number that several components share is drawn once for all of them.

    Args:
        system: A model from `load_model`, a `Lifetimes` whose lives hold distributions, or a `Diagram`.
        time: For a `Lifetimes`, the time of the probability. A model has its own.
        unreliability: For a `Diagram`, a number or a distribution for each component, or one for all.
        repair: Count repairs and tests, which gives the unavailability at that time. A fault tree's
            formulas always count those that they state.
        samples: How many draws to make.
        quantiles: The levels wanted.
        seed: Of the draws.

    Examples:
        >>> import jaxrel
        >>> chance = jaxrel.Uniform(0, 0.3)
        >>> pair = jaxrel.uncertainty(jaxrel.parallel("a", "b"), unreliability=chance)
        >>> round(pair.point, 4), round(pair.mean, 2)
        (0.0225, 0.03)
    """
    count = checks.whole_number("samples", samples, 2, 10**8)
    levels = [
        checks.real_number("a quantile", level, 0, 1) for level in np.ravel(quantiles).tolist()
    ]
    generator = np.random.default_rng(checks.whole_number("seed", seed, 0))
    diagram, chances = _chances_of(system, time, unreliability, checks.flag("repair", repair))
    size = min(count, max(_NUMBERS_AT_ONCE // len(diagram.components), 16))
    values, outside = [], []
    for _ in range(-(-count // size)):
        draws = NumberDraws(generator, size)
        fails = {name: draws.within(q, 0, 1) for name, q in chances(draws).items()}
        if not draws:
            raise InputError("no number of this system is uncertain")
        if undefined := [name for name, q in fails.items() if np.isnan(q).any()]:
            raise InputError(f"the probability of {undefined[0]} is undefined for some draws")
        values.append(np.broadcast_to(diagram.unreliability(fails), size))
        outside.append(draws.outside)
    drawn, clipped = np.concatenate(values)[:count], float(np.concatenate(outside)[:count].mean())
    mean, std = float(drawn.mean()), float(drawn.std(ddof=1))
    error = std / math.sqrt(count)
    status = UncertaintyStatus.IMPRECISE if error > _ROUGH * mean else UncertaintyStatus.CONVERGED
    status = UncertaintyStatus.CLIPPED if clipped > _NOTICEABLE else status
    return Uncertainty(
        mean=mean,
        error=error,
        std=std,
        quantiles=dict(zip(levels, np.quantile(drawn, levels).tolist(), strict=True)),
        point=float(diagram.unreliability(chances(None))),
        samples=drawn,
        clipped=clipped,
        status=status.label,
        message=status.message,
    )


def _chances_of(
    system: object, time: float | None, unreliability: object, repair: bool
) -> tuple[Diagram, _Chances]:
    """The diagram, and its components' probabilities for some draws, or with none at the means."""
    if isinstance(system, Diagram) == (unreliability is None):
        raise InputError("give unreliability with a Diagram, and not with anything else")
    if isinstance(system, SystemModel):
        if time is not None:
            raise InputError("a model has its own time: give it to load_model")
        if (chances := uncertain_chances(system)) is None:
            raise InputError("no number of this system is uncertain, or it has no mission time")
        return system.diagram, lambda draws: chances(draws, repair)
    if isinstance(system, Diagram):
        if time is not None or repair:
            raise InputError("time and repair are for a Lifetimes, not for a Diagram")
        names = system.components
        if not has_keys(unreliability):
            unreliability = dict.fromkeys(names, unreliability)
        given = entries("unreliability", unreliability, names)
        lives = {name: Life(unreliability=q) for name, q in zip(names, given, strict=True)}  # type: ignore[arg-type]
        system, time = Lifetimes(system, lives), 0.0
    if not isinstance(system, Lifetimes):
        raise InputError(
            f"uncertainty takes a model, a jaxrel.Lifetimes or a diagram, not {system!r}"
        )
    if time is None:
        raise InputError("give the time at which the probability is wanted")
    lifetimes, when = system, checks.real_number("time", time, 0)
    return system.diagram, lambda draws: event_chances(lifetimes, when, draws, repair)

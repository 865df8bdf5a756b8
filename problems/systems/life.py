"""How one component fails, and how it is tested and repaired."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import numpy as np

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.types import Floats
from jaxrel.problems.systems.part_states import Schedule

if TYPE_CHECKING:
    from jaxrel.problems.structural.variable import Distribution

_WAYS_TO_FAIL = ("failure_rate", "fit", "mtbf", "unreliability", "shape", "scale")
_CHANCES = ("unreliability", "on_demand")
_POSITIVE = ("mtbf", "shape", "scale", "test_interval")
MAY_BE_UNCERTAIN = (*_WAYS_TO_FAIL, "mttr", "on_demand")


class NumberDraws:
    """Random values of uncertain numbers. One that is used in several places is drawn once.

    Attributes:
        outside: For each sample, whether some number had to be moved into its range.
    """

    def __init__(self, generator: np.random.Generator, count: int) -> None:
        self.generator = generator
        self.count = count
        self.outside = np.zeros(count, bool)
        self._drawn: dict[int, np.ndarray] = {}

    def __bool__(self) -> bool:
        """Whether anything has been drawn."""
        return bool(self._drawn)

    def once(self, number: object, draw: Callable[[], np.ndarray]) -> np.ndarray:
        if id(number) not in self._drawn:
            self._drawn[id(number)] = draw()
        return self._drawn[id(number)]

    def of(self, distribution: "Distribution") -> np.ndarray:
        def draw() -> np.ndarray:
            return np.asarray(distribution.from_normal(self.generator.standard_normal(self.count)))

        return self.once(distribution, draw)

    def within(self, values: Floats, least: float, most: float) -> np.ndarray:
        self.outside |= ~(np.greater_equal(values, least) & np.less_equal(values, most))
        return np.clip(values, least, most)


def as_uncertain(name: str, value: object) -> "Distribution | None":
    """The distribution that stands in the place of a number, if one does."""
    if not (hasattr(value, "cdf") or hasattr(value, "ppf")):
        return None
    from jaxrel.problems.structural.frozen import as_distribution

    distribution = as_distribution(name, value)
    if distribution is None or np.ndim(distribution.mean):
        raise InputError(f"{name} must be a number or one distribution, not {value!r}")
    return distribution


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Life:
    """How one component fails. Give one of the first four, or a Weibull ``shape`` and ``scale``.

    Those, ``mttr`` and ``on_demand`` may each be a distribution, for `uncertainty`. Everything else
    uses its mean. Lives that are given the same distribution object share one draw of it.

    Attributes:
        failure_rate: Constant, per unit of time.
        fit: Failures in 10⁹ hours. All times are then in hours.
        mtbf: The mean time in service between failures, which is 1 / ``failure_rate``.
        unreliability: A chance of failure that does not change with time.
        shape: Of a Weibull life, whose reliability is exp(-(t / scale)^shape).
        scale: Likewise.
        mttr: The mean time to repair, once a failure is known.
        quantity: How many such parts there are. All are needed.
        duty: The share of the mission for which it runs. With repair, it is taken to run all the time.
        test_interval: Its failures stay hidden until a proof test, which comes at this interval and
            takes no time. Without an ``mttr``, the repair takes none either.
        first_test: The time of the first test. By default it is one interval.
        on_demand: Beside a constant rate, the chance that it has failed at the start.
    """

    failure_rate: float | None = None
    fit: float | None = None
    mtbf: float | None = None
    unreliability: float | None = None
    shape: float | None = None
    scale: float | None = None
    mttr: float | None = None
    quantity: int = 1
    duty: float = 1.0
    test_interval: float | None = None
    first_test: float | None = None
    on_demand: float | None = None
    _uncertain: "tuple[tuple[str, Distribution], ...]" = ()

    def __post_init__(self) -> None:
        # `dataclasses.replace` hands the distributions on, and a number that it has changed is certain.
        uncertain = {k: own for k, own in self._uncertain if getattr(self, k) == float(own.mean)}
        for key in MAY_BE_UNCERTAIN:
            if (distribution := as_uncertain(key, getattr(self, key))) is not None:
                uncertain[key], vars(self)[key] = distribution, float(distribution.mean)
        vars(self)["_uncertain"] = tuple(uncertain.items())
        given = {k: value for k, value in vars(self).items() if value is not None and k[0] != "_"}
        for key, value in given.items():
            most = 1 if key in _CHANCES else math.inf
            checks.real_number(key, value, 0, most, strict=key in _POSITIVE)
        checks.whole_number("quantity", self.quantity)
        checks.real_number("duty", self.duty)
        ways = [key for key in given if key in _WAYS_TO_FAIL]
        if ways != ["shape", "scale"] and (len(ways) != 1 or ways[0] in ("shape", "scale")):
            raise InputError(
                "give one of failure_rate, fit, mtbf and unreliability, or a Weibull shape and "
                f"scale, not {' and '.join(ways) or 'none'}"
            )
        if self.unreliability is not None and self.mttr is not None:
            raise InputError("mttr needs a failure rate or a life, not a fixed chance of failure")
        for key in given.keys() & {"test_interval", "on_demand"}:
            if ways[0] in ("unreliability", "shape"):
                raise InputError(f"{key} needs a constant failure rate, not {' and '.join(ways)}")
        if self.first_test is not None and self.test_interval is None:
            raise InputError("first_test needs a test_interval")

    def __repr__(self) -> str:
        fields = (f for f in dataclasses.fields(self) if getattr(self, f.name) != f.default)
        shown = {f.name: f"{getattr(self, f.name):g}" for f in fields if f.name[0] != "_"}
        shown |= {key: repr(distribution) for key, distribution in self._uncertain}
        return f"Life({', '.join(f'{key}={text}' for key, text in shown.items())})"


def is_uncertain(life: Life) -> bool:
    return bool(life._uncertain)


def numbers_of(life: Life, draws: NumberDraws | None) -> dict[str, float]:
    """Those that it has of `MAY_BE_UNCERTAIN`. With ``draws``, each uncertain one is an array."""
    numbers = {key: vars(life)[key] for key in MAY_BE_UNCERTAIN if vars(life)[key] is not None}
    if draws is not None:
        for key, distribution in life._uncertain:
            least = 1e-300 if key in _POSITIVE else 0
            most = 1 if key in _CHANCES else math.inf
            numbers[key] = draws.within(draws.of(distribution), least, most)
    return numbers


class TimeFormula(Protocol):
    """A probability as a function of the time, as a fault tree may state it."""

    @property
    def is_repaired(self) -> bool: ...
    @property
    def ages(self) -> bool: ...
    @property
    def schedules(self) -> tuple[Schedule, ...]: ...
    @property
    def time_scales(self) -> tuple[float, ...]: ...
    @property
    def settling_time(self) -> float: ...
    def __call__(self, time: np.ndarray, repair: bool) -> np.ndarray: ...


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Curve(Life):
    """A life that a fault tree states as a formula: the ``chance`` of being failed at each time."""

    chance: TimeFormula

    def __post_init__(self) -> None:
        """It has none of a `Life`'s numbers to check."""

    def __repr__(self) -> str:
        return "<Life by a formula of the time>"

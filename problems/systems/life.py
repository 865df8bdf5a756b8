"""How one component fails, and how it is tested and repaired."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, Self

import numpy as np

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.types import Floats
from jaxrel.problems.systems import part_states, renewal
from jaxrel.problems.systems.part_states import Schedule

if TYPE_CHECKING:
    from jaxrel.problems.structural.variable import Distribution

_HOURS_OF_A_FIT = 1e9
_WAYS_TO_FAIL = ("failure_rate", "fit", "mtbf", "unreliability", "shape", "scale")
_CHANCES = ("unreliability", "on_demand")
_POSITIVE = ("mtbf", "shape", "scale", "test_interval")
MAY_BE_UNCERTAIN = (*_WAYS_TO_FAIL, "mttr", "on_demand")


class Draws:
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

    def _sampled(self, draws: Draws) -> Self:
        """This life, with an array of draws for each uncertain number."""
        sampled = copy.copy(self)
        for key, distribution in self._uncertain:
            least = 1e-300 if key in _POSITIVE else 0
            most = 1 if key in _CHANCES else math.inf
            vars(sampled)[key] = draws.within(draws.of(distribution), least, most)
        return sampled

    @property
    def _inverse_scale(self) -> float:
        """1 over its scale."""
        span = self.scale if self.mtbf is None else self.mtbf
        if span is not None:
            return 1 / span
        if self.fit is not None:
            return self.fit / _HOURS_OF_A_FIT
        return 0.0 if self.failure_rate is None else self.failure_rate

    @property
    def _at_start(self) -> float:
        """The chance that it has failed at time 0."""
        chance = self.on_demand if self.unreliability is None else self.unreliability
        return 0.0 if chance is None else chance

    @property
    def _power(self) -> float:
        return 1.0 if self.shape is None else self.shape

    def _hazard(self, time: np.ndarray) -> np.ndarray:
        """-ln of its reliability, with no repair."""
        with np.errstate(divide="ignore", over="ignore"):
            return (
                -np.log1p(-self._at_start) + (self._inverse_scale * self.duty * time) ** self._power
            )

    @property
    def _mean_rate(self) -> float:
        """1 over its mean life."""
        return self._inverse_scale * np.exp(-np.vectorize(math.lgamma)(1 + 1 / self._power))

    def _downtime_hazard(self) -> float:
        """-ln of its long-run availability, if it is not tested."""
        if self.mttr is None:
            return float(self._hazard(np.zeros(())))
        return math.log1p(self.mttr * self._mean_rate)

    @property
    def _is_repaired(self) -> bool:
        return self.mttr is not None or self.test_interval is not None

    @property
    def _is_renewed(self) -> bool:
        """Whether it has a Weibull life, which starts afresh after each repair."""
        return self.mttr is not None and bool(np.any(self._power != 1))

    def _in_long_run(self) -> "Life":
        """A life with a constant rate, and the same availability and failure frequency in the long run."""
        if not self._is_renewed:
            return self
        return Life(failure_rate=float(self._mean_rate), mttr=self.mttr, quantity=self.quantity)

    @property
    def _ages(self) -> bool:
        """Whether it fails in time and stays failed, so that it has no long run."""
        return bool(np.any(self._inverse_scale)) and not self._is_repaired

    @property
    def _schedules(self) -> tuple[Schedule, ...]:
        """The times at which its state changes at once."""
        if self.test_interval is None:
            return ()
        return (Schedule(self.test_interval, self.first_test or 0.0),)

    @property
    def _time_scales(self) -> tuple[float, ...]:
        """The times over which its state changes smoothly."""
        return tuple(filter(None, (self.mttr, self._inverse_scale and 1 / self._inverse_scale)))

    @property
    def _settling_time(self) -> float:
        """Its state forgets the past within some tens of this."""
        lives = 2 / self._mean_rate if self._is_renewed else 0
        return (self.mttr or 0) + (self.test_interval or 0) + lives

    def _state(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With repair: the chance that it is down, and the rate at which it fails if it is up."""
        if not self._is_repaired:
            rate = self._inverse_scale * self.duty
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                failing = np.nan_to_num(self._power * rate * (rate * time) ** (self._power - 1))
            return -np.expm1(-self._hazard(time)), failing
        rate = self._mean_rate
        if self._is_renewed:
            if np.ndim(rate) or np.ndim(self.mttr):
                raise InputError("with repair, the numbers of a Weibull life cannot be uncertain")
            down, failing = renewal.weibull_state(self._power, rate * (self.mttr or 0), rate * time)
            return down, rate * failing
        with np.errstate(divide="ignore"):
            repair = np.divide(1.0, 0.0 if self.mttr is None else self.mttr)
        if self.test_interval is None:
            down = part_states.monitored(self._at_start, rate, repair, time)
        else:
            test = part_states.ProofTest(self.test_interval, self.first_test or 0.0)
            down = part_states.tested(rate, repair, test, time, self._at_start)
        return down, rate + 0 * down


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

    def _hazard(self, time: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return -np.log1p(-self.chance(time, False))

    @property
    def _is_repaired(self) -> bool:
        return self.chance.is_repaired

    @property
    def _ages(self) -> bool:
        return self.chance.ages

    @property
    def _schedules(self) -> tuple[Schedule, ...]:
        return self.chance.schedules

    @property
    def _time_scales(self) -> tuple[float, ...]:
        return self.chance.time_scales

    @property
    def _settling_time(self) -> float:
        return self.chance.settling_time

    def _state(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A formula with repair does not tell how often the part fails, so that rate is NaN."""
        down = self.chance(time, True)
        if self._is_repaired:
            return down, np.nan * down
        step = 1e-5 * np.maximum(time, 1e-200)
        with np.errstate(invalid="ignore"):
            change = self._hazard(time + step) - self._hazard(np.maximum(time - step, 0))
        return down, np.nan_to_num(change / (step + np.minimum(step, time)), posinf=0)

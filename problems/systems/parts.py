"""A `Life` in the one form that the calculations use: its hazard, and its state under repair."""

import dataclasses
import math

import numpy as np

from jaxrel.kernels.checks import InputError
from jaxrel.problems.systems import part_states, renewal
from jaxrel.problems.systems.life import Curve, Life, NumberDraws, TimeFormula, numbers_of
from jaxrel.problems.systems.part_states import Schedule

_HOURS_OF_A_FIT = 1e9


@dataclasses.dataclass(frozen=True)
class Part:
    """A Weibull life of shape ``power``, which has failed at time 0 with the chance ``at_start``.

    The other fields are those of `Life`. In a sample, an uncertain number is an array of draws.
    """

    inverse_scale: float = 0.0
    power: float = 1.0
    at_start: float = 0.0
    mttr: float | None = None
    quantity: int = 1
    duty: float = 1.0
    test_interval: float | None = None
    first_test: float | None = None

    def hazard(self, time: np.ndarray) -> np.ndarray:
        """-ln of its reliability, with no repair."""
        with np.errstate(divide="ignore", over="ignore"):
            return -np.log1p(-self.at_start) + (self.inverse_scale * self.duty * time) ** self.power

    @property
    def mean_rate(self) -> float:
        """1 over its mean life."""
        return self.inverse_scale * np.exp(-np.vectorize(math.lgamma)(1 + 1 / self.power))

    def downtime_hazard(self) -> float:
        """-ln of its long-run availability, if it is not tested."""
        if self.mttr is None:
            return float(self.hazard(np.zeros(())))
        return math.log1p(self.mttr * self.mean_rate)

    @property
    def is_repaired(self) -> bool:
        return self.mttr is not None or self.test_interval is not None

    @property
    def is_renewed(self) -> bool:
        """Whether it has a Weibull life, which starts afresh after each repair."""
        return self.mttr is not None and bool(np.any(self.power != 1))

    def in_long_run(self) -> "Part":
        """A part with a constant rate, and the same availability and failure frequency in the long run."""
        if not self.is_renewed:
            return self
        return Part(float(self.mean_rate), mttr=self.mttr, quantity=self.quantity)

    @property
    def ages(self) -> bool:
        """Whether it fails in time and stays failed, so that it has no long run."""
        return bool(np.any(self.inverse_scale)) and not self.is_repaired

    @property
    def schedules(self) -> tuple[Schedule, ...]:
        """The times at which its state changes at once."""
        if self.test_interval is None:
            return ()
        return (Schedule(self.test_interval, self.first_test or 0.0),)

    @property
    def time_scales(self) -> tuple[float, ...]:
        """The times over which its state changes smoothly."""
        return tuple(filter(None, (self.mttr, self.inverse_scale and 1 / self.inverse_scale)))

    @property
    def settling_time(self) -> float:
        """Its state forgets the past within some tens of this."""
        lives = 2 / self.mean_rate if self.is_renewed else 0
        return (self.mttr or 0) + (self.test_interval or 0) + lives

    def state(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With repair: the chance that it is down, and the rate at which it fails if it is up."""
        if not self.is_repaired:
            rate = self.inverse_scale * self.duty
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                failing = np.nan_to_num(self.power * rate * (rate * time) ** (self.power - 1))
            return -np.expm1(-self.hazard(time)), failing
        rate = self.mean_rate
        if self.is_renewed:
            if any(isinstance(x, np.ndarray) and x.ndim for x in (rate, self.mttr)):
                raise InputError("with repair, the numbers of a Weibull life cannot be uncertain")
            down, failing = renewal.weibull_state(self.power, rate * (self.mttr or 0), rate * time)
            return down, rate * failing
        with np.errstate(divide="ignore"):
            repair = np.divide(1.0, 0.0 if self.mttr is None else self.mttr)
        if self.test_interval is None:
            down = part_states.monitored(self.at_start, rate, repair, time)
        else:
            test = part_states.ProofTest(self.test_interval, self.first_test or 0.0)
            down = part_states.tested(rate, repair, test, time, self.at_start)
        return down, rate + 0 * down


@dataclasses.dataclass(frozen=True, kw_only=True)
class FormulaPart(Part):
    """That of a `Curve`."""

    chance: TimeFormula

    def hazard(self, time: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return -np.log1p(-self.chance(time, False))

    @property
    def is_repaired(self) -> bool:
        return self.chance.is_repaired

    @property
    def ages(self) -> bool:
        return self.chance.ages

    @property
    def schedules(self) -> tuple[Schedule, ...]:
        return self.chance.schedules

    @property
    def time_scales(self) -> tuple[float, ...]:
        return self.chance.time_scales

    @property
    def settling_time(self) -> float:
        return self.chance.settling_time

    def state(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A formula with repair does not tell how often the part fails, so that rate is NaN."""
        down = self.chance(time, True)
        if self.is_repaired:
            return down, np.nan * down
        step = 1e-5 * np.maximum(time, 1e-200)
        with np.errstate(invalid="ignore"):
            change = self.hazard(time + step) - self.hazard(np.maximum(time - step, 0))
        return down, np.nan_to_num(change / (step + np.minimum(step, time)), posinf=0)


def part_of(life: Life, draws: NumberDraws | None = None) -> Part:
    if isinstance(life, Curve):
        return FormulaPart(chance=life.chance)
    numbers = numbers_of(life, draws)
    if (span := numbers.get("mtbf", numbers.get("scale"))) is not None:
        inverse_scale = 1 / span
    elif "fit" in numbers:
        inverse_scale = numbers["fit"] / _HOURS_OF_A_FIT
    else:
        inverse_scale = numbers.get("failure_rate", 0.0)
    return Part(
        inverse_scale,
        numbers.get("shape", 1.0),
        numbers.get("unreliability", numbers.get("on_demand", 0.0)),
        numbers.get("mttr"),
        life.quantity,
        life.duty,
        life.test_interval,
        life.first_test,
    )

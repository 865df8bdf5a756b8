"""`RepairedSystem`: the figures of a system that count its repairs and its proof tests."""

import functools
import warnings
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.types import Floats
from jaxrel.problems.systems import quadrature
from jaxrel.problems.systems.availability import Availability
from jaxrel.problems.systems.common_causes import CauseGroup
from jaxrel.problems.systems.diagram import Diagram, require_coherent
from jaxrel.problems.systems.first_failure import FirstFailure
from jaxrel.problems.systems.parts import FormulaPart, Part


class ApproximationWarning(UserWarning):
    """A figure rests on the approximation that the message names."""


def checked_times(time: ArrayLike) -> np.ndarray:
    times = checks.real_array("time", time)
    if not ((times >= 0) & (times < np.inf)).all():
        raise InputError(f"time must be finite and at least 0, not {time!r}")
    return times


def _say(approximations: Iterable[str]) -> None:
    for message in dict.fromkeys(approximations):
        warnings.warn(message, ApproximationWarning, stacklevel=4)


def _over(time: ArrayLike, function: Callable[[np.ndarray], np.ndarray]) -> Floats:
    times = checked_times(time)
    values = function(times.ravel().astype(float)).reshape(times.shape)
    return values if values.ndim else float(values)


class RepairedSystem:
    """A system whose parts are repaired or proof-tested, as ``Lifetimes.repaired`` gives it.

    At time 0 every part is new. A repair takes an exponential time, waits for no other and leaves the
    part as new, and the other parts run on meanwhile. A figure that is not exact under these
    assumptions gives an `ApproximationWarning`. A time may be an array, except in a mean.

    Examples:
        >>> import jaxrel
        >>> pumps = jaxrel.Lifetimes(jaxrel.parallel("a", "b"), jaxrel.Life(mtbf=1000, mttr=10))
        >>> round(pumps.mttf), round(pumps.repaired.mttf), pumps.repaired.method
        (1500, 51500, 'markov')
    """

    def __init__(
        self,
        stated: Diagram,
        diagram: Diagram,
        lives: Mapping[str, Part],
        groups: Mapping[str, CauseGroup],
    ) -> None:
        self._stated = stated
        self._lives = lives
        self._groups = groups
        self._availability = Availability(diagram, lives, groups)
        self._settled = Availability(
            diagram, {k: life.in_long_run() for k, life in lives.items()}, groups
        )

    def __repr__(self) -> str:
        return f"<Repaired system {self._stated!r}>"

    def _at(self, row: int, time: ArrayLike) -> Floats:
        _say(self._availability.approximations)
        return _over(time, lambda times: self._availability.at(times)[row])

    @functools.cached_property
    def _long_run(self) -> np.ndarray:
        if ageing := [name for name, life in self._lives.items() if life.ages]:
            raise InputError(
                f"the long run needs an mttr or a test_interval for {', '.join(ageing[:12])}"
            )
        return self._settled.late_mean(0)

    def _mean(self, row: int, time: float | None) -> float:
        _say((self._settled if time is None else self._availability).approximations)
        if time is None:
            return float(self._long_run[row])
        return float(self._availability.mean(0, checks.real_number("time", time, 0))[row])

    def availability(self, time: ArrayLike) -> Floats:
        """The chance that it works at this time. At the time of a test, that has not yet begun."""
        return self._at(0, time)

    def unavailability(self, time: ArrayLike) -> Floats:
        """1 - `availability`, to full relative precision."""
        return self._at(1, time)

    def mean_unavailability(self, time: float | None = None) -> float:
        """The mean from 0 to this time, or else in the long run. Under proof tests it is the PFDavg."""
        return self._mean(1, time)

    def _require_frequency(self) -> None:
        require_coherent(self._stated, "the failure frequency")
        for name, life in self._lives.items():
            if isinstance(life, FormulaPart) and life.is_repaired:
                raise InputError(
                    f"the formula of {name} gives its unavailability, but not how often it fails"
                )

    def failure_frequency(self, time: ArrayLike | None = None) -> Floats:
        """The system's failures per unit of time: at this time, or else their mean in the long run."""
        self._require_frequency()
        return self._mean(2, None) if time is None else self._at(2, time)

    def expected_failures(self, time: float) -> float:
        """How often it fails by this time, on average. A failure at the very start does not count."""
        self._require_frequency()
        return self._mean(2, time) * time

    @functools.cached_property
    def _first_failure(self) -> FirstFailure:
        return FirstFailure(self._stated, self._lives, self._groups)

    @property
    def method(self) -> str:
        """How `reliability` and `mttf` are found.

        It is "exact" if repair cannot prevent a failure, "markov" if Markov chains give them exactly,
        or "vesely" if some of the system needs that approximation.
        """
        return self._first_failure.method

    def _hazard(self, times: np.ndarray) -> np.ndarray:
        _say(self._first_failure.approximations)
        return self._first_failure.hazard(times)

    def reliability(self, time: ArrayLike) -> Floats:
        """The chance that the system has not been down even once by this time."""
        return _over(time, lambda times: np.exp(-self._hazard(times)))

    def unreliability(self, time: ArrayLike) -> Floats:
        """1 - `reliability`, to full relative precision."""
        return _over(time, lambda times: -np.expm1(-self._hazard(times)))

    @functools.cached_property
    def _mttf(self) -> float:
        # Each test puts a corner in the curve.
        is_smooth = not self._availability.schedules and self.method != "vesely"
        hazard = self._first_failure.hazard
        return quadrature.mean_life(
            lambda times: np.exp(-hazard(times)), 1e-9 if is_smooth else 1e-6
        )

    @property
    def mttf(self) -> float:
        """The mean time to the system's first failure, hidden or not."""
        _say(self._first_failure.approximations)
        return self._mttf


def long_run(system: RepairedSystem) -> tuple[float, float]:
    """The mean availability and unavailability."""
    unavailability = system.mean_unavailability()
    return min(float(system._long_run[0]), 1.0), min(unavailability, 1.0)


def times_to_draw(system: RepairedSystem, end: float | None) -> np.ndarray:
    """Times from 0 that show each test. With no ``end``, they go on until the curve repeats or is level."""
    availability = system._availability
    if end is None:
        first, length = quadrature.Cycle.of(availability.schedules)
        end = first + 2 * length or 8 * max(life.settling_time for life in system._lives.values())
        if not end:
            raise InputError("this system has no repair time or test to set the scale: give a time")
    edges = availability.edges(0, end)
    return np.unique([*edges, *np.minimum(edges * (1 + 1e-9), end), *np.linspace(0, end, 400)])

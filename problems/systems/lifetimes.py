"""Components that fail in time, are repaired, or fail together.

Everything is computed from cumulative hazards, H = -ln R. They add up over parts in series,
and keep small probabilities exact.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.types import AnyArray, Floats
from jaxrel.problems.systems import repairs
from jaxrel.problems.systems.diagram import Diagram, as_diagram, series, substitute
from jaxrel.problems.systems.values import entries, has_keys

_HOURS_OF_A_FIT = 1e9
_INFINITE_HAZARD = 1e300  # finite, so that one can be subtracted from another
_MOST_TIMES = 2**17
# The logarithms of times that span every life. A system that outlasts them all never fails.
LOG_TIMES = np.linspace(-650, 575, 256)


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Life:
    """How one component fails. Give one of the first four, or a Weibull ``shape`` and ``scale``.

    Attributes:
        failure_rate: Constant, per unit of time.
        fit: Failures in 10⁹ hours. All times are then in hours.
        mtbf: The mean time in service between failures, which is 1 / ``failure_rate``.
        unreliability: A chance of failure that does not change with time.
        shape: Of a Weibull life, whose reliability is exp(-(t / scale)^shape).
        scale: Likewise.
        mttr: The mean time to repair, for the availability.
        quantity: How many such parts there are. All are needed.
        duty: The share of the mission for which it runs. It does not enter the availability.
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

    def __post_init__(self) -> None:
        given = {key: value for key, value in vars(self).items() if value is not None}
        for key, value in given.items():
            most = 1 if key == "unreliability" else math.inf
            checks.real_number(key, value, 0, most, strict=key in ("mtbf", "shape", "scale"))
        checks.whole_number("quantity", self.quantity)
        checks.real_number("duty", self.duty)
        ways = [key for key in given if key not in ("mttr", "quantity", "duty")]
        if ways != ["shape", "scale"] and (len(ways) != 1 or ways[0] in ("shape", "scale")):
            raise InputError(
                "give one of failure_rate, fit, mtbf and unreliability, or a Weibull shape and "
                f"scale, not {' and '.join(ways) or 'none'}"
            )
        if self.unreliability is not None and self.mttr is not None:
            raise InputError("mttr needs a failure rate or a life, not a fixed chance of failure")

    def __repr__(self) -> str:
        fields = (f for f in dataclasses.fields(self) if getattr(self, f.name) != f.default)
        return f"Life({', '.join(f'{f.name}={getattr(self, f.name):g}' for f in fields)})"

    @property
    def _inverse_scale(self) -> float:
        """1 over its scale."""
        span = self.mtbf or self.scale
        return 1 / span if span else self.failure_rate or (self.fit or 0) / _HOURS_OF_A_FIT

    def _hazard(self, time: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            fixed = -np.log1p(-(self.unreliability or 0))
            return fixed + (self._inverse_scale * self.duty * time) ** (self.shape or 1)

    @property
    def _mean_rate(self) -> float:
        """1 over its mean life."""
        return self._inverse_scale * math.exp(-math.lgamma(1 + 1 / (self.shape or 1)))

    def _downtime_hazard(self) -> float:
        """-ln of its long-run availability."""
        if self.mttr is None:
            return float(self._hazard(np.zeros(())))
        return math.log1p(self.mttr * self._mean_rate)


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Curve(Life):
    """A life that a fault tree states as a formula: the ``chance`` of failure by each time."""

    chance: Callable[[np.ndarray], np.ndarray]

    def __post_init__(self) -> None:
        """It has none of a `Life`'s numbers to check."""

    def __repr__(self) -> str:
        return "<Life by a formula of the time>"

    def _hazard(self, time: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return -np.log1p(-self.chance(time))


class Lifetimes:
    """A diagram whose components fail in time. Nothing is repaired, except for the availability.

    Args:
        diagram: The system.
        lives: A `Life` for each component by name, or one for all.
        common_causes: ``{name: (beta, components)}``. The share β of those components' hazard is
            one event that fails them all. If they differ, it is a share of the least hazard. Each
            is then repaired in its own time.

    Attributes:
        diagram: The system with each common cause as one more component.
        lives: By name.

    Examples:
        >>> import jaxrel
        >>> pumps = jaxrel.Lifetimes(jaxrel.parallel("a", "b"), jaxrel.Life(mtbf=1000, mttr=10))
        >>> round(pumps.reliability(100), 6), round(pumps.mttf), f"{pumps.unavailability:.3g}"
        (0.990944, 1500, '9.8e-05')
    """

    def __init__(
        self,
        diagram: Diagram,
        lives: Life | Mapping[str, Life],
        common_causes: Mapping[str, tuple[float, Sequence[str]]] | None = None,
    ) -> None:
        names = as_diagram(diagram).components
        given = entries("lives", lives, names) if has_keys(lives) else [lives] * len(names)
        self.lives: dict[str, Life] = {}
        for name, life in zip(names, given, strict=True):
            if not isinstance(life, Life):
                raise InputError(
                    f"{name} needs a life such as jaxrel.Life(mtbf=5000), not {life!r}"
                )
            self.lives[name] = life
        self._causes = _check_causes(common_causes or {}, names)
        with_cause: dict[str, Diagram] = {}
        for cause, (_, members) in self._causes.items():
            for name in members:
                if name in with_cause:
                    raise InputError(f"{name} is named twice among the common causes")
                with_cause[name] = series(name, cause)
        self._stated = diagram
        self.diagram = substitute(diagram, with_cause) if with_cause else diagram

    def __repr__(self) -> str:
        return f"<Lifetimes of {self.diagram!r}>"

    def _with_causes(self, hazards: Mapping[str, Floats]) -> dict[str, Floats]:
        """From the hazard of one part of each component, those of the `diagram`'s components."""
        own = {name: np.minimum(hazard, _INFINITE_HAZARD) for name, hazard in hazards.items()}
        for cause, (beta, members) in self._causes.items():
            own[cause] = beta * np.min([own[name] for name in members], axis=0)
            own |= {name: own[name] - own[cause] for name in members}
        return own | {name: life.quantity * own[name] for name, life in self.lives.items()}

    @overload
    def hazards(self, time: float) -> Mapping[str, float]: ...
    @overload
    def hazards(self, time: ArrayLike) -> Mapping[str, Floats]: ...
    def hazards(self, time: ArrayLike) -> Mapping[str, Floats]:
        """-ln R of each component of `diagram` at this time, which may be an array."""
        times = checks.real_array("time", time)
        if not ((times >= 0) & (times < np.inf)).all():
            raise InputError(f"time must be finite and at least 0, not {time!r}")
        return self._with_causes({name: life._hazard(times) for name, life in self.lives.items()})

    @overload
    def reliability(self, time: float) -> float: ...
    @overload
    def reliability(self, time: ArrayLike) -> float | AnyArray: ...
    def reliability(self, time: ArrayLike) -> float | AnyArray:
        """The chance that the system lasts so long. An array of times gives the curve."""
        return self.diagram.reliability({k: np.exp(-h) for k, h in self.hazards(time).items()})

    @overload
    def unreliability(self, time: float) -> float: ...
    @overload
    def unreliability(self, time: ArrayLike) -> float | AnyArray: ...
    def unreliability(self, time: ArrayLike) -> float | AnyArray:
        """The chance that the system has failed by this time, to full relative precision."""
        return self.diagram.unreliability({k: -np.expm1(-h) for k, h in self.hazards(time).items()})

    @functools.cached_property
    def mttf(self) -> float:
        """The mean time to failure, ∫R(t)dt. It is infinite if the system may never fail."""
        times = np.exp(LOG_TIMES)
        areas = times * np.asarray(
            self.reliability(times)
        )  # t·R(t) is a lower bound on the integral
        if areas[-1] or not areas.any():
            return math.inf if areas[-1] else 0.0
        low = max(math.log(areas.max()) - 32, -700)
        high = LOG_TIMES[np.flatnonzero(areas / areas.max() > 1e-18)[-1] + 1]

        def mean(shares: np.ndarray) -> float:
            times = np.exp(low + (high - low) * shares)
            pieces = (t @ self.reliability(t) for t in times.reshape(-1, 256))
            return (high - low) * sum(pieces) / len(times)

        # Over ln t the integrand dies away at both ends, so each halving of the step doubles the digits.
        points = 256
        total = mean(np.arange(points) / points)
        while points < _MOST_TIMES:
            between = mean((np.arange(points) + 0.5) / points)
            total = (total + between) / 2
            points *= 2
            # A curve with a corner settles slowly.
            if abs(between - total) <= (1e-9 if points < _MOST_TIMES else 1e-6) * total:
                return float(total)
        raise InputError(
            "the mean time to failure cannot be found: the reliability falls too abruptly, "
            "as when a Weibull shape is very large"
        )

    @property
    def unrepaired(self) -> list[str]:
        """The components that fail in time and have no ``mttr``."""
        ageing = (k for k, x in self.lives.items() if x._inverse_scale or isinstance(x, Curve))
        return [name for name in ageing if self.lives[name].mttr is None]

    @functools.cached_property
    def _long_run(self) -> tuple[float, float]:
        if self.unrepaired:
            raise InputError(
                f"the availability needs an mttr for {', '.join(self.unrepaired[:12])}"
            )
        downtimes = {name: life._downtime_hazard() for name, life in self.lives.items()}
        hazards = self._with_causes(downtimes)
        causes = []
        fixed: dict[str, Diagram] = {}
        for cause, (beta, names) in self._causes.items():
            lives = {k: self.lives[k] for k in names if self.lives[k].unreliability is None}
            # With a member that has a fixed chance of failure, the cause has one too. Those that
            # are repaired share their failures besides, which is on the safe side.
            if len(lives) < len(names):
                fixed |= {name: series(name, cause) for name in names}
            if len(lives) < 2:
                continue
            rate = beta * min(life._mean_rate for life in lives.values())
            if not rate:
                continue
            members = {
                name: repairs.RepairableMember(
                    life._mean_rate - rate, life.mttr or 0.0, life.quantity
                )
                for name, life in lives.items()
            }
            hazards |= {k: x.quantity * math.log1p(x.rate * x.mttr) for k, x in members.items()}
            causes.append(repairs.CommonCause(cause, rate, members))
        diagram = substitute(self._stated, fixed) if fixed else self._stated
        return repairs.steady_state(diagram, hazards, causes)

    @property
    def availability(self) -> float:
        """The share of the time for which the system works in the long run.

        Each part is repaired to be as new, with no wait for any other. For the members of a common
        cause, the times to failure and to repair are taken to be exponential, with the stated means.
        """
        return self._long_run[0]

    @property
    def unavailability(self) -> float:
        """1 - `availability`, to full relative precision."""
        return self._long_run[1]


def _check_causes(causes: object, names: Sequence[str]) -> dict[str, tuple[float, list[str]]]:
    checked = {}
    if not isinstance(causes, Mapping):
        raise InputError(
            f"common_causes must be like {{'flood': (0.1, ['a', 'b'])}}, not {causes!r}"
        )
    for cause, stated in causes.items():
        if cause in names:
            raise InputError(f"the common cause {cause} has the name of a component")
        if not (isinstance(stated, tuple | list) and len(stated) == 2 and np.size(stated[1]) > 1):
            raise InputError(f"the common cause {cause} needs a beta, and two or more components")
        members = [k if k in names else checks.choose("component", k, names) for k in stated[1]]
        checked[cause] = checks.real_number(f"the beta of {cause}", stated[0], 0, 1), members
    return checked

"""Components that fail in time, are repaired, or fail together.

Everything is computed from cumulative hazards, H = -ln R. They add up over parts in series,
and keep small probabilities exact.
"""

import functools
import math
import warnings
from collections.abc import Mapping
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.kernels.checks import InputError
from jaxrel.kernels.types import AnyArray, Floats
from jaxrel.problems.systems import repairs
from jaxrel.problems.systems.availability import SHARED_OUT
from jaxrel.problems.systems.common_causes import (
    StatedCauses,
    event_hazards,
    groups_of,
    members_of_events,
    with_events,
)
from jaxrel.problems.systems.diagram import Diagram, as_diagram, require_coherent
from jaxrel.problems.systems.life import Life, NumberDraws
from jaxrel.problems.systems.parts import FormulaPart, part_of
from jaxrel.problems.systems.quadrature import mean_life
from jaxrel.problems.systems.repaired import (
    ApproximationWarning,
    RepairedSystem,
    checked_times,
    long_run,
)
from jaxrel.problems.systems.values import entries, has_keys

_NOT_COHERENT = (
    "this system is not coherent, so a failure can make it work again. This is the probability of its "
    "state at that time, and not of its having lasted so long. For that, see Lifetimes.repaired"
)


class Lifetimes:
    """A diagram whose components fail in time. Only `repaired` and the availability count repairs.

    Args:
        diagram: The system.
        lives: A `Life` for each component by name, or one for all.
        common_causes: ``{name: (beta, components)}``. The share β of those components' hazard is
            one event that fails them all. If they differ, it is a share of the least hazard. Each
            is then repaired in its own time. For other models, give ``{name: CommonCause(...)}``.

    Attributes:
        diagram: The system with each event of a common cause as one more component.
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
        common_causes: StatedCauses | None = None,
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
        self._parts = {name: part_of(life) for name, life in self.lives.items()}
        self._groups = groups_of(common_causes or {}, names)
        self._stated = diagram
        self.diagram = with_events(diagram, members_of_events(self._groups))

    def __repr__(self) -> str:
        return f"<Lifetimes of {self.diagram!r}>"

    def _with_causes(self, hazards: Mapping[str, Floats]) -> dict[str, Floats]:
        """From the hazard of one part of each component, those of the `diagram`'s components."""
        own = event_hazards(hazards, self._groups)
        return own | {name: life.quantity * own[name] for name, life in self._parts.items()}

    @overload
    def hazards(self, time: float) -> Mapping[str, float]: ...
    @overload
    def hazards(self, time: ArrayLike) -> Mapping[str, Floats]: ...
    def hazards(self, time: ArrayLike) -> Mapping[str, Floats]:
        """-ln R of each component of `diagram` at this time, which may be an array."""
        times = checked_times(time)
        return self._with_causes({name: life.hazard(times) for name, life in self._parts.items()})

    @overload
    def reliability(self, time: float) -> float: ...
    @overload
    def reliability(self, time: ArrayLike) -> float | AnyArray: ...
    def reliability(self, time: ArrayLike) -> float | AnyArray:
        """The chance that the system lasts so long. An array of times gives the curve."""
        self._warn_unless_coherent()
        return self.diagram.reliability({k: np.exp(-h) for k, h in self.hazards(time).items()})

    @overload
    def unreliability(self, time: float) -> float: ...
    @overload
    def unreliability(self, time: ArrayLike) -> float | AnyArray: ...
    def unreliability(self, time: ArrayLike) -> float | AnyArray:
        """The chance that the system has failed by this time, to full relative precision."""
        self._warn_unless_coherent()
        return self.diagram.unreliability({k: -np.expm1(-h) for k, h in self.hazards(time).items()})

    def _warn_unless_coherent(self) -> None:
        if not self._stated.coherent:
            warnings.warn(_NOT_COHERENT, UserWarning, stacklevel=3)

    @functools.cached_property
    def repaired(self) -> RepairedSystem:
        """Its availability in time, failure frequency, reliability and mean time to failure, with repair."""
        return RepairedSystem(self._stated, self.diagram, self._parts, self._groups)

    @functools.cached_property
    def mttf(self) -> float:
        """The mean time to failure, ∫R(t)dt, with no repair. It is infinite if the system may never fail."""
        require_coherent(self._stated, "the mean time to failure")
        return mean_life(lambda times: np.asarray(self.reliability(times)))

    @property
    def unrepaired(self) -> list[str]:
        """The components that fail in time and are neither repaired nor tested."""
        return [name for name, life in self._parts.items() if life.ages]

    @functools.cached_property
    def _long_run(self) -> tuple[float, float]:
        if self.unrepaired:
            raise InputError(
                f"the availability needs an mttr for {', '.join(self.unrepaired[:12])}"
            )
        has_tests = any(
            isinstance(life, FormulaPart) or life.schedules for life in self._parts.values()
        )
        if has_tests or not all(group.is_beta_factor for group in self._groups.values()):
            return long_run(self.repaired)
        downtimes = {name: life.downtime_hazard() for name, life in self._parts.items()}
        hazards = self._with_causes(downtimes)
        causes = []
        fixed: dict[str, tuple[str, ...]] = {}
        for cause, (names, beta) in (
            item for group in self._groups.values() for item in group.events.items()
        ):
            lives = {k: self._parts[k] for k in names if self.lives[k].unreliability is None}
            # With a member that has a fixed chance of failure, the cause has one too. Those that
            # are repaired share their failures besides, which is on the safe side.
            if len(lives) < len(names):
                fixed[cause] = names
            if len(lives) < 2:
                continue
            rate = beta * min(life.mean_rate for life in lives.values())
            if not rate:
                continue
            members = {
                name: repairs.RepairableMember(
                    life.mean_rate - rate, life.mttr or 0.0, life.quantity
                )
                for name, life in lives.items()
            }
            hazards |= {k: x.quantity * math.log1p(x.rate * x.mttr) for k, x in members.items()}
            causes.append(repairs.RepairedCause(cause, rate, members))
        return repairs.steady_state(with_events(self._stated, fixed), hazards, causes)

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


def has_repair(system: Lifetimes) -> bool:
    """Whether some part is repaired or tested."""
    return any(part.is_repaired for part in system._parts.values())


def event_chances(
    system: Lifetimes, time: float, draws: NumberDraws | None, repair: bool
) -> dict[str, Floats]:
    """The chance that each component of its diagram is failed. With ``draws``, there is one for each."""
    lives = {k: part_of(life, draws) for k, life in system.lives.items()}
    times = np.asarray(time, float)
    if repair:
        groups = system._groups
        if shared := [
            k for k, own in groups.items() if any(lives[m].is_repaired for m in own.members)
        ]:
            warnings.warn(SHARED_OUT.format(", ".join(shared)), ApproximationWarning, stacklevel=2)
        with np.errstate(divide="ignore"):
            hazards = {name: -np.log1p(-life.state(times)[0]) for name, life in lives.items()}
    else:
        hazards = {name: life.hazard(times) for name, life in lives.items()}
    return {name: -np.expm1(-hazard) for name, hazard in system._with_causes(hazards).items()}

"""The probabilities and mean times that ``jaxrel system`` prints, each with its unit and its meaning."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

from jaxrel._systems.model import SystemModel
from jaxrel.cli._output import print_table, print_text
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.types import Floats
from jaxrel.problems.systems.lifetimes import Lifetimes, has_repair
from jaxrel.problems.systems.repaired import ApproximationWarning

_DIGITS, _ROUGH_DIGITS = 4, 2
_SINGULAR_UNITS = ("time unit", "second", "minute", "hour", "day", "week", "month", "year")
# Each figure's key in JSON, and its title.
_TITLES = {
    "reliability": "reliability",
    "unreliability": "unreliability",
    "mttf": "mean time to failure",
    "reliability_with_repair": "reliability",
    "unreliability_with_repair": "unreliability",
    "mttf_with_repair": "mean time to failure",
    "availability_at_time": "availability at that time",
    "unavailability_at_time": "unavailability at that time",
    "mean_unavailability": "mean unavailability until then",
    "availability": "availability in the long run",
    "unavailability": "unavailability in the long run",
    "failure_frequency": "failure frequency in the long run",
}


class Figure(NamedTuple):
    key: str
    value: float
    with_repair: bool
    is_approximate: bool = False


def probability_text(value: float, complement: float, digits: int = _DIGITS) -> str:
    """So many digits of the smaller of a probability and its complement."""
    if not 0 < complement < value:
        return f"{value:.{digits}g}"
    places = digits - 1 - math.floor(math.log10(complement))
    return f"{value:.{places}f}" if places <= 12 else f"1 - {complement:.{digits}g}"


class SystemFigures:
    """What can be said of a system in time. ``notes`` names each approximation, and each figure left out."""

    def __init__(self, stated: SystemModel) -> None:
        self._stated = stated
        self.figures: list[Figure] = []
        self.notes: list[str] = []
        if (lifetimes := stated.lifetimes) is not None:
            self._add(False, mttf=lambda: lifetimes.mttf)
            if has_repair(lifetimes):
                self._add_repaired(lifetimes, stated.time)
            elif not lifetimes.unrepaired:
                self._add_long_run(lifetimes)

    def _add(self, with_repair: bool, **figures: Callable[[], Floats]) -> None:
        for key, compute in figures.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", ApproximationWarning)
                try:
                    value = float(compute())
                except InputError as reason:
                    self.notes.append(
                        f"There is no {_TITLES[key]}{' with repair' if '_with_' in key else ''}: {reason}."
                    )
                    return
            rough = [own for own in caught if own.category is ApproximationWarning]
            self.notes += [str(own.message) for own in rough]
            for other in (own for own in caught if own not in rough):
                warnings.warn(other.message, stacklevel=2)
            self.figures.append(Figure(key, value, with_repair, bool(rough)))

    def _add_long_run(self, lifetimes: Lifetimes) -> None:
        self._add(
            True,
            availability=lambda: lifetimes.availability,
            unavailability=lambda: lifetimes.unavailability,
        )

    def _add_repaired(self, lifetimes: Lifetimes, time: float | None) -> None:
        repaired = lifetimes.repaired
        self.notes.append("A repair waits for no other, and leaves the part as new.")
        if time is None:
            self._add(True, mttf_with_repair=lambda: repaired.mttf)
        else:
            self._add(
                True,
                reliability_with_repair=lambda: repaired.reliability(time),
                unreliability_with_repair=lambda: repaired.unreliability(time),
                mttf_with_repair=lambda: repaired.mttf,
            )
            self._add(
                True,
                availability_at_time=lambda: repaired.availability(time),
                unavailability_at_time=lambda: repaired.unavailability(time),
                mean_unavailability=lambda: repaired.mean_unavailability(time),
            )
        if not lifetimes.unrepaired:
            self._add_long_run(lifetimes)
            self._add(True, failure_frequency=repaired.failure_frequency)
        if len(lifetimes.diagram.components) > len(lifetimes.lives):
            self.notes.append(
                "After a common cause, each member is repaired in its own exponential time."
            )

    def fields(self) -> dict[str, object]:
        """For JSON, with every digit."""
        stated = self._stated
        fields: dict[str, object] = {
            "coherent": stated.diagram.coherent,
            "counts_repair": stated.counts_repair,
        }
        if stated.lifetimes is None:
            return fields
        fields |= {"time": stated.time, "time_unit": stated.time_unit or None}
        fields |= {figure.key: figure.value for figure in self.figures}
        approximate = [figure.key for figure in self.figures if figure.is_approximate]
        return fields | {"approximate": approximate, "notes": list(dict.fromkeys(self.notes))}

    def print(self, reliability: float, unreliability: float) -> None:
        """Those two are of the components as the model states them, or NaN."""
        stated = self._stated
        unit = stated.time_unit or "time unit"
        units = f"{unit}s" if unit in _SINGULAR_UNITS else unit
        figures = list(self.figures)
        if not math.isnan(reliability):
            # A fault tree with repairs gives the state at that time, and not survival until then.
            keys = (
                ("availability_at_time", "unavailability_at_time")
                if stated.counts_repair
                else ("reliability", "unreliability")
            )
            known = {figure.key for figure in figures}
            figures[:0] = [
                Figure(k, v, stated.counts_repair)
                for k, v in zip(keys, (reliability, unreliability), strict=True)
                if k not in known
            ]
        values = {figure.key: figure.value for figure in figures}
        counts_repair = any(figure.with_repair for figure in figures)
        rows = [] if stated.time is None else [("mission time", f"{stated.time:,.12g} {units}", "")]
        for key, value, with_repair, is_approximate in figures:
            digits = _ROUGH_DIGITS if is_approximate else _DIGITS
            text = probability_text(value, values.get(f"un{key}", 0), digits)
            if key.startswith("mttf"):
                text = (
                    f"{float(f'{value:.{digits}g}'):,.9g} {units}"
                    if math.isfinite(value)
                    else "infinite"
                )
            elif key == "failure_frequency":
                text += f" per {unit}"
            meaning = ("with repair" if with_repair else "without repair") if counts_repair else ""
            rows.append(
                (_TITLES[key], text, f"{meaning}, approximate" if is_approximate else meaning)
            )
        if rows:
            print_table(rows)
        notes = self.notes if stated.diagram.coherent else [_NOT_COHERENT, *self.notes]
        if notes:
            print_text("\n" + "\n".join(dict.fromkeys(notes)))


_NOT_COHERENT = (
    "The system is not coherent: a failure can make it work again. So its probability is that of its "
    "state at one time, and not of its having lasted."
)

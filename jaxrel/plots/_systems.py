"""Pictures of systems."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrel._systems.allocation import Allocation
from jaxrel._systems.importance import FORMULAS
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.plots._canvas import COLOURS, canvas, finish, ranked_bars, text
from jaxrel.problems.systems.diagram import require_coherent
from jaxrel.problems.systems.lifetimes import Lifetimes
from jaxrel.problems.systems.repaired import times_to_draw

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def importance(
    table: "pd.DataFrame", measure: str = "birnbaum", ax: "Axes | None" = None
) -> "Figure":
    """Rank the components by one column of the table that `jaxrel.importance` gives."""
    measure = checks.choose("measure", measure, table.columns)
    ax = ranked_bars(ax, list(table.index), table[measure].to_numpy())
    ax.set_xlabel(table.attrs.get("formulas", FORMULAS).get(measure, measure))
    return finish(ax, f"Importance of the components: {measure.replace('_', ' ')}")


def budget_curve(curve: Allocation, ax: "Axes | None" = None) -> "Figure":
    """Draw what `jaxrel.allocate` gives for an array of budgets, or of targets."""
    if np.ndim(curve.reliability) != 1:
        raise InputError("budget_curve needs the allocation for a flat array of budgets or targets")
    spent = np.asarray(curve.budget if curve.target is None else curve.use[curve.resource])
    feasible = np.asarray(curve.feasible)
    order = np.argsort(spent)
    ax = canvas(ax)
    fails = np.asarray(curve.unreliability)[feasible]
    # Reliabilities that differ in the number of nines look alike on a plain axis.
    nines = len(fails) > 0 and 0 < 30 * fails.min() < fails.max()
    shown = np.asarray(curve.unreliability if nines else curve.reliability)
    ax.plot(spent[order], shown[order], color="#BBBBBB", zorder=1)
    for kind, marker, colour in zip(
        ("proven", "exhaustive", "best found"), "so^", COLOURS, strict=False
    ):
        if (chosen := np.asarray(curve.optimality) == kind).any():
            ax.scatter(spent[chosen], shown[chosen], 22, colour, marker=marker, label=kind)
    ax.set(xlabel=text(f"budget of {curve.resource}"), yscale="log" if nines else "linear")
    ax.set_ylabel("unreliability" if nines else "reliability")
    if len(fails):
        ax.legend(frameon=False)
    missing = np.count_nonzero(~feasible)
    note = (
        f"{missing} of the {len(order)} points have no design within the limits." if missing else ""
    )
    return finish(ax, "The best design for each budget", note)


def reliability_curve(
    system: Lifetimes, time: float | None = None, ax: "Axes | None" = None
) -> "Figure":
    """Draw the reliability over time, and mark the mission ``time`` and the mean time to failure."""
    if not isinstance(system, Lifetimes):
        raise InputError(f"reliability_curve needs a jaxrel.Lifetimes, not {system!r}")
    require_coherent(system.diagram, "a curve of the reliability")
    mission = 0 if time is None else checks.real_number("time", time, 0)
    mean = system.mttf if np.isfinite(system.mttf) else 0
    end = max(2.5 * mean, 1.25 * mission)
    if not end:
        raise InputError("this system has no mean time to failure to set the scale: give a time")
    ax = canvas(ax)
    times = np.linspace(0, end, 256)
    ax.plot(times, system.reliability(times), color=COLOURS[0])
    marks = {"mission": (mission, "o"), "mean time to failure": (mean, "s")}
    for (label, (when, marker)), colour in zip(marks.items(), COLOURS[1:], strict=False):
        if when:
            value = system.reliability(when)
            shown = f"{value:.6g}" if value < 0.9999 else f"1 - {system.unreliability(when):.3g}"
            ax.plot(
                when,
                value,
                marker,
                color=colour,
                clip_on=False,
                label=f"{label}, {when:.5g}: R = {shown}",
            )
    ax.set(xlabel="time", ylabel="reliability", xlim=(0, end), ylim=(0, 1.02))
    ax.legend(frameon=False)
    return finish(ax, "Reliability over time, without repair")


def unavailability_curve(
    system: Lifetimes, time: float | None = None, ax: "Axes | None" = None
) -> "Figure":
    """Draw the unavailability with repairs and proof tests up to ``time``, and its mean until then."""
    if not isinstance(system, Lifetimes):
        raise InputError(f"unavailability_curve needs a jaxrel.Lifetimes, not {system!r}")
    repaired = system.repaired
    times = times_to_draw(
        repaired, None if time is None else checks.real_number("time", time, 0, strict=True)
    )
    mean = repaired.mean_unavailability(times[-1])
    ax = canvas(ax)
    ax.plot(times, repaired.unavailability(times), color=COLOURS[0], linewidth=1)
    ax.axhline(mean, color=COLOURS[1], linestyle="--", label=f"mean, {mean:.3g}")
    ax.set(xlabel="time", ylabel="unavailability", xlim=(0, times[-1]))
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
    ax.ticklabel_format(axis="y", scilimits=(-2, 3))
    ax.legend(frameon=False, loc="upper right")
    return finish(ax, "Unavailability over time, with repair")

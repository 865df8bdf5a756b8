"""Pictures of systems."""

from typing import Any

import numpy as np

from jaxrel._systems.allocate import Allocation
from jaxrel._systems.importance import FORMULAS
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.plots._canvas import COLOURS, canvas, finish, ranked_bars, text


def importance(table: Any, measure: str = "birnbaum", ax: Any = None) -> Any:
    """Rank the components by one column of the table that `jaxrel.importance` gives."""
    measure = checks.choose("measure", measure, table.columns)
    ax = ranked_bars(ax, list(table.index), table[measure].to_numpy())
    ax.set_xlabel(FORMULAS.get(measure, measure))
    return finish(ax, f"Importance of the components: {measure.replace('_', ' ')}")


def budget_curve(curve: Allocation, ax: Any = None) -> Any:
    """Draw what `jaxrel.allocate` gives for an array of budgets, or of targets."""
    if np.ndim(curve.reliability) != 1:
        raise InputError("budget_curve needs the allocation for a flat array of budgets or targets")
    spent = curve.budget if curve.target is None else curve.use[curve.resource]
    order, ax = np.argsort(spent), canvas(ax)
    fails = curve.unreliability[curve.feasible]
    # Reliabilities that differ in the number of nines look alike on a plain axis.
    nines = len(fails) > 0 and 0 < 30 * fails.min() < fails.max()
    shown = curve.unreliability if nines else curve.reliability
    ax.plot(spent[order], shown[order], color="#BBBBBB", zorder=1)
    for kind, marker, colour in zip(
        ("proven", "exhaustive", "best found"), "so^", COLOURS, strict=False
    ):
        if (chosen := curve.optimality == kind).any():
            ax.scatter(spent[chosen], shown[chosen], 22, colour, marker=marker, label=kind)
    ax.set(xlabel=text(f"budget of {curve.resource}"), yscale="log" if nines else "linear")
    ax.set_ylabel("unreliability" if nines else "reliability")
    if len(fails):
        ax.legend(frameon=False)
    missing = np.count_nonzero(~curve.feasible)
    note = f"{missing} of the {len(order)} points have no design within the limits." * bool(missing)
    return finish(ax, "The best design for each budget", note)

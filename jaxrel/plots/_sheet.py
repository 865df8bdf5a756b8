"""One sheet with a panel for each problem of a study."""

import math
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from jaxrel._study.data import StudyData
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.plots._canvas import new_figure
from jaxrel.plots._studies import convergence

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PanelPlot = Callable[[StudyData, str, "Axes"], object]
_PANEL_INCHES = 3.2, 2.3
_INFEASIBLE = re.compile(r" \(\d+ infeasible\)$")


def sheet(
    study: StudyData,
    plot: PanelPlot = convergence,
    *,
    columns: int | None = None,
) -> "Figure":
    """A panel for each problem, with one legend. Each panel has its own scales.

    Args:
        study: Use `Study.select` for only some of its problems.
        plot: Called as ``plot(study, problem, ax)``, as `convergence`, `boxes`, `diversity`,
            `exploration` and `multiple_comparisons` can be.
        columns: By default at most four.
    """
    problems = list(study.table.problem.unique())
    if not problems:
        raise InputError("the study holds no runs")
    if columns is None:
        columns = min(math.ceil(math.sqrt(len(problems))), 4)
    columns = checks.whole_number("columns", columns)
    rows = math.ceil(len(problems) / columns)
    figure = new_figure(_PANEL_INCHES[0] * max(columns, 2), _PANEL_INCHES[1] * rows + 0.7)
    for place, problem in enumerate(problems, 1):
        plot(study, problem, figure.add_subplot(rows, columns, place))
    share_legend_and_labels(figure)
    return figure


def _common(texts: Sequence[str]) -> str:
    """What all these labels say before any bracket, or "" if they differ."""
    stems = {text.partition(" (")[0] for text in texts}
    return stems.pop() if len(stems) == 1 else ""


def share_legend_and_labels(figure: "Figure") -> None:
    """Say once for the whole figure what its panels have in common."""
    panels = figure.axes
    entries: dict[str, Artist] = {}
    across = _common([ax.get_xlabel() for ax in panels])
    up = _common([ax.get_ylabel() for ax in panels])
    titles = [ax.get_title("left").rpartition(": ") for ax in panels]
    subject = _common([title[2] if title[0] else "" for title in titles])
    for ax, title in zip(panels, titles, strict=True):
        ax.set_title(
            title[0] if subject else "\n".join(filter(None, title[::2])), loc="left", fontsize=9
        )
        ax.set_xlabel("" if across else ax.get_xlabel(), fontsize=7)
        ax.set_ylabel("" if up else ax.get_ylabel(), fontsize=7)
        ax.tick_params(which="both", labelsize=7)
        for axis in (ax.xaxis, ax.yaxis):
            axis.get_offset_text().set_fontsize(7)
        if ax.get_xscale() == "linear":
            ax.locator_params("x", nbins=4)
        if legend := ax.get_legend():
            texts = [text.get_text() for text in legend.get_texts()]
            names = [_INFEASIBLE.sub("", text) for text in texts]
            entries |= dict(zip(names, filter(None, legend.legend_handles), strict=True))
            # The counts of infeasible runs are this panel's own, so they stay in it.
            own = "\n".join(filter(_INFEASIBLE.search, texts))
            ax.text(1, 1, own, transform=ax.transAxes, ha="right", va="top", fontsize=6)
            legend.remove()
    if subject:
        figure.suptitle(subject[0].upper() + subject[1:], fontsize=11)
    if up:
        figure.supylabel(up, fontsize=10)
    if entries:
        # A legend and a label of the figure would overlap, so the label becomes the legend's title.
        figure.legend(
            list(entries.values()),
            list(entries),
            title=across or None,
            loc="outside lower center",
            ncols=min(len(entries), int(figure.get_figwidth() / 1.9)),
            frameon=False,
            fontsize=9,
        )
    elif across:
        figure.supxlabel(across, fontsize=10)

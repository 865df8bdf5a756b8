"""What all pictures share."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Paul Tol's palettes, which colour-blind readers can tell apart.
COLOURS = ("#4477AA", "#EE6677", "#228833", "#CCBB44", "#66CCEE", "#AA3377", "#555555", "#EE7733")
_DASHES = ("-", "--", ":", "-.")
_MOST_BARS = 25


class LineStyle(TypedDict):
    color: str
    linestyle: str


def canvas(ax: "Axes | None", width: float = 6.4, height: float = 4.2) -> "Axes":
    """The axes to draw on. matplotlib is slow to import, so that waits until here."""
    if ax is None:
        from jaxrel.plots._figure import NotebookFigure

        ax = NotebookFigure(figsize=(width, height), layout="constrained", dpi=130).subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(name: object) -> str:
    """A user's name, which must not be read as mathematics."""
    return str(name).replace("$", r"\$")


def style(index: int) -> LineStyle:
    """The colour and dashes of the line with this index, which differ from those of the others."""
    turn, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def finish(ax: "Axes", title: str, note: str = "") -> "Figure":
    """Set the title, and a note under the picture. Return the figure."""
    ax.set_title(text(title), loc="left", fontsize=11)
    if note:
        wrapped = textwrap.fill(text(note), 85)
        ax.annotate(
            wrapped,
            (0, 0),
            (0, -6),
            xycoords=("axes fraction", ax.xaxis.label),
            textcoords="offset points",
            va="top",
            fontsize=8,
            color="#994400",
        )
    # matplotlib types this as possibly a subfigure, which it is only for axes that a user made so.
    figure: Any = ax.figure
    return figure


def ranked_bars(
    ax: "Axes | None", names: Sequence[str], values: ArrayLike, colours: ArrayLike = COLOURS[0]
) -> "Axes":
    """The largest values as bars, the largest on top."""
    order = np.argsort(-np.asarray(values), kind="stable")[:_MOST_BARS]
    ax = canvas(ax, height=1.5 + 0.3 * len(order))
    heights, colours = np.asarray(values)[order], np.broadcast_to(colours, len(names))[order]
    bars = ax.barh(np.arange(len(order)), np.where(np.isfinite(heights), heights, 0), color=colours)
    ax.bar_label(bars, [f"{height:.3g}" for height in heights], padding=3, fontsize=8)
    ax.set_yticks(np.arange(len(order)), [text(names[index]) for index in order])
    ax.set_ylabel(f"the first {len(order)} of {len(names)}" if len(names) > len(order) else "")
    ax.margins(x=0.12)
    ax.invert_yaxis()
    return ax

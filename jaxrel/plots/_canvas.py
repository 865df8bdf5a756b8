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
# Each colour has its own dashes and marker too, so that a picture can be printed in grey.
Dashes = str | tuple[int, tuple[float, ...]]
_DASHES: tuple[Dashes, ...] = (
    "-",
    "--",
    ":",
    "-.",
    (0, (7, 1.5)),
    (0, (3, 1, 1, 1, 1, 1)),
    (0, (2, 3)),
    (0, (7, 1.5, 1.5, 1.5)),
)
_MARKERS = "os^DvPX*"
_MOST_BARS = 25
_LONGEST_NAME = 40


class LineStyle(TypedDict):
    color: str
    linestyle: Dashes


def new_figure(width: float, height: float) -> "Figure":
    """matplotlib is slow to import, so that waits until here."""
    from jaxrel.plots._figure import NotebookFigure

    return NotebookFigure(figsize=(width, height), layout="constrained", dpi=130)


def canvas(ax: "Axes | None", width: float = 6.4, height: float = 4.2) -> "Axes":
    """The axes to draw on."""
    if ax is None:
        ax = new_figure(width, height).subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(name: object) -> str:
    """A user's name, which must not be read as mathematics."""
    return str(name).replace("$", r"\$")


def label(name: object) -> str:
    """`text`, cut to fit a legend or an axis."""
    return text(str(name)[:_LONGEST_NAME])


def of_model(title: str, name: str) -> str:
    """A title that names the model and its mode, if they have names."""
    return (
        f"{name if len(name) <= _LONGEST_NAME else '…' + name[-_LONGEST_NAME:]}: {title[0].lower()}{title[1:]}"
        if name
        else title
    )


def style(index: int) -> LineStyle:
    """The colour and dashes of the line with this index, which differ from those of the others."""
    turn, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[(colour + turn) % len(_DASHES)]}


def marker(index: int) -> str:
    """The marker of the line with this index."""
    return _MARKERS[index % len(_MARKERS)]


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

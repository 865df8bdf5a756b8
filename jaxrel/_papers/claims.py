"""What a report opens with: the paper's main claims, our finding on each, and a picture."""

import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrel._reports.tables import ReportTable
from jaxrel.plots._canvas import COLOURS, canvas, finish, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HEADING = "Main claims"
_MARKERS = "osD^v"


class Claim(NamedTuple):
    """``finding`` is worded from this run's results. ``basis`` names the choices of ours behind it."""

    claim: str
    finding: str
    basis: str


class ClaimsTable(ReportTable):
    """A table in the files, and prose on the page."""

    def paragraphs(self) -> list[str]:
        return [
            f"Claim: {claim}\nFinding: {finding}\nThis rests on {basis}."
            for claim, finding, basis in self.frame.itertuples(index=False)
        ]

    def html(self) -> str:
        return "".join(
            f"<p><b>Claim: {html.escape(claim)}</b><br>Finding: {html.escape(finding)}<br>"
            f"<span class=note>This rests on {html.escape(basis)}.</span></p>"
            for claim, finding, basis in self.frame.itertuples(index=False)
        )


def claims_table(*claims: Claim) -> ClaimsTable:
    import pandas as pd

    return ClaimsTable("claims", HEADING, "", pd.DataFrame(claims))


def dot_plot(title: str, axis: str, series: Mapping[str, Mapping[str, float]]) -> "Figure":
    """A row for each name, and a marker for each series."""
    names = list(dict.fromkeys(name for own in series.values() for name in own))
    ax = canvas(None, 7, 1.9 + 0.3 * len(names))
    for index, (label, own) in enumerate(series.items()):
        offset = 0.16 * (index - (len(series) - 1) / 2)
        rows = np.array([names.index(name) for name in own]) + offset
        ax.plot(list(own.values()), rows, _MARKERS[index], color=COLOURS[index], label=label)
    ax.set_yticks(range(len(names)), list(map(text, names)))
    ax.set(xlabel=axis, ylim=(len(names) - 0.5, -0.5))
    ax.grid(axis="y", alpha=0.3)
    ax.figure.legend(loc="outside lower center", ncols=min(len(series), 3), frameon=False)
    return finish(ax, title)

"""What a report opens with: the paper's main claims, our finding on each, and a picture."""

import html
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrel._reports.tables import ReportTable
from jaxrel.plots._canvas import COLOURS, canvas, finish, text

HEADING = "Main claims"
_MARKERS = "osD^v"


class Claim(NamedTuple):
    """``finding`` is worded from this run's figures. ``basis`` names the choices of ours behind it."""

    claim: str
    finding: str
    basis: str


class Claims(ReportTable):
    """A table in the files, and prose on the page."""

    def paragraphs(self) -> list[str]:
        return [
            f"Claim: {claim}\nFinding: {finding}\nThis rests on {basis}."
            for claim, finding, basis in self.values()
        ]

    def html(self) -> str:
        return "".join(
            f"<p><b>Claim: {html.escape(claim)}</b><br>Finding: {html.escape(finding)}<br>"
            f"<span class=note>This rests on {html.escape(basis)}.</span></p>"
            for claim, finding, basis in self.values()
        )


def claimed(*claims: Claim) -> Claims:
    import pandas as pd

    return Claims("claims", HEADING, "", pd.DataFrame(claims))


def dots(title: str, axis: str, series: Mapping[str, Mapping[str, float]]) -> Any:
    """A row for each name, and a marker for each series."""
    names = list(dict.fromkeys(name for own in series.values() for name in own))
    ax = canvas(None, 7, 1.9 + 0.3 * len(names))
    for index, (label, own) in enumerate(series.items()):
        rows = np.array([names.index(name) for name in own]) + 0.16 * (
            index - (len(series) - 1) / 2
        )
        ax.plot(list(own.values()), rows, _MARKERS[index], color=COLOURS[index], label=label)
    ax.set_yticks(range(len(names)), list(map(text, names)))
    ax.set(xlabel=axis, ylim=(len(names) - 0.5, -0.5))
    ax.grid(axis="y", alpha=0.3)
    ax.figure.legend(loc="outside lower center", ncols=min(len(series), 3), frameon=False)
    return finish(ax, title)

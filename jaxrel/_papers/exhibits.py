"""What a report ends with: each of the paper's tables and figures, and where ours is."""

import html
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

from jaxrel._reports.page import Listing, PageItem, Picture, Signatures, anchor
from jaxrel._reports.tables import ReportTable

HEADING = "The paper's tables and figures"
DIAGRAM = "It is a diagram."
NOT_IN_A_QUICK_RUN = "A quick run leaves it out."


class Exhibit(NamedTuple):
    """A table or figure, by the paper's number.

    Attributes:
        ours: The names of our tables and pictures, separated by ", ". A * stands for any text.
        remark: Why it is left out, or what of it is.
    """

    number: str
    subject: str
    ours: str = ""
    remark: str = ""


class ExhibitsTable(ReportTable):
    """Its column ``ours`` has the ids of tables and pictures, which are links on the page."""

    def html(self) -> str:
        def link(target: str) -> str:
            return f'<a href="#{target}">{target.partition("-")[2].replace("-", " ")}</a>'

        rows = "\n".join(
            f'<tr class=first><td style="white-space: nowrap">{html.escape(number)}</td>'
            f"<td>{html.escape(subject)}</td>"
            f"<td>{', '.join(map(link, ours.split()))}</td><td>{html.escape(remark)}</td></tr>"
            for number, subject, ours, remark in self.frame.itertuples(index=False)
        )
        head = "".join(f"<th>{header}</th>" for header in self.headers)
        return f"<table><thead><tr>{head}</tr></thead>{rows}</table>"


def exhibits_table(
    exhibits: Iterable[Exhibit], items: Iterable[PageItem], quick: bool
) -> ExhibitsTable:
    import pandas as pd

    ids = {
        item.name: f"{'figure' if isinstance(item, Picture) else 'table'}-{anchor(item.name)}"
        for item in items
        if not isinstance(item, str | Listing | Signatures)
    }
    rows = []
    for number, subject, ours, remark in exhibits:
        found = [
            [ids[name] for name in ids if fnmatchcase(name, pattern)]
            for pattern in filter(None, ours.split(", "))
        ]
        assert quick or all(found), f"the report lacks what stands for {number}: {ours}"
        links = " ".join(target for targets in found for target in targets)
        rows.append((number, subject, links, NOT_IN_A_QUICK_RUN if ours and not links else remark))
    frame = pd.DataFrame(rows, columns=["in the paper", "subject", "ours", "remark"])
    return ExhibitsTable("exhibits", HEADING, "", frame)

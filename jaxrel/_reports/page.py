"""One self-contained HTML page, with its tables and figures as files beside it."""

import base64
import dataclasses
import gc
import html
import io
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

from jaxrel._reports.tables import ReportTable
from jaxrel._study.folder import write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: white; margin: 0 auto;
       max-width: 1240px; padding: 1.5rem 2rem 4rem; overflow-wrap: anywhere; }
h1 { margin-bottom: .3rem; } h2 { border-bottom: 2px solid #4477aa; margin-top: 2.5rem; }
h3 { margin: 1.6rem 0 .2rem; } p { max-width: 60rem; } nav a { margin-right: 1.2rem; color: #2b5a8a; }
.note { color: #556; margin: 0 0 .5rem; font-size: 14px; }
.alert { background: #fff3e0; border-left: 4px solid #ee7733; padding: .5rem .8rem; }
.scroll { overflow: auto; max-height: 46rem; } table { border-collapse: collapse; font-size: 13px; }
th, td { padding: .18rem .5rem; text-align: left; overflow-wrap: normal; vertical-align: top; }
th { position: sticky; top: 0; background: #e9eef5; } tr.first td { border-top: 1px solid #d5dbe4; }
.number { text-align: right; font-variant-numeric: tabular-nums; white-space: nowrap; }
.good { color: #17702a; } .bad { color: #b3261e; } .fair { color: #8a5a00; }
img { width: calc(50% - .5rem); min-width: min(26rem, 100%); margin: .6rem .5rem 0 0; vertical-align: top; }
img.wide { width: 100%; }
@media print { .scroll { max-height: none; } }
"""
_WIDE_INCHES = 9  # A wider figure has a row of the page to itself.


class Picture(NamedTuple):
    """``draw`` returns a matplotlib figure. It is called late, so that only one is in memory."""

    name: str
    draw: Callable[[], "Figure"]


class ExportableTable(Protocol):
    """A table that can write itself in each format. ``name`` is that of its files."""

    @property
    def name(self) -> str: ...
    def csv(self) -> bytes: ...
    def markdown(self) -> str: ...
    def latex(self) -> str: ...
    def html(self) -> str: ...


# Text is a paragraph.
PageItem = str | Picture | ExportableTable


def anchor(name: str) -> str:
    """The id of the table or picture with this name, which is also the stem of its files."""
    return re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:80]


def _figure_bytes(figure: "Figure", kind: str) -> bytes:
    import matplotlib

    # With no date and fixed ids, the same study gives the same bytes.
    dateless = {"Date" if kind == "svg" else "CreationDate": None}
    with (
        matplotlib.rc_context({"svg.hashsalt": "jaxrel", "svg.fonttype": "none"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        content = io.BytesIO()
        figure.savefig(content, format=kind, metadata=dateless)
    return content.getvalue()


@dataclasses.dataclass
class Page:
    """``sections`` holds the paragraphs, pictures and tables under each heading."""

    title: str
    opening: list[str]
    alerts: list[str] = dataclasses.field(default_factory=list)
    sections: dict[str, Sequence[PageItem]] = dataclasses.field(default_factory=dict)

    @property
    def tables(self) -> list[ReportTable]:
        return [
            item
            for items in self.sections.values()
            for item in items
            if isinstance(item, ReportTable)
        ]

    def write(self, folder: Path, kind: str = "svg") -> Path:
        taken: set[str] = set()

        def path(place: str, name: str) -> Path:
            """A user's name becomes a safe file name that no other has."""
            stem = anchor(name)
            while f"{place}/{stem}" in taken:
                stem += "-2"
            taken.add(f"{place}/{stem}")
            return folder / place / stem

        def render(item: PageItem) -> str:
            if isinstance(item, str):
                return f"<p>{html.escape(item)}</p>"
            if not isinstance(item, Picture):
                stem = path("tables", item.name)
                write_whole(stem.with_suffix(".csv"), item.csv())
                write_whole(stem.with_suffix(".md"), item.markdown().encode())
                write_whole(stem.with_suffix(".tex"), item.latex().encode())
                return f'<div id="table-{stem.name}">{item.html()}</div>'
            gc.collect(1)  # The last figure is full of reference cycles, so only this frees it.
            figure = item.draw()
            drawing = _figure_bytes(figure, "svg")
            stem = path("figures", item.name)
            write_whole(
                stem.with_suffix(f".{kind}"),
                drawing if kind == "svg" else _figure_bytes(figure, kind),
            )
            source = "data:image/svg+xml;base64," + base64.b64encode(drawing).decode()
            wide = " class=wide" if figure.get_figwidth() > _WIDE_INCHES else ""
            return (
                f'<img id="figure-{stem.name}" alt="{html.escape(item.name)}"{wide} src="{source}">'
            )

        title = html.escape(self.title)
        sections = {heading: items for heading, items in self.sections.items() if items}
        parts = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>",
            *map(render, self.opening),
            *(f"<p class=alert>{html.escape(alert)}</p>" for alert in self.alerts),
            "<nav>"
            + " ".join(f'<a href="#part{n}">{html.escape(h)}</a>' for n, h in enumerate(sections))
            + "</nav>",
        ]
        for number, (heading, items) in enumerate(sections.items()):
            parts += [
                f'<h2 id="part{number}">{html.escape(heading)}</h2>',
                "".join(map(render, items)),
            ]
        write_whole(folder / "report.html", "\n".join([*parts, "</html>\n"]).encode())
        return folder / "report.html"

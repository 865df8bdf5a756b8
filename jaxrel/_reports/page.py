"""One self-contained HTML page. Its tables and figures can be written as files beside it too."""

import base64
import dataclasses
import gc
import html
import io
import os
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

from jaxrel._reports.tables import ReportTable
from jaxrel._study.folder import write_whole
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.files import write_atomically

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
pre { background: #f4f6f9; padding: .6rem .8rem; white-space: pre-wrap; font-size: 13px; }
.sign { display: flex; gap: 2rem; margin-top: 3.5rem; break-inside: avoid; }
.sign span { flex: 1; border-top: 1px solid #1c2430; font-size: 13px; }
@page { margin: 16mm; }
@media print {
  body { font-size: 10pt; padding: 0; } nav { display: none; } .note { font-size: 8.5pt; }
  .scroll { max-height: none; overflow: visible; } table, pre { font-size: 8.5pt; }
  th { position: static; } img { min-width: 0; } tr, img { break-inside: avoid; }
  h2 { margin-top: 1.2rem; } h2, h3, h2 + p, .note { break-after: avoid; } .note { break-inside: avoid; }
}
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


class Listing(NamedTuple):
    """Formulas or code, shown as they were written."""

    text: str


class Signatures(NamedTuple):
    """Lines to fill in by hand."""

    labels: tuple[str, ...] = ("Prepared by", "Checked by", "Date")


# Text is a paragraph.
PageItem = str | Listing | Signatures | Picture | ExportableTable


def checked_page_path(path: str | os.PathLike[str]) -> Path:
    """Refuse a path before the work starts, so that no result is lost to it and no input overwritten."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (
        ".html",
        ".htm",
    ):
        raise InputError(f"a report needs the name of a file that ends in .html, not {str(path)!r}")
    if Path(path).is_dir() or not Path(path).parent.is_dir():
        raise InputError(f"a report needs a file in a folder that exists, not {path}")
    return Path(path)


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
        """Write report.html into a folder, with each table and figure in files of its own."""
        write_whole(folder / "report.html", self._html(folder, kind))
        return folder / "report.html"

    def write_alone(self, path: Path) -> Path:
        content = self._html(None, "svg")
        try:
            write_atomically(path, content)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        return path

    def _html(self, folder: Path | None, kind: str) -> bytes:
        taken: set[str] = set()

        def path(place: str, name: str) -> Path:
            """A user's name becomes a safe file name that no other has."""
            stem = anchor(name)
            while f"{place}/{stem}" in taken:
                stem += "-2"
            taken.add(f"{place}/{stem}")
            return (folder or Path()) / place / stem

        def render(item: PageItem) -> str:
            if isinstance(item, str):
                return f"<p>{html.escape(item)}</p>"
            if isinstance(item, Listing):
                return f"<pre>{html.escape(item.text)}</pre>"
            if isinstance(item, Signatures):
                lines = "".join(f"<span>{html.escape(label)}</span>" for label in item.labels)
                return f"<div class=sign>{lines}</div>"
            if not isinstance(item, Picture):
                stem = path("tables", item.name)
                if folder is not None:
                    write_whole(stem.with_suffix(".csv"), item.csv())
                    write_whole(stem.with_suffix(".md"), item.markdown().encode())
                    write_whole(stem.with_suffix(".tex"), item.latex().encode())
                return f'<div id="table-{stem.name}">{item.html()}</div>'
            gc.collect(1)  # The last figure is full of reference cycles, so only this frees it.
            figure = item.draw()
            drawing = _figure_bytes(figure, "svg")
            stem = path("figures", item.name)
            if folder is not None:
                content = drawing if kind == "svg" else _figure_bytes(figure, kind)
                write_whole(stem.with_suffix(f".{kind}"), content)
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
        return "\n".join([*parts, "</html>\n"]).encode(errors="replace")

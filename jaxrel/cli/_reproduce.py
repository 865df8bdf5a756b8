"""``jaxrel reproduce``."""

import importlib
from pathlib import Path
from typing import Annotated

import typer

from jaxrel._papers import claims, exhibits, verdicts
from jaxrel._papers.reproduction import Reproduction
from jaxrel._reports.page import Page
from jaxrel._reports.tables import ReportTable
from jaxrel.cli._output import JsonFlag, option, print_json, print_text, print_titled
from jaxrel.cli._study import Scheduler
from jaxrel.kernels import checks

_PAPERS = ("hssatlbo", "slcoa", "ciaoa", "bso", "refined-form")
_QUICK = "This is a quick run, with few runs and only some of the cases. Do not quote its verdicts."
_LONGEST_SHOWN = 100


def reproduce(
    paper: Annotated[str, typer.Argument(help=f"One of {', '.join(_PAPERS)}, or all.")],
    out: Annotated[Path, option("The folder for the report. Running again resumes it.")],
    quick: Annotated[bool, option("Run a small version, to try it out.", "--quick")] = False,
    runs: Annotated[int | None, option("In place of the paper's number of runs.")] = None,
    seed: Annotated[int, typer.Option(help="Of all the runs.")] = 0,
    scheduler: Scheduler = None,
    as_json: JsonFlag = False,
) -> None:
    """Rerun a paper's experiments, answer its claims, and set our figures beside its own."""
    paper = checks.choose("paper", paper, (*_PAPERS, "all"))
    runs = runs if runs is None else checks.whole_number("--runs", runs, 2)
    results: dict[str, dict[str, object]] = {}
    for name in _PAPERS if paper == "all" else (paper,):
        reproduction = Reproduction(
            out / name if paper == "all" else out,
            quick,
            runs,
            checks.whole_number("seed", seed, 0),
            scheduler,
        )
        page = _build_page(name, reproduction)
        path = page.write(reproduction.folder)
        tables = {table.name: table.frame.to_dict("records") for table in page.tables}
        results[name] = {"paper": name, "quick": quick, "report": str(path), "tables": tables}
        if not as_json:
            _print_page(page, path)
    if as_json:
        print_json(results if paper == "all" else results[paper])


def _build_page(name: str, reproduction: Reproduction) -> Page:
    paper = importlib.import_module(f"jaxrel._papers.{name.replace('-', '_')}")
    alerts = [_QUICK] if reproduction.quick else []
    if reproduction.runs:
        alerts.append(f"We made {reproduction.runs} runs, in place of the paper's number.")
    title = f"{paper.TITLE} (quick)" if reproduction.quick else paper.TITLE
    page = Page(title, [], alerts, paper.reproduce(reproduction))
    counts = verdicts.count_verdicts(page.tables)
    page.sections = {
        claims.HEADING: page.sections.pop(claims.HEADING),
        "Verdicts": [paper.SETTINGS, *counts],
        **page.sections,
    }
    items = [item for section in page.sections.values() for item in section]
    page.sections[exhibits.HEADING] = [
        exhibits.exhibits_table(paper.EXHIBITS, items, reproduction.quick)
    ]
    return page


def _print_page(page: Page, path: Path) -> None:
    """The claims come last, where they stay on the screen."""
    settings, *items = page.sections["Verdicts"]
    counts = [item for item in items if isinstance(item, ReportTable)]
    print_text(f"{page.title}\n{settings}")
    opening, *tables, _ = page.tables  # The last is a list of links.
    for table in (*tables[len(counts) :], *counts):
        if len(table.frame) and ("verdict" in table.frame or len(table.frame) <= _LONGEST_SHOWN):
            print_titled(table)
    assert isinstance(opening, claims.ClaimsTable)
    print_text("\n\n".join(["", claims.HEADING, *opening.paragraphs()]))
    print_text("\n".join(["", *page.alerts, f"Wrote {path}, with its tables as CSV beside it"]))

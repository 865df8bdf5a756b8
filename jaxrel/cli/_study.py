"""``jaxrel study`` and ``jaxrel report``."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

import jaxrel
from jaxrel._files import load
from jaxrel._study import report as reports
from jaxrel.cli._output import JsonFlag, option, print_json, print_starred, print_text, print_titled

Reference = Annotated[str | None, option("The algorithm to test against. By default the first.")]
Errors = Annotated[bool, option("Show the errors from the best known values.", "--errors")]
Scheduler = Annotated[str | None, option("The address of a Dask scheduler to run on.")]


def study(
    file: Annotated[Path, typer.Argument(help="A TOML file that names problems and algorithms.")],
    out: Annotated[Path, option("The study's folder. Running again resumes it.")],
    runs: Annotated[int | None, option("In place of the file's number.")] = None,
    scheduler: Scheduler = None,
    as_json: JsonFlag = False,
    errors: Errors = False,
    wait: Annotated[
        float, typer.Option(help="Seconds to wait while a cluster has no worker.")
    ] = 3600,
) -> None:
    """Run every algorithm on every problem, and compare them."""
    plan = load(file, "study") | ({} if runs is None else {"runs": runs})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".* cells failed|.* is damaged")
        result = jaxrel.run_study(**plan, out=out, scheduler=scheduler, wait=wait)
    _print_study(result, None, errors, as_json, {})
    if not as_json and len(result.table):
        print_text(f"\nFor the tests and the figures: jaxrel report {out}")
    if len(result.failures) or not result.table.feasible.any():
        raise typer.Exit(1)


def report(
    folder: Annotated[Path, typer.Argument(help="A study's folder.")],
    reference: Reference = None,
    figures: Annotated[str, typer.Option(help="svg or pdf.")] = "svg",
    as_json: JsonFlag = False,
    errors: Errors = False,
    ioh: Annotated[
        Path | None, option("Write the histories into this folder, for IOHanalyzer.")
    ] = None,
    cec: Annotated[
        Path | None, option("Write a competition's result files into this folder.")
    ] = None,
) -> None:
    """Write a study's HTML report, tables and figures into its folder."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".* planned runs|.* is damaged")
        result = jaxrel.load_study(folder)
    page = result.report(reference=reference, figures=figures) if len(result.table) else None
    if ioh is not None and page is not None:
        result.to_ioh(ioh)
    if cec is not None and page is not None:
        result.to_cec(cec)
    _print_study(result, reference, errors, as_json, {"report": page and str(page)})
    if page is None:
        raise typer.Exit(1)
    if not as_json:
        print_text(f"\nWrote {page}, with its tables and figures beside it")


def _print_study(
    result: jaxrel.Study,
    reference: str | None,
    errors: bool,
    as_json: bool,
    extra_fields: dict[str, object],
) -> None:
    if as_json:
        frames = {
            "table": result.table,
            "summary": result.summary().reset_index(),
            "failures": result.failures,
        }
        about = {
            key: getattr(result, key) for key in ("settings", "environments", "missing", "damaged")
        }
        print_json(
            {key: frame.to_dict("records") for key, frame in frames.items()} | about | extra_fields
        )
        return
    if len(result.table):
        print_text("\n".join(reports.setup_lines(result)))
        analysis = reports.StudyAnalysis(result, reference)
        print_titled(analysis.summary_table())
        for table in analysis.bias():
            print_titled(table)
        print_text("")
        print_starred(analysis.paper_table(errors).text)
        print_text(f"\n{analysis.conclusion()}")
    for alert in reports.alerts(result):
        print_text(f"\nNote: {alert}")

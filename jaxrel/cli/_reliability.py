"""``jaxrel reliability``."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

import jaxrel
from jaxrel import _files
from jaxrel._reports.analysis import (
    Analysis,
    AnalysisSettings,
    FirstOrder,
    SecondOrder,
    against_target,
    agreement,
)
from jaxrel._structural.arguments import as_limit_state
from jaxrel._structural.form_result import FormResult, design_point_columns, order_note_of
from jaxrel._structural.modes_result import ModesResult, mode_columns
from jaxrel._structural.probability import METHODS
from jaxrel._structural.probability_result import ProbabilityResult
from jaxrel.cli._output import (
    CsvOption,
    JsonFlag,
    ReportOption,
    cell,
    option,
    print_json,
    print_readings,
    print_table,
    print_text,
    readings,
    save,
    units_read,
    write_csv,
)
from jaxrel.cli._sweep import refuse_overwriting, report_sweep
from jaxrel.kernels import checks
from jaxrel.kernels.algorithms.coa import other_reading
from jaxrel.kernels.structural import hlrf
from jaxrel.problems.structural.design import checked_target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxrel._files.models.source import Record
    from jaxrel._files.models.sweep import SweepTable

_FORM_FIELDS = (
    *("beta", "pf", "beta_range", "design_point", "u", "alpha", "importance"),
    *("converged", "status", "message", "calls", "method", "pf_doubtful"),
)


def reliability(
    model: Annotated[str, typer.Argument(help="A TOML file, or a name such as structural/rp8.")],
    method: Annotated[
        str, typer.Option(help="Of FORM (auto, ihlrf, pso, ...), or of the sampled check.")
    ] = "auto",
    sampling: Annotated[
        str | None,
        option(f"One of {', '.join(METHODS)}, none. By default auto, or none in a sweep."),
    ] = None,
    cov: Annotated[float, typer.Option(help="The check's coefficient of variation.")] = 0.02,
    max_calls: Annotated[int | None, option("The cap on the check's calls.")] = None,
    seed: Annotated[int, typer.Option(help="Of the search and the samples.")] = 0,
    sorm: Annotated[bool, option("Add the second-order probability.", "--sorm")] = False,
    plots: Annotated[Path | None, option("Write pictures into this folder.")] = None,
    sweep: Annotated[Path | None, option("A table with a row of parameters for each case.")] = None,
    csv: CsvOption = None,
    as_json: JsonFlag = False,
    beta: Annotated[float | None, option("The target index to judge the result by.")] = None,
    report: ReportOption = None,
) -> None:
    """Find the reliability index by FORM, and check its probability by sampling."""
    loaded, record = _files.named(model, "limit state")
    state = as_limit_state(loaded)
    cases = None if sweep is None else _read_sweep(sweep, state, record, plots, csv)
    state = state if cases is None else cases.model
    if sampling is None:
        sampling = "auto" if cases is None else "none"
    method = checks.choose("method", method, (*hlrf.METHODS, *jaxrel.algorithms.names(), *METHODS))
    if method in METHODS[1:]:
        method, sampling = "auto", method
    sampling = checks.choose("sampling method", sampling, (*METHODS, "none"))
    if cases is not None and (report is not None or beta is not None):
        raise jaxrel.InputError(
            "--report and --beta are for one case, so they cannot go with --sweep"
        )
    target = None if beta is None else float(checked_target("--beta", beta))
    settings = AnalysisSettings(method, sampling, cov, max_calls, sorm, seed)
    analysis = settings.analyse(state, path=plots is not None or report is not None)
    _, first, second, sampled = analysis
    if cases is not None:
        about = {"model": state.name, "caveat": state.caveat} | readings(record)
        report_sweep(cases, about, _columns(first, second, sampled), as_json, csv)
        if sampled is None and not as_json:
            print_text("pf is FORM's approximation. --sampling auto checks each row.")
        if not as_json:
            print_readings(record)
        raise typer.Exit(0 if _has_answer(first).any() else 1)
    verdict = None if sampled is None else agreement(first, sampled)
    judged = None if target is None else against_target(target, first, sampled)
    if as_json:
        fields = _fields(first) | {"sorm": second and _fields(second)}
        about = {"model": state.name, "source": state.source, "caveat": state.caveat}
        if judged is not None:
            fields["target"] = {"beta": target, "verdict": judged.word, "reason": judged.reason}
        print_json(about | fields | {"sampled": sampled, "verdict": verdict} | readings(record))
    else:
        _report(analysis)
        if verdict:
            print_text(f"\n{verdict}")
        if judged is not None:
            print_text(f"\nThe target β = {target:g} is {judged.word}: {judged.reason}.")
        print_readings(record)
    if csv is not None:
        write_csv(csv, _columns(first, second, sampled))
    if plots is not None:
        draw(analysis, plots)
    if report is not None:
        from jaxrel._reports.reliability_page import reliability_page

        reliability_page(analysis, settings, target, None, units_read(record)).write_alone(report)
    if not _has_answer(first):
        raise typer.Exit(1)


def _has_answer(first: FirstOrder) -> np.ndarray | np.bool_:
    """Whether each entry has an index, for every mode."""
    modes = first.modes.values() if isinstance(first, ModesResult) else [first]
    return np.asarray([mode.converged for mode in modes]).all(axis=0)


def _fields(result: FirstOrder | SecondOrder) -> dict[str, object]:
    """A result as JSON shows it."""
    if isinstance(result, FormResult):
        points = [point._asdict() for point in result.design_points]
        return {name: getattr(result, name) for name in _FORM_FIELDS} | {"design_points": points}
    fields = {k: v for k, v in vars(result).items() if k not in ("form", "_caveat")}
    if isinstance(result, ModesResult):
        fields["modes"] = {name: _fields(own) for name, own in result.modes.items()}
    return fields


def _columns(
    first: FirstOrder, second: SecondOrder | None, sampled: ProbabilityResult | None
) -> dict[str, np.ndarray]:
    """The results as flat columns, with a row for each entry."""
    columns = {name: getattr(first, name) for name in ("beta", "pf", "status", "converged")}
    if isinstance(first, FormResult) and first.best_case is not None:
        columns["best_case.beta"] = first.best_case.beta
    if second is not None:
        columns |= {f"sorm.{name}": getattr(second, name) for name in ("pf", "status")}
    if sampled is not None:
        columns |= {f"sampled.{name}": getattr(sampled, name) for name in ("pf", "cov", "status")}
    if isinstance(first, ModesResult):
        columns |= mode_columns(first)
    else:
        columns |= design_point_columns(first)
        columns["pf_doubtful"] = first.pf_doubtful
    return {name: np.atleast_1d(column) for name, column in columns.items()}


def _read_sweep(
    path: Path,
    state: jaxrel.LimitState,
    record: "Record | None",
    plots: Path | None,
    csv: Path | None,
) -> "SweepTable":
    from jaxrel._files.models.sweep import read_sweep

    if plots is not None:
        raise jaxrel.InputError("--plots draws one case, so it cannot go with --sweep")
    refuse_overwriting(path, csv)
    return read_sweep(path, state, record.constants.spent if record else ())


def _row(
    title: str, result: FirstOrder | SecondOrder | ProbabilityResult, with_calls: bool
) -> tuple[object, ...]:
    interval, digits = "", 7
    if isinstance(result, ProbabilityResult):
        interval = "{:.4g} to {:.4g}".format(*result.interval)
        digits = 4
    calls = f"{result.calls:,}" if with_calls else ""
    name = f"{title} ({result.method})"
    return name, cell(result.beta, digits), cell(result.pf, 4), interval, calls, result.status


def _report(analysis: Analysis) -> None:
    state, first, results = analysis.state, analysis.first, analysis.results
    worst = ", at the worst values of the intervals" if state.interval_names else ""
    count = len(state.random_names)
    noun = "variables" if count > 1 else "variable"
    print_text(f"{state.name}: {count} random {noun}{worst}")
    remarks = other_reading([first.method])
    for line in filter(None, (state.source and f"Source: {state.source}", state.caveat, *remarks)):
        print_text(line)
    rows = [_row(title, result, with_calls=True) for title, result in results.items()]
    for title, result in results.items():
        if isinstance(result, FormResult | ProbabilityResult) and result.best_case is not None:
            rows.append(_row(f"{title}, best case", result.best_case, with_calls=False))
    print_table(rows, "method", "index", "pf", "95% interval", "calls", "status")

    if isinstance(first, ModesResult):
        _report_modes(state, first)
    else:
        _report_points(state, first)
    any_mode = next(iter(analysis.modes.values()))
    if meaning := any_mode.importance_note.removesuffix(order_note_of(any_mode)):
        print_text(f"\n{meaning.strip()}")
    for title, result in results.items():
        message = result.message.removesuffix(state.caveat).strip()
        if message and (result.status != "converged" or "\n" in message or title == "FORM"):
            print_text(f"\n{title[0].upper()}{title[1:]}: {message}")


def _variable_row(first: FormResult, name: str, variable: object) -> tuple[str, ...]:
    """A variable's name, what it is, its value at the design point, its α and its importance."""
    kind = repr(variable) if hasattr(variable, "parameters") else "constant"
    x = first.design_point[name]
    if isinstance(variable, jaxrel.Vector):
        return (
            name,
            kind,
            f"{x.min():.4g} to {x.max():.4g}",
            "",
            f"{first.importance[name].sum():.4f}",
        )
    if name in first.alpha:
        return name, kind, cell(x, 7), f"{first.alpha[name]:z.4f}", f"{first.importance[name]:.4f}"
    return name, kind, cell(x, 7), "", ""


def _report_points(state: jaxrel.LimitState, first: FormResult, title: str = "variable") -> None:
    if not math.isnan(first.beta):
        table = [_variable_row(first, name, variable) for name, variable in state.variables.items()]
        print_table(table, title, "", "design point", "alpha", "importance")
    if first.status == "several":
        points = [
            (
                cell(point.beta, 7),
                ", ".join(f"{n} = {point.x.entries()[n]:.6g}" for n in state.random_names[:30]),
            )
            for point in first.design_points[:8]
        ]
        print_table(points, "index", f"{len(points)} of {len(first.design_points)} design points")


def _report_modes(state: jaxrel.LimitState, first: ModesResult[FormResult]) -> None:
    rows = [
        (
            name,
            cell(own.beta, 7),
            cell(own.pf, 4),
            own.status,
            *(cell(r, 3) for r in row.round(3) + 0),
        )
        for (name, own), row in zip(first.modes.items(), first.correlation, strict=True)
    ]
    print_table(rows, "mode", "index", "pf", "status", *(f"ρ {name}" for name in first.modes))
    if first.bounds is not None and not math.isnan(first.pf):
        print_text("\nBounds on FORM's pf: {:.4g} to {:.4g}".format(*first.bounds))
    for name, own in first.modes.items():
        _report_points(state, own, f"variable, in {name}")
        if own.pf_doubtful:
            print_text(f"\nThe mode {name}: {own.message.removesuffix(state.caveat).strip()}")


def _figures(state: jaxrel.LimitState, first: FormResult) -> dict[str, "Figure"]:
    figures = {} if first.path is None else {"convergence": jaxrel.plots.form_convergence(first)}
    if not math.isnan(first.beta):
        figures["importance"] = jaxrel.plots.form_importance(first)
    if state.dim == 2:
        figures["limit-state"] = jaxrel.plots.limit_state(state, first)
    return figures


def draw(analysis: Analysis, folder: Path) -> None:
    state, first, _, sampled = analysis
    if sampled is not None:
        save({"sampling": jaxrel.plots.sampling_convergence(sampled, first)}, folder)
    if not isinstance(first, ModesResult):
        save(_figures(state, first), folder)
        return
    for number, (name, own) in enumerate(first.modes.items(), 1):
        figures = _figures(state.mode(name), own)
        label = re.sub(r"\W+", "-", name)
        save({f"{number}-{label}-{kind}": figure for kind, figure in figures.items()}, folder)
    if state.dim == 2 and not state.interval_names:
        save({"limit-state": jaxrel.plots.limit_state(state, first)}, folder)

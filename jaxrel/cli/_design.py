"""``jaxrel design``."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, TypedDict

import numpy as np
import typer

import jaxrel
from jaxrel import _files
from jaxrel._design.rbdo import METHODS, as_design_problem
from jaxrel._design.result import DesignResult, design_columns, problem_of
from jaxrel._reports.analysis import Analysis, AnalysisSettings
from jaxrel._structural import probability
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
from jaxrel.kernels.checks import InputError

_FIELDS = (
    *("value", "feasible", "status", "ok", "message", "beta", "indices", "targets"),
    *("sampled_indices", "calls", "search_calls", "method", "exact_gradients", "seed"),
)


class _Checking(TypedDict):
    check: bool
    correct: bool
    sampling: str
    cov: float | None
    max_calls: int | None


def design(
    model: Annotated[str, typer.Argument(help="A TOML file, or a name such as rbdo/youn-choi.")],
    beta: Annotated[
        list[float] | None,
        option("The target index, in place of the model's. Repeat it for several."),
    ] = None,
    method: Annotated[str, typer.Option(help=f"One of {', '.join(METHODS)}.")] = "pma",
    starts: Annotated[int, typer.Option(help="Search from this many designs.")] = 1,
    check: Annotated[bool, option("Sample each mode at the design.", "--check")] = False,
    correct: Annotated[bool, option("Correct the design by those samples.", "--correct")] = False,
    sampling: Annotated[
        str,
        typer.Option(help=f"One of {', '.join(probability.METHODS)}. A report also takes none."),
    ] = "auto",
    cov: Annotated[float | None, option("The coefficient of variation of the samples.")] = None,
    max_calls: Annotated[int | None, option("The cap on the calls of each sample.")] = None,
    seed: Annotated[int, typer.Option(help="Of the starts, the global FORM and the samples.")] = 0,
    report: ReportOption = None,
    plots: Annotated[Path | None, option("Write pictures into this folder.")] = None,
    csv: CsvOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Find the cheapest design that reaches a target reliability index."""
    loaded, record = _files.named(model, "design")
    stated = as_design_problem(loaded, np.squeeze(beta) if beta else None, None, ())
    if stated.beta is None:
        raise InputError("give the target index, as beta = 3.8 in the file or as --beta 3.8")
    # The report of one design has a sampled check, which the printed result should show too.
    by_mode = stated.beta if isinstance(stated.beta, Mapping) else {"": stated.beta}
    is_single = not any(np.ndim(target) for target in by_mode.values())
    if report is not None and sampling == "none" and not (check or correct):
        sampling = "auto"
    elif report is not None and is_single:
        check = True
    options = _Checking(
        check=check, correct=correct, sampling=sampling, cov=cov, max_calls=max_calls
    )
    if stated.has_cost:
        best = jaxrel.rbdo(stated, method=method, starts=starts, seed=seed, **options)
    elif (method, starts) != ("pma", 1):
        raise InputError("--method and --starts are for a model with a cost")
    else:
        best = jaxrel.inverse_form(stated, seed=seed, **options)
    if as_json:
        print_json(_fields(best) | readings(record))
    else:
        _print(best)
        print_readings(record)
    if csv is not None:
        write_csv(csv, design_columns(best))
    if plots is not None:
        _draw(best, plots)
    if report is not None:
        from jaxrel._reports.design_page import design_page

        design_page(best, AnalysisSettings(sampling="none"), None, units_read(record)).write_alone(
            report
        )
    raise typer.Exit(0 if np.any(best.feasible & np.isfinite(best.value)) else 1)


def _fields(best: DesignResult) -> dict[str, object]:
    fields: dict[str, object] = {"model": problem_of(best).name, "x": best.named}
    fields |= {name: getattr(best, name) for name in _FIELDS}
    if not best.shape:
        fields |= {
            "pf": best.form.pf,
            "design_point": {k: own.design_point for k, own in best.modes.items()},
            "sampled": best.sampled,
        }
    return fields


def _print(best: DesignResult) -> None:
    stated = problem_of(best)
    print_text(
        f"{stated.name}: design by {best.method}, in {np.sum(best.search_calls):,} calls before the checks"
    )
    values = best.named | ({"cost": best.value} if stated.has_cost else {})
    if best.shape:
        columns = {"target": np.asarray(best.targets).min(axis=-1), **values, "index": best.beta}
        rows = zip(*columns.values(), best.status, strict=True)
        print_table([[cell(value, 7) for value in row] for row in rows], *columns, "status")
    else:
        print_table([(name, cell(value, 7)) for name, value in values.items()])
        modes = [
            (
                name,
                cell(best.targets[name]),
                cell(best.indices[name], 6),
                cell(best.sampled_indices[name], 4),
                own.status,
            )
            for name, own in best.modes.items()
        ]
        print_table(modes, "mode", "target", "FORM's index", "sampled index", "FORM's status")
        if len(modes) > 1:
            sampled = "" if best.sampled is None else f", and {best.sampled.beta:z.4g} by sampling"
            print_text(
                f"\nThe whole structure has the index {cell(best.form.beta, 4)} by FORM{sampled}."
            )
    print_text(
        f"\n{best.message.replace('correct=True', '--correct').replace('check=True', '--check')}"
    )


def _draw(best: DesignResult, folder: Path) -> None:
    from jaxrel.cli._reliability import draw

    if best.shape:
        save({"cost": jaxrel.plots.cost_curve(best)}, folder)
    else:
        draw(Analysis(best.state, best.form, None, best.sampled), folder)

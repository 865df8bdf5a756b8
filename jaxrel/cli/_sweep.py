"""``jaxrel reliability --sweep``."""

import collections
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxrel
from jaxrel.cli._output import apart, cell, print_json, print_table, print_text, write_csv

if TYPE_CHECKING:
    from jaxrel._files.sweep import SweepTable

_ROWS_SHOWN, _INPUTS_SHOWN, _FAULTS_SHOWN = 30, 6, 5


def result_columns(first: jaxrel.FormResult, second: Any, sampled: Any) -> dict[str, Any]:
    """The results as flat columns, with a row for each entry."""
    columns = {name: getattr(first, name) for name in ("beta", "pf", "status", "converged")}
    if first.best_case is not None:
        columns["best_case.beta"] = first.best_case.beta
    if second is not None:
        columns |= {f"sorm.{name}": getattr(second, name) for name in ("pf", "status")}
    if sampled is not None:
        columns |= {f"sampled.{name}": getattr(sampled, name) for name in ("pf", "cov", "status")}
    for field in ("design_point", "importance"):
        columns |= {f"{field}.{name}": value for name, value in getattr(first, field).items()}
    return {name: np.atleast_1d(column) for name, column in columns.items()}


def report_sweep(
    sweep: "SweepTable", solved: dict[str, Any], as_json: bool, csv: Path | None
) -> None:
    results = {name: _spread(column, sweep.sound) for name, column in solved.items()}
    faults = [sweep.faults.get(index, "") for index in range(len(sweep.lines))]
    inputs = {**sweep.labels, **sweep.numbers}
    if as_json:
        about = {"model": sweep.state.name, "caveat": sweep.state.caveat}
        nested: dict[str, Any] = {}
        for name, column in results.items():
            group, dot, key = name.partition(".")
            (nested.setdefault(group, {}) if dot else nested)[key or name] = column
        print_json({**about, "row": sweep.lines, "inputs": inputs, **nested, "error": faults})
    else:
        _print(sweep, results)
    if csv is not None:
        given = apart(inputs, {"row", "error", *results}, "input.")
        write_csv(csv, {"row": sweep.lines, **given, **results, "error": faults})


def _spread(column: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """Put the results among the rows that were not solved."""
    blank: Any = {"f": np.nan, "b": False}.get(column.dtype.kind, "invalid")
    whole = np.full(len(sound), blank, object if blank == "invalid" else column.dtype)
    whole[sound] = column
    return whole


def _print(sweep: "SweepTable", results: dict[str, Any]) -> None:
    count = len(sweep.lines)
    print_text(
        f"{sweep.state.name}: {count:,} row{'s' * (count > 1)}, which set {', '.join(sweep.numbers)}"
    )
    for line in (sweep.labels and f"Not read: {', '.join(sweep.labels)}", sweep.state.caveat):
        if line:
            print_text(line)
    inputs = [*list(sweep.labels.items())[:1], *sweep.numbers.items()][:_INPUTS_SHOWN]
    hidden = ("converged", "design_point.", "importance.")
    columns: list[tuple[str, Any]] = [("row", sweep.lines), *inputs]
    columns += [(name, column) for name, column in results.items() if not name.startswith(hidden)]
    rows = [
        [
            cell(column[index], 4 if name.endswith(("pf", ".cov")) else 7)[:30]
            for name, column in columns
        ]
        for index in range(min(count, _ROWS_SHOWN))
    ]
    print_table(rows, *(name for name, _ in columns))
    if count > _ROWS_SHOWN:
        print_text(f"... and {count - _ROWS_SHOWN:,} more. --csv FILE or --json gives them all.")
    statuses = collections.Counter(results["status"].tolist())
    print_text("\n" + ", ".join(f"{status}: {times:,}" for status, times in statuses.items()))
    for index in sorted(sweep.faults)[:_FAULTS_SHOWN]:
        print_text(f"Row {sweep.lines[index]}: {sweep.faults[index]}")
    if "sampled.pf" not in results:
        print_text("pf is FORM's approximation. --sampling auto checks each row.")

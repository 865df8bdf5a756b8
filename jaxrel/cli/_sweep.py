"""The report of ``--sweep``, for ``jaxrel reliability`` and ``jaxrel run``."""

import collections
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel._results import prefix_clashes
from jaxrel.cli._output import cell, print_json, print_table, print_text, write_csv
from jaxrel.kernels.checks import InputError

if TYPE_CHECKING:
    from jaxrel._files.models.sweep import SweepTable

_ROWS_SHOWN = 30
_INPUTS_SHOWN = 6
_COLUMNS_SHOWN = 16
_FAULTS_SHOWN = 5

_Column = tuple[str, Sequence[object] | np.ndarray]  # with its heading


def refuse_overwriting(table: Path, csv: Path | None) -> None:
    if csv is not None and csv.resolve() == table.resolve():
        raise InputError(f"--csv would overwrite the sweep's own table, {table}")


def report_sweep(
    sweep: "SweepTable",
    about: Mapping[str, object],
    solved: Mapping[str, np.ndarray],
    as_json: bool,
    csv: Path | None,
    only_in_csv: dict[str, np.ndarray] | None = None,
) -> None:
    """Print the table with its results, and write it to ``csv``.

    ``about`` names the model, and may hold a caveat. ``solved`` has columns of results, with an
    entry for each row of the table that has no fault.
    """
    results = {name: _fill_unsolved(column, sweep.sound) for name, column in solved.items()}
    faults = [sweep.faults.get(index, "") for index in range(len(sweep.lines))]
    inputs: dict[str, Iterable[object]] = {**sweep.labels, **sweep.numbers}
    if as_json:
        nested: dict[str, Any] = {}
        for name, column in results.items():
            group, dot, key = name.partition(".")
            (nested.setdefault(group, {}) if dot else nested)[key or name] = column
        print_json({**about, "row": sweep.lines, "inputs": inputs, **nested, "error": faults})
    else:
        _print_report(sweep, about, results)
    if csv is not None:
        last = {"error": faults} | (only_in_csv or {})
        given = prefix_clashes(inputs, {"row", *results, *last}, "input.")
        write_csv(csv, {"row": sweep.lines, **given, **results, **last})


def _fill_unsolved(column: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """A column for all rows, with a blank in each that was not solved."""
    blank = {"f": np.nan, "b": False, "i": 0}.get(column.dtype.kind, "invalid")
    whole = np.full(len(sound), blank, object if blank == "invalid" else column.dtype)
    whole[sound] = column
    return whole


def _print_report(
    sweep: "SweepTable", about: Mapping[str, object], results: dict[str, np.ndarray]
) -> None:
    count = len(sweep.lines)
    noun = "rows" if count > 1 else "row"
    print_text(f"{about['model']}: {count:,} {noun}, which set {', '.join(sweep.numbers)}")
    if sweep.labels:
        print_text(f"Not read: {', '.join(sweep.labels)}")
    if caveat := about.get("caveat"):
        print_text(str(caveat))
    first_label = list(sweep.labels.items())[:1]
    inputs: list[_Column] = [*first_label, *sweep.numbers.items()]
    hidden = (
        "converged",
        "design_point.",
        "importance.",
        "violation",
        "evaluations",
        "slack.",
        "pf_doubtful",
    )
    columns: list[_Column] = [("row", sweep.lines), *inputs[:_INPUTS_SHOWN]]
    columns += [(name, column) for name, column in results.items() if not name.startswith(hidden)]
    columns = columns[:_COLUMNS_SHOWN]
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
    curved = results.get("pf_doubtful", False) & (results["status"] == "converged")
    if rows_at_fault := np.array(sweep.lines)[curved].tolist():
        listed = ", ".join(map(str, rows_at_fault[:_ROWS_SHOWN]))
        print_text(
            f"pf is doubtful in {len(rows_at_fault):,} converged rows, as the surface is far from flat: {listed}"
        )
    for index in sorted(sweep.faults)[:_FAULTS_SHOWN]:
        print_text(f"Row {sweep.lines[index]}: {sweep.faults[index]}")

"""A table of runs from anywhere, as the plain columns that the statistics read.

A table may have been through CSV, or be joined from several that had different columns. So any
column may hold text or gaps, and what is said of a problem in some of its rows holds for all.
"""

import contextlib
import re
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

import numpy as np

from jaxrel.kernels.checks import InputError

if TYPE_CHECKING:
    import pandas as pd

CELL = ["problem", "algorithm"]
# What is known of a problem, and what is taken where no row says.
_PROBLEM_DEFAULTS = {
    "dim": None,
    "maximize": False,
    "best_known": np.nan,
    "source": "",
    "twin_of": None,
}
KNOWN_COLUMNS = (
    *CELL,
    "value",
    "run",
    "feasible",
    "violation",
    "evaluations",
    "pairing",
    *_PROBLEM_DEFAULTS,
)
_SPELLINGS = {"dimension": "dim", "dimensions": "dim", "maximise": "maximize"}
_FLAG_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_WITH_DIM = re.compile(r"(.*) \(D=(\d+)\)", re.DOTALL)
# Numbers this close, relatively, are the same, as pandas drops some last digits in a CSV file.
_SAME_NUMBER = 1e-10


def with_dim(name: Hashable, dim: float) -> str:
    """The label of a problem that a study has in several dimensions."""
    return f"{name} (D={dim:.0f})"


def without_dim(label: Hashable) -> tuple[Hashable, float]:
    """The name in a label, and its dimension or NaN."""
    match = _WITH_DIM.fullmatch(label) if isinstance(label, str) else None
    return (match[1], float(match[2])) if match else (label, np.nan)


def _first_row(faulty: np.ndarray) -> int | None:
    return int(faulty.argmax()) if faulty.any() else None


def _parse_number(entry: object) -> float:
    if isinstance(entry, str):
        return float(entry.strip() or "nan")
    if np.asarray(entry).dtype.kind in "bcmM":
        raise ValueError
    return float(entry)  # type: ignore[arg-type]


def _parse_flag(entry: object) -> float:
    word = str(entry).strip().lower()
    number = _FLAG_WORDS[word] if word in _FLAG_WORDS else _parse_number(word)
    if number not in (0, 1) and not np.isnan(number):
        raise ValueError
    return number


def _parse_column(
    table: "pd.DataFrame", name: str, convert: Callable[[object], float], wanted: str
) -> np.ndarray:
    """A column as floats, with NaN where it says nothing."""
    floats = np.full(len(table), np.nan)
    if name not in table:
        return floats
    present = table[name].notna().to_numpy()
    for row, entry in zip(np.flatnonzero(present), table[name][present].tolist(), strict=True):
        try:
            floats[row] = convert(entry)
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"the column {name} must hold {wanted}, but row {row} has {entry!r}"
            ) from None
    return floats


def _number_column(table: "pd.DataFrame", name: str) -> np.ndarray:
    if name in table and table[name].dtype.kind in "iuf":
        return table[name].to_numpy(float, na_value=np.nan)
    return _parse_column(table, name, _parse_number, "numbers")


def _flag_column(table: "pd.DataFrame", name: str) -> np.ndarray:
    if name in table and table[name].dtype.kind == "b":
        return table[name].to_numpy(float, na_value=np.nan)
    return _parse_column(table, name, _parse_flag, "True or False")


def _with_usual_headings(table: "pd.DataFrame") -> "pd.DataFrame":
    """A column such as "Dimension" or "Feasible" is read too, where the usual one says nothing."""
    in_index = [name for name in table.index.names if name in KNOWN_COLUMNS and name not in table]
    table = (table.reset_index(in_index) if in_index else table).reset_index(drop=True)
    for heading in table.columns:
        name = re.sub(r"[\s-]+", "_", str(heading).strip().lower())
        name = _SPELLINGS.get(name, name)
        if name not in KNOWN_COLUMNS:
            continue
        if table[heading].ndim > 1:
            raise InputError(f"the table has two columns called {heading}")
        if name not in table:
            table[name] = table[heading]
        elif name != heading:
            # A row that has both may be of a problem with a variable called "Value".
            table[name] = table[name].astype(object).where(table[name].notna(), table[heading])
    return table


def _name_column(table: "pd.DataFrame", column: str) -> np.ndarray:
    """A name that was a number in one source and text in another is one name."""
    codes, distinct = table[column].factorize()
    if (row := _first_row(codes < 0)) is not None:
        raise InputError(f"row {row} of the table names no {column}")
    names = np.empty(len(distinct), object)
    names[:] = distinct.tolist()
    if any(isinstance(name, str) for name in names):
        texts = [str(name) for name in names]
        first = {text.strip(): text for text in reversed(texts)}
        names[:] = [first[text.strip()] for text in texts]
    return names[codes]


def _label_by_dim(table: "pd.DataFrame") -> "pd.DataFrame":
    """One name in several dimensions is several problems, labelled as `run_study` labels them."""
    dims = _number_column(table, "dim")
    if (row := _first_row((dims < 1) | (dims > np.floor(dims)) | np.isinf(dims))) is not None:
        raise InputError(f"the column dim must hold whole numbers, but row {row} has {dims[row]:g}")
    labels = table.problem.to_numpy(object, copy=True)
    codes, distinct = table.problem.factorize()
    parts = [without_dim(label) for label in distinct]
    in_label = np.array([dim for _, dim in parts], float)[codes]
    if (row := _first_row(np.abs(dims - in_label) > 0)) is not None:
        raise InputError(f"row {row} is of the problem {labels[row]}, but its dim is {dims[row]:g}")
    dims = np.fmax(dims, in_label)
    names = table.problem.map(dict(zip(distinct, (name for name, _ in parts), strict=True)))
    for name, rows in names.groupby(names, sort=False).indices.items():
        stated = np.unique(dims[rows][~np.isnan(dims[rows])])
        if len(stated) == 1:
            dims[rows] = stated[0]
        elif len(stated) and len(blank := rows[np.isnan(dims[rows])]):
            raise InputError(
                f"the table has {name} with dim {' and '.join(f'{dim:g}' for dim in stated)}, "
                f"and row {blank[0]}, of {table.algorithm[blank[0]]}, does not say which it is"
            )
        if len(stated) > 1 or not np.isnan(in_label[rows]).all():
            for dim in stated:
                labels[rows[dims[rows] == dim]] = with_dim(name, dim)
    return table.assign(problem=labels, dim=dims)


def _problem_table(table: "pd.DataFrame") -> "pd.DataFrame":
    """A row for each problem. Rows that contradict each other are refused."""
    stated = table.reindex(columns=["problem", *_PROBLEM_DEFAULTS]).assign(
        maximize=_flag_column(table, "maximize"), best_known=_number_column(table, "best_known")
    )
    grouped = stated.groupby("problem", sort=False)
    for name, show in (("maximize", bool), ("best_known", float)):
        least, most = grouped[name].min(), grouped[name].max()
        disagreeing = least.index[most - least > _SAME_NUMBER * most.abs()]
        if len(disagreeing):
            problem = disagreeing[0]
            raise InputError(
                f"the rows of {problem} disagree: {name} is {show(least[problem])} in some, and "
                f"{show(most[problem])} in others"
            )
    problems = grouped.first()
    for name in ("source", "twin_of"):
        problems[name] = (
            problems[name].astype(object).where(problems[name].notna(), _PROBLEM_DEFAULTS[name])
        )
    for twin, name in problems.twin_of.dropna().items():
        if (label := with_dim(without_dim(name)[0], problems.dim[twin])) in problems.index:
            problems.loc[twin, "twin_of"] = label
    dims = [None if np.isnan(dim) else int(dim) for dim in problems.dim]
    return problems.assign(
        dim=np.array(dims, object if None in dims else int), maximize=problems.maximize == 1
    )


def _are_whole(numbers: np.ndarray) -> bool:
    return bool(np.isfinite(numbers).all() and (numbers == np.floor(numbers)).all())


def _run_numbers(table: "pd.DataFrame") -> "pd.Series":
    """Runs that have none are numbered after the others of their cell."""
    given = table.reindex(columns=[*CELL, "run"])
    with contextlib.suppress(InputError):  # runs may have names, too
        numbers = _number_column(given, "run")
        if not (np.abs(numbers) >= 2**53).any():  # a seed may be too long for a float
            given["run"] = numbers
    unnumbered = given[given.run.isna()].groupby(CELL).cumcount()
    if given.run.dtype.kind != "f":
        return given.run.astype(object).fillna(unnumbered) if len(unnumbered) else given.run
    last = given.groupby(CELL).run.transform("max").fillna(-1)
    runs = given.run.fillna(last + 1 + unnumbered)
    return runs.astype(int) if _are_whole(runs.to_numpy()) else runs


def _result_columns(table: "pd.DataFrame") -> dict[str, np.ndarray]:
    """A run with a value is feasible unless its row says otherwise."""
    value, violation = _number_column(table, "value"), _number_column(table, "violation")
    stated = _flag_column(table, "feasible")
    if (row := _first_row((violation < 0) & (stated != 1))) is not None:
        raise InputError(
            f"row {row} has the violation {violation[row]:g}. It must be 0 for a feasible run, and "
            "above 0 for any other"
        )
    feasible = np.where(np.isnan(stated), ~(violation > 0), stated == 1) & np.isfinite(value)
    spent = _number_column(table, "evaluations")
    return {
        "value": value,
        "feasible": feasible,
        "evaluations": spent.astype(int) if _are_whole(spent) else spent,
        "violation": np.where(feasible & np.isnan(violation), 0, violation),
    }


def problem_columns_by_row(
    table: "pd.DataFrame", problems: "pd.DataFrame"
) -> dict[str, "pd.Series"]:
    """The columns that let a table be read without its study."""
    names = ["dim", "maximize", "best_known"]
    if problems.twin_of.notna().any():
        names.append("twin_of")
    return {name: table.problem.map(problems[name]) for name in names}


def read_runs(given: "pd.DataFrame") -> tuple["pd.DataFrame", "pd.DataFrame"]:
    """The table with all the usual columns, and a row for each of its problems."""
    import pandas as pd

    table = _with_usual_headings(given) if isinstance(given, pd.DataFrame) else pd.DataFrame()
    for name in (*CELL, "value"):
        if name not in table:
            raise InputError(f"a Study needs a DataFrame with the column {name}")
    table = _label_by_dim(table.assign(**{name: _name_column(table, name) for name in CELL}))
    problems = _problem_table(table)
    table = table.assign(
        run=_run_numbers(table), **_result_columns(table), **problem_columns_by_row(table, problems)
    )
    repeats = table[table.duplicated([*CELL, "run"])]
    if len(repeats):
        row = next(repeats.itertuples())
        raise InputError(
            f"the table has two rows for one run of an algorithm on a problem: run {row.run} of "
            f"{row.algorithm} on {row.problem}"
        )
    return table, problems

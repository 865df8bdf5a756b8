"""Tables and JSON on standard output, notes on standard error, and results in files."""

import contextlib
import dataclasses
import io
import json
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxrel._reports import tables
from jaxrel.kernels.checks import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxrel._files.models.source import Record

_MOST_ROWS_SHOWN = 60
JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]


def option(help: str, *names: str) -> typer.models.OptionInfo:
    return typer.Option(*names, help=help, show_default=False)


def _check_csv_path(path: Path | None) -> Path | None:
    # The path is checked before the work starts, so that no result is lost to it.
    if path is not None and (path.is_dir() or not path.parent.is_dir()):
        raise InputError(f"--csv needs a file in a folder that exists, not {path}")
    return path


CsvOption = Annotated[
    Path | None,
    typer.Option("--csv", help="Write the results to this file too.", callback=_check_csv_path),
]


def _check_report_path(path: Path | None) -> Path | None:
    if path is None:
        return None
    from jaxrel._reports.page import checked_page_path

    return checked_page_path(path)


ReportOption = Annotated[
    Path | None,
    typer.Option("--report", help="Write a report to this HTML file.", callback=_check_report_path),
]


@contextlib.contextmanager
def plain_notes() -> Iterator[None]:
    """Show warnings as notes on standard error, without Python's file and line."""
    with warnings.catch_warnings():
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("default", category)
        warnings.showwarning = lambda message, *_, **__: print(f"note: {message}", file=sys.stderr)
        yield


def _console() -> Console:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "backslashreplace":
        # A user's name may have letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    # A pipe has no width to fit, and wrapping would cut its numbers in two.
    width = None if sys.stdout.isatty() else 200
    return Console(markup=False, highlight=False, emoji=False, width=width)


def print_text(text: str) -> None:
    _console().print(text)


def print_starred(write: Callable[[int], str]) -> None:
    """Print a text that is written for the terminal's width. A number between stars is in bold."""
    console = _console()
    text = Text(write(console.width))
    text.highlight_regex(r"\*[-\d.e]+\*", "bold")
    console.print(text)


def print_table(rows: Iterable[Sequence[object]], *headers: str) -> None:
    """Print a blank line and a table. Floats get 12 digits."""
    table = Table(box=box.SIMPLE_HEAD, show_header=bool(headers), show_edge=False, pad_edge=False)
    texts = [[cell(value) for value in row] for row in rows]
    for header in headers or [""] * len(texts[0]):
        table.add_column(header, overflow="fold")
    for row in texts:
        table.add_row(*row)
    console = _console()
    with console.capture() as captured:
        console.print(table)
    print("", *(line.rstrip() for line in captured.get().splitlines()), sep="\n")


def print_titled(table: tables.ReportTable) -> None:
    print_text(f"\n{table.title}")
    if len(table.frame):
        print_table(table.cells(), *table.headers)
    print_text(table.note)


def print_readings(record: "Record | None") -> None:
    """Show each table of a model as it was understood."""
    if record is None:
        return
    for table in record.tables:
        rows = table["rows"]
        sheet = f", sheet {table['sheet']}" if table["sheet"] else ""
        keys = list(dict.fromkeys(key for row in rows.values() for key in row))
        keys.sort(key=lambda key: key == "unit")
        print_text(f"\nAs read from {table['table']}{sheet}")
        shown = [(name, *(rows[name].get(key, "") for key in keys)) for name in rows]
        print_table(shown[:_MOST_ROWS_SHOWN], "name", *keys)
        if len(rows) > _MOST_ROWS_SHOWN:
            print_text(f"... and {len(rows) - _MOST_ROWS_SHOWN:,} more. --json gives them all.")
        if named := [
            f"{key} from {own!r}"
            for key, own in table["columns"].items()
            if own.lower() != key.lower()
        ]:
            print_text(f"Columns: {', '.join(named)}")
        if "unit" in keys:
            print_text("Units are shown, and not converted.")


def readings(record: "Record | None") -> dict[str, object]:
    """What `print_readings` shows, as fields for JSON."""
    return {"read": record.tables} if record and record.tables else {}


def units_read(record: "Record | None") -> dict[str, str]:
    """The unit that a model's tables give for each name."""
    rows = [row for table in record.tables for row in table["rows"].items()] if record else []
    return {name: str(row["unit"]) for name, row in rows if "unit" in row}


def cell(value: object, digits: int = 12) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:z.{digits}g}"
    return str(value)


def _as_json(value: object) -> object:
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        value = {name: getattr(value, name) for name in names}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(fields: Mapping[str, object]) -> None:
    """Print strict JSON: a number that is not finite becomes null."""
    print(json.dumps(_as_json(fields), allow_nan=False))


def write_csv(path: Path, columns: Mapping[str, Iterable[object]]) -> None:
    lists = [c.tolist() if hasattr(c, "tolist") else c for c in columns.values()]
    try:
        path.write_bytes(tables.as_csv([columns, *zip(*lists, strict=True)]))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def save(figures: Mapping[str, "Figure"], folder: Path) -> None:
    """Write each figure as a PNG file, and say so on standard error."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, figure in figures.items():
            figure.savefig(folder / f"{name}.png")
    except OSError as error:
        raise InputError(f"cannot write pictures into {folder}: {error.strerror}") from None
    if sys.stderr.isatty():
        print(f"Wrote {', '.join(figures)} into {folder}", file=sys.stderr)

"""The one reader of tables: find the sheet, the header and the columns that fit a model."""

import dataclasses
import difflib
import itertools
from pathlib import Path
from typing import NamedTuple

from jaxrel._files.messages import at, join_names, note, quote
from jaxrel._files.tables import cells, units
from jaxrel._files.tables.cells import Row
from jaxrel._files.tables.grids import Grid, read_grids
from jaxrel._files.tables.header import MOST_COLUMNS, Header, find_header
from jaxrel._files.tables.lexicon import Lexicon, Rank, split_brackets
from jaxrel._files.tables.table import InputTable, TableRequest, note_skipped_rows
from jaxrel._files.tables.vocabulary import fold_name
from jaxrel.kernels.checks import InputError

_ROWS_ABOVE = 50  # the header is looked for in this many first rows


class _SheetFit(NamedTuple):
    """How well a sheet suits a model. Fits are compared field by field."""

    is_complete: bool  # it has every required column
    mapped_headings: int
    expected_names: int
    is_certain: bool  # no required column rests on a mere synonym
    header_score: int


@dataclasses.dataclass
class _Candidate:
    """A grid with its likeliest header. ``rows`` holds those that have been taken from the grid."""

    grid: Grid
    header: Header
    rows: list[Row]

    def rows_below_header(self) -> list[Row]:
        self.rows += self.grid.rows
        return [row for row in self.rows if row.line > self.header.rows[-1].line]

    def count_names(self, request: TableRequest) -> dict[int, int]:
        """How many of the model's names are in each column that could be the column of names."""
        if not request.expected:
            return {}
        found: dict[int, set[str]] = {}
        for row in self.rows_below_header():
            for place, cell in enumerate(row.cells[: len(self.header.titles)]):
                if (name := request.name_in(cells.as_text(cell))) in request.expected:
                    found.setdefault(place, set()).add(name)
        return {
            place: len(names) for place, names in found.items() if self._may_name(place, request)
        }

    def _may_name(self, place: int, request: TableRequest) -> bool:
        meaning = self.header.meanings[place]
        if meaning is None or meaning.keys[0] == "name":
            return True
        if meaning.keys[0] == "unit":  # the word may mean a piece of equipment
            return "unit" not in request.mapped
        # Subsystems are the parts themselves, unless another column names those.
        has_names = any(other and other.keys == ("name",) for other in self.header.meanings)
        return meaning.keys == ("stage",) and not has_names and "stage" not in request.mapped

    def fit(self, request: TableRequest) -> _SheetFit:
        meanings = list(filter(None, self.header.meanings))
        keys = {key for meaning in meanings for key in meaning.keys}
        names = max(self.count_names(request).values(), default=0)
        if names:
            keys.add("name")
        certain = {meaning.keys[0] for meaning in meanings if meaning.rank <= Rank.EXACT}
        return _SheetFit(
            is_complete=bool(keys - {"name"}) and keys.issuperset(request.required),
            mapped_headings=self.header.mapped_count,
            expected_names=names,
            is_certain=certain.issuperset(request.required),
            header_score=self.header.score,
        )


def _best_candidate(path: Path, request: TableRequest) -> _Candidate:
    lexicon = Lexicon(request.known, request.optional, request.topic, request.mapped)
    candidates: list[_Candidate] = []
    faults: list[InputError] = []
    for grid in read_grids(path, [*request.known, *request.expected]):
        try:
            if top := list(itertools.islice(grid.rows, _ROWS_ABOVE)):
                if any(any(row.cells[MOST_COLUMNS:]) for row in top):
                    raise InputError(
                        f"the table has more columns than the limit of {MOST_COLUMNS:,}"
                    )
                candidates.append(
                    _Candidate(grid, find_header(top, lexicon, request.expected), top)
                )
        except InputError as error:
            faults.append(error)
    if faults and not any(candidate.header.score for candidate in candidates):
        raise faults[0]
    if not candidates:
        raise InputError("the table is empty")
    if not candidates[0].grid.sheet or len(candidates) == 1:
        return max(candidates, key=lambda candidate: candidate.header.sort_key)
    return _best_sheet(path, candidates, request)


def _best_sheet(path: Path, candidates: list[_Candidate], request: TableRequest) -> _Candidate:
    fits = {candidate.grid.sheet: candidate.fit(request) for candidate in candidates}
    best = max(candidates, key=lambda candidate: fits[candidate.grid.sheet])
    complete = [sheet for sheet, fit in fits.items() if fit.is_complete]
    if request.topic:
        # A further column, such as a cost, is no reason to prefer one version of the same parts.
        fits = {sheet: fit._replace(header_score=0) for sheet, fit in fits.items()}
    rivals = [sheet for sheet in complete if fits[sheet] == fits[best.grid.sheet]]
    if len(rivals) > 1:
        raise InputError(
            f"the sheets {join_names(rivals)} each hold such a table. Add #{rivals[0]} to the path"
        )
    if others := [sheet for sheet in complete if sheet != best.grid.sheet]:
        note(
            f"{path}: the sheet {best.grid.sheet} fits the model best, so {join_names(others)} is not read"
        )
    return best


def read_table(path: Path, request: TableRequest) -> InputTable:
    """The table in a file that best suits the request, with its columns checked."""
    found = _best_candidate(path, request)
    header = found.header
    last = header.rows[-1].line
    with at(f"row {last}"):
        columns = header.columns()
    rows = found.rows_below_header()
    if (
        "name" in request.required
        and "name" not in request.mapped
        and (names := found.count_names(request))
    ):
        headed = columns.get("name")
        if _holds_a_name(header, headed, rows, request):
            place = columns["name"]
        else:
            place = max(names, key=lambda other: (names[other], other == headed, -other))
        columns = {key: other for key, other in columns.items() if other != place} | {"name": place}
    table = InputTable(path, request, header, columns, rows, found.grid.separator, found.grid.sheet)
    with at(f"row {last}"):
        _check_columns(table)
    if not rows:
        raise InputError("there are no rows below the header")
    titles = [row for row in found.rows[:_ROWS_ABOVE] if row.line < header.rows[0].line]
    note_skipped_rows(
        path, [row for row in titles if any(units.mentions_unit(str(c)) for c in row.cells)]
    )
    return table


def _holds_a_name(
    header: Header, place: int | None, rows: list[Row], request: TableRequest
) -> bool:
    """Whether this column is clearly headed as that of the names, and has one that is expected."""
    meaning = None if place is None else header.meanings[place]
    if place is None or meaning is None or meaning.rank > Rank.EXACT:
        return False
    texts = (cells.as_text(cell) for row in rows for cell in row.cells[place : place + 1])
    return any(request.name_in(text) in request.expected for text in texts)


def _check_columns(table: InputTable) -> None:
    request = table.request
    has = join_names(filter(None, table.headings), 30)
    for key, mapped in request.mapped.items():
        meaning = table.header.meanings[table.columns[key]] if key in table.columns else None
        if meaning is None or meaning.rank is not Rank.MAPPED:
            raise InputError(
                f"columns.{key} names {quote(mapped.heading)}, but the header has {has}"
            )
    _refuse_misspelt(table)
    missing = [name for name in request.required if name not in table.columns]
    if missing or not table.columns:
        wanted = f"a column {missing[0]}" if missing else f"one of {join_names(request.known)}"
        raise InputError(f"the header needs {wanted}, and has {has}{request.remedy(*missing[:1])}")


def _refuse_misspelt(table: InputTable) -> None:
    """Other columns are left alone, unless one is nearly a column that is missing."""
    request = table.request
    missing = {fold_name(name): name for name in request.known if name not in table.columns}
    if request.mapped.keys() & request.rivals:
        missing = {spelling: key for spelling, key in missing.items() if key not in request.rivals}
    needed = {spelling: name for spelling, name in missing.items() if name in request.required}
    for place, heading in list(table.others.items())[:200]:
        name = fold_name(split_brackets(heading)[0])[:100]
        swapped = [other for other in missing if len(name) > 2 and sorted(other) == sorted(name)]
        for near in swapped or difflib.get_close_matches(name, missing, n=1, cutoff=0.8):
            if near in needed or table.holds_numbers(place):
                raise InputError(
                    f"unknown column {quote(heading)}. Did you mean {missing[near]!r}? If it is not "
                    f"to be read, give it a name that is less alike{request.remedy(missing[near], heading)}"
                )

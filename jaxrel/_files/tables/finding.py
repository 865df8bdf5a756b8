"""The one reader of tables: find the sheet, the header and the columns that fit a model."""

import dataclasses
import difflib
import itertools
from pathlib import Path

from jaxrel._files.tables import cells, units
from jaxrel._files.tables.cells import Row
from jaxrel._files.tables.grids import Grid, grids
from jaxrel._files.tables.header import MOST_COLUMNS, Header, Lexicon, Rank, bracketed, find_header
from jaxrel._files.tables.table import InputTable, Request, note_rows
from jaxrel._files.tables.vocabulary import loose
from jaxrel._files.text import at, listed, note, shown
from jaxrel.kernels.checks import InputError

_ROWS_ABOVE = 50


@dataclasses.dataclass
class _Candidate:
    """``top`` holds the first rows, and the grid the rest."""

    grid: Grid
    header: Header
    top: list[Row]

    def below(self) -> list[Row]:
        self.top += self.grid.rows
        return [row for row in self.top if row.line > self.header.rows[-1].line]

    def names(self, request: Request) -> dict[int, int]:
        """How many of the model's names each column holds, but for columns that mean something else."""
        found: dict[int, set[str]] = {}
        taken = {
            p
            for p, own in enumerate(self.header.meanings)
            if own and own.keys[0] not in ("name", *["unit"] * ("unit" not in request.mapped))
        }
        for row in self.below() if request.expected else ():
            for place, cell in enumerate(row.cells[: len(self.header.titles)]):
                if (name := request.name_in(cells.as_text(cell))) in request.expected:
                    found.setdefault(place, set()).add(name)
        stages = [p for p, own in enumerate(self.header.meanings) if own and own.keys == ("stage",)]
        # Subsystems are the parts themselves, unless another column names those.
        is_named = any(own and own.keys == ("name",) for own in self.header.meanings)
        taken -= set() if is_named or "stage" in request.mapped else set(stages)
        return {place: len(names) for place, names in found.items() if place not in taken}

    def fit(self, request: Request) -> tuple[int, ...]:
        keys = {key for own in filter(None, self.header.meanings) for key in own.keys}
        names = max(self.names(request).values(), default=0)
        whole = keys - {"name"} and (keys | {"name"} if names else keys).issuperset(
            request.required
        )
        firm = {own.keys[0] for own in filter(None, self.header.meanings) if own.rank <= Rank.OWN}
        is_firm = firm.issuperset(request.required)
        return bool(whole), self.header.named, names, is_firm, self.header.score


def _chosen(path: Path, request: Request) -> _Candidate:
    lexicon = Lexicon(request.known, request.optional, request.topic, request.mapped)
    candidates, faults = [], []
    for grid in grids(path, [*request.known, *request.expected]):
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
    if faults and not any(own.header.score for own in candidates):
        raise faults[0]
    if not candidates:
        raise InputError("the table is empty")
    if not candidates[0].grid.sheet or len(candidates) == 1:
        return max(
            candidates, key=lambda own: (own.header.score, sum(map(bool, own.header.titles)))
        )
    fits = {own.grid.sheet: own.fit(request) for own in candidates}
    best = max(candidates, key=lambda own: fits[own.grid.sheet])
    fit, others = fits[best.grid.sheet], [sheet for sheet in fits if fits[sheet][0]]
    # A further column, such as a cost, is no reason to prefer one version of the same parts.
    rivals = [sheet for sheet in others if fits[sheet][:-1] == fit[:-1]]
    rivals = [sheet for sheet in rivals if request.topic or fits[sheet] == fit]
    if len(rivals) > 1:
        raise InputError(
            f"the sheets {listed(rivals)} each hold such a table. Add #{rivals[0]} to the path"
        )
    if others := [sheet for sheet in others if sheet != best.grid.sheet]:
        note(
            f"{path}: the sheet {best.grid.sheet} fits the model best, so {listed(others)} is not read"
        )
    return best


def read_table(path: Path, request: Request) -> InputTable:
    found = _chosen(path, request)
    header, last = found.header, found.header.rows[-1].line
    with at(f"row {last}"):
        columns = header.columns()
    rows = found.below()
    if (
        "name" in request.required
        and "name" not in request.mapped
        and (names := found.names(request))
    ):
        place = max(names, key=lambda own: (names[own], own == columns.get("name"), -own))
        place = (
            columns["name"] if _holds_a_name(header, columns.get("name"), rows, request) else place
        )
        columns = {key: own for key, own in columns.items() if own != place} | {"name": place}
    table = InputTable(path, request, header, columns, rows, found.grid.separator, found.grid.sheet)
    with at(f"row {last}"):
        _check_columns(table)
    if not rows:
        raise InputError("there are no rows below the header")
    titles = [row for row in found.top[:_ROWS_ABOVE] if row.line < header.rows[0].line]
    note_rows(path, [row for row in titles if any(units.speaks_of_unit(str(c)) for c in row.cells)])
    return table


def _holds_a_name(header: Header, place: int | None, rows: list[Row], request: Request) -> bool:
    """Whether the column that is headed as the names has any. Then a missing one is a misspelling."""
    meaning = None if place is None else header.meanings[place]
    if place is None or meaning is None or meaning.rank > Rank.OWN:
        return False
    own = (cells.as_text(cell) for row in rows for cell in row.cells[place : place + 1])
    return any(request.name_in(text) in request.expected for text in own)


def _check_columns(table: InputTable) -> None:
    request, has = table.request, listed(filter(None, table.headings), 30)
    for key, mapped in request.mapped.items():
        meaning = table.header.meanings[table.columns[key]] if key in table.columns else None
        if meaning is None or meaning.rank is not Rank.MAPPED:
            raise InputError(
                f"columns.{key} names {shown(mapped.heading)}, but the header has {has}"
            )
    _refuse_misspelt(table)
    missing = [name for name in request.required if name not in table.columns]
    if missing or not table.columns:
        wanted = f"a column {missing[0]}" if missing else f"one of {listed(request.known)}"
        raise InputError(f"the header needs {wanted}, and has {has}{request.remedy(*missing[:1])}")


def _refuse_misspelt(table: InputTable) -> None:
    """Other columns are left alone, unless one is nearly a column that is missing."""
    request = table.request
    missing = {loose(name): name for name in request.known if name not in table.columns}
    if request.mapped.keys() & request.rivals:
        missing = {spelling: key for spelling, key in missing.items() if key not in request.rivals}
    needed = {spelling: name for spelling, name in missing.items() if name in request.required}
    for place, heading in list(table.others.items())[:200]:
        name = loose(bracketed(heading)[0])[:100]
        swapped = [other for other in missing if len(name) > 2 and sorted(other) == sorted(name)]
        for near in swapped or difflib.get_close_matches(name, missing, n=1, cutoff=0.8):
            if near in needed or table.holds_numbers(place):
                raise InputError(
                    f"unknown column {shown(heading)}. Did you mean {missing[near]!r}? If it is not "
                    f"to be read, give it a name that is less alike{request.remedy(missing[near], heading)}"
                )

"""Find the rows that are a table's header, and the column of each key."""

import dataclasses
import itertools
from collections.abc import Collection

from jaxrel._files.messages import quote
from jaxrel._files.tables import cells, units
from jaxrel._files.tables.cells import Row
from jaxrel._files.tables.lexicon import Lexicon, Meaning, Rank, heading_text, split_brackets
from jaxrel._files.tables.vocabulary import fold_name
from jaxrel.kernels.checks import InputError

MOST_COLUMNS = 20_000


@dataclasses.dataclass(frozen=True)
class Header:
    """``meanings`` and ``titles`` have an entry for each column."""

    rows: list[Row]
    titles: list[str]
    meanings: list[Meaning | None]

    @classmethod
    def of(cls, rows: list[Row], lexicon: Lexicon) -> "Header":
        columns = itertools.zip_longest(*(row.cells[:MOST_COLUMNS] for row in rows), fillvalue="")
        parts = [_heading_lines(column) for column in columns]
        return cls(rows, [" ".join(lines) for lines in parts], lexicon.meanings(parts))

    @property
    def mapped_count(self) -> int:
        """How many of the headings that the model maps are in this header."""
        return len(
            {meaning.keys for meaning in self.meanings if meaning and meaning.rank is Rank.MAPPED}
        )

    @property
    def score(self) -> int:
        """How likely these rows are the header: higher with each heading that is recognised."""
        ranks = {
            key: meaning.rank for meaning in filter(None, self.meanings) for key in meaning.keys
        }
        certain = {
            meaning.keys[0] for meaning in filter(None, self.meanings) if meaning.rank <= Rank.EXACT
        }
        # One heading that the model names outweighs any number that are only recognised.
        return len(ranks) + len(certain) + 2 * MOST_COLUMNS * self.mapped_count

    @property
    def sort_key(self) -> tuple[int, int]:
        """The key by which possible headers are compared: the score, and then the filled titles."""
        return self.score, sum(map(bool, self.titles))

    def columns(self) -> dict[str, int]:
        """The place of each key's column. Of two equally likely headings, neither is read."""
        rivals: dict[str, dict[int, Rank]] = {}
        for place, meaning in enumerate(self.meanings):
            if meaning and len(meaning.keys) > 1:
                raise InputError(
                    f"the column {quote(self.titles[place])} could mean {' or '.join(meaning.keys)}"
                )
            if meaning:
                rivals.setdefault(meaning.keys[0], {})[place] = meaning.rank
        found = {}
        for key, ranks in rivals.items():
            best = min(ranks.values())
            places = [place for place, rank in ranks.items() if rank == best]
            if len(places) == 1 or (key == "name" and best > Rank.EXACT):
                found[key] = places[0]
            elif best <= Rank.EXACT:
                first, second = self.titles[places[0]], self.titles[places[1]]
                raise InputError(f"{quote(first)} and {quote(second)} both give {key}")
        return found


def _heading_lines(column: tuple[cells.Cell, ...]) -> tuple[str, ...]:
    """The distinct texts in one column of a header. A merged cell heads each column below it."""
    texts = [
        cell.text if isinstance(cell, cells.MergedCell) and any(column[row + 1 :]) else cell
        for row, cell in enumerate(column)
    ]
    return tuple(dict.fromkeys(filter(None, map(heading_text, texts))))


def _holds_data(row: Row, expected: Collection[str]) -> bool:
    return any(cells.is_number(cell) or cells.as_text(cell) in expected for cell in row.cells)


def _is_unit(text: str) -> bool:
    outside, inner = split_brackets(text)
    return bool(inner and not outside) or units.is_unit(text)


def _has_unit(text: str) -> bool:
    outside, inner = split_brackets(text)
    return any(part and units.is_unit(part) for part in (outside, *inner))


def _holds_units(row: Row, header: Header) -> bool:
    """Whether a row just below the header gives the units of its columns."""
    texts = list(map(cells.as_text, row.cells))
    below = [
        text
        for text, meaning in zip(texts, header.meanings, strict=False)
        if text and meaning and meaning.keys[0] not in ("name", "distribution", "stage")
    ]
    labelled = any(fold_name(text) in ("unit", "units") for text in texts[:2])
    telling = any(not cells.is_blank(text) for text in below) or not texts[0]
    return bool(below) and (labelled or (telling and all(map(_is_unit, below))))


def find_header(top: list[Row], lexicon: Lexicon, expected: Collection[str]) -> Header:
    """The row with the most known headings, and those beside it that add headings or units."""
    singles = [Header.of([row], lexicon) for row in top]
    scores = [single.sort_key for single in singles]
    first = scores.index(max(scores))
    header = singles[first]
    if first and top[first - 1].line == top[first].line - 1:
        above = top[first - 1]
        start = next(place for place, title in enumerate([*header.titles, "end"]) if title)
        groups = [text for text in map(cells.as_text, above.cells[start + 1 :]) if text]
        both = Header.of([above, top[first]], lexicon)
        # The row above may group the columns, or be a title such as "Load case | 3 kN". Only a
        # title has a text of its meaning over the first column.
        label = "".join(map(cells.as_text, above.cells[: start + 1]))
        has_units = any(map(_has_unit, groups)) and label in ("", *header.titles[start : start + 1])
        adds = both.score > header.score or has_units
        if groups and adds and both.score >= header.score and not _holds_data(above, expected):
            header = both
    for row in top[first + 1 : first + 3]:
        longer = Header.of([*header.rows, row], lexicon)
        adds = longer.score > header.score or _holds_units(row, header)
        if not adds or _holds_data(row, expected):
            break
        header = longer
    return header

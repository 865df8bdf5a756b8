"""Find a table's header, which may take several rows, and say what each heading means."""

import dataclasses
import enum
import itertools
import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from jaxrel._files.tables import cells, units
from jaxrel._files.tables.cells import Row
from jaxrel._files.tables.vocabulary import WORDS, joined, loose
from jaxrel._files.text import shown
from jaxrel.kernels.checks import InputError

MOST_COLUMNS = 20_000
_LONGEST, _MOST_WORDS = 200, 8
_BRACKETS = re.compile(r"[(\[{]((?:[^()\[\]{}]|\([^()]*\))*)[)\]}]")


class Rank(enum.IntEnum):
    """Of two headings with one meaning, the lower rank is read.

    From `OPTIONAL` on, a heading may be there for another purpose. So it never displaces another
    column, and never causes a refusal by its mere presence.
    """

    MAPPED = 0
    OWN = 1
    OPTIONAL = 2
    USUAL = 3


class Meaning(NamedTuple):
    keys: tuple[str, ...]
    rank: Rank
    units: tuple[str, ...] = ()


class Mapped(NamedTuple):
    """A heading that the model names. Its ``unit``, if given, replaces the table's."""

    heading: str
    unit: str | None = None


def bracketed(text: str) -> tuple[str, tuple[str, ...]]:
    """The text outside brackets, and that of each."""
    text = re.sub(r"\[(h+)\](?=:m)", r"\1", text[:_LONGEST])  # these belong to the format [h]:mm
    inner = tuple(part.strip() for part in _BRACKETS.findall(text))
    return _BRACKETS.sub(" ", text).strip(), inner


class Lexicon:
    """The columns that a heading may mean. Letter case counts only where it tells two apart."""

    def __init__(
        self,
        known: Iterable[str],
        optional: Iterable[str],
        topic: str,
        mapped: Mapping[str, Mapped],
    ) -> None:
        self._has_vocabulary = bool(topic)
        self._mapped = {loose(own.heading): (key, own.unit) for key, own in mapped.items()}
        self._exactly = {_narrow(own.heading): (key, own.unit) for key, own in mapped.items()}
        self._meanings: dict[tuple[int, str], Meaning] = {}
        ranks = dict.fromkeys(optional, Rank.OPTIONAL) | dict.fromkeys(known, Rank.OWN)
        for key, rank in sorted(ranks.items(), key=lambda entry: entry[1]):
            for spelling in enumerate((key, joined(key), loose(key))):
                same = self._meanings.get(spelling, Meaning((), rank))
                if same.rank == rank:
                    self._meanings[spelling] = same._replace(keys=(*same.keys, key))
        for group, rank in (("firm", Rank.OWN), ("usual", Rank.USUAL)):
            for key, words in WORDS.get(topic, {}).get(group, {}).items():
                for word in words if key in ranks else ():
                    self._meanings.setdefault((2, loose(word)), Meaning((key,), rank))

    def _spelt(self, text: str) -> Meaning | None:
        spellings = enumerate((text, joined(text), loose(text)))
        return next(filter(None, map(self._meanings.get, spellings)), None)

    def _is_synonym(self, text: str, meaning: Meaning) -> bool:
        return (other := self._spelt(text)) is not None and other.keys == meaning.keys

    def _with_a_tail(self, text: str) -> Meaning | None:
        """Such as "Reliability, %", "MTBF in hours" or "Mean value μ"."""
        gaps = list(itertools.islice(re.finditer(r"[\s,_]+|(?=[%/])", text), _MOST_WORDS))
        for gap in reversed(gaps):
            meaning, tail = self._spelt(text[: gap.start()]), text[gap.end() :].strip()
            if meaning is None:
                continue
            if self._is_synonym(tail, meaning):
                return meaning._replace(rank=Rank.USUAL)
            if re.fullmatch("(in )?%", tail):
                return meaning._replace(units=(tail,))
            # With the user's own names for keys, "load_a" is another name and not a load in years.
            for unit in (tail, tail.lstrip("/ ")) * self._has_vocabulary:
                if units.is_unit(unit) and not units.is_plain(unit):
                    return Meaning(meaning.keys, Rank.USUAL, (unit,))
        return None

    def _of_text(self, text: str) -> Meaning | None:
        outside, inner = bracketed(text)
        for spelling, stated in ((text, inner), (outside, inner)):
            if mapped := self._exactly.get(spelling) or self._mapped.get(loose(spelling)):
                tail = ("%",) * outside.endswith("%")
                own = (*stated, *tail) if mapped[1] is None else (mapped[1],)
                return Meaning((mapped[0],), Rank.MAPPED, own)
        if whole := self._spelt(text):
            return whole
        if meaning := self._spelt(outside) or self._with_a_tail(outside):
            stated = tuple(part for part in inner if not self._is_synonym(part, meaning))
            return meaning._replace(units=(*meaning.units, *stated))
        return None

    def meaning(self, parts: tuple[str, ...]) -> Meaning | None:
        """Of a column whose heading has these rows. What is not its name may be its unit."""
        whole = self._of_text(" ".join(parts))
        alone = list(map(self._of_text, parts)) if len(parts) > 1 else []
        named = [place for place, own in enumerate(alone) if own and own.rank is Rank.MAPPED]
        if whole and (whole.rank is Rank.MAPPED or not named):
            return whole
        for place in reversed(named or range(len(alone))):
            if (meaning := alone[place]) is None:
                continue
            if meaning.rank is Rank.MAPPED and any(
                key == meaning.keys[0] and unit is not None for key, unit in self._exactly.values()
            ):
                return meaning
            stated = list(meaning.units)
            for row, (outside, inner) in enumerate(map(bracketed, parts)):
                # The title of a group of columns says nothing of their numbers, unless it is a unit.
                counts = row > place or units.speaks_of_scale(outside) or units.is_unit(outside)
                if row != place:
                    stated += [*inner, *[outside] * bool(counts and outside)]
            return meaning._replace(
                units=tuple(unit for unit in stated if not self._is_synonym(unit, meaning))
            )
        return None

    def _distance(self, parts: tuple[str, ...]) -> int:
        """How far a heading is from the model's words: not at all, by its spelling, or by more."""
        title = " ".join(parts)
        return 0 if title in self._exactly else 1 if loose(title) in self._mapped else 2

    def meanings(self, columns: list[tuple[str, ...]]) -> list[Meaning | None]:
        """Of the headings that resemble one which the model names, only the nearest is meant."""
        found = [self.meaning(parts) if parts else None for parts in columns]
        named = [
            (place, own.keys, self._distance(columns[place]))
            for place, own in enumerate(found)
            if own and own.rank is Rank.MAPPED
        ]
        least = {keys: distance for _, keys, distance in sorted(named, key=lambda own: -own[2])}
        passed = {place for place, keys, distance in named if distance > least[keys]}
        return [None if place in passed else own for place, own in enumerate(found)]


@dataclasses.dataclass(frozen=True)
class Header:
    """``meanings`` and ``titles`` have an entry for each column."""

    rows: list[Row]
    titles: list[str]
    meanings: list[Meaning | None]

    @classmethod
    def of(cls, rows: list[Row], lexicon: Lexicon) -> "Header":
        columns = itertools.zip_longest(*(row.cells[:MOST_COLUMNS] for row in rows), fillvalue="")
        parts = [_parts(column) for column in columns]
        return cls(rows, [" ".join(own) for own in parts], lexicon.meanings(parts))

    @property
    def named(self) -> int:
        """How many of the headings that the model names it has."""
        return len({own.keys for own in self.meanings if own and own.rank is Rank.MAPPED})

    @property
    def score(self) -> int:
        ranks = {key: own.rank for own in filter(None, self.meanings) for key in own.keys}
        firm = {own.keys[0] for own in filter(None, self.meanings) if own.rank <= Rank.OWN}
        # One heading that the model names outweighs any number that are only recognised.
        return len(ranks) + len(firm) + 2 * MOST_COLUMNS * self.named

    def columns(self) -> dict[str, int]:
        """The place of each key's column. Of two equally likely headings, neither is read."""
        rivals: dict[str, list[tuple[Rank, int]]] = {}
        for place, meaning in enumerate(self.meanings):
            if meaning and len(meaning.keys) > 1:
                raise InputError(
                    f"the column {shown(self.titles[place])} could mean {' or '.join(meaning.keys)}"
                )
            if meaning:
                rivals.setdefault(meaning.keys[0], []).append((meaning.rank, place))
        found = {}
        for key, own in rivals.items():
            (rank, place), *others = sorted(own)
            if not others or others[0][0] != rank or (key == "name" and rank > Rank.OWN):
                found[key] = place
            elif rank <= Rank.OWN:
                first, second = self.titles[place], self.titles[others[0][1]]
                raise InputError(f"{shown(first)} and {shown(second)} both give {key}")
        return found


def _parts(column: tuple[cells.Cell, ...]) -> tuple[str, ...]:
    """A merged cell heads all the columns below it."""
    texts = [
        cell.text if isinstance(cell, cells.Covered) and any(column[row + 1 :]) else cell
        for row, cell in enumerate(column)
    ]
    return tuple(dict.fromkeys(filter(None, map(_narrow, texts))))


def _narrow(cell: cells.Cell) -> str:
    return cells.as_text(cell).translate(cells.FULL_WIDTH)


def _holds_data(row: Row, expected: Collection[str]) -> bool:
    return any(cells.is_number(cell) or cells.as_text(cell) in expected for cell in row.cells)


def _is_unit(text: str) -> bool:
    outside, inner = bracketed(text)
    return bool(inner and not outside) or units.is_unit(text)


def _has_unit(text: str) -> bool:
    outside, inner = bracketed(text)
    return any(part and units.is_unit(part) for part in (outside, *inner))


def _holds_units(row: Row, header: Header) -> bool:
    texts = list(map(cells.as_text, row.cells))
    below = [
        text
        for text, meaning in zip(texts, header.meanings, strict=False)
        if text and meaning and meaning.keys[0] not in ("name", "distribution", "stage")
    ]
    labelled = any(loose(text) in ("unit", "units") for text in texts[:2])
    telling = any(not cells.is_blank(text) for text in below) or not texts[0]
    return bool(below) and (labelled or (telling and all(map(_is_unit, below))))


def find_header(top: list[Row], lexicon: Lexicon, expected: Collection[str]) -> Header:
    """The row with the most known headings, and those beside it that add headings or units."""
    singles = [Header.of([row], lexicon) for row in top]
    scores = [(own.score, sum(map(bool, own.titles))) for own in singles]
    first = scores.index(max(scores))
    header = singles[first]
    if first and (above := top[first - 1]).line == top[first].line - 1:
        start = next(place for place, title in enumerate([*header.titles, "end"]) if title)
        groups = [text for text in map(cells.as_text, above.cells[start + 1 :]) if text]
        both = Header.of([above, top[first]], lexicon)
        # A title block has a label at its left, and a row of groups has nothing new there.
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

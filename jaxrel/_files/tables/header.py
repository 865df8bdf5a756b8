"""Find a table's header, which may take several rows, and say what each heading means."""

import dataclasses
import enum
import itertools
import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from jaxrel._files.messages import quote
from jaxrel._files.tables import cells, units
from jaxrel._files.tables.cells import Row
from jaxrel._files.tables.vocabulary import HEADINGS, fold_name, strip_punctuation
from jaxrel.kernels.checks import InputError

MOST_COLUMNS = 20_000
_LONGEST_HEADING = 200
_MOST_WORDS = 8
_LOOSEST = 2  # the level of `_spellings` that ignores both punctuation and letter case
_BRACKETS = re.compile(r"[(\[{]((?:[^()\[\]{}]|\([^()]*\))*)[)\]}]")


class Rank(enum.IntEnum):
    """Of two headings with one meaning, the lower rank is read.

    From `OPTIONAL` on, a heading may be there for another purpose. So it never displaces another
    column, and never causes a refusal by its mere presence.
    """

    MAPPED = 0  # the model names this heading under [columns]
    EXACT = 1  # the key itself, or a word that can mean nothing else
    OPTIONAL = 2  # a key that is also a common word, such as "size"
    SYNONYM = 3  # a usual word for the key, such as R for a reliability


class Meaning(NamedTuple):
    """The keys that a heading may stand for, usually one, and the units that it states."""

    keys: tuple[str, ...]
    rank: Rank
    units: tuple[str, ...] = ()


class MappedColumn(NamedTuple):
    """A heading that the model names. Its ``unit``, if given, replaces the table's."""

    heading: str
    unit: str | None = None


def split_brackets(text: str) -> tuple[str, tuple[str, ...]]:
    """The text outside brackets, and the text inside each pair of them."""
    text = re.sub(
        r"\[(h+)\](?=:m)", r"\1", text[:_LONGEST_HEADING]
    )  # these belong to the format [h]:mm
    inner = tuple(part.strip() for part in _BRACKETS.findall(text))
    return _BRACKETS.sub(" ", text).strip(), inner


def _spellings(text: str) -> list[tuple[int, str]]:
    """The text at each level of strictness, from exact to `_LOOSEST`."""
    return list(enumerate((text, strip_punctuation(text), fold_name(text))))


class Lexicon:
    """The columns that a heading may mean. Letter case counts only where it tells two apart."""

    def __init__(
        self,
        known: Iterable[str],
        optional: Iterable[str],
        topic: str,
        mapped: Mapping[str, MappedColumn],
    ) -> None:
        self._has_vocabulary = bool(topic)
        self._mapped = {fold_name(own.heading): (key, own.unit) for key, own in mapped.items()}
        self._mapped_exactly = {
            _heading_text(own.heading): (key, own.unit) for key, own in mapped.items()
        }
        self._meanings: dict[tuple[int, str], Meaning] = {}
        ranks = dict.fromkeys(optional, Rank.OPTIONAL) | dict.fromkeys(known, Rank.EXACT)
        for key, rank in sorted(ranks.items(), key=lambda entry: entry[1]):
            for spelling in _spellings(key):
                same = self._meanings.get(spelling, Meaning((), rank))
                if same.rank == rank:
                    self._meanings[spelling] = same._replace(keys=(*same.keys, key))
        for group, rank in (("firm", Rank.EXACT), ("usual", Rank.SYNONYM)):
            for key, words in HEADINGS.get(topic, {}).get(group, {}).items():
                if key not in ranks:
                    continue
                for word in words:
                    self._meanings.setdefault((_LOOSEST, fold_name(word)), Meaning((key,), rank))

    def _look_up(self, text: str) -> Meaning | None:
        return next(filter(None, map(self._meanings.get, _spellings(text))), None)

    def _is_synonym(self, text: str, meaning: Meaning) -> bool:
        return (other := self._look_up(text)) is not None and other.keys == meaning.keys

    def _look_up_prefix(self, text: str) -> Meaning | None:
        """Match a known word that a unit or a synonym follows: "MTBF in hours", "Mean value μ"."""
        gaps = list(itertools.islice(re.finditer(r"[\s,_]+|(?=[%/])", text), _MOST_WORDS))
        for gap in reversed(gaps):
            meaning, tail = self._look_up(text[: gap.start()]), text[gap.end() :].strip()
            if meaning is None:
                continue
            if self._is_synonym(tail, meaning):
                return meaning._replace(rank=Rank.SYNONYM)
            if re.fullmatch("(in )?%", tail):
                return meaning._replace(units=(tail,))
            # With the user's own names for keys, "load_a" is another name and not a load in years.
            if not self._has_vocabulary:
                continue
            for unit in (tail, tail.lstrip("/ ")):
                if units.is_unit(unit) and not units.is_plain(unit):
                    return Meaning(meaning.keys, Rank.SYNONYM, (unit,))
        return None

    def _meaning_of_text(self, text: str) -> Meaning | None:
        outside, inner = split_brackets(text)
        for spelling, stated in ((text, inner), (outside, inner)):
            if mapped := self._mapped_exactly.get(spelling) or self._mapped.get(
                fold_name(spelling)
            ):
                key, unit = mapped
                if unit is not None:
                    return Meaning((key,), Rank.MAPPED, (unit,))
                percent = ("%",) if outside.endswith("%") else ()
                return Meaning((key,), Rank.MAPPED, (*stated, *percent))
        if whole := self._look_up(text):
            return whole
        if meaning := self._look_up(outside) or self._look_up_prefix(outside):
            stated = tuple(part for part in inner if not self._is_synonym(part, meaning))
            return meaning._replace(units=(*meaning.units, *stated))
        return None

    def meaning(self, parts: tuple[str, ...]) -> Meaning | None:
        """The meaning of a heading of several lines. One may be the name, and the others units."""
        whole = self._meaning_of_text(" ".join(parts))
        alone = list(map(self._meaning_of_text, parts)) if len(parts) > 1 else []
        named = [place for place, own in enumerate(alone) if own and own.rank is Rank.MAPPED]
        if whole and (whole.rank is Rank.MAPPED or not named):
            return whole
        for place in reversed(named or range(len(alone))):
            if (meaning := alone[place]) is None:
                continue
            if meaning.rank is Rank.MAPPED and any(
                key == meaning.keys[0] and unit is not None
                for key, unit in self._mapped_exactly.values()
            ):
                return meaning
            stated = list(meaning.units)
            for row, (outside, inner) in enumerate(map(split_brackets, parts)):
                # The title of a group of columns says nothing of their numbers, unless it is a unit.
                counts = row > place or units.mentions_scale(outside) or units.is_unit(outside)
                if row != place:
                    stated += inner
                    if counts and outside:
                        stated.append(outside)
            return meaning._replace(
                units=tuple(unit for unit in stated if not self._is_synonym(unit, meaning))
            )
        return None

    def _distance(self, parts: tuple[str, ...]) -> int:
        """0 if the model maps exactly this heading, 1 if it is spelt differently, or else 2."""
        title = " ".join(parts)
        return 0 if title in self._mapped_exactly else 1 if fold_name(title) in self._mapped else 2

    def meanings(self, columns: list[tuple[str, ...]]) -> list[Meaning | None]:
        """The meaning of each column. If several resemble a mapped heading, the nearest has it."""
        found = [self.meaning(parts) if parts else None for parts in columns]
        distances: dict[tuple[str, ...], dict[int, int]] = {}
        for place, meaning in enumerate(found):
            if meaning and meaning.rank is Rank.MAPPED:
                distances.setdefault(meaning.keys, {})[place] = self._distance(columns[place])
        for by_place in distances.values():
            least = min(by_place.values())
            for place, distance in by_place.items():
                if distance > least:
                    found[place] = None
        return found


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
        return cls(rows, [" ".join(own) for own in parts], lexicon.meanings(parts))

    @property
    def mapped_count(self) -> int:
        """How many of the headings that the model maps are in this header."""
        return len({own.keys for own in self.meanings if own and own.rank is Rank.MAPPED})

    @property
    def score(self) -> int:
        """How likely these rows are the header: higher with each heading that is recognised."""
        ranks = {key: own.rank for own in filter(None, self.meanings) for key in own.keys}
        firm = {own.keys[0] for own in filter(None, self.meanings) if own.rank <= Rank.EXACT}
        # One heading that the model names outweighs any number that are only recognised.
        return len(ranks) + len(firm) + 2 * MOST_COLUMNS * self.mapped_count

    def columns(self) -> dict[str, int]:
        """The place of each key's column. Of two equally likely headings, neither is read."""
        rivals: dict[str, list[tuple[Rank, int]]] = {}
        for place, meaning in enumerate(self.meanings):
            if meaning and len(meaning.keys) > 1:
                raise InputError(
                    f"the column {quote(self.titles[place])} could mean {' or '.join(meaning.keys)}"
                )
            if meaning:
                rivals.setdefault(meaning.keys[0], []).append((meaning.rank, place))
        found = {}
        for key, own in rivals.items():
            (rank, place), *others = sorted(own)
            if not others or others[0][0] != rank or (key == "name" and rank > Rank.EXACT):
                found[key] = place
            elif rank <= Rank.EXACT:
                first, second = self.titles[place], self.titles[others[0][1]]
                raise InputError(f"{quote(first)} and {quote(second)} both give {key}")
        return found


def _heading_lines(column: tuple[cells.Cell, ...]) -> tuple[str, ...]:
    """The distinct texts in one column of a header. A merged cell heads each column below it."""
    texts = [
        cell.text if isinstance(cell, cells.MergedCell) and any(column[row + 1 :]) else cell
        for row, cell in enumerate(column)
    ]
    return tuple(dict.fromkeys(filter(None, map(_heading_text, texts))))


def _heading_text(cell: cells.Cell) -> str:
    return cells.as_text(cell).translate(cells.FULL_WIDTH)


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
    scores = [(own.score, sum(map(bool, own.titles))) for own in singles]
    first = scores.index(max(scores))
    header = singles[first]
    if first and (above := top[first - 1]).line == top[first].line - 1:
        start = next(place for place, title in enumerate([*header.titles, "end"]) if title)
        groups = [text for text in map(cells.as_text, above.cells[start + 1 :]) if text]
        both = Header.of([above, top[first]], lexicon)
        # The row above may group the columns, or be a title such as "Load case | 3 kN". Only a
        # title has a text of its own over the first column.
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

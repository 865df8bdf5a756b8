"""What one heading means: which key it stands for, how surely, and in which units."""

import enum
import itertools
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxrel._files.tables import cells, units
from jaxrel._files.tables.vocabulary import HEADINGS, fold_name, strip_punctuation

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


def heading_text(cell: cells.Cell) -> str:
    """A cell's text, with full-width characters as ASCII."""
    return cells.as_text(cell).translate(cells.FULL_WIDTH)


def split_brackets(text: str) -> tuple[str, tuple[str, ...]]:
    """The text outside brackets, and the text inside each pair of them."""
    # The brackets in [h]:mm are part of a format for durations.
    text = re.sub(r"\[(h+)\](?=:m)", r"\1", text[:_LONGEST_HEADING])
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
        self._mapped = {
            fold_name(column.heading): (key, column.unit) for key, column in mapped.items()
        }
        self._mapped_exactly = {
            heading_text(column.heading): (key, column.unit) for key, column in mapped.items()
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
            meaning = self._look_up(text[: gap.start()])
            tail = text[gap.end() :].strip()
            if meaning is None:
                continue
            if self._is_synonym(tail, meaning):
                return meaning._replace(rank=Rank.SYNONYM)
            if re.fullmatch("(in )?%", tail):
                return meaning._replace(units=(tail,))
            # With the user's line names for keys, "load_a" is another name and not a load in years.
            if not self._has_vocabulary:
                continue
            for unit in (tail, tail.lstrip("/ ")):
                if units.is_unit(unit) and not units.is_plain(unit):
                    return Meaning(meaning.keys, Rank.SYNONYM, (unit,))
        return None

    def _meaning_of_text(self, text: str) -> Meaning | None:
        outside, inner = split_brackets(text)
        for spelling in (text, outside):
            mapped = self._mapped_exactly.get(spelling) or self._mapped.get(fold_name(spelling))
            if mapped:
                key, unit = mapped
                if unit is not None:
                    return Meaning((key,), Rank.MAPPED, (unit,))
                percent = ("%",) if outside.endswith("%") else ()
                return Meaning((key,), Rank.MAPPED, (*inner, *percent))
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
        named = [place for place, line in enumerate(alone) if line and line.rank is Rank.MAPPED]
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
        if title in self._mapped_exactly:
            return 0
        return 1 if fold_name(title) in self._mapped else 2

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

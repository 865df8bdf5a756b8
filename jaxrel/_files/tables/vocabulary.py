"""The words that people use in tables. They are data, in vocabulary.json."""

import json
import re
import unicodedata
from importlib import resources
from typing import TypedDict

from jaxrel._files.messages import note, quote


class _DistributionWords(TypedDict):
    fillers: list[str]  # words that do not tell one distribution from another
    names: dict[str, list[str]]
    guesses: dict[str, list[str]]  # names that usually mean this distribution, but not always


class _UnitWords(TypedDict):
    plain: list[str]  # what people write for no unit
    powers_of_ten: dict[str, int]
    counts: dict[str, int]  # as powers of ten
    rates: dict[str, str]
    hours: dict[str, float]
    prefixes: dict[str, int]
    symbols: list[str]  # the base units
    derived: dict[str, str]


_WORDS = json.loads(resources.files(__package__).joinpath("vocabulary.json").read_text("utf-8"))
# The headings that mean each key, by topic and then by how sure that is: "firm" or "usual".
HEADINGS: dict[str, dict[str, dict[str, list[str]]]] = {
    topic: _WORDS[topic] for topic in ("components", "variables")
}
NO_VALUE: list[str] = _WORDS["no value"]
UNITS: _UnitWords = _WORDS["units"]
_DISTRIBUTIONS: _DistributionWords = _WORDS["distributions"]
_ROMAN = {"1": "i", "2": "ii", "3": "iii"}


def strip_punctuation(name: str) -> str:
    """A heading without its spaces and punctuation."""
    return re.sub(r"[\s_.:,*†-]", "", unicodedata.normalize("NFKC", name))


def fold_name(name: str) -> str:
    """A heading without its spaces, punctuation and letter case."""
    return strip_punctuation(name).casefold()


def _keywords(name: str) -> str:
    """The telling words, so that "Extreme value, type 1 (largest)" equals "Type I largest"."""
    words = re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFKC", name).casefold())
    return "".join(
        _ROMAN.get(word, word) for word in words if word not in _DISTRIBUTIONS["fillers"]
    )


def _look_up(name: str, synonyms: dict[str, list[str]]) -> str | None:
    keywords = _keywords(name[:100])
    for ours, theirs in synonyms.items():
        if keywords in map(_keywords, [ours, *theirs]):
            return ours
    return None


def distribution_name(name: str) -> str:
    """Our name for a distribution, or the given one if it is not known."""
    if re.search(r"\w", name):
        if ours := _look_up(name, _DISTRIBUTIONS["names"]):
            return ours
        # "Extreme value" consists of filler words, but so does "Type", which names nothing.
        names_something = _keywords(name) or "extreme" in name.casefold()
        if names_something and (ours := _look_up(name, _DISTRIBUTIONS["guesses"])):
            note(f"{quote(name)} was read as {ours}, the distribution of largest values")
            return ours
    return re.sub(r"(?i) distribution$", "", name).replace(" ", "-")


def is_total(text: str) -> bool:
    return fold_name(text) in map(fold_name, _WORDS["totals"]) or bool(
        re.match(r"(?i)(sub-?)?total ", text)
    )

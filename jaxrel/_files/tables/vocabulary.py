"""The words that people use in tables. They are data, in vocabulary.json."""

import json
import re
import unicodedata
from importlib import resources
from typing import Any

from jaxrel._files.text import note, shown

WORDS: dict[str, Any] = json.loads(
    resources.files(__package__).joinpath("vocabulary.json").read_text("utf-8")
)


def joined(name: str) -> str:
    """A heading without its spaces and punctuation."""
    return re.sub(r"[\s_.:,*†-]", "", unicodedata.normalize("NFKC", name))


def loose(name: str) -> str:
    """`joined`, and without its case."""
    return joined(name).casefold()


def _essence(name: str) -> str:
    """So that "Extreme value, type 1 (largest)" and "Type I largest" are one."""
    words = re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFKC", name).casefold())
    fillers, numerals = WORDS["distributions"]["fillers"], {"1": "i", "2": "ii", "3": "iii"}
    return "".join(numerals.get(word, word) for word in words if word not in fillers)


def distribution_named(name: str) -> str:
    """Our name for a distribution, or the given one if it is not known."""
    for sure in ("names", "guesses"):
        for ours, theirs in WORDS["distributions"][sure].items():
            if re.search(r"\w", name) and _essence(name[:100]) in map(_essence, [ours, *theirs]):
                is_guess = sure == "guesses" and _essence(name) != ours
                if is_guess and _essence(name) == "" and "extreme" not in name.casefold():
                    continue
                if is_guess:
                    note(f"{shown(name)} was read as {ours}, the distribution of largest values")
                return ours
    return re.sub(r"(?i) distribution$", "", name).replace(" ", "-")


def is_total(text: str) -> bool:
    return loose(text) in map(loose, WORDS["totals"]) or bool(re.match(r"(?i)(sub-?)?total ", text))

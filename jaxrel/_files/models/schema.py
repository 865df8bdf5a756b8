"""What the model formats share: checked keys and types, and one short message for a fault."""

import re
from collections.abc import Collection
from typing import TYPE_CHECKING, Annotated, Self

import pydantic
from pydantic import Discriminator, Field, Tag

from jaxrel._files.messages import at, quote
from jaxrel._files.models.constants import Constants
from jaxrel._files.tables.lexicon import MappedColumn
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

# A key that may have several shapes has one branch for each, so a fault gives one error.
TEXT, NUMBER, LIST, TABLE = TAGS = tuple(Tag(f"<{n}>") for n in ("text", "number", "list", "table"))
_SHAPES = {str: TEXT, int: NUMBER, float: NUMBER, list: LIST, dict: TABLE}
_EXPECTED = {
    "string_type": "text in quotes",
    "float_type": "a number",
    "finite_number": "a finite number",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "list_type": "a list in [ ]",
    "dict_type": "a table in { }",
    "model_type": "a table in { }",
    "greater_than_equal": "at least {ge}",
    "too_short": "{min_length} or more entries",
    "too_long": "at most {max_length} entries",
}


def either(expected: str, text: Tag = TEXT) -> Discriminator:
    """Choose among tagged branches by the value's shape, and say what is ``expected`` if none.

    ``text`` is the branch for a text: `NUMBER` where that can only be a number's formula.
    """
    shapes = _SHAPES | {str: text}
    return Discriminator(
        lambda value: shapes[type(value)].tag if type(value) in shapes else "",
        custom_error_type="shape",
        custom_error_message=expected,
    )


def _to_int_if_whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def fold_formula(value: object, info: pydantic.ValidationInfo) -> object:
    """A text in the place of a number is a formula of the constants."""
    return info.context.value(value) if isinstance(value, str) and info.context else value


# The last validator is the first to run.
_FORMULA = pydantic.BeforeValidator(fold_formula)
_WHOLE = pydantic.BeforeValidator(_to_int_if_whole)
Real = Annotated[float, _FORMULA]
Number = Annotated[float, Field(allow_inf_nan=False), _FORMULA]
Whole = Annotated[int, _WHOLE]
Count = Annotated[int, Field(ge=1), _WHOLE, _FORMULA]
Natural = Annotated[int, Field(ge=0), _WHOLE, _FORMULA]
Range = Annotated[
    Annotated[Number, NUMBER] | Annotated[list[Number], Field(min_length=2, max_length=2), LIST],
    either("a number or [least, most]", NUMBER),
]


class Keys(pydantic.BaseModel):
    """A TOML table. An unknown key is refused with a suggestion."""

    model_config = pydantic.ConfigDict(strict=True, frozen=True, defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _normalize_keys(cls, given: object) -> object:
        if not isinstance(given, dict) or cls.model_config.get("extra") == "allow":
            return given
        normalized: dict[str, object] = {}
        for key, value in given.items():
            name = cls.known_key(key)
            if name in normalized:
                raise InputError(f"{name} is given twice")
            normalized[name] = value
        return normalized

    @classmethod
    def known_key(cls, key: str) -> str:
        """The key as this table spells it."""
        return key if key in cls.model_fields else checks.choose("key", key[:60], cls.model_fields)

    @classmethod
    def of(cls, keys: dict[str, object], constants: Constants) -> Self:
        try:
            return cls.model_validate(keys, context=constants)
        except pydantic.ValidationError as error:
            raise InputError(_explain(error.errors()[0])) from None


class PythonFunction(Keys):
    python: str
    black_box: bool = False
    store: str | None = None
    version: str | None = None
    depends_on: list[str] = []


Function = Annotated[
    Annotated[str, TEXT] | Annotated[PythonFunction, TABLE],
    either('a formula in quotes or { python = "file.py:name" }'),
]


class _Column(Keys):
    heading: str
    unit: str | None = None


Columns = dict[
    str,
    Annotated[
        Annotated[str, TEXT] | Annotated[_Column, TABLE],
        either('a heading in quotes, or { heading = "...", unit = "..." }'),
    ],
]


def mapped_columns(
    columns: Columns, keys: Collection[str], table: object
) -> dict[str, MappedColumn]:
    """The heading, and perhaps the unit, that a model gives for each key of its ``table``."""
    with at("columns"):
        if columns and not isinstance(table, str):
            raise InputError("this has no use, as the model names no table")
        found: dict[str, MappedColumn] = {}
        for given, own in columns.items():
            key = given if given in keys else checks.choose("key", given[:60], keys)
            column = (
                MappedColumn(own) if isinstance(own, str) else MappedColumn(own.heading, own.unit)
            )
            if key in found:
                raise InputError(f"{key} is given twice")
            for other, earlier in found.items():
                if earlier.heading == column.heading:
                    raise InputError(f"{other} and {key} both name {quote(column.heading)}")
            found[key] = column
        return found


class ModelKeys(Keys):
    name: str = ""
    source: str = ""
    constants: dict[str, Number] = Field(default_factory=dict)
    formulas: dict[str, Function] = Field(default_factory=dict)


def _explain(fault: "ErrorDetails") -> str:
    """One of pydantic's errors, in the words of a TOML file."""
    parts = [part for part in fault["loc"] if part not in [tag.tag for tag in TAGS]]
    place = "".join(f", entry {p + 1}" if isinstance(p, int) else f".{p[:60]}" for p in parts)[1:]
    place = re.sub(r"(entry \d+)\.", r"\1, ", place)
    kind = fault["type"]
    context = fault.get("ctx", {})
    if kind == "missing":
        return f"the key {place} is missing"
    if kind == "value_error":
        return f"{place}: {context['error']}" if place else str(context["error"])
    expected = _EXPECTED[kind].format(**context) if kind in _EXPECTED else fault["msg"]
    return f"{place}: expected {expected} but found {quote(fault['input'])}"

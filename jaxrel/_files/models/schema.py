"""What the model formats share: checked keys and types, and one short message for a fault."""

import re
from collections.abc import Collection
from typing import Annotated, Any, Self

import pydantic
from pydantic import Discriminator, Field, Tag

from jaxrel._files.models.constants import Constants
from jaxrel._files.tables.header import Mapped
from jaxrel._files.text import at, shown
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError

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


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def worked_out(value: Any, info: pydantic.ValidationInfo) -> Any:
    """A text in the place of a number is a formula of the constants."""
    return info.context.value(value) if isinstance(value, str) and info.context else value


# The last validator is the first to run.
_FORMULA, _WHOLE = pydantic.BeforeValidator(worked_out), pydantic.BeforeValidator(_whole)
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
    def _spelt(cls, given: Any) -> Any:
        if not isinstance(given, dict) or cls.model_config.get("extra") == "allow":
            return given
        spelt: dict[str, Any] = {}
        for key, value in given.items():
            name = (
                key if key in cls.model_fields else checks.choose("key", key[:60], cls.model_fields)
            )
            if name in spelt:
                raise InputError(f"{name} is given twice")
            spelt[name] = value
        return spelt

    @classmethod
    def of(cls, keys: dict[str, Any], constants: Constants) -> Self:
        try:
            return cls.model_validate(keys, context=constants)
        except pydantic.ValidationError as error:
            raise InputError(_explain(error.errors()[0])) from None


class Python(Keys):
    python: str
    black_box: bool = False


Function = Annotated[
    Annotated[str, TEXT] | Annotated[Python, TABLE],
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


def mapped(columns: Columns, keys: Collection[str], table: Any) -> dict[str, Mapped]:
    """The heading, and perhaps the unit, that a model gives for each key of its ``table``."""
    with at("columns"):
        if columns and not isinstance(table, str):
            raise InputError("this has no use, as the model names no table")
        found: dict[str, Mapped] = {}
        for given, own in columns.items():
            key = given if given in keys else checks.choose("key", given[:60], keys)
            column = Mapped(own) if isinstance(own, str) else Mapped(own.heading, own.unit)
            if key in found:
                raise InputError(f"{key} is given twice")
            for other in (other for other in found if found[other].heading == column.heading):
                raise InputError(f"{other} and {key} both name {shown(column.heading)}")
            found[key] = column
        return found


class ModelKeys(Keys):
    name: str = ""
    source: str = ""
    constants: dict[str, Number] = Field(default_factory=dict)
    formulas: dict[str, Function] = Field(default_factory=dict)


def _explain(fault: Any) -> str:
    parts = [part for part in fault["loc"] if part not in [tag.tag for tag in TAGS]]
    place = "".join(f", entry {p + 1}" if isinstance(p, int) else f".{p[:60]}" for p in parts)[1:]
    place, kind, context = (
        re.sub(r"(entry \d+)\.", r"\1, ", place),
        fault["type"],
        fault.get("ctx", {}),
    )
    if kind == "missing":
        return f"the key {place} is missing"
    if kind == "value_error":
        return f"{place}: " * bool(place) + str(context["error"])
    expected = _EXPECTED[kind].format(**context) if kind in _EXPECTED else fault["msg"]
    return f"{place}: expected {expected} but found {shown(fault['input'])}"

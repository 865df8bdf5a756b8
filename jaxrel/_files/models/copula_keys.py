"""The keys that state a copula, and the copulas that they give."""

import inspect
from typing import Annotated

from pydantic import Field

from jaxrel._files.messages import at
from jaxrel._files.models import schema
from jaxrel._files.models.schema import LIST, NUMBER, TABLE, Number
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.structural.copulas import FAMILIES, Copula, Group


class CopulaKeys(schema.Keys):
    family: str
    variables: Annotated[list[str], Field(min_length=1)]
    theta: Number | None = None
    rho: (
        Annotated[
            Annotated[Number, NUMBER] | Annotated[list[list[Number]], LIST],
            schema.either("a number or a matrix", NUMBER),
        ]
        | None
    ) = None
    df: Number | None = None


CopulaEntries = Annotated[
    Annotated[CopulaKeys, TABLE] | Annotated[list[CopulaKeys], LIST],
    schema.either('{ family = "clayton", variables = ["R1", "R2"], theta = 2 }, or a list of such'),
]


def _build_copula(keys: CopulaKeys) -> Copula:
    name = checks.choose("family", keys.family[:60], FAMILIES)
    given = keys.model_dump(exclude_none=True, exclude={"family", "variables"})
    wanted = inspect.signature(FAMILIES[name]).parameters
    if given.keys() != wanted.keys():
        raise InputError(
            f"a {name} copula takes {' and '.join(wanted)}, not {' and '.join(given) or 'nothing'}"
        )
    # A matrix of another shape would be taken for a sweep.
    rho = keys.rho
    if isinstance(rho, list) and (len(rho) < 2 or any(len(row) != len(rho) for row in rho)):
        raise InputError(
            "rho must be a number, or a matrix with a row and a column for each variable"
        )
    return FAMILIES[name](**given)


def build_copulas(entries: CopulaKeys | list[CopulaKeys]) -> dict[Group, Copula]:
    copulas: dict[Group, Copula] = {}
    for number, keys in enumerate(entries if isinstance(entries, list) else [entries], 1):
        with at(f"copula, entry {number}" if isinstance(entries, list) else "copula"):
            if (group := tuple(keys.variables)) in copulas:
                raise InputError(f"{', '.join(group)} have a copula already")
            copulas[group] = _build_copula(keys)
    return copulas

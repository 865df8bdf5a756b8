"""The optimisers, and the contract that your own can meet."""

import dataclasses
from typing import Any

from jaxrel.kernels import checks
from jaxrel.kernels.algorithms.de import DE
from jaxrel.kernels.algorithms.hssatlbo import HSSATLBO
from jaxrel.kernels.algorithms.lshade import LSHADE
from jaxrel.kernels.algorithms.ssa import SSA
from jaxrel.kernels.algorithms.tlbo import TLBO
from jaxrel.kernels.search.contract import Algorithm, Budget, option, parameter
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search

__all__ = [
    "DE",
    "HSSATLBO",
    "LSHADE",
    "SSA",
    "TLBO",
    "Algorithm",
    "Budget",
    "Members",
    "Search",
    "get",
    "names",
    "option",
    "parameter",
]

_REGISTRY: dict[str, type[Algorithm]] = {
    kind.name: kind for kind in (HSSATLBO, SSA, TLBO, DE, LSHADE)
}


def names() -> list[str]:
    """Return the names of the built-in algorithms."""
    return list(_REGISTRY)


def get(name: str, /, **parameters: Any) -> Algorithm:
    """Return the algorithm ``name`` with these parameters. Case and hyphens do not matter."""
    kind = _REGISTRY[checks.choose("algorithm", name, _REGISTRY)]
    fields = [field.name for field in dataclasses.fields(kind)]
    what = f"parameter of {kind.name}"
    return kind(**{checks.choose(what, key, fields): value for key, value in parameters.items()})

"""The catalogue: known problems by name."""

import importlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.types import Seed
from jaxrel.problems.problem import Problem
from jaxrel.problems.shifting import require_problem, shifted

if TYPE_CHECKING:
    from jaxrel.problems.structural.limit_state import LimitState

_Builders = dict[str, Callable[..., "Problem | LimitState"]]
_FAMILIES = ("rrap", "vehicle", "design", "classic", "cec2017", "cec2005", "structural")


def _builders(name: object = None) -> _Builders:
    """The builders of the one family that has a problem called ``name``, or else of all families.

    Importing a family takes time, so the others are left alone if the name is spelt exactly.
    """

    def load(family: str) -> _Builders:
        return importlib.import_module(f"{__name__}.{family}").BUILDERS

    family = name.partition("/")[0] if isinstance(name, str) else None
    if family in _FAMILIES and name in load(family):
        return load(family)
    return {name: builder for family in _FAMILIES for name, builder in load(family).items()}


def names() -> list[str]:
    """Return the names of all catalogue problems."""
    return list(_builders())


def options_of(name: str) -> list[str]:
    """What the problem lets a user choose, such as "dim"."""
    return list(inspect.signature(_builders(name)[name]).parameters)


@default_config()
def get(
    name: str, dim: int | None = None, *, shift: Seed | None = None, **options: object
) -> "Problem | LimitState":
    """Return the catalogue problem ``name``. Letter case and hyphens do not matter.

    A name that starts with "structural/" gives a `LimitState`, and any other a `Problem`.

    Args:
        name: One of `names`, such as "rrap/series".
        dim: The number of variables, for a problem that has a choice.
        shift: A seed, to have the problem `shifted` and mirrored.
        **options: Whatever else the problem takes, such as ``noise=False``.
    """
    name = checks.choose("problem", name, _builders(name))
    accepted = options_of(name)
    options = {checks.choose(f"option of {name}", key, accepted): v for key, v in options.items()}
    if dim is not None and "dim" in accepted:
        options["dim"] = checks.whole_number("dim", dim)
    problem = _builders(name)[name](**options)
    if dim is not None and problem.dim != dim:
        raise InputError(f"{name} always has {problem.dim} variables, so dim cannot be {dim!r}")
    return problem if shift is None else shifted(require_problem(problem), shift)

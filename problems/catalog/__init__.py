"""The catalogue: known problems by name."""

import importlib
import inspect
from collections.abc import Callable
from typing import Any

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import default_config
from jaxrel.problems.shifting import shifted

_FAMILIES = ("rrap", "vehicle", "design", "classic", "cec2017", "cec2005", "structural")


def _builders(name: Any = None) -> dict[str, Callable[..., Any]]:
    """Those of the family that has exactly this ``name``, or else all. Only they are imported."""

    def of(family: str) -> dict[str, Callable[..., Any]]:
        return importlib.import_module(f"{__name__}.{family}").BUILDERS

    family = name.partition("/")[0] if isinstance(name, str) else None
    if family in _FAMILIES and name in of(family):
        return of(family)
    return {name: builder for family in _FAMILIES for name, builder in of(family).items()}


def names() -> list[str]:
    """Return the names of all catalogue problems."""
    return list(_builders())


def options_of(name: str) -> list[str]:
    """What the problem lets a user choose, such as "dim"."""
    return list(inspect.signature(_builders(name)[name]).parameters)


@default_config()
def get(name: str, dim: int | None = None, *, shift: Any = None, **options: Any) -> Any:
    """Return the catalogue problem ``name``. Letter case and hyphens do not matter.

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
    return problem if shift is None else shifted(problem, shift)

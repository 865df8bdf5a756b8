"""The catalogue: known problems by name."""

import fnmatch
import importlib
import inspect
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.types import Seed
from jaxrel.problems.problem import Problem
from jaxrel.problems.shifting import require_problem, shifted

if TYPE_CHECKING:
    from jaxrel.problems.structural.design import DesignProblem
    from jaxrel.problems.structural.limit_state import LimitState

_Builders = dict[str, Callable[..., "Problem | LimitState | DesignProblem"]]
_FAMILIES = (
    *("rrap", "vehicle", "design", "classic", "cec2017", "cec2005"),
    *("cec2022", "cec2020", "cec2014", "cec2006", "bbob", "pareto", "structural", "rbdo"),
)
_own_suites: dict[str, _Builders] = {}


def _builders(name: object = None) -> _Builders:
    """The builders of the one family that has a problem called ``name``, or else of all families.

    Importing a family takes time, so the others are left alone if the name is spelt exactly.
    """

    def load(family: str) -> _Builders:
        if family in _own_suites:
            return _own_suites[family]
        return importlib.import_module(f"{__name__}.{family}").BUILDERS

    family = name.partition("/")[0] if isinstance(name, str) else None
    families = (*_FAMILIES, *_own_suites)
    if family in families and name in load(family):
        return load(family)
    return {name: builder for family in families for name, builder in load(family).items()}


def add_suite(name: str, problems: Mapping[str, Problem | Callable[..., Problem]]) -> None:
    """Add your own problems to this process's catalogue, as "name/key". A second call replaces them.

    They then work with patterns such as "name/*", with ``dim=`` and with ``shift=``. A study still
    recognises them by what they compute, as it does any problem of your own.

    Args:
        name: Of the suite. Names and keys are of letters, digits, "-", "_" and ".".
        problems: Each is a `Problem`, or a function that returns one. If that has an argument ``dim``,
            the problem has a choice of dimensions. Its other arguments are options of `get`.

    Examples:
        >>> import jaxrel
        >>> def bowl(dim=2):
        ...     return jaxrel.Problem(lambda x: ((x - 1) ** 2).sum(), [-5] * dim, 5, best_known=0)
        >>> jaxrel.problems.add_suite("mine", {"bowl": bowl})
        >>> jaxrel.problems.get("mine/bowl", dim=7).dim
        7
        >>> jaxrel.problems.add_suite("mine", {})  # This removes it.
    """
    if not isinstance(problems, Mapping):
        raise InputError(f"a suite is a dict from names to problems, not {problems!r}")
    for text in (name, *problems):
        if not (isinstance(text, str) and re.fullmatch(r"[\w.-]+", text)):
            raise InputError(
                f"a suite's names are of letters, digits, '-', '_' and '.', not {text!r}"
            )
    if name.lower() in _FAMILIES:
        raise InputError(f"{name} is a suite of the catalogue: choose another name")
    _own_suites[name] = {
        f"{name}/{key}": _as_builder(key, given) for key, given in problems.items()
    }


def _as_builder(key: str, given: Problem | Callable[..., Problem]) -> Callable[..., Problem]:
    if isinstance(given, Problem):
        return lambda: given
    if not callable(given):
        raise InputError(f"{key} must be a Problem, or a function that returns one, not {given!r}")
    return given


def is_own(name: str) -> bool:
    """Whether the problem is of a user's suite."""
    return name.partition("/")[0] in _own_suites


def matching(pattern: str) -> list[str]:
    """The names that fit a pattern with *, ? or [], in any letter case."""
    return [name for name in names() if fnmatch.fnmatchcase(name.lower(), pattern.lower())]


def names() -> list[str]:
    """Return the names of all catalogue problems."""
    return list(_builders())


def options_of(name: str) -> list[str]:
    """What the problem lets a user choose, such as "dim"."""
    return list(inspect.signature(_builders(name)[name]).parameters)


def _own_problem(name: str, builder: Callable[..., object], options: dict[str, object]) -> Problem:
    try:
        inspect.signature(builder).bind(**options)
    except TypeError as error:
        raise InputError(f"{name} cannot be stated ({error}). Give that, as in dim=10") from None
    if not isinstance(problem := builder(**options), Problem):
        raise InputError(f"the function of {name} must return a jaxrel.Problem, not {problem!r}")
    return problem


@default_config()
def get(
    name: str, dim: int | None = None, *, shift: Seed | None = None, **options: object
) -> "Problem | LimitState | DesignProblem":
    """Return the catalogue problem ``name``. Letter case and hyphens do not matter.

    A name that starts with "structural/" gives a `LimitState`, one with "rbdo/" a `DesignProblem`,
    and any other a `Problem`.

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
    builder = _builders(name)[name]
    if is_own(name):
        problem: Problem | LimitState | DesignProblem = _own_problem(name, builder, options)
    else:
        problem = builder(**options)
    if dim is not None and problem.dim != dim:
        raise InputError(f"{name} always has {problem.dim} variables, so dim cannot be {dim!r}")
    return problem if shift is None else shifted(require_problem(problem), shift)

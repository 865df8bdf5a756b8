"""What an algorithm is: a frozen record of parameters with pure ``init`` and ``step``.

To add a built-in algorithm:

1. Write a subclass of `Algorithm` in a file of its own in ``kernels/algorithms/``. ``de.py`` is the
   shortest model, and ``pso.py`` shows one with a state of its own.
2. Give it a ``name``, and declare its numbers with `parameter` and its switches with `option`.
3. Write `Algorithm.step` for one run. Draw from `jaxrel.random`, evaluate with `Search.evaluate`,
   and compare points with the methods of `Members`.
4. Import it in ``jaxrel/algorithms.py``, and add it to ``__all__`` and ``_BUILT_IN`` there.
   ``tests/optimize/test_contract.py`` then holds it to the contract.

A user's own algorithm needs only the subclass. `driver` calls it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import (
    Any,
    ClassVar,
    NamedTuple,
    Protocol,
    Self,
    TypeVar,
    dataclass_transform,
    runtime_checkable,
)

import jax
from jax import Array

from jaxrel.kernels import checks
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search

_Option = TypeVar("_Option", bool, int, str)


class Budget(NamedTuple):
    """When a run ends if the caller does not say."""

    iterations: int | None = None
    evaluations: int | None = None
    stall: int | None = None


class Settings(NamedTuple):
    """An algorithm's own population and budget. With no budget, it has 10,000·dim evaluations."""

    population: int = 30
    budget: Budget | None = None


@runtime_checkable
class Shrinking(Protocol):
    """The state of a built-in algorithm whose population shrinks. Its first ``size`` rows are live.

    Arrays have fixed shapes in compiled code, so a long job goes on in narrower ones now and then.
    That must not change any bit of a run.
    """

    @property
    def size(self) -> Array: ...

    @property
    def rows(self) -> int:
        """How many members its arrays have room for."""

    def narrowed(self, rows: int) -> Self:
        """The same state in arrays with room for this many members."""


def parameter(
    default: float, least: float = -math.inf, most: float = math.inf, *, strict: bool = False
) -> float:
    """Declare a number within limits. It is data, so a new value does not recompile.

    If ``strict``, it must be greater than ``least``.
    """
    check = functools.partial(checks.real_number, least=least, most=most, strict=strict)
    return dataclasses.field(default=default, metadata={"check": check, "static": False})


def option(default: _Option, *others: str) -> _Option:
    """Declare a switch, a size, or a choice among texts. A new value recompiles."""
    check: Callable[[str, _Option], object] = checks.whole_number
    if isinstance(default, bool):
        check = checks.flag
    elif isinstance(default, str):
        check = functools.partial(checks.choose, known=(default, *others))
    return dataclasses.field(default=default, metadata={"check": check, "static": True})


def _make_dataclass_and_pytree(cls: type["Algorithm"]) -> None:
    """Make ``cls`` a frozen dataclass, and a pytree whose leaves are its numbers."""
    dataclasses.dataclass(frozen=True, kw_only=True)(cls)

    @functools.cache
    def static_and_data_names() -> tuple[list[str], list[str]]:
        # This is put off until it is needed, as a class that reaches a worker by pickle gets its
        # fields only after it is declared.
        fields = dataclasses.fields(cls)
        static = [
            f.name for f in fields if f.metadata.get("static", isinstance(f.default, bool | str))
        ]
        return static, [f.name for f in fields if f.name not in static]

    def flatten(algorithm: "Algorithm") -> tuple[list[object], tuple[object, ...]]:
        static, data = static_and_data_names()
        values = vars(algorithm)
        return [values[name] for name in data], tuple(values[name] for name in static)

    def unflatten(options: tuple[object, ...], numbers: Iterable[object]) -> "Algorithm":
        # JAX rebuilds records around tracers and placeholders, which the checks would refuse.
        static, data = static_and_data_names()
        algorithm = object.__new__(cls)
        vars(algorithm).update(zip(static + data, (*options, *numbers), strict=True))
        return algorithm

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)


@dataclass_transform(frozen_default=True, kw_only_default=True)
class _Record:
    """Makes every subclass a frozen dataclass and a pytree, with no decorator."""

    def __init_subclass__(cls) -> None:
        _make_dataclass_and_pytree(cls)  # type: ignore[arg-type]


class Algorithm(_Record):
    """The base of every optimiser. Subclass it, list the parameters as fields, write `step`.

    An algorithm describes one run. It proposes points and compares them; the driver owns bounds,
    integers, constraints, NaN, counting, stopping, the best point and the history. A subclass
    becomes a frozen dataclass by itself and needs no decorator.

    A run draws and evaluates its first population, passes that to `init`, and then calls `step`
    until its budget is spent. Only `step` must be defined: without `init`, the state is the
    `Members` of the population. Both are traced by JAX, so they must be pure, and the state must
    keep its shapes.

    Attributes:
        name: What `algorithms.get` and reports call it.
        min_population: A smaller population is refused.
        default_settings: The population and the budget when the caller gives none.
        round_integers: Whether the population stores integer variables rounded. Points are
            evaluated at the nearest integers either way.
        polish: Whether the last part of the budget goes to polishing the best point, as in `Auto`.
    """

    name: ClassVar[str] = ""
    min_population: ClassVar[int] = 1
    default_settings: ClassVar[Settings] = Settings()

    round_integers: bool = option(False)
    polish: bool = option(False)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.metadata.get("static"):
                checks.refuse_traced(field.name, value)
            if "check" in field.metadata and not checks.is_traced(value):
                checked = field.metadata["check"](field.name, value)
                object.__setattr__(self, field.name, checked)

    def default_population(self, dim: int) -> int:
        """The population when the caller gives none."""
        return self.default_settings.population

    def population_within(self, dim: int, evaluations: int) -> int:
        """`default_population`, for a method that fits it to its budget of evaluations."""
        return self.default_population(dim)

    def check_domain(self, domain: object, problem: str) -> None:
        """Raise `InputError` if the method cannot work with the `Search.domain` of this problem."""

    def first_size(self, population: int) -> int:
        """How many points the first population holds. `cost` and `init` see this number."""
        return population

    def default_budget(self, dim: int) -> Budget:
        """The budget when the caller gives none."""
        return self.default_settings.budget or Budget(evaluations=10_000 * dim)

    def cost(self, population: int) -> float | Array:
        """The usual evaluations per step. It sets ``search.progress``, never the count."""
        return population

    def init(self, key: Array, members: Members, search: Search) -> object:
        """Build the state, any pytree of fixed shapes, from the evaluated first population."""
        return members

    def step(self, key: Array, state: Any, search: Search) -> tuple[object, Search]:
        """Do one iteration. Return the new state and the last `Search` that ``evaluate`` gave."""
        raise NotImplementedError(f"{type(self).__name__} must define step(key, state, search)")

    def positions(self, state: Any) -> Array:
        """The population, for measuring its diversity. A row of NaN is left out."""
        if (members := members_in(state)) is None:
            raise checks.InputError(
                f"to record its diversity, {type(self).__name__} must define positions(state), or "
                "keep its population in a field of its state that is called members"
            )
        return members.x


class ParetoAlgorithm(Algorithm):
    """The base of every optimiser for several objectives. It is written as any `Algorithm` is.

    The ``cost`` of its `Members` has a column for each objective, and all are to be minimised. Its
    state is the `Members` of its population, or has them in a field called ``members``. They keep
    their number of rows, and the feasible, undominated ones among them are the run's result.

    Attributes:
        most_objectives: A problem with more is refused.
    """

    default_settings = Settings(100, Budget(evaluations=25_000))
    most_objectives: ClassVar[float] = math.inf

    def bytes_for_a_pair(self, objectives: int) -> int:
        """The memory that a step needs for each pair among the members and their children."""
        return 2


def members_in(state: object) -> Members | None:
    """The population that an algorithm's state holds, if it is in one of the two usual places."""
    members = state if isinstance(state, Members) else getattr(state, "members", None)
    return members if isinstance(members, Members) else None


class ShrinkingAlgorithm(Algorithm):
    """A built-in algorithm whose state is `Shrinking`."""


def check_traced_parameters(algorithm: Algorithm, conditions: checks.Conditions) -> None:
    """Hold to their limits the parameters that could not be checked when they were given."""
    for field in dataclasses.fields(algorithm):
        value = getattr(algorithm, field.name)
        if "check" in field.metadata and checks.is_traced(value):
            conditions.real_number(field.name, value, **field.metadata["check"].keywords)

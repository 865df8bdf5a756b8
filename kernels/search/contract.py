"""What an algorithm is: a frozen record of parameters with pure ``init`` and ``step``."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self, dataclass_transform, runtime_checkable

import jax
from jax import Array

from jaxrel.kernels import checks
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search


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
        """How many its arrays have room for."""

    def narrowed(self, rows: int) -> Self: ...


def parameter(
    default: float, least: float = -math.inf, most: float = math.inf, *, strict: bool = False
) -> Any:
    """Declare a number within limits. It is data: a new value does not recompile."""
    check = functools.partial(checks.real_number, least=least, most=most, strict=strict)
    return dataclasses.field(default=default, metadata={"check": check, "static": False})


def option(default: bool | int | str, *others: str) -> Any:
    """Declare a switch, a size, or a choice among texts. A new value recompiles."""
    check: Callable[[str, Any], Any] = checks.whole_number
    if isinstance(default, bool):
        check = checks.flag
    elif isinstance(default, str):
        check = functools.partial(checks.choose, known=(default, *others))
    return dataclasses.field(default=default, metadata={"check": check, "static": True})


def _declare(cls: type["Algorithm"]) -> None:
    """Make ``cls`` a frozen dataclass, and a pytree whose leaves are its numbers."""
    dataclasses.dataclass(frozen=True, kw_only=True)(cls)

    @functools.cache
    def names() -> tuple[list[str], list[str]]:
        # A class that arrives by pickle, on a worker, gets its fields after it is declared.
        fields = dataclasses.fields(cls)
        static = [
            f.name for f in fields if f.metadata.get("static", isinstance(f.default, bool | str))
        ]
        return static, [f.name for f in fields if f.name not in static]

    def flatten(algorithm: "Algorithm") -> tuple[list[Any], tuple[Any, ...]]:
        values, (static, data) = vars(algorithm), names()
        return [values[name] for name in data], tuple(values[name] for name in static)

    def unflatten(options: tuple[Any, ...], numbers: Any) -> "Algorithm":
        # JAX rebuilds records around tracers and placeholders, which the checks would refuse.
        algorithm, (static, data) = object.__new__(cls), names()
        vars(algorithm).update(zip(static + data, (*options, *numbers), strict=True))
        return algorithm

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)


@dataclass_transform(frozen_default=True, kw_only_default=True)
class _Record:
    def __init_subclass__(cls) -> None:
        _declare(cls)  # type: ignore[arg-type]


class Algorithm(_Record):
    """The base of every optimiser. Subclass it, list the parameters as fields, write `step`.

    An algorithm describes one run. It proposes points and compares them; the driver owns bounds,
    integers, constraints, NaN, counting, stopping, the best point and the history. A subclass
    becomes a frozen dataclass by itself and needs no decorator.

    Attributes:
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
                vars(self)[field.name] = field.metadata["check"](field.name, value)

    def default_population(self, dim: int) -> int:
        """The population when the caller gives none."""
        return self.default_settings.population

    def population_within(self, dim: int, evaluations: int) -> int:
        """`default_population`, for a method that fits it to its budget of evaluations."""
        return self.default_population(dim)

    def check_domain(self, domain: Any, problem: str) -> None:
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

    def init(self, key: Array, members: Members, search: Search) -> Any:
        """Build the state, any pytree of fixed shapes, from the evaluated first population."""
        return members

    def step(self, key: Array, state: Any, search: Search) -> tuple[Any, Search]:
        """Do one iteration. Return the new state and the last `Search` that ``evaluate`` gave."""
        raise NotImplementedError(f"{type(self).__name__} must define step(key, state, search)")

    def positions(self, state: Any) -> Array:
        """The population, for measuring its diversity. A row of NaN is left out."""
        members = state if isinstance(state, Members) else getattr(state, "members", None)
        if not isinstance(members, Members):
            raise checks.InputError(
                f"to record its diversity, {type(self).__name__} must define positions(state), or "
                "keep its population in a field of its state that is called members"
            )
        return members.x


class ShrinkingAlgorithm(Algorithm):
    """A built-in algorithm whose state is `Shrinking`."""


def check_traced_parameters(algorithm: Algorithm, conditions: checks.Conditions) -> None:
    """Hold to their limits the parameters that could not be checked when they were given."""
    for field in dataclasses.fields(algorithm):
        value = getattr(algorithm, field.name)
        if "check" in field.metadata and checks.is_traced(value):
            conditions.real_number(field.name, value, **field.metadata["check"].keywords)

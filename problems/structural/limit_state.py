"""How a limit state is stated."""

import dataclasses
import functools
import inspect
import types
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError, is_traced
from jaxrel.kernels.jax_config import ordinary
from jaxrel.kernels.structural.surface import Bound, Family, Model, Space
from jaxrel.problems import keeping
from jaxrel.problems.black_box import unwrapped
from jaxrel.problems.recording import with_data
from jaxrel.problems.structural import correlation as correlations
from jaxrel.problems.structural import distributions
from jaxrel.problems.structural.distributions import Distribution, Interval, Variable, statement_of
from jaxrel.problems.tracing import FORWARD_LIMIT, trace


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class LimitState:
    """A function g of uncertain variables. Failure is g <= 0.

    Any parameter or constant may be an array. They broadcast, each entry is a case of its own, and
    results take that shape.

    Args:
        g: Takes one number for each variable, by name. It is written with ``jax.numpy`` or wrapped
            in `black_box`. What it reads from outside is captured when it is first solved.
        variables: By name: a distribution such as `Normal`, a frozen ``scipy.stats`` distribution,
            an `Interval`, or a number for a constant.
        correlation: The Pearson correlations of the random variables themselves, as a matrix in
            their order or as ``{("R", "S"): 0.3}``. They are joined by the Nataf model.
        step: The step of finite differences, in standard deviations. It serves a g without
            derivatives. Raise it to about the square root of g's relative noise.
        name: Shown in reports.
        source: Where the limit state comes from.
        caveat: Shown with every result, such as that some of the data are assumed.

    Example:
        >>> import jaxrel
        >>> variables = {"R": jaxrel.Normal(5, 0.8), "S": jaxrel.Normal(2, 0.6)}
        >>> round(jaxrel.form(jaxrel.LimitState(lambda R, S: R - S, variables)).beta, 9)
        3.0
    """

    g: Callable[..., Any]
    variables: Mapping[str, Any]
    correlation: Any
    step: float
    name: str
    source: str
    caveat: str

    @ordinary()
    def __init__(
        self,
        g: Callable[..., Any],
        variables: Mapping[str, Any],
        correlation: Any = None,
        *,
        step: float = 1e-6,
        name: str = "",
        source: str = "",
        caveat: str = "",
    ) -> None:
        if not callable(g):
            raise InputError(f"g must be a function of the variables, not {g!r}")
        if not isinstance(variables, Mapping) or not all(isinstance(k, str) for k in variables):
            raise InputError(f"variables must be a dict from names to variables, not {variables!r}")
        stated = {key: _as_variable(key, value) for key, value in variables.items()}
        vars(self).update(g=g, variables=types.MappingProxyType(stated), _cache={})
        if not self.random_names:
            raise InputError("variables holds no random variable, such as jaxrel.Normal(mean, std)")
        _check_signature(g, list(stated))
        vars(self).update(
            correlation=correlations.as_matrix(correlation, self.random_names),
            step=checks.real_number("step", step, 0, 1, strict=True),
            name=name,
            source=source,
            caveat=caveat,
        )
        if not np.prod(self.shape):
            raise InputError(f"the parameters are empty arrays, of shape {self.shape}")
        if self.correlation is not None:
            correlations.check_attainable(self, space_of(self), bound_of(self))

    @property
    def random_names(self) -> tuple[str, ...]:
        """The names of the random variables, in the order of u."""
        return tuple(k for k, value in self.variables.items() if isinstance(value, Distribution))

    @property
    def interval_names(self) -> tuple[str, ...]:
        """The names of the interval variables."""
        return tuple(k for k, value in self.variables.items() if isinstance(value, Interval))

    @property
    def constant_names(self) -> tuple[str, ...]:
        """The names of the constants."""
        return tuple(k for k, value in self.variables.items() if not isinstance(value, Variable))

    @property
    def dim(self) -> int:
        """The number of random variables."""
        return len(self.random_names)

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to."""
        shapes = {
            key: statement_of(value).shape if isinstance(value, Variable) else np.shape(value)
            for key, value in self.variables.items()
        }
        if self.correlation is not None:
            shapes["correlation"] = self.correlation.shape[:-2]
        return distributions.broadcast_shape(shapes)

    @property
    @ordinary()
    def normal_correlation(self) -> Any:
        """The correlation matrix in normal space that gives the Pearson one."""
        factor = bound_of(self).factor
        if factor is None:
            return np.eye(self.dim)
        return (factor @ factor.swapaxes(1, 2)).reshape(*self.shape, self.dim, self.dim)

    @ordinary()
    def in_normal_space(self, u: Any) -> Any:
        """G(u): g at the point u of standard normal space. It can be traced.

        The limit state must have no intervals and no array parameters.
        """
        if self.interval_names or self.shape or np.shape(u) != (self.dim,):
            raise InputError(
                f"in_normal_space takes {self.dim} numbers, and a limit state with no intervals or arrays"
            )
        bound = jax.tree.map(lambda leaf: leaf[0], bound_of(self))
        x = space_of(self).point(bound, jnp.asarray(u, float))
        return _ByName(point_names(self))(self.g, x)

    def replace(self, /, **variables: Any) -> "LimitState":
        """Return this limit state with some variables replaced, such as an interval by a number."""
        for key in variables.keys() - self.variables.keys():
            raise InputError(f"there is no variable {key!r}, only {', '.join(self.variables)}")
        return dataclasses.replace(self, variables={**self.variables, **variables})

    def __reduce__(self) -> tuple[Any, ...]:
        labels = {key: getattr(self, key) for key in ("step", "name", "source", "caveat")}
        rebuild = functools.partial(LimitState, **labels)
        return rebuild, (self.g, dict(self.variables), self.correlation)

    def __repr__(self) -> str:
        title = f"{self.name}: " if self.name else ""
        caveat = f". {self.caveat}" if self.caveat else ""
        return f"<LimitState {title}g({', '.join(self.variables)}){caveat}>"


def _as_variable(name: str, value: Any) -> Any:
    if isinstance(value, Variable):
        return value
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        return distributions.from_scipy(value)
    if isinstance(value, tuple) or callable(value) or hasattr(value, "cdf"):
        raise InputError(
            f"variable {name} must be a distribution with its parameters, a jaxrel.Interval, a "
            f"number, or an array or list of numbers, not {value!r}"
        )
    value = distributions.numbers(f"variable {name}", value)
    label = name.replace("{", "{{").replace("}", "}}")
    distributions.require(abs(value) < np.inf, f"{label} must be finite, not {{}}", value)
    return value


def _check_signature(g: Callable[..., Any], names: list[str]) -> None:
    try:
        signature = inspect.signature(unwrapped(g))
    except (TypeError, ValueError):
        return
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise InputError(
            f"g{signature} must take the variables by name, which are {', '.join(names)}: {error}"
        ) from None


def point_names(state: LimitState) -> tuple[str, ...]:
    """The names of the entries of a point, as the kernels order them."""
    return state.random_names + state.constant_names + state.interval_names


def _families(state: LimitState) -> dict[tuple[Any, ...], list[str]]:
    families: dict[tuple[Any, ...], list[str]] = {}
    for name in state.random_names:
        stated = statement_of(state.variables[name])
        families.setdefault((stated.transform, stated.form), []).append(name)
    return families


def _kept(build: Callable[..., Any]) -> Callable[..., Any]:
    """Keep what is built with its limit state, unless it is traced and so cannot outlive a call."""

    @functools.wraps(build)
    def fetch(state: LimitState, *options: Any) -> Any:
        cache, key = vars(state)["_cache"], (build, options)
        built = cache[key] if key in cache else build(state, *options)
        if key not in cache and not is_traced(built):
            cache[key] = built
        return built

    return fetch


@_kept
def space_of(state: LimitState) -> Space:
    place = {name: index for index, name in enumerate(state.random_names)}
    families = tuple(
        Family(transform, form.to_native, len(form.names), tuple(place[name] for name in names))
        for (transform, form), names in _families(state).items()
    )
    counts = len(state.constant_names), len(state.interval_names)
    return Space(families, *counts, state.correlation is not None)


def number_labels(state: LimitState) -> list[tuple[Any, str]]:
    """The variable and the parameter that each of the model's numbers is."""
    labels: list[tuple[Any, str]] = [
        (name, parameter)
        for (_, form), names in _families(state).items()
        for parameter in form.names
        for name in names
    ]
    labels += [(name, "value") for name in state.constant_names]
    labels += [(name, end) for end in ("lower", "upper") for name in state.interval_names]
    if state.correlation is not None:
        names = state.random_names
        pairs = zip(*np.tril_indices(state.dim, -1), strict=True)
        labels += [((names[second], names[first]), "correlation") for first, second in pairs]
    return labels


@_kept
def numbers_of(state: LimitState) -> Any:
    """The model's numbers, a row for each entry."""
    columns = []
    for name, parameter in number_labels(state):
        if parameter != "correlation":
            value = state.variables[name]
            if isinstance(value, Variable):
                stated = statement_of(value)
                value = stated.values[stated.form.names.index(parameter)]
            columns.append(value)
    xp: Any = jnp if is_traced((columns, state.correlation)) else np
    table = xp.stack([xp.broadcast_to(column, state.shape) for column in columns], axis=-1)
    if state.correlation is not None:
        pairs = state.correlation[..., *np.tril_indices(state.dim, -1)]
        table = xp.concatenate([table, xp.broadcast_to(pairs, state.shape + pairs.shape[-1:])], -1)
    return table.reshape(-1, table.shape[-1])


def _unfactored_rows(space: Space, numbers: Array) -> Bound:
    return jax.vmap(space.unfactored)(numbers)


@jax.jit
def _bind_rows(space: Space, numbers: Array) -> Bound:
    return jax.vmap(space.bind)(numbers)


@_kept
def bound_of(state: LimitState) -> Bound:
    """The numbers made ready for use, a row for each entry."""
    numbers, space = numbers_of(state), space_of(state)
    if checks.within_transform(numbers):
        return _bind_rows(space, numbers)
    # Pieces of few sizes bound both the memory and the compiling.
    size = 1 if len(numbers) == 1 else 64 if space.correlated else 4096
    padded = np.resize(numbers, (-(-len(numbers) // size), size, numbers.shape[1]))
    pieces = [keeping.call(_unfactored_rows, space, piece) for piece in padded]
    bound = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(numbers)], *pieces)
    return bound._replace(factor=correlations.factors(bound.factor)) if space.correlated else bound


@dataclasses.dataclass(frozen=True)
class _ByName:
    names: tuple[str, ...]

    def __call__(self, g: Callable[..., Any], x: Array) -> Any:
        value = g(**dict(zip(self.names, jnp.unstack(x), strict=True)))
        if isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_:
            raise InputError("g must return a number that is at most 0 on failure, not a bool")
        if isinstance(value, Array | list | tuple) and np.prod(np.shape(jnp.asarray(value))) != 1:
            raise InputError(
                "g must return one number. Join failure modes with jnp.minimum, and sweep a "
                "number by making it a constant of the variables"
            )
        return value


@functools.lru_cache(maxsize=256)
def _derivative(recording: Any, dim: int) -> str:
    modes = ("forward", "reverse") if dim <= FORWARD_LIMIT else ("reverse", "forward")
    usable = (mode for mode in modes if not recording.boxes and recording.differentiates(mode))
    return next(usable, "differences")


@_kept
def model_of(state: LimitState, dtype: Any = np.float64) -> Model:
    """What the kernels may know of a limit state, apart from its numbers."""
    names = point_names(state)
    g = trace(
        "limit state", Partial(_ByName(names), with_data(state.g)), len(names), dtype, scalar=True
    )
    if g.recording.narrow and dtype == np.float64:
        checks.warn_of_narrow("the limit state reads")
    derivative = _derivative(g.recording, len(names))
    step: Any = np.float64(state.step)
    return Model(g, space_of(state), step, derivative, bool(g.recording.boxes))

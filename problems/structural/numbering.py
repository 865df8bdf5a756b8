"""A `LimitState` as the kernels take it: its kinds of variable, and a row of numbers for each entry."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError, is_traced
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.compiler.options import Effort
from jaxrel.kernels.structural import nataf
from jaxrel.kernels.structural.surface import CopulaGroup, Model, ModelParams, Space, VariableFamily
from jaxrel.kernels.types import AnyArray, ArrayModule, Tree
from jaxrel.problems.structural import copulas
from jaxrel.problems.structural import correlation as correlations
from jaxrel.problems.structural.composed import Vector
from jaxrel.problems.structural.distributions import Normal
from jaxrel.problems.structural.variable import (
    Distribution,
    Parameterisation,
    Variable,
    require,
    statement_of,
)
from jaxrel.problems.systems.diagram import Diagram

# Each name with the size of its vector, or None for one number.
Layout = tuple[tuple[str, int | None], ...]
# With more variables than this, the correlations of vectors are factored once, on the host.
_MOST_PAIRED = 64


class _Joint(NamedTuple):
    """A kind of correlation, as in `Space`, and the matrix or the factor of each entry."""

    kind: str
    matrix: Any  # None if the kind is "", and NumPy's unless it is traced


class NumberLabel(NamedTuple):
    """What a stretch of the model's numbers stands for. A correlation or a copula has several names."""

    name: str | tuple[str, ...]
    parameter: str | None
    size: int | None  # that of the vector, if it is one


@dataclasses.dataclass
class LimitStateCache:
    """What has been worked out for one limit state. It never holds a traced value."""

    joint: _Joint | None = None
    space: Space | None = None
    numbers: AnyArray | None = None
    params: ModelParams | None = None
    models: dict[np.dtype, Model] = dataclasses.field(default_factory=dict)
    # Calls that showed whether a black box returns a dict. The next analysis counts them.
    unreported_calls: int = 0
    # The least probability of failure or of survival that `form` has found. It tells sampling
    # what to compile early, and has no say in any result.
    least_tail: float = np.nan


class LimitStateLike(Protocol):
    """What is read here of a `LimitState`, which cannot be imported as it imports this module."""

    @property
    def g(self) -> Callable[..., object]: ...
    @property
    def variables(self) -> Mapping[str, Any]: ...
    @property
    def correlation(self) -> AnyArray | None: ...
    @property
    def correlation_kind(self) -> str: ...
    @property
    def copula(self) -> Mapping[copulas.Group, copulas.Copula]: ...
    @property
    def step(self) -> float: ...
    @property
    def structure(self) -> Diagram | None: ...
    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def random_names(self) -> tuple[str, ...]: ...
    @property
    def constant_names(self) -> tuple[str, ...]: ...
    @property
    def interval_names(self) -> tuple[str, ...]: ...
    @property
    def _cache(self) -> LimitStateCache: ...


def cache_of(state: LimitStateLike) -> LimitStateCache:
    return state._cache


def _unless_traced(value: Tree) -> Tree | None:
    """What may be cached. A traced value must not outlive the call that made it."""
    return None if is_traced(value) else value


def random_layout(state: LimitStateLike) -> Layout:
    return tuple(
        (name, value.size if isinstance(value, Vector) else None)
        for name, value in state.variables.items()
        if isinstance(value, Distribution | Vector)
    )


def layout_of(state: LimitStateLike) -> Layout:
    """The parts of a point, as the kernels order them."""
    fixed = state.constant_names + state.interval_names
    return random_layout(state) + tuple((name, None) for name in fixed)


def _spans(state: LimitStateLike) -> dict[str, range]:
    """The indices of each random variable or vector among all the random variables."""
    spans = {}
    first = 0
    for name, size in random_layout(state):
        spans[name] = range(first, first + (size or 1))
        first = spans[name].stop
    return spans


def _families(
    state: LimitStateLike,
) -> dict[tuple[Callable[..., Array], Parameterisation], list[str]]:
    families: dict[tuple[Callable[..., Array], Parameterisation], list[str]] = {}
    for name, _ in random_layout(state):
        stated = statement_of(state.variables[name])
        families.setdefault((stated.transform, stated.form), []).append(name)
    return families


def _at_the_nodes(state: LimitStateLike) -> np.ndarray | None:
    """Each entry's random variables at Nataf's nodes. None if Nataf's correction is not needed."""
    stated = [(state.variables[name], size) for name, size in random_layout(state)]
    bases = [variable.distribution if size else variable for variable, size in stated]
    if state.correlation_kind != "pearson" or all(isinstance(base, Normal) for base in bases):
        return None
    if is_traced([statement_of(base).values for base in bases]):
        raise InputError(
            "large or singular Pearson correlations are carried into normal space once, so the "
            "parameters cannot be traced. State them there instead, with correlation_kind='normal'"
        )
    nodes = nataf.quadrature()[0].reshape(-1, *[1] * len(state.shape))
    columns = []
    for base, (_, size) in zip(bases, stated, strict=True):
        x = base.from_normal(nodes[..., None]) if size else base.from_normal(nodes)[..., None]
        columns.append(np.broadcast_to(x, (len(nodes), *state.shape, size or 1)))
    return (
        np.concatenate(columns, -1).reshape(len(nodes), -1, len(state.random_names)).swapaxes(0, 1)
    )


def _principal_factor(state: LimitStateLike, matrix: np.ndarray) -> _Joint:
    size = len(state.random_names)
    values = _at_the_nodes(state)
    shape = matrix.shape[:-2] if values is None else state.shape
    matrices = np.broadcast_to(matrix, (*shape, size, size)).reshape(-1, size, size)
    try:
        factor = correlations.principal_factors(
            matrices, state.correlation_kind, values, state.random_names
        )
    except correlations.Unsound as error:
        sound, complaint = error.args
        complaint = complaint.replace("{", "{{").replace("}", "}}")
        require(np.broadcast_to(sound.reshape(shape), state.shape), complaint)
    return _Joint("factor", factor.reshape(*shape, size, -1))


def _joint_of(state: LimitStateLike) -> _Joint:
    cache = cache_of(state)
    joint = cache.joint or _build_joint(state)
    cache.joint = _unless_traced(joint)
    return joint


def _build_joint(state: LimitStateLike) -> _Joint:
    vectors = ((span, state.variables[name]) for name, span in _spans(state).items())
    blocks = {
        span.start: vector.correlation
        for span, vector in vectors
        if isinstance(vector, Vector) and vector.correlation is not None
    }
    matrix = correlations.joined(state.correlation, blocks, state.random_names)
    matrix = copulas.refuse_correlated(state.copula, matrix, state.random_names)
    if not isinstance(matrix, np.ndarray):  # there is none, or it is traced
        return _Joint("" if matrix is None else state.correlation_kind, matrix)
    if (blocks and len(state.random_names) > _MOST_PAIRED) or correlations.is_singular(matrix):
        return _principal_factor(state, matrix)
    return _Joint(state.correlation_kind, matrix)


def check_correlations(state: LimitStateLike) -> None:
    """Refuse those that no joint distribution has. One that only just fails gets fewer normals."""
    kind, matrix = _joint_of(state)
    if kind in ("", "factor"):
        return
    factor = bound_of(state).factor
    if factor is not None and not is_traced(factor) and not np.isfinite(factor).all():
        cache = cache_of(state)
        cache.joint = _principal_factor(state, matrix)
        cache.space = cache.numbers = cache.params = None


def space_of(state: LimitStateLike) -> Space:
    """The kinds of variable, which decide what is compiled."""
    cache = cache_of(state)
    if cache.space is None:
        cache.space = _build_space(state)
    return cache.space


def _build_space(state: LimitStateLike) -> Space:
    spans = _spans(state)
    kind, matrix = _joint_of(state)
    families = tuple(
        VariableFamily(
            transform,
            form.to_native,
            len(form.names),
            tuple(index for name in names for index in spans[name]),
            len(form.names) + form.extra,
        )
        for (transform, form), names in _families(state).items()
    )
    counts = len(state.constant_names), len(state.interval_names)
    groups = tuple(
        CopulaGroup(
            copulas.transform_of(copula),
            tuple(map(state.random_names.index, group)),
            sum(size or 1 for _, size in copulas.numbers_for(group, copula).values()),
        )
        for group, copula in state.copula.items()
    )
    return Space(families, *counts, kind, matrix.shape[-1] if kind == "factor" else 0, groups)


def _parameters(state: LimitStateLike) -> list[tuple[str, str, int | None]]:
    """The variable, the parameter and the vector's size, in the order of the model's numbers."""
    sizes = dict(random_layout(state))
    labels = [
        (name, parameter, sizes[name])
        for (_, form), names in _families(state).items()
        for parameter in form.names
        for name in names
    ]
    labels += [(name, "value", None) for name in state.constant_names]
    labels += [(name, end, None) for end in ("lower", "upper") for name in state.interval_names]
    return labels


def number_labels(state: LimitStateLike) -> list[NumberLabel]:
    """What each stretch of the model's numbers stands for."""
    labels = [NumberLabel(*label) for label in _parameters(state)]
    labels += [
        NumberLabel(group, parameter, size)
        for group, copula in state.copula.items()
        for parameter, (_, size) in copulas.numbers_for(group, copula).items()
    ]
    if space_of(state).needs_factoring:
        joined = {name for group in state.copula for name in group}  # these can have no correlation
        names = state.random_names
        pairs = zip(*np.tril_indices(len(names), -1), strict=True)
        labels += [
            NumberLabel(pair, "correlation" if joined.isdisjoint(pair) else None, None)
            for pair in ((names[j], names[i]) for i, j in pairs)
        ]
    return labels


def numbers_of(state: LimitStateLike) -> AnyArray:
    """The model's numbers, a row for each entry."""
    cache = cache_of(state)
    numbers = _build_numbers(state) if cache.numbers is None else cache.numbers
    cache.numbers = _unless_traced(numbers)
    return numbers


def _build_numbers(state: LimitStateLike) -> AnyArray:
    kind, matrix = _joint_of(state)
    stretches = []
    for name, parameter, size in _parameters(state):
        value = state.variables[name]
        if isinstance(value, Variable):
            stated = statement_of(value)
            value = stated.values[stated.form.names.index(parameter)]
        stretches.append((value, size))
    for group, copula in state.copula.items():
        stretches += copulas.numbers_for(group, copula).values()
    blocks = [
        (value if size else checks.arrays_for(value).asarray(value)[..., None], size or 1)
        for value, size in stretches
    ]
    if kind:
        below = np.tril_indices(len(state.random_names), -1)
        flat = matrix.reshape(*matrix.shape[:-2], -1) if kind == "factor" else matrix[..., *below]
        blocks.append((flat, flat.shape[-1]))
    xp: ArrayModule = jnp if is_traced(blocks) else np
    table = xp.concatenate([xp.broadcast_to(b, (*state.shape, size)) for b, size in blocks], -1)
    return table.reshape(-1, table.shape[-1])


def _unpack_rows(space: Space, numbers: Array) -> ModelParams:
    return jax.vmap(space.unpack)(numbers)


@jax.jit
def _bind_rows(space: Space, numbers: Array) -> ModelParams:
    return jax.vmap(space.bind)(numbers)


def bound_of(state: LimitStateLike) -> ModelParams:
    """The numbers made ready for use, a row for each entry."""
    cache = cache_of(state)
    params = cache.params or _build_params(numbers_of(state), space_of(state))
    cache.params = _unless_traced(params)
    return params


def _build_params(numbers: AnyArray, space: Space) -> ModelParams:
    if checks.within_transform(numbers):
        return _bind_rows(space, numbers)
    # Pieces of few sizes bound both the memory and the compiling.
    if len(numbers) == 1 or numbers.shape[1] > 2**16:
        size = 1
    else:
        size = 64 if space.needs_factoring else 4096
    effort: Effort = "once" if len(numbers) == 1 else "brief"
    padded = np.resize(numbers, (-(-len(numbers) // size), size, numbers.shape[1]))
    pieces = jax.device_get(
        [programs.call(_unpack_rows, space, piece, effort=effort) for piece in padded]
    )
    params = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(numbers)], *pieces)
    if space.needs_factoring:
        return params._replace(factor=correlations.factors(params.factor))
    return params

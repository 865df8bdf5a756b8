"""A `LimitState` as the kernels take it: its kinds of variable, and a row of numbers for each entry."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError, is_traced
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.compiler.options import Effort
from jaxrel.kernels.structural import nataf
from jaxrel.kernels.structural.surface import Bound, Family, Space
from jaxrel.problems.structural import correlation as correlations
from jaxrel.problems.structural.composed import Vector
from jaxrel.problems.structural.distributions import Normal
from jaxrel.problems.structural.variable import Distribution, Variable, require, statement_of

# Each name with the size of its vector, or None for one number.
Layout = tuple[tuple[str, int | None], ...]
# With more variables than this, the correlations of vectors are factored once, on the host.
_MOST_PAIRED = 64


def kept(build: Callable[..., Any]) -> Callable[..., Any]:
    """Keep what is built with its limit state, unless it is traced and so cannot outlive a call."""

    @functools.wraps(build)
    def fetch(state: Any, *options: Any) -> Any:
        cache, key = vars(state)["_cache"], (build.__name__, options)
        built = cache[key] if key in cache else build(state, *options)
        if key not in cache and not is_traced(built):
            cache[key] = built
        return built

    return fetch


def without_model(state: Any) -> dict[Any, Any]:
    """What is kept with a limit state and does not depend on its g."""
    return {key: built for key, built in vars(state)["_cache"].items() if key[0] != "model_of"}


def random_layout(state: Any) -> Layout:
    return tuple(
        (name, value.size if isinstance(value, Vector) else None)
        for name, value in state.variables.items()
        if isinstance(value, Distribution | Vector)
    )


def layout_of(state: Any) -> Layout:
    """The parts of a point, as the kernels order them."""
    fixed = state.constant_names + state.interval_names
    return random_layout(state) + tuple((name, None) for name in fixed)


def _spans(state: Any) -> dict[str, range]:
    spans, first = {}, 0
    for name, size in random_layout(state):
        spans[name], first = range(first, first + (size or 1)), first + (size or 1)
    return spans


def _families(state: Any) -> dict[tuple[Any, ...], list[str]]:
    families: dict[tuple[Any, ...], list[str]] = {}
    for name, _ in random_layout(state):
        stated = statement_of(state.variables[name])
        families.setdefault((stated.transform, stated.form), []).append(name)
    return families


class _Joint(NamedTuple):
    """A kind of correlation, as in `Space`, and the matrix or the factor of each entry."""

    kind: str
    matrix: Any


def _at_the_nodes(state: Any) -> np.ndarray | None:
    """Each entry's random variables at Nataf's nodes. None if the correlations need no carrying."""
    stated = [(state.variables[name], size) for name, size in random_layout(state)]
    bases = [variable.distribution if size else variable for variable, size in stated]
    if state.correlation_kind != "pearson" or all(isinstance(base, Normal) for base in bases):
        return None
    if is_traced([statement_of(base).values for base in bases]):
        raise InputError(
            "large or singular Pearson correlations are carried into normal space once, so the "
            "parameters cannot be traced. State them there instead, with correlation_kind='normal'"
        )
    nodes, columns = nataf.quadrature()[0].reshape(-1, *[1] * len(state.shape)), []
    for base, (_, size) in zip(bases, stated, strict=True):
        x = base.from_normal(nodes[..., None]) if size else base.from_normal(nodes)[..., None]
        columns.append(np.broadcast_to(x, (len(nodes), *state.shape, size or 1)))
    return (
        np.concatenate(columns, -1).reshape(len(nodes), -1, len(state.random_names)).swapaxes(0, 1)
    )


def _factored(state: Any, matrix: np.ndarray) -> _Joint:
    size, values = len(state.random_names), _at_the_nodes(state)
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


@kept
def _joint_of(state: Any) -> _Joint:
    vectors = ((span, state.variables[name]) for name, span in _spans(state).items())
    blocks = {
        span.start: vector.correlation
        for span, vector in vectors
        if isinstance(vector, Vector) and vector.correlation is not None
    }
    matrix = correlations.joined(state.correlation, blocks, state.random_names)
    if matrix is None or is_traced(matrix):
        return _Joint("" if matrix is None else state.correlation_kind, matrix)
    if (blocks and len(state.random_names) > _MOST_PAIRED) or correlations.is_singular(matrix):
        return _factored(state, matrix)
    return _Joint(state.correlation_kind, matrix)


def check_correlations(state: Any) -> None:
    """Refuse those that no joint distribution has. One that only just fails gets fewer normals."""
    kind, matrix = _joint_of(state)
    factor = 0 if kind in ("", "factor") else bound_of(state).factor
    if not is_traced(factor) and not np.isfinite(factor).all():
        vars(state)["_cache"] = {("_joint_of", ()): _factored(state, matrix)}


@kept
def space_of(state: Any) -> Space:
    spans, (kind, matrix) = _spans(state), _joint_of(state)
    families = tuple(
        Family(
            transform,
            form.to_native,
            len(form.names),
            tuple(index for name in names for index in spans[name]),
            len(form.names) + form.extra,
        )
        for (transform, form), names in _families(state).items()
    )
    counts = len(state.constant_names), len(state.interval_names)
    return Space(families, *counts, kind, matrix.shape[-1] if kind == "factor" else 0)


def _parameters(state: Any) -> list[tuple[Any, str, int | None]]:
    sizes = dict(random_layout(state))
    labels: list[tuple[Any, str, int | None]] = [
        (name, parameter, sizes[name])
        for (_, form), names in _families(state).items()
        for parameter in form.names
        for name in names
    ]
    labels += [(name, "value", None) for name in state.constant_names]
    return labels + [
        (name, end, None) for end in ("lower", "upper") for name in state.interval_names
    ]


def number_labels(state: Any) -> list[tuple[Any, str, int | None]]:
    """The variable, the parameter and the vector's size for each stretch of the model's numbers."""
    if not space_of(state).needs_factoring:
        return _parameters(state)
    names = state.random_names
    pairs = zip(*np.tril_indices(len(names), -1), strict=True)
    return _parameters(state) + [((names[j], names[i]), "correlation", None) for i, j in pairs]


@kept
def numbers_of(state: Any) -> Any:
    """The model's numbers, a row for each entry."""
    blocks, (kind, matrix) = [], _joint_of(state)
    for name, parameter, size in _parameters(state):
        value = state.variables[name]
        if isinstance(value, Variable):
            stated = statement_of(value)
            value = stated.values[stated.form.names.index(parameter)]
        blocks.append(
            (value if size else checks.arrays_for(value).asarray(value)[..., None], size or 1)
        )
    if kind:
        below = np.tril_indices(len(state.random_names), -1)
        flat = matrix.reshape(*matrix.shape[:-2], -1) if kind == "factor" else matrix[..., *below]
        blocks.append((flat, flat.shape[-1]))
    xp: Any = jnp if is_traced(blocks) else np
    table = xp.concatenate([xp.broadcast_to(b, (*state.shape, size)) for b, size in blocks], -1)
    return table.reshape(-1, table.shape[-1])


def _unfactored_rows(space: Space, numbers: Array) -> Bound:
    return jax.vmap(space.unfactored)(numbers)


@jax.jit
def _bind_rows(space: Space, numbers: Array) -> Bound:
    return jax.vmap(space.bind)(numbers)


@kept
def bound_of(state: Any) -> Bound:
    """The numbers made ready for use, a row for each entry."""
    numbers, space = numbers_of(state), space_of(state)
    if checks.within_transform(numbers):
        return _bind_rows(space, numbers)
    # Pieces of few sizes bound both the memory and the compiling.
    size = (
        1
        if len(numbers) == 1 or numbers.shape[1] > 2**16
        else 64
        if space.needs_factoring
        else 4096
    )
    effort: Effort = "once" if len(numbers) == 1 else "brief"
    padded = np.resize(numbers, (-(-len(numbers) // size), size, numbers.shape[1]))
    pieces = jax.device_get(
        [programs.call(_unfactored_rows, space, piece, effort=effort) for piece in padded]
    )
    bound = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(numbers)], *pieces)
    return (
        bound._replace(factor=correlations.factors(bound.factor))
        if space.needs_factoring
        else bound
    )

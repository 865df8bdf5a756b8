"""Read a limit state's correlations, and refuse those that no joint distribution has."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.structural import nataf
from jaxrel.kernels.structural.surface import Bound, Space
from jaxrel.problems.structural.distributions import broadcast_shape, numbers, require


def _from_pairs(pairs: Mapping[Any, Any], names: Sequence[str]) -> Any:
    entries: dict[tuple[int, int], Any] = {}
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(f"a key of correlation must be a pair of two names, not {pair!r}")
        for name in pair:
            if name not in names:
                meant = checks.choose("random variable", name, names)
                raise InputError(f"correlation names {name!r}. Did you mean {meant!r}?")
        i, j = (names.index(name) for name in pair)
        if (i, j) in entries:
            raise InputError(f"the correlation of {pair[0]} and {pair[1]} is given twice")
        entries[i, j] = entries[j, i] = numbers("a correlation", value)
    shape = broadcast_shape({f"correlation {key}": np.shape(v) for key, v in entries.items()})
    matrix: Any = np.broadcast_to(np.eye(len(names)), (*shape, len(names), len(names))).copy()
    for (i, j), value in entries.items():
        if isinstance(value, jax.core.Tracer) or not isinstance(matrix, np.ndarray):
            matrix = jnp.asarray(matrix).at[..., i, j].set(value)
        else:
            matrix[..., i, j] = value
    return matrix


def as_matrix(correlation: Any, names: Sequence[str]) -> Any:
    """The Pearson matrix, or None for independent variables."""
    if correlation is None:
        return None
    size = len(names)
    if isinstance(correlation, Mapping):
        correlation = _from_pairs(correlation, names)
    elif hasattr(correlation, "loc") and set(correlation.columns) == set(names):
        correlation = correlation.loc[list(names), list(names)]
    matrix = numbers("correlation", correlation)
    if matrix.shape[-2:] != (size, size):
        raise InputError(
            f"correlation must be {size} by {size}, for the random variables {', '.join(names)} "
            f"in that order, not of shape {matrix.shape}"
        )
    if isinstance(matrix, jax.core.Tracer):
        return matrix
    diagonal, mirrored = np.diagonal(matrix, 0, -2, -1), matrix.swapaxes(-1, -2)
    require(abs(diagonal - 1) < 1e-9, "correlation must have 1 on its diagonal, not {}", diagonal)
    inside = (abs(matrix) < 1) | np.eye(size, dtype=bool)
    require(inside, "a correlation must lie strictly between -1 and 1, not {}", matrix)
    complaint = "correlation must be symmetric, but it holds {} and {}"
    require(abs(matrix - mirrored) < 1e-9, complaint, matrix, mirrored)
    least = np.linalg.eigvalsh(matrix)[..., 0]
    complaint = "correlation is not positive definite (an eigenvalue is {}): its entries conflict"
    require(least > 1e-12, complaint, least)
    return None if matrix.ndim == 2 and (matrix == np.eye(size)).all() else matrix


def factors(matrices: np.ndarray) -> np.ndarray:
    """The Cholesky factor of each matrix, or NaN where it has none."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate([factors(half) for half in np.array_split(matrices, 2)])


def check_attainable(state: Any, space: Space, bound: Bound) -> None:
    """Explain a normal-space matrix that could not be found or factored."""
    if isinstance(bound.factor, jax.core.Tracer) or np.isfinite(bound.factor).all():
        return
    sound = np.isfinite(bound.factor).all(axis=(1, 2))
    row, names = int(sound.argmin()), state.random_names
    matrix = np.broadcast_to(state.correlation, (*state.shape, space.dim, space.dim))
    matrix = matrix.reshape(-1, space.dim, space.dim)[row]
    terms = space.pearson_series(jax.tree.map(lambda field: field[row], bound))
    least, most = (np.asarray(nataf.pearson(terms, jnp.asarray(r))) for r in (-1.0, 1.0))
    complaint = "correlation is not positive definite once it is carried into normal space"
    for pair, (i, j) in enumerate(zip(*np.tril_indices(space.dim, -1), strict=True)):
        if not least[pair] < matrix[i, j] < most[pair]:
            complaint = (
                f"a correlation of {matrix[i, j]:g} between {names[j]} and {names[i]} cannot be "
                f"attained: their distributions allow {least[pair]:.4g} to {most[pair]:.4g}"
            )
    require(sound.reshape(state.shape), complaint.replace("{", "{{").replace("}", "}}"))

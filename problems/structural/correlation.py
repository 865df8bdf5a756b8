"""Read a limit state's correlations, and refuse those that no joint distribution has."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.structural import nataf
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.structural.variable import broadcast_shape, numbers, require

KINDS = ("pearson", "spearman", "normal")
_ROUNDING = 1e-10  # of an eigenvalue, relative to the largest
# In normal space a singular matrix often becomes slightly indefinite. Entries may move this far.
_LARGEST_REPAIR = 0.01
_NOT_DEFINITE = "correlation is not positive definite once it is carried into normal space"


def _matrix_from_pairs(pairs: Mapping[object, object], names: Sequence[str]) -> AnyArray:
    entries: dict[tuple[int, int], AnyArray] = {}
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
    matrix: AnyArray = np.broadcast_to(np.eye(len(names)), (*shape, len(names), len(names))).copy()
    for (i, j), value in entries.items():
        if isinstance(value, jax.core.Tracer) or not isinstance(matrix, np.ndarray):
            matrix = jnp.asarray(matrix).at[..., i, j].set(value)
        else:
            matrix[..., i, j] = value
    return matrix


def abbreviate(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= 12 else [*names[:8], "...", names[-1]])


def as_matrix(correlation: object, names: Sequence[str]) -> AnyArray | None:
    """The matrix, or None for independent variables."""
    if correlation is None:
        return None
    size = len(names)
    if isinstance(correlation, Mapping):
        correlation = _matrix_from_pairs(correlation, names)
    elif hasattr(correlation, "loc") and set(getattr(correlation, "columns", ())) == set(names):
        correlation = correlation.loc[list(names), list(names)]
    matrix = numbers("correlation", correlation)
    if matrix.shape[-2:] != (size, size):
        raise InputError(
            f"correlation must be {size} by {size}, for the random variables {abbreviate(names)} "
            f"in that order, not of shape {matrix.shape}"
        )
    if not isinstance(matrix, np.ndarray):  # a traced matrix cannot be checked
        return matrix
    diagonal, mirrored = np.diagonal(matrix, 0, -2, -1), matrix.swapaxes(-1, -2)
    require(abs(diagonal - 1) < 1e-9, "correlation must have 1 on its diagonal, not {}", diagonal)
    require(abs(matrix) <= 1 + 1e-9, "a correlation must lie between -1 and 1, not {}", matrix)
    complaint = "correlation must be symmetric, but it holds {} and {}"
    require(abs(matrix - mirrored) < 1e-9, complaint, matrix, mirrored)
    least, most = np.moveaxis(np.linalg.eigvalsh(matrix)[..., [0, -1]], -1, 0)
    complaint = "correlation is not positive definite (an eigenvalue is {}): its entries conflict"
    require(least > -_ROUNDING * most, complaint, least)
    return None if matrix.ndim == 2 and (matrix == np.eye(size)).all() else matrix


def factors(matrices: np.ndarray) -> np.ndarray:
    """The Cholesky factor of each matrix, or NaN where it has none."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate([factors(half) for half in np.array_split(matrices, 2)])


def joined(matrix: AnyArray | None, blocks: Mapping[int, AnyArray], names: Sequence[str]) -> Any:
    """``matrix``, with each `Vector`'s correlations on its diagonal. ``blocks`` are by first row."""
    if not blocks:
        return matrix
    xp = checks.arrays_for(matrix, *blocks.values())
    whole = np.eye(len(names)) if matrix is None else matrix
    for first, block in blocks.items():
        span, eye = slice(first, first + len(block)), np.eye(len(block))
        if (
            not checks.is_traced(matrix)
            and matrix is not None
            and (matrix[..., span, span] != eye).any()
        ):
            vector = names[first].removesuffix("[0]")
            raise InputError(f"the correlations within {vector} are given twice")
        whole = whole + xp.pad(block - eye, (first, len(names) - span.stop))
    return as_matrix(whole, names)


def is_singular(matrix: np.ndarray) -> bool:
    return bool((np.linalg.eigvalsh(matrix)[..., 0] <= 1e-12).any())


def _from_pearson(wanted: np.ndarray, values: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """`nataf.normal_correlation`, for large matrices. ``values`` are x at the quadrature nodes."""
    coefficients = np.moveaxis(np.array([nataf.hermite(np, own) for own in values]), 1, 0)
    degree = np.flatnonzero(np.abs(coefficients).max(axis=(1, 2)) > 1e-7).max() + 1
    entry, row, column = np.nonzero(np.tril(wanted, -1))

    def pearson(r: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Pearson correlation of each pair and its derivative, by Horner's rule."""
        value = slope = np.zeros(len(entry))
        for own in coefficients[:degree][::-1]:
            value = value + own[entry, row] * own[entry, column]
            value, slope = value * r, slope * r + value
        return value, slope

    target = wanted[entry, row, column]
    least, most = pearson(-1)[0], pearson(1)[0]
    beyond = (target < least - 1e-9) | (target > most + 1e-9)
    if beyond.any():
        k = beyond.argmax()
        complaint = (
            f"a correlation of {target[k]:g} between {names[column[k]]} and {names[row[k]]} cannot "
            f"be attained: their distributions allow {least[k]:.4g} to {most[k]:.4g}"
        )
        raise Unsound(~np.isin(np.arange(len(wanted)), entry[beyond]), complaint)
    # Newton's method, with bisection wherever a step leaves the bracket.
    r = target
    low, high = np.full(len(entry), -1.0), np.ones(len(entry))
    for _ in range(60):
        value, slope = pearson(r)
        if np.abs(value - target).max(initial=0) < 1e-13:
            break
        low, high = np.where(value < target, r, low), np.where(value > target, r, high)
        newton = (r - (value - target) / slope).clip(-1, 1)
        r = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
    matrix = np.broadcast_to(np.eye(len(names)), wanted.shape).copy()
    matrix[entry, row, column] = matrix[entry, column, row] = r
    return matrix


class Unsound(Exception):
    """Some matrices are impossible. The arguments are a mask of the valid ones, and a message."""


def _eigenfactors(matrices: np.ndarray) -> np.ndarray:
    """Factors with orthogonal columns, longest first, and none for the eigenvalues that are not positive."""
    values, vectors = np.linalg.eigh(matrices)
    kept = values > _ROUNDING * values[:, -1:]
    factor = vectors * np.sqrt(np.where(kept, values, 0))[:, None]
    return factor[..., ::-1][..., : kept.sum(axis=1).max()]


def principal_factors(
    matrices: np.ndarray, kind: str, values: np.ndarray | None, names: Sequence[str]
) -> np.ndarray:
    """A factor L with L·Lᵀ equal to each matrix in normal space, which may be singular.

    ``values`` are the variables at the quadrature nodes, which Pearson correlations need.
    """
    if kind == "spearman":
        matrices = nataf.from_ranks(np, matrices)
    elif values is not None:
        matrices = _from_pearson(matrices, values, names)
    factor = _eigenfactors(matrices)
    if np.abs(np.linalg.norm(factor, axis=2) - 1).max() < 1e-7:
        return factor
    factor /= np.linalg.norm(factor, axis=2, keepdims=True)
    repaired = factor @ factor.swapaxes(1, 2)
    change = np.abs(repaired - matrices).max(axis=(1, 2))
    if change.max() > _LARGEST_REPAIR:
        raise Unsound(change <= _LARGEST_REPAIR, _NOT_DEFINITE)
    if change.max() > 1e-4:
        message = f"{_NOT_DEFINITE}, so its entries there were moved by up to {change.max():.1g}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return _eigenfactors(repaired)

"""The Nataf model: the normal-space correlation that gives a wanted Pearson correlation.

By Mehler's formula the Pearson correlation of two variables is a power series in the normal-space
one, r: Σ a_k·b_k·r^k, where a and b are the Hermite coefficients of the standardised variables.
"""

import functools
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels.structural import tails
from jaxrel.kernels.types import AnyArray, ArrayModule

_Array = TypeVar("_Array", bound=AnyArray)


@functools.cache
def quadrature() -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the weights of an expectation over a standard normal variable."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(128)
    return nodes, weights / weights.sum()


@functools.cache
def _projection() -> np.ndarray:
    """Row k takes values at the nodes to the coefficient of degree k + 1."""
    nodes, weights = quadrature()
    rows = [np.ones_like(nodes), nodes]
    for k in range(1, len(nodes) - 1):
        rows.append((nodes * rows[k] - np.sqrt(k) * rows[k - 1]) / np.sqrt(k + 1))
    return np.array(rows[1:]) * weights


def hermite(xp: ArrayModule, values: _Array) -> _Array:
    """The coefficients of each variable, from its column of values at the nodes."""
    centred = values - values[len(values) // 2]
    coefficients = xp.matmul(_projection(), centred / xp.abs(centred[len(values) // 2 + 4]))
    return coefficients / xp.linalg.norm(coefficients, axis=0)


def series(values: Array) -> Array:
    """The coefficients a_k·b_k of Mehler's series, a column for each pair below the diagonal."""
    coefficients = hermite(jnp, values)
    rows, columns = np.tril_indices(values.shape[1], -1)
    return coefficients[:, rows] * coefficients[:, columns]


def pearson(terms: Array, r: Array) -> Array:
    """The Pearson correlation of each pair whose normal-space correlation is r."""
    return r * jnp.polyval(terms[::-1], r, unroll=1)


def normal_correlation(terms: Array, wanted: Array) -> Array:
    """The r that gives each pair its ``wanted`` Pearson correlation, or NaN if none does."""
    return tails.solve_monotone(lambda r: pearson(terms, r) - wanted, wanted, -1.0, 1.0)


def from_ranks(xp: ArrayModule, spearman: _Array) -> _Array:
    """The normal-space correlation that gives this one of Spearman's, whatever the distributions."""
    return 2 * xp.sin(np.pi / 6 * spearman)

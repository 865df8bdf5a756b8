"""Products with a matrix that may be mostly zeros, as the rotations of CEC2017 are."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels.types import AnyArray
from jaxrel.kernels.vecmath import once

# Beyond this many entries in a row, or this share of it, a dense product is as quick.
_MOST_ENTRIES, _LARGEST_SHARE = 16, 0.4


class SparseMatrix(NamedTuple):
    """A matrix, and its ELLPACK form: row i has ``entries[k, i]`` in column ``columns[k, i]``."""

    dense: AnyArray
    entries: AnyArray
    columns: AnyArray


Matrix = AnyArray | SparseMatrix


def sparse_if_quicker(matrix: np.ndarray) -> Matrix:
    width = np.count_nonzero(matrix, axis=1).max()
    if width > min(_MOST_ENTRIES, _LARGEST_SHARE * matrix.shape[1]):
        return matrix
    columns = np.argsort(matrix == 0, axis=1, kind="stable")[:, :width]
    entries = np.take_along_axis(matrix, columns, axis=1)
    return SparseMatrix(matrix, entries.T.copy(), columns.T.astype(np.int32, order="C"))


def rotate(matrix: Matrix, z: Array) -> Array:
    if isinstance(matrix, SparseMatrix):
        return _product(matrix, z)
    return jnp.matmul(matrix, z, precision="highest")


def _sparse_product(matrix: SparseMatrix, z: Array) -> Array:
    z = once(z, batch_last=True)
    terms = [
        entries * z.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for entries, columns in zip(matrix.entries, matrix.columns, strict=True)
    ]
    return once(sum(terms[1:], terms[0]), batch_last=True)


@jax.custom_jvp
@jax.jit
def _product(matrix: SparseMatrix, z: Array) -> Array:
    return lax.platform_dependent(
        matrix, z, cpu=_sparse_product, default=lambda matrix, z: rotate(matrix.dense, z)
    )


@_product.defjvp
def _(
    primals: tuple[SparseMatrix, Array], tangents: tuple[SparseMatrix, Array]
) -> tuple[Array, Array]:
    """The gradient of the sparse form would scatter, which is slow."""
    (matrix, z), (change, step) = primals, tangents
    return _product(matrix, z), rotate(matrix.dense, step) + rotate(change.dense, z)

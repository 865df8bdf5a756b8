"""Products with a matrix that is mostly zeros, against NumPy's dense ones."""

import jax
import numpy as np
import pytest

from jaxrel.kernels.rotation import SparseMatrix, rotate, sparse_if_quicker


@pytest.mark.parametrize("shape", [(30, 30), (90, 31), (7, 50)])
def test_values_and_derivatives(shape):
    draw = np.random.default_rng(shape[0])
    dense = draw.normal(size=shape) * (draw.random(shape) < 0.12)
    dense[0] = 0
    matrix, z = sparse_if_quicker(dense), draw.normal(size=(shape[1], 5))
    assert isinstance(matrix, SparseMatrix)
    for axis, points in ((0, z.T), (-1, z)):
        found = jax.vmap(rotate, (None, axis), -1)(matrix, points)
        np.testing.assert_allclose(found, dense @ z, atol=1e-14)
    for derive in (jax.jacfwd, jax.jacrev):
        np.testing.assert_array_equal(derive(rotate, 1)(matrix, z[:, 0]), dense)


def test_one_full_row_keeps_a_matrix_dense():
    dense = np.vstack([np.eye(30), np.ones(30)])
    assert sparse_if_quicker(dense) is dense

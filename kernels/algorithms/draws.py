"""Random numbers in the notation of the docstrings, so that code reads like its equations.

Each ``u`` is a fresh uniform draw per individual, and each ``v`` one per individual and coordinate.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.kernels import random
from jaxrel.kernels.search.members import take


class Draws:
    """Successive independent draws from one key, shaped to suit the points ``x``."""

    def __init__(self, key: Array, x: Array) -> None:
        self._key, self._count = key, itertools.count()
        self._each, self._row, self._dtype = x.shape, (*x.shape[:-1], 1), x.dtype
        self._spare: Array | None = None

    def key(self) -> Array:
        return random.fold_in(self._key, np.uint64(next(self._count)))

    def uniform(self, *shape: int) -> Array:
        return random.uniform(self.key(), shape, self._dtype)

    def u(self) -> Array:
        return self.uniform(*self._row)

    def v(self) -> Array:
        """These are most of an algorithm's own work, so two in a row share one hash."""
        if self._spare is None:
            self._spare = self.key()
            return random.half_uniform(self._spare, 0, self._each, self._dtype)
        key, self._spare = self._spare, None
        return random.half_uniform(key, 1, self._each, self._dtype)

    def sign(self) -> Array:
        """A fair ±1 per individual and coordinate."""
        return jnp.where(self.v() < 0.5, 1, -1).astype(self._dtype)

    def one_or_two(self) -> Array:
        """I, per individual."""
        return 1 + random.integers(self.key(), self._row, 2).astype(self._dtype)

    def normal(self) -> Array:
        return random.normal(self.key(), self._each, self._dtype)

    def levy(self) -> Array:
        """σ·n1/|n2|^(2/3), with n1 and n2 standard normal (Mantegna 1994, β = 1.5)."""
        return random.to_levy(self.v(), self.v(), 1.5)

    def cauchy(self) -> Array:
        return random.to_cauchy(self.v())

    def index(self, count: ArrayLike) -> Array:
        """One of 0, ..., count - 1 per individual."""
        return random.integers(self.key(), self._each[:-1], count)

    def mixture(self, x: Array) -> Array:
        """Points whose every coordinate comes from its own random row of ``x``."""
        return take_each(x, random.integers(self.key(), self._each, len(x)))


def take_each(x: Array, rows: Array) -> Array:
    """Return y with y_ij = x[rows_ij, j]."""
    return take(x.ravel(), rows * x.shape[1] + jnp.arange(x.shape[1], dtype=jnp.int32))


def unit_length(values: Array) -> Array:
    """Divide by the Euclidean norm, which may be huge, tiny or zero."""
    scaled = values / jnp.maximum(jnp.abs(values).max(), jnp.finfo(values.dtype).tiny)
    return scaled / jnp.maximum(jnp.linalg.norm(scaled), 1)

"""Variables that take their values from a list. A search moves the place in that list."""

from typing import TypeVar

import numpy as np
from jax import Array

from jaxrel.kernels.types import ArrayModule

# For each such variable, its index and its values in rising order.
Choices = tuple[tuple[int, tuple[float, ...]], ...]
_Points = TypeVar("_Points", Array, np.ndarray)


def chosen(choices: Choices, x: _Points, xp: ArrayModule) -> _Points:
    """Points, on the last axis, with each place replaced by its value."""
    if not choices:
        return x
    values = np.concatenate([values for _, values in choices]).astype(x.dtype)
    firsts, counts = np.zeros((2, x.shape[-1]), int)
    for index, own in choices:
        firsts[index], counts[index] = counts.sum(), len(own)
    listed = (counts > 0) & ~xp.isnan(x)
    places = xp.minimum(xp.round(xp.where(listed, x, 0)).astype(int), np.maximum(counts - 1, 0))
    return xp.where(listed, xp.asarray(values)[firsts + places], x)

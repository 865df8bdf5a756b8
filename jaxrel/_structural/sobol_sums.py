"""Sobol indices and their standard errors, from the sums of the blocks of a pick-freeze design.

In the terms of `pick_freeze`, the first-order index is E[b·d] / E[v] and the total one is
E[d² / 2] / E[v]. The samples are independent, so the delta method gives each quotient's error.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.kernels.structural.pick_freeze import BlockSums

COLUMNS = ["first", "first_error", "total", "total_error"]
# Beyond this standard error of the variance, over the variance, a few samples carry the sums.
_UNSTEADY = 0.1
_ROUNDING = 100 * np.finfo(float).eps
_UNDEFINED = (
    "g is NaN or infinite at some samples, so it has no variance and its Sobol indices are NaN. "
    "Define g there, or cut a variable's impossible values off with jaxrel.Truncated"
)
_CONSTANT = "g does not vary by more than its rounding, so its Sobol indices are NaN"
_HEAVY = (
    "a few samples carry the variance of g, so the errors of its Sobol indices may be too small. "
    "Raise samples. If g has no finite variance, take its logarithm or cut its tails off"
)


class Indices(NamedTuple):
    """Those of one mode of one entry."""

    table: np.ndarray  # a row for each group, with the `COLUMNS`
    doubt: str  # why they cannot be relied on, or nothing
    samples: int


def indices_from(blocks: BlockSums, counts: np.ndarray) -> Indices:
    """``blocks`` has a row for each block, and ``counts`` are their numbers of samples."""
    count = int(counts.sum())
    unknown = np.full((blocks.changes.shape[1], len(COLUMNS)), np.nan)
    if np.isnan(blocks.unit).any():
        return Indices(unknown, _UNDEFINED, count)
    unit = float(blocks.unit.max()) or 1.0
    scales = np.asarray(blocks.unit) / unit
    # Each block has a centre of its own, which is moved here to that of all the samples.
    offsets = np.asarray(blocks.centre - blocks.centre[0]) / unit
    offsets -= counts @ offsets / count
    powers = scales[:, None] ** np.array([2, 4, 4])
    variance, fourth = (powers[:, :2] * blocks.variance).sum(axis=0) / count
    variance += counts @ offsets**2 / count
    if unit * variance**0.5 <= _ROUNDING * abs(blocks.centre[0]):
        return Indices(unknown, _CONSTANT, count)
    columns = []
    for sums, moved in ((blocks.first, offsets * scales @ blocks.changes), (blocks.total, 0)):
        term, term_squared, with_v = (powers[:, :, None] * sums).sum(axis=0) / count
        index = (term + moved / count) / variance
        scatter = np.maximum(term_squared - 2 * index * with_v + index**2 * fourth, 0)
        columns += [index, np.sqrt(scatter / (count - 1)) / variance]
    heavy = (fourth / variance**2 - 1) / count > _UNSTEADY**2
    return Indices(np.column_stack(columns), _HEAVY if heavy else "", count)

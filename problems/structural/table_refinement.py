"""Check a table of x(z) against the distribution function, and add nodes wherever it is off.

It is off at the corners of a histogram, for example, and across a gap in the support.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxrel.problems.structural.unbounded import (
    UnboundedDistribution,
    refuse_point_masses,
)

_TOLERANCE = 1e-5  # the relative error allowed in a tail probability
_SLOPE_TOLERANCE = 1e-3
_CHECK_POINTS = (0.3, 0.7)  # the shares of its width at which a cell is checked
_MOST_NODES = 100_000


class Nodes(NamedTuple):
    z: np.ndarray
    y: np.ndarray
    slopes: np.ndarray

    def cell_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """dy/dz at the start and at the end of each cell, which is the span between two nodes.

        Slopes within three times the secant keep a cubic monotone (Fritsch and Carlson 1980).
        """
        steepest = 3 * np.nan_to_num(np.diff(self.y) / np.diff(self.z), posinf=0)
        return np.fmin(self.slopes[:-1], steepest), np.fmin(self.slopes[1:], steepest)

    def interpolate_at(self, share: float) -> "Nodes":
        """The table at this share of each cell, as `derived.Table` interpolates it."""
        leaving, arriving = self.cell_slopes()
        width, rise = np.diff(self.z), np.diff(self.y)
        first, last = leaving * width - rise, arriving * width - rise
        bulge = (1 - share) * first - share * last
        slopes = rise + (1 - 2 * share) * bulge - share * (1 - share) * (first + last)
        y = self.y[:-1] + share * (rise + (1 - share) * bulge)
        return Nodes(self.z[:-1] + share * width, y, slopes / width)


def _probabilities_differ(
    unbounded: UnboundedDistribution, z: np.ndarray, other: np.ndarray
) -> np.ndarray:
    tail, other_tail = special.ndtr(-abs(z)), special.ndtr(-np.copysign(1, z) * other)
    return abs(tail - other_tail) > _TOLERANCE * tail + unbounded.noise


def _cells_with_wrong_slope(
    unbounded: UnboundedDistribution, nodes: Nodes, cells: np.ndarray, share: float
) -> np.ndarray:
    """Those of the ``cells`` in which, at this share, the table's slope is not the density's."""
    z, y, slopes = (part[cells] for part in nodes.interpolate_at(share))
    misfit = abs(slopes / unbounded.slope(y, z) - 1)
    return cells[(misfit > _SLOPE_TOLERANCE) | np.isnan(slopes)]


def refine_nodes(unbounded: UnboundedDistribution, nodes: Nodes) -> Nodes:
    """Halve cells in y until the table agrees with the distribution function, where that is accurate."""
    reach = -special.ndtri(unbounded.noise)
    cells = np.flatnonzero(np.maximum(abs(nodes.z[:-1]), abs(nodes.z[1:])) < reach)
    if not any(
        len(_cells_with_wrong_slope(unbounded, nodes, cells, share)) for share in _CHECK_POINTS
    ):
        return nodes
    seen = (abs(nodes.z) < reach + 1) & ~np.isnan(unbounded.log_density(nodes.y))
    true = nodes.z.copy()
    true[seen] = unbounded.z_of(nodes.y[seen])
    z = np.where(_probabilities_differ(unbounded, nodes.z, true), true.clip(-reach, reach), nodes.z)
    nodes = nodes._replace(z=z)
    unchecked = np.ones(len(z) - 1, bool)
    while True:
        # Keep z increasing. Where a corrected node is out of order, those further out give way.
        lower, upper = np.split(nodes.z, [np.searchsorted(nodes.z > 0, True)])
        z = np.append(np.minimum.accumulate(lower[::-1])[::-1], np.maximum.accumulate(upper))
        nodes = nodes._replace(z=z)
        wrong = np.zeros(len(z) - 1, bool)
        unchecked &= np.minimum(abs(z[:-1]), abs(z[1:])) < reach
        for share in _CHECK_POINTS:
            cells = _cells_with_wrong_slope(unbounded, nodes, np.flatnonzero(unchecked), share)
            inner = nodes.interpolate_at(share)
            wrong[cells] |= _probabilities_differ(
                unbounded, inner.z[cells], unbounded.z_of(inner.y[cells])
            )
        middle = (nodes.y[:-1] + nodes.y[1:]) / 2
        x = unbounded.x_of(nodes.y)
        too_narrow = np.diff(x) <= 8 * np.spacing(abs(x[1:]))
        refuse_point_masses(unbounded.frozen, x[1:][wrong & too_narrow], 100 * unbounded.noise)
        cells = np.flatnonzero(
            wrong & ~too_narrow & (nodes.y[:-1] < middle) & (middle < nodes.y[1:])
        )
        if not len(cells):
            return nodes
        if len(z) + len(cells) > _MOST_NODES:
            raise ValueError("its distribution function is too rough to be tabulated")
        added = unbounded.z_of(middle[cells]).clip(z[cells], z[cells + 1])
        parts = added, middle[cells], unbounded.slope(middle[cells], added)
        nodes = Nodes(*(np.insert(a, cells + 1, b) for a, b in zip(nodes, parts, strict=True)))
        split = np.isin(np.arange(len(wrong)), cells)
        unchecked = split.repeat(1 + split)

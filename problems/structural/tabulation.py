"""Tabulate the map x(z) of a SciPy distribution, so that JAX can trace it.

The middle comes from its quantiles. Many of those lose their digits far out, so the tails come from
integrating its density instead. The table holds a logarithm or the like of x, in which tails are smooth.
It is then checked against the distribution function, and gets more nodes wherever it is off, as it is at
the corners of a histogram and across a gap.
"""

import warnings
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate, special, stats

from jaxrel.kernels.checks import InputError
from jaxrel.kernels.structural import derived
from jaxrel.kernels.structural.derived import NODES

_MIDDLE = 4.0  # standard deviations to either side
_TAIL_PANELS = 3000
# How far a probability may be off: a share of its tail, and what rounding leaves of 1 - F.
_TOLERANCE, _ROUNDING = 1e-5, 1e-14
_INTEGRATED = 1e-7  # the error of a distribution function that SciPy integrates from the density
_SLOPE_TOLERANCE = 1e-3
_SHARES = (0.3, 0.7)  # where a cell is checked
_FAR_NODES = np.count_nonzero(NODES > 9)  # those at which no distribution function has digits
_MOST_NODES = 100_000
_POINT_MASS = (
    "it must be continuous, and has a point mass at {:g}. Write a load that is often absent as "
    "jnp.where(U < 0.3, S, 0) inside g, with a uniform U and a continuous S"
)


class _Frozen(Protocol):
    """What is used of a frozen SciPy distribution."""

    dist: object

    def support(self) -> tuple[float, float]: ...
    def logpdf(self, x: ArrayLike) -> np.ndarray: ...
    def cdf(self, x: ArrayLike) -> np.ndarray: ...
    def sf(self, x: ArrayLike) -> np.ndarray: ...
    def ppf(self, p: ArrayLike) -> np.ndarray: ...
    def isf(self, p: ArrayLike) -> np.ndarray: ...


def _has_own_cdf(frozen: _Frozen) -> bool:
    """Otherwise SciPy integrates the density, which is slow and keeps few digits."""
    return getattr(type(frozen.dist), "_cdf", None) is not vars(stats.rv_continuous)["_cdf"]


class _Folded:
    """A distribution between two ends as one of y, the inverse of `derived.unfolded`."""

    def __init__(self, frozen: _Frozen, low: float, high: float) -> None:
        first, centre, third = frozen.ppf([0.25, 0.5, 0.75])
        self.frozen, self.frame = frozen, (float(low), float(high), centre, third - first)
        self.noise = _ROUNDING if _has_own_cdf(frozen) else _INTEGRATED

    def y_of(self, x: np.ndarray) -> np.ndarray:
        low, high, centre, spread = self.frame
        if np.isinf([low, high]).all():
            return np.arcsinh((x - centre) / spread)
        return np.sum([sign * np.log(sign * (x - end)) for sign, end in self._ends()], axis=0)

    def x_of(self, y: np.ndarray) -> np.ndarray:
        return derived.unfolded(np, y, *self.frame)

    def _ends(self) -> list[tuple[int, float]]:
        return [(s, end) for s, end in zip((1, -1), self.frame, strict=False) if np.isfinite(end)]

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """NaN where x is too near to an end for its distance from it to keep some digits."""
        x, (*_, centre, spread) = self.x_of(y), self.frame
        gaps = [abs(x - end) for _, end in self._ends()]
        stretch = 1 / sum(1 / gap for gap in gaps) if gaps else np.hypot(x - centre, spread)
        resolved = (stretch > 1e-9 * abs(x)) & (abs(y) < 700)
        return np.where(resolved, self.frozen.logpdf(x) + np.log(stretch), np.nan)

    def slope(self, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """dy/dz."""
        return np.exp(-(z**2) / 2 - self.log_density(y)) / np.sqrt(2 * np.pi)

    def z_of(self, y: np.ndarray) -> np.ndarray:
        """By the distribution function."""
        x, z = self.x_of(y), np.empty_like(y)
        upper = x > self.frame[2]
        z[upper] = -special.ndtri(self.frozen.sf(x[upper]).clip(0, 1))
        z[~upper] = special.ndtri(self.frozen.cdf(x[~upper]).clip(0, 1))
        return z


class _Nodes(NamedTuple):
    z: np.ndarray
    y: np.ndarray
    slopes: np.ndarray

    def cell_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each cell begins and ends.

        Slopes within three times the secant keep a cubic monotone (Fritsch and Carlson 1980).
        """
        steepest = 3 * np.nan_to_num(np.diff(self.y) / np.diff(self.z), posinf=0)
        return np.fmin(self.slopes[:-1], steepest), np.fmin(self.slopes[1:], steepest)

    def within(self, share: float) -> "_Nodes":
        """The table at this share of each cell, as `derived.Table` interpolates it."""
        (leaving, arriving), width, rise = self.cell_slopes(), np.diff(self.z), np.diff(self.y)
        first, last = leaving * width - rise, arriving * width - rise
        bulge = (1 - share) * first - share * last
        slopes = rise + (1 - 2 * share) * bulge - share * (1 - share) * (first + last)
        y = self.y[:-1] + share * (rise + (1 - share) * bulge)
        return _Nodes(self.z[:-1] + share * width, y, slopes / width)


def _tail(
    folded: _Folded, way: int, start: float, pace: float, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """y and dy/dz at each |z| beyond the first, at which they are ``start`` and ``pace``.

    They are NaN if the density does not account for the tail, as where it has a gap.
    """
    edges = start + way * 3 * pace * np.expm1(np.linspace(0, 7, _TAIL_PANELS))
    points, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(edges)[:, None] / 2
    inside = folded.log_density(edges[:-1, None] + halves * (1 + points))
    at_edges = folded.log_density(edges)
    sound = np.isfinite(inside).all(axis=1) & (at_edges[1:] > -740)
    count, levels = int(np.argmin(np.append(sound, False))), -special.log_ndtr(-z)
    rates = np.exp(levels - z**2 / 2) / np.sqrt(2 * np.pi)  # of the level with z
    if count < 2:  # the rest of the tail is within rounding of its end
        return start + way * pace / rates[0] * (levels - levels[0]), pace / rates[0] * rates

    masses = special.logsumexp(inside[:count] + np.log(weights * abs(halves[:count])), axis=1)
    back = count * 9 // 10
    decay = (at_edges[back] - at_edges[count]) / abs(edges[count] - edges[back])
    rest = at_edges[count] - np.log(decay)
    beyond = np.logaddexp.accumulate(np.append(masses, rest)[::-1])[::-1]
    if not abs(beyond[0] + levels[0]) < 0.05:
        return np.nan * z, np.nan * z
    known, slopes = levels[0] + beyond[0] - beyond, np.exp(beyond - at_edges[: count + 1])
    rising = np.append(True, np.diff(known) > 0)
    curve = interpolate.CubicHermiteSpline(
        known[rising], way * edges[: count + 1][rising], slopes[rising]
    )
    # Further out, the tail is taken to go on as the power law that it has come to.
    within = np.minimum(levels, known[-1])
    outward = curve(within) + (levels - within) / decay
    # Far out, some densities are lost in rounding before they end.
    return way * np.maximum.accumulate(outward), abs(curve(within, 1)) * rates


def _has_more_beyond(folded: _Folded, way: int, y: np.ndarray) -> bool:
    """Whether some probability lies behind a gap, at which the integral of the density stopped."""
    frozen, x = folded.frozen, folded.x_of(y)
    tail, quantile = (frozen.sf, frozen.isf) if way > 0 else (frozen.cdf, frozen.ppf)
    if not 100 * folded.noise < (missing := tail(x)) < special.ndtr(-_MIDDLE):
        return False
    further = quantile(missing / 2)
    return bool(way * (further - x) > 0 and frozen.logpdf(further) > frozen.logpdf(x))


def _half(folded: _Folded, way: int) -> tuple[np.ndarray, np.ndarray]:
    """y and dy/dz at the `NODES` from the median outward."""
    z, quantile = NODES[len(NODES) // 2 :], folded.frozen.isf if way > 0 else folded.frozen.ppf
    y, slopes = np.full((2, len(z)), np.nan)
    # If the tail cannot be had from its density, the quantiles must serve further out.
    for reach in (_MIDDLE, 5.0, 6.0, 7.0, 8.0):
        new = (z <= reach) & np.isnan(y)
        x = quantile(special.ndtr(-z[new]))
        _refuse_point_masses(folded.frozen, x[1:][abs(np.diff(x)) <= 1e-12 * abs(folded.frame[3])])
        y[new] = folded.y_of(x)
        slopes[new] = folded.slope(y[new], z[new])
        # The quantiles serve until they come within rounding of an end.
        last = np.flatnonzero(np.isfinite(y) & np.isfinite(slopes)).max(initial=0)
        tail, paces = _tail(folded, way, y[last], slopes[last], z[last:])
        if np.isfinite(tail).all() and not _has_more_beyond(folded, way, tail[-1 - _FAR_NODES]):
            return np.append(y[:last], tail), np.append(slopes[:last], paces)
    raise ValueError("its density and its quantiles disagree in a tail")


def _refuse_point_masses(frozen: _Frozen, x: np.ndarray, least: float = _INTEGRATED) -> None:
    """Unlike a steep density, a point mass does not grow with the range around it."""
    x = np.unique(x[np.isfinite(x) & _has_own_cdf(frozen)])
    if not len(x):
        return
    close = 1e-12 * np.maximum(abs(x), max(np.ptp(frozen.ppf([0.25, 0.75])), 1e-280))
    near, wide = (frozen.cdf(x + step) - frozen.cdf(x - step) for step in (close, 1e6 * close))
    for place in x[(near > 0.9 * wide) & (near > least)]:
        raise ValueError(_POINT_MASS.format(place))


def _disagree(folded: _Folded, z: np.ndarray, other: np.ndarray) -> np.ndarray:
    tail, its = special.ndtr(-abs(z)), special.ndtr(-np.copysign(1, z) * other)
    return abs(tail - its) > _TOLERANCE * tail + folded.noise


def _misfits(folded: _Folded, nodes: _Nodes, cells: np.ndarray, share: float) -> np.ndarray:
    """Those of the ``cells`` in which, at this share, the table's slope is not the density's."""
    z, y, slopes = (part[cells] for part in nodes.within(share))
    misfit = abs(slopes / folded.slope(y, z) - 1)
    return cells[(misfit > _SLOPE_TOLERANCE) | np.isnan(slopes)]


def _refined(folded: _Folded, nodes: _Nodes) -> _Nodes:
    """Halve cells in y until the table agrees with the distribution, as far out as that has digits."""
    reach = -special.ndtri(folded.noise)
    cells = np.flatnonzero(np.maximum(abs(nodes.z[:-1]), abs(nodes.z[1:])) < reach)
    if not any(len(_misfits(folded, nodes, cells, share)) for share in _SHARES):
        return nodes
    seen = (abs(nodes.z) < reach + 1) & ~np.isnan(folded.log_density(nodes.y))
    true = nodes.z.copy()
    true[seen] = folded.z_of(nodes.y[seen])
    z = np.where(_disagree(folded, nodes.z, true), true.clip(-reach, reach), nodes.z)
    nodes, unchecked = nodes._replace(z=z), np.ones(len(z) - 1, bool)
    while True:
        # The nodes that the distribution function has moved overrule those further out.
        lower, upper = np.split(nodes.z, [np.searchsorted(nodes.z > 0, True)])
        z = np.append(np.minimum.accumulate(lower[::-1])[::-1], np.maximum.accumulate(upper))
        nodes, wrong = nodes._replace(z=z), np.zeros(len(z) - 1, bool)
        unchecked &= np.minimum(abs(z[:-1]), abs(z[1:])) < reach
        for share in _SHARES:
            cells, inner = (
                _misfits(folded, nodes, np.flatnonzero(unchecked), share),
                nodes.within(share),
            )
            wrong[cells] |= _disagree(folded, inner.z[cells], folded.z_of(inner.y[cells]))
        middle = (nodes.y[:-1] + nodes.y[1:]) / 2
        cramped = np.diff(x := folded.x_of(nodes.y)) <= 8 * np.spacing(abs(x[1:]))
        _refuse_point_masses(folded.frozen, x[1:][wrong & cramped], 100 * folded.noise)
        cells = np.flatnonzero(wrong & ~cramped & (nodes.y[:-1] < middle) & (middle < nodes.y[1:]))
        if not len(cells):
            return nodes
        if len(z) + len(cells) > _MOST_NODES:
            raise ValueError("its distribution function is too rough to be tabulated")
        added = folded.z_of(middle[cells]).clip(z[cells], z[cells + 1])
        parts = added, middle[cells], folded.slope(middle[cells], added)
        nodes = _Nodes(*(np.insert(a, cells + 1, b) for a, b in zip(nodes, parts, strict=True)))
        split = np.isin(np.arange(len(wrong)), cells)
        unchecked = split.repeat(1 + split)


def _true_end(frozen: _Frozen, way: int, stated: float) -> float:
    """Where the probability ends: before a histogram's empty last bins, or a bound that SciPy omits."""
    tail = frozen.sf if way > 0 else frozen.cdf
    centre, inner = (frozen.isf if way > 0 else frozen.ppf)([0.5, 1e-4])

    def is_beyond(x: float) -> bool:
        return bool(frozen.logpdf(x) < -700 and tail(x) < _ROUNDING)

    outer = stated - 1e-9 * (stated - centre) if np.isfinite(stated) else 10 * inner - 9 * centre
    if way * (outer - inner) <= 0 or not is_beyond(outer):
        return stated
    while inner != (middle := (inner + outer) / 2) != outer:
        inner, outer = (inner, middle) if is_beyond(middle) else (middle, outer)
    # A density that has faded to the smallest doubles has only underflowed.
    return outer if frozen.logpdf(inner) > -650 else stated


def _row(frozen: _Frozen) -> tuple[tuple[float, ...], _Nodes]:
    low, high = frozen.support()
    if np.isnan([low, high]).any():
        raise ValueError("its parameters are not valid")
    _refuse_point_masses(frozen, np.append([low, high], frozen.ppf([0.25, 0.5, 0.75])))
    folded = _Folded(frozen, _true_end(frozen, -1, low), _true_end(frozen, 1, high))
    lower, upper = _half(folded, -1), _half(folded, 1)
    y, slopes = (np.append(a[:0:-1], b) for a, b in zip(lower, upper, strict=True))
    if not (np.isfinite(y).all() and (np.diff(y) >= 0).all()):
        raise ValueError("its quantiles are not finite and increasing")
    return folded.frame, _refined(folded, _Nodes(NODES, y, slopes))


def tabulated(name: str, family: stats.rv_continuous, shapes: np.ndarray) -> derived.Table:
    """The table of a SciPy family, with a row for each row of its shape parameters."""
    rows, content = [], []
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for own in shapes:
            try:
                rows.append(_row(family(*own)))
            except (ValueError, ArithmeticError, RuntimeError) as error:
                shown = ", ".join(f"{value:g}" for value in own)
                raise InputError(f"{name}({shown}) cannot be used: {error}") from error
        count = max(len(nodes.z) for _, nodes in rows)
        for frame, nodes in rows:
            padded = _Nodes(*(np.pad(part, (0, count - len(part)), "edge") for part in nodes))
            content.append(np.concatenate([frame, padded.z, padded.y, *padded.cell_slopes()]))
    refined = not all(np.array_equal(nodes.z, NODES) for _, nodes in rows)
    return derived.Table(np.array(content).tobytes(), count, refined)

"""Tabulate the map x(z) of a SciPy distribution, so that JAX can trace it.

The middle comes from its quantiles. Many of those lose their digits far out, so the tails come from
integrating its density instead. The table holds the variable y of unbounded.py in place of x, and
table_refinement.py then adds nodes where they are needed.
"""

import warnings

import numpy as np
from scipy import interpolate, special, stats

from jaxrel.kernels.checks import InputError
from jaxrel.kernels.structural import derived
from jaxrel.kernels.structural.derived import NODES
from jaxrel.problems.structural.table_refinement import Nodes, refine_nodes
from jaxrel.problems.structural.unbounded import (
    CDF_ROUNDING,
    FrozenDistribution,
    UnboundedDistribution,
    refuse_point_masses,
)

_MIDDLE = 4.0  # the quantiles are used out to this |z|
_TAIL_PANELS = 3000
_FAR_NODES = np.count_nonzero(NODES > 9)  # beyond z = 9, 1 - F is lost in rounding


def _integrate_tail(
    unbounded: UnboundedDistribution,
    direction: int,
    start: float,
    first_slope: float,
    z: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """y and dy/dz at each |z| beyond the first, at which they are ``start`` and ``first_slope``.

    They are NaN if the density does not account for the tail, as where it has a gap.
    """
    edges = start + direction * 3 * first_slope * np.expm1(np.linspace(0, 7, _TAIL_PANELS))
    points, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(edges)[:, None] / 2
    inside = unbounded.log_density(edges[:-1, None] + halves * (1 + points))
    at_edges = unbounded.log_density(edges)
    usable = np.isfinite(inside).all(axis=1) & (at_edges[1:] > -740)
    count = int(np.argmin(np.append(usable, False)))  # the panels before the first unusable one
    levels = -special.log_ndtr(-z)  # -ln of the tail probability
    rates = np.exp(levels - z**2 / 2) / np.sqrt(2 * np.pi)  # d(level)/dz
    if count < 2:  # the rest of the tail is within rounding of its end
        return start + direction * first_slope / rates[0] * (
            levels - levels[0]
        ), first_slope / rates[0] * rates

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
        known[rising], direction * edges[: count + 1][rising], slopes[rising]
    )
    # Further out, the tail is taken to go on as the power law that it has come to.
    covered = np.minimum(levels, known[-1])
    outward = curve(covered) + (levels - covered) / decay
    # Far out, some densities are lost in rounding before they end.
    return direction * np.maximum.accumulate(outward), abs(curve(covered, 1)) * rates


def _has_more_beyond(unbounded: UnboundedDistribution, direction: int, y: np.ndarray) -> bool:
    """Whether some probability lies behind a gap, at which the integral of the density stopped."""
    frozen, x = unbounded.frozen, unbounded.x_of(y)
    tail, quantile = (frozen.sf, frozen.isf) if direction > 0 else (frozen.cdf, frozen.ppf)
    if not 100 * unbounded.noise < (missing := tail(x)) < special.ndtr(-_MIDDLE):
        return False
    further = quantile(missing / 2)
    return bool(direction * (further - x) > 0 and frozen.logpdf(further) > frozen.logpdf(x))


def _tabulate_half(
    unbounded: UnboundedDistribution, direction: int
) -> tuple[np.ndarray, np.ndarray]:
    """y and dy/dz at the `NODES` from the median outward, upward if ``direction`` is 1."""
    z = NODES[len(NODES) // 2 :]
    quantile = unbounded.frozen.isf if direction > 0 else unbounded.frozen.ppf
    y, slopes = np.full((2, len(z)), np.nan)
    # If the tail cannot be had from its density, the quantiles must serve further out.
    for reach in (_MIDDLE, 5.0, 6.0, 7.0, 8.0):
        new = (z <= reach) & np.isnan(y)
        x = quantile(special.ndtr(-z[new]))
        refuse_point_masses(
            unbounded.frozen, x[1:][abs(np.diff(x)) <= 1e-12 * abs(unbounded.scaling.spread)]
        )
        y[new] = unbounded.y_of(x)
        slopes[new] = unbounded.slope(y[new], z[new])
        # The quantiles serve until they come within rounding of an end.
        last = np.flatnonzero(np.isfinite(y) & np.isfinite(slopes)).max(initial=0)
        tail, tail_slopes = _integrate_tail(unbounded, direction, y[last], slopes[last], z[last:])
        if np.isfinite(tail).all() and not _has_more_beyond(
            unbounded, direction, tail[-1 - _FAR_NODES]
        ):
            return np.append(y[:last], tail), np.append(slopes[:last], tail_slopes)
    raise ValueError("its density and its quantiles disagree in a tail")


def _true_end(frozen: FrozenDistribution, direction: int, stated: float) -> float:
    """Where the probability ends: before a histogram's empty last bins, or a bound that SciPy omits."""
    tail = frozen.sf if direction > 0 else frozen.cdf
    centre, inner = (frozen.isf if direction > 0 else frozen.ppf)([0.5, 1e-4])

    def is_beyond(x: float) -> bool:
        return bool(frozen.logpdf(x) < -700 and tail(x) < CDF_ROUNDING)

    outer = stated - 1e-9 * (stated - centre) if np.isfinite(stated) else 10 * inner - 9 * centre
    if direction * (outer - inner) <= 0 or not is_beyond(outer):
        return stated
    while (middle := (inner + outer) / 2) not in (inner, outer):
        inner, outer = (inner, middle) if is_beyond(middle) else (middle, outer)
    # A density that has faded to the smallest doubles has only underflowed.
    return outer if frozen.logpdf(inner) > -650 else stated


def _tabulate_one(frozen: FrozenDistribution) -> tuple[tuple[float, ...], Nodes]:
    low, high = frozen.support()
    if np.isnan([low, high]).any():
        raise ValueError("its parameters are not valid")
    refuse_point_masses(frozen, np.append([low, high], frozen.ppf([0.25, 0.5, 0.75])))
    unbounded = UnboundedDistribution(
        frozen, _true_end(frozen, -1, low), _true_end(frozen, 1, high)
    )
    lower, upper = _tabulate_half(unbounded, -1), _tabulate_half(unbounded, 1)
    y, slopes = (np.append(a[:0:-1], b) for a, b in zip(lower, upper, strict=True))
    if not (np.isfinite(y).all() and (np.diff(y) >= 0).all()):
        raise ValueError("its quantiles are not finite and increasing")
    return unbounded.scaling, refine_nodes(unbounded, Nodes(NODES, y, slopes))


def tabulate(name: str, family: stats.rv_continuous, shapes: np.ndarray) -> derived.Table:
    """The table of a SciPy family, with a row for each row of its shape parameters."""
    rows, content = [], []
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for own in shapes:
            try:
                rows.append(_tabulate_one(family(*own)))
            except (ValueError, ArithmeticError, RuntimeError) as error:
                shown = ", ".join(f"{value:g}" for value in own)
                raise InputError(f"{name}({shown}) cannot be used: {error}") from error
        count = max(len(nodes.z) for _, nodes in rows)
        for scaling, nodes in rows:
            padded = Nodes(*(np.pad(part, (0, count - len(part)), "edge") for part in nodes))
            content.append(np.concatenate([scaling, padded.z, padded.y, *padded.cell_slopes()]))
    refined = not all(np.array_equal(nodes.z, NODES) for _, nodes in rows)
    return derived.Table(np.array(content).tobytes(), count, refined)

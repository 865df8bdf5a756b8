"""A SciPy distribution in the unbounded variable y that its table holds, in which tails are smooth."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from jaxrel.kernels.structural import derived

CDF_ROUNDING = 1e-14  # the error that rounding leaves in 1 - F
_INTEGRATED = 1e-7  # the error of a distribution function that SciPy integrates from the density
_POINT_MASS = (
    "it must be continuous, and has a point mass at {:g}. Write a load that is often absent as "
    "jnp.where(U < 0.3, S, 0) inside g, with a uniform U and a continuous S"
)


class FrozenDistribution(Protocol):
    """What is used of a frozen SciPy distribution."""

    dist: object

    def support(self) -> tuple[float, float]: ...
    def logpdf(self, x: ArrayLike) -> np.ndarray: ...
    def cdf(self, x: ArrayLike) -> np.ndarray: ...
    def sf(self, x: ArrayLike) -> np.ndarray: ...
    def ppf(self, p: ArrayLike) -> np.ndarray: ...
    def isf(self, p: ArrayLike) -> np.ndarray: ...


def _has_own_cdf(frozen: FrozenDistribution) -> bool:
    """Otherwise SciPy integrates the density, which is slow and keeps few digits."""
    return getattr(type(frozen.dist), "_cdf", None) is not vars(stats.rv_continuous)["_cdf"]


class _Scaling(NamedTuple):
    """The ends of the support, the median and the interquartile range."""

    low: float
    high: float
    centre: float
    spread: float


class UnboundedDistribution:
    """The distribution of y, the variable that `derived.from_unbounded` maps to x."""

    def __init__(self, frozen: FrozenDistribution, low: float, high: float) -> None:
        first, centre, third = frozen.ppf([0.25, 0.5, 0.75])
        self.frozen = frozen
        self.scaling = _Scaling(float(low), float(high), centre, third - first)
        # The absolute error of the distribution function.
        self.noise = CDF_ROUNDING if _has_own_cdf(frozen) else _INTEGRATED

    def y_of(self, x: np.ndarray) -> np.ndarray:
        low, high, centre, spread = self.scaling
        if np.isinf([low, high]).all():
            return np.arcsinh((x - centre) / spread)
        return np.sum([sign * np.log(sign * (x - end)) for sign, end in self._ends()], axis=0)

    def x_of(self, y: np.ndarray) -> np.ndarray:
        return derived.from_unbounded(np, y, *self.scaling)

    def _ends(self) -> list[tuple[int, float]]:
        """Each finite end, after the sign of the direction from it into the support."""
        ends = (1, self.scaling.low), (-1, self.scaling.high)
        return [(sign, end) for sign, end in ends if np.isfinite(end)]

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """NaN where x is too near to an end for its distance from it to keep some digits."""
        x = self.x_of(y)
        centre, spread = self.scaling.centre, self.scaling.spread
        gaps = [abs(x - end) for _, end in self._ends()]
        stretch = 1 / sum(1 / gap for gap in gaps) if gaps else np.hypot(x - centre, spread)
        resolved = (stretch > 1e-9 * abs(x)) & (abs(y) < 700)
        return np.where(resolved, self.frozen.logpdf(x) + np.log(stretch), np.nan)

    def slope(self, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """dy/dz."""
        return np.exp(-(z**2) / 2 - self.log_density(y)) / np.sqrt(2 * np.pi)

    def z_of(self, y: np.ndarray) -> np.ndarray:
        """The standard normal value of each y, from the distribution function."""
        x, z = self.x_of(y), np.empty_like(y)
        upper = x > self.scaling.centre
        z[upper] = -special.ndtri(self.frozen.sf(x[upper]).clip(0, 1))
        z[~upper] = special.ndtri(self.frozen.cdf(x[~upper]).clip(0, 1))
        return z


def refuse_point_masses(
    frozen: FrozenDistribution, x: np.ndarray, least: float = _INTEGRATED
) -> None:
    """Unlike a steep density, a point mass does not grow with the range around it."""
    x = np.unique(x[np.isfinite(x) & _has_own_cdf(frozen)])
    if not len(x):
        return
    close = 1e-12 * np.maximum(abs(x), max(np.ptp(frozen.ppf([0.25, 0.75])), 1e-280))
    near, wide = (frozen.cdf(x + step) - frozen.cdf(x - step) for step in (close, 1e6 * close))
    masses = x[(near > 0.9 * wide) & (near > least)]
    if len(masses):
        raise ValueError(_POINT_MASS.format(masses[0]))

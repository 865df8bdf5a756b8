"""Mixtures of normal densities that may be thin in any direction, fitted and sampled on the host.

A precise measurement confines u to a thin sheet, which the axis-parallel densities of `proposal`
cannot follow. Each density here is the unit one, but for a few axes with spreads of their own.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.kernels.structural.sampling import Mixture

_MOST_CLUSTERS = 16
_THINNEST = 1e-12


class RotatedNormal(NamedTuple):
    """A normal density. The columns of ``axes`` are orthonormal, and ``scale`` multiplies all spreads."""

    mean: np.ndarray
    axes: np.ndarray
    spreads: np.ndarray
    scale: float = 1.0

    def stretch(self, noise: np.ndarray) -> np.ndarray:
        """Give rows of standard normal noise this density's covariance."""
        return self.scale * (noise + (noise @ self.axes * (self.spreads - 1)) @ self.axes.T)

    def widened(self, factor: float) -> "RotatedNormal":
        """With the thin axes so much wider, but no wider than the variables' own density."""
        wider = np.maximum(self.spreads, np.minimum(factor * self.spreads, 1))
        return self._replace(spreads=wider)

    def beyond(self, point: np.ndarray) -> "RotatedNormal":
        """Moved to its most likely point past the tangent plane at this design ``point``."""
        stretched = self.stretch(point)
        gap = max(point @ (point - self.mean), 0) / max(stretched @ stretched, 1e-300)
        return self._replace(mean=self.mean + gap * self.stretch(stretched))


def spherical(mean: np.ndarray, scale: float = 1.0) -> RotatedNormal:
    return RotatedNormal(mean, np.zeros((len(mean), 0)), np.zeros(0), scale)


def log_sum_exp(logs: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    most = logs.max(axis=0)
    # Far smaller terms add nothing, and are slow to exponentiate.
    return most + np.log(np.exp(np.maximum(logs - most, -60)).sum(axis=0))


class RotatedMixture:
    """Components, or other mixtures, in these proportions."""

    def __init__(self, *parts: "tuple[float, RotatedNormal | RotatedMixture]") -> None:
        shares: list[float] = []
        self.components: list[RotatedNormal] = []
        for share, part in parts:
            shares += [share] if isinstance(part, RotatedNormal) else list(share * part.shares)
            self.components += [part] if isinstance(part, RotatedNormal) else part.components
        self.shares: np.ndarray = np.divide(shares, sum(shares))

    @classmethod
    def of(cls, mixture: Mixture) -> "RotatedMixture":
        """The same as a ``mixture`` whose densities are spherical."""
        return cls(*((p, spherical(mean, s[0])) for p, mean, s in zip(*mixture, strict=True)))

    def widened(self, factor: float) -> "RotatedMixture":
        wider = (part.widened(factor) for part in self.components)
        return RotatedMixture(*zip(self.shares, wider, strict=True))

    def log_ratios(self, u: np.ndarray) -> np.ndarray:
        """ln(share·density / φ) of each component, a row each, at each row of u."""
        columns = np.ascontiguousarray(u.T)
        squares = (columns * columns).sum(axis=0)
        ratios = np.array([part.mean for part in self.components]) @ columns
        for row, share, part in zip(ratios, self.shares, self.components, strict=True):
            mean, axes, spreads, scale = part
            row -= mean @ mean / 2
            if len(spreads):
                along = axes.T @ columns - (mean @ axes)[:, None]
                row -= (spreads**-2 - 1) / 2 @ (along * along)
            if scale != 1:
                row[:] = row / scale**2 + squares * (1 - scale**-2) / 2
            row += math.log(share) - np.log(spreads).sum() - len(mean) * math.log(scale)
        return ratios

    def log_ratio(self, u: np.ndarray) -> np.ndarray:
        """ln(density / φ) at each row of u."""
        return log_sum_exp(self.log_ratios(u))

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        which = random.choice(len(self.shares), count, p=self.shares)
        u = random.standard_normal((count, len(self.components[0].mean)))
        for index, part in enumerate(self.components):
            rows = np.flatnonzero(which == index)
            u[rows] = part.mean + part.stretch(u[rows])
        return u

    def step(
        self, random: np.random.Generator, u: np.ndarray, ratios: np.ndarray, stride: np.ndarray
    ) -> np.ndarray:
        """A Crank-Nicolson move from each row of u, which is reversible for this mixture.

        ``ratios`` are the `log_ratios` at u, by which each row picks the component that it moves in.
        """
        which = (ratios + random.gumbel(size=ratios.shape)).argmax(axis=0)
        moved = random.standard_normal(u.shape) * stride[:, None]
        kept = np.sqrt(1 - stride**2)[:, None]
        for index, part in enumerate(self.components):
            rows = np.flatnonzero(which == index)
            moved[rows] = part.mean + kept[rows] * (u[rows] - part.mean) + part.stretch(moved[rows])
        return moved


def far_reaching(dim: int) -> RotatedMixture:
    """The variables' own density, and centred ones whose samples reach about 3, 5.5 and 9 further out."""
    scales = np.sqrt(1 + np.array([0, 9, 30, 80]) / dim)
    return RotatedMixture(*((1, spherical(np.zeros(dim), scale)) for scale in scales))


def fit_component(points: np.ndarray) -> RotatedNormal:
    """It has an axis only where the spread differs from 1 by more than chance would make it."""
    count, dim = points.shape
    mean = points.mean(axis=0)
    if count < dim + 4:
        return spherical(mean)
    centred = points - mean
    variances, axes = np.linalg.eigh(centred.T @ centred / (count - 1))
    spreads = np.sqrt(np.maximum(variances, max(1e-15 * variances[-1], _THINNEST**2)))
    chance = math.sqrt(dim / count)  # the edges of Marchenko and Pastur's law
    thin, wide = spreads < 0.85 * (1 - chance), spreads > 1.15 * (1 + chance)
    spreads = np.where(thin, spreads / (1 - chance), spreads)
    return RotatedNormal(mean, axes[:, thin | wide], spreads[thin | wide])


def _clusters(points: np.ndarray, count: int) -> list[np.ndarray]:
    """k-means. It starts from far-apart points, so that a small, remote cluster is found."""
    squares = (points * points).sum(axis=1)
    centres = [points[0]]
    gaps = np.full(len(points), np.inf)
    for _ in range(count - 1):
        gaps = np.minimum(gaps, squares - 2 * points @ centres[-1] + centres[-1] @ centres[-1])
        centres.append(points[gaps.argmax()])
    means = np.array(centres)
    for _ in range(4):
        nearest = ((means * means).sum(axis=1) - 2 * points @ means.T).argmin(axis=1)
        members = nearest == np.unique(nearest)[:, None]
        means = members @ points / members.sum(axis=1, keepdims=True)
    return [points[rows] for rows in members]


def fit_mixture(points: np.ndarray) -> RotatedMixture:
    """One density for all the points, and one for each cluster if that predicts other points better."""
    points = points[np.unique(points.sum(axis=1), return_index=True)[1]]  # without repeats
    whole = fit_component(points)
    single = RotatedMixture((1, whole))
    count = min(len(points) // (16 + 6 * points.shape[1]), _MOST_CLUSTERS)
    if count < 2:
        return single
    held_out = np.arange(len(points)) % 5 == 0
    clusters = _clusters(points[~held_out], count)
    pieces = RotatedMixture(*((len(own), fit_component(own)) for own in clusters))
    mixture = RotatedMixture((0.2, whole), (0.8, pieces))
    gain = mixture.log_ratio(points[held_out]) - single.log_ratio(points[held_out])
    return mixture if gain.mean() > 0.2 else single

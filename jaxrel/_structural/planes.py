"""Systems of linear failure modes in standard normal space. Mode k fails where α_k·u >= β_k.

A system fails if all the modes of some minimal cut set do. Each such set is sampled from within, one
mode after another (Genz 1992), and a sample is shared among the sets that it lies in (Karp and Luby
1983). So the relative error does not grow as the probability falls.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.stats import qmc

_REPLICATES, _FIRST_SAMPLES, _MOST_SAMPLES = 8, 256, 2**19
WANTED_ERROR = 5e-4
_DEPENDENT = 1e-7  # what is left of a unit vector that others span


class Planes(NamedTuple):
    """``sets`` are the indices of the modes in each cut set. A β may be infinite."""

    alphas: np.ndarray
    betas: np.ndarray
    sets: Sequence[Sequence[int]]

    def possible_sets(self) -> list[np.ndarray]:
        """The cut sets that can fail, without the modes that always do."""
        sets = (np.array(own, int) for own in self.sets)
        return [own[self.betas[own] > -np.inf] for own in sets if (self.betas[own] < np.inf).all()]


def nearest_point(alphas: np.ndarray, betas: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The nearest point at which all these modes fail, and its multipliers. None if there is none.

    This is Lawson and Hanson's least distance programming.
    """
    target = np.append(np.zeros(alphas.shape[1]), 1)
    weights, miss = optimize.nnls(np.vstack([alphas.T, betas]), target, maxiter=100 * len(betas))
    if miss < 1e-3:  # the distance is about 1 / miss
        return None
    return weights @ alphas / miss**2, weights / miss**2


class _Corner:
    """Where all the modes of one set fail, in a basis in which mode k needs only the first axes."""

    def __init__(self, alphas: np.ndarray, betas: np.ndarray, multipliers: np.ndarray) -> None:
        order = np.lexsort((-betas, -multipliers))
        alphas = alphas[order]
        self.betas = betas[order]
        multipliers = multipliers[order]
        basis = np.zeros((0, alphas.shape[1]))
        last_axes = []
        for alpha in alphas:
            rest = alpha - basis.T @ (basis @ alpha)
            if np.linalg.norm(rest) > _DEPENDENT:
                basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            last_axes.append(np.flatnonzero(np.abs(basis @ alpha) > _DEPENDENT)[-1])
        self.last_axes = np.array(last_axes)
        self.rows = alphas @ basis.T
        self.basis = np.vstack([basis, np.linalg.svd(basis)[2][len(basis) :]])
        # Each draw leans toward the later modes, as the nearest point does (after Botev 2017).
        later = self.last_axes[:, None] > np.arange(len(basis))
        self.tilts = (later * multipliers[:, None] * self.rows).sum(axis=0)

    def sample(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point and its weight, for each row of uniform ``shares``."""
        y = special.ndtri(shares)
        logs = np.zeros(len(shares))
        for axis, tilt in enumerate(self.tilts):
            rows = self.rows[self.last_axes == axis]
            betas = self.betas[self.last_axes == axis]
            ends = (betas - y[:, :axis] @ rows[:, :axis].T) / rows[:, axis] - tilt
            up = rows[:, axis] > 0
            low = ends[:, up].max(axis=1)
            high = ends[:, ~up].min(axis=1, initial=np.inf)
            # Work in the tail that keeps its digits.
            way = np.where(low + high > 0, -1, 1)
            outer, inner = special.ndtr(np.sort([way * low, way * np.maximum(low, high)], axis=0))
            drawn = way * special.ndtri(outer + shares[:, axis] * (inner - outer))
            y[:, axis] = tilt + drawn.clip(-40, 40)
            with np.errstate(divide="ignore"):
                logs += np.log(inner - outer) + tilt * (tilt / 2 - y[:, axis])
        return y @ self.basis, np.exp(logs)


def probability(planes: Planes) -> tuple[float, float]:
    """The probability that the system fails, and its standard error."""
    sets = planes.possible_sets()
    alphas, betas = planes.alphas, planes.betas
    if not sets or not all(map(len, sets)):
        return float(bool(sets)), 0.0
    # Only the span of the modes matters.
    left, sizes, _ = np.linalg.svd(alphas, full_matrices=False)
    alphas = (left * sizes)[:, sizes > _DEPENDENT / 10]
    found = [(own, nearest_point(alphas[own], betas[own])) for own in sets]
    reachable = [(own, point) for own, point in found if point is not None]
    if not reachable:
        return 0.0, 0.0
    corners = [_Corner(alphas[own], betas[own], point[1]) for own, point in reachable]
    members = np.array([np.isin(np.arange(len(betas)), own) for own, _ in reachable], np.float32)

    def draws(index: int, shares: np.ndarray) -> np.ndarray:
        u, weights = corners[index].sample(shares)
        holding = (u @ alphas.T < betas) & (members[index] == 0)
        sharing = (holding.astype(np.float32) @ members.T == 0).sum(axis=1)
        return (weights / sharing).reshape(_REPLICATES, -1).mean(axis=1)

    size = _FIRST_SAMPLES
    parts = np.zeros((len(corners), _REPLICATES))
    imprecise = np.arange(len(corners))
    while True:
        engines = (qmc.Sobol(alphas.shape[1], seed=size + k) for k in range(_REPLICATES))
        shares = np.vstack([engine.random(size) for engine in engines]).clip(1e-12, 1 - 1e-12)
        parts[imprecise] = [draws(index, shares) for index in imprecise.tolist()]
        value = parts.mean(axis=1).sum()
        errors = (parts / (value or 1)).std(axis=1, ddof=1) / _REPLICATES**0.5
        error = (parts / (value or 1)).sum(axis=0).std(ddof=1) / _REPLICATES**0.5
        imprecise = np.flatnonzero(errors >= errors.max() / 10)
        size *= 4
        if error <= WANTED_ERROR or size * len(imprecise) > _MOST_SAMPLES:
            return min(float(value), 1.0), float(error * value)


def ditlevsen(correlation: np.ndarray, betas: np.ndarray) -> tuple[float, float]:
    """The bounds of Ditlevsen (1979) on a series system, from the probabilities of pairs of modes."""
    order = np.argsort(betas)
    betas = betas[order].clip(-40, 40)
    angles = np.arcsin(correlation[np.ix_(order, order)].clip(-1, 1))
    own = special.ndtr(-betas)
    nodes, weights = np.polynomial.legendre.leggauss(200)
    # Plackett's integral over the correlation.
    turn = angles[..., None] * (1 + nodes) / 2
    a, b = betas[:, None, None], betas[:, None]
    density = np.exp(-((a - b * np.sin(turn)) ** 2 / np.cos(turn) ** 2 + b**2) / 2) / (2 * np.pi)
    pairs = own[:, None] * own + density @ weights * angles / 2
    earlier = np.tril(pairs.clip(0, own[:, None]), -1)
    low = np.maximum(own - earlier.sum(axis=1), 0).sum()
    high = (own - earlier.max(axis=1)).sum()
    return float(min(low, high)), float(min(high, 1))

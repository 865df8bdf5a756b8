"""Gaussian-process regression with a linear trend, fitted by maximum likelihood.

Its tables grow by a row at a time, so it runs on the host: compiled code would need fixed shapes.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

_MOST_SCALES = 20  # with more variables, all share one length scale
# The ranges of the logarithms of the hyperparameters. The variances are relative to the kernel's.
_TREND, _NOISE, _LENGTH = (-8.0, 12.0), (-23.0, 3.0), (-1.5, 6.0)


class Hyperparameters(NamedTuple):
    """``logs`` are those of the trend's variance, the noise's and the length scales."""

    logs: np.ndarray
    smooth: bool  # a Gaussian kernel, and not Matérn's of order 5/2


def _kernel(
    hyperparameters: Hyperparameters, a: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The correlations, and their slopes along minus half the squared distance."""
    a, b = (points * np.exp(-hyperparameters.logs[2:]) for points in (a, b))
    squares = np.maximum((a * a).sum(axis=1)[:, None] - 2 * a @ b.T + (b * b).sum(axis=1), 0)
    if hyperparameters.smooth:
        values = np.exp(-squares / 2)
        return values, values
    r = np.sqrt(5 * squares)
    decay = np.exp(-r)
    gradients = (1 + r) * decay
    return gradients + r * r / 3 * decay, 5 / 3 * gradients


def _trend(hyperparameters: Hyperparameters, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.exp(hyperparameters.logs[0]) * (1 + a @ b.T / 16)


class Kriging:
    """The process, given the ``values`` at the rows of u."""

    def __init__(self, hyperparameters: Hyperparameters, u: np.ndarray, values: np.ndarray) -> None:
        self.hyperparameters, self._u = hyperparameters, u
        self._centre = values.mean()
        self._unit = np.ptp(values) or abs(values[0]) or 1.0
        self._noise = np.exp(hyperparameters.logs[1]) + 1e-14 * len(u) * (
            1 + np.exp(hyperparameters.logs[0])
        )
        self._cholesky = linalg.cholesky(
            self._prior(u, u) + self._noise * np.eye(len(u)), lower=True
        )
        y = (values - self._centre) / self._unit
        self._weights = linalg.cho_solve((self._cholesky, True), y)
        self._variance = max(y @ self._weights / len(u), 1e-30)

    def _prior(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return _kernel(self.hyperparameters, a, b)[0] + _trend(self.hyperparameters, a, b)

    @property
    def noise(self) -> float:
        """The standard deviation of a value about the process."""
        return self._unit * np.sqrt(self._variance * self._noise)

    def mean(self, u: np.ndarray) -> np.ndarray:
        return self._centre + self._unit * (self._weights @ self._prior(self._u, u))

    def predict(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation at each row."""
        cross = self._prior(self._u, u)
        known = linalg.solve_triangular(self._cholesky, cross, lower=True, check_finite=False)
        prior = 1 + np.exp(self.hyperparameters.logs[0]) * (1 + (u * u).sum(axis=1) / 16)
        left = np.maximum(prior - np.einsum("ij,ij->j", known, known), 1e-14 * prior)
        spread = self._unit * np.sqrt(self._variance * left)
        return self._centre + self._unit * (self._weights @ cross), spread

    def covariance(self, u: np.ndarray) -> np.ndarray:
        """Of new values at the rows of u, noise included, up to a factor."""
        known = linalg.solve_triangular(self._cholesky, self._prior(self._u, u), lower=True)
        return self._prior(u, u) - known.T @ known + self._noise * np.eye(len(u))

    def negative_log_likelihood(self) -> tuple[float, np.ndarray]:
        """Minus the log likelihood, with a weak prior on the lengths, and its gradient."""
        u = self._u
        logs = self.hyperparameters.logs
        count, n = u.shape
        inverse = linalg.cho_solve((self._cholesky, True), np.eye(count))
        by_covariance = (inverse - np.outer(self._weights, self._weights) / self._variance) / 2
        by_distance = by_covariance * _kernel(self.hyperparameters, u, u)[1]
        scaled = u * np.exp(-logs[2:])
        by_length = 2 * (
            by_distance.sum(axis=1) @ scaled**2 - (scaled * (by_distance @ scaled)).sum(axis=0)
        )
        prior_score = (logs[2:] - np.log(3 * n**0.5)) / 1.5
        by_length = (
            by_length if len(prior_score) == n else by_length.sum(keepdims=True)
        ) + prior_score / 1.5
        gradients = (
            (by_covariance * _trend(self.hyperparameters, u, u)).sum(),
            np.exp(logs[1]) * np.trace(by_covariance),
        )
        value = count / 2 * np.log(self._variance) + np.log(np.diag(self._cholesky)).sum()
        return value + prior_score @ prior_score / 2, np.append(gradients, by_length)


def fit_hyperparameters(
    u: np.ndarray, values: np.ndarray, earlier: Hyperparameters | None
) -> Hyperparameters:
    """Maximise the likelihood, from a default start with each kernel and from the ``earlier`` fit."""
    n = u.shape[1]
    usual = np.append([0.0, -12.0], np.full(n if n <= _MOST_SCALES else 1, np.log(2 * n**0.5)))

    def minimise_from(start: Hyperparameters) -> tuple[float, Hyperparameters]:
        def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
            try:
                return Kriging(start._replace(logs=logs), u, values).negative_log_likelihood()
            except linalg.LinAlgError:
                return 1e10, np.zeros_like(logs)

        box = [_TREND, _NOISE, *[_LENGTH] * (len(usual) - 2)]
        options = {"maxfun": 40, "ftol": 1e-5}
        found = optimize.minimize(cost, start.logs, jac=True, bounds=box, options=options)
        return found.fun, start._replace(logs=found.x)

    starts = [
        Hyperparameters(usual, False),
        Hyperparameters(usual, True),
        *([earlier] if earlier else []),
    ]
    return min(map(minimise_from, starts), key=lambda found: found[0])[1]

"""The weighted samples on which active learning judges its surrogate."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel._structural.estimates import Estimate
from jaxrel.kernels.structural.sampling import Mixture

BAND = 1.96  # half of a 95% band of confidence, in standard deviations


class Pool(NamedTuple):
    """Weighted samples, with the surrogate's margin in its own standard deviations."""

    u: np.ndarray
    log_weights: np.ndarray
    margin: np.ndarray
    governing: np.ndarray  # the mode that decides it

    def draws(self, band: float) -> np.ndarray:
        """Rows whose means are pf, its lower bound and its upper one."""
        return np.exp(self.log_weights) * (self.margin <= np.array([[0], [-band], [band]]))

    def estimate(self, band: float) -> Estimate:
        """pf from this pool alone. Its interval is the band, widened by the scatter of the samples."""
        draws = self.draws(band)
        pf, low, high = draws.mean(axis=1).tolist()
        error, below, above = (draws.std(axis=1) / math.sqrt(len(self.u))).tolist()
        return Estimate("active", 1, pf, error, low - BAND * below, high + BAND * above or 1.0)


def log_density(mixture: Mixture, u: np.ndarray) -> np.ndarray:
    """The logarithm of the mixture's density over that of the standard normal."""
    shares, means, spreads = mixture
    precision = spreads**-2
    fit = u @ (means * precision).T + u**2 @ (1 - precision).T / 2
    fit += np.log(shares) - (np.log(spreads) + means**2 * precision / 2).sum(axis=1)
    most = fit.max(axis=1)
    return most + np.log(np.exp(fit - most[:, None]).sum(axis=1))

"""The density that importance sampling draws from: a mixture, fitted on the host.

Part of it always stays on the first guesses, on a wide centred density and on the variables' own.
So no weight exceeds 20, and a region that the fit has overlooked is still visited.
"""

import numpy as np

from jaxrel._structural.quantiles import log_normal_tail
from jaxrel.kernels.structural.sampling import Mixture

# The shares of the variables' own density, of the wide one and of the first guesses.
_OWN, _WIDE, _GUESSED = 0.05, 0.1, 0.2
# Below √½ of the true spread the weights would have no variance.
_NARROWEST, _WIDEST = 0.78, 6.0
_CLUSTERS = 6


def _softmax(logs: np.ndarray) -> np.ndarray:
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True, initial=-np.inf))
    return weights / weights.sum(axis=-1, keepdims=True)


def around_points(u: np.ndarray, distance: np.ndarray) -> Mixture:
    """Unit densities on the design points: half by their probabilities, and half evenly."""
    near = distance < np.min(distance, initial=np.inf) + 3
    shares = _softmax(np.array([log_normal_tail(beta) for beta in distance[near]]))
    return Mixture(shares / 2 + 0.5 / max(near.sum(), 1), u[near], np.ones_like(u[near]))


def around_samples(samples: np.ndarray) -> Mixture:
    """Unit densities on the mean of the samples, and on the means of clusters of them."""
    centres = samples.mean(axis=0, keepdims=True)

    def gaps(centres: np.ndarray) -> np.ndarray:
        return (samples**2).sum(1)[:, None] - 2 * samples @ centres.T + (centres**2).sum(1)

    # Starting each cluster from the furthest sample gives a small, remote mode one of its own.
    for _ in range(_CLUSTERS):
        centres = np.vstack([centres, samples[gaps(centres).min(axis=1).argmax()]])
    clusters = centres[1:]
    for _ in range(4):
        members = gaps(clusters).argmin(axis=1) == np.arange(len(clusters))[:, None]
        members = members[members.any(axis=1)]
        clusters = members @ samples / members.sum(axis=1, keepdims=True)
    shares = np.append(0.2, 0.4 * members.mean(axis=1) + 0.4 / len(clusters))
    means = np.vstack([centres[:1], clusters])
    return Mixture(shares, means, np.ones_like(means))


def blend(*parts: tuple[float, Mixture]) -> Mixture:
    """Join mixtures in these proportions."""
    shares = np.concatenate([weight * part.shares for weight, part in parts])
    means = np.vstack([part.means for _, part in parts])
    spreads = np.vstack([part.spreads for _, part in parts])
    return Mixture(shares / shares.sum(), means, spreads)


def wide(guessed: Mixture) -> Mixture:
    """A centred density whose samples reach about as far as the guesses."""
    dim = guessed.means.shape[1]
    distances = np.linalg.norm(guessed.means, axis=1)
    spread = np.sqrt(1 + np.median(distances) ** 2 / dim)
    return Mixture(np.ones(1), np.zeros((1, dim)), np.full((1, dim), spread))


def with_defensive_parts(fitted: Mixture, guessed: Mixture) -> Mixture:
    """Add the defensive parts, and pad to one of few sizes so that few programs are compiled."""
    broad = wide(guessed)
    guards = blend((_OWN, broad._replace(spreads=broad.means + 1)), (_WIDE, broad))
    shares, means, spreads = blend(
        (_OWN + _WIDE, guards), (_GUESSED, guessed), (1 - _OWN - _WIDE - _GUESSED, fitted)
    )
    extra = next(size for size in (32, 80, 256, len(shares)) if size >= len(shares)) - len(shares)
    padding = ((0, extra), (0, 0))
    spreads = np.pad(spreads, padding, constant_values=1)
    return Mixture(np.pad(shares, (0, extra)), np.pad(means, padding), spreads)


def refit(mixture: Mixture, samples: np.ndarray, log_weights: np.ndarray) -> Mixture:
    """A step of expectation-maximisation on weighted samples of the event.

    Each component moves only as far as its effective number of samples warrants.
    """
    shares, means, spreads = mixture
    weights = _softmax(log_weights)
    precision = spreads**-2
    fit = samples @ (means * precision).T - samples**2 @ precision.T / 2
    fit += np.log(shares) - (np.log(spreads) + means**2 * precision / 2).sum(axis=1)
    responsibilities = _softmax(fit) * weights[:, None] + 1e-100
    masses = responsibilities.sum(axis=0)
    responsibilities /= masses
    effective = np.minimum(1 / (responsibilities**2).sum(axis=0), masses / (weights**2).sum())
    trust = (effective / (effective + 3 + samples.shape[1]))[:, None]
    centres = responsibilities.T @ samples
    moved = means + trust * (centres - means)
    variance = responsibilities.T @ samples**2 - centres**2 + (centres - moved) ** 2
    spreads = np.sqrt(np.maximum(spreads**2 + trust * (variance - spreads**2), 0))
    return Mixture(0.9 * masses + 0.1 * shares, moved, spreads.clip(_NARROWEST, _WIDEST))

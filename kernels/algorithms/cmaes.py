"""The covariance matrix adaptation evolution strategy."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import vecmath
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import Members, take
from jaxrel.kernels.search.search import Search


class CMAESState(NamedTuple):
    """The distribution lives in coordinates in which the box is the unit cube."""

    members: Members
    mean: Array
    sigma: Array
    covariance: Array
    factor: Array
    sigma_path: Array
    path: Array
    age: Array


class _Rates(NamedTuple):
    weights: np.ndarray
    mass: float
    sigma: float
    damping: float
    path: float
    rank_one: float
    rank_mu: float


def _rates(size: int, n: int) -> _Rates:
    weights = math.log((size + 1) / 2) - np.log(np.arange(1, size // 2 + 1))
    weights /= weights.sum()
    mass = 1 / float(weights @ weights)
    sigma = (mass + 2) / (n + mass + 5)
    damping = 1 + 2 * max(0, math.sqrt((mass - 1) / (n + 1)) - 1) + sigma
    path, rank_one = (4 + mass / n) / (n + 4 + 2 * mass / n), 2 / ((n + 1.3) ** 2 + mass)
    rank_mu = min(1 - rank_one, 2 * (mass - 2 + 1 / mass) / ((n + 2) ** 2 + mass))
    return _Rates(weights, mass, sigma, damping, path, rank_one, rank_mu)


class CMAES(Algorithm):
    """CMA-ES, with the default rates of Hansen's tutorial (2016) and positive weights.

    1. Sample x_k = m + σ·y_k, with y_k = A·z_k, z_k ~ N(0, I) and A·Aᵀ = C.
    2. m moves by σ·ȳ, the weighted mean over the better half.
    3. p_σ accumulates z̄. σ grows if that path is longer than chance would make it, else shrinks.
    4. p_c accumulates ȳ. C takes a rank-one update from p_c and a rank-μ one from the y_k.

    The default population is 4 + ⌊3 ln dim⌋, and a step costs N evaluations. The first mean is the
    best point of the first population.

    Departures: A is the Cholesky factor and not the symmetric root (Krause, Arbonès and Igel
    2016). Samples are folded into the box by mirrors at its walls. Once a population's values
    agree to rounding, or C degenerates, it restarts from a random mean with the same population.
    Bias: none toward the origin or the diagonal.

    Attributes:
        sigma: The first σ, in widths of the box.
    """

    name = "cmaes"
    min_population = 4

    sigma: float = parameter(0.3, 0, strict=True)

    def default_population(self, dim: int) -> int:
        return 4 + int(3 * math.log(dim))

    def init(self, key: Array, members: Members, search: Search) -> CMAESState:
        mean = (search.best.x - search.lower) / jnp.where(search.width > 0, search.width, 1)
        return begin(members, mean, self.sigma)

    def step(self, key: Array, state: CMAESState, search: Search) -> tuple[CMAESState, Search]:
        draw = Draws(key, state.members.x)
        z = vecmath.once(draw.normal())
        y = jnp.matmul(z, state.factor.T, precision="highest")
        sample = state.mean + state.sigma * y
        folded = jnp.abs(sample - 2 * jnp.round(sample / 2))
        members, search = search.evaluate(search.lower + folded * search.width)
        state = adapt(state._replace(members=members), z, y)

        best, worst = members.take(members.best_row()), members.take(members.worst_row())
        eps, reach = jnp.finfo(z.dtype).eps, state.sigma * jnp.abs(state.factor).max()
        close = ~(jnp.abs(worst.cost - best.cost) > 4 * eps * jnp.abs(best.cost))
        spent = (close & (worst.violation == best.violation)) | ~((eps**2 < reach) & (reach < 1e3))
        fresh = begin(members, draw.uniform(len(state.mean)), self.sigma)
        return jax.tree.map(lambda new, old: jnp.where(spent, new, old), fresh, state), search


def begin(members: Members, mean: Array, sigma: float | Array) -> CMAESState:
    """A round distribution about ``mean``."""
    eye, zero = jnp.eye(len(mean), dtype=mean.dtype), jnp.zeros_like(mean)
    return CMAESState(members, mean, jnp.asarray(sigma), eye, eye, zero, zero, zero[0])


def adapt(state: CMAESState, z: Array, y: Array) -> CMAESState:
    """Learn from ``state.members``, which were sampled with these z and y."""
    (size, n), age = z.shape, state.age + 1
    c = _rates(size, n)
    by_rank = jnp.asarray(np.pad(c.weights, (0, size - len(c.weights))), z.dtype)
    weights = take(by_rank, state.members.ranks())[:, None]
    z_mean, y_mean = (weights * z).sum(axis=0), (weights * y).sum(axis=0)

    def gain(rate: float) -> float:
        return math.sqrt(rate * (2 - rate) * c.mass)

    sigma_path = (1 - c.sigma) * state.sigma_path + gain(c.sigma) * z_mean
    chance = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
    length = jnp.linalg.norm(sigma_path) / chance
    calm = length < (1.4 + 2 / (n + 1)) * jnp.sqrt(1 - (1 - c.sigma) ** (2 * age))
    path = (1 - c.path) * state.path + calm * y_mean * gain(c.path)
    kept = 1 - c.rank_one - c.rank_mu + jnp.where(calm, 0, c.rank_one * c.path * (2 - c.path))
    covariance = (
        kept * state.covariance
        + c.rank_one * jnp.outer(path, path)
        + c.rank_mu * jnp.matmul((weights * y).T, y, precision="highest")
    )
    return CMAESState(
        state.members,
        state.mean + state.sigma * y_mean,
        state.sigma * jnp.exp(c.sigma / c.damping * (length - 1)),
        covariance,
        jnp.linalg.cholesky(covariance),
        sigma_path,
        path,
        age,
    )

"""How CMA-ES samples, and how it adapts its mean, its step size and its covariance."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import checks, vecmath
from jaxrel.kernels.search.members import Members, take
from jaxrel.kernels.search.search import Search
from jaxrel.kernels.types import AnyArray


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


class Rates(NamedTuple):
    """Those of Hansen's tutorial (2016), for one size of population."""

    weights: AnyArray  # by rank
    negative: AnyArray | None  # the sizes of the worse half's weights in the covariance
    sigma: float | Array
    damping: float | Array
    path: float | Array
    rank_one: float | Array
    rank_mu: float | Array
    sigma_gain: float | Array
    path_gain: float | Array


def rates_for(size: int | Array, rows: int, n: int, active: bool = False) -> Rates:
    """For a population that fills the first ``size`` of these rows."""
    xp, ranks = checks.arrays_for(size), np.arange(1, rows + 1)
    raw = xp.where(ranks <= size, xp.log((size + 1) / 2) - np.log(ranks), 0)
    weights = xp.where(ranks <= size // 2, raw, 0)
    weights = weights / weights.sum()
    mass = 1 / (weights**2).sum()
    sigma = (mass + 2) / (n + mass + 5)
    damping = 1 + 2 * xp.maximum(0, xp.sqrt((mass - 1) / (n + 1)) - 1) + sigma
    path, rank_one = (4 + mass / n) / (n + 4 + 2 * mass / n), 2 / ((n + 1.3) ** 2 + mass)
    rank_mu = xp.minimum(1 - rank_one, 2 * (mass - 2 + 1 / mass) / ((n + 2) ** 2 + mass))
    negative = None
    if active:
        negative = xp.maximum(-raw, 0) / xp.maximum(-raw, 0).sum()
        definite = (1 - rank_one - rank_mu) / (n * rank_mu)
        limits = [1 + rank_one / rank_mu, 1 + 2 / (negative**2).sum() / (mass + 2), definite]
        negative = xp.stack(limits).min() * negative
    gains = (xp.sqrt(rate * (2 - rate) * mass) for rate in (sigma, path))
    return Rates(weights, negative, sigma, damping, path, rank_one, rank_mu, *gains)


def in_precision(rates: Rates, like: Array) -> Rates:
    return jax.tree.map(lambda number: jnp.asarray(number, like.dtype), rates)


def begin(members: Members, mean: Array, sigma: float | Array) -> CMAESState:
    """A round distribution about ``mean``."""
    eye, zero = jnp.eye(len(mean), dtype=mean.dtype), jnp.zeros_like(mean)
    return CMAESState(members, mean, jnp.asarray(sigma), eye, eye, zero, zero, zero[0])


def in_cube(x: Array, search: Search) -> Array:
    return (x - search.lower) / jnp.where(search.width > 0, search.width, 1)


def in_box(place: Array, search: Search) -> Array:
    """Fold into the unit cube by mirrors at its walls, and stretch that to the box."""
    return search.lower + jnp.abs(place - 2 * jnp.round(place / 2)) * search.width


def generation(
    state: CMAESState,
    z: Array,
    search: Search,
    rates: Rates | None = None,
    live: Array | None = None,
) -> tuple[CMAESState, Search]:
    """Sample with these standard normal draws, evaluate the ``live`` rows, and adapt."""
    z = vecmath.once(z)
    y = jnp.matmul(z, state.factor.T, precision="highest")
    members, search = search.evaluate(in_box(state.mean + state.sigma * y, search), live)
    return adapt(state._replace(members=members), z, y, rates), search


def adapt(state: CMAESState, z: Array, y: Array, rates: Rates | None = None) -> CMAESState:
    """Learn from ``state.members``, which were sampled with these z and y."""
    (size, n), age, ranks = z.shape, state.age + 1, state.members.ranks()
    c = rates or in_precision(rates_for(size, size, n), z)
    weights = take(jnp.asarray(c.weights, z.dtype), ranks)[:, None]
    z_mean, y_mean = (weights * z).sum(axis=0), (weights * y).sum(axis=0)

    sigma_path = (1 - c.sigma) * state.sigma_path + c.sigma_gain * z_mean
    chance = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
    length = jnp.linalg.norm(sigma_path) / chance
    calm = length < (1.4 + 2 / (n + 1)) * jnp.sqrt(1 - (1 - c.sigma) ** (2 * age))
    path = (1 - c.path) * state.path + calm * y_mean * c.path_gain
    kept = 1 - c.rank_one - c.rank_mu + jnp.where(calm, 0, c.rank_one * c.path * (2 - c.path))
    if c.negative is not None:
        weights -= (take(c.negative, ranks) * n / (z * z).sum(axis=1))[:, None]
        kept += c.rank_mu * c.negative.sum()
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

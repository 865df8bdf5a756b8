"""The salp swarm algorithm."""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.algorithms.settings import HYBRID_PAPER
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search


def leader_move(key: Array, rows: int, search: Search) -> Array:
    """Return b ± c1·(lb + v·w) for ``rows`` leaders, with c1 = 2·exp(-(4τ)²)."""
    sign_key, reach_key = random.split(key)
    shape, dtype = (rows, len(search.lower)), search.lower.dtype
    c1 = 2 * jnp.exp(-((4 * search.progress) ** 2))
    reach = c1 * (search.lower + random.uniform(reach_key, shape, dtype) * search.width)
    return search.best.x + jnp.where(random.uniform(sign_key, shape, dtype) < 0.5, reach, -reach)


def chain(rows: Array) -> Array:
    """Return y with y_0 = rows_0 and y_i = (rows_i + y_{i-1})/2, without a loop over the rows."""
    y = vecmath.once(jnp.where(jnp.arange(len(rows))[:, None] == 0, rows, rows / 2))
    # Each pass doubles how far back a row looks. Beyond 64 rows the weights are below rounding.
    for lag in (lag for lag in (1, 2, 4, 8, 16, 32) if lag < len(rows)):
        y = vecmath.once(y + 0.5**lag * jnp.pad(y[:-lag], ((lag, 0), (0, 0))))
    return y


def salp_move(key: Array, x: Array, search: Search) -> Array:
    """Move the first half as leaders, and each of the rest halfway to its moved predecessor."""
    half = len(x) // 2
    leaders = leader_move(key, half, search)
    return jnp.concatenate([leaders[:-1], chain(jnp.concatenate([leaders[-1:], x[half:]]))])


class SSA(Algorithm):
    """The salp swarm algorithm (Mirjalili et al. 2017).

    The first ⌊N/2⌋ salps lead: y_j = b_j ± c1·(lb_j + v·w_j), with c1 = 2·exp(-(4τ)²). Each of the
    others follows its predecessor's new, unclipped position: y_i = (x_i + y_{i-1})/2. Every move
    is accepted. A step costs N evaluations.

    Departures: half the salps lead, as in the authors' code; the article has one leader. That
    code counts the first population as iteration 1, and this does not.
    Bias: none toward the origin or the diagonal, but the step grows with the box's distance from
    the origin.
    """

    name = "ssa"
    default_settings = HYBRID_PAPER
    min_population = 2

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        return search.evaluate(salp_move(key, state.x, search))

"""The salp swarm algorithm."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.search.contract import Algorithm, Budget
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
    place = np.arange(len(rows))
    weights = np.tril(0.5 ** (np.abs(place[:, None] - place) + (place > 0)))
    # Weights this small change nothing, and subnormal products would be slow.
    weights[weights < 2.0**-80] = 0
    return jnp.matmul(weights.astype(rows.dtype), rows, precision="highest")


def salp_move(key: Array, x: Array, search: Search) -> Array:
    """Move the first half as leaders, and each of the rest halfway to its moved predecessor."""
    half = len(x) // 2
    leaders = leader_move(key, half, search)
    return jnp.concatenate([leaders[:-1], chain(jnp.concatenate([leaders[-1:], x[half:]]))])


class PaperSettings(Algorithm):
    """The population of 100 and the 300 iterations of Kundu, Deepmala and Jain (2022)."""

    min_population = 2

    def default_population(self, dim: int) -> int:
        return 100

    def default_budget(self, dim: int) -> Budget:
        return Budget(iterations=300)


class SSA(PaperSettings):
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

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        return search.evaluate(salp_move(key, state.x, search))

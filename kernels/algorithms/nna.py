"""The neural network algorithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.algorithms.settings import HYBRID_PAPER
from jaxrel.kernels.lockstep import while_any
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import Members, ranks_of
from jaxrel.kernels.search.search import Search

# More turns matter only if β is small, and then they are less likely than one in 10¹⁵.
_MOST_TURNS = 32


class NNAState(NamedTuple):
    members: Members
    weights: Array
    target_weights: Array
    beta: Array


def _normalised(weights: Array) -> Array:
    return weights / weights.sum(axis=0)


def _some(lots: Array, share: Array) -> Array:
    """Mark the ⌈share·n⌉ smallest of n lots, which is a uniform choice of distinct entries."""
    return ranks_of(lots) < jnp.ceil(share * len(lots))


def _turns_that_matter(beta: Array, size: int) -> Array:
    """Each rescaling divides by about half the rows drawn, so earlier turns vanish in rounding."""
    log_divisor = jnp.log(jnp.maximum(jnp.ceil(beta * size) / 2, 1.01))
    return jnp.minimum(2 - jnp.log(jnp.finfo(beta.dtype).eps) // log_divisor, _MOST_TURNS)


def _bias_weights(key: Array, weights: Array, times: Array, beta: Array) -> Array:
    """Overwrite some rows and rescale, ``times`` times. Each rescaling waits for the next pass."""

    def overwrite(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, weights = carry
        draw, due = Draws(random.fold_in(key, turn), weights), turn < times
        rows = vecmath.once(due & _some(draw.u()[:, 0], beta))
        scale = vecmath.once(jnp.where(due, 1 / weights.sum(axis=0), 1))
        return turn + 1, jnp.where(rows[:, None], draw.v(), scale * vecmath.once(weights))

    first = jnp.maximum(times - _turns_that_matter(beta, len(weights)).astype(times.dtype), 0)
    most = min(len(weights), _MOST_TURNS)
    return _normalised(while_any(lambda c: c[0] < times, overwrite, (first, weights), most)[1])


class NNA(Algorithm):
    """The neural network algorithm (Sadollah, Sayyaadi and Yadav 2018).

    An N × N matrix W has columns that sum to 1, and W* is the best point's column.

    1. X ← X + W·X.
    2. Each column W_k ← |W_k + 2v·(W* - W_k)|, rescaled.
    3. With probability β an individual draws ⌈βD⌉ of its coordinates anew, and ⌈βN⌉ rows of W,
       which is rescaled. Otherwise x ← x + 2v·(b - x). Every move is accepted.
    4. β ← decay·β. If b improved, W* is the new best's column. Otherwise b and W* replace the
       worst row and its column.

    A step costs N evaluations. It also rewrites W up to 32 times, so it is slow at the default N
    of 100.

    Departures: step 1 has the orientation of the authors' code. One copy of that code resets β
    below 0.01; this does not.
    Bias: step 1 roughly doubles each point, so its behaviour depends on where the origin is.
    """

    name = "nna"
    default_settings = HYBRID_PAPER
    min_population = 2

    decay: float = parameter(0.99, 0, 1)

    def init(self, key: Array, members: Members, search: Search) -> NNAState:
        own = jnp.eye(len(members.x), dtype=members.x.dtype)
        weights = (own + _normalised((1 - own) * Draws(key, own).v())) / 2
        return NNAState(members, weights, weights[:, members.best_row()], jnp.ones((), own.dtype))

    def step(self, key: Array, state: NNAState, search: Search) -> tuple[NNAState, Search]:
        members, weights, target, beta = state
        draw, best = Draws(key, members.x), search.best
        x = members.x + jnp.matmul(weights, members.x, precision="highest")
        pull = 2 * draw.uniform(*weights.shape) * (target[:, None] - weights)
        weights = _normalised(jnp.abs(weights + pull))

        biased, redrawn = draw.u() < beta, jax.vmap(_some, (0, None))(draw.v(), beta)
        fresh = jnp.where(redrawn, search.lower + draw.v() * search.width, x)
        members, search = search.evaluate(jnp.where(biased, fresh, x + 2 * draw.v() * (best.x - x)))
        weights = _bias_weights(draw.key(), weights, biased.sum(), beta)

        improved = search.best.beats(best)
        replaced = ~improved & (jnp.arange(len(x)) == members.worst_row())
        return NNAState(
            members.replace(replaced, best),
            jnp.where(replaced, target[:, None], weights),
            jnp.where(improved, weights[:, members.best_row()], target),
            self.decay * beta,
        ), search

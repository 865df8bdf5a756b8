"""The least and the greatest index over the box of the interval variables.

The search asks for the index at a batch of positions, is told the answers, and asks again. The first
batch scans the box. Then chains climb from its best positions by quasi-Newton steps on differences,
and stop at once in a corner where the index is monotone.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels.local import sqp
from jaxrel.kernels.lockstep import select
from jaxrel.kernels.structural.search_result import SearchResult
from jaxrel.kernels.structural.surface import Model

_MOST_ROUNDS = 60


class BoxSearch(NamedTuple):
    """``extremes`` and ``where`` hold the worst case, then the best."""

    positions: Array  # where the index is asked for next
    wanted: Array
    chains: sqp.Chain
    extremes: SearchResult
    where: Array
    calls: Array
    has_gaps: Array  # whether the index was missing at some position
    turn: Array


def _chain_count(model: Model) -> int:
    return 2 if model.expensive else 4


def scan(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Corners, the centre and evenly spread positions, and which rows of them are wanted."""
    m = model.space.intervals
    if m == 1:
        positions = np.linspace(0, 1, 5 if model.expensive else 33)[:, None]
    else:
        corners = np.array(list(itertools.islice(itertools.product((0.0, 1.0), repeat=m), 32)))
        # Multiples of the powers of the generalised golden ratio fill a cube evenly.
        ratio = np.roots([1, *[0] * (m - 1), -1, -1]).real.max()
        spread = (0.5 + np.arange(64)[:, None] / ratio ** np.arange(1, m + 1)) % 1
        corners = corners if m <= 5 else np.round(spread[1:33])
        positions = np.vstack([corners[:8], spread[:3]] if model.expensive else [corners, spread])[
            :80
        ]
    rows = max(len(positions), _chain_count(model) * (m + 1))
    return np.resize(positions, (rows, m)), np.arange(rows) < len(positions)


def _step(model: Model, precise: bool) -> float:
    return 1e-6 if precise and not model.expensive else 1e-4


def _around(position: Array, step: float) -> Array:
    """A position, then a step from it along each axis, toward the inside."""
    return jnp.vstack([position, position + jnp.diag(jnp.where(position > 0.5, -step, step))])


def _value_and_gradient(positions: Array, values: Array) -> sqp.Point:
    gradients = (values[1:] - values[0]) / jnp.diag(positions[1:] - positions[0])
    return sqp.Point(positions[0], values[:1], gradients[None], jnp.zeros(0))


def begin(model: Model, like: SearchResult, active: Array) -> BoxSearch:
    """``like`` gives the shapes of one answer."""
    positions, wanted = (jnp.asarray(part) for part in scan(model))
    m = model.space.intervals
    zero = jnp.zeros((), int)
    chain = sqp.idle(positions[0], 0, m)
    chains = jax.tree.map(lambda field: jnp.stack([field] * _chain_count(model)), chain)
    none = jax.tree.map(lambda field: jnp.stack([field] * 2), like)
    return BoxSearch(positions, wanted & active, chains, none, positions[:2], zero, zero > 0, zero)


def _first_positions(model: Model, positions: Array, costs: Array) -> Array:
    """For each chain, its side's best position, or else the best one well away from that."""
    best = positions[costs[:2].argmin(axis=1)]
    away = jnp.abs(positions - best[:, None]).max(axis=2) > 0.2
    others = positions[jnp.where(away, costs[:2], jnp.inf).argmin(axis=1)]
    return jnp.vstack([best, others])[: _chain_count(model)]


def _climb(chain: sqp.Chain, point: sqp.Point, fresh: Array, step: float) -> sqp.Chain:
    chain = sqp.advance(
        chain._replace(done=fresh), point, lambda position: (1 - position, position)
    )
    small = (jnp.abs(chain.step).max() < step / 4) | (chain.predicted_gain < step**2 * 1e2)
    return chain._replace(done=chain.done | small)


def tell(model: Model, box_search: BoxSearch, answers: SearchResult, precise: bool) -> BoxSearch:
    """Take in the answers at ``box_search.positions``, and choose the next positions."""
    m = model.space.intervals
    count = _chain_count(model)
    step = _step(model, precise)
    signs = np.resize([1.0, -1.0], count)[:, None]
    known = box_search.wanted & ~jnp.isnan(answers.beta)
    costs = jnp.where(known, jnp.clip(signs * answers.beta, -1e3, 1e3), jnp.inf)
    rows = costs[:2].argmin(axis=1)
    held = jnp.where(box_search.turn > 0, signs[:2, 0] * box_search.extremes.beta, jnp.nan)
    # Gains at the level of the solver's own error must not pull an extreme out of its corner.
    gains = costs[:2].min(axis=1) < jnp.where(jnp.isnan(held), jnp.inf, held - step**2)
    gains |= box_search.turn == 0
    extremes = select(gains, jax.tree.map(lambda field: field[rows], answers), box_search.extremes)

    used = count * (m + 1)
    values = signs * answers.beta[:used].reshape(count, m + 1)
    points = jax.vmap(_value_and_gradient)(
        box_search.positions[:used].reshape(count, m + 1, m), values
    )
    chains = jax.vmap(lambda c, p: _climb(c, p, box_search.turn == 1, step))(
        box_search.chains, points
    )
    running = box_search.wanted[: used : m + 1] & ~chains.done & (box_search.turn < _MOST_ROUNDS)
    running = jnp.where(box_search.turn == 0, known.any(), running)
    onward = jnp.clip(chains.point.x + chains.step, 0, 1)
    onward = jnp.where(jnp.abs(onward - 0.5) > 0.5 - 1e-8, jnp.round(onward), onward)
    onward = jnp.where(
        box_search.turn == 0, _first_positions(model, box_search.positions, costs), onward
    )
    onward = jax.vmap(lambda position: _around(position, step))(
        jnp.where(running[:, None], onward, 0)
    )
    return BoxSearch(
        positions=box_search.positions.at[:used].set(onward.reshape(used, m)),
        wanted=jnp.zeros_like(box_search.wanted).at[:used].set(jnp.repeat(running, m + 1)),
        chains=chains,
        extremes=extremes,
        where=jnp.where(gains[:, None], box_search.positions[rows], box_search.where),
        calls=box_search.calls + jnp.where(box_search.wanted, answers.calls, 0).sum(),
        has_gaps=box_search.has_gaps | (box_search.wanted & ~known).any(),
        turn=box_search.turn + 1,
    )

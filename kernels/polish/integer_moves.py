"""The polish of a problem whose variables are all integers.

Moving one variable at a time soon ends at a point where every gain breaks a constraint. So each new
centre is *surveyed*: every move by ±1 is evaluated. Prices for the constraints then turn those
changes into one net cost per move. A better design, if there is one, differs mostly by moves whose
net cost is small. Many combinations of such moves are added up, which costs no evaluation, and the
best are tried, as is the one that dynamic programming finds. The sums only guide: other candidates
are drawn by the net costs, and others blindly, swaps among them. A centre that nothing improves is
left for a point near the best one.
"""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.lockstep import select
from jaxrel.kernels.polish import knapsack
from jaxrel.kernels.polish.neighbours import even_chances, hop
from jaxrel.kernels.search.members import Members, order_of, take
from jaxrel.kernels.search.search import Search, examine, ledger_of, update_notes
from jaxrel.kernels.search.solution import PolishStatus

if TYPE_CHECKING:
    import optax

# Net costs are in units of a typical move's change of the objective, and so are temperatures.
_COLDEST, _HOTTEST = 0.02, 0.5
_COMBINING = 0.03, 0.15  # the range of temperatures at which the dearer moves are drawn
_PRICING_STEPS = 6  # in each step of the polish
_CORE = 7  # every subset of this many cheapest moves is added up
_DRAWN = 256  # random subsets of the dearer moves
_COMBINATIONS_TRIED = 8
_BLIND_SHARE = 0.3
_PATIENCE = 12  # steps at one centre
_KICK = 2.5  # about this many moves up, and as many down


class Survey(NamedTuple):
    """What each move up, and each move down, changes. The units are those of a typical move."""

    changes: Array  # of the cost and of the residuals, or 0 where the move is not possible
    possible: Array
    residuals: Array  # of the centre


class MovesState(NamedTuple):
    centre: Members
    residuals: Array
    surveyed: Array
    survey: Survey
    prices: Array
    pricing: object  # the state of the optimiser that sets the prices
    fruitless: Array  # steps since the centre moved


def _pricer() -> "optax.GradientTransformation":
    import optax  # takes a noticeable time, and most runs have no use for it

    return optax.adam(0.03, b1=0.5, b2=0.9)


def _net_costs(survey: Survey, prices: Array) -> Array:
    net = (survey.changes * jnp.append(1, prices)).sum(axis=-1)
    return jnp.where(survey.possible, net, jnp.inf)


def _chances(net_costs: Array, temperature: Array | float) -> Array:
    """Boltzmann chances of up and down, on the first axis, against staying at no cost."""
    least = jnp.minimum(net_costs.min(axis=0), 0)
    odds = jnp.exp((least - net_costs) / temperature)
    return odds / (odds.sum(axis=0) + jnp.exp(least / temperature))


def _update_prices(survey: Survey, prices: Array, pricing: object) -> tuple[Array, object]:
    """Move the prices so that the moves favoured would, on average, just meet the constraints."""

    def adjust(_: Array, carry: tuple[Array, object]) -> tuple[Array, object]:
        prices, pricing = carry
        chances = _chances(_net_costs(survey, prices), _COLDEST)
        used = (chances[..., None] * survey.changes[..., 1:]).sum(axis=(0, 1))
        update, pricing = _pricer().update(-(survey.residuals + used), pricing)
        return jnp.maximum(prices + update.astype(used.dtype), 0), pricing

    if not len(prices):
        return prices, pricing
    return lax.fori_loop(0, _PRICING_STEPS, adjust, (prices, pricing))


def _survey_from(before: Array, after: Array) -> Survey:
    changes = (after - before).reshape(2, -1, len(before))
    possible = jnp.isfinite(changes).all(axis=-1)
    changes = jnp.where(possible[..., None], changes, 0)
    typical = jnp.abs(changes).sum(axis=(0, 1)) / jnp.maximum(possible.sum(), 1)
    typical = jnp.where(typical > 0, typical, 1)
    residuals = jnp.clip(jnp.nan_to_num(before[1:] / typical[1:]), -1e9, 1e9)
    return Survey(changes / typical, possible, residuals)


def _subsets(count: int) -> np.ndarray:
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)


def _cheaper_moves(survey: Survey, net_costs: Array) -> tuple[Array, Array, Array]:
    """For each variable, the better of its two moves: its sign, its net cost, and what it changes."""
    way, net = jnp.where(net_costs[1] < net_costs[0], -1, 1), net_costs.min(axis=0)
    way = jnp.where(jnp.isfinite(net), way, 0)
    return way, net, jnp.where(way[:, None] < 0, survey.changes[1], survey.changes[0])


def _knapsack_step(draw: Draws, survey: Survey, prices: Array, net_costs: Array) -> Array:
    """The step that `knapsack` finds among the cheapest moves. Each try has another order and grid."""
    way, net, changes = _cheaper_moves(survey, net_costs)
    core = order_of(jnp.abs(net) * draw.uniform(len(net)))[: knapsack.MOST_MOVES]
    reach = 0.5 * 8 ** draw.uniform()
    chosen = knapsack.best_choice(take(changes, core), survey.residuals, prices, reach)
    return way * (chosen[:, None] & (core[:, None] == np.arange(len(way)))).any(axis=0)


def _combinations(draw: Draws, survey: Survey, net_costs: Array) -> Array:
    """The best sums of any of the cheapest moves and a few dearer ones, as steps from the centre."""
    dim, dtype = net_costs.shape[1], jnp.dtype("float32")  # the sums only guide
    way, net, changes = _cheaper_moves(survey, net_costs)
    changes = changes.astype(dtype)
    core = order_of(jnp.abs(net))[:_CORE, None] == np.arange(dim)
    cheap = (_subsets(len(core))[..., None] & core).any(axis=1).astype(dtype)
    temperature = _COMBINING[0] * (_COMBINING[1] / _COMBINING[0]) ** draw.uniform()
    chances = vecmath.once(jnp.where(core.any(axis=0), 0, jax.nn.sigmoid(-net / temperature)))
    dear = (random.uniform(draw.key(), (_DRAWN, dim), dtype) < chances.astype(dtype)).astype(dtype)

    first, second = vecmath.once([changes.T @ part.T for part in (cheap, dear)])
    first += jnp.append(0, survey.residuals - jnp.finfo(dtype).eps ** 0.75)[:, None].astype(dtype)
    score = second[0, :, None] + first[0]
    for own, other in zip(second[1:], first[1:], strict=True):
        excess = own[:, None] + other
        score += jnp.where(excess > 0, 100 * (1 + excess), 0)
    least = score.min(axis=1).reshape(_COMBINATIONS_TRIED, -1)
    picks = least.argmin(axis=1) + least.shape[1] * np.arange(len(least))
    return way * (take(dear, picks) + take(cheap, take(score, picks).argmin(axis=1)))


def _swaps(draw: Draws, x: Array, search: Search) -> Array:
    """One variable gains what another loses: 1, a larger amount, or the difference between them."""
    rises, falls = (
        jnp.where(room > 0, draw.v(), -1).argmax(axis=1)
        for room in (search.upper - x, x - search.lower)
    )
    kind = draw.u()[:, 0]
    most = jnp.minimum(take(search.upper - x, rises), take(x - search.lower, falls))
    amount = jnp.where(kind < 0.25, take(x, falls) - take(x, rises), 1)
    amount = jnp.where(kind > 0.75, jnp.ceil(most ** draw.u()[:, 0]), amount)
    places = np.arange(len(x))
    return (
        x
        + amount[:, None] * (places == rises[:, None])
        - amount[:, None] * (places == falls[:, None])
    )


@dataclasses.dataclass(frozen=True)
class IntegerMoves:
    """A `Polisher` that evaluates a multiple of ``batch`` points in each step."""

    dim: int
    batch: int = 1

    description = "integer moves"
    share = 0.5
    steps = 10**9
    explores = False

    @property
    def rows(self) -> int:
        rows = max(2 * self.dim, 32)
        return rows + -rows % self.batch

    def init(self, search: Search) -> MovesState:
        best_feasible, residuals = ledger_of(search).best_feasible, ledger_of(search).residuals
        prices = jnp.zeros_like(residuals)
        values = jnp.zeros((2 * self.dim, 1 + len(residuals)), residuals.dtype)
        survey, no = _survey_from(values[0], values), jnp.zeros((), bool)
        return MovesState(
            best_feasible, residuals, no, survey, prices, _pricer().init(prices), jnp.int32(-1)
        )

    def step(self, key: Array, state: MovesState, search: Search) -> tuple[MovesState, Search]:
        ledger, singles = ledger_of(search), 2 * self.dim
        first = state._replace(
            centre=ledger.best_feasible, residuals=ledger.residuals, fruitless=jnp.int32(0)
        )
        state = select(state.fruitless < 0, first, state)
        centre, due = state.centre, ~state.surveyed
        prices, pricing = _update_prices(state.survey, state.prices, state.pricing)
        eye = jnp.eye(self.dim, dtype=centre.x.dtype)
        draw = Draws(key, jnp.zeros((self.rows, self.dim), eye.dtype))
        points = self._candidates(draw, centre.x, state.survey, prices, search)
        kicks = state.fruitless >= _PATIENCE
        kick = hop(
            ledger.best_feasible.x,
            draw.uniform(self.dim),
            *even_chances(ledger.best_feasible.x, _KICK, search),
        )
        points = points.at[-1].set(jnp.where(kicks, kick, points[-1]))
        moved = centre.x + jnp.concatenate([eye, -eye])
        points = vecmath.once(points.at[:singles].set(jnp.where(due, moved, points[:singles])))
        inside = ((search.lower <= points) & (points <= search.upper)).all(axis=1)
        found, search = examine(search, points, inside & (points != centre.x).any(axis=1))

        values = jnp.column_stack([found.members.cost, found.residuals])
        survey = _survey_from(jnp.append(centre.cost, state.residuals), values[:singles])
        row = found.members.best_row()
        gains = take(found.members, row).beats(centre)
        leaves = ~gains & kicks & jnp.isfinite(found.members.violation[-1])
        row, moves = jnp.where(leaves, self.rows - 1, row), gains | leaves
        return MovesState(
            centre.replace(moves, take(found.members, row)),
            jnp.where(moves, found.residuals[row], state.residuals),
            ~moves,
            select(due, survey, state.survey),
            prices,
            pricing,
            jnp.where(moves, 0, state.fruitless + 1),
        ), update_notes(search, outcome=jnp.int32(PolishStatus.DONE))

    def _candidates(
        self, draw: Draws, x: Array, survey: Survey, prices: Array, search: Search
    ) -> Array:
        net_costs, heat, kind = _net_costs(survey, prices), draw.uniform(), draw.u()
        guided = vecmath.once(_chances(net_costs, _COLDEST * (_HOTTEST / _COLDEST) ** heat))
        even = even_chances(x, 0.5 + 1.5 * heat, search)
        points = hop(
            x,
            draw.v(),
            *(jnp.where(kind < _BLIND_SHARE, *pair) for pair in zip(even, guided, strict=True)),
        )
        combined = x + _combinations(draw, survey, net_costs)
        if 0 < len(prices) <= knapsack.MOST_CONSTRAINTS:
            combined = jnp.vstack([combined, x + _knapsack_step(draw, survey, prices, net_costs)])
        swaps = _swaps(Draws(draw.key(), points[: self.rows // 4]), x, search)
        return jnp.concatenate([combined, swaps, points[len(combined) + len(swaps) :]])

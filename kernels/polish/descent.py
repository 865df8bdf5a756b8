"""The gradient polish: chains of a local solver, from the best point and from others.

A chain may start where the constraints are broken. Its first steps are then Newton's on them.
"""

import dataclasses
import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.local import lbfgs, sqp
from jaxrel.kernels.polish import jacobians
from jaxrel.kernels.polish.neighbours import even_chances, hop
from jaxrel.kernels.search.members import Members, take
from jaxrel.kernels.search.search import (
    SHORTLIST,
    Search,
    ledger_of,
    notes_of,
    prefer,
    update_notes,
)
from jaxrel.kernels.search.solution import PolishStatus
from jaxrel.kernels.status import first_that_holds

# The first start is moved onto the bounds that it is this near to, in widths of the box.
_NEAR_A_BOUND = 1e-6
# With no more than this many steps left, a chain starts from the best point and nowhere else.
_LAST_STEPS = 30

_AnyChain = sqp.Chain | lbfgs.LBFGSChain


class DescentState(NamedTuple):
    chains: _AnyChain
    starts: Array  # how many the first chain has made
    spacing: Array  # the number of each chain's step for differences
    best_spacing: Array  # the one that last gained
    safest: Members  # the best point that is feasible by a margin
    residuals: Array
    allowance: Array  # what that margin may cost
    moving: Array  # whether the chain that holds the best point has further to go
    defined: Array  # whether its Jacobian was finite


@dataclasses.dataclass(frozen=True)
class Descent:
    """A `Polisher`. A chain that ends starts again elsewhere, whatever the others do.

    Attributes:
        free: The indices of the continuous variables.
        mixed: Whether there are integer variables too.
        derivative: "reverse", "forward" or "differences".
        dense: Whether the solver is SQP, and not L-BFGS.
        chains: How many go side by side.
        batch: A step evaluates a multiple of this many points.
    """

    free: tuple[int, ...]
    mixed: bool
    derivative: str
    dense: bool
    chains: int
    share: float
    steps: int
    batch: int = 1

    explores = False

    @property
    def description(self) -> str:
        how = " by differences" if self.derivative == jacobians.DIFFERENCES else ""
        moves = " and integer moves" if self.mixed else ""
        return f"gradient steps{how}{moves}"

    @property
    def rows(self) -> int:
        return self._probes + -self._probes % self.batch

    @property
    def _probes(self) -> int:
        """How many points give all chains their values and Jacobians."""
        if self.derivative == jacobians.DIFFERENCES:
            return self.chains * (1 + len(self.free))
        return self.chains

    @property
    def _solver(self) -> ModuleType:
        return sqp if self.dense else lbfgs

    def init(self, search: Search) -> DescentState:
        best_feasible, residuals = ledger_of(search).best_feasible, ledger_of(search).residuals
        chain = self._solver.idle(best_feasible.x, len(residuals), len(self.free))
        zero = jnp.zeros_like(best_feasible.cost)
        chains = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (self.chains, *leaf.shape)), chain
        )
        first, nothing = jnp.int32(0), Members(best_feasible.x, zero + jnp.inf, zero + jnp.inf)
        spacing, no = jnp.zeros(self.chains, jnp.int32), jnp.zeros((), bool)
        return DescentState(chains, first, spacing, first, nothing, residuals, zero, no, no)

    def step(self, key: Array, state: DescentState, search: Search) -> tuple[DescentState, Search]:
        start_key, spacing_key, others_key = random.split(key, 3)
        best_feasible = ledger_of(search).best_feasible
        before, free = state.chains, np.array(self.free)
        starts = self._starts(start_key, state.starts, search)
        points = jnp.where(before.done[:, None], starts, self._proposals(before, search))
        spacing = jnp.where(before.done, self._spacings(spacing_key, state), state.spacing)
        size = take(jnp.asarray(jacobians.spacings(points.dtype)), spacing)
        others = _perturb_best(others_key, self.rows - self._probes, search)
        found, search = jacobians.measure(search, points, free, self.derivative, size, others)
        chains = jax.vmap(functools.partial(self._advance, search))(before, found.points)

        row = found.members.best_row()
        gained = take(found.members, row).beats(best_feasible) & ~before.done[row]
        state = state._replace(
            chains=chains,
            starts=state.starts + before.done[0],
            spacing=spacing,
            best_spacing=jnp.where(gained, spacing[row], state.best_spacing),
        )
        return self._report_outcome(self._with_safest(state, found), found, gained, search)

    def _proposals(self, chains: _AnyChain, search: Search) -> Array:
        """Each chain's proposal. A step that was meant to reach a bound does so exactly."""
        x, free = chains.point.x, np.array(self.free)
        step = jnp.zeros_like(x).at[:, free].set(chains.step) * search.width
        return _onto_bounds(x + step, 4 * jnp.finfo(x.dtype).eps * jnp.abs(step), search)

    def _starts(self, key: Array, number: Array, search: Search) -> Array:
        """The first chain begins with the best point. Most other starts are near it if some
        variables are integers, and else from the shortlist or anywhere.
        """
        near_key, anywhere_key, kind_key, moves_key, lot_key = random.split(key, 5)
        best, shortlist = ledger_of(search).best_feasible.x, notes_of(search).shortlist
        shape, dtype = (self.chains, len(best)), best.dtype
        starts = _perturb_best(near_key, self.chains, search)
        kind = random.uniform(kind_key, (self.chains, 1))
        anywhere = search.lower + random.uniform(anywhere_key, shape, dtype) * search.width
        if self.mixed:
            moves = 0.5 + random.uniform(moves_key, (self.chains, 1), dtype)
            hopped = hop(
                best, random.uniform(lot_key, shape, dtype), *even_chances(best, moves, search)
            )
            starts = jnp.where(search.integer, hopped, jnp.where(kind < 0.1, anywhere, starts))
        else:
            # Some coordinates are drawn anew, from a few to all.
            redrawn = random.uniform(lot_key, shape) < 2 * kind
            starts = jnp.where(redrawn, anywhere, starts)

        repeats = len(jacobians.spacings(dtype)) if self.derivative == jacobians.DIFFERENCES else 1
        place = number - repeats - 1
        listed = take(shortlist, jnp.clip(place, 0, SHORTLIST - 1))
        first = jnp.where((place < SHORTLIST) & ~jnp.isnan(listed), listed, starts[0])
        ending = search.budget - search.evaluations <= _LAST_STEPS * self.rows
        first = jnp.where((place < 0) | (ending & (place % 2 == 0)), best, first)
        return starts.at[0].set(
            _onto_bounds(first, (number == 0) * _NEAR_A_BOUND * search.width, search)
        )

    def _spacings(self, key: Array, state: DescentState) -> Array:
        """The first starts try each step in turn. Most later ones take the step that last gained."""
        count = len(jacobians.spacings(state.allowance.dtype))
        lots = random.integers(key, self.chains, 3 * count)
        usual = jnp.where(lots < count, lots, state.best_spacing)
        return jnp.where(state.starts <= count, jnp.maximum(state.starts - 1, 0), usual)

    def _advance(self, search: Search, chain: _AnyChain, trial: sqp.Point) -> _AnyChain:
        free, best = np.array(self.free), ledger_of(search).best_feasible
        width = jnp.where(search.width > 0, search.width, 1)

        def room(x: Array) -> tuple[Array, Array]:
            return ((search.upper - x) / width)[free], ((x - search.lower) / width)[free]

        chain = self._solver.advance(chain, trial, room)
        beaten = (best.violation == 0) & self._solver.is_beaten(chain, best.cost, age=4, doubt=1000)
        return chain._replace(
            done=chain.done | beaten | (chain.age >= most_chain_steps(len(free), self.dense))
        )

    def _with_safest(self, state: DescentState, found: jacobians.Linearisation) -> DescentState:
        safe, values = jax.vmap(sqp.is_safe)(found.points), found.points.values
        row = jnp.where(safe, values[:, 0], jnp.inf).argmin()
        better = safe[row] & (values[row, 0] <= state.safest.cost)
        allowance = 4 * jax.vmap(self._solver.allowance)(state.chains)[row]
        return state._replace(
            safest=state.safest.replace(better, take(found.members, row)),
            residuals=jnp.where(better, values[row, 1:], state.residuals),
            allowance=jnp.where(better, allowance, state.allowance),
        )

    def _report_outcome(
        self, state: DescentState, found: jacobians.Linearisation, gained: Array, search: Search
    ) -> tuple[DescentState, Search]:
        """Prefer the safe point if it is as good as the best point, and note how the polish stands."""
        best_feasible, chains = ledger_of(search).best_feasible, state.chains
        row = found.members.best_row()
        root = float(jnp.finfo(best_feasible.cost.dtype).eps) ** 0.5
        slack = state.allowance + root**1.5 * jnp.abs(best_feasible.cost)
        safe = state.safest.cost <= best_feasible.cost + slack
        # Whether this step's best chain is at the best point, and whether it has converged there.
        within_slack = best_feasible._replace(cost=best_feasible.cost + slack)
        holds = ~within_slack.beats(take(found.members, row))
        most_steps = most_chain_steps(len(self.free), self.dense)
        ended_early = chains.done[row] & (chains.age[row] < most_steps)
        rests = ended_early | (jnp.abs(chains.step[row]).max() < 100 * root)
        moving = (state.moving | gained) & ~(holds & rests)
        defined = jnp.where(holds & ~gained, state.defined | found.defined[row], state.defined)
        defined = jnp.where(
            gained | (state.starts <= 2) & ~state.defined, found.defined[row], defined
        )
        if self.derivative == jacobians.DIFFERENCES:  # the budget may have cut the probes short
            defined |= state.defined & (search.evaluations >= search.budget)
        rough = (best_feasible.violation == 0) & (
            ledger_of(search).residuals > -_margins(found.points, row)
        ).any()
        troubles = {
            PolishStatus.FAILED: ~defined & jnp.isfinite(best_feasible.cost),
            PolishStatus.UNFINISHED: moving,
            PolishStatus.NO_MARGIN: rough & ~safe,
        }
        search = update_notes(search, outcome=first_that_holds(troubles, PolishStatus.DONE))
        search = prefer(
            search, safe & jnp.isfinite(state.safest.cost), state.safest, state.residuals
        )
        return state._replace(moving=moving, defined=defined), search


def most_chain_steps(free: int, dense: bool) -> int:
    """The most steps of one chain."""
    return 60 + 10 * free if dense else 2000 + 20 * free


def _margins(points: sqp.Point, row: Array) -> Array:
    """The margins that `sqp.is_safe` asks of this chain's point."""
    return points.margins[row] / 4


def _onto_bounds(x: Array, reach: Array, search: Search) -> Array:
    x = jnp.where(x - search.lower <= reach, search.lower, x)
    return jnp.where(search.upper - x <= reach, search.upper, x)


def _perturb_best(key: Array, rows: int, search: Search) -> Array:
    """Points about the best one, at all distances up to a fifth of the box."""
    size_key, shake_key = random.split(key)
    best = ledger_of(search).best_feasible.x
    size = random.uniform(size_key, (rows, 1), best.dtype) ** 8
    shake = 2 * random.uniform(shake_key, (rows, len(best)), best.dtype) - 1
    return jnp.clip(best + 0.2 * size * search.width * shake, search.lower, search.upper)

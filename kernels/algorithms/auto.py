"""The default: a global search, then the stages that suit the problem."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.algorithms import shade
from jaxrel.kernels.algorithms.lshade import LSHADE, generation
from jaxrel.kernels.algorithms.parts import first_rows, share_spent
from jaxrel.kernels.algorithms.shade import SHADEState
from jaxrel.kernels.lockstep import if_any_on_cpu
from jaxrel.kernels.search.contract import Budget, option
from jaxrel.kernels.search.members import Members, take
from jaxrel.kernels.search.search import SHORTLIST, Search, add_to_shortlist

# The first ε admits this share of the first population. It is 0 once this share of the search is over.
_ADMITTED, _RELAXED_UNTIL = 0.2, 0.5
_TIGHTENING = 8
_WIDEST = 1e3  # times the least violation, for violations that span many orders of magnitude


class AutoState(NamedTuple):
    """It is `Shrinking`."""

    shade: SHADEState
    first_level: Array  # of ε

    @property
    def members(self) -> Members:
        return self.shade.members

    @property
    def size(self) -> Array:
        return self.shade.size

    @property
    def rows(self) -> int:
        return self.shade.rows

    def narrowed(self, rows: int) -> "AutoState":
        return self._replace(shade=self.shade.narrowed(rows))


def _relaxed(level: Array, members: Members) -> Members:
    return members._replace(violation=jnp.maximum(members.violation - level, 0))


class Auto(LSHADE):
    """The default, for a user who wants the answer: L-SHADE, then the stages that suit the problem.

    If no point of the first population is feasible, a violation up to ε counts as none, and ε falls
    to 0 in the first half of the search (Takahama and Sakai 2006). A population that has converged is
    drawn anew. Then come CMA-ES where there are no constraints, and a polish: gradient steps from
    several points, moves between integer choices, or the re-evaluation of a noisy objective. A black
    box is never called twice at one point. The default budget is 10,000·dim evaluations, at most
    100,000.

    Departures: integers are stored unrounded, and a small budget gets a smaller population. What
    this does may improve between releases, so name an algorithm to compare methods.
    Bias: none toward the origin or the diagonal.

    Attributes:
        batch: Each step proposes a multiple of this many points. It is at least the ``workers`` of
            the problem's black boxes.
    """

    name = "auto"

    round_integers: bool = option(False)
    polish: bool = option(True)
    batch: int = option(1)

    def default_budget(self, dim: int) -> Budget:
        return Budget(evaluations=min(10_000 * dim, 100_000))

    def population_within(self, dim: int, evaluations: int) -> int:
        usual = min(self.default_population(dim), max(evaluations // 100, 8))
        return min(usual + -usual % self.batch, evaluations)

    def init(self, key: Array, members: Members, search: Search) -> AutoState:
        violation = members.violation
        level = take(violation, members.order()[int(_ADMITTED * len(violation))])
        level = jnp.minimum(level, _WIDEST * violation.min())
        thin = (violation.min() > 0) & jnp.isfinite(level)
        return AutoState(super().init(key, members, search), jnp.where(thin, level, 0))

    def positions(self, state: AutoState) -> Array:
        return super().positions(state.shade)

    def step(self, key: Array, state: AutoState, search: Search) -> tuple[AutoState, Search]:
        fresh_key, key = random.split(key)
        own, spent = state.shade, share_spent(search).astype(search.lower.dtype)
        level = state.first_level * jnp.maximum(1 - spent / _RELAXED_UNTIL, 0) ** _TIGHTENING
        judge = functools.partial(_relaxed, level)
        size = own.population.linear_size(search)
        size = jnp.minimum(size + -size % self.batch, len(own.population.first))
        own = shade.shrink(own, size, self.archive_rate, judge)
        place = (spent * SHORTLIST).astype(jnp.int32)
        search = add_to_shortlist(search, place, own.members.x[0])

        converged = self._has_converged(judge(own.members), size, search)
        own = _drawn_anew(fresh_key, converged, own, search)
        own, search = generation(self, key, own, search, judge)
        return state._replace(shade=own), search

    def _has_converged(self, members: Members, size: Array, search: Search) -> Array:
        """Whether the best and the worst agree, in value or in place. A polish adds the last digits."""
        best, worst = members.take(0), take(members, size - 1)
        tolerance = float(jnp.finfo(best.x.dtype).eps) ** (0.65 if self.polish else 0.9)
        level = (worst.violation == best.violation) & (
            worst.cost - best.cost <= tolerance * jnp.abs(best.cost)
        )
        near = (jnp.abs(worst.x - best.x) <= tolerance * search.width).all()
        return level | near


def _drawn_anew(key: Array, due: Array, state: SHADEState, search: Search) -> SHADEState:
    """Random points stand in as parents, which their trials are sure to replace."""
    x = state.members.x

    def drawn() -> Array:
        return jnp.where(
            due, search.lower + random.uniform(key, x.shape, x.dtype) * search.width, x
        )

    members = state.members._replace(x=if_any_on_cpu(due, drawn, lambda: x))
    memory = state.memory
    return SHADEState(
        state.population._replace(members=first_rows(members, jnp.where(due, 0, state.size))),
        state.archive._replace(size=jnp.where(due, 0, state.archive.size)),
        memory._replace(
            scales=jnp.where(due, 0.5, memory.scales),
            crossovers=jnp.where(due, 0.5, memory.crossovers),
        ),
    )

"""The parts of success-history adaptive DE with a shrinking population, which its variants share."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.lockstep import if_any_on_cpu
from jaxrel.kernels.search.members import Members, count_up_to, take
from jaxrel.kernels.search.search import Search

TERMINAL = -1.0
FINAL_SIZE = 4
LARGEST_ARCHIVE_RATE = 3

# Gives members as they are to be compared.
Judge = Callable[[Members], Members]


class ShrinkingPopulation(Protocol):
    """What the states of all the variants have. `SHADEState` describes the fields."""

    @property
    def members(self) -> Members: ...
    @property
    def size(self) -> Array: ...
    @property
    def first(self) -> Array: ...


class SHADEState(NamedTuple):
    """The first ``size`` members and ``archived`` rows are live. It is `Shrinking`."""

    members: Members
    size: Array
    archive: Array
    archived: Array
    scales: Array
    crossovers: Array
    slot: Array
    first: Array  # empty, and as long as the first population

    @property
    def rows(self) -> int:
        return self.members.x.shape[-2]

    def narrowed(self, rows: int) -> "SHADEState":
        archive = self.archive[: (LARGEST_ARCHIVE_RATE + 1) * rows]
        return self._replace(members=self.members.take(slice(rows)), archive=archive)


def begin(members: Members, memory: int, scale: float, crossover: float) -> SHADEState:
    (size, dim), dtype, zero = members.x.shape, members.x.dtype, jnp.int32(0)
    archive = jnp.zeros(((LARGEST_ARCHIVE_RATE + 1) * size, dim), dtype)
    rates = jnp.full(memory, scale, dtype), jnp.full(memory, crossover, dtype)
    return SHADEState(members, jnp.int32(size), archive, zero, *rates, zero, jnp.zeros((size, 0)))


def nearest(value: Array) -> Array:
    return jnp.floor(value + 0.5).astype(jnp.int32)


def _at_first_size(state: ShrinkingPopulation, rows: Array) -> Array:
    """Pad with zeros, so that a sum is taken in the same order however narrow the state is."""
    extra = [(0, len(state.first) - len(rows)), *[(0, 0)] * (rows.ndim - 1)]
    return vecmath.once(jnp.pad(rows, extra))


def live_positions(state: ShrinkingPopulation) -> Array:
    x = _at_first_size(state, state.members.x)
    return jnp.where(jnp.arange(len(x))[:, None] < state.size, x, jnp.nan)


def share_spent(search: Search) -> Array:
    return jnp.maximum(search.elapsed, search.evaluations / search.budget)


def linear_size(first: int, search: Search) -> Array:
    """The size that the budget allows now."""
    return nearest(first + (FINAL_SIZE - first) * share_spent(search) * (search.iteration > 1))


def first_rows(members: Members, size: Array) -> Members:
    """The rows beyond ``size`` then rank last."""
    x, live = vecmath.once(members.x, on_accelerator=True), jnp.arange(len(members.x)) < size
    return Members(
        x, jnp.where(live, members.cost, jnp.inf), jnp.where(live, members.violation, jnp.inf)
    )


def as_they_are(members: Members) -> Members:
    return members


def shrink(
    state: SHADEState, size: Array, archive_rate: float, judge: Judge = as_they_are
) -> SHADEState:
    """Sort the members, and cut them and the archive to this size."""
    members = first_rows(take(state.members, judge(state.members).order()), size)
    kept = jnp.minimum(state.archived, nearest(archive_rate * size))
    return state._replace(members=members, size=size, archived=kept)


def draw_rates(key: Array, state: SHADEState) -> tuple[Array, Array]:
    """F and CR for each member, about a random slot of the memory."""
    slot_key, scale_key, crossover_key = random.split(key, 3)
    rows, dtype = len(state.members.x), state.scales.dtype
    slots = random.integers(slot_key, rows, len(state.scales))
    # A Cauchy draw is the tangent of a uniform angle; angles below this one give F <= 0.
    least = vecmath.once(-jnp.arctan(10 * state.scales) / jnp.pi)
    least, location, centre = vecmath.once(take((least, state.scales, state.crossovers), slots))
    angle = least + (0.5 - least) * random.uniform(scale_key, rows, dtype)
    scale = location + 0.1 * vecmath.sinpi(angle) / vecmath.cospi(angle)
    crossover = jnp.clip(centre + 0.1 * random.normal(crossover_key, rows, dtype), 0, 1)
    return jnp.minimum(scale, 1), jnp.where(centre == TERMINAL, 0, crossover)


def donors(key: Array, state: SHADEState, elite: Array | float) -> tuple[Array, Array, Array]:
    """For each member: one of the best, another member, and a third or an archived point."""
    elite_key, first_key, second_key = random.split(key, 3)
    x, size = state.members.x, state.size
    own = jnp.minimum(jnp.arange(len(x), dtype=jnp.int32), size - 1)
    leader = random.integers(elite_key, len(x), jnp.maximum(2, nearest(elite * size)))
    first = random.integers_except(first_key, size, own)
    second = vecmath.once(random.integers_except(second_key, size + state.archived, own, first))
    other = jnp.where(
        (second < size)[:, None],
        take(x, jnp.minimum(second, size - 1)),
        take(state.archive, jnp.maximum(second - size, 0)),
    )
    return take(x, leader), take(x, first), other


def midway(mutant: Array, x: Array, search: Search) -> Array:
    """A coordinate out of bounds goes midway from its parent to the bound."""
    mutant = jnp.where(mutant < search.lower, (x + search.lower) / 2, mutant)
    return jnp.where(mutant > search.upper, (x + search.upper) / 2, mutant)


def archive(key: Array, state: SHADEState, won: Array, archive_rate: float) -> SHADEState:
    """Store the beaten parents."""
    room, count = nearest(archive_rate * state.size), jnp.cumsum(won, dtype=jnp.int32)
    rows, new = jnp.arange(len(won), dtype=jnp.int32), jnp.minimum(count[-1], room)
    beaten = take(state.members.x, count_up_to(count[:-1], rows))
    anywhere = random.integers(key, (), room + new) - new
    first = jnp.clip(jnp.where(state.archived < room, state.archived, anywhere), 0, room - new)
    old = take(state.archive, first + rows)
    block = vecmath.once(jnp.where(rows[:, None] < new, beaten, old))
    stored = lax.dynamic_update_slice_in_dim(state.archive, block, first, 0)
    return state._replace(archive=stored, archived=jnp.minimum(state.archived + new, room))


def wins(trial: Members, parents: Members, search: Search) -> Array:
    """Which trials beat their parents. A copy of its parent may seem to, as two programs round apart."""
    rounding = 64 * jnp.finfo(trial.cost.dtype).eps * jnp.abs(parents.cost)
    won = trial.beats(parents)
    suspect = won & (jnp.abs(trial.cost - parents.cost) <= rounding)

    def without_copies() -> Array:
        new, old = (jnp.where(search.integer, jnp.round(x), x) for x in (trial.x, parents.x))
        return won & ~(suspect & (new == old).all(axis=1))

    return if_any_on_cpu(suspect, without_copies, lambda: won)


def lehmer_means(
    state: ShrinkingPopulation, parents: Members, trial: Members, *rates: Array
) -> list[Array]:
    """Of each of the ``rates``, weighted by what the trials gained. NaN if those rates are all 0."""
    limits = jnp.finfo(trial.cost.dtype)
    gain = jnp.where(
        parents.violation > trial.violation,
        parents.violation - trial.violation,
        parents.cost - trial.cost,
    )
    # A gain may overflow or underflow, and is infinite over a failed parent.
    gain = jnp.where(trial.beats(parents), jnp.clip(gain, limits.tiny, limits.max**0.5), 0)
    gain, *padded = (_at_first_size(state, rows) for rows in (gain, *rates))
    weights = gain / gain.max()
    sums = jnp.stack([weights * values**power for values in padded for power in (2, 1)]).sum(axis=1)
    return list(sums[::2] / sums[1::2])


def remember(state: SHADEState, won: Array, scale: Array, crossover: Array) -> SHADEState:
    """Write these rates to the next slot, if some trial won. A CR of NaN ends that slot's crossover."""
    written = won.any() & (jnp.arange(len(state.scales)) == state.slot)
    following = state.slot + won.any()
    terminal = (state.crossovers == TERMINAL) | jnp.isnan(crossover)
    return state._replace(
        scales=jnp.where(written, scale, state.scales),
        crossovers=jnp.where(written, jnp.where(terminal, TERMINAL, crossover), state.crossovers),
        slot=jnp.where(following < len(state.scales), following, 0),
    )

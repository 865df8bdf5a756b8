"""What JADE and the variants of success-history adaptive DE share, built from the public `parts`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.algorithms import parts
from jaxrel.kernels.algorithms.parts import Archive, Population, SuccessMemory, nearest
from jaxrel.kernels.lockstep import if_any_on_cpu
from jaxrel.kernels.search.members import Members, take
from jaxrel.kernels.search.search import Search

FINAL_SIZE = 4
LARGEST_ARCHIVE_RATE = 3

# Gives members as they are to be compared.
Judge = Callable[[Members], Members]


class SHADEState(NamedTuple):
    """It is `Shrinking`."""

    population: Population
    archive: Archive
    memory: SuccessMemory

    @property
    def members(self) -> Members:
        return self.population.members

    @property
    def size(self) -> Array:
        return self.population.size

    @property
    def rows(self) -> int:
        return self.members.x.shape[-2]

    def narrowed(self, rows: int) -> "SHADEState":
        archive = self.archive._replace(x=self.archive.x[: (LARGEST_ARCHIVE_RATE + 1) * rows])
        return self.holding(self.members.take(slice(rows)))._replace(archive=archive)

    def holding(self, members: Members) -> "SHADEState":
        return self._replace(population=self.population._replace(members=members))


def begin(members: Members, memory: int, scale: float, crossover: float) -> SHADEState:
    return SHADEState(
        Population.of(members),
        Archive.empty(members, LARGEST_ARCHIVE_RATE),
        SuccessMemory.of(members, memory, scale, crossover),
    )


def as_they_are(members: Members) -> Members:
    return members


def shrink(
    state: SHADEState, size: Array, archive_rate: float, judge: Judge = as_they_are
) -> SHADEState:
    """Sort the members, and cut them and the archive to this size."""
    population = state.population.shrunk(size, judge(state.members).order())
    return SHADEState(population, state.archive.cut(nearest(archive_rate * size)), state.memory)


def donors(key: Array, state: SHADEState, elite: Array | float) -> tuple[Array, Array, Array]:
    """For each of the sorted members: one of the best, another, and a third or an archived point."""
    elite_key, first_key, second_key = random.split(key, 3)
    x, size = state.members.x, state.size
    own = jnp.minimum(jnp.arange(len(x), dtype=jnp.int32), size - 1)
    leader = random.integers(elite_key, len(x), jnp.maximum(2, nearest(elite * size)))
    first = random.integers_except(first_key, size, own)
    return take(x, leader), take(x, first), state.archive.draw(second_key, x, own, first, size=size)


def archive_beaten(key: Array, state: SHADEState, won: Array, archive_rate: float) -> Archive:
    return state.archive.add(key, state.members.x, won, nearest(archive_rate * state.size))


def wins(trial: Members, parents: Members, search: Search) -> Array:
    """Which trials beat their parents. A copy of its parent may seem to, as two programs round apart."""
    rounding = 64 * jnp.finfo(trial.cost.dtype).eps * jnp.abs(parents.cost)
    won = trial.beats(parents)
    suspect = won & (jnp.abs(trial.cost - parents.cost) <= rounding)

    def without_copies() -> Array:
        new, old = (jnp.where(search.integer, jnp.round(x), x) for x in (trial.x, parents.x))
        return won & ~(suspect & (new == old).all(axis=1))

    return if_any_on_cpu(suspect, without_copies, lambda: won)


def lehmer_means(population: Population, parents: Members, trial: Members, *rates: Array) -> Array:
    """Of each of the ``rates``, weighted by what the trials gained."""
    gains, *padded = map(population.padded, (parts.gains(parents, trial), *rates))
    return parts.lehmer_mean(jnp.stack(padded), gains)

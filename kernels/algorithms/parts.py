"""The parts of adaptive differential evolution. The built-in algorithms and users' share them.

Arrays have fixed shapes in compiled code. So what shrinks or fills keeps its rows, and a ``size``
says how many of the first are live.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.search.members import Members, count_up_to, take
from jaxrel.kernels.search.search import Search

# In the memory of CR, it marks a slot that gives 0 from then on.
TERMINAL = -1.0


def nearest(value: Array | float) -> Array:
    return jnp.floor(value + 0.5).astype(jnp.int32)


def share_spent(search: Search) -> Array:
    return jnp.maximum(search.elapsed, search.evaluations / search.budget)


def first_rows(members: Members, size: Array) -> Members:
    """The rows beyond ``size`` then rank last."""
    x, live = vecmath.once(members.x, on_accelerator=True), jnp.arange(len(members.x)) < size
    return Members(
        x, jnp.where(live, members.cost, jnp.inf), jnp.where(live, members.violation, jnp.inf)
    )


class Population(NamedTuple):
    """A population that can shrink. Only the first ``size`` of its ``members`` are live.

    Evaluate its trials with ``search.evaluate(points, where=population.live)``.
    """

    members: Members
    size: Array
    first: Array  # empty, and as long as the first population

    @classmethod
    def of(cls, members: Members) -> "Population":
        """The population in which all these members are live."""
        return cls(members, jnp.int32(len(members.x)), jnp.zeros((len(members.x), 0)))

    @property
    def live(self) -> Array:
        """A flag for each row."""
        return jnp.arange(len(self.members.x)) < self.size

    def linear_size(self, search: Search, final: int = 4) -> Array:
        """The size that falls linearly from the first to ``final``, as the budget is spent."""
        first = len(self.first)
        return nearest(first + (final - first) * share_spent(search) * (search.iteration > 1))

    def shrunk(self, size: Array | int, order: Array | None = None) -> "Population":
        """The best ``size`` members, the best first. An ``order`` of the rows replaces their own."""
        size = jnp.asarray(size, jnp.int32)
        members = take(self.members, self.members.order() if order is None else order)
        return self._replace(members=first_rows(members, size), size=size)

    def padded(self, rows: Array) -> Array:
        """Fill up with zeros to the first size, so that a sum does not depend on how many rows are left."""
        extra = [(0, len(self.first) - len(rows)), *[(0, 0)] * (rows.ndim - 1)]
        return vecmath.once(jnp.pad(rows, extra))

    def positions(self) -> Array:
        """The live points, and NaN for the others, as `Algorithm.positions` returns them."""
        x = self.padded(self.members.x)
        return jnp.where(jnp.arange(len(x))[:, None] < self.size, x, jnp.nan)


class Archive(NamedTuple):
    """Parents that were replaced, from which a mutation may draw. The first ``size`` of ``x`` are live."""

    x: Array
    size: Array

    @classmethod
    def empty(cls, members: Members, rate: float = 1) -> "Archive":
        """An archive that can hold ``rate`` times as many points as there are members."""
        rows, dim = members.x.shape
        # A step writes a whole population's rows, so there is room for those beyond the last.
        return cls(jnp.zeros((math.ceil(rate * rows) + rows, dim), members.x.dtype), jnp.int32(0))

    def cut(self, room: Array | int) -> "Archive":
        """Keep at most ``room`` points."""
        return self._replace(size=jnp.minimum(self.size, room))

    def add(self, key: Array, x: Array, where: Array, room: Array | int | None = None) -> "Archive":
        """Store the rows of ``x`` that ``where`` marks. Once it is full, they overwrite a random block.

        It is full at ``room`` points, by default all that it can hold.
        """
        most = len(self.x) - len(x)
        room = most if room is None else jnp.minimum(room, most)
        count = jnp.cumsum(where, dtype=jnp.int32)
        rows, new = jnp.arange(len(where), dtype=jnp.int32), jnp.minimum(count[-1], room)
        beaten = take(x, count_up_to(count[:-1], rows))
        anywhere = random.integers(key, (), room + new) - new
        first = jnp.clip(jnp.where(self.size < room, self.size, anywhere), 0, room - new)
        block = vecmath.once(jnp.where(rows[:, None] < new, beaten, take(self.x, first + rows)))
        stored = lax.dynamic_update_slice_in_dim(self.x, block, first, 0)
        return Archive(stored, jnp.minimum(self.size + new, room))

    def draw(self, key: Array, x: Array, *taken: Array, size: Array | None = None) -> Array:
        """For each row, a point of the archive or of the first ``size`` rows of ``x``.

        Each of ``taken`` holds, for each row, an index into ``x`` that is not to be drawn.
        """
        live = len(x) if size is None else size
        if taken:
            index = random.integers_except(key, live + self.size, *taken)
        else:
            index = random.integers(key, len(x), live + self.size)
        index = vecmath.once(index)
        return jnp.where(
            (index < live)[:, None],
            take(x, jnp.minimum(index, live - 1)),
            take(self.x, jnp.maximum(index - live, 0)),
        )


class SuccessMemory(NamedTuple):
    """Slots with the F (``scales``) and the CR (``crossovers``) of recent successes.

    ``slot`` is the one to be written next.
    """

    scales: Array
    crossovers: Array
    slot: Array

    @classmethod
    def of(
        cls, members: Members, slots: int, scale: float = 0.5, crossover: float = 0.5
    ) -> "SuccessMemory":
        """A memory in the precision of these members, with the same first values in every slot."""
        dtype = members.x.dtype
        return cls(jnp.full(slots, scale, dtype), jnp.full(slots, crossover, dtype), jnp.int32(0))

    def draw(self, key: Array, rows: int) -> tuple[Array, Array]:
        """For each row, F ~ Cauchy(M_F, 0.1) and CR ~ N(M_CR, 0.1²) from a random slot.

        F is redrawn until it is positive, and cut to 1. CR is clipped to [0, 1].
        """
        slot_key, scale_key, crossover_key = random.split(key, 3)
        dtype, slots = self.scales.dtype, random.integers(slot_key, rows, len(self.scales))
        # A Cauchy draw is the tangent of a uniform angle; angles below this one give F <= 0.
        least = vecmath.once(-jnp.arctan(10 * self.scales) / jnp.pi)
        least, location, centre = vecmath.once(take((least, self.scales, self.crossovers), slots))
        angle = least + (0.5 - least) * random.uniform(scale_key, rows, dtype)
        scale = location + 0.1 * vecmath.sinpi(angle) / vecmath.cospi(angle)
        crossover = jnp.clip(centre + 0.1 * random.normal(crossover_key, rows, dtype), 0, 1)
        return jnp.minimum(scale, 1), jnp.where(centre == TERMINAL, 0, crossover)

    def write(
        self, won: Array, scale: Array, crossover: Array, rate: Array | float | None = None
    ) -> "SuccessMemory":
        """Put these means in the next slot, if any trial ``won``. Or move the slot a share ``rate`` toward them.

        A CR of NaN, which is the Lehmer mean of zeros, makes that slot give a CR of 0 from then on.
        """
        if rate is not None:
            scale = (1 - rate) * self.scales + rate * scale
            crossover = (1 - rate) * self.crossovers + rate * crossover
        written = won.any() & (jnp.arange(len(self.scales)) == self.slot)
        following = self.slot + won.any()
        terminal = (self.crossovers == TERMINAL) | jnp.isnan(crossover)
        return SuccessMemory(
            jnp.where(written, scale, self.scales),
            jnp.where(written, jnp.where(terminal, TERMINAL, crossover), self.crossovers),
            jnp.where(following < len(self.scales), following, 0),
        )


def gains(parents: Members, trial: Members) -> Array:
    """By how much each trial beats its parent, or 0. It is the fall in violation, or else in cost."""
    limits = jnp.finfo(trial.cost.dtype)
    gain = jnp.where(
        parents.violation > trial.violation,
        parents.violation - trial.violation,
        parents.cost - trial.cost,
    )
    # A gain may overflow or underflow, and is infinite over a failed parent.
    return jnp.where(trial.beats(parents), jnp.clip(gain, limits.tiny, limits.max**0.5), 0)


def lehmer_mean(values: Array, weights: Array) -> Array:
    """Σ w·v² / Σ w·v along the last axis. The weights may be flags or `gains`. It is NaN if all terms are 0."""
    weights = jnp.asarray(weights, values.dtype)
    weights = weights / weights.max()
    squares, plain = jnp.stack([weights * values**2, weights * values]).sum(axis=-1)
    return squares / plain


def midway(mutant: Array, parent: Array, search: Search) -> Array:
    """Put each coordinate that is out of bounds midway between its parent's and the bound."""
    mutant = jnp.where(mutant < search.lower, (parent + search.lower) / 2, mutant)
    return jnp.where(mutant > search.upper, (parent + search.upper) / 2, mutant)


def binomial_crossover(key: Array, parent: Array, mutant: Array, rate: Array | float) -> Array:
    """Take the mutant's coordinate with probability ``rate``, and at one forced index per row.

    ``rate`` is one number, or one for each row.
    """
    rate_key, forced_key = random.split(key)
    rows, dim = parent.shape
    index = vecmath.once(random.integers(forced_key, rows, dim))
    forced = index[:, None] == jnp.arange(dim, dtype=jnp.int32)
    crossed = random.uniform(rate_key, parent.shape, parent.dtype) < jnp.reshape(rate, (-1, 1))
    return jnp.where(crossed | forced, mutant, parent)

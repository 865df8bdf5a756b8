"""A *stage* is one component of a diagram, filled with n copies of each of its parts."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels import vecmath
from jaxrel.kernels.types import AnyArray


def in_parallel(r: Array, n: Array) -> tuple[Array, Array]:
    """R and Q of n parallel copies of reliability r."""
    # ln q is undefined for a perfect copy, so a separate branch gives its value and derivative.
    q = 1 - r
    fails = jnp.exp(n * vecmath.log(vecmath.where(q > 0, q, 1)))
    fails = vecmath.where(q > 0, fails, vecmath.where(n == 1, q, 0))
    fails = vecmath.where(n == 0, 1, fails)
    return 1 - fails, fails


def _binomial_pmf(r: Array, n: Array, below: int) -> Array:
    """The binomial chance that exactly j copies work, for each j ``below``, along a last axis."""
    r, n = r[..., None], n[..., None]
    j = np.arange(below, dtype=r.dtype)
    ways = jnp.cumprod(jnp.where(j > 0, jnp.maximum(n - j + 1, 0) * r / np.maximum(j, 1), 1), -1)
    return ways * in_parallel(*jnp.broadcast_arrays(r, jnp.maximum(n - j, 0)))[1]


def _convolve(counts: Array, more: Array) -> Array:
    """The distribution of the sum of two counts, cut to the length of theirs."""
    gaps = np.subtract.outer(*[np.arange(counts.shape[-1])] * 2)
    return (jnp.where(gaps >= 0, more[..., np.maximum(gaps, 0)], 0) * counts[..., None, :]).sum(-1)


def _standby_unreliability(r: Array, n: Array, needed: np.ndarray, switch: Array) -> Array:
    """Q if the spares do not age, each life is exponential, and each switch-over may fail.

    Failures then come as a Poisson stream, and each must find a spare and a switch that works.
    """
    interior = (r > 0) & (r < 1)
    failures = -needed * jnp.log(jnp.where(interior, r, 0.5))
    switch_failures = (1 - switch) * failures
    spares = lax.stop_gradient(jnp.maximum(n - needed, 0))
    spares_exhausted = lax.igamma(
        spares + 1, jnp.maximum(switch * failures, jnp.finfo(r.dtype).tiny)
    )
    fails = jnp.exp(-switch_failures) * spares_exhausted - jnp.expm1(-switch_failures)
    nearly_perfect = needed * (1 - r) * jnp.where(spares > 0, 1 - switch, 1)
    return jnp.where(n < needed, 1, jnp.where(interior, fails, jnp.where(r > 0, nearly_perfect, 1)))


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stages:
    """Each field has an entry for each stage. The parts of a stage are next to each other.

    Stored studies recognise a problem by the names of this class and its fields, so they must stay.
    """

    switch: AnyArray  # the chance that a switch-over to a cold spare succeeds
    sizes: tuple[int, ...] = _static()  # how many parts it has
    needed: tuple[int, ...] = _static()  # how many copies must work
    standby: tuple[bool, ...] = _static()
    totals: tuple[tuple[int, int], ...] = _static()  # its fewest and most copies in all
    mixed: tuple[bool, ...] = _static()  # whether it may hold different parts at once

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """The stage of each part."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @functools.cached_property
    def parts(self) -> list[range]:
        ends = np.cumsum(self.sizes).tolist()
        return [range(end - size, end) for size, end in zip(self.sizes, ends, strict=True)]

    @property
    def has_alternatives(self) -> bool:
        return max(self.sizes) > 1

    def _by_stage(self, values: Array, filler: float) -> Array:
        """The values of the parts, in a row for each stage, padded with ``filler``."""
        within = np.arange(max(self.sizes))
        indices = np.array([own.start for own in self.parts])[:, None] + within
        real = within < np.array(self.sizes)[:, None]
        return jnp.where(real, jnp.asarray(values)[np.where(real, indices, 0)], filler)

    def _in_standby(self, r: Array, n: Array, needed: np.ndarray, switch: Array) -> Array:
        return _standby_unreliability(r, n, needed, switch)

    def __call__(self, r: Array, n: Array) -> tuple[Array, Array]:
        """R and Q of each stage."""
        needed = np.array(self.needed, r.dtype)
        if not (self.has_alternatives or max(self.needed) > 1 or any(self.standby)):
            return in_parallel(r, n)
        counts = _binomial_pmf(self._by_stage(r, 0.5), self._by_stage(n, 0), max(self.needed))
        counts = functools.reduce(_convolve, jnp.unstack(counts, axis=1))
        fails = jnp.where(np.arange(max(self.needed)) < needed[:, None], counts, 0).sum(axis=1)
        fails = jnp.where(self._by_stage(n, 0).sum(axis=1) < needed, 1, jnp.minimum(fails, 1))
        if any(self.standby):
            switch = jnp.asarray(self.switch, r.dtype)[self.owners]
            each = self._in_standby(r, n, needed[self.owners], switch)
            fails = jnp.where(np.array(self.standby), self._by_stage(each, 1).prod(axis=1), fails)
        return 1 - fails, fails

    def excess(self, n: Array) -> Array:
        """By how many copies or kinds each stage with alternatives breaks its rules."""
        several = np.flatnonzero(np.array(self.sizes) > 1)
        table = self._by_stage(n, 0)[several]
        fewest, most = np.array(self.totals)[several].T
        total = table.sum(axis=1)
        # Only a stage that may not be mixed has its kinds counted.
        kinds = (table > 0).sum(axis=1) * ~np.array(self.mixed)[several]
        return (
            jnp.maximum(fewest - total, 0)
            + jnp.maximum(total - most, 0)
            + jnp.maximum(kinds - 1, 0)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StagesWithOneSwitch(Stages):
    """A stage's switch either works at every switch-over of the mission, or at none."""

    def _in_standby(self, r: Array, n: Array, needed: np.ndarray, switch: Array) -> Array:
        perfect, broken = (_standby_unreliability(r, n, needed, own + 0 * switch) for own in (1, 0))
        return switch * perfect + (1 - switch) * broken

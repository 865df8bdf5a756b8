"""Maps x(z) that are made from another map, or from a table. They are hashable, like functions.

A stored study may recognise a variable by the names of these classes and their fields, which must stay.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels.structural import marginals, tails
from jaxrel.kernels.structural.marginals import Parameters
from jaxrel.kernels.types import AnyArray, ArrayModule

_Array = TypeVar("_Array", bound=AnyArray)
_LARGEST_Z = tails.FURTHEST + 1
# A table's nodes are evenly spaced in asinh(z / 2), so they are closest where most probability is.
_LAST = float(np.arcsinh(_LARGEST_Z / 2))
_CELLS = 2048
NODES = 2 * np.sinh(np.linspace(-_LAST, _LAST, _CELLS + 1))


@dataclasses.dataclass(frozen=True)
class Derived:
    """Its parameters are those of the ``base`` map, and then its own."""

    base: Callable[..., Array]
    base_natives: Callable[..., Parameters]

    def natives(self, *given: Array) -> Parameters:
        """Convert the parameters as they were given to those that the map takes."""
        raise NotImplementedError

    def __call__(self, z: Array, *parameters: Array) -> Array:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Natives:
    """`Derived.natives` as a function. Unlike bound methods, those of equal maps are equal."""

    of: Derived

    def __call__(self, *given: Array) -> Parameters:
        return self.of.natives(*given)


@dataclasses.dataclass(frozen=True)
class FromCov:
    """``to_native`` for a coefficient of variation in the place ``std`` of its arguments."""

    to_native: Callable[..., Parameters]
    mean: int
    std: int

    def __call__(self, *given: Array) -> Parameters:
        std = given[self.std] * jnp.abs(given[self.mean])
        return self.to_native(*given[: self.std], std, *given[self.std + 1 :])


@dataclasses.dataclass(frozen=True)
class Cut(Derived):
    """A truncated distribution. Truncating x is truncating z where the base map reaches the ends."""

    def natives(self, *given: Array) -> Parameters:
        *own, lower, upper = given
        natives = self.base_natives(*own)
        ends = jnp.stack([lower, upper])
        return *natives, lower, upper, *_invert(lambda z: self.base(z, *natives), ends)

    def __call__(self, z: Array, *parameters: Array) -> Array:
        *natives, lower, upper, low, high = parameters
        inner = marginals.truncated_normal(z, jnp.zeros_like(low), jnp.ones_like(low), low, high)
        return _round_into(self.base(inner, *natives), lower, upper)


@jax.custom_jvp
def _round_into(x: Array, lower: Array, upper: Array) -> Array:
    """Only rounding takes x beyond an end, so it keeps its derivative, which gives the density."""
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


@_round_into.defjvp
def _round_into_jvp(primals: Parameters, tangents: Parameters) -> tuple[Array, Array]:
    x = _round_into(*primals)
    return x, jnp.broadcast_to(tangents[0], x.shape)


def _invert(transform: Callable[[Array], Array], x: Array) -> Array:
    """The z at which an increasing map is x, or ±∞ if it never is. Differentiable."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        value = lax.stop_gradient(transform(middle))
        # At an end of the support, where the map is flat to rounding, the root is infinitely far.
        below = (value < x) | ((value == x) & (middle > 0))
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    side = jnp.full_like(x, _LARGEST_Z)
    z = lax.stop_gradient(lax.fori_loop(0, 60, halve, (-side, side))[1])
    far = jnp.abs(z) > tails.FURTHEST
    near = jnp.where(far, 0, z)
    value, slope = jax.jvp(transform, (near,), (jnp.ones_like(z),))
    miss = jnp.where(far, 0, x - value) / lax.stop_gradient(jnp.where(slope > 0, slope, 1))
    return jnp.where(far, jnp.sign(z) * jnp.inf, z + (miss - lax.stop_gradient(miss)))


@dataclasses.dataclass(frozen=True)
class Largest(Derived):
    """The largest of n independent values has the distribution function Fⁿ."""

    def natives(self, *given: Array) -> Parameters:
        return *self.base_natives(*given[:-1]), given[-1]

    def __call__(self, z: Array, *parameters: Array) -> Array:
        level = tails.log_log_cdf(z) - jnp.log(parameters[-1])  # ln(-ln F) of one period
        left = -jnp.exp(jnp.maximum(level, -40))
        right = jnp.where(level < -40, level, jnp.log(-jnp.expm1(left)))
        return self.base(marginals.normal_with_tails(left, right), *parameters[:-1])


def from_unbounded(
    xp: ArrayModule,
    y: _Array,
    low: float | _Array,
    high: float | _Array,
    centre: float | _Array,
    spread: float | _Array,
) -> _Array:
    """x from the unbounded y that a table holds. The ends ``low`` and ``high`` may be infinite.

    y is a logit between two finite ends, a logarithm beside one, and an inverse sinh with none.
    """
    below, above = xp.isfinite(low), xp.isfinite(high)
    low, high, y = xp.where(below, low, 0), xp.where(above, high, 0), xp.clip(y, -700, 700)
    from_high = above & (~below | (y > 0))
    gap = xp.exp(xp.where(from_high, -y, y))
    gap = xp.where(below & above, (high - low) * gap / (1 + gap), gap)
    bounded = xp.where(from_high, high - gap, low + gap)
    return xp.where(below | above, bounded, centre + spread * xp.sinh(y))


@dataclasses.dataclass(frozen=True)
class Table:
    """A tabulated map, with cubic Hermite interpolation between its ``nodes``.

    ``content`` has a row for each distribution: the last four arguments of `from_unbounded`, then z at each
    node, y at each node, and dy/dz where each cell begins and where it ends. Two nodes with the same z
    make a jump. Unless the table is ``refined``, its nodes are the `NODES`.
    """

    content: bytes = dataclasses.field(repr=False)
    nodes: int
    refined: bool

    def _cell(self, table: Array, row: Array, z: Array) -> Array:
        if not self.refined:
            place = (jnp.arcsinh(z / 2) / _LAST + 1) * (_CELLS / 2)
            return jnp.clip(jnp.nan_to_num(place).astype(int), 0, _CELLS - 1)
        cell = jnp.zeros(jnp.broadcast_shapes(z.shape, row.shape), int)
        for bit in reversed(range(self.nodes.bit_length())):
            further = jnp.minimum(cell + 2**bit, self.nodes - 2)
            cell = jnp.where(table[row, 4 + further] < z, further, cell)
        return cell

    def __call__(self, z: Array, loc: Array, scale: Array, row: Array) -> Array:
        n = self.nodes
        row = row.astype(int)
        table = jnp.asarray(np.frombuffer(self.content).reshape(-1, 4 + 4 * n - 2))
        exact = jnp.clip(z, -_LARGEST_Z, _LARGEST_Z).astype(float)
        cell = self._cell(table, row, lax.stop_gradient(exact))
        start, end, first, second, leaving, arriving = (
            table[row, 4 + offset + cell] for offset in (0, 1, n, n + 1, 2 * n, 3 * n - 1)
        )
        t, rise = (exact - start) / (end - start), second - first
        bulge = (1 - t) * (leaving * (end - start) - rise) - t * (arriving * (end - start) - rise)
        scaling = (table[row, column] for column in range(4))
        x = from_unbounded(jnp, first + t * rise + t * (1 - t) * bulge, *scaling)
        return loc + scale * x.astype(z.dtype)

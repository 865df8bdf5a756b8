"""A limit state in standard normal space: G(u) = g(x(u)), with z = L·u and x_i = F_i⁻¹(Φ(z_i)).

A model's numbers come as one vector: each family's parameters, the constants, the intervals'
lower ends, their upper ends, and the Pearson correlations below the diagonal.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels import vecmath
from jaxrel.kernels.search.task import PointFunction
from jaxrel.kernels.structural import nataf
from jaxrel.kernels.structural.marginals import Parameters


class Family(NamedTuple):
    """Random variables that are stated in the same way, and so are transformed together."""

    transform: Callable[..., Array]
    to_native: Callable[..., Parameters]
    arity: int
    members: tuple[int, ...]


class Bound(NamedTuple):
    """A model's numbers, ready for use. ``place`` says where each interval stands, from 0 to 1."""

    natives: tuple[Parameters, ...]
    factor: Any  # L, or None
    constants: Array
    lower: Array
    upper: Array
    place: Any

    @property
    def fixed(self) -> Array:
        """The values of the constants, then of the intervals."""
        ends = (1 - self.place) * self.lower + self.place * self.upper
        return jnp.concatenate([self.constants, ends])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Space:
    """Which kinds of variable a model has."""

    families: tuple[Family, ...]
    constants: int
    intervals: int
    correlated: bool

    @property
    def dim(self) -> int:
        return sum(len(family.members) for family in self.families)

    def bind(self, numbers: Array) -> Bound:
        bound = self.unfactored(numbers)
        return (
            bound._replace(factor=jnp.linalg.cholesky(bound.factor)) if self.correlated else bound
        )

    def unfactored(self, numbers: Array) -> Bound:
        """`bind`, but with the normal-space correlations in place of their factor."""
        sizes = [family.arity * len(family.members) for family in self.families]
        sizes += [self.constants, self.intervals, self.intervals]
        *blocks, constants, lower, upper, pearson = jnp.split(numbers, np.cumsum(sizes))
        natives = tuple(
            family.to_native(*block.reshape(family.arity, -1))
            for family, block in zip(self.families, blocks, strict=True)
        )
        bound = Bound(natives, None, constants, lower, upper, jnp.zeros(self.intervals))
        if not self.correlated:
            return bound
        matrix = nataf.normal_correlation(self.pearson_series(bound), pearson, self.dim)
        return bound._replace(factor=matrix)

    def blank(self, rows: int) -> Bound:
        """Zeros in the shapes that `bind` gives for so many rows."""
        natives = tuple((np.zeros((rows, len(f.members))),) * f.arity for f in self.families)
        factor = np.zeros((rows, self.dim, self.dim)) if self.correlated else None
        ends = np.zeros((rows, self.intervals))
        return Bound(natives, factor, np.zeros((rows, self.constants)), ends, ends, ends)

    def pearson_series(self, bound: Bound) -> Array:
        nodes = np.repeat(nataf.quadrature()[0][:, None], self.dim, axis=1)
        return nataf.series(jax.vmap(lambda z: self.marginals(bound, z))(nodes))

    def marginals(self, bound: Bound, z: Array) -> Array:
        """The random variables, in the user's order."""
        if len(self.families) == 1:
            return self.families[0].transform(z, *bound.natives[0])
        order = np.concatenate([family.members for family in self.families])
        sizes = np.cumsum([len(family.members) for family in self.families])
        pieces = zip(self.families, jnp.split(_arranged(z, order), sizes[:-1]), strict=True)
        x = [f.transform(part, *n) for (f, part), n in zip(pieces, bound.natives, strict=True)]
        return _arranged(jnp.concatenate(x), np.argsort(order))

    def point(self, bound: Bound, u: Array) -> Array:
        """The random variables at u, then the constants, then the intervals."""
        return jnp.concatenate([self.marginals(bound, correlate(bound, u)), bound.fixed])


def _arranged(values: Array, order: np.ndarray) -> Array:
    return values if (np.diff(order) > 0).all() else values[order]


def correlate(bound: Bound, u: Array) -> Array:
    return u if bound.factor is None else jnp.matmul(bound.factor, u, precision="highest")


def by_variable(bound: Bound, direction: Array) -> Array:
    """L⁻ᵀ·direction, by back substitution. LAPACK would cost the import of SciPy."""
    if (factor := bound.factor) is None:
        return direction

    def solve_one(turn: Array, known: Array) -> Array:
        row = len(known) - 1 - turn
        rest = direction[row] - (factor[:, row] * known).sum()
        return jnp.where(jnp.arange(len(known)) == row, rest / factor[row, row], known)

    return lax.fori_loop(0, len(direction), solve_one, jnp.zeros_like(direction))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """What the entries of a batch share.

    ``derivative`` is "forward", "reverse" or "differences", of size ``step``. A ``frugal`` model
    is dear to call.
    """

    g: PointFunction
    space: Space
    step: Array
    derivative: str = dataclasses.field(metadata={"static": True})
    frugal: bool = dataclasses.field(metadata={"static": True})


class Surface(NamedTuple):
    """One entry's G. Where ``counts`` is false a black box is not called, and gives NaN."""

    model: Model
    bound: Bound

    @property
    def dim(self) -> int:
        return self.model.space.dim

    @property
    def exact(self) -> bool:
        """Whether derivatives are automatic."""
        return self.model.derivative != "differences"

    @property
    def slope_calls(self) -> int:
        """What a gradient costs beyond the value at its point."""
        return 0 if self.exact else self.dim

    def g(self, x: Array, counts: Any = True) -> Array:
        return self.model.g(x, jnp.zeros((), jnp.uint64), counts)

    def value(self, u: Array, counts: Any = True) -> Array:
        u = u.astype(self.bound.constants.dtype)
        return self.g(self.model.space.point(self.bound, u), counts)

    def columns(self, u: Array, counts: Any = True) -> Array:
        """G at each column of u. With the points along the last axis, everything vectorises."""
        return jax.vmap(self.value, -1)(u, jnp.broadcast_to(counts, u.shape[1:]))

    def linearise(self, u: Array, counts: Any, wanted: Callable[[Array], Any]) -> tuple[Any, ...]:
        """G and its gradient. Differences are taken only if ``wanted(G)``."""
        if not self.exact:
            value, moved = self.value(u, counts), u[:, None] + self.model.step * jnp.eye(self.dim)
            return value, (self.columns(moved, counts & wanted(value)) - value) / self.model.step
        space, bound, z = self.model.space, self.bound, correlate(self.bound, u)
        x, rates = vecmath.once(
            jax.jvp(lambda z: space.marginals(bound, z), (z,), (jnp.ones_like(z),))
        )
        slope, value = self.derive(lambda x: self.g(jnp.concatenate([x, bound.fixed])), x)
        slope *= rates
        return value, slope if bound.factor is None else (slope[:, None] * bound.factor).sum(axis=0)

    def derive(self, function: Callable[[Any], Array], at: Any) -> tuple[Any, Array]:
        """The automatic gradient and the value of a function that calls g."""
        transform: Any = jax.jacfwd if self.model.derivative == "forward" else jax.jacrev
        return transform(lambda point: (function(point),) * 2, has_aux=True)(at)


def length(vector: Array) -> Array:
    return jnp.sqrt((vector * vector).sum(axis=-1))


def unit_and_length(slope: Array) -> tuple[Array, Array]:
    """Split a gradient, whose squares may overflow or underflow."""
    largest = jnp.abs(slope).max()
    size = largest * length(slope / largest)
    return slope / size, size


def crossed(value: Array, origin: Array) -> Array:
    """Whether a point is on the other side of the surface from the origin. NaN is on neither."""
    return jnp.where(origin > 0, value <= 0, value > 0)

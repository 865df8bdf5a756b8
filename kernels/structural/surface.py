"""A limit state in standard normal space: G(u) = g(x(u)), with z = L·u and x_i = F_i⁻¹(Φ(z_i)).

A model's numbers come as one vector: each family's parameters, the constants, the intervals'
lower ends, their upper ends, and the correlations below the diagonal or else all of L.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels import evaluation, vecmath
from jaxrel.kernels.search.task import PointFunction
from jaxrel.kernels.structural import nataf
from jaxrel.kernels.structural.marginals import Parameters
from jaxrel.kernels.systems.circuit import Circuit

# The names under which G and its gradient are linked to a solver.
VALUES, GRADIENTS = "values", "gradients"


class Family(NamedTuple):
    """Random variables that are stated in the same way, and so are transformed together."""

    transform: Callable[..., Array]
    to_native: Callable[..., Parameters]
    arity: int
    members: tuple[int, ...]
    natives: int


class Gauge(NamedTuple):
    """The standard deviation of the noise in G, or 0, and the step of differences that suits it."""

    noise: Array
    step: Array


class Bound(NamedTuple):
    """A model's numbers, ready for use. ``place`` says where each interval stands, from 0 to 1."""

    natives: tuple[Parameters, ...]
    factor: Any  # L, or None
    constants: Array
    lower: Array
    upper: Array
    place: Any
    scales: Any = None  # the unit of each failure mode
    gauge: Gauge | None = None

    @property
    def fixed(self) -> Array:
        """The values of the constants, then of the intervals."""
        ends = (1 - self.place) * self.lower + self.place * self.upper
        return jnp.concatenate([self.constants, ends])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Space:
    """Which kinds of variable a model has.

    ``correlated`` is "" or the kind of the correlations. If it is "factor", the numbers hold L
    itself, which has ``rank`` orthogonal columns.
    """

    families: tuple[Family, ...]
    constants: int
    intervals: int
    correlated: str
    rank: int = 0

    @property
    def count(self) -> int:
        """Of the random variables."""
        return sum(len(family.members) for family in self.families)

    @property
    def dim(self) -> int:
        """Of u."""
        return self.rank or self.count

    @property
    def needs_factoring(self) -> bool:
        return self.correlated not in ("", "factor")

    def bind(self, numbers: Array) -> Bound:
        bound = self.unfactored(numbers)
        return (
            bound._replace(factor=jnp.linalg.cholesky(bound.factor))
            if self.needs_factoring
            else bound
        )

    def unfactored(self, numbers: Array) -> Bound:
        """`bind`, but with the normal-space correlations in place of their factor."""
        sizes = [family.arity * len(family.members) for family in self.families]
        sizes += [self.constants, self.intervals, self.intervals]
        *blocks, constants, lower, upper, joint = jnp.split(numbers, np.cumsum(sizes))
        natives = tuple(
            family.to_native(*block.reshape(family.arity, -1))
            for family, block in zip(self.families, blocks, strict=True)
        )
        bound = Bound(natives, None, constants, lower, upper, jnp.zeros(self.intervals))
        if not self.needs_factoring:
            return bound._replace(factor=joint.reshape(-1, self.rank) if self.rank else None)
        if self.correlated == "pearson":
            joint = nataf.normal_correlation(self.pearson_series(bound), joint)
        elif self.correlated == "spearman":
            joint = nataf.from_ranks(jnp, joint)
        lower = jnp.zeros((self.dim, self.dim)).at[np.tril_indices(self.dim, -1)].set(joint)
        return bound._replace(factor=lower + lower.T + jnp.eye(self.dim))

    def blank(self, rows: int) -> Bound:
        """Zeros in the shapes that `bind` gives for so many rows."""

        def zeros(*shape: int) -> Any:
            return np.zeros((rows, *shape))

        natives = tuple((zeros(len(family.members)),) * family.natives for family in self.families)
        factor, ends = (
            zeros(self.count, self.dim) if self.correlated else None,
            zeros(self.intervals),
        )
        return Bound(natives, factor, zeros(self.constants), ends, ends, ends)

    def pearson_series(self, bound: Bound) -> Array:
        nodes = np.repeat(nataf.quadrature()[0][:, None], self.count, axis=1)
        return nataf.series(jax.vmap(lambda z: self.marginals(bound, z))(nodes))

    @jax.jit(inline=True)  # so that all stages share one trace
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


def by_variable(space: Space, bound: Bound, direction: Array) -> Array:
    """L⁻ᵀ·direction, by back substitution. LAPACK would cost the import of SciPy."""
    if (factor := bound.factor) is None:
        return direction
    if space.rank:
        squares = (factor * factor).sum(axis=0)
        return correlate(bound, direction / jnp.where(squares > 0, squares, 1))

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
    is dear to call. If g gives a value for each of several ``modes``, then G is that of the
    ``chosen`` one, or else that of the system which the ``circuit`` describes.
    """

    g: PointFunction
    space: Space
    step: Array
    derivative: str = dataclasses.field(metadata={"static": True})
    frugal: bool = dataclasses.field(metadata={"static": True})
    modes: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    circuit: Circuit | None = dataclasses.field(default=None, metadata={"static": True})
    chosen: Any = None

    def of_mode(self, index: int) -> "Model":
        return dataclasses.replace(self, circuit=None, chosen=np.int64(index))


def linked_model(model: Model) -> Model:
    """What a solver that is linked to the limit state knows of it. It has no g."""
    derivative = "differences" if model.derivative == "differences" else "linked"
    space = Space((), 0, 0, "", model.space.dim)
    return Model(None, space, model.step, derivative, model.frugal)  # type: ignore[arg-type]


def linked_bound(bound: Bound) -> Bound:
    """The rows for a `linked_model`. They keep the precision of the numbers, and the noise."""
    empty = bound.constants[:, :0]
    return Bound((), None, empty, empty, empty, empty, gauge=bound.gauge)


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
    def linked(self) -> bool:
        return self.model.g is None

    def _by_link(self, name: str, size: int, u: Array, counts: Any) -> Array:
        asked = evaluation.Request(u, jnp.asarray(counts), None)
        return evaluation.request(lambda rows: evaluation.by_link(name, size, rows), asked)

    @property
    def gauge(self) -> Gauge:
        return self.bound.gauge or Gauge(jnp.zeros(()), self.model.step)

    @property
    def slope_calls(self) -> Any:
        """What a gradient costs beyond the value at its point."""
        return 0 if self.exact else self.dim * (1 + (self.gauge.noise > 0).astype(jnp.int32))

    def blur(self, steepness: Array) -> Array:
        """How far noise moves the surface, in standard deviations."""
        return jnp.where(self.gauge.noise > 0, self.gauge.noise / steepness, 0)

    def all_modes(self, x: Array, counts: Any = True) -> Array:
        return self.model.g(x, jnp.zeros((), jnp.uint64), counts)

    def g(self, x: Array, counts: Any = True) -> Array:
        values, model, scales = self.all_modes(x, counts), self.model, self.bound.scales
        if model.circuit is None:
            return values if model.chosen is None else values[model.chosen]
        return model.circuit.margin(jnp, values if scales is None else values / scales)

    def value(self, u: Array, counts: Any = True) -> Array:
        u = u.astype(self.bound.constants.dtype)
        if self.linked:
            return self._by_link(VALUES, 1, u, counts)[0]
        return self.g(self.model.space.point(self.bound, u), counts)

    def columns(self, u: Array, counts: Any = True) -> Array:
        """G at each column of u. With the points along the last axis, everything vectorises."""
        counts = jnp.broadcast_to(counts, u.shape[1:])
        return self.value(u.T, counts) if self.linked else jax.vmap(self.value, -1)(u, counts)

    def linearise(self, u: Array, counts: Any, wanted: Callable[[Array], Any]) -> tuple[Any, ...]:
        """G and its gradient. Differences are taken only if ``wanted(G)``, and are central in noise."""
        if not self.exact:
            value, (noise, step), axes = self.value(u, counts), self.gauge, jnp.eye(self.dim)
            asked = counts & wanted(value) & jnp.append(True, noise > 0).repeat(self.dim)
            moved = self.columns(u[:, None] + step * jnp.hstack([axes, -axes]), asked)
            ahead, behind = moved.reshape(2, -1)
            return value, jnp.where(noise > 0, (ahead - behind) / 2, ahead - value) / step
        if self.linked:
            reply = self._by_link(GRADIENTS, 1 + self.dim, u, counts)
            return reply[0], reply[1:]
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


def is_back(value: Array, origin: Array) -> Array:
    """Whether a point is on the origin's side."""
    return jnp.where(origin > 0, value > 0, value <= 0)

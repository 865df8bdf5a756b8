"""A limit state in standard normal space: G(u) = g(x(u)), with z = L·u and x_i = F_i⁻¹(Φ(z_i)).

L leaves the variables of a copula independent, and the copula's own map then gives their z.

A model's numbers come as one vector: each family's parameters, the constants, the intervals'
lower ends, their upper ends, each copula's parameters, and the correlations below the diagonal or
else all of L.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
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
from jaxrel.kernels.types import AnyArray, Tree

# The names under which G and its gradient are linked to a solver.
VALUES, GRADIENTS = "values", "gradients"


class VariableFamily(NamedTuple):
    """Random variables that are stated in the same way, and so are transformed together."""

    transform: Callable[..., Array]
    to_native: Callable[..., Parameters]
    arity: int
    members: tuple[int, ...]
    natives: int


class CopulaGroup(NamedTuple):
    """Random variables that one copula joins, in the order in which each depends on those before."""

    transform: Callable[[Array, Array], Array]
    members: tuple[int, ...]
    arity: int

    def scores(self, w: Array, parameters: Array) -> Array:
        """The members' z from their independent w. The tails need double precision."""
        z = self.transform(w.astype(jnp.float64), parameters.astype(jnp.float64))
        return z.astype(w.dtype)


class NoiseEstimate(NamedTuple):
    """The standard deviation of the noise in G, or 0, and the step of differences that suits it."""

    noise: Array
    step: Array | np.float64


class ModelParams(NamedTuple):
    """The numbers of one entry of a batch, in the form in which the kernels use them.

    ``natives`` are the parameters that each family's transform takes. ``position`` says where each
    interval variable stands, from 0 at its lower end to 1 at its upper end.
    """

    natives: tuple[Parameters, ...]
    factor: Array | None  # L, if the variables are correlated
    constants: Array
    lower: Array
    upper: Array
    position: AnyArray
    scales: AnyArray | None = None  # the unit of each failure mode
    noise_estimate: NoiseEstimate | None = None
    copulas: tuple[Array, ...] = ()  # the parameters of each

    @property
    def fixed(self) -> Array:
        """The values of the constants, then of the intervals."""
        ends = (1 - self.position) * self.lower + self.position * self.upper
        return jnp.concatenate([self.constants, ends])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Space:
    """Which kinds of variable a model has.

    ``correlated`` is "" or the kind of the correlations. If it is "factor", the numbers hold L
    itself, which has ``rank`` orthogonal columns.
    """

    families: tuple[VariableFamily, ...]
    constants: int
    intervals: int
    correlated: str
    rank: int = 0
    copulas: tuple[CopulaGroup, ...] = ()

    @property
    def count(self) -> int:
        """The number of random variables."""
        return sum(len(family.members) for family in self.families)

    @property
    def dim(self) -> int:
        """The length of u."""
        return self.rank or self.count

    @property
    def needs_factoring(self) -> bool:
        return self.correlated not in ("", "factor")

    def bind(self, numbers: Array) -> ModelParams:
        """Unpack the vector of a model's numbers, and factor its correlations."""
        params = self.unpack(numbers)
        if not self.needs_factoring:
            return params
        assert params.factor is not None
        return params._replace(factor=jnp.linalg.cholesky(params.factor))

    def unpack(self, numbers: Array) -> ModelParams:
        """`bind`, but with the normal-space correlations in place of their factor."""
        sizes = [family.arity * len(family.members) for family in self.families]
        sizes += [self.constants, self.intervals, self.intervals]
        sizes += [group.arity for group in self.copulas]
        pieces = jnp.split(numbers, np.cumsum(sizes))
        constants, lower, upper, *copulas, joint = pieces[len(self.families) :]
        natives = tuple(
            family.to_native(*block.reshape(family.arity, -1))
            for family, block in zip(self.families, pieces, strict=False)
        )
        position = jnp.zeros(self.intervals)
        params = ModelParams(natives, None, constants, lower, upper, position, copulas=(*copulas,))
        if not self.needs_factoring:
            return params._replace(factor=joint.reshape(-1, self.rank) if self.rank else None)
        if self.correlated == "pearson":
            joint = nataf.normal_correlation(self.pearson_series(params), joint)
        elif self.correlated == "spearman":
            joint = nataf.from_ranks(jnp, joint)
        lower = jnp.zeros((self.dim, self.dim)).at[np.tril_indices(self.dim, -1)].set(joint)
        return params._replace(factor=lower + lower.T + jnp.eye(self.dim))

    def blank(self, rows: int) -> ModelParams:
        """Zeros in the shapes that `bind` gives for so many rows."""

        def zeros(*shape: int) -> Any:  # NumPy's arrays stand in for JAX's on the host
            return np.zeros((rows, *shape))

        natives = tuple((zeros(len(family.members)),) * family.natives for family in self.families)
        factor = zeros(self.count, self.dim) if self.correlated else None
        ends = zeros(self.intervals)
        copulas = tuple(zeros(group.arity) for group in self.copulas)
        return ModelParams(
            natives, factor, zeros(self.constants), ends, ends, ends, copulas=copulas
        )

    def pearson_series(self, params: ModelParams) -> Array:
        nodes = np.repeat(nataf.quadrature()[0][:, None], self.count, axis=1)
        return nataf.series(jax.vmap(lambda z: self.marginals(params, z))(nodes))

    @jax.jit(inline=True)  # so that all stages share one trace
    def marginals(self, params: ModelParams, z: Array) -> Array:
        """The random variables, in the user's order."""
        if len(self.families) == 1:
            return self.families[0].transform(z, *params.natives[0])
        order = np.concatenate([family.members for family in self.families])
        sizes = np.cumsum([len(family.members) for family in self.families])
        pieces = zip(self.families, jnp.split(_reorder(z, order), sizes[:-1]), strict=True)
        x = [f.transform(part, *n) for (f, part), n in zip(pieces, params.natives, strict=True)]
        return _reorder(jnp.concatenate(x), np.argsort(order))

    def couple(self, params: ModelParams, w: Array) -> Array:
        """z from w = L·u, through the copulas."""
        return _couple(self.copulas, params.copulas, w) if self.copulas else w

    def scores(self, params: ModelParams, u: Array) -> Array:
        """z, each variable's own image in normal space."""
        return self.couple(params, correlate(params, u))

    def point(self, params: ModelParams, u: Array) -> Array:
        """The random variables at u, then the constants, then the intervals."""
        return jnp.concatenate([self.marginals(params, self.scores(params, u)), params.fixed])


@functools.partial(jax.jit, static_argnums=0, inline=True)  # so that all stages share one trace
def _couple(groups: tuple[CopulaGroup, ...], parameters: tuple[Array, ...], w: Array) -> Array:
    members = np.concatenate([group.members for group in groups])
    others = np.setdiff1d(np.arange(len(w)), members)
    joined = (
        group.scores(w[np.array(group.members)], own)
        for group, own in zip(groups, parameters, strict=True)
    )
    return _reorder(jnp.concatenate([*joined, w[others]]), np.argsort(np.append(members, others)))


def _copula_jacobians(
    space: Space, params: ModelParams, w: Array
) -> Iterator[tuple[np.ndarray, Array]]:
    """The members of each copula, and dz/dw among them, which is lower triangular."""
    for group, own in zip(space.copulas, params.copulas, strict=True):
        members = np.array(group.members)
        yield members, jax.jacfwd(group.scores)(w[members], own)


def _reorder(values: Array, order: np.ndarray) -> Array:
    return values if (np.diff(order) > 0).all() else values[order]


def correlate(params: ModelParams, u: Array) -> Array:
    return u if params.factor is None else jnp.matmul(params.factor, u, precision="highest")


def by_variable(space: Space, params: ModelParams, u: Array, direction: Array) -> Array:
    """A gradient with respect to u as one with respect to z. Without copulas it is L⁻ᵀ·direction."""
    if (factor := params.factor) is not None and space.rank:
        squares = (factor * factor).sum(axis=0)
        direction = correlate(params, direction / jnp.where(squares > 0, squares, 1))
    elif factor is not None:
        direction = _solve_transposed(factor, direction)
    if space.copulas:
        for members, jacobian in _copula_jacobians(space, params, correlate(params, u)):
            direction = direction.at[members].set(_solve_transposed(jacobian, direction[members]))
    return direction


def _solve_transposed(factor: Array, direction: Array) -> Array:
    """For a lower triangular matrix, by back substitution. LAPACK would cost the import of SciPy."""

    def solve_one(turn: Array, known: Array) -> Array:
        row = len(known) - 1 - turn
        rest = direction[row] - (factor[:, row] * known).sum()
        return jnp.where(jnp.arange(len(known)) == row, rest / factor[row, row], known)

    return lax.fori_loop(0, len(direction), solve_one, jnp.zeros_like(direction))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """What the entries of a batch share.

    ``derivative`` is "forward", "reverse" or "differences", of size ``step``. An ``expensive`` model
    gets as few calls as possible. If g gives a value for each of several ``modes``, then G is
    that of the ``chosen`` one, or else that of the system which the ``circuit`` describes.
    """

    g: PointFunction
    space: Space
    step: np.float64
    derivative: str = dataclasses.field(metadata={"static": True})
    expensive: bool = dataclasses.field(metadata={"static": True})
    modes: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    circuit: Circuit | None = dataclasses.field(default=None, metadata={"static": True})
    chosen: np.int64 | None = None

    def of_mode(self, index: int) -> "Model":
        return dataclasses.replace(self, circuit=None, chosen=np.int64(index))


def linked_model(model: Model) -> Model:
    """The model for a stage that asks another program for G, and so is compiled without g."""
    derivative = "differences" if model.derivative == "differences" else "linked"
    space = Space((), 0, 0, "", model.space.dim)
    return Model(None, space, model.step, derivative, model.expensive)  # type: ignore[arg-type]


def linked_params(params: ModelParams) -> ModelParams:
    """The rows for a `linked_model`. They keep the precision of the numbers, and the noise."""
    empty = params.constants[:, :0]
    return ModelParams((), None, empty, empty, empty, empty, noise_estimate=params.noise_estimate)


class Surface(NamedTuple):
    """One entry's G. Where ``counts`` is false a black box is not called, and gives NaN."""

    model: Model
    params: ModelParams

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

    def _by_link(self, name: str, size: int, u: Array, counts: Array | bool) -> Array:
        asked = evaluation.Request(u, jnp.asarray(counts), None)
        return evaluation.request(lambda rows: evaluation.by_link(name, size, rows), asked)

    @property
    def noise_estimate(self) -> NoiseEstimate:
        return self.params.noise_estimate or NoiseEstimate(jnp.zeros(()), self.model.step)

    @property
    def gradient_calls(self) -> Array | int:
        """What a gradient costs beyond the value at its point."""
        return (
            0 if self.exact else self.dim * (1 + (self.noise_estimate.noise > 0).astype(jnp.int32))
        )

    def noise_error(self, gradient_norm: Array) -> Array:
        """How far noise moves the surface, in standard deviations."""
        return jnp.where(
            self.noise_estimate.noise > 0, self.noise_estimate.noise / gradient_norm, 0
        )

    def all_modes(self, x: Array, counts: Array | bool = True) -> Array:
        return self.model.g(x, jnp.zeros((), jnp.uint64), jnp.asarray(counts))

    def g(self, x: Array, counts: Array | bool = True) -> Array:
        values = self.all_modes(x, counts)
        model = self.model
        scales = self.params.scales
        if model.circuit is None:
            return values if model.chosen is None else values[model.chosen]
        return model.circuit.margin(jnp, values if scales is None else values / scales)

    def value(self, u: Array, counts: Array | bool = True) -> Array:
        u = u.astype(self.params.constants.dtype)
        if self.linked:
            return self._by_link(VALUES, 1, u, counts)[0]
        return self.g(self.model.space.point(self.params, u), counts)

    def columns(self, u: Array, counts: Array | bool = True) -> Array:
        """G at each column of u. With the points along the last axis, everything vectorises."""
        counts = jnp.broadcast_to(counts, u.shape[1:])
        return self.value(u.T, counts) if self.linked else jax.vmap(self.value, -1)(u, counts)

    def linearise(
        self, u: Array, counts: Array | bool, wanted: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """G and its gradient. Differences are taken only if ``wanted(G)``, and are central in noise."""
        if not self.exact:
            value = self.value(u, counts)
            noise, step = self.noise_estimate
            axes = jnp.eye(self.dim)
            asked = counts & wanted(value) & jnp.append(True, noise > 0).repeat(self.dim)
            moved = self.columns(u[:, None] + step * jnp.hstack([axes, -axes]), asked)
            ahead, behind = moved.reshape(2, -1)
            return value, jnp.where(noise > 0, (ahead - behind) / 2, ahead - value) / step
        if self.linked:
            reply = self._by_link(GRADIENTS, 1 + self.dim, u, counts)
            return reply[0], reply[1:]
        space = self.model.space
        params = self.params
        w = correlate(params, u)
        z = space.couple(params, w)
        x, rates = vecmath.once(
            jax.jvp(lambda z: space.marginals(params, z), (z,), (jnp.ones_like(z),))
        )
        gradient, value = self.gradient_and_value(
            lambda x: self.g(jnp.concatenate([x, params.fixed])), x
        )
        gradient *= rates
        for members, jacobian in _copula_jacobians(space, params, w):
            gradient = gradient.at[members].set((gradient[members, None] * jacobian).sum(axis=0))
        return value, gradient if params.factor is None else (
            gradient[:, None] * params.factor
        ).sum(axis=0)

    def gradient_and_value(self, function: Callable[[Tree], Array], at: Tree) -> tuple[Tree, Array]:
        """The automatic gradient and the value of a function that calls g."""
        transform = jax.jacfwd if self.model.derivative == "forward" else jax.jacrev
        return transform(lambda point: (function(point),) * 2, has_aux=True)(at)


def length(vector: Array) -> Array:
    return jnp.sqrt((vector * vector).sum(axis=-1))


def unit_and_length(gradient: Array) -> tuple[Array, Array]:
    """Split a gradient, whose squares may overflow or underflow."""
    largest = jnp.abs(gradient).max()
    size = largest * length(gradient / largest)
    return gradient / size, size


def is_across(value: Array, g_at_origin: Array) -> Array:
    """Whether a point is on the other side of the surface from the origin. NaN is on neither."""
    return jnp.where(g_at_origin > 0, value <= 0, value > 0)


def is_on_origin_side(value: Array, g_at_origin: Array) -> Array:
    """Whether a point is on the origin's side."""
    return jnp.where(g_at_origin > 0, value > 0, value <= 0)

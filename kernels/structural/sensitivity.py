"""Derivatives of the index and the design point, through the optimality conditions.

Changing a distribution leaves the failure domain where it is among the x, and only moves its image
in u. So dβ = α·du at fixed x, on any surface and with no call of g. Changing a number inside g
moves the surface, and dβ = dG / |∇G|. In a corner each face adds its own share.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import random
from jaxrel.kernels.evaluation import Constant
from jaxrel.kernels.local import quadratic
from jaxrel.kernels.lockstep import if_any
from jaxrel.kernels.search.task import PointFunction
from jaxrel.kernels.structural.surface import (
    Model,
    Surface,
    by_variable,
    length,
    unit_and_length,
)
from jaxrel.kernels.types import AnyArray


class SolvedDesignPoint(NamedTuple):
    """A solved design point. u = β·α."""

    beta: Array
    u: Array
    alpha: Array
    smooth: Array
    position: AnyArray
    noise_error: Array


def surface_at(model: Model, numbers: Array, position: AnyArray) -> Surface:
    return Surface(model, model.space.bind(numbers)._replace(position=position))


def _gradient_at_fixed_x(model: Model, numbers: Array, design_point: SolvedDesignPoint) -> Array:
    """The gradient of α·u(x; numbers) at the design point's x."""
    space = model.space

    def random_variables(numbers: Array) -> Array:
        return space.point(space.bind(numbers), design_point.u)[: space.count]

    params = space.bind(numbers)
    _, pull_back = jax.vjp(random_variables, numbers)
    z = space.scores(params, design_point.u)
    weights = by_variable(space, params, design_point.u, design_point.alpha)
    rates = jax.jvp(lambda z: space.marginals(params, z), (z,), (jnp.ones_like(z),))[1]
    return pull_back(-jnp.where(weights == 0, 0, weights / rates))[0]


def _corner_faces(surface: Surface, design_point: SolvedDesignPoint) -> tuple[Array, Array]:
    """Points around a corner, and weights w with Σ w·∇G = -α there. NaN if there are none."""
    n = surface.dim
    points = design_point.u + 1e-4 * random.normal(jnp.uint64(1), (min(16 * n + 32, 256), n))
    values, gradients = jax.vmap(lambda u: surface.linearise(u, True, jnp.isfinite))(points)
    normals, gradient_norm = jax.vmap(unit_and_length)(gradients)
    side = jnp.where(design_point.beta < 0, -1, 1)
    valid = jnp.abs(values) / gradient_norm < 1e-2
    rows = jnp.where(valid[:, None], side * normals, 0)
    zeros = jnp.zeros(len(points))
    rest, weights = quadratic.solve(jnp.eye(n), side * design_point.alpha, rows, zeros, zeros)
    weights = jnp.where(weights > 0, weights / gradient_norm, 0)
    return points, jnp.where((length(rest) < 1e-2) & valid.all(), weights, jnp.nan)


def beta_gradient(
    model: Model, numbers: Array, design_point: SolvedDesignPoint
) -> tuple[Array, list[Array]]:
    """The derivatives of β with respect to the numbers, and to the data inside g."""
    surface = surface_at(model, numbers, design_point.position)
    space = model.space
    n = space.count
    fixed = surface.params.fixed
    by_fixed = jnp.zeros_like(fixed)
    by_data = jax.tree.map(jnp.zeros_like, _float_data(model.g))
    if surface.exact and (len(fixed) or by_data):

        def gradient_of_g(points: Array, weights: Array) -> tuple[Array, list[Array]]:
            """The gradient of Σ w·g over these points, by the fixed variables and by the data."""
            x = jax.vmap(lambda u: space.point(surface.params, u)[:n])(points)

            def total(moving: tuple[Array, list[Array]]) -> Array:
                values, data = moving
                moved = surface._replace(model=_with_data(model, data))
                each = jax.vmap(lambda row: moved.g(jnp.concatenate([row, values])))(x)
                return (weights * each).sum()

            return surface.gradient_and_value(total, (fixed, _float_data(model.g)))[0]

        gradient_norm = unit_and_length(surface.linearise(design_point.u, True, jnp.isfinite)[1])[1]
        plain = gradient_of_g(
            design_point.u[None], jnp.where(design_point.smooth, 1 / gradient_norm, 0)[None]
        )
        still = lax.stop_gradient((surface, design_point))
        in_corner = ~design_point.smooth & jnp.isfinite(design_point.beta)
        corner = if_any(in_corner, lambda: gradient_of_g(*_corner_faces(*still)), lambda: plain)
        by_fixed, by_data = jax.tree.map(lambda a, b: jnp.where(in_corner, a, b), corner, plain)
    elif len(fixed):
        by_fixed = _differences(surface, design_point)
        by_data = jax.tree.map(lambda leaf: leaf * jnp.nan, by_data)
    else:
        by_data = jax.tree.map(lambda leaf: leaf * jnp.nan, by_data)

    through = jax.vjp(lambda v: surface_at(model, v, design_point.position).params.fixed, numbers)[
        1
    ]
    moved = through(jnp.nan_to_num(by_fixed))[0]
    unknown = through(jnp.isnan(by_fixed).astype(float))[0] != 0
    total = jnp.where(unknown, jnp.nan, _gradient_at_fixed_x(model, numbers, design_point) + moved)
    return jax.tree.map(lambda leaf: leaf + 0 * design_point.beta, (total, by_data))


def _differences(surface: Surface, design_point: SolvedDesignPoint) -> Array:
    """dβ for each constant and interval of a black box, by a step in it and a step along α."""
    params = surface.params
    counts = design_point.smooth
    noisy = design_point.noise_error > 0
    step = jnp.maximum(surface.model.step, 5 * jnp.sqrt(design_point.noise_error))
    x = surface.model.space.point(params, design_point.u)
    fixed = params.fixed
    sizes = step * jnp.where(noisy, 0.1, 1) * jnp.where(fixed == 0, 1, jnp.abs(fixed))
    sizes *= jnp.concatenate(
        [jnp.ones_like(params.constants), jnp.where(params.position > 0.5, -1, 1)]
    )
    moves = jnp.pad(jnp.diag(sizes), ((0, 0), (surface.model.space.count, 0)))
    here = surface.g(x, counts)
    gradient_norm = (
        here - surface.value(design_point.u + step * design_point.alpha, counts)
    ) / step
    shifts = (jax.vmap(lambda point: surface.g(point, counts))(x + moves) - here) / gradient_norm
    return jnp.where(jnp.abs(shifts) < 10 * design_point.noise_error, jnp.nan, shifts / sizes)


def _parts(g: PointFunction) -> tuple[list[Array | Constant], jax.tree_util.PyTreeDef]:
    return jax.tree.flatten(g, lambda part: isinstance(part, Constant))


def _is_float_data(part: Array | Constant) -> TypeGuard[Array]:
    return not isinstance(part, Constant) and jnp.issubdtype(part.dtype, jnp.floating)


def _float_data(g: PointFunction) -> list[Array]:
    """The numbers inside g that can have a derivative."""
    return list(filter(_is_float_data, _parts(g)[0]))


def _with_data(model: Model, numbers: list[Array]) -> Model:
    """With other values for the `_float_data` numbers of its g."""
    supply = iter(numbers)
    parts, structure = _parts(model.g)
    parts = [next(supply) if _is_float_data(part) else part for part in parts]
    return dataclasses.replace(model, g=jax.tree.unflatten(structure, parts))


@jax.custom_jvp
def with_implicit_derivatives(
    model: Model, numbers: Array, design_point: SolvedDesignPoint
) -> tuple[Array, Array, Array]:
    """β, u and α, with a rule that gives their derivatives by the model that they were solved for."""
    return design_point.beta, design_point.u, design_point.alpha


def _implicit_jvp(
    primals: tuple[Model, Array, SolvedDesignPoint],
    tangents: tuple[Model, Array, SolvedDesignPoint],
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    model, numbers, design_point = primals
    d_model, d_numbers, _ = tangents
    beta, u, alpha = with_implicit_derivatives(*primals)
    design_point = design_point._replace(beta=beta, u=u, alpha=alpha)
    pairs = zip(_parts(model.g)[0], _parts(d_model.g)[0], strict=True)
    d_data = [change for part, change in pairs if _is_float_data(part)]
    gradients = beta_gradient(model, numbers, design_point)
    d_beta: Any = sum(jax.tree.leaves(jax.tree.map(_dot, gradients, (d_numbers, d_data))))
    d_alpha = _alpha_tangent(model, numbers, design_point, (d_numbers, d_data), d_beta)
    return (beta, u, alpha), (d_beta, d_beta * alpha + beta * d_alpha, d_alpha)


with_implicit_derivatives.defjvp(_implicit_jvp)


def _dot(gradient: Array, change: Array) -> Array:
    return (gradient * change).sum()


def _alpha_tangent(
    model: Model,
    numbers: Array,
    design_point: SolvedDesignPoint,
    change: tuple[Array, Sequence[Array | Constant]],
    d_beta: Array,
) -> Array:
    """dα, from α = -∇G/|∇G| at u = β·α. NaN where second derivatives do not settle it."""
    if model.derivative == "differences":
        return jnp.nan * d_beta * design_point.alpha

    def downhill(u: Array, numbers: Array, data: list[Array]) -> Array:
        moved = _with_data(model, data)
        gradient = surface_at(moved, numbers, design_point.position).linearise(
            u, True, jnp.isfinite
        )[1]
        return -gradient / length(gradient)

    at = (design_point.u, numbers)
    data = _float_data(model.g)
    forced = jax.jvp(downhill, (*at, data), (d_beta * design_point.alpha, *change))[1]
    matrix = jnp.eye(len(design_point.u)) - design_point.beta * jax.jacfwd(downhill)(*at, data)
    settled = (
        design_point.smooth & ((design_point.position == 0) | (design_point.position == 1)).all()
    )
    return jnp.matmul(jnp.where(settled, jnp.linalg.inv(matrix), jnp.nan), forced)

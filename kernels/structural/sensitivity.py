"""Derivatives of the index and the design point, through the optimality conditions.

Changing a distribution leaves the failure domain where it is among the x, and only moves its image
in u. So dβ = α·du at fixed x, on any surface and with no call of g. Changing a number inside g
moves the surface, and dβ = dG / |∇G|. In a corner each face adds its own share.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import random
from jaxrel.kernels.evaluation import Constant
from jaxrel.kernels.local import quadratic
from jaxrel.kernels.lockstep import if_any
from jaxrel.kernels.structural.surface import (
    Model,
    Surface,
    by_variable,
    correlate,
    length,
    unit_and_length,
)


class Anchor(NamedTuple):
    """A solved design point. u = β·α."""

    beta: Array
    u: Array
    alpha: Array
    smooth: Array
    place: Array
    blur: Array


def surface_at(model: Model, numbers: Array, place: Array) -> Surface:
    return Surface(model, model.space.bind(numbers)._replace(place=place))


def _drift(model: Model, numbers: Array, anchor: Anchor) -> Array:
    """The gradient of α·u(x; numbers) at the design point's x."""
    space = model.space

    def carried(numbers: Array) -> Array:
        return space.point(space.bind(numbers), anchor.u)[: space.count]

    bound, (_, pull_back) = space.bind(numbers), jax.vjp(carried, numbers)
    z, weights = correlate(bound, anchor.u), by_variable(space, bound, anchor.alpha)
    rates = jax.jvp(lambda z: space.marginals(bound, z), (z,), (jnp.ones_like(z),))[1]
    return pull_back(-jnp.where(weights == 0, 0, weights / rates))[0]


def _faces(surface: Surface, anchor: Anchor) -> tuple[Array, Array]:
    """Points around a corner, and weights w with Σ w·∇G = -α there. NaN if there are none."""
    n = surface.dim
    points = anchor.u + 1e-4 * random.normal(jnp.uint64(1), (min(16 * n + 32, 256), n))
    values, slopes = jax.vmap(lambda u: surface.linearise(u, True, jnp.isfinite))(points)
    normals, steepness = jax.vmap(unit_and_length)(slopes)
    side = jnp.where(anchor.beta < 0, -1, 1)
    valid = jnp.abs(values) / steepness < 1e-2
    rows, zeros = jnp.where(valid[:, None], side * normals, 0), jnp.zeros(len(points))
    rest, weights = quadratic.solve(jnp.eye(n), side * anchor.alpha, rows, zeros, zeros)
    weights = jnp.where(weights > 0, weights / steepness, 0)
    return points, jnp.where((length(rest) < 1e-2) & valid.all(), weights, jnp.nan)


def gradient(model: Model, numbers: Array, anchor: Anchor) -> tuple[Array, Any]:
    """The derivatives of β with respect to the numbers, and to the data inside g."""
    surface, space = surface_at(model, numbers, anchor.place), model.space
    n, fixed = space.count, surface.bound.fixed
    by_fixed, by_data = jnp.zeros_like(fixed), jax.tree.map(jnp.zeros_like, inexact(model.g))
    if surface.exact and (len(fixed) or by_data):

        def push(points: Array, weights: Array) -> Any:
            x = jax.vmap(lambda u: space.point(surface.bound, u)[:n])(points)

            def total(moving: Any) -> Array:
                moved = surface._replace(model=_with_data(model, moving[1]))
                each = jax.vmap(lambda row: moved.g(jnp.concatenate([row, moving[0]])))(x)
                return (weights * each).sum()

            return surface.derive(total, (fixed, inexact(model.g)))[0]

        steepness = unit_and_length(surface.linearise(anchor.u, True, jnp.isfinite)[1])[1]
        plain = push(anchor.u[None], jnp.where(anchor.smooth, 1 / steepness, 0)[None])
        still = lax.stop_gradient((surface, anchor))
        cornered = ~anchor.smooth & jnp.isfinite(anchor.beta)
        corner = if_any(cornered, lambda: push(*_faces(*still)), lambda: plain)
        by_fixed, by_data = jax.tree.map(lambda a, b: jnp.where(cornered, a, b), corner, plain)
    elif len(fixed):
        by_fixed = _differences(surface, anchor)
        by_data = jax.tree.map(lambda leaf: leaf * jnp.nan, by_data)
    else:
        by_data = jax.tree.map(lambda leaf: leaf * jnp.nan, by_data)

    through = jax.vjp(lambda v: surface_at(model, v, anchor.place).bound.fixed, numbers)[1]
    moved = through(jnp.nan_to_num(by_fixed))[0]
    unknown = through(jnp.isnan(by_fixed).astype(float))[0] != 0
    total = jnp.where(unknown, jnp.nan, _drift(model, numbers, anchor) + moved)
    return jax.tree.map(lambda leaf: leaf + 0 * anchor.beta, (total, by_data))


def _differences(surface: Surface, anchor: Anchor) -> Array:
    """dβ for each constant and interval of a black box, by a step in it and a step along α."""
    bound, counts, noisy = surface.bound, anchor.smooth, anchor.blur > 0
    step = jnp.maximum(surface.model.step, 5 * jnp.sqrt(anchor.blur))
    x, fixed = surface.model.space.point(bound, anchor.u), bound.fixed
    sizes = step * jnp.where(noisy, 0.1, 1) * jnp.where(fixed == 0, 1, jnp.abs(fixed))
    sizes *= jnp.concatenate([jnp.ones_like(bound.constants), jnp.where(bound.place > 0.5, -1, 1)])
    moves = jnp.pad(jnp.diag(sizes), ((0, 0), (surface.model.space.count, 0)))
    here = surface.g(x, counts)
    steepness = (here - surface.value(anchor.u + step * anchor.alpha, counts)) / step
    shifts = (jax.vmap(lambda point: surface.g(point, counts))(x + moves) - here) / steepness
    return jnp.where(jnp.abs(shifts) < 10 * anchor.blur, jnp.nan, shifts / sizes)


def _parts(g: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(g, lambda part: isinstance(part, Constant))


def _is_inexact(part: Any) -> bool:
    return not isinstance(part, Constant) and jnp.issubdtype(part.dtype, jnp.floating)


def inexact(g: Any) -> list[Array]:
    """The numbers inside g that can have a derivative."""
    return list(filter(_is_inexact, _parts(g)[0]))


def _with_data(model: Model, numbers: list[Array]) -> Model:
    """With other values for the `inexact` numbers of its g."""
    supply, (parts, structure) = iter(numbers), _parts(model.g)
    parts = [next(supply) if _is_inexact(part) else part for part in parts]
    return dataclasses.replace(model, g=jax.tree.unflatten(structure, parts))


@jax.custom_jvp
def attach(model: Model, numbers: Array, anchor: Anchor) -> tuple[Array, Array, Array]:
    """β, u and α, as functions of the model that they were solved for."""
    return anchor.beta, anchor.u, anchor.alpha


def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (model, numbers, anchor), d_numbers = primals, tangents[1]
    beta, u, alpha = attach(*primals)
    anchor = anchor._replace(beta=beta, u=u, alpha=alpha)
    pairs = zip(_parts(model.g)[0], _parts(tangents[0].g)[0], strict=True)
    d_data = [change for part, change in pairs if _is_inexact(part)]
    slopes = gradient(model, numbers, anchor)
    d_beta: Any = sum(jax.tree.leaves(jax.tree.map(_weighed, slopes, (d_numbers, d_data))))
    d_alpha = _turning(model, numbers, anchor, (d_numbers, d_data), d_beta)
    return (beta, u, alpha), (d_beta, d_beta * alpha + beta * d_alpha, d_alpha)


attach.defjvp(_attach_jvp)


def _weighed(slope: Array, change: Array) -> Array:
    return (slope * change).sum()


def _turning(model: Model, numbers: Array, anchor: Anchor, change: Any, d_beta: Array) -> Array:
    """dα, from α = -∇G/|∇G| at u = β·α. NaN where second derivatives do not settle it."""
    if model.derivative == "differences":
        return jnp.nan * d_beta * anchor.alpha

    def downhill(u: Array, numbers: Array, data: list[Array]) -> Array:
        moved = _with_data(model, data)
        slope = surface_at(moved, numbers, anchor.place).linearise(u, True, jnp.isfinite)[1]
        return -slope / length(slope)

    at, data = (anchor.u, numbers), inexact(model.g)
    forced = jax.jvp(downhill, (*at, data), (d_beta * anchor.alpha, *change))[1]
    matrix = jnp.eye(len(anchor.u)) - anchor.beta * jax.jacfwd(downhill)(*at, data)
    settled = anchor.smooth & ((anchor.place == 0) | (anchor.place == 1)).all()
    return jnp.matmul(jnp.where(settled, jnp.linalg.inv(matrix), jnp.nan), forced)

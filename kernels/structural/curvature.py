"""Principal curvatures at a design point, positive where the surface bends away from the origin."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels.structural.surface import Surface, unit_and_length
from jaxrel.kernels.types import ArrayModule


class Paraboloid(NamedTuple):
    curvatures: Array
    misfit: Array  # how far the surface strays from the paraboloid where the probability lies
    calls: Array


def _tangents(outward: Array) -> Array:
    """Rows that are orthonormal and across ``outward``, from Householder's reflection."""
    v = outward.at[0].add(jnp.where(outward[0] < 0, -1, 1))
    return (jnp.eye(len(v)) - 2 * jnp.outer(v, v) / (v @ v))[1:]


def second_difference_step(xp: ArrayModule, least: float, noise_error: Array) -> Array:
    """The step of second differences, where noise moves the surface by ``noise_error``."""
    return xp.maximum(least**0.5, xp.minimum(4 * noise_error**0.25, 1))


def _hessian_by_differences(
    surface: Surface, u: Array, outward: Array, basis: Array, step: Array, active: Array
) -> tuple[Array, Array, int]:
    """The Hessian in the tangent plane, how fast G falls along ``outward``, and the calls."""
    m = len(basis)
    rows, columns = np.tril_indices(m)
    moves = jnp.vstack([outward, (basis[rows] + basis[columns]) / 2]) * step
    values = surface.columns(jnp.vstack([u, u + moves, u - moves]).T, active)
    ahead, behind = values[1:].reshape(2, -1)
    bends = jnp.zeros((m, m)).at[rows, columns].set((ahead + behind - 2 * values[0])[1:] / step**2)
    own = jnp.diag(bends)
    hessian = 2 * (bends + bends.T - jnp.diag(own)) - (own[:, None] + own) / 2
    return hessian, (behind[0] - ahead[0]) / (2 * step), len(values)


def second_derivatives(surface: Surface, u: Array, outward: Array) -> tuple[Array, Array]:
    """The Hessian of an exact G, and how fast G falls along ``outward``."""
    hessian, gradient = jax.jacfwd(
        lambda u: (surface.linearise(u, True, jnp.isfinite)[1],) * 2, has_aux=True
    )(u)
    normal, gradient_norm = unit_and_length(gradient)
    return hessian, -gradient_norm * (normal @ outward)


def fit(
    surface: Surface,
    u: Array,
    outward: Array,
    noise_error: Array,
    derivatives: tuple[Array, Array] | None,
    active: Array,
) -> Paraboloid:
    """Fit the paraboloid, and try it one or two deviations out along each principal axis.

    Without the `second_derivatives`, it takes differences.
    """
    basis = _tangents(outward)
    if derivatives is not None:
        hessian = basis @ derivatives[0] @ basis.T
        fall = derivatives[1]
        calls = 1
    else:
        step = second_difference_step(jnp, surface.model.step, noise_error)
        hessian, fall, calls = _hessian_by_differences(surface, u, outward, basis, step, active)
    if not len(basis):
        return Paraboloid(jnp.zeros(0), jnp.zeros(()), active * calls)
    curvatures, axes = jnp.linalg.eigh(hessian / fall)
    beta = u @ outward
    spread = 1.5 / jnp.sqrt(jnp.maximum(1 + beta * curvatures, 1))
    across = spread[:, None] * (axes.T @ basis)
    rise = curvatures * spread**2 / 2
    points = u + jnp.vstack([across, -across]) + jnp.tile(rise, 2)[:, None] * outward
    counts = active & jnp.isfinite(points).all(axis=1)
    # The probability behind a surface falls by the factor exp(-β·shift).
    shifts = (surface.columns(points.T, counts) / fall).reshape(2, -1).mean(axis=0)
    return Paraboloid(curvatures, (1 + beta) * jnp.abs(shifts).max(), active * calls + counts.sum())

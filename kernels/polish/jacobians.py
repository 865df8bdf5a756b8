"""The Jacobians of a problem's functions at some points, by autodiff or by finite differences."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels.local import sqp
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search, examine, tolerances_of

DIFFERENCES = "differences"
# An infinite derivative at a bound counts as this many times the function's largest finite one.
_STEEP = 100
# The large terms of a balance may cancel in its gradient too, which then hides how coarsely it is
# rounded. So an equality's margin is at least this share of its tolerance, up to a limit.
_EQUALITY_SHARE, _EQUALITY_MARGIN = 1e-6, 1e-10


class Linearisation(NamedTuple):
    """Evaluated points with their Jacobians, one for each chain."""

    members: Members
    points: sqp.Point
    defined: Array  # whether every derivative that is not at a bound was finite


def spacings(dtype: jnp.dtype) -> np.ndarray:
    """Steps for differences, in widths of the box: for exact, for rounded and for rough functions."""
    return float(jnp.finfo(dtype).eps) ** np.array([0.5, 0.33, 0.2], dtype)


def _by_differences(
    search: Search, points: Array, free: np.ndarray, spacing: Array, others: Array
) -> tuple[Members, Array, Array, Search]:
    chains, dim = points.shape
    along = np.eye(dim, dtype=bool)[free]
    size = jnp.maximum(
        spacing[:, None] * search.width, spacings(points.dtype)[0] ** 1.5 * jnp.abs(points)
    )
    moved = jnp.where(
        search.upper - points >= jnp.minimum(size, points - search.lower),
        points + size,
        points - size,
    )
    moved = jnp.clip(moved, search.lower, search.upper)
    probes = jnp.where(along, moved[:, None], points[:, None]).reshape(-1, dim)
    found, search = examine(search, jnp.concatenate([points, probes, others]))
    values = jnp.column_stack([found.members.cost, found.residuals])
    changes = (
        values[chains : chains + len(probes)].reshape(chains, len(free), -1) - values[:chains, None]
    )
    quotients = jnp.swapaxes(changes, 1, 2) / (moved - points)[:, None, free]
    # A probe that failed says nothing of how steep the function is.
    quotients = jnp.where(jnp.isfinite(quotients), quotients, jnp.nan)
    jacobian = jnp.zeros((*quotients.shape[:2], dim), quotients.dtype).at[..., free].set(quotients)
    return found.members.take(slice(chains)), values[:chains], jacobian, search


def _finite_linearisation(
    search: Search, free: np.ndarray, x: Array, values: Array, jacobian: Array
) -> tuple[sqp.Point, Array]:
    """An infinite derivative at a bound becomes a steep one, and any other that is not finite 0."""
    finite, at_bound = jnp.isfinite(jacobian), (x <= search.lower) | (x >= search.upper)
    largest = jnp.abs(jnp.where(finite, jacobian * search.width, 0))[:, free].max(axis=1)
    size = jnp.maximum(largest, jnp.abs(values))
    steep = (
        _STEEP
        * jnp.where(size > 0, size, 1)[:, None]
        / jnp.where(search.width > 0, search.width, 1)
    )
    stand_in = jnp.where(at_bound & jnp.isinf(jacobian), jnp.sign(jacobian) * steep, 0)
    point = sqp.linearised(x, values, jnp.where(finite, jacobian, stand_in), free, search.width)
    return point, (finite | at_bound)[:, free].all()


def measure(
    search: Search, points: Array, free: np.ndarray, mode: str, spacing: Array, others: Array
) -> tuple[Linearisation, Search]:
    """Evaluate ``points`` with their Jacobians. Differences evaluate the ``others`` in the same batch."""
    if mode == DIFFERENCES:
        members, values, jacobian, search = _by_differences(search, points, free, spacing, others)
    else:
        found, search = examine(search, points, derivative=mode)
        assert found.jacobian is not None
        members, jacobian = found.members, found.jacobian
        values = jnp.column_stack([members.cost, found.residuals])
    linearise = functools.partial(_finite_linearisation, search, free)
    linear, defined = jax.vmap(linearise)(members.x, values, jacobian)
    least = jnp.minimum(_EQUALITY_SHARE * tolerances_of(search), _EQUALITY_MARGIN)
    linear = linear._replace(margins=jnp.maximum(linear.margins, least))
    return Linearisation(members, linear, defined), search

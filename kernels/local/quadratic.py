"""Small convex quadratic programs, by principal pivoting on their multipliers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels.lockstep import select, while_any


class _Tableau(NamedTuple):
    table: Array
    values: Array  # the multiplier of each row that binds, and the slack of each other
    binds: Array
    entering: Array  # the row whose multiplier grows, or -1 once no row is broken
    pivots: Array


def solve(
    inverse: Array, gradient: Array, rows: Array, limits: Array, guess: Array
) -> tuple[Array, Array]:
    """Minimise ½·dᵀ·B·d + gradient·d with rows·d <= limits. Return d and the multipliers.

    ``inverse`` is B⁻¹. The multipliers λ >= 0 and the slacks w >= 0 obey w = q + M·λ, and one of
    each pair is 0. As in Goldfarb and Idnani (1983), the multiplier of the most broken row grows
    until that row is met, and a row whose multiplier reaches 0 on the way is released. A slight
    pull toward the multipliers ``guess`` keeps M definite, so that contradictory rows give a
    compromise, and costs no accuracy once the multipliers have settled. A zero row is ignored.
    """
    eps, size = float(jnp.finfo(gradient.dtype).eps), len(limits)
    pulled = jnp.matmul(rows, inverse, precision="highest")
    norms = (pulled * rows).sum(axis=1)
    scale = jnp.where(norms > 0, lax.rsqrt(norms), 0)
    pull, index = eps**0.7, jnp.arange(size)
    matrix = scale[:, None] * jnp.matmul(pulled, rows.T, precision="highest") * scale
    slack = (limits + (pulled * gradient).sum(axis=1)) * scale - pull * guess * jnp.sqrt(norms)
    slack = jnp.where(norms > 0, slack, 1)

    most_pivots = 3 * size

    def worst(values: Array, binds: Array) -> Array:
        broken = jnp.where(binds, 0, values)
        return jnp.where(broken.min() < 0, broken.argmin(), -1)

    def pivot(tableau: _Tableau) -> _Tableau:
        table, values, binds, entering, pivots = tableau
        rates = table[:, entering]
        blocks = (binds & (rates < 0)) | (index == entering)
        k = jnp.where(blocks, -values / rates, jnp.inf).argmin()
        chosen = index == k
        column = jnp.where(chosen, 1, table[:, k]) / table[k, k]
        row = jnp.where(chosen, -1, table[k])
        table = jnp.where(chosen[:, None] | chosen, 0, table) - column[:, None] * row
        values, binds = jnp.where(chosen, 0, values) - column * values[k], binds ^ chosen
        entering = jnp.where(k == entering, worst(values, binds), entering)
        return _Tableau(table, values, binds, entering, pivots + 1)

    def unfinished(tableau: _Tableau) -> Array:
        return (tableau.entering >= 0) & (tableau.pivots < most_pivots)

    table, none = matrix + pull * jnp.eye(size, dtype=matrix.dtype), jnp.zeros(size, bool)
    start = _Tableau(table, slack, none, worst(slack, none), jnp.int32(0))
    _, values, binds, *_ = while_any(
        unfinished, lambda now: select(unfinished(now), pivot(now), now), start, most_pivots
    )
    multipliers = jnp.where(binds, jnp.maximum(values, 0) * scale, 0)
    force = gradient + (multipliers[:, None] * rows).sum(axis=0)
    return -(inverse * force).sum(axis=1), multipliers

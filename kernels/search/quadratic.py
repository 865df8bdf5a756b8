"""Small convex quadratic programs, by principal pivoting on their multipliers."""

import jax.numpy as jnp
from jax import Array, lax


def solve(
    inverse: Array, gradient: Array, rows: Array, limits: Array, guess: Array
) -> tuple[Array, Array]:
    """Minimise ½·dᵀ·B·d + gradient·d with rows·d <= limits. Return d and the multipliers.

    ``inverse`` is B⁻¹. The multipliers λ >= 0 and the slacks w >= 0 obey w = q + M·λ, and one of
    each pair is 0. Each pivot exchanges the pair whose free member is most negative. A slight pull
    toward the multipliers ``guess`` keeps M definite, so that dependent or contradictory rows give
    a compromise, and costs no accuracy once the multipliers have settled. A zero row is ignored.
    """
    eps, size = float(jnp.finfo(gradient.dtype).eps), len(limits)
    pulled = jnp.matmul(rows, inverse, precision="highest")
    norms = (pulled * rows).sum(axis=1)
    scale = jnp.where(norms > 0, lax.rsqrt(norms), 0)
    pull, index = eps**0.7, jnp.arange(size)
    matrix = scale[:, None] * jnp.matmul(pulled, rows.T, precision="highest") * scale
    slack = (limits + (pulled * gradient).sum(axis=1)) * scale - pull * guess * jnp.sqrt(norms)
    slack = jnp.where(norms > 0, slack, 1)

    def unsolved(carry: tuple[Array, ...]) -> Array:
        return (carry[1].min() < 0) & (carry[3] < 2 * size)

    def pivot(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        table, values, binds, turn = carry
        k = values.argmin()
        chosen, column = index == k, table[:, k] / table[k, k]
        column = jnp.where(chosen, 1 / table[k, k], column)
        row = jnp.where(chosen, -1, table[k])
        table = jnp.where(chosen[:, None] | chosen, 0, table) - column[:, None] * row
        return table, jnp.where(chosen, 0, values) - column * values[k], binds ^ chosen, turn + 1

    table = matrix + pull * jnp.eye(size, dtype=matrix.dtype)
    start: tuple[Array, ...] = (table, slack, jnp.zeros(size, bool), jnp.int32(0))
    _, values, binds, _ = lax.while_loop(unsolved, pivot, start)
    multipliers = jnp.where(binds, jnp.maximum(values, 0) * scale, 0)
    force = gradient + (multipliers[:, None] * rows).sum(axis=0)
    return -(inverse * force).sum(axis=1), multipliers

"""A variable's support, distribution function, density and quantiles, from its map x(z) alone.

With z(x) the inverse of the map, F(x) = Φ(z) and f(x) = φ(z) / x'(z). So they are as accurate in the
tails as the map is, and they describe the very variable that the analyses use.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels.structural import derived, marginals, tails
from jaxrel.kernels.structural.marginals import Parameters
from jaxrel.kernels.structural.roots import solve_bracketed

Transform = Callable[..., Array]
# Beyond `tails.FURTHEST` only logarithms are left to compute, for the maps that go on so far.
_REMOTE = 1e4
_FROM_LOC = (
    marginals.lognormal,
    marginals.weibull,
    marginals.exponential,
    marginals.gamma,
    marginals.rayleigh,
)
_BETWEEN_BOUNDS = (marginals.uniform, marginals.beta, marginals.truncated_normal)
_UNBOUNDED = (marginals.normal, marginals.gumbel, marginals.gumbel_min, marginals.student)


def support(transform: Transform, natives: Parameters) -> tuple[Array, Array]:
    """The least and the greatest value. Either may be infinite."""
    endless = jnp.full(jnp.broadcast_shapes(*map(jnp.shape, natives)), jnp.inf)
    if isinstance(transform, derived.Cut):
        low, high = support(transform.base, natives[:-4])
        return jnp.maximum(low, natives[-4]), jnp.minimum(high, natives[-3])
    if isinstance(transform, derived.Largest):
        return support(transform.base, natives[:-1])
    if isinstance(transform, derived.Table):
        loc, scale, row = natives
        table = np.frombuffer(transform.content).reshape(-1, 4 * transform.nodes + 2)
        ends = jnp.asarray(table[:, :2])[row.astype(int)]
        return loc + scale * ends[..., 0], loc + scale * ends[..., 1]
    if transform in _UNBOUNDED:
        return -endless, endless
    if transform in _FROM_LOC:
        return natives[-1], endless
    if transform in _BETWEEN_BOUNDS:
        return natives[-2], natives[-1]
    if transform is marginals.triangular:
        return natives[0], natives[2]
    if transform is marginals.extreme_value:
        xi, loc, scale = natives
        end = loc - scale / jnp.where(xi == 0, 1, xi)
        return jnp.where(xi > 0, end, -endless), jnp.where(xi < 0, end, endless)
    low, high = (transform(side, *lax.stop_gradient(natives)) for side in (-endless, endless))
    return jnp.where(jnp.isnan(low), -endless, low), jnp.where(jnp.isnan(high), endless, high)


def _score_within(transform: Transform, natives: Parameters, x: Array) -> tuple[Array, Array]:
    """z(x) and 0. Where x is out of the map's reach, they are 0 and ±∞, or NaN if x is."""
    x, *each = jnp.broadcast_arrays(x, *natives)
    low, high = support(transform, natives)
    # One call serves all the marks, as some maps take long to compile.
    marks = jnp.array([-_REMOTE, -tails.FURTHEST, 0, tails.FURTHEST, _REMOTE])
    shape = jnp.broadcast_shapes(*map(jnp.shape, natives))
    marks = jnp.broadcast_to(marks.reshape(-1, *[1] * len(shape)), (len(marks), *shape))
    least, first, median, last, most = transform(marks, *lax.stop_gradient(natives))
    under = (x <= low) | ((x < first) & ~(x > least))
    over = (x >= high) | ((x > last) & ~(x < most))
    unknown = jnp.isnan(x) | jnp.isnan(median)
    outside = jnp.where(unknown, jnp.nan, jnp.where(under, -jnp.inf, jnp.where(over, jnp.inf, 0)))
    wanted = jnp.where(outside == 0, x, median)
    side = jnp.where(wanted < median, -1.0, 1.0)
    far = (wanted < first) | (wanted > last)
    inner = side * jnp.where(far, tails.FURTHEST, 0)
    outer = side * jnp.where(far, _REMOTE, tails.FURTHEST)

    def miss(z: Array) -> Array:
        value = transform(z, *each) - wanted
        return jnp.where(jnp.isnan(value), side * jnp.inf, value)  # a user's map may give out

    bracket = jnp.minimum(inner, outer), jnp.maximum(inner, outer)
    return solve_bracketed(miss, *bracket, inner, halvings=8), outside


def normal_score(transform: Transform, natives: Parameters, x: Array) -> Array:
    """Φ⁻¹(F(x))."""
    z, outside = _score_within(transform, natives, x)
    return jnp.where(outside == 0, z, outside)


def log_density(transform: Transform, natives: Parameters, x: Array) -> Array:
    """ln f(x). At an end of the support it is the limit from inside."""
    z, outside = _score_within(transform, natives, x)
    low, high = support(transform, natives)
    at_end = ((x == low) | (x == high)) & jnp.isfinite(x) & ~jnp.isnan(outside)
    # The limit shows in whether the density still changes between two points close to that end.
    side = jnp.where(x == low, -1.0, 1.0)
    both = jnp.stack([jnp.where(at_end, 8 * side, z), jnp.where(at_end, 7 * side, z)])
    values, slopes = jax.jvp(lambda z: transform(z, *natives), (both,), (jnp.ones_like(both),))
    here, inward = tails.log_density(both) - jnp.log(slopes)
    limit = jnp.where(here > inward, jnp.inf, -jnp.inf)
    limit = jnp.where(jnp.abs(here - inward) < 1e-5, here, limit)
    # The map jumps over a gap in the support.
    in_gap = jnp.abs(values[0] - x) > 1e-7 * slopes[0] + 1e-12 * jnp.abs(x)
    inside = jnp.where((outside == 0) & ~in_gap, here, -jnp.inf)
    return jnp.where(jnp.isnan(outside), jnp.nan, jnp.where(at_end, limit, inside))


def value_at(transform: Transform, natives: Parameters, z: Array) -> Array:
    """x(z), which is an end of the support for an infinite z."""
    low, high = support(transform, natives)
    z, *each = jnp.broadcast_arrays(z, *natives)
    x = transform(jnp.where(jnp.isfinite(z), z, 0), *each)
    x = jnp.where(jnp.isnan(z), jnp.nan, x)
    return jnp.where(jnp.isinf(z) & ~jnp.isnan(x), jnp.where(z < 0, low, high), x)


def standard_quantile(p: Array) -> Array:
    """Φ⁻¹(p), which is NaN unless p is from 0 to 1."""
    from jax.scipy.special import ndtri  # slow to import, and only a traced p needs it

    return jnp.where((p >= 0) & (p <= 1), ndtri(p), jnp.nan)

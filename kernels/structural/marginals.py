"""Each family's map x(z) from a standard normal z, and its native parameters from its moments.

A map takes z and then the native parameters. It must be elementwise, increasing in z, and
differentiable in every argument. It must also stay accurate out to |z| = 37, so it works from
`log_cdf` and `log_log_cdf`, never from 1 - Φ(z). The upper tail's logarithm is ``log_cdf(-z)``.

A stored study may recognise a variable by the names of these functions, so the names must stay.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels.structural import quantiles, tails
from jaxrel.kernels.structural.tails import cdf, log_cdf, log_log_cdf

Parameters = tuple[Array, ...]
_GUMBEL_SCALE = math.sqrt(6) / math.pi
_ZETAS = (1.6449340668482264, 1.2020569031595942, 1.0823232337111381, 1.03692775514337)  # ζ(2) on


def as_given(*parameters: Array) -> Parameters:  # for parameters that are native already
    return parameters


def normal(z: Array, mean: Array, std: Array) -> Array:
    return mean + std * z


def lognormal(z: Array, mu: Array, sigma: Array, loc: Array) -> Array:
    return loc + jnp.exp(mu + sigma * z)


def lognormal_from_moments(mean: Array, std: Array, loc: Array) -> Parameters:
    variance = jnp.log1p((std / (mean - loc)) ** 2)
    return jnp.log(mean - loc) - variance / 2, jnp.sqrt(variance), loc


def gumbel(z: Array, loc: Array, scale: Array) -> Array:
    return loc - scale * log_log_cdf(z)


def gumbel_from_moments(mean: Array, std: Array) -> Parameters:
    return mean - np.euler_gamma * _GUMBEL_SCALE * std, _GUMBEL_SCALE * std


def gumbel_min(z: Array, loc: Array, scale: Array) -> Array:
    return loc + scale * log_log_cdf(-z)


def gumbel_min_from_moments(mean: Array, std: Array) -> Parameters:
    return mean + np.euler_gamma * _GUMBEL_SCALE * std, _GUMBEL_SCALE * std


def weibull(z: Array, shape: Array, scale: Array, loc: Array) -> Array:
    return loc + scale * jnp.exp(log_log_cdf(-z) / shape)


def weibull_from_moments(mean: Array, std: Array, loc: Array) -> Parameters:
    """Solve Γ(1 + 2t) / Γ(1 + t)² = 1 + (std / mean)² for t = 1 / shape, in logarithms."""
    wanted = jnp.log(jnp.log1p((std / (mean - loc)) ** 2))

    def excess(log_t: Array) -> Array:
        t = jnp.exp(log_t)
        # For a small t the two log-gammas cancel, and their series does not.
        series = sum((-t) ** k * zeta * (2**k - 2) / k for k, zeta in enumerate(_ZETAS, 2))
        return jnp.log(jnp.where(t < 2e-3, series, lax.lgamma(1 + 2 * t) - 2 * lax.lgamma(1 + t)))

    t = jnp.exp(tails.solve_monotone(lambda s: excess(s) - wanted, wanted / 2, -60.0, 6.0))
    return 1 / t, (mean - loc) * jnp.exp(-lax.lgamma(1 + t)), loc


def exponential(z: Array, scale: Array, loc: Array) -> Array:
    return loc - scale * log_cdf(-z)


def exponential_from_mean(mean: Array, loc: Array) -> Parameters:
    return mean - loc, loc


def exponential_from_rate(rate: Array, loc: Array) -> Parameters:
    return 1 / rate, loc


def gamma(z: Array, shape: Array, scale: Array, loc: Array) -> Array:
    return loc + scale * jnp.exp(quantiles.log_gamma(z, shape))


def gamma_from_moments(mean: Array, std: Array, loc: Array) -> Parameters:
    return ((mean - loc) / std) ** 2, std**2 / (mean - loc), loc


def _from_nearer_end(side: Array, share: Array, lower: Array, upper: Array) -> Array:
    """The point a ``share`` of the width from one end. Measuring from the nearer keeps its digits."""
    return jnp.where(side > 0, upper - (upper - lower) * share, lower + (upper - lower) * share)


def uniform(z: Array, lower: Array, upper: Array) -> Array:
    return _from_nearer_end(z, cdf(jnp.where(z > 0, -z, z)), lower, upper)


def uniform_from_moments(mean: Array, std: Array) -> Parameters:
    return mean - math.sqrt(3) * std, mean + math.sqrt(3) * std


def beta(z: Array, a: Array, b: Array, lower: Array, upper: Array) -> Array:
    s = quantiles.logit_beta(z, a, b)
    return _from_nearer_end(s, jax.nn.sigmoid(jnp.where(s > 0, -s, s)), lower, upper)


def beta_from_moments(mean: Array, std: Array, lower: Array, upper: Array) -> Parameters:
    share, total = (mean - lower) / (upper - lower), (mean - lower) * (upper - mean) / std**2 - 1
    return share * total, (1 - share) * total, lower, upper


def rayleigh(z: Array, scale: Array, loc: Array) -> Array:
    return loc + math.sqrt(2) * scale * jnp.exp(log_log_cdf(-z) / 2)


def rayleigh_from_mean(mean: Array, loc: Array) -> Parameters:
    return (mean - loc) * math.sqrt(2 / math.pi), loc


def student(z: Array, df: Array, loc: Array, scale: Array) -> Array:
    """By Cacoullos's (1965) identity with a symmetric beta variable."""
    return loc + scale * jnp.sqrt(df) * jnp.sinh(quantiles.logit_beta(z, df / 2, df / 2) / 2)


def student_from_moments(df: Array, mean: Array, std: Array) -> Parameters:
    return df, mean, std * jnp.sqrt(1 - 2 / df)


def triangular(z: Array, lower: Array, mode: Array, upper: Array) -> Array:
    width = upper - lower
    rising = jnp.where(z < 0, cdf(z) * width < mode - lower, cdf(-z) * width > upper - mode)
    flank = jnp.where(rising, mode - lower, upper - mode)
    inward = jnp.sqrt(flank * width) * jnp.exp(log_cdf(jnp.where(rising, z, -z)) / 2)
    return jnp.where(rising, lower + inward, upper - inward)


def _expm1_over(xi: Array, t: Array) -> Array:
    """(exp(ξ·t) - 1) / ξ, which is t at ξ = 0."""
    small = jnp.abs(xi * t) < 1e-5
    series = t * (1 + xi * t / 2 * (1 + xi * t / 3))
    return jnp.where(small, series, jnp.expm1(xi * t) / jnp.where(small, 1, xi))


def extreme_value(z: Array, xi: Array, loc: Array, scale: Array) -> Array:
    return loc + scale * _expm1_over(xi, -log_log_cdf(z))


def extreme_value_from_moments(xi: Array, mean: Array, std: Array) -> Parameters:
    """From ln Γ(1 - ξ) / ξ and (ln Γ(1 - 2ξ) - 2·ln Γ(1 - ξ)) / ξ², by their series near 0."""
    small = jnp.abs(xi) < 2e-3
    safe, terms = jnp.where(small, 0.1, xi), list(enumerate(_ZETAS, 2))
    first = np.euler_gamma + sum(zeta * xi ** (k - 1) / k for k, zeta in terms)
    second = sum(zeta * xi ** (k - 2) * (2**k - 2) / k for k, zeta in terms)
    once, twice = lax.lgamma(1 - safe), lax.lgamma(1 - 2 * safe)
    first = jnp.where(small, first, once / safe)
    second = jnp.where(small, second, (twice - 2 * once) / safe**2)
    scale = std * jnp.exp(-xi * first) * lax.rsqrt(_expm1_over(xi**2, second))
    return xi, mean - scale * _expm1_over(xi, first), scale


def _standardise(bound: Array, loc: Array, scale: Array) -> Array:
    """An infinite bound becomes a remote one, which keeps derivatives finite."""
    finite = jnp.isfinite(bound)
    remote = jnp.where(bound > 0, 1e3, -1e3).astype(bound.dtype)
    return jnp.where(finite, (jnp.where(finite, bound, 0) - loc) / scale, remote)


def _inverse_log_cdf(level: Array) -> Array:
    """The z with ln Φ(z) = ``level`` ≤ ln ½, by Newton's method from Hastings's approximation."""

    def newton(_: Array, y: Array) -> Array:
        reached = log_cdf(y)
        return y - (reached - level) * jnp.exp(reached - tails.log_density(y))

    t = jnp.sqrt(-2 * lax.stop_gradient(level))
    above = 2.515517 + t * (0.802853 + t * 0.010328)
    below = 1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    return lax.fori_loop(0, 3, newton, above / below - t)


def normal_with_tails(left: Array, right: Array) -> Array:
    """The standard normal value with these logarithms of the probability below it and above it."""
    return jnp.where(left < right, 1, -1) * _inverse_log_cdf(jnp.where(left < right, left, right))


def truncated_normal(z: Array, loc: Array, scale: Array, lower: Array, upper: Array) -> Array:
    a, b = _standardise(lower, loc, scale), _standardise(upper, loc, scale)
    below_a, below_b, above_a, above_b = log_cdf(jnp.stack([a, b, -a, -b]))
    tail = log_cdf(jnp.where(z > 0, -z, z))
    rest = jnp.log1p(-jnp.exp(tail))
    below, above = jnp.where(z > 0, rest, tail), jnp.where(z > 0, tail, rest)
    left = jnp.logaddexp(below_a + above, below_b + below)
    right = jnp.logaddexp(above_a + above, above_b + below)
    y = normal_with_tails(left, right)

    # Close to a bound, the distance from it would be lost in y. A series keeps it.
    edge, bound = jnp.where(z > 0, -b, a), jnp.where(z > 0, upper, lower)
    inner, outer = jnp.where(a > 0, above_a, below_b), jnp.where(a > 0, above_b, below_a)
    mass = inner + jnp.log(-jnp.expm1(outer - inner))
    gap = jnp.exp(jnp.minimum(tail + mass - tails.log_density(edge), 0))
    close = gap * (1 + jnp.abs(edge)) < 1e-4
    inward = scale * gap * (1 + gap * (edge / 2 + gap * (1 + 2 * edge**2) / 6))
    return jnp.where(close, bound + jnp.where(z > 0, -inward, inward), loc + scale * y)


def truncated_normal_from_moments(
    mean: Array, std: Array, lower: Array, upper: Array
) -> Parameters:
    """Fit the density exp(p·t + q·t²) of t = (x - mean) / std. NaN if no q < 0 fits.

    The fit is a convex problem, so Newton's method solves it.
    """
    a, b = (jnp.clip(_standardise(side, mean, std), -45, 45) for side in (lower, upper))
    nodes, widths = np.polynomial.legendre.leggauss(208)
    t = ((a + b)[..., None] + (b - a)[..., None] * nodes) / 2

    def newton(_: Array, fit: tuple[Array, ...]) -> tuple[Array, ...]:
        p, q, _ = fit
        weights = jax.nn.softmax(p[..., None] * t + q[..., None] * t * t + np.log(widths))
        m1, m2, m3, m4 = ((weights * t**power).sum(axis=-1) for power in (1, 2, 3, 4))
        pp, pq, qq = m2 - m1 * m1, m3 - m1 * m2, m4 - m2 * m2
        dp, dq = jnp.stack([qq * m1 - pq * (m2 - 1), pp * (m2 - 1) - pq * m1]) / (pp * qq - pq**2)
        share = 1 / jnp.maximum(1, 1.25 * dq / q)
        return p - share * dp, q - share * dq, jnp.abs(m1) + jnp.abs(m2 - 1)

    zero = jnp.zeros_like(a)
    p, q, miss = lax.fori_loop(0, 25, newton, (zero, zero - 0.5, zero))
    q = jnp.where(miss < 1e-10, q, jnp.nan)
    return mean - std * p / (2 * q), std * lax.rsqrt(-2 * q), lower, upper

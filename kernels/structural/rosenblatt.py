"""Each copula's map from independent standard normals w to the normal scores z of its variables.

It inverts Rosenblatt's (1952) transform: Φ(w_k) is the distribution function of variable k, given
those before it. So z_1 = w_1, and the Jacobian is lower triangular.

A probability p is held as its *level* ln(-ln p), which keeps the digits of both p and 1 - p. Other
positive quantities are held as logarithms, so nothing underflows or cancels out to |w| = 37.

An Archimedean copula is ψ(t_1 + ... + t_n), with u_k = ψ(t_k). Given m variables whose t add up to S,
the next has the distribution function ψ⁽ᵐ⁾(S + t) / ψ⁽ᵐ⁾(S), where ψ⁽ᵐ⁾ is the m-th derivative.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels.structural import marginals, quantiles, tails
from jaxrel.kernels.structural.roots import solve_bracketed

# Below e to the minus this, x, ln(1 + x) and exp(x) - 1 are the same double.
_NEGLIGIBLE = 40.0
_LN_2 = math.log(2)


def _log_complement(level: Array) -> Array:
    """ln(1 - p) from the level of p, which is ln(1 - exp(-x)) from ln x."""
    x = jnp.exp(jnp.clip(level, -_NEGLIGIBLE, 10))
    small = jnp.log(-jnp.expm1(-x))
    large = jnp.log1p(-jnp.exp(-jnp.where(x < _LN_2, 1, x)))
    return jnp.where(level < -_NEGLIGIBLE, level, jnp.where(x < _LN_2, small, large))


def _level_of_complement(level: Array) -> Array:
    """The level of 1 - p from that of p."""
    far = level > math.log(_NEGLIGIBLE)
    near = jnp.log(-_log_complement(jnp.where(far, 0, level)))
    return jnp.where(far, -jnp.exp(jnp.where(far, level, 0)), near)


def _log_expm1(log_x: Array) -> Array:
    """ln(exp(x) - 1)."""
    return jnp.exp(log_x) + _log_complement(log_x)


def _log_log1p(log_x: Array) -> Array:
    """ln(ln(1 + x))."""
    tiny = log_x < -_NEGLIGIBLE
    return jnp.where(tiny, log_x, jnp.log(jnp.logaddexp(0, jnp.where(tiny, 0, log_x))))


def _with_first(w: Array, levels: Array) -> Array:
    """The scores of a group, from the ``levels`` of all but its first variable."""
    return jnp.append(w[0], marginals.normal_with_tails(-jnp.exp(levels), _log_complement(levels)))


def _log_or_least(x: Array) -> Array:
    """ln x. For 0 it is a number so low that its exponential is 0, which keeps derivatives finite."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), -1e6)


def _log_decay(log_weights: Array, rates: Array, log_x: Array) -> Array:
    """ln(-ln Σ p·exp(-rate·x)), for weights p that add up to 1 and rates that are not negative."""
    floor = jnp.where(log_x < -100, -100, log_x)  # below this, the decay is proportional to x
    exponents = -rates * jnp.exp(floor)
    lost = -(jnp.exp(log_weights) * jnp.expm1(exponents)).sum()
    slight = -jnp.log1p(-jnp.where(lost < 0.5, lost, 0))
    decay = jnp.where(lost < 0.5, slight, -jax.nn.logsumexp(log_weights + exponents))
    return _log_or_least(decay) + (log_x - floor)


def _root(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The bounds may be attained, so they are widened."""
    return solve_bracketed(function, low - 0.1, high + 0.1, high)


def clayton(w: Array, parameters: Array) -> Array:
    """ψ(t) = (1 + t)^(-1/θ). Each variable multiplies 1 + S by a power of its Φ(w)."""
    (theta,) = parameters
    log_growth = tails.log_log_cdf(w) - jnp.log(1 / theta + np.arange(len(w)))
    log_t = jnp.cumsum(jnp.exp(log_growth))[1:] + _log_complement(log_growth[1:])
    return _with_first(w, _log_log1p(log_t) - jnp.log(theta))


def gumbel(w: Array, parameters: Array) -> Array:
    """ψ(t) = exp(-y), with y = t^(1/θ).

    |ψ⁽ᵐ⁾(t)| = ψ(t)·Σ a_j·y^j / t^m, where the a_j follow by recursion and none is negative. The
    unknown of each step is d, by which ln y grows.
    """
    (theta,) = parameters
    levels, powers = tails.log_log_cdf(w), jnp.arange(1, len(w))
    # At θ = 1 some terms vanish, and their logarithms would lose the derivative by θ.
    surplus = jnp.where(theta > 1, theta - 1, theta - lax.stop_gradient(theta) + 1e-150)

    def step(
        carry: tuple[Array, Array], given: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        (log_y, a), (m, level) = carry, given
        log_weights = jax.nn.log_softmax(_log_or_least(a) + powers * log_y)
        rates = jnp.where(powers <= m, m * surplus + (m - powers), 0)

        def excess(log_d: Array) -> Array:
            decay = _log_decay(log_weights, rates, log_d)
            return jnp.logaddexp(log_y + _log_expm1(log_d), decay) - level

        # Neither term can exceed the whole, and one of them is at least half of it.
        high = jnp.minimum(_log_log1p(level - log_y), level - jnp.log(m * surplus))
        low = jnp.minimum(_log_log1p(level - log_y - _LN_2), level - jnp.log(2 * m * theta))
        log_d = _root(excess, low, high)
        log_y += jnp.exp(log_d)
        a = jnp.append(0, a[:-1]) + rates * a
        return (log_y, a / a.max()), log_y + _log_complement(log_d + jnp.log(theta)) / theta

    first = levels[0], jnp.where(powers == 1, 1.0, 0.0).astype(w.dtype)
    return _with_first(w, lax.scan(step, first, (powers, levels[1:]))[1])


def _log_eulerian(count: int) -> np.ndarray:
    """The logarithms of the coefficients of the first Eulerian polynomials, a row for each."""
    rows, j = [np.eye(count)[0]], np.arange(count)
    for n in range(1, count):
        rows.append((j + 1) * rows[-1] + np.maximum(n - j, 0) * np.append(0, rows[-1][:-1]))
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(rows), -1e6)


def frank(w: Array, parameters: Array) -> Array:
    """ψ(t) = -ln(1 - r) / θ, with r = (1 - exp(-θ))·exp(-t). The level of r is carried along.

    |ψ⁽ᵐ⁾(t)| = r·A(r) / (θ·(1 - r)^m), where A is the Eulerian polynomial of order m - 1. A negative
    θ, which only a pair can have, mirrors the second variable.
    """
    (theta,) = parameters
    mirror = jnp.where((theta < 0) & (np.arange(len(w)) > 0), -1, 1)
    w, log_theta = mirror * w, jnp.log(jnp.abs(theta))
    levels, powers = tails.log_log_cdf(w), jnp.arange(len(w) - 1.0)

    def step(level_of_r: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        m, log_coefficients, level = given
        log_weights = jax.nn.log_softmax(log_coefficients - powers * jnp.exp(level_of_r))
        log_odds = -_log_expm1(level_of_r)  # of r

        def excess(log_t: Array) -> Array:
            pole = jnp.log(m) + _log_log1p(log_odds + _log_complement(log_t))
            decay = _log_decay(log_weights, powers + 1, log_t)
            return jnp.logaddexp(pole, decay) - level

        low = level - jnp.log(m) - jnp.logaddexp(0, log_odds)
        # The pole alone must not exceed the whole, which bounds 1 - exp(-t).
        most = _log_expm1(level - jnp.log(m)) - log_odds
        high = jnp.minimum(level, jnp.where(most < -1, most + _LN_2, jnp.inf))
        log_t = _root(excess, low, high)
        return jnp.logaddexp(level_of_r, log_t), log_t

    first = _level_of_complement(log_theta - jnp.exp(levels[0]))  # r = 1 - exp(-θ·u)
    stages: tuple[Array, ...] = powers + 1, jnp.asarray(_log_eulerian(len(powers))), levels[1:]
    log_t = lax.scan(step, first, stages)[1]
    own = jnp.logaddexp(_level_of_complement(log_theta), log_t)
    log_u = _level_of_complement(own) - log_theta
    log_rest = _log_log1p(_log_expm1(log_theta) + _log_complement(log_t)) - log_theta
    return mirror * jnp.append(w[0], marginals.normal_with_tails(log_u, log_rest))


def student(w: Array, parameters: Array) -> Array:
    """The parameters are ν, and one correlation for all pairs or those below the diagonal.

    Uncorrelated Student variables y come first. Given those before it, y_k is a scaled Student variable
    with ν + k - 1 degrees of freedom. With s_k the logit of its beta variable, as in `marginals.student`,
    y_k = √ν·tanh(s_k / 2)·Π cosh(s_j / 2) over j up to k. The product is held as a logarithm.
    """
    df, size = parameters[0], len(w)
    below = jnp.zeros((size, size)).at[np.tril_indices(size, -1)].set(parameters[1:])
    factor = jnp.linalg.cholesky(below + below.T + jnp.eye(size))
    shapes = (df + np.arange(size)) / 2
    half = quantiles.logit_beta(w, shapes, shapes) / 2
    log_scale = jnp.cumsum(jnp.logaddexp(half, -half) - _LN_2)
    shrink = jnp.exp(jnp.where(np.tri(size, dtype=bool), log_scale - log_scale[:, None], 0))
    scaled = (factor * shrink * jnp.tanh(half)).sum(axis=1)[1:]
    # Far out asinh is a logarithm, so the rest of the scale can be added to it.
    kept = jnp.where(log_scale[1:] < 100, log_scale[1:], 100)
    s = 2 * (jnp.arcsinh(scaled * jnp.exp(kept)) + jnp.sign(scaled) * (log_scale[1:] - kept))
    tail = quantiles.log_beta_tail(s, df / 2, df / 2)
    return jnp.append(w[0], jnp.where(s > 0, -1, 1) * marginals.normal_with_tails(tail, 0 * tail))

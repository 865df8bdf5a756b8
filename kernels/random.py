"""Counter-based random streams that fuse into the code that consumes them.

The generator is SplitMix64 (Steele, Lea and Flood 2014, in Vigna's 64-bit form): draw i of the
stream ``key`` is a fixed hash of ``key + i·γ``. A key is one ``uint64``. As with ``jax.random``,
use a key once, and derive further ones with `split` or `fold_in`. Every function accepts a JAX
key too. The streams are for simulation, not for cryptography.
"""

import math
import numbers
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxrel.kernels import vecmath
from jaxrel.kernels.checks import InputError, real_number, refuse_traced, whole_number
from jaxrel.kernels.types import Key, Seed

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
# Keeps the keys derived from a key apart from the numbers drawn from it.
_DERIVED = np.uint64(0x6A09E667F3BCC909)

Shape = int | Sequence[int]
_Words = TypeVar("_Words", Array, np.ndarray)


def _mix(z: _Words) -> _Words:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def hashed(seed: object) -> np.uint64:
    """The key of a whole number, on the host."""
    return _mix(np.array([whole_number("seed", seed, 0, 2**64 - 1)], np.uint64) + _GAMMA)[0]


def key(seed: Seed) -> Key:
    """Hash a seed into a key. The seed is a whole number from 0 to 2⁶⁴ - 1, or a JAX key."""
    if isinstance(seed, numbers.Number):
        return jax.device_put(hashed(seed))
    if not isinstance(seed, Array | np.ndarray):
        raise InputError(f"seed must be a whole number or one JAX key, not {seed!r}")
    return _mix(_state(seed) + _GAMMA)


def _state(key: Seed) -> Array:
    """The generator's state, one uint64, from a key of this module or one of JAX's."""
    words = jnp.asarray(key)
    if jax.dtypes.issubdtype(words.dtype, jax.dtypes.prng_key) and words.ndim == 0:
        words = jax.random.key_data(words)
    if words.ndim == 0 and jnp.issubdtype(words.dtype, jnp.integer):
        return words.astype(jnp.uint64)
    if words.ndim != 1 or words.dtype != jnp.uint32:
        raise InputError(f"a seed or key must be one number or one JAX key, not {key!r}")
    state = words[0].astype(jnp.uint64)
    for index in range(1, len(words)):
        state = _mix(state + _GAMMA) ^ words[index].astype(jnp.uint64)
    return state


def as_jax_key(key: Key) -> Array:
    """Return a key that ``jax.random`` accepts, for a distribution that is not offered here."""
    words = lax.bitcast_convert_type(_state(key), jnp.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def fold_in(key: Key, index: ArrayLike) -> Key:
    """Return the independent key numbered ``index``; an array of indices gives an array of keys."""
    return _mix((_state(key) ^ _DERIVED) + jnp.asarray(index).astype(jnp.uint64) * _GAMMA)


def split(key: Key, count: int = 2) -> tuple[Key, ...]:
    """Return ``count`` independent keys."""
    return tuple(fold_in(key, np.uint64(index)) for index in range(count))


def bits(key: Key, shape: Shape = ()) -> Array:
    """Return the first outputs of SplitMix64 started at ``key``, in row-major order."""
    sizes = (shape,) if isinstance(shape, int | np.integer) else tuple(shape)
    counter = lax.iota(jnp.uint64, math.prod(sizes)).reshape(sizes)
    return _mix(_state(key) + (counter + np.uint64(1)) * _GAMMA)


def uniform(key: Key, shape: Shape = (), dtype: DTypeLike = jnp.float64) -> Array:
    """Draw from the open interval (0, 1), so that a logarithm or a quotient is always finite."""
    return _to_unit_interval(bits(key, shape), dtype)


def half_uniform(key: Key, half: int, shape: Shape, dtype: DTypeLike) -> Array:
    """`uniform` from 32 bits. Halves 0 and 1 of a key are independent, and cost one hash."""
    words = bits(key, shape)
    return _to_unit_interval(
        words << np.uint64(32) if half else words & np.uint64(2**64 - 2**32), dtype
    )


def _to_unit_interval(words: Array, dtype: DTypeLike) -> Array:
    """Use the top bits as the mantissa of a number in [1, 2), and subtract just under 1."""
    info = jnp.finfo(dtype)
    word = jnp.dtype(f"uint{info.bits}")
    mantissa = (words >> np.uint64(64 - info.nmant)).astype(word)
    one = np.ones((), info.dtype).view(word)
    return lax.bitcast_convert_type(mantissa | one, dtype) - (1 - float(info.epsneg))


def normal(key: Key, shape: Shape = (), dtype: DTypeLike = jnp.float64) -> Array:
    """Draw from the standard normal distribution, by Box and Muller's transform."""
    radius_key, angle_key = split(key)
    radius = jnp.sqrt(-2 * vecmath.log(uniform(radius_key, shape, dtype)))
    return radius * vecmath.cospi(2 * uniform(angle_key, shape, dtype))


def normal_rows(key: Key, rows: int, size: int, dtype: DTypeLike = jnp.float64) -> Array:
    """`normal` for shape (rows, size), quicker: each radius serves a sine and a cosine."""
    pairs = (rows + 1) // 2 * size
    area, angle = vecmath.once([uniform(part, pairs, dtype) for part in split(key)])
    radius = vecmath.once(jnp.sqrt(-2 * vecmath.log(area)))
    # Both follow from the sine of half the angle, which needs no reduction.
    half = vecmath.once(vecmath.sinpi_near_zero(angle - 0.5))
    sine = 2 * half * jnp.sqrt(jnp.abs((1 - half) * (1 + half)))
    both = radius * jnp.where(np.array([[True], [False]]), sine, 1 - 2 * half * half)
    return vecmath.once(both.reshape(-1, size))[:rows]


def to_cauchy(share: Array) -> Array:
    """The standard Cauchy quantile."""
    return vecmath.sinpi_near_zero(share - 0.5) / vecmath.sinpi_near_zero(
        jnp.minimum(share, 1 - share)
    )


def cauchy(key: Key, shape: Shape = (), dtype: DTypeLike = jnp.float64) -> Array:
    """Draw from the standard Cauchy distribution."""
    return to_cauchy(uniform(key, shape, dtype))


def to_levy(area: Array, angle: Array, beta: float) -> Array:
    """Mantegna's σ·n1/|n2|^(1/β), from two uniform draws.

    n1 and n2 are one pair of Box and Muller's, R·cos θ and R·sin θ, with θ between 0 and π.
    """
    ratio = math.gamma(1 + beta) * math.sin(math.pi * beta / 2) / math.gamma((1 + beta) / 2)
    # To seven digits, which seeded results depend on.
    scale = float(f"{(ratio / (beta * 2 ** ((beta - 1) / 2))) ** (1 / beta):.7g}")
    area, angle = vecmath.once((area, angle))
    half = vecmath.sinpi_near_zero(jnp.minimum(angle, 1 - angle) / 2) ** 2
    half, squared_radius = vecmath.once((half, -2 * vecmath.log(area)))
    squared_sine, cosine = 4 * half * (1 - half), jnp.sign(0.5 - angle) * (1 - 2 * half)
    if beta == 1.5:  # the usual value needs only one logarithm
        return (
            scale
            * cosine
            * jnp.exp(vecmath.once(vecmath.log(squared_radius / squared_sine**2)) / 6)
        )
    logs = (beta - 1) * vecmath.log(squared_radius) - vecmath.log(squared_sine)
    return scale * cosine * jnp.exp(logs / (2 * beta))


def levy(
    key: Key, shape: Shape = (), dtype: DTypeLike = jnp.float64, *, beta: float = 1.5
) -> Array:
    """Draw steps of a Lévy flight by Mantegna's method (1994). ``beta`` is a plain number below 2."""
    refuse_traced("beta", beta)
    beta = real_number("beta", beta, 0.3, 1.99)
    area_key, angle_key = split(key)
    return to_levy(uniform(area_key, shape, dtype), uniform(angle_key, shape, dtype), beta)


def _as_population(what: str, x: int | ArrayLike) -> Array:
    if jnp.ndim(x):
        return jnp.asarray(x)
    refuse_traced(f"the number given to {what}", x)
    return jnp.arange(whole_number(f"the number given to {what}", x), dtype=jnp.int32)


def permutation(key: Key, x: int | ArrayLike) -> Array:
    """Shuffle the rows of ``x``, or the numbers 0, ..., x - 1."""
    rows = _as_population("permutation", x)
    return rows[jnp.argsort(bits(key, len(rows)))]


def choice(
    key: Key,
    a: int | ArrayLike,
    shape: Shape = (),
    replace: bool = True,
    p: ArrayLike | None = None,
) -> Array:
    """Draw rows of ``a``, or numbers from 0, ..., a - 1, with chances in proportion to ``p``.

    Without ``replace`` no row is drawn twice, and those with no chance come last.
    """
    rows = _as_population("choice", a)
    sizes = (shape,) if isinstance(shape, int | np.integer) else tuple(shape)
    weights = jnp.ones(len(rows)) if p is None else jnp.asarray(p, float)
    if weights.shape != (len(rows),):
        raise InputError(
            f"p must hold a chance for each of the {len(rows)} rows, not shape {weights.shape}"
        )
    if replace:
        totals = jnp.cumsum(weights)
        return rows[jnp.searchsorted(totals[:-1], uniform(key, sizes) * totals[-1], "right")]
    if (count := math.prod(sizes)) > len(rows):
        raise InputError(f"choice cannot draw {count} of {len(rows)} rows without replacement")
    # Each row waits for an exponential time at its own rate, and the first to arrive are drawn.
    waits = -jnp.log(uniform(key, len(rows))) / weights
    return rows[jnp.argsort(waits)[:count].reshape(sizes)]


def integers(key: Key, shape: Shape, count: ArrayLike) -> Array:
    """Draw from 0, ..., count - 1. ``count`` may be traced; the bias is below count / 2³²."""
    scaled = (bits(key, shape) >> np.uint64(32)) * jnp.asarray(count).astype(jnp.uint64)
    return (scaled >> np.uint64(32)).astype(jnp.int32)


def integers_except(key: Key, count: ArrayLike, *taken: Array) -> Array:
    """Draw from 0, ..., count - 1, avoiding in each position the distinct indices ``taken``."""
    index = integers(key, taken[0].shape, jnp.asarray(count) - len(taken))
    ascending: list[Array] = []
    for high in taken:
        for place, other in enumerate(ascending):
            ascending[place], high = jnp.minimum(other, high), jnp.maximum(other, high)
        ascending.append(high)
    for skipped in ascending:
        index += index >= skipped
    return index

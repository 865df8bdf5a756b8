"""The methods that every random variable has, under the names that SciPy gives them."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler.machine import require_memory
from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.structural import densities, tails
from jaxrel.kernels.structural.densities import Transform
from jaxrel.kernels.structural.marginals import Parameters
from jaxrel.kernels.types import AnyArray, Seed

_Values = float | AnyArray
_Function = Callable[[Transform, Parameters, Array], Array]
_LARGEST_PIECE = 2**14


class Marginal(NamedTuple):
    """A map x(z), the conversion of the stated ``values`` to its parameters, and their shape."""

    transform: Transform
    to_native: Callable[..., Parameters]
    values: tuple[_Values, ...]
    shape: tuple[int, ...]


@functools.partial(jax.jit, static_argnums=0)
def _natives(to_native: Callable[..., Parameters], values: tuple[Array, ...]) -> Parameters:
    return tuple(to_native(*jnp.broadcast_arrays(*values)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(function: _Function, transform: Transform, natives: Parameters, x: Array) -> Array:
    return function(transform, natives, x)


@jax.jit
def _tails(z: Array) -> Array:
    """Φ(z) and its logarithm."""
    logarithm = tails.log_cdf(jnp.where(jnp.isinf(z), 0, z))
    return jnp.stack([tails.cdf(z), jnp.where(jnp.isinf(z), jnp.minimum(z, 0), logarithm)])


def generator_of(seed: Seed) -> np.random.Generator:
    """NumPy's generator for a seed of jaxrel's. Draws on the host compile nothing for their number."""
    checks.refuse_traced("seed", seed)
    with jax.ensure_compile_time_eval():
        return np.random.default_rng(
            int(random.hashed(seed) if isinstance(seed, int) else random.key(seed))
        )


def _special(name: str, x: AnyArray) -> AnyArray:
    """Φ, ln Φ or Φ⁻¹, by SciPy's name. Only a traced argument is worth compiling for."""
    if not checks.is_traced(x):
        from scipy import special

        return getattr(special, name)(x)
    if name == "ndtri":
        return densities.standard_quantile(jnp.asarray(x))
    return _tails(x)[int(name == "log_ndtr")]


class Statistics:
    """The distribution function, density, quantiles and samples of a variable with a `Marginal`.

    Arguments broadcast against the variable's parameters. Results are NumPy's, or JAX's inside
    ``jit``, ``vmap`` or ``grad``.
    """

    def _marginal(self) -> Marginal:
        raise NotImplementedError

    @property
    def _draw_shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return self._marginal().shape

    def _scores(self, generator: np.random.Generator, shape: tuple[int, ...]) -> AnyArray:
        """Draws of z."""
        return generator.standard_normal(shape)

    @default_config()
    def _evaluate(self, function: _Function, name: str, argument: ArrayLike) -> AnyArray:
        transform, to_native, values, shape = self._marginal()
        x = checks.numbers(name, argument)
        try:
            np.broadcast_shapes(x.shape, shape)
        except ValueError:
            raise InputError(
                f"{name} has shape {x.shape}, which does not broadcast with the shape {shape} of "
                "the variable's parameters"
            ) from None
        natives = _natives(to_native, values)
        compiled = functools.partial(_compiled, function, transform, natives)
        if checks.is_traced((natives, x)):
            return compiled(x)
        if shape:
            return np.array(compiled(x))
        # Pieces of few sizes keep a new length of x from compiling again.
        size = 8 if x.size <= 8 else 512 if x.size <= 4096 else _LARGEST_PIECE
        pieces = np.resize(x, (max(-(-x.size // size), 1), size))
        return np.concatenate([compiled(piece) for piece in pieces])[: x.size].reshape(x.shape)[()]

    def _score(self, x: ArrayLike) -> AnyArray:
        return self._evaluate(densities.normal_score, "x", x)

    def cdf(self, x: ArrayLike) -> _Values:
        """The probability of a value up to ``x``."""
        return _special("ndtr", self._score(x))

    def sf(self, x: ArrayLike) -> _Values:
        """The probability of a value above ``x``. Unlike 1 - cdf, it keeps its digits in the tail."""
        return _special("ndtr", -self._score(x))

    def logcdf(self, x: ArrayLike) -> _Values:
        """The logarithm of `cdf`."""
        return _special("log_ndtr", self._score(x))

    def logsf(self, x: ArrayLike) -> _Values:
        """The logarithm of `sf`."""
        return _special("log_ndtr", -self._score(x))

    def logpdf(self, x: ArrayLike) -> _Values:
        """The logarithm of `pdf`."""
        return self._evaluate(densities.log_density, "x", x)

    def pdf(self, x: ArrayLike) -> _Values:
        """The density at ``x``."""
        logarithm = self.logpdf(x)
        with np.errstate(over="ignore", under="ignore"):
            return checks.arrays_for(logarithm).exp(logarithm)

    def ppf(self, p: ArrayLike) -> _Values:
        """The value with the probability ``p`` below it. As in SciPy, a p outside [0, 1] gives NaN."""
        return self._evaluate(densities.value_at, "p", _special("ndtri", checks.numbers("p", p)))

    def isf(self, p: ArrayLike) -> _Values:
        """The value with the probability ``p`` above it."""
        return self._evaluate(densities.value_at, "p", -_special("ndtri", checks.numbers("p", p)))

    def median(self) -> _Values:
        """The value with half of the probability below it."""
        return self.ppf(0.5)

    def support(self) -> tuple[_Values, _Values]:
        """The least and the greatest value. Either may be infinite."""
        return self.ppf(0.0), self.ppf(1.0)

    def interval(self, confidence: ArrayLike) -> tuple[_Values, _Values]:
        """The range that holds this share of the probability, and leaves equal tails."""
        share = checks.numbers("confidence", confidence)
        if not checks.is_traced(share) and not np.all((share >= 0) & (share <= 1)):
            raise InputError(f"confidence must be from 0 to 1, not {confidence!r}")
        return self.ppf((1 - share) / 2), self.isf((1 - share) / 2)

    def _draw(self, generator: np.random.Generator, shape: tuple[int, ...]) -> AnyArray:
        require_memory(24.0 * math.prod(shape), f"a sample of {math.prod(shape):,} values")
        return self._evaluate(densities.value_at, "size", self._scores(generator, shape))

    def sample(self, n: int, seed: Seed = 0) -> AnyArray:
        """``n`` independent draws, along the first axis. Any array parameters give the further axes.

        Two variables that are sampled with the same seed rise and fall together. Give each its own
        seed, or use `LimitState.sample`.
        """
        return self._draw(generator_of(seed), (checks.whole_number("n", n, 0), *self._draw_shape))

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
    ) -> _Values:
        """Draws as SciPy makes them: ``size`` is the whole shape, and without a seed each call differs."""
        own = self._draw_shape
        sizes = own if size is None else np.atleast_1d(size).tolist()
        shape = tuple(checks.whole_number("size", length, 0) for length in sizes)
        if len(own) > len(shape) or any(
            mine not in (1, asked) for mine, asked in zip(own[::-1], shape[::-1], strict=False)
        ):
            raise InputError(f"size must end in the shape {own} of one draw, and is {size}")
        if isinstance(random_state, np.random.RandomState):
            random_state = int(random_state.randint(2**63, dtype=np.int64))
        return self._draw(np.random.default_rng(random_state), shape)

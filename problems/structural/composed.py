"""Variables that are made from another distribution."""

import math
from collections.abc import Callable
from typing import Self

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler.machine import require_memory
from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.structural import derived, nataf
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.structural import correlation as correlations
from jaxrel.problems.structural.frozen import ScipyDistribution, as_distribution
from jaxrel.problems.structural.statistics import Marginal, Statistics
from jaxrel.problems.structural.variable import (
    Distribution,
    Parameterisation,
    Variable,
    broadcast_shape,
    numbers,
    require,
    statement_of,
)


def _require_distribution(kind: str, given: object) -> Distribution:
    if (base := as_distribution(f"the distribution of {kind}", given)) is None:
        raise InputError(f"{kind} takes a distribution such as jaxrel.Normal(0, 1), not {given!r}")
    return base


class _Composed(Distribution):
    """Its parameters are those of its ``distribution``, and then its own."""

    def _compose(
        self, base: Distribution, kind: type[derived.Derived], own: dict[str, ArrayLike], extra: int
    ) -> None:
        """Apply ``kind`` to the base's transform. ``own`` are the parameters that this adds."""
        inner, title = statement_of(base), type(self).__name__
        arrays = {name: numbers(f"{title}'s {name}", value) for name, value in own.items()}
        # In a maximum of a maximum, the outer one's parameter becomes "periods_2".
        depth = sum(name.startswith(next(iter(own))) for name in inner.form.names)
        suffix = f"_{depth + 1}" if depth else ""
        self._own = {name + suffix: value for name, value in arrays.items()}
        self.distribution = base
        self._derived = kind(inner.transform, inner.form.to_native)
        self._form = Parameterisation(
            names=(*inner.form.names, *self._own),
            to_native=derived.Natives(self._derived),
            extra=inner.form.extra + extra,
        )
        self._values = (*inner.values, *self._own.values())
        shapes = {name: np.shape(value) for name, value in self._own.items()}
        self._shape = broadcast_shape({f"{title}'s distribution": inner.shape} | shapes)

    @property
    def _map(self) -> Callable[..., Array]:
        return self._derived

    @property
    def _given_moments(self) -> dict[str, AnyArray]:
        return {}  # any mean or std that was given is that of the base

    @property
    def native(self) -> dict[str, Array]:
        """The native parameters of its distribution."""
        return self.distribution.native

    @property
    def parameters(self) -> dict[str, float | AnyArray]:
        """Those of its distribution as they were given, and then its own."""
        given = {
            k: v[()] for k, v in self._own.items() if checks.is_traced(v) or np.isfinite(v).any()
        }
        return self.distribution.parameters | given

    def replace(self, **parameters: ArrayLike) -> Self:
        """Return a variable of this kind with some of its `parameters` changed."""
        own = [parameters.pop(name, value) for name, value in self._own.items()]
        rebuild: Callable[..., Self] = type(self)  # each subclass takes its base, then its own
        return rebuild(self.distribution.replace(**parameters), *own)

    def __repr__(self) -> str:
        values = (value[()] for value in self._own.values())
        shown = (f"{value:g}" if isinstance(value, float) else str(value) for value in values)
        return f"{type(self).__name__}({self.distribution!r}, {', '.join(shown)})"


class Truncated(_Composed):
    """Any distribution, cut at ``lower``, ``upper`` or both.

    The distribution's parameters are those before the cut. In sensitivities, sweeps and files the
    two ends are called ``truncate_lower`` and ``truncate_upper``.
    """

    @default_config()
    def __init__(
        self,
        distribution: Distribution | ScipyDistribution,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
    ) -> None:
        ends = {"truncate_lower": lower, "truncate_upper": upper}
        self._compose(_require_distribution("Truncated", distribution), derived.Cut, ends, extra=2)
        low, high = self._own.values()
        require(low < high, "Truncated: lower must be below upper, not {} and {}", low, high)
        median = self.from_normal(0.0)
        complaint = "Truncated: no probability lies between {} and {}"
        require((low < median) & (median < high), complaint, low, high)


class Maximum(_Composed):
    """The largest of ``periods`` independent values, such as a 50-year load from a yearly one."""

    @default_config()
    def __init__(self, distribution: Distribution | ScipyDistribution, periods: ArrayLike) -> None:
        self._compose(
            _require_distribution("Maximum", distribution),
            derived.Largest,
            {"periods": periods},
            extra=0,
        )
        (count,) = self._own.values()
        complaint = "Maximum: periods must be finite and above 0, not {}"
        require((count > 0) & (count < math.inf), complaint, count)


class Vector(Variable, Statistics):
    """Many random variables under one name, such as a field or a time history. g gets an array.

    `cdf`, `pdf`, `ppf` and their kin are those of each entry alone. `sample` has the entries along its
    last axis, and takes their correlations to be Pearson's.

    Args:
        distribution: That of each entry. Its parameters may differ between entries along their last
            axis. Any axes before that are cases of a sweep.
        size: How many entries there are. By default the length of that last axis.
        correlation: Their matrix, of the limit state's ``correlation_kind``. It may be singular.

    Examples:
        >>> import jaxrel
        >>> loads = jaxrel.Vector(jaxrel.Normal(mean=15, std=5), size=4)
        >>> round(jaxrel.form(jaxrel.LimitState(lambda S: 90 - S.sum(), {"S": loads})).beta, 9)
        3.0
    """

    @default_config()
    def __init__(
        self,
        distribution: Distribution | ScipyDistribution,
        size: int | None = None,
        correlation: ArrayLike | None = None,
    ) -> None:
        self.distribution = _require_distribution("Vector", distribution)
        self._form, self._values, shape, self._map = statement_of(self.distribution)
        if size is None and not shape:
            raise InputError("Vector needs a size, or parameters with a value for each entry")
        self.size = checks.whole_number("Vector's size", shape[-1] if size is None else size)
        # There must be memory for 512 points of it, at 8 bytes a number.
        require_memory(512 * 8.0 * self.size, f"a Vector of {self.size:,} variables")
        if shape[-1:] not in ((), (1,), (self.size,)):
            raise InputError(
                f"the last axis of a Vector's parameters runs over its {self.size} entries, so they "
                f"cannot have shape {shape}. To sweep one, give it the shape (cases, 1)"
            )
        self._shape = shape[:-1]
        self.correlation = (
            None if correlation is None else numbers("Vector's correlation", correlation)
        )
        if self.correlation is not None and self.correlation.shape != (self.size, self.size):
            raise InputError(
                f"Vector's correlation must be {self.size} by {self.size}, not of shape "
                f"{self.correlation.shape}"
            )

    def _marginal(self) -> Marginal:
        stated = statement_of(self.distribution)
        return Marginal(self._map, self._form.to_native, self._values, stated.shape)

    @property
    def _draw_shape(self) -> tuple[int, ...]:
        return *self._shape, self.size

    def _scores(self, generator: np.random.Generator, shape: tuple[int, ...]) -> AnyArray:
        if self.correlation is None or self.size == 1:
            return generator.standard_normal(shape)
        checks.refuse_traced("a correlated Vector's sample", (self._values, self.correlation))
        names = [f"entry {index}" for index in range(self.size)]
        if (matrix := correlations.as_matrix(self.correlation, names)) is None:
            return generator.standard_normal(shape)
        nodes = nataf.quadrature()[0].reshape(-1, *[1] * len(self._draw_shape))
        x = np.broadcast_to(self.distribution.from_normal(nodes), (len(nodes), *self._draw_shape))
        values = x.reshape(len(nodes), -1, self.size).swapaxes(0, 1)
        matrices = np.broadcast_to(matrix, (len(values), self.size, self.size))
        try:
            factor = correlations.principal_factors(matrices, "pearson", values, names)
        except correlations.Unsound as error:
            raise InputError(error.args[1]) from None
        u = generator.standard_normal((*shape[:-1], factor.shape[-1]))
        return np.einsum(
            "...ij,...j->...i", factor.reshape(*self._draw_shape, -1), u, optimize=True
        )

    @property
    def parameters(self) -> dict[str, float | AnyArray]:
        """Those of its distribution."""
        return self.distribution.parameters

    def replace(self, **parameters: ArrayLike) -> Self:
        """Return this vector with some parameters of its distribution changed."""
        return type(self)(self.distribution.replace(**parameters), self.size, self.correlation)

    def __repr__(self) -> str:
        with np.printoptions(threshold=6):
            return f"Vector({self.distribution!r}, size={self.size})"

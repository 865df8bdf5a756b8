"""Variables that are made from another distribution."""

import math
from typing import Any

import numpy as np

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler.machine import require_memory
from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.structural import derived
from jaxrel.problems.structural.frozen import as_distribution
from jaxrel.problems.structural.variable import (
    Distribution,
    Form,
    Variable,
    broadcast_shape,
    numbers,
    require,
    statement_of,
)


def _base(kind: str, given: Any) -> Distribution:
    if (base := as_distribution(f"the distribution of {kind}", given)) is None:
        raise InputError(f"{kind} takes a distribution such as jaxrel.Normal(0, 1), not {given!r}")
    return base


class _Composed(Distribution):
    """Its parameters are those of its ``distribution``, and then its own."""

    def _compose(
        self, base: Distribution, kind: type[derived.Derived], own: dict[str, Any], extra: int
    ) -> None:
        inner, title = statement_of(base), type(self).__name__
        own = {name: numbers(f"{title}'s {name}", value) for name, value in own.items()}
        taken = sum(name.startswith(next(iter(own))) for name in inner.form.names)
        self._own = {f"{name}_{taken + 1}" if taken else name: value for name, value in own.items()}
        self.distribution, self._derived = base, kind(inner.transform, inner.form.to_native)
        names, extra = (*inner.form.names, *self._own), inner.form.extra + extra
        self._form = Form(names, derived.Natives(self._derived), extra=extra)
        self._values = (*inner.values, *self._own.values())
        shapes = {name: np.shape(value) for name, value in self._own.items()}
        self._shape = broadcast_shape({f"{title}'s distribution": inner.shape} | shapes)

    @property
    def _map(self) -> Any:
        return self._derived

    @property
    def _moments(self) -> dict[str, Any]:
        return {}

    @property
    def native(self) -> dict[str, Any]:
        """The native parameters of its distribution."""
        return self.distribution.native

    @property
    def parameters(self) -> dict[str, Any]:
        """Those of its distribution as they were given, and then its own."""
        given = {
            k: v[()] for k, v in self._own.items() if checks.is_traced(v) or np.isfinite(v).any()
        }
        return self.distribution.parameters | given

    def replace(self, **parameters: Any) -> Any:
        """Return a variable of this kind with some of its `parameters` changed."""
        own = [parameters.pop(name, value) for name, value in self._own.items()]
        return type(self)(self.distribution.replace(**parameters), *own)

    def __repr__(self) -> str:
        shown = (
            f"{v:g}" if isinstance(v := value[()], float) else str(v)
            for value in self._own.values()
        )
        return f"{type(self).__name__}({self.distribution!r}, {', '.join(shown)})"


class Truncated(_Composed):
    """Any distribution, cut at ``lower``, ``upper`` or both.

    The distribution's parameters are those before the cut. In sensitivities, sweeps and files the
    two ends are called ``truncate_lower`` and ``truncate_upper``.
    """

    @default_config()
    def __init__(self, distribution: Any, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        ends = {"truncate_lower": lower, "truncate_upper": upper}
        self._compose(_base("Truncated", distribution), derived.Cut, ends, 2)
        lower, upper = self._own.values()
        require(lower < upper, "Truncated: lower must be below upper, not {} and {}", lower, upper)
        median, complaint = (
            self.from_normal(0.0),
            "Truncated: no probability lies between {} and {}",
        )
        require((lower < median) & (median < upper), complaint, lower, upper)


class Maximum(_Composed):
    """The largest of ``periods`` independent values, such as a 50-year load from a yearly one."""

    @default_config()
    def __init__(self, distribution: Any, periods: Any) -> None:
        self._compose(_base("Maximum", distribution), derived.Largest, {"periods": periods}, 0)
        (periods,) = self._own.values()
        complaint = "Maximum: periods must be finite and above 0, not {}"
        require((periods > 0) & (periods < math.inf), complaint, periods)


class Vector(Variable):
    """Many random variables under one name, such as a field or a time history. g gets an array.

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
    def __init__(self, distribution: Any, size: int | None = None, correlation: Any = None) -> None:
        self.distribution = _base("Vector", distribution)
        self._form, self._values, shape, self._map = statement_of(self.distribution)
        if size is None and not shape:
            raise InputError("Vector needs a size, or parameters with a value for each entry")
        self.size = checks.whole_number("Vector's size", shape[-1] if size is None else size)
        require_memory(
            4096.0 * self.size, f"a Vector of {self.size:,} variables"
        )  # 512 points of it
        if shape[-1:] not in ((), (1,), (self.size,)):
            raise InputError(
                f"the last axis of a Vector's parameters runs over its {self.size} entries, so they "
                f"cannot have shape {shape}. To sweep one, give it the shape (cases, 1)"
            )
        self._shape = shape[:-1]
        if correlation is not None:
            correlation = numbers("Vector's correlation", correlation)
        self.correlation = correlation
        if correlation is not None and np.shape(correlation) != (self.size, self.size):
            raise InputError(
                f"Vector's correlation must be {self.size} by {self.size}, not of shape "
                f"{np.shape(correlation)}"
            )

    @property
    def parameters(self) -> dict[str, Any]:
        """Those of its distribution."""
        return self.distribution.parameters

    def replace(self, **parameters: Any) -> Any:
        """Return this vector with some parameters of its distribution changed."""
        return Vector(self.distribution.replace(**parameters), self.size, self.correlation)

    def __repr__(self) -> str:
        with np.printoptions(threshold=6):
            return f"Vector({self.distribution!r}, size={self.size})"

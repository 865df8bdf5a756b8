"""Choosing the number of copies of each component, and their reliability."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.kernels import checks, vecmath
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.systems.circuit import Circuit
from jaxrel.kernels.systems.refine import subsystems
from jaxrel.problems.problem import Problem
from jaxrel.problems.recording import kept, with_data
from jaxrel.problems.systems.diagram import Diagram, as_diagram, decomposition_of
from jaxrel.problems.systems.values import by_component, entries, probabilities, require

MOST_COPIES = 1000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Resources:
    """A user's ``usage``, read in the order of ``names``."""

    usage: Callable[..., Any]
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    multiplied: tuple[bool, ...] = dataclasses.field(metadata={"static": True})

    def amounts(self, r: Array, n: Array) -> list[Array]:
        used = self.usage(r, n)
        return [jnp.asarray(used[name], r.dtype) for name in self.names]

    def __call__(self, r: Array, n: Array) -> Array:
        rows = zip(self.amounts(r, n), self.multiplied, strict=True)
        totals = jnp.stack(
            vecmath.once([row.prod() if times else row.sum() for row, times in rows])
        )
        # At its pole a formula such as -1/ln(r) changes sign, which must not look like a bargain.
        return jnp.where(totals == -jnp.inf, jnp.inf, totals)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Functions:
    circuit: Circuit
    resources: Resources
    fixed: Array
    limits: Array
    free: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def _split(self, x: Array) -> tuple[Array, Array]:
        chosen, n = jnp.split(
            jnp.asarray(x, jnp.result_type(jnp.asarray(x), self.fixed)), [len(self.free)]
        )
        if len(self.free) in (0, len(n)):
            return chosen if self.free else jnp.asarray(self.fixed), n
        return jnp.asarray(self.fixed).at[np.array(self.free)].set(chosen), n

    def reliability(self, x: Array) -> Array:
        return self.circuit(*subsystems(*self._split(x)))[0]

    def excess(self, x: Array) -> Array:
        return self.resources(*self._split(x)) - self.limits


class Redundancy(Problem):
    """Make each component of a diagram n parallel copies of reliability r, within limits.

    As a `Problem` its point is each r that has a range, then every n, in the order of
    ``diagram.components``. Each constraint is a resource's use less its limit.

    Args:
        diagram: The system.
        reliability: A range (low, high) for all components, or a dict that gives each a fixed
            value or a range.
        copies: Likewise, in whole numbers.
        usage: ``usage(r, n)`` returns a dict from resources to what each subsystem uses. All are
            arrays in the order of the components. It is written with ``jax.numpy``.
        limits: The most that the subsystems may use together, by resource, with no tolerance.
            Every resource needs one, which may be infinite.
        multiplied: The resources whose amounts multiply instead of adding up.
        name: Shown in reports.
        best_known: The best reliability known, for reports.
        source: Where the problem comes from.
    """

    diagram: Diagram
    reliability: dict[str, tuple[float, float]]
    copies: dict[str, tuple[int, int]]
    usage: Callable[..., Any]
    limits: dict[str, float]

    @entry_point
    def __init__(
        self,
        diagram: Diagram,
        reliability: Any,
        copies: Any,
        usage: Callable[..., Any],
        limits: Mapping[str, float],
        *,
        multiplied: Collection[str] = (),
        name: str = "",
        best_known: float | None = None,
        source: str = "",
    ) -> None:
        names = as_diagram(diagram).components
        r = probabilities("reliability", _ranges("reliability", reliability, names), names)
        n = _ranges("copies", copies, names)
        whole = (n == np.round(n)) & (n >= 0) & (n <= MOST_COPIES)
        require(whole, "copies", n, names, f"a whole number from 0 to {MOST_COPIES}")
        limits = _checked_limits(limits)
        for key in set(multiplied) - set(limits):
            raise InputError(f"multiplied names {key!r}, and the resources are {', '.join(limits)}")
        _check_usage(usage, limits, len(names))
        free = np.flatnonzero(r[:, 0] < r[:, 1])
        resources = Resources(
            with_data(usage), tuple(limits), tuple(k in multiplied for k in limits)
        )
        numbers: tuple[Any, ...] = (
            r[:, 0],
            checks.arrays_for(limits).array(list(limits.values())),
            tuple(free.tolist()),
        )
        functions = _Functions(decomposition_of(diagram).circuit, resources, *numbers)
        super().__init__(
            Partial(_Functions.reliability, functions),
            np.append(r[free, 0], n[:, 0]),
            np.append(r[free, 1], n[:, 1]),
            constraints=Partial(_Functions.excess, functions),
            integer=np.repeat([False, True], [len(free), len(n)]),
            maximize=True,
            name=name,
            variable_names=[*(f"r[{names[i]}]" for i in free), *(f"n[{name}]" for name in names)],
            constraint_names=list(limits),
            best_known=best_known,
            source=source,
        )
        vars(self).update(
            diagram=diagram,
            reliability=dict(zip(names, map(tuple, r.tolist()), strict=True)),
            copies=dict(zip(names, map(tuple, n.astype(int).tolist()), strict=True)),
            usage=usage,
            limits=limits,
            _resources=resources,
        )


def resources_of(problem: Redundancy) -> Resources:
    return vars(problem)["_resources"]


def _ranges(what: str, given: Any, names: Sequence[str]) -> np.ndarray:
    """A row (low, high) for each component."""
    if hasattr(given, "keys"):
        given = entries(what, given, names)
    elif isinstance(given, tuple | list) and len(given) == 2:
        given = [given] * len(names)
    elif np.shape(given) == (2,) and len(names) == 2:
        raise InputError(
            f"{what} could be a range or a value each: give a tuple, or a dict by name"
        )
    table = by_component(what, given, names)
    if table.shape[1:] not in ((), (2,)):
        raise InputError(
            f"{what} must be a range (low, high), or a dict of values or ranges by name"
        )
    table = np.broadcast_to(table.reshape(len(names), -1), (len(names), 2))
    for row in np.flatnonzero(table[:, 0] > table[:, 1]).tolist():
        raise InputError(
            f"{what} of {names[row]} runs from {table[row, 0]:g} down to {table[row, 1]:g}"
        )
    return table


def _checked_limits(limits: Any) -> dict[str, float]:
    if not isinstance(limits, Mapping) or not limits:
        raise InputError(f"limits must be a dict such as {{'cost': 175}}, not {limits!r}")

    def checked(key: str, limit: Any) -> Any:
        if not checks.is_traced(limit) and np.all(limit == np.inf):
            return np.inf
        return checks.Conditions().real_number(f"the limit of {key}", limit)

    return {key: checked(key, limit) for key, limit in limits.items()}


def _check_usage(usage: Any, limits: dict[str, float], count: int) -> None:
    if not callable(usage):
        raise InputError(f"usage must be a function usage(r, n), not {usage!r}")

    def checked(r: Array, n: Array) -> None:
        used = usage(r, n)
        if not isinstance(used, Mapping):
            raise InputError("usage must return a dict such as {'cost': 3 * n}")
        if set(used) != set(limits):
            raise InputError(
                f"usage returns {', '.join(map(str, used))} and limits has {', '.join(limits)}: "
                "they must name the same resources. A limit may be infinite"
            )
        for key, amounts in used.items():
            if (shape := jnp.asarray(amounts).shape) != (count,):
                raise InputError(
                    f"usage must give {key} for each of the {count} subsystems, not summed: "
                    f"it gave shape {shape}"
                )

    try:
        point = np.zeros(count), np.zeros(count)
        kept(lambda: jax.eval_shape(checked, *point), usage, tuple(limits), count)
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise InputError(
            f"usage(r, n) failed on arrays of {count} entries with {cause}. Write it with jax.numpy"
        ) from error

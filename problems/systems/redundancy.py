"""Choosing the number of copies of each component, and their reliability."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxrel.kernels import checks, vecmath
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.jax_internals.dependence import reads
from jaxrel.kernels.systems.circuit import Circuit
from jaxrel.kernels.systems.rounding import limit_tolerance
from jaxrel.kernels.systems.stages import Stages, StagesWithOneSwitch
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.function_data import with_data
from jaxrel.problems.problem import Problem
from jaxrel.problems.systems.diagram import Diagram, decomposition_of, require_coherent
from jaxrel.problems.systems.stages import read_stages
from jaxrel.problems.systems.values import PerComponent, one_each, probabilities, ranges
from jaxrel.problems.trace_cache import cached

# ``usage(r, n)`` gives, for each resource by name, what the copies of each part use.
Usage: TypeAlias = Callable[[Array, Array], Mapping[str, ArrayLike]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Resources:
    """A user's ``usage``, read in the order of ``names``."""

    usage: Usage
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    multiplied: tuple[bool, ...] = dataclasses.field(metadata={"static": True})

    def amounts(self, r: Array, n: Array) -> list[Array]:
        used = self.usage(r, n)
        return [jnp.asarray(used[name], r.dtype) for name in self.names]

    def __call__(self, r: Array, n: Array) -> Array:
        """The total use of each resource."""
        rows = zip(self.amounts(r, n), self.multiplied, strict=True)
        totals = jnp.stack(
            vecmath.once([row.prod() if times else row.sum() for row, times in rows])
        )
        # A formula such as -1/ln(r) is -inf at r = 1, which must count as unaffordable, not as free.
        return jnp.where(totals == -jnp.inf, jnp.inf, totals)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Functions:
    """The objective and the constraints of a `Redundancy`.

    Stored studies recognise the problem by the names of this class, its fields and its methods, and
    of `Resources` and `_PerCopy`. They must stay.
    """

    circuit: Circuit
    stages: Stages
    resources: Resources
    fixed: AnyArray  # the r of each part, where it has no range
    limits: Array
    free: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # the parts with a range
    # Whether each resource has no gradient in r.
    stepwise: tuple[bool, ...] = dataclasses.field(metadata={"static": True})

    def _split(self, x: Array) -> tuple[Array, Array]:
        """The r and the n of every part, from a point of the problem."""
        chosen, n = jnp.split(
            jnp.asarray(x, jnp.result_type(jnp.asarray(x), self.fixed)), [len(self.free)]
        )
        if len(self.free) in (0, len(n)):
            return chosen if self.free else jnp.asarray(self.fixed), n
        return jnp.asarray(self.fixed).at[np.array(self.free)].set(chosen), n

    def reliability(self, x: Array) -> Array:
        return self.circuit(*self.stages(*self._split(x)))[0]

    def unreliability_and_use(self, x: Array) -> Array:
        r, n = self._split(x)
        return jnp.append(self.circuit(*self.stages(r, n))[1], self.resources(r, n))

    def excess(self, x: Array) -> Array:
        r, n = self._split(x)
        excess = self.resources(r, n) - self.limits
        if any(self.stepwise):
            rounding = (
                np.array(self.stepwise) & (excess > 0) & (excess <= limit_tolerance(self.limits))
            )
            excess = vecmath.where(rounding, 0, excess)
        return jnp.append(excess, self.stages.excess(n)) if self.stages.has_alternatives else excess


class Redundancy(Problem):
    """Fill each component of a diagram with n copies of a part of reliability r, within limits.

    A component is its own part, unless it has ``alternatives``. As a `Problem` its point is each r
    that has a range, then every n, in the order of `parts`. Each constraint is a resource's use less
    its limit, and then come the rules of each component with alternatives.

    Args:
        diagram: The system.
        reliability: A range (low, high) for all parts, or a dict that gives each a fixed value or
            a range.
        copies: Likewise, in whole numbers, for each component. With alternatives it is their
            total, and the dict may give one of them a range of its own too.
        usage: ``usage(r, n)`` returns a dict from resources to what the copies of each part use. All
            are arrays in the order of `parts`. It is written with ``jax.numpy``. Or else a dict of
            what one copy uses, such as ``{"cost": {"pump": 3, "fan": 2}}``.
        limits: The most that all may use together, by resource. Rounding error, of a part in 10¹³,
            does not break one. Every resource needs one, which may be infinite.
        multiplied: The resources whose amounts multiply instead of adding up.
        name: Shown in reports.
        best_known: The best reliability known, for reports.
        source: Where the problem comes from.
        standby: The components whose spares are cold: they do not age until they are switched in.
            Their parts are taken to have constant failure rates, and cannot be mixed.
        switch: The chance that each switch-over succeeds, for all or by component.
        needed: How many copies of a component must work, by name. By default 1.
        alternatives: The parts that can fill a component, such as ``{"pump": ["P1", "P2"]}``.
        mixed: Whether a component may hold different parts at once.
        switch_once: Take ``switch`` as one chance for the whole mission, that the switch works whenever
            it is needed, as papers on allocation do.

    Attributes:
        parts: The components in their order, with their alternatives in their place.
    """

    diagram: Diagram
    reliability: dict[str, tuple[float, float]]
    copies: dict[str, tuple[int, int]]
    usage: Usage
    limits: dict[str, float]
    parts: tuple[str, ...]
    _functions: _Functions

    @entry_point
    def __init__(
        self,
        diagram: Diagram,
        reliability: PerComponent,
        copies: PerComponent,
        usage: Usage | Mapping[str, PerComponent],
        limits: Mapping[str, float | Array],
        *,
        multiplied: Collection[str] = (),
        name: str = "",
        best_known: float | None = None,
        source: str = "",
        standby: Collection[str] = (),
        switch: float | Mapping[str, float] = 1.0,
        needed: Mapping[str, int] | None = None,
        alternatives: Mapping[str, Sequence[str]] | None = None,
        mixed: bool = True,
        switch_once: bool = False,
    ) -> None:
        components = require_coherent(diagram, "an allocation").components
        stages, names, n = read_stages(
            components, copies, alternatives or {}, needed or {}, standby, switch, mixed
        )
        if checks.flag("switch_once", switch_once):
            if not any(stages.standby):
                raise InputError("switch_once has no effect, as no component is named in standby")
            stages = StagesWithOneSwitch(
                stages.switch,
                stages.sizes,
                stages.needed,
                stages.standby,
                stages.totals,
                stages.mixed,
            )
        r = probabilities("reliability", ranges("reliability", reliability, names), names)
        if isinstance(usage, Mapping):
            rates = [one_each(f"the usage of {key}", own, names) for key, own in usage.items()]
            usage = Partial(_PerCopy(tuple(usage)), np.array(rates))
        limits = _check_limits(limits)
        unknown = [key for key in multiplied if key not in limits]
        if unknown:
            raise InputError(
                f"multiplied names {unknown[0]!r}, and the resources are {', '.join(limits)}"
            )
        free = np.flatnonzero(r[:, 0] < r[:, 1])
        stepwise = _check_usage(usage, tuple(limits), tuple((r[:, 0] < r[:, 1]).tolist()))
        resources = Resources(
            with_data(usage), tuple(limits), tuple(k in multiplied for k in limits)
        )
        functions = _Functions(
            circuit=decomposition_of(diagram).circuit,
            stages=stages,
            resources=resources,
            fixed=r[:, 0],
            limits=checks.arrays_for(limits).array(list(limits.values())),
            free=tuple(free.tolist()),
            stepwise=stepwise,
        )
        with_alternatives = (
            key for key, size in zip(components, stages.sizes, strict=True) if size > 1
        )
        super().__init__(
            Partial(_Functions.reliability, functions),
            np.append(r[free, 0], n[:, 0]),
            np.append(r[free, 1], n[:, 1]),
            constraints=Partial(_Functions.excess, functions),
            integer=np.repeat([False, True], [len(free), len(n)]),
            maximize=True,
            name=name,
            variable_names=[*(f"r[{names[i]}]" for i in free), *(f"n[{name}]" for name in names)],
            constraint_names=[*limits, *(f"copies[{key}]" for key in with_alternatives)],
            best_known=best_known,
            source=source,
        )
        vars(self).update(  # a Problem is frozen, so its attributes cannot be assigned
            diagram=diagram,
            reliability=dict(zip(names, map(tuple, r.tolist()), strict=True)),
            copies=dict(zip(names, map(tuple, n.astype(int).tolist()), strict=True)),
            usage=usage,
            limits=limits,
            parts=names,
            _functions=functions,
        )

    @entry_point
    def trade_off(self, *resources: str, limits: Mapping[str, float] | None = None) -> Problem:
        """The problem for `pareto` of minimising the unreliability and the use of these resources.

        Every limit still holds, so a resource's own is where the front ends.

        Args:
            *resources: Their names, such as "cost".
            limits: New limits for some resources, such as ``{"cost": 500}``.
        """
        names = [checks.choose("resource", name, self.limits) for name in resources]
        if not names or len(set(names)) < len(names):
            raise InputError(f"name each resource to trade once, from: {', '.join(self.limits)}")
        given = _check_limits(limits) if limits else {}
        kept = self.limits | {checks.choose("resource", k, self.limits): given[k] for k in given}
        functions = dataclasses.replace(
            self._functions, limits=checks.arrays_for(kept).array(list(kept.values()))
        )
        places = np.array([0, *(1 + list(kept).index(name) for name in names)])
        return Problem(
            Partial(_traded, functions, places),
            self.lower,
            self.upper,
            Partial(_Functions.excess, functions),
            self.integer,
            name=self.name,
            variable_names=self.variable_names,
            constraint_names=self.constraint_names,
            source=self.source,
            objectives=len(places),
            objective_names=["unreliability", *names],
        )


def _traded(functions: _Functions, places: Array, x: Array) -> Array:
    return functions.unreliability_and_use(x)[places]


def functions_of(problem: Redundancy) -> _Functions:
    return problem._functions


@dataclasses.dataclass(frozen=True)
class _PerCopy:
    """The usage that a dict states: a fixed amount of each resource for each copy."""

    resources: tuple[str, ...]

    def __call__(self, rates: Array, r: Array, n: Array) -> dict[str, Array]:
        return {key: rates[row] * n for row, key in enumerate(self.resources)}


def _check_limits(limits: object) -> dict[str, float | Array]:
    if not isinstance(limits, Mapping) or not limits:
        raise InputError(f"limits must be a dict such as {{'cost': 175}}, not {limits!r}")

    def checked(key: str, limit: object) -> float | Array:
        if not checks.is_traced(limit) and np.all(limit == np.inf):
            return np.inf
        return checks.Conditions().real_number(f"the limit of {key}", limit)

    return {key: checked(key, limit) for key, limit in limits.items()}


def _has_no_gradient(
    usage: Usage, names: tuple[str, ...], free: tuple[bool, ...]
) -> tuple[bool, ...]:
    def tangents(r: Array, n: Array, change: Array) -> list[Array]:
        amounts = Resources(usage, names, ()).amounts
        return jax.jvp(lambda r: amounts(r, n), (r,), (change,))[1]

    if not any(free):
        return (True,) * len(names)
    try:
        jaxpr = jax.make_jaxpr(tangents)(*np.zeros((3, len(free))))
    except (TypeError, ValueError, NotImplementedError):  # it has no derivative
        return (False,) * len(names)
    return tuple(
        not np.count_nonzero(masks) for masks in reads(jaxpr, [0, 0, list(map(int, free))], False)
    )


def _check_usage(usage: Usage, limits: tuple[str, ...], free: tuple[bool, ...]) -> tuple[bool, ...]:
    """Check a usage, and mark the resources that have no gradient in r.

    Only those may pass their limit by a rounding error. With the others, a search would tune r to
    exploit that allowance.
    """
    count = len(free)
    if not callable(usage):
        raise InputError(f"usage must be a function usage(r, n) or a dict, not {usage!r}")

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

    def examine() -> tuple[bool, ...]:
        jax.eval_shape(checked, np.zeros(count), np.zeros(count))
        return _has_no_gradient(usage, limits, free)

    try:
        return cached(examine, usage, limits, free)
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise InputError(
            f"usage(r, n) failed on arrays of {count} entries with {cause}. Write it with jax.numpy"
        ) from error

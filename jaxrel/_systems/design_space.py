"""The design space of an allocation: what can be chosen for each part, tabulated on the host.

A design gives each part a reliability r and a number of copies n. Its *metrics*, and the *position*
of an r within its range, are defined in kernels/systems/refine.py.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel._runtime.runner import HostRunner
from jaxrel._systems import usage
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.systems import refine
from jaxrel.kernels.systems.rounding import limit_tolerance, lowest_accepted
from jaxrel.kernels.systems.stages import Stages
from jaxrel.kernels.systems.upgrade import Upgrade
from jaxrel.problems.function_data import frozen
from jaxrel.problems.problem import hooks_of
from jaxrel.problems.systems.diagram import decomposition_of
from jaxrel.problems.systems.improvement import Improvement
from jaxrel.problems.systems.redundancy import Redundancy, Resources, functions_of
from jaxrel.problems.systems.stages import read_stages

_TABLE_ENTRIES = 2**21
INFINITE_HAZARD = 1e3  # stands for -ln R where R is 0


class AllocationCase(NamedTuple):
    """One budget or target to solve for: minimise a metric within the limits on the others."""

    objective: int  # the index of that metric: 0 for the loss, 1 for the first resource, and so on
    limits: np.ndarray  # one for each metric, infinite where there is none
    target: float  # the least reliability, or 0

    @property
    def minimises_resource(self) -> bool:
        return self.objective > 0


class Designs(NamedTuple):
    """Designs with their exact values, as opposed to the table's. Each field has a row for each."""

    r: np.ndarray
    n: np.ndarray
    works: np.ndarray  # the system's R
    fails: np.ndarray  # and its Q
    totals: np.ndarray  # the use of each resource
    allowed: np.ndarray  # whether every stage keeps its rules

    @property
    def metrics(self) -> np.ndarray:
        return np.column_stack([refine.loss_of(np, self.works, self.fails), self.totals])

    def objective(self, case: AllocationCase) -> np.ndarray:
        """The metric to minimise, or infinity where a limit is broken by more than rounding."""
        limits = case.limits[1:] + limit_tolerance(case.limits[1:])
        met = (self.totals <= limits).all(axis=1) & (self.works >= lowest_accepted(case.target))
        met &= self.allowed
        values = self.metrics[:, case.objective]
        return np.where(met & ~np.isnan(values), values, np.inf)


def _improvement_usage(upgrade: Upgrade, r: Array, n: Array) -> dict[str, Array]:
    return {"cost": upgrade.spending(r)}


def _price_usage(price: Callable[[Array], Array], r: Array, n: Array) -> dict[str, Array]:
    return {"cost": price(r)}


def _amounts_by_part(
    shared: tuple[Resources, Stages], row: tuple[Array, Array], active: Array
) -> tuple[Array, Array]:
    resources, stages = shared
    r, n = row
    return jnp.stack(resources.amounts(r, n)), stages(r, n)[1]


def _evaluate_design(
    model: refine.DesignModel, row: tuple[Array, Array], active: Array
) -> tuple[Array, ...]:
    r, n = row
    allowed = (model.stages.excess(n) <= 0).all()
    return *model.circuit(*model.stages(r, n)), model.totals(r, n), allowed


def hazard(fails: np.ndarray) -> np.ndarray:
    """-ln R, kept finite."""
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-fails), INFINITE_HAZARD)


def _map_designs(
    stage: Callable[..., tuple[Array, ...]],
    shared: object,
    r: np.ndarray,
    n: np.ndarray,
    width: int,
) -> tuple[np.ndarray, ...]:
    answers = HostRunner().each(
        stage, shared, (r, n.astype(float)), width=width, vectorise=True, size=2**14
    )
    return tuple(map(np.asarray, answers))


class DesignSpace:
    """A `Redundancy` or an `Improvement` in one form. The latter has one copy of each component.

    Attributes:
        size: The number of parts.
        free: The parts whose r has a range.
        fewest, most: The range of each part's copies.
        copies: For each part its numbers of copies, padded with its most. ``valid_copies`` marks the
            entries that are not padding.
        positions, grid: The tabulated positions, and each part's r at them.
        table: Each part's share of each metric, with the axes (metric, part, copies, position).
            The shares add up: metric 0 is -ln R here, and a resource that multiplies is held as its
            logarithm. The table always guides the search, but gives bounds only as follows.
        separable: Each part's use depends on that part alone, so the table bounds the resources.
        is_additive: The parts are also in series, so the table bounds the reliability too.
        is_monotone_separable: The use is also monotone in r, so the bounds hold between positions.
    """

    def __init__(self, problem: Redundancy | Improvement) -> None:
        self.diagram = problem.diagram
        self.circuit = decomposition_of(problem.diagram).circuit
        self.is_improvement = isinstance(problem, Improvement)
        if isinstance(problem, Improvement):
            upgrade = hooks_of(problem).domain
            low, high = upgrade.r, upgrade.r_max
            copies = np.ones((len(low), 2), int)
            self.resources = Resources(Partial(_improvement_usage, upgrade), ("cost",), (False,))
            self.limits = {"cost": problem.budget}
            self.stepwise = np.zeros(1, bool)
            self.stages, self.parts, _ = read_stages(
                self.diagram.components,
                copies=1,
                alternatives={},
                needed={},
                standby=(),
                switch=1,
                mixed=True,
            )
        else:
            low, high = np.array(list(problem.reliability.values())).T
            copies = np.array(list(problem.copies.values()))
            functions = functions_of(problem)
            traced_usage = frozen("usage", functions.resources.usage, low, low)
            self.resources = dataclasses.replace(functions.resources, usage=traced_usage)
            self.limits = problem.limits
            self.stepwise = np.array(functions.stepwise)
            self.stages = functions.stages
            self.parts = problem.parts

        self.size = len(low)
        self.free = np.flatnonzero(low < high)
        self.fewest, self.most = copies.T
        counts = np.arange((self.most - self.fewest).max() + 1)
        self.copies = np.minimum(self.fewest[:, None] + counts, self.most[:, None])
        self.valid_copies = self.fewest[:, None] + counts <= self.most[:, None]
        count = int(np.clip(_TABLE_ENTRIES // self.copies.size, 17, 513)) if len(self.free) else 1
        self.positions = np.linspace(0, 1, count)
        self._width = max(min(2**19 // (self.size + len(self.circuit.nodes)), 1024), 1)
        self.scale = self._make_scale(low, high)
        self.grid = self.scale.at(np, self.positions[:, None])[0].T
        free = tuple(self.free.tolist())
        self.model = refine.DesignModel(self.circuit, self.stages, self.resources, self.scale, free)

        self.dependence = (
            None if self.is_improvement else usage.trace_dependence(self.resources, self.size)
        )
        self.table, self.separable = self._tabulate()
        self.is_additive = (
            self.separable and self.circuit.is_series and not self.stages.has_alternatives
        )
        if self.is_improvement:
            # The built-in costs, which have parameters, are known to be separable and monotone.
            price = Resources(Partial(_price_usage, upgrade.price), ("cost",), (False,))
            self.is_monotone_separable = bool(upgrade.parameters) or (
                usage.trace_dependence(price, self.size).separable
                and usage.usage_is_monotone(price, low, high, copies.T[:1])
            )
        else:
            self.is_monotone_separable = self.separable and (
                not free or usage.usage_is_monotone(self.resources, low, high, self.copies.T)
            )

    def by_part(self, r: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, each part's use of each resource, and the Q of each stage."""
        shared = self.resources, self.stages
        n = np.broadcast_to(n, r.shape)
        use, fails = _map_designs(_amounts_by_part, shared, r, n, self._width)
        return use, fails

    def use(self, r: np.ndarray, n: np.ndarray) -> np.ndarray:
        return self.by_part(r, n)[0]

    def _make_scale(self, low: np.ndarray, high: np.ndarray) -> refine.ReliabilityScale:
        """Where r may be 1, ln(1 - r) needs an offset: a tiny one if the cost soars on the way."""
        offset = np.where(low == 1, 1.0, 0.0)
        if (high[self.free] == 1).any():
            first, middle, last = self.use(np.array([low, (low + high) / 2, high]), self.most)
            gentle = (last <= first + 1000 * np.abs(middle - first)).all(axis=0)
            offset += (high == 1) * np.where(gentle, 0.05, 1e-10) * (1 - low)
        return refine.ReliabilityScale(low, high, offset)

    def _tabulate(self) -> tuple[np.ndarray, bool]:
        """The table, and whether each part's use depends on that part alone."""
        shape = (*self.copies.shape, len(self.positions))
        r, n = (
            np.broadcast_to(axis, shape) for axis in (self.grid[:, None], self.copies[..., None])
        )
        rows = [axis.reshape(self.size, -1).T for axis in (r, n)]
        use, fails = self.by_part(*rows)
        separable = self.dependence is None or (
            self.dependence.separable
            and (not self.dependence.needs_finite or np.isfinite(use).all())
        )
        use = use.transpose(1, 2, 0).reshape(-1, *shape)
        if not separable:  # beside other parts, the same choice may well be finite
            use = np.where(np.isfinite(use), use, 1)
        for row in np.flatnonzero(self.resources.multiplied):
            if not (use[row] > 0).all():
                raise InputError(
                    f"{self.resources.names[row]} multiplies, so its amounts must be above 0"
                )
            use[row] = np.log(use[row])
        table = np.concatenate([hazard(fails.T[self.stages.owners]).reshape(1, *shape), use])
        usable = np.isfinite(table).all(axis=0) & self.valid_copies[..., None]
        hopeless = np.flatnonzero(~usable.any(axis=(1, 2)))
        if len(hopeless):
            raise InputError(f"the usage of {self.parts[hopeless[0]]} is never finite")
        return np.where(usable, table, np.inf), bool(separable)

    @functools.cached_property
    def least(self) -> np.ndarray:
        """The least of each metric over r, with the axes (metric, part, copies)."""
        return self.table.min(axis=-1)

    @property
    def minimum_is_cheapest(self) -> bool:
        """Whether the fewest copies at the lowest reliabilities use the least of everything."""
        return self.is_monotone_separable and bool(
            (self.table[1:, :, 0, 0] <= self.least[1:].min(-1)).all()
        )

    def table_limits(self, case: AllocationCase) -> np.ndarray:
        """The limits in the table's terms, a little wide, so that rounding rules nothing out."""
        capacity = case.limits + 2 * limit_tolerance(np.nan_to_num(case.limits, posinf=0))
        with np.errstate(divide="ignore"):
            capacity[0] = 2e-16 - np.log(lowest_accepted(case.target)) * (1 + 1e-12)
            logs = np.log(np.maximum(capacity[1:], 0)) + 1e-12
        capacity[1:] = np.where(self.resources.multiplied, logs, capacity[1:])
        return capacity

    def capacity(self, case: AllocationCase) -> np.ndarray:
        """The `table_limits` that are known to hold for the table's sums, and infinity for the rest."""
        holds = np.append(self.is_additive, np.full(len(self.limits), self.separable))
        return np.where(holds, self.table_limits(case), np.inf)

    def objective_in_table(self, case: AllocationCase, value: float) -> float:
        """A value of the objective in the table's terms."""
        if case.objective == 0:
            return float(np.logaddexp(0, value))
        return float(np.log(value)) if self.resources.multiplied[case.objective - 1] else value

    def evaluate(self, r: np.ndarray, n: np.ndarray) -> Designs:
        """Evaluate a design for each row of ``n``. One row of ``r`` may serve them all."""
        r = np.broadcast_to(r, n.shape)
        return Designs(r, n, *_map_designs(_evaluate_design, self.model, r, n, self._width))

    def perfect_designs(self) -> list[Designs]:
        """The design that cannot fail and uses the least of the first resource, if there is one."""
        some = np.maximum(self.fewest, np.array(self.stages.needed)[self.stages.owners])
        able = (self.scale.high == 1) & (self.most >= some)
        if not able.any() or self.stages.has_alternatives:
            return []
        low, high = self.use(
            np.array([self.scale.low, self.scale.high]), np.array([self.fewest, some])
        )[:, 0]
        path = self.circuit.cheapest_path(np.where(able & (high < np.inf), high - low, np.inf))
        if not path.any():
            return []
        r = np.where(path, self.scale.high, self.scale.low)
        n = np.where(path, some, self.fewest)
        return [self.evaluate(r, n[None])]

    def affordable_positions(
        self, n: np.ndarray, capacity: np.ndarray, shares: float | np.ndarray
    ) -> np.ndarray:
        """The index of the highest position that each part reaches with its share of the slack."""
        parts = np.arange(self.size)
        columns = n - self.fewest
        reached = np.full(n.shape, len(self.positions) - 1)
        for metric in np.flatnonzero(np.isfinite(capacity[1:])) + 1:
            least = self.least[metric, parts, columns]
            allowed = least + shares * np.maximum(capacity[metric] - least.sum(axis=1), 0)[:, None]
            # Bisect all at once, on a use that is made never to fall.
            low = np.zeros(n.shape, int)
            for step in 2 ** np.arange(len(self.positions).bit_length())[::-1]:
                tried = np.minimum(low + step, len(self.positions) - 1)
                low = np.where(
                    self._nondecreasing_table[metric, parts, columns, tried] <= allowed, tried, low
                )
            reached = np.minimum(reached, low)
        return reached

    @functools.cached_property
    def _nondecreasing_table(self) -> np.ndarray:
        return np.minimum.accumulate(self.table[..., ::-1], axis=-1)[..., ::-1]


def concatenate(*designs: Designs) -> Designs:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *designs)

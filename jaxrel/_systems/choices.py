"""What can be chosen for each subsystem and what it uses, as tables on the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel._runtime.runner import HostRunner
from jaxrel._systems import usage
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.systems import refine
from jaxrel.kernels.systems.rounding import leeway, lowered
from jaxrel.kernels.systems.stages import Stages
from jaxrel.kernels.systems.upgrade import Upgrade
from jaxrel.problems.problem import hooks_of
from jaxrel.problems.systems.diagram import decomposition_of
from jaxrel.problems.systems.improvement import Improvement
from jaxrel.problems.systems.redundancy import Redundancy, Resources, functions_of
from jaxrel.problems.systems.stages import stated_stages
from jaxrel.problems.traced_function import frozen

_TABLE_ENTRIES = 2**21
USELESS = 1e3  # stands for the hazard of what cannot work


class Question(NamedTuple):
    """Minimise the figure ``goal`` within ``limits``. Figure 0 is the loss, then the resources."""

    goal: int
    limits: np.ndarray
    target: float


class Designs(NamedTuple):
    """Designs as they really evaluate, a row each."""

    r: Any
    n: Any
    works: Any
    fails: Any
    totals: Any
    allowed: Any  # whether each stage keeps its rules

    @property
    def figures(self) -> np.ndarray:
        return np.column_stack([refine.loss_of(np, self.works, self.fails), self.totals])

    def goal(self, question: Question) -> np.ndarray:
        """The figure to minimise, or infinity where a limit is broken by more than rounding."""
        limits = question.limits[1:] + leeway(question.limits[1:])
        met = (self.totals <= limits).all(axis=1) & (self.works >= lowered(question.target))
        met &= self.allowed
        values = self.figures[:, question.goal]
        return np.where(met & ~np.isnan(values), values, np.inf)


def _spending(upgrade: Upgrade, r: Array, n: Array) -> dict[str, Array]:
    return {"cost": upgrade.spending(r)}


def _priced(price: Callable[[Array], Array], r: Array, n: Array) -> dict[str, Array]:
    return {"cost": price(r)}


def _by_part(shared: tuple[Resources, Stages], row: tuple[Array, Array], active: Array) -> Any:
    return jnp.stack(shared[0].amounts(*row)), shared[1](*row)[1]


def _measure(plant: refine.Plant, row: tuple[Array, Array], active: Array) -> tuple[Array, ...]:
    allowed = (plant.stages.excess(row[1]) <= 0).all()
    return *plant.circuit(*plant.stages(*row)), plant.totals(*row), allowed


def hazard(fails: np.ndarray) -> np.ndarray:
    """-ln R, kept finite."""
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-fails), USELESS)


def _each(stage: Callable[..., Any], shared: Any, r: np.ndarray, n: np.ndarray, width: int) -> Any:
    return HostRunner().each(
        stage, shared, (r, n.astype(float)), width=width, vectorise=True, size=2**14
    )


class Choices:
    """Both kinds of problem in one form. An `Improvement` has one copy of each component.

    Tables have the axes (figure, part, copies, place). Their figures add up over the parts: figure 0
    is -ln R, which does so in series, and a product is kept as its logarithm. They always guide the
    search, but they bound it only if the usage is ``separable``, and prove something only if ``trusted``.
    """

    def __init__(self, problem: Redundancy | Improvement) -> None:
        self.diagram, self.circuit = problem.diagram, decomposition_of(problem.diagram).circuit
        if isinstance(problem, Improvement):
            upgrade = hooks_of(problem).domain
            low, high, copies = upgrade.r, upgrade.r_max, np.ones((len(upgrade.r), 2), int)
            self.resources = Resources(Partial(_spending, upgrade), ("cost",), (False,))
            self.limits, self.stepwise = {"cost": problem.budget}, np.zeros(1, bool)
            self.stages, self.parts, _ = stated_stages(
                self.diagram.components, 1, {}, {}, (), 1, True
            )
        else:
            low, high = np.array(list(problem.reliability.values())).T
            copies = np.array(list(problem.copies.values()))
            stated, self.limits, self.parts = functions_of(problem), problem.limits, problem.parts
            recorded = frozen("usage", stated.resources.usage, low, low)
            self.resources = dataclasses.replace(stated.resources, usage=recorded)
            self.stages, self.stepwise = stated.stages, np.array(stated.stepwise)
        self.fewest, self.most = copies.T
        self.size, self.free = len(low), np.flatnonzero(low < high)
        counts = np.arange((self.most - self.fewest).max() + 1)
        self.copies = np.minimum(self.fewest[:, None] + counts, self.most[:, None])
        self.offered = self.fewest[:, None] + counts <= self.most[:, None]
        count = int(np.clip(_TABLE_ENTRIES // self.copies.size, 17, 513)) if len(self.free) else 1
        self.places = np.linspace(0, 1, count)
        self._width = max(min(2**19 // (self.size + len(self.circuit.nodes)), 1024), 1)
        self.scale = self._scale(low, high)
        self.grid = self.scale.at(np, self.places[:, None])[0].T
        self.is_improvement = isinstance(problem, Improvement)
        self.reading = None if self.is_improvement else usage.read(self.resources, self.size)
        self.table, self.separable = self._tabulate()
        free = tuple(self.free.tolist())
        self.plant = refine.Plant(self.circuit, self.stages, self.resources, self.scale, free)
        self.adds_up = (
            self.separable and self.circuit.is_series and not self.stages.has_alternatives
        )
        if self.is_improvement:
            own = Resources(Partial(_priced, upgrade.price), ("cost",), (False,))
            self.trusted = bool(upgrade.parameters) or (
                usage.read(own, self.size).separable
                and usage.monotone(own, low, high, copies.T[:1])
            )
        else:
            self.trusted = self.separable and (
                not free or usage.monotone(self.resources, low, high, self.copies.T)
            )

    def by_part(self, r: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, each part's use of each resource, and the Q of each stage."""
        shared = self.resources, self.stages
        return _each(_by_part, shared, r, np.broadcast_to(n, r.shape), self._width)

    def use(self, r: np.ndarray, n: np.ndarray) -> np.ndarray:
        return self.by_part(r, n)[0]

    def _scale(self, low: np.ndarray, high: np.ndarray) -> refine.Scale:
        """Where r may be 1, ln(1 - r) needs an offset: a tiny one if the cost soars on the way."""
        offset = np.where(low == 1, 1.0, 0.0)
        if (high[self.free] == 1).any():
            first, middle, last = self.use(np.array([low, (low + high) / 2, high]), self.most)
            gentle = (last <= first + 1000 * np.abs(middle - first)).all(axis=0)
            offset += (high == 1) * np.where(gentle, 0.05, 1e-10) * (1 - low)
        return refine.Scale(low, high, offset)

    def _tabulate(self) -> tuple[np.ndarray, bool]:
        """The table, and whether each subsystem's use depends on that subsystem alone."""
        shape = (*self.copies.shape, len(self.places))
        r, n = (
            np.broadcast_to(axis, shape) for axis in (self.grid[:, None], self.copies[..., None])
        )
        rows = [axis.reshape(self.size, -1).T for axis in (r, n)]
        use, fails = self.by_part(*rows)
        separable = self.reading is None or (
            self.reading.separable and (not self.reading.needs_finite or np.isfinite(use).all())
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
        usable = np.isfinite(table).all(axis=0) & self.offered[..., None]
        for component in np.flatnonzero(~usable.any(axis=(1, 2))):
            raise InputError(f"the usage of {self.parts[component]} is never finite")
        return np.where(usable, table, np.inf), bool(separable)

    @functools.cached_property
    def least(self) -> np.ndarray:
        """The least of each figure, by component and copies."""
        return self.table.min(axis=-1)

    @property
    def rises(self) -> bool:
        """Whether the fewest copies at the lowest reliabilities use the least of everything."""
        return self.trusted and bool((self.table[1:, :, 0, 0] <= self.least[1:].min(-1)).all())

    def widened(self, question: Question) -> np.ndarray:
        """The limits in the table's terms, a little wide, so that rounding rules nothing out."""
        room = question.limits + 2 * leeway(np.nan_to_num(question.limits, posinf=0))
        with np.errstate(divide="ignore"):
            room[0] = 2e-16 - np.log(lowered(question.target)) * (1 + 1e-12)
            logs = np.log(np.maximum(room[1:], 0)) + 1e-12
        room[1:] = np.where(self.resources.multiplied, logs, room[1:])
        return room

    def room(self, question: Question) -> np.ndarray:
        """Those of the `widened` limits that bound the sums of the table."""
        holds = np.append(self.adds_up, np.full(len(self.limits), self.separable))
        return np.where(holds, self.widened(question), np.inf)

    def goal_in_table(self, question: Question, value: float) -> float:
        """A value of the goal in the table's terms."""
        if question.goal == 0:
            return float(np.logaddexp(0, value))
        return float(np.log(value)) if self.resources.multiplied[question.goal - 1] else value

    def measure(self, r: np.ndarray, n: np.ndarray) -> Designs:
        r = np.broadcast_to(r, n.shape)
        return Designs(r, n, *_each(_measure, self.plant, r, n, self._width))

    def perfect(self) -> list[Designs]:
        """The design that cannot fail and uses the least of the first resource, if there is one."""
        some = np.maximum(self.fewest, np.array(self.stages.needed)[self.stages.owners])
        able = (self.scale.high == 1) & (self.most >= some)
        if not able.any() or self.stages.has_alternatives:
            return []
        low, high = self.use(np.array(self.scale[:2]), np.array([self.fewest, some]))[:, 0]
        path = self.circuit.cheapest_path(np.where(able & (high < np.inf), high - low, np.inf))
        r, n = np.where(path, self.scale.high, self.scale.low), np.where(path, some, self.fewest)
        return [self.measure(r, n[None])] * bool(path.any())

    def affordable(self, n: np.ndarray, room: np.ndarray, shares: Any) -> np.ndarray:
        """The index of the highest place that each subsystem reaches with its share of what is spare."""
        parts, columns = np.arange(self.size), n - self.fewest
        reached = np.full(n.shape, len(self.places) - 1)
        for figure in np.flatnonzero(np.isfinite(room[1:])) + 1:
            least = self.least[figure, parts, columns]
            allowed = least + shares * np.maximum(room[figure] - least.sum(axis=1), 0)[:, None]
            # Bisect all at once, on a use that is made never to fall.
            low = np.zeros(n.shape, int)
            for step in 2 ** np.arange(len(self.places).bit_length())[::-1]:
                tried = np.minimum(low + step, len(self.places) - 1)
                low = np.where(self._rising[figure, parts, columns, tried] <= allowed, tried, low)
            reached = np.minimum(reached, low)
        return reached

    @functools.cached_property
    def _rising(self) -> np.ndarray:
        return np.minimum.accumulate(self.table[..., ::-1], axis=-1)[..., ::-1]


def joined(*designs: Designs) -> Designs:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *designs)

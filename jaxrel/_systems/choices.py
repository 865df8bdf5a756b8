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
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.systems import refine
from jaxrel.kernels.systems.upgrade import Upgrade
from jaxrel.problems.problem import hooks_of
from jaxrel.problems.recording import frozen
from jaxrel.problems.systems.diagram import decomposition_of
from jaxrel.problems.systems.improvement import Improvement
from jaxrel.problems.systems.redundancy import Redundancy, Resources, resources_of

_TABLE_ENTRIES = 2**21
_PROBES = 16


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

    @property
    def figures(self) -> np.ndarray:
        return np.column_stack([refine.loss_of(np, self.works, self.fails), self.totals])

    def goal(self, question: Question) -> np.ndarray:
        """The figure to minimise, or infinity where a limit is broken by however little."""
        met = (self.totals <= question.limits[1:]).all(axis=1) & (self.works >= question.target)
        values = self.figures[:, question.goal]
        return np.where(met & ~np.isnan(values), values, np.inf)


def _spending(upgrade: Upgrade, r: Array, n: Array) -> dict[str, Array]:
    return {"cost": upgrade.spending(r)}


def _amounts(resources: Resources, row: tuple[Array, Array], active: Array) -> Array:
    return jnp.stack(resources.amounts(*row))


def _measure(plant: refine.Plant, row: tuple[Array, Array], active: Array) -> tuple[Array, ...]:
    return *plant.circuit(*refine.subsystems(*row)), plant.totals(*row)


def _each(stage: Callable[..., Any], shared: Any, r: np.ndarray, n: np.ndarray, width: int) -> Any:
    return HostRunner().each(
        stage, shared, (r, n.astype(float)), width=width, vectorise=True, size=2**14
    )


class Choices:
    """Both kinds of problem in one form. An `Improvement` has one copy of each component.

    Tables have the axes (figure, component, copies, place). Their figures add up over the
    components: figure 0 is -ln R, which does so in series, and a product is kept as its logarithm.
    """

    def __init__(self, problem: Redundancy | Improvement) -> None:
        self.diagram, self.circuit = problem.diagram, decomposition_of(problem.diagram).circuit
        if isinstance(problem, Improvement):
            upgrade = hooks_of(problem).domain
            low, high, copies = upgrade.r, upgrade.r_max, np.ones((len(upgrade.r), 2), int)
            self.resources = Resources(Partial(_spending, upgrade), ("cost",), (False,))
            self.limits = {"cost": problem.budget}
        else:
            low, high = np.array(list(problem.reliability.values())).T
            copies = np.array(list(problem.copies.values()))
            stated, self.limits = resources_of(problem), problem.limits
            usage = frozen("usage", stated.usage, low, low)
            self.resources = dataclasses.replace(stated, usage=usage)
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
        self.table, self.separable = self._tabulate()
        self.plant = refine.Plant(
            self.circuit, self.resources, self.scale, tuple(self.free.tolist())
        )
        self.adds_up = self.separable and self.circuit.is_series

    def use(self, r: np.ndarray, n: np.ndarray) -> np.ndarray:
        return _each(_amounts, self.resources, r, np.broadcast_to(n, r.shape), self._width)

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
        mixed = np.random.default_rng(0).integers(len(rows[0]), size=(_PROBES, self.size))
        use = self.use(*(np.vstack([row, np.take_along_axis(row, mixed, 0)]) for row in rows))
        use, probed = use[:-_PROBES], use[-_PROBES:]
        expected = np.take_along_axis(use, mixed[:, None], 0)
        separable = np.allclose(probed, expected, 1e-9, 0, equal_nan=True)
        use = use.transpose(1, 2, 0).reshape(-1, *shape)
        for row in np.flatnonzero(self.resources.multiplied):
            if not (use[row] > 0).all():
                raise InputError(
                    f"{self.resources.names[row]} multiplies, so its amounts must be above 0"
                )
            use[row] = np.log(use[row])
        with np.errstate(divide="ignore"):
            table = np.concatenate([np.minimum(-np.log1p(-((1 - r) ** n)), 1e3)[None], use])
        usable = np.isfinite(table).all(axis=0) & self.offered[..., None]
        for component in np.flatnonzero(~usable.any(axis=(1, 2))):
            raise InputError(f"the usage of {self.diagram.components[component]} is never finite")
        return np.where(usable, table, np.inf), separable

    @functools.cached_property
    def least(self) -> np.ndarray:
        """The least of each figure, by component and copies."""
        return self.table.min(axis=-1)

    @property
    def rises(self) -> bool:
        """Whether the fewest copies at the lowest reliabilities use the least of everything."""
        return self.separable and bool((self.table[1:, :, 0, 0] <= self.least[1:].min(-1)).all())

    def room(self, question: Question) -> np.ndarray:
        """The limits in the table's terms, a little wide, so that rounding rules nothing out."""
        room = question.limits.copy()
        room[0] = -np.log(question.target) if question.target and self.adds_up else np.inf
        with np.errstate(divide="ignore"):
            room[1:] = np.where(
                self.resources.multiplied, np.log(np.maximum(room[1:], 0)), room[1:]
            )
        room += 1e-12 * np.abs(np.where(np.isfinite(room), room, 0))
        room[0] += 2e-16
        return room if self.separable else np.full_like(room, np.inf)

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
        able, some = (self.scale.high == 1) & (self.most > 0), np.maximum(self.fewest, 1)
        if not able.any():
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

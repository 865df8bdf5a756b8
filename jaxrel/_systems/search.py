"""The search over copies and reliabilities.

The search of each case is a generator that yields subproblems and is sent their solutions. So the
subproblems of all cases, such as the points of a budget curve, are solved in one batch.
"""

import math
from typing import TypeAlias

import numpy as np

from jaxrel._runtime.runner import HostRunner, take
from jaxrel._runtime.tasks import Task, WorkRequest, together
from jaxrel._systems import bounds, integer_program, starts
from jaxrel._systems.blocks import Blocks, list_blocks
from jaxrel._systems.design_space import AllocationCase, Designs, DesignSpace
from jaxrel.kernels.systems import refine
from jaxrel.kernels.systems.rounding import limit_tolerance

_Search: TypeAlias = Task[None]

MOST_FREE = 150  # the most reliabilities that the search can choose
_MOST_LISTED = 2**25  # the most numbers in a list of candidate vectors
# Up to this many vectors are solved in less time than it takes to import SciPy for the bounds.
_FEW = 10_000
_FIRST_BATCH = 32
_ELITE_SIZE = 8


class DesignSearch:
    """The search for one case.

    Attributes:
        best: The best feasible design so far, if any.
        value: Its objective.
        position: The positions of its reliabilities.
        exhaustive: Every vector of copies has been searched or ruled out by a bound.
        at_bound: The best design attains a bound on the objective, so no search is needed.
    """

    def __init__(self, space: DesignSpace, case: AllocationCase, seed: int) -> None:
        self.space = space
        self.case = case
        self.best: Designs | None = None
        self.value = math.inf
        self.position = np.zeros(space.size)
        self.exhaustive = False
        self.at_bound = False
        self.solved_count = 0
        self._generator = np.random.default_rng(seed)
        self._elite: dict[
            tuple[int, ...], float
        ] = {}  # the best few vectors, with their objectives
        free = len(space.free)
        # The number of subproblems that take about ten seconds.
        self._work_limit = int(2e7 / (free + 8) ** 2) if free else _MOST_LISTED // space.size

    def update_best(self, designs: Designs) -> int | None:
        """Keep the best of these designs if it beats `best`, and then return its row."""
        values = designs.objective(self.case)
        # A tie goes to the more reliable design, or to the one that uses less of the first resource.
        tie_break = designs.metrics[:, 0 if self.case.minimises_resource else 1]
        row = int(np.lexsort((tie_break, values))[0])
        if not values[row] < self.value:
            return None
        self.best = take(designs, slice(row, row + 1))
        self.value = values[row]
        return row

    def run(self, blocks: Blocks | None, bounds_hold: bool) -> _Search:
        """Join the blocks if there are any, then search with bounds, then fall back on local search."""
        space = self.space
        if blocks is not None:
            design, proven = integer_program.solve(space, self.case, *blocks)
            if design is not None and self.update_best(design) is not None and len(space.free):
                rows = zip(design.r[0], space.grid, strict=True)
                self.position = np.array([np.interp(r, grid, space.positions) for r, grid in rows])
                yield from self._solve(design.n, self.position[None])
            self.exhaustive = proven and not len(space.free)
        if self.exhaustive:
            return
        if (space.fewest == space.most).all():
            self.exhaustive = not len(space.free)
            yield from self._solve(space.fewest[None])
            yield from self._restart(space.fewest[None], min(max(self._work_limit // 100, 4), 192))
        else:
            many = np.log(space.valid_copies.sum(axis=1)).sum() > math.log(_FEW)
            relaxation = bounds.Relaxation(space, self.case, with_multipliers=many)
            if space.is_additive and many:
                yield from self._search_series(relaxation)
            else:
                yield from self._search_general(relaxation)
            self.exhaustive &= bounds_hold
            if not self.exhaustive:
                yield from self._solve(starts.greedy_designs(space, self.case))
                yield from self._hill_climb()
        if len(space.free) and self.best is not None:
            yield from self._solve(self.best.n, self.position[None])

    def _incumbent(self) -> float:
        return self.space.objective_in_table(self.case, self.value)

    def _search_series(self, relaxation: bounds.Relaxation) -> _Search:
        """Widen the list until the best design beats the bound on all that it leaves out."""
        tried: list[np.ndarray] = []
        for most in (2**10, 2**15, _MOST_LISTED // self.space.size // 2):
            candidates = relaxation.list_candidates(most, self._incumbent())
            floors = relaxation.tighter_bounds(candidates)
            order = np.argsort(floors)
            batch = _FIRST_BATCH
            while True:
                order = order[floors[order] < self._incumbent()]
                if not len(order) or self.solved_count >= self._work_limit:
                    break
                tried.append(candidates.n[order[:batch]])
                yield from self._solve(tried[-1])
                order = order[batch:]
                batch = min(8 * batch, self._work_limit)
            if not len(order) and candidates.beyond >= self._incumbent():
                self.exhaustive = True
                break
        if tried:
            yield from self._check_for_other_optima(np.concatenate(tried))

    def _search_general(self, relaxation: bounds.Relaxation) -> _Search:
        """Take every vector that fits, and that is not hopeless even at its most optimistic."""
        candidates = relaxation.list_candidates(
            _MOST_LISTED // self.space.size, math.inf, exhaustive=True
        )
        whole = candidates.beyond == math.inf
        candidates = candidates if whole else relaxation.list_candidates(2**10, math.inf)
        n = candidates.n[np.argsort(candidates.bounds)]
        if len(self.space.free) and len(n):
            yield from self._solve(n[:_FIRST_BATCH])
            pieces = np.array_split(n, 1 + len(n) // 2**16)
            n = np.concatenate([piece[self._is_promising(piece)] for piece in pieces])
        self.exhaustive = whole and len(n) <= self._work_limit
        n = n if self.exhaustive else n[: self._work_limit // 8]
        for piece in np.array_split(n, 1 + len(n) // 2**16):
            yield from self._solve(piece)
        if len(self.space.free):
            yield from self._check_for_other_optima(n)

    def _is_promising(self, n: np.ndarray) -> np.ndarray:
        loss = bounds.optimistic_loss(self.space, self.case, n, self.value)
        return loss <= (self.case.limits[0] if self.case.minimises_resource else self.value)

    def _check_for_other_optima(self, n: np.ndarray) -> _Search:
        """Restart the elite from other points. If one gains, give every vector more starts."""
        before = dict(self._elite)
        yield from self._restart(np.array(list(before) or n[:_ELITE_SIZE]), 8)
        gains = [before.get(key, math.inf) - value for key, value in self._elite.items()]
        if max(gains, default=0) > 1e-7 * max(abs(self.value), 1e-300):
            yield from self._restart(n, int(np.clip(self._work_limit // max(len(n), 1), 1, 32)))

    def _hill_climb(self) -> _Search:
        """Add, remove or move one copy while that helps."""
        space = self.space
        seen: set[tuple[int, ...]] = set()
        singles = np.vstack([np.zeros(space.size, int), np.eye(space.size, dtype=int)])
        allowance = self.solved_count + self._work_limit // 2
        while self.solved_count < allowance:
            fresh = [key for key in self._elite if key not in seen]
            if not fresh:
                break
            seen.add(fresh[0])
            pairs = np.indices((len(singles),) * 2).reshape(2, -1)
            more, fewer = self._generator.permutation(pairs, axis=1)[
                :, : min(self._work_limit // 32, 2**14)
            ]
            n = np.unique(fresh[0] + singles[more] - singles[fewer], axis=0)
            n = n[((space.fewest <= n) & (n <= space.most)).all(axis=1)]
            use = space.least[:, np.arange(space.size), n - space.fewest].sum(axis=-1)
            yield from self._solve(n[(space.capacity(self.case) >= use.T).all(axis=1)])
            self.solved_count += 8

    def _restart(self, n: np.ndarray, count: int) -> _Search:
        """Search from random shares of the slack, some even and some very uneven."""
        if len(n) and len(self.space.free):
            n = n.repeat(count, axis=0)
            weights = self._generator.uniform(size=n.shape) ** self._generator.choice(
                [1, 3, 10], (len(n), 1)
            )
            yield from self._solve(n, self._starting_positions(n, weights), incumbent=math.inf)

    def _starting_positions(self, n: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Positions at which the parts share out the slack in proportion to ``weights``."""
        space = self.space
        capacity = self.space.capacity(self.case)
        weights = weights * (space.scale.low < space.scale.high)
        if self.case.minimises_resource and space.separable:
            capacity[self.case.objective] = self._incumbent()
        reached = space.positions[
            space.affordable_positions(n, capacity, weights / weights.sum(axis=1)[:, None])
        ]
        bounded = space.separable and (not self.case.minimises_resource or self.value < math.inf)
        return reached if bounded else reached * weights / 2

    def _solve(
        self, n: np.ndarray, start: np.ndarray | None = None, incumbent: float | None = None
    ) -> _Search:
        """Find the best reliabilities for each row of copies, and update the best and the elite."""
        space, case = self.space, self.case
        n = n.astype(int)
        if not len(n):
            return
        self.solved_count += len(n)
        positions = np.zeros(n.shape)
        if len(space.free):
            start = self._starting_positions(n, np.ones(n.shape)) if start is None else start
            limits = case.limits.copy()
            limits[1:] += np.where(space.stepwise, limit_tolerance(limits[1:]), 0)
            shared = (limits, case.objective, self.value if incumbent is None else incumbent)
            rows = (np.broadcast_to(value, (len(n), *np.shape(value))) for value in shared)
            subproblems = refine.Subproblem(n.astype(float), start, *rows)
            values, positions = yield WorkRequest(_refine_batch, (space,), subproblems, n.size)
            # SQP stays strictly inside the limits, so try both ends of r where it found nothing.
            kept, lost = np.argsort(values)[:1024], n[np.isinf(values)]
            n = np.vstack([n[kept], lost, lost])
            positions = np.vstack([positions[kept], np.zeros(lost.shape), np.ones(lost.shape)])
        designs = space.evaluate(space.scale.at(np, positions)[0], n)
        if (row := self.update_best(designs)) is not None:
            self.position = positions[row]
        values = designs.objective(case)
        for row in np.argsort(values)[: 16 * _ELITE_SIZE]:
            key = tuple(n[row].tolist())
            self._elite[key] = min(values[row], self._elite.get(key, math.inf))
        ranked = sorted(self._elite.items(), key=lambda entry: entry[1])[:_ELITE_SIZE]
        self._elite = {key: value for key, value in ranked if value < math.inf}


def _prepare_blocks(space: DesignSpace, cases: list[AllocationCase]) -> tuple[Blocks | None, bool]:
    """The blocks if they help and can be listed, and whether the search over r finds its optimum.

    Where reliabilities are chosen and the use is not convex, the blocks are listed on a grid of r,
    which shows where the best of several local optima lies.
    """
    is_plain = not len(space.free) or (space.is_monotone_separable and starts.is_convex(space))
    unneeded = is_plain if len(space.free) else (space.fewest == space.most).all()
    if space.is_improvement or unneeded:
        return None, True
    capacities = np.array([space.table_limits(case)[1:] for case in cases])
    relevant = np.isfinite(capacities).any(axis=0)
    relevant[[case.objective - 1 for case in cases if case.minimises_resource]] = True
    blocks = list_blocks(space, starts.reliability_levels(space), capacities.max(axis=0), relevant)
    return blocks, is_plain or (space.is_monotone_separable and blocks is not None)


def _refine_batch(
    space: DesignSpace, subproblems: refine.Subproblem
) -> tuple[np.ndarray, np.ndarray]:
    width = 16 if len(space.free) <= 24 else 2
    size = 100 * (space.size + 8) ** 2
    answers = HostRunner().each(
        refine.refine, space.model, subproblems, width=width, vectorise=True, size=size
    )
    return np.asarray(answers[0]), np.asarray(answers[1])


def run_searches(space: DesignSpace, searches: list[DesignSearch]) -> None:
    """Carry all searches to their ends."""
    if not searches:
        return
    blocks, bounds_hold = _prepare_blocks(space, [search.case for search in searches])
    together([search.run(blocks, bounds_hold) for search in searches], len(searches))

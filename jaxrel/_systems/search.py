"""The search over copies and reliabilities.

Each question is a generator that yields trials and is sent their outcomes. So the trials of all
questions, such as the points of a budget curve, are solved in one batch.
"""

import math
from typing import Any

import numpy as np

from jaxrel._runtime.runner import HostRunner, take
from jaxrel._runtime.tasks import Request, Task, together
from jaxrel._systems import bounds, integer_program, starts
from jaxrel._systems.blocks import blocks_of
from jaxrel._systems.choices import Choices, Designs, Question
from jaxrel.kernels.systems import refine
from jaxrel.kernels.systems.rounding import leeway

Steps = Task[Any]

MOST_FREE = 150
_MOST_LISTED = 2**25  # entries of the vectors in a list
# So few vectors are solved sooner than SciPy, which finds the prices, is imported.
_FEW = 10_000
_FIRST_BATCH = 32
_LEADERS = 8


class DesignSearch:
    """One question. ``best`` is its best design so far, as measured, and ``value`` its goal."""

    def __init__(self, choices: Choices, question: Question, seed: int) -> None:
        self.choices, self.question = choices, question
        self.best: Designs | None = None
        self.value, self.place = math.inf, np.zeros(choices.size)
        self.complete, self.unbeatable, self.searched = False, False, 0
        self._random = np.random.default_rng(seed)
        self._leaders: dict[tuple[int, ...], float] = {}
        free = len(choices.free)
        # About ten seconds of work.
        self._most = int(2e7 / (free + 8) ** 2) if free else _MOST_LISTED // choices.size

    def offer(self, designs: Designs) -> int | None:
        """Keep the best of these, if it is better. Among equals the thriftier one is."""
        values = designs.goal(self.question)
        row = int(np.lexsort((designs.figures[:, 1 - min(self.question.goal, 1)], values))[0])
        if not values[row] < self.value:
            return None
        self.best, self.value = take(designs, slice(row, row + 1)), values[row]
        return row

    def run(self, blocks: Any, believable: bool) -> Steps:
        choices = self.choices
        if blocks is not None:
            design, proven = integer_program.solve(choices, self.question, *blocks)
            if design is not None and self.offer(design) is not None and len(choices.free):
                rows = zip(design.r[0], choices.grid, strict=True)
                self.place = np.array([np.interp(r, grid, choices.places) for r, grid in rows])
                yield from self._solve(design.n, self.place[None])
            self.complete = proven and not len(choices.free)
        if self.complete:
            return
        if (choices.fewest == choices.most).all():
            self.complete = not len(choices.free)
            yield from self._solve(choices.fewest[None])
            yield from self._restart(choices.fewest[None], min(max(self._most // 100, 4), 192))
        else:
            many = np.log(choices.offered.sum(axis=1)).sum() > math.log(_FEW)
            relaxation = bounds.Relaxation(choices, self.question, priced=many)
            yield from (self._in_series if choices.adds_up and many else self._in_general)(
                relaxation
            )
            self.complete &= believable
            if not self.complete:
                yield from self._solve(starts.built_up(choices, self.question))
                yield from self._climb()
        if len(choices.free) and self.best is not None:
            yield from self._solve(self.best.n, self.place[None])

    def _rival(self) -> float:
        return self.choices.goal_in_table(self.question, self.value)

    def _in_series(self, relaxation: bounds.Relaxation) -> Steps:
        """Widen the list until the best design beats the bound on all that it leaves out."""
        tried: list[np.ndarray] = []
        for most in (2**10, 2**15, _MOST_LISTED // self.choices.size // 2):
            listing = relaxation.listing(most, self._rival())
            floors = relaxation.tightened(listing)
            order, batch = np.argsort(floors), _FIRST_BATCH
            while len(order := order[floors[order] < self._rival()]) and self.searched < self._most:
                tried.append(listing.n[order[:batch]])
                yield from self._solve(tried[-1])
                order, batch = order[batch:], min(8 * batch, self._most)
            if not len(order) and listing.beyond >= self._rival():
                self.complete = True
                break
        if tried:
            yield from self._check_for_other_optima(np.concatenate(tried))

    def _in_general(self, relaxation: bounds.Relaxation) -> Steps:
        """Take every vector that fits, and that is not hopeless even at its most optimistic."""
        listing = relaxation.listing(_MOST_LISTED // self.choices.size, math.inf, complete=True)
        whole = listing.beyond == math.inf
        listing = listing if whole else relaxation.listing(2**10, math.inf)
        n = listing.n[np.argsort(listing.bounds)]
        if len(self.choices.free) and len(n):
            yield from self._solve(n[:_FIRST_BATCH])
            pieces = np.array_split(n, 1 + len(n) // 2**16)
            n = np.concatenate([piece[self._promising(piece)] for piece in pieces])
        self.complete = whole and len(n) <= self._most
        n = n if self.complete else n[: self._most // 8]
        for piece in np.array_split(n, 1 + len(n) // 2**16):
            yield from self._solve(piece)
        if len(self.choices.free):
            yield from self._check_for_other_optima(n)

    def _promising(self, n: np.ndarray) -> np.ndarray:
        loss = bounds.optimistic(self.choices, self.question, n, self.value)
        return loss <= (self.question.limits[0] if self.question.goal else self.value)

    def _check_for_other_optima(self, n: np.ndarray) -> Steps:
        """Start the leaders again from elsewhere. If one gains, give every vector more starts."""
        before = dict(self._leaders)
        yield from self._restart(np.array(list(before) or n[:_LEADERS]), 8)
        gains = [before.get(key, math.inf) - value for key, value in self._leaders.items()]
        if max(gains, default=0) > 1e-7 * max(abs(self.value), 1e-300):
            yield from self._restart(n, int(np.clip(self._most // max(len(n), 1), 1, 32)))

    def _climb(self) -> Steps:
        """Add, remove or move one copy while that helps."""
        choices, seen = self.choices, set[tuple[int, ...]]()
        singles = np.vstack([np.zeros(choices.size, int), np.eye(choices.size, dtype=int)])
        allowance = self.searched + self._most // 2
        while (
            fresh := [key for key in self._leaders if key not in seen]
        ) and self.searched < allowance:
            seen.add(fresh[0])
            pairs = np.indices((len(singles),) * 2).reshape(2, -1)
            more, fewer = self._random.permutation(pairs, axis=1)[:, : min(self._most // 32, 2**14)]
            n = np.unique(fresh[0] + singles[more] - singles[fewer], axis=0)
            n = n[((choices.fewest <= n) & (n <= choices.most)).all(axis=1)]
            use = choices.least[:, np.arange(choices.size), n - choices.fewest].sum(axis=-1)
            yield from self._solve(n[(choices.room(self.question) >= use.T).all(axis=1)])
            self.searched += 8

    def _restart(self, n: np.ndarray, count: int) -> Steps:
        """Search from random shares of what is spare, some even and some very uneven."""
        if len(n) and len(self.choices.free):
            n = n.repeat(count, axis=0)
            weights = self._random.uniform(size=n.shape) ** self._random.choice(
                [1, 3, 10], (len(n), 1)
            )
            yield from self._solve(n, self._start(n, weights), rival=math.inf)

    def _start(self, n: np.ndarray, weights: np.ndarray) -> np.ndarray:
        choices, room = self.choices, self.choices.room(self.question)
        weights = weights * (choices.scale.low < choices.scale.high)
        if self.question.goal and choices.separable:
            room[self.question.goal] = self._rival()
        reached = choices.places[
            choices.affordable(n, room, weights / weights.sum(axis=1)[:, None])
        ]
        bounded = choices.separable and (not self.question.goal or self.value < math.inf)
        return reached if bounded else reached * weights / 2

    def _solve(self, n: np.ndarray, start: Any = None, rival: float | None = None) -> Steps:
        choices, question, n = self.choices, self.question, n.astype(int)
        if not len(n):
            return
        self.searched += len(n)
        places = np.zeros(n.shape)
        if len(choices.free):
            start = self._start(n, np.ones(n.shape)) if start is None else start
            limits = question.limits.copy()
            limits[1:] += np.where(choices.stepwise, leeway(limits[1:]), 0)
            shared = (limits, question.goal, self.value if rival is None else rival)
            rows = (np.broadcast_to(value, (len(n), *np.shape(value))) for value in shared)
            trials = refine.Trial(n.astype(float), start, *rows)
            values, places = yield Request(_refined, (choices,), trials, n.size)
            # The search keeps a margin, and so misses a limit that is met exactly at an end of r.
            kept, lost = np.argsort(values)[:1024], n[np.isinf(values)]
            n = np.vstack([n[kept], lost, lost])
            places = np.vstack([places[kept], np.zeros(lost.shape), np.ones(lost.shape)])
        designs = choices.measure(choices.scale.at(np, places)[0], n)
        if (row := self.offer(designs)) is not None:
            self.place = places[row]
        values = designs.goal(question)
        for row in np.argsort(values)[: 16 * _LEADERS]:
            key = tuple(n[row].tolist())
            self._leaders[key] = min(values[row], self._leaders.get(key, math.inf))
        ranked = sorted(self._leaders.items(), key=lambda entry: entry[1])[:_LEADERS]
        self._leaders = {key: value for key, value in ranked if value < math.inf}


def _joinable(choices: Choices, questions: list[Question]) -> tuple[Any, bool]:
    """The blocks if they are of use and can be had, and whether the search over r can be believed.

    With reliabilities to choose they stand on a grid, and show where the best of several optima lies.
    """
    is_plain = not len(choices.free) or (choices.trusted and starts.is_convex(choices))
    if choices.is_improvement or (
        is_plain if len(choices.free) else (choices.fewest == choices.most).all()
    ):
        return None, True
    rooms = np.array([choices.widened(question)[1:] for question in questions])
    relevant = np.isfinite(rooms).any(axis=0)
    relevant[[question.goal - 1 for question in questions if question.goal]] = True
    blocks = blocks_of(choices, starts.levels(choices), rooms.max(axis=0), relevant)
    return blocks, is_plain or (choices.trusted and blocks is not None)


def _refined(choices: Choices, trials: refine.Trial) -> tuple[np.ndarray, np.ndarray]:
    width, size = 16 if len(choices.free) <= 24 else 2, 100 * (choices.size + 8) ** 2
    return HostRunner().each(
        refine.refine, choices.plant, trials, width=width, vectorise=True, size=size
    )


def run_together(choices: Choices, searches: list[DesignSearch]) -> None:
    """Carry all searches to their ends."""
    if not searches:
        return
    joinable = _joinable(choices, [search.question for search in searches])
    together([search.run(*joinable) for search in searches], len(searches))

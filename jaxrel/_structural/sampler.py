"""Sample one entry of a limit state until its error is small enough or its calls are spent.

All that needs g is a `Task`, so that the entries of a sweep can advance together.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrel._runtime.tasks import Request, Task
from jaxrel._structural import proposal
from jaxrel._structural.stages import Stages, rows_of, subset_size
from jaxrel._structural.tally import Estimate, Tally, binomial
from jaxrel.kernels.structural import lines
from jaxrel.kernels.structural.found import Found
from jaxrel.kernels.structural.sampling import Mixture, Weighted
from jaxrel.kernels.structural.surface import Bound, Model

# Where at least this share of the samples fail, "auto" just counts them.
COMMON = 0.0025
_BLOCKS_A_SLICE = 128
_FEWEST_LINES = 48
_POOR = 0.1  # a coefficient of variation that subset simulation would beat
_NUMBERS_A_BATCH = 2**22


def numbers_in(tree: Any) -> int:
    return sum(map(np.size, jax.tree.leaves(tree)))


@dataclasses.dataclass
class Sampler:
    """``cov`` is 0 to spend the whole ``budget``."""

    stages: Stages
    bound: Bound
    cov: float
    budget: int
    calls: int = 0
    blocks: int = 0
    _counts: tuple[int, int, int] = (0, 0, 0)

    @property
    def model(self) -> Model:
        return self.stages.model

    @property
    def left(self) -> int:
        return self.budget - self.calls

    def _blocks(self, count: int, size: int, blocks: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Cut ``count`` samples into rows of this many fresh ``blocks``."""
        starts = np.arange(0, count, size * blocks)
        first, self.blocks = self.blocks, self.blocks + blocks * len(starts)
        return first + starts // size, np.minimum(count - starts, size * blocks)

    def _request(self, work: Any, option: Any, inputs: Any, blocks: Any, points: int) -> Request:
        """The answer to each row holds about so many ``points``."""
        rows = rows_of(self.bound, inputs, *blocks)
        answers = len(blocks[0]) * points * (self.model.space.dim + 2)
        return Request(work, (option,), rows, numbers_in(rows) + answers)

    def _until_done(
        self,
        more: Callable[[int], Task[Estimate]],
        first: int,
        cost: Callable[[], float],
        limit: int,
        is_hopeless: Callable[[Estimate, int], bool] = lambda estimate, drawn: False,
    ) -> Task[Estimate]:
        """Ask for ``first`` draws, then for as many as the error so far suggests."""
        drawn, wanted, limit = 0, first, self.calls + min(limit, self.left)
        while True:
            wanted = max(min(wanted, int((limit - self.calls) // cost())), 0)
            estimate, drawn = (yield from more(wanted)), drawn + wanted
            if not wanted or is_done(estimate, self.cov) or is_hopeless(estimate, drawn):
                return estimate
            cov = estimate.cov if estimate.value else math.inf
            factor = min((cov / self.cov) ** 2, 8) if self.cov and cov < 1e9 else 8
            wanted = math.ceil(drawn * max(1.03 * factor - 1, 0.05 if estimate.steady else 0.5))

    def _checked(
        self, estimate: Estimate, rerun: Callable[[int, bool], Task[float]], drawn: int
    ) -> Task[Estimate]:
        """Compare some of the same draws in both precisions."""
        count, doubles = min(drawn // 4 + 1, self.left // 2), self.stages.single is None
        if doubles or not estimate.value or not count:
            return estimate._replace(precise=doubles or not estimate.value)
        blocks, values = self.blocks, []
        for exact in (False, True):
            self.blocks = blocks
            values.append((yield from rerun(count, exact)))
        return estimate._replace(precise=abs(values[0] - values[1]) <= estimate.error / 2)

    def _count(self, count: int, exact: bool = False) -> Task[list[int]]:
        """The failures and the NaN among so many fresh samples."""
        size, blocks = self.stages.block_size, 1 if self.model.frugal else _BLOCKS_A_SLICE
        most = min(max(_NUMBERS_A_BATCH // numbers_in(self.bound), 1) * size * blocks, 2**32)
        totals = np.zeros(2, int)
        for first in range(0, count, most):
            rows = self._blocks(min(count - first, most), size, blocks)
            totals += (yield self._request(self.stages.count, exact, (), rows, 0)).sum(axis=0)
        self.calls += count
        return totals.tolist()

    def pilot(self, count: int) -> Task[float]:
        """Add plain samples to those already counted, and return the share that failed."""
        count = max(min(count, self.left), 0)
        (failures, undefined), before = (yield from self._count(count)), self._counts
        self._counts = before[0] + failures, before[1] + undefined, before[2] + count
        return self._counts[0] / max(self._counts[2], 1)

    def counted(self, count: int) -> Task[Estimate]:
        """`pilot`, with the error."""
        yield from self.pilot(count)
        return binomial(*self._counts)

    def monte_carlo(self) -> Task[Estimate]:
        def rerun(count: int, exact: bool) -> Task[float]:
            return (yield from self._count(count, exact))[0] / count

        first = 200 if self.model.frugal else 2**14
        estimate = yield from self._until_done(self.counted, first, lambda: 1, self._spare())
        return (yield from self._checked(estimate, rerun, self._counts[2]))

    def _spare(self) -> int:
        """The calls left, less those that the check of single precision needs."""
        return self.left if self.stages.single is None else 2 * self.left // 3

    def _weighted(
        self, side: int, mixture: Mixture, count: int, use: Callable[[Weighted], None], exact: bool
    ) -> Task[None]:
        """Draw from ``mixture``, and hand each batch to ``use``."""
        block, inputs = self.stages.block_size, (float(side), mixture)
        most = max(_NUMBERS_A_BATCH // (block * self.model.space.dim), 1) * block
        for first in range(0, count, most):
            size = min(most, count - first)
            rows = self._blocks(size, block)
            use(_flat((yield self._request(self.stages.weigh, exact, inputs, rows, block)), size))
            self.calls += size

    def importance(
        self, side: int, guessed: Mixture, limit: int, fallback: float = math.inf
    ) -> Task[Estimate]:
        """Fit the proposal in a few rounds, then estimate from fresh samples alone.

        If it goes badly, it gives up while another method could still have ``fallback`` calls.
        """
        frugal, limit = self.model.frugal, min(limit, self._spare())
        fitted = proposal.blend((0.9, guessed), (0.1, proposal.wide(guessed)))
        dim, before = self.model.space.dim, self.calls
        size = min(200 + 20 * dim if frugal else 4096 + 64 * dim, limit // 12)

        def refit(drawn: Any) -> None:
            nonlocal fitted
            if drawn.hit.sum() > 10:
                fitted = proposal.refit(fitted, drawn.u[drawn.hit], drawn.log_weight[drawn.hit])

        for _ in range(2 if frugal else 4):
            yield from self._weighted(side, proposal.guarded(fitted, guessed), size, refit, False)
        mixture, tally = proposal.guarded(fitted, guessed), Tally("importance", side)

        def add(tally: Tally, count: int, exact: bool = False) -> Task[Estimate]:
            def note(drawn: Weighted) -> None:
                weights = np.exp(drawn.log_weight)
                tally.add(weights * drawn.hit, weights[drawn.undefined].sum())

            yield from self._weighted(side, mixture, count, note, exact)
            return tally.estimate(3.7 / mixture.shares[0] / max(tally.count, 1))

        def rerun(count: int, exact: bool) -> Task[float]:
            return (yield from add(Tally("", side), count, exact)).value

        first, limit = 400 if frugal else 2**14, limit - (self.calls - before)
        more = functools.partial(add, tally)

        def is_hopeless(estimate: Estimate, drawn: int) -> bool:
            at_best = estimate.error * math.sqrt(drawn / limit)
            return drawn > first and self.left >= fallback and at_best > _POOR * estimate.value

        estimate = yield from self._until_done(more, first, lambda: 1, limit, is_hopeless)
        return (yield from self._checked(estimate, rerun, tally.count))

    def _subset_runs(self, side: int, size: int, count: int, each: int) -> Task[Any]:
        """Make ``count`` runs that may ``each`` spend this many calls."""
        rows = (self._blocks(count, 1)[0], np.full(count, each))
        runs = yield self._request(self.stages.descend, size, (float(side),), rows, size)
        self.calls += int(runs[-1].sum())
        return runs

    def scouted(self, side: int, size: int, guessed: Mixture) -> Task[tuple[Mixture, float]]:
        """Add to the guesses what a run or two of subset simulation find, and give their estimate."""
        runs = 1 if self.model.frugal else 2
        each = min(self.left // 3 // runs, 40 * size if self.model.frugal else 400 * size)
        u, hits, probability, *_ = yield from self._subset_runs(side, size, runs, each)
        if hits.any():
            guessed = proposal.blend((1, guessed), (1, proposal.around_samples(u[hits])))
        return guessed, float((probability * hits.mean(axis=1)).mean())

    def subset(self, side: int) -> Task[Estimate]:
        """Repeat independent runs, whose scatter gives the error with no model of the chains."""
        size = subset_size(self.model, self.left)
        tally, before, ceiling = Tally("subset", side), self.calls, 1.0
        if self.left < size:
            return (yield from self.monte_carlo())

        def cost() -> float:
            return 1.3 * (self.calls - before) / tally.count + size if tally.count else size

        def note(runs: Any) -> None:
            nonlocal ceiling
            _, hits, probability, undefined, _ = runs
            tally.add(probability * hits.mean(axis=1), undefined.sum())
            ceiling = min(ceiling, max(probability.max(), 3.7 / size * (probability == 1).any()))

        def more(count: int) -> Task[Estimate]:
            most = max(_NUMBERS_A_BATCH // (size * self.model.space.dim), 1)
            for first in range(0, count, most):
                batch, each = min(most, count - first), self.left // (count - first)
                note((yield from self._subset_runs(side, size, batch, each)))
            estimate = tally.estimate(ceiling)
            return estimate._replace(steady=estimate.steady and tally.count >= 10)

        if not (yield from more(1)).value:
            return tally.estimate(min(ceiling, 3.7 / size))
        return (yield from self._until_done(more, 9, cost, self.left))

    def line(self, side: int, guessed: Mixture) -> Task[Estimate]:
        frugal, distances = self.model.frugal, np.linalg.norm(guessed.means, axis=1)
        extra = -len(distances) % 8
        aims = lines.Aims(
            np.pad(guessed.shares, (0, extra)),
            np.pad(guessed.means / distances[:, None], ((0, extra), (0, 0))),
            np.pad(distances, (0, extra)),
        )
        size, tally = 32 if frugal else 256, Tally("line", side, 1e-3 if frugal else 1e-7, True)
        most = max(_NUMBERS_A_BATCH // (numbers_in((self.bound, aims)) + 2 * size), 1) * size

        def batch(count: int) -> Task[None]:
            inputs, rows = (float(side), aims), self._blocks(count, size)
            draws, lost, calls = yield self._request(
                self.stages.integrate, size, inputs, rows, size
            )
            self.calls += int(calls.sum())
            tally.add(draws.ravel()[:count], lost.ravel()[:count].sum())

        def more(count: int) -> Task[Estimate]:
            for first in range(0, count, most):
                yield from batch(min(most, count - first))
            estimate = tally.estimate()
            # Lines are skewed, so a few that happen to agree have missed the rare large ones.
            return estimate._replace(steady=estimate.steady and tally.count >= _FEWEST_LINES)

        first, dearest = 48 if frugal else 2048, lines.most_calls(frugal)
        estimate = yield from self._until_done(more, first, lambda: dearest, self.left)
        return estimate if tally.count else (yield from self.monte_carlo())


def _flat(blocks: Weighted, count: int) -> Weighted:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], blocks)


def is_done(estimate: Estimate, cov: float) -> bool:
    """Whether the error is small enough, and can be believed."""
    return estimate.pf > 0 and estimate.cov <= (cov if estimate.steady else 0)


def _side(found: Found) -> int:
    return 1 if found.origin > 0 else -1


def _shows_the_rare_side(found: Found) -> bool:
    """Whether the side behind the design point can be taken for the rare one, with no samples.

    In many variables nearly all the probability lies far from the origin, so the origin's side may be rare.
    """
    return bool(found.origin > 0 and not found.curved)


def _guesses(found: Found) -> Mixture:
    points = found.points
    known = np.isfinite(points.distance)
    return proposal.around_points(points.u[known], points.distance[known])


def _automatic(sampler: Sampler, search: Callable[[], Task[Found]]) -> Task[Estimate]:
    """Count where failure is common. Otherwise explore, then sample by importance."""
    frugal = sampler.model.frugal
    found = (yield from search()) if frugal else None
    if (
        found is not None
        and _shows_the_rare_side(found)
        and 1.5 < found.points.distance[0] < np.inf
    ):
        side = 1
    else:
        pilot = yield from sampler.pilot(min(200 if frugal else 2**16, sampler.left // 5))
        if (0.2 if frugal else COMMON) <= pilot <= (0.9 if frugal else 1 - COMMON):
            return (yield from sampler.monte_carlo())
        side = 1 if pilot < 0.5 else -1
    sampler.stages.expect_rare_failure(sampler.bound)
    guessed = _guesses((yield from search()))

    # Subset simulation finds where the probability lies with no regard to design points.
    size, rough = subset_size(sampler.model, 0), 0.0
    if sampler.left >= 12 * size:
        guessed, rough = yield from sampler.scouted(side, size, guessed)
    if not len(guessed.shares):
        plain = yield from sampler.counted(2000 if frugal else 2**22)
        return (yield from sampler.monte_carlo()) if plain.value else plain

    share = sampler.left if frugal or not sampler.cov else int(2000 / sampler.cov**2)
    fallback = 100 * size
    estimate = yield from sampler.importance(side, guessed, share, fallback if frugal else math.inf)
    overlooked = rough > (30 if frugal else 6) * estimate.high
    if is_done(estimate, sampler.cov) and not overlooked:
        return estimate
    if sampler.left < fallback:
        return estimate._replace(steady=False) if overlooked else estimate
    second = yield from sampler.subset(side)
    clear = second.low > estimate.high or not estimate.steady
    return second if second.value and (clear or second.cov < estimate.cov) else estimate


def estimate_by(method: str, sampler: Sampler, search: Callable[[], Task[Found]]) -> Task[Estimate]:
    """Sample by ``method``. One that needs design points and has none turns to another."""
    if method == "active":
        from jaxrel._structural.active import learnt  # SciPy takes a while to import

        estimate, sampler.calls = learnt(
            sampler.stages, sampler.bound, sampler.cov, sampler.left, sampler.blocks
        )
        return estimate
    if method == "monte-carlo" or (method == "subset" and sampler.left < 1000):
        return (yield from sampler.monte_carlo())
    if method == "subset":
        if sampler.model.circuit is not None:  # the levels need the modes in like units
            yield from search()
        side = 1 if (yield from sampler.pilot(100)) < 0.9 else -1
        return (yield from sampler.subset(side))
    if method != "auto" and np.isfinite((found := (yield from search())).points.distance[0]):
        guessed, side = _guesses(found), _side(found)
        if not _shows_the_rare_side(found):
            failing = yield from sampler.pilot(min(100, sampler.left // 10))
            if (failing if side > 0 else 1 - failing) > 0.8:
                return (yield from _automatic(sampler, search))
        if method == "importance":
            return (yield from sampler.importance(side, guessed, sampler.left))
        if found.points.distance[0] > 0:
            return (yield from sampler.line(side, guessed))
    return (yield from _automatic(sampler, search))

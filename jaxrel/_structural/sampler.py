"""Sample one entry of a limit state until its error is small enough or its calls are spent.

All that needs g is a `Task`, so that the entries of a sweep can advance together.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxrel._runtime.tasks import Task, WorkRequest
from jaxrel._structural import proposal
from jaxrel._structural.estimates import (
    NONE_SEEN,
    Estimate,
    RunningMoments,
    binomial,
    is_done,
    next_batch,
)
from jaxrel._structural.history import SamplingHistory
from jaxrel._structural.sampling_programs import SamplingPrograms, SubsetRuns, rows_of, subset_size
from jaxrel.kernels.structural import lines
from jaxrel.kernels.structural.sampling import Mixture, WeightedSamples
from jaxrel.kernels.structural.surface import Model, ModelParams

_BLOCKS_A_SLICE = 128
_FEWEST_LINES = 48
_POOR = 0.1  # a coefficient of variation that subset simulation would beat
_NUMBERS_A_BATCH = 2**22


class _PlainCounts(NamedTuple):
    failures: int = 0
    undefined: int = 0
    samples: int = 0


def numbers_in(tree: object) -> int:
    return sum(map(np.size, jax.tree.leaves(tree)))


@dataclasses.dataclass
class Sampler:
    """One estimate for one entry, within a ``budget`` of calls. ``cov`` is 0 to spend it all."""

    programs: SamplingPrograms
    params: ModelParams
    cov: float
    budget: int
    calls: int = 0
    blocks: int = 0  # the number of the next fresh block of draws
    history: SamplingHistory = dataclasses.field(default_factory=SamplingHistory)
    _counts: _PlainCounts = dataclasses.field(default_factory=_PlainCounts)

    @property
    def model(self) -> Model:
        return self.programs.model

    @property
    def left(self) -> int:
        return self.budget - self.calls

    def _blocks(self, count: int, size: int, blocks: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Cut ``count`` samples into rows of this many fresh ``blocks``."""
        starts = np.arange(0, count, size * blocks)
        first = self.blocks
        self.blocks = self.blocks + blocks * len(starts)
        return first + starts // size, np.minimum(count - starts, size * blocks)

    def _request(
        self,
        work: Callable[..., object],
        option: Hashable,
        inputs: tuple[object, ...],
        blocks: tuple[np.ndarray, np.ndarray],
        points: int,
    ) -> WorkRequest:
        """Ask for ``work`` on these blocks. The answer to each holds about so many ``points``."""
        rows = rows_of(self.params, inputs, *blocks)
        answers = len(rows.block) * points * (self.model.space.dim + 2)
        return WorkRequest(work, (option,), rows, numbers_in(rows) + answers)

    def _until_done(
        self,
        more: Callable[[int], Task[Estimate]],
        first: int,
        cost: Callable[[], float],
        limit: int,
        is_hopeless: Callable[[Estimate, int], bool] = lambda estimate, drawn: False,
    ) -> Task[Estimate]:
        """Ask for ``first`` draws, then for as many as the error so far suggests."""
        drawn = 0
        wanted = first
        limit = self.calls + min(limit, self.left)
        while True:
            wanted = max(min(wanted, int((limit - self.calls) // cost())), 0)
            estimate = yield from more(wanted)
            drawn += wanted
            self.history.add(self.calls, estimate)
            if not wanted or is_done(estimate, self.cov) or is_hopeless(estimate, drawn):
                return estimate
            wanted = next_batch(estimate, drawn, self.cov)

    def _check_precision(
        self, estimate: Estimate, rerun: Callable[[int, bool], Task[float]], drawn: int
    ) -> Task[Estimate]:
        """Compare some of the same draws in both precisions."""
        count = min(drawn // 4 + 1, self.left // 2)
        doubles = self.programs.single is None
        if doubles or not estimate.value or not count:
            return estimate._replace(precise=doubles or not estimate.value)
        blocks = self.blocks
        values = []
        for exact in (False, True):
            self.blocks = blocks
            values.append((yield from rerun(count, exact)))
        return estimate._replace(precise=abs(values[0] - values[1]) <= estimate.error / 2)

    def _count(self, count: int, exact: bool = False) -> Task[np.ndarray]:
        """Rows of the failures, the NaN and the samples, as they add up to ``count`` fresh samples."""
        size = self.programs.block_size
        blocks = 1 if self.model.expensive else _BLOCKS_A_SLICE
        most = min(max(_NUMBERS_A_BATCH // numbers_in(self.params), 1) * size * blocks, 2**32)
        tallies = [np.zeros((1, 3), int)]
        for first in range(0, count, most):
            rows = self._blocks(min(count - first, most), size, blocks)
            if self.history.detailed and not self._counts.samples and not first:
                rows = _with_first_row_cut(*rows, size)
            found = yield self._request(self.programs.count_failures, exact, (), rows, 0)
            tallies.append(np.column_stack([found, rows[1]]))
        self.calls += count
        return np.vstack(tallies).cumsum(axis=0)

    def pilot(self, count: int) -> Task[float]:
        """Add plain samples to those already counted, and return the share that failed."""
        count = max(min(count, self.left), 0)
        tallies = self._counts + (yield from self._count(count))
        self._counts = _PlainCounts(*tallies[-1].tolist())
        self.history.add_counts(self.calls, tallies[1:])
        return self._counts.failures / max(self._counts.samples, 1)

    def add_plain_samples(self, count: int) -> Task[Estimate]:
        """Add plain samples, and return the estimate from all that have been counted."""
        yield from self.pilot(count)
        return binomial(*self._counts)

    def monte_carlo(self) -> Task[Estimate]:
        def rerun(count: int, exact: bool) -> Task[float]:
            return int((yield from self._count(count, exact))[-1, 0]) / count

        first = 200 if self.model.expensive else 2**14
        estimate = yield from self._until_done(
            self.add_plain_samples, first, lambda: 1, self._usable_calls()
        )
        return (yield from self._check_precision(estimate, rerun, self._counts.samples))

    def _usable_calls(self) -> int:
        """The calls left, less those that the check of single precision needs."""
        return self.left if self.programs.single is None else 2 * self.left // 3

    def _draw_weighted(
        self,
        side: int,
        mixture: Mixture,
        count: int,
        use: Callable[[WeightedSamples], None],
        exact: bool,
    ) -> Task[None]:
        """Draw from ``mixture``, and hand each batch to ``use``."""
        block = self.programs.block_size
        inputs = (float(side), mixture)
        most = max(_NUMBERS_A_BATCH // (block * self.model.space.dim), 1) * block
        for first in range(0, count, most):
            size = min(most, count - first)
            rows = self._blocks(size, block)
            use(
                _join_blocks(
                    (
                        yield self._request(
                            self.programs.importance_blocks, exact, inputs, rows, block
                        )
                    ),
                    size,
                )
            )
            self.calls += size

    def importance(
        self, side: int, guessed: Mixture, limit: int, fallback: float = math.inf
    ) -> Task[Estimate]:
        """Fit the proposal in a few rounds, then estimate from fresh samples alone.

        If it goes badly, it gives up while another method could still have ``fallback`` calls.
        """
        expensive = self.model.expensive
        limit = min(limit, self._usable_calls())
        fitted = proposal.blend((0.9, guessed), (0.1, proposal.wide(guessed)))
        dim = self.model.space.dim
        before = self.calls
        size = min(200 + 20 * dim if expensive else 4096 + 64 * dim, limit // 12)

        def refit(drawn: WeightedSamples) -> None:
            nonlocal fitted
            if drawn.hit.sum() > 10:
                fitted = proposal.refit(
                    fitted, np.asarray(drawn.u[drawn.hit]), np.asarray(drawn.log_weight[drawn.hit])
                )

        for _ in range(2 if expensive else 4):
            yield from self._draw_weighted(
                side, proposal.with_defensive_parts(fitted, guessed), size, refit, False
            )
        mixture = proposal.with_defensive_parts(fitted, guessed)
        moments = RunningMoments("importance", side)

        def add(moments: RunningMoments, count: int, exact: bool = False) -> Task[Estimate]:
            def record(drawn: WeightedSamples) -> None:
                weights = np.exp(drawn.log_weight)
                draws = weights * drawn.hit
                self.history.add_draws(
                    self.calls, len(draws), moments, draws, weights * drawn.undefined
                )
                moments.add(draws, weights[drawn.undefined].sum())

            yield from self._draw_weighted(side, mixture, count, record, exact)
            return moments.estimate(NONE_SEEN / mixture.shares[0] / max(moments.count, 1))

        def rerun(count: int, exact: bool) -> Task[float]:
            return (yield from add(RunningMoments("", side), count, exact)).value

        first = 400 if expensive else 2**14
        limit -= self.calls - before
        more = functools.partial(add, moments)

        def is_hopeless(estimate: Estimate, drawn: int) -> bool:
            at_best = estimate.error * math.sqrt(drawn / limit)
            return drawn > first and self.left >= fallback and at_best > _POOR * estimate.value

        estimate = yield from self._until_done(more, first, lambda: 1, limit, is_hopeless)
        return (yield from self._check_precision(estimate, rerun, moments.count))

    def _subset_runs(self, side: int, size: int, count: int, each: int) -> Task[SubsetRuns]:
        """Make ``count`` runs that may ``each`` spend this many calls."""
        rows = (self._blocks(count, 1)[0], np.full(count, each))
        runs = yield self._request(self.programs.subset_runs, size, (float(side),), rows, size)
        self.calls += int(runs.calls.sum())
        return runs

    def scout_by_subset(self, side: int, size: int) -> Task[tuple[np.ndarray, float]]:
        """The samples of the event that a run or two of subset simulation find, and their estimate."""
        runs = 1 if self.model.expensive else 2
        each = min(self.left // 3 // runs, 40 * size if self.model.expensive else 400 * size)
        u, hits, probability, *_ = yield from self._subset_runs(side, size, runs, each)
        return np.asarray(u[hits]), float((probability * hits.mean(axis=1)).mean())

    def subset(self, side: int) -> Task[Estimate]:
        """Repeat independent runs, whose scatter gives the error with no model of the chains."""
        size = subset_size(self.model, self.left)
        moments = RunningMoments("subset", side)
        before = self.calls
        ceiling = 1.0
        if self.left < size:
            return (yield from self.monte_carlo())

        def cost() -> float:
            return 1.3 * (self.calls - before) / moments.count + size if moments.count else size

        def record(runs: SubsetRuns) -> None:
            nonlocal ceiling
            _, hits, probability, undefined, _ = jax.device_get(runs)
            draws = probability * hits.mean(axis=1)
            spent = int(runs.calls.sum())
            self.history.add_draws(
                self.calls - spent, np.asarray(runs.calls), moments, draws, undefined
            )
            moments.add(draws, undefined.sum())
            ceiling = min(
                ceiling, max(probability.max(), NONE_SEEN / size * (probability == 1).any())
            )

        def more(count: int) -> Task[Estimate]:
            most = max(_NUMBERS_A_BATCH // (size * self.model.space.dim), 1)
            for first in range(0, count, most):
                batch = min(most, count - first)
                each = self.left // (count - first)
                record((yield from self._subset_runs(side, size, batch, each)))
            estimate = moments.estimate(ceiling)
            return estimate._replace(steady=estimate.steady and moments.count >= 10)

        if not (yield from more(1)).value:
            return moments.estimate(min(ceiling, NONE_SEEN / size))
        return (yield from self._until_done(more, 9, cost, self.left))

    def line(self, side: int, guessed: Mixture) -> Task[Estimate]:
        expensive = self.model.expensive
        distances = np.linalg.norm(guessed.means, axis=1)
        extra = -len(distances) % 8
        line_directions = lines.LineDirections(
            np.pad(guessed.shares, (0, extra)),
            np.pad(guessed.means / distances[:, None], ((0, extra), (0, 0))),
            np.pad(distances, (0, extra)),
        )
        size = 32 if expensive else 256
        moments = RunningMoments("line", side, floor=1e-3 if expensive else 1e-7, lognormal=True)
        most = (
            max(_NUMBERS_A_BATCH // (numbers_in((self.params, line_directions)) + 2 * size), 1)
            * size
        )

        def batch(count: int) -> Task[None]:
            inputs = (float(side), line_directions)
            rows = self._blocks(count, size)
            draws, lost, calls = yield self._request(
                self.programs.line_blocks, size, inputs, rows, size
            )
            draws, lost = draws.ravel()[:count], lost.ravel()[:count]
            self.history.add_draws(self.calls, int(calls.sum()), moments, draws, lost)
            self.calls += int(calls.sum())
            moments.add(draws, lost.sum())

        def more(count: int) -> Task[Estimate]:
            for first in range(0, count, most):
                yield from batch(min(most, count - first))
            estimate = moments.estimate()
            # Lines are skewed, so a few that happen to agree have missed the rare large ones.
            return estimate._replace(steady=estimate.steady and moments.count >= _FEWEST_LINES)

        first = 48 if expensive else 2048
        calls_a_line = lines.most_calls(expensive)
        estimate = yield from self._until_done(more, first, lambda: calls_a_line, self.left)
        return estimate if moments.count else (yield from self.monte_carlo())


def _with_first_row_cut(
    blocks: np.ndarray, counts: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The same draws, with the first row cut after 1, 2, 4, ... blocks, so that each cut has a count."""
    cuts = np.append(0, 2 ** np.arange(_BLOCKS_A_SLICE.bit_length()))
    cuts = cuts[cuts * size < counts[0]]
    pieces = np.diff(cuts * size, append=counts[0])
    return np.append(blocks[0] + cuts, blocks[1:]), np.append(pieces, counts[1:])


def _join_blocks(blocks: WeightedSamples, count: int) -> WeightedSamples:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], blocks)

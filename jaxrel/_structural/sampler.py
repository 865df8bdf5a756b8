"""Sample one entry of a limit state until its error is small enough or its calls are spent."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel._runtime.machine import on_cpu
from jaxrel._runtime.runner import HostRunner
from jaxrel._structural import proposal
from jaxrel._structural.tally import Estimate, Tally, binomial
from jaxrel.kernels import random
from jaxrel.kernels.structural import lines, sampling, subset
from jaxrel.kernels.structural.found import Found
from jaxrel.kernels.structural.sampling import Mixture
from jaxrel.kernels.structural.surface import Bound, Model, Surface

_BLOCKS_A_SLICE = 128
_NUMBERS_A_BATCH = 2**22


def _monte_carlo(shared: tuple[Any, ...], row: tuple[Array, Array], active: Array) -> Array:
    surface, key, like = shared
    return sampling.monte_carlo(surface, key, row[0], row[1] * active, like)


def _block(kernel: Callable[..., Any], shared: Any, row: tuple[Array, Array], active: Array) -> Any:
    *inputs, key, like = shared
    return kernel(*inputs, random.fold_in(key, row[0]), row[1] * active, like)


def _subset_run(*inputs: Any) -> tuple[Array, ...]:
    level = subset.simulate(*inputs)
    return level.u.T, level.height == -np.inf, level.probability, level.undefined, level.calls


@dataclasses.dataclass
class Sampler:
    """``cov`` is 0 to spend the whole ``budget``. ``single`` is the model in float32, if wanted."""

    runner: HostRunner
    model: Model
    bound: Bound
    key: Any
    cov: float
    budget: int
    single: Model | None = None
    calls: int = 0
    blocks: int = 0
    _counts: tuple[int, int, int] = (0, 0, 0)

    @property
    def left(self) -> int:
        return self.budget - self.calls

    def _size(self) -> int:
        size = sampling.block_size(self.model.space.dim, self.model.frugal)
        return size if self.model.frugal or on_cpu() else 32 * size

    def _inputs(self, exact: bool) -> tuple[Surface, np.ndarray]:
        """The surface, and an array that has the draws' precision and a block's length."""
        like = np.zeros(self._size(), np.float64 if self.single is None else np.float32)
        if self.single is None or exact:
            return Surface(self.model, self.bound), like
        bound = jax.tree.map(lambda leaf: leaf.astype(np.float32), self.bound)
        return Surface(self.single, bound), like

    def _rows(self, count: int, size: int, blocks: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Cut ``count`` samples into rows of this many fresh ``blocks``."""
        starts = np.arange(0, count, size * blocks)
        first, self.blocks = self.blocks, self.blocks + blocks * len(starts)
        return first + starts // size, np.minimum(count - starts, size * blocks)

    def _until_done(
        self, more: Callable[[int], Estimate], first: int, cost: Callable[[], float], limit: int
    ) -> Estimate:
        """Ask for ``first`` draws, then for as many as the error so far suggests."""
        drawn, wanted, limit = 0, first, self.calls + min(limit, self.left)
        while True:
            wanted = max(min(wanted, int((limit - self.calls) // cost())), 0)
            estimate, drawn = more(wanted), drawn + wanted
            if not wanted or is_done(estimate, self.cov):
                return estimate
            cov = estimate.cov if estimate.value else math.inf
            factor = min((cov / self.cov) ** 2, 8) if self.cov and cov < 1e9 else 8
            wanted = math.ceil(drawn * max(1.03 * factor - 1, 0.05 if estimate.steady else 0.5))

    def _checked(self, estimate: Estimate, rerun: Callable[[int, bool], float], drawn: int) -> Any:
        """Compare some of the same draws in both precisions."""
        count = min(drawn // 4 + 1, self.left // 2)
        if self.single is None or not estimate.value or not count:
            return estimate._replace(precise=self.single is None or not estimate.value)
        blocks, values = self.blocks, []
        for exact in (False, True):
            self.blocks = blocks
            values.append(rerun(count, exact))
        return estimate._replace(precise=abs(values[0] - values[1]) <= estimate.error / 2)

    def _count(self, count: int, exact: bool = False) -> np.ndarray:
        (surface, like), totals = self._inputs(exact), np.zeros(2, int)
        blocks, shared = 1 if self.model.frugal else _BLOCKS_A_SLICE, (surface, self.key, like)
        for first in range(0, count, 2**32):
            rows = self._rows(min(count - first, 2**32), len(like), blocks)
            totals += self.runner.each(_monte_carlo, shared, rows, width=1, use="hot").sum(axis=0)
        self.calls += count
        return totals

    def pilot(self, count: int) -> float:
        """Add plain samples to those already counted, and return the share that failed."""
        count = max(min(count, self.left), 0)
        (failures, undefined), before = self._count(count).tolist(), self._counts
        self._counts = before[0] + failures, before[1] + undefined, before[2] + count
        return self._counts[0] / max(self._counts[2], 1)

    def counted(self, count: int) -> Estimate:
        """`pilot`, with the error."""
        self.pilot(count)
        return binomial(*self._counts)

    def monte_carlo(self) -> Estimate:
        first = 200 if self.model.frugal else 2**14
        estimate = self._until_done(self.counted, first, lambda: 1, self._spare())
        return self._checked(estimate, lambda n, e: self._count(n, e)[0] / n, self._counts[2])

    def _spare(self) -> int:
        """The calls left, less those that the check of single precision needs."""
        return self.left if self.single is None else 2 * self.left // 3

    def _weighted(self, side: int, mixture: Mixture, count: int, exact: bool = False) -> Any:
        surface, like = self._inputs(exact)
        shared = (surface, np.float64(side), mixture, self.key, like)
        most = max(_NUMBERS_A_BATCH // (len(like) * surface.dim), 1) * len(like)
        for first in range(0, count, most):
            size = min(most, count - first)
            rows = self._rows(size, len(like))
            drawn = self.runner.each(_block, shared, rows, options=(sampling.importance,), width=4)
            self.calls += size
            yield jax.tree.map(lambda leaf, n=size: leaf.reshape(-1, *leaf.shape[2:])[:n], drawn)

    def importance(self, side: int, guessed: Mixture, limit: int) -> Estimate:
        """Fit the proposal in a few rounds, then estimate from fresh samples alone."""
        frugal, limit = self.model.frugal, min(limit, self._spare())
        fitted = proposal.blend((0.9, guessed), (0.1, proposal.wide(guessed)))
        dim, before = self.model.space.dim, self.calls
        size = min(200 + 20 * dim if frugal else 4096 + 64 * dim, limit // 12)
        for _ in range(2 if frugal else 4):
            for drawn in self._weighted(side, proposal.guarded(fitted, guessed), size):
                if drawn.hit.sum() > 10:
                    fitted = proposal.refit(fitted, drawn.u[drawn.hit], drawn.log_weight[drawn.hit])
        mixture, tally = proposal.guarded(fitted, guessed), Tally("importance", side)

        def add(tally: Tally, count: int, exact: bool = False) -> Estimate:
            for drawn in self._weighted(side, mixture, count, exact):
                weights = np.exp(drawn.log_weight)
                tally.add(weights * drawn.hit, weights[drawn.undefined].sum())
            return tally.estimate(3.7 / mixture.shares[0] / max(tally.count, 1))

        first, limit = 400 if frugal else 2**14, limit - (self.calls - before)
        estimate = self._until_done(lambda count: add(tally, count), first, lambda: 1, limit)
        return self._checked(estimate, lambda *a: add(Tally("", side), *a).value, tally.count)

    def subset_runs(self, side: int, size: int, count: int, each: int) -> list[np.ndarray]:
        """Make ``count`` runs that may ``each`` spend this many calls."""
        shared = (Surface(self.model, self.bound), np.float64(side), self.key, np.zeros(size))
        rows = (self._rows(count, 1)[0], np.full(count, each))
        runs = self.runner.each(_block, shared, rows, options=(_subset_run,), width=1)
        self.calls += int(runs[-1].sum())
        return runs

    def subset(self, side: int) -> Estimate:
        """Repeat independent runs, whose scatter gives the error with no model of the chains."""
        size = subset_size(self.model, self.left)
        tally, before, ceiling = Tally("subset", side), self.calls, 1.0
        if self.left < size:
            return self.monte_carlo()

        def cost() -> float:
            return 1.3 * (self.calls - before) / tally.count + size if tally.count else size

        def more(count: int) -> Estimate:
            nonlocal ceiling
            most = max(_NUMBERS_A_BATCH // (size * self.model.space.dim), 1)
            for first in range(0, count, most):
                batch = min(most, count - first)
                each = self.left // (count - first)
                _, hits, probability, undefined, _ = self.subset_runs(side, size, batch, each)
                tally.add(probability * hits.mean(axis=1), undefined.sum())
                ceiling = min(
                    ceiling, max(probability.max(), 3.7 / size * (probability == 1).any())
                )
            estimate = tally.estimate(ceiling)
            return estimate._replace(steady=estimate.steady and tally.count >= 10)

        if not more(1).value:
            return tally.estimate(min(ceiling, 3.7 / size))
        return self._until_done(more, 9, cost, self.left)

    def line(self, side: int, guessed: Mixture) -> Estimate:
        frugal, distances = self.model.frugal, np.linalg.norm(guessed.means, axis=1)
        extra = -len(distances) % 8
        aims = lines.Aims(
            np.pad(guessed.shares, (0, extra)),
            np.pad(guessed.means / distances[:, None], ((0, extra), (0, 0))),
            np.pad(distances, (0, extra)),
        )
        like, tally = np.zeros(32 if frugal else 256), Tally("line", side, 1e-3 if frugal else 1e-7)
        shared = (Surface(self.model, self.bound), np.float64(side), aims, self.key, like)

        def more(count: int) -> Estimate:
            if count:
                rows = self._rows(count, len(like))
                draws, lost, calls = self.runner.each(_block, shared, rows, options=(lines.sample,))
                self.calls += int(calls.sum())
                tally.add(draws.ravel()[:count], lost.ravel()[:count].sum())
            return tally.estimate()

        first, dearest = 48 if frugal else 2048, lines.most_calls(frugal)
        estimate = self._until_done(more, first, lambda: dearest, self.left)
        return estimate if tally.count else self.monte_carlo()


def subset_size(model: Model, calls: int) -> int:
    """The samples of a level: one of few sizes, so that few programs are compiled."""
    return 2000 if not model.frugal else 500 if calls >= 50_000 else 200


def is_done(estimate: Estimate, cov: float) -> bool:
    """Whether the error is small enough, and can be believed."""
    return estimate.pf > 0 and estimate.cov <= (cov if estimate.steady else 0)


def _side(found: Found) -> int:
    return 1 if found.origin > 0 else -1


def _guesses(found: Found) -> Mixture:
    points = found.points
    known = np.isfinite(points.distance)
    return proposal.around_points(points.u[known], points.distance[known])


def _automatic(sampler: Sampler, search: Callable[[], Found]) -> Estimate:
    """Count where failure is common. Otherwise explore, then sample by importance."""
    frugal = sampler.model.frugal
    if frugal and 1.5 < search().points.distance[0] < np.inf:
        side = _side(search())
    else:
        pilot = sampler.pilot(min(200 if frugal else 2**16, sampler.left // 5))
        if (0.2 if frugal else 0.0025) <= pilot <= (0.9 if frugal else 0.9975):
            return sampler.monte_carlo()
        side = 1 if pilot < 0.5 else -1
    guessed = _guesses(search())

    # Subset simulation finds where the probability lies with no regard to design points.
    size, rough = subset_size(sampler.model, 0), 0.0
    if sampler.left >= 12 * size:
        runs = 1 if frugal else 2
        each = min(sampler.left // 3 // runs, 40 * size if frugal else 400 * size)
        u, hits, probability, *_ = sampler.subset_runs(side, size, runs, each)
        rough = float((probability * hits.mean(axis=1)).mean())
        if hits.any():
            guessed = proposal.blend((1, guessed), (1, proposal.around_samples(u[hits])))
    if not len(guessed.shares):
        plain = sampler.counted(2000 if frugal else 2**22)
        return sampler.monte_carlo() if plain.value else plain

    share = sampler.left if frugal or not sampler.cov else int(2000 / sampler.cov**2)
    estimate = sampler.importance(side, guessed, share)
    overlooked = rough > (30 if frugal else 6) * estimate.high
    if is_done(estimate, sampler.cov) and not overlooked:
        return estimate
    if sampler.left < 100 * size:
        return estimate._replace(steady=False) if overlooked else estimate
    second = sampler.subset(side)
    clear = second.low > estimate.high or not estimate.steady
    return second if second.value and (clear or second.cov < estimate.cov) else estimate


def estimate_by(method: str, sampler: Sampler, search: Callable[[], Found]) -> Estimate:
    """Sample by ``method``. One that needs design points and has none turns to another."""
    if method == "monte-carlo" or (method == "subset" and sampler.left < 1000):
        return sampler.monte_carlo()
    if method == "subset":
        return sampler.subset(1 if sampler.pilot(100) < 0.9 else -1)
    if method != "auto" and np.isfinite(nearest := search().points.distance[0]):
        guessed, side = _guesses(search()), _side(search())
        if method == "importance":
            return sampler.importance(side, guessed, sampler.left)
        if nearest > 0:
            return sampler.line(side, guessed)
    return _automatic(sampler, search)

"""The work of `failure_probability` on one entry.

It finds where the interval variables are worst and best, if there are any, and makes an estimate
at each of those positions. All of that shares one cap on calls.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from jaxrel._runtime.runner import take
from jaxrel._runtime.tasks import Task, WorkRequest
from jaxrel._structural.estimates import Estimate
from jaxrel._structural.history import SamplingHistory
from jaxrel._structural.linearised_modes import system_design_points
from jaxrel._structural.sampler import Sampler, numbers_in
from jaxrel._structural.sampling_methods import estimate_by
from jaxrel._structural.sampling_programs import SamplingPrograms
from jaxrel.kernels.structural import intervals
from jaxrel.kernels.structural.search_result import SearchResult
from jaxrel.kernels.structural.surface import Model, ModelParams
from jaxrel.kernels.types import AnyArray

_Output = TypeVar("_Output")


class EntryEstimates(NamedTuple):
    """The worst case, then the best if there are interval variables."""

    estimates: list[Estimate]
    positions: list[AnyArray]
    calls: int
    histories: list[SamplingHistory]


@dataclasses.dataclass
class EntryJob:
    """``left`` is how many calls it may still make, and ``stream`` numbers its estimates' draws.

    ``earlier_calls`` were made before it began, and are charged to it.
    """

    programs: SamplingPrograms
    params: ModelParams
    left: int
    stream: int
    earlier_calls: int = 0
    detailed: bool = False  # whether its histories are

    def _search(
        self, work: Callable[[float, ModelParams], _Output], position: AnyArray, allowance: int
    ) -> Task[_Output]:
        """Have a search made for this entry. A black box is held to the ``allowance``, but a traced g cannot be."""
        rows = take(self.params._replace(position=position), None)
        ration = allowance if self.programs.boxes else math.inf
        return take((yield WorkRequest(work, (ration,), rows, numbers_in(rows))), 0)

    def _spend(self, calls: AnyArray, allowance: int) -> int:
        spent = min(int(calls), allowance) if self.programs.boxes else int(calls)
        self.left -= spent
        return spent

    def design_points(self, position: AnyArray, allowance: int) -> Task[tuple[SearchResult, int]]:
        """The design points and the calls that they took. A system's modes get their units here too."""
        modes = yield from self._search(self.programs.design_points, position, allowance)
        found = modes[0]
        if self.programs.diagram is not None:
            found, scales = system_design_points(
                self.programs.diagram, self.programs.model.modes, modes
            )
            self.params = self.params._replace(scales=scales)
        return found, self._spend(found.calls, allowance)

    def sample(
        self, method: str, position: AnyArray, cov: float, allowance: int, history: SamplingHistory
    ) -> Task[Estimate]:
        params = self.params._replace(position=position)
        sampler = Sampler(self.programs, params, cov, allowance, history=history)
        # Each estimate has its own range of block numbers, and so its own draws.
        self.stream += 1
        sampler.blocks = self.stream << 32
        found: SearchResult | None = None
        cut_short = False

        def design_points() -> Task[SearchResult]:
            nonlocal found, cut_short
            if found is None:
                half = sampler.left // 2
                found, spent = yield from self.design_points(position, half)
                history.earlier_calls += spent
                cut_short = bool(self.programs.boxes) and spent >= half
                sampler.budget = max(sampler.budget - spent, sampler.calls)
                sampler.params = self.params._replace(position=position)
            return found

        estimate = yield from estimate_by(method, sampler, design_points)
        self.left -= sampler.calls
        if found is not None and cut_short and estimate.method in ("importance", "line"):
            # There may be more design points. Allow for one as near on each side of each axis.
            unseen = self.programs.model.space.dim * math.erfc(found.points.distance[0] / 2**0.5)
            return estimate._replace(high=min(estimate.high + unseen, 1), steady=False)
        return estimate

    def extremes(self, cov: float) -> Task[list[AnyArray]]:
        """Where in the box failure is most and least likely."""
        model = self.programs.model
        third = self.left // 3
        if model.circuit is not None:
            yield from self.design_points(self.params.position + 0.5, third // 3)
        positions, calls = yield from self._search(
            self.programs.extremes, self.params.position, third
        )
        self._spend(calls, third)
        if model.expensive:
            return positions
        allowance = self.left // 400
        cov = max(cov / 2, 0.005)
        known: dict[tuple[float, ...], list[float]] = {}

        def index(position: AnyArray) -> Task[list[float]]:
            """Bounds on the generalised index, which treats both tails alike."""
            if tuple(position) not in known:
                most = min(allowance, max(self.left // 4, 0))
                estimate = yield from self.sample("auto", position, cov, most, SamplingHistory())
                ends = (estimate._replace(value=end).beta for end in (estimate.low, estimate.high))
                known[tuple(position)] = sorted(ends)
            return known[tuple(position)]

        worst = yield from _extreme_by_sampling(index, False, positions[0], model)
        return [worst, (yield from _extreme_by_sampling(index, True, positions[1], model))]

    def solve(self, method: str, cov: float) -> Task[EntryEstimates]:
        cap = self.left + self.earlier_calls
        positions, thirds = [self.params.position], [3]
        if self.programs.model.space.intervals:
            positions = yield from self.extremes(cov)
            thirds = [2, 3]  # of the calls left, so that the worst case leaves some for the best
        estimates, histories = [], []
        for position, share in zip(positions, thirds, strict=True):
            allowance = max(self.left, 0) * share // 3
            histories.append(SamplingHistory(self.detailed, cap - self.left))
            estimate = yield from self.sample(method, position, cov, allowance, histories[-1])
            estimates.append(estimate)
        return EntryEstimates(estimates, positions, cap - self.left, histories)


def _extreme_by_sampling(
    index: Callable[[AnyArray], Task[list[float]]], best: bool, start: AnyArray, model: Model
) -> Task[AnyArray]:
    """Leave FORM's position only for one that sampling shows to be more extreme, then close in."""
    size = len(start)
    positions, _ = intervals.scan(model)
    corners = 2 ** min(size, 5)
    others = (
        positions[::4]
        if size == 1
        else np.vstack([positions[: min(corners, 16)], positions[corners:][:8]])
    )

    def signed_index(position: AnyArray) -> Task[tuple[float, float]]:
        low, high = yield from index(position)
        return (-high, -low) if best else (low, high)

    def best_of(position: AnyArray, candidates: AnyArray) -> Task[AnyArray]:
        highs = []
        for candidate in candidates:
            _, high = yield from signed_index(candidate)
            highs.append(high)
        low, _ = yield from signed_index(position)
        return candidates[highs.index(min(highs))] if min(highs) < low else position

    position = yield from best_of(start, others)
    if position is not start or ((position > 0) & (position < 1)).any():
        # One interval has just been scanned in eighths, so it needs no longer step.
        for halvings in range(3 if size == 1 else 2, 7):
            step = 0.5**halvings
            moves = step * np.vstack([np.eye(size), -np.eye(size)])
            position = yield from best_of(position, np.clip(position + moves, 0, 1))
    return position

"""Check a design by the global FORM and by sampling. The searches that found it were only local."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel._design.margins import MarginPoint, Margins
from jaxrel._design.target_points import Condition, ReliabilityIndex, TargetPoint
from jaxrel._runtime.tasks import Task, WorkRequest
from jaxrel._structural.form import form
from jaxrel._structural.form_result import FormResult, entry_of, search_of
from jaxrel._structural.probability import failure_probability
from jaxrel._structural.probability_result import ProbabilityResult
from jaxrel._structural.quantiles import normal_quantile
from jaxrel.problems.structural.design import stacked
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import mode_names, take_unreported_calls

# Each mode's own FORM, in the order of the modes.
FormByMode = dict[str, FormResult]
# The name of the one mode of a g that returns a number.
ONLY_MODE = "g"
# A mode whose index is this far above its target, and above 8, is too safe to be sampled alone.
_TOO_SAFE = 3.0


def indices_of(first: FormByMode) -> np.ndarray:
    """Each mode's index. It is ±∞ if the surface was never met, and NaN if the search failed."""
    return np.array([result.beta_range[0] for result in first.values()], float)


def index_tolerance(margins: Margins) -> float:
    """By how much an index may fall short of its target, given the precision of the searches."""
    return (1e-6 if margins.exact else 1e-4) + 8 * margins.noise


def _form_by_mode(state: LimitState, modes: tuple[str, ...], seed: int) -> FormByMode:
    first = {}
    for name in modes or [ONLY_MODE]:
        result = form(state.mode(name) if modes else state, seed=seed)
        assert isinstance(result, FormResult)
        first[name] = result
    return first


def _form_of_batch(modes: tuple[str, ...], seed: int, states: np.ndarray) -> np.ndarray:
    """Of limit states that share their g. They are solved together if they can be stacked."""
    whole = stacked(states.tolist()) if len(states) > 1 else None
    if whole is None:
        return np.array([_form_by_mode(state, modes, seed) for state in states])
    first = _form_by_mode(whole, modes, seed)
    return np.array(
        [{k: entry_of(own, row) for k, own in first.items()} for row in range(len(states))]
    )


def global_form(margins: Margins, d: np.ndarray, seed: int) -> Task[FormByMode]:
    state = margins.shared_state(d)
    if margins.shares_g:
        (first,) = yield WorkRequest(_form_of_batch, (margins.modes, seed), np.array([state]), 1)
    else:
        if margins.modes:
            mode_names(state)  # a new black box shows them only when it is called
        margins.check_calls += take_unreported_calls(state)
        first = _form_by_mode(state, margins.modes, seed)
    margins.check_calls += sum(int(result.calls) for result in first.values())
    return first


def missed_conditions(
    conditions: Sequence[Condition], d: np.ndarray, first: FormByMode, slack: float = 0.0
) -> list[Condition]:
    """A new condition for each design point that is too near, and so was missed by the local searches.

    With a ``slack``, so does each that is within that of its target and that no condition follows.
    The first ``conditions`` are those of the modes, in order.
    """
    margins = conditions[0].margins
    missed: list[Condition] = []
    for result, own in zip(first.values(), conditions, strict=False):
        mode, target = own.mode, own.target
        position = np.asarray(search_of(result).position[0])
        for beta, u, _ in result.design_points:
            point = MarginPoint(np.asarray(u), position)
            if not beta < target - index_tolerance(margins):
                followed = (c for c in conditions if c.mode == mode)
                if (
                    slack
                    and beta < target + slack
                    and not any(_points_to(c, d, point) for c in followed)
                ):
                    missed.append(type(own)(margins, mode, target, point))
                continue
            if isinstance(own, TargetPoint) and beta * target > 0:
                on_sphere = point._replace(u=point.u * target / beta)
                if margins.values(d, on_sphere)[mode] < 0:
                    missed.append(TargetPoint(margins, mode, target, on_sphere))
                    continue
            # PMA cannot see a failure region that lies inside the sphere.
            missed.append(ReliabilityIndex(margins, mode, target, point))
    return missed


def _points_to(condition: Condition, d: np.ndarray, point: MarginPoint) -> bool:
    condition.search(d)
    own = condition.point.u
    return bool(own @ point.u > 0.99 * np.linalg.norm(own) * np.linalg.norm(point.u))


class SampledCheck(NamedTuple):
    """The sampled probability of each mode that is not far too safe, and of the whole structure."""

    modes: dict[str, ProbabilityResult]
    whole: ProbabilityResult | None

    @property
    def calls(self) -> int:
        return sum(int(result.calls) for result in {*self.modes.values(), self.whole} if result)

    def index_ranges(self, names: Sequence[str]) -> np.ndarray:
        """Each mode's sampled index, between the ends of its interval. NaN if it was not sampled."""
        rows = np.full((len(names), 3), np.nan)
        for row, name in zip(rows, names, strict=True):
            if (result := self.modes.get(name)) is not None:
                low, high = result.interval
                row[:] = -normal_quantile(float(high)), result.beta, -normal_quantile(float(low))
        return rows


@dataclasses.dataclass(frozen=True)
class Sampling:
    """The arguments of `failure_probability` for a sampled check."""

    method: str
    cov: float
    max_calls: int | None
    seed: int

    def _sample(self, state: LimitState) -> ProbabilityResult:
        return failure_probability(
            state, self.method, self.cov, self.seed, max_calls=self.max_calls
        )

    def of_modes(
        self, state: LimitState, has_modes: bool, first: FormByMode, targets: np.ndarray
    ) -> SampledCheck:
        indices = indices_of(first)
        wanted = ~(indices > np.maximum(targets + _TOO_SAFE, 8))
        wanted[np.argmin(indices - targets)] |= np.isfinite(indices).any()
        modes = {
            name: self._sample(state.mode(name) if has_modes else state)
            for name, is_wanted in zip(first, wanted, strict=True)
            if is_wanted
        }
        return SampledCheck(modes, None if has_modes else modes.get(ONLY_MODE))

    def with_whole(self, state: LimitState, check: SampledCheck) -> SampledCheck:
        if check.whole is not None or not check.modes:
            return check
        return check._replace(whole=self._sample(state))

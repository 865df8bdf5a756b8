"""A limit state by FORM and by sampling, and what the two say of each other and of a target."""

import math
from typing import NamedTuple

from jaxrel._structural.form import form
from jaxrel._structural.form_result import FormResult
from jaxrel._structural.modes_result import ModesResult
from jaxrel._structural.probability import failure_probability
from jaxrel._structural.probability_result import ProbabilityResult
from jaxrel._structural.quantiles import normal_quantile
from jaxrel._structural.sorm import sorm
from jaxrel._structural.sorm_result import SormResult
from jaxrel.problems.structural.limit_state import LimitState

FirstOrder = FormResult | ModesResult[FormResult]
SecondOrder = SormResult | ModesResult[SormResult]
# FORM is called off when it is this factor outside the sampled interval.
_CLOSE = 1.2


class Analysis(NamedTuple):
    state: LimitState
    first: FirstOrder
    second: SecondOrder | None
    sampled: ProbabilityResult | None

    @property
    def results(self) -> dict[str, FirstOrder | SecondOrder | ProbabilityResult]:
        """Those that were asked for, by their titles."""
        given: dict[str, FirstOrder | SecondOrder | ProbabilityResult | None] = {
            "FORM": self.first,
            "SORM": self.second,
            "sampled": self.sampled,
        }
        return {title: result for title, result in given.items() if result is not None}

    @property
    def modes(self) -> dict[str, FormResult]:
        """Each mode's FORM. The one mode of a g that returns a number has an empty name."""
        return self.first.modes if isinstance(self.first, ModesResult) else {"": self.first}


class AnalysisSettings(NamedTuple):
    """How to analyse. ``sampling`` may be "none"."""

    method: str = "auto"
    sampling: str = "auto"
    cov: float = 0.02
    max_calls: int | None = None
    sorm: bool = False
    seed: int = 0

    def sample(self, state: LimitState) -> ProbabilityResult | None:
        if self.sampling == "none":
            return None
        return failure_probability(
            state, self.sampling, self.cov, self.seed, max_calls=self.max_calls
        )

    def analyse(self, state: LimitState, path: bool) -> Analysis:
        sampled = self.sample(state)
        first = form(state, self.method, seed=self.seed, path=path)
        second = sorm(state, search=self.method, seed=self.seed) if self.sorm else None
        return Analysis(state, first, second, sampled)


def agreement(first: FirstOrder, sampled: ProbabilityResult) -> str:
    """Say in a sentence how FORM's probability compares with the sampled one."""
    pf, value = float(first.pf), float(sampled.pf)
    low, high = map(float, sampled.interval)
    what = "failure"
    if math.isnan(pf):
        return "FORM gave no answer, so only the sampled one stands."
    if value > 0.5:
        pf, value, low, high, what = 1 - pf, 1 - value, 1 - high, 1 - low, "survival"
    if not low / _CLOSE <= pf <= high * _CLOSE:
        factor = f"{max(pf / value, value / pf):.3g} times " if pf and value else ""
        side = "high" if pf > value else "low"
        return f"FORM is off: its {what} probability is {factor}too {side}. Use the sampled one."
    if not sampled.converged:
        return "The sampled check is inconclusive: it neither confirms nor contradicts FORM."
    if low <= pf <= high or not value:
        return "FORM agrees with the sampled check, within its error."
    side = "above" if pf > value else "below"
    return f"FORM is close: its {what} probability is {abs(pf / value - 1):.0%} {side} the sampled."


def index_interval(sampled: ProbabilityResult) -> tuple[float, float]:
    """The 95% interval of the generalised index."""
    low, high = sampled.interval
    return -normal_quantile(float(high)), -normal_quantile(float(low))


class Verdict(NamedTuple):
    """``word`` is "met", "not met" or "undecided", and ``reason`` is the figure that it rests on."""

    word: str
    reason: str


def against_target(target: float, first: FirstOrder, sampled: ProbabilityResult | None) -> Verdict:
    """Samples decide if they can. FORM alone decides only if nothing puts it in doubt."""
    if sampled is not None:
        low, high = index_interval(sampled)
        reason = f"the sampled index lies between {low:z.3f} and {high:z.3f}, with 95% confidence"
        if math.isinf(high):
            reason = f"no sample failed, so the index is above {low:z.3f}, with 95% confidence"
        if sampled.status in ("misfit", "imprecise"):
            return Verdict("undecided", f"the sampled check has the status {sampled.status}")
        return Verdict(
            "met" if low >= target else "not met" if high < target else "undecided", reason
        )
    beta = float(first.beta_range[0] if isinstance(first, FormResult) else first.beta)
    if math.isnan(beta):
        return Verdict("undecided", "FORM found no index, and nothing was sampled")
    if math.isinf(beta):
        reason = "FORM found no point where g changes sign, and nothing was sampled"
        return Verdict("met" if beta > 0 else "not met", reason)
    reason = f"FORM's index is {beta:z.3f}"
    if not first.ok:
        return Verdict(
            "undecided", f"{reason}, but its probability is in doubt and was not sampled"
        )
    return Verdict(
        "met" if beta >= target - 1e-6 else "not met", f"{reason}, which no sample has checked"
    )

"""`failure_probability`, by sampling."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from jaxrel._optimize.planning import precision
from jaxrel._results import Named, plain, summarised
from jaxrel._runtime.runner import HostRunner, take
from jaxrel._structural.form import as_limit_state, host_runner, seed_key, within_transform
from jaxrel._structural.sampler import Sampler, estimate_by, is_done
from jaxrel._structural.search import Method, at_places, search
from jaxrel._structural.tally import Estimate
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.status import Status, explained, first_that_holds, labels
from jaxrel.kernels.structural import intervals
from jaxrel.kernels.structural.found import Found
from jaxrel.kernels.structural.surface import Bound, Model
from jaxrel.problems.black_box import rationed
from jaxrel.problems.structural.limit_state import LimitState, bound_of, model_of

METHODS = ("auto", "monte-carlo", "importance", "subset", "line")
# Below this cap, a traced g is treated as dear too.
_AMPLE = 300_000
_AT_FORMS_PLACES = "The intervals stand where the FORM index is least and greatest."


class SamplingStatus(Status):
    CONVERGED = "The estimate is as precise as was asked."
    BUDGET = (
        "The calls ran out before the estimate was precise and its error steady. Raise "
        "max_calls, or use method='auto'."
    )
    NO_FAILURE = "No failure was observed. pf is not 0, but below the upper end of the interval."
    UNDEFINED = (
        "g is NaN with a probability that matters. pf counts that as safe, and the upper end of "
        "the interval counts it as failure. Define g there."
    )
    IMPRECISE = "float32 changes the estimate, or there were no calls left to check. Use float64."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ProbabilityResult:
    """What `failure_probability` found. With intervals it is the worst case.

    Each value is a number, or an array of the parameters' shape.

    Attributes:
        pf: The estimate of the failure probability.
        cov: Its coefficient of variation: its standard error divided by it.
        interval: The ends of a 95% confidence interval.
        beta: The generalised index, -Φ⁻¹(pf). It is not FORM's index.
        converged: Whether the status is "converged".
        status: That, "budget", "no-failure", "undefined" or "imprecise".
        message: What the status means.
        calls: How often g was evaluated, every search included.
        method: The method that made the estimate.
        at: The values of the interval variables.
        best_case: With intervals, the result where failure is least likely.
    """

    pf: Any
    cov: Any
    interval: tuple[Any, Any]
    beta: Any
    converged: Any
    status: Any
    message: str
    calls: Any
    method: Any
    at: dict[str, Any]
    best_case: "ProbabilityResult | None" = None
    _caveat: str = ""

    @property
    def pf_range(self) -> tuple[Any, Any]:
        """The least and the greatest pf over the intervals."""
        return (self.best_case or self).pf, self.pf

    def __repr__(self) -> str:
        return summarised("sampled", self.status, self._caveat, {"pf": self.pf, "cov": self.cov})


@dataclasses.dataclass
class _Entry:
    """The work on one entry, within one cap on calls."""

    runner: HostRunner
    model: Model
    single: Model | None
    bound: Bound  # a batch of one
    key: Any
    left: int
    stream: int

    def _rationed(self, allowance: int, work: Any) -> Any:
        boxes = self.model.g.recording.boxes  # type: ignore[attr-defined]
        with rationed(boxes, allowance):
            answer, calls = work()
        self.left -= min(int(calls), allowance) if boxes else int(calls)
        return answer

    def design_points(self, place: np.ndarray, allowance: int) -> Found:
        def work() -> tuple[Found, Any]:
            bound, wanted = self.bound._replace(place=place[None]), np.ones(1, bool)
            found = take(at_places(self.runner, self.model, Method(self.key), bound, wanted), 0)
            return found, found.calls

        return self._rationed(allowance // 2, work)

    def sample(self, method: str, place: Any, cov: float, allowance: int) -> Estimate:
        bound = take(self.bound, 0)._replace(place=place)
        sampler = Sampler(self.runner, self.model, bound, self.key, cov, allowance, self.single)
        # Each estimate has its own range of block numbers, and so its own draws.
        self.stream += 1
        sampler.blocks = self.stream << 32

        @functools.cache
        def searched() -> Found:
            before, found = self.left, self.design_points(place, sampler.left)
            sampler.budget = max(sampler.budget - (before - self.left), sampler.calls)
            return found

        estimate = estimate_by(method, sampler, searched)
        self.left -= sampler.calls
        return estimate

    def extremes(self, cov: float) -> list[np.ndarray]:
        """Where in the box failure is most and least likely."""

        def work() -> tuple[list[np.ndarray], Any]:
            cases = search(self.runner, self.model, Method(self.key), self.bound)
            return [case.place[0] for case in cases], cases[0].found.calls[0]

        places = self._rationed(self.left // 3, work)
        if self.model.frugal:
            return places
        allowance, cov = self.left // 400, max(cov / 2, 0.005)

        @functools.cache
        def index(place: tuple[float, ...]) -> tuple[float, float]:
            """Bounds on the generalised index, which treats both tails alike."""
            estimate = self.sample(
                "auto", np.array(place), cov, min(allowance, max(self.left // 4, 0))
            )
            ends = (estimate._replace(value=end).beta for end in (estimate.low, estimate.high))
            return tuple(sorted(ends))  # type: ignore[return-value]

        return [_sampled_extreme(index, *pair, self.model) for pair in enumerate(places)]


def _sampled_extreme(index: Any, best: int, start: np.ndarray, model: Model) -> np.ndarray:
    """Leave FORM's place only for one that sampling shows to be more extreme, then close in."""
    size, places = len(start), intervals.scan(model)[0]
    corners = 2 ** min(size, 5)
    others = (
        places[::4] if size == 1 else np.vstack([places[: min(corners, 16)], places[corners:][:8]])
    )

    def bounds(place: np.ndarray) -> tuple[float, float]:
        low, high = index(tuple(place))
        return (-high, -low) if best else (low, high)

    def improved(place: np.ndarray, candidates: Any) -> np.ndarray:
        rival = min(candidates, key=lambda candidate: bounds(candidate)[1])
        return rival if bounds(rival)[1] < bounds(place)[0] else place

    place = improved(start, others)
    if place is not start or ((place > 0) & (place < 1)).any():
        for step in (0.25, 0.125, 0.0625, 0.03125, 0.015625)[size == 1 :]:
            moves = step * np.vstack([np.eye(size), -np.eye(size)])
            place = improved(place, np.clip(place + moves, 0, 1))
    return place


def _status(estimate: Estimate, cov: float) -> Any:
    conditions = {
        SamplingStatus.UNDEFINED: estimate.undefined
        > max(estimate.error / 4, 0) * (estimate.pf > 0),
        SamplingStatus.IMPRECISE: not estimate.precise,
        SamplingStatus.NO_FAILURE: not estimate.pf,
        SamplingStatus.CONVERGED: is_done(estimate, cov or math.inf),
    }
    return first_that_holds(conditions, SamplingStatus.BUDGET, np)


@entry_point
def failure_probability(
    model: LimitState | str,
    method: str = "auto",
    cov: float | None = 0.02,
    seed: Any = 0,
    *,
    max_calls: int | None = None,
    dtype: DTypeLike = "float64",
) -> ProbabilityResult:
    """Estimate the probability of g <= 0 by sampling, with its error.

    Args:
        model: A `LimitState`, or a catalogue name.
        method: "auto" counts plain samples if failure is common. Otherwise it samples by importance
            around the design points and around what subset simulation finds, and turns to subset
            simulation if that goes badly. The others are "monte-carlo", "importance", "subset" and
            "line". "importance" and "line" rely on the design points to show where failure lies.
        cov: Sample until the coefficient of variation is this small. None spends ``max_calls``.
        seed: A whole number, or a JAX key.
        max_calls: The cap on evaluations of g for each entry, searches included. By default 10⁸,
            or 10⁵ for a black box. A traced g may pass a cap that is too small for its search.
        dtype: "float32" speeds up Monte Carlo and importance samples on a GPU with slow doubles.
            Some are then evaluated in both precisions, and the status says if they differ.

    Example:
        >>> import jaxrel
        >>> result = jaxrel.failure_probability("structural/rp8", cov=0.01)
        >>> f"{result.pf:.0e}", result.converged
        ('8e-04', True)
    """
    state, method = as_limit_state(model), checks.choose("sampling method", method, METHODS)
    if cov is None and max_calls is None:
        raise InputError("cov=None samples until max_calls is spent, so give max_calls")
    target = 0.0 if cov is None else checks.real_number("cov", cov, 0, 1, strict=True)
    key, compiled = seed_key(seed), model_of(state)
    if within_transform(state, key):
        raise InputError(
            "failure_probability cannot run inside jit, vmap or grad. Give it arrays of parameters"
        )
    usual = 10**5 if compiled.frugal else 10**8
    cap = checks.whole_number("max_calls", usual if max_calls is None else max_calls)
    real = precision(dtype)
    single = None if real == np.float64 or compiled.frugal else model_of(state, real)
    if cap < _AMPLE * (20 if state.interval_names else 1) and (
        method != "monte-carlo" or state.interval_names
    ):
        compiled = dataclasses.replace(compiled, frugal=True)

    bound, rows = bound_of(state), []
    runner = host_runner(compiled)
    for row in range(len(bound.place)):
        one = take(bound, slice(row, row + 1))
        entry = _Entry(runner, compiled, single, one, key, cap, row << 10)
        places = entry.extremes(target) if state.interval_names else [one.place[0]]
        estimates = [
            entry.sample(method, place, target, max(entry.left, 0) * share // 3)
            for place, share in zip(places, (2, 3)[-len(places) :], strict=True)
        ]
        rows.append((estimates, places, cap - entry.left))
    assumes = compiled.frugal and state.interval_names
    caveat = " ".join(filter(None, [_AT_FORMS_PLACES if assumes else "", state.caveat]))
    results = [_result(state, rows, side, target, caveat) for side in range(len(rows[0][0]))]
    return dataclasses.replace(results[0], best_case=results[1] if results[1:] else None)


def _result(state: LimitState, rows: list[Any], side: int, cov: float, caveat: str) -> Any:
    estimates, bound = [row[0][side] for row in rows], bound_of(state)

    def shaped(values: Any) -> Any:
        return plain(np.reshape(values, state.shape + np.shape(values)[1:]))

    status = shaped(labels(SamplingStatus, [_status(estimate, cov) for estimate in estimates]))
    place = np.array([row[1][side] for row in rows])
    values = np.reshape(
        (1 - place) * bound.lower + place * bound.upper, (*state.shape, place.shape[1])
    )
    low, high = (shaped([estimate.interval[end] for estimate in estimates]) for end in (0, 1))
    return ProbabilityResult(
        **{
            key: shaped([getattr(e, key) for e in estimates])
            for key in ("pf", "cov", "beta", "method")
        },
        interval=(low, high),
        converged=status == "converged",
        status=status,
        message=explained(SamplingStatus, status, caveat),
        calls=shaped([row[2] for row in rows]),
        at=Named.of(state.interval_names, values),
        _caveat=caveat,
    )

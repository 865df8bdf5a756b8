"""`failure_probability`, by sampling."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from jaxrel._optimize.planning import precision
from jaxrel._results import Named, plain, summarised
from jaxrel._runtime.runner import take
from jaxrel._runtime.tasks import Request, Task, together
from jaxrel._structural.form import (
    as_limit_state,
    least_tail,
    seed_key,
    within_transform,
)
from jaxrel._structural.modes import guide
from jaxrel._structural.resuming import resumable
from jaxrel._structural.runner import SurfaceRunner
from jaxrel._structural.sampler import COMMON, Sampler, estimate_by, is_done, numbers_in
from jaxrel._structural.stages import Stages
from jaxrel._structural.tally import Estimate
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.status import Status, explained, first_that_holds, labels
from jaxrel.kernels.structural import intervals
from jaxrel.kernels.structural.found import Found
from jaxrel.kernels.structural.surface import Bound, Model
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import diagram_of, knowing_the_modes, model_of
from jaxrel.problems.structural.numbering import bound_of

METHODS = ("auto", "monte-carlo", "importance", "subset", "line", "active")
# Below this cap, a traced g is treated as dear too.
_AMPLE = 300_000
# Entries advance in waves of about this many variables in all, which bounds the memory.
_VARIABLES_A_WAVE = 4096
_ACTIVE_CALLS = 500
_SLOW_CALL = 0.002  # seconds, for each worker
_RECOMMENDATION = "g is slow to call. The method 'active' usually needs only a few hundred calls."
_SURROGATE = "pf is that of a surrogate of g, whose uncertainty is part of the interval."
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
        "the interval counts it as failure. Define g there, or cut a variable's impossible values "
        "off with jaxrel.Truncated."
    )
    IMPRECISE = "float32 changes the estimate, or there were no calls left to check. Use float64."
    MISFIT = (
        "The surrogate does not fit: it misses the values of g by enough to change pf. g may have "
        "jumps, noise, too many variables, or a mode that another hides. Return its modes as a "
        "dict, or use method='auto'."
    )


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
        status: That, "budget", "no-failure", "undefined", "imprecise" or "misfit".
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

    stages: Stages
    bound: Bound
    left: int
    stream: int

    def _searched(self, work: Any, place: np.ndarray, allowance: int) -> Task[Any]:
        """A black box is held to the ``allowance``. A traced g cannot be."""
        rows = take(self.bound._replace(place=place), None)
        ration = allowance if self.stages.boxes else math.inf
        return take((yield Request(work, (ration,), rows, numbers_in(rows))), 0)

    def _spend(self, calls: Any, allowance: int) -> int:
        spent = min(int(calls), allowance) if self.stages.boxes else int(calls)
        self.left -= spent
        return spent

    def _design_points(self, place: np.ndarray, allowance: int) -> Task[tuple[Found, int]]:
        """With the calls that they took. The modes of a system get their units on the way."""
        modes = yield from self._searched(self.stages.design_points, place, allowance)
        if (diagram := self.stages.diagram) is not None:
            modes[0], scales = guide(diagram, self.stages.model.modes, modes)
            self.bound = self.bound._replace(scales=scales)
        return modes[0], self._spend(modes[0].calls, allowance)

    def sample(self, method: str, place: Any, cov: float, allowance: int) -> Task[Estimate]:
        sampler = Sampler(self.stages, self.bound._replace(place=place), cov, allowance)
        # Each estimate has its own range of block numbers, and so its own draws.
        self.stream += 1
        sampler.blocks = self.stream << 32
        found: Found | None = None
        cut_short = False

        def design_points() -> Task[Found]:
            nonlocal found, cut_short
            if found is None:
                half = sampler.left // 2
                found, spent = yield from self._design_points(place, half)
                cut_short = bool(self.stages.boxes) and spent >= half
                sampler.budget = max(sampler.budget - spent, sampler.calls)
                sampler.bound = self.bound._replace(place=place)
            return found

        estimate = yield from estimate_by(method, sampler, design_points)
        self.left -= sampler.calls
        if found is not None and cut_short and estimate.method in ("importance", "line"):
            # There may be more design points. Allow for one as near on each side of each axis.
            unseen = self.stages.model.space.dim * math.erfc(found.points.distance[0] / 2**0.5)
            return estimate._replace(high=min(estimate.high + unseen, 1), steady=False)
        return estimate

    def extremes(self, cov: float) -> Task[list[np.ndarray]]:
        """Where in the box failure is most and least likely."""
        model, third = self.stages.model, self.left // 3
        if model.circuit is not None:
            yield from self._design_points(self.bound.place + 0.5, third // 3)
        places, calls = yield from self._searched(self.stages.extremes, self.bound.place, third)
        self._spend(calls, third)
        if model.frugal:
            return places
        allowance, cov = self.left // 400, max(cov / 2, 0.005)
        known: dict[tuple[float, ...], list[float]] = {}

        def index(place: np.ndarray) -> Task[list[float]]:
            """Bounds on the generalised index, which treats both tails alike."""
            if tuple(place) not in known:
                most = min(allowance, max(self.left // 4, 0))
                estimate = yield from self.sample("auto", place, cov, most)
                ends = (estimate._replace(value=end).beta for end in (estimate.low, estimate.high))
                known[tuple(place)] = sorted(ends)
            return known[tuple(place)]

        worst = yield from _sampled_extreme(index, False, places[0], model)
        return [worst, (yield from _sampled_extreme(index, True, places[1], model))]

    def solve(self, method: str, cov: float) -> Task[tuple[list[Estimate], list[np.ndarray], int]]:
        """The estimates and the places of the worst case and any best one, and the calls."""
        cap, places, estimates = self.left, [self.bound.place], []
        if self.stages.model.space.intervals:
            places = yield from self.extremes(cov)
        for place, share in zip(places, (2, 3)[-len(places) :], strict=True):
            allowance = max(self.left, 0) * share // 3
            estimate = yield from self.sample(method, place, cov, allowance)
            estimates.append(estimate)
        return estimates, places, cap - self.left


def _sampled_extreme(
    index: Callable[[np.ndarray], Task[list[float]]], best: bool, start: np.ndarray, model: Model
) -> Task[np.ndarray]:
    """Leave FORM's place only for one that sampling shows to be more extreme, then close in."""
    size, places = len(start), intervals.scan(model)[0]
    corners = 2 ** min(size, 5)
    others = (
        places[::4] if size == 1 else np.vstack([places[: min(corners, 16)], places[corners:][:8]])
    )

    def bounds(place: np.ndarray) -> Task[tuple[float, float]]:
        low, high = yield from index(place)
        return (-high, -low) if best else (low, high)

    def improved(place: np.ndarray, candidates: np.ndarray) -> Task[np.ndarray]:
        highs = []
        for candidate in candidates:
            _, high = yield from bounds(candidate)
            highs.append(high)
        low, _ = yield from bounds(place)
        return candidates[highs.index(min(highs))] if min(highs) < low else place

    place = yield from improved(start, others)
    if place is not start or ((place > 0) & (place < 1)).any():
        for step in (0.25, 0.125, 0.0625, 0.03125, 0.015625)[size == 1 :]:
            moves = step * np.vstack([np.eye(size), -np.eye(size)])
            place = yield from improved(place, np.clip(place + moves, 0, 1))
    return place


def _status(estimate: Estimate, cov: float) -> Any:
    conditions = {
        SamplingStatus.UNDEFINED: estimate.undefined
        > (estimate.error / 4 if estimate.pf > 0 else 0),
        SamplingStatus.MISFIT: not estimate.fits,
        SamplingStatus.IMPRECISE: not estimate.precise,
        SamplingStatus.NO_FAILURE: not estimate.pf,
        SamplingStatus.CONVERGED: is_done(estimate, cov or math.inf),
    }
    return first_that_holds(conditions, SamplingStatus.BUDGET, np)


@resumable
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
            simulation if that goes badly. The others are "monte-carlo", "importance", "subset",
            "line" and "active". "importance" and "line" rely on the design points to show where
            failure lies. "active" samples a surrogate that chooses its own calls of a costly g.
        cov: Sample until the coefficient of variation is this small. None spends ``max_calls``.
        seed: A whole number, or a JAX key.
        max_calls: The cap on evaluations of g for each entry, searches included. By default 10⁸,
            10⁵ for a black box and 500 for "active". A traced g may pass a cap that is too small for its search.
        dtype: "float32" draws Monte Carlo and importance samples in single precision, for a GPU with
            slow doubles. Some are then evaluated in both precisions, and the status says if they differ.

    Examples:
        >>> import jaxrel
        >>> result = jaxrel.failure_probability("structural/rp8", cov=0.01)
        >>> f"{result.pf:.0e}", result.converged
        ('8e-04', True)
    """
    state, method = as_limit_state(model), checks.choose("sampling method", method, METHODS)
    if cov is None and max_calls is None:
        raise InputError("cov=None samples until max_calls is spent, so give max_calls")
    target = 0.0 if cov is None else checks.real_number("cov", cov, 0, 1, strict=True)
    key = seed_key(seed)
    if within_transform(state, key):
        raise InputError(
            "failure_probability cannot run inside jit, vmap or grad. Give it arrays of parameters"
        )
    usual = _ACTIVE_CALLS if method == "active" else 10**5 if model_of(state).frugal else 10**8
    cap = checks.whole_number("max_calls", usual if max_calls is None else max_calls)
    sampled = functools.partial(_sampled, state, method, target, key, cap, precision(dtype))
    return knowing_the_modes(state, sampled)


def _sampled(
    state: LimitState, method: str, target: float, key: Any, cap: int, real: np.dtype, spent: int
) -> ProbabilityResult:
    compiled = model_of(state)
    exact = real == np.float64 or compiled.frugal or method == "active"
    single = None if exact else model_of(state, real)
    if cap < _AMPLE * (20 if state.interval_names else 1) and (
        method != "monte-carlo" or state.interval_names
    ):
        compiled = dataclasses.replace(compiled, frugal=True)

    bound, diagram = bound_of(state), diagram_of(state) if compiled.circuit else None
    stages = Stages(SurfaceRunner(compiled), compiled, single, key, diagram)
    if diagram is not None:
        bound = bound._replace(scales=np.ones((len(bound.place), len(compiled.modes))))
    if method == "auto" and least_tail(state) < COMMON:
        stages.expect_rare_failure(take(bound, 0))
    entries = (
        _Entry(stages, take(bound, row), max(cap - spent * (not row), 0), row << 10)
        for row in range(len(bound.place))
    )
    # A ration is for one entry, so those of a black box go in turn.
    wave = 1 if stages.boxes else max(_VARIABLES_A_WAVE // len(state.random_names), 1)
    rows = together((entry.solve(method, target) for entry in entries), wave)
    rows[0] = (*rows[0][:2], rows[0][2] + spent)
    slow = any(box.seconds * box.workers > _SLOW_CALL * box.calls > 0 for box in stages.boxes)
    notes = {
        _AT_FORMS_PLACES: compiled.frugal and state.interval_names,
        _SURROGATE: method == "active",
        _RECOMMENDATION: method == "auto" and slow,
        state.caveat: state.caveat,
    }
    caveat = " ".join(note for note, applies in notes.items() if applies)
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

"""`failure_probability`, by sampling."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxrel._optimize.planning import precision
from jaxrel._results import Named, unwrap_scalar
from jaxrel._runtime.runner import take
from jaxrel._runtime.tasks import together
from jaxrel._structural.arguments import as_limit_state, seed_key, within_transform
from jaxrel._structural.entry_job import EntryEstimates, EntryJob
from jaxrel._structural.estimates import Estimate, is_done
from jaxrel._structural.evidence import Observation, Observed, observations_of
from jaxrel._structural.probability_result import ProbabilityResult, SamplingStatus
from jaxrel._structural.resuming import resumable
from jaxrel._structural.runner import SurfaceRunner
from jaxrel._structural.sampling_methods import COMMON
from jaxrel._structural.sampling_programs import SamplingPrograms
from jaxrel._structural.updating import update
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.status import explained, first_that_holds, labels
from jaxrel.kernels.structural.surface import Model
from jaxrel.kernels.types import Key, Seed
from jaxrel.problems.black_box import NamedAnswer
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import (
    diagram_of,
    forget_model,
    model_of,
    take_unreported_calls,
)
from jaxrel.problems.structural.numbering import bound_of, cache_of

METHODS = ("auto", "monte-carlo", "importance", "subset", "line", "active")
# Below this cap, a traced g is treated as expensive too.
_AMPLE = 300_000
# Entries advance in waves of about this many variables in all, which bounds the memory.
_VARIABLES_A_WAVE = 4096
# With more entries than this, a history has no rows inside a batch, as they would slow the sweep.
_MOST_DETAILED = 16
_ACTIVE_CALLS = 500
_UPDATING_CALLS = 10**7
_SLOW_CALL = 0.002  # seconds, for each worker
_RECOMMENDATION = "g is slow to call. The method 'active' usually needs only a few hundred calls."
_SURROGATE = "pf is that of a surrogate of g, whose uncertainty is part of the interval."
_CONDITIONAL = "pf is conditional on the evidence."
_UNDEFINED_EVIDENCE = "The NaN may also be in the evidence, which then counts as not observed."
_AT_FORM_POSITIONS = "The intervals stand where the FORM index is least and greatest."


def _status(estimate: Estimate, cov: float) -> int:
    conditions = {
        SamplingStatus.NO_EVIDENCE: not estimate.has_evidence,
        SamplingStatus.UNDEFINED: estimate.undefined
        > (estimate.error / 4 if estimate.pf > 0 else 0),
        SamplingStatus.MISFIT: not estimate.fits,
        SamplingStatus.IMPRECISE: not estimate.precise,
        SamplingStatus.NO_FAILURE: not estimate.pf,
        SamplingStatus.CONVERGED: is_done(estimate, cov or math.inf),
    }
    return int(first_that_holds(conditions, SamplingStatus.BUDGET, np))


@resumable
@entry_point
def failure_probability(
    model: LimitState | str,
    method: str = "auto",
    cov: float | None = 0.02,
    seed: Seed = 0,
    *,
    max_calls: int | None = None,
    dtype: DTypeLike = "float64",
    given: Observed = None,
    likelihood: Observed = None,
    log_likelihood: Observed = None,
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
            10⁷ with evidence, 10⁵ for a black box and 500 for "active". A traced g may pass a cap that
            is too small for its search. Evidence that is a black box has the same cap, to itself.
        dtype: "float32" draws Monte Carlo and importance samples in single precision, for a GPU with
            slow doubles. Some are then evaluated in both precisions, and the status says if they differ.
        given: A margin that was seen to be positive, such as after a proof load, or a list of them.
            It takes the variables as g does. pf is then conditional, and is found in double
            precision by any method but "line" and "active".
        likelihood: That of an inspection or a measurement, up to a factor, as a function of the
            variables. Those of a list are multiplied. It may be combined with ``given``.
        log_likelihood: The same as a logarithm, for a likelihood so sharp that it rounds to 0.

    Examples:
        >>> import jaxrel
        >>> result = jaxrel.failure_probability("structural/rp8", cov=0.01)
        >>> f"{result.pf:.0e}", result.converged
        ('8e-04', True)
    """
    state = as_limit_state(model)
    method = checks.choose("sampling method", method, METHODS)
    if cov is None and max_calls is None:
        raise InputError("cov=None samples until max_calls is spent, so give max_calls")
    target = 0.0 if cov is None else checks.real_number("cov", cov, 0, 1, strict=True)
    key = seed_key(seed)
    if within_transform(state, key):
        raise InputError(
            "failure_probability cannot run inside jit, vmap or grad. Give it arrays of parameters"
        )
    seen = observations_of(state, given=given, likelihood=likelihood, log_likelihood=log_likelihood)
    if seen and method in ("line", "active"):
        raise InputError(f"the method {method!r} cannot take evidence. Use method='auto'")
    usual = _usual_calls(state, method, seen)
    cap = checks.whole_number("max_calls", usual if max_calls is None else max_calls)
    real = precision(dtype)
    while True:
        traced = model_of(state)
        try:
            return _sample(state, traced, method, target, key, cap, real, seen)
        except NamedAnswer as answer:  # only a call shows that a black box returns several modes
            forget_model(state, answer)


def _usual_calls(state: LimitState, method: str, seen: list[Observation]) -> int:
    if method == "active":
        return _ACTIVE_CALLS
    if model_of(state).expensive or any(observation.is_black_box for observation in seen):
        return 10**5
    return _UPDATING_CALLS if seen else 10**8


def _sample(
    state: LimitState,
    model: Model,
    method: str,
    target: float,
    key: Key,
    cap: int,
    real: np.dtype,
    seen: list[Observation],
) -> ProbabilityResult:
    earlier_calls = take_unreported_calls(state)  # they are charged to the first entry
    exact = real == np.float64 or model.expensive or method == "active" or seen
    single = None if exact else model_of(state, real)
    searches = method != "monte-carlo" or state.interval_names
    if searches and cap < _AMPLE * (20 if state.interval_names else 1):
        model = dataclasses.replace(model, expensive=True)

    params = bound_of(state)
    diagram = diagram_of(state) if model.circuit else None
    programs = SamplingPrograms(SurfaceRunner(model), model, single, key, diagram)
    if diagram is not None:
        params = params._replace(scales=np.ones((len(params.position), len(model.modes))))
    if method == "auto" and not seen and cache_of(state).least_tail < COMMON:
        programs.expect_rare_failure(take(params, 0))
    charged = [earlier_calls] + [0] * (len(params.position) - 1)
    detailed = len(charged) <= _MOST_DETAILED
    entries = (
        EntryJob(programs, take(params, row), max(cap - calls, 0), row << 10, calls, detailed)
        for row, calls in enumerate(charged)
    )
    # A black box is held to one entry's cap at a time, so its entries go in turn.
    wave = 1 if programs.boxes else max(_VARIABLES_A_WAVE // len(state.random_names), 1)
    if seen:
        rows = [update(entry, seen, method, target) for entry in entries]
    else:
        rows = together((entry.solve(method, target) for entry in entries), wave)
    undefined = any(
        _status(row.estimates[0], target) == SamplingStatus.UNDEFINED for row in rows if seen
    )
    slow = any(box.seconds * box.workers > _SLOW_CALL * box.calls > 0 for box in programs.boxes)
    notes = {
        _CONDITIONAL: seen,
        _UNDEFINED_EVIDENCE: undefined,
        _AT_FORM_POSITIONS: model.expensive and state.interval_names,
        _SURROGATE: method == "active",
        _RECOMMENDATION: method == "auto" and slow and not seen,
        state.caveat: state.caveat,
    }
    caveat = " ".join(note for note, applies in notes.items() if applies)
    worst = _result(state, rows, 0, target, caveat)
    if not state.interval_names:
        return worst
    return dataclasses.replace(worst, best_case=_result(state, rows, 1, target, caveat))


def _result(
    state: LimitState, rows: list[EntryEstimates], case: int, cov: float, caveat: str
) -> ProbabilityResult:
    """``case`` is 0 for the worst case, and 1 for the best."""

    def in_shape(values: ArrayLike) -> Any:
        return unwrap_scalar(np.reshape(values, state.shape))

    estimates = [row.estimates[case] for row in rows]
    status = in_shape(labels(SamplingStatus, [_status(estimate, cov) for estimate in estimates]))
    params = bound_of(state)
    position = np.array([row.positions[case] for row in rows])
    values = (1 - position) * params.lower + position * params.upper
    lows, highs = zip(*(estimate.interval for estimate in estimates), strict=True)
    return ProbabilityResult(
        pf=in_shape([estimate.pf for estimate in estimates]),
        cov=in_shape([estimate.cov for estimate in estimates]),
        interval=(in_shape(lows), in_shape(highs)),
        beta=in_shape([estimate.beta for estimate in estimates]),
        converged=status == "converged",
        status=status,
        message=explained(SamplingStatus, status, caveat),
        calls=in_shape([row.calls for row in rows]),
        method=in_shape([estimate.method for estimate in estimates]),
        at=Named.of(state.interval_names, values.reshape(*state.shape, position.shape[1])),
        _caveat=caveat,
        _name=state.name,
        _checkpoints=[
            row.histories[case].leading_to(row.estimates[case], row.calls) for row in rows
        ],
    )

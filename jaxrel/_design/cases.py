"""What `rbdo` and `inverse_form` share: the cases of a call, and the verdict on each one's design."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jax.typing import ArrayLike

from jaxrel._design.margins import Margins, margins_of
from jaxrel._design.result import DesignCase, DesignStatus
from jaxrel._design.verifying import (
    ONLY_MODE,
    FormByMode,
    SampledCheck,
    Sampling,
    index_tolerance,
    indices_of,
)
from jaxrel._runtime.tasks import Task, together
from jaxrel._structural.arguments import seed_key
from jaxrel._structural.probability import METHODS
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.structural.design import DesignModel, DesignProblem, targets_by_mode
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import model_of
from jaxrel.problems.systems.diagram import series

_CORRECTIONS, _WAVE = 8, 1024
_CORRECTED = "The targets of FORM were shifted until the sampled probabilities met those asked for."
_UNSETTLED = "The correction by sampling did not settle."
_DOUBTFUL = (
    "FORM's probability of a deciding mode is in doubt, though its index holds. Sample it, with "
    "check=True."
)
_NOT_SAMPLED = "The design was not sampled, as it does not reach the target by FORM."


class CaseSolution(NamedTuple):
    """A design with its global FORM. ``status`` is what the search itself can tell."""

    d: np.ndarray
    value: float
    status: DesignStatus
    form: FormByMode
    notes: tuple[str, ...] = ()


class CaseSearch(Protocol):
    def __call__(self, targets: np.ndarray, start: np.ndarray) -> Task[CaseSolution]: ...


class Checking(NamedTuple):
    """The arguments that ask for a sampled check."""

    check: bool
    correct: bool
    sampling: str
    cov: float | None
    max_calls: int | None

    def validated(self) -> "Checking":
        correct = checks.flag("correct", self.correct)
        check = checks.flag("check", self.check) or correct
        if not check and self[2:] != ("auto", None, None):
            raise InputError("sampling, cov and max_calls are for a sampled check: add check=True")
        return Checking(
            check,
            correct,
            checks.choose("sampling method", self.sampling, METHODS),
            None if self.cov is None else checks.real_number("cov", self.cov, 0, 1, strict=True),
            None if self.max_calls is None else checks.whole_number("max_calls", self.max_calls),
        )


@dataclasses.dataclass(frozen=True)
class OfNumber:
    """A function of one number, as a function of a design with one variable."""

    function: Callable[[ArrayLike], LimitState]

    def __call__(self, d: np.ndarray) -> LimitState:
        return self.function(d[0])


def takes_number(model: DesignModel, start: np.ndarray) -> bool:
    """Whether a model of one variable takes a number. One that reads d[0] needs an array."""
    try:
        state = model(start[0])
        if isinstance(state, LimitState):
            model_of(state)
    except (IndexError, TypeError, InputError):
        return False
    return True


def solve_cases(
    design: DesignProblem,
    start: np.ndarray,
    make_search: Callable[[Margins], CaseSearch],
    checking: Checking,
    seed: int,
) -> tuple[np.ndarray, Margins]:
    """An array of `DesignCase`. Each is solved from the same start, so none depends on the others."""
    margins = margins_of(design.problem, design.model, start, seed_key(seed))
    targets = targets_by_mode(design.beta, margins.modes)
    loads = margins.first.shape
    try:
        shape = np.broadcast_shapes(targets.shape[:-1], loads)
    except ValueError:
        raise InputError(
            f"beta has shape {targets.shape[:-1]}, which does not broadcast with the shape {loads} "
            "of the limit state's parameters"
        ) from None
    rows = np.broadcast_to(np.arange(np.prod(loads, dtype=int)).reshape(loads), shape)
    targets = np.broadcast_to(targets, (*shape, targets.shape[-1]))
    cov = checking.cov or (0.005 if margins.exact else 0.02)
    sampling = (
        Sampling(checking.sampling, cov, checking.max_calls, seed) if checking.check else None
    )

    def solve(index: tuple[int, ...]) -> Task[DesignCase]:
        own = margins.for_case(int(rows[index]), start)
        return _solve_case(own, make_search(own), targets[index], start, sampling, checking.correct)

    # The cases of a wave wait for each other, so that one batch of the global FORM checks them all.
    solved = together(map(solve, np.ndindex(shape)), _WAVE if margins.shares_g else 1)
    return np.fromiter(solved, object).reshape(shape), margins


def _solve_case(
    margins: Margins,
    search: CaseSearch,
    targets: np.ndarray,
    start: np.ndarray,
    sampling: Sampling | None,
    correct: bool,
) -> Task[DesignCase]:
    aims = targets
    solution = yield from search(aims, start)
    check = None
    notes = []
    if sampling is not None and (correct or solution.status < DesignStatus.INFEASIBLE):
        check = _sample_modes(margins, sampling, solution, targets)
        if correct:
            solution, check, aims, settled = yield from _correct(
                margins, search, targets, sampling, solution, check
            )
            notes.append(_CORRECTED if settled else _UNSETTLED)
            if not settled and solution.status == DesignStatus.CONVERGED:
                solution = solution._replace(status=DesignStatus.NOT_CONVERGED)
        counted = check.calls
        check = sampling.with_whole(margins.shared_state(solution.d), check)
        margins.check_calls += check.calls - counted
    elif sampling is not None:
        notes.append(_NOT_SAMPLED)

    return _judge(margins, solution, targets, aims, check, notes)


def _judge(
    margins: Margins,
    solution: CaseSolution,
    targets: np.ndarray,
    aims: np.ndarray,
    check: SampledCheck | None,
    notes: list[str],
) -> DesignCase:
    """``aims`` are what FORM was asked to reach. They differ from the targets after a correction."""
    names = tuple(solution.form)
    indices = indices_of(solution.form)
    results = list(solution.form.values())
    status = solution.status
    feasible = status != DesignStatus.INFEASIBLE and bool(
        (indices >= aims - index_tolerance(margins)).all()
    )
    is_verified = all(
        r.converged or np.isinf(index) for r, index in zip(results, indices, strict=True)
    )
    if status < DesignStatus.INFEASIBLE:
        if check is not None and (check.index_ranges(names)[:, 2] < targets).any():
            status, feasible = DesignStatus.MISSED, feasible and aims is targets
        elif not is_verified or (check and not _is_conclusive(check, names, targets)):
            status = DesignStatus.UNVERIFIED
    deciding = [r for r, index, aim in zip(results, indices, aims, strict=True) if index < aim + 1]
    doubtful = check is None and feasible and any(result.pf_doubtful for result in deciding)
    state = margins.state(solution.d)
    # With a structure, reading the result never has to call a black box to learn its modes.
    if margins.modes and state.structure is None:
        state = dataclasses.replace(state, structure=series(*names))
    notes += [*solution.notes, _DOUBTFUL if doubtful else "", state.caveat]
    return DesignCase(
        x=solution.d,
        value=solution.value,
        status=status,
        feasible=feasible,
        notes=tuple(filter(None, notes)),
        doubtful=doubtful,
        modes=names,
        has_modes=bool(margins.modes),
        targets=np.array(targets),
        indices=indices,
        state=state,
        form=solution.form,
        check=check,
        search_calls=margins.calls,
        check_calls=margins.check_calls,
    )


def _sample_modes(
    margins: Margins, sampling: Sampling, solution: CaseSolution, targets: np.ndarray
) -> SampledCheck:
    check = sampling.of_modes(
        margins.shared_state(solution.d), bool(margins.modes), solution.form, targets
    )
    margins.check_calls += check.calls
    return check


def _is_conclusive(check: SampledCheck, names: tuple[str, ...], targets: np.ndarray) -> bool:
    """Whether each sample is as precise as was asked, or at any rate shows its mode to be safe."""
    lows = check.index_ranges(names)[:, 0]
    return all(
        check.modes[name].ok or low >= target
        for name, low, target in zip(names, lows, targets, strict=True)
        if name in check.modes
    )


def _correct(
    margins: Margins,
    search: CaseSearch,
    targets: np.ndarray,
    sampling: Sampling,
    solution: CaseSolution,
    check: SampledCheck,
) -> Task[tuple[CaseSolution, SampledCheck, np.ndarray, bool]]:
    """Add FORM's error to each target and solve again, until that error changes less than it is known."""
    names = margins.modes or (ONLY_MODE,)
    aims = targets
    for turn in range(_CORRECTIONS + 1):
        low, sampled, high = check.index_ranges(names).T
        with np.errstate(invalid="ignore"):
            error = indices_of(solution.form) - sampled
            known = np.isfinite(error) & np.isfinite(high - low)
            corrected = np.where(known, targets + error, aims)
            # That is one standard error. A mode that is safe either way need not settle.
            settled = np.abs(corrected - aims) <= np.where(known, (high - low) / 4, 0)
            settled |= sampled + error > np.maximum(aims, corrected) + 0.01
        if settled.all() or turn == _CORRECTIONS:
            break
        aims = corrected
        solution = yield from search(aims, solution.d)
        check = _sample_modes(margins, sampling, solution, targets)
    return solution, check, aims, bool(settled.all())

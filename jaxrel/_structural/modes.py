"""The failure probability of a system of modes, from the result of `form` or `sorm` for each."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel._results import unwrap_scalar
from jaxrel._structural.form_result import (
    FormResult,
    direction_of,
    is_flat,
    order_note_of,
    tangent_planes,
)
from jaxrel._structural.linearised_modes import LinearisedMode, system_planes
from jaxrel._structural.modes_result import ModeResult, ModesResult, ModesStatus, first_order
from jaxrel._structural.quantiles import log_normal_tail, normal_quantile
from jaxrel._structural.sorm_result import SormResult
from jaxrel.kernels.status import explained, first_that_holds, labels
from jaxrel.kernels.types import Ints
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import diagram_of
from jaxrel.problems.systems.diagram import Diagram, decomposition_of

# A design point with less than this share of its mode's nearest one is left out.
_NEGLIGIBLE = 1e-3
_OVERLAPPING = (
    "Each mode is linearised at its own design point, which may be far from where they fail "
    "together: check with failure_probability."
)
_EACH_AT_ITS_WORST = (
    "Each mode has its own worst values of the intervals, which may not occur together."
)


def _linearise(result: FormResult | SormResult, index: tuple[int, ...]) -> LinearisedMode:
    """The planes of one entry. SORM's correction is shared among all the design points."""
    first = first_order(result)
    alphas, betas = (part[index] for part in tangent_planes(first))
    distance, beta = (np.asarray(value)[index] for value in (first.beta_range[0], result.beta))
    if np.isinf(distance):  # its surface is never met
        return LinearisedMode(alphas[:1], np.array([distance]), distance, True)
    logs = np.array(
        [log_normal_tail(b) if not math.isnan(b) else -np.inf for b in np.abs(betas).tolist()]
    )
    matters = (logs > logs[0] + np.log(_NEGLIGIBLE)) | (np.arange(len(logs)) == 0)
    if matters.sum() == 1 or np.isnan(beta):
        alphas = alphas[:1]
        betas = np.array([beta])
    else:
        alphas = alphas[matters]
        betas = betas[matters]
        logs = logs[matters]
        if result is not first:
            logs += log_normal_tail(abs(beta)) - np.logaddexp.reduce(logs)
            betas = -np.sign(betas) * np.array([normal_quantile(p) for p in np.exp(logs)])
    return LinearisedMode(alphas, betas, distance, bool(is_flat(first)[index]))


def _series_bounds(modes: Sequence[LinearisedMode], dim: int) -> tuple[float, float]:
    """Ditlevsen's, widened for the modes that are seen to be no single plane.

    All that is sure of such a mode is that its surface lies outside the sphere through its design point.
    """
    from scipy import special

    from jaxrel._structural.planes import ditlevsen

    def bounds(chosen: Sequence[LinearisedMode]) -> tuple[float, float]:
        alphas = np.nan_to_num([mode.alphas[0] for mode in chosen]).reshape(-1, dim)
        return ditlevsen(alphas @ alphas.T, np.array([mode.betas[0] for mode in chosen]))

    planes = [mode for mode in modes if mode.is_flat and len(mode.betas) == 1]
    if len(planes) == len(modes):
        return bounds(modes)
    others = [mode for mode in modes if not mode.is_flat or len(mode.betas) > 1]
    nearest = min(mode.distance for mode in others)
    outside = special.chdtrc(dim, nearest**2)
    lower = [mode for mode in modes if mode.is_flat and (len(mode.betas) == 1 or mode.distance > 0)]
    low = bounds(lower)[0] if lower else 0.0
    if nearest <= 0:
        return max(low, 1 - outside), 1.0
    return low, min((bounds(planes)[1] if planes else 0.0) + outside, 1.0)


class _SystemProbability(NamedTuple):
    pf: float
    beta: float
    relative_error: float
    low: float  # these bounds hold if the modes are in series
    high: float


def _system_probability(
    diagram: Diagram, names: list[str], modes: list[LinearisedMode]
) -> _SystemProbability:
    from jaxrel._structural import planes

    if any(np.isnan(mode.betas).any() for mode in modes):
        return _SystemProbability(np.nan, np.nan, np.nan, np.nan, np.nan)
    pf, error = planes.probability(system_planes(diagram, names, modes, 1))
    low, high = _series_bounds(modes, modes[0].alphas.shape[1])
    if pf > 0.9:  # the index needs the digits of the small probability of survival
        survival, error = planes.probability(system_planes(diagram, names, modes, -1))
        pf = 1 - survival
        beta = normal_quantile(survival)
    else:
        if decomposition_of(diagram).circuit.is_series:
            pf = min(max(pf, low), high)
        beta = -normal_quantile(pf)
    return _SystemProbability(pf, beta, error / (pf or 1), low, high)


def _is_doubtful(result: FormResult | SormResult) -> np.ndarray:
    if isinstance(result, FormResult):
        return np.asarray(result.pf_doubtful)
    return np.not_equal(result.status, "converged")


def combine_modes(
    state: LimitState, modes: Mapping[str, ModeResult], other_calls: Ints
) -> ModesResult[ModeResult]:
    """The system of these results of `form` or `sorm`. ``other_calls`` were made besides theirs."""
    diagram = diagram_of(state)
    names, results = list(modes), list(modes.values())
    alphas = np.stack([direction_of(first_order(result)) for result in results], axis=-2)
    shape = np.shape(results[0].pf)
    entries = [
        _system_probability(diagram, names, [_linearise(result, index) for result in results])
        for index in np.ndindex(shape)
    ]
    pf, beta, error, low, high = np.reshape(np.transpose(entries), (5, *shape))
    troubles = {
        ModesStatus.NO_DESIGN_POINT: np.isnan(pf),
        ModesStatus.DOUBTFUL: np.any([_is_doubtful(result) for result in results], axis=0),
        ModesStatus.IMPRECISE: error > 2e-3,
    }
    status = unwrap_scalar(
        labels(ModesStatus, first_that_holds(troubles, ModesStatus.CONVERGED, np))
    )
    in_series = decomposition_of(diagram).circuit.is_series
    notes = (
        "" if in_series else _OVERLAPPING,
        _EACH_AT_ITS_WORST if state.interval_names else "",
        order_note_of(first_order(results[0])),
        state.caveat,
    )
    return ModesResult(
        pf=unwrap_scalar(pf),
        beta=unwrap_scalar(beta),
        modes=dict(modes),
        correlation=(alphas @ alphas.swapaxes(-1, -2)).clip(-1, 1),
        bounds=(unwrap_scalar(low), unwrap_scalar(high)) if in_series else None,
        converged=status == "converged",
        status=status,
        message=explained(ModesStatus, status, " ".join(filter(None, notes))),
        calls=unwrap_scalar(other_calls + sum(result.calls for result in results)),
        method=results[0].method,
        _caveat=state.caveat,
    )

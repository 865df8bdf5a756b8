"""Several failure modes: the system's probability from each mode's index, and where to sample it."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrel._results import as_html, plain, summarised
from jaxrel._structural.form_result import FormResult, direction_of, is_flat, tangent_planes
from jaxrel._structural.quantiles import log_normal_tail, normal_quantile
from jaxrel.kernels.status import Status, explained, first_that_holds, labels
from jaxrel.kernels.structural.found import Found, no_points
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import diagram_of
from jaxrel.problems.systems.diagram import Diagram, decomposition_of

if TYPE_CHECKING:
    from jaxrel._structural.planes import Planes

_MOST_POINTS = 24
# A design point with less than this share of its mode's nearest one is left out.
_NEGLIGIBLE = 1e-3
_MOST_EXTRA_SETS = 512
_OVERLAPPING = (
    "Each mode is linearised at its own design point, which may be far from where they fail "
    "together: check with failure_probability."
)
_EACH_AT_ITS_WORST = (
    "Each mode has its own worst values of the intervals, which may not occur together."
)


class ModesStatus(Status):
    CONVERGED = "Every mode's search converged. pf is that of their tangent planes."
    DOUBTFUL = (
        "Some mode is no single plane, or has no plain design point, so pf may be far off. See the "
        "modes' own messages, and use failure_probability."
    )
    IMPRECISE = (
        "The integral over the tangent planes is not known to 0.5%. Use failure_probability."
    )
    NO_DESIGN_POINT = "Some mode has no index, so the system has none. See the modes' own messages."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ModesResult:
    """What `form` or `sorm` found for a g with several failure modes.

    Each mode is replaced by a plane at each of its design points, and pf is the probability of their
    system.

    Attributes:
        pf: The system's failure probability.
        beta: Its generalised index, -Φ⁻¹(pf).
        modes: Each mode's own `FormResult` or `SormResult`, by name.
        correlation: The matrix α_i·α_j of the modes, in that order.
        bounds: Ditlevsen's lower and upper bounds on pf for modes in series, and otherwise None.
            They are wider if some mode is seen to be no single plane.
        converged: Whether the status is "converged".
        status: That, "doubtful", "imprecise" or "no-design-point".
        message: What the status means.
        calls: How often g was evaluated for all the modes.
        method: That of the modes.
    """

    pf: Any
    beta: Any
    modes: dict[str, Any]
    correlation: np.ndarray
    bounds: tuple[Any, Any] | None
    converged: Any
    status: Any
    message: str
    calls: Any
    method: str
    _caveat: str = ""

    def _repr_html_(self) -> str:
        keys = ("beta", "pf", "status")
        return as_html(
            self,
            self.message,
            **{k: {n: getattr(m, k) for n, m in self.modes.items()} for k in keys},
        )

    def __repr__(self) -> str:
        title = f"{len(self.modes)} modes by {self.method}"
        return summarised(title, self.status, self._caveat, {"beta": self.beta, "pf": self.pf})


class _Mode(NamedTuple):
    """One entry's mode as the tangent planes at its design points, nearest first."""

    alphas: np.ndarray
    betas: np.ndarray
    distance: float  # FORM's index
    is_flat: bool  # whether the planes may stand for it in a lower bound


def _mode_at(result: Any, index: tuple[int, ...]) -> _Mode:
    """``result`` is that of `form` or of `sorm`, whose correction all the points then share."""
    first: FormResult = getattr(result, "form", result)
    alphas, betas = (part[index] for part in tangent_planes(first))
    reach, beta = (np.asarray(value)[index] for value in (first.beta_range[0], result.beta))
    if np.isinf(reach):  # its surface is never met
        return _Mode(alphas[:1], np.array([reach]), reach, True)
    logs = np.array([log_normal_tail(b) if b == b else -np.inf for b in np.abs(betas).tolist()])
    matters = (logs > logs[0] + np.log(_NEGLIGIBLE)) | (np.arange(len(logs)) == 0)
    if matters.sum() == 1 or np.isnan(beta):
        alphas, betas = alphas[:1], np.array([beta])
    else:
        alphas, betas, logs = alphas[matters], betas[matters], logs[matters]
        if result is not first:
            logs += log_normal_tail(abs(beta)) - np.logaddexp.reduce(logs)
            betas = -np.sign(betas) * np.array([normal_quantile(p) for p in np.exp(logs)])
    return _Mode(alphas, betas, reach, bool(is_flat(first)[index]))


def _planes(diagram: Diagram, names: Sequence[str], modes: Sequence[_Mode], side: int) -> "Planes":
    """Of failure, or if ``side`` is -1 of survival, for which path sets take the place of cut sets."""
    from jaxrel._structural.planes import Planes

    ends = np.cumsum([len(mode.betas) for mode in modes])
    # Beyond any one of its planes, a mode is on the other side from the origin.
    ways = [
        [[plane] for plane in own] if side * mode.betas[0] > 0 else [list(own)]
        for mode, own in zip(modes, map(range, [0, *ends], ends), strict=False)
    ]
    sets = diagram.cut_sets() if side > 0 else diagram.path_sets()
    choices = [[ways[k] for k in sorted(map(names.index, own))] for own in sets]
    if sum(math.prod(map(len, own)) for own in choices) > len(sets) + _MOST_EXTRA_SETS:
        choices = [[way[:1] for way in own] for own in choices]
    places = [[*itertools.chain(*chosen)] for own in choices for chosen in itertools.product(*own)]
    alphas, betas = (np.concatenate([mode[field] for mode in modes]) for field in (0, 1))
    return Planes(side * np.nan_to_num(alphas), side * betas, places)


def _series_bounds(modes: Sequence[_Mode], dim: int) -> tuple[float, float]:
    """Ditlevsen's, widened for the modes that are seen to be no single plane.

    All that is sure of such a mode is that its surface lies outside the sphere through its design point.
    """
    from scipy import special

    from jaxrel._structural.planes import ditlevsen

    def bounds(chosen: Sequence[_Mode]) -> tuple[float, float]:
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


def _entry(diagram: Diagram, names: list[str], modes: list[_Mode]) -> tuple[float, ...]:
    """pf, the index, the relative error, and the bounds that hold if the modes are in series."""
    from jaxrel._structural import planes

    if any(np.isnan(mode.betas).any() for mode in modes):
        return (np.nan,) * 5
    pf, error = rare = planes.probability(_planes(diagram, names, modes, 1))
    if side := -1 if pf > 0.9 else 0:
        rare = planes.probability(_planes(diagram, names, modes, side))
        pf, error = 1 - rare[0], rare[1]
    low, high = _series_bounds(modes, modes[0].alphas.shape[1])
    if decomposition_of(diagram).circuit.is_series and not side:
        pf = min(max(pf, low), high)
    beta = normal_quantile(rare[0]) if side else -normal_quantile(pf)
    return pf, beta, error / (pf or 1), low, high


def _is_doubtful(result: Any) -> np.ndarray:
    if isinstance(result, FormResult):
        return np.asarray(result.pf_doubtful)
    return np.not_equal(result.status, "converged")


def joined(state: LimitState, modes: Mapping[str, Any], spent: int) -> ModesResult:
    """The system of these results of `form` or `sorm`. ``spent`` calls were made besides."""
    diagram, names, results = diagram_of(state), list(modes), list(modes.values())
    firsts: list[FormResult] = [getattr(result, "form", result) for result in results]
    alphas, shape = (
        np.stack([direction_of(first) for first in firsts], axis=-2),
        np.shape(results[0].pf),
    )
    entries = [
        _entry(diagram, names, [_mode_at(result, index) for result in results])
        for index in np.ndindex(shape)
    ]
    pf, beta, error, low, high = np.reshape(np.transpose(entries), (5, *shape))
    troubles = {
        ModesStatus.NO_DESIGN_POINT: np.isnan(pf),
        ModesStatus.DOUBTFUL: np.any([_is_doubtful(result) for result in results], axis=0),
        ModesStatus.IMPRECISE: error > 2e-3,
    }
    status = plain(labels(ModesStatus, first_that_holds(troubles, ModesStatus.CONVERGED, np)))
    in_series = decomposition_of(diagram).circuit.is_series
    notes = (
        _OVERLAPPING * (not in_series),
        _EACH_AT_ITS_WORST * bool(state.interval_names),
        state.caveat,
    )
    return ModesResult(
        pf=plain(pf),
        beta=plain(beta),
        modes=dict(modes),
        correlation=(alphas @ alphas.swapaxes(-1, -2)).clip(-1, 1),
        bounds=(plain(low), plain(high)) if in_series else None,
        converged=status == "converged",
        status=status,
        message=explained(ModesStatus, status, " ".join(filter(None, notes))),
        calls=plain(spent + sum(result.calls for result in results)),
        method=results[0].method,
        _caveat=state.caveat,
    )


def guide(
    diagram: Diagram, names: Sequence[str], modes: Sequence[Found]
) -> tuple[Found, np.ndarray]:
    """From each mode's search for one entry: the system's design points, and the modes' units.

    In those units a mode's value is about its distance from failure, in standard deviations.
    """
    from jaxrel._structural.planes import nearest_point

    origins = np.array([found.origin for found in modes])
    distances, sides = (
        np.array([found.points.distance[0] for found in modes]),
        np.where(origins > 0, 1, -1),
    )
    alphas = sides[:, None] * np.array([found.points.outward[0] for found in modes])
    origin = decomposition_of(diagram).circuit.margin(np, origins)
    side = 1 if origin > 0 else -1
    flat = [
        _Mode(a[None], b[None], b, True) for a, b in zip(alphas, sides * distances, strict=True)
    ]
    planes, points = _planes(diagram, list(names), flat, side), []
    for own in planes.possible_sets():
        if len(own) == 1:
            known = modes[own[0]].points
            points += list(known.u[np.isfinite(known.distance)])
        elif len(own) and (nearest := nearest_point(planes.alphas[own], planes.betas[own])):
            points.append(nearest[0])
    slots, scales = (
        no_points(_MOST_POINTS, alphas.shape[1], 0, np),
        np.abs(origins) / distances.clip(1e-3, 40),
    )
    for slot, u in zip(range(_MOST_POINTS), sorted(points, key=np.linalg.norm), strict=False):
        slots.u[slot], slots.distance[slot] = u, np.linalg.norm(u)
    calls: Any = sum(found.calls for found in modes)
    found = modes[0]._replace(points=slots, origin=origin, calls=calls)
    return found, np.where(np.isfinite(scales) & (scales > 0), scales, 1)

"""`sorm`, the second-order reliability method."""

from typing import Any, overload

import numpy as np
from jax import Array

from jaxrel._results import unwrap_scalar
from jaxrel._runtime.runner import take
from jaxrel._structural.arguments import as_limit_state, within_transform
from jaxrel._structural.form import form
from jaxrel._structural.form_result import FormResult, order_note_of, search_of
from jaxrel._structural.modes import combine_modes
from jaxrel._structural.modes_result import ModesResult
from jaxrel._structural.resuming import resumable
from jaxrel._structural.runner import SurfaceRunner
from jaxrel._structural.search import IntervalCase
from jaxrel._structural.sorm_result import SormResult, SormStatus
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.status import explained, first_that_holds, labels
from jaxrel.kernels.structural import curvature
from jaxrel.kernels.structural.surface import Model, ModelParams, Surface
from jaxrel.kernels.types import AnyArray, Seed
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import model_of
from jaxrel.problems.structural.numbering import bound_of

FORMULAS = ("hohenbichler", "breitung", "tvedt")
# As a factor 1 + βκ nears 0, the formulas grow without limit and the true probability does not.
_LEAST_FACTOR = 0.02
_DISAGREEMENT = 1.3  # the largest ratio between the formulas that raises no doubt
_MISFIT = 0.5  # likewise for the logarithm of the factor by which the paraboloid may miss pf
_NEGLIGIBLE = 1e-3  # a design point with less than this share of the nearest one's pf is left out
_NOISIEST = 0.1  # the relative error of pf that noise may cause


# No limit state of the catalogue has several modes. For any other, only calling g can tell.
@overload
def sorm(
    model: str, method: str = "hohenbichler", *, search: str | Algorithm = "auto", seed: Seed = 0
) -> SormResult: ...
@overload
def sorm(
    model: LimitState,
    method: str = "hohenbichler",
    *,
    search: str | Algorithm = "auto",
    seed: Seed = 0,
) -> SormResult | ModesResult[SormResult]: ...
@resumable
@entry_point
def sorm(
    model: LimitState | str,
    method: str = "hohenbichler",
    *,
    search: str | Algorithm = "auto",
    seed: Seed = 0,
) -> SormResult | ModesResult[SormResult]:
    """Correct FORM's probability for the curvature of the surface at each design point.

    With principal curvatures κ, Breitung's formula is Φ(-β)·Π(1 + β·κ)^-½. Hohenbichler's puts
    φ(β)/Φ(-β) for β inside the product, and Tvedt's adds two terms to Breitung's. If the origin
    fails, they are applied to the safe side. It returns a `SormResult`, or a `ModesResult` if g has
    several failure modes.

    Args:
        model: A `LimitState`, or a catalogue name.
        method: "hohenbichler", "breitung" or "tvedt". The result holds the other two as well.
        search: The method of `form` that finds the design points.
        seed: Of that search.

    Examples:
        >>> import jaxrel
        >>> result = jaxrel.sorm("structural/rp22")
        >>> round(result.pf, 5), result.curvatures.round(6)
        (0.00426, array([0.4]))
    """
    state = as_limit_state(model)
    method = checks.choose("SORM formula", method, FORMULAS)
    if within_transform(state):
        raise InputError("sorm cannot run inside jit, vmap or grad. Give it arrays of parameters")
    first = form(state, search, seed=seed)
    if not isinstance(first, ModesResult):
        return _second_order(state, first, method)
    modes = {
        name: _second_order(state.mode(name), own, method) for name, own in first.modes.items()
    }
    other_calls = np.asarray(first.calls) - sum(
        np.asarray(own.calls) for own in first.modes.values()
    )
    return combine_modes(state, modes, other_calls)


def _formulas(beta: np.ndarray, curvatures: np.ndarray) -> dict[str, np.ndarray]:
    """The probability beyond a paraboloid at the distance β."""
    from scipy import special

    tail = special.ndtr(-beta)
    density = np.exp(-(beta**2) / 2) / np.sqrt(2 * np.pi)

    def product(weight: np.ndarray) -> np.ndarray:
        factors = 1 + weight[..., None] * curvatures
        return np.prod(np.where(factors.real > _LEAST_FACTOR, factors, np.nan) ** -0.5, axis=-1)

    first = product(beta)
    slack = beta * tail - density
    tvedt = tail * first + slack * (first - product(beta + 1))
    tvedt += (beta + 1) * slack * (first - product(beta + 1j).real)
    values = (tail * product(density / tail), tail * first, tvedt)
    return {
        k: np.where((v > 0) & (v < 1), v, np.nan) for k, v in zip(FORMULAS, values, strict=True)
    }


def _hessian(
    model: Model, row: tuple[ModelParams, Array, Array], active: Array
) -> tuple[Array, Array]:
    params, u, outward = row
    return curvature.second_derivatives(Surface(model, params), u, outward)


def _fit(
    model: Model,
    row: tuple[ModelParams, Array, Array, Array, tuple[Array, Array] | None],
    active: Array,
) -> curvature.Paraboloid:
    params, u, outward, noise_error, derivatives = row
    return curvature.fit(Surface(model, params), u, outward, noise_error, derivatives, active)


def _paraboloids(state: LimitState, case: IntervalCase, wanted: AnyArray) -> curvature.Paraboloid:
    """Fit one at each ``wanted`` design point. They have a row for each slot of each entry."""
    points = case.found.points
    entries, slots = wanted.shape
    params = take(
        bound_of(state)._replace(position=case.position), np.arange(entries).repeat(slots)
    )
    rows = (params, points.u.reshape(-1, state.dim), points.outward.reshape(-1, state.dim))
    model = model_of(state)
    runner = SurfaceRunner(model)
    derivatives = None
    if model.derivative != "differences":
        width = 1 if entries == 1 else 16
        derivatives = runner.each(_hessian, model, rows, wanted.ravel(), width=width)
    fit_rows = (*rows, points.noise_error.ravel(), derivatives)
    return runner.each(_fit, model, fit_rows, wanted.ravel(), requests=10)


def _second_order(state: LimitState, first: FormResult, method: str) -> SormResult:
    """Correct the FORM result of one mode. Arrays have a row per entry, and a column per design point."""
    from scipy import special

    case = search_of(first)
    side = np.where(case.found.g_at_origin > 0, 1, -1)
    points = case.found.points
    solved = np.ravel(first.converged)
    log_tails = special.log_ndtr(-points.distance)
    with np.errstate(invalid="ignore"):
        relevant = solved[:, None] & (log_tails - log_tails[:, :1] > np.log(_NEGLIGIBLE))
    entries, slots = relevant.shape
    fits = _paraboloids(state, case, relevant & points.smooth)
    curvatures = np.asarray(fits.curvatures).reshape(entries, slots, state.dim - 1)
    curvatures = np.where((relevant & points.smooth)[..., None], curvatures, np.nan)
    with np.errstate(all="ignore"):
        each = _formulas(np.where(relevant, points.distance, 0), curvatures)
        # A point without curvatures that carries little is counted at first order.
        minor = log_tails - log_tails[:, :1] < np.log(0.05)
        each = {k: np.where(minor & np.isnan(v), np.exp(log_tails), v) for k, v in each.items()}
        beyond = {k: np.where(relevant, v, 0).sum(axis=1) for k, v in each.items()}
    rough = (relevant & ~minor & ~points.smooth).any(axis=1)
    thin = (relevant & ~minor & points.thin).any(axis=1)
    beyond = {k: np.where(solved & ~rough & ~thin & (v < 1), v, np.nan) for k, v in beyond.items()}

    table = np.array(list(beyond.values()))
    chosen = beyond[method]
    disagree = np.fmax.reduce(table) > _DISAGREEMENT * np.fmin.reduce(table)
    misfits = (~minor & ~(fits.misfit.reshape(entries, slots) <= _MISFIT)).any(axis=1)
    with np.errstate(invalid="ignore"):
        curvature_error = (
            state.dim**0.5
            * points.noise_error
            / curvature.second_difference_step(np, state.step, points.noise_error) ** 2
        )
        pf_error = points.distance * (points.noise_error + 2 * curvature_error)
        noisy = (~minor & relevant & (pf_error > _NOISIEST)).any(axis=1)
    statuses = {
        SormStatus.NO_DESIGN_POINT: ~solved,
        SormStatus.NON_SMOOTH: rough,
        SormStatus.THIN: thin,
        SormStatus.CURVATURE: np.isnan(chosen),
        SormStatus.DOUBTFUL: misfits | disagree,
        SormStatus.NOISY: noisy,
        SormStatus.SEVERAL: np.ravel(first.status) == "several",
    }

    def in_shape(values: AnyArray) -> Any:
        return unwrap_scalar(values.reshape(state.shape + values.shape[1:]))

    status = labels(SormStatus, first_that_holds(statuses, SormStatus.CONVERGED, np))
    pf = {name: in_shape(np.where(side > 0, value, 1 - value)) for name, value in beyond.items()}
    return SormResult(
        pf=pf[method],
        beta=in_shape(-side * special.ndtri(chosen)),
        **pf,
        curvatures=in_shape(curvatures[:, 0]),
        converged=in_shape(np.isin(status, ("converged", "several"))),
        status=in_shape(status),
        message=explained(
            SormStatus, in_shape(status), f"{order_note_of(first)} {state.caveat}".strip()
        ),
        calls=in_shape(case.found.calls + fits.calls.reshape(entries, slots).sum(axis=1)),
        method=method,
        form=first,
    )

"""`sorm`, the second-order reliability method."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxrel._results import plain, summarised
from jaxrel._runtime.runner import take
from jaxrel._structural.form import as_limit_state, form, within_transform
from jaxrel._structural.form_result import FormResult, caveat_of, search_of
from jaxrel._structural.modes import ModesResult, joined
from jaxrel._structural.resuming import resumable
from jaxrel._structural.runner import SurfaceRunner
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.status import Status, explained, first_that_holds, labels
from jaxrel.kernels.structural import curvature
from jaxrel.kernels.structural.surface import Bound, Model, Surface
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import model_of
from jaxrel.problems.structural.numbering import bound_of

FORMULAS = ("hohenbichler", "breitung", "tvedt")
# As a factor 1 + βκ nears 0, the formulas grow without limit and the true probability does not.
_LEAST_FACTOR = 0.02
_DISAGREEMENT, _MISFIT, _NEGLIGIBLE = 1.3, 0.5, 1e-3
_NOISIEST = 0.1  # the relative error of pf that noise may cause


class SormStatus(Status):
    CONVERGED = "The surface is close to a paraboloid at its design point."
    SEVERAL = (
        "Several design points matter. Their probabilities are added, which overstates pf if "
        "their failure regions overlap."
    )
    DOUBTFUL = (
        "The formulas disagree, or the surface strays from its paraboloid. Use failure_probability."
    )
    CURVATURE = (
        "The surface bends around the origin too strongly for this formula: a factor 1 + βκ is "
        "not clearly positive, so the point may not be a minimum. Use failure_probability."
    )
    NON_SMOOTH = (
        "The design point is on a kink or a jump, where there is no curvature. Use "
        "failure_probability."
    )
    THIN = (
        "The other side ends again just behind the design point, and the formulas take it to go "
        "on. Use failure_probability."
    )
    NOISY = "The noise in g may change pf by a tenth or more. Use failure_probability."
    NO_DESIGN_POINT = "FORM did not converge. See the message of result.form."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SormResult:
    """What `sorm` found. With intervals, it is at the values that are worst for FORM.

    Attributes:
        pf: The failure probability by the chosen formula, or NaN where that is not valid.
        beta: The generalised index, -Φ⁻¹(pf).
        breitung: pf by each formula, NaN where it is not valid.
        hohenbichler: Likewise.
        tvedt: Likewise.
        curvatures: The principal curvatures at the nearest design point, in ascending order.
            They are positive where the surface bends away from the origin.
        converged: Whether the status is "converged" or "several".
        status: Those, "doubtful", "curvature", "non-smooth", "thin", "noisy" or "no-design-point".
        message: What the status means.
        calls: How often g was evaluated, the search included.
        method: The formula behind pf.
        form: The first-order result.
    """

    pf: Any
    beta: Any
    breitung: Any
    hohenbichler: Any
    tvedt: Any
    curvatures: np.ndarray
    converged: Any
    status: Any
    message: str
    calls: Any
    method: str
    form: FormResult

    def __repr__(self) -> str:
        title, caveat = f"SORM by {self.method}", caveat_of(self.form)
        return summarised(title, self.status, caveat, {"beta": self.beta, "pf": self.pf})


def _formulas(beta: np.ndarray, curvatures: np.ndarray) -> dict[str, np.ndarray]:
    """The probability beyond a paraboloid at the distance β."""
    from scipy import special

    tail, density = special.ndtr(-beta), np.exp(-(beta**2) / 2) / np.sqrt(2 * np.pi)

    def product(weight: np.ndarray) -> np.ndarray:
        factors = 1 + weight[..., None] * curvatures
        return np.prod(np.where(factors.real > _LEAST_FACTOR, factors, np.nan) ** -0.5, axis=-1)

    first, slack = product(beta), beta * tail - density
    tvedt = tail * first + slack * (first - product(beta + 1))
    tvedt += (beta + 1) * slack * (first - product(beta + 1j).real)
    values = (tail * product(density / tail), tail * first, tvedt)
    return {
        k: np.where((v > 0) & (v < 1), v, np.nan) for k, v in zip(FORMULAS, values, strict=True)
    }


def _bend(model: Model, row: tuple[Bound, Array, Array], active: Array) -> tuple[Array, Array]:
    return curvature.second_derivatives(Surface(model, row[0]), *row[1:])


def _fit(model: Model, row: tuple[Any, ...], active: Array) -> curvature.Paraboloid:
    bound, u, outward, blur, derivatives = row
    return curvature.fit(Surface(model, bound), u, outward, blur, derivatives, active)


@resumable
@entry_point
def sorm(
    model: LimitState | str, method: str = "hohenbichler", *, search: Any = "auto", seed: Any = 0
) -> Any:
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
    state, method = as_limit_state(model), checks.choose("SORM formula", method, FORMULAS)
    if within_transform(state):
        raise InputError("sorm cannot run inside jit, vmap or grad. Give it arrays of parameters")
    first = form(state, search, seed=seed)
    if not isinstance(first, ModesResult):
        return _corrected(state, first, method)
    modes = {name: _corrected(state.mode(name), own, method) for name, own in first.modes.items()}
    return joined(state, modes, first.calls - sum(own.calls for own in first.modes.values()))


def _corrected(state: LimitState, first: FormResult, method: str) -> SormResult:
    from scipy import special

    case = search_of(first)
    side = np.where(case.found.origin > 0, 1, -1)
    points, solved = case.found.points, np.ravel(first.converged)
    shares = special.log_ndtr(-points.distance)
    with np.errstate(invalid="ignore"):
        matter = solved[:, None] & (shares - shares[:, :1] > np.log(_NEGLIGIBLE))
    entries, slots = matter.shape
    bound = take(bound_of(state)._replace(place=case.place), np.arange(entries).repeat(slots))
    rows = (
        bound,
        *(part.reshape(-1, state.dim) for part in (points.u, points.outward)),
        points.blur.ravel(),
    )
    model, wanted, derivatives = model_of(state), (matter & points.smooth).ravel(), None
    runner = SurfaceRunner(model)
    if model.derivative != "differences":
        derivatives = runner.each(_bend, model, rows[:3], wanted, width=1 if entries == 1 else 16)
    fits = runner.each(_fit, model, (*rows, derivatives), wanted, requests=10)
    curvatures = fits.curvatures.reshape(entries, slots, state.dim - 1)
    curvatures = np.where((matter & points.smooth)[..., None], curvatures, np.nan)
    with np.errstate(all="ignore"):
        each = _formulas(np.where(matter, points.distance, 0), curvatures)
        # A point without curvatures that carries little is counted at first order.
        minor = shares - shares[:, :1] < np.log(0.05)
        each = {k: np.where(minor & np.isnan(v), np.exp(shares), v) for k, v in each.items()}
        beyond = {k: np.where(matter, v, 0).sum(axis=1) for k, v in each.items()}
    rough = (matter & ~minor & ~points.smooth).any(axis=1)
    thin = (matter & ~minor & points.thin).any(axis=1)
    beyond = {k: np.where(solved & ~rough & ~thin & (v < 1), v, np.nan) for k, v in beyond.items()}
    table, chosen = np.array(list(beyond.values())), beyond[method]
    astray = (~minor & ~(fits.misfit.reshape(entries, slots) <= _MISFIT)).any(axis=1)
    with np.errstate(invalid="ignore"):
        bends = state.dim**0.5 * points.blur / curvature.step_for(np, state.step, points.blur) ** 2
        noisy = (~minor & matter & (points.distance * (points.blur + 2 * bends) > _NOISIEST)).any(
            axis=1
        )
    statuses = {
        SormStatus.NO_DESIGN_POINT: ~solved,
        SormStatus.NON_SMOOTH: rough,
        SormStatus.THIN: thin,
        SormStatus.CURVATURE: np.isnan(chosen),
        SormStatus.DOUBTFUL: astray
        | (np.fmax.reduce(table) > _DISAGREEMENT * np.fmin.reduce(table)),
        SormStatus.NOISY: noisy,
        SormStatus.SEVERAL: np.ravel(first.status) == "several",
    }

    def shaped(values: np.ndarray) -> Any:
        return plain(values.reshape(state.shape + values.shape[1:]))

    status = labels(SormStatus, first_that_holds(statuses, SormStatus.CONVERGED, np))
    pf = {name: shaped(np.where(side > 0, value, 1 - value)) for name, value in beyond.items()}
    return SormResult(
        pf=pf[method],
        beta=shaped(-side * special.ndtri(chosen)),
        **pf,
        curvatures=shaped(curvatures[:, 0]),
        converged=shaped(np.isin(status, ("converged", "several"))),
        status=shaped(status),
        message=explained(SormStatus, shaped(status), state.caveat),
        calls=shaped(case.found.calls + fits.calls.reshape(entries, slots).sum(axis=1)),
        method=method,
        form=first,
    )

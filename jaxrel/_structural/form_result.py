"""The result of `form`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel._results import Named, as_html, plain, summarised
from jaxrel.kernels.checks import InputError, is_traced
from jaxrel.kernels.status import explained, labels
from jaxrel.kernels.structural.found import FormStatus
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import model_of
from jaxrel.problems.structural.numbering import (
    Layout,
    layout_of,
    number_labels,
    random_layout,
    space_of,
)
from jaxrel.problems.structural.variable import Variable

_LOCAL = "The search converged. This method may miss a nearer design point; 'auto' looks for one."
_PROBED = (
    f"{FormStatus.CONVERGED.message} A black box gets only a few probes, which a small region of "
    "failure can escape. If it has several modes, return them as a dict."
)
_CURVED = (
    "The points that the search saw lie far from the tangent plane. The index holds, but pf = Φ(-β) "
    "is doubtful and may be far off: use failure_probability."
)


class Answer(NamedTuple):
    """Arrays with the batch's shape in front. ``beta``, ``u`` and ``x`` have a row per point."""

    beta: Any
    pf: Any
    reach: Any  # the index, or ±∞ if the surface was never met
    u: Any
    x: Any
    alpha: Any
    pull: Any  # γ
    outcome: Any
    calls: Any
    iterations: Any
    residual: Any
    path: Any
    curved: Any


class Labels(NamedTuple):
    """What a result keeps of its limit state."""

    method: str
    variables: tuple[str, ...]
    point: Layout
    random: Layout
    numbers: tuple[
        tuple[Any, str | None, int | None], ...
    ]  # with no parameter if it was not stated
    caveat: str
    principal: bool  # whether u runs along the principal axes of the correlations
    frugal: bool

    @classmethod
    def of(cls, state: LimitState, method: str) -> "Labels":
        def stated(name: Any, parameter: str) -> bool:
            variable = state.variables.get(name)
            return not isinstance(variable, Variable) or parameter in variable.parameters

        numbers = tuple(
            (n, p if stated(n, p) else None, size) for n, p, size in number_labels(state)
        )
        names = tuple(state.variables), layout_of(state), random_layout(state)
        return cls(
            method,
            *names,
            numbers,
            state.caveat,
            bool(space_of(state).rank),
            model_of(state).frugal,
        )

    def named_point(self, x: Any) -> Named:
        return Named.in_parts(self.point, x).in_order(self.variables)


class DesignPoint(NamedTuple):
    """A point of the surface that is nearer to the origin than its neighbours."""

    beta: Any
    u: Any
    x: Named


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FormResult:
    """What `form` found. With intervals it is the worst case, and ``best_case`` is the other.

    Each value is a number, or an array of the parameters' shape. A search that failed leaves NaN.
    A result can be returned from ``jit`` and ``vmap``.
    """

    _answer: Answer
    _labels: Labels
    _differentiate: Callable[[], Any]
    _case: Any
    best_case: "FormResult | None" = None

    @property
    def beta(self) -> Any:
        """The distance to the nearest design point, negative if the origin fails."""
        return plain(self._answer.beta[..., 0])

    @property
    def pf(self) -> Any:
        """Φ(-β), the first-order failure probability."""
        return plain(self._answer.pf)

    @property
    def beta_range(self) -> tuple[Any, Any]:
        """The least and the greatest index over the intervals. ±∞ is beyond ±37."""
        return plain(self._answer.reach), plain((self.best_case or self)._answer.reach)

    @property
    def design_point(self) -> Named:
        """Every variable's value at the design point, the intervals and constants included."""
        return self._labels.named_point(self._answer.x[..., 0, :])

    @property
    def u(self) -> Any:
        """The design point in standard normal space."""
        return plain(self._answer.u[..., 0, :])

    @property
    def design_points(self) -> list[DesignPoint]:
        """Every distinct design point found, nearest first. A batch keeps up to 8 an entry."""
        beta, u, x = self._answer.beta, self._answer.u, self._answer.x
        return [
            DesignPoint(plain(beta[..., k]), u[..., k, :], self._labels.named_point(x[..., k, :]))
            for k in range(beta.shape[-1])
            if is_traced(beta) or np.isfinite(beta[..., k]).any()
        ]

    @property
    def alpha(self) -> Named:
        """The unit vector toward failure, u = β·α: positive for a load, negative for a strength.

        With singular or very many correlations, u has no entry for each variable, and this is γ.
        """
        answer = self._answer
        return Named.in_parts(
            self._labels.random, answer.pull if self._labels.principal else answer.alpha
        )

    @property
    def importance(self) -> Named:
        """Each random variable's share, adding up to 1. It is α² if they are independent.

        Otherwise it is γ², with γ the unit vector along L⁻ᵀ·α, which their order does not affect.
        """
        return Named.in_parts(self._labels.random, self._answer.pull**2)

    @functools.cached_property
    def _slopes(self) -> Any:
        return self._differentiate()

    @property
    def sensitivity(self) -> dict[Any, dict[str, Any]]:
        """The derivatives of β by variable and parameter, as in ``sensitivity["R"]["mean"]``.

        A constant has "value", an interval "lower" and "upper", and a pair of names "correlation".
        They are worked out on first use. For a black box that costs a call for each constant and
        interval and two more, which `calls` leaves out. NaN means that g has no derivative there, or
        that its noise hides it. A vector has an array, for the parameter of each entry alone.
        """
        table: dict[Any, dict[str, Any]] = {name: {} for name in self._labels.variables}
        layout = [
            ((name, parameter, k), size)
            for k, (name, parameter, size) in enumerate(self._labels.numbers)
        ]
        for (name, parameter, _), slope in Named.in_parts(layout, self._slopes).items():
            if parameter is not None:
                table.setdefault(name, {})[parameter] = slope
        return table

    @property
    def converged(self) -> Any:
        """Whether the index is that of a verified design point. Usable inside ``jit``."""
        return plain(self._answer.outcome <= FormStatus.NON_SMOOTH)

    @property
    def pf_doubtful(self) -> Any:
        """Whether the search saw a reason to doubt `pf`, even if the index holds. Usable inside ``jit``.

        That is so unless the status is "converged", and also then if the surface is far from flat.
        False is no proof that pf is right.
        """
        return plain((self._answer.outcome != FormStatus.CONVERGED) | self._answer.curved)

    @property
    def status(self) -> Any:
        """How the search ended. `message` explains it.

        "converged", "several", "thin" and "non-smooth" are converged. "unverified" and "incomplete" have
        a doubtful index. "no-crossing", "no-gradient", "not-converged" and "undefined" have none.
        """
        if is_traced(self._answer.outcome):
            raise InputError("status is text, which cannot be traced: use converged inside jit")
        return plain(labels(FormStatus, self._answer.outcome))

    @property
    def message(self) -> str:
        """What the status means and what to try, then the limit state's caveat."""
        text = explained(FormStatus, self.status, self._with_caveat(_CURVED))
        if self.method == "auto" and not self._labels.frugal:
            return text
        return text.replace(
            FormStatus.CONVERGED.message, _PROBED if self.method == "auto" else _LOCAL
        )

    def _with_caveat(self, doubt: str) -> str:
        """The ``doubt``, if no status voices it, and then the limit state's caveat."""
        curved = self._answer.curved & (self._answer.outcome == FormStatus.CONVERGED)
        doubt = f"{curved.sum()} of {curved.size}: {doubt}" if curved.ndim else doubt
        return " ".join(filter(None, [doubt if curved.any() else "", self._labels.caveat]))

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._labels.method

    @property
    def calls(self) -> Any:
        """How often g was evaluated. A value with its automatic gradient counts once."""
        return plain(self._answer.calls)

    @property
    def iterations(self) -> Any:
        """The iterations of the search that led to the design point."""
        return plain(self._answer.iterations)

    @property
    def residual(self) -> Any:
        """How far the last point is short of the surface, in standard deviations."""
        return plain(self._answer.residual)

    @property
    def path(self) -> Any:
        """The iterates in standard normal space, if asked for. NaN pads a batch's shorter ones."""
        path = self._answer.path
        if not path.shape[-2] or is_traced(path):
            return path if path.shape[-2] else None
        used = np.isfinite(path).all(axis=-1).reshape(-1, path.shape[-2]).any(axis=0)
        return np.asarray(path)[..., used, :]

    def _repr_html_(self) -> str:
        columns = {
            "design point": self.design_point,
            "alpha": self.alpha,
            "importance": self.importance,
        }
        return as_html(self, self.message, **columns)

    def __repr__(self) -> str:
        if is_traced(self._answer):
            return f"<FORM by {self.method}, traced>"
        title, caveat = f"FORM by {self.method}", self._with_caveat("pf is doubtful.")
        return summarised(title, self.status, caveat, {"beta": self.beta, "pf": self.pf})


def caveat_of(result: FormResult) -> str:
    return result._labels.caveat


def direction_of(result: FormResult) -> Any:
    """α in standard normal space."""
    return result._answer.alpha


def tangent_planes(result: FormResult) -> tuple[np.ndarray, np.ndarray]:
    """α and β of each design point, or NaN for a slot that is empty."""
    answer = result._answer
    with np.errstate(invalid="ignore", divide="ignore"):
        others = answer.u[..., 1:, :] / answer.beta[..., 1:, None]
    return np.concatenate([answer.alpha[..., None, :], others], axis=-2), answer.beta


def is_flat(result: FormResult) -> np.ndarray:
    """Whether nothing was seen that speaks against the tangent plane at the nearest design point."""
    outcome, curved = result._answer.outcome, result._answer.curved
    return np.isin(outcome, [FormStatus.CONVERGED, FormStatus.SEVERAL]) & ~curved


def search_of(result: FormResult) -> Any:
    """The design points as the search left them, with the places of the intervals."""
    return result._case


def _same(value: Any) -> Any:
    return value


jax.tree_util.register_pytree_node(
    FormResult,
    lambda result: ((result._answer, result._slopes, result.best_case), result._labels),
    lambda names, parts: FormResult(
        parts[0], names, functools.partial(_same, parts[1]), None, parts[2]
    ),
)

"""The result of `form`."""

import dataclasses
import functools
import textwrap
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel._results import Named, result_html, result_repr, result_table, unwrap_scalar
from jaxrel._runtime.runner import take
from jaxrel._structural.form_record import FormArrays, FormLabels
from jaxrel._structural.frames import as_frame, with_prefix
from jaxrel._structural.partial_factors import DesignValues, factor_table
from jaxrel._structural.search import IntervalCase
from jaxrel.kernels.checks import InputError, is_traced
from jaxrel.kernels.status import explained, labels
from jaxrel.kernels.structural.search_result import FormStatus
from jaxrel.kernels.types import AnyArray, Bools, Floats, Ints, Texts, Tree
from jaxrel.problems.structural.fractiles import as_fractiles

if TYPE_CHECKING:
    import pandas as pd

# Inside ``jit``, ``vmap`` or ``grad`` the values of a result are JAX's arrays.
_Floats = Floats | Array
_Ints = Ints | Array
_Bools = Bools | Array

_LOCAL = "The search converged. This method may miss a nearer design point; 'auto' looks for one."
_PROBED = (
    f"{FormStatus.CONVERGED.message} A black box gets only a few probes, which a small region of "
    "failure can escape. If it has several modes, return them as a dict."
)
_CURVED = (
    "The points that the search saw lie far from the tangent plane. The index holds, but pf = Φ(-β) "
    "is doubtful and may be far off: use failure_probability."
)


class DesignPoint(NamedTuple):
    """A point of the surface that is nearer to the origin than its neighbours."""

    beta: _Floats
    u: AnyArray
    x: Named


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FormResult:
    """What `form` found. With intervals it is the worst case, and ``best_case`` is the other.

    Each value is a number, or an array of the parameters' shape. A search that failed leaves NaN.
    A result can be returned from ``jit`` and ``vmap``.
    """

    _arrays: FormArrays
    _labels: FormLabels
    _differentiate: Callable[[], AnyArray]
    _case: IntervalCase | None
    _parameters: AnyArray  # of the distributions, for each entry
    best_case: "FormResult | None" = None

    @property
    def beta(self) -> _Floats:
        """The distance to the nearest design point, negative if the origin fails."""
        return unwrap_scalar(self._arrays.beta[..., 0])

    @property
    def pf(self) -> _Floats:
        """Φ(-β), the first-order failure probability."""
        return unwrap_scalar(self._arrays.pf)

    @property
    def beta_range(self) -> tuple[_Floats, _Floats]:
        """The least and the greatest index over the intervals. ±∞ is beyond ±37."""
        return unwrap_scalar(self._arrays.beta_or_inf), unwrap_scalar(
            (self.best_case or self)._arrays.beta_or_inf
        )

    @property
    def design_point(self) -> Named:
        """Every variable's value at the design point, the intervals and constants included."""
        return self._labels.named_point(self._arrays.x[..., 0, :])

    @property
    def u(self) -> AnyArray:
        """The design point in standard normal space."""
        return unwrap_scalar(self._arrays.u[..., 0, :])

    @property
    def design_points(self) -> list[DesignPoint]:
        """Every distinct design point found, nearest first. A batch keeps up to 8 an entry."""
        beta, u, x = self._arrays.beta, self._arrays.u, self._arrays.x
        return [
            DesignPoint(
                unwrap_scalar(beta[..., k]), u[..., k, :], self._labels.named_point(x[..., k, :])
            )
            for k in range(beta.shape[-1])
            if is_traced(beta) or np.isfinite(beta[..., k]).any()
        ]

    @property
    def alpha(self) -> Named:
        """The unit vector toward failure, u = β·α: positive for a load, negative for a strength.

        With singular or very many correlations, u has no entry for each variable, and this is γ.
        Under a copula, a variable's u is what is new in it, given those before it in its group.
        """
        arrays = self._arrays
        return Named.from_layout(
            self._labels.random, arrays.gamma if self._labels.principal else arrays.alpha
        )

    @property
    def importance(self) -> Named:
        """Each random variable's share, adding up to 1. It is α² if they are independent.

        Otherwise it is γ², with γ the unit vector along the gradient of g by each variable's own
        normal score. Under correlation that is L⁻ᵀ·α, which their order does not affect.
        """
        return Named.from_layout(self._labels.random, self._arrays.gamma**2)

    @property
    def importance_note(self) -> str:
        """What `importance` means under correlation or a copula. Empty for independent variables."""
        return self._labels.importance_note

    def partial_factors(self, fractiles: Mapping[str, float] | None = None) -> "pd.DataFrame":
        """Each random variable's role, fractile, characteristic value, design value and factor.

        A variable is a "load" if a greater magnitude leads toward failure, and its factor is design /
        characteristic. For a "resistance" it is characteristic / design. With no influence the role is
        "none". The factor is NaN then, or if signs differ, a value is near zero or the search did not
        converge. ``attrs["notes"]`` says why, and what is in doubt. A batch adds levels to the index.

        Args:
            fractiles: By variable, the probability below its characteristic value. They override the
                limit state's. Any other has 5% on its unfavourable side: 0.05 for a positive resistance
                and 0.95 for a positive load.
        """
        arrays, labels = self._arrays, self._labels
        if is_traced(arrays):
            raise InputError(
                "partial_factors is a table, which cannot be traced: call it outside jit"
            )
        x = arrays.x[..., 0, : labels.space.count]
        found = DesignValues(*map(np.asarray, (self._parameters, x, arrays.gamma, self.converged)))
        sources = dict(labels.fractiles), as_fractiles(fractiles, labels.random)
        table = factor_table(labels.space, labels.random, found, sources)
        if doubt := self._with_caveat("", labels.order_note) if np.all(self.ok) else self.message:
            table.attrs["notes"].append(doubt)
        return table

    @functools.cached_property
    def _beta_gradient(self) -> AnyArray:
        return self._differentiate()

    @property
    def sensitivity(self) -> dict[str | tuple[str, ...], dict[str, _Floats]]:
        """The derivatives of β by variable and parameter, as in ``sensitivity["R"]["mean"]``.

        A constant has "value", an interval "lower" and "upper", a pair of names "correlation", and a
        copula's group its parameters. A variable that was stated with a cov keeps that as its mean moves.
        They are worked out on first use. For a black box that costs a call for each constant and
        interval and two more, which `calls` leaves out. NaN means that g has no derivative there, or
        that its noise hides it. A vector has an array, for the parameter of each entry alone.
        """
        table: dict[str | tuple[str, ...], dict[str, _Floats]] = {
            name: {} for name in self._labels.variables
        }
        layout = [
            ((name, parameter, k), size)
            for k, (name, parameter, size) in enumerate(self._labels.numbers)
        ]
        for (name, parameter, _), gradient in Named.from_layout(
            layout, self._beta_gradient
        ).items():
            if parameter is not None:
                table.setdefault(name, {})[parameter] = gradient
        return table

    @property
    def converged(self) -> _Bools:
        """Whether the index is that of a verified design point. Usable inside ``jit``."""
        return unwrap_scalar(self._arrays.outcome <= FormStatus.NON_SMOOTH)

    @property
    def pf_doubtful(self) -> _Bools:
        """Whether the search saw a reason to doubt `pf`, even if the index holds. Usable inside ``jit``.

        That is so unless the status is "converged", and also then if the surface is far from flat.
        False is no proof that pf is right.
        """
        return unwrap_scalar((self._arrays.outcome != FormStatus.CONVERGED) | self._arrays.curved)

    @property
    def ok(self) -> _Bools:
        """Whether both `beta` and `pf` can be relied on: it converged, and pf is not in doubt.

        It is usable inside ``jit``. With intervals, ``best_case`` has a flag of its own.
        """
        return unwrap_scalar((self._arrays.outcome == FormStatus.CONVERGED) & ~self._arrays.curved)

    @property
    def status(self) -> Texts:
        """How the search ended. `message` explains it.

        "converged", "several", "thin" and "non-smooth" are converged. "unverified" and "incomplete" have
        a doubtful index. "no-crossing", "no-gradient", "not-converged" and "undefined" have none.
        """
        if is_traced(self._arrays.outcome):
            raise InputError("status is text, which cannot be traced: use converged inside jit")
        return unwrap_scalar(labels(FormStatus, self._arrays.outcome))

    @property
    def message(self) -> str:
        """What the status means and what to try, then the limit state's caveat."""
        text = explained(
            FormStatus, self.status, self._with_caveat(_CURVED, self._labels.order_note)
        )
        if self.method == "auto" and not self._labels.expensive:
            return text
        return text.replace(
            FormStatus.CONVERGED.message, _PROBED if self.method == "auto" else _LOCAL
        )

    def _with_caveat(self, doubt: str, order: str = "") -> str:
        """The ``doubt``, if no status voices it, any word on ``order``, and the limit state's caveat."""
        curved = self._arrays.curved & (self._arrays.outcome == FormStatus.CONVERGED)
        doubt = f"{curved.sum()} of {curved.size}: {doubt}" if curved.ndim else doubt
        return " ".join(filter(None, [doubt if curved.any() else "", order, self._labels.caveat]))

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._labels.method

    @property
    def calls(self) -> _Ints:
        """How often g was evaluated. A value with its automatic gradient counts once."""
        return unwrap_scalar(self._arrays.calls)

    @property
    def iterations(self) -> _Ints:
        """The iterations of the search that led to the design point."""
        return unwrap_scalar(self._arrays.iterations)

    @property
    def residual(self) -> _Floats:
        """How far the last point is short of the surface, in standard deviations."""
        return unwrap_scalar(self._arrays.residual)

    @property
    def path(self) -> AnyArray | None:
        """The iterates in standard normal space, if asked for. NaN pads a batch's shorter ones."""
        path = self._arrays.path
        if not path.shape[-2]:
            return None
        if is_traced(path):
            return path
        used = np.isfinite(path).all(axis=-1).reshape(-1, path.shape[-2]).any(axis=0)
        return np.asarray(path)[..., used, :]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each entry, with columns such as "beta" and "design_point.R".

        If the variables are dependent, a last column holds the `importance_note`.
        """
        names = ("beta", "pf", "status", "ok", "calls")
        columns = {name: getattr(self, name) for name in names}
        if self.best_case is not None:
            columns["best_case.beta"] = self.best_case.beta
        return design_point_frame(columns, self)

    @property
    def _by_variable(self) -> dict[str, Named]:
        return {
            "design point": self.design_point,
            "alpha": self.alpha,
            "importance": self.importance,
        }

    def _repr_html_(self) -> str:
        meaning = self.importance_note.removesuffix(self._labels.order_note)  # the message has that
        return result_html(self, f"{self.message} {meaning}".rstrip(), **self._by_variable)

    def __str__(self) -> str:
        """The ``repr``, and for a single design point a table of the variables."""
        if is_traced(self._arrays) or np.ndim(self.beta) or np.isnan(self.beta):
            return repr(self)
        columns = {heading: own.entries() for heading, own in self._by_variable.items()}
        table = result_table(columns, ["z.6g", "z.4f", "z.4f"])
        return "\n".join([repr(self), table, *textwrap.wrap(self.importance_note, 100)])

    def __repr__(self) -> str:
        if is_traced(self._arrays):
            return f"<FORM by {self.method}, traced>"
        title = f"FORM by {self.method}"
        caveat = self._with_caveat("pf is doubtful.")
        return result_repr(title, self.status, caveat, {"beta": self.beta, "pf": self.pf})


def design_point_columns(result: FormResult) -> dict[str, object]:
    """Each variable's value and importance at the design point, as the columns of a table."""
    values = with_prefix("design_point", result.design_point.entries())
    return values | with_prefix("importance", result.importance.entries())


def design_point_frame(columns: Mapping[str, object], result: FormResult) -> "pd.DataFrame":
    """A table of these columns, the `design_point_columns`, and what its importances mean."""
    frame = as_frame({**columns, **design_point_columns(result)})
    return frame.assign(importance_note=note) if (note := result.importance_note) else frame


def entry_of(result: FormResult, index: int) -> FormResult:
    """One entry of a result with a single axis, found on the host."""
    return FormResult(
        take(result._arrays, index),
        result._labels,
        functools.partial(_gradient_of_entry, result, index),
        take(search_of(result), slice(index, index + 1)),
        result._parameters[index],
        result.best_case and entry_of(result.best_case, index),
    )


def _gradient_of_entry(result: FormResult, index: int) -> AnyArray:
    return result._beta_gradient[index]


def name_of(result: FormResult) -> str:
    """That of its limit state, with the mode."""
    return result._labels.name


def caveat_of(result: FormResult) -> str:
    return result._labels.caveat


def order_note_of(result: FormResult) -> str:
    """That the result depends on the order within a copula, if there is one."""
    return result._labels.order_note


def direction_of(result: FormResult) -> AnyArray:
    """α in standard normal space."""
    return result._arrays.alpha


def tangent_planes(result: FormResult) -> tuple[np.ndarray, np.ndarray]:
    """α and β of each design point, or NaN for a slot that is empty."""
    arrays = result._arrays
    with np.errstate(invalid="ignore", divide="ignore"):
        others = arrays.u[..., 1:, :] / arrays.beta[..., 1:, None]
    return np.concatenate([arrays.alpha[..., None, :], others], axis=-2), np.asarray(arrays.beta)


def is_flat(result: FormResult) -> np.ndarray:
    """Whether nothing was seen that speaks against the tangent plane at the nearest design point."""
    outcome, curved = result._arrays.outcome, result._arrays.curved
    return np.isin(outcome, [FormStatus.CONVERGED, FormStatus.SEVERAL]) & ~curved


def search_of(result: FormResult) -> IntervalCase:
    """The design points as the search left them. Only a result found on the host has them."""
    assert result._case is not None
    return result._case


def _identity(value: Tree) -> Tree:
    """A result must pickle, so it cannot hold a lambda in place of this."""
    return value


_Children = tuple[FormArrays, AnyArray, AnyArray, FormResult | None]


def _flatten(result: FormResult) -> tuple[_Children, FormLabels]:
    children = result._arrays, result._beta_gradient, result._parameters, result.best_case
    return children, result._labels


def _unflatten(names: FormLabels, children: _Children) -> FormResult:
    arrays, gradient, parameters, best_case = children
    return FormResult(
        arrays, names, functools.partial(_identity, gradient), None, parameters, best_case
    )


jax.tree_util.register_pytree_node(FormResult, _flatten, _unflatten)

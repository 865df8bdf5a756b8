"""What a result of `form` holds: its arrays, and what it keeps of its limit state."""

from typing import NamedTuple

from jaxrel._results import Named
from jaxrel.kernels.structural.surface import Model, Space
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.structural.copulas import Group
from jaxrel.problems.structural.correlation import abbreviate
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.numbering import (
    Layout,
    NumberLabel,
    layout_of,
    number_labels,
    random_layout,
)
from jaxrel.problems.structural.variable import Variable

_IMPORTANCE = (
    "As {dependence}, an importance is the variable's share of the squared slope of g at the design "
    "point, with the others held fixed and each measured on its own normal scale. It leaves out what "
    "the variable does through the others, so it is not α² or a share of the variance."
)
_ORDER = (
    "Under a copula, FORM's index, design point and importances depend on the order of the variables "
    "in the Rosenblatt transform, here {orders}. The true pf does not: check it by sampling."
)


class FormArrays(NamedTuple):
    """Arrays with the batch's shape in front. ``beta``, ``u`` and ``x`` have a row per point."""

    beta: AnyArray
    pf: AnyArray
    beta_or_inf: AnyArray  # ±∞ if the surface was never met
    u: AnyArray
    x: AnyArray
    alpha: AnyArray
    gamma: AnyArray  # the unit vector toward failure among the variables' own normal scores
    outcome: AnyArray
    calls: AnyArray
    iterations: AnyArray
    residual: AnyArray
    path: AnyArray
    curved: AnyArray


class FormLabels(NamedTuple):
    """What a result keeps of its limit state."""

    method: str
    variables: tuple[str, ...]
    point: Layout
    random: Layout
    numbers: tuple[NumberLabel, ...]  # without the parameter if the user did not state it
    caveat: str
    principal: bool  # whether u runs along the principal axes of the correlations
    expensive: bool
    space: Space
    copulas: tuple[Group, ...]
    fractiles: tuple[tuple[str, float], ...]
    name: str

    @classmethod
    def of(cls, state: LimitState, model: Model, method: str) -> "FormLabels":
        def is_stated(label: NumberLabel) -> bool:
            variable = state.variables.get(label.name) if isinstance(label.name, str) else None
            return not isinstance(variable, Variable) or label.parameter in variable.parameters

        return cls(
            method=method,
            variables=tuple(state.variables),
            point=layout_of(state),
            random=random_layout(state),
            numbers=tuple(
                label if is_stated(label) else label._replace(parameter=None)
                for label in number_labels(state)
            ),
            caveat=state.caveat,
            name=state.name,
            principal=bool(model.space.rank),
            expensive=model.expensive,
            space=model.space,
            copulas=tuple(state.copula),
            fractiles=tuple(state.fractiles.items()),
        )

    def named_point(self, x: AnyArray) -> Named:
        return Named.from_layout(self.point, x).in_order(self.variables)

    @property
    def order_note(self) -> str:
        orders = " and ".join(f"({abbreviate(group)})" for group in self.copulas)
        return _ORDER.format(orders=orders) if orders else ""

    @property
    def importance_note(self) -> str:
        ways = ["correlated"] * bool(self.space.correlated) + ["joined by a copula"] * bool(
            self.copulas
        )
        if not ways:
            return ""
        meaning = _IMPORTANCE.format(dependence=f"variables are {' or '.join(ways)}")
        return f"{meaning} {self.order_note}".rstrip()

"""The result of `allocate`."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxrel._results import result_html, result_repr, unwrap_scalar
from jaxrel.kernels.status import Status
from jaxrel.kernels.types import Bools, Floats, Ints, Texts

if TYPE_CHECKING:
    import pandas as pd


class AllocationStatus(Status):
    """How far an `Allocation` is established as the best. Results hold its ``label``."""

    PROVEN = "No better design exists."
    EXHAUSTIVE = (
        "Every choice of copies was searched or ruled out by a bound. The search over the "
        "reliabilities is numerical, so this is not a proof."
    )
    BEST_FOUND = "This is the best design found. A better one may exist."
    INFEASIBLE = "No design meets the limits."
    NONE_FOUND = "No design that meets the limits was found, but one may exist."

    @property
    def label(self) -> str:
        """The status as results spell it, such as "best found"."""
        return super().label.replace("-", " ")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """What `allocate` found. Each value is a number, or an array shaped like the budget or target.

    Where there is no design, its figures are NaN and its copies 0.

    Attributes:
        reliability: Of the system.
        unreliability: 1 less that, to full relative precision.
        copies: Of each part, by name. A component with no alternatives is its own part.
        component_reliability: Of one copy of each part, by name.
        use: Of each resource.
        slack: Each limit less its use. Only that of a resource being minimised can be negative.
        x: The design as a point of the problem.
        feasible: Whether there is a design. It meets every limit and any target, rounding apart.
        optimality: The same as `status`.
        message: What the status means, and with no design what blocks it.
        blocking: With no design, the limits that block it, joined by commas.
        resource: The resource that the budget limits, or that a target minimises.
        budget: Its limit.
        target: The reliability that was asked for, if one was.
        stage_unreliability: Of each component of the diagram, with all its copies.
    """

    reliability: Floats
    unreliability: Floats
    copies: dict[str, Ints]
    component_reliability: dict[str, Floats]
    use: dict[str, Floats]
    slack: dict[str, Floats]
    x: np.ndarray
    feasible: Bools
    optimality: Texts
    message: str
    blocking: Texts
    resource: str
    budget: Floats
    target: Floats | None
    stage_unreliability: dict[str, Floats] = dataclasses.field(default_factory=dict)

    @property
    def status(self) -> Texts:
        """Either "proven", "exhaustive" or "best found". With no design, "infeasible" or "none found"."""
        return self.optimality

    @property
    def ok(self) -> Bools:
        """Whether there is a design that can work, and that is within every stated limit.

        It is false if a target takes more of its resource than the problem's limit. It does not say
        that the design is the best: `status` says how far that is established.
        """
        within_limits = (np.array(list(self.slack.values())) >= 0).all(axis=0)
        return unwrap_scalar(within_limits & self.feasible & (self.reliability > 0))

    def to_frame(self) -> "pd.DataFrame":
        """A table with a row for each budget or target, in the order of ``ravel``.

        After the system's figures come ``use[resource]`` and ``slack[resource]``, and then each
        part's copies ``n[part]`` and reliability ``r[part]``.
        """
        import pandas as pd

        columns: dict[str, Floats | Texts] = {"budget": self.budget}
        if self.target is not None:
            columns["target"] = self.target
        columns |= {
            "status": self.status,
            "ok": self.ok,
            "reliability": self.reliability,
            "unreliability": self.unreliability,
            "blocking": self.blocking,
        }
        columns |= {f"use[{name}]": use for name, use in self.use.items()}
        columns |= {f"slack[{name}]": slack for name, slack in self.slack.items()}
        columns |= {f"n[{name}]": n for name, n in self.copies.items()}
        columns |= {f"r[{name}]": r for name, r in self.component_reliability.items()}
        return pd.DataFrame({name: np.ravel(column) for name, column in columns.items()})

    def _repr_html_(self) -> str:
        return result_html(
            self, self.message, copies=self.copies, reliability=self.component_reliability
        )

    def __repr__(self) -> str:
        blocked = self.message if not np.ndim(self.feasible) and not self.feasible else ""
        figures = {"reliability": self.reliability, self.resource: self.use[self.resource]}
        return result_repr("allocation", self.optimality, blocked, figures, digits=12)

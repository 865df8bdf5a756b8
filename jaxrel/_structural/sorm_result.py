"""The result of `sorm`."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxrel._results import result_repr
from jaxrel._structural.form_result import FormResult, caveat_of, design_point_frame
from jaxrel.kernels.status import Status
from jaxrel.kernels.types import Bools, Floats, Ints, Texts

if TYPE_CHECKING:
    import pandas as pd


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

    pf: Floats
    beta: Floats
    breitung: Floats
    hohenbichler: Floats
    tvedt: Floats
    curvatures: np.ndarray
    converged: Bools
    status: Texts
    message: str
    calls: Ints
    method: str
    form: FormResult

    @property
    def ok(self) -> Bools:
        """Whether `pf` can be relied on: the status is "converged", as "several" may overstate it."""
        return self.status == "converged"

    def to_frame(self) -> "pd.DataFrame":
        """A row for each entry, with each formula's pf, and FORM's index and design point."""
        names = ("beta", "pf", "status", "ok", "calls", "hohenbichler", "breitung", "tvedt")
        columns = {name: getattr(self, name) for name in names}
        columns |= {"form.beta": self.form.beta, "form.pf": self.form.pf}
        return design_point_frame(columns, self.form)

    def __repr__(self) -> str:
        title = f"SORM by {self.method}"
        caveat = caveat_of(self.form)
        return result_repr(title, self.status, caveat, {"beta": self.beta, "pf": self.pf})

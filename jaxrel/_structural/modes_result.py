"""The result of `form` or `sorm` for a g with several failure modes."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from jaxrel._results import Named, result_html, result_repr
from jaxrel._structural.form_result import FormResult
from jaxrel._structural.frames import as_frame, with_prefix
from jaxrel._structural.sorm_result import SormResult
from jaxrel.kernels.status import Status
from jaxrel.kernels.types import Bools, Floats, Ints, Texts

if TYPE_CHECKING:
    import pandas as pd

ModeResult = TypeVar("ModeResult", bound=FormResult | SormResult)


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
class ModesResult(Generic[ModeResult]):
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

    pf: Floats
    beta: Floats
    modes: dict[str, ModeResult]
    correlation: np.ndarray
    bounds: tuple[Floats, Floats] | None
    converged: Bools
    status: Texts
    message: str
    calls: Ints
    method: str
    _caveat: str = ""

    @property
    def ok(self) -> Bools:
        """Whether `pf` can be relied on: the status is "converged", and the modes are in series.

        In any other structure the modes may fail together far from where each was linearised.
        """
        return self.converged & (self.bounds is not None)

    @property
    def design_point(self) -> Named:
        """Each mode's own design point, as in ``design_point["bending"]["R"]``."""
        return Named((name, first_order(mode).design_point) for name, mode in self.modes.items())

    def partial_factors(self, fractiles: Mapping[str, float] | None = None) -> "pd.DataFrame":
        """Each mode's `FormResult.partial_factors`, with the mode as the first level of the index."""
        import pandas as pd

        tables = {k: first_order(mode).partial_factors(fractiles) for k, mode in self.modes.items()}
        notes = [
            f"{name}: {note}" for name, own in tables.items() for note in own.attrs.pop("notes")
        ]
        table = pd.concat(tables, names=["mode"])
        table.attrs["notes"] = notes
        return table

    def to_frame(self) -> "pd.DataFrame":
        """A row for each entry, with each mode's index and status as in "modes.bending.beta"."""
        columns = {name: getattr(self, name) for name in ("beta", "pf", "status", "ok", "calls")}
        return as_frame(columns | mode_columns(self))

    def _repr_html_(self) -> str:
        keys = ("beta", "pf", "status")
        return result_html(
            self,
            self.message,
            **{k: {n: getattr(m, k) for n, m in self.modes.items()} for k in keys},
        )

    def __repr__(self) -> str:
        title = f"{len(self.modes)} modes by {self.method}"
        return result_repr(title, self.status, self._caveat, {"beta": self.beta, "pf": self.pf})


def first_order(result: FormResult | SormResult) -> FormResult:
    return result.form if isinstance(result, SormResult) else result


def mode_columns(result: ModesResult[ModeResult]) -> dict[str, object]:
    """Each mode's index and status, as the columns of a table."""
    columns: dict[str, object] = {}
    for name, mode in result.modes.items():
        columns |= with_prefix(f"modes.{name}", {"beta": mode.beta, "status": mode.status})
    return columns

"""The result of `failure_probability`."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrel._results import result_repr
from jaxrel._structural.frames import as_frame, with_prefix
from jaxrel._structural.history import InterimEstimate, history_frame
from jaxrel.kernels.status import Status
from jaxrel.kernels.types import Bools, Floats, Ints, Texts

if TYPE_CHECKING:
    import pandas as pd


class SamplingStatus(Status):
    CONVERGED = "The estimate is as precise as was asked."
    BUDGET = (
        "The calls ran out before the estimate was precise and its error steady. Raise "
        "max_calls, or use method='auto'."
    )
    NO_FAILURE = "No failure was observed. pf is not 0, but below the upper end of the interval."
    UNDEFINED = (
        "g is NaN with a probability that matters. pf counts that as safe, and the upper end of "
        "the interval counts it as failure. Define g there, or cut a variable's impossible values "
        "off with jaxrel.Truncated."
    )
    IMPRECISE = "float32 changes the estimate, or there were no calls left to check. Use float64."
    MISFIT = (
        "The surrogate does not fit: it misses the values of g by enough to change pf. g may have "
        "jumps, noise, too many variables, or a mode that another hides. Return its modes as a "
        "dict, or use method='auto'."
    )
    NO_EVIDENCE = (
        "No values of the variables were found that agree with the evidence, so there is no pf. It "
        "is impossible or too unlikely, or the likelihood rounds to 0. Check its signs and units. "
        "Give a sharp likelihood as log_likelihood, and an equality as a measurement with an error."
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ProbabilityResult:
    """What `failure_probability` found. With intervals it is the worst case, and with evidence it is conditional.

    Each value is a number, or an array of the parameters' shape.

    Attributes:
        pf: The estimate of the failure probability.
        cov: Its coefficient of variation: its standard error divided by it.
        interval: The ends of a 95% confidence interval.
        beta: The generalised index, -Φ⁻¹(pf). It is not FORM's index.
        converged: Whether the status is "converged".
        status: That, "budget", "no-failure", "undefined", "imprecise", "misfit" or "no-evidence".
        message: What the status means.
        calls: How often g was evaluated, every search included.
        method: The method that made the estimate.
        at: The values of the interval variables.
        best_case: With intervals, the result where failure is least likely.
    """

    pf: Floats
    cov: Floats
    interval: tuple[Floats, Floats]
    beta: Floats
    converged: Bools
    status: Texts
    message: str
    calls: Ints
    method: Texts
    at: dict[str, Floats]
    best_case: "ProbabilityResult | None" = None
    _caveat: str = ""
    _checkpoints: Sequence[list[InterimEstimate]] = ()
    _name: str = ""

    @property
    def history(self) -> "pd.DataFrame":
        """How the estimate converged: "calls", "pf", "low" and "high" after each batch of samples.

        The rows are those of the method that made the estimate, and the last is the result. The
        calls include every search. With arrays of parameters, ``history.loc[i]`` is entry i's.
        """
        return history_frame(self._checkpoints, np.shape(self.pf))

    @property
    def pf_range(self) -> tuple[Floats, Floats]:
        """The least and the greatest pf over the intervals."""
        return (self.best_case or self).pf, self.pf

    @property
    def ok(self) -> Bools:
        """Whether `pf` can be relied on to the precision that was asked: the status is "converged".

        With intervals, ``best_case`` has a flag of its own.
        """
        return self.converged

    def to_frame(self) -> "pd.DataFrame":
        """A row for each entry. "low" and "high" are the ends of the confidence interval."""
        columns: dict[str, object] = {"pf": self.pf, "cov": self.cov}
        columns["low"], columns["high"] = self.interval
        columns |= {
            name: getattr(self, name) for name in ("beta", "status", "ok", "calls", "method")
        }
        if self.best_case is not None:
            columns["best_case.pf"] = self.best_case.pf
        return as_frame(columns | with_prefix("at", self.at))

    def __repr__(self) -> str:
        return result_repr("sampled", self.status, self._caveat, {"pf": self.pf, "cov": self.cov})


def labels_of(result: ProbabilityResult) -> tuple[str, str]:
    """The name of its limit state, and its caveat."""
    return result._name, result._caveat

"""The result of `rbdo` and `inverse_form`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrel._design.verifying import FormByMode, SampledCheck
from jaxrel._results import Named, result_html, result_repr, unwrap_scalar
from jaxrel._structural.form_result import FormResult
from jaxrel._structural.frames import as_frame, with_prefix
from jaxrel._structural.modes import combine_modes
from jaxrel._structural.modes_result import ModesResult
from jaxrel._structural.probability_result import ProbabilityResult
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.status import Status, explained, labels
from jaxrel.kernels.types import Bools, Floats, Ints, Texts
from jaxrel.problems.structural.design import DesignProblem
from jaxrel.problems.structural.limit_state import LimitState

if TYPE_CHECKING:
    import pandas as pd


class DesignStatus(Status):
    CONVERGED = "The search converged, and every mode reaches its target."
    NOT_CONVERGED = (
        "Every mode reaches its target, but the design did not pass the test of a solution, so a "
        "better one may lie near. The cost or g may have a kink, a jump or noise there."
    )
    SEVERAL = "Several values give the target index. This is the least of those that were found."
    MISSED = (
        "FORM meets the target, but sampling shows that the true failure probability is above it. "
        "Correct the design by the samples, with correct=True."
    )
    UNVERIFIED = (
        "FORM or sampling could not verify the index of some mode at this design. See that mode's "
        "own message."
    )
    INFEASIBLE = (
        "No design was found that reaches the target within the bounds and the constraints. Widen "
        "them, lower the target, or give another start."
    )
    EXCEEDED = "The index is above the target at every value that was tried. Widen the bounds."


class DesignCase(NamedTuple):
    """The answer for one target and one load case. Arrays by mode are in the order of ``modes``."""

    x: np.ndarray
    value: float
    status: DesignStatus
    feasible: bool
    notes: tuple[str, ...]
    doubtful: bool  # whether FORM's probability is in doubt, and no sample has checked it
    modes: tuple[str, ...]
    has_modes: bool  # whether g returns a dict
    targets: np.ndarray
    indices: np.ndarray
    state: LimitState
    form: FormByMode
    check: SampledCheck | None
    search_calls: int
    check_calls: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DesignResult:
    """What `rbdo` or `inverse_form` found.

    With many targets or load cases each number is an array of their shape, and ``result[k]`` is the
    result of one. `form`, `modes`, `state` and the sampled results are those of one case.

    Attributes:
        method: "pma", "ria", "sora" or "inverse-form".
        exact_gradients: False if finite differences were used.
        seed: That of the starts, of the global FORM and of the samples.
    """

    _cases: np.ndarray  # of DesignCase
    _problem: DesignProblem
    _is_scalar: bool
    method: str
    exact_gradients: bool
    seed: int

    def _each(self, read: Callable[[DesignCase], object]) -> np.ndarray:
        values = np.array([read(case) for case in self._cases.flat])
        return values.reshape(self.shape + values.shape[1:])

    @property
    def _only(self) -> DesignCase:
        if self.shape:
            raise InputError(
                f"this result has cases of shape {self.shape}: pick one, as in result[0]"
            )
        return self._cases.item()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the targets and the load cases broadcast to."""
        return self._cases.shape

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> "DesignResult":
        places = np.arange(self._cases.size).reshape(self.shape)[index]
        cases = self._cases.ravel()[np.ravel(places)].reshape(np.shape(places))
        return dataclasses.replace(self, _cases=cases)

    @property
    def x(self) -> Floats:
        """The design. It is one number if the bounds were numbers, and always in `inverse_form`."""
        x = self._each(lambda case: case.x)
        return unwrap_scalar(x[..., 0] if self._is_scalar else x)

    @property
    def named(self) -> Named:
        """The design, by the names of its variables."""
        return Named.of(self._problem.problem.variable_names, self._each(lambda case: case.x))

    @property
    def value(self) -> Floats:
        """The cost of the design. In `inverse_form` it is `x`."""
        return unwrap_scalar(self._each(lambda case: case.value))

    @property
    def feasible(self) -> Bools:
        """Whether the constraints hold and every mode reaches its target.

        That is judged by the global FORM, or for a corrected design by the samples.
        """
        return unwrap_scalar(self._each(lambda case: case.feasible))

    @property
    def status(self) -> Texts:
        """How the search ended. `message` explains it.

        It is "converged", "not-converged", "several", "missed", "unverified", "infeasible" or "exceeded".
        """
        return unwrap_scalar(labels(DesignStatus, self._each(lambda case: int(case.status))))

    @property
    def converged(self) -> Bools:
        """Whether the status is "converged"."""
        return self.status == "converged"

    @property
    def ok(self) -> Bools:
        """Whether it converged, and nothing puts FORM's probability in doubt."""
        return unwrap_scalar(self.converged & ~self._each(lambda case: case.doubtful))

    @property
    def message(self) -> str:
        """What the status means, and what else the answer rests on."""
        notes = dict.fromkeys(note for case in self._cases.flat for note in case.notes)
        return explained(DesignStatus, self.status, "\n".join(notes))

    def _by_mode(self, read: Callable[[DesignCase], np.ndarray]) -> Named:
        return Named.of(self._cases.flat[0].modes, self._each(read))

    @property
    def indices(self) -> Named:
        """FORM's index of each mode at the design. A g that returns one number has the mode "g"."""
        return self._by_mode(lambda case: case.indices)

    @property
    def beta(self) -> Floats:
        """The least of `indices`."""
        return unwrap_scalar(self._each(lambda case: case.indices.min()))

    @property
    def targets(self) -> Named:
        """The target of each mode."""
        return self._by_mode(lambda case: case.targets)

    @property
    def sampled_indices(self) -> Named:
        """-Φ⁻¹ of each mode's sampled probability. NaN if it was not sampled."""
        return self._by_mode(
            lambda case: (case.check or SampledCheck({}, None)).index_ranges(case.modes)[:, 1]
        )

    @property
    def calls(self) -> Ints:
        """How often g was evaluated, the checks included. A value with its exact gradients counts once."""
        return unwrap_scalar(self._each(lambda case: case.search_calls + case.check_calls))

    @property
    def search_calls(self) -> Ints:
        """`calls` without those of the global FORM and of sampling."""
        return unwrap_scalar(self._each(lambda case: case.search_calls))

    @property
    def state(self) -> LimitState:
        """The limit state at the design."""
        return self._only.state

    @functools.cached_property
    def form(self) -> FormResult | ModesResult[FormResult]:
        """What `form` finds at the design. For several modes its pf is that of the whole structure."""
        if not self._only.has_modes:
            return next(iter(self.modes.values()))
        return combine_modes(self.state, self.modes, 0)

    @property
    def modes(self) -> dict[str, FormResult]:
        """Each mode's own FORM at the design."""
        return self._only.form

    @property
    def sampled(self) -> ProbabilityResult | None:
        """The sampled probability that the whole structure fails, if a check was asked for."""
        return None if self._only.check is None else self._only.check.whole

    @property
    def sampled_modes(self) -> dict[str, ProbabilityResult]:
        """That of each mode. One whose index is above 8, and 3 above its target, is left out."""
        return {} if self._only.check is None else self._only.check.modes

    def to_frame(self) -> "pd.DataFrame":
        """A row for each case, with columns such as "x.depth" and "beta.bending"."""
        return as_frame(design_columns(self))

    def _repr_html_(self) -> str:
        return result_html(self, self.message, design=self.named)

    def __repr__(self) -> str:
        metrics = {"cost" if self._problem.has_cost else "x": self.value, "beta": self.beta}
        return result_repr(
            f"design by {self.method}", self.status, self._cases.flat[0].state.caveat, metrics
        )


def design_columns(result: DesignResult) -> dict[str, np.ndarray]:
    names = [name if name.startswith("x[") else f"x.{name}" for name in result.named]
    columns = with_prefix("target", result.targets) | dict(
        zip(names, result.named.values(), strict=True)
    )
    columns |= {
        name: getattr(result, name) for name in ("value", "feasible", "status", "ok", "calls")
    }
    columns |= with_prefix("beta", result.indices)
    if any(case.check for case in result._cases.flat):
        columns |= with_prefix("sampled_beta", result.sampled_indices)
    return {name: np.atleast_1d(np.asarray(column)) for name, column in columns.items()}


def problem_of(result: DesignResult) -> DesignProblem:
    return result._problem


def case_of(result: DesignResult) -> DesignCase:
    return result._only

"""The indicator that turns each front of a study into one value, which the statistics then compare.

Only the fronts are stored. They are scored when the study is read, so the indicator may change.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel._optimize import indicators
from jaxrel._optimize.indicators import HYPERVOLUME, INDICATORS
from jaxrel._study.problem_entries import ProblemEntry
from jaxrel._study.records import ProblemRecord, as_json
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError


class Scoring(NamedTuple):
    """``reference`` is a point for the hypervolume, and a front for IGD+."""

    indicator: str
    objective_names: list[str]
    sign: np.ndarray
    reference: np.ndarray
    is_stated: bool  # by the problem, and not taken from the study's fronts

    @property
    def higher_is_better(self) -> bool:
        return self.indicator == HYPERVOLUME

    def scores(self, fronts: Sequence[np.ndarray]) -> np.ndarray:
        """NaN for an empty front, whose run ranks by its violation."""
        measure = indicators.hypervolumes if self.higher_is_better else indicators.igd_plus
        found = measure(fronts, self.sign, self.reference)
        return np.where([len(front) > 0 for front in fronts], found, np.nan)

    @property
    def description(self) -> str:
        if not self.higher_is_better:
            whose = "the known front" if self.is_stated else "the front of all the study's runs"
            return f"IGD+ from {len(self.reference):,} points of {whose}."
        point = ", ".join(f"{value:.6g}" for value in self.reference)
        derived = ", a tenth of its range beyond the front of all the study's runs"
        return f"hypervolume from the reference point ({point}){'' if self.is_stated else derived}."


def add_scorings(problems: Sequence[ProblemEntry], indicator: str | None) -> None:
    """Note in the record of each problem with several objectives how it is to be scored."""
    several = [entry for entry in problems if entry.objectives > 1]
    if indicator is not None and not several:
        raise InputError("indicator is for problems with several objectives, and these have one")
    indicator = checks.choose(
        "indicator", HYPERVOLUME if indicator is None else indicator, INDICATORS
    )
    for entry in several:
        problem = entry.build()
        reference = problem.reference_point if indicator == HYPERVOLUME else problem.known_front
        entry.record["scoring"] = {
            "indicator": indicator,
            "objective_names": list(problem.objective_names),
            "reference": as_json(reference),
        }


def scoring_of(record: ProblemRecord, pieces: Iterable[Sequence[np.ndarray]]) -> Scoring:
    """``pieces`` has the values of all the problem's fronts. They are read only if it states no reference."""
    stored, sign = record["scoring"], np.where(record["maximize"], -1, 1)
    indicator, names = stored["indicator"], stored["objective_names"]
    if stored["reference"] is not None:
        return Scoring(indicator, names, sign, np.array(stored["reference"]), True)
    reference = np.zeros((0, len(sign)))
    for fronts in pieces:
        reference = indicators.joint_front([reference, *fronts], sign)
    if indicator == HYPERVOLUME:
        reference = indicators.point_beyond(reference, sign) if len(reference) else np.nan * sign
    return Scoring(indicator, names, sign, reference, False)

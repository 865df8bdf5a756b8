"""The result of Friedman's test, and the tests that follow it."""

import dataclasses
from typing import TYPE_CHECKING

import scipy

from jaxrel._study import statistics
from jaxrel.kernels import checks

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False)
class Friedman:
    """What `Study.friedman` found.

    Attributes:
        statistic: Friedman's χ², corrected for ties.
        p: Its p-value.
        mean_ranks: Of each algorithm over the problems. 1 is best.
        critical_difference: Mean ranks further apart than this differ, by Nemenyi's test.
        nemenyi: The p-value of each pair.
        problems: Those that were used, as every algorithm ran on them.
        exact: Whether ``p`` is exact, and not from the χ² approximation.
    """

    statistic: float
    p: float
    mean_ranks: "pd.Series"
    critical_difference: float
    nemenyi: "pd.DataFrame"
    problems: list[str]
    exact: bool = False

    @property
    def iman_davenport(self) -> statistics.FTest:
        """Iman and Davenport's ``statistic`` F and its ``p``, which is less cautious than χ²."""
        return statistics.iman_davenport(self.statistic, len(self.problems), len(self.mean_ranks))

    def holm(self, control: str | None = None, alpha: float = 0.05) -> "pd.DataFrame":
        """Holm's procedure: each mean rank against that of ``control``, by default the best.

        A positive ``z`` favours the control. ``p`` is two-sided and normal, ``p_holm`` is corrected
        over the comparisons, and ``differs`` says whether that is below ``alpha``.
        """
        ranks = self.mean_ranks.rename_axis("algorithm")
        control = ranks.idxmin() if control is None else control
        if control not in ranks:
            control = checks.choose("algorithm", control, list(ranks.index))
        error = (len(ranks) * (len(ranks) + 1) / (6 * len(self.problems))) ** 0.5
        frame = ranks.drop(control).to_frame("mean_rank")
        frame["z"] = (frame.mean_rank - ranks[control]) / error
        frame["p"] = 2 * scipy.stats.norm.sf(frame.z.abs())
        frame["p_holm"] = statistics.holm(frame.p.tolist())
        frame["differs"] = frame.p_holm < statistics.checked_alpha(alpha)
        return frame

    def to_frame(self) -> "pd.DataFrame":
        """A row for each algorithm: its ``mean_rank``, then Nemenyi's p-value against each."""
        frame = self.nemenyi.rename_axis(index="algorithm", columns=None)
        frame.insert(0, "mean_rank", self.mean_ranks, allow_duplicates=True)
        return frame

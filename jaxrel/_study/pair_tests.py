"""Wilcoxon's tests between two algorithms' runs on one problem."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrel._study import statistics

if TYPE_CHECKING:
    import pandas as pd


class PairTest(NamedTuple):
    test: str
    result: statistics.Wilcoxon
    least_p: float  # that so many runs could give


def _share_first_populations(ours: "pd.DataFrame", theirs: "pd.DataFrame") -> bool:
    """Whether the runs of two cells share their first populations, number for number."""
    if "pairing" not in ours:
        return False
    labels = np.concatenate([runs.pairing.to_numpy(object, na_value="") for runs in (ours, theirs)])
    return bool(labels[0] != "" and (labels == labels[0]).all())


def compare_pair(
    ours: "pd.DataFrame", theirs: "pd.DataFrame", test: str, insists: bool
) -> PairTest:
    """The signed-rank test if it is asked for and the runs can be paired, or else the rank-sum test."""
    one, other = ours.score.to_numpy(), theirs.score.to_numpy()
    paired = False
    if test == "signed-rank" and (insists or _share_first_populations(ours, theirs)):
        partners = theirs.set_index("run").index.get_indexer(ours.run)
        has_partner = partners >= 0
        # Pairing leaves out the runs that have no partner, which only a caller may ask for.
        all_pair_up = len(one) == len(other) and has_partner.all()
        paired = bool(all_pair_up or (insists and has_partner.any()))
        if paired:
            one, other = one[has_partner], other[partners[has_partner]]
    result = statistics.signed_rank(one, other) if paired else statistics.rank_sum(one, other)
    least_p = min(result.p, statistics.least_p(paired, min(len(one), 64), min(len(other), 64)))
    return PairTest("signed-rank" if paired else "rank-sum", result, least_p)


def too_few_runs_note(tests: "pd.DataFrame", corrected: bool = True) -> str:
    count = len(tests) - int(tests.enough_runs.sum())
    if not count:
        return ""
    cause, remedy = (
        (" and Holm's correction", ", or compare fewer algorithms") if corrected else ("", "")
    )
    return (
        f"No win was possible in {count} of the {len(tests)} comparisons: with so few runs{cause}, "
        f"even results with no overlap are a tie. Make more runs{remedy}."
    )

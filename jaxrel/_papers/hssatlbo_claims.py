"""The main claims of Kundu, Deepmala and Jain (2022), and our finding on each."""

from typing import TYPE_CHECKING

import numpy as np

import jaxrel
from jaxrel._papers import claims
from jaxrel._papers.claims import Claim
from jaxrel._papers.hssatlbo_findings import PROPOSED, UNROUNDED
from jaxrel._papers.hssatlbo_rounding import RoundingComparison
from jaxrel._papers.reproduction import lazy_picture
from jaxrel._papers.verdicts import describe_outcomes
from jaxrel._reports.page import PageItem
from jaxrel._study.data import held_at

if TYPE_CHECKING:
    import pandas as pd

_OUR_READING = (
    "our reading of HSSATLBO, which we chose for its fit to the tables and which stores integers "
    "rounded, and our ranking of feasible points first"
)
_OUR_RIVALS = "our versions of the rivals at equal iterations, which give TLBO 37% more evaluations"
_EARLY_EVALUATIONS = (3000, 15_000)


def _psp_finding(study: jaxrel.Study) -> str:
    ranks = study.ranks().mean()
    tests = study.kruskal(PROPOSED)
    differ = (tests.kruskal_p.groupby("problem").first() < 0.05).sum()
    overall = ""
    if len(study.problems) > 1:
        overall = f" Friedman's test over the problems has p = {study.friedman().p:.2g}."
    leader = (
        "none" if ranks[PROPOSED] == ranks.min() else f"{ranks.idxmin()}, at {ranks.min():.2f},"
    )
    return (
        f"Among the {len(ranks)} ranges its mean rank is {ranks[PROPOSED]:.2f}, and {leader} is ahead."
        f"{overall} The Kruskal-Wallis test tells the ranges apart on {differ} of "
        f"{len(study.problems)} problems. Of {len(tests)} pairs, it is significantly ahead in "
        f"{(tests.lower > 0).sum()} and behind in {(tests.upper < 0).sum()}."
    )


def _convergence_finding(study: jaxrel.Study) -> str:
    leads = np.zeros(len(_EARLY_EVALUATIONS), int)
    for problem in study.problems.index:
        medians = {}
        for name in study.algorithms:
            history = study.history(problem, name)
            early = held_at(history.evaluations, history.value, _EARLY_EVALUATIONS)
            medians[name] = np.median(np.nan_to_num(early), axis=0).round(14)
        leads += medians[PROPOSED] >= np.max(list(medians.values()), axis=0)
    parts = (f"on {n} after {spent:,}" for n, spent in zip(leads, _EARLY_EVALUATIONS, strict=True))
    return f"Of {len(study.problems)} problems it has or shares the best median {' evaluations, and '.join(parts)}."


def _salps_finding(study: jaxrel.Study) -> str:
    others = [name for name in study.algorithms if name not in (PROPOSED, UNROUNDED)]
    counts = []
    for ours in (PROPOSED, UNROUNDED):
        ranks = study.select(None, [ours, *others]).ranks()
        counts.append((ranks[ours] == ranks.min(axis=1)).sum())
    return (
        f"It has or shares the best mean on {counts[0]} of {len(study.problems)} problems, and on "
        f"{counts[1]} if it stores integers unrounded, as they do."
    )


def _diversity_finding(study: jaxrel.Study, rows: "pd.DataFrame") -> str:
    shares = study.diversity().exploration.unstack()
    others = shares.drop(columns=[PROPOSED, UNROUNDED]).min(axis=1)
    own = rows[rows.figure.isin([f"{PROPOSED} diversity", f"{PROPOSED} exploration"])]
    return (
        f"It explores {shares[PROPOSED].min():.0f}% to {shares[PROPOSED].max():.0f}% of the time, "
        f"which is less than every salp swarm on {(shares[PROPOSED] < others).sum()} of {len(shares)} "
        f"problems, and on {(shares[UNROUNDED] < others).sum()} with integers unrounded. "
        f"{describe_outcomes(own)}."
    )


def opening(
    frames: dict[str, "pd.DataFrame"],
    rivals: jaxrel.Study,
    salps: jaxrel.Study,
    psp: jaxrel.Study,
    rounding: RoundingComparison,
) -> list[PageItem]:
    best, statistics = frames["table best"], frames["table 19"]
    means = statistics[statistics.figure.isin([f"{PROPOSED} mean", f"{PROPOSED} median"])]
    table = claims.claims_table(
        Claim(
            "HSSATLBO finds the best known designs (Tables 6-11).",
            f"{describe_outcomes(best[best.figure == 'reliability'])}.",
            _OUR_READING,
        ),
        Claim(
            "It ranks first among eight optimisers (Table 19).",
            rounding.finding(),
            f"{_OUR_RIVALS}, and Holm's correction, which the paper does not make",
        ),
        Claim(
            "The Kruskal-Wallis test, with multiple comparisons, confirms that rank (Table 23).",
            rounding.kruskal_finding(),
            f"{_OUR_RIVALS}, and taking values within 1e-12 as ties",
        ),
        Claim(
            "It is reliable from run to run (the means and medians of Table 19).",
            f"{describe_outcomes(means)}.",
            _OUR_READING,
        ),
        Claim(
            "It converges faster than those optimisers (Fig. 4).",
            _convergence_finding(rivals),
            "counting evaluations and not iterations, those two moments, and our versions of the rivals",
        ),
        Claim(
            "It improves on the salp swarm and its variants (Table 20).",
            _salps_finding(salps),
            "our versions of those",
        ),
        Claim(
            "A PSP from 0.3 to 0.9 is best (Table 17).",
            _psp_finding(psp),
            f"{_OUR_READING}. At equal iterations a lower PSP also gets more evaluations",
        ),
        Claim(
            "It exploits more than it explores, and more than the salp swarms do (Table 18).",
            _diversity_finding(salps, frames["table 18"]),
            "our reading of HSSATLBO, our versions of the salp swarms, and our bounds on the copies, "
            "which scale the diversity",
        ),
    )
    return [table, lazy_picture("treated alike", rounding.picture)]

"""Section 5 of Zhao et al. (2023): the hybrid vehicle."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import scipy
from numpy.typing import ArrayLike

import jaxrel
from jaxrel._papers.ciaoa_methods import LSHADE, MONEY, PAIR, RUNS
from jaxrel._papers.claims import Claim, dot_plot
from jaxrel._papers.reproduction import Reproduction, plain_table, run_values
from jaxrel._papers.verdicts import (
    DATA,
    Finding,
    PrintedTables,
    commonest,
    describe_outcomes,
    exact,
    single_run,
    verdict_table,
)
from jaxrel._reports.page import PageItem
from jaxrel.problems.systems.improvement import Improvement

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FRACTIONS = (0.2, 0.5, 1)
_CORRECTION = "Eq. 4 times (1 - r)"
_LEADING = 3
_OVERSPENT = 1.001


def _ordering(values: ArrayLike) -> str:
    """The components by number, the largest first."""
    return "-".join(str(index + 1) for index in np.argsort(-np.asarray(values), kind="stable"))


def _vehicle(form: str, fraction: float) -> Improvement:
    problem = jaxrel.problems.get(f"vehicle/{form}", fraction=fraction)
    assert isinstance(problem, Improvement)
    return problem


def _agreement(gains: np.ndarray, headroom: np.ndarray, cim: np.ndarray) -> dict[str, float]:
    """How far the improvement rates of some designs, which are the rows, are ordered as the CIM is."""
    rates = (gains / headroom).round(4)
    leading = np.argsort(-cim)[:_LEADING]
    # A tie for a leading place is no agreement, as it would suit other rankings as well.
    same = rates[:, leading].min(axis=1) > np.delete(rates, leading, axis=1).max(axis=1)
    taus = [scipy.stats.kendalltau(cim, row).statistic for row in rates if np.ptp(row)]
    return {"same three": same.mean(), "Kendall's τ": np.median(taus) if taus else np.nan}


def _findings(
    case: str, gains: np.ndarray, headroom: np.ndarray, cim: "pd.Series"
) -> Iterator[tuple[str, Finding]]:
    """Each with the number of its table."""
    for index, name in enumerate(cim.index):
        yield "5", Finding(case, name, single_run(gains[:, index]), missing=MONEY)
        rate = single_run(100 * gains[:, index] / headroom[index])
        yield "6", Finding(case, name, rate, missing=MONEY, repeats="it follows from Table 5")
        if case.endswith("0.2 C"):
            form = case.partition(",")[0]
            yield "7", Finding(form, name, exact(cim[name]), correction=_CORRECTION, subject=DATA)
    # The paper lists equal rates in the order of their CIM.
    rates = (gains / headroom).round(4) + 1e-6 * (cim / cim.max()).to_numpy()
    by_rate = Finding(case, "by improvement rate", commonest(map(_ordering, rates)), missing=MONEY)
    yield "8", by_rate._replace(repeats="it follows from Table 5")
    by_cim = Finding(case, "by CIM", commonest([_ordering(cim)]), subject=DATA)
    yield "8", by_cim._replace(correction=_CORRECTION, repeats="it follows from Table 7")


def reproduce(
    reproduction: Reproduction, forms: list[str], printed: PrintedTables
) -> list[PageItem]:
    cases = {
        f"{form}, {fraction} C": _vehicle(form, fraction)
        for form, fraction in itertools.product(forms, _FRACTIONS)
    }
    sliced = {"CIAOA, 20 slices": PAIR["CIAOA"] | {"slices": 20}}
    algorithms = dict(reproduction.subset((PAIR | sliced | LSHADE).items()))
    study = reproduction.study("vehicle", cases, algorithms, RUNS, progress=False)
    found: dict[str, list[Finding]] = {key: [] for key in "5678"}
    audit, agreements = [], []
    for case, problem in cases.items():
        headroom, importance = np.asarray(problem.upper), jaxrel.importance(problem)
        for key, finding in _findings(
            case, study.points(case, "CIAOA"), headroom, importance.cim_headroom
        ):
            found[key].append(finding)
        design = np.minimum(np.array(list(printed["5"][case].values()), float), headroom)
        medians = {name: np.median(run_values(study, case, name)) for name in study.algorithms}
        assert problem.constraints is not None
        used = 1 + float(problem.constraints(design)) / problem.budget
        own = {"printed design": float(problem.objective(design)), "its share of the budget": used}
        audit.append({"case": case, **own, **medians, "optimum": problem.best_known})
        designs = {"printed": design[None]}
        designs |= {
            name: study.points(case, name) for name in ("CIAOA", *LSHADE) if name in algorithms
        }
        measures = {"Table 7": importance.cim_headroom, "Eq. 4": importance.cim}
        agreements += [
            {"case": case, "designs": name, "CIM": measure}
            | _agreement(gains, headroom, cim.to_numpy())
            for (name, gains), (measure, cim) in itertools.product(
                designs.items(), measures.items()
            )
        ]
    titles = {
        "5": "Table 5: the gain of each component",
        "6": "Table 6: that gain as a percentage of the headroom",
        "7": "Table 7: the CIM of each component",
        "8": "Table 8: rankings",
    }
    note = "The printed design evaluated in our model, beside the median of each method. A share above 1 overspends."
    return [
        plain_table("vehicle", "What the printed designs are worth", note, audit),
        *(
            verdict_table(f"table {key}", title, "", printed[key], found[key])
            for key, title in titles.items()
        ),
        plain_table(
            "agreement",
            "Whether the rankings by CIM and by improvement agree",
            "The share of runs in which the three largest CIMs go with the three largest rates, and the "
            "median rank correlation. CIAOA spends by the CIM, and L-SHADE knows nothing of it.",
            agreements,
        ),
    ]


def _agreement_finding(rows: "pd.DataFrame") -> str:
    parts = []
    for name, own in rows.groupby("designs", sort=False):
        counts = (own["same three"] > 0.5).groupby(own["CIM"]).sum()
        taus = own[own["CIM"] == "Table 7"]["Kendall's τ"]
        parts.append(
            f"in {counts['Table 7']} for the {name} designs ({counts['Eq. 4']} by Eq. 4 itself), "
            f"with Kendall's τ from {taus.min():.2f} to {taus.max():.2f}"
        )
    return f"Of {rows.case.nunique()} cases, the leading three are the same {'; '.join(parts)}."


def _shortfalls(vehicle: "pd.DataFrame") -> tuple["pd.Series", "pd.Series"]:
    """Of our CIAOA, and of the printed designs that keep to their budget."""
    vehicle = vehicle.set_index("case")
    within = vehicle[vehicle["its share of the budget"] <= _OVERSPENT]
    ours, theirs = vehicle.optimum - vehicle["CIAOA"], within.optimum - within["printed design"]
    return ours.clip(0), theirs.clip(0)


def claims(frames: dict[str, "pd.DataFrame"]) -> list[Claim]:
    ours, theirs = _shortfalls(frames["vehicle"])
    over = ""
    if len(theirs) < len(ours):
        most = frames["vehicle"]["its share of the budget"].max()
        over = f" The other {len(ours) - len(theirs)} spend up to {most:.2g} times their budget."
    return [
        Claim(
            "Cost importance ranks the components of a hybrid vehicle (Table 7).",
            f"{describe_outcomes(frames['table 7'])}.",
            "multiplying Eq. 4 by 1 - r, and a diagram that we recovered from this same table",
        ),
        Claim(
            "It finds the best way to spend a budget on that vehicle (Table 5).",
            f"In our model {len(theirs)} of the {len(ours)} printed designs keep to their budget, and "
            f"fall short of the optimum by at most {theirs.max():.1g}.{over} Our CIAOA "
            f"falls short by at most {ours.max():.1g}.",
            "that diagram, and the factor c_b that we restored to Eq. 3",
        ),
        Claim(
            "The leading components by cost importance and by improvement are the same (Table 8).",
            _agreement_finding(frames["agreement"]),
            "that diagram, and on not counting ties. Under power cost several components become "
            "perfect, and the paper lists those in the order of their cost importance",
        ),
    ]


def plot_shortfalls(vehicle: "pd.DataFrame") -> "Figure":
    ours, theirs = _shortfalls(vehicle)
    series = {"our CIAOA": ours.to_dict(), "the printed design, if within budget": theirs.to_dict()}
    return dot_plot(
        "The vehicle, by form of cost and budget", "reliability short of the optimum", series
    )

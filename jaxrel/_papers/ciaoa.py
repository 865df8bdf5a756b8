"""Zhao, Liang, Tian, Zhang and Cao (2023): CIAOA on hybrid systems under three forms of cost."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

import jaxrel
from jaxrel._papers import claims, verdicts
from jaxrel._papers.claims import Claim
from jaxrel._papers.reproduction import (
    Reproduction,
    Sections,
    frames_of,
    lazy_picture,
    plain_table,
    run_values,
)
from jaxrel._papers.verdicts import (
    DATA,
    RIVALS,
    Finding,
    PrintedTables,
    bootstrap,
    commonest,
    describe_outcomes,
    exact,
    single_run,
    verdict_table,
)
from jaxrel._reports.page import PageItem
from jaxrel.plots._canvas import COLOURS
from jaxrel.problems.systems.improvement import Improvement

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

TITLE = "CIAOA: Zhao, Liang, Tian, Zhang and Cao (2023)"
SETTINGS = (
    "Population 100, at most 500 iterations, a stop after 100 without a gain, 100 runs. The paper does "
    "not say how much money its local search has, and we give it what a point leaves of the budget."
)
_MONEY = "the money for the local search"
_RUNS = 100
_SIZES = (10, 20, 30, 40)
_FRACTIONS = (0.2, 0.5, 1)
_RANGES = [{"reliability": span} for span in ((0.3, 0.6), (0.6, 0.9), (0.3, 0.9))]
_SITUATIONS: dict[str, list[dict[str, tuple[float, float]]]] = {
    "power": _RANGES,
    "trigonometric": _RANGES,
    "exponential": [
        {"reliability": low, "r_max": high}
        for low, high in itertools.product(
            ((0.5, 0.65), (0.65, 0.8)), ((0.9, 0.945), (0.945, 0.99))
        )
    ],
}
_PAPER_BUDGET = {"iterations": 500, "stall": 100}
_PAIR = {
    "CIAOA": {"name": "ciaoa", **_PAPER_BUDGET},
    "AOA": {"name": "aoa", "preset": "paper", **_PAPER_BUDGET},
}
_LSHADE = {"L-SHADE": {"name": "lshade", "evaluations": 50_100, "population": 100}}
_LSHADE_RUNS = 16


def _gains(study: jaxrel.Study, groups: dict[tuple[str, int], list[str]]) -> Iterator[Finding]:
    def reliability(runs: np.ndarray) -> np.ndarray:
        means = runs.mean(axis=-1)
        return 100 * (means[..., 0] / means[..., 1] - 1).mean(axis=-1)

    def convergence(runs: np.ndarray) -> np.ndarray:
        return 0 - reliability(runs + 1)  # the first population is generation 1

    for (form, size), names in groups.items():
        for gain, metric in ((reliability, "value"), (convergence, "improved_at")):
            runs = [[run_values(study, name, method, metric) for method in _PAIR] for name in names]
            yield Finding(
                form,
                f"{gain.__name__} gain %, n = {size}",
                bootstrap(gain, runs, _RUNS),
                missing="the random systems are unpublished",
                subject=RIVALS,
            )


def _plot_boxes(
    study: jaxrel.Study, groups: dict[tuple[str, int], list[str]], form: str, metric: str
) -> "Figure":
    from matplotlib.figure import Figure

    picture = Figure(figsize=(7, 5), layout="constrained")
    panels = {size: names for (kind, size), names in groups.items() if kind == form}
    for place, (size, names) in enumerate(panels.items()):
        ax = picture.add_subplot(2, 2, place + 1)
        for side, method in enumerate(_PAIR):
            ax.boxplot(
                [run_values(study, name, method, metric) for name in names],
                positions=np.arange(len(names)) + 0.8 + 0.4 * side,
                widths=0.32,
                patch_artist=True,
                manage_ticks=False,
                label=method,
                boxprops={"facecolor": COLOURS[side]},
                medianprops={"color": COLOURS[side]},
                flierprops={"markersize": 2},
            )
        ax.set(title=f"n = {size}", xticks=range(1, len(names) + 1), xlabel="situation")
        ax.ticklabel_format(axis="y", useOffset=False)
    picture.legend(
        *picture.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )
    picture.suptitle(
        f"{form} cost: {'reliability' if metric == 'value' else 'last iteration with a gain'}"
    )
    return picture


def _ordering(values: ArrayLike) -> str:
    """The components by number, the largest first."""
    return "-".join(str(index + 1) for index in np.argsort(-np.asarray(values), kind="stable"))


def _vehicle(form: str, fraction: float) -> Improvement:
    problem = jaxrel.problems.get(f"vehicle/{form}", fraction=fraction)
    assert isinstance(problem, Improvement)
    return problem


def _vehicle_tables(
    study: jaxrel.Study, cases: dict[str, Improvement], printed: PrintedTables
) -> list[PageItem]:
    found: dict[str, list[Finding]] = {key: [] for key in "5678"}
    audit = []
    for case, problem in cases.items():
        gains = study.points(case, "CIAOA")
        headroom = np.asarray(problem.upper)
        cim = jaxrel.importance(problem).cim_headroom
        for index, name in enumerate(cim.index):
            found["5"].append(Finding(case, name, single_run(gains[:, index]), missing=_MONEY))
            found["6"].append(
                Finding(
                    case, name, single_run(100 * gains[:, index] / headroom[index]), missing=_MONEY
                )
            )
            if case.endswith("0.2 C"):
                found["7"].append(
                    Finding(
                        case.split(",")[0],
                        name,
                        exact(cim[name]),
                        correction="Eq. 4 times (1 - r)",
                        subject=DATA,
                    )
                )
        # The paper lists equal rates in the order of their CIM.
        rates = (gains / headroom).round(4) + 1e-6 * (cim / cim.max()).to_numpy()
        found["8"].append(
            Finding(case, "by improvement rate", commonest(map(_ordering, rates)), missing=_MONEY)
        )
        found["8"].append(
            Finding(
                case,
                "by CIM",
                commonest([_ordering(cim)]),
                correction="Eq. 4 times (1 - r)",
                subject=DATA,
            )
        )
        design = np.minimum(np.array(list(printed["5"][case].values()), float), headroom)
        medians = {name: np.median(run_values(study, case, name)) for name in study.algorithms}
        assert problem.constraints is not None
        used = 1 + float(problem.constraints(design)) / problem.budget
        own = {"printed design": float(problem.objective(design)), "its share of the budget": used}
        audit.append({"case": case, **own, **medians, "optimum": problem.best_known})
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
    ]


def _claims(frames: dict[str, "pd.DataFrame"]) -> list[PageItem]:
    means = frames["situations"]
    lead = means["CIAOA"] - means["AOA"]
    vehicle = frames["vehicle"].set_index("case")
    short = vehicle.optimum - vehicle["printed design"]
    ours = vehicle.optimum - vehicle["CIAOA"]
    share = vehicle["its share of the budget"]
    within = share <= 1.001
    over = ""
    if not within.all():
        over = f" The other {(~within).sum()} spend up to {share.max():.2g} times their budget."
    found = claims.claims_table(
        Claim(
            "CIAOA finds more reliable systems than AOA (Table 1).",
            f"Its mean is higher in {(lead > 1e-9).sum()} of {len(lead)} situations, level in "
            f"{(abs(lead) <= 1e-9).sum()} and lower in {(lead < -1e-9).sum()}.",
            f"random systems of our own, as the paper's are unpublished, and our choice of {_MONEY}",
        ),
        Claim(
            "Cost importance ranks the components of a hybrid vehicle (Table 7).",
            f"{describe_outcomes(frames['table 7'])}.",
            "multiplying Eq. 4 by 1 - r, and a diagram that we recovered from this same table",
        ),
        Claim(
            "It finds the best way to spend a budget on that vehicle (Table 5).",
            f"In our model {within.sum()} of the {len(share)} printed designs keep to their budget, and "
            f"fall short of the optimum by at most {max(short[within].max(), 0):.1g}.{over} Our CIAOA "
            f"falls short by at most {max(ours.max(), 0):.1g}.",
            "that diagram, and the factor c_b that we restored to Eq. 3",
        ),
    )
    series = {
        "the printed design, if within budget": short[within].clip(0).to_dict(),
        "our CIAOA": ours.clip(0).to_dict(),
    }
    title, axis = "The vehicle, by form of cost and budget", "reliability short of the optimum"
    return [
        found,
        lazy_picture("shortfall", claims.dot_plot, title, axis, dict(reversed(series.items()))),
    ]


def reproduce(reproduction: Reproduction) -> Sections:
    printed = verdicts.load_printed("ciaoa")
    # A power cost often buys a perfect system, which would leave a quick run nothing to compare.
    forms = ["trigonometric"] if reproduction.quick else [*_SITUATIONS]
    groups: dict[tuple[str, int], list[str]] = {}
    systems = {}
    for form, size in itertools.product(forms, reproduction.subset(_SIZES)):
        for number, ranges in enumerate(_SITUATIONS[form], 1):
            name = f"{form}, n = {size}, situation {number}"
            systems[name] = jaxrel.problems.hybrid_system(
                size, form, reproduction.seed + size, **ranges
            )
            groups.setdefault((form, size), []).append(name)
    hybrid = reproduction.study("hybrid", systems, _PAIR, _RUNS)
    means = hybrid.summary()["mean"].unstack().loc[list(systems), list(_PAIR)]
    if not reproduction.quick:
        fewer = dataclasses.replace(
            reproduction, runs=min(reproduction.run_count(_RUNS), _LSHADE_RUNS)
        )
        means["L-SHADE"] = (
            fewer.study("hybrid-lshade", systems, _LSHADE, _RUNS).summary()["mean"].droplevel(1)
        )
    cases = {
        f"{form}, {fraction} C": _vehicle(form, fraction)
        for form, fraction in itertools.product(forms, _FRACTIONS)
    }
    sliced = {"CIAOA, 20 slices": _PAIR["CIAOA"] | {"slices": 20}}
    vehicle = reproduction.study(
        "vehicle", cases, dict(reproduction.subset((_PAIR | sliced | _LSHADE).items())), _RUNS
    )
    gains = (
        "The gain of CIAOA over AOA, averaged over the situations. Convergence is the last generation "
        "with a gain, so AOA looks quick where it hardly improves on its first population. A power "
        "cost often lets both make a system perfect."
    )
    equal = (
        f"L-SHADE has the 50,100 evaluations of 500 iterations, and at most {_LSHADE_RUNS} runs."
    )
    sections: Sections = {
        "Random hybrid systems": [
            verdict_table(
                "table 1",
                "Table 1: gains on random systems",
                gains,
                printed["1"],
                _gains(hybrid, groups),
            ),
            *(
                lazy_picture(f"{form} {metric}", _plot_boxes, hybrid, groups, form, metric)
                for form, metric in itertools.product(forms, ("value", "improved_at"))
            ),
        ],
        "The vehicle": _vehicle_tables(vehicle, cases, printed),
        "Which method to use": [
            plain_table(
                "situations", "The mean reliability in each situation", equal, means, list(means)
            )
        ],
    }
    return {claims.HEADING: _claims(frames_of(sections))} | sections

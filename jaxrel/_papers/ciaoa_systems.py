"""Section 4 of Zhao et al. (2023): CIAOA against AOA on random hybrid systems.

Gains differ far more between structures than between runs. So a situation's runs are spread over
several structures, and a structure is the unit of every interval and test.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import scipy

import jaxrel
from jaxrel._papers.ciaoa_methods import LSHADE, MONEY, PAIR, RUNS
from jaxrel._papers.claims import Claim
from jaxrel._papers.reproduction import Reproduction, lazy_picture, plain_table
from jaxrel._papers.verdicts import RIVALS, Finding, PrintedTable, bootstrap, verdict_table
from jaxrel._reports.page import PageItem
from jaxrel._study import statistics
from jaxrel._study.data import StudyData

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SIZES = (10, 20, 30, 40)
_RANGES = [{"reliability": span} for span in ((0.3, 0.6), (0.6, 0.9), (0.3, 0.9))]
SITUATIONS: dict[str, list[dict[str, tuple[float, float]]]] = {
    "power": _RANGES,
    "trigonometric": _RANGES,
    "exponential": [
        {"reliability": low, "r_max": high}
        for low, high in itertools.product(
            ((0.5, 0.65), (0.65, 0.8)), ((0.9, 0.945), (0.945, 0.99))
        )
    ],
}
_STRUCTURES = 7
_LSHADE_RUNS = 16
_RELIABLE = 0.9
_STRUCTURE = ["form", "size", "structure"]
_UNTIL_STOP = "generations until the stop"
_OUR_SYSTEMS = (
    f"random structures of our own, as the paper's are unpublished, {MONEY}, a first population that "
    "spends the whole budget, and a budget of half the present cost in the exponential case"
)


def _mean_with_interval(gains: "pd.Series") -> dict[str, float]:
    """Gains are skewed, so the interval is by the bootstrap."""
    ends = (gains.iloc[0],) * 2
    if gains.nunique() > 1:
        found = scipy.stats.bootstrap([gains], np.mean, method="percentile", rng=0)
        ends = found.confidence_interval
    return {"average": gains.mean(), "low": ends[0], "high": ends[1]}


class RandomSystems:
    """Making one runs the experiment."""

    def __init__(self, reproduction: Reproduction, forms: list[str]) -> None:
        import pandas as pd

        self._forms = forms
        structures = reproduction.subset(range(_STRUCTURES), 3)
        problems, rows = {}, {}
        for size, form in itertools.product(reproduction.subset(_SIZES), forms):
            situations = list(enumerate(SITUATIONS[form], 1))
            for structure, (number, ranges) in itertools.product(structures, situations):
                situation = f"n = {size}, situation {number}"
                name = f"{form}, {situation}, structure {structure + 1}"
                seed = reproduction.seed + size + 100 * structure
                problem = problems[name] = jaxrel.problems.hybrid_system(size, form, seed, **ranges)
                start = problem.diagram.reliability(problem.reliability)
                rows[name] = form, size, structure, situation, start
        self._systems = pd.DataFrame(rows.values(), list(rows), [*_STRUCTURE, "situation", "start"])
        self._runs = max(math.ceil(reproduction.run_count(RUNS) / len(structures)), 2)
        spread = dataclasses.replace(reproduction, runs=self._runs)
        self._study = spread.study("structures", problems, PAIR, RUNS)
        self._means = self._mean_of("value")
        self._gains = self._gains_by_system()
        self.with_lshade = self._means[self._systems.structure == 0]
        if not reproduction.quick:
            fewer = dataclasses.replace(
                reproduction, runs=min(reproduction.run_count(RUNS), _LSHADE_RUNS)
            )
            first = {name: problems[name] for name in self.with_lshade.index}
            means = fewer.study("structures-lshade", first, LSHADE, RUNS).summary()["mean"]
            self.with_lshade = self.with_lshade.assign(**{"L-SHADE": means.droplevel(1)})

    def _mean_of(self, column: str) -> "pd.DataFrame":
        means = self._study.table.groupby(["problem", "algorithm"])[column].mean().unstack()
        return means.loc[self._systems.index, list(PAIR)].rename_axis(index="system", columns=None)

    def _gains_by_system(self) -> "pd.DataFrame":
        """CIAOA's gain over AOA in percent. The first population is generation 1."""
        import pandas as pd

        return pd.DataFrame(
            {
                measure: 100 * sign * (means["CIAOA"] / means["AOA"] - 1)
                for measure, sign, means in (
                    ("reliability", 1, self._means),
                    ("convergence", -1, self._mean_of("improved_at") + 1),
                    (_UNTIL_STOP, -1, self._mean_of("iterations") + 1),
                )
            }
        )

    def _by_structure(self) -> "pd.DataFrame":
        whole = self._gains.join(self._systems[[*_STRUCTURE, "start"]])
        return whole.groupby(_STRUCTURE).mean().loc[self._forms]

    def _averages(self) -> Iterator[dict[str, object]]:
        by_structure = self._by_structure()
        for measure, form in itertools.product(self._gains, self._forms):
            own = by_structure.loc[form]
            gains = own[measure].round(9)
            yield {
                "gain in": measure,
                "cost": form,
                **_mean_with_interval(gains),
                "median": gains.median(),
                "better": int((gains > 0).sum()),
                "worse": int((gains < 0).sum()),
                "p": statistics.signed_rank(np.zeros(len(gains)), gains.to_numpy()).p,
                f"starting below {_RELIABLE}": gains[own.start < _RELIABLE].mean(),
                "the others": gains[own.start >= _RELIABLE].mean(),
            }

    def _findings(self) -> Iterator[Finding]:
        by_structure = self._by_structure()
        for form, measure in itertools.product(self._forms, ("reliability", "convergence")):
            gains = by_structure.loc[form][measure]
            sizes = {f"n = {size}": (own, 1) for size, own in gains.groupby("size")}
            for item, (own, structures) in (sizes | {"average": (gains, len(_SIZES))}).items():
                yield Finding(
                    form,
                    f"{measure} gain %, {item}",
                    bootstrap(lambda each: each.mean(axis=-1), own, structures),
                    missing="the random systems are unpublished",
                    subject=RIVALS,
                    repeats="it follows from the four sizes" if item == "average" else "",
                )

    def _plot_boxes(self, form: str, column: str) -> "Figure":
        runs = self._study.table[["problem", "algorithm", column]].join(self._systems, on="problem")
        runs = runs[runs.form == form]
        values, words = runs[column], "last iteration with a gain"
        if column == "value":
            values = 100 * (values / runs.problem.map(self._means["AOA"]) - 1)
            words = "reliability above AOA's mean on the same structure, %"
        pooled = runs[["algorithm"]].assign(problem=runs.situation, value=values)

        def boxes(study: StudyData, situation: str, ax: "Axes") -> None:
            jaxrel.plots.boxes(study, situation, ax)
            ax.set(xlabel=words, xscale="linear")
            ax.set_title(f"{situation}: {form} cost", loc="left")

        return jaxrel.plots.sheet(jaxrel.Study(pooled), boxes, columns=len(SITUATIONS[form]))

    def items(self, printed: PrintedTable) -> list[PageItem]:
        by_structure = self._by_structure()
        averages = (
            f"In percent, over {len(by_structure) // len(self._forms)} structures with {self._runs} runs "
            "in each situation. The 95% interval and the signed-rank test's p are over the structures, "
            "and so are the counts. Convergence is the last generation with a gain, so AOA looks quick "
            "where it hardly improves on its first population. The last columns are averages by the "
            "reliability from which a structure starts."
        )
        gains = "The range is that of one structure for each size, which we take the paper to have."
        by_structure = by_structure.rename(lambda number: number + 1, level="structure")
        return [
            plain_table(
                "averages", "The average gain of CIAOA over AOA", averages, list(self._averages())
            ),
            verdict_table(
                "table 1", "Table 1: gains on random systems", gains, printed, self._findings()
            ),
            plain_table(
                "structures",
                "The gains on each structure",
                "Averaged over the situations, in percent.",
                by_structure,
            ),
            "Each panel below pools the runs on all structures of its size. A box that is only a line has "
            "mostly equal runs: under power cost, both methods make most systems perfect at once.",
            *(
                lazy_picture(f"{form} {name}", self._plot_boxes, form, column)
                for form in self._forms
                for name, column in (("reliability", "value"), ("convergence", "improved_at"))
            ),
        ]

    def claims(self, printed: PrintedTable) -> list[Claim]:
        averages = {(row["gain in"], row["cost"]): row for row in self._averages()}

        def theirs(measure: str) -> str:
            return ", ".join(
                f"{printed[form][f'{measure} gain %, average']}% under {form} cost"
                for form in self._forms
            )

        def ours(measure: str) -> str:
            pattern = "{average:,.1f}% ({low:,.1f} to {high:,.1f}, p = {p:.1g})"
            return ", ".join(pattern.format(**averages[measure, form]) for form in self._forms)

        start = self._systems.start
        return [
            Claim(
                f"CIAOA finds more reliable systems than AOA, by {theirs('reliability')} (Table 1).",
                f"With 95% intervals, we find {ours('reliability')}. The systems start at reliabilities "
                f"from {start.min():.1g} to {start.max():.4g}, and the gain depends on that.",
                _OUR_SYSTEMS,
            ),
            Claim(
                f"It converges sooner, by {theirs('convergence')} (Table 1).",
                f"By the last generation with a gain, we find {ours('convergence')}, where a negative gain "
                f"means later. By the {_UNTIL_STOP}, we find {ours(_UNTIL_STOP)}.",
                "those same choices, and our two measures of convergence, as the paper defines none",
            ),
        ]

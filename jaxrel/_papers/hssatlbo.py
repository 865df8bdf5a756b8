"""Kundu, Deepmala and Jain (2022): HSSATLBO on redundancy allocation."""

from collections.abc import Iterable

import jaxrel
from jaxrel import plots
from jaxrel._papers import claims, hssatlbo_claims, hssatlbo_rounding, verdicts
from jaxrel._papers import hssatlbo_findings as findings
from jaxrel._papers.exhibits import DIAGRAM, Exhibit
from jaxrel._papers.hssatlbo_findings import PROPOSED, RUNS, UNROUNDED
from jaxrel._papers.reproduction import (
    Reproduction,
    Sections,
    frames_of,
    lazy_picture,
    plain_table,
    summary_table,
)
from jaxrel._papers.verdicts import Finding, verdict_table
from jaxrel._reports.tables import ReportTable
from jaxrel._study.comparisons import wilcoxon_table
from jaxrel.plots._sheet import PanelPlot

TITLE = "HSSATLBO: Kundu, Deepmala and Jain (2022)"
SETTINGS = (
    "Population 100, 300 iterations, 30 runs. The paper does not say how it handles constraints, and "
    "we rank feasible points first. No code was published. We chose our reading of HSSATLBO from about "
    "100 for its fit to these tables, so agreement with them is no independent evidence. It stores "
    "integers rounded. In the tables of figures its rivals do not, and they are our own versions."
)
_INPUT = "It is input, which the catalogue's rrap problems hold."
_QUOTED = "The rows for other methods are quoted from other work."
EXHIBITS = (
    Exhibit("Tables 1-4", "The data of the problems", remark=_INPUT),
    Exhibit("Table 5", "Earlier methods", remark="It is a list of other work."),
    Exhibit(
        "Tables 6-9",
        "Best designs, and gains on earlier ones",
        "table best, table improvement, designs",
        _QUOTED,
    ),
    Exhibit("Tables 10-11", "Best designs with whole numbers only", "table best, designs", _QUOTED),
    Exhibit("Tables 12-16", "Best designs of the salp swarms", "table variants, designs"),
    Exhibit("Table 17", "Means and ranks by PSP", "table 17"),
    Exhibit("Table 18", "Diversity and exploration", "table 18"),
    Exhibit("Table 19", "Statistics and ranks of eight optimisers", "table 19"),
    Exhibit("Table 20", "The same of the salp swarms", "table 20"),
    Exhibit("Tables 21-22", "Wilcoxon's test", "table 21, table 22, exact tests*"),
    Exhibit("Tables 23-24", "Multiple comparisons", "table 23, table 24, kruskal-wallis*"),
    Exhibit("Figs. 1-3", "The method, a population and the systems", remark=DIAGRAM),
    Exhibit("Fig. 4", "Convergence of eight optimisers", "convergence rivals"),
    Exhibit("Fig. 5", "Convergence of the salp swarms", "convergence salps"),
    Exhibit("Fig. 6", "Ranks by PSP", "psp ranks"),
    Exhibit("Fig. 7", "Diversity", "diversity"),
    Exhibit("Fig. 8", "Exploration against exploitation", "exploration"),
    Exhibit(
        "Fig. 9",
        "Boxes and multiple comparisons of eight optimisers",
        "boxes rivals, comparisons rivals",
    ),
    Exhibit("Fig. 10", "The same of the salp swarms", "boxes salps, comparisons salps"),
)
_PROBLEMS = ("series", "bridge", "series-parallel-paper", "overspeed", "convex", "mixed-15")
_LARGE = tuple(f"large-{size}" for size in (36, 38, 40, 42, 50))
_RIVALS = ("SSA", "TLBO", "ABC", "NNA", "HHO", "SMA", "SCA")
_VARIANTS = ("SSA", "LSSA", "CSSA", "GSSA")
_PSP = ((0.05, 0.95), (0.1, 0.9), (0.2, 0.9), (0.3, 0.9), (0.4, 0.9))
_USUAL_PSP = "PSP 0.3 to 0.9"
# What HSSATLBO spends on average: 100 + 300·100·(2 - the mean PSP).
_LSHADE = {"L-SHADE": {"name": "lshade", "evaluations": 43_700}}
_COPIED_ROW = {"SSA": "it is a copy of Table 24's row, which ranks five groups and not eight"}
_PLOTS: dict[str, PanelPlot] = {
    "convergence": plots.convergence,
    "boxes": plots.boxes,
    "comparisons": plots.multiple_comparisons,
}


def _run(
    reproduction: Reproduction,
    name: str,
    problems: Iterable[str],
    algorithms: dict[str, dict[str, object]],
    diversity: bool = False,
) -> jaxrel.Study:
    sized = {label: stated | {"population": 100} for label, stated in algorithms.items()}
    return reproduction.study(
        name,
        {problem: f"rrap/{problem}" for problem in problems},
        sized if diversity else sized | _LSHADE,
        RUNS,
        iterations=300,
        diversity=diversity,
    )


def _named(*names: str) -> dict[str, dict[str, object]]:
    return {name: {"name": name} for name in names}


def _tests(study: jaxrel.Study, field: str) -> list[ReportTable]:
    return [
        plain_table(
            f"exact tests {field}",
            f"The exact signed-rank test against the {field}",
            "The outcome is HSSATLBO's, with Holm's correction within each problem.",
            wilcoxon_table(study, PROPOSED),
        ),
        plain_table(
            f"kruskal-wallis {field}",
            f"The Kruskal-Wallis test against the {field}, with multiple comparisons",
            "How far each mean rank is behind HSSATLBO's, with simultaneous 95% limits.",
            study.kruskal(PROPOSED),
        ),
    ]


def reproduce(reproduction: Reproduction) -> Sections:
    import pandas as pd

    problems = reproduction.subset(_PROBLEMS)
    rivals, variants = reproduction.subset(_RIVALS), reproduction.subset(_VARIANTS)
    ranges: dict[str, dict[str, object]] = {
        f"PSP {low} to {high}": {"name": PROPOSED, "psp_min": low, "psp_max": high}
        for low, high in _PSP
    }
    psp_labels = {PROPOSED if label == _USUAL_PSP else label: label for label in ranges}
    del ranges[_USUAL_PSP]
    # Measuring diversity doubles the cost of a run, so only those of Table 18 do it.
    unrounded = {UNROUNDED: {"name": PROPOSED, "round_integers": False}}
    measured = _run(reproduction, "salps", problems, _named(PROPOSED, *variants) | unrounded, True)
    algorithms = _named(PROPOSED, *rivals) | ranges | hssatlbo_rounding.rounded_rivals(rivals)
    main = _run(reproduction, "rivals", problems, algorithms)
    large = [] if reproduction.quick else [_run(reproduction, "large", _LARGE, _named(PROPOSED))]
    with_lshade = [study.select(None, [PROPOSED, "L-SHADE"]) for study in (main, *large)]

    compared = main.select(None, [PROPOSED, *rivals])
    salps = measured.select(None, [PROPOSED, *variants])
    psp = main.select(None, list(psp_labels))
    every_rounding = pd.concat([main.table, measured.select(None, UNROUNDED).table])
    rounding = hssatlbo_rounding.RoundingComparison(jaxrel.Study(every_rounding), rivals)
    printed = verdicts.load_printed("hssatlbo")

    def table(
        key: str, title: str, note: str, found: Iterable[Finding], *earlier: str
    ) -> ReportTable:
        found = findings.marking_repeats(found, [printed[other] for other in earlier])
        return verdict_table(f"table {key}", title, note, printed[key], found)

    wins = (
        "The paper has HSSATLBO win every comparison. Where it loses here, there is no range. These "
        "p-values are from the normal approximation, as the printed ones are."
    )
    ranks = "HSSATLBO's mean rank less the other's. Positive favours HSSATLBO."
    fields = {"rivals": compared, "salps": salps}
    sections: Sections = {
        "Treated alike": rounding.tables(),
        "Best designs": [
            table(
                "best",
                "Tables 6-11: best values and slacks",
                "A slack is that of the printed design, in our model.",
                findings.best_values_and_slacks(with_lshade, printed["designs"]),
            ),
            table(
                "improvement",
                "Tables 6-9: improvement over published values",
                "The maximum possible improvement, in percent.",
                findings.improvement(main, printed["published"]),
            ),
            table(
                "variants",
                "Tables 12-16: the variants of SSA",
                "Cells that are illegible in our copy are left out.",
                findings.variants(salps, variants),
            ),
            plain_table(
                "designs",
                "Our best designs",
                "",
                list(findings.best_designs([*with_lshade, salps.select(None, variants)])),
                ["reliability"],
            ),
        ],
        "Sensitivity and diversity": [
            table(
                "17",
                "Table 17: means and ranks for each range of PSP",
                "",
                findings.sensitivity(psp, psp_labels),
            ),
            lazy_picture("psp ranks", plots.ranks, jaxrel.Study(psp.table.replace(psp_labels))),
            table(
                "18",
                "Table 18: diversity and exploration",
                "Exploration is in percent.",
                findings.diversity(measured),
            ),
            lazy_picture("diversity", plots.sheet, salps, plots.diversity),
            lazy_picture(
                "exploration", plots.sheet, salps.select(None, PROPOSED), plots.exploration
            ),
        ],
        "Statistics": [
            table(
                "19",
                "Table 19: against other optimisers",
                "",
                findings.summary_statistics(compared, compared.algorithms),
                "best",
                "variants",
            ),
            table(
                "20",
                "Table 20: against the variants of SSA",
                "",
                findings.summary_statistics(salps, salps.algorithms),
                "variants",
                "19",
            ),
            table(
                "21",
                "Table 21: Wilcoxon p-values, other optimisers",
                wins,
                findings.wilcoxon(compared, rivals),
            ),
            table(
                "22",
                "Table 22: Wilcoxon p-values, variants",
                wins,
                findings.wilcoxon(salps, variants),
                "21",
            ),
            table(
                "23",
                "Table 23: multiple comparisons, other optimisers",
                ranks,
                findings.multiple_comparisons(compared, rivals, _COPIED_ROW),
            ),
            table(
                "24",
                "Table 24: multiple comparisons, variants",
                ranks,
                findings.multiple_comparisons(salps, variants, {}),
            ),
            *(test for field, study in fields.items() for test in _tests(study, field)),
            *(
                lazy_picture(f"{kind} {field}", plots.sheet, study, plot)
                for field, study in fields.items()
                for kind, plot in _PLOTS.items()
            ),
        ],
        "Which method to use": [
            summary_table(
                f"l-shade {number}",
                "HSSATLBO beside L-SHADE" + (", large systems" if number else ""),
                "At equal evaluations. jaxrel.allocate solves all of these outright.",
                study,
            )
            for number, study in enumerate(with_lshade)
        ],
    }
    opening = hssatlbo_claims.opening(frames_of(sections), compared, measured, psp, rounding)
    return {claims.HEADING: opening} | sections

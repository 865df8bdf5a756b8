"""Ling et al. (2025): SL-COA on benchmark functions, design problems and FORM."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy

import jaxrel
from jaxrel._optimize.planning import as_problem
from jaxrel._papers import slcoa_claims, slcoa_history, slcoa_reliability, verdicts
from jaxrel._papers.exhibits import DIAGRAM, Exhibit
from jaxrel._papers.reproduction import (
    Reproduction,
    Sections,
    evaluations_of,
    frames_of,
    lazy_picture,
    plain_table,
    run_values,
    summary_table,
)
from jaxrel._papers.slcoa_variants import (
    PROPOSED,
    TREE_SEED,
    VARIANTS,
    CoaVariant,
    in_both_variants,
)
from jaxrel._papers.verdicts import (
    RIVALS,
    Finding,
    PrintedTables,
    Statistic,
    bootstrap,
    bootstrap_each,
    single_run,
)
from jaxrel._reports.page import PageItem
from jaxrel._study.algorithm_entries import AlgorithmItem

TITLE = "SL-COA: Ling et al. (2025)"
SETTINGS = (
    "Population 30, 1,000 iterations and 50 runs, but for Table 1. The paper gives no dimension for "
    "CEC2017, and 30 is our choice. Its text and reference name TSA as the tree-seed algorithm, but "
    "it lists the tunicate swarm's parameters. We run both, and TSA alone means the tunicates. No code "
    "was published, so every experiment runs two readings: slcoa builds on the code of COA's authors, "
    "and slcoa-printed follows the article's equations. The counts hold the figures of both."
)
_INPUT = "It is input, which we use."
EXHIBITS = (
    Exhibit("Table 1", "The learning factor", "table 1, table 1 printed"),
    Exhibit("Tables 2-3", "The CEC2017 functions, and the parameters", remark=_INPUT),
    Exhibit(
        "Table 4",
        "Ranks on CEC2017",
        "table 4*, cec2017",
        "We leave out its unexplained column FORM.",
    ),
    Exhibit("Tables 5-8", "Designs and their costs", "designs*"),
    Exhibit("Tables 9-11, 13", "Reliability of the mathematical examples", "reliability*, choices"),
    Exhibit("Table 12", "The variables of Example 4", remark=_INPUT),
    Exhibit("Table 14", "Accuracy against calls", "table 14*, accuracy*"),
    Exhibit("Tables 15-16", "Reliability of the engineering examples", "reliability*"),
    Exhibit("Figs. 1-5", "Standard normal space, and flowcharts", remark=DIAGRAM),
    Exhibit("Fig. 6", "Search histories", "history *"),
    Exhibit("Fig. 7", "Convergence on CEC2017", "cec2017 convergence"),
    Exhibit("Fig. 8", "Boxes on CEC2017", "cec2017 boxes"),
    Exhibit("Figs. 9-12", "The four design problems", remark=DIAGRAM),
    Exhibit("Fig. 13", "Convergence on those", "design convergence"),
    Exhibit("Fig. 14", "Convergence of Example 1", "convergence of example 1"),
    Exhibit("Fig. 15", "Convergence of Examples 2 to 4", "convergence of examples 2 to 4"),
    Exhibit("Figs. 16-17", "The cylinder and the bracket", remark=DIAGRAM),
    Exhibit("Fig. 18", "Convergence of those two", "convergence of the engineering examples"),
    Exhibit(
        "Appendix", "Results on each CEC2017 function", "cec2017", "Our copy of the paper lacks it."
    ),
)
_RUNS = 50
_POPULATION = 30
_ITERATIONS = 1000
_FACTORS = (2.5, 2, 1.5, 1, 0.5, 0.01)
_METHODS = {
    "SL-COA": "slcoa",
    "COA": "coa",
    "WOA": "woa",
    "OOA": "ooa",
    "RIME": "rime",
    "MVO": "mvo",
    "TSA": "tunicate",
    TREE_SEED: "tree-seed",
}
_DESIGNS = {
    "spring": "Eq. 30",
    "welded-beam": "Eq. 29",
    "welded-beam-j4": "Eq. 29, and l²/4 in J",
    "three-bar-truss": "Eq. 31",
    "pressure-vessel": "Eq. 32",
}
_OTHER_READING = "the other reading's table has it"
_STATISTICS: dict[str, Statistic] = {
    "mean": lambda runs: runs.mean(axis=-1),
    "worst": lambda runs: runs.max(axis=-1),
    "cov": lambda runs: runs.std(axis=-1, ddof=1) / np.abs(runs.mean(axis=-1)),
}


def _lshade(population: int, iterations: int) -> dict[str, AlgorithmItem]:
    return {
        "L-SHADE": {
            "name": "lshade",
            "evaluations": evaluations_of("slcoa", population, iterations),
            "population": 100,
        }
    }


def _schwefel_study(reproduction: Reproduction) -> jaxrel.Study:
    names = {PROPOSED: "slcoa"} if reproduction.quick else {PROPOSED: "slcoa", "COA": "coa"}
    methods: dict[str, AlgorithmItem] = {**in_both_variants(names)}
    methods |= {
        variant.label(f"c = {c}"): {"name": variant.algorithm, "c_min": c, "c_max": c}
        for variant in VARIANTS
        for c in _FACTORS
    }
    if not reproduction.quick:
        methods |= _lshade(20, 50)
    options = {"dim": 100, "population": 20, "iterations": 50, "bias": True}
    return reproduction.study("learning-factor", "classic/f8", methods, _RUNS, **options)


def _learning_factor(study: jaxrel.Study, variant: CoaVariant) -> Iterator[Finding]:
    least = study.problems.best_known.iloc[0]
    for name in (PROPOSED, *(f"c = {c}" for c in _FACTORS), "COA"):
        if variant.label(name) not in study.algorithms:
            continue
        runs = run_values(study, "classic/f8", variant.label(name))
        estimates = {
            what: bootstrap(statistic, runs, _RUNS) for what, statistic in _STATISTICS.items()
        }
        estimates["cov"] = estimates["cov"]._replace(low=max(estimates["cov"].low, 0))
        for what, estimate in ({"best": verdicts.best_of(runs, _RUNS, least)} | estimates).items():
            finding = Finding(
                name,
                what,
                estimate,
                correction="Eq. 28 is Schwefel 2.26",
                subject=variant.subject(name),
            )
            if (name, what) == ("COA", "mean"):
                finding = finding._replace(
                    erratum="50 runs with these extremes have a mean above -41,382"
                )
            elif name == "COA" and variant.suffix:
                finding = finding._replace(repeats=_OTHER_READING)
            yield finding if what == "cov" else finding._replace(optimum=least, beats=-1)


def _table_1(study: jaxrel.Study, printed: PrintedTables) -> list[PageItem]:
    title, setting = "Table 1: the learning factor", "100 variables, population 20, 50 iterations."
    note = "The median error. The optimum lies on the diagonal, and no longer does once the axes are mirrored."
    return [
        *(
            variant.verdict_table(
                "table 1", title, setting, printed["1"], _learning_factor(study, variant)
            )
            for variant in VARIANTS
        ),
        plain_table("shifted", "The same function, shifted and mirrored", note, study.bias()),
    ]


def _ranks(
    study: jaxrel.Study, names: list[str], variant: CoaVariant, choice: str = ""
) -> Iterator[Finding]:
    def mean_ranks(runs: np.ndarray) -> np.ndarray:
        return scipy.stats.rankdata(runs.mean(axis=-1), axis=-1).mean(axis=-2)

    labels = list(map(variant.label, names))
    runs = [
        [run_values(study, problem, label) for label in labels] for problem in study.problems.index
    ]
    statistics: dict[str, Statistic] = {
        "mean rank": mean_ranks,
        "total rank": lambda runs: scipy.stats.rankdata(mean_ranks(runs), axis=-1),
    }
    lacking = "the dimension, and an eighth method"
    for what, statistic in statistics.items():
        for name, estimate in zip(names, bootstrap_each(statistic, runs, _RUNS), strict=True):
            repeats = "it follows from the mean ranks" if what == "total rank" else ""
            yield Finding(
                name.partition(", ")[0],
                what,
                estimate,
                missing=lacking,
                subject=RIVALS,
                repeats=repeats or (_OTHER_READING if variant.suffix else ""),
                choice=choice,
            )


def _ranks_with_each_tsa(
    study: jaxrel.Study, names: list[str], variant: CoaVariant
) -> Iterator[Finding]:
    yield from _ranks(study, [name for name in names if name != TREE_SEED], variant)
    if TREE_SEED in names:
        yield from _ranks(
            study, [name for name in names if name != "TSA"], variant, "with tree-seed"
        )


def _all_methods(reproduction: Reproduction, methods: dict[str, str]) -> dict[str, AlgorithmItem]:
    return in_both_variants(methods) | (
        {} if reproduction.quick else _lshade(_POPULATION, _ITERATIONS)
    )


def _cec2017_study(reproduction: Reproduction, methods: dict[str, str]) -> jaxrel.Study:
    problems = {f"F{number}": f"cec2017/f{number}" for number in reproduction.subset(range(3, 31))}
    options = {"dim": 30, "population": _POPULATION, "iterations": _ITERATIONS}
    return reproduction.study(
        "cec2017", problems, _all_methods(reproduction, methods), _RUNS, **options
    )


def _cec2017(
    study: jaxrel.Study, methods: dict[str, str], printed: PrintedTables
) -> list[PageItem]:
    title = "Table 4: ranks on CEC2017"
    note = "Ranks by the mean value, among seven. The paper ranks eight, with an unexplained column called FORM."
    equal = (
        "L-SHADE, from a population of 100, has the evaluations of SL-COA. WOA, RIME, MVO and TSA have "
        "40% of them, and tree-seed 240%."
    )
    return [
        *(
            variant.verdict_table(
                "table 4",
                title,
                note,
                printed["4"],
                _ranks_with_each_tsa(study, list(methods), variant),
            )
            for variant in VARIANTS
        ),
        plain_table(
            "cec2017 ranks",
            "Mean ranks of both readings, with L-SHADE",
            equal,
            study.ranks().mean().sort_values().rename("mean rank").to_frame(),
        ),
        *(
            []
            if len(study.problems) < 2
            else [lazy_picture("critical difference", jaxrel.plots.critical_difference, study)]
        ),
        summary_table("cec2017", "Every function", "", study),
        lazy_picture("cec2017 convergence", jaxrel.plots.sheet, study),
        lazy_picture("cec2017 boxes", jaxrel.plots.sheet, study, jaxrel.plots.boxes),
    ]


def _design_findings(
    study: jaxrel.Study, problem: str, name: str, variant: CoaVariant
) -> Iterator[Finding]:
    """The cost, and then each variable."""
    method, _, choice = name.partition(", ")
    # Its welded beams fit l²/4, so they may lie below the optimum of the printed l²/12.
    misfits = problem == "welded-beam"
    cost = Finding(
        problem,
        f"{method} cost",
        single_run(run_values(study, problem, variant.label(name))),
        correction=_DESIGNS[problem],
        missing="the budget, and how constraints are handled",
        subject=variant.subject(name),
        repeats="welded-beam-j4 has it" if misfits else "",
        choice=choice,
    )
    yield cost._replace(optimum=study.problems.best_known[problem], beats=0 if misfits else -1)
    variables = as_problem(f"design/{problem}").variable_names
    assert variables is not None
    for variable, values in zip(
        variables, study.points(problem, variant.label(name)).T, strict=True
    ):
        yield cost._replace(
            item=f"{method} {variable}",
            estimate=single_run(values),
            repeats="the cost counts this design",
        )


def _designs(
    reproduction: Reproduction, methods: dict[str, str], printed: PrintedTables
) -> list[PageItem]:
    problems = {name: f"design/{name}" for name in reproduction.subset(_DESIGNS)}
    options = {"population": _POPULATION, "iterations": _ITERATIONS}
    study = reproduction.study(
        "designs", problems, _all_methods(reproduction, methods), _RUNS, **options
    )

    def findings(variant: CoaVariant) -> Iterator[Finding]:
        for problem, name in itertools.product(problems, variant.labels(methods)):
            yield from _design_findings(study, problem, name, variant)

    title = "Tables 5-8: each design and its cost"
    note = "The paper prints one design for each method, taken here as one run at the settings of CEC2017."
    return [
        *(
            variant.verdict_table("designs", title, note, printed["5-8"], findings(variant))
            for variant in VARIANTS
        ),
        summary_table("design summary", "Every method, with L-SHADE", "", study),
        lazy_picture("design convergence", jaxrel.plots.sheet, study),
    ]


def reproduce(reproduction: Reproduction) -> Sections:
    printed = verdicts.load_printed("slcoa")
    methods = dict(reproduction.subset(_METHODS.items()))
    on_cec2017 = dict(reproduction.subset(_METHODS.items(), 2))
    jaxrel.problems.get("cec2017/f3")  # if its data are not installed, say so before any work
    schwefel, cec2017 = _schwefel_study(reproduction), _cec2017_study(reproduction, on_cec2017)
    sections: Sections = {
        "The learning factor": _table_1(schwefel, printed),
        "Design problems": _designs(reproduction, methods, printed),
        "Reliability": slcoa_reliability.reproduce(
            reproduction, dict(reproduction.subset((_METHODS | {"PSO": "pso"}).items())), printed
        ),
        "CEC2017": _cec2017(cec2017, on_cec2017, printed),
        "Search history": slcoa_history.reproduce(reproduction),
    }
    return slcoa_claims.opening(frames_of(sections), schwefel, cec2017) | sections

"""Ling et al. (2025): SL-COA on benchmark functions, design problems and FORM."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

import jaxrel
from jaxrel._papers import slcoa_claims, slcoa_history, slcoa_reliability, verdicts
from jaxrel._papers.reproduction import (
    Reproduction,
    Sections,
    column,
    drawn,
    evaluations_of,
    frames_of,
    plain_table,
    summary_table,
)
from jaxrel._papers.slcoa_readings import OURS, READINGS, Reading, both
from jaxrel._papers.verdicts import RIVALS, Finding, Measurement, one_run, resampled
from jaxrel._study.report import pictures_by_problem

TITLE = "SL-COA: Ling et al. (2025)"
SETTINGS = (
    "Population 30, 1,000 iterations and 50 runs, but for Table 1. The paper gives no dimension for "
    "CEC2017, and 30 is our choice. TSA is the tunicate swarm, whose parameters it lists. No code "
    "was published, so every experiment runs two readings: slcoa builds on the code of COA's authors, "
    "and slcoa-printed follows the article's equations. The counts hold the figures of both."
)
_RUNS, _POPULATION, _ITERATIONS = 50, 30, 1000
_FACTORS = (2.5, 2, 1.5, 1, 0.5, 0.01)
_METHODS = {
    "SL-COA": "slcoa",
    "COA": "coa",
    "WOA": "woa",
    "OOA": "ooa",
    "RIME": "rime",
    "MVO": "mvo",
    "TSA": "tunicate",
}
_DESIGNS = {
    "spring": "Eq. 30",
    "welded-beam": "Eq. 29",
    "welded-beam-j4": "Eq. 29, and l²/4 in J",
    "three-bar-truss": "Eq. 31",
    "pressure-vessel": "Eq. 32",
}
_STATISTICS = {
    "mean": lambda runs: runs.mean(axis=-1),
    "worst": lambda runs: runs.max(axis=-1),
    "cov": lambda runs: runs.std(axis=-1, ddof=1) / np.abs(runs.mean(axis=-1)),
}


def _lshade(population: int, iterations: int) -> dict[str, Any]:
    return {
        "L-SHADE": {
            "name": "lshade",
            "evaluations": evaluations_of("slcoa", population, iterations),
            "population": 100,
        }
    }


def _schwefel(reproduction: Reproduction) -> jaxrel.Study:
    methods: dict[str, Any] = both({OURS: "slcoa"} | ({} if reproduction.quick else {"COA": "coa"}))
    methods |= {
        reading.label(f"c = {c}"): {"name": reading.algorithm, "c_min": c, "c_max": c}
        for reading in READINGS
        for c in _FACTORS
    }
    methods |= {} if reproduction.quick else _lshade(20, 50)
    options = {"dim": 100, "population": 20, "iterations": 50, "bias": True}
    return reproduction.study("learning-factor", "classic/f8", methods, _RUNS, **options)


def _learning_factor(study: jaxrel.Study, reading: Reading) -> Iterator[Finding]:
    least = study.problems.best_known.iloc[0]
    for name in (OURS, *(f"c = {c}" for c in _FACTORS), "COA"):
        if reading.label(name) not in study.algorithms:
            continue
        runs = column(study, "classic/f8", reading.label(name))
        estimates = {
            what: resampled(statistic, runs, _RUNS) for what, statistic in _STATISTICS.items()
        }
        estimates["cov"] = estimates["cov"]._replace(low=max(estimates["cov"].low, 0))
        for what, estimate in ({"best": verdicts.best_of(runs, _RUNS, least)} | estimates).items():
            finding = Finding(
                name,
                what,
                estimate,
                correction="Eq. 28 is Schwefel 2.26",
                subject=reading.subject(name),
            )
            yield finding if what == "cov" else finding._replace(optimum=least, beats=-1)


def _table_1(study: jaxrel.Study, printed: dict[str, Any]) -> list[Any]:
    title, setting = "Table 1: the learning factor", "100 variables, population 20, 50 iterations."
    note = "The median error. The optimum lies on the diagonal, and no longer does once the axes are mirrored."
    return [
        *(
            own.judged("table 1", title, setting, printed["1"], _learning_factor(study, own))
            for own in READINGS
        ),
        plain_table("shifted", "The same function, shifted and mirrored", note, study.bias()),
    ]


def _ranks(study: jaxrel.Study, names: list[str], reading: Reading) -> Iterator[Finding]:
    def mean_ranks(runs: np.ndarray) -> np.ndarray:
        return scipy.stats.rankdata(runs.mean(axis=-1), axis=-1).mean(axis=-2)

    labels = list(map(reading.label, names))
    runs = [[column(study, problem, label) for label in labels] for problem in study.problems.index]
    statistics = {
        "mean rank": mean_ranks,
        "total rank": lambda runs: scipy.stats.rankdata(mean_ranks(runs), axis=-1),
    }
    lacking = "the dimension, and an eighth method"
    for what, statistic in statistics.items():
        for name, estimate in zip(
            names, np.transpose(resampled(statistic, runs, _RUNS)), strict=True
        ):
            yield Finding(name, what, Measurement(*estimate), missing=lacking, subject=RIVALS)


def _everyone(reproduction: Reproduction, methods: dict[str, str]) -> dict[str, Any]:
    return both(methods) | ({} if reproduction.quick else _lshade(_POPULATION, _ITERATIONS))


def _suite(
    reproduction: Reproduction, methods: dict[str, Any], printed: dict[str, Any]
) -> list[Any]:
    problems = {f"F{number}": f"cec2017/f{number}" for number in reproduction.some(range(3, 31))}
    options = {"dim": 30, "population": _POPULATION, "iterations": _ITERATIONS}
    study = reproduction.study(
        "cec2017", problems, _everyone(reproduction, methods), _RUNS, **options
    )
    title = "Table 4: ranks on CEC2017"
    note = "Ranks by the mean value, among seven. The paper ranks eight, with an unexplained column called FORM."
    equal = "L-SHADE, from a population of 100, has the evaluations of SL-COA. WOA, RIME, MVO and TSA have 40% of them."
    return [
        *(
            own.judged("table 4", title, note, printed["4"], _ranks(study, list(methods), own))
            for own in READINGS
        ),
        plain_table(
            "cec2017 ranks",
            "Mean ranks of both readings, with L-SHADE",
            equal,
            study.ranks().mean().sort_values().rename("mean rank").to_frame(),
        ),
        *(
            []
            if reproduction.quick
            else [drawn("critical difference", jaxrel.plots.critical_difference, study)]
        ),
        summary_table("cec2017", "Every function", "", study),
        *pictures_by_problem(study, "convergence", "boxes"),
    ]


def _designs(
    reproduction: Reproduction, methods: dict[str, Any], printed: dict[str, Any]
) -> list[Any]:
    problems = {name: f"design/{name}" for name in reproduction.some(_DESIGNS)}
    options = {"population": _POPULATION, "iterations": _ITERATIONS}
    study = reproduction.study(
        "designs", problems, _everyone(reproduction, methods), _RUNS, **options
    )

    def findings(reading: Reading) -> Iterator[Finding]:
        for problem, name in itertools.product(problems, reading.labels(methods)):
            runs, least = (
                column(study, problem, reading.label(name)),
                study.problems.best_known[problem],
            )
            finding = Finding(problem, name, one_run(runs), least, -1, _DESIGNS[problem])
            # Its welded beams fit l²/4, so they may lie below the optimum of the printed l²/12.
            yield finding._replace(
                missing="the budget, and how constraints are handled",
                subject=reading.subject(name),
                beats=0 if problem == "welded-beam" else -1,
            )

    title = "Tables 5-8: the cost of each design"
    note = "The paper prints one design for each method, taken here as one run at the settings of CEC2017."
    return [
        *(own.judged("designs", title, note, printed["5-8"], findings(own)) for own in READINGS),
        summary_table("design summary", "Every method, with L-SHADE", "", study),
        *pictures_by_problem(study, "convergence"),
    ]


def reproduce(reproduction: Reproduction) -> Sections:
    printed, methods = verdicts.printed("slcoa"), dict(reproduction.some(_METHODS.items()))
    jaxrel.problems.get("cec2017/f3")  # if its data are not installed, say so before any work
    sections = {
        "The learning factor": _table_1(_schwefel(reproduction), printed),
        "Design problems": _designs(reproduction, methods, printed),
        "Reliability": slcoa_reliability.reproduce(
            reproduction, dict(reproduction.some((_METHODS | {"PSO": "pso"}).items())), printed
        ),
        "CEC2017": _suite(reproduction, methods, printed),
        "Search history": slcoa_history.reproduce(reproduction),
    }
    return slcoa_claims.opening(frames_of(sections)) | sections

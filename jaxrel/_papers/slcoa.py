"""Ling et al. (2025): SL-COA on benchmark functions, design problems and FORM."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

import jaxrel
from jaxrel._papers import slcoa_history, slcoa_reliability, verdicts
from jaxrel._papers.reproduction import (
    Reproduction,
    Sections,
    column,
    drawn,
    evaluations_of,
    plain_table,
    summary_table,
)
from jaxrel._papers.verdicts import Finding, Measurement, judged, one_run, resampled
from jaxrel._study.report import pictures

TITLE = "SL-COA: Ling et al. (2025)"
SETTINGS = (
    "Population 30, 1,000 iterations and 50 runs, but for Table 1. The paper gives no dimension for "
    "CEC2017, and 30 is our choice. TSA is the tunicate swarm, whose parameters it lists."
)
_RUNS, _POPULATION, _ITERATIONS = 50, 30, 1000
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


def _learning_factor(reproduction: Reproduction, printed: dict[str, Any]) -> list[Any]:
    fixed = {
        f"c = {c}": {"name": "slcoa", "c_min": c, "c_max": c} for c in (2.5, 2, 1.5, 1, 0.5, 0.01)
    }
    methods = {"SL-COA": "slcoa", **fixed} | (
        {} if reproduction.quick else {"COA": "coa", **_lshade(20, 50)}
    )
    study = reproduction.study(
        "learning-factor",
        "classic/f8",
        methods,
        _RUNS,
        dim=100,
        population=20,
        iterations=50,
        bias=True,
    )
    least = study.problems.best_known.iloc[0]
    findings = []
    for name in methods:
        runs = column(study, "classic/f8", name)
        estimates = {
            what: resampled(statistic, runs, _RUNS) for what, statistic in _STATISTICS.items()
        }
        estimates["cov"] = estimates["cov"]._replace(low=max(estimates["cov"].low, 0))
        for what, estimate in ({"best": verdicts.best_of(runs, _RUNS, least)} | estimates).items():
            finding = Finding(name, what, estimate, correction="Eq. 28 is Schwefel 2.26")
            findings.append(finding if what == "cov" else finding._replace(optimum=least, beats=-1))
    note = "The median error. The optimum lies on the diagonal, and no longer does once the axes are mirrored."
    return [
        judged(
            "table 1",
            "Table 1: the learning factor",
            "100 variables, population 20, 50 iterations.",
            printed["1"],
            findings,
        ),
        plain_table("shifted", "The same function, shifted and mirrored", note, study.bias()),
    ]


def _ranks(study: jaxrel.Study, names: list[str]) -> Iterator[Finding]:
    def mean_ranks(runs: np.ndarray) -> np.ndarray:
        return scipy.stats.rankdata(runs.mean(axis=-1), axis=-1).mean(axis=-2)

    runs = [[column(study, problem, name) for name in names] for problem in study.problems.index]
    statistics = {
        "mean rank": mean_ranks,
        "total rank": lambda runs: scipy.stats.rankdata(mean_ranks(runs), axis=-1),
    }
    for what, statistic in statistics.items():
        for name, estimate in zip(
            names, np.transpose(resampled(statistic, runs, _RUNS)), strict=True
        ):
            yield Finding(
                name, what, Measurement(*estimate), missing="the dimension, and an eighth method"
            )


def _suite(
    reproduction: Reproduction, methods: dict[str, Any], printed: dict[str, Any]
) -> list[Any]:
    problems = {f"F{number}": f"cec2017/f{number}" for number in reproduction.some(range(3, 31))}
    everyone = methods | ({} if reproduction.quick else _lshade(_POPULATION, _ITERATIONS))
    study = reproduction.study(
        "cec2017", problems, everyone, _RUNS, dim=30, population=_POPULATION, iterations=_ITERATIONS
    )
    note = "Ranks by the mean value, among seven. The paper ranks eight, with an unexplained column called FORM."
    equal = "L-SHADE, from a population of 100, has the evaluations of SL-COA. WOA, RIME, MVO and TSA have 40% of them."
    return [
        judged(
            "table 4", "Table 4: ranks on CEC2017", note, printed["4"], _ranks(study, list(methods))
        ),
        plain_table(
            "cec2017 ranks",
            "Mean ranks, with L-SHADE",
            equal,
            study.ranks().mean().sort_values().rename("mean rank").to_frame(),
        ),
        *(
            []
            if reproduction.quick
            else [drawn("critical difference", jaxrel.plots.critical_difference, study)]
        ),
        summary_table("cec2017", "Every function", "", study),
        *pictures(study, "convergence", "boxes"),
    ]


def _designs(
    reproduction: Reproduction, methods: dict[str, Any], printed: dict[str, Any]
) -> list[Any]:
    problems = {name: f"design/{name}" for name in reproduction.some(_DESIGNS)}
    everyone = methods | ({} if reproduction.quick else _lshade(_POPULATION, _ITERATIONS))
    study = reproduction.study(
        "designs", problems, everyone, _RUNS, population=_POPULATION, iterations=_ITERATIONS
    )
    findings = [
        Finding(
            problem,
            name,
            one_run(column(study, problem, name)),
            study.problems.best_known[problem],
            -1,
            _DESIGNS[problem],
        )
        for problem in problems
        for name in methods
    ]
    note = "The paper prints one design for each method, taken here as one run at the settings of CEC2017."
    return [
        judged("designs", "Tables 5-8: the cost of each design", note, printed["5-8"], findings),
        summary_table("design summary", "Every method, with L-SHADE", "", study),
        *pictures(study, "convergence"),
    ]


def reproduce(reproduction: Reproduction) -> Sections:
    printed, methods = verdicts.printed("slcoa"), dict(reproduction.some(_METHODS.items()))
    jaxrel.problems.get("cec2017/f3")  # if its data are not installed, say so before any work
    return {
        "The learning factor": _learning_factor(reproduction, printed),
        "Design problems": _designs(reproduction, methods, printed),
        "Reliability": slcoa_reliability.reproduce(
            reproduction, dict(reproduction.some((_METHODS | {"PSO": "pso"}).items())), printed
        ),
        "CEC2017": _suite(reproduction, methods, printed),
        "Search history": slcoa_history.reproduce(reproduction),
    }

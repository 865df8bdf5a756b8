"""The reliability examples of Ling et al. (2025), Tables 9 to 16."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrel._papers import design_points
from jaxrel._papers.design_points import truth
from jaxrel._papers.reproduction import Reproduction, drawn, plain_table
from jaxrel._papers.verdicts import Finding, exact, judged, one_run
from jaxrel.plots._canvas import canvas, finish, style

_CASES = (
    "slcoa_1_1",
    "slcoa_1_2",
    "slcoa_2",
    "slcoa_3",
    "slcoa_4",
    "slcoa_cylinder",
    "slcoa_bracket",
)
_CORRECTIONS = {"slcoa_2": "x1² + 4", "slcoa_bracket": "the mean of x3 is 30"}
_MISSING = {
    "slcoa_3": "the variables",
    "slcoa_4": "the interval of y",
    "slcoa_cylinder": "the strength",
}
_UNSTATED = "the penalty and the population"
_GRADIENTS = {"HL-RF": "hlrf", "conjugate HL-RF": "conjugate", "finite step length": "fsl"}
_CALLS = (40, 80, 100, 10**3, 10**4, 10**5, 10**6, 10**7)
_RUNS, _RUNS_OF_MILLIONS, _AMPLE = 50, 4, 6000
# The printed calls are multiples of 10, which suggests the population.
_PAPERS = {"population": 10, "paper_penalty": True, "polish": False}


def _finding(
    name: str, item: str, estimate: Any, true: float = np.nan, unstated: str = ""
) -> Finding:
    missing = _MISSING.get(name, unstated)
    return Finding(
        name, item, estimate, true, correction=_CORRECTIONS.get(name, ""), missing=missing
    )


def _examples(
    reproduction: Reproduction, names: list[str], found: dict[Any, Any], optimisers: Any
) -> Iterator[Finding]:
    sampled = design_points.monte_carlo(reproduction, names)
    for name, sqp in zip(
        names, reproduction.kept([(design_points.by_sqp, name) for name in names]), strict=True
    ):
        yield _finding(name, "MCS index", sampled[name][1], truth(name)[2])
        yield _finding(name, "SQP index", exact(float(sqp["beta"]), 1e-6), truth(name)[0])
        yield _finding(
            name, "SQP calls", exact(float(sqp["calls"])), unstated="the solver's settings"
        )
        for label in optimisers:
            runs = found[name, f"{label}, hasty"]
            yield _finding(
                name, f"{label} index", one_run(runs["reached"]), truth(name)[0], _UNSTATED
            )
            yield _finding(name, f"{label} calls", one_run(runs["evaluations"]), unstated=_UNSTATED)


def _accuracy(errors: dict[str, list[float]], calls: list[int]) -> Any:
    ax = canvas(None, 7)
    for index, (name, values) in enumerate(errors.items()):
        ax.loglog(
            calls, np.maximum(values, 1e-12), marker="o", markersize=3, label=name, **style(index)
        )
    ax.set(xlabel="calls", ylabel="median distance from the true index")
    ax.legend(frameon=False)
    return finish(ax, "SL-COA: accuracy against calls")


def reproduce(
    reproduction: Reproduction, optimisers: dict[str, str], printed: dict[str, Any]
) -> list[Any]:
    names, runs, calls = (
        reproduction.some(_CASES, 2),
        reproduction.count(_RUNS),
        reproduction.some(_CALLS, 5),
    )
    hasty = _PAPERS | {"runs": runs, "iterations": 1000, "paper_stop": True}
    ample = _PAPERS | {"runs": runs, "evaluations": _AMPLE, "paper_penalty": False}
    methods: dict[str, Any] = {
        label: (method, {}) for label, method in reproduction.some(_GRADIENTS.items())
    }
    methods |= {label: (method, ample) for label, method in optimisers.items()}
    methods |= {} if reproduction.quick else {"L-SHADE": ("lshade", ample | {"population": None})}
    patient = list(methods)
    methods |= {f"{label}, hasty": (method, hasty) for label, method in optimisers.items()}
    found = design_points.searched(reproduction, names, methods)
    budgets = {
        f"{count:,} calls": (
            "slcoa",
            _PAPERS
            | {
                "evaluations": count,
                "runs": runs if count < 10**6 else min(runs, _RUNS_OF_MILLIONS),
            },
        )
        for count in calls
    }
    longer = design_points.searched(reproduction, names[:5], budgets)
    accuracy = [
        _finding(name, label, one_run(longer[name, label]["reached"]), truth(name)[0], _UNSTATED)
        for name in names[:5]
        for label in budgets
    ]
    errors = {
        name: [np.median(abs(longer[name, b]["reached"] - truth(name)[0])) for b in budgets]
        for name in names[:5]
    }
    rows = [
        {
            "method": label,
            **{
                name: float(
                    one_run(np.abs(np.ravel(found[name, label]["beta"]) - truth(name)[0])).value
                )
                for name in names
            },
        }
        for label in patient
    ]
    stop = (
        "The optimisers use the paper's penalty and stopping rule, with our guess of a population of "
        "10 and a factor of 1,000. MCS has 1e7 samples, and its true value is the generalised index."
    )
    sound = f"The optimisers get {_AMPLE:,} calls, the sound penalty and no polish. inf means no index was found."
    return [
        judged(
            "reliability",
            "Tables 9-11, 13, 15 and 16: the reliability examples",
            stop,
            printed["reliability"],
            _examples(reproduction, names, found, optimisers),
        ),
        judged(
            "table 14",
            "Table 14: accuracy against calls",
            f"From a million calls on there are at most {_RUNS_OF_MILLIONS} runs.",
            printed["14"],
            accuracy,
        ),
        drawn("accuracy", _accuracy, errors, calls),
        plain_table("index errors", "The median distance from the true FORM index", sound, rows),
    ]

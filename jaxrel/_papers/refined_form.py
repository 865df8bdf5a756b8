"""Keshtegar et al. (2023): FORM by particle swarm and harmony search."""

from typing import TYPE_CHECKING, Any

import numpy as np

import jaxrel
from jaxrel._papers import claims, design_points
from jaxrel._papers.claims import Claim
from jaxrel._papers.design_points import limit_state, truth
from jaxrel._papers.reproduction import Reproduction, Sections, lazy_picture, plain_table
from jaxrel._papers.verdicts import Finding, TextMeasurement, verdict_table
from jaxrel.plots._canvas import finish, ranked_bars

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLE = "Refined FORM: Keshtegar et al. (2023)"
SETTINGS = (
    "We have only one page of this paper, with no results, so this is our own experiment. PSO has that "
    "page's c1 = c2 = 2 and inertia from 0.9 to 0.4. The penalty, the speed limit and harmony search's "
    "settings are ours. Each optimiser gets 3,000 calls for each variable, 16 runs and no polish."
)
_REPEATED = "structural/slcoa_2"  # at the worst value of its interval it is rp53
_RUNS = 16
_CLOSE = 0.01
_OPTIMISERS = {"PSO": "pso", "harmony search": "hs", "L-SHADE": "lshade"}
_GRADIENTS = {
    "improved HL-RF": "ihlrf",
    "HL-RF": "hlrf",
    "conjugate, our variant": "conjugate",
    "conjugate, as printed": "conjugate-printed",
    "finite step": "fsl",
}


def _plot_solved(solved: dict[str, float], count: int) -> "Figure":
    ax = ranked_bars(None, list(solved), list(solved.values()))
    ax.set_xlabel(f"cases solved, of {count}, in a run on average")
    return finish(ax, f"Within {_CLOSE} of the true index")


def reproduce(reproduction: Reproduction) -> Sections:
    names = [
        name.removeprefix("structural/")
        for name in jaxrel.problems.names()
        if name.startswith("structural/") and name != _REPEATED
    ]
    names = reproduction.subset(names, 3)
    options = {"runs": reproduction.run_count(_RUNS), "polish": False}
    methods: dict[str, design_points.FormCall] = {
        label: (name, options) for label, name in reproduction.subset(_OPTIMISERS.items(), 2)
    }
    methods |= {label: (name, {}) for label, name in reproduction.subset(_GRADIENTS.items())}
    found = design_points.run_form(reproduction, names, methods)
    errors = {
        (name, label): np.abs(runs["beta"] - truth(name).beta)
        for (name, label), runs in found.items()
    }
    shares = {
        label: [float(np.mean(errors[name, label] < _CLOSE)) for name in names] for label in methods
    }
    totals: list[dict[str, Any]] = [
        {
            "method": label,
            "solved": sum(shares[label]),
            "wrong": sum(np.mean(errors[name, label] >= _CLOSE) for name in names),
            "no answer": sum(np.mean(np.isnan(errors[name, label])) for name in names),
            "median calls": np.median([np.median(found[name, label]["calls"]) for name in names]),
        }
        for label in methods
    ]
    cases = {
        "case": [f"{name}*" if limit_state(name).caveat else name for name in names],
        "true index": [truth(name).beta for name in names],
    }
    nothing = Finding("all", "results", TextMeasurement("", set()), missing="we have only one page")
    share = "* marks corrected or assumed data. A gradient method makes one run."
    solved = {row["method"]: row["solved"] for row in totals}
    calls = {row["method"]: row["median calls"] for row in totals}
    best = max((name for name in _GRADIENTS if name in solved), key=solved.__getitem__)
    claim = Claim(
        "Particle swarm and harmony search can find the design point without gradients.",
        f"Of {len(names)} limit states, a run of PSO solves {solved['PSO']:.3g} and one of harmony search "
        f"{solved['harmony search']:.3g}, at a median of {calls['PSO']:,.0f} calls. The best gradient "
        f"method solves {solved[best]:.3g}, at {calls[best]:,.0f}.",
        "an experiment of our own, as the page that we have holds no results",
    )
    return {
        claims.HEADING: [
            claims.claims_table(claim),
            lazy_picture("solved", _plot_solved, solved, len(names)),
        ],
        "The paper": [
            verdict_table(
                "paper", "The paper's results", "", {"all": {"results": "none"}}, [nothing]
            )
        ],
        "Our experiment": [
            plain_table(
                "totals",
                f"Our experiment: {len(names)} limit states",
                f"Cases in a run, on average. Solved is within {_CLOSE} of the true index.",
                totals,
            ),
            plain_table("cases", "The share of runs that solve each case", share, cases | shares),
        ],
    }

"""Keshtegar et al. (2023): FORM by particle swarm and harmony search."""

from typing import TYPE_CHECKING, Any

import numpy as np

import jaxrel
from jaxrel._papers import claims, design_points
from jaxrel._papers.claims import Claim
from jaxrel._papers.design_points import limit_state, truth
from jaxrel._papers.exhibits import Exhibit
from jaxrel._papers.reproduction import Reproduction, Sections, lazy_picture, plain_table
from jaxrel._papers.verdicts import Finding, TextMeasurement, verdict_table
from jaxrel.algorithms import Algorithm, HarmonySearch, PSOPaper
from jaxrel.plots._canvas import finish, ranked_bars

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLE = "Refined FORM: Keshtegar et al. (2023)"
SETTINGS = (
    "We have only one page of this paper, with no results, so this is our own experiment. PSO has that "
    "page's c1 = c2 = 2, inertia from 0.9 to 0.4 and first speeds within a tenth of a deviation. The page "
    "may mean that limit for all speeds, so we run that too, and otherwise limit them to a tenth of the "
    "box. Its penalty factor is illegible. So that is ours, as are the box of 12 standard deviations and "
    "harmony search's settings. Each optimiser gets 3,000 calls for each variable, 16 runs and no polish."
)
EXHIBITS = (
    Exhibit(
        "All",
        "Unknown",
        remark="The one page that we have holds no table or figure, and cites none.",
    ),
)
_REPEATED = "structural/slcoa_2"  # at the worst value of its interval it is rp53
_RUNS = 16
_CLOSE = 0.01
_RADIUS = 12.0
_SLOW_PSO, _FINE_HARMONY = "PSO, all speeds within σ/10", "harmony search, bandwidth σ/40"
# Their speeds and bandwidths are in widths of the box.
_OPTIMISERS: dict[str, str | Algorithm] = {
    "PSO": PSOPaper(),
    _SLOW_PSO: PSOPaper(max_speed=0.1 / (2 * _RADIUS)),
    "harmony search": "hs",
    _FINE_HARMONY: HarmonySearch(bandwidth=0.025 / (2 * _RADIUS)),
    "L-SHADE": "lshade",
}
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
    options = {"runs": reproduction.run_count(_RUNS), "polish": False, "radius": _RADIUS}
    methods: dict[str, design_points.FormCall] = {
        label: (name, options) for label, name in reproduction.subset(_OPTIMISERS.items(), 4)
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
        f"Of {len(names)} limit states, a run of PSO solves {solved['PSO']:.3g}, or {solved[_SLOW_PSO]:.3g} if "
        f"all its speeds are within σ/10. One of harmony search solves {solved['harmony search']:.3g} with a "
        f"bandwidth of 0.24σ, and {solved[_FINE_HARMONY]:.3g} with σ/40. They take a median of "
        f"{calls['PSO']:,.0f} calls. The best gradient method solves {solved[best]:.3g}, at {calls[best]:,.0f}.",
        "an experiment of our own, as the page that we have holds no results, with our penalty, budget and box",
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

"""Zhang, Wang, She and Li: FORM by the beetle swarm."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

import jaxrel
from jaxrel._papers import claims, design_points, verdicts
from jaxrel._papers.claims import Claim
from jaxrel._papers.design_points import FormCall, limit_state, truth
from jaxrel._papers.exhibits import DIAGRAM, Exhibit
from jaxrel._papers.reproduction import (
    Arrays,
    Reproduction,
    Sections,
    evaluations_of,
    lazy_picture,
    plain_table,
)
from jaxrel._papers.verdicts import DATA, Finding, PrintedTables, single_run, verdict_table
from jaxrel._reports.page import PageItem
from jaxrel.algorithms import Algorithm, BSOPaper
from jaxrel.plots._canvas import canvas, finish
from jaxrel.plots._structural import distances_of, draw_distances

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLE = "Beetle swarm FORM: Zhang, Wang, She and Li"
SETTINGS = (
    "200 beetles, 100 iterations, c1 = c2 = 0.5 and no polish. Its example fixes the inertia at 0.8, "
    "while its Eq. 7 lets it fall from 0.9 to 0.4, and we run both. The paper makes one run, and we make "
    "100. It gives no weight λ, step δ, antenna, penalty or box, so those are our defaults. The box "
    "reaches 12 standard deviations and scales the speeds, so we run a box of 5 too."
)
EXHIBITS = (
    Exhibit("Table 1", "The numerical example", "example, choices"),
    Exhibit("Fig. 1", "A flowchart", remark=DIAGRAM),
    Exhibit("Fig. 2", "Convergence on the numerical example", "convergence bso_1"),
    Exhibit("Fig. 3", "The beam", remark=DIAGRAM),
    Exhibit("Fig. 4", "Convergence on the beam", "convergence bso_beam"),
)
_UNSTATED = "λ, δ, the penalty and the box"
_RUNS = 100
_SETTLED, _ROUGHLY_SETTLED = 1e-4, 1e-2
_USUAL, _FALLING = "inertia 0.8", "falling inertia"
_INERTIAS = {_USUAL: BSOPaper(), _FALLING: BSOPaper(inertia_max=0.9, inertia_min=0.4)}
_SWARMS: dict[str, FormCall] = {
    label + box: (swarm, {"iterations": 100, "path": True, "radius": radius})
    for box, radius in (("", 12.0), (", box of 5", 5.0))
    for label, swarm in _INERTIAS.items()
}


def _search(
    name: str, method: str | Algorithm, options: dict[str, Any], seed: int
) -> dict[str, ArrayLike]:
    result = jaxrel.form(limit_state(name), method, seed=seed, polish=False, **options)
    assert isinstance(result, jaxrel.FormResult)
    found = {"index": result.beta, "calls": result.calls, **result.design_point}
    return found if result.path is None else found | {"path": distances_of(result)}


def _settling_iterations(runs: Arrays, tolerance: float) -> np.ndarray:
    moving = np.abs(runs["path"] - runs["path"][:, -1:]) > tolerance
    return (moving * (1 + np.arange(moving.shape[1]))).max(axis=1)


def _plot_convergence(name: str, found: dict[tuple[str, str], Arrays]) -> "Figure":
    ax = canvas(None, 7)
    for index, label in enumerate(_INERTIAS):
        path = found[name, label]["path"]
        draw_distances(ax, np.arange(path.shape[1]), path, label, index)
    ax.axhline(truth(name).beta, color="black", linewidth=1, label="the true index")
    ax.set(xlabel="iteration", ylabel="distance of the best point")
    ax.legend(frameon=False)
    return finish(ax, f"{name}: median and quartiles", limit_state(name).caveat)


def _findings(name: str, runs: Arrays, choice: str) -> Iterator[Finding]:
    # The beam's true index is that of our assumed distributions, so it cannot judge the paper's.
    index = np.nan if name == "bso_beam" else truth(name).beta
    missing = f"{_UNSTATED}, and the distributions" if name == "bso_beam" else _UNSTATED

    def finding(item: str, values: ArrayLike, true: float = np.nan, repeats: str = "") -> Finding:
        estimate = single_run(values)
        return Finding(
            name, f"BSO {item}", estimate, true, missing=missing, repeats=repeats, choice=choice
        )

    yield finding("index", runs["index"], index)
    pf, true_pf = scipy.special.ndtr(-runs["index"]), scipy.special.ndtr(-index)
    yield finding("pf", pf, true_pf, "it follows from the index")
    for key in limit_state(name).random_names:
        yield finding(key, runs[key], repeats="the index counts this point")
    yield finding("iterations to converge", _settling_iterations(runs, _SETTLED))


def _claims(
    printed: PrintedTables, found: dict[tuple[str, str], Arrays], sampled: float
) -> list[PageItem]:
    def span(name: str, tolerance: float | None = None) -> str:
        """Of the medians under our choices: the index, or the iterations to settle."""
        every = [found[name, label] for label in _SWARMS]
        if tolerance is None:
            ends = [f"{single_run(runs['index']).value:.4f}" for runs in every]
        else:
            ends = [f"{np.median(_settling_iterations(runs, tolerance)):.0f}" for runs in every]
        return " to ".join(dict.fromkeys([min(ends, key=float), max(ends, key=float)]))

    theirs = printed["example"]["bso_1"]
    stated = [
        Claim(
            "The beetle swarm finds the reliability index of the numerical example (Table 1).",
            f"With either inertia and either box, our runs have a median of {span('bso_1')}. The true FORM "
            f"index is {truth('bso_1').beta:.4f}, and the paper's one run has {theirs['BSO index']}.",
            f"our choice of {_UNSTATED}",
        ),
        Claim(
            f"It converges in {theirs['BSO iterations to converge']} iterations.",
            f"Ours settle within {_SETTLED:g} after {span('bso_1', _SETTLED)}, and within "
            f"{_ROUGHLY_SETTLED:g} after {span('bso_1', _ROUGHLY_SETTLED)}. An iteration takes 600 calls, "
            "though Table 1 gives the iterations as calls.",
            "those choices, and these tolerances, as the paper gives none",
        ),
        Claim(
            "Its index is close to the one from Monte Carlo.",
            f"Our samples give {sampled:.4f}, and the paper's {theirs['MCS index']}.",
            "no choice of ours",
        ),
    ]
    if ("bso_beam", _USUAL) in found:
        stated.append(
            Claim(
                "It also solves a beam (Section 5).",
                f"Our runs have a median of {span('bso_beam')} where the true index is "
                f"{truth('bso_beam').beta:.4f}. The paper's {printed['beam']['bso_beam']['BSO index']} "
                "cannot be checked.",
                "distributions that we assumed, as the paper gives none",
            )
        )
    return [
        claims.claims_table(*stated),
        lazy_picture("convergence bso_1", _plot_convergence, "bso_1", found),
    ]


def reproduce(reproduction: Reproduction) -> Sections:
    printed = verdicts.load_printed("bso")
    names = reproduction.subset(("bso_1", "bso_beam"))
    methods = dict(_SWARMS)
    if not reproduction.quick:
        methods["L-SHADE"] = "lshade", {"evaluations": evaluations_of("bso", 200, 100)}
    run_count = {"runs": reproduction.run_count(_RUNS)}
    jobs = {
        (name, label): (name, method, options | run_count)
        for label, (method, options) in methods.items()
        for name in names
    }
    found = dict(zip(jobs, reproduction.run_cached(_search, list(jobs.values())), strict=True))
    sampled, true = design_points.monte_carlo(reproduction, names[:1])["bso_1"], truth("bso_1")
    by_pf = Finding("bso_1", "MCS pf", sampled.pf, true.pf, subject=DATA)
    findings = [
        Finding(
            "bso_1", "MCS index", sampled.generalised_index, true.generalised_index, subject=DATA
        ),
        by_pf._replace(repeats="it follows from the index"),
    ]
    audit = []
    for name in names:
        findings += _findings(name, found[name, _USUAL], "")
        findings += _findings(name, found[name, _FALLING], _FALLING)
        point = {key: float(text) for key, text in printed["points"][name].items()}
        audit.append(
            {
                "case": name,
                "printed point": ", ".join(f"{k} = {v}" for k, v in point.items()),
                "g there": np.asarray(limit_state(name).g(**point)).item(),
            }
        )
    errors = [
        {
            "case": name,
            "method": label,
            "calls": np.median(found[name, label]["calls"]),
            "median error": single_run(abs(found[name, label]["index"] - truth(name).beta)).value,
        }
        for name in names
        for label in methods
    ]
    note = f"A run has converged once its index stays within {_SETTLED:g} of its last."
    return {
        claims.HEADING: _claims(printed, found, sampled.generalised_index.value),
        "The examples": [
            verdict_table(
                "example", "Table 1: the numerical example", note, printed["example"], findings
            ),
            verdict_table("beam", "Section 5: the beam", "", printed["beam"], findings),
            plain_table(
                "points",
                "The printed design points",
                "At a design point g is 0, and a height is positive.",
                audit,
            ),
            *(
                lazy_picture(f"convergence {name}", _plot_convergence, name, found)
                for name in names[1:]
            ),
        ],
        "Which method to use": [
            plain_table("choices", "The distance from the true index", "At equal calls.", errors)
        ],
    }

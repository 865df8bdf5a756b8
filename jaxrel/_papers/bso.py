"""Zhang, Wang, She and Li: FORM by the beetle swarm."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

import jaxrel
from jaxrel._papers import claims, design_points, verdicts
from jaxrel._papers.claims import Claim
from jaxrel._papers.design_points import limit_state, truth
from jaxrel._papers.reproduction import (
    Arrays,
    Reproduction,
    Sections,
    evaluations_of,
    lazy_picture,
    plain_table,
)
from jaxrel._papers.verdicts import (
    DATA,
    Finding,
    PrintedTables,
    single_run,
    verdict_table,
)
from jaxrel._reports.page import PageItem
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.plots._canvas import canvas, finish, style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLE = "Beetle swarm FORM: Zhang, Wang, She and Li"
SETTINGS = (
    "200 beetles, 100 iterations, inertia 0.8, c1 = c2 = 0.5 and no polish. The paper makes one run, and "
    "we make 100. It gives no weight λ, step δ, antenna or penalty, so those are our defaults."
)
_UNSTATED = "λ, δ and the penalty"
_RUNS = 100
_SETTLED = 1e-4
_METHODS: dict[str, str | Algorithm] = {"BSO": jaxrel.algorithms.BSOPaper(), "L-SHADE": "lshade"}


def _search(name: str, label: str, runs: int, seed: int) -> dict[str, ArrayLike]:
    budget: dict[str, Any] = (
        {"iterations": 100} if label == "BSO" else {"evaluations": evaluations_of("bso", 200, 100)}
    )
    result = jaxrel.form(
        limit_state(name),
        _METHODS[label],
        runs=runs,
        seed=seed,
        polish=False,
        path=label == "BSO",
        **budget,
    )
    assert isinstance(result, jaxrel.FormResult)
    found = {"index": result.beta, "calls": result.calls, **result.design_point}
    if result.path is not None:
        found["path"] = np.linalg.norm(result.path, axis=-1)
    return found


def _plot_convergence(name: str, path: np.ndarray) -> "Figure":
    ax = canvas(None, 7)
    low, middle, high = np.quantile(path, [0.025, 0.5, 0.975], axis=0)
    ax.plot(middle, label="BSO: the median, and 95% of the runs", **style(0))
    ax.fill_between(range(len(middle)), low, high, color=style(0)["color"], alpha=0.2, linewidth=0)
    ax.axhline(truth(name).beta, label="the true index", **style(1))
    ax.set(xlabel="iteration", ylabel="distance of the best point")
    ax.legend(frameon=False)
    return finish(ax, name, limit_state(name).caveat)


def _claims(
    printed: PrintedTables, found: dict[tuple[str, str], Arrays], sampled: float
) -> list[PageItem]:
    theirs = printed["example"]["bso_1"]
    runs = found["bso_1", "BSO"]
    stated = [
        Claim(
            "The beetle swarm finds the reliability index of the numerical example (Table 1).",
            f"Our runs have a median of {single_run(runs['index']).value:.4f}, and the true FORM index is "
            f"{truth('bso_1').beta:.4f}. The paper's one run has {theirs['BSO index']}.",
            f"our choice of {_UNSTATED}",
        ),
        Claim(
            "That index is close to the one from Monte Carlo.",
            f"Our samples give {sampled:.4f}, and the paper's {theirs['MCS index']}.",
            "no choice of ours",
        ),
    ]
    if beam := found.get(("bso_beam", "BSO")):
        stated.append(
            Claim(
                "It also solves a beam (Section 5).",
                f"Our runs have a median of {single_run(beam['index']).value:.4f} where the true index is "
                f"{truth('bso_beam').beta:.4f}. The paper's {printed['beam']['bso_beam']['BSO index']} "
                "cannot be checked.",
                "distributions that we assumed, as the paper gives none",
            )
        )
    return [
        claims.claims_table(*stated),
        lazy_picture("convergence bso_1", _plot_convergence, "bso_1", runs["path"]),
    ]


def reproduce(reproduction: Reproduction) -> Sections:
    printed = verdicts.load_printed("bso")
    names = reproduction.subset(("bso_1", "bso_beam"))
    jobs = [(name, label) for name in names for label in reproduction.subset(_METHODS)]
    run_count = reproduction.run_count(_RUNS)
    answers = reproduction.run_cached(_search, [(name, label, run_count) for name, label in jobs])
    found = dict(zip(jobs, answers, strict=True))
    sampled = design_points.monte_carlo(reproduction, names[:1])["bso_1"]
    findings = [
        Finding("bso_1", "MCS pf", sampled.pf, truth("bso_1").pf, subject=DATA),
        Finding(
            "bso_1",
            "MCS index",
            sampled.generalised_index,
            truth("bso_1").generalised_index,
            subject=DATA,
        ),
    ]
    audit = []
    for name in names:
        runs = found[name, "BSO"]
        # The beam's true index is that of our assumed distributions, so it cannot judge the paper's.
        index = np.nan if name == "bso_beam" else truth(name).beta
        missing = f"{_UNSTATED}, and the distributions" if name == "bso_beam" else _UNSTATED
        metrics = {
            "index": (runs["index"], index),
            "pf": (scipy.special.ndtr(-runs["index"]), scipy.special.ndtr(-index)),
        }
        metrics |= {key: (runs[key], np.nan) for key in limit_state(name).random_names}
        moving = np.abs(runs["path"] - runs["path"][:, -1:]) > _SETTLED
        metrics["iterations to converge"] = (
            (moving * (1 + np.arange(moving.shape[1]))).max(axis=1),
            np.nan,
        )
        findings += [
            Finding(name, f"BSO {key}", single_run(values), true, missing=missing)
            for key, (values, true) in metrics.items()
        ]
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
            "calls": np.median(runs["calls"]),
            "median error": single_run(abs(runs["index"] - truth(name).beta)).value,
        }
        for (name, label), runs in found.items()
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
                lazy_picture(
                    f"convergence {name}", _plot_convergence, name, found[name, "BSO"]["path"]
                )
                for name in names[1:]
            ),
        ],
        "Which method to use": [
            plain_table("errors", "The distance from the true index", "At equal calls.", errors)
        ],
    }

"""The reliability examples of Ling et al. (2025), Tables 9 to 16."""

import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

import jaxrel
from jaxrel._papers import design_points
from jaxrel._papers.design_points import truth
from jaxrel._papers.reproduction import Arrays, Reproduction, lazy_picture, plain_table
from jaxrel._papers.slcoa_variants import CODE, PROPOSED, VARIANTS, CoaVariant, in_both_variants
from jaxrel._papers.verdicts import (
    DATA,
    RIVALS,
    Finding,
    Measurement,
    PrintedTable,
    PrintedTables,
    exact,
    single_run,
)
from jaxrel._reports.page import PageItem
from jaxrel.plots._canvas import canvas, finish, new_figure, style
from jaxrel.plots._sheet import share_legend_and_labels
from jaxrel.plots._structural import draw_distances

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
_UNSTATED = "the penalty, the population and the box"
_GRADIENTS = {
    "HL-RF": "hlrf",
    "conjugate HL-RF, as printed": "conjugate-printed",
    "conjugate HL-RF, our variant": "conjugate",
    "finite step length": "fsl",
}
_CALLS = (40, 80, 100, 10**3, 10**4, 10**5, 10**6, 10**7)
_RUNS = 50
_RUNS_OF_MILLIONS = 4
_AMPLE_CALLS = 6000
# The printed calls are multiples of 10, which suggests the population.
_POPULATION = 10
_PAPER_OPTIONS: dict[str, object] = {
    "population": _POPULATION,
    "radius": 12.0,
    "penalty": 1000.0,
    "paper_penalty": True,
    "polish": False,
}
_OUR_CHOICES = "a population of 10, a box that reaches 12 standard deviations and a fixed penalty factor of 1,000"
# Step 5 updates the penalty, by no stated rule.
_PENALTIES: dict[str, dict[str, object]] = {
    "1,000, fixed": {},
    "10, fixed": {"penalty": 10.0},
    "1, doubling": {"penalty": 1.0, "penalty_growth": 2.0},
    "10, growing tenfold": {"penalty": 10.0, "penalty_growth": 10.0},
}
_RADII = (12.0, 5.0, 3.0)
_POPULATIONS = (_POPULATION, 30)
CHOICES = ["method", "box", "penalty", "population"]
_FIGURES = {
    "convergence of example 1": _CASES[:2],
    "convergence of examples 2 to 4": _CASES[2:5],
    "convergence of the engineering examples": _CASES[5:],
}


def _finding(
    name: str,
    item: str,
    estimate: Measurement,
    subject: str,
    true: float = np.nan,
    unstated: str = "",
) -> Finding:
    # Where we assumed data, our true value cannot judge the paper's.
    return Finding(
        name,
        item,
        estimate,
        optimum=np.nan if name in _MISSING else true,
        correction=_CORRECTIONS.get(name, ""),
        missing=_MISSING.get(name, unstated),
        subject=subject,
    )


def _references(reproduction: Reproduction, names: list[str]) -> Iterator[Finding]:
    sampled = design_points.monte_carlo(reproduction, names)
    solved = reproduction.run_cached(design_points.by_sqp, [(name,) for name in names])
    for name, sqp in zip(names, solved, strict=True):
        yield _finding(
            name, "MCS index", sampled[name].generalised_index, DATA, truth(name).generalised_index
        )
        for item, estimate, true in (
            ("SQP index", exact(float(sqp["beta"]), 1e-6), truth(name).beta),
            ("SQP calls", exact(float(sqp["calls"])), np.nan),
        ):
            yield _finding(name, item, estimate, RIVALS, true, "the solver's settings")


def _examples(
    names: list[str],
    found: dict[tuple[str, str], Arrays],
    optimisers: Iterable[str],
    variant: CoaVariant,
) -> Iterator[Finding]:
    for name, label in itertools.product(names, variant.labels(optimisers)):
        runs = found[name, f"{variant.label(label)}, hasty"]
        subject = variant.subject(label)
        index, calls = single_run(runs["reached"]), single_run(runs["evaluations"])
        method, _, choice = label.partition(", ")
        for finding in (
            _finding(name, f"{method} index", index, subject, truth(name).beta, _UNSTATED),
            _finding(name, f"{method} calls", calls, subject, unstated=_UNSTATED),
        ):
            yield finding._replace(choice=choice)


def _over_our_choices(
    reproduction: Reproduction, names: list[str], hasty: dict[str, object]
) -> PageItem:
    """SL-COA with the paper's form of penalty and its stopping rule, under each choice of ours."""
    grid = itertools.product(
        VARIANTS, _RADII, reproduction.subset(_PENALTIES), reproduction.subset(_POPULATIONS)
    )
    choices = {
        (variant.algorithm, radius, penalty, population): hasty
        | {"radius": radius, "population": population, "path": False}
        | _PENALTIES[penalty]
        for variant, radius, penalty, population in grid
    }
    given = [name for name in names if name not in _MISSING]
    methods = {repr(key): (key[0], options) for key, options in choices.items()}
    found = design_points.run_form(reproduction, given, methods)
    rows = []
    for key in choices:
        own = {name: found[name, repr(key)] for name in given}
        errors = {
            name: np.median(abs(runs["reached"] - truth(name).beta)) for name, runs in own.items()
        }
        calls = np.median([runs["evaluations"] for runs in own.values()])
        rows.append(dict(zip(CHOICES, key, strict=True)) | errors | {"calls": calls})
    note = (
        "The median distance from the true index with the paper's stopping rule, on the examples whose "
        "data are given, and the median calls. The box reaches so many standard deviations. A penalty "
        "that grows does so after each iteration, as our reading of the paper's Step 5."
    )
    return plain_table("choices", "SL-COA over the range of our choices", note, rows)


def _plot_searches(
    found: dict[tuple[str, str], Arrays], names: list[str], optimisers: dict[str, str]
) -> "Figure":
    figure = new_figure(10, 2.6 * len(names) + 1)
    settings = {", hasty": "the paper's penalty and stop", "": "our penalty and 6,000 calls"}
    for place, (name, suffix) in enumerate(itertools.product(names, settings), 1):
        ax = canvas(figure.add_subplot(len(names), 2, place))
        for index, (label, method) in enumerate(optimisers.items()):
            distances = found[name, label + suffix]["distances"]
            cost = float(jaxrel.algorithms.get(method).cost(_POPULATION))
            calls = _POPULATION + cost * np.arange(len(distances))
            draw_distances(ax, calls, distances[None], label, index, band=False)
        ax.axhline(truth(name).beta, color="black", linewidth=1, label="the true index")
        ax.set(xscale="log", xlabel="calls", ylabel="median distance of the best point")
        ax.legend()
        finish(ax, f"{name}, with {settings[suffix]}")
    share_legend_and_labels(figure)
    return figure


def _plot_accuracy(errors: dict[str, list[float]], calls: list[int], algorithm: str) -> "Figure":
    ax = canvas(None, 7)
    for index, (name, values) in enumerate(errors.items()):
        ax.loglog(
            calls, np.maximum(values, 1e-12), marker="o", markersize=3, label=name, **style(index)
        )
    ax.set(xlabel="calls", ylabel="median distance from the true index")
    ax.legend(frameon=False)
    return finish(ax, f"{algorithm}: accuracy against calls")


def _table_14(
    reproduction: Reproduction, names: list[str], printed: PrintedTable, variant: CoaVariant
) -> list[PageItem]:
    runs = reproduction.run_count(_RUNS)
    calls = reproduction.subset(_CALLS, 5)
    budgets = {
        f"{count:,} calls": (
            variant.algorithm,
            _PAPER_OPTIONS
            | {
                "evaluations": count,
                "runs": runs if count < 10**6 else min(runs, _RUNS_OF_MILLIONS),
            },
        )
        for count in calls
    }
    found = design_points.run_form(reproduction, names, budgets)
    reached = {key: own["reached"] for key, own in found.items()}
    findings = [
        _finding(
            name,
            label,
            single_run(reached[name, label]),
            variant.subject(PROPOSED),
            truth(name).beta,
            _UNSTATED,
        )
        for name, label in itertools.product(names, budgets)
    ]
    errors = {
        name: [float(np.median(abs(reached[name, label] - truth(name).beta))) for label in budgets]
        for name in names
    }
    note = (
        f"With {_OUR_CHOICES}. From a million calls on there are at most {_RUNS_OF_MILLIONS} runs."
    )
    return [
        variant.verdict_table(
            "table 14", "Table 14: accuracy against calls", note, printed, findings
        ),
        lazy_picture(f"accuracy{variant.suffix}", _plot_accuracy, errors, calls, variant.algorithm),
    ]


def reproduce(
    reproduction: Reproduction, optimisers: dict[str, str], printed: PrintedTables
) -> list[PageItem]:
    names = reproduction.subset(_CASES, 2)
    runs = reproduction.run_count(_RUNS)
    # Each optimiser runs twice: with the paper's early stop, and with a fixed, ample budget.
    shared = _PAPER_OPTIONS | {"runs": runs, "iterations": 1000, "path": True}
    hasty = shared | {"paper_stop": True}
    ample = shared | {"evaluations": _AMPLE_CALLS, "paper_penalty": False}
    methods: dict[str, design_points.FormCall] = {
        label: (method, {}) for label, method in reproduction.subset(_GRADIENTS.items())
    }
    methods |= {label: (method, ample) for label, method in in_both_variants(optimisers).items()}
    if not reproduction.quick:
        methods["L-SHADE"] = (
            "lshade",
            ample | {"population": None, "iterations": None, "path": False},
        )
    ample_labels = list(methods)
    methods |= {
        f"{label}, hasty": (method, hasty) for label, method in in_both_variants(optimisers).items()
    }
    found = design_points.run_form(reproduction, names, methods)
    rows = [
        {
            "method": label,
            **{
                name: float(
                    single_run(
                        np.abs(np.ravel(found[name, label]["beta"]) - truth(name).beta)
                    ).value
                )
                for name in names
            },
        }
        for label in ample_labels
    ]
    stop = (
        f"The optimisers use the paper's form of penalty and its stopping rule. We chose {_OUR_CHOICES}. "
        "MCS has 1e7 samples, and its true value is the generalised index."
    )
    sound = (
        f"The optimisers get {_AMPLE_CALLS:,} calls, the sound penalty, the same box and no polish. "
        "inf means no index was found."
    )
    title = "Tables 9-11, 13, 15 and 16: the reliability examples"
    items = []
    for variant in VARIANTS:
        findings = list(_references(reproduction, names)) if variant is CODE else []
        findings += _examples(names, found, optimisers, variant)
        findings.sort(key=lambda finding: names.index(finding.case))
        items.append(
            variant.verdict_table("reliability", title, stop, printed["reliability"], findings)
        )
    longer = [_table_14(reproduction, names[:5], printed["14"], variant) for variant in VARIANTS]
    searches = {
        title: [name for name in cases if name in names] for title, cases in _FIGURES.items()
    }
    return [
        *items,
        _over_our_choices(reproduction, names, hasty),
        *(
            lazy_picture(title, _plot_searches, found, cases, in_both_variants(optimisers))
            for title, cases in searches.items()
            if cases
        ),
        *(item for pair in zip(*longer, strict=True) for item in pair),
        plain_table("index errors", "The median distance from the true FORM index", sound, rows),
    ]

"""The page on a limit state, whose sections the page on a design has too."""

import functools
import math
import textwrap
from collections.abc import Iterable, Mapping

import jax
import numpy as np
import pandas as pd

from jaxrel import plots
from jaxrel._reports import inputs
from jaxrel._reports.analysis import Analysis, AnalysisSettings, against_target, agreement
from jaxrel._reports.page import Page, PageItem, Picture, Signatures
from jaxrel._reports.tables import ReportTable
from jaxrel._structural.form_result import FormResult
from jaxrel._structural.modes_result import ModesResult
from jaxrel._structural.probability_result import ProbabilityResult
from jaxrel._version import VERSION
from jaxrel.kernels.checks import InputError
from jaxrel.problems.structural.design import checked_target
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import model_of

_MOST_ROWS = 60
# A mode whose index is this far above the least gets no table of design values.
_NEGLIGIBLE = 4.0
_FACTORS = (
    "A load's factor is its design value over its characteristic value, and a resistance's is the "
    "inverse. The fractile is the probability below the characteristic value. α is positive where a "
    "greater value leads toward failure, and the importances add up to 1."
)


def single_target(beta: float | None, state: LimitState) -> float | None:
    if state.shape:
        raise InputError(f"a report is of one case, and these parameters have shape {state.shape}")
    if beta is not None and (isinstance(beta, Mapping) or np.ndim(beta)):
        raise InputError(f"beta must be one number here, not {beta!r}")
    return None if beta is None else float(checked_target("beta", beta))


def reliability_page(
    analysis: Analysis,
    settings: AnalysisSettings,
    target: float | None,
    fractiles: Mapping[str, float] | None,
    units: Mapping[str, str],
) -> Page:
    state, first, _, sampled = analysis
    opening, alerts = [headline(analysis)], alerts_of(analysis)
    if target is None:
        opening.append("No target index was given.")
    else:
        word, reason = against_target(target, first, sampled)
        (opening if word == "met" else alerts).insert(
            0, f"The target β = {target:g} is {word}: {reason}."
        )
    sections = {
        "Model": inputs.model_section(state, units),
        "Results": [*results_table(analysis), *_mode_table(analysis)],
        **closing_sections(analysis, {}, fractiles, settings.seed, []),
    }
    return Page(
        f"Reliability of {state.name or 'a limit state'}",
        opening + source_line(state),
        alerts,
        dict(sections),
    )


def source_line(state: LimitState) -> list[str]:
    return [f"Source: {state.source}"] if state.source else []


def headline(analysis: Analysis) -> str:
    state, first, _, sampled = analysis
    whole = " of the whole structure" if isinstance(first, ModesResult) else ""
    sentences = [f"FORM found no index{whole}."]
    if not math.isnan(first.beta):
        sentences = [
            f"FORM gives the index β = {first.beta:z.3f}{whole}, and a failure probability of {first.pf:.2e}."
        ]
    if sampled is not None:
        low, high = sampled.interval
        sentences.append(
            f"Sampling gives {sampled.pf:.2e}, between {low:.2e} and {high:.2e} with 95% confidence."
        )
        sentences.append(agreement(first, sampled))
    if state.interval_names:
        sentences.append(f"{', '.join(state.interval_names)} stand at their worst values.")
    return " ".join(sentences)


def _without_caveat(message: str, state: LimitState) -> str:
    return " ".join(message.replace(state.caveat, "").split())


def alerts_of(analysis: Analysis) -> list[str]:
    """What a reader must see first: the model's caveat, and each result that cannot be relied on."""
    doubts = [
        f"{title[0].upper()}{title[1:]}: {_without_caveat(result.message, analysis.state)}"
        for title, result in analysis.results.items()
        if not result.ok
    ]
    return [*filter(None, [analysis.state.caveat]), *doubts]


def results_table(analysis: Analysis) -> list[PageItem]:
    rows = []
    for title, result in analysis.results.items():
        cases = {title: result}
        if isinstance(result, FormResult | ProbabilityResult) and result.best_case is not None:
            cases[f"{title}, best case"] = result.best_case
        for name, case in cases.items():
            interval = (
                "{:.2e} to {:.2e}".format(*case.interval)
                if isinstance(case, ProbabilityResult)
                else ""
            )
            calls = f"{case.calls:,}" if case is result else ""
            rows.append(
                (
                    f"{name} ({case.method})",
                    float(case.beta),
                    _probability(case.pf),
                    interval,
                    calls,
                    case.status,
                )
            )
    frame = pd.DataFrame(
        rows, columns=["method", "index β", "pf", "95% interval", "calls of g", "status"]
    )
    note = "The index of a sampled probability, or of several modes together, is -Φ⁻¹(pf)."
    return [ReportTable("results", "Index and failure probability", note, frame)]


def _probability(value: object) -> str:
    number = float(np.asarray(value))
    return "-" if math.isnan(number) else f"{number:.2e}"


def _mode_table(analysis: Analysis) -> list[PageItem]:
    first = analysis.first
    if not isinstance(first, ModesResult):
        return []
    rows = [
        (name, own.beta_range[0], _probability(own.pf), own.status)
        for name, own in first.modes.items()
    ]
    frame = pd.DataFrame(rows, columns=["mode", "index β", "pf", "status"])
    note = ""
    if len(rows) <= 6:
        frame[[f"ρ {name}" for name in first.modes]] = first.correlation.round(3) + 0
        note = "ρ is the correlation of two modes' tangent planes. "
    if first.bounds is not None and not math.isnan(first.pf):
        note += "FORM's pf of the whole structure lies between {:.2e} and {:.2e}.".format(
            *first.bounds
        )
    return [ReportTable("modes", "Failure modes, by FORM", note.strip(), frame)]


def _design_values(
    name: str, result: FormResult, fractiles: Mapping[str, float] | None
) -> list[PageItem]:
    factors = result.partial_factors(fractiles)
    idle = factors.index[factors["role"] == "none"]
    notes = [_FACTORS, result.importance_note]
    notes += [
        n for n in factors.attrs["notes"] if n not in result.message and "no influence" not in n
    ]
    if len(idle):
        notes.append(f"These have no influence there: {textwrap.shorten(', '.join(idle), 300)}.")
    frame = factors.rename_axis("variable").reset_index()
    frame["α"] = np.asarray(result.alpha).round(4) + 0
    frame["importance"] = np.asarray(result.importance).round(4) + 0
    frame = frame[frame["role"] != "none"]
    if len(frame) > _MOST_ROWS:
        notes.append(f"These are the {_MOST_ROWS} most important of {len(frame):,} variables.")
        frame = frame.nlargest(_MOST_ROWS, "importance")
    title = f"{f'The mode {name}' if name else 'The design point'}, at β = {result.beta:z.3f}"
    table = ReportTable(f"factors {name}", title, " ".join(filter(None, notes)), frame)
    items: list[PageItem] = [table]
    if len(points := result.design_points) > 1:
        others = ", ".join(f"{point.beta:z.3f}" for point in points[1:8])
        items.append(
            f"This is the nearest of {len(points)} design points. The next have the indices {others}."
        )
    items.append(Picture(f"importance {name}", functools.partial(plots.form_importance, result)))
    if result.path is not None and len(result.path) > 1:
        items.append(Picture(f"search {name}", functools.partial(plots.form_convergence, result)))
    return items


def _design_points(analysis: Analysis, fractiles: Mapping[str, float] | None) -> list[PageItem]:
    state = analysis.state
    found = {name: own for name, own in analysis.modes.items() if not math.isnan(own.beta)}
    least = min((float(own.beta) for own in found.values()), default=0)
    shown = {
        name: own
        for name, own in found.items()
        if own.beta < max(least, 3) + _NEGLIGIBLE or own.beta == least
    }
    items: list[PageItem] = []
    for name, own in shown.items():
        items += _design_values(name, own, fractiles)
        if state.interval_names:
            values = ", ".join(
                f"{key} = {own.design_point[key]:z.6g}" for key in state.interval_names
            )
            items.append(f"The worst values of the intervals are {values}.")
    if left_out := [name for name in analysis.modes if name and name not in shown]:
        items.append(
            f"These modes are left out, as they have no design point or a far one: {', '.join(left_out)}."
        )
    is_drawable = state.dim == 2 and not (state.interval_names and len(analysis.modes) > 1)
    if found and is_drawable and not model_of(state).expensive:
        items.append(
            Picture("limit state", functools.partial(plots.limit_state, state, analysis.first))
        )
    return items


def closing_sections(
    analysis: Analysis,
    sampled_modes: Mapping[str, ProbabilityResult],
    fractiles: Mapping[str, float] | None,
    seed: int,
    remarks: Iterable[str],
) -> dict[str, list[PageItem]]:
    state, first, _, sampled = analysis
    check: list[PageItem] = [
        "No sampled check was made, so FORM's probability is an approximation that was not tested."
    ]
    if sampled is not None:
        check = [
            f"The method {sampled.method} made {sampled.calls:,} calls. {agreement(first, sampled)}"
        ]
        drawn = [
            ("", sampled, first),
            *((k, own, analysis.modes[k]) for k, own in sampled_modes.items()),
        ]
        check += [
            Picture(f"sampling {name}", functools.partial(plots.sampling_convergence, own, by_form))
            for name, own, by_form in drawn
            if own.pf > 0
        ]
    messages = {
        f"{title[0].upper()}{title[1:]}": result for title, result in analysis.results.items()
    }
    messages |= {
        f"FORM of {name}": own for name, own in analysis.modes.items() if name and not own.ok
    }
    messages |= {f"Sampled {name}": own for name, own in sampled_modes.items() if not own.ok}
    caveats = [*filter(None, [state.caveat]), *remarks]
    caveats += [
        f"{title}: {_without_caveat(result.message, state)}" for title, result in messages.items()
    ]
    caveats.append(
        "Every figure holds for the model and the distributions as they are stated above."
    )
    return {
        "Design values and partial factors": _design_points(analysis, fractiles),
        "Sampled check": check,
        "Caveats": list(caveats),
        "Record": record(seed),
    }


def record(seed: int) -> list[PageItem]:
    return [
        f"Computed by jaxrel {VERSION} on JAX {jax.__version__}, with the seed {seed}.",
        Signatures(),
    ]

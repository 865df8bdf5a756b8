"""The page on the result of `rbdo` or `inverse_form`."""

import functools
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxrel import plots
from jaxrel._design.result import DesignResult, case_of, problem_of
from jaxrel._design.verifying import Sampling
from jaxrel._reports import inputs
from jaxrel._reports.analysis import Analysis, AnalysisSettings, against_target, index_interval
from jaxrel._reports.page import Listing, Page, PageItem, Picture
from jaxrel._reports.reliability_page import (
    alerts_of,
    closing_sections,
    headline,
    record,
    results_table,
    source_line,
)
from jaxrel._reports.tables import ReportTable
from jaxrel.problems.problem import functions_in


def design_page(
    design: DesignResult,
    settings: AnalysisSettings,
    fractiles: Mapping[str, float] | None,
    units: Mapping[str, str],
) -> Page:
    stated = problem_of(design)
    first_case = case_of(design[(0,) * len(design.shape)])
    title = f"Design of {stated.name or first_case.state.name or 'a structure'}"
    if design.shape:
        return _batch_page(title, design, units)
    case, state = first_case, first_case.state
    check = case.check
    if check is None and settings.sampling != "none":
        sampling = Sampling(settings.sampling, settings.cov, settings.max_calls, design.seed)
        check = sampling.with_whole(
            state, sampling.of_modes(state, case.has_modes, case.form, case.targets)
        )
    sampled_modes = {} if check is None else check.modes
    analysis = Analysis(state, design.form, None, None if check is None else check.whole)
    verdicts = {
        name: against_target(target, case.form[name], sampled_modes.get(name))
        for name, target in zip(case.modes, case.targets, strict=True)
    }
    status, *remarks = design.message.replace(state.caveat, "").strip().split("\n")
    # An optimal design sits on its target, which should then lie inside the interval.
    words = {
        name: "met within the error"
        if v.word == "undecided"
        and case.feasible
        and name in sampled_modes
        and sampled_modes[name].ok
        else v.word
        for name, v in verdicts.items()
    }
    alerts = [] if design.converged else [status]
    alerts += [
        f"The target of {name} is {words[name]}: {v.reason}."
        for name, v in verdicts.items()
        if not words[name].startswith("met")
    ]
    values = ", ".join(
        f"{name} = {x:z.6g} {units.get(name, '')}".strip() for name, x in design.named.items()
    )
    opening = (
        []
        if math.isnan(case.value)
        else [
            f"The design is {values}"
            + (f", at a cost of {case.value:z.6g}." if stated.has_cost else ".")
        ]
    )
    opening += [headline(analysis), *source_line(state)]
    rows = [
        (
            name,
            target,
            index,
            "{:z.3f} to {:z.3f}".format(*index_interval(sampled_modes[name]))
            if name in sampled_modes
            else "not sampled",
            words[name],
        )
        for name, target, index in zip(case.modes, case.targets, case.indices, strict=True)
    ]
    frame = pd.DataFrame(
        rows,
        columns=["mode", "target", "FORM's index", "sampled index, 95% interval", "the target is"],
    )
    note = "Each mode has its own target. The whole structure fails more often than any one mode in series."
    targets = ReportTable("targets", "Index against target", note if case.has_modes else "", frame)
    sections = {
        "Design": [_design_table(design, units), targets, *_statement(design)],
        "Model at the design": inputs.model_section(state, units),
        "Results": results_table(analysis),
        **closing_sections(
            analysis,
            sampled_modes if case.has_modes else {},
            fractiles,
            design.seed,
            [f"Design: {status}", *remarks],
        ),
    }
    return Page(title, opening, alerts + alerts_of(analysis), dict(sections))


def _design_table(design: DesignResult, units: Mapping[str, str]) -> ReportTable:
    problem = problem_of(design).problem
    names = problem.variable_names
    frame = pd.DataFrame({"variable": names, "unit": [units.get(name, "") for name in names]})
    frame = frame.assign(
        value=[f"{x:z.6g}" for x in design.named.values()], lower=problem.lower, upper=problem.upper
    )
    frame["kind"] = [
        "from a list" if k in problem.choices else "whole" if whole else "continuous"
        for k, whole in enumerate(problem.integer)
    ]
    gradients = "exact gradients" if design.exact_gradients else "finite differences"
    note = f"Found by the method {design.method} with {gradients}, in {design.search_calls:,} calls of g."
    return ReportTable(
        "design",
        "Design variables",
        note,
        frame if frame["unit"].any() else frame.drop(columns="unit"),
    )


def _statement(design: DesignResult) -> list[PageItem]:
    """The cost and the ordinary constraints."""
    stated = problem_of(design)
    problem = stated.problem
    functions = [("cost", problem.objective)] if stated.has_cost else []
    functions += [("constraint", part) for part in functions_in(problem.constraints)]
    functions += [("equality", part) for part in functions_in(problem.equalities)]
    texts = [inputs.function_text(function, role) for role, function in functions]
    return (
        ["The cost is minimised, subject to any constraints.", Listing("\n".join(texts))]
        if texts
        else []
    )


def _batch_page(title: str, design: DesignResult, units: Mapping[str, str]) -> Page:
    """Many designs get a table and a curve. One of them gets the whole report."""
    frame = design.to_frame().reset_index(drop=True).rename_axis("case").reset_index()
    shown = [
        c
        for c in frame
        if not c.startswith(("beta.", "target.")) and c not in ("ok", "calls", "feasible")
    ]
    targets = np.asarray(design.targets).reshape(len(frame), -1)
    frame = frame[shown].assign(**{"least index": np.ravel(design.beta)})
    frame.insert(1, "target", [", ".join(dict.fromkeys(f"{t:g}" for t in row)) for row in targets])
    items: list[PageItem] = [
        ReportTable("designs", "Each case's design", "The indices are FORM's.", frame)
    ]
    if len(design.shape) <= 2 and np.ptp(targets.min(axis=1)) and np.any(design.feasible):
        items.insert(0, Picture("cost curve", functools.partial(plots.cost_curve, design)))
    state = design[(0,) * len(design.shape)].state
    sections: dict[str, list[PageItem]] = {
        "Designs": [*items, *_statement(design)],
        "Model in the first case": inputs.model_section(state, units),
        "Caveats": [*design.message.split("\n")],
        "Record": record(design.seed),
    }
    opening = [
        f"{len(frame)} designs by the method {design.method}. The report of a single one has its "
        "design values and its sampled check."
    ]
    alerts = (
        []
        if np.all(design.converged)
        else [f"{np.sum(~design.converged)} of them did not converge to a design. See the caveats."]
    )
    return Page(title, opening + source_line(state), alerts, dict(sections))

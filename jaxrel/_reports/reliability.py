"""`report`: one page on a limit state or on a design, to hand to a client."""

import os
from collections.abc import Mapping
from pathlib import Path

from jaxrel._design.result import DesignResult, problem_of
from jaxrel._reports.analysis import AnalysisSettings
from jaxrel._reports.design_page import design_page
from jaxrel._reports.page import checked_page_path
from jaxrel._reports.reliability_page import reliability_page, single_target
from jaxrel._structural.arguments import as_limit_state
from jaxrel._structural.probability import METHODS
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import entry_point
from jaxrel.problems.structural.fractiles import as_fractiles
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.numbering import random_layout


@entry_point
def report(
    model: LimitState | DesignResult | str,
    path: str | os.PathLike[str],
    *,
    beta: float | None = None,
    method: str = "auto",
    sampling: str = "auto",
    cov: float = 0.02,
    max_calls: int | None = None,
    sorm: bool = False,
    fractiles: Mapping[str, float] | None = None,
    units: Mapping[str, str] | None = None,
    seed: int = 0,
) -> Path:
    """Analyse a limit state, and write one self-contained HTML page that can be printed and signed.

    Args:
        model: A `LimitState`, a catalogue name, or the result of `rbdo` or `inverse_form`. A design
            brings its own targets and FORM, and is sampled here unless it has been checked already.
        path: The file to write.
        beta: The target index that the page judges the structure by.
        method: That of `form`.
        sampling: That of `failure_probability`, or "none".
        cov: The coefficient of variation of the sampled check.
        max_calls: The cap on its calls.
        sorm: Add the second-order probability.
        fractiles: By variable, the probability below its characteristic value.
        units: By variable, a unit to show. Nothing is converted.
        seed: Of the search and the samples.
    """
    file = checked_page_path(path)
    sampling = checks.choose("sampling method", sampling, (*METHODS, "none"))
    settings = AnalysisSettings(
        method,
        sampling,
        cov,
        max_calls,
        checks.flag("sorm", sorm),
        checks.whole_number("seed", seed, 0),
    )
    state = (
        model[(0,) * len(model.shape)].state
        if isinstance(model, DesignResult)
        else as_limit_state(model)
    )
    as_fractiles(fractiles, random_layout(state))
    for name in units or {}:
        known = problem_of(model).problem.variable_names if isinstance(model, DesignResult) else ()
        if name not in (*state.variables, *known):
            raise InputError(f"units names {name!r}, which is no variable")
    if isinstance(model, DesignResult):
        if (beta, method, sorm) != (None, "auto", False):
            raise InputError(
                "a design has its own targets and FORM: leave out beta, method and sorm"
            )
        page = design_page(model, settings, fractiles, units or {})
    else:
        target = single_target(beta, state)
        page = reliability_page(
            settings.analyse(state, path=True), settings, target, fractiles, units or {}
        )
    return page.write_alone(file)

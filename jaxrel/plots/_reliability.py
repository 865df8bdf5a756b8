"""Pictures of a sampled failure probability, and of designs against their targets."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrel._design.result import DesignResult, problem_of
from jaxrel._structural.form_result import FormResult
from jaxrel._structural.modes_result import ModesResult
from jaxrel._structural.probability_result import ProbabilityResult, labels_of
from jaxrel.kernels.checks import InputError
from jaxrel.plots._canvas import COLOURS, canvas, finish, marker, of_model, style, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def sampling_convergence(
    result: ProbabilityResult,
    first_order: FormResult | ModesResult[FormResult] | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """The estimate and its 95% interval against the calls of g, beside FORM's probability if given."""
    if np.ndim(result.pf):
        raise InputError("a picture shows one case, and this result holds an array of them")
    history = result.history
    ax = canvas(ax)
    calls, pf, low, high = (history[name].to_numpy() for name in ("calls", "pf", "low", "high"))
    ax.fill_between(calls, low, high, color=COLOURS[0], alpha=0.2, linewidth=0)
    ax.plot(calls, pf, marker=".", label=f"{result.method}, with its 95% interval", **style(0))
    ax.vlines(calls[-1], low[-1], high[-1], color=COLOURS[0])
    top = 2 * high[-1]
    if first_order is not None and np.isfinite(first_order.pf):
        ax.axhline(float(first_order.pf), label="FORM", linewidth=1.2, **style(1))
        top = max(top, 1.15 * float(first_order.pf))
    if np.isfinite(top) and top > 0:
        ax.set_ylim(0, min(top, 1))
    if calls[-1] > 30 * max(calls[0], 1):
        ax.set_xscale("log")
    else:
        ax.locator_params("x", nbins=5, integer=True)
    ax.ticklabel_format(axis="y", scilimits=(-2, 3))
    ax.set(xlabel="calls of g, with those of the searches", ylabel="failure probability")
    ax.legend(fontsize=8, loc="lower right")
    name, caveat = labels_of(result)
    return finish(ax, of_model("Convergence of sampling", name), caveat)


def cost_curve(result: DesignResult, ax: "Axes | None" = None) -> "Figure":
    """The cost of each feasible design against its target. Each load case has a line."""
    targets = np.asarray(result.targets).min(axis=-1)
    moving = [axis for axis in range(targets.ndim) if np.ptp(targets, axis=axis).any()]
    if not moving:
        raise InputError("this picture needs designs for several targets, as from beta=[3, 3.5, 4]")
    costs = np.where(result.feasible, result.value, np.nan)
    lines = [
        np.moveaxis(a, moving[0], -1).reshape(-1, targets.shape[moving[0]])
        for a in (targets, costs)
    ]
    ax = canvas(ax)
    for index, (beta, cost) in enumerate(zip(*lines, strict=True)):
        order = np.argsort(beta)
        size = 4 if len(beta) <= 30 else 0
        ax.plot(
            beta[order],
            cost[order],
            marker=marker(index),
            markersize=size,
            label=f"case {index}",
            **style(index),
        )
    if len(lines[0]) > 1:
        ax.legend(fontsize=8)
    stated = problem_of(result)
    what = "cost" if stated.has_cost else text(stated.problem.variable_names[0])
    ax.set(xlabel="target index β", ylabel=what)
    missing = int(np.isnan(costs).sum())
    note = (
        f"{missing} of {costs.size} cases have no design that reaches the target."
        if missing
        else ""
    )
    name = stated.name or result[(0,) * targets.ndim].state.name
    return finish(ax, of_model("Design against target", name), note)

"""Pictures of a limit state and of the searches for its design point."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxrel._runtime.runner import take
from jaxrel._structural.arguments import as_limit_state
from jaxrel._structural.form import form
from jaxrel._structural.form_result import FormResult, caveat_of, name_of
from jaxrel._structural.modes_result import ModesResult
from jaxrel._structural.runner import SurfaceRunner
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.structural.surface import Model, ModelParams, Surface
from jaxrel.plots._canvas import COLOURS, canvas, finish, of_model, ranked_bars, style, text
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import model_of
from jaxrel.problems.structural.numbering import bound_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Results = FormResult | ModesResult[FormResult] | Sequence[FormResult]


def _drawable(results: _Results, paths: bool = True, runs: bool = False) -> list[FormResult]:
    """The results as a list, if each is of one mode and one entry, or of a row of ``runs``."""
    if isinstance(results, ModesResult):
        raise InputError("this picture shows one mode: give it result.modes[name]")
    listed = [results] if isinstance(results, FormResult) else list(results)
    if any(np.ndim(result.beta) > runs for result in listed):
        raise InputError("a picture shows one case, and this result holds an array of them")
    if paths and any(result.path is None for result in listed):
        raise InputError("the result holds no path: call form with path=True")
    return listed


def _label(result: FormResult) -> str:
    return f"{result.method}: " + (
        f"β = {result.beta:.5g}" if result.converged else str(result.status)
    )


def form_importance(result: FormResult, ax: "Axes | None" = None) -> "Figure":
    """Each random variable's share at the design point."""
    if np.isnan(_drawable(result, paths=False)[0].beta):
        raise InputError(f"there is no design point to draw. {result.message}")
    colours = np.where(np.asarray(result.alpha) > 0, COLOURS[1], COLOURS[0])
    ax = ranked_bars(ax, list(result.importance.entries()), np.asarray(result.importance), colours)
    ax.set_xlabel("importance (red: raising it harms; blue: raising it helps)")
    dependence = "The variables are dependent, so these are not shares of the variance."
    note = f"{dependence if result.importance_note else ''} {caveat_of(result)}".strip()
    return finish(ax, of_model(f"Importance at β = {result.beta:z.5g}", name_of(result)), note)


def distances_of(result: FormResult) -> np.ndarray:
    """|u| of each iterate, along the last axis. A run that has ended stays at its last."""
    distances = np.linalg.norm(np.asarray(result.path), axis=-1)
    reached = np.where(np.isnan(distances), 0, np.arange(distances.shape[-1]))
    return np.take_along_axis(distances, np.maximum.accumulate(reached, axis=-1), -1)


def draw_distances(
    ax: "Axes", steps: ArrayLike, distances: np.ndarray, name: str, index: int, band: bool = True
) -> None:
    """The median of the runs, which are the rows, in a ``band`` of their quartiles."""
    low, middle, high = np.quantile(distances, [0.25, 0.5, 0.75], axis=0)
    ax.plot(steps, middle, linewidth=1.3, label=name, **style(index))
    if band:
        ax.fill_between(steps, low, high, color=style(index)["color"], alpha=0.2, linewidth=0)


def form_convergence(
    results: FormResult | Sequence[FormResult], ax: "Axes | None" = None
) -> "Figure":
    """The distance of each iterate from the origin, for results found with ``path=True``.

    A result with ``runs`` is drawn as their median, in a band of their quartiles.
    """
    results = _drawable(results, runs=True)
    ax = canvas(ax)
    for index, result in enumerate(results):
        distances = distances_of(result)
        if distances.ndim > 1:
            name = f"{result.method}: median of {len(distances)}"
            draw_distances(ax, np.arange(distances.shape[1]), distances, name, index)
        else:
            ax.plot(
                distances, marker=".", markersize=4, lw=1.2, label=_label(result), **style(index)
            )
    known = [abs(beta) for r in results for beta in np.ravel(r.beta)[np.ravel(r.converged)]]
    if known:
        ax.set_ylim(0, min(ax.get_ylim()[1], 2.5 * max(known) + 0.1))
    if ax.get_xlim()[1] > 60:
        ax.set_xscale("symlog", linthresh=10)
        ax.set_xlim(left=0)
    else:
        ax.locator_params("x", integer=True)
    ax.set(xlabel="iteration", ylabel="distance from the origin, |u|")
    ax.legend(fontsize=8)
    names = {name_of(result) for result in results}
    title = of_model("Convergence of FORM", names.pop() if len(names) == 1 else "")
    return finish(ax, title, caveat_of(results[0]) if results else "")


def _row_of_values(
    model: Model, row: tuple[ModelParams, jax.Array], active: jax.Array
) -> jax.Array:
    params, u = row
    return Surface(model, params).columns(u, active)


@entry_point
def limit_state(
    model: LimitState | str,
    results: _Results = (),
    ax: "Axes | None" = None,
) -> "Figure":
    """The failure domain of two random variables in standard normal space, with search paths.

    The design points are those of the first result, or of `form` if there is none. Intervals stand
    at their worst. A black box is called 1,600 times.
    """
    state = as_limit_state(model)
    if state.dim != 2 or state.shape:
        raise InputError(f"this picture needs one case with 2 random variables, not {state.dim}")
    given = results or form(state)
    first = given[0] if isinstance(given, Sequence) else given
    if isinstance(first, ModesResult):
        if state.interval_names:
            raise InputError("each mode has its own worst intervals: draw state.mode(name)")
        results = _drawable(list(first.modes.values()), paths=False)
        labels = [f"{text(name)}: β = {mode.beta:.5g}" for name, mode in first.modes.items()]
        marked = results
    else:
        results = _drawable(results or (), paths=False)
        labels = [_label(result) for result in results]
        marked = [first]
    fixed = state.replace(**{name: first.design_point[name] for name in state.interval_names})
    traced = model_of(fixed)
    distance = abs(np.nan_to_num(first.beta, nan=3))
    distances = np.nan_to_num(np.abs([float(result.beta) for result in marked]), nan=3)
    furthest = max(distance, distances[distances < 2 * distance + 2].max(initial=0))
    extent = max(1.6 * furthest, furthest + 1.5)
    size = 40 if traced.expensive else 301
    axis = np.linspace(-extent, extent, size)
    grid = np.stack(np.meshgrid(axis, axis), axis=1)
    runner = SurfaceRunner(traced)
    rows = (take(bound_of(fixed), np.zeros(size, int)), grid)
    values = np.ma.masked_invalid(runner.each(_row_of_values, traced, rows))

    ax = canvas(ax, 7.2, 5.2)
    if (values <= 0).any():
        ax.contourf(axis, axis, values, [-np.inf, 0], colors="#F6D5D5")
        ax.fill([], [], color="#F6D5D5", label="failure, g ≤ 0")
    turn = np.linspace(0, 2 * np.pi, 200)
    for index, result in enumerate(results):
        if result.path is not None:
            ax.plot(
                *result.path.T,
                label=labels[index],
                lw=1,
                marker=".",
                markersize=4,
                alpha=0.8,
                **style(index),
            )
    points = [point.u for result in marked for point in result.design_points]
    if points:
        ax.plot(
            distances.min() * np.cos(turn), distances.min() * np.sin(turn), ":", color="grey", lw=1
        )
        ax.plot(*np.transpose(points), "k*", markersize=10, label="design points")
    ax.plot(0, 0, "k+")
    names = ["u₁", "u₂"] if traced.space.rank else [f"u of {text(n)}" for n in state.random_names]
    ax.set(
        xlim=(-extent, extent), ylim=(-extent, extent), xlabel=names[0], ylabel=names[1], aspect=1
    )
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return finish(ax, state.name or "Limit state", state.caveat)

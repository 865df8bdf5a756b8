"""Pictures of studies."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxrel._study.comparisons import indicators_in, resolve_problem
from jaxrel._study.data import (
    StudyData,
    diversity_of_runs,
    first_histories,
    held_at,
    require_one_objective,
)
from jaxrel._study.protocols import SOLVED
from jaxrel._study.statistics import quantiles
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.plots._canvas import canvas, finish, label, marker, style

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS_OF_A_CURVE = 120
_MARKERS_A_LINE = 7
_MOST_RUNS = 4096  # of a cell, from which a curve is drawn
# Errors are drawn no smaller than this share of the best known value, as rounding takes over.
_RESOLUTION = 1e-15


def _runs_on(study: StudyData, problem: str) -> "pd.DataFrame":
    return study.table.loc[
        study.table.problem.to_numpy() == problem, ["algorithm", "value", "feasible"]
    ]


class _ValueAxis:
    """Shows values as errors from the best known one, where no run has beaten it."""

    def __init__(self, study: StudyData, problem: str) -> None:
        about, runs = study.problems.loc[problem], _runs_on(study, problem)
        self.sign = -1 if about.maximize else 1
        self.known = about.best_known
        self.name = indicators_in(study.table).get(problem, "value")
        values = runs.value[runs.feasible]
        errors = self.sign * (values - self.known)
        self.relative = bool(len(errors) and (errors >= -1e-11 * max(abs(self.known), 1)).all())
        self.floor = (
            max(_RESOLUTION * abs(self.known), 1e-300) if self.known else errors[errors > 0].min()
        )
        self.floor = np.nan_to_num(self.floor, nan=_RESOLUTION)
        if "protocol" in study.settings:
            self.floor = SOLVED

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (
            np.maximum(self.sign * (values - self.known), self.floor) if self.relative else values
        )

    def set_scale_and_label(self, ax: "Axes", which: str, drawn: np.ndarray) -> None:
        drawn = np.asarray(drawn)[np.isfinite(drawn)]
        wide = len(drawn) and 0 < 30 * drawn.min() < drawn.max()
        words = f"distance from the best known ({self.known:.10g})" if self.relative else self.name
        ax.set(**{f"{which}scale": "log" if wide else "linear", f"{which}label": words})


class _DiversityCurves(NamedTuple):
    place: int  # of the algorithm in the study
    name: str
    budgets: np.ndarray
    values: np.ndarray  # a row for each run


def _add_line(ax: "Axes", x: ArrayLike, y: ArrayLike, entry: str, index: int) -> None:
    """Draw a line that has this entry in the legend."""
    # Of many points only a few get a marker, and each line's are elsewhere.
    step = max(np.size(x) // _MARKERS_A_LINE, 1)
    marks = {"marker": marker(index), "markersize": 4, "markevery": (3 * index % step, step)}
    ax.plot(x, y, label=entry, gid="algorithm", linewidth=1.4, **style(index)).pop().set(**marks)


def _add_legend(ax: "Axes") -> None:
    lines = [line for line in ax.lines if line.get_gid()]
    # Labels are passed apart, as matplotlib would hide one that begins with an underscore.
    labels = [str(line.get_label()) for line in lines]
    ax.legend(
        lines,
        labels,
        frameon=False,
        handlelength=3.2,
        fontsize=8,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=1 + len(lines) // 22,
    )


def _resample_histories(
    study: StudyData, problem: str, algorithm: str, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """A field of each run's history at common numbers of evaluations. Each entry holds until the next."""
    spent, values = first_histories(study, problem, algorithm, name, _MOST_RUNS)
    budgets = _common_budgets(spent)
    return budgets, held_at(spent, values, budgets)


def _common_budgets(spent: np.ndarray) -> np.ndarray:
    """Numbers of evaluations along the longest run, from where every run has an entry."""
    longest = spent[spent[:, -1].argmax()]
    budgets = np.unique(
        np.quantile(longest, np.linspace(0, 1, _POINTS_OF_A_CURVE), method="nearest")
    )
    return budgets[budgets >= spent[:, 0].max()]


def algorithms_on(study: StudyData, problem: str) -> list[tuple[int, str]]:
    """Those that ran on a problem, each with its index in the study, which sets its colour."""
    present = set(_runs_on(study, problem).algorithm.unique())
    return [(index, name) for index, name in enumerate(study.algorithms) if name in present]


def convergence(study: StudyData, problem: str, ax: "Axes | None" = None) -> "Figure":
    """Each algorithm's median best value against the evaluations, in a band of its quartiles.

    As in the tables, only the runs that end feasible count. The legend says how many do not.
    """
    problem = resolve_problem(study, problem)
    require_one_objective(study, "convergence", problem)
    ax = canvas(ax, 7)
    axis = _ValueAxis(study, problem)
    algorithms = algorithms_on(study, problem)
    drawn = []
    for index, name in algorithms:
        budgets, values = _resample_histories(study, problem, name, "value")
        runs = _runs_on(study, problem)
        infeasible = int((~runs.feasible[runs.algorithm == name]).sum())
        entry = f"{label(name)} ({infeasible} infeasible)" if infeasible else label(name)
        ends_feasible = np.isfinite(values[:, -1])
        values = values[ends_feasible] if ends_feasible.any() else values
        # A run with no feasible point yet counts as the worst.
        costs = quantiles(np.where(np.isnan(values), np.inf, axis.sign * values), [0.25, 0.5, 0.75])
        low, middle, high = axis(axis.sign * np.where(np.isfinite(costs), costs, np.nan))
        _add_line(ax, budgets, middle, entry, index)
        ax.fill_between(
            budgets,
            low,
            high,
            color=style(index)["color"],
            alpha=0.5 / (2 + len(algorithms) / 3),
            linewidth=0,
        )
        drawn.append(middle)
    axis.set_scale_and_label(ax, "y", np.concatenate([[], *drawn]))
    ax.set_xlabel("evaluations")
    ax.locator_params("x", nbins=6)
    _add_legend(ax)
    return finish(ax, f"{problem}: median and quartiles")


def boxes(study: StudyData, problem: str, ax: "Axes | None" = None) -> "Figure":
    """A box plot of each algorithm's feasible results."""
    problem = resolve_problem(study, problem)
    axis = _ValueAxis(study, problem)
    algorithms = algorithms_on(study, problem)
    runs = _runs_on(study, problem)
    ax = canvas(ax, 7, max(4.2, 1.2 + 0.22 * len(algorithms)))
    labels, drawn = [], []
    for place, (index, name) in enumerate(algorithms):
        own = runs[runs.algorithm == name]
        drawn.append(axis(own.value[own.feasible].to_numpy()))
        infeasible = len(own) - len(drawn[-1])
        labels.append(f"{label(name)}\n({infeasible} infeasible)" if infeasible else label(name))
        if len(drawn[-1]):
            ax.boxplot(
                drawn[-1],
                positions=[place],
                widths=0.6,
                orientation="horizontal",
                patch_artist=True,
                whis=1.5 if len(own) <= 200 else (0, 100),  # Many outliers would be a smear.
                manage_ticks=False,
                flierprops={"markersize": 3},
                boxprops={"facecolor": style(index)["color"] + "88"},
                medianprops={"color": "black", "linewidth": 1.5},
            )
    axis.set_scale_and_label(ax, "x", np.concatenate([[], *drawn]))
    ax.set_yticks(range(len(algorithms)), labels, fontsize=9)
    ax.set_ylim(len(algorithms) - 0.4, -0.6)
    return finish(ax, f"{problem}: final results")


def _diversity_curves(study: StudyData, problem: str) -> Iterator[_DiversityCurves]:
    if not study.settings.get("diversity"):
        study.diversity()  # This raises the error that says how to record it.
    for index, name in algorithms_on(study, problem):
        budgets, values = _resample_histories(study, problem, name, "diversity")
        if not np.isnan(values).all():  # An outside optimiser's population cannot be seen.
            yield _DiversityCurves(index, name, budgets, values)


def diversity(study: StudyData, problem: str, ax: "Axes | None" = None) -> "Figure":
    """Each algorithm's mean diversity against the evaluations."""
    problem = resolve_problem(study, problem)
    ax = canvas(ax, 7)
    for index, name, budgets, values in _diversity_curves(study, problem):
        _add_line(ax, budgets, values.mean(axis=0), label(name), index)
    ax.set(xlabel="evaluations", ylabel="mean distance from the median", ylim=(0, None))
    ax.locator_params("x", nbins=6)
    _add_legend(ax)
    return finish(ax, f"{problem}: diversity")


def exploration(study: StudyData, problem: str, ax: "Axes | None" = None) -> "Figure":
    """Each run's diversity as a percentage of its largest, averaged, against the evaluations.

    Exploitation is the rest of 100%. It gets a line too if the study has one algorithm.
    """
    problem = resolve_problem(study, problem)
    ax = canvas(ax, 7)
    curves = list(_diversity_curves(study, problem))
    for index, name, budgets, values in curves:
        peaks = diversity_of_runs(study, problem, name).peak[: len(values), None]
        shares = 100 * (values / peaks).mean(axis=0)
        if len(curves) > 1:
            _add_line(ax, budgets, shares, label(name), index)
        else:
            _add_line(ax, budgets, shares, f"{label(name)}: exploration", 0)
            _add_line(ax, budgets, 100 - shares, f"{label(name)}: exploitation", 1)
    ax.set(xlabel="evaluations", ylabel="exploration, %" if len(curves) > 1 else "%", ylim=(0, 100))
    ax.locator_params("x", nbins=6)
    _add_legend(ax)
    return finish(ax, f"{problem}: exploration")


def recorded(
    study: StudyData, problem: str, ax: "Axes | None" = None, *, name: str | None = None
) -> "Figure":
    """What the study's ``record`` kept of the states, averaged over the runs, against the evaluations.

    Give the ``name`` of one part if their scales differ. A run that has ended keeps its last value.
    """
    problem = resolve_problem(study, problem)
    ax = canvas(ax, 7)
    curves = []
    for _, algorithm in algorithms_on(study, problem):
        parts = study.recorded(problem, algorithm)
        spent = study.history(problem, algorithm).evaluations
        budgets = _common_budgets(spent)
        for part in parts if name is None else [checks.choose("recorded part", name, parts)]:
            if np.isfinite(means := held_at(spent, parts[part], budgets).mean(axis=0)).any():
                curves.append((budgets, means, f"{label(algorithm)}: {label(part)}"))
    for index, curve in enumerate(curves):
        _add_line(ax, *curve, index)
    ax.set(xlabel="evaluations", ylabel="mean over the runs")
    ax.locator_params("x", nbins=6)
    _add_legend(ax)
    return finish(ax, f"{problem}: recorded state")


def sensitivity(
    study: StudyData, parameter: str, problem: str | None = None, ax: "Axes | None" = None
) -> "Figure":
    """The result against a parameter of a grid, with a line for each setting of the other parameters.

    It is the mean rank over the problems. For one ``problem`` it is the median of the feasible runs.
    """
    if parameter not in study.table:
        if not study.parameters:
            raise InputError(
                'the study has no grid. One is given as {"name": "de", "scale": [0.4, 0.8]}'
            )
        parameter = checks.choose("parameter", parameter, study.parameters)
    ax = canvas(ax, 7)
    if problem is None:
        heights, title = study.ranks().dropna().mean(), f"Sensitivity to {parameter}"
        ax.set_ylabel("mean rank (1 is best)")
    else:
        problem = resolve_problem(study, problem)
        axis = _ValueAxis(study, problem)
        heights = study.summary()["median"][problem].transform(axis)
        title = f"{problem}: median against {parameter}"
        axis.set_scale_and_label(ax, "y", heights.to_numpy())
    variants = (
        study.table.drop_duplicates("algorithm").dropna(subset=parameter).sort_values(parameter)
    )
    own_setting = rf"(?<=[( ]){re.escape(parameter.removeprefix('parameter.'))}=[^,)]*(, )?"
    lines = variants.algorithm.str.replace(own_setting, "", regex=True)
    lines = lines.str.replace(", )", ")").str.replace("()", "")
    for index, (name, own) in enumerate(variants.groupby(lines)):
        _add_line(ax, own[parameter].tolist(), heights.reindex(own.algorithm), label(name), index)
    ax.set_xlabel(label(parameter))
    _add_legend(ax)
    return finish(ax, title)


def targets(study: StudyData, ax: "Axes | None" = None) -> "Figure":
    """The share of `Study.targets` that each algorithm has reached, against the evaluations."""
    shares = study.targets()
    ax = canvas(ax, 7)
    for index, name in enumerate(shares):
        _add_line(ax, shares.index, shares[name], label(name), index)
    ax.set(
        xscale="log", xlabel="evaluations", ylabel="share of the targets reached", ylim=(0, None)
    )
    ax.set_xlim(left=shares.index[max(shares.to_numpy().any(axis=1).argmax() - 1, 0)])
    _add_legend(ax)
    return finish(ax, "Targets from 100 to 1e-8 short of the best known values")

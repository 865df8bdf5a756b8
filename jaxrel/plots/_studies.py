"""Pictures of studies."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrel._study.comparisons import resolve_problem
from jaxrel._study.data import StudyData, first_histories
from jaxrel._study.statistics import quantiles
from jaxrel.plots._canvas import canvas, finish, style, text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS_OF_A_CURVE = 120
_LONGEST_NAME = 40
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
        values = runs.value[runs.feasible]
        errors = self.sign * (values - self.known)
        self.relative = bool(len(errors) and (errors >= -1e-11 * max(abs(self.known), 1)).all())
        self.floor = (
            max(_RESOLUTION * abs(self.known), 1e-300) if self.known else errors[errors > 0].min()
        )
        self.floor = np.nan_to_num(self.floor, nan=_RESOLUTION)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (
            np.maximum(self.sign * (values - self.known), self.floor) if self.relative else values
        )

    def set_scale_and_label(self, ax: "Axes", which: str, drawn: np.ndarray) -> None:
        drawn = np.asarray(drawn)[np.isfinite(drawn)]
        wide = len(drawn) and 0 < 30 * drawn.min() < drawn.max()
        label = f"distance from the best known ({self.known:.10g})" if self.relative else "value"
        ax.set(**{f"{which}scale": "log" if wide else "linear", f"{which}label": label})


def _add_legend(ax: "Axes") -> None:
    lines = [line for line in ax.lines if line.get_gid()]
    # Labels are passed apart, as matplotlib would hide one that begins with an underscore.
    labels = [str(line.get_label()) for line in lines]
    ax.legend(
        lines,
        labels,
        frameon=False,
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
    budgets = np.unique(
        np.quantile(
            spent[spent[:, -1].argmax()], np.linspace(0, 1, _POINTS_OF_A_CURVE), method="nearest"
        )
    )
    budgets = budgets[budgets >= spent[:, 0].max()]
    rows = [
        row[np.searchsorted(when, budgets, "right") - 1]
        for when, row in zip(spent, values, strict=True)
    ]
    return budgets, np.array(rows)


def _algorithms_on(study: StudyData, problem: str) -> list[tuple[int, str]]:
    """Those that ran on a problem, each with its index in the study, which sets its colour."""
    present = set(_runs_on(study, problem).algorithm.unique())
    return [(index, name) for index, name in enumerate(study.algorithms) if name in present]


def convergence(study: StudyData, problem: str, ax: "Axes | None" = None) -> "Figure":
    """Each algorithm's median best value against the evaluations, in a band of its quartiles.

    As in the tables, only the runs that end feasible count. The legend says how many do not.
    """
    problem = resolve_problem(study, problem)
    ax = canvas(ax, 7)
    axis = _ValueAxis(study, problem)
    algorithms = _algorithms_on(study, problem)
    drawn = []
    for index, name in algorithms:
        budgets, values = _resample_histories(study, problem, name, "value")
        runs = _runs_on(study, problem)
        infeasible = int((~runs.feasible[runs.algorithm == name]).sum())
        label = text(name)[:_LONGEST_NAME]
        if infeasible:
            label += f" ({infeasible} infeasible)"
        ends_feasible = np.isfinite(values[:, -1])
        values = values[ends_feasible] if ends_feasible.any() else values
        # A run with no feasible point yet counts as the worst.
        costs = quantiles(np.where(np.isnan(values), np.inf, axis.sign * values), [0.25, 0.5, 0.75])
        low, middle, high = axis(axis.sign * np.where(np.isfinite(costs), costs, np.nan))
        ax.plot(budgets, middle, label=label, gid="algorithm", linewidth=1.4, **style(index))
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
    algorithms = _algorithms_on(study, problem)
    runs = _runs_on(study, problem)
    ax = canvas(ax, 7, max(4.2, 1.2 + 0.22 * len(algorithms)))
    labels, drawn = [], []
    for place, (index, name) in enumerate(algorithms):
        own = runs[runs.algorithm == name]
        drawn.append(axis(own.value[own.feasible].to_numpy()))
        infeasible = len(own) - len(drawn[-1])
        label = text(name)[:_LONGEST_NAME]
        labels.append(f"{label}\n({infeasible} infeasible)" if infeasible else label)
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


def diversity(study: StudyData, problem: str, ax: "Axes | None" = None) -> "Figure":
    """Each algorithm's mean diversity against the evaluations."""
    if not study.settings.get("diversity"):
        study.diversity()  # This raises the error that says how to record it.
    problem = resolve_problem(study, problem)
    ax = canvas(ax, 7)
    for index, name in _algorithms_on(study, problem):
        budgets, values = _resample_histories(study, problem, name, "diversity")
        ax.plot(
            budgets,
            values.mean(axis=0),
            label=text(name)[:_LONGEST_NAME],
            gid="algorithm",
            linewidth=1.4,
            **style(index),
        )
    ax.set(xlabel="evaluations", ylabel="mean distance from the median", ylim=(0, None))
    ax.locator_params("x", nbins=6)
    _add_legend(ax)
    return finish(ax, f"{problem}: diversity")


def targets(study: StudyData, ax: "Axes | None" = None) -> "Figure":
    """The share of `Study.targets` that each algorithm has reached, against the evaluations."""
    shares = study.targets()
    ax = canvas(ax, 7)
    for index, name in enumerate(shares):
        ax.plot(
            shares.index,
            shares[name],
            label=text(name)[:_LONGEST_NAME],
            gid="algorithm",
            linewidth=1.4,
            **style(index),
        )
    ax.set(
        xscale="log", xlabel="evaluations", ylabel="share of the targets reached", ylim=(0, None)
    )
    ax.set_xlim(left=shares.index[max(shares.to_numpy().any(axis=1).argmax() - 1, 0)])
    _add_legend(ax)
    return finish(ax, "Targets from 100 to 1e-8 short of the best known values")


def critical_difference(
    study: StudyData, alpha: float = 0.05, ax: "Axes | None" = None
) -> "Figure":
    """The mean ranks, with a bar joining each group that Nemenyi's test cannot tell apart."""
    test = study.friedman(alpha)
    ranks = test.mean_ranks.sort_values(kind="stable")
    reach = test.critical_difference
    count, places = len(ranks), ranks.to_numpy()
    ends = np.searchsorted(places, places + reach, "right") - 1
    # A group gets a bar if it has two members or more, and does not lie within the one before.
    groups = [
        (first, last)
        for first, last in enumerate(ends)
        if last > first and (first == 0 or last > ends[first - 1])
    ]
    top, half = 1 + 0.45 * len(groups), (count + 1) // 2
    ax = canvas(ax, 7, 1.5 + 0.27 * (top + half))
    for row, (first, last) in enumerate(groups):
        ax.plot(
            places[[first, last]], [0.6 + 0.45 * row] * 2, color="black", linewidth=3.5, zorder=3
        )
    for place, (name, rank) in enumerate(ranks.items()):
        left = place < half
        colour = style(study.algorithms.index(name))["color"]
        depth = top + (place if left else count - 1 - place)
        edge = 0.8 if left else count + 0.2
        ax.plot([rank, rank, edge], [0, depth, depth], color=colour, linewidth=1.2, clip_on=False)
        ax.text(
            edge,
            depth,
            f" {text(name)[:_LONGEST_NAME]} ({rank:.2f}) ",
            ha="right" if left else "left",
            va="center",
            fontsize=9,
        )
    ax.set(
        xlim=(0.8, count + 0.2),
        ylim=(top + half - 0.4, 0),
        yticks=[],
        xticks=range(1, count + 1, 1 + count // 20),
    )
    ax.xaxis.tick_top()
    ax.spines[["left", "bottom"]].set_visible(False)
    ax.spines["top"].set_visible(True)
    ax.set_xlabel(f"A bar joins ranks within the critical difference, {reach:.2f}", fontsize=9)
    return finish(ax, f"Mean ranks over {len(test.problems)} problems")

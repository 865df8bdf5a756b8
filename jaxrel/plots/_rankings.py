"""Pictures of a study's ranks, and of the tests on them."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrel._study.comparisons import resolve_algorithm, resolve_problem
from jaxrel._study.data import StudyData
from jaxrel.kernels.checks import InputError
from jaxrel.plots._canvas import COLOURS, canvas, finish, label, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def ranks(study: StudyData, ax: "Axes | None" = None) -> "Figure":
    """`Study.ranks` as a shaded table, with the mean over the problems that all algorithms ran on."""
    table = study.ranks()
    cells = np.vstack([table, table.dropna().mean()])
    rows, columns = cells.shape
    ax = canvas(ax, 7, 1.9 + 0.28 * rows)
    ax.imshow(cells, "Blues_r", vmin=0.5, vmax=columns + 0.5, aspect="auto")
    for (row, column), rank in np.ndenumerate(cells):
        ax.text(
            column,
            row,
            "-" if np.isnan(rank) else f"{rank:.3g}",
            color="white" if rank < 0.4 * columns + 0.5 else "black",
            ha="center",
            va="center",
            fontsize=9,
        )
    ax.axhline(rows - 1.5, color="white", linewidth=4)
    ax.set_yticks(range(rows), [*map(label, table.index), "mean"], fontsize=9)
    names = list(map(label, table.columns))
    ax.set_xticks(
        range(columns), names, fontsize=9, rotation=30, ha="right", rotation_mode="anchor"
    )
    ax.spines[:].set_visible(False)
    return finish(ax, "Ranks by the mean (1 is best)")


def multiple_comparisons(
    study: StudyData,
    problem: str,
    ax: "Axes | None" = None,
    *,
    reference: str | None = None,
    alpha: float = 0.05,
) -> "Figure":
    """The intervals of `Study.kruskal` on one problem. A filled marker is a significant difference."""
    problem, reference = resolve_problem(study, problem), resolve_algorithm(study, reference)
    tests = study.select(problem).kruskal(reference, alpha)
    if tests.empty:
        raise InputError(f"no other algorithm ran on {problem} beside {reference}")
    ax = canvas(ax, 7, max(3, 1.4 + 0.3 * len(tests)))
    for place, (lower, difference, upper) in enumerate(
        tests[["lower", "difference", "upper"]].to_numpy()
    ):
        differs = not lower <= 0 <= upper
        colour = COLOURS[1 if differs else 6]
        ax.plot([lower, upper], [place, place], color=colour)
        ax.plot(
            difference, place, "o", color=colour, markerfacecolor=colour if differs else "white"
        )
    ax.axvline(0, color=COLOURS[0], linestyle="--", linewidth=1)
    names = tests.index.get_level_values("algorithm")
    ax.set_yticks(range(len(names)), list(map(label, names)), fontsize=9)
    ax.set(
        ylim=(len(names) - 0.4, -0.6),
        xlabel=f"mean rank behind {label(reference)}, with simultaneous {100 - 100 * alpha:g}% limits",
    )
    return finish(ax, f"{problem}: Kruskal-Wallis p = {tests.kruskal_p.iloc[0]:.2g}")


def critical_difference(
    study: StudyData, alpha: float = 0.05, ax: "Axes | None" = None
) -> "Figure":
    """The mean ranks, with a bar joining each group that Nemenyi's test cannot tell apart."""
    test = study.friedman(alpha)
    means = test.mean_ranks.sort_values(kind="stable")
    reach = test.critical_difference
    count, places = len(means), means.to_numpy()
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
    for place, (name, rank) in enumerate(means.items()):
        left = place < half
        colour = style(study.algorithms.index(name))["color"]
        depth = top + (place if left else count - 1 - place)
        edge = 0.8 if left else count + 0.2
        ax.plot([rank, rank, edge], [0, depth, depth], color=colour, linewidth=1.2, clip_on=False)
        ax.text(
            edge,
            depth,
            f" {label(name)} ({rank:.2f}) ",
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

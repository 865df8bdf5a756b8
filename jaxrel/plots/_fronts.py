"""Pictures of fronts, from `pareto` or from a study."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrel._optimize.fronts import Fronts
from jaxrel._optimize.indicators import attainment_surface
from jaxrel._study.comparisons import resolve_problem
from jaxrel._study.data import StudyData, scoring_for, stored_fronts
from jaxrel.kernels.checks import InputError
from jaxrel.plots._canvas import LineStyle, canvas, finish, label, marker, new_figure, style
from jaxrel.plots._studies import algorithms_on
from jaxrel.problems.problem import sign_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_MOST_RUNS = 1000  # of an algorithm, from which a surface is drawn
_MOST_POINTS = 3000
_MOST_LINES = 300


class _Runs(NamedTuple):
    """The values of one algorithm's fronts. ``place`` sets its colour."""

    place: int
    name: str
    fronts: list[np.ndarray]
    shown: np.ndarray  # the points to draw


class _Subject(NamedTuple):
    title: str
    names: Sequence[str]
    sign: np.ndarray
    algorithms: list[_Runs]
    note: str  # which points are shown


def _of_fronts(result: Fronts) -> _Subject:
    problem = result.problem
    count = max(int((np.cumsum(list(map(len, result.value))) <= _MOST_POINTS).sum()), 1)
    name = result.algorithm.name or type(result.algorithm).__name__
    runs = _Runs(0, name, result.value[:_MOST_RUNS], np.concatenate(result.value[:count]))
    which = f"the first {count} of {len(result)}" if count < len(result) else count
    note = "the front" if len(result) == 1 else f"the fronts of {which} runs"
    return _Subject(problem.name, problem.objective_names, sign_of(problem), [runs], note)


def _of_study(study: StudyData, problem: str) -> _Subject:
    problem = resolve_problem(study, problem)
    scoring, algorithms = scoring_for(study, problem), []
    for place, name in algorithms_on(study, problem):
        fronts: list[np.ndarray] = []
        for piece in stored_fronts(study, problem, name, "value"):
            if len(fronts := fronts + piece) >= _MOST_RUNS:
                break
        scores = scoring.scores(fronts) * (-1 if scoring.higher_is_better else 1)
        median = np.argsort(scores, kind="stable")[(len(fronts) - 1) // 2]
        algorithms.append(_Runs(place, name, fronts, fronts[median]))
    note = f"the front of the median run, by {scoring.indicator}"
    return _Subject(problem, scoring.objective_names, scoring.sign, algorithms, note)


def _subject(result: Fronts | StudyData, problem: str | None) -> _Subject:
    if isinstance(result, Fronts) and problem is None:
        return _of_fronts(result)
    if isinstance(result, StudyData) and problem is not None:
        return _of_study(result, problem)
    raise InputError("give what jaxrel.pareto returns, or a study and the name of a problem")


def _entry(runs: _Runs) -> str:
    empty = sum(not len(front) for front in runs.fronts)
    return f"{label(runs.name)} ({empty} infeasible)" if empty else label(runs.name)


def _finish(ax: "Axes", subject: _Subject, entries: dict[str, "Line2D"], what: str) -> "Figure":
    if entries:
        ax.legend(
            entries.values(),
            entries,
            frameon=False,
            fontsize=8,
            loc="upper left",
            bbox_to_anchor=(1.08 if ax.name == "3d" else 1, 1),
        )
    return finish(ax, f"{subject.title}: {what}" if subject.title else what.capitalize())


def _label_plane(ax: "Axes", subject: _Subject) -> None:
    """An axis is logarithmic if its values crowd at the low end, but do not run down to 0."""
    from matplotlib import ticker

    values = np.concatenate([front for runs in subject.algorithms for front in runs.fronts])
    for axis, name, own in zip((ax.xaxis, ax.yaxis), subject.names, values.T, strict=True):
        least, tenth, quarter, most = np.quantile(own, [0, 0.1, 0.25, 1]) if len(own) else [0] * 4
        axis.set_label_text(label(name))
        if 0 < tenth < 30 * least and 10 * quarter < most:
            (ax.set_xscale if axis is ax.xaxis else ax.set_yscale)("log")
            if most < 1000 * least:  # a few decades read better as plain numbers
                axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(ticker.NullFormatter())


def _points(ax: "Axes", runs: _Runs) -> "Line2D":
    (line,) = ax.plot(*runs.shown.T, color=style(runs.place)["color"], linestyle="", alpha=0.7)
    size = 4 if len(runs.shown) <= 300 else 2
    line.set(marker=marker(runs.place), markersize=size, markeredgewidth=0)
    return line


def _staircase(ax: "Axes", corners: np.ndarray, look: LineStyle) -> "Line2D":
    return ax.plot(*corners.T, drawstyle="steps-post", linewidth=1.1, **look)[0]


def _in_a_plane(ax: "Axes | None", subject: _Subject) -> "Figure":
    ax, entries = canvas(ax, 7), {}
    for runs in subject.algorithms:
        entries[_entry(runs)] = _points(ax, runs)
    only, *others = subject.algorithms
    if not others and len(only.fronts) > 1:
        corners = attainment_surface(only.fronts, subject.sign, 0.5)
        entries["median attainment"] = _staircase(ax, corners, {"color": "black", "linestyle": "-"})
    _label_plane(ax, subject)
    return _finish(ax, subject, entries, subject.note)


def _in_space(subject: _Subject) -> "Figure":
    ax: Any = new_figure(7, 5).add_subplot(projection="3d")
    entries = {_entry(runs): _points(ax, runs) for runs in subject.algorithms}
    for axis, name in zip((ax.xaxis, ax.yaxis, ax.zaxis), subject.names, strict=True):
        axis.set_label_text(label(name))
        axis.labelpad = 12
    ax.view_init(25, 45)
    ax.set_box_aspect(None, zoom=0.88)
    return _finish(ax, subject, entries, subject.note)


def _side_by_side(ax: "Axes | None", subject: _Subject) -> "Figure":
    """Parallel coordinates: a line for each point, with each objective scaled to its own range."""
    ax, entries = canvas(ax, 7), {}
    shown = [runs.shown[:: 1 + len(runs.shown) // _MOST_LINES] for runs in subject.algorithms]
    values = np.concatenate(shown) if any(map(len, shown)) else np.zeros((1, len(subject.sign)))
    low, high = values.min(axis=0), values.max(axis=0)
    for runs, points in zip(subject.algorithms, shown, strict=True):
        shares = (points - low) / np.where(high > low, high - low, 1)
        colour = style(runs.place)["color"]
        ax.plot(shares.T, color=colour, alpha=0.35, linewidth=0.7)
        entries[_entry(runs)] = ax.plot([], color=colour)[0]
    ticks = zip(subject.names, low, high, strict=True)
    ax.set_xticks(
        range(len(low)), [f"{label(n)}\n{a:.3g} to\n{b:.3g}" for n, a, b in ticks], fontsize=8
    )
    ax.set_yticks([0, 1], ["least", "most"])
    return _finish(ax, subject, entries, subject.note)


def fronts(
    result: Fronts | StudyData, problem: str | None = None, ax: "Axes | None" = None
) -> "Figure":
    """The fronts that `pareto` found, or on a study's ``problem`` each algorithm's median run.

    Two objectives are drawn in a plane, with the median attainment surface if there is one algorithm.
    Three are drawn in space. More, or three on a given ``ax``, are drawn in parallel coordinates.
    """
    subject = _subject(result, problem)
    if len(subject.sign) == 2:
        return _in_a_plane(ax, subject)
    return (
        _in_space(subject) if len(subject.sign) == 3 and ax is None else _side_by_side(ax, subject)
    )


def attainment(
    result: Fronts | StudyData, problem: str | None = None, ax: "Axes | None" = None
) -> "Figure":
    """For two objectives, what half of each algorithm's runs reach or beat, in a band of the quartiles.

    It takes about the first 1,000 runs. A run with no front reaches nothing.
    """
    subject = _subject(result, problem)
    if len(subject.sign) != 2:
        raise InputError("attainment is drawn for two objectives. For more, see plots.fronts")
    ax, entries = canvas(ax, 7), {}
    for runs in subject.algorithms:
        best, median, worst = (
            attainment_surface(runs.fronts, subject.sign, share) for share in (0.25, 0.5, 0.75)
        )
        entries[_entry(runs)] = _staircase(ax, median, style(runs.place))
        if len(worst):
            # Each surface holds its last value from one corner up to the next.
            steps = np.unique(subject.sign[0] * np.append(best[:, 0], worst[:, 0]))
            steps = steps[steps >= subject.sign[0] * worst[0, 0]]
            low, high = (
                corners[np.searchsorted(subject.sign[0] * corners[:, 0], steps, "right") - 1, 1]
                for corners in (best, worst)
            )
            band = ax.fill_between(subject.sign[0] * steps, low, high, step="post", linewidth=0)
            band.set(facecolor=style(runs.place)["color"], alpha=0.2)
    _label_plane(ax, subject)
    return _finish(ax, subject, entries, "median attainment surface, and quartiles")

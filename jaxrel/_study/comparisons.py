"""The statistics of a study, as pandas tables."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from jaxrel._optimize.runs import summarise
from jaxrel._study import statistics
from jaxrel._study.table import CELL
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError

if TYPE_CHECKING:
    import pandas as pd

_TESTS = ("signed-rank", "rank-sum")
# A method is called biased when its median error grows this many times, and significantly.
_BIAS_FACTOR, _SOLVED = 10, 1e-8


class _Usual(str):
    """A default that can be told from the same word when a caller insists on it."""


_WHERE_PAIRED = _Usual("signed-rank")


@dataclasses.dataclass(frozen=True, eq=False)
class Friedman:
    """What `Study.friedman` found.

    Attributes:
        statistic: Friedman's χ², corrected for ties.
        p: Its p-value.
        mean_ranks: Of each algorithm over the problems. 1 is best.
        critical_difference: Mean ranks further apart than this differ, by Nemenyi's test.
        nemenyi: The p-value of each pair.
        problems: Those that were used, as every algorithm ran on them.
        exact: Whether ``p`` is exact, and not from the χ² approximation.
    """

    statistic: float
    p: float
    mean_ranks: "pd.Series"
    critical_difference: float
    nemenyi: "pd.DataFrame"
    problems: list[str]
    exact: bool = False


def _frame(rows: list[dict[str, Any]], index: list[str], columns: str) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, columns=[*index, *columns.split()]).set_index(index)


def _level(alpha: float) -> float:
    return checks.real_number("alpha", alpha, 0, 1, strict=True)


def _violations(runs: "pd.DataFrame") -> np.ndarray:
    """0 for a feasible run. The others tie unless all say by how much they are infeasible."""
    feasible, violation = runs.feasible.to_numpy(), runs.violation.to_numpy(float)
    violation = np.where(violation > 0, violation, np.nan)
    failed = ~np.isfinite(runs.value.to_numpy(float)) & ~np.isfinite(violation)
    if np.isnan(violation[~feasible & ~failed]).any():
        violation = np.ones(len(runs))
    return np.where(feasible, 0, np.where(failed, np.inf, violation))


def _begin_alike(ours: "pd.DataFrame", theirs: "pd.DataFrame") -> bool:
    """Whether the runs of two cells share their first populations, number for number."""
    if "pairing" not in ours:
        return False
    labels = np.concatenate([runs.pairing.to_numpy(object, na_value="") for runs in (ours, theirs)])
    return bool(labels[0] != "" and (labels == labels[0]).all())


class Comparisons:
    """The part of `Study` that needs only its table."""

    table: "pd.DataFrame"
    problems: "pd.DataFrame"
    tolerance: float

    @property
    def algorithms(self) -> list[str]:
        """The names of the algorithms that have runs."""
        return list(self.table.algorithm.unique())

    def _by_problem(self) -> Iterator[tuple[str, Any, dict[str, Any]]]:
        """Each problem, what is known of it, and each algorithm's runs with their scores."""
        tolerance = checks.real_number("tolerance", self.tolerance, 0, 1)
        wanted = ["algorithm", "run", "value", "feasible", "violation", "evaluations", "pairing"]
        columns = np.flatnonzero(self.table.columns.isin(wanted))
        codes, names = self.table.problem.factorize()
        for code, name in enumerate(names):
            about, runs = (
                self.problems.loc[name],
                self.table.iloc[np.flatnonzero(codes == code), columns],
            )
            cost = runs.value.to_numpy(float) * (-1 if about.maximize else 1)
            violation = _violations(runs)
            score = statistics.scores(cost, violation, tolerance, float(about.best_known == 0))
            runs = runs.assign(score=score, violation=violation)
            yield name, about, dict(list(runs.groupby("algorithm", sort=False)))

    def summary(self, success: float = 1e-8) -> "pd.DataFrame":
        """Best, mean, median, worst and std of each cell's feasible runs, with rates and ranks.

        A run is a success if it is within ``success * max(1, abs(best_known))`` of the best known
        value. Ranks go by the share of feasible runs, then by their mean. Ties share a rank.
        """
        rows = []
        for problem, about, cells in self._by_problem():
            known, sign = (
                None if np.isnan(about.best_known) else about.best_known,
                -1 if about.maximize else 1,
            )
            found = [summarise(runs, about.maximize, known, success) for runs in cells.values()]
            rates = [each["feasible"] / each["runs"] for each in found]
            means = np.array([sign * each["mean"] for each in found])
            broken = np.array(
                [0 if runs.feasible.any() else runs.violation.mean() for runs in cells.values()]
            )
            scores = statistics.scores(
                np.nan_to_num(means), broken, self.tolerance, float(known == 0)
            )
            places = np.unique(
                np.column_stack([np.negative(rates), scores]), axis=0, return_inverse=True
            )[1]
            for name, each, rate, rank in zip(
                cells, found, rates, scipy.stats.rankdata(places), strict=True
            ):
                shares = {
                    "feasible_rate": rate,
                    "success_rate": each.get("reached", np.nan) / each["runs"],
                }
                rows.append({"problem": problem, "algorithm": name, **each, **shares, "rank": rank})
        return _frame(
            rows,
            CELL,
            "runs best mean median worst std feasible_rate success_rate evaluations rank",
        )

    def ranks(self) -> "pd.DataFrame":
        """The ranks of `summary`, with a row for each problem and a column for each algorithm."""
        ranks = self.summary()["rank"].unstack()
        return ranks.reindex(index=list(self.table.problem.unique()), columns=self.algorithms)

    def wilcoxon(
        self, reference: str | None = None, test: str = _WHERE_PAIRED, alpha: float = 0.05
    ) -> "pd.DataFrame":
        """Test ``reference``, by default the first algorithm, against each other on each problem.

        By default, runs that share their first populations get the signed-rank test, and all others
        the rank-sum test. Name a ``test`` to insist on it. The column ``test`` says which was used.
        "signed-rank" pairs runs by number and drops zero differences. ``p`` is exact, ties
        included, where ``exact`` says so, and otherwise normal, with no continuity correction.
        ``p_holm`` is corrected within each problem, and decides ``outcome``: "win", "tie" or
        "loss" for the reference. ``effect`` is the rank-biserial correlation, 1 if it always wins.
        ``enough_runs`` is false, with a warning, where even results with no overlap would be a tie.
        """
        table = tested(self, reference, test, alpha)
        if few := too_few_runs(table):
            warnings.warn(few, RuntimeWarning, stacklevel=2)
        return table

    def wins(
        self, reference: str | None = None, test: str = _WHERE_PAIRED, alpha: float = 0.05
    ) -> "pd.DataFrame":
        """On how many problems ``reference`` wins, ties and loses, by `wilcoxon`."""
        outcomes = self.wilcoxon(reference, test, alpha).outcome.groupby("algorithm", sort=False)
        rows = [
            {
                "algorithm": name,
                **{kind: int((seen == kind).sum()) for kind in ("win", "tie", "loss")},
            }
            for name, seen in outcomes
        ]
        return _frame(rows, ["algorithm"], "win tie loss")

    def friedman(self, alpha: float = 0.05) -> Friedman:
        """Friedman's test on `ranks`, with Nemenyi's test of each pair."""
        import pandas as pd

        ranks = self.ranks().dropna()
        if min(ranks.shape) < 2:
            raise InputError(
                "Friedman's test needs two algorithms, and two problems that all ran on"
            )
        found, names = statistics.friedman(ranks.to_numpy()), ranks.columns
        return Friedman(
            float(found.statistic),
            float(found.p),
            pd.Series(found.mean_ranks, names),
            float(found.half_widths(_level(alpha))[0, 1]),
            pd.DataFrame(found.pairwise(), names, names),
            list(ranks.index),
            found.exact,
        )

    def kruskal(self, reference: str | None = None, alpha: float = 0.05) -> "pd.DataFrame":
        """The Kruskal-Wallis test of each problem, and each mean rank less that of ``reference``.

        ``lower``, ``upper`` and ``p`` hold for all pairs at once, by Tukey and Kramer's rule. A
        positive ``difference`` favours the reference. ``exact`` says whether ``kruskal_p`` is.
        """
        reference, alpha, rows = algorithm_named(self, reference), _level(alpha), []
        for problem, _, cells in self._by_problem():
            if reference not in cells or len(cells) < 2:
                continue
            found, ours = (
                statistics.kruskal([runs.score.to_numpy() for runs in cells.values()]),
                list(cells).index(reference),
            )
            pairs = (
                found.mean_ranks - found.mean_ranks[ours],
                found.half_widths(alpha)[ours],
                found.pairwise()[ours],
            )
            for name, gap, half, p in zip(cells, *pairs, strict=True):
                figures = {"lower": gap - half, "difference": gap, "upper": gap + half, "p": p}
                whole = {"kruskal_h": found.statistic, "kruskal_p": found.p, "exact": found.exact}
                rows += [{"problem": problem, "algorithm": name, **figures, **whole}] * (
                    name != reference
                )
        return _frame(rows, CELL, "lower difference upper p kruskal_h kruskal_p exact")

    def improvement(self, reference: str | None = None) -> "pd.DataFrame":
        """The maximum possible improvement of the reference's best R over each other's, a fraction.

        It is (R - R_other) / (1 - R_other), for the problems that maximise a value from 0 to 1.
        """
        reference, rows = algorithm_named(self, reference), []
        for problem, about, cells in self._by_problem():
            best = {name: runs[runs.feasible].nsmallest(1, "score") for name, runs in cells.items()}
            best = {name: row.iloc[0] for name, row in best.items() if len(row)}
            if (
                not about.maximize
                or reference not in best
                or not all(0 <= b.value <= 1 for b in best.values())
            ):
                continue
            ours = best.pop(reference)
            for name, theirs in best.items():
                with np.errstate(divide="ignore"):
                    mpi = (
                        0.0
                        if ours.score == theirs.score
                        else np.divide(ours.value - theirs.value, 1 - theirs.value)
                    )
                rows.append(
                    {"problem": problem, "algorithm": name, "best": theirs.value, "mpi": mpi}
                )
        return _frame(rows, CELL, "best mpi")

    def bias(self, alpha: float = 0.05) -> "pd.DataFrame":
        """Each algorithm's median on each problem and on its shifted twin, side by side.

        They are errors from the best known value, if there is one. ``biased`` says that the shifted
        runs are worse by the rank-sum test, with Holm's correction, and that a median error above
        1e-8 has grown over ten times.
        """
        twins = self.problems.twin_of.dropna()
        if twins.empty:
            raise InputError("this study has no shifted problems: run it with bias=True")
        cells, rows = dict(list(self.table[[*CELL, "value", "feasible"]].groupby(CELL))), []
        for twin, problem in twins.items():
            about, found = self.problems.loc[twin], []
            sign, known = -1 if about.maximize else 1, about.best_known
            for name in self.algorithms:
                if (problem, name) not in cells or (twin, name) not in cells:
                    continue
                costs = [
                    np.where(c.feasible, sign * c.value, np.inf)
                    for c in (cells[problem, name], cells[twin, name])
                ]
                both = np.concatenate(costs)
                scores = statistics.scores(
                    both, 1.0 * np.isinf(both), self.tolerance, float(known == 0)
                )
                p, effect, _ = statistics.rank_sum(*np.split(scores, [len(costs[0])]))
                plain, moved = (
                    sign * np.median(c) if np.isnan(known) else np.median(c) - sign * known
                    for c in costs
                )
                worse = effect > 0 and (
                    np.isnan(known) or moved > max(_BIAS_FACTOR * plain, _SOLVED)
                )
                found.append(
                    {
                        "problem": problem,
                        "algorithm": name,
                        "centred": plain,
                        "shifted": moved,
                        "p": p,
                        "biased": worse,
                    }
                )
            for row, held in zip(found, statistics.holm([row["p"] for row in found]), strict=True):
                rows.append(
                    row | {"p_holm": held, "biased": bool(row["biased"] and held < _level(alpha))}
                )
        return _frame(rows, CELL, "centred shifted p_holm biased")


def tested(
    study: Comparisons, reference: str | None, test: str = _WHERE_PAIRED, alpha: float = 0.05
) -> "pd.DataFrame":
    """`Comparisons.wilcoxon`, without its warning."""
    insists, reference, alpha = (
        test is not _WHERE_PAIRED,
        algorithm_named(study, reference),
        _level(alpha),
    )
    test, rows = checks.choose("test", test, _TESTS), []
    for problem, _, cells in study._by_problem():
        if (ours := cells.pop(reference, None)) is None:
            continue
        found = []
        for theirs in cells.values():
            one, other, paired = ours.score.to_numpy(), theirs.score.to_numpy(), False
            if test == "signed-rank" and (insists or _begin_alike(ours, theirs)):
                partners = theirs.set_index("run").index.get_indexer(ours.run)
                # Pairing leaves out the runs that have no partner, which only a caller may ask for.
                whole = len(one) == len(other) and (partners >= 0).all()
                if paired := bool(whole or (insists and (partners >= 0).any())):
                    one, other = one[partners >= 0], other[partners[partners >= 0]]
            result = (statistics.signed_rank if paired else statistics.rank_sum)(one, other)
            least = min(
                result.p, statistics.least_p(paired, min(len(one), 64), min(len(other), 64))
            )
            found.append((result, least, _TESTS[not paired]))
        held = statistics.holm([result.p for result, _, _ in found])
        lowest = statistics.holm([least for _, least, _ in found])
        for name, (result, _, used), p_holm, floor in zip(cells, found, held, lowest, strict=True):
            outcome = "tie" if p_holm >= alpha else "win" if result.effect > 0 else "loss"
            rows.append(
                {
                    "problem": problem,
                    "algorithm": name,
                    **result._asdict(),
                    "p_holm": p_holm,
                    "outcome": outcome,
                    "test": used,
                    "enough_runs": bool(floor < alpha),
                }
            )
    return _frame(rows, CELL, "p p_holm effect outcome test enough_runs exact")


def about_each_cell(study: Comparisons, cells: "pd.DataFrame") -> "pd.DataFrame":
    """What a file of these rows needs, if it is to be read without the study."""
    about = study.problems.loc[cells.index.get_level_values("problem")]
    return about[["dim", "maximize", "best_known"]].set_axis(cells.index)


def too_few_runs(tests: "pd.DataFrame") -> str:
    count = len(tests) - int(tests.enough_runs.sum())
    return (
        f"No win was possible in {count} of the {len(tests)} comparisons: with so few runs and Holm's "
        "correction, even results with no overlap are a tie. Make more runs, or compare fewer algorithms."
    ) * bool(count)


def algorithm_named(study: Comparisons, name: Any) -> str:
    """The study's own spelling of an algorithm. None stands for the first."""
    if not (known := study.algorithms):
        raise InputError("the study holds no runs")
    name = known[0] if name is None else name
    return name if name in known else checks.choose("algorithm", name, known)


def problem_named(study: Comparisons, name: Any) -> str:
    known = list(study.problems.index)
    return name if name in known else checks.choose("problem", name, known)

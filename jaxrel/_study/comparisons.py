"""The statistics of a study, as pandas tables."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from jaxrel._optimize.indicators import INDICATORS
from jaxrel._optimize.runs import summarise
from jaxrel._study import statistics
from jaxrel._study.friedman import Friedman
from jaxrel._study.pair_tests import compare_pair, too_few_runs_note
from jaxrel._study.shift_effects import shift_effect
from jaxrel._study.table import CELL
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError

if TYPE_CHECKING:
    import pandas as pd

_TESTS = ("signed-rank", "rank-sum")


class _DefaultTest(str):
    """The default name of a test, which ``is`` tells from the same name passed by a caller."""


WHERE_PAIRED = _DefaultTest("signed-rank")


class _ScoredProblem(NamedTuple):
    """A problem's row of `Study.problems`, and each algorithm's runs with a column ``score``."""

    name: str
    about: "pd.Series"
    cells: dict[str, "pd.DataFrame"]


def _indexed_frame(rows: list[dict[str, object]], index: list[str], columns: str) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, columns=[*index, *columns.split()]).set_index(index)


def _violations(runs: "pd.DataFrame") -> np.ndarray:
    """0 for a feasible run. The others tie unless all say by how much they are infeasible."""
    feasible, violation = runs.feasible.to_numpy(), runs.violation.to_numpy(float)
    violation = np.where(violation > 0, violation, np.nan)
    failed = ~np.isfinite(runs.value.to_numpy(float)) & ~np.isfinite(violation)
    if np.isnan(violation[~feasible & ~failed]).any():
        violation = np.ones(len(runs))
    return np.where(feasible, 0, np.where(failed, np.inf, violation))


def indicators_in(table: "pd.DataFrame") -> dict[str, str]:
    """The problems whose values are an indicator of a front, with that indicator's name."""
    if "indicator" not in table:
        return {}
    named = table[table.indicator.isin(INDICATORS)]
    return dict(zip(named.problem, named.indicator, strict=True))


class Comparisons:
    """The part of `Study` that needs only its table."""

    table: "pd.DataFrame"
    problems: "pd.DataFrame"
    tolerance: float

    @property
    def algorithms(self) -> list[str]:
        """The names of the algorithms that have runs."""
        return list(self.table.algorithm.unique())

    def _scored_problems(self) -> Iterator[_ScoredProblem]:
        tolerance = checks.real_number("tolerance", self.tolerance, 0, 1)
        wanted = ["algorithm", "run", "value", "feasible", "violation", "evaluations", "pairing"]
        columns = np.flatnonzero(self.table.columns.isin(wanted))
        codes, names = self.table.problem.factorize()
        for code, name in enumerate(names):
            about = self.problems.loc[name]
            runs = self.table.iloc[np.flatnonzero(codes == code), columns]
            cost = runs.value.to_numpy(float) * (-1 if about.maximize else 1)
            violation = _violations(runs)
            score = statistics.scores(cost, violation, tolerance, float(about.best_known == 0))
            runs = runs.assign(score=score, violation=violation)
            yield _ScoredProblem(name, about, dict(list(runs.groupby("algorithm", sort=False))))

    def summary(self, success: float = 1e-8) -> "pd.DataFrame":
        """Best, mean, median, worst and std of each cell's feasible runs, with rates and ranks.

        A run is a success if it is within ``success * max(1, abs(best_known))`` of the best known
        value. Ranks go by the share of feasible runs, then by their mean. Ties share a rank.
        """
        rows = []
        for problem, about, cells in self._scored_problems():
            known = None if np.isnan(about.best_known) else about.best_known
            sign = -1 if about.maximize else 1
            found = [summarise(runs, about.maximize, known, success) for runs in cells.values()]
            rates = [each["feasible"] / each["runs"] for each in found]
            means = np.array([sign * each["mean"] for each in found])
            violations = np.array(
                [0 if runs.feasible.any() else runs.violation.mean() for runs in cells.values()]
            )
            scores = statistics.scores(
                np.nan_to_num(means), violations, self.tolerance, float(known == 0)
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
        return _indexed_frame(
            rows,
            CELL,
            "runs best mean median worst std feasible_rate success_rate evaluations rank",
        )

    def ranks(self) -> "pd.DataFrame":
        """The ranks of `summary`, with a row for each problem and a column for each algorithm."""
        ranks = self.summary()["rank"].unstack()
        return ranks.reindex(index=list(self.table.problem.unique()), columns=self.algorithms)

    def wilcoxon(
        self, reference: str | None = None, test: str = WHERE_PAIRED, alpha: float = 0.05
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
        table = wilcoxon_table(self, reference, test, alpha)
        if few := too_few_runs_note(table):
            warnings.warn(few, RuntimeWarning, stacklevel=2)
        return table

    def wins(
        self, reference: str | None = None, test: str = WHERE_PAIRED, alpha: float = 0.05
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
        return _indexed_frame(rows, ["algorithm"], "win tie loss")

    def wilcoxon_over_problems(self, reference: str | None = None) -> "pd.DataFrame":
        """The signed-rank test of ``reference`` against each other, with each problem's mean as one pair.

        ``r_plus`` sums the ranks of the problems on which the reference is ahead, and ``r_minus``
        those on which it is behind. Problems on which the two are level are dropped. A difference in
        the share of feasible runs counts as the largest. ``p_holm`` is corrected over the rivals.
        """
        reference = resolve_algorithm(self, reference)
        summary = self.summary()
        ours, rows = summary.xs(reference, level="algorithm"), []
        for name in (name for name in self.algorithms if name != reference):
            theirs, shared = summary.xs(name, level="algorithm").align(ours, "inner", axis=0)
            ahead = np.sign(theirs["rank"] - shared["rank"]).to_numpy()
            gaps = (theirs["mean"] - shared["mean"]).abs()
            gaps = gaps.where(theirs.feasible_rate == shared.feasible_rate).to_numpy()
            gaps = np.nan_to_num(gaps, nan=1 + 2 * np.nan_to_num(gaps).max(initial=0))
            test = statistics.signed_rank(np.zeros(len(gaps)), ahead * gaps)
            unequal = np.count_nonzero(ahead)
            total = unequal * (unequal + 1) / 2
            r_plus = round((1 + test.effect) * total) / 2
            counts = {
                "ahead": (ahead > 0).sum(),
                "level": len(ahead) - unequal,
                "behind": (ahead < 0).sum(),
            }
            sums = {"r_plus": r_plus, "r_minus": total - r_plus}
            rows.append({"algorithm": name, **counts, **sums, "p": test.p, "exact": test.exact})
        frame = _indexed_frame(rows, ["algorithm"], "ahead level behind r_plus r_minus p exact")
        return frame.assign(p_holm=statistics.holm(frame.p.tolist()))

    def friedman(self, alpha: float = 0.05) -> Friedman:
        """Friedman's test on `ranks`, with Nemenyi's test of each pair."""
        import pandas as pd

        ranks = self.ranks().dropna()
        if min(ranks.shape) < 2:
            raise InputError(
                "Friedman's test needs two algorithms, and two problems that all ran on"
            )
        found = statistics.friedman(ranks.to_numpy())
        names = ranks.columns
        return Friedman(
            float(found.statistic),
            float(found.p),
            pd.Series(found.mean_ranks, names),
            float(found.half_widths(statistics.checked_alpha(alpha))[0, 1]),
            pd.DataFrame(found.pairwise(), names, names),
            list(ranks.index),
            found.exact,
        )

    def kruskal(self, reference: str | None = None, alpha: float = 0.05) -> "pd.DataFrame":
        """The Kruskal-Wallis test of each problem, and each mean rank less that of ``reference``.

        ``lower``, ``upper`` and ``p`` hold for all pairs at once, by Tukey and Kramer's rule. A
        positive ``difference`` favours the reference. ``exact`` says whether ``kruskal_p`` is.
        """
        reference = resolve_algorithm(self, reference)
        alpha = statistics.checked_alpha(alpha)
        rows = []
        for problem, _, cells in self._scored_problems():
            if reference not in cells or len(cells) < 2:
                continue
            found = statistics.kruskal([runs.score.to_numpy() for runs in cells.values()])
            ours = list(cells).index(reference)
            pairs = (
                found.mean_ranks - found.mean_ranks[ours],
                found.half_widths(alpha)[ours],
                found.pairwise()[ours],
            )
            for name, gap, half, p in zip(cells, *pairs, strict=True):
                interval = {"lower": gap - half, "difference": gap, "upper": gap + half, "p": p}
                whole = {"kruskal_h": found.statistic, "kruskal_p": found.p, "exact": found.exact}
                if name != reference:
                    rows.append({"problem": problem, "algorithm": name, **interval, **whole})
        return _indexed_frame(rows, CELL, "lower difference upper p kruskal_h kruskal_p exact")

    def improvement(self, reference: str | None = None) -> "pd.DataFrame":
        """The maximum possible improvement of the reference's best R over each other's, a fraction.

        It is (R - R_other) / (1 - R_other), for the problems that maximise a value from 0 to 1.
        """
        reference = resolve_algorithm(self, reference)
        rows, scored = [], indicators_in(self.table)
        for problem, about, cells in self._scored_problems():
            best = {name: runs[runs.feasible].nsmallest(1, "score") for name, runs in cells.items()}
            best = {name: row.iloc[0] for name, row in best.items() if len(row)}
            if (
                not about.maximize
                or problem in scored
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
        return _indexed_frame(rows, CELL, "best mpi")

    def bias(self, alpha: float = 0.05) -> "pd.DataFrame":
        """Each algorithm's median on each problem and on its shifted twin, side by side.

        They are errors from the best known value, if there is one. ``biased`` says that the shifted
        runs are worse by the rank-sum test, with Holm's correction, and that a median error above
        1e-8 has grown over ten times.
        """
        twins = self.problems.twin_of.dropna()
        if twins.empty:
            raise InputError("this study has no shifted problems: run it with bias=True")
        cells = dict(list(self.table[[*CELL, "value", "feasible"]].groupby(CELL)))
        rows = []
        for twin, problem in twins.items():
            about = self.problems.loc[twin]
            effects = {
                name: shift_effect(cells[problem, name], cells[twin, name], about, self.tolerance)
                for name in self.algorithms
                if (problem, name) in cells and (twin, name) in cells
            }
            corrected = statistics.holm([effect.p for effect in effects.values()])
            for (name, effect), p_holm in zip(effects.items(), corrected, strict=True):
                rows.append(
                    {
                        "problem": problem,
                        "algorithm": name,
                        "centred": effect.centred,
                        "shifted": effect.shifted,
                        "p_holm": p_holm,
                        "biased": bool(
                            effect.much_worse and p_holm < statistics.checked_alpha(alpha)
                        ),
                    }
                )
        return _indexed_frame(rows, CELL, "centred shifted p_holm biased")


def wilcoxon_table(
    study: Comparisons,
    reference: str | None,
    test: str = WHERE_PAIRED,
    alpha: float = 0.05,
    corrected: bool = True,
) -> "pd.DataFrame":
    """`Comparisons.wilcoxon`, without its warning. Unless ``corrected``, the plain p decides."""
    insists = test is not WHERE_PAIRED
    reference = resolve_algorithm(study, reference)
    alpha = statistics.checked_alpha(alpha)
    test = checks.choose("test", test, _TESTS)
    rows = []
    for problem, _, cells in study._scored_problems():
        if (ours := cells.pop(reference, None)) is None:
            continue
        pairs = [compare_pair(ours, theirs, test, insists) for theirs in cells.values()]
        p_holms = statistics.holm([pair.result.p for pair in pairs])
        leasts = [pair.least_p for pair in pairs]
        leasts = statistics.holm(leasts).tolist() if corrected else leasts
        for name, pair, p_holm, least in zip(cells, pairs, p_holms, leasts, strict=True):
            p = p_holm if corrected else pair.result.p
            outcome = "tie" if p >= alpha else "win" if pair.result.effect > 0 else "loss"
            rows.append(
                {
                    "problem": problem,
                    "algorithm": name,
                    **pair.result._asdict(),
                    "p_holm": p_holm,
                    "outcome": outcome,
                    "test": pair.test,
                    "enough_runs": bool(least < alpha),
                }
            )
    return _indexed_frame(rows, CELL, "p p_holm effect outcome test enough_runs exact")


def problem_columns_by_cell(study: Comparisons, cells: "pd.DataFrame") -> "pd.DataFrame":
    """The columns about each row's problem, which let a file be read without the study."""
    about = study.problems.loc[cells.index.get_level_values("problem")]
    return about[["dim", "maximize", "best_known"]].set_axis(cells.index)


def resolve_algorithm(study: Comparisons, name: str | None) -> str:
    """The study's own spelling of an algorithm. None stands for the first."""
    if not (known := study.algorithms):
        raise InputError("the study holds no runs")
    name = known[0] if name is None else name
    return name if name in known else checks.choose("algorithm", name, known)


def resolve_problem(study: Comparisons, name: str) -> str:
    """The study's own spelling of a problem."""
    known = list(study.problems.index)
    return name if name in known else checks.choose("problem", name, known)

"""What a study's report holds."""

import functools
from typing import TYPE_CHECKING

from jaxrel import plots
from jaxrel._reports.page import Page, PageItem, Picture
from jaxrel._reports.tables import ReportTable
from jaxrel._study import competition, protocols
from jaxrel._study.comparisons import problem_columns_by_cell, resolve_algorithm, wilcoxon_table
from jaxrel._study.data import StudyData, scorings_of
from jaxrel._study.paper_table import PaperTable, TableStyle, paper_table
from jaxrel.kernels.algorithms.coa import other_reading
from jaxrel.kernels.checks import InputError

if TYPE_CHECKING:
    import pandas as pd

_PRECISE_COLUMNS = ("best", "mean", "median", "worst")
_TEST_NOTES = {
    "signed-rank": "Runs that share their first populations are paired by number, and zero differences "
    "dropped. Other runs get the rank-sum test, as the column test says.",
    "rank-sum": "Runs are not paired.",
}


def _table(
    name: str, title: str, note: str, frame: "pd.DataFrame", precise: tuple[str, ...] = ()
) -> ReportTable:
    return ReportTable(name, title, note, frame.reset_index(allow_duplicates=True), precise)


def setup_lines(study: StudyData) -> list[str]:
    """What was run, and on what."""
    settings = study.settings
    counts = study.table.groupby(["problem", "algorithm"]).size()
    runs = " to ".join(str(count) for count in sorted({counts.min(), counts.max()}))
    lines = [
        f"{len(study.algorithms)} algorithms on {len(study.problems)} problems, {runs} runs each."
    ]
    if settings:
        limits = {"evaluations": settings["evaluations"], "iterations": settings["iterations"]}
        budget = [f"{count:,} {unit}" for unit, count in limits.items() if count is not None]
        if "protocol" in settings and not budget:
            dims = sorted(set(study.problems.dim))
            budget = [
                ", ".join(
                    f"{protocols.budget_of(settings, dim):,} evaluations at D = {dim}"
                    for dim in dims
                )
            ]
        population = settings["population"] or "each algorithm's own"
        lines[0] += (
            f" Budget of a run: {' or '.join(budget) or '10,000 evaluations for each variable'}."
            f" Population: {population}. Seed: {settings['key'] if settings['seed'] is None else settings['seed']}."
        )
    if "protocol" in settings:
        lines.append(f"Protocol: {settings['protocol']}. An error up to 1e-8 counts as 0.")
    lines += [f"{name}: {scoring.description}" for name, scoring in scorings_of(study).items()]
    for environment in study.environments:
        versions = ", ".join(
            f"{name} {version}" for name, version in environment["versions"].items()
        )
        lines.append(
            f"Computed on {environment['device']} in {environment['dtype']}, with {versions}."
        )
    return lines + other_reading(name.partition("(")[0] for name in study.algorithms if settings)


def _departures_from_protocol(study: StudyData) -> list[str]:
    name = study.settings["protocol"]
    rules, found = protocols.PROTOCOLS[name], []
    if (study.table.groupby(["problem", "algorithm"]).size() != rules.runs).any():
        found.append(
            f"The rules of {name} ask for {rules.runs} runs, and this study has another number."
        )
    if any(
        protocols.budget_of(study.settings, dim) != rules.budgets.get(dim)
        for dim in study.problems.dim
    ):
        found.append(
            f"The budget is not that of {name}, so the results cannot be set beside its entries'."
        )
    return found


def _scoring_alerts(study: StudyData) -> list[str]:
    scorings, table, found = scorings_of(study), study.table, []
    if derived := [name for name, scoring in scorings.items() if not scoring.is_stated]:
        found.append(
            f"The fronts of {', '.join(derived[:8])}{' and others' * (len(derived) > 8)} are scored "
            "against the study's own best points, so the figures change as runs are added. To fix "
            "them, give the problem a reference_point or a known_front."
        )
    by_volume = [name for name, scoring in scorings.items() if scoring.higher_is_better]
    if outside := int((table.problem.isin(by_volume) & (table.value == 0)).sum()):
        found.append(
            f"{outside:,} fronts lie wholly beyond the reference point, and all tie at a hypervolume "
            "of 0. IGD+ can tell them apart."
        )
    return found


def alerts(study: StudyData) -> list[str]:
    """What a reader must know before trusting the tables."""
    found = [
        f"{a} failed on {p}: {error}" for p, a, error in study.failures.itertuples(index=False)
    ]
    if len(found) > 10:
        found = [*found[:10], f"{len(found) - 10} more cells failed."]
    found += [f"{name} was damaged." for name in study.damaged[:10]]
    if study.missing:
        found.append(f"{study.missing:,} of the planned runs are missing.")
    if infeasible := int((~study.table.feasible).sum()):
        found.append(
            f"{infeasible:,} runs found no feasible point. They rank last, and means leave them out."
        )
    counts = study.table.groupby("problem").algorithm.nunique()
    if partial := int((counts < len(study.algorithms)).sum()):
        found.append(
            f"The mean ranks leave out {partial} of the {len(counts)} problems, on which some "
            "algorithm has no runs."
        )
    found += _scoring_alerts(study)
    if "protocol" in study.settings:  # Its runs may stop early, but all have the same budget.
        return found + _departures_from_protocol(study)
    spent = study.table.groupby(["problem", "algorithm"]).evaluations.mean().groupby("problem")
    if (ratio := (spent.max() / spent.min()).max()) > 1.02:
        found.append(
            f"The algorithms had unequal numbers of evaluations, up to {ratio:.2g} times as many on "
            "one problem, which favours those that had more. The summary gives the counts."
        )
    return found


class StudyAnalysis:
    """A study against one reference. What several parts of a report need is worked out once."""

    def __init__(self, study: StudyData, reference: str | None) -> None:
        self.study = study
        self.reference = resolve_algorithm(study, reference)
        self.summary = study.summary()
        self.tests = wilcoxon_table(study, reference)

    def paper_table(self, errors: bool = False) -> PaperTable:
        return paper_table(self.study, self.reference, TableStyle(errors), self.summary, self.tests)

    def competition_tables(self) -> list[PageItem]:
        """The table of errors as a competition's papers print it, and the score if there is one."""
        style = TableStyle(True, True, ("best", "worst", "median", "mean", "std", "rank"))
        table = paper_table(self.study, self.reference, style, self.summary, self.tests)
        try:
            scores = competition.score(self.study).sort_values(ascending=False).to_frame()
        except InputError as error:
            return [f"There is no score: {error}.", table]
        title = f"Score by the rules of {self.study.settings['protocol']}"
        note = "Higher is better. It depends on which algorithms take part."
        return [_table("score", title, note, scores, ("score",)), table]

    def conclusion(self) -> str:
        """Which algorithm leads, and how far that is established."""
        ranks = self.paper_table().mean_ranks().sort_values(kind="stable")
        if len(ranks) < 2:
            return "There is only one algorithm, so nothing is compared."
        if ranks.isna().any():
            return "There is no problem that all the algorithms ran on, so none leads."
        (first, least), (second, next_least) = list(ranks.items())[:2]
        tests = self.tests if first == self.reference else wilcoxon_table(self.study, first)
        own = tests.xs(second, level="algorithm")
        wins, ties, losses = ((own.outcome == outcome).sum() for outcome in ("win", "tie", "loss"))
        if least == next_least:
            leaders = ", ".join(map(str, ranks.index[ranks == least]))
            lead = f"{leaders} share the best mean rank, {least:.2f}. {first} is"
        else:
            lead = (
                f"{first} ranks first of {len(ranks)}, with a mean rank of {least:.2f}, and "
                f"{second} follows with {next_least:.2f}. {first} is"
            )
        if not own.enough_runs.any():
            return f"{lead} not shown to differ from {second}, as there are too few runs for any test to tell."
        return (
            f"{lead} significantly better than {second} on {wins} of {len(own)} problems, "
            f"level on {ties} and worse on {losses}."
        )

    def summary_table(self) -> ReportTable:
        note = (
            "Figures are of the feasible runs alone. A success is within 1e-8 of the best known value, "
            "relatively if that exceeds 1. Ranks go by the share of feasible runs, then by the mean."
        )
        shorter = self.summary.rename(
            columns={"feasible_rate": "feasible", "success_rate": "success"}
        )
        table = _table("summary", "Summary", note, shorter, _PRECISE_COLUMNS)
        return table._replace(only_in_csv=problem_columns_by_cell(self.study, self.summary))

    def standing(self) -> list[ReportTable]:
        if len(self.study.algorithms) < 2:
            return []
        table = self.paper_table()
        totals = table.totals().drop(self.reference).astype(object)
        standing = (
            table.mean_ranks().rename("mean rank").rename_axis("algorithm").to_frame().join(totals)
        )
        note = (
            f"On how many problems each is better than {self.reference}, level with it and worse."
        )
        return [
            _table(
                "standing",
                "Standing over all problems",
                note,
                standing.sort_values("mean rank", kind="stable"),
            )
        ]

    def bias(self) -> list[ReportTable]:
        note = (
            "The median error on each problem, and with its axes shifted and mirrored. Biased means "
            "significantly worse, and over ten times the error."
        )
        shifted = self.study.problems.twin_of.notna().any()
        return [_table("bias", "Bias check", note, self.study.bias())] if shifted else []


def _test_tables(analysis: StudyAnalysis) -> list[PageItem]:
    study, reference = analysis.study, analysis.reference
    ties = f" Values within {study.tolerance:g} of each other, relatively, are ties."
    items: list[PageItem] = [
        _table(
            test,
            f"Wilcoxon {test} test of {reference} against each",
            f"{note} A p that is not exact is normal, with no continuity correction. p_holm is corrected "
            f"within each problem. The effect is the rank-biserial correlation.{ties}",
            analysis.tests if test == "signed-rank" else wilcoxon_table(study, reference, test),
        )
        for test, note in _TEST_NOTES.items()
        if test == "rank-sum" or (analysis.tests.test == test).any()
    ]
    note = f"Each mean rank less that of {reference}, with simultaneous 95% limits. Positive favours {reference}."
    items.append(
        _table(
            "kruskal-wallis",
            "Kruskal-Wallis test, with multiple comparisons",
            note,
            study.kruskal(reference),
        )
    )
    if len(gains := study.improvement(reference)):
        note = f"(R - R_other) / (1 - R_other), as a fraction, where R is the best value of {reference}."
        items.append(
            _table("improvement", "Maximum possible improvement", note, gains, _PRECISE_COLUMNS)
        )
    return items


def _rank_tables(study: StudyData, reference: str) -> list[PageItem]:
    ranks = study.ranks()
    items: list[PageItem] = [_table("ranks", "Ranks", "1 is best, and ties share a rank.", ranks)]
    if len(ranks.dropna()) > 1:
        test = study.friedman()
        note = (
            f"Friedman's statistic is {test.statistic:.4g} over {len(test.problems)} problems, with "
            f"p = {test.p:.3g}, {'exactly' if test.exact else 'by the χ² approximation'}. "
            f"The critical difference at 5% is {test.critical_difference:.3g}."
        )
        items.append(_table("nemenyi", "Nemenyi's p-value for each pair", note, test.nemenyi))
        statistic, p = test.iman_davenport
        note = f"Iman and Davenport's F is {statistic:.4g}, with p = {p:.3g}. A positive z favours {reference}."
        items.append(
            _table(
                "holm",
                f"Holm's procedure, with {reference} as the control",
                note,
                test.holm(reference),
            )
        )
        note = (
            f"Each problem's two means are one pair. r_plus sums the ranks where {reference} is ahead, "
            "and r_minus those where it is behind. Level problems are dropped."
        )
        title = f"Wilcoxon signed-rank test over the problems, of {reference} against each"
        items.append(_table("over-problems", title, note, study.wilcoxon_over_problems(reference)))
    return items


def _picture(study: StudyData, kind: str, problem: str) -> Picture:
    return Picture(f"{kind} {problem}", functools.partial(getattr(plots, kind), study, problem))


def pictures_by_problem(study: StudyData, *kinds: str) -> list[Picture]:
    """A picture of each problem by each of these functions of `jaxrel.plots`."""
    problems = study.table.problem.unique()
    return [_picture(study, kind, problem) for problem in problems for kind in kinds]


def _course_pictures(study: StudyData, problem: str) -> list[str]:
    """The functions of `jaxrel.plots` that show what the runs on this problem found."""
    if (scoring := scorings_of(study).get(problem)) is None:
        return ["convergence"] if study.settings else []
    return ["fronts", "attainment"] if len(scoring.sign) == 2 else ["fronts"]


def _leading_picture(analysis: StudyAnalysis) -> list[PageItem]:
    """The ranks, or with one problem its results."""
    study = analysis.study
    complete = analysis.summary["rank"].unstack().dropna()
    if min(complete.shape) > 1:
        return [Picture("critical difference", functools.partial(plots.critical_difference, study))]
    return [
        Picture("results", functools.partial(plots.boxes, study, p)) for p in complete.index[:1]
    ]


def build_page(analysis: StudyAnalysis) -> Page:
    study = analysis.study
    title = f"Study {study.folder.resolve().name}" if study.folder else "Study"
    page = Page(title, [analysis.conclusion()], alerts(study))
    # Only a study that jaxrel ran has settings, and with them histories to draw.
    shown = _leading_picture(analysis)
    scorings = scorings_of(study)
    if shown and study.settings and not scorings:
        shown.append(Picture("targets", functools.partial(plots.targets, study)))
    known = study.problems.best_known.notna().all()
    by_protocol = "protocol" in study.settings
    results = analysis.competition_tables() if by_protocol else [analysis.paper_table()]
    page.sections["Results"] = [*shown, *results, *analysis.bias()]
    page.sections["Details"] = [
        *setup_lines(study),
        *([analysis.paper_table(errors=not by_protocol)] if known else []),
        *analysis.standing(),
        analysis.summary_table(),
    ]
    if len(study.algorithms) > 1:
        page.sections |= {
            "Ranks": _rank_tables(study, analysis.reference),
            "Tests": _test_tables(analysis),
        }
    heading = "Fronts and spread" if scorings else "Convergence and spread"
    page.sections[heading] = [
        _picture(study, kind, problem)
        for problem in study.table.problem.unique()
        for kind in (*_course_pictures(study, problem), "boxes")
    ]
    if study.settings.get("diversity"):
        note = "The mean distance of a coordinate from its median, and that as a percentage of its largest value."
        table = _table(
            "diversity", "Diversity, exploration and exploitation", note, study.diversity()
        )
        page.sections["Diversity"] = [
            table,
            *pictures_by_problem(study, "diversity", "exploration"),
        ]
    if "record" in study.settings:
        page.sections["Recorded state"] = pictures_by_problem(study, "recorded")
    page.sections["Parameters"] = [
        Picture(f"sensitivity {name}", functools.partial(plots.sensitivity, study, name))
        for name in study.parameters
        if study.table[name].notna().any() and len(study.ranks().dropna())
    ]
    about = _table(
        "problems", "Problems", "", study.problems.drop(columns="twin_of"), ("best_known",)
    )
    page.sections["Problems"] = [about]
    return page

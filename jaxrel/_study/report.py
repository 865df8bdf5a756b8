"""What a study's report holds."""

import functools
from typing import Any

from jaxrel import plots
from jaxrel._reports.page import Page, Picture
from jaxrel._reports.tables import Table
from jaxrel._study.comparisons import about_each_cell, algorithm_named, tested
from jaxrel._study.data import StudyData
from jaxrel._study.paper_table import PaperTable, paper_table
from jaxrel.kernels.algorithms.coa import other_reading

_VALUES = ("best", "mean", "median", "worst")
_TEST_NOTES = {
    "signed-rank": "Runs that share their first populations are paired by number, and zero differences "
    "dropped. Other runs get the rank-sum test, as the column test says.",
    "rank-sum": "Runs are not paired.",
}


def _table(name: str, title: str, note: str, frame: Any, precise: tuple[str, ...] = ()) -> Table:
    return Table(name, title, note, frame.reset_index(allow_duplicates=True), precise)


def described(study: StudyData) -> list[str]:
    settings, counts = study.settings, study.table.groupby(["problem", "algorithm"]).size()
    runs = " to ".join(str(count) for count in sorted({counts.min(), counts.max()}))
    lines = [
        f"{len(study.algorithms)} algorithms on {len(study.problems)} problems, {runs} runs each."
    ]
    if settings:
        budget = [
            f"{settings[k]:,} {k}" for k in ("evaluations", "iterations") if settings[k] is not None
        ]
        population = settings["population"] or "each algorithm's own"
        lines[0] += (
            f" Budget of a run: {' or '.join(budget) or '10,000 evaluations for each variable'}."
            f" Population: {population}. Seed: {settings['key'] if settings['seed'] is None else settings['seed']}."
        )
    for made in study.environments:
        versions = ", ".join(f"{name} {version}" for name, version in made["versions"].items())
        lines.append(f"Computed on {made['device']} in {made['dtype']}, with {versions}.")
    return lines + other_reading(name.partition("(")[0] for name in study.algorithms if settings)


def alerts(study: StudyData) -> list[str]:
    """What a reader must know before trusting the tables."""
    found = [
        f"{a} failed on {p}: {error}" for p, a, error in study.failures.itertuples(index=False)
    ]
    found = found[:10] + [f"{len(found) - 10} more cells failed."] * (len(found) > 10)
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
    spent = study.table.groupby(["problem", "algorithm"]).evaluations.mean().groupby("problem")
    if (ratio := (spent.max() / spent.min()).max()) > 1.02:
        found.append(
            f"The algorithms had unequal numbers of evaluations, up to {ratio:.2g} times as many on "
            "one problem, which favours those that had more. The summary gives the counts."
        )
    return found


class Findings:
    """A study against one reference. What several parts of a report need is worked out once."""

    def __init__(self, study: StudyData, reference: str | None) -> None:
        self.study, self.reference = study, algorithm_named(study, reference)
        self.summary, self.tests = study.summary(), tested(study, reference)

    def table(self, errors: bool = False) -> PaperTable:
        return paper_table(self.study, self.reference, errors, self.summary, self.tests)

    def answer(self) -> str:
        """Which algorithm leads, and how far that is established."""
        ranks = self.table().mean_ranks().sort_values(kind="stable")
        if len(ranks) < 2:
            return "There is only one algorithm, so nothing is compared."
        if ranks.isna().any():
            return "There is no problem that all the algorithms ran on, so none leads."
        (first, least), (second, next_least) = list(ranks.items())[:2]
        tests = self.tests if first == self.reference else tested(self.study, first)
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

    def summary_table(self) -> Table:
        note = (
            "Figures are of the feasible runs alone. A success is within 1e-8 of the best known value, "
            "relatively if that exceeds 1. Ranks go by the share of feasible runs, then by the mean."
        )
        shorter = self.summary.rename(
            columns={"feasible_rate": "feasible", "success_rate": "success"}
        )
        table = _table("summary", "Summary", note, shorter, _VALUES)
        return table._replace(only_in_csv=about_each_cell(self.study, self.summary))

    def standing(self) -> list[Table]:
        if len(self.study.algorithms) < 2:
            return []
        table = self.table()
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

    def bias(self) -> list[Table]:
        note = (
            "The median error on each problem, and with its axes shifted and mirrored. Biased means "
            "significantly worse, and over ten times the error."
        )
        shifted = self.study.problems.twin_of.notna().any()
        return [_table("bias", "Bias check", note, self.study.bias())] if shifted else []


def _tests(findings: Findings) -> list[Any]:
    study, reference = findings.study, findings.reference
    ties = f" Values within {study.tolerance:g} of each other, relatively, are ties."
    items: list[Any] = [
        _table(
            test,
            f"Wilcoxon {test} test of {reference} against each",
            f"{note} A p that is not exact is normal, with no continuity correction. p_holm is corrected "
            f"within each problem. The effect is the rank-biserial correlation.{ties}",
            findings.tests if test == "signed-rank" else tested(study, reference, test),
        )
        for test, note in _TEST_NOTES.items()
        if test == "rank-sum" or (findings.tests.test == test).any()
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
        items.append(_table("improvement", "Maximum possible improvement", note, gains, _VALUES))
    return items


def _ranking(study: StudyData) -> list[Any]:
    items: list[Any] = [
        _table("ranks", "Ranks", "1 is best, and ties share a rank.", ranks := study.ranks())
    ]
    if len(ranks.dropna()) > 1:
        test = study.friedman()
        note = (
            f"Friedman's statistic is {test.statistic:.4g} over {len(test.problems)} problems, with "
            f"p = {test.p:.3g}, {'exactly' if test.exact else 'by the χ² approximation'}. "
            f"The critical difference at 5% is {test.critical_difference:.3g}."
        )
        items.append(_table("nemenyi", "Nemenyi's p-value for each pair", note, test.nemenyi))
    return items


def pictures(study: StudyData, *kinds: str) -> list[Any]:
    return [
        Picture(f"{kind} {problem}", functools.partial(getattr(plots, kind), study, problem))
        for problem in study.table.problem.unique()
        for kind in kinds
    ]


def _leading_picture(findings: Findings) -> list[Any]:
    """The ranks, or with one problem its results."""
    study, complete = findings.study, findings.summary["rank"].unstack().dropna()
    if min(complete.shape) > 1:
        return [Picture("critical difference", functools.partial(plots.critical_difference, study))]
    return [
        Picture("results", functools.partial(plots.boxes, study, p)) for p in complete.index[:1]
    ]


def page(findings: Findings) -> Page:
    study, title = (
        findings.study,
        f"Study {findings.study.folder.resolve().name}" if findings.study.folder else "Study",
    )
    result, shown = Page(title, [findings.answer()], alerts(study)), _leading_picture(findings)
    if shown and study.settings:
        shown.append(Picture("targets", functools.partial(plots.targets, study)))
    known = study.problems.best_known.notna().all()
    result.sections["Results"] = [*shown, findings.table(), *findings.bias()]
    result.sections["Details"] = [
        *described(study),
        *([findings.table(errors=True)] if known else []),
        *findings.standing(),
        findings.summary_table(),
    ]
    if len(study.algorithms) > 1:
        result.sections |= {"Ranks": _ranking(study), "Tests": _tests(findings)}
    result.sections["Convergence and spread"] = pictures(
        study, *["convergence"] * bool(study.settings), "boxes"
    )
    if study.settings.get("diversity"):
        note = "The mean distance of a coordinate from its median, and that as a percentage of its largest value."
        table = _table(
            "diversity", "Diversity, exploration and exploitation", note, study.diversity()
        )
        result.sections["Diversity"] = [table, *pictures(study, "diversity")]
    about = _table(
        "problems", "Problems", "", study.problems.drop(columns="twin_of"), ("best_known",)
    )
    result.sections["Problems"] = [about]
    return result

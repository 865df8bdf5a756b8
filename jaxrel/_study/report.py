"""What a study's report holds."""

import functools
from typing import Any

from jaxrel import plots
from jaxrel._reports.page import Page, Picture
from jaxrel._reports.tables import Table
from jaxrel._study.comparisons import algorithm_named
from jaxrel._study.data import StudyData

_VALUES = ("best", "mean", "median", "worst")
_TEST_NOTES = {
    "signed-rank": "Runs are paired by number, and zero differences dropped. It is exact up to 15 "
    "pairs, and beyond that normal with no continuity correction.",
    "rank-sum": "Runs are not paired, and there is no continuity correction.",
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
    return lines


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
    spent = study.table.groupby(["problem", "algorithm"]).evaluations.mean().groupby("problem")
    if (ratio := (spent.max() / spent.min()).max()) > 1.02:
        found.append(
            f"The algorithms had unequal numbers of evaluations, up to {ratio:.2g} times as many on "
            "one problem, which favours those that had more. The summary gives the counts."
        )
    return found


def overview(study: StudyData, reference: str | None) -> list[Table]:
    """The tables that a terminal shows."""
    summary, reference = study.summary(), algorithm_named(study, reference)
    note = (
        "Figures are of the feasible runs alone. A success is within 1e-8 of the best known value, "
        "relatively if that exceeds 1. Ranks go by the share of feasible runs, then by the mean."
    )
    shorter = summary.rename(columns={"feasible_rate": "feasible", "success_rate": "success"})
    tables = [_table("summary", "Summary", note, shorter, _VALUES)]
    if len(study.algorithms) > 1:
        standing = study.ranks().mean().rename("mean rank").rename_axis("algorithm").to_frame()
        standing = standing.join(study.wins(reference).astype(object)).sort_values(
            "mean rank", kind="stable"
        )
        note = f"Wins, ties and losses are those of {reference}, by the signed-rank test with Holm's correction at 5%."
        tables.append(_table("standing", "Standing over all problems", note, standing))
    if study.problems.twin_of.notna().any():
        note = (
            "The median error on each problem, and with its axes shifted and mirrored. Biased means "
            "significantly worse, and over ten times the error."
        )
        tables.append(_table("bias", "Bias check", note, study.bias()))
    return tables


def _tests(study: StudyData, reference: str) -> list[Any]:
    ties = f" Values within {study.tolerance:g} of each other, relatively, are ties."
    items: list[Any] = [
        _table(
            test,
            f"Wilcoxon {test} test of {reference} against each",
            f"{note} p_holm is corrected within each problem. The effect is the rank-biserial correlation.{ties}",
            study.wilcoxon(reference, test),
        )
        for test, note in _TEST_NOTES.items()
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
            f"p = {test.p:.3g}. The critical difference at 5% is {test.critical_difference:.3g}."
        )
        items.append(
            Picture("critical difference", functools.partial(plots.critical_difference, study))
        )
        items.append(_table("nemenyi", "Nemenyi's p-value for each pair", note, test.nemenyi))
    return items


def pictures(study: StudyData, *kinds: str) -> list[Any]:
    return [
        Picture(f"{kind} {problem}", functools.partial(getattr(plots, kind), study, problem))
        for problem in dict.fromkeys(study.table.problem)
        for kind in kinds
    ]


def page(study: StudyData, reference: str | None) -> Page:
    reference = algorithm_named(study, reference)
    summary, *others = overview(study, reference)
    result = Page(
        f"Study {study.folder.resolve().name}" if study.folder else "Study",
        described(study),
        alerts(study),
    )
    result.sections["Overview"] = [*others, summary]
    if len(study.algorithms) > 1:
        result.sections |= {"Ranks": _ranking(study), "Tests": _tests(study, reference)}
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

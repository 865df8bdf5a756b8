"""`Study`: the data of a study, and the report that is drawn from them."""

import html
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxrel._study import competition, ioh, report
from jaxrel._study.assembly import assemble_study
from jaxrel._study.comparisons import WHERE_PAIRED, wilcoxon_table
from jaxrel._study.data import StudyData
from jaxrel._study.folder import Folder
from jaxrel._study.paper_table import PaperTable, checked_style, paper_table
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError

if TYPE_CHECKING:
    import pandas as pd


class Study(StudyData):
    """What `run_study` and `load_study` return. Each statistic is a pandas table.

    An infeasible run ranks behind every feasible one, by its violation, and is left out of means.
    Values within ``tolerance`` of each other, relatively, are ties. Where the best known value is
    0, values below 1 are compared absolutely, as rounding there leaves noise and not digits.

    To analyse runs from elsewhere, pass a DataFrame with the columns problem, algorithm and value.
    It may have run, feasible, violation, evaluations, pairing, and the problem's dim, maximize and
    best_known. Rows that lack those three take them from the other rows of their problem.

    Attributes:
        table: A row for each run: problem, algorithm, run, value, feasible, evaluations and more.
            It holds all that the statistics need, so ``Study(table)`` gives the same ones.
            Each parameter that a grid varies is a column too. With several objectives, the value
            is the front's indicator, which the column indicator names.
        parameters: The names of those columns.
        problems: A row for each problem: dim, maximize, best_known and source.
        failures: The problem, the algorithm and the error of each cell that failed.
        missing: How many of the planned runs are not here.
        damaged: The files that were found damaged.
        settings: The seed, the budget and the like.
        environments: Each combination of versions, device and precision that made some runs.
        folder: Where it is stored, if it is.
        tolerance: Of ties, 1e-12. It may be set.
    """

    def paper_table(
        self,
        reference: str | None = None,
        *,
        errors: bool = False,
        scientific: bool = False,
        rows: Sequence[str] | None = None,
        test: str = WHERE_PAIRED,
        correction: bool = True,
    ) -> PaperTable:
        """The table that papers print. Its note says which test and which correction were used.

        Args:
            reference: The algorithm that the marks compare with, by default the first.
            errors: Show how far the values fall short of the best known ones.
            scientific: Print numbers as 1.23E+02.
            rows: Give each problem a row for each of these: "best", "worst", "median", "mean", "std"
                and "rank". By default it has one row, with the mean and the deviation.
            test: "signed-rank" or "rank-sum". The default is that of `wilcoxon`.
            correction: Whether to apply Holm's correction within each problem.
        """
        style = checked_style(errors, scientific, rows, correction)
        tests = wilcoxon_table(self, reference, test, corrected=style.correction)
        return paper_table(self, reference, style, self.summary(), tests)

    def checkpoints(self, problem: str, algorithm: str) -> "pd.DataFrame":
        """The error of each run at exactly the evaluations that the study's protocol names."""
        return competition.checkpoints(self, problem, algorithm)

    def score(self) -> "pd.Series":
        """Each algorithm's score by the study's protocol, among these algorithms. Higher is better.

        CEC2022 counts the runs of others that each run beats, by evaluations if both were solved
        and else by error. CEC2026's U-score gives a point for accuracy and one for speed in each pair
        of runs. CEC2017 and CEC2020 give up to 50 for errors and 50 for ranks. CEC2014 set no score.
        """
        return competition.score(self)

    def to_cec(self, folder: str | os.PathLike[str]) -> Path:
        """Write the files that the organisers of the study's protocol ask for, one for each cell."""
        return competition.export(self, Folder(folder).path)

    def to_ioh(self, folder: str | os.PathLike[str]) -> Path:
        """Write the histories into an empty folder, as IOHanalyzer and iohinspector read them.

        They hold the study's ``history`` moments of each run, so a target is seen as reached up to
        one such step late. A run with no feasible point ends at 1e300, or -1e300 if it maximises.
        A study with both senses gets the subfolders minimize and maximize, to be opened apart.
        """
        return ioh.export(self, Folder(folder).path)

    def _repr_html_(self) -> str | None:
        if self.table.empty:
            return None
        analysis = report.StudyAnalysis(self, None)
        texts = [analysis.conclusion(), *report.alerts(self)]
        return (
            "".join(f"<p>{html.escape(text)}</p>" for text in texts) + analysis.paper_table().html()
        )

    def report(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        reference: str | None = None,
        figures: str = "svg",
    ) -> Path:
        """Write report.html, the tables as CSV, Markdown and LaTeX, and the figures. Return the page.

        Args:
            out: The folder, by default the study's own.
            reference: The algorithm that the others are tested against, by default the first.
            figures: "svg" or "pdf".
        """
        if out is None and self.folder is None:
            raise InputError("this study is not stored, so report needs a folder")
        kind = checks.choose("kind of figure", figures, ("svg", "pdf"))
        return report.build_page(report.StudyAnalysis(self, reference)).write(
            Folder(out or self.folder).path, kind
        )


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Read all that a study's folder holds. It warns if that is less than was planned."""
    stored = Folder(folder)
    if (manifest := stored.read_manifest()) is None:
        raise InputError(f"{stored.path} holds no study: there is no study.json in it")
    pieces = {cell: stored.pieces(cell) for cell in manifest["cells"]}
    study = assemble_study(
        Study, manifest, pieces, {cell: stored.read_failure(cell) for cell in pieces}, stored
    )
    if study.missing:
        message = f"{stored.path} lacks {study.missing:,} of its planned runs: run the study again to finish it"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return study

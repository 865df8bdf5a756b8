"""`Study`: the data of a study, and the report that is drawn from them."""

import html
import os
import warnings
from pathlib import Path

from jaxrel._study import ioh, report
from jaxrel._study.data import StudyData, assemble_study
from jaxrel._study.folder import Folder
from jaxrel._study.paper_table import PaperTable, paper_table
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError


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
        problems: A row for each problem: dim, maximize, best_known and source.
        failures: The problem, the algorithm and the error of each cell that failed.
        missing: How many of the planned runs are not here.
        damaged: The files that were found damaged.
        settings: The seed, the budget and the like.
        environments: Each combination of versions, device and precision that made some runs.
        folder: Where it is stored, if it is.
        tolerance: Of ties, 1e-12. It may be set.
    """

    def paper_table(self, reference: str | None = None, *, errors: bool = False) -> PaperTable:
        """The table that papers print, with marks against ``reference``, by default the first algorithm.

        It shows the values, or with ``errors`` how far they fall short of the best known ones.
        """
        return paper_table(self, reference, checks.flag("errors", errors), self.summary())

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

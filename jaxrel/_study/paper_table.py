"""The table that papers print: problems down, algorithms across."""

import dataclasses
import html
import itertools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrel._reports.tables import as_csv, latex_text, markdown_text
from jaxrel._study.comparisons import (
    Comparisons,
    problem_columns_by_cell,
    resolve_algorithm,
    too_few_runs_note,
    wilcoxon_table,
)
from jaxrel.kernels.checks import InputError

if TYPE_CHECKING:
    import pandas as pd

# An outcome is the reference's, and a mark is the other algorithm's.
_MARKS = {"loss": "+", "tie": "=", "win": "-"}
_STYLES = {"+": "color:#17702a", "-": "color:#b3261e"}
_LATEX_WIDTH = 88  # characters in a line of a small font
_PAIRING = {
    "signed-rank": "the signed-rank test where runs share their first populations",
    "rank-sum": "the rank-sum test where runs are not paired",
}


class _TableField(NamedTuple):
    """What one place of the table shows: a mean or a heading, the deviation, and the test's mark."""

    main: str
    spread: str = ""
    mark: str = ""
    best: bool = False


def _format_number(value: float, digits: int) -> str:
    if not math.isfinite(value) or not value:
        return f"{value + 0:g}"
    text = f"{value:.{digits - 1}e}"
    mantissa, power = text.split("e")
    if -3 <= int(power) < max(min(digits, 7), 4):
        return f"{float(text):.{max(digits - 1 - int(power), 0)}f}"
    return f"{mantissa}e{int(power)}"


def _significant_digits(mean: float, std: float) -> int:
    """Down to the second digit of the deviation. With none, those of the value itself, up to 10."""
    if not (mean and math.isfinite(mean)):
        return 1
    if not 0 < std < math.inf:
        return max(len(f"{abs(mean):.9e}".split("e")[0].rstrip("0")) - 1, 1)
    return int(np.clip(math.floor(math.log10(abs(mean))) - math.floor(math.log10(std)) + 2, 2, 10))


def _format_means(means: list[float], stds: list[float], ranks: list[float]) -> list[str]:
    """With more digits wherever two that differ would look alike, or in the wrong order."""
    digits = list(map(_significant_digits, means, stds))
    while True:
        texts = list(map(_format_number, means, digits))
        ambiguous = {
            own
            for pair in itertools.permutations(range(len(means)), 2)
            if ranks[pair[0]] != ranks[pair[1]] and means[pair[0]] < means[pair[1]]
            if float(texts[pair[0]]) >= float(texts[pair[1]])
            for own in pair
            if digits[own] < 17 and float(texts[own]) != means[own]
        }
        if not ambiguous:
            return texts
        digits = [count + (place in ambiguous) for place, count in enumerate(digits)]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PaperTable:
    """What `Study.paper_table` returns. It prints as text, and shows as a table in a notebook.

    Attributes:
        frame: A row for each cell, with every digit: mean, std, runs, feasible_rate, rank, best, and
            the mark, p_holm and test against the reference, and the problem's dim, maximize and best_known.
        reference: The algorithm that the marks compare with.
        name: That of its files in a report.
        title: What it shows.
        note: How to read it.
    """

    frame: "pd.DataFrame"
    reference: str
    name: str
    title: str
    note: str
    _algorithms: list[str]

    def _rows(self) -> list[list[_TableField]]:
        """The head, a row for each problem, and the foot."""
        rows = [[_TableField("problem"), *(_TableField(str(name)) for name in self._algorithms)]]
        for problem, own in self.frame.groupby("problem", sort=False):
            cells = dict.fromkeys(self._algorithms, _TableField("no runs"))
            own = own.droplevel(0)
            means = _format_means(*(own[key].tolist() for key in ("mean", "std", "rank")))
            for (name, row), mean in zip(own.iterrows(), means, strict=True):
                infeasible = round(row.runs * (1 - row.feasible_rate))
                spread = f"± {_format_number(row['std'], 2)}" if row["std"] >= 0 else ""
                spread = f"{spread} ({infeasible} infeasible)".strip() if infeasible else spread
                cells[name] = _TableField(
                    mean if row.feasible_rate else "none", spread, row.mark, row.best
                )
            rows.append([_TableField(str(problem)), *cells.values()])
        if len(self._algorithms) < 2:
            return rows
        totals = (
            "reference" if name == self.reference else "/".join(map(str, self.totals().loc[name]))
            for name in self._algorithms
        )
        ranks = self.mean_ranks()
        foot = (
            _TableField(f"{rank:.2f}" if rank > 0 else "", best=rank == ranks.min())
            for rank in ranks
        )
        return [
            *rows,
            [_TableField("+/=/-"), *map(_TableField, totals)],
            [_TableField("mean rank"), *foot],
        ]

    def to_frame(self) -> "pd.DataFrame":
        """A copy of `frame`, with a row for each cell."""
        return self.frame.copy()

    def totals(self) -> "pd.DataFrame":
        """On how many problems each algorithm is better than the reference, level with it and worse."""
        marks = {
            key: self.frame.mark == mark
            for key, mark in zip(("better", "level", "worse"), "+=-", strict=True)
        }
        return (
            self.frame.assign(**marks)[list(marks)].groupby("algorithm").sum().loc[self._algorithms]
        )

    def mean_ranks(self) -> "pd.Series":
        """Over the problems that all the algorithms ran on. 1 is best."""
        return self.frame["rank"].unstack().dropna().mean()[self._algorithms]

    def _column_blocks(self, texts: list[list[str]], width: int) -> Iterator[list[int]]:
        """The columns of each table that fits the width. Each begins with the problems."""
        widths = [max(map(len, column)) + 2 for column in zip(*texts, strict=True)]
        for count in range(1, len(widths)):
            parts = [
                [0, *part.tolist()] for part in np.array_split(np.arange(1, len(widths)), count)
            ]
            if all(sum(widths[k] for k in part) <= width for part in parts):
                break
        return iter(parts)

    def _texts(self, escape: Callable[[str], str], bold: str) -> list[list[str]]:
        def text(cell: _TableField) -> str:
            main = escape(cell.main)
            return " ".join(
                filter(None, [bold.format(main) if cell.best else main, cell.spread, cell.mark])
            )

        return [list(map(text, row)) for row in self._rows()]

    def text(self, width: int = 120) -> str:
        """For a terminal, in as many blocks as the width needs. The best is between stars."""
        texts = self._texts(str, "*{}*")
        blocks = []
        for columns in self._column_blocks(texts, width):
            widths = {k: max(len(row[k]) for row in texts) for k in columns}
            lines = ["  ".join(row[k].ljust(widths[k]) for k in columns).rstrip() for row in texts]
            rule = "-" * (sum(widths.values()) + 2 * len(columns) - 2)
            if len(self._algorithms) > 1:  # The last two lines are then the foot.
                lines.insert(-2, rule)
            lines.insert(1, rule)
            blocks.append("\n".join(lines))
        return "\n\n".join([self.title, *blocks, self.note])

    def markdown(self) -> str:
        """As one Markdown table."""
        head, *body = self._texts(markdown_text, "**{}**")
        lines = "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *body])
        return f"### {markdown_text(self.title)}\n\n{lines}\n\n{markdown_text(self.note)}\n"

    def latex(self) -> str:
        """For the packages booktabs and longtable. Many algorithms are split over several tables."""

        def upper(cell: _TableField) -> str:
            main = latex_text(cell.main).replace("+/=/-", "$+/{=}/-$")
            main = "$-$" + main[1:] if cell.spread and main.startswith("-") else main
            main = rf"\textbf{{{main}}}" if cell.best else main
            return rf"{main}\,${cell.mark}$" if cell.mark else main

        rows = self._rows()
        tables = [r"% Needs \usepackage{booktabs,longtable}, and two passes"]
        longest = [[max(f"{c.main} {c.mark}", c.spread, key=len) for c in row] for row in rows]
        for number, columns in enumerate(self._column_blocks(longest, _LATEX_WIDTH)):
            lines = []
            for row in ([whole[k] for k in columns] for whole in rows):
                lines.append(" & ".join(map(upper, row)) + r" \\")
                if any(cell.spread for cell in row):
                    lines[-1] += (
                        "*\n" + " & ".join(latex_text(cell.spread) for cell in row) + r" \\[2pt]"
                    )
            if len(self._algorithms) > 1:
                lines.insert(-2, r"\midrule")
            caption = f"{self.title}, continued." if number else f"{self.title}. {self.note}"
            tables += [
                r"{\footnotesize\setlength{\tabcolsep}{3pt}\setlength{\LTcapwidth}{\textwidth}",
                rf"\begin{{longtable}}{{{'l' * len(columns)}}}",
                rf"\caption{{{latex_text(caption)}}} \\",
                *(r"\toprule", lines[0], r"\midrule", r"\endfirsthead"),
                *(r"\toprule", lines[0], r"\midrule", r"\endhead"),
                *(*lines[1:], r"\bottomrule", r"\end{longtable}}"),
            ]
        return "\n".join(tables) + "\n"

    def html(self) -> str:
        """As a fragment of a page."""

        def text(cell: _TableField) -> str:
            main = f"<b>{html.escape(cell.main)}</b>" if cell.best else html.escape(cell.main)
            if cell.mark:
                style = _STYLES.get(cell.mark, "")
                main += f' <span style="{style}">{cell.mark.replace("-", "−")}</span>'
            if cell.spread:
                main += f'<br><small style="opacity:.7">{cell.spread}</small>'
            return main

        def line(tag: str, row: list[_TableField]) -> str:
            style = "text-align:left;white-space:" + ("nowrap" if tag == "td" else "normal")
            cells = (f'<{tag} style="{style}">{text(cell)}</{tag}>' for cell in row)
            return f'<tr class="first">{"".join(cells)}</tr>'

        head, *body = self._rows()
        return (
            f"<h3>{html.escape(self.title)}</h3><p class=note>{html.escape(self.note)}</p>"
            f'<div style="overflow-x:auto"><table><thead>{line("th", head)}</thead>'
            f"{''.join(line('td', row) for row in body)}</table></div>"
        )

    def csv(self) -> bytes:
        """The `frame`, with every digit."""
        frame = self.frame.reset_index().replace(
            {"mark": {"+": "better", "=": "level", "-": "worse"}}
        )
        return as_csv([frame.columns, *frame.to_numpy(object).tolist()])

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        return self.html()


def paper_table(
    study: Comparisons,
    reference: str | None,
    errors: bool,
    summary: "pd.DataFrame",
    tests: "pd.DataFrame | None" = None,
) -> PaperTable:
    reference = resolve_algorithm(study, reference)
    tests = wilcoxon_table(study, reference) if tests is None else tests
    frame = summary[["mean", "std", "runs", "feasible_rate", "rank"]].copy()
    about = study.problems.loc[frame.index.get_level_values("problem")]
    if errors:
        unknown = about.index[about.best_known.isna()]
        if len(unknown):
            raise InputError(f"errors need a best known value, and {unknown[0]} has none")
        frame["mean"] = np.where(about.maximize, -1, 1) * (
            frame["mean"] - about.best_known.to_numpy()
        )
    frame["best"] = (frame["rank"] == frame["rank"].groupby("problem").transform("min")) & (
        frame.feasible_rate > 0
    )
    frame["best"] &= len(study.algorithms) > 1
    frame["mark"] = tests.outcome.map(_MARKS).reindex(frame.index).fillna("").astype(object)
    frame["p_holm"], frame["test"] = tests.p_holm, tests.test
    frame = frame.join(problem_columns_by_cell(study, frame))
    notes = ["Each cell has the mean and the standard deviation of the feasible runs."]
    if about.maximize.any() and not errors:
        higher = [str(name) for name in about.index[about.maximize].unique()]
        others = " and others" if len(higher) > 8 else ""
        where = "" if about.maximize.all() else f" on {', '.join(higher[:8])}{others}"
        notes.append(f"Higher is better{where}.")
    if len(tests):
        used = " and ".join(text for test, text in _PAIRING.items() if (tests.test == test).any())
        notes.append(
            f"The best mean is in bold. The marks go by the ranks of the runs: "
            f"+ is better than {reference}, = level with it and - worse, by {used}, "
            "with Holm's correction at 5%."
        )
    name, what = (
        ("errors", "Errors from the best known values") if errors else ("results", "Results")
    )
    return PaperTable(
        frame,
        reference,
        name,
        what,
        " ".join([*notes, too_few_runs_note(tests)]).strip(),
        study.algorithms,
    )

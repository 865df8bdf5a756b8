"""The table that papers print: problems down, algorithms across."""

import dataclasses
import html
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrel._reports.tables import LATEX_LINES, as_csv, latex_float, latex_text, markdown_text
from jaxrel._study.comparisons import (
    Comparisons,
    indicators_in,
    problem_columns_by_cell,
    resolve_algorithm,
)
from jaxrel._study.pair_tests import too_few_runs_note
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError

if TYPE_CHECKING:
    import pandas as pd

# An outcome is the reference's, and a mark is the other algorithm's.
_MARKS = {"loss": "+", "tie": "=", "win": "-"}
_STYLES = {"+": "color:#17702a", "-": "color:#b3261e"}
_LATEX_WIDTH = 88  # characters in a line of a small font
_TEST_NAMES = {"signed-rank": "Wilcoxon's signed-rank test", "rank-sum": "Wilcoxon's rank-sum test"}
_BOTH_TESTS = (
    "the signed-rank test where runs share their first populations and the rank-sum test where runs "
    "are not paired"
)


_STATISTICS = ("best", "worst", "median", "mean", "std", "rank")
# The frame's column "best" is a flag, so the best value goes by another name there.
_COLUMN_OF = {name: name for name in _STATISTICS} | {"best": "best_value"}


class TableStyle(NamedTuple):
    """The options of `Study.paper_table`. With no ``rows``, a problem has one with mean and deviation."""

    errors: bool = False
    scientific: bool = False
    rows: tuple[str, ...] = ()
    correction: bool = True


_USUAL_STYLE = TableStyle()


def checked_style(
    errors: bool, scientific: bool, rows: Sequence[str] | None, correction: bool
) -> TableStyle:
    names = [] if rows is None else np.ravel(np.asarray(rows, object)).tolist()
    return TableStyle(
        checks.flag("errors", errors),
        checks.flag("scientific", scientific),
        tuple(dict.fromkeys(checks.choose("row", name, _STATISTICS) for name in names)),
        checks.flag("correction", correction),
    )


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


def _scientific(value: float) -> str:
    return f"{value + 0:.2E}"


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
        frame: A row for each cell, with every digit: mean, std, runs, feasible_rate, rank, best,
            the mark, p_holm and test against the reference, the problem's dim, maximize and
            best_known, and then best_value, worst, median and the uncorrected p.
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
    _style: TableStyle = _USUAL_STYLE

    @property
    def _label_columns(self) -> int:
        """The problem, and then the statistic if each has a row."""
        return 2 if self._style.rows else 1

    def _labels(self, *texts: str) -> list[_TableField]:
        return [_TableField(text) for text in (*texts, "")[: self._label_columns]]

    def _numbers(self, cells: "pd.DataFrame", statistic: str) -> list[str]:
        """One statistic of each cell of a problem, as it is printed."""
        values = cells[_COLUMN_OF[statistic]].tolist()
        if statistic == "rank":
            return [f"{rank:g}" for rank in values]
        if self._style.scientific:
            texts = list(map(_scientific, values))
        elif statistic == "std":
            texts = [_format_number(value, 2) for value in values]
        else:
            order = cells["rank"].tolist() if statistic == "mean" else values
            texts = _format_means(values, cells["std"].tolist(), order)
        return ["none" if math.isnan(v) else text for v, text in zip(values, texts, strict=True)]

    def _problem_rows(self, problem: str, cells: "pd.DataFrame") -> Iterator[list[_TableField]]:
        statistics = self._style.rows or ("mean",)
        marked = "mean" if "mean" in statistics else statistics[0]
        deviations = self._numbers(cells, "std")
        for statistic in statistics:
            fields = dict.fromkeys(self._algorithms, _TableField("no runs"))
            numbers = self._numbers(cells, statistic)
            for (name, row), number, deviation in zip(
                cells.iterrows(), numbers, deviations, strict=True
            ):
                fields[name] = _TableField(number)
                if statistic == marked:
                    infeasible = round(row.runs * (1 - row.feasible_rate))
                    spread = f"± {deviation}" if row["std"] >= 0 and not self._style.rows else ""
                    spread = f"{spread} ({infeasible} infeasible)".strip() if infeasible else spread
                    fields[name] = _TableField(number, spread, row.mark, row.best)
            label = problem if statistic == statistics[0] else ""
            yield [*self._labels(label, statistic), *fields.values()]

    def _rows(self) -> list[list[_TableField]]:
        """The head, the rows of each problem, and the foot."""
        rows = [[*self._labels("problem"), *(_TableField(str(name)) for name in self._algorithms)]]
        for problem, own in self.frame.groupby("problem", sort=False):
            rows += self._problem_rows(str(problem), own.droplevel(0))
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
            [*self._labels("+/=/-"), *map(_TableField, totals)],
            [*self._labels("mean rank"), *foot],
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
        labels, others = np.split(np.arange(len(widths)), [self._label_columns])
        for count in range(1, len(others) + 1):
            parts = [[*labels.tolist(), *part.tolist()] for part in np.array_split(others, count)]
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
        """For the package booktabs, on a page of one column or two. A large table is cut into several."""

        def upper(cell: _TableField) -> str:
            main = latex_text(cell.main).replace("+/=/-", "$+/{=}/-$")
            main = "$-$" + main[1:] if re.match(r"-\d", main) else main
            main = rf"\textbf{{{main}}}" if cell.best else main
            return rf"{main}\,${cell.mark}$" if cell.mark else main

        def lines(row: list[_TableField], columns: list[int]) -> str:
            cells = [row[k] for k in columns]
            text = " & ".join(map(upper, cells)) + r" \\"
            if any(cell.spread for cell in cells):
                text += "\n" + " & ".join(latex_text(cell.spread) for cell in cells) + r" \\[2pt]"
            return text

        head, *body = rows = self._rows()
        foot = [body.pop(-2), body.pop()] if len(self._algorithms) > 1 else []
        # A problem's rows stay on one page, and a row with a deviation under it takes two lines.
        rows_a_problem = max(len(self._style.rows), 1)
        lines_a_problem = rows_a_problem + 0.4 + any(cell.spread for row in body for cell in row)
        rows_a_page = rows_a_problem * int(LATEX_LINES / lines_a_problem)
        longest = [[max(f"{c.main} {c.mark}", c.spread, key=len) for c in row] for row in rows]
        tables: list[str] = []
        for columns in self._column_blocks(longest, _LATEX_WIDTH):
            for first in range(0, len(body), rows_a_page):
                text = []
                for place, row in enumerate(body[first : first + rows_a_page]):
                    if self._style.rows and place and place % rows_a_problem == 0:
                        text.append(r"\addlinespace[2pt]")
                    text.append(lines(row, columns))
                if foot and first + rows_a_page >= len(body):
                    text += [r"\midrule", *(lines(row, columns) for row in foot)]
                caption = f"{self.title}, continued." if tables else f"{self.title}. {self.note}"
                tables.append(latex_float(caption, "l" * len(columns), lines(head, columns), text))
        return "\n".join([r"% Needs \usepackage{booktabs}", *tables])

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
            return f'<tr class="{"first" if row[0].main else ""}">{"".join(cells)}</tr>'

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
    style: TableStyle,
    summary: "pd.DataFrame",
    tests: "pd.DataFrame",
) -> PaperTable:
    reference = resolve_algorithm(study, reference)
    errors, values = style.errors, summary[["mean", "best", "worst", "median"]]
    frame = summary[["mean", "std", "runs", "feasible_rate", "rank"]].copy()
    about = study.problems.loc[frame.index.get_level_values("problem")]
    if errors:
        unknown = about.index[about.best_known.isna()]
        if len(unknown):
            raise InputError(f"errors need a best known value, and {unknown[0]} has none")
        values = values.sub(about.best_known.to_numpy(), axis=0)
        values = values.mul(np.where(about.maximize, -1, 1), axis=0)
    frame["mean"] = values["mean"]
    frame["best"] = (frame["rank"] == frame["rank"].groupby("problem").transform("min")) & (
        frame.feasible_rate > 0
    )
    frame["best"] &= len(study.algorithms) > 1
    frame["mark"] = tests.outcome.map(_MARKS).reindex(frame.index).fillna("").astype(object)
    frame["p_holm"], frame["test"] = tests.p_holm, tests.test
    frame = frame.join(problem_columns_by_cell(study, frame))
    frame = frame.join(values.drop(columns="mean").rename(columns=_COLUMN_OF)).assign(p=tests.p)
    notes = ["Each cell has the mean and the standard deviation of the feasible runs."]
    if style.rows:
        notes = ["The figures are those of the feasible runs."]
    if scored := dict.fromkeys(indicators_in(study.table).values()):
        notes.append(f"A front's value is its {' or '.join(scored)}.")
    if "rank" in style.rows:
        notes.append("Ranks go by the share of feasible runs, then by the mean.")
    if about.maximize.any() and not errors:
        higher = [str(name) for name in about.index[about.maximize].unique()]
        others = " and others" if len(higher) > 8 else ""
        where = "" if about.maximize.all() else f" on {', '.join(higher[:8])}{others}"
        notes.append(f"Higher is better{where}.")
    if len(tests):
        used = _BOTH_TESTS if tests.test.nunique() > 1 else _TEST_NAMES[tests.test.iloc[0]]
        notes.append(
            f"The algorithm with the best mean is in bold. The marks go by the ranks of the runs: "
            f"+ is better than {reference}, = level with it and - worse, by {used}, "
            + ("with Holm's correction at 5%." if style.correction else "at 5% with no correction.")
        )
    name, what = (
        ("errors", "Errors from the best known values") if errors else ("results", "Results")
    )
    return PaperTable(
        frame,
        reference,
        name,
        what,
        " ".join([*notes, too_few_runs_note(tests, style.correction)]).strip(),
        study.algorithms,
        style,
    )

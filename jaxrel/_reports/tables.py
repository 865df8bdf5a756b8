"""A table as text, CSV, Markdown, LaTeX and HTML. Users' names stay text in each."""

import csv
import html
import io
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

# Enough to tell 0.9999546747 from 0.9999541047, and the papers' best values from the optima.
DIGITS = 12
# The lines of a small font that fit on a page, under a long caption.
LATEX_LINES = 44
# Without the package graphicx, a table keeps its size.
_SHRINK_TO_FIT = (
    r"\providecommand{\resizebox}[3]{#3}"
    r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}"
)
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {character: "\\" + character for character in "&%$#_{}"} | {
    "*": "{*}",
    "±": r"$\pm$",
    "\n": " ",
}
_LATEX |= {"−": "$-$", "·": r"$\cdot$", "×": r"$\times$", "²": "$^2$", "≈": r"$\approx$"}
_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon
phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"""


def _latex_character(character: str) -> str:
    """Plain pdfLaTeX knows little beyond Latin letters, and would stop at anything else."""
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character if character.isprintable() else " ")
    name = unicodedata.name(character, "")
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)", name):
        letter = greek[2].lower().replace("lamda", "lambda")
        letter = letter if greek[1] == "SMALL" else letter.title()
        if letter in _GREEK.split():
            return f"$\\{letter}$"
    accent = r"LATIN .* LETTER (SHARP S|[A-Z] WITH (ACUTE|GRAVE|DIAERESIS|CIRCUMFLEX|TILDE|CEDILLA|CARON))"
    return (
        character
        if ord(character) < 0x180 and re.fullmatch(accent, name)
        else f"{{[}}U+{ord(character):04X}{{]}}"
    )


def latex_text(text: str) -> str:
    return "".join(map(_latex_character, text))


def latex_float(caption: str, columns: str, head: str, body: Iterable[str]) -> str:
    """A table across a page of one column or two, which shrinks if it is wider."""
    return "\n".join(
        [
            r"\begin{table*}[tp]\centering\footnotesize\setlength{\tabcolsep}{3pt}",
            rf"\caption{{{latex_text(caption)}}}\smallskip",
            rf"{_SHRINK_TO_FIT}{{\begin{{tabular}}{{{columns}}}",
            *(r"\toprule", head, r"\midrule", *body, r"\bottomrule"),
            "\\end{tabular}}\\end{table*}\n",
        ]
    )


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$])", r"\\\1", html.escape(text, False)).replace("\n", " ")


def _csv_cell(value: object) -> object:
    # A spreadsheet would run text that starts like a formula.
    if isinstance(value, str) and re.match(
        r"(?![-+][\d.,]+(e[-+]?\d+)?$)(\s*[-+=@]|[\t\r])", value
    ):
        return "'" + value
    return "" if value != value else value


def as_csv(rows: Iterable[Iterable[object]]) -> bytes:
    """With every digit. NaN becomes an empty cell."""
    csv.writer(content := io.StringIO()).writerows(map(_csv_cell, row) for row in rows)
    text = content.getvalue()
    # Excel takes UTF-8 for a code page unless it starts with a byte-order mark.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "replace")


class ReportTable(NamedTuple):
    """``name`` is that of its files. Floats get four digits, but `DIGITS` in the ``precise`` columns."""

    name: str
    title: str
    note: str
    frame: "pd.DataFrame"
    precise: tuple[str, ...] = ()
    only_in_csv: "pd.DataFrame | None" = None  # further columns, row for row

    @property
    def headers(self) -> list[str]:
        return [str(column) for column in self.frame.columns]

    def values(self) -> list[list[object]]:
        rows = self.frame.to_numpy(object).tolist()
        return [[v.item() if isinstance(v, np.generic) else v for v in row] for row in rows]

    def cells(self) -> list[list[str]]:
        """As they are shown. A first column that repeats the row above is left blank."""
        digits = [DIGITS if column in self.precise else 4 for column in self.frame.columns]
        rows = [
            [format_value(v, n) for v, n in zip(row, digits, strict=True)] for row in self.values()
        ]
        firsts = [None, *(row[0] for row in rows)]
        return [
            ["" if row[0] == above else row[0], *row[1:]]
            for row, above in zip(rows, firsts, strict=False)
        ]

    def _numeric(self) -> list[bool]:
        return [getattr(kind, "kind", "O") in "iuf" for kind in self.frame.dtypes]

    def csv(self) -> bytes:
        more = {} if self.only_in_csv is None else self.only_in_csv.to_dict("list")
        whole = self._replace(frame=self.frame.assign(**more))
        return as_csv([whole.headers, *whole.values()])

    def markdown(self) -> str:
        rule = ["---:" if numeric else "---" for numeric in self._numeric()]
        rows = [
            map(markdown_text, self.headers),
            rule,
            *(map(markdown_text, row) for row in self.cells()),
        ]
        lines = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        return f"### {markdown_text(self.title)}\n\n{lines}\n\n{markdown_text(self.note)}\n"

    def latex(self) -> str:
        head, *body = (
            " & ".join(map(latex_text, row)) + r" \\" for row in [self.headers, *self.cells()]
        )
        columns = "".join("r" if numeric else "l" for numeric in self._numeric())
        if len(body) <= LATEX_LINES:
            table = latex_float(f"{self.title}. {self.note}", columns, head, body)
            return f"% Needs \\usepackage{{booktabs}}\n{table}"
        return "\n".join(
            [
                r"% Needs \usepackage{booktabs,longtable}, and a page of one column",
                rf"\begin{{longtable}}{{{columns}}}",
                rf"\caption{{{latex_text(self.title)}. {latex_text(self.note)}}} \\",
                r"\toprule",
                head,
                r"\midrule",
                r"\endhead",
                *body,
                r"\bottomrule",
                "\\end{longtable}\n",
            ]
        )

    def html(self) -> str:
        def line(tag: str, row: list[str]) -> str:
            kinds = (
                "number" if n else _CSS_CLASSES.get(c.split(":")[0], "")
                for n, c in zip(self._numeric(), row, strict=True)
            )
            cells = (
                f'<{tag} class="{k}">{html.escape(c)}</{tag}>'
                for k, c in zip(kinds, row, strict=True)
            )
            row_class = "first" if row[0] else ""
            return f'<tr class="{row_class}">{"".join(cells)}</tr>'

        body = "\n".join(line("td", row) for row in self.cells())
        return (
            f"<h3>{html.escape(self.title)}</h3><p class=note>{html.escape(self.note)}</p>"
            f"<div class=scroll><table><thead>{line('th', self.headers)}</thead>{body}</table></div>"
        )


_CSS_CLASSES = {
    "met": "good",
    "not met": "bad",
    "undecided": "fair",
    "win": "good",
    "loss": "bad",
    "reproduced": "good",
    "not reproduced": "bad",
    "reproduced after correction": "fair",
}


def format_value(value: object, digits: int = DIGITS) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        # The many digits are for values near 1 or near an offset, and a tiny one needs fewer.
        digits = min(digits, 7) if abs(value) < 1e-4 else digits
        return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:z.{digits}g}"
    return str(value)

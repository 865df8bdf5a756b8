"""The main claims of Ling et al. (2025), and how each of the two variants fares on them."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxrel._papers import claims
from jaxrel._papers.claims import Claim
from jaxrel._papers.reproduction import Sections, lazy_picture, plain_table
from jaxrel._papers.slcoa_variants import PROPOSED, VARIANTS, CoaVariant

if TYPE_CHECKING:
    import pandas as pd

_TABLES = {
    "table 1": "Table 1: the learning factor",
    "designs": "Tables 5-8: design problems",
    "reliability": "Tables 9-16: reliability examples",
    "table 14": "Table 14: accuracy against calls",
}


def _for_each_variant(words: Callable[[CoaVariant], str]) -> str:
    return " and ".join(f"{words(variant)} as {variant.algorithm}" for variant in VARIANTS)


def index_errors(frames: dict[str, "pd.DataFrame"], variant: CoaVariant) -> "pd.DataFrame":
    """For each example, the error with the paper's settings (``hasty``) and with ours (``ample``).

    An example whose data we assumed has no true value, and judges neither.
    """
    rows = frames["reliability" + variant.suffix].query(f"figure == '{PROPOSED} index'")
    rows = rows.dropna(subset="true").set_index("case")
    ample = frames["index errors"].set_index("method").loc[variant.label(PROPOSED)]
    return rows.assign(hasty=(rows.ours.astype(float) - rows.true).abs(), ample=ample)


def opening(frames: dict[str, "pd.DataFrame"]) -> Sections:
    def value_in(table: str, variant: CoaVariant, item: str, column: str = "ours") -> float:
        rows = frames[table + variant.suffix].set_index(["case", "figure"])
        return float(rows[column][PROPOSED, item])

    def agreement(table: str, variant: CoaVariant) -> str:
        rows = frames[table + variant.suffix]
        own = rows[rows.of == variant.subject(PROPOSED)]
        return f"{own.agrees.sum()} of {len(own)}"

    def error_range(variant: CoaVariant, setting: str) -> str:
        own = index_errors(frames, variant)[setting]
        return f"{own.min():.1g} to {own.max():.1g}"

    def ranks(variant: CoaVariant, column: str) -> dict[str, float]:
        rows = frames["table 4" + variant.suffix].query("figure == 'mean rank'")
        return dict(zip(rows.case, rows[column].astype(float), strict=True))

    def place(variant: CoaVariant) -> str:
        among = len(ranks(variant, "ours"))
        total, mean = (value_in("table 4", variant, f"{kind} rank") for kind in ("total", "mean"))
        return f"{total:g} of {among} (mean rank {mean:.2f})"

    fits = [
        {"table": title} | {r.algorithm: agreement(name, r) for r in VARIANTS}
        for name, title in _TABLES.items()
    ]
    fits.insert(
        1, {"table": "Table 4: its place on CEC2017"} | {r.algorithm: place(r) for r in VARIANTS}
    )
    leader = frames["cec2017 ranks"].set_index("algorithm")["mean rank"]
    general = min(VARIANTS, key=lambda variant: leader[variant.label(PROPOSED)])
    diagonal = min(VARIANTS, key=lambda variant: value_in("table 1", variant, "mean"))
    advice = (
        f"For a problem of your own pick {general.algorithm}, the better of the two on CEC2017, whose "
        f"optima are shifted. To reproduce Table 1 pick {diagonal.algorithm}."
    )
    series = {"in the paper, among eight": ranks(VARIANTS[0], "printed")}
    series |= {f"with {variant.algorithm}": ranks(variant, "ours") for variant in VARIANTS}
    given = len(index_errors(frames, VARIANTS[0]))
    found = claims.claims_table(
        Claim(
            "SL-COA ranks first on CEC2017 (Table 4).",
            f"Its place is {_for_each_variant(place)}.",
            "our choice of 30 variables, and our versions of its rivals at equal iterations",
        ),
        Claim(
            "It nearly solves Schwefel's function in 100 variables (Table 1).",
            f"Where the paper has a mean of {value_in('table 1', VARIANTS[0], 'mean', 'printed'):,.0f}, "
            f"it has {_for_each_variant(lambda r: format(value_in('table 1', r, 'mean'), ',.0f'))}.",
            "reading Eq. 28 as Schwefel's problem 2.26, whose optimum lies on the diagonal of the box",
        ),
        Claim(
            "It finds good engineering designs (Tables 5-8).",
            f"The printed cost lies within our runs in {_for_each_variant(lambda r: agreement('designs', r))}.",
            "our corrections of Eqs. 29-32, our budget and our handling of constraints",
        ),
        Claim(
            "It finds reliability indices accurately, in few calls (Tables 9-16).",
            f"On the {given} of its examples whose data are given, with the paper's penalty and "
            f"stopping rule, our median index is off by {_for_each_variant(lambda r: error_range(r, 'hasty'))}. "
            f"With our own penalty and 6,000 calls, the median error is "
            f"{_for_each_variant(lambda r: error_range(r, 'ample'))}.",
            "our guesses of the population and the penalty's factor, and our corrections of two examples",
        ),
    )
    note = "How many of the figures of the paper's own method agree, whatever they rest on."
    return {
        claims.HEADING: [
            found,
            lazy_picture(
                "ranks", claims.dot_plot, "Ranks on CEC2017", "mean rank (1 is best)", series
            ),
        ],
        "Which reading": [
            advice,
            plain_table("readings", "Which tables each reading fits", note, fits),
        ],
    }

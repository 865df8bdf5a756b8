"""The main claims of Ling et al. (2025), and how each of the two variants fares on them."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

import jaxrel
from jaxrel._papers import claims
from jaxrel._papers.claims import Claim
from jaxrel._papers.reproduction import Sections, lazy_picture, plain_table
from jaxrel._papers.slcoa_reliability import CHOICES
from jaxrel._papers.slcoa_variants import PROPOSED, TREE_SEED, VARIANTS, CoaVariant
from jaxrel._study.comparisons import wilcoxon_table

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


def _span(values: ArrayLike) -> str:
    return f"{np.min(values):.2g} to {np.max(values):.2g}"


def index_finding(frames: dict[str, "pd.DataFrame"], variant: CoaVariant) -> str:
    """It covers the examples whose data are given. One whose data we assumed has no true value."""
    choices = frames["choices"].set_index(CHOICES).loc[variant.algorithm]
    errors = choices.drop(columns="calls")
    worst = errors.max(axis=1)
    box, penalty, population = worst.idxmin()
    ample = frames["index errors"].set_index("method").loc[variant.label(PROPOSED), errors.columns]
    return (
        f"As {variant.algorithm}, its median errors are {_span(errors.iloc[0])} with our usual choices, and "
        f"{_span(errors)} over all {len(errors)}. They are least, {_span(errors.loc[worst.idxmin()])}, with a box of "
        f"{box:g}, a penalty of {penalty} and a population of {population}, at "
        f"{choices.calls[worst.idxmin()]:.0f} calls. With our own penalty and 6,000 calls they are {_span(ample)}."
    )


def _record(study: jaxrel.Study, variant: CoaVariant, others: list[str]) -> str:
    """Its wins, ties and losses against those, by the default test."""
    ours = variant.label(PROPOSED)
    tests = wilcoxon_table(study.select(None, [ours, *others]), ours)
    return "/".join(str((tests.outcome == kind).sum()) for kind in ("win", "tie", "loss"))


def opening(
    frames: dict[str, "pd.DataFrame"], schwefel: jaxrel.Study, cec2017: jaxrel.Study
) -> Sections:
    def value_in(table: str, variant: CoaVariant, item: str, column: str = "ours") -> float:
        rows = frames[table + variant.suffix].set_index(["case", "figure"])
        return float(rows[column][PROPOSED, item])

    def agreement(table: str, variant: CoaVariant) -> str:
        rows = frames[table + variant.suffix]
        own = rows[(rows.of == variant.subject(PROPOSED)) & (rows.counted == "yes")]
        return f"{own.agrees.sum()} of {len(own)}"

    def against_fixed_factors(variant: CoaVariant) -> str:
        factors = [name for name in schwefel.algorithms if re.fullmatch(r"c = [\d.]+", name)]
        return _record(schwefel.select("classic/f8"), variant, list(map(variant.label, factors)))

    def against_coa(variant: CoaVariant) -> str:
        return _record(cec2017, variant, [variant.label("COA")])

    def cheapest(variant: CoaVariant) -> str:
        medians = frames["design summary"].pivot(
            index="problem", columns="algorithm", values="median"
        )
        rows = frames["designs"].figure.str.extract(r"(\S+) cost$")[0].dropna().unique()
        medians = medians.drop("welded-beam", errors="ignore")[list(map(variant.label, rows))]
        return f"{(medians.idxmin(axis=1) == variant.label(PROPOSED)).sum()} of {len(medians)}"

    def ranks(variant: CoaVariant, column: str) -> dict[str, float]:
        rows = frames["table 4" + variant.suffix].query("figure == 'mean rank'")
        return dict(zip(rows.case, rows[column].astype(float), strict=True))

    def place(variant: CoaVariant, choice: str = "") -> str:
        among = len(ranks(variant, "ours"))
        total, mean = (
            value_in("table 4", variant, f"{kind} rank{choice}") for kind in ("total", "mean")
        )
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
    with_tree_seed = ""
    if TREE_SEED in cec2017.algorithms:
        places = _for_each_variant(lambda variant: place(variant, ", with tree-seed"))
        with_tree_seed = (
            f" With the tree-seed algorithm in place of the tunicate swarm, it is {places}."
        )
    sqp = frames["reliability"].query("figure == 'SQP index'").dropna(subset="true")
    solved = ((sqp.ours.astype(float) - sqp.true).abs() < 0.01).sum()
    found = claims.claims_table(
        Claim(
            "SL-COA ranks first on CEC2017 (Table 4).",
            f"Its place is {_for_each_variant(place)}.{with_tree_seed}",
            "our choice of 30 variables, and our versions of its rivals at equal iterations",
        ),
        Claim(
            "It improves on COA on most of those functions.",
            f"Its wins, ties and losses by the signed-rank test are {_for_each_variant(against_coa)}.",
            "our choice of 30 variables, and reading COA as we read SL-COA",
        ),
        Claim(
            "It nearly solves Schwefel's function in 100 variables (Table 1).",
            f"Where the paper has a mean of {value_in('table 1', VARIANTS[0], 'mean', 'printed'):,.0f}, "
            f"it has {_for_each_variant(lambda r: format(value_in('table 1', r, 'mean'), ',.0f'))}.",
            "reading Eq. 28 as Schwefel's problem 2.26, whose optimum lies on the diagonal of the box",
        ),
        Claim(
            "A falling learning factor does better there than a fixed one (Table 1).",
            f"Its wins, ties and losses against the fixed ones are {_for_each_variant(against_fixed_factors)}.",
            "that reading, and the signed-rank test with Holm's correction, as the paper makes no test",
        ),
        Claim(
            "It finds the best engineering designs of the seven methods (Tables 5-8).",
            f"It has the least median cost in {_for_each_variant(cheapest)}. "
            f"The printed cost lies within our runs in {_for_each_variant(lambda r: agreement('designs', r))}.",
            "our corrections of Eqs. 29-32, our budget and our handling of constraints",
        ),
        Claim(
            "It finds reliability indices accurately, in few calls (Tables 9-16).",
            " ".join(index_finding(frames, variant) for variant in VARIANTS),
            "our choices of the box, the penalty and the population, whose range is given, on reading the "
            "stopping rule as applied after each iteration, and on our corrections of two examples. We "
            f"count the {len(sqp)} examples whose data are given",
        ),
        Claim(
            "FORM by SQP fails on its mathematical examples (Tables 9-13).",
            f"SciPy's SLSQP is within 0.01 of the true index on {solved} of the {len(sqp)} examples "
            "whose data are given.",
            "starting it at the origin of standard normal space, with differences for gradients",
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

"""The main claims of Ling et al. (2025), and how each of the two readings fares on them."""

from collections.abc import Callable
from typing import Any

from jaxrel._papers import claims
from jaxrel._papers.claims import Claim
from jaxrel._papers.reproduction import Sections, drawn, plain_table
from jaxrel._papers.slcoa_readings import OURS, READINGS, Reading

_TABLES = {
    "table 1": "Table 1: the learning factor",
    "designs": "Tables 5-8: design problems",
    "reliability": "Tables 9-16: reliability examples",
    "table 14": "Table 14: accuracy against calls",
}


def _each(words: Callable[[Reading], str]) -> str:
    return " and ".join(f"{words(reading)} as {reading.algorithm}" for reading in READINGS)


def index_errors(frames: dict[str, Any], reading: Reading) -> Any:
    """For each example, the error with the paper's settings and with ours.

    An example whose data we assumed has no true value, and judges neither.
    """
    rows = frames["reliability" + reading.ending].query(f"figure == '{OURS} index'")
    rows = rows.dropna(subset="true").set_index("case")
    ample = frames["index errors"].set_index("method").loc[reading.label(OURS)]
    return rows.assign(hasty=(rows.ours.astype(float) - rows.true).abs(), ample=ample)


def opening(frames: dict[str, Any]) -> Sections:
    def figure(table: str, reading: Reading, item: str, column: str = "ours") -> float:
        rows = frames[table + reading.ending].set_index(["case", "figure"])
        return float(rows[column][OURS, item])

    def fit(table: str, reading: Reading) -> str:
        rows = frames[table + reading.ending]
        own = rows[rows.of == reading.subject(OURS)]
        return f"{own.agrees.sum()} of {len(own)}"

    def off(reading: Reading, setting: str) -> str:
        own = index_errors(frames, reading)[setting]
        return f"{own.min():.1g} to {own.max():.1g}"

    def ranks(reading: Reading, column: str) -> dict[str, float]:
        rows = frames["table 4" + reading.ending].query("figure == 'mean rank'")
        return dict(zip(rows.case, rows[column].astype(float), strict=True))

    def place(reading: Reading) -> str:
        among = len(ranks(reading, "ours"))
        total, mean = (figure("table 4", reading, f"{kind} rank") for kind in ("total", "mean"))
        return f"{total:g} of {among} (mean rank {mean:.2f})"

    fits = [
        {"table": title} | {r.algorithm: fit(name, r) for r in READINGS}
        for name, title in _TABLES.items()
    ]
    fits.insert(
        1, {"table": "Table 4: its place on CEC2017"} | {r.algorithm: place(r) for r in READINGS}
    )
    leader = frames["cec2017 ranks"].set_index("algorithm")["mean rank"]
    general = min(READINGS, key=lambda reading: leader[reading.label(OURS)])
    diagonal = min(READINGS, key=lambda reading: figure("table 1", reading, "mean"))
    advice = (
        f"For a problem of your own pick {general.algorithm}, the better of the two on CEC2017, whose "
        f"optima are shifted. To reproduce Table 1 pick {diagonal.algorithm}."
    )
    series = {"in the paper, among eight": ranks(READINGS[0], "printed")}
    series |= {f"with {reading.algorithm}": ranks(reading, "ours") for reading in READINGS}
    given = len(index_errors(frames, READINGS[0]))
    found = claims.claimed(
        Claim(
            "SL-COA ranks first on CEC2017 (Table 4).",
            f"Its place is {_each(place)}.",
            "our choice of 30 variables, and our versions of its rivals at equal iterations",
        ),
        Claim(
            "It nearly solves Schwefel's function in 100 variables (Table 1).",
            f"Where the paper has a mean of {figure('table 1', READINGS[0], 'mean', 'printed'):,.0f}, "
            f"it has {_each(lambda r: format(figure('table 1', r, 'mean'), ',.0f'))}.",
            "reading Eq. 28 as Schwefel's problem 2.26, whose optimum lies on the diagonal of the box",
        ),
        Claim(
            "It finds good engineering designs (Tables 5-8).",
            f"The printed cost lies within our runs in {_each(lambda r: fit('designs', r))}.",
            "our corrections of Eqs. 29-32, our budget and our handling of constraints",
        ),
        Claim(
            "It finds reliability indices accurately, in few calls (Tables 9-16).",
            f"On the {given} of its examples whose data are given, with the paper's penalty and "
            f"stopping rule, our median index is off by {_each(lambda r: off(r, 'hasty'))}. "
            f"With our own penalty and 6,000 calls, the median error is {_each(lambda r: off(r, 'ample'))}.",
            "our guesses of the population and the penalty's factor, and our corrections of two examples",
        ),
    )
    note = "How many of the figures of the paper's own method agree, whatever they rest on."
    return {
        claims.HEADING: [
            found,
            drawn("ranks", claims.dots, "Ranks on CEC2017", "mean rank (1 is best)", series),
        ],
        "Which reading": [
            advice,
            plain_table("readings", "Which tables each reading fits", note, fits),
        ],
    }

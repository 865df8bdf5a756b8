"""Our values beside the printed ones, and the one rule that judges them.

Only this module reads the printed values. An experiment gets them from here to check a printed
design or to measure a gain over a published value, and never to compute a value of ours.
"""

import decimal
import json
import math
from collections.abc import Callable, Iterable, Mapping
from importlib import resources
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxrel._reports.tables import ReportTable, format_value

if TYPE_CHECKING:
    import pandas as pd

REPRODUCED, CORRECTED, BETTER, NEAR, MISSED, MISSING = VERDICTS = (
    "reproduced",
    "reproduced after correction",
    "ours is better",
    "near miss",
    "not reproduced",
    "not reproducible, missing",
)
AGREES, DIFFERS, IMPOSSIBLE = "agrees", "differs", "beats the true optimum"
UNBOUNDED, ERRATUM = "our range is unbounded", "erratum"
OWN, RIVALS, DATA = "its own method", "our versions of its rivals", "its data and formulas"
RULE = (
    "A figure agrees if a value that rounds or cuts to the printed one lies within our range. The "
    "range holds 95% of the values that the paper's own number of runs would give, by resampling "
    "ours. For an exact figure it is rounding alone, and for an ordering it is those that 2.5% of "
    "our runs give. Outside it, ours is better if all of it is nearer to the true value than the "
    "printed figure, and a near miss is within a millionth of that figure. A figure that beats the "
    "true optimum is never reproduced. Any other that needs something which the paper leaves out is "
    "not reproducible, whether or not it agrees. A range that reaches infinity agrees with nothing. "
    "About one sound figure in twenty misses by chance. The counts leave out errata, figures that "
    "follow from others, and those that judge a printed figure or a result of ours a second time."
)
_NEAR = 1e-6
_RESAMPLES = 1000
_ROUNDING = 1e-13


# The values of one table of a paper, by case and item. Numbers are text, to keep their last digit.
PrintedTable = Mapping[str, Mapping[str, str]]
PrintedTables = Mapping[str, PrintedTable]
# It reduces the last axis, which holds the runs. The first axis holds the trials of a bootstrap.
Statistic = Callable[[np.ndarray], np.ndarray]


def load_printed(paper: str) -> dict[str, Any]:
    """The paper's file in ``printed/``, most of whose entries are a `PrintedTable`."""
    return json.loads(
        resources.files(__package__).joinpath(f"printed/{paper}.json").read_text("utf-8")
    )


class Measurement(NamedTuple):
    """Our value, and the range in which the paper's should lie."""

    value: float
    low: float
    high: float


class TextMeasurement(NamedTuple):
    """A result that is text, such as an ordering, and all the texts that would agree with it."""

    value: str
    agreeing: set[str]


def exact(value: float, tolerance: float = 0.0) -> Measurement:
    tolerance += _ROUNDING * abs(value)
    return Measurement(value, value - tolerance, value + tolerance)


def commonest(texts: Iterable[str]) -> TextMeasurement:
    """The text that most runs give. Any that 2.5% of them give would agree."""
    kinds, counts = np.unique(list(texts), return_counts=True)
    return TextMeasurement(str(kinds[counts.argmax()]), set(kinds[counts >= 0.025 * counts.sum()]))


def _bootstrap(statistic: Statistic, runs: ArrayLike, paper_runs: int) -> list[np.ndarray]:
    runs = np.asarray(runs, float)
    generator = np.random.default_rng(0)
    our_runs = runs.shape[-1]

    def resample(count: int) -> np.ndarray:
        picks = generator.integers(our_runs, size=(_RESAMPLES, count))
        return statistic(np.moveaxis(runs[..., picks], -2, 0))

    with np.errstate(all="ignore"):
        value = statistic(runs[None])[0]
        as_in_paper = resample(paper_runs)
        our_error = np.nan_to_num(resample(our_runs) - value, nan=0, posinf=0, neginf=0)
        trials = as_in_paper - our_error
    return [value, *np.quantile(trials, [0.025, 0.975], axis=0, method="nearest")]


def bootstrap(statistic: Statistic, runs: ArrayLike, paper_runs: int) -> Measurement:
    """The range of a statistic of ``paper_runs`` runs, which allows for our own sampling error too."""
    return Measurement._make(_bootstrap(statistic, runs, paper_runs))


def bootstrap_each(statistic: Statistic, runs: ArrayLike, paper_runs: int) -> list[Measurement]:
    """`bootstrap` for a statistic that gives several values, such as a rank for each method."""
    return [Measurement(*row) for row in np.transpose(_bootstrap(statistic, runs, paper_runs))]


def best_of(runs: ArrayLike, paper_runs: int, optimum: float) -> Measurement:
    """The value nearest to the optimum. Distances from it span decades, so their logarithm is resampled."""
    runs = np.asarray(runs, float)
    floor = _ROUNDING * abs(optimum)
    side = 1 if np.sum(runs - optimum) > 0 else -1
    logs = bootstrap(
        lambda gaps: gaps.min(axis=-1), np.log(np.abs(runs - optimum) + floor), paper_runs
    )
    ends = optimum + side * np.maximum(np.exp([logs.low, logs.high]) - floor, 0)
    return Measurement(runs[np.abs(runs - optimum).argmin()], *np.sort(ends))


def single_run(runs: ArrayLike) -> Measurement:
    """For a value that the paper gives from one run: our median, and the middle 95% of our runs."""
    runs = np.nan_to_num(np.asarray(runs, float), nan=np.inf, posinf=np.inf)
    return Measurement(np.median(runs), *np.quantile(runs, [0.025, 0.975], method="nearest"))


class Finding(NamedTuple):
    """One of our values, and what it rests on.

    Attributes:
        optimum: The true value, if it is known.
        beats: 1 if nothing can exceed that, and -1 if nothing can be less.
        correction: The misprint that was mended for it.
        missing: What it needs that the paper leaves out, and that we chose.
        subject: Whether it is of the paper's own method, of a rival, or of its data.
        repeats: Why it is not counted, if it follows from other figures or judges the same again.
        choice: Another choice of ours under which a printed figure is judged again, uncounted.
        erratum: Why the printed figure cannot be a target.
    """

    case: str
    item: str
    estimate: Measurement | TextMeasurement
    optimum: float = math.nan
    beats: int = 0
    correction: str = ""
    missing: str = ""
    subject: str = OWN
    repeats: str = ""
    choice: str = ""
    erratum: str = ""


def _compare(text: str, finding: Finding) -> str:
    """How our value compares with the printed one, whatever it rests on."""
    estimate = finding.estimate
    if finding.erratum:
        return f"{ERRATUM}: {finding.erratum}"
    if isinstance(estimate, TextMeasurement):
        if not estimate.agreeing:
            return "nothing to compare"
        return AGREES if text in estimate.agreeing else DIFFERS
    _, low, high = estimate
    value = float(text)
    # The paper's own number may have been rounded to its last digit or, unless whole, cut off there.
    unit = 10.0 ** int(decimal.Decimal(text).as_tuple().exponent)
    cut = 0.5 if text.isdigit() else 0.999
    least, most = sorted(math.copysign(1, value) * (abs(value) + end * unit) for end in (-0.5, cut))
    least, most = least - _ROUNDING * abs(value), most + _ROUNDING * abs(value)
    if finding.beats * ((least if finding.beats > 0 else most) - finding.optimum) > 0:
        return IMPOSSIBLE
    if np.isinf([low, high]).any():
        return UNBOUNDED
    if low <= most and least <= high:
        return AGREES
    if all(
        abs(end - finding.optimum) < abs(value - finding.optimum)
        for end in _range_ends(estimate, finding)
    ):
        return BETTER
    gap = max(low - value, value - high)
    return f"{NEAR}: by {gap:.0e}" if gap <= _NEAR * abs(value) else DIFFERS


def _verdict(outcome: str, finding: Finding) -> str:
    if finding.erratum:
        return outcome
    if outcome == IMPOSSIBLE:
        return f"{MISSED}: it {IMPOSSIBLE}"
    if finding.missing:
        return f"{MISSING}: {finding.missing}"
    if outcome == AGREES:
        return f"{CORRECTED}: {finding.correction}" if finding.correction else REPRODUCED
    if outcome == UNBOUNDED:
        return f"{MISSED}: {UNBOUNDED}"
    return MISSED if outcome == DIFFERS else outcome


def _range_ends(estimate: Measurement, finding: Finding) -> list[float]:
    """The ends of a range, cut at the optimum, which resampling can overshoot and no run can."""
    ends, sign = (float(estimate.low), float(estimate.high)), finding.beats
    return [sign * min(sign * end, sign * finding.optimum) if sign else end for end in ends]


def _range_text(finding: Finding) -> str:
    estimate = finding.estimate
    if isinstance(estimate, TextMeasurement):
        count = len(estimate.agreeing)
        return {0: "none", 1: "1 ordering"}.get(count, f"{count} orderings")
    low, high = _range_ends(estimate, finding)
    if np.isfinite([low, high]).all() and high - low <= 4 * _ROUNDING * min(abs(low), abs(high)):
        return "exact"
    if math.isnan(low):
        return "none"
    digits = (
        int(np.clip(np.log10(max(abs(low), abs(high)) / (high - low)) + 3, 3, 12))
        if np.isfinite(high - low)
        else 3
    )
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _row(text: str, finding: Finding) -> dict[str, object]:
    outcome = _compare(text, finding)
    ours = finding.estimate.value
    digits = min(max(len(text.strip("-0.")) + 1, 4), 13)
    uncounted = (
        finding.repeats or (finding.choice and "judged again") or (finding.erratum and ERRATUM)
    )
    return {
        "case": finding.case,
        "figure": f"{finding.item}, {finding.choice}" if finding.choice else finding.item,
        "printed": text,
        "ours": ours if isinstance(ours, str) else format_value(float(ours), digits),
        "range": _range_text(finding),
        "true": finding.optimum,
        "agrees": outcome == AGREES,
        "outcome": outcome,
        "verdict": _verdict(outcome, finding),
        "of": finding.subject,
        "counted": f"no: {uncounted}" if uncounted else "yes",
    }


def verdict_table(
    name: str, title: str, note: str, values: PrintedTable, findings: Iterable[Finding]
) -> ReportTable:
    """A row for each finding that the paper prints a value for."""
    import pandas as pd

    texts = ((values.get(own.case, {}).get(own.item), own) for own in findings)
    rows = [_row(text, finding) for text, finding in texts if text is not None]
    frame = pd.DataFrame(rows, columns=list(_row("0", Finding("", "", exact(0)))))
    return ReportTable(
        name, title, note, frame.dropna(axis=1, how="all") if len(frame) else frame, ("true",)
    )


def describe_outcomes(rows: "pd.DataFrame") -> str:
    """The outcomes of these rows of a `verdict_table`, such as "3 agree, and ours is better in 1"."""
    outcomes = rows.outcome.str.partition(":")
    counts = outcomes[0].value_counts() if len(rows) else {}
    gaps = ", ".join(outcomes[2][outcomes[0] == NEAR].str.removeprefix(" by ")) if len(rows) else ""
    phrases = {
        AGREES: "ours agrees with {}",
        BETTER: "ours is better in {}",
        NEAR: f"ours narrowly misses {{}} (by {gaps})",
        DIFFERS: "ours differs from {}",
        UNBOUNDED: "our range is unbounded for {}",
        IMPOSSIBLE: "the paper beats the true optimum in {}",
    }
    parts = [text.format(counts[key]) for key, text in phrases.items() if key in counts]
    noun = "figure" if len(rows) == 1 else "figures"
    return f"Of {len(rows)} printed {noun}, {'; '.join(parts) or 'none was run'}"


def _count_table(tables: list[ReportTable], column: str, kinds: dict[str, str]) -> "pd.DataFrame":
    """How many rows are of each kind: by table, then by subject, then in all."""
    import pandas as pd

    whole = pd.concat([table.frame for table in tables])
    groups = [(table.title, table.frame) for table in tables]
    groups += [(f"All of {name}", rows) for name, rows in whole.groupby("of", sort=False)]
    counts = []
    for title, rows in [*groups, ("All", whole)]:
        counted = rows[column][rows.counted == "yes"].str.split(":").str[0]
        by_kind = (int((counted == kind).sum()) for kind in kinds)
        counts.append((title, *by_kind, len(rows) - len(counted)))
    return pd.DataFrame(counts, columns=["table", *kinds.values(), "not counted"])


def count_verdicts(tables: Iterable[ReportTable]) -> list[ReportTable]:
    """The verdicts, and how the values that lack data come out under our choices."""
    own = [table for table in tables if "verdict" in table.frame and len(table.frame)]
    headings = {kind: kind.partition(",")[0] for kind in VERDICTS}
    found = [
        ReportTable(
            "verdicts",
            "How many figures have each verdict",
            RULE,
            _count_table(own, "verdict", headings),
        )
    ]
    unreproducible = [
        t._replace(frame=t.frame[t.frame.verdict.str.startswith(MISSING)]) for t in own
    ]
    if unreproducible := [table for table in unreproducible if len(table.frame)]:
        note = (
            "These are the figures that are not reproducible, with our choices in place of what the "
            "paper leaves out. A difference here may come from those choices, and refutes nothing."
        )
        outcomes = {kind: kind for kind in (AGREES, BETTER, NEAR, DIFFERS, UNBOUNDED)}
        found.append(
            ReportTable(
                "assumed",
                "Under our own choices",
                note,
                _count_table(unreproducible, "outcome", outcomes),
            )
        )
    return found

"""Our figures beside the printed ones, and the one rule that judges them.

Only this module reads the printed values. An experiment gets them from here to check a printed
design or to measure a gain over a published value, and never to compute a figure of ours.
"""

import decimal
import json
import math
from collections.abc import Callable, Iterable
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from jaxrel._reports.tables import ReportTable, format_value

REPRODUCED, CORRECTED, BETTER, NEAR, MISSED, MISSING = VERDICTS = (
    "reproduced",
    "reproduced after correction",
    "ours is better",
    "near miss",
    "not reproduced",
    "not reproducible, missing",
)
AGREES, DIFFERS, IMPOSSIBLE = "agrees", "differs", "beats the true optimum"
OWN, RIVALS, DATA = "its own method", "our versions of its rivals", "its data and formulas"
RULE = (
    "A figure agrees if a value that rounds or cuts to the printed one lies within our range. The "
    "range holds 95% of the values that the paper's own number of runs would give, by resampling "
    "ours. For an exact figure it is rounding alone, and for an ordering it is those that 2.5% of "
    "our runs give. Outside it, ours is better if all of it is nearer to the true value than the "
    "printed figure, and a near miss is within a millionth of that figure. A figure that beats the "
    "true optimum is never reproduced. Any other that needs something which the paper leaves out is "
    "not reproducible, whether or not it agrees. About one sound figure in twenty misses by chance."
)
_NEAR = 1e-6
_RESAMPLES = 1000
_ROUNDING = 1e-13


def printed(paper: str) -> dict[str, Any]:
    """By table, case and item. Numbers are text, which keeps their last digit."""
    return json.loads(
        resources.files(__package__).joinpath(f"printed/{paper}.json").read_text("utf-8")
    )


class Measurement(NamedTuple):
    """Our figure, and where the paper's should lie. For text, ``low`` holds all that would agree."""

    value: Any
    low: Any
    high: Any


def exact(value: float, slop: float = 0.0) -> Measurement:
    slop += _ROUNDING * abs(value)
    return Measurement(value, value - slop, value + slop)


def usual(texts: Iterable[str]) -> Measurement:
    kinds, counts = np.unique(list(texts), return_counts=True)
    return Measurement(
        str(kinds[counts.argmax()]), set(kinds[counts >= 0.025 * counts.sum()]), None
    )


def resampled(statistic: Callable[[np.ndarray], Any], runs: Any, theirs: int) -> Measurement:
    """The range of a statistic of ``theirs`` runs, which allows for our own sampling error too.

    Runs lie along the last axis, which ``statistic`` reduces. A first axis of trials is added.
    """
    runs, generator = np.asarray(runs, float), np.random.default_rng(0)
    ours = runs.shape[-1]

    def drawn(count: int) -> np.ndarray:
        picks = generator.integers(ours, size=(_RESAMPLES, count))
        return statistic(np.moveaxis(runs[..., picks], -2, 0))

    with np.errstate(all="ignore"):
        value = statistic(runs[None])[0]
        trials = drawn(theirs) - np.nan_to_num(drawn(ours) - value, nan=0, posinf=0, neginf=0)
    return Measurement(value, *np.quantile(trials, [0.025, 0.975], axis=0, method="nearest"))


def best_of(runs: Any, theirs: int, optimum: float) -> Measurement:
    """The value nearest to the optimum. Distances from it span decades, so their logarithm is resampled."""
    runs, floor = np.asarray(runs, float), _ROUNDING * abs(optimum)
    side = 1 if np.sum(runs - optimum) > 0 else -1
    logs = resampled(lambda gaps: gaps.min(axis=-1), np.log(np.abs(runs - optimum) + floor), theirs)
    ends = optimum + side * np.maximum(np.exp([logs.low, logs.high]) - floor, 0)
    return Measurement(runs[np.abs(runs - optimum).argmin()], *np.sort(ends))


def one_run(runs: Any) -> Measurement:
    """For a figure that the paper gives from one run: our median, and the middle 95% of our runs."""
    runs = np.nan_to_num(np.asarray(runs, float), nan=np.inf, posinf=np.inf)
    return Measurement(np.median(runs), *np.quantile(runs, [0.025, 0.975], method="nearest"))


class Finding(NamedTuple):
    """One of our figures, and what it rests on.

    Attributes:
        optimum: The true value, if it is known.
        beats: 1 if nothing can exceed that, and -1 if nothing can be less.
        correction: The misprint that was mended for it.
        missing: What it needs that the paper leaves out, and that we chose.
        subject: Whose figure it is.
    """

    case: str
    item: str
    estimate: Measurement
    optimum: float = math.nan
    beats: int = 0
    correction: str = ""
    missing: str = ""
    subject: str = OWN


def _outcome(text: str, finding: Finding) -> str:
    """How our figure compares with the printed one, whatever it rests on."""
    _, low, high = finding.estimate
    if isinstance(low, set):
        return AGREES if text in low else DIFFERS if low else "nothing to compare"
    value, unit = float(text), 10.0 ** int(decimal.Decimal(text).as_tuple().exponent)
    cut = 0.5 if text.isdigit() else 0.999
    least, most = sorted(math.copysign(1, value) * (abs(value) + end * unit) for end in (-0.5, cut))
    least, most = least - _ROUNDING * abs(value), most + _ROUNDING * abs(value)
    if finding.beats * ((least if finding.beats > 0 else most) - finding.optimum) > 0:
        return IMPOSSIBLE
    if low <= most and least <= high:
        return AGREES
    if all(abs(end - finding.optimum) < abs(value - finding.optimum) for end in _ends(finding)):
        return BETTER
    gap = max(low - value, value - high)
    return f"{NEAR}: by {gap:.0e}" if gap <= _NEAR * abs(value) else DIFFERS


def _verdict(outcome: str, finding: Finding) -> str:
    if outcome == IMPOSSIBLE:
        return f"{MISSED}: it {IMPOSSIBLE}"
    if finding.missing:
        return f"{MISSING}: {finding.missing}"
    if outcome == AGREES:
        return f"{CORRECTED}: {finding.correction}" if finding.correction else REPRODUCED
    return MISSED if outcome == DIFFERS else outcome


def _ends(finding: Finding) -> list[float]:
    """Resampling can overshoot the optimum, which no run can."""
    ends, sign = map(float, finding.estimate[1:]), finding.beats
    return [sign * min(sign * end, sign * finding.optimum) if sign else end for end in ends]


def _range(finding: Finding) -> str:
    _, low, high = finding.estimate
    if isinstance(low, set):
        return f"{len(low)} ordering{'s' * (len(low) > 1)}" if low else "none"
    low, high = _ends(finding)
    if not high - low > 4 * _ROUNDING * min(abs(low), abs(high)):
        return "none" if math.isnan(low) else "exact"
    digits = (
        int(np.clip(np.log10(max(abs(low), abs(high)) / (high - low)) + 3, 3, 12))
        if np.isfinite(high - low)
        else 3
    )
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _row(text: str, finding: Finding) -> dict[str, Any]:
    outcome, ours = _outcome(text, finding), finding.estimate.value
    digits = min(max(len(text.strip("-0.")) + 1, 4), 13)
    return {
        "case": finding.case,
        "figure": finding.item,
        "printed": text,
        "ours": ours if isinstance(ours, str) else format_value(float(ours), digits),
        "range": _range(finding),
        "true": finding.optimum,
        "agrees": outcome == AGREES,
        "outcome": outcome,
        "verdict": _verdict(outcome, finding),
        "of": finding.subject,
    }


def judged(
    name: str, title: str, note: str, values: dict[str, Any], findings: Iterable[Finding]
) -> ReportTable:
    """A row for each finding that the paper prints a value for."""
    import pandas as pd

    texts = ((values.get(own.case, {}).get(own.item), own) for own in findings)
    rows = [_row(text, finding) for text, finding in texts if text is not None]
    frame = pd.DataFrame(rows, columns=list(_row("0", Finding("", "", exact(0)))))
    return ReportTable(
        name, title, note, frame.dropna(axis=1, how="all") if len(frame) else frame, ("true",)
    )


def in_words(rows: Any) -> str:
    """The outcomes of these rows of a judged table, such as "3 agree, and ours is better in 1"."""
    outcomes = rows.outcome.str.partition(":")
    counts = outcomes[0].value_counts() if len(rows) else {}
    gaps = ", ".join(outcomes[2][outcomes[0] == NEAR].str.removeprefix(" by ")) if len(rows) else ""
    phrases = {
        AGREES: "ours agrees with {}",
        BETTER: "ours is better in {}",
        NEAR: f"ours narrowly misses {{}} (by {gaps})",
        DIFFERS: "ours differs from {}",
        IMPOSSIBLE: "the paper beats the true optimum in {}",
    }
    parts = [text.format(counts[key]) for key, text in phrases.items() if key in counts]
    return f"Of {len(rows)} printed figure{'s' * (len(rows) != 1)}, {'; '.join(parts) or 'none was run'}"


def _counted(tables: list[ReportTable], column: str, kinds: dict[str, str]) -> Any:
    """By table, then by subject, then in all."""
    import pandas as pd

    whole = pd.concat([table.frame for table in tables])
    groups = [(table.title, table.frame) for table in tables]
    groups += [(f"All of {name}", rows) for name, rows in whole.groupby("of", sort=False)]
    counts = [
        (title, *(int((rows[column].str.split(":").str[0] == kind).sum()) for kind in kinds))
        for title, rows in [*groups, ("All", whole)]
    ]
    return pd.DataFrame(counts, columns=["table", *kinds.values()])


def tallies(tables: Iterable[ReportTable]) -> list[ReportTable]:
    """The verdicts, and how the figures that lack data come out under our choices."""
    own = [table for table in tables if "verdict" in table.frame and len(table.frame)]
    headings = {kind: kind.partition(",")[0] for kind in VERDICTS}
    found = [
        ReportTable(
            "verdicts",
            "How many figures have each verdict",
            RULE,
            _counted(own, "verdict", headings),
        )
    ]
    lacking = [t._replace(frame=t.frame[t.frame.verdict.str.startswith(MISSING)]) for t in own]
    if lacking := [table for table in lacking if len(table.frame)]:
        note = (
            "These are the figures that are not reproducible, with our choices in place of what the "
            "paper leaves out. A difference here may come from those choices, and refutes nothing."
        )
        outcomes = {kind: kind for kind in (AGREES, BETTER, NEAR, DIFFERS)}
        found.append(
            ReportTable(
                "assumed", "Under our own choices", note, _counted(lacking, "outcome", outcomes)
            )
        )
    return found

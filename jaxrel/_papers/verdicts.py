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

from jaxrel._reports.tables import Table, shown

VERDICTS = (
    "reproduced",
    "reproduced after correction",
    "not reproduced",
    "not reproducible, missing",
)
RULE = (
    "A figure agrees if a value that rounds or cuts to the printed one lies within our range, and "
    "does not beat the true optimum. The range holds 95% of the values that the paper's own number "
    "of runs would give, by resampling ours. For an exact figure it is rounding alone, and for an "
    "ordering it is those that 2.5% of our runs give. If the paper leaves out data that the figure "
    "needs, it is not reproducible, whether or not it agrees. Otherwise a figure that agrees is "
    "reproduced, after a named correction if it took one, and the rest are not reproduced. About "
    "one sound figure in twenty will miss by chance."
)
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
    return Measurement(*np.quantile(runs, [0.5, 0.025, 0.975], method="nearest"))


class Finding(NamedTuple):
    """``optimum`` is the true value if known. ``beats`` is 1 if nothing can exceed it, -1 if nothing can be less."""

    case: str
    item: str
    estimate: Measurement
    optimum: float = math.nan
    beats: int = 0
    correction: str = ""
    missing: str = ""


def agrees(text: str, finding: Finding) -> bool:
    _, low, high = finding.estimate
    if isinstance(low, set):
        return text in low
    value, unit = float(text), 10.0 ** int(decimal.Decimal(text).as_tuple().exponent)
    cut = 0.5 if text.isdigit() else 0.999
    least, most = sorted(math.copysign(1, value) * (abs(value) + end * unit) for end in (-0.5, cut))
    least, most = least - _ROUNDING * abs(value), most + _ROUNDING * abs(value)
    impossible = finding.beats * ((least if finding.beats > 0 else most) - finding.optimum) > 0
    return bool(low <= most and least <= high and not impossible)


def _range(finding: Finding) -> str:
    _, low, high = finding.estimate
    if isinstance(low, set):
        return f"{len(low)} ordering{'s' * (len(low) > 1)}" if low else "none"
    low, high = float(low), float(high)
    if finding.beats:
        low, high = (
            finding.beats * min(finding.beats * end, finding.beats * finding.optimum)
            for end in (low, high)
        )
    if not high - low > 4 * _ROUNDING * min(abs(low), abs(high)):
        return "none" if math.isnan(low) else "exact"
    digits = (
        int(np.clip(np.log10(max(abs(low), abs(high)) / (high - low)) + 3, 3, 12))
        if np.isfinite(high - low)
        else 3
    )
    return f"{low:.{digits}g} to {high:.{digits}g}"


def judged(
    name: str, title: str, note: str, values: dict[str, Any], findings: Iterable[Finding]
) -> Table:
    """A row for each finding that the paper prints a value for."""
    import pandas as pd

    rows = []
    for finding in findings:
        if (text := values.get(finding.case, {}).get(finding.item)) is None:
            continue
        same = agrees(text, finding)
        kind = 3 if finding.missing else 2 if not same else 1 if finding.correction else 0
        reason = ("", finding.correction, "", finding.missing)[kind]
        verdict = VERDICTS[kind] + f": {reason}" * bool(reason)
        ours = finding.estimate.value
        ours = (
            ours
            if isinstance(ours, str)
            else shown(float(ours), min(max(len(text.strip("-0.")) + 1, 4), 13))
        )
        rows.append(
            (
                finding.case,
                finding.item,
                text,
                ours,
                _range(finding),
                finding.optimum,
                same,
                verdict,
            )
        )
    frame = pd.DataFrame(
        rows, columns=["case", "figure", "printed", "ours", "range", "true", "agrees", "verdict"]
    )
    return Table(
        name, title, note, frame.dropna(axis=1, how="all") if len(frame) else frame, ("true",)
    )


def tally(tables: Iterable[Table]) -> Table:
    import pandas as pd

    rows: list[tuple[Any, ...]] = [
        (
            table.title,
            *(int((table.frame.verdict.str.split(":").str[0] == kind).sum()) for kind in VERDICTS),
        )
        for table in tables
        if "verdict" in table.frame and len(table.frame)
    ]
    rows.append(("All", *(sum(row[1 + kind] for row in rows) for kind in range(len(VERDICTS)))))
    return Table(
        "verdicts",
        "How many figures have each verdict",
        RULE,
        pd.DataFrame(rows, columns=["table", *VERDICTS[:3], "not reproducible"]),
    )

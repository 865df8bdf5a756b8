"""HSSATLBO beside its rivals, with the same treatment of integers for all.

Our reading of it stores integers rounded, and that alone gains more than the methods differ by.
"""

import functools
from typing import TYPE_CHECKING, Any

import jaxrel
from jaxrel._papers import claims
from jaxrel._papers.hssatlbo_findings import PROPOSED, UNROUNDED
from jaxrel._papers.reproduction import plain_table
from jaxrel._reports.page import PageItem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SETTINGS = ("only HSSATLBO rounded", "all rounded", "none rounded")


def rounded_rivals(rivals: list[str]) -> dict[str, dict[str, object]]:
    """The further algorithms that the study needs."""
    return {f"{name}, rounded": {"name": name, "round_integers": True} for name in rivals}


def _method_of(label: str) -> str:
    return label.partition(",")[0]


class RoundingComparison:
    def __init__(self, study: jaxrel.Study, rivals: list[str]) -> None:
        fields = (
            [PROPOSED, *rivals],
            [PROPOSED, *(f"{r}, rounded" for r in rivals)],
            [UNROUNDED, *rivals],
        )
        self._studies = {
            setting: (labels[0], study.select(None, labels))
            for setting, labels in zip(_SETTINGS, fields, strict=True)
        }

    @functools.cached_property
    def _rows(self) -> list[dict[str, Any]]:
        rows = []
        for setting, (ours, study) in self._studies.items():
            summary, tests = study.summary(), study.wilcoxon(ours)
            for problem in study.problems.index:
                own, outcomes = summary.loc[problem], tests.loc[problem].outcome
                rival = own["rank"].drop(ours).idxmin()
                rows.append(
                    {
                        "integers": setting,
                        "problem": problem,
                        "its rank": own["rank"][ours],
                        "none is ahead": own["rank"][ours] == own["rank"].min(),
                        "its mean": own["mean"][ours],
                        "best rival": _method_of(rival),
                        "that one's mean": own["mean"][rival],
                        "against that one": outcomes[rival],
                        "rivals beaten": int((outcomes == "win").sum()),
                    }
                )
        return rows

    def tables(self) -> list[PageItem]:
        note = (
            "Whether a population stores its integers rounded. Points are always evaluated at whole "
            "numbers. Wins are by the signed-rank test, with Holm's correction at 5%."
        )
        title = "HSSATLBO and its rivals under three treatments of integers"
        return [plain_table("alike", title, note, self._rows, ["its mean", "that one's mean"])]

    def finding(self) -> str:
        parts = []
        for setting in _SETTINGS:
            own = [row for row in self._rows if row["integers"] == setting]
            first = sum(row["none is ahead"] for row in own)
            outcomes = [row["against that one"] for row in own]
            record = "/".join(str(outcomes.count(kind)) for kind in ("win", "tie", "loss"))
            parts.append(f"{first} with {setting} ({record})")
        return (
            f"Of {len(own)} problems it has or shares the best mean on {', on '.join(parts[:2])}, and on {parts[2]}. "
            "The brackets hold its wins, ties and losses against the best rival."
        )

    def kruskal_finding(self) -> str:
        parts = []
        for setting, (ours, study) in self._studies.items():
            tests = study.kruskal(ours)
            differ = (tests.kruskal_p.groupby("problem").first() < 0.05).sum()
            ahead, behind = (tests.lower > 0).sum(), (tests.upper < 0).sum()
            clear = (tests.lower > 0).groupby("problem").all().sum()
            parts.append(
                f"With {setting}, the test tells the methods apart on {differ} problems, it is ahead "
                f"in {ahead} pairs and behind in {behind}, and it is ahead of every rival on {clear}."
            )
        return f"There are {len(study.problems)} problems and {len(tests)} pairs. {' '.join(parts)}"

    def picture(self) -> "Figure":
        ranks = {
            setting: study.ranks().mean().rename(_method_of).to_dict()
            for setting, (_, study) in self._studies.items()
        }
        return claims.dot_plot("Ranks by how integers are stored", "mean rank (1 is best)", ranks)

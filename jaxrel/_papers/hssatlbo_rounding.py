"""HSSATLBO beside its rivals, with the same treatment of integers for all.

Our reading of it stores integers rounded, and that alone gains more than the methods differ by.
"""

from typing import TYPE_CHECKING, Any

import jaxrel
from jaxrel._papers import claims
from jaxrel._papers.reproduction import plain_table
from jaxrel._reports.page import PageItem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PROPOSED, _UNROUNDED = "HSSATLBO", "HSSATLBO, unrounded"
_SETTINGS = ("only HSSATLBO rounded", "all rounded", "none rounded")


def extra_algorithms(rivals: list[str]) -> dict[str, dict[str, object]]:
    """The further algorithms that the study needs."""
    rounded = {f"{name}, rounded": (name, True) for name in rivals}
    return {
        label: {"name": name, "population": 100, "round_integers": rounds}
        for label, (name, rounds) in ({_UNROUNDED: (_PROPOSED, False)} | rounded).items()
    }


def _method_of(label: str) -> str:
    return label.partition(",")[0]


class RoundingComparison:
    def __init__(self, study: jaxrel.Study, rivals: list[str]) -> None:
        fields = (
            [_PROPOSED, *rivals],
            [_PROPOSED, *(f"{r}, rounded" for r in rivals)],
            [_UNROUNDED, *rivals],
        )
        self._studies = {
            setting: (labels[0], study.select(None, labels))
            for setting, labels in zip(_SETTINGS, fields, strict=True)
        }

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
        return [plain_table("alike", title, note, self._rows(), ["its mean", "that one's mean"])]

    def finding(self) -> str:
        rows = self._rows()
        parts = []
        for setting in _SETTINGS:
            own = [row for row in rows if row["integers"] == setting]
            first = sum(row["none is ahead"] for row in own)
            outcomes = [row["against that one"] for row in own]
            record = "/".join(str(outcomes.count(kind)) for kind in ("win", "tie", "loss"))
            parts.append(f"{first} with {setting} ({record})")
        return (
            f"Of {len(own)} problems it has or shares the best mean on {', on '.join(parts[:2])}, and on {parts[2]}. "
            "The brackets hold its wins, ties and losses against the best rival."
        )

    def picture(self) -> "Figure":
        ranks = {
            setting: study.ranks().mean().rename(_method_of).to_dict()
            for setting, (_, study) in self._studies.items()
        }
        return claims.dot_plot("Ranks by how integers are stored", "mean rank (1 is best)", ranks)

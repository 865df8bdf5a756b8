"""The two variants of the coati algorithms, which every experiment of Ling et al. (2025) runs.

One follows the code of COA's authors, and the other the printed equations. Reports call them readings.
"""

from collections.abc import Iterable
from typing import NamedTuple

from jaxrel._papers import verdicts
from jaxrel._papers.verdicts import Finding, PrintedTable
from jaxrel._reports.tables import ReportTable

PROPOSED = "SL-COA"
# The paper's TSA is the tunicate swarm by its parameters, and this by its name and reference.
TREE_SEED = "TSA, as tree-seed"


class CoaVariant(NamedTuple):
    """``suffix`` follows the labels of its algorithms and the names of its tables."""

    algorithm: str
    suffix: str
    description: str

    def affects(self, label: str) -> bool:
        """Whether the method with this label in the paper depends on the variant."""
        return label in (PROPOSED, "COA") or label.startswith("c = ")

    def label(self, label: str) -> str:
        return label + self.suffix if self.affects(label) else label

    def name(self, name: str) -> str:
        return f"{name}-printed" if self.suffix and name in ("slcoa", "coa") else name

    def subject(self, label: str) -> str:
        is_own = self.affects(label) and label != "COA"
        return f"{verdicts.OWN}, as {self.algorithm}" if is_own else verdicts.RIVALS

    def labels(self, labels: Iterable[str]) -> list[str]:
        """Those whose results it reports. Unaffected methods are reported once, with the first variant."""
        return [label for label in labels if self.affects(label) or not self.suffix]

    def verdict_table(
        self, name: str, title: str, note: str, values: PrintedTable, found: Iterable[Finding]
    ) -> ReportTable:
        return verdicts.verdict_table(
            name + self.suffix, f"{title}, {self.description}", note, values, found
        )


CODE, PRINTED = VARIANTS = (
    CoaVariant("slcoa", "", "from COA's code"),
    CoaVariant("slcoa-printed", " printed", "by the printed equations"),
)


def in_both_variants(methods: dict[str, str]) -> dict[str, str]:
    """The algorithm of each label, in both variants."""
    return {own.label(label): own.name(name) for own in VARIANTS for label, name in methods.items()}

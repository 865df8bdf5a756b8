"""Limit states of the papers and of public benchmarks. One with doubtful data has a caveat."""

import functools
import json
from collections.abc import Callable
from importlib import resources

from jaxrel.problems import formula
from jaxrel.problems.structural import distributions
from jaxrel.problems.structural.limit_state import LimitState

CASES = json.loads(resources.files(__package__).joinpath("structural.json").read_text("utf-8"))


def _build(name: str) -> LimitState:
    case = CASES[name]
    return LimitState(
        formula.parse(case["g"], case["variables"]),
        {key: distributions.by_name(**stated) for key, stated in case["variables"].items()},
        case.get("correlation"),
        name=f"structural/{name}",
        source=case["source"],
        caveat=case.get("caveat", ""),
    )


BUILDERS: dict[str, Callable[[], LimitState]] = {
    f"structural/{name}": functools.partial(_build, name) for name in CASES
}
DOUBTFUL = {f"structural/{name}" for name, case in CASES.items() if "caveat" in case}

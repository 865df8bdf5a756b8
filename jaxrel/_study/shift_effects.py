"""How much worse an algorithm does once a problem's optimum is moved off the centre."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrel._study import statistics
from jaxrel._study.protocols import SOLVED

if TYPE_CHECKING:
    import pandas as pd

# A method is called biased when its median error grows this many times, and significantly.
_BIAS_FACTOR = 10


class ShiftEffect(NamedTuple):
    """An algorithm's medians on a problem and on its shifted twin, and the test between them."""

    centred: float
    shifted: float
    p: float
    much_worse: bool


def shift_effect(
    original: "pd.DataFrame", twin: "pd.DataFrame", about: "pd.Series", tolerance: float
) -> ShiftEffect:
    sign = -1 if about.maximize else 1
    known = about.best_known
    costs = [np.where(runs.feasible, sign * runs.value, np.inf) for runs in (original, twin)]
    both = np.concatenate(costs)
    scores = statistics.scores(both, 1.0 * np.isinf(both), tolerance, float(known == 0))
    test = statistics.rank_sum(*np.split(scores, [len(original)]))
    centred, shifted = (
        sign * np.median(cost) if np.isnan(known) else np.median(cost) - sign * known
        for cost in costs
    )
    has_grown = np.isnan(known) or shifted > max(_BIAS_FACTOR * centred, SOLVED)
    return ShiftEffect(centred, shifted, test.p, test.effect > 0 and has_grown)

"""The estimates that a sampling run passed through, for `ProbabilityResult.history`."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrel._structural.estimates import Estimate, RunningMoments, binomial

if TYPE_CHECKING:
    import pandas as pd

_HALVINGS = 4  # of a first batch


class InterimEstimate(NamedTuple):
    """An estimate after so many calls. One inside a batch is worked out only if it is looked at."""

    calls: int
    method: str
    estimate: Estimate | Callable[[], Estimate]


@dataclasses.dataclass
class SamplingHistory:
    """The checkpoints of one estimate. Only a ``detailed`` history has some inside the batches.

    ``earlier_calls`` are the entry's calls that the sampler does not count, such as a search's.
    """

    detailed: bool = False
    earlier_calls: int = 0
    checkpoints: list[InterimEstimate] = dataclasses.field(default_factory=list)

    def _note(self, calls: int, method: str, estimate: Estimate | Callable[[], Estimate]) -> None:
        self.checkpoints.append(InterimEstimate(self.earlier_calls + calls, method, estimate))

    def add(self, calls: int, estimate: Estimate) -> None:
        self._note(calls, estimate.method, estimate)

    def add_counts(self, calls: int, tallies: np.ndarray) -> None:
        """Note running totals of failures, NaN and samples. The last was reached after ``calls``."""
        for tally in tallies.tolist() if self.detailed else ():
            estimate = functools.partial(binomial, *tally)
            self._note(calls - int(tallies[-1, 2]) + tally[2], "monte-carlo", estimate)

    def add_draws(
        self,
        calls: int,
        cost: int | np.ndarray,
        moments: RunningMoments,
        draws: np.ndarray,
        undefined: np.ndarray,
    ) -> None:
        """Note what ``moments`` would say after parts of a batch that it is about to be given.

        The batch began after ``calls``. ``cost`` is the calls of each draw, or of all of them.
        """
        if not self.detailed:
            return
        for halvings in range(_HALVINGS, 0, -1):
            count = len(draws) >> halvings
            if count < max(2, moments.count / 2) or not draws[:count].any():
                continue
            part = copy.copy(moments)
            part.add(draws[:count], undefined[:count].sum())
            spent = cost * count // len(draws) if isinstance(cost, int) else cost[:count].sum()
            self._note(calls + int(spent), part.method, part.estimate)

    def leading_to(self, result: Estimate, calls: int) -> list[InterimEstimate]:
        """The checkpoints of the method that made ``result``, and then that, after all the ``calls``."""
        own = {point.calls: point for point in self.checkpoints if point.method == result.method}
        earlier = [own[spent] for spent in sorted(own) if 0 < spent < calls]
        return [*earlier, InterimEstimate(calls, result.method, result)]


def history_frame(
    entries: Sequence[list[InterimEstimate]], shape: tuple[int, ...]
) -> "pd.DataFrame":
    """A row for each checkpoint. If there are several entries, the index begins with the entry's."""
    import pandas as pd

    rows, labels = [], []
    for entry, checkpoints in zip(np.ndindex(shape), entries, strict=False):
        for step, (calls, _, estimate) in enumerate(checkpoints):
            known = estimate if isinstance(estimate, Estimate) else estimate()
            rows.append((calls, known.pf, *known.interval))
            labels.append((*entry, step))
    index = pd.MultiIndex.from_tuples(labels) if shape and labels else None
    return pd.DataFrame(rows, index, ["calls", "pf", "low", "high"])

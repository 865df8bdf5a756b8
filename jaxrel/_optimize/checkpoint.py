"""How far the runs of a batch have come. It holds no compiled code, so it can be stored."""

import numpy as np

from jaxrel._optimize.columns import Columns
from jaxrel._optimize.group import Group
from jaxrel._optimize.planning import Setup


class Checkpoint:
    """All that is needed to resume some runs. A group is known by the number of its first run.

    Several threads may use it at once, each for groups of its own.

    Attributes:
        numbers: The numbers of the runs.
        width: How many runs a group holds, or 0 before the work begins.
        shares: How much of each run is done, from 0 to 1.
        groups: Those that are under way.
        ended: Those that are over.
        table: The results, with a row for each run. The rows of a group hold once it is stored.
    """

    def __init__(self, numbers: range) -> None:
        self.numbers = numbers
        self.width = 0
        self.shares = np.zeros(len(numbers))
        self.groups: dict[int, Group] = {}
        self.ended: set[int] = set()
        self.table: Columns = {}

    def group_starts(self, width: int) -> range:
        """The number of each group's first run.

        Groups begin at multiples of their width, so a run always has the same row in its group.
        With another width than before, the work starts again.
        """
        if width != self.width:
            self.width, self.groups, self.ended = width, {}, set()
        return range(self.numbers.start - self.numbers.start % width, self.numbers.stop, width)

    @property
    def done(self) -> bool:
        return bool(self.width) and len(self.ended) == len(self.group_starts(self.width))

    def _places(self, first: int) -> tuple[np.ndarray, np.ndarray]:
        """Which rows of a group are wanted, and where those are in the table."""
        places = first - self.numbers.start + np.arange(self.width)
        wanted = (places >= 0) & (places < len(self.numbers))
        return wanted, places[wanted]

    def group(self, setup: Setup, first: int) -> Group:
        return self.groups.setdefault(first, Group(setup, self._places(first)[0]))

    def update_shares(self, first: int) -> None:
        wanted, places = self._places(first)
        self.shares[places] = self.groups[first].shares[wanted]

    def store(self, first: int, columns: Columns) -> None:
        wanted, places = self._places(first)
        for name, rows in columns.items():
            if name not in self.table:
                self.table.setdefault(  # another thread may have made the column meanwhile
                    name, np.empty((len(self.numbers), *rows.shape[1:]), rows.dtype)
                )
            self.table[name][places] = rows[wanted]

    def finish(self, first: int, columns: Columns) -> None:
        self.store(first, columns)
        self.ended.add(first)
        del self.groups[first]

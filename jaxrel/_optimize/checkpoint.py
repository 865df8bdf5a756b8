"""How far the runs of a batch have come. It holds no compiled code, so it can be stored."""

import numpy as np

from jaxrel._optimize.group import Columns, Group
from jaxrel._optimize.planning import Setup


class Checkpoint:
    """The runs with these ``numbers``. A group goes by its first number, and any thread may have it.

    Attributes:
        shares: How much of each run is done.
        table: The results of the groups that have ``ended``.
    """

    def __init__(self, numbers: range) -> None:
        self.numbers, self.shares, self.width = numbers, np.zeros(len(numbers)), 0
        self.groups: dict[int, Group] = {}
        self.ended: set[int] = set()
        self.table: Columns = {}

    def firsts(self, width: int) -> range:
        """Groups begin at multiples of their width, so a run's place in one is always the same.

        With another width than before, the work starts again.
        """
        if width != self.width:
            self.width, self.groups, self.ended = width, {}, set()
        return range(self.numbers.start - self.numbers.start % width, self.numbers.stop, width)

    @property
    def done(self) -> bool:
        return bool(self.width) and len(self.ended) == len(self.firsts(self.width))

    def _places(self, first: int) -> tuple[np.ndarray, np.ndarray]:
        """Which rows of a group are wanted, and where those are in the table."""
        places = first - self.numbers.start + np.arange(self.width)
        wanted = (places >= 0) & (places < len(self.numbers))
        return wanted, places[wanted]

    def group(self, setup: Setup, first: int) -> Group:
        return self.groups.setdefault(first, Group(setup, self._places(first)[0]))

    def follow(self, first: int) -> None:
        wanted, places = self._places(first)
        self.shares[places] = self.groups[first].shares[wanted]

    def enter(self, first: int, columns: Columns) -> None:
        wanted, places = self._places(first)
        for name, rows in columns.items():
            if name not in self.table:
                self.table.setdefault(
                    name, np.empty((len(self.numbers), *rows.shape[1:]), rows.dtype)
                )
            self.table[name][places] = rows[wanted]

    def end(self, first: int, columns: Columns) -> None:
        self.enter(first, columns)
        self.ended.add(first)
        del self.groups[first]

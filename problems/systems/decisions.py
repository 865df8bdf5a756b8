"""Binary decision diagrams, reduced and ordered (Bryant 1986), built within a limit on work."""

import contextlib
import sys
import threading
from collections.abc import Iterator, Sequence

from jaxrel.kernels.checks import InputError

DEFAULT_WORK_LIMIT = 1_000_000
FALSE, TRUE = 0, 1  # the numbers of the two terminal nodes
_TERMINAL_VARIABLE = sys.maxsize  # it sorts after every real variable
_recursion_lock = threading.RLock()


class TooLarge(InputError):
    """A structure is past the size limit."""


class StepCounter:
    """Counts down the steps of work, and raises `TooLarge` when none are left.

    It starts from ``steps``, or else from the whole ``limit``, which its error names.
    """

    def __init__(self, limit: int, steps: int | None = None) -> None:
        self.limit = limit
        self.left = limit if steps is None else steps

    def error(self) -> TooLarge:
        return TooLarge(
            f"the structure is too large to solve exactly: its decision diagram needs over "
            f"{self.limit:,} steps. Raise its work limit, with Diagram.with_work_limit or "
            "--work-limit, or use fewer shared components or a narrower network"
        )

    def spend(self, steps: int = 1) -> None:
        self.left -= steps
        if self.left < 0:
            raise self.error()


@contextlib.contextmanager
def deep_recursion(depth: int) -> Iterator[None]:
    """Allow recursion over ``depth`` variables. It is safe, as calls within Python use no C stack."""
    with _recursion_lock:
        before = sys.getrecursionlimit()
        sys.setrecursionlimit(before + 6 * depth)
        try:
            yield
        finally:
            sys.setrecursionlimit(before)


class BDD:
    """Boolean functions that share their nodes. A function is the number of its root node.

    A node is (variable, high, low), and has a higher number than both of its branches.
    """

    def __init__(self, work: StepCounter) -> None:
        self.work = work
        self.nodes: list[tuple[int, int, int]] = [
            (_TERMINAL_VARIABLE, FALSE, FALSE),
            (_TERMINAL_VARIABLE, TRUE, TRUE),
        ]
        self._unique_table: dict[tuple[int, int, int], int] = {}
        self._computed_table: dict[tuple[int, int, int], int] = {}

    def intern_node(self, node: tuple[int, int, int]) -> int:
        """The number of a node, which is added if it is new."""
        number = self._unique_table.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number

    def node(self, variable: int, high: int, low: int) -> int:
        return high if high == low else self.intern_node((variable, high, low))

    def if_then_else(self, test: int, high: int, low: int) -> int:
        """The function "if test then high else low"."""
        if test <= TRUE or high == low:
            return high if test else low
        if high == TRUE and low == FALSE:
            return test
        key = (test, high, low)
        found = self._computed_table.get(key)
        if found is None:
            self.work.spend()
            a, a1, a0 = self.nodes[test]
            b, b1, b0 = self.nodes[high]
            c, c1, c0 = self.nodes[low]
            # Expand all three on the earliest variable. One that starts later does not depend on it.
            top = min(a, b, c)
            a1, a0 = (a1, a0) if a == top else (test, test)
            b1, b0 = (b1, b0) if b == top else (high, high)
            c1, c0 = (c1, c0) if c == top else (low, low)
            found = self.node(top, self.if_then_else(a1, b1, c1), self.if_then_else(a0, b0, c0))
            self._computed_table[key] = found
        return found

    def at_least(self, k: int, parts: Sequence[int]) -> int:
        """The function "k or more of the parts hold"."""
        if min(k, len(parts) - k + 1) * max(k, len(parts) - k + 1) > self.work.left:
            self.work.spend(self.work.left + 1)  # it cannot finish, so give up at once
        # The function "so many of the parts from here on hold", built from the last part back.
        needing = {0: TRUE}
        for index in reversed(range(len(parts))):
            needs = range(max(k - index, 1), min(k, len(parts) - index) + 1)
            needing = {0: TRUE} | {
                need: self.if_then_else(parts[index], needing[need - 1], needing.get(need, FALSE))
                for need in needs
            }
        return needing[k]

    def reachable(self, root: int) -> list[int]:
        """The inner nodes from ``root`` down, each listed after its branches."""
        seen, stack = {FALSE, TRUE}, [root]
        while stack:
            if (number := stack.pop()) not in seen:
                seen.add(number)
                stack += self.nodes[number][1:]
        return sorted(seen)[2:]

"""The gates of a fault tree as diagrams.

A tree says when the system fails, and a diagram when it works. So an "or" gate is a series.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NoReturn, TypeAlias

from jaxrel._files.messages import quote
from jaxrel.kernels.checks import InputError
from jaxrel.problems.systems.diagram import Diagram, k_out_of_n, not_, series, xor

# What must work for an event not to occur, or else whether it occurs, if that is settled.
Structure: TypeAlias = Diagram | str | bool
LONGEST_CHAIN = 1000  # definitions that refer to one another
CONNECTIVES = ("and", "or", "not", "xor", "iff", "nand", "nor", "imply")


def negation(event: Structure) -> Structure:
    return not event if isinstance(event, bool) else not_(event)


def at_least(least: int, events: Sequence[Structure]) -> Structure:
    needed = least - sum(event is True for event in events)
    parts = [event for event in events if not isinstance(event, bool)]
    if not 0 < needed <= len(parts):
        return needed <= 0
    return k_out_of_n(len(parts) - needed + 1, *parts)


def connect(kind: str, events: Sequence[Structure]) -> Structure:
    """One of the `CONNECTIVES`. Over many events, xor and iff are taken pair by pair."""
    if kind in ("and", "nand"):
        joined = at_least(len(events), events)
    elif kind in ("or", "nor", "not"):
        joined = at_least(1, events)
    elif kind == "imply":
        joined = at_least(1, [negation(events[0]), events[1]])
    else:
        parts = [event for event in events if not isinstance(event, bool)]
        flips = sum(event is True for event in events) + (len(events) - 1 if kind == "iff" else 0)
        joined = xor(parts) if parts else False
        joined = negation(joined) if flips % 2 else joined
    return negation(joined) if kind in ("nand", "nor", "not") else joined


def top_diagram(whole: Structure, top: str, work_limit: int | None) -> Diagram:
    if isinstance(whole, bool):
        raise InputError(f"by the house events, {top} {'always' if whole else 'never'} occurs")
    return series(whole) if work_limit is None else series(whole).with_work_limit(work_limit)


class OpenDefinitions:
    """Those that are being resolved, so that a cycle or an endless chain is refused."""

    def __init__(self) -> None:
        self._open: set[Hashable] = set()

    @contextlib.contextmanager
    def resolving(
        self, key: Hashable, kind: str, name: str, refuse: Callable[[str], NoReturn]
    ) -> Iterator[None]:
        if key in self._open:
            refuse(f"the {kind} {quote(name)} depends on itself")
        if len(self._open) > LONGEST_CHAIN:
            refuse(f"the definitions are nested more than {LONGEST_CHAIN:,} deep")
        self._open.add(key)
        yield
        self._open.remove(key)

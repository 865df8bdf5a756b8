"""The answers that black boxes have given to a group of optimisation runs.

An iteration is pure, given those answers. So one that an error cut short can be *replayed*, and only
the missing answers then cost a call. `AskTell` works the same way.

A reliability analysis keeps its answers in `answers` instead, as it is resumed from its start and has
no runs. A journal knows which run each point belongs to, and drops the calls of finished iterations.
"""

import contextlib
import contextvars
import dataclasses
import hashlib
import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxrel.kernels.jax_internals.host_calls import HostCall, call_host

_Box = TypeVar("_Box", bound=Hashable)
_LONGEST_KEY = 64  # bytes


class Call(NamedTuple):
    """A batch of points, and its values as they come in."""

    points: np.ndarray
    values: np.ndarray
    answered: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, shape: tuple[int, ...]) -> "Call":
        """A call with no values yet. A point with a NaN does not count, and so needs no answer."""
        skipped = np.asarray(np.isnan(points).any(axis=tuple(range(1, points.ndim))))
        return cls(points, np.full((len(points), *shape), np.nan), skipped)

    def take_in(self, rows: int | np.integer | slice | np.ndarray, values: ArrayLike) -> None:
        self.values[rows] = values
        self.answered[rows] = True


# Fills in the unanswered rows of a call. It may leave some, or raise an error part of the way through.
Source = Callable[[Call], None]


def keys_of(points: np.ndarray) -> list[bytes]:
    """A key for each point, equal for equal points. Adding 0 turns -0.0 into 0.0."""
    flat = np.ascontiguousarray(
        points.reshape(len(points), np.prod(points.shape[1:], dtype=int)) + 0.0
    )
    keys = flat.view(f"V{flat.shape[1] * flat.itemsize}").ravel().tolist()
    if flat.shape[1] * flat.itemsize <= _LONGEST_KEY:
        return keys
    return [hashlib.blake2b(key, digest_size=16).digest() for key in keys]


@dataclasses.dataclass
class Journal:
    """The record of the answers. It refers to boxes by number, so that it can be pickled.

    If it ``remembers``, no run calls a box twice at one point. Runs do not share answers, so that
    each one's evaluations are its own calls.
    """

    remembers: bool
    # The calls of the iterations that are not yet finished, each with the number of its box.
    calls: list[tuple[int, Call]] = dataclasses.field(default_factory=list)
    # If it remembers: for each box, the answer to each run and key of a point.
    known: dict[int, dict[tuple[int, bytes], ArrayLike]] = dataclasses.field(default_factory=dict)
    # If it remembers: for each run, the keys of the points that it has been charged for, in order.
    seen: dict[int, dict[bytes, None]] = dataclasses.field(default_factory=dict)


class Replay:
    """One pass through some iterations, in which the journal gives the answers that it has.

    Args:
        readers: For each box, how many of the problem's functions call it. They share its answers.
        runs: How many the group has.
        source: Takes the place of the boxes. The rows that it leaves open get NaN.
    """

    def __init__(
        self, journal: Journal, readers: Mapping[_Box, int], runs: int, source: Source | None = None
    ) -> None:
        self._journal = journal
        self.readers: dict[Hashable, int] = dict(readers.items())
        self._runs = runs
        self._source = source
        self._position = 0  # in the journal's calls
        self._diverged = False  # whether it has made a call that the journal did not have
        self._previous: dict[int, tuple[Call, np.ndarray]] = {}
        self._open: dict[int, np.ndarray] = {}

    @property
    def unanswered(self) -> np.ndarray:
        """For each run, how many points the source left open."""
        return np.max([np.zeros(self._runs, int), *self._open.values()], axis=0)

    @contextlib.contextmanager
    def going_on(self) -> Iterator[None]:
        """Within this context, the boxes' calls go through `serve`."""
        token = current_replay.set(self)
        try:
            yield
        finally:
            current_replay.reset(token)

    def close(self) -> None:
        """Drop the calls of these iterations, which will not be replayed."""
        calls = self._journal.calls
        # Calls beyond these are of later iterations, unless they rested on an answer that was missing.
        calls[:] = [] if self._diverged else calls[self._position :]

    def serve(self, box: Hashable, call: Call, source: Source) -> np.ndarray:
        """The values for a call of ``box``. ``source`` is asked for those that are not yet known."""
        number = list(self.readers).index(box)
        call = self._find_or_log(number, call)
        repeated = self._share_between_readers(number, call, self.readers[box])
        rows = np.flatnonzero(~call.answered & ~repeated)
        if len(rows):
            rows = self._ask(number, call, rows, self._source or source)
            owners = rows[~call.answered[rows]] * self._runs // len(call.points)
            self._open[number] = self._open.get(number, 0) + np.bincount(
                owners, minlength=self._runs
            )
        return call.values

    def _find_or_log(self, number: int, call: Call) -> Call:
        """The same call from an earlier pass, with its answers. A new call is added to the journal."""
        calls = self._journal.calls
        position = self._position
        self._position += 1
        # Calls that do not depend on each other may come in another order than they did before.
        for place, (box, earlier) in enumerate(calls[position:], position):
            if box == number and np.array_equal(earlier.points, call.points, equal_nan=True):
                calls.insert(position, calls.pop(place))
                return earlier
        calls.insert(position, (number, call))
        self._diverged = True
        return call

    def _share_between_readers(self, number: int, call: Call, readers: int) -> np.ndarray:
        """Copy the answers of the rows that repeat the box's last call, and mark those rows.

        A row is shared only once with each further reader. After that it is a new evaluation.
        """
        uses = np.zeros(len(call.points), int)
        before, used = self._previous.get(number, (None, uses))
        if readers > 1 and before is not None and before.points.shape == call.points.shape:
            same = (before.points == call.points).reshape(len(uses), -1).all(axis=1)
            uses = np.where(same & (used + 1 < readers), used + 1, 0)
            ready = (uses > 0) & before.answered
            call.take_in(ready, before.values[ready])
        self._previous[number] = call, uses
        return uses > 0

    def _ask(self, number: int, call: Call, rows: np.ndarray, source: Source) -> np.ndarray:
        """Have these rows answered, and return those that were put to the source."""
        remembers = self._journal.remembers
        known = self._journal.known.setdefault(number, {})
        owners = (rows * self._runs // len(call.points)).tolist()
        keys = list(zip(owners, keys_of(call.points[rows]), strict=True)) if remembers else []
        firsts: dict[tuple[int, bytes], int] = {}
        for key, row in zip(keys, rows.tolist(), strict=False):
            if key not in known:
                firsts.setdefault(key, row)
        asked = np.array(list(firsts.values()), int) if remembers else rows
        question = Call.of(call.points[asked], call.values.shape[1:])
        try:
            if len(asked):
                source(question)
        finally:
            done = question.answered
            call.take_in(asked[done], question.values[done])
            if remembers:
                known.update(
                    itertools.compress(zip(firsts, question.values.tolist(), strict=True), done)
                )
                if found := [place for place, key in enumerate(keys) if key in known]:
                    call.take_in(rows[found], np.array([known[keys[place]] for place in found]))
        return asked

    def admit(
        self, run: int, points: np.ndarray, wanted: np.ndarray, spent: int, left: int
    ) -> np.ndarray:
        """Two flags for each point: whether it gets a value, and whether it is new and so counts."""
        seen = self._journal.seen.setdefault(run, {})
        flags = np.zeros((2, len(points)), bool)
        while len(seen) > spent:  # these are left from a pass that was cut short
            seen.popitem()
        rows = np.flatnonzero(wanted & (left > 0))
        for row, key in zip(rows, keys_of(points[rows]), strict=True):
            if key in seen:
                flags[0, row] = True
            elif len(seen) < spent + left:
                seen[key] = None
                flags[:, row] = True
        return flags


current_replay: contextvars.ContextVar[Replay] = contextvars.ContextVar("replay")


ADMIT = "admit"


def respond_to_admit(call: HostCall) -> None:
    """Answer the host call of `admit`."""
    runs = zip(*map(np.array, call.inputs), strict=True)
    call.outputs[0][:] = [current_replay.get().admit(run, *own) for run, own in enumerate(runs)]


def admit(points: Array, wanted: Array, spent: Array, left: Array) -> tuple[Array, Array]:
    """`Task.admit`, for a run of a group whose journal remembers."""
    shape = jax.ShapeDtypeStruct((2, len(points)), bool)
    flags = call_host(ADMIT, shape, points, wanted, spent, left)
    return flags[0], flags[1]

"""What black boxes have told a group of runs.

An iteration is pure, given those answers. So one that an error cut short can be *played* again, and
only the missing answers then cost a call. `AskTell` works the same way.
"""

import contextlib
import contextvars
import dataclasses
import hashlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.kernels.jax_internals.host_calls import HostCall, call_host

_LONGEST_KEY = 64  # bytes


class Call(NamedTuple):
    """A batch of points, and its values as they come in."""

    points: np.ndarray
    values: np.ndarray
    answered: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, shape: tuple[int, ...]) -> "Call":
        """A point with a NaN coordinate does not count, and needs no answer."""
        skipped = np.asarray(np.isnan(points).any(axis=tuple(range(1, points.ndim))))
        return cls(points, np.full((len(points), *shape), np.nan), skipped)

    def take_in(self, rows: Any, values: Any) -> None:
        self.values[rows], self.answered[rows] = values, True


# Answers the open rows of a call, as far as it gets.
Source = Callable[[Call], None]


def keys_of(points: np.ndarray) -> list[bytes]:
    """Equal points have equal keys."""
    flat = np.ascontiguousarray(
        points.reshape(len(points), np.prod(points.shape[1:], dtype=int)) + 0.0
    )
    keys = flat.view(f"V{flat.shape[1] * flat.itemsize}").ravel().tolist()
    if flat.shape[1] * flat.itemsize <= _LONGEST_KEY:
        return keys
    return [hashlib.blake2b(key, digest_size=16).digest() for key in keys]


@dataclasses.dataclass
class Journal:
    """It holds plain data, with boxes by their numbers, so it can be stored.

    If it ``remembers``, no run calls a box twice at one point. Runs do not share answers, so that
    each one's evaluations are its own calls.
    """

    remembers: bool
    calls: list[tuple[int, Call]] = dataclasses.field(
        default_factory=list
    )  # of the open iterations
    known: dict[int, dict[Any, Any]] = dataclasses.field(
        default_factory=dict
    )  # by box, run and point
    seen: dict[int, dict[bytes, None]] = dataclasses.field(default_factory=dict)  # by run, in order


class Replay:
    """One playing of some iterations.

    Args:
        readers: For each box, how many of the problem's functions call it. They share its answers.
        runs: How many the group has.
        source: Takes the place of the boxes. The rows that it leaves open get NaN.
    """

    def __init__(
        self, journal: Journal, readers: Mapping[Any, int], runs: int, source: Source | None = None
    ) -> None:
        self._journal, self.readers, self._runs, self._source = journal, readers, runs, source
        self._position, self._diverged = 0, False
        self._previous: dict[int, tuple[Call, np.ndarray]] = {}
        self._open: dict[int, np.ndarray] = {}

    @property
    def unanswered(self) -> np.ndarray:
        """For each run, how many points the source left open."""
        return np.max([np.zeros(self._runs, int), *self._open.values()], axis=0)

    @contextlib.contextmanager
    def going_on(self) -> Iterator[None]:
        token = present.set(self)
        try:
            yield
        finally:
            present.reset(token)

    def close(self) -> None:
        """These iterations will not be played again."""
        calls = self._journal.calls
        # Calls beyond these are of later iterations, unless they rested on an answer that was missing.
        calls[:] = [] if self._diverged else calls[self._position :]

    def serve(self, box: Any, call: Call, source: Source) -> np.ndarray:
        number = list(self.readers).index(box)
        call = self._logged(number, call)
        repeated = self._from_another_reader(number, call, self.readers[box])
        rows = np.flatnonzero(~call.answered & ~repeated)
        if len(rows):
            rows = self._ask(number, call, rows, self._source or source)
            owners = rows[~call.answered[rows]] * self._runs // len(call.points)
            self._open[number] = self._open.get(number, 0) + np.bincount(
                owners, minlength=self._runs
            )
        return call.values

    def _logged(self, number: int, call: Call) -> Call:
        """The call as an earlier playing left it, if one made it."""
        calls, position = self._journal.calls, self._position
        self._position += 1
        # Calls that do not depend on each other may come in another order than they did before.
        for place, (box, earlier) in enumerate(calls[position:], position):
            if box == number and np.array_equal(earlier.points, call.points, equal_nan=True):
                calls.insert(position, calls.pop(place))
                return earlier
        calls.insert(position, (number, call))
        self._diverged = True
        return call

    def _from_another_reader(self, number: int, call: Call, readers: int) -> np.ndarray:
        """Copy the rows that the box's last call had too, once for each further reader."""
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
        remembers, known = self._journal.remembers, self._journal.known.setdefault(number, {})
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
                    call.take_in(rows[found], [known[keys[place]] for place in found])
        return asked

    def admit(self, run: int, points: np.ndarray, wanted: np.ndarray, spent: int, left: int) -> Any:
        """Which rows get a value, and which of those are new to the run and so count."""
        seen, flags = self._journal.seen.setdefault(run, {}), np.zeros((2, len(points)), bool)
        while len(seen) > spent:  # from a playing that was given up
            seen.popitem()
        rows = np.flatnonzero(wanted & (left > 0))
        for row, key in zip(rows, keys_of(points[rows]), strict=True):
            if key in seen:
                flags[0, row] = True
            elif len(seen) < spent + left:
                seen[key], flags[:, row] = None, True
        return flags


present: contextvars.ContextVar[Replay] = contextvars.ContextVar("playing")


ADMIT = "admit"


def respond_to_admit(call: HostCall) -> None:
    """Answer the host call of `admit`."""
    runs = zip(*map(np.array, call.inputs), strict=True)
    call.outputs[0][:] = [present.get().admit(run, *own) for run, own in enumerate(runs)]


def admit(points: Array, wanted: Array, spent: Array, left: Array) -> tuple[Array, Array]:
    """`Task.admit`, for a run of a group whose journal remembers."""
    shape = jax.ShapeDtypeStruct((2, len(points)), bool)
    flags = call_host(ADMIT, shape, points, wanted, spent, left)
    return flags[0], flags[1]

"""Make one batch of a black box's calls, and leave out those that its store has.

The store lies beneath the optimiser's `journal` and an analysis's `answers`, in the place of the function
itself. So budgets, counts and errors are the same with a store as without one.
"""

import contextlib
import dataclasses
import functools
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrel.kernels.checks import InputError
from jaxrel.problems import stored_answers
from jaxrel.problems.box_arguments import PointUnpacker
from jaxrel.problems.call_store import CallStore, FilePath, store_at
from jaxrel.problems.stored_model import ModelState, StoredModel

_counting = threading.Lock()


@dataclasses.dataclass
class Tally:
    paid: int = 0
    reused: int = 0


class StoreLink(NamedTuple):
    store: CallStore
    model: StoredModel


def _absolute(argument: str, path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not isinstance(name := os.fspath(path), str):
        raise InputError(f"{argument} takes the path of a file, not {path!r}")
    if name in ("", ":memory:"):
        raise InputError(f"{argument} takes the path of a file, not {path!r}")
    return Path(name).expanduser().absolute()


def link_to_store(
    function: Callable[..., object],
    store: FilePath | None,
    version: str | None,
    depends_on: FilePath | Sequence[FilePath],
) -> StoreLink | None:
    """Check the arguments of `black_box` that concern a store, and the file itself."""
    names = depends_on if isinstance(depends_on, list | tuple) else [depends_on]
    files = tuple(_absolute("depends_on", name) for name in names)
    if store is None:
        if version is not None or files:
            raise InputError("version and depends_on describe a model to its store: give store too")
        return None
    if version is not None and not (isinstance(version, str) and version):
        raise InputError(f'version must be a text such as "mesh 2", not {version!r}')
    path = _absolute("store", store).resolve()
    if any(path.is_relative_to(file.resolve()) for file in files):
        raise InputError(f"the store {path} changes with each call, so it cannot be in depends_on")
    link = StoreLink(store_at(path), StoredModel(function, version, files))
    link.model.declared()  # refuses a file that is missing
    link.store.check()
    return link


class PendingCall(NamedTuple):
    """A call that was given to a pool. It has no ``future`` if it needs no new answer."""

    future: Future[object] | None
    result: Callable[[], object]
    succeeded: Callable[[], bool]

    def cancel(self) -> bool:
        return self.future is not None and self.future.cancel()


def _has_result(future: Future[object]) -> bool:
    return future.done() and not future.cancelled() and future.exception() is None


class Caller:
    """Calls a function. An argument is a point, or for a vectorised function a batch of points."""

    def __init__(self, function: Callable[..., Any], vectorized: bool, tally: Tally) -> None:
        self.function = function
        self.vectorized = vectorized
        self._tallies: list[Tally | CallStore] = [tally]

    def call(self, argument: np.ndarray) -> Any:
        answer = self.function(argument.copy())
        self._count(paid=self._points_in(argument))
        return answer

    def call_with(self, values: Sequence[object], named: Mapping[str, object]) -> object:
        """A direct call, with the user's own arguments."""
        answer = self.function(*values, **named)
        self._count(paid=self._rows_in(values, named) or 1)
        return answer

    def submit(self, pool: Executor, argument: np.ndarray) -> PendingCall:
        future = pool.submit(self.function, argument.copy())

        @functools.cache
        def result() -> object:
            answer = future.result()
            self._count(paid=self._points_in(argument))
            return answer

        return PendingCall(future, result, functools.partial(_has_result, future))

    def _points_in(self, argument: np.ndarray) -> int:
        return len(argument) if self.vectorized else 1

    def _rows_in(self, values: Sequence[object], named: Mapping[str, object]) -> int | None:
        """The length of a direct call's arrays, if they can be a vectorised function's batch."""
        lengths = {getattr(part, "shape", ())[:1] for part in (*values, *named.values())}
        return next(iter(lengths.pop()), None) if self.vectorized and len(lengths) == 1 else None

    def _count(self, paid: int = 0, reused: int = 0) -> None:
        with _counting:
            for tally in self._tallies:
                tally.paid += paid
                tally.reused += reused


class _StoringCaller(Caller):
    """It stores what the user's function returned, so that all ways of calling it share answers."""

    def __init__(
        self,
        function: Callable[..., Any],
        vectorized: bool,
        tally: Tally,
        link: StoreLink,
        state: ModelState,
    ) -> None:
        super().__init__(function, vectorized, tally)
        self._store, self._model = link
        self._tallies.append(self._store)
        self._state = state
        self._unpacker = function if isinstance(function, PointUnpacker) else None
        self._answer = self._unpacker.answer if self._unpacker else function
        self._signature = stored_answers.signature_of(self._model.function)
        self._known: dict[bytes, str] = {}
        self._submitted: set[bytes] = set()
        self.has_called = False
        self.files_changed = False

    def call(self, argument: np.ndarray) -> Any:
        keys = self._keys(argument)
        new = self._missing(keys)
        self.has_called |= bool(new)
        answer = self._answer(self._part(argument, new)) if new else None
        if new:
            self._keep(list(new), answer, len(new) if self.vectorized else None)
        return self._completed(argument, keys, new, answer)

    def call_with(self, values: Sequence[object], named: Mapping[str, object]) -> object:
        def at(rows: int | list[int]) -> tuple[list[object], dict[str, object]]:
            return [np.asarray(v)[rows] for v in values], {
                k: np.asarray(v)[rows] for k, v in named.items()
            }

        rows = self._rows_in(values, named) or None
        whole = stored_answers.point_key(self._signature, values, named)
        if whole is None:
            self.has_called = True
            return super().call_with(values, named)
        keys = [self._key(*at(row)) for row in range(rows)] if rows else [whole]
        new = self._missing(keys)
        self.has_called |= bool(new)
        # Arrays of one length may also be the vectors of one point, which must not be cut.
        if not any(key in self._known for key in keys):
            answer = super().call_with(values, named)
            self._write(keys, stored_answers.as_texts(answer, rows))
            return answer
        if new:
            own_values, own_named = at(list(new.values()))
            answer = super().call_with(own_values, own_named)
            self._write(list(new), stored_answers.as_texts(answer, len(new)))
            if not all(key in self._known for key in new):
                return super().call_with(values, named)
        return self._from_known(keys, len(new), is_batch=bool(rows))

    def submit(self, pool: Executor, argument: np.ndarray) -> PendingCall:
        keys = self._keys(argument)
        new = {key: row for key, row in self._missing(keys).items() if key not in self._submitted}

        def is_known() -> bool:
            return all(key in self._known for key in keys)

        if not new:
            return PendingCall(None, functools.cache(lambda: self.call(argument)), is_known)
        self._submitted.update(new)
        self.has_called = True
        future = pool.submit(self._answer, self._part(argument, new))
        kept = threading.Event()

        def keep(_: Future[object]) -> None:
            """Store the answer once it is there, and not after the slower ones before it."""
            try:
                if _has_result(future):
                    self._keep(list(new), future.result(), len(new) if self.vectorized else None)
            finally:
                kept.set()

        @functools.cache
        def result() -> object:
            answer = future.result()
            kept.wait()
            return self._completed(argument, keys, new, answer)

        future.add_done_callback(keep)
        return PendingCall(
            future, result, lambda: _has_result(future) and kept.wait() and is_known()
        )

    def _keys(self, argument: np.ndarray) -> list[bytes]:
        points = argument if self.vectorized else [argument]
        if self._unpacker:
            return [self._key(*self._unpacker.arguments(point)) for point in points]
        return [self._key([point], {}) for point in points]

    def _key(self, values: Sequence[object], named: Mapping[str, object]) -> bytes:
        key = stored_answers.point_key(self._signature, values, named)
        assert key is not None
        return key

    def _from_known(self, keys: list[bytes], paid: int, is_batch: bool) -> object:
        texts = [self._known[key] for key in keys]
        self._count(reused=len(keys) - paid)
        return stored_answers.from_rows(texts) if is_batch else stored_answers.from_text(texts[0])

    def _missing(self, keys: list[bytes]) -> dict[bytes, int]:
        """The first row of each key that has no answer. Another process may just have added some."""
        if unknown := [key for key in keys if key not in self._known]:
            self._known |= self._store.read(self._state.key, unknown)
        missing: dict[bytes, int] = {}
        for row, key in enumerate(keys):
            if key not in self._known:
                missing.setdefault(key, row)
        return missing

    def _part(self, argument: np.ndarray, new: dict[bytes, int]) -> np.ndarray:
        return argument[list(new.values())] if self.vectorized else argument.copy()

    def _keep(self, keys: list[bytes], answer: object, rows: int | None) -> None:
        self._write(keys, stored_answers.as_texts(answer, rows))
        self._count(paid=len(keys))

    def _write(self, keys: list[bytes], texts: list[str] | None) -> None:
        if texts is None:  # whoever needs numbers will refuse this answer
            return
        answers = dict(zip(keys, texts, strict=True))
        self._known |= answers
        self.files_changed |= not self._model.has_same_files(self._state)
        if not self.files_changed:
            self._store.write(self._state.key, answers)

    def _completed(
        self, argument: np.ndarray, keys: list[bytes], new: dict[bytes, int], answer: object
    ) -> object:
        """The answer for all of ``argument``, given that for its ``new`` points."""
        if len(new) < len(keys) and all(key in self._known for key in new):
            if not all(key in self._known for key in keys):  # it repeats a point of a failed call
                return self.call(argument)
            answer = self._from_known(keys, len(new), self.vectorized)
        return self._unpacker.as_numbers(argument, answer) if self._unpacker else answer


@contextlib.contextmanager
def caller_for(
    function: Callable[..., Any], vectorized: bool, tally: Tally, link: StoreLink | None
) -> Iterator[Caller]:
    """The model is identified for each batch, as the user may have changed a value that it reads."""
    if link is None:
        yield Caller(function, vectorized, tally)
        return
    state = link.model.state()
    caller = _StoringCaller(function, vectorized, tally, link, state)
    try:
        yield caller
    finally:
        if caller.has_called:
            link.model.note_own_changes(state)
    link.store.warn_if_unwritten()
    if caller.files_changed:
        warnings.warn(
            "a file in depends_on changed while the black box ran, so those calls were not stored. "
            "Name only files that it does not write",
            RuntimeWarning,
            stacklevel=2,
        )

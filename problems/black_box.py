"""Functions that JAX cannot trace. Compiled code stops where it needs one, and the host calls it."""

import contextlib
import contextvars
import dataclasses
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.types import AnyArray
from jaxrel.problems import answers, box_context, journal
from jaxrel.problems.box_arguments import PointUnpacker
from jaxrel.problems.box_calls import (
    Caller,
    PendingCall,
    StoreLink,
    Tally,
    caller_for,
    link_to_store,
)
from jaxrel.problems.box_errors import READS_TRACED, BlackBoxError, NamedAnswer, locate_error
from jaxrel.problems.call_store import CallStore, FilePath, StoreError
from jaxrel.problems.identity import Wrapper
from jaxrel.problems.journal import Call
from jaxrel.problems.returned import real_values

__all__ = ["BlackBox", "BlackBoxError", "NamedAnswer", "black_box"]

_Result = TypeVar("_Result")
# Within `collect_boxes`, those that the function being traced has called.
_collected = contextvars.ContextVar[list["BlackBox"]]("collected boxes")


@dataclasses.dataclass(frozen=True)
class _Callback:
    """What compiled code calls. A point has ``rank`` axes, and any before those are a batch's."""

    box: "BlackBox"
    rank: int
    dtype: np.dtype

    def __call__(self, batch: Array) -> np.ndarray:
        with self.box._in_use:
            return self.box._serve(np.asarray(batch), self.rank).astype(self.dtype)


def _is_key(value: object) -> bool:
    return jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


class BlackBox(Wrapper):
    """The callable that `black_box` returns."""

    def __init__(
        self,
        function: Callable[..., Any],
        vectorized: bool,
        workers: int,
        pool: Executor | None,
        link: StoreLink | None = None,
    ) -> None:
        self._link = link
        self._tally = Tally()
        self._noisy = False
        self._function = function
        self._vectorized = vectorized
        self._workers = workers
        self._pool = pool
        self._name = getattr(function, "__name__", type(function).__name__)
        self._shape: tuple[int, ...] | None = None  # of one point's answer, once that is known
        self._keys: tuple[str, ...] = ()  # of the dict that it returns, once that is known
        self._first_answer: dict[bytes, np.ndarray] = {}  # from `learn_shape`, by its point
        self._in_use = threading.RLock()
        # For each way of calling it with several arguments, a box that takes them as one point.
        self._unpackers: dict[Hashable, BlackBox] = {}
        self._parent: BlackBox | None = None  # the box of which this is such an unpacker
        self.calls = 0
        self.seconds = 0.0
        self.returns_margins = False  # as a constraint or a limit state does

    @property
    def paid(self) -> int:
        """At how many points this box has called its function."""
        return self._tally.paid

    @property
    def reused(self) -> int:
        """How many points its store has answered instead."""
        return self._tally.reused

    @property
    def store(self) -> CallStore | None:
        """Its store, whose ``paid`` and ``reused`` count for all the boxes that share the file."""
        return self._link.store if self._link else None

    def wrapped(self) -> Callable[..., Any]:
        return self._function

    def declared(self) -> object:
        return self._link.model.declared() if self._link else None

    def mark_noisy(self) -> None:
        """Each call is a new draw, so from now on the store is left out."""
        (self._parent or self)._noisy = True

    def _caller(self) -> contextlib.AbstractContextManager[Caller]:
        owner = self._parent or self
        link = None if owner._noisy else owner._link
        return caller_for(self._function, self._vectorized, owner._tally, link)

    @property
    def has_pool(self) -> bool:
        return self._pool is not None

    @property
    def workers(self) -> int:
        """How many calls it can make at once."""
        # The standard library's pools do not publish their size.
        in_pool = 1 if self._vectorized else getattr(self._pool, "_max_workers", 1)
        return max(self._workers, in_pool)

    def __call__(self, /, *values: object, **named: object) -> Any:
        # A noisy problem passes a key, which a box does not need, as it draws its own noise.
        if len(values) == 2 and _is_key(values[1]):
            values = values[:1]
            self.mark_noisy()
        if named or len(values) != 1:
            return self._call_with_parts(values, named)
        (x,) = values
        if not isinstance(x, jax.core.Tracer):
            point = np.array(x, dtype=np.float64)
            with self._caller() as caller:
                return caller.call(point[None])[0] if self._vectorized else caller.call(point)
        collected = _collected.get([])
        if self not in collected:
            collected.append(self)
        dtype = jnp.result_type(x, 0.0)
        return jax.pure_callback(
            _Callback(self, x.ndim, dtype),
            jax.ShapeDtypeStruct(self._shape or (), dtype),
            x,
            vmap_method="expand_dims",
        )

    def _call_with_parts(self, values: tuple[Any, ...], named: dict[str, Any]) -> object:
        """Serve a call with several arguments through a box that takes them as one point."""
        parts = (*values, *named.values())
        form = tuple(map(jnp.shape, parts)), tuple(named), self._keys
        if not any(isinstance(part, jax.core.Tracer) for part in parts):
            with self._caller() as caller:
                answer = caller.call_with(values, named)
            self._keys = tuple(answer) if isinstance(answer, Mapping) else self._keys
            return answer
        if form not in self._unpackers:
            box = BlackBox(
                PointUnpacker(self._function, *form), self._vectorized, self._workers, self._pool
            )
            box._name = self._name
            box._shape = (len(self._keys),) if self._keys else self._shape
            box._parent = self
            self._unpackers[form] = box
        answer = self._unpackers[form](jnp.concatenate([jnp.ravel(part) for part in parts]))
        return dict(zip(self._keys, answer, strict=True)) if self._keys else answer

    def __reduce__(self) -> tuple[object, ...]:
        state = {"_shape": self._shape, "_keys": self._keys, "_noisy": self._noisy}
        return BlackBox, (self._function, self._vectorized, self._workers, None, self._link), state

    def _serve(self, batch: np.ndarray, rank: int) -> np.ndarray:
        """Answer compiled code, through the optimiser's journal if one is in use."""
        split = batch.ndim - rank
        call = Call.of(
            batch.astype(np.float64).reshape(-1, *batch.shape[split:]), self._shape or ()
        )
        if (replay := journal.current_replay.get(None)) is not None and self in replay.readers:
            values = replay.serve(self, call, self._fill)
        else:
            self._fill(call)
            values = call.values
        return values.reshape(batch.shape[:split] + values.shape[1:])

    def _fill(self, call: Call) -> None:
        """Fill in the open rows. After an error, those that were answered stay so."""
        if self._first_answer:
            for row in np.flatnonzero(~call.answered):
                if (point := call.points[row].tobytes()) in self._first_answer:
                    call.take_in(row, self._first_answer.pop(point))
        self._first_answer = {}
        rows = np.flatnonzero(~call.answered)
        if self in (calls_left := box_context.calls_left.get({})):
            rows = rows[np.arange(1, len(rows) + 1) <= calls_left[self]]
            calls_left[self] -= len(rows)
        if (attempt := answers.attempt.get()) is None or not len(rows):
            return self._call_for_rows(call, rows)
        with attempt.answering(self._parent or self, call, rows) as missing:
            return self._call_for_rows(call, missing)

    def _call_for_rows(self, call: Call, rows: np.ndarray) -> None:
        if not len(rows):
            return
        shape = call.values.shape[1:]
        pieces: list[np.ndarray] = (
            np.array_split(rows, min(self._workers, len(rows))) if self._vectorized else list(rows)
        )

        def keep(index: int, answer: np.ndarray) -> None:
            expected = (*np.shape(pieces[index]), *shape)
            if answer.ndim == 0 and np.isnan(answer):  # one NaN says that the whole call failed
                answer = np.full(expected, np.nan)
            if answer.squeeze().shape != tuple(size for size in expected if size != 1):
                may_be_objectives = not (shape or self.returns_margins)
                raise InputError(
                    f"the black box {self._name} returned shape {answer.shape} where {expected} "
                    "was expected. If it returns several values, say so with black_box(..., size=), "
                    "or see jaxrel.simulation"
                    + ". Several objectives need objectives= and jaxrel.pareto"
                    * may_be_objectives
                )
            call.take_in(pieces[index], answer.reshape(expected))

        began = time.perf_counter()
        arguments = [call.points[piece] for piece in pieces]
        # Until it is known whether it returns a dict, each worker gets one call. So the calls that
        # are spent on finding out do not depend on timing, or on what a store has.
        is_parallel = self._workers > 1 or self.has_pool
        first = self.workers if is_parallel and self._parent and not self.calls else len(arguments)
        self._call_each(arguments[:first], keep)
        if arguments[first:]:
            self._call_each(arguments[first:], lambda index, answer: keep(first + index, answer))
        self.calls += len(rows)
        self.seconds += time.perf_counter() - began

    def _call_each(
        self, arguments: Sequence[np.ndarray], keep: Callable[[int, np.ndarray], None]
    ) -> None:
        """Call the function on each argument, here or in the pool, and ``keep`` each answer."""
        futures: list[PendingCall] = []

        def keep_finished(error_type: type[BaseException] | None, *_: object) -> None:
            """After an error, keep the answers that the pool already has, as each cost a call."""
            if error_type is None:
                return
            for index, future in enumerate(futures):
                if future.succeeded():
                    with contextlib.suppress(InputError, TypeError, KeyError):
                        keep(index, self._as_numbers(future.result()))

        with contextlib.ExitStack() as cleanup:
            caller = cleanup.enter_context(self._caller())
            # A black box may make an analysis of its own, whose answers are not this one's.
            cleanup.callback(answers.attempt.reset, answers.attempt.set(None))
            cleanup.push(keep_finished)
            pool = self._pool
            if pool is None and self._workers > 1:
                pool = cleanup.enter_context(ThreadPoolExecutor(self._workers))
            if pool is not None:
                cleanup.callback(lambda: [future.cancel() for future in futures])
                futures += (caller.submit(pool, argument) for argument in arguments)
            for index, argument in enumerate(arguments):
                if (event := box_context.halt.get()) is not None and event.is_set():
                    raise InterruptedError
                try:
                    answer = futures[index].result() if futures else caller.call(argument)
                except StoreError:
                    raise
                except jax.errors.UnexpectedTracerError as error:
                    raise InputError(f"the black box {self._name} {READS_TRACED}") from error
                except Exception as error:
                    if (ignored := box_context.ignored_errors.get(None)) is None:
                        raise locate_error(self._name, caller, error, argument) from error
                    ignored.append(f"{self._name} raised {error!r}")
                    rows = argument.shape[:1] if self._vectorized else ()
                    answer = np.full((*rows, *(self._shape or ())), np.nan)
                if isinstance(answer, Mapping) and self._parent is not None and answer:
                    self._parent._keys = tuple(answer)
                    for future in futures if len(futures) <= self.workers else ():
                        with contextlib.suppress(Exception):  # the next attempt will report it
                            future.result()
                    made = [k for k, f in enumerate(futures) if not f.cancel()] or range(index + 1)
                    raise self._dict_error([arguments[k] for k in made])
                keep(index, self._as_numbers(answer))

    def _dict_error(self, arguments: list[np.ndarray]) -> NamedAnswer:
        error = NamedAnswer(
            f"the black box {self._name} returned a dict. Only a limit state may, and inside a JAX "
            "transform only once it has been solved outside"
        )
        error.calls = sum(map(len, arguments)) if self._vectorized else len(arguments)
        return error

    def _as_numbers(self, answer: object) -> np.ndarray:
        if checks.is_traced(answer):
            raise InputError(f"the black box {self._name} {READS_TRACED}")
        source = f"the black box {self._name}"
        return np.asarray(real_values(source, answer, margin=self.returns_margins))


def black_box(
    function: Callable[..., object],
    *,
    vectorized: bool = False,
    workers: int = 1,
    pool: Executor | None = None,
    size: int | None = None,
    store: FilePath | None = None,
    version: str | None = None,
    depends_on: FilePath | Sequence[FilePath] = (),
) -> BlackBox:
    """Let a function that JAX cannot trace serve as an objective, constraints or a limit state.

    It receives float64 NumPy arrays, and is called only for points that count. It should return
    NaN for a point that cannot be evaluated; an exception ends the work with a `BlackBoxError`.

    Args:
        function: Takes one point, shape (dim,). A limit state takes a float for each variable,
            or an array for a `Vector`, and may return a dict of failure modes.
        vectorized: The function takes many points, shape (rows, dim), and returns a row for each.
            A limit state then takes an array for each variable.
        workers: The number of threads that call it at once. Threads suit external programs. "auto"
            proposes enough points for all of them, so its results depend on this number.
        pool: A ``concurrent.futures`` executor to call it in, such as a pool of processes. A
            vectorised function's batches are cut into ``workers`` pieces for it.
        size: How many values it returns for a point. Needed only when it returns several and is
            called from inside another function.
        store: An SQLite file that keeps each answer, so that no later analysis or process pays for
            it again. Answers are reused only while the function's code and the values that it
            reads stay the same. The box's ``paid`` and ``reused`` count the points.
        version: With a store, your label for what Python cannot see, such as an outside program.
            Change it whenever that changes.
        depends_on: With a store, the files and folders that the function reads or runs. Their
            contents count as part of the model.
    """
    if not callable(function):
        raise InputError(f"black_box takes a function, not {function!r}")
    if pool is not None and not hasattr(pool, "submit"):
        raise InputError(f"pool must be a concurrent.futures executor, not {pool!r}")
    workers = checks.whole_number("workers", workers)
    vectorized = checks.flag("vectorized", vectorized)
    shape = None if size is None else (checks.whole_number("size", size),)
    link = link_to_store(function, store, version, depends_on)
    box = BlackBox(function, vectorized, workers, pool, link)
    box._shape = shape
    return box


@dataclasses.dataclass(frozen=True)
class Reading:
    """One function of a `simulation`: ``count`` of the ``of`` values that a black box returns.

    That which starts at 0 is the objective. Stored studies hold these names, so they must stay.
    """

    box: BlackBox
    first: int
    count: int
    of: int

    def __call__(self, x: AnyArray, *key: Array) -> AnyArray:
        values = self.box(x)
        values = values if checks.is_traced(values) else np.atleast_1d(values)
        is_one_objective = (self.first, self.count) == (0, 1)
        return values[0] if is_one_objective else values[self.first : self.first + self.count]


def boxes_behind(callbacks: Iterable[object]) -> tuple[BlackBox, ...]:
    """The black boxes that some of these callbacks of a traced function call."""
    return tuple(callback.box for callback in callbacks if isinstance(callback, _Callback))


def unwrapped(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """The user's own function, whether or not it is in a black box."""
    function = function.box if isinstance(function, Reading) else function
    return function.wrapped() if isinstance(function, BlackBox) else function


def expect_values(box: object, count: int) -> None:
    """Tell a black box that serves as several objectives how many they are."""
    if isinstance(box, BlackBox) and box._shape is None:
        box._shape = (count,)


def learn_shape(box: object, first_point: Callable[[], np.ndarray]) -> None:
    """Find how many constraints a black box returns. The answer is kept, so the call is not wasted."""
    if isinstance(box, BlackBox) and box._shape is None:
        point = first_point()
        box.returns_margins = True
        returned: dict[int, np.ndarray] = {}
        box._call_each([point[None] if box._vectorized else point], returned.__setitem__)
        answer = returned[0]
        answer = answer[0] if box._vectorized and answer.shape[:1] == (1,) else answer
        box._shape = answer.shape
        box._first_answer = {point.tobytes(): answer}


@contextlib.contextmanager
def collect_boxes() -> Iterator[list[BlackBox]]:
    """List the black boxes that are called while a function is traced."""
    boxes: list[BlackBox] = []
    token = _collected.set(boxes)
    try:
        yield boxes
    finally:
        _collected.reset(token)
    outer = _collected.get([])  # a trace around this one calls them too
    outer += [box for box in boxes if box not in outer]

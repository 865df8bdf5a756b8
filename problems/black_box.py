"""Functions that JAX cannot trace. Compiled code stops where it needs one, and the host calls it."""

import contextlib
import contextvars
import dataclasses
import math
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems import answers, journal
from jaxrel.problems.journal import Call
from jaxrel.problems.returned import real_values

_met: contextvars.ContextVar[list["BlackBox"]] = contextvars.ContextVar("black boxes met")
_allowances: contextvars.ContextVar[dict["BlackBox", float]] = contextvars.ContextVar("calls left")
_excused: contextvars.ContextVar[list[str]] = contextvars.ContextVar("errors excused")
# Once this event is set, the black boxes of this thread make no more calls.
halt: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("halt", default=None)


_TRACER_ERRORS = (jax.errors.UnexpectedTracerError,)
_READS_TRACED = (
    "reads a number of a sweep or of a JAX transform from outside. Pass it in instead, as in "
    "lambda x: box(jnp.append(x, load))"
)


class BlackBoxError(RuntimeError):
    """A black box raised an exception, which is this one's ``__cause__``.

    Attributes:
        point: The argument that it was called with.
        runs: The work so far, whose ``resume()`` goes on. In `optimize` it is the `Runs`. In `form`,
            `sorm` and `failure_probability` it also tells how many ``calls`` it holds.
    """

    runs: Any = None

    def __init__(self, message: str, point: Any = None) -> None:
        super().__init__(message)
        self.point = point


class NamedAnswer(InputError):
    """A black box returned a dict, in so many ``calls``. What calls it must now be traced again."""

    calls = 0


@dataclasses.dataclass(frozen=True)
class _Unpacking:
    """Passes a point's parts as separate arguments, the last ones by name.

    ``keys`` are those of the dict that the function is known to return.
    """

    function: Callable[..., Any]
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    keys: tuple[str, ...]

    def parts(self, x: np.ndarray) -> list[Any]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pieces = zip(np.split(x, ends[:-1], axis=-1), self.shapes, strict=True)
        parts = (piece.reshape((*x.shape[:-1], *shape)) for piece, shape in pieces)
        return [part if part.ndim else part.item() for part in parts]

    def __call__(self, x: np.ndarray) -> Any:
        parts = self.parts(x) if x.ndim > 1 or any(self.shapes) else x.tolist()
        unnamed = len(parts) - len(self.names)
        answer = self.function(
            *parts[:unnamed], **dict(zip(self.names, parts[unnamed:], strict=True))
        )
        if not self.keys:
            return answer
        if not isinstance(answer, Mapping):
            if np.isnan(answer).all():  # a point that failed as a whole
                return np.full((*x.shape[:-1], len(self.keys)), np.nan)
            raise TypeError(f"it returned {answer!r}, and a dict before")
        if answer.keys() != set(self.keys):
            raise KeyError(f"it returned {list(answer)}, and {list(self.keys)} before")
        modes = (real_values(f"the mode {key}", answer[key], margin=True) for key in self.keys)
        return np.stack([mode.reshape(x.shape[:-1]) for mode in modes], axis=-1)


@dataclasses.dataclass(frozen=True)
class _Callback:
    box: "BlackBox"
    rank: int
    dtype: Any

    def __call__(self, batch: Any) -> np.ndarray:
        with self.box._in_use:
            return self.box._serve(np.asarray(batch), self.rank).astype(self.dtype)


def _is_key(value: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


class BlackBox:
    """The callable that `black_box` returns."""

    def __init__(
        self, function: Callable[..., Any], vectorized: bool, workers: int, pool: Executor | None
    ) -> None:
        self._function, self._vectorized = function, vectorized
        self._workers, self._pool = workers, pool
        self._shape: tuple[int, ...] | None = None
        self._name = getattr(function, "__name__", type(function).__name__)
        self._probed: dict[bytes, np.ndarray] = {}
        self._in_use = threading.RLock()
        self._keys: tuple[str, ...] = ()  # of the dict that it returns, once that is known
        self._whole: BlackBox | None = None  # the box that this is a form of
        self.calls, self.seconds = 0, 0.0
        self.returns_margins = False  # as a constraint or a limit state does
        self._forms: dict[tuple[Any, ...], BlackBox] = {}

    @property
    def has_pool(self) -> bool:
        return self._pool is not None

    @property
    def workers(self) -> int:
        """How many calls it can make at once."""
        # The standard library's pools do not publish their size.
        in_pool = 1 if self._vectorized else getattr(self._pool, "_max_workers", 1)
        return max(self._workers, in_pool)

    def __call__(self, /, *values: Any, **named: Any) -> Any:
        if len(values) == 2 and _is_key(values[1]):  # of a noisy problem; a box has its own noise
            values = values[:1]
        if named or len(values) != 1:
            return self._by_parts(values, named)
        (x,) = values
        if not isinstance(x, jax.core.Tracer):
            point = np.array(x, dtype=np.float64)
            return self._function(point[None])[0] if self._vectorized else self._function(point)
        if self not in _met.get([self]):
            _met.get().append(self)
        dtype = jnp.result_type(x, 0.0)
        return jax.pure_callback(
            _Callback(self, x.ndim, dtype),
            jax.ShapeDtypeStruct(self._shape or (), dtype),
            x,
            vmap_method="expand_dims",
        )

    def _by_parts(self, values: tuple[Any, ...], named: dict[str, Any]) -> Any:
        """Serve a call with several arguments through a box that takes them as one point."""
        parts = (*values, *named.values())
        form = tuple(map(jnp.shape, parts)), tuple(named), self._keys
        if not any(isinstance(part, jax.core.Tracer) for part in parts):
            answer = self._function(*values, **named)
            self._keys = tuple(answer) if isinstance(answer, Mapping) else self._keys
            return answer
        if form not in self._forms:
            box = BlackBox(
                _Unpacking(self._function, *form), self._vectorized, self._workers, self._pool
            )
            box._name, box._shape = self._name, (len(self._keys),) if self._keys else self._shape
            box._whole, self._forms[form] = self, box
        answer = self._forms[form](jnp.concatenate([jnp.ravel(part) for part in parts]))
        return dict(zip(self._keys, answer, strict=True)) if self._keys else answer

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"_shape": self._shape, "_keys": self._keys}
        return BlackBox, (self._function, self._vectorized, self._workers, None), state

    def _serve(self, batch: np.ndarray, rank: int) -> np.ndarray:
        split = batch.ndim - rank
        call = Call.of(
            batch.astype(np.float64).reshape(-1, *batch.shape[split:]), self._shape or ()
        )
        if (playing := journal.present.get(None)) is not None and self in playing.readers:
            values = playing.serve(self, call, self._answer)
        else:
            self._answer(call)
            values = call.values
        return values.reshape(batch.shape[:split] + values.shape[1:])

    def _answer(self, call: Call) -> None:
        """Fill in the open rows. After an error, those that were answered stay so."""
        for row in np.flatnonzero(~call.answered) if self._probed else ():
            if call.points[row].tobytes() in self._probed:
                call.take_in(row, self._probed.pop(call.points[row].tobytes()))
        self._probed, rows = {}, np.flatnonzero(~call.answered)
        if self in (allowances := _allowances.get({})):
            rows = rows[np.arange(1, len(rows) + 1) <= allowances[self]]
            allowances[self] -= len(rows)
        if (attempt := answers.attempt.get()) is None or not len(rows):
            return self._call_for(call, rows)
        with attempt.answering(self._whole or self, call, rows) as missing:
            return self._call_for(call, missing)

    def _call_for(self, call: Call, rows: np.ndarray) -> None:
        if not len(rows):
            return
        shape = call.values.shape[1:]
        pieces: Any = (
            np.array_split(rows, min(self._workers, len(rows))) if self._vectorized else rows
        )

        def keep(index: int, answer: np.ndarray) -> None:
            expected = (*np.shape(pieces[index]), *shape)
            if answer.squeeze().shape != tuple(size for size in expected if size != 1):
                raise InputError(
                    f"the black box {self._name} returned shape {answer.shape} where {expected} "
                    "was expected. If it returns several values, say so with black_box(..., size=), "
                    "or see jaxrel.simulation"
                )
            call.take_in(pieces[index], answer.reshape(expected))

        began = time.perf_counter()
        self._call_on([call.points[piece] for piece in pieces], keep)
        self.calls, self.seconds = (
            self.calls + len(rows),
            self.seconds + time.perf_counter() - began,
        )

    def _call_on(
        self, arguments: Sequence[np.ndarray], keep: Callable[[int, np.ndarray], None]
    ) -> None:
        """Call the function on each argument, here or in the pool, and ``keep`` each answer."""
        futures: list[Future[Any]] = []

        def salvage(error: Any, *_: Any) -> None:
            for index, future in enumerate(futures) if error else ():
                if future.done() and not future.cancelled() and future.exception() is None:
                    with contextlib.suppress(InputError):
                        keep(index, self._checked(future.result()))

        with contextlib.ExitStack() as cleanup:
            # A black box may make an analysis of its own, whose answers are not this one's.
            cleanup.callback(answers.attempt.reset, answers.attempt.set(None))
            cleanup.push(salvage)
            pool = self._pool
            if pool is None and self._workers > 1:
                pool = cleanup.enter_context(ThreadPoolExecutor(self._workers))
            if pool is not None:
                cleanup.callback(lambda: [future.cancel() for future in futures])
                futures += (pool.submit(self._function, argument.copy()) for argument in arguments)
            for index, argument in enumerate(arguments):
                if (event := halt.get()) is not None and event.is_set():
                    raise InterruptedError
                try:
                    answer = futures[index].result() if futures else self._function(argument.copy())
                except _TRACER_ERRORS as error:
                    raise InputError(f"the black box {self._name} {_READS_TRACED}") from error
                except Exception as error:
                    if (excused := _excused.get(None)) is None:
                        raise self._blame(error, argument) from error
                    excused.append(f"{self._name} raised {error!r}")
                    rows = argument.shape[: int(self._vectorized)]
                    answer = np.full((*rows, *(self._shape or ())), np.nan)
                if isinstance(answer, Mapping) and self._whole is not None and answer:
                    self._whole._keys = tuple(answer)
                    made = [k for k, f in enumerate(futures) if not f.cancel()] or range(index + 1)
                    raise self._named_answer([arguments[k] for k in made])
                keep(index, self._checked(answer))

    def _named_answer(self, arguments: list[np.ndarray]) -> NamedAnswer:
        error = NamedAnswer(
            f"the black box {self._name} returned a dict. Only a limit state may, and inside a JAX "
            "transform only once it has been solved outside"
        )
        error.calls = sum(map(len, arguments)) if self._vectorized else len(arguments)
        return error

    def _checked(self, answer: Any) -> np.ndarray:
        if checks.is_traced(answer):
            raise InputError(f"the black box {self._name} {_READS_TRACED}")
        source = f"the black box {self._name}"
        return np.asarray(real_values(source, answer, margin=self.returns_margins))

    def _blame(self, error: Exception, argument: np.ndarray) -> BlackBoxError:
        """Name the point. Halving a vectorised call's batch finds the row that fails."""
        while self._vectorized and len(argument) > 1:
            for half in np.array_split(argument, 2):
                try:
                    self._function(half.copy())
                except Exception as again:
                    argument, error = half, again
                    break
            else:
                message = f"{self._name} raised {error!r} on a batch of {len(argument)} points"
                return BlackBoxError(message, argument)
        point = argument[0] if self._vectorized else argument
        shown: Any = point.tolist()
        if isinstance(form := self._function, _Unpacking) and len(form.names) == len(form.shapes):
            shown = dict(zip(form.names, form.parts(point), strict=True))
        remedy = ". To index with an integer variable, convert it: int(x[0])" * (
            isinstance(error, IndexError | TypeError) and "indices" in str(error)
        )
        return BlackBoxError(f"{self._name} raised {error!r} at the point {shown}{remedy}", point)


def black_box(
    function: Callable[..., Any],
    *,
    vectorized: bool = False,
    workers: int = 1,
    pool: Executor | None = None,
    size: int | None = None,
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
    """
    if not callable(function):
        raise InputError(f"black_box takes a function, not {function!r}")
    if pool is not None and not hasattr(pool, "submit"):
        raise InputError(f"pool must be a concurrent.futures executor, not {pool!r}")
    workers = checks.whole_number("workers", workers)
    box = BlackBox(function, checks.flag("vectorized", vectorized), workers, pool)
    if size is not None:
        box._shape = (checks.whole_number("size", size),)
    return box


@dataclasses.dataclass(frozen=True)
class Reading:
    """Some of the values that a black box returns."""

    box: BlackBox
    first: int
    count: int
    of: int

    def __call__(self, x: Any, *key: Any) -> Any:
        values = self.box(x)
        values = values if checks.is_traced(values) else np.atleast_1d(values)
        return values[self.first : self.first + self.count] if self.first else values[0]


def boxes_behind(callbacks: Iterable[object]) -> tuple[BlackBox, ...]:
    """The black boxes that some of these callbacks of a traced function call."""
    return tuple(callback.box for callback in callbacks if isinstance(callback, _Callback))


def unwrapped(function: Any) -> Any:
    """The user's own function, whether or not it is in a black box."""
    function = function.box if isinstance(function, Reading) else function
    return function._function if isinstance(function, BlackBox) else function


def learn_shape(box: Any, first_point: Callable[[], np.ndarray]) -> None:
    """Find how many constraints a black box returns. The answer is kept, so the call is not wasted."""
    if isinstance(box, BlackBox) and box._shape is None:
        point, box.returns_margins = first_point(), True
        returned: dict[int, np.ndarray] = {}
        box._call_on([point[None] if box._vectorized else point], returned.__setitem__)
        answer = returned[0]
        answer = answer[0] if box._vectorized and answer.shape[:1] == (1,) else answer
        box._shape, box._probed = answer.shape, {point.tobytes(): answer}


@contextlib.contextmanager
def collect() -> Iterator[list[BlackBox]]:
    """List the black boxes that are called while a function is traced."""
    token = _met.set([])
    try:
        yield (met := _met.get())
    finally:
        _met.reset(token)
    outer = _met.get([])
    outer += [box for box in met if box not in outer]


@contextlib.contextmanager
def rationed(boxes: Sequence[BlackBox], calls: float) -> Iterator[None]:
    """Make each of ``boxes`` give NaN, without calling, once it has made this many calls."""
    token = _allowances.set(dict.fromkeys(boxes, calls))
    try:
        yield
    finally:
        _allowances.reset(token)


@contextlib.contextmanager
def far_out() -> Iterator[None]:
    """For probes where a program may well break down. Its errors count as NaN, with a warning."""
    token = _excused.set([])
    try:
        yield
        errors = _excused.get()
    finally:
        _excused.reset(token)
    if errors:
        warnings.warn(
            f"{errors[0]} in a look far out for other failure modes, so {len(errors)} such calls "
            "showed nothing. Return NaN where it cannot be evaluated",
            RuntimeWarning,
            stacklevel=2,
        )

"""Functions that JAX cannot trace. Compiled code stops where it needs one, and the host calls it."""

import contextlib
import contextvars
import dataclasses
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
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
from jaxrel.problems.journal import Call
from jaxrel.problems.returned import real_values

_Result = TypeVar("_Result")
# Within `collect_boxes`, those that the function being traced has called.
_collected = contextvars.ContextVar[list["BlackBox"]]("collected boxes")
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

    def __init__(self, message: str, point: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.point = point


class NamedAnswer(InputError):
    """A black box returned a dict, which tracing had not expected, so its caller must be traced again.

    ``calls`` is the number of calls that were spent before this was found.
    """

    calls = 0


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


class BlackBox:
    """The callable that `black_box` returns."""

    def __init__(
        self, function: Callable[..., Any], vectorized: bool, workers: int, pool: Executor | None
    ) -> None:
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
        if named or len(values) != 1:
            return self._call_with_parts(values, named)
        (x,) = values
        if not isinstance(x, jax.core.Tracer):
            point = np.array(x, dtype=np.float64)
            return self._function(point[None])[0] if self._vectorized else self._function(point)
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
            answer = self._function(*values, **named)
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
        state = {"_shape": self._shape, "_keys": self._keys}
        return BlackBox, (self._function, self._vectorized, self._workers, None), state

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
            if answer.squeeze().shape != tuple(size for size in expected if size != 1):
                raise InputError(
                    f"the black box {self._name} returned shape {answer.shape} where {expected} "
                    "was expected. If it returns several values, say so with black_box(..., size=), "
                    "or see jaxrel.simulation"
                )
            call.take_in(pieces[index], answer.reshape(expected))

        began = time.perf_counter()
        self._call_each([call.points[piece] for piece in pieces], keep)
        self.calls += len(rows)
        self.seconds += time.perf_counter() - began

    def _call_each(
        self, arguments: Sequence[np.ndarray], keep: Callable[[int, np.ndarray], None]
    ) -> None:
        """Call the function on each argument, here or in the pool, and ``keep`` each answer."""
        futures: list[Future[object]] = []

        def keep_finished(error_type: type[BaseException] | None, *_: object) -> None:
            """After an error, keep the answers that the pool already has, as each cost a call."""
            if error_type is None:
                return
            for index, future in enumerate(futures):
                if future.done() and not future.cancelled() and future.exception() is None:
                    with contextlib.suppress(InputError):
                        keep(index, self._as_numbers(future.result()))

        with contextlib.ExitStack() as cleanup:
            # A black box may make an analysis of its own, whose answers are not this one's.
            cleanup.callback(answers.attempt.reset, answers.attempt.set(None))
            cleanup.push(keep_finished)
            pool = self._pool
            if pool is None and self._workers > 1:
                pool = cleanup.enter_context(ThreadPoolExecutor(self._workers))
            if pool is not None:
                cleanup.callback(lambda: [future.cancel() for future in futures])
                futures += (pool.submit(self._function, argument.copy()) for argument in arguments)
            for index, argument in enumerate(arguments):
                if (event := box_context.halt.get()) is not None and event.is_set():
                    raise InterruptedError
                try:
                    answer = futures[index].result() if futures else self._function(argument.copy())
                except jax.errors.UnexpectedTracerError as error:
                    raise InputError(f"the black box {self._name} {_READS_TRACED}") from error
                except Exception as error:
                    if (ignored := box_context.ignored_errors.get(None)) is None:
                        raise self._locate_error(error, argument) from error
                    ignored.append(f"{self._name} raised {error!r}")
                    rows = argument.shape[:1] if self._vectorized else ()
                    answer = np.full((*rows, *(self._shape or ())), np.nan)
                if isinstance(answer, Mapping) and self._parent is not None and answer:
                    self._parent._keys = tuple(answer)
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
            raise InputError(f"the black box {self._name} {_READS_TRACED}")
        source = f"the black box {self._name}"
        return np.asarray(real_values(source, answer, margin=self.returns_margins))

    def _locate_error(self, error: Exception, argument: np.ndarray) -> BlackBoxError:
        """The error to raise, which names the point. In a batch, bisection finds the row that fails."""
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
        shown: object = point.tolist()
        if isinstance(form := self._function, PointUnpacker) and len(form.names) == len(
            form.shapes
        ):
            shown = dict(zip(form.names, form.parts(point), strict=True))
        remedy = ""
        if isinstance(error, IndexError | TypeError) and "indices" in str(error):
            remedy = ". To index with an integer variable, convert it: int(x[0])"
        return BlackBoxError(f"{self._name} raised {error!r} at the point {shown}{remedy}", point)


def black_box(
    function: Callable[..., object],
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
        return values[self.first : self.first + self.count] if self.first else values[0]


def boxes_behind(callbacks: Iterable[object]) -> tuple[BlackBox, ...]:
    """The black boxes that some of these callbacks of a traced function call."""
    return tuple(callback.box for callback in callbacks if isinstance(callback, _Callback))


def unwrapped(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """The user's own function, whether or not it is in a black box."""
    function = function.box if isinstance(function, Reading) else function
    return function._function if isinstance(function, BlackBox) else function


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

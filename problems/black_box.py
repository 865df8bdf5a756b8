"""Functions that JAX cannot trace. Compiled code stops where it needs one, and the host calls it."""

import contextlib
import contextvars
import dataclasses
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError

_met: contextvars.ContextVar[list["BlackBox"]] = contextvars.ContextVar("black boxes met")
_allowances: contextvars.ContextVar[dict["BlackBox", float]] = contextvars.ContextVar("calls left")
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
    """

    def __init__(self, message: str, point: Any = None) -> None:
        super().__init__(message)
        self.point = point


@dataclasses.dataclass(frozen=True)
class _Unpacking:
    """Passes a point's coordinates as separate arguments, the last ones by name."""

    function: Callable[..., Any]
    unnamed: int
    names: tuple[str, ...]

    def __call__(self, x: np.ndarray) -> Any:
        parts = x.tolist() if x.ndim == 1 else list(x.T)
        named = dict(zip(self.names, parts[self.unnamed :], strict=True))
        return self.function(*parts[: self.unnamed], **named)


@dataclasses.dataclass(frozen=True)
class _Callback:
    box: "BlackBox"
    rank: int
    dtype: Any

    def __call__(self, batch: Any) -> np.ndarray:
        with self.box._in_use:
            return self.box._serve(np.asarray(batch), self.rank).astype(self.dtype)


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
        self._forms: dict[tuple[Any, ...], BlackBox] = {}

    def __call__(self, /, *values: Any, **named: Any) -> Any:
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
        """Serve a call with several numbers through a box that takes them as one point."""
        parts, form = (*values, *named.values()), (len(values), tuple(named))
        if not any(isinstance(part, jax.core.Tracer) for part in parts):
            return self._function(*values, **named)
        if any(jnp.ndim(part) for part in parts):
            raise InputError(f"the black box {self._name} takes one array, or single numbers")
        if form not in self._forms:
            function = _Unpacking(self._function, *form)
            self._forms[form] = BlackBox(function, self._vectorized, self._workers, self._pool)
            self._forms[form]._name, self._forms[form]._shape = self._name, self._shape
        return self._forms[form](jnp.stack(parts))

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"_shape": self._shape}
        return BlackBox, (self._function, self._vectorized, self._workers, None), state

    def _serve(self, batch: np.ndarray, rank: int) -> np.ndarray:
        """Evaluate a batch. A point with a NaN coordinate does not count, and is skipped."""
        split = batch.ndim - rank
        points = batch.astype(np.float64).reshape(-1, *batch.shape[split:])
        values: np.ndarray = np.full((len(points), *(self._shape or ())), np.nan)
        wanted = ~np.asarray(np.isnan(points).reshape(len(points), -1).any(axis=1))
        for row in np.flatnonzero(wanted) if self._probed else ():
            if points[row].tobytes() in self._probed:
                values[row], wanted[row] = self._probed.pop(points[row].tobytes()), False
        self._probed = {}
        if self in (allowances := _allowances.get({})):
            wanted &= np.cumsum(wanted) <= allowances[self]
            allowances[self] -= wanted.sum()
        if wanted.any():
            values[wanted] = self._evaluate(points[wanted])
        return values.reshape(batch.shape[:split] + values.shape[1:])

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        shape = self._shape or ()
        pieces = np.array_split(points, min(self._workers, len(points)))
        arguments = pieces if self._vectorized else list(points)
        values = []
        for argument, answer in zip(arguments, self._answers(arguments), strict=True):
            expected = (len(argument), *shape) if self._vectorized else shape
            if answer.squeeze().shape != tuple(size for size in expected if size != 1):
                raise InputError(
                    f"the black box {self._name} returned shape {answer.shape} where {expected} "
                    "was expected. If it returns several values, say so with black_box(..., size=)"
                )
            values.append(answer.reshape(-1, *shape))
        return np.concatenate(values)

    def _answers(self, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Call the function on each argument, here or in the pool."""
        with contextlib.ExitStack() as cleanup:
            pool, futures = self._pool, []
            if pool is None and self._workers > 1:
                pool = cleanup.enter_context(ThreadPoolExecutor(self._workers))
            if pool is not None:
                futures = [pool.submit(self._function, argument.copy()) for argument in arguments]
                cleanup.callback(lambda: [future.cancel() for future in futures])
            answers = []
            for index, argument in enumerate(arguments):
                if (event := halt.get()) is not None and event.is_set():
                    raise InterruptedError
                try:
                    answer = futures[index].result() if futures else self._function(argument.copy())
                except _TRACER_ERRORS as error:
                    raise InputError(f"the black box {self._name} {_READS_TRACED}") from error
                except Exception as error:
                    raise self._blame(error, argument) from error
                answers.append(self._checked(answer))
            return answers

    def _checked(self, answer: Any) -> np.ndarray:
        if checks.is_traced(answer):
            raise InputError(f"the black box {self._name} {_READS_TRACED}")
        return checks.real_array(f"the result of {self._name}", answer)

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
        if isinstance(self._function, _Unpacking) and not self._function.unnamed:
            shown = dict(zip(self._function.names, shown, strict=True))
        return BlackBoxError(f"{self._name} raised {error!r} at the point {shown}", point)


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
        function: Takes one point, shape (dim,). A limit state takes a float for each variable.
        vectorized: The function takes many points, shape (rows, dim), and returns a row for each.
            A limit state then takes an array for each variable.
        workers: The number of threads that call it at once. Threads suit external programs.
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


def unwrapped(function: Any) -> Any:
    """The user's own function, whether or not it is in a black box."""
    return function._function if isinstance(function, BlackBox) else function


def learn_shape(box: Any, first_point: Callable[[], np.ndarray]) -> None:
    """Find how many values a black box returns. The answer is kept, so the call is not wasted."""
    if isinstance(box, BlackBox) and box._shape is None:
        point = first_point()
        answer = box._answers([point[None] if box._vectorized else point])[0]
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

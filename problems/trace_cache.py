"""Keep the results of tracing on disk, so that a later process need not trace again."""

import contextlib
import functools
import io
import pickle
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax

from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import disk_cache
from jaxrel.problems.traced_function import Captured, TracedFunction, shape_of, trace_function

_Value = TypeVar("_Value")
_STORED_FIELDS = (
    "fingerprint",
    "contents",
    "size",
    "work",
    "primitives",
    "has_own_rules",
    "reads_float32",
)


def trace_or_load(
    function: Callable[..., object],
    *examples: object,
    context: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext,
    for_solver: bool = False,
) -> tuple[TracedFunction, Captured]:
    """`trace_function` within ``context()``, unless the disk cache has the outcome. See `cached`."""
    shapes = jax.tree.map(shape_of, examples)

    def work() -> tuple[TracedFunction, Captured]:
        with context():
            return trace_function(function, *shapes, for_solver=for_solver)

    return cached(work, function, *jax.tree.flatten(shapes), for_solver)


def cached(work: Callable[[], _Value], *inputs: object) -> _Value:
    """The result of ``work()``, which traces something and depends only on ``inputs``.

    If the inputs hold none of a user's code, the result may come from the disk cache. Its tracers are
    then bare shapes, and each `TracedFunction` in it repeats the work when it is first called.
    """
    entry = disk_cache.entry("traced", work.__code__, inputs)
    if entry is None:
        return work()
    fresh = functools.cache(lambda: _TracePickler(work()))
    if (content := entry.read()) is None:
        if (content := fresh().content) is None:
            return fresh().value
        entry.write(lambda: content)
    return _TraceUnpickler(content, lambda index: fresh().traced_functions[index]).load()


class _TracePickler(pickle.Pickler, Generic[_Value]):
    """Pickles ``value`` into ``content``, which is None if that fails.

    A trace cannot be pickled, so each `TracedFunction` is stored as its index and its plain fields.
    """

    def __init__(self, value: _Value) -> None:
        file = io.BytesIO()
        super().__init__(file)
        self.value = value
        self.content: bytes | None = None
        self.traced_functions: list[TracedFunction] = []
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            self.dump(value)
            self.content = file.getvalue()

    def persistent_id(self, thing: object) -> object:
        if isinstance(thing, jax.core.Tracer):
            return shape_of(thing)
        if not isinstance(thing, TracedFunction):
            return None
        self.traced_functions.append(thing)
        return len(self.traced_functions) - 1, {
            name: getattr(thing, name) for name in _STORED_FIELDS
        }


class _TraceUnpickler(pickle.Unpickler):
    """``traced(index)`` traces again, and gives the function that was stored under that index."""

    def __init__(self, content: bytes, traced: Callable[[int], TracedFunction]) -> None:
        super().__init__(io.BytesIO(content))
        self._traced = traced

    def persistent_load(self, packed: Any) -> jax.ShapeDtypeStruct | TracedFunction:
        if isinstance(packed, jax.ShapeDtypeStruct):
            return packed
        index, fields = packed

        def traced() -> TracedFunction:
            traced_function = self._traced(index)
            if traced_function.fingerprint != fields["fingerprint"]:
                raise InputError(
                    "an array that the problem's functions read was overwritten after the problem "
                    "was first solved. State the problem again"
                )
            return traced_function

        def call(*arguments: object) -> object:
            return traced().call(*arguments)

        differentiates = functools.partial(_differentiates, traced, fields["fingerprint"])
        return TracedFunction(
            call=call,
            differentiates=functools.cache(differentiates),
            boxes=(),
            returned_boxes=(),
            **fields,
        )


def _differentiates(traced: Callable[[], TracedFunction], fingerprint: Hashable, mode: str) -> bool:
    return cached(lambda: traced().differentiates(mode), fingerprint, mode)

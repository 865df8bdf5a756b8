"""Rules for the calls of black boxes that hold only within some piece of work.

Compiled code stands between the code that sets a rule and the box that follows it, so the rules
cannot be passed as arguments. They are context variables, which worker threads inherit.
"""

import contextlib
import contextvars
import threading
import warnings
from collections.abc import Hashable, Iterable, Iterator

# Once this event is set, black boxes make no more calls.
halt = contextvars.ContextVar[threading.Event | None]("halt", default=None)
# For each box that is `rationed`, how many more calls it may make.
calls_left = contextvars.ContextVar[dict[Hashable, float]]("calls left")
# Within `far_out`, the errors that boxes raised, which count as NaN.
ignored_errors = contextvars.ContextVar[list[str]]("ignored errors")


@contextlib.contextmanager
def rationed(boxes: Iterable[Hashable], calls: float) -> Iterator[None]:
    """Make each of ``boxes`` give NaN, without calling, once it has made this many calls."""
    token = calls_left.set(dict.fromkeys(boxes, calls))
    try:
        yield
    finally:
        calls_left.reset(token)


@contextlib.contextmanager
def far_out() -> Iterator[None]:
    """Count a box's errors as NaN, with a warning. This suits points far in a distribution's tails."""
    token = ignored_errors.set([])
    try:
        yield
        errors = ignored_errors.get()
    finally:
        ignored_errors.reset(token)
    if errors:
        warnings.warn(
            f"{errors[0]} in a look far out for other failure modes, so {len(errors)} such calls "
            "showed nothing. Return NaN where it cannot be evaluated",
            RuntimeWarning,
            stacklevel=2,
        )

"""Threads for compiling and computing. Unlike those of ``concurrent.futures``, Ctrl-C can leave them.

Nothing can interrupt XLA, and Python may crash if it shuts down while XLA is at work. So the process
waits for these threads as it ends, unless the user has asked it to stop.
"""

import atexit
import contextlib
import functools
import os
import queue
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_Task = Callable[[], None]

_INTERRUPTED_STATUS = 130
_GRACE_SECONDS = 0.5
_idle: list[queue.SimpleQueue[_Task]] = []
_unfinished: set[Future[Any]] = set()
_abandoned: set[Future[Any]] = set()


def is_main_thread() -> bool:
    """Whether Ctrl-C would be raised in this thread."""
    return threading.get_ident() == threading.main_thread().ident


def submit(function: Callable[..., _Result], *arguments: object) -> Future[_Result]:
    """Start the call at once, on an idle thread or else on a new one."""
    future = Future[_Result]()
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = queue.SimpleQueue()
        threading.Thread(target=_work, args=[inbox], name="jaxrel", daemon=True).start()
    inbox.put(functools.partial(_perform, future, function, arguments))
    return future


def _work(inbox: queue.SimpleQueue[_Task]) -> None:
    while True:
        inbox.get()()
        _idle.append(inbox)


def _perform(
    future: Future[_Result], function: Callable[..., _Result], arguments: tuple[object, ...]
) -> None:
    _unfinished.add(future)
    try:
        future.set_result(function(*arguments))
    except BaseException as error:
        future.set_exception(error)
    _unfinished.discard(future)
    _abandoned.discard(future)


def abandon() -> None:
    """Do not wait, as the process ends, for the calls that are now under way."""
    _abandoned.update(_unfinished.copy())


def has_abandoned() -> bool:
    return any(not future.done() for future in _abandoned.copy())


@atexit.register
def finish() -> None:
    """Wait for all calls. After Ctrl-C, end the process without them."""
    interrupted = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    with contextlib.suppress(KeyboardInterrupt):
        while wait(_unfinished.copy(), _GRACE_SECONDS).not_done or _unfinished:
            if interrupted or has_abandoned():
                break
        else:
            return
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    os._exit(_INTERRUPTED_STATUS)


def _forget_threads() -> None:
    for threads in (_idle, _unfinished, _abandoned):
        threads.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)

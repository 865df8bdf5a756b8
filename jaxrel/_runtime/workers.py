"""Spread groups of rows over worker threads, and stop them at an error, a deadline or Ctrl-C."""

import contextvars
import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, wait
from typing import TypeVar

import jax

from jaxrel.kernels import background
from jaxrel.kernels.compiler.machine import chosen_devices, cores
from jaxrel.kernels.jax_config import default_config
from jaxrel.problems import box_context

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class _Halt(threading.Event):
    """The event that stops some work. It also counts as set after a deadline, or if ``outer`` is."""

    def __init__(self, outer: threading.Event | None, deadline: float) -> None:
        super().__init__()
        self._outer = outer
        self._deadline = deadline

    def is_set(self) -> bool:
        late = time.perf_counter() >= self._deadline
        return late or super().is_set() or (self._outer is not None and self._outer.is_set())


class Workers:
    """Threads that share out some items of work.

    Setting ``halt`` stops them, and so does setting that of the workers that these are ``within``.

    ``tick`` is called about ten times a second, from the caller's thread. ``serial`` work runs on
    that thread too, as some simulators are tied to it.
    """

    def __init__(
        self,
        serial: bool = False,
        tick: Callable[[], None] | None = None,
        within: "Workers | None" = None,
        deadline: float = math.inf,
    ) -> None:
        self.serial = serial
        self._tick = tick
        self.halt: threading.Event = _Halt(None if within is None else within.halt, deadline)
        self._caller = threading.get_ident()

    def pause(self) -> None:
        """Stop if the work is halted. Long work calls this every fraction of a second."""
        if self.halt.is_set():
            raise InterruptedError
        if self._tick is not None and threading.get_ident() == self._caller:
            self._tick()

    def spread(
        self,
        work: Callable[[jax.Device, _Item], None],
        items: Sequence[_Item],
        devices: Sequence[jax.Device],
    ) -> None:
        """Call ``work(device, item)`` for each item, with a worker for each entry of ``devices``."""
        places = iter(range(len(items)))
        lock = threading.Lock()

        @default_config()
        def worker(device: jax.Device) -> None:
            box_context.halt.set(self.halt)
            while True:
                self.pause()
                with lock:
                    place = next(places, None)
                if place is None:
                    return
                work(device, items[place])

        # This thread can do the work itself, unless it must call ``tick`` or notice Ctrl-C.
        is_free = self._tick is None and not background.is_main_thread()
        if len(devices) == 1 and (self.serial or is_free):
            return contextvars.copy_context().run(worker, devices[0])
        futures = [background.submit(contextvars.copy_context().run, worker, d) for d in devices]
        try:
            pending = set(futures)
            while pending:
                finished, pending = wait(pending, 0.1, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                self.pause()
        except BaseException:
            self.halt.set()
            try:
                wait(futures)
            except KeyboardInterrupt:  # a worker may be in a user's endless loop
                background.abandon()
                raise
            raise


def on_cores(
    function: Callable[[_Item], _Result], items: Sequence[_Item], most: int
) -> list[_Result]:
    """Call ``function`` on each item, on at most so many cores."""
    answers: dict[int, _Result] = {}

    def work(_: jax.Device, place: int) -> None:
        answers[place] = function(items[place])

    Workers().spread(work, range(len(items)), chosen_devices()[:1] * min(cores(), most))
    return [answers[place] for place in range(len(items))]

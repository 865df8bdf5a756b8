"""Prepare the next pieces of work while the workers are busy with the present ones."""

import threading
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Future, wait
from typing import Any

from jaxrel.kernels import background
from jaxrel.kernels.jax_config import default_config

_AHEAD = 3


class Prefetcher:
    """Calls ``prepare(name)`` for one name at a time, in order. ``uses`` says how often each is taken."""

    def __init__(self, prepare: Callable[[Any], Any], uses: Mapping[Any, int]) -> None:
        self._prepare, self._left, self._order = prepare, dict(uses), list(uses)
        self._places = {name: place for place, name in enumerate(uses)}
        self._futures: dict[Hashable, Future[Any]] = {}
        self._last: list[Future[Any]] = []
        self._lock, self._closed = threading.Lock(), False

    @default_config()
    def _after(self, earlier: list[Future[Any]], name: Hashable) -> Any:
        wait(earlier)
        return None if self._closed else self._prepare(name)

    def take(self, name: Hashable) -> Future[Any]:
        with self._lock:
            place = self._places[name]
            for coming in self._order[place : place + 1 + _AHEAD]:
                if coming not in self._futures and self._left[coming]:
                    self._futures[coming] = background.submit(self._after, self._last, coming)
                    self._last = [self._futures[coming]]
            self._left[name] -= 1
            return self._futures[name] if self._left[name] else self._futures.pop(name)

    def close(self) -> None:
        self._closed = True

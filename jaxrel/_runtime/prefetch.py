"""Prepare the next pieces of work while the workers are busy with the present ones."""

import threading
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from jaxrel.kernels.jax_config import default_config

_AHEAD = 3


class Prefetcher:
    """Calls ``prepare(name)`` in one thread, in order. ``uses`` says how often each is taken."""

    def __init__(self, prepare: Callable[[Any], Any], uses: Mapping[Any, int]) -> None:
        self._prepare, self._left, self._order = default_config()(prepare), dict(uses), list(uses)
        self._places = {name: place for place, name in enumerate(uses)}
        self._futures: dict[Hashable, Future[Any]] = {}
        self._turn, self._thread = threading.Lock(), ThreadPoolExecutor(1, "jaxrel-trace")

    def take(self, name: Hashable) -> Future[Any]:
        with self._turn:
            place = self._places[name]
            for coming in self._order[place : place + 1 + _AHEAD]:
                if coming not in self._futures and self._left[coming]:
                    self._futures[coming] = self._thread.submit(self._prepare, coming)
            self._left[name] -= 1
            return self._futures[name] if self._left[name] else self._futures.pop(name)

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

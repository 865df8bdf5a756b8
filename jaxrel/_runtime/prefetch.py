"""Prepare the next pieces of work while the workers are busy with the present ones."""

import threading
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Future, wait
from typing import Generic, TypeVar

from jaxrel.kernels import background
from jaxrel.kernels.jax_config import default_config

_Name = TypeVar("_Name", bound=Hashable)
_Prepared = TypeVar("_Prepared")


class Prefetcher(Generic[_Name, _Prepared]):
    """Calls ``prepare(name)`` in the background, for one name at a time, in the order of ``uses``.

    ``uses`` says how often each name will be taken, so that its result can be dropped after that.
    """

    def __init__(
        self, prepare: Callable[[_Name], _Prepared], uses: Mapping[_Name, int], lookahead: int = 3
    ) -> None:
        self._lookahead = lookahead
        self._prepare = prepare
        self._uses_left = dict(uses)
        self._order = list(uses)
        self._places = {name: place for place, name in enumerate(uses)}
        self._futures: dict[_Name, Future[_Prepared]] = {}
        self._last: Future[_Prepared] | None = None
        self._lock = threading.Lock()
        self._closed = False

    @default_config()
    def _prepare_after(self, earlier: Future[_Prepared] | None, name: _Name) -> _Prepared:
        if earlier is not None:
            wait([earlier])
        if self._closed:
            raise InterruptedError
        return self._prepare(name)

    def take(self, name: _Name) -> Future[_Prepared]:
        """The result for this name. The next few names are started too."""
        with self._lock:
            place = self._places[name]
            for coming in self._order[place : place + 1 + self._lookahead]:
                if coming not in self._futures and self._uses_left[coming]:
                    self._last = background.submit(self._prepare_after, self._last, coming)
                    self._futures[coming] = self._last
            self._uses_left[name] -= 1
            return self._futures[name] if self._uses_left[name] else self._futures.pop(name)

    def close(self) -> None:
        """Skip the names whose preparation has not begun."""
        self._closed = True

"""Cache the programs that were used last, in this process."""

import collections
import gc
import threading
from collections.abc import Callable, Hashable

import jax

from jaxrel.kernels.compiler.executable import Executable
from jaxrel.kernels.compiler.machine import share_of_maps_used

_FEW_PROGRAMS = 16
_MOST_PROGRAMS = 256
_MOST_MAPS = 0.5  # as a share of the system's limit on mapped regions of memory
_cache = collections.OrderedDict[Hashable, Executable]()
_cache_lock = threading.Lock()


def get_or_make(key: Hashable, make: Callable[[], Executable]) -> Executable:
    """The cached program, or else a new one. One that failed to compile is made again."""
    with _cache_lock:
        known = _cache.pop(key, None)
        if known is not None and not (known.compiled.done() and known.compiled.exception()):
            return _cache.setdefault(key, known)
    _evict_if_short_of_maps()
    made = make()
    with _cache_lock:
        _cache[key] = made
        while len(_cache) > _MOST_PROGRAMS:
            _cache.popitem(last=False)
    return made


def _evict_if_short_of_maps() -> None:
    """XLA maps memory for each kernel, and aborts at the system's limit. So drop older programs."""
    if len(_cache) < _FEW_PROGRAMS:  # reading the maps takes a while
        return
    while share_of_maps_used() > _MOST_MAPS:
        with _cache_lock:
            for _ in range((len(_cache) + 1) // 2):
                _cache.popitem(last=False)
        jax.clear_caches()  # these can hold a program that we have let go
        gc.collect()
        if not _cache:
            return

"""Keep NumPy's and SciPy's linear algebra to one thread while it works on small matrices.

Each of the two has its own pool of threads. Called by turns, one pool spins while the other works,
and the more so on a busy machine. The setting is the whole process's, so its holders are counted.
"""

import contextlib
import threading
from collections.abc import Iterator

import threadpoolctl


class OneThread:
    """A limit of one BLAS thread. Make it after importing SciPy, as it knows only the libraries loaded by then."""

    def __init__(self) -> None:
        self._libraries = threadpoolctl.ThreadpoolController().select(user_api="blas")
        self._lock = threading.Lock()
        self._holders = 0
        self._limit = contextlib.ExitStack()

    def _count(self, change: int) -> None:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(self._libraries.limit(limits=1))
            self._holders += change
            if not self._holders:
                self._limit.close()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        self._count(1)
        try:
            yield
        finally:
            self._count(-1)

    @contextlib.contextmanager
    def lifted(self) -> Iterator[None]:
        """Inside `held`, give a user's function its threads back."""
        self._count(-1)
        try:
            yield
        finally:
            self._count(1)

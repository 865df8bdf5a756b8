"""A progress bar on standard error, for work that turns out to be long."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_DELAY_SECONDS = 0.5


@contextlib.contextmanager
def progress_bar(title: str, wanted: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. By default only a terminal shows the bar."""
    on_terminal = wanted is None and sys.stderr is not None and sys.stderr.isatty()
    if not (wanted or on_terminal):
        yield lambda share: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=not wanted, redirect_stdout=False)
    task = bar.add_task(escape(title), total=1)
    began = time.monotonic()

    def show(share: float) -> None:
        bar.update(task, completed=share)
        if wanted or time.monotonic() - began > _DELAY_SECONDS:
            bar.start()

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()

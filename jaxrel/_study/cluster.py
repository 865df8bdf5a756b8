"""Pieces on a Dask cluster. Results come back to the client, so workers need no disk."""

import collections
import contextlib
import io
import queue
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxrel._optimize.batch import Batch
from jaxrel._runtime.workers import Workers
from jaxrel._study import revisions
from jaxrel._study.cells import Cell, compute, explained
from jaxrel._study.pieces import Piece
from jaxrel._study.schedule import Schedule
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler.machine import share_the_gpu
from jaxrel.kernels.jax_config import default_config
from jaxrel.problems.black_box import BlackBox

_BATCHES_KEPT = 8
_CONNECT_SECONDS = 15
_QUIET_SECONDS = 5
_batches: collections.OrderedDict[Any, Batch] = collections.OrderedDict()
_batches_lock = threading.Lock()


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A client, from an address or as it was passed in. One that was passed in stays open."""
    if scheduler is None or hasattr(scheduler, "submit"):
        yield scheduler
        return
    if not isinstance(scheduler, str):
        raise InputError(f"scheduler must be an address or a distributed.Client, not {scheduler!r}")
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: pip install 'jaxrel[cluster]'") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:
        yield client


@default_config()
def _on_worker(
    token: str, packed: bytes, problem: bytes, stamp: dict[str, int], numbers: range
) -> Piece | str:
    import cloudpickle

    share_the_gpu()
    try:
        device = jax.local_devices()[0]
        key = (token, len(numbers) if device.platform != "cpu" else 0)
        with _batches_lock:
            if (batch := _batches.pop(key, None)) is None:
                cell = cloudpickle.loads(packed)._replace(problem=cloudpickle.loads(problem))
                if what := revisions.differing(cell.stamp, stamp):
                    return (
                        f"a worker has another release of jaxrel, in which {what} works differently"
                    )
                batch = cell.batch(len(numbers), [device]).start()
            _batches[key] = batch
            while len(_batches) > _BATCHES_KEPT:
                _batches.popitem(last=False)
        return compute(batch, numbers, device, Workers())
    except Exception as error:  # whatever a user's code raises ends its cell alone
        return explained(error)


def _pickled(thing: Any) -> tuple[bytes, bool]:
    """And whether a black box in it had to leave its pool behind."""
    import cloudpickle

    from jaxrel._files.models import helpers

    pooled = []

    class Noting(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> None:
            if isinstance(part, BlackBox) and part.has_pool:
                pooled.append(part)

    with helpers.unlisted():
        Noting(file := io.BytesIO()).dump(thing)
    return file.getvalue(), bool(pooled)


class Crew:
    """A cluster's workers. The study gives up once there has been none for ``wait`` seconds."""

    def __init__(self, client: Any, wait: float) -> None:
        self._client, self._wait, self._on_gpus = client, wait, False
        self._seen = self._asked = time.monotonic()
        self._said = False
        self._problems: dict[int, Any] = {}

    def _gpus(self) -> list[float]:
        """How much of the resource GPU each worker declares."""
        workers = self._client.sync(self._client.scheduler.identity)["workers"].values()
        return [worker.get("resources", {}).get("GPU", 0) for worker in workers]

    def has_gpus(self) -> bool:
        """Whether some worker declares the resource GPU. Only those with a whole one are then used."""
        gpus = self._gpus()
        if partial := sum(0 < share < 1 for share in gpus):
            warnings.warn(
                f"a piece needs a whole GPU, so the {partial} of the {len(gpus)} workers that declare "
                "less will get none. Start them with --resources GPU=1",
                RuntimeWarning,
                stacklevel=4,
            )
        self._on_gpus = any(gpus)
        return self._on_gpus

    def _mind_the_workers(self) -> None:
        if (now := time.monotonic()) - self._asked < 1:
            return
        self._asked, kind = now, "worker with a GPU to itself" if self._on_gpus else "worker"
        if any(share >= 1 or not self._on_gpus for share in self._gpus()):
            self._seen, self._said = now, False
        elif now - self._seen > self._wait:
            raise InputError(
                f"the cluster has had no {kind} for {self._wait:g} s. What was finished is kept. "
                "Start some and run again, or raise wait"
            )
        elif now - self._seen > _QUIET_SECONDS and not self._said:
            self._said = True
            message = (
                f"the cluster has no {kind}, so the study is waiting, for up to {self._wait:g} s"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _problem(self, cell: Cell) -> Any:
        """It is sent once, as a task, so that the scheduler can hand it on if its worker dies."""
        if id(cell.problem) not in self._problems:
            content, pooled = _pickled(cell.problem)
            if pooled:
                name = cell.problem.record["name"]
                message = (
                    f"the pool of {name} cannot go to a worker, which calls the black box itself. "
                    "Give it workers= for threads there"
                )
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._problems[id(cell.problem)] = self._submit(bytes, content)
        return self._problems[id(cell.problem)]

    def _submit(self, *call: Any) -> Any:
        return self._client.submit(
            *call, pure=False, resources={"GPU": 1} if self._on_gpus else None
        )

    def work_through(self, schedule: Schedule, tick: Callable[[], None]) -> None:
        from distributed import KilledWorker

        waiting = collections.deque(range(len(schedule.tasks)))
        flying: dict[Any, int] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        packed: dict[str, tuple[Any, ...]] = {}

        def send(index: int) -> None:
            cell, numbers = schedule.tasks[index]
            try:
                if cell.id not in packed:
                    packed.clear()
                    rest = _pickled(cell._replace(problem=None))[0]  # type: ignore[arg-type]
                    packed[cell.id] = uuid.uuid4().hex, rest, self._problem(cell), cell.stamp
            except Exception as error:  # each kind of object that cannot travel raises its own type
                schedule.settle(index, f"it cannot be sent to a worker: {explained(error)}")
                return
            flying[future := self._submit(_on_worker, *packed[cell.id], numbers)] = index
            future.add_done_callback(finished.put)

        try:
            while waiting or flying:
                # Results are held in the workers' memory, so only so many are asked for at once.
                room = 16 + 4 * sum(self._client.nthreads().values())
                while waiting and len(flying) < room:
                    send(waiting.popleft())
                with contextlib.suppress(queue.Empty):
                    while flying:
                        future = finished.get(timeout=0.1)
                        try:
                            outcome = future.result()
                        except KilledWorker:
                            outcome = (
                                "it ended every worker that tried it, perhaps for lack of memory"
                            )
                        schedule.settle(flying.pop(future), outcome)
                        self._seen = time.monotonic()
                        tick()
                        if waiting and len(flying) < room // 2:
                            break
                self._mind_the_workers()
                tick()
        except (InputError, Warning):
            raise
        except Exception as error:  # Dask has many ways to say that the cluster is gone
            raise InputError(
                f"the cluster failed ({explained(error)}). What was finished is kept. Check that it is "
                "up and that its workers have the same release of jaxrel, and run again"
            ) from error
        finally:
            with contextlib.suppress(Exception):
                self._client.cancel([*flying, *self._problems.values()])
            self._problems.clear()

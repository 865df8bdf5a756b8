"""Pieces on a Dask cluster. Results come back to the client, so workers need no disk."""

import collections
import contextlib
import queue
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxrel._optimize.batch import Batch
from jaxrel._runtime.machine import share_the_gpu
from jaxrel._runtime.runner import HostRunner
from jaxrel._study.cells import Cell, compute, explained
from jaxrel._study.folder import Piece
from jaxrel._study.schedule import Schedule
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import ordinary

_BATCHES_KEPT = 8
_CONNECT_SECONDS = 15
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


@ordinary()
def _on_worker(token: str, packed: bytes, numbers: range) -> Piece | str:
    import cloudpickle

    share_the_gpu()
    try:
        device = jax.local_devices()[0]
        key = (token, len(numbers) if device.platform != "cpu" else 0)
        with _batches_lock:
            batch = _batches.pop(key, None) or cloudpickle.loads(packed).batch(
                len(numbers), [device]
            )
            _batches[key] = batch
            while len(_batches) > _BATCHES_KEPT:
                _batches.popitem(last=False)
        return compute(batch, numbers, device, HostRunner())
    except Exception as error:  # whatever a user's code raises ends its cell alone
        return explained(error)


def has_gpus(client: Any) -> bool:
    """Whether some worker declares the resource GPU."""
    workers = client.sync(client.scheduler.identity)["workers"].values()
    return any("GPU" in worker.get("resources", {}) for worker in workers)


def _packed(cell: Cell) -> tuple[str, bytes]:
    import cloudpickle

    return uuid.uuid4().hex, cloudpickle.dumps(cell)


def work_through(schedule: Schedule, tick: Callable[[], None], client: Any, on_gpus: bool) -> None:
    from distributed import KilledWorker

    waiting = collections.deque(range(len(schedule.tasks)))
    flying: dict[Any, int] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    packed: dict[str, tuple[str, bytes]] = {}

    resources = {"GPU": 1} if on_gpus else None

    def send(index: int) -> None:
        cell, numbers = schedule.tasks[index]
        try:
            if cell.id not in packed:
                packed.clear()
                packed[cell.id] = _packed(cell)
        except Exception as error:  # each kind of object that cannot travel raises its own type
            schedule.settle(index, f"it cannot be sent to a worker: {explained(error)}")
            return
        future = client.submit(
            _on_worker, *packed[cell.id], numbers, pure=False, resources=resources
        )
        flying[future] = index
        future.add_done_callback(finished.put)

    try:
        while waiting or flying:
            # Results are held in the workers' memory, so only so many are asked for at once.
            room = 16 + 4 * sum(client.nthreads().values())
            while waiting and len(flying) < room:
                send(waiting.popleft())
            with contextlib.suppress(queue.Empty):
                while flying:
                    future = finished.get(timeout=0.1)
                    try:
                        outcome = future.result()
                    except KilledWorker:
                        outcome = "it ended every worker that tried it, perhaps for lack of memory"
                    schedule.settle(flying.pop(future), outcome)
                    tick()
                    if waiting and len(flying) < room // 2:
                        break
            tick()
    except InputError:
        raise
    except Exception as error:  # Dask has many ways to say that the cluster is gone
        raise InputError(
            f"the cluster failed ({explained(error)}). What was finished is kept. Check that it is "
            "up and that its workers have jaxrel, and run again"
        ) from error
    finally:
        with contextlib.suppress(Exception):
            client.cancel(list(flying))

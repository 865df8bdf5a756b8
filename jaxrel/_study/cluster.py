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
from typing import TYPE_CHECKING, TypeVar

import jax

from jaxrel._optimize.batch import Batch
from jaxrel._runtime.workers import Workers
from jaxrel._study import revisions
from jaxrel._study.cells import Cell, compute, error_message
from jaxrel._study.pieces import Piece
from jaxrel._study.records import PieceMetadata
from jaxrel._study.schedule import StudySchedule
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler.machine import share_the_gpu
from jaxrel.kernels.jax_config import default_config
from jaxrel.problems.black_box import BlackBox

if TYPE_CHECKING:
    from distributed import Client, Future

_Result = TypeVar("_Result")
_CACHED_BATCHES = 8
_CONNECT_SECONDS = 15
_QUIET_SECONDS = 5
# A worker process caches its latest batches, so that it compiles a cell once for all its pieces.
_batches: collections.OrderedDict[tuple[str, int], Batch] = collections.OrderedDict()
_batches_lock = threading.Lock()


@contextlib.contextmanager
def connect(scheduler: "str | Client | None") -> Iterator["Client | None"]:
    """A client, from an address or as it was passed in. One that was passed in stays open."""
    if scheduler is None or (not isinstance(scheduler, str) and hasattr(scheduler, "submit")):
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
def _compute_on_worker(
    token: str, packed: bytes, problem: bytes, expected: PieceMetadata, numbers: range
) -> Piece | str:
    """The piece, or the reason why it failed. ``token`` names the pickled cell in the cache."""
    import cloudpickle

    share_the_gpu()
    try:
        device = jax.local_devices()[0]
        key = (token, len(numbers) if device.platform != "cpu" else 0)
        with _batches_lock:
            if (batch := _batches.pop(key, None)) is None:
                cell = cloudpickle.loads(packed)._replace(problem=cloudpickle.loads(problem))
                if what := revisions.difference(cell.revisions, expected):
                    return (
                        f"a worker has another release of jaxrel, in which {what} works differently"
                    )
                batch = cell.batch(len(numbers), [device]).start()
            _batches[key] = batch
            while len(_batches) > _CACHED_BATCHES:
                _batches.popitem(last=False)
        return compute(batch, numbers, device, Workers())
    except Exception as error:  # Whatever a user's code raises fails only its own cell.
        return error_message(error)


def _pickle(thing: object) -> tuple[bytes, bool]:
    """The bytes, and whether a black box in it has a pool, which cannot be pickled with it."""
    import cloudpickle

    from jaxrel._files.models import helpers

    pooled = []

    class PoolDetector(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> None:
            if isinstance(part, BlackBox) and part.has_pool:
                pooled.append(part)

    file = io.BytesIO()
    with helpers.unlisted():
        PoolDetector(file).dump(thing)
    return file.getvalue(), bool(pooled)


class ClusterWorkers:
    """A cluster's workers. The study gives up once there has been none for ``wait`` seconds."""

    def __init__(self, client: "Client", wait: float) -> None:
        self._client = client
        self._wait = wait
        self._on_gpus = False
        self._worker_last_seen = self._last_checked = time.monotonic()
        self._has_warned = False
        self._sent_problems: dict[int, Future[bytes]] = {}

    def _declared_gpus(self) -> list[float]:
        """How much of the resource GPU each worker declares."""
        workers = self._client.sync(self._client.scheduler.identity)["workers"].values()
        return [worker.get("resources", {}).get("GPU", 0) for worker in workers]

    def has_gpus(self) -> bool:
        """Whether some worker declares the resource GPU. Only those with a whole one are then used."""
        gpus = self._declared_gpus()
        if partial := sum(0 < share < 1 for share in gpus):
            warnings.warn(
                f"a piece needs a whole GPU, so the {partial} of the {len(gpus)} workers that declare "
                "less will get none. Start them with --resources GPU=1",
                RuntimeWarning,
                stacklevel=4,
            )
        self._on_gpus = any(gpus)
        return self._on_gpus

    def _check_for_workers(self) -> None:
        if (now := time.monotonic()) - self._last_checked < 1:
            return
        self._last_checked = now
        kind = "worker with a GPU to itself" if self._on_gpus else "worker"
        if any(share >= 1 or not self._on_gpus for share in self._declared_gpus()):
            self._worker_last_seen = now
            self._has_warned = False
        elif now - self._worker_last_seen > self._wait:
            raise InputError(
                f"the cluster has had no {kind} for {self._wait:g} s. What was finished is kept. "
                "Start some and run again, or raise wait"
            )
        elif now - self._worker_last_seen > _QUIET_SECONDS and not self._has_warned:
            self._has_warned = True
            message = (
                f"the cluster has no {kind}, so the study is waiting, for up to {self._wait:g} s"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _send_problem(self, cell: Cell) -> "Future[bytes]":
        """A problem is sent once, as a task, so that the scheduler can hand it on if its worker dies."""
        if id(cell.problem) not in self._sent_problems:
            content, pooled = _pickle(cell.problem)
            if pooled:
                name = cell.problem.record["name"]
                message = (
                    f"the pool of {name} cannot go to a worker, which calls the black box itself. "
                    "Give it workers= for threads there"
                )
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._sent_problems[id(cell.problem)] = self._submit(bytes, content)
        return self._sent_problems[id(cell.problem)]

    def _submit(self, function: Callable[..., _Result], *arguments: object) -> "Future[_Result]":
        return self._client.submit(
            function, *arguments, pure=False, resources={"GPU": 1} if self._on_gpus else None
        )

    def compute_pending(self, schedule: StudySchedule, show_progress: Callable[[], None]) -> None:
        from distributed import KilledWorker

        waiting = collections.deque(range(len(schedule.pending)))
        in_flight: dict[Future[Piece | str], int] = {}
        finished: queue.SimpleQueue[Future[Piece | str]] = queue.SimpleQueue()
        # The arguments for the latest cell, whose pieces are sent one after another.
        packed: dict[str, tuple[str, bytes, Future[bytes], PieceMetadata]] = {}

        def send(index: int) -> None:
            cell, numbers = schedule.pending[index]
            try:
                if cell.id not in packed:
                    packed.clear()
                    rest = _pickle(cell._replace(problem=None))[0]  # type: ignore[arg-type]
                    packed[cell.id] = (
                        uuid.uuid4().hex,
                        rest,
                        self._send_problem(cell),
                        cell.revisions,
                    )
            except Exception as error:  # What cannot be pickled may raise any type.
                schedule.finish(index, f"it cannot be sent to a worker: {error_message(error)}")
                return
            future = self._submit(_compute_on_worker, *packed[cell.id], numbers)
            in_flight[future] = index
            future.add_done_callback(finished.put)

        try:
            while waiting or in_flight:
                # Results are held in the workers' memory, so only so many are asked for at once.
                most_in_flight = 16 + 4 * sum(self._client.nthreads().values())
                while waiting and len(in_flight) < most_in_flight:
                    send(waiting.popleft())
                with contextlib.suppress(queue.Empty):
                    while in_flight:
                        future = finished.get(timeout=0.1)
                        try:
                            outcome = future.result()
                        except KilledWorker:
                            outcome = (
                                "it ended every worker that tried it, perhaps for lack of memory"
                            )
                        schedule.finish(in_flight.pop(future), outcome)
                        self._worker_last_seen = time.monotonic()
                        show_progress()
                        if waiting and len(in_flight) < most_in_flight // 2:
                            break
                self._check_for_workers()
                show_progress()
        except (InputError, Warning):
            raise
        except Exception as error:  # Dask has many ways to say that the cluster is gone
            raise InputError(
                f"the cluster failed ({error_message(error)}). What was finished is kept. Check that it is "
                "up and that its workers have the same release of jaxrel, and run again"
            ) from error
        finally:
            with contextlib.suppress(Exception):
                self._client.cancel([*in_flight, *self._sent_problems.values()])
            self._sent_problems.clear()

"""Where jobs run: this machine, Dask, MPI or a caller's executor, all fed by one loop."""

import re
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any

from pnneuron.errors import InputError, WorkError, check_count, check_number
from pnneuron.extras import require
from pnneuron.sweeps.machine import keep_neuron_out_of_mpi, under_mpi_launcher, usable_cores
from pnneuron.sweeps.packing import own_paths, pickled
from pnneuron.sweeps.plan import Job, Plan
from pnneuron.sweeps.records import Record
from pnneuron.sweeps.worker import Task, run_batch, stop_children

MAX_WORKERS = 1024
_MAX_TIMEOUT_S = 2e6  # What poll() can wait: 23 days.
# A cluster spends milliseconds on each task, so short jobs travel together.
_BATCH_S, _BATCH_JOBS = 0.25, 50
# A cluster's size is unknown and may grow; this many tasks keep a large one busy.
_CLUSTER_WINDOW = 2000
_TICK_S = 0.5
_CONNECT_S, _STOP_S = 15, 5


@dataclass(frozen=True)
class RunOptions:
    """How to run a sweep. No option changes a job's result.

    Attributes
    ----------
    workers
        Processes on this machine; by default, the cores that the affinity and the cgroup allow.
    timeout
        Seconds after which a job is killed and recorded as failed.
    retry_failed
        Run failed jobs again.
    shard
        ``(i, n)`` runs share `i` of `n`, counted from 1.
    scheduler
        The address of a Dask scheduler.
    mpi
        Run on the other ranks of ``mpiexec -n N python -m mpi4py.futures``.
    executor
        Any `concurrent.futures` executor, or a Dask client. It is left open.
    progress
        Show progress on standard error.
    allow_changed
        Go on in a folder although the user's function has changed.
    """

    workers: int | None = None
    timeout: float | None = None
    retry_failed: bool = False
    shard: tuple[int, int] | None = None
    scheduler: str | None = None
    mpi: bool = False
    executor: Executor | None = None
    progress: bool = True
    allow_changed: bool = False

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_count("workers", self.workers, at_least=1, at_most=MAX_WORKERS)
        if self.timeout is not None:
            check_number("timeout", self.timeout, above=0, at_most=_MAX_TIMEOUT_S)
        if self.shard is not None:
            if not isinstance(self.shard, tuple) or len(self.shard) != 2:
                raise InputError(f"shard must be a pair such as (1, 4), not {self.shard!r}")
            index, shards = (check_count("each number of a shard", number) for number in self.shard)
            if not 1 <= index <= shards:
                raise InputError(f"there is no shard {index}/{shards}; shards count from 1/N to N/N")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError(f"executor must be a concurrent.futures executor, not {self.executor!r}")
        places = {"workers": self.workers, "scheduler": self.scheduler, "executor": self.executor}
        given = [name for name, value in places.items() if value is not None] + ["mpi"] * bool(self.mpi)
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each say where jobs run; give only one")
        keep_neuron_out_of_mpi()  # Now, since a user's file or a plan's checks may import it.
        # Without that launcher every rank would run the whole command.
        if self.mpi and not under_mpi_launcher():
            require("mpi4py", "mpi")
            raise InputError("--mpi needs its launcher; run: mpiexec -n N python -m mpi4py.futures -m ...")

    @property
    def local_workers(self) -> int:
        """The number of processes that a run on this machine uses."""
        return self.workers or usable_cores()


def parse_shard(text: str) -> tuple[int, int]:
    """Read ``"2/8"`` as ``(2, 8)``, for `RunOptions`."""
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
    if match is None:
        raise InputError(f"cannot read the shard {text!r}; write I/N, as in 2/8")
    return int(match[1]), int(match[2])


@dataclass(frozen=True)
class Pool:
    """An executor, the task it works on, how many batches it may hold, and their estimated seconds."""

    executor: Executor
    task: Task
    window: int
    batch_seconds: float = _BATCH_S


@contextmanager
def open_pool(plan: Plan, options: RunOptions) -> Iterator[Pool]:
    """Open the executor that the options ask for, and on leaving stop every child within reach."""
    task = Task(uuid.uuid4().hex, pickled(plan.run, plan.warm_up), options.timeout, plan.versions, own_paths())
    with ExitStack() as cleanup:
        if options.scheduler is not None:
            client = cleanup.enter_context(_connect(options.scheduler))
            pool = _dask_pool(client, task, cleanup)
        elif hasattr(options.executor, "get_executor"):
            pool = _dask_pool(options.executor, task, cleanup)
        elif options.executor is not None:
            pool = Pool(options.executor, task, _CLUSTER_WINDOW)
        elif options.mpi:
            ranks = require("mpi4py.futures", "mpi").MPIPoolExecutor(main=False)
            cleanup.callback(ranks.shutdown, wait=False, cancel_futures=True)
            # Nothing is queued, or an interrupted rank would start another job.
            pool = Pool(ranks, task, ranks.num_workers)
        else:
            workers = options.local_workers
            threads = ThreadPoolExecutor(workers)
            cleanup.callback(threads.shutdown, wait=False, cancel_futures=True)
            pool = Pool(threads, task, 8 * workers, batch_seconds=0)
        cleanup.callback(stop_children, task.token)
        yield pool


def dispatch(pool: Pool, jobs: Iterable[tuple[Job, float]], save: Callable[[list[Record]], None]) -> None:
    """Run jobs, given with their costs. `save` gets records as they come, and an empty list now and then."""
    batches = _batches(jobs, pool.batch_seconds)
    finished: SimpleQueue[Future[list[Record]]] = SimpleQueue()
    pending: set[Future[list[Record]]] = set()
    batch = next(batches, None)
    try:
        while batch or pending:
            if batch and len(pending) < pool.window and finished.empty():
                with _executor_errors():
                    future = pool.executor.submit(run_batch, pool.task, batch)
                pending.add(future)
                future.add_done_callback(finished.put)
                batch = next(batches, None)
                continue
            records = []
            with suppress(Empty):
                future = finished.get(timeout=_TICK_S)
                pending.remove(future)
                with _executor_errors():
                    records = future.result()
            save(records)
    finally:
        # The run is failing or interrupted if any is left, and must not hide that behind a second error.
        for future in [future for future in pending if not future.cancel() and future.done()]:
            with suppress(Exception):
                save(future.result())


def _batches(jobs: Iterable[tuple[Job, float]], seconds: float) -> Iterator[list[Job]]:
    batch, total = [], 0.0
    for job, cost in jobs:
        batch.append(job)
        total += cost
        if total >= seconds or len(batch) == _BATCH_JOBS:
            yield batch
            batch, total = [], 0.0
    if batch:
        yield batch


@contextmanager
def _executor_errors() -> Iterator[None]:
    """Jobs cannot raise out of their child, so an error here is no job's fault and none is marked failed."""
    try:
        yield
    except WorkError:
        raise
    except CancelledError as error:
        raise WorkError("the cluster or executor went away; finished jobs are saved, so run again") from error
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise WorkError(f"the executor failed ({cause}); finished jobs are saved, so run again") from error


def _connect(address: str) -> Any:
    distributed = require("distributed", "cluster")
    try:
        return distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address!r}; check it, as tcp://HOST:PORT") from error


def _dask_pool(client: Any, task: Task, cleanup: ExitStack) -> Pool:
    def stop_remote_children() -> None:
        with suppress(Exception):
            client.run(stop_children, task.token, on_error="ignore")

    # The cluster may be what failed, so the stop is given only a few seconds.
    stopper = threading.Thread(target=stop_remote_children, daemon=True)
    cleanup.callback(stopper.join, _STOP_S)
    cleanup.callback(stopper.start)
    if not client.nthreads():
        print("waiting for Dask workers to join", file=sys.stderr, flush=True)
    return Pool(client.get_executor(pure=False), task, _CLUSTER_WINDOW)

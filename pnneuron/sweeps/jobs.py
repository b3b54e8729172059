"""Running the jobs that a sweep's folder lacks: on this machine, Dask, MPI or a caller's executor, by one loop."""

import functools
import heapq
import io
import platform
import re
import signal
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from types import FunctionType, ModuleType
from typing import Any

from pnneuron.errors import InputError, WorkError, check_count, check_number, unknown
from pnneuron.extras import require
from pnneuron.io.text import PathLike, expanded
from pnneuron.progress import Progress
from pnneuron.sweeps import Terminated
from pnneuron.sweeps.machine import find_module, is_installed, keep_neuron_out_of_mpi, under_mpi_launcher, usable_cores
from pnneuron.sweeps.spec import Spec
from pnneuron.sweeps.store import (
    Manifest,
    RecordWriter,
    claim,
    read_records,
    wall_seconds,
    writer_name,
)
from pnneuron.sweeps.study import Job, Parameters, Record, Settings, Study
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
    """How to run a sweep, as docs/batch-jobs.md tells. No option changes a job's result."""

    workers: int | None = None
    timeout: float | None = None
    retry_failed: bool = False
    shard: tuple[int, int] | None = None
    scheduler: str | None = None
    mpi: bool = False
    executor: Executor | None = None
    progress: bool = True
    allow_changed: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any], what: str, others: Iterable[str]) -> "RunOptions":
        """Read a call's keywords. One that is unknown may be a slip for one of the call's `others`."""
        known = [field.name for field in fields(cls)]
        if strange := options.keys() - known:
            raise unknown(what, min(strange), [*known, *others])
        return cls(**options)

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
        given = [
            name for name in ("workers", "scheduler", "executor", "mpi") if getattr(self, name) not in (None, False)
        ]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each say where jobs run; give only one")
        keep_neuron_out_of_mpi()  # Now, since a user's file or a study's checks may import it.
        # Without that launcher every rank would run the whole command.
        if self.mpi and not under_mpi_launcher():
            require("mpi4py", "mpi")
            raise InputError("`mpi=True` needs its launcher; run: mpiexec -n N python -m mpi4py.futures -m ...")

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


@contextmanager
def run_jobs(
    study: Study, spec: Spec, out: PathLike, options: RunOptions
) -> Iterator[tuple[list[Record], dict[str, Any]]]:
    """Run the jobs that a folder lacks, saving each as it ends, and keep other runs out until the block ends.

    Yield the records of the grid or the shard, in its order and with the failures, and the summary's counts. Ctrl-C,
    and SIGTERM as `Terminated`, come through once the workers are gone.
    """
    folder = Path(expanded(out))
    with (
        _sigterm_interrupts(),
        claim(folder, study, spec, writer_name(options.shard), allow_changed=options.allow_changed) as manifest,
    ):
        jobs = study.jobs(spec)
        share = jobs if options.shard is None else share_of(jobs, partial(study.seconds, spec), options.shard)
        stored = read_records(folder)
        todo = [job for job in share if _is_due(stored.records.get(job.key), manifest, options)]
        if todo:
            del stored
            _run(study, todo, len(share), folder, manifest, options)
            stored = read_records(folder)
        # The study's jobs have their parameters in the order of its axes.
        records = [replace(stored.records[job.key], job=job) for job in share]
        done, left = sum(record.ok for record in records), sum(job.key not in stored.records for job in jobs)
        counts = {"jobs": len(records), "done": done, "failed": len(records) - done, "left": left, "ran": len(todo)}
        wall = round(wall_seconds(stored.stints), 1)
        yield records, counts | {"skipped_combinations": manifest.count.skipped, "wall_seconds": wall}


def _is_due(record: Record | None, manifest: Manifest, options: RunOptions) -> bool:
    if record is None:
        return True
    if record.ok:
        return False
    # A job that failed under another version of a user's function is tried under this one.
    source = manifest.source_versions
    return options.retry_failed or any(record.versions.get(name, x) != x for name, x in source.items())


def share_of(jobs: Sequence[Job], cost: Callable[[Parameters], float], shard: tuple[int, int]) -> list[Job]:
    """Deal the jobs, dearest first, each to the shard with the least work, and return one shard's."""
    index, shards = shard
    costs = [cost(job.parameters) for job in jobs]
    loads = [(0.0, 0, number) for number in range(1, min(shards, len(jobs)) + 1)]
    mine = []
    for position in sorted(range(len(jobs)), key=costs.__getitem__, reverse=True):
        load, dealt, number = loads[0]
        heapq.heapreplace(loads, (load + costs[position], dealt + 1, number))
        if number == index:
            mine.append(position)
    return [jobs[position] for position in sorted(mine)]


def _run(study: Study, todo: list[Job], total: int, folder: Path, manifest: Manifest, options: RunOptions) -> None:
    spec = manifest.spec
    if study.prepare is not None:
        study.prepare(spec.settings)
    # Dearest first, so that the run does not end with one long job on one core.
    queue = sorted(((job, study.seconds(spec, job.parameters)) for job in todo), key=lambda pair: -pair[1])
    header = {"host": platform.node(), "spec": asdict(spec), "versions": manifest.versions | manifest.source_versions}
    finished, failed = total - len(todo), 0
    with (
        _open_pool(study, spec.settings, options) as pool,
        closing(RecordWriter(folder, writer_name(options.shard), header)) as writer,
        Progress(study.name, sum(cost for _, cost in queue), show=options.progress) as progress,
    ):

        def save(records: list[Record]) -> None:
            nonlocal finished, failed
            costs = [study.seconds(spec, record.job.parameters) for record in records]
            for record, cost in zip(records, costs, strict=True):
                writer.append(record, cost)
                finished, failed = finished + 1, failed + (not record.ok)
            writer.sync()
            note = f"{finished:,} of {total:,} jobs" + (f", {failed:,} failed" if failed else "")
            progress.advance(sum(costs), note)
            study.watch()

        _dispatch(pool, queue, save)


@contextmanager
def _sigterm_interrupts() -> Iterator[None]:
    """Raise `Terminated` on SIGTERM, unless the program has its own handler."""

    def interrupt(*_: object) -> None:
        raise Terminated

    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@dataclass(frozen=True)
class Pool:
    """An executor, the task it works on, how many batches it may hold, and their estimated seconds."""

    executor: Executor
    task: Task
    window: int
    batch_seconds: float = _BATCH_S


@contextmanager
def _open_pool(study: Study, settings: Settings, options: RunOptions) -> Iterator[Pool]:
    """Open the executor that the options ask for, and on leaving stop every child within reach."""
    functions = pickled(partial(study.job, settings), study.prepare and partial(study.prepare, settings))
    # A cluster's workers do not have the folders of the user's modules on their path.
    paths = tuple(str(path) for entry in sys.path if not is_installed(path := Path(entry).absolute()))
    task = Task(uuid.uuid4().hex, functions, options.timeout, paths)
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


def _dispatch(pool: Pool, jobs: Iterable[tuple[Job, float]], save: Callable[[list[Record]], None]) -> None:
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


def pickled(*functions: object) -> bytes:
    """Pack functions with all that they use, also those of a notebook or of a module that no worker could import."""
    import cloudpickle

    buffer, registered = io.BytesIO(), ExitStack()

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: object) -> Any:
            # Notebooks begin with `from neuron import h`. It cannot be copied, but each worker has its own.
            neuron = sys.modules.get("neuron")
            if neuron is not None and value is vars(neuron).get("h"):
                return getattr, (neuron, "h")
            module = sys.modules.get(value.__module__) if isinstance(value, FunctionType | type) else None
            if module and module.__name__ not in cloudpickle.list_registry_pickle_by_value() and _is_stray(module):
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
            return _rewrapped(value) or super().reducer_override(value)

    try:
        with registered:
            Pickler(buffer).dump(functions)
    except Exception as error:
        raise InputError(
            f"the function cannot be sent to the workers ({error}); it uses something made outside it that cannot be "
            "copied, such as a NEURON object or an open file, so make that inside the function"
        ) from error
    return buffer.getvalue()


def _is_stray(module: ModuleType) -> bool:
    """Tell whether a user's module was loaded from its file by a name that would not find it again."""
    file, package = getattr(module, "__file__", None), module.__name__.partition(".")[0]
    if not file or package in ("__main__", "pnneuron") or is_installed(Path(file)):
        return False
    spec = find_module(module.__name__)
    return spec is None or spec.origin != file


def _rewrapped(value: Any) -> tuple[Any, ...] | None:
    """Say how to make again a wrapper that would go by a name that no worker knows, or that has no pickle."""
    if isinstance(value, functools._lru_cache_wrapper) and not _is_importable(value):
        options = value.cache_parameters()
        return lambda function: functools.lru_cache(**options)(function), (value.__wrapped__,)
    if isinstance(value, FunctionType) and value.__globals__ is vars(functools) and hasattr(value, "registry"):
        return functools.singledispatch, (value.registry[object],), dict(value.registry), None, None, _register
    if type(value) is functools.cached_property:
        return functools.cached_property, (value.func,), {"attrname": value.attrname}
    if type(value) is getattr(sys.modules.get("numpy"), "vectorize", None):
        return object.__new__, (type(value),), vars(value) | {"_ufunc": {}}
    return None


def _register(dispatcher: Any, registry: dict[type, Any]) -> None:
    for kind, function in registry.items():
        dispatcher.register(kind, function)


def _is_importable(value: Any) -> bool:
    module = sys.modules.get(value.__module__)
    if module is None or module.__name__ == "__main__" or _is_stray(module):
        return False
    return getattr(module, getattr(value, "__qualname__", ""), None) is value

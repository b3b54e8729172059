"""Running a sweep: claim the folder, do the jobs that it lacks, and read back the results."""

import os
import platform
import signal
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from pnneuron.progress import Progress
from pnneuron.sweeps.executors import RunOptions, dispatch, open_pool
from pnneuron.sweeps.folder import claim, writer_name
from pnneuron.sweeps.manifest import Manifest, manifest_of, source_versions
from pnneuron.sweeps.plan import Job, Plan, count_jobs, list_jobs, share_of
from pnneuron.sweeps.records import Record, RecordWriter, read_records, wall_seconds


class Terminated(KeyboardInterrupt):
    """SIGTERM stopped the sweep. Commands exit 143 for it, and 130 for a plain KeyboardInterrupt."""


@dataclass(frozen=True)
class Outcome:
    """A sweep after a run.

    Attributes
    ----------
    records
        Those of the plan's jobs, failures included, in the grid's order. A shard gets only its share.
    done, failed
        How many of `records` succeeded, and how many did not.
    left
        Jobs with no record yet, which after a shard are other shards'.
    skipped
        Infeasible combinations of the axes.
    ran
        Jobs that this run did.
    wall_seconds
        The time during which any run, this or an earlier one, was doing jobs in the folder.
    """

    records: tuple[Record, ...]
    done: int
    failed: int
    left: int
    skipped: int
    ran: int
    wall_seconds: float


def run_sweep(plan: Plan, folder: str | os.PathLike[str], options: RunOptions | None = None) -> Outcome:
    """Run the jobs of `plan` that `folder` lacks, saving each as it finishes.

    A job that fails is recorded and the rest go on: see `Outcome.failed`.

    Raises
    ------
    InputError
        If the folder holds something else, or another run is writing to it.
    WorkError
        If the disk or the executor fails.
    KeyboardInterrupt
        On Ctrl-C, and as `Terminated` on SIGTERM, once the workers are gone.
    """
    with locked_sweep(plan, folder, options) as outcome:
        return outcome


@contextmanager
def locked_sweep(plan: Plan, folder: str | os.PathLike[str], options: RunOptions | None = None) -> Iterator[Outcome]:
    """Do what `run_sweep` does, and keep other runs out of the folder until the block ends.

    Examples
    --------
    >>> with locked_sweep(plan, folder) as outcome:  # doctest: +SKIP
    ...     write_report(outcome.records, folder)
    """
    path, options = Path(folder).expanduser(), options or RunOptions()
    with _sigterm_interrupts():
        manifest = manifest_of(plan, count_jobs(plan))
        with claim(path, manifest, writer_name(options.shard), allow_changed=options.allow_changed):
            jobs = list_jobs(plan)
            share = jobs if options.shard is None else share_of(jobs, plan, options.shard)
            stored = read_records(path)
            # A job that failed under another version of a user's function is tried under this one.
            source = source_versions(plan.source).items()
            settled = {
                key
                for key, record in stored.records.items()
                if record.ok or not (options.retry_failed or any(record.versions.get(k, x) != x for k, x in source))
            }
            todo = [job for job in share if job.key not in settled]
            if todo:
                del stored, settled
                _run_jobs(plan, todo, len(share), path, manifest, options)
                stored = read_records(path)
            # The plan's own jobs have their parameters in the order of its axes.
            records = tuple(replace(stored.records[job.key], job=job) for job in share)
            done = sum(record.ok for record in records)
            left = sum(job.key not in stored.records for job in jobs)
            wall = wall_seconds(stored.stints)
            yield Outcome(records, done, len(records) - done, left, manifest.count.skipped, len(todo), wall)


def _run_jobs(plan: Plan, todo: list[Job], total: int, folder: Path, manifest: Manifest, options: RunOptions) -> None:
    if plan.prepare is not None:
        plan.prepare()
    # Dearest first, so that the run does not end with one long job on one core.
    queue = sorted(((job, plan.cost(job.parameters)) for job in todo), key=lambda pair: -pair[1])
    header = {"host": platform.node(), "spec": asdict(plan.spec), "versions": manifest.versions}
    finished, failed = total - len(todo), 0
    with (
        open_pool(plan, options) as pool,
        closing(RecordWriter(folder, writer_name(options.shard), header)) as writer,
        Progress(plan.study, sum(cost for _, cost in queue), show=options.progress) as progress,
    ):

        def save(records: list[Record]) -> None:
            nonlocal finished, failed
            costs = [float(plan.cost(record.job.parameters)) for record in records]
            for record, cost in zip(records, costs, strict=True):
                writer.append(record, cost)
                finished, failed = finished + 1, failed + (not record.ok)
            writer.sync()
            note = f"{finished:,} of {total:,} jobs" + (f", {failed:,} failed" if failed else "")
            progress.advance(sum(costs), note)

        dispatch(pool, queue, save)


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

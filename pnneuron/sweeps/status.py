"""How far a sweep has come, read from its folder alone."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from pnneuron.sweeps.folder import running_writers
from pnneuron.sweeps.manifest import Manifest, read_manifest
from pnneuron.sweeps.plan import Job
from pnneuron.sweeps.records import Record, Stint, read_records, wall_seconds


@dataclass(frozen=True)
class Status:
    """The state of a sweep folder, for the grid of its latest run.

    Attributes
    ----------
    study
        The study's name.
    jobs, done, failed, left
        Counts of jobs; the last three add up to the first.
    skipped
        Infeasible combinations of the axes.
    running
        Whether a run is writing now. None if the folder's locks cannot be tested.
    eta_seconds
        The time left at the pace of the present runs, or else of the past ones. None before the first job.
    wall_seconds
        The time during which any run was doing jobs.
    """

    study: str
    jobs: int
    done: int
    failed: int
    left: int
    skipped: int
    running: bool | None
    eta_seconds: float | None
    wall_seconds: float


def sweep_status(folder: str | os.PathLike[str]) -> Status:
    """Count a sweep's jobs and estimate the time left, without disturbing a run.

    Raises
    ------
    InputError
        If the folder is no sweep.
    """
    manifest = read_manifest(folder)
    path, count = Path(folder).expanduser(), manifest.count
    writers = running_writers(path)
    running = None if writers is None else bool(writers)
    stored = read_records(path, data=False)
    wanted = _membership(manifest)
    keys = [key for key, record in stored.records.items() if wanted(record.job)]
    done = sum(stored.records[key].ok for key in keys)
    left = max(0, count.jobs - len(keys))
    work = max(0.0, count.seconds - sum(stored.costs[key] for key in keys))
    latest = {stint.writer: stint for stint in stored.stints if stint.writer in (writers or ())}
    pace = sum(_pace([stint]) for stint in latest.values()) or _pace(stored.stints)
    eta = 0.0 if not left else work / pace if pace else None
    failed, wall = len(keys) - done, wall_seconds(stored.stints)
    return Status(manifest.study, count.jobs, done, failed, left, count.skipped, running, eta, wall)


def grid_records(folder: Path) -> list[Record]:
    """Return the records, without their data, of the grid that was last run in a folder."""
    wanted = _membership(read_manifest(folder))
    return [record for record in read_records(folder, data=False).records.values() if wanted(record.job)]


def _membership(manifest: Manifest) -> Callable[[Job], bool]:
    """Tell the latest grid's jobs from those that only an earlier, wider one had."""
    if manifest.only is not None:
        keys = {job.key for job in manifest.only}
        return lambda job: job.key in keys
    axes = {name: set(values) for name, values in manifest.spec.axes.items()}
    return lambda job: (
        job.replicate < manifest.spec.replicates
        and all(job.parameters.get(name) in values for name, values in axes.items())
    )


def _pace(stints: list[Stint]) -> float:
    """Estimated seconds of work finished per second of wall time."""
    wall = wall_seconds(stints)
    return sum(stint.cost for stint in stints) / wall if wall else 0.0

"""Finished jobs on disk: JSON lines, appended to a file that only one run ever writes."""

import json
import math
import os
import sys
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timezone
from io import FileIO
from pathlib import Path
from typing import Any

from pnneuron.errors import InputError, WorkError
from pnneuron.sweeps.plan import Job, JobKey

RECORDS = "records"
_SYNC_INTERVAL_S = 1.0


@dataclass(frozen=True, slots=True)
class Record:
    """How one job ended.

    Attributes
    ----------
    job
        The job.
    status
        ``"ok"``, ``"error"`` (it raised, or returned a NaN), ``"crashed"`` or ``"timeout"``.
    reason
        One line on the failure; empty if there was none.
    seconds
        The job's own wall time.
    data
        What it returned; empty after a failure.
    warnings
        The first message of each kind of `ModelWarning` that it raised.
    versions
        Of the packages that ran it.
    """

    job: Job
    status: str
    reason: str
    seconds: float
    data: Mapping[str, Any]
    warnings: Mapping[str, str] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        """Whether the job succeeded."""
        return self.status == "ok"


class RecordWriter:
    """Appends to a new file, so that no record ever follows another run's torn one."""

    def __init__(self, folder: Path, writer: str, header: Mapping[str, Any]) -> None:
        stamp = datetime.now(timezone.utc).strftime("%Y%m%dT%H%M%S%f")
        self._path = folder / RECORDS / f"{stamp}-{uuid.uuid4().hex[:8]}.{writer}.jsonl"
        self._unsynced, self._synced_at = False, time.monotonic()
        self._versions = header["versions"]
        with self._explained():
            self._path.parent.mkdir(exist_ok=True)
            self._file = FileIO(self._path, "x")
        self._write({"at": round(time.time(), 3), "run": header})

    def append(self, record: Record, cost: float) -> None:
        """Hand one record to the operating system, where it outlives this process."""
        job = record.job
        where = {"parameters": job.parameters, "replicate": job.replicate, "seed": job.seed}
        how = {"status": record.status, "reason": record.reason, "seconds": round(record.seconds, 6)}
        others = {name: x for name, x in record.versions.items() if x != self._versions.get(name)}
        rare = {name: x for name, x in (("warnings", record.warnings), ("versions", others)) if x}
        self._write({"at": round(time.time(), 3), "job": where, **how, **rare, "cost": cost, "data": record.data})

    def sync(self) -> None:
        """Push records on to the disk or the NFS server, but not so often that short jobs wait for it."""
        if self._unsynced and time.monotonic() - self._synced_at >= _SYNC_INTERVAL_S:
            with self._explained():
                os.fsync(self._file.fileno())
            self._unsynced, self._synced_at = False, time.monotonic()

    def close(self) -> None:
        """Sync and close the file."""
        with self._explained(), self._file:
            os.fsync(self._file.fileno())

    def _write(self, entry: Mapping[str, Any]) -> None:
        line = (json.dumps(entry, separators=(",", ":")) + "\n").encode()
        self._unsynced = True
        with self._explained():
            while line:
                line = line[self._file.write(line) :]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise WorkError(
                f"cannot write to {self._path.parent}: {error.strerror}; the jobs saved so far are safe, "
                "so free some disk space and run the same command again"
            ) from error


@dataclass
class Stint:
    """One run's time in a folder, as Unix times, and the estimated seconds of work that it finished."""

    writer: str
    start: float = math.inf
    end: float = -math.inf
    cost: float = 0.0


@dataclass
class Stored:
    """Everything in a folder's records, whichever grid it was run for."""

    records: dict[JobKey, Record] = field(default_factory=dict)
    costs: dict[JobKey, float] = field(default_factory=dict)
    stints: list[Stint] = field(default_factory=list)


def read_records(folder: Path, *, data: bool = True) -> Stored:
    """Read each job's record: its first success, or else its last failure."""
    stored = Stored()
    try:
        # Unlike glob, iterdir does not pass off an unreadable folder as an empty one.
        paths = sorted((folder / RECORDS).iterdir()) if (folder / RECORDS).exists() else []
        for path in paths:
            if path.suffix == ".jsonl" and not path.name.startswith("."):
                _read_file(path, stored, data)
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}; check its permissions") from error
    return stored


def wall_seconds(stints: Iterable[Stint]) -> float:
    """Add up the time during which at least one run was at work."""
    total, covered = 0.0, -math.inf
    for stint in sorted(stints, key=lambda stint: stint.start):
        total += max(0.0, stint.end - max(stint.start, covered))
        covered = max(covered, stint.end)
    return total


def _read_file(path: Path, stored: Stored, data: bool) -> None:
    stint = Stint(writer=path.stem.rpartition(".")[2])
    stored.stints.append(stint)
    versions: dict[str, str] = {}
    with path.open("rb") as lines:
        for line in lines:
            try:
                entry = json.loads(line.decode())
                stint.start, stint.end = min(stint.start, entry["at"]), max(stint.end, entry["at"])
                if "run" in entry:
                    versions = dict(entry["run"]["versions"])
                    continue
                job, cost = Job(**entry["job"]), float(entry["cost"])
                # Sharing the names among records halves their memory.
                result = {sys.intern(name): value for name, value in entry["data"].items()} if data else {}
                used = versions | entry["versions"] if "versions" in entry else versions
                how = entry["status"], entry["reason"], entry["seconds"]
                record = Record(job, *how, result, dict(entry.get("warnings", ())), used)
                key = job.key
                earlier = stored.records.get(key)
            except (ValueError, KeyError, TypeError, AttributeError):
                continue  # A torn or damaged line, whose job then runs again.
            stint.cost += cost
            if earlier is None or not earlier.ok:
                stored.records[key], stored.costs[key] = record, cost

"""A sweep's folder: its manifest, the records of its jobs, who may write to it, and how far it has come."""

import errno
import hashlib
import json
import math
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime, timezone
from io import FileIO
from pathlib import Path
from typing import Any

from pnneuron._version import __version__
from pnneuron.cache import best_effort_lock
from pnneuron.errors import InputError, WorkError
from pnneuron.io.text import PathLike, expanded
from pnneuron.sweeps.machine import installed_versions
from pnneuron.sweeps.spec import Spec, check_depth
from pnneuron.sweeps.study import Count, Job, JobKey, Record, Study

FORMAT, FORMAT_VERSION = "pnneuron-sweep", 2
MANIFEST, DRAFT, RECORDS, _LOCKS = "manifest.json", ".manifest.json.tmp", "records", ".locks"
# Testing a lock takes it for a moment; behind this one nobody mistakes that for a run.
_GATE = "gate"
# What a run killed before its manifest, or a file browser, leaves in an otherwise empty folder.
_LITTER = {_LOCKS, ".DS_Store", ".ipynb_checkpoints"}
_GATE_WAIT_S, _STATUS_WAIT_S, _SYNC_INTERVAL_S = 30, 3, 1.0
_BAD_PATH = {errno.EACCES, errno.EEXIST, errno.ENAMETOOLONG, errno.ENOENT, errno.ENOTDIR, errno.EROFS}
_ABSENT = object()


@dataclass(frozen=True)
class Manifest:
    """What a folder says about itself: its study, the grid of its latest run, and the versions of its first."""

    study: str
    spec: Spec
    count: Count
    identity: Mapping[str, Any]
    versions: dict[str, str]
    only: tuple[Job, ...] | None
    source: Mapping[str, str]
    code: str
    """What records call the user's code. It stays when a folder of version 1 gets the digests of version 2."""
    format_version: int

    @property
    def mod_files(self) -> dict[str, str]:
        """The digest of each mod file that the user's code names."""
        return {name: digest for name, digest in self.source.items() if name.endswith(".mod")}

    @property
    def source_versions(self) -> dict[str, str]:
        """The digests that records keep, as they keep packages' versions: the code's, and each mod file's."""
        return {"your function": self.code, **self.mod_files} if self.source else {}

    @classmethod
    def of(cls, study: Study, spec: Spec) -> "Manifest":
        """Describe a sweep as it will read back from JSON."""
        identity = json.loads(json.dumps(dict(study.identity(spec.settings)), allow_nan=False))
        # Only the digests of a user's code differ in version 2, so earlier releases can still read other folders.
        code = dict(study.source), _code_digest(study.source), FORMAT_VERSION if study.source else 1
        return cls(study.name, spec, study.count(spec), identity, installed_versions(), study.only, *code)


def read_manifest(folder: PathLike) -> Manifest:
    """Read a sweep folder's manifest."""
    path = Path(expanded(folder)) / MANIFEST
    try:
        stored = json.loads(path.read_bytes())
        check_depth(str(path), stored)
        if stored["format"] != FORMAT:
            raise ValueError(stored["format"])
        if (version := stored["format_version"]) in range(1, FORMAT_VERSION + 1):
            only = None if stored["only"] is None else tuple(Job(**job) for job in stored["only"])
            spec, count, source = Spec(**stored["spec"]), Count(**stored["count"]), dict(stored.get("source", ()))
            if not all(isinstance(x, int | float) for x in count) or not isinstance(stored["study"], str):
                raise ValueError(count)
            described = dict(stored["identity"]), dict(stored["versions"]), only, source
            return Manifest(stored["study"], spec, count, *described, stored.get("code", _code_digest(source)), version)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} is not a sweep: it has no {MANIFEST}; give a sweep's own folder") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check its permissions") from error
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged or not a sweep's; restore it, or use another folder") from error
    raise InputError(
        f"{folder} has sweep format version {stored['format_version']}, and pnneuron {__version__} "
        f"reads up to version {FORMAT_VERSION}; upgrade pnneuron"
    )


def _code_digest(source: Mapping[str, str]) -> str:
    code = json.dumps(sorted((name, digest) for name, digest in source.items() if not name.endswith(".mod")))
    return hashlib.sha256(code.encode()).hexdigest()[:8] if source else ""


def _changed_source(old: Manifest, study: Study) -> list[str]:
    """Name the parts of a user's code that differ. A mod file that only one names is a value of an axis."""

    def changed(new: Mapping[str, str]) -> list[str]:
        names = [x for x in {**new, **old.source} if not x.endswith(".mod") or (x in old.source and x in new)]
        return [name for name in names if old.source.get(name) != new.get(name)]

    return min(map(changed, study.released_source() if old.format_version == 1 else [study.source]), key=len)


def _write_manifest(folder: Path, manifest: Manifest) -> None:
    """Replace the manifest in one step, so that a reader or a kill never meets half of it."""
    stored = {"format": FORMAT, **asdict(manifest), "count": manifest.count._asdict()}
    path = folder / f"{DRAFT}-{uuid.uuid4().hex[:8]}"  # Without locks, two shards may be here at once.
    with path.open("w", encoding="utf-8") as draft:
        draft.write(json.dumps(stored, indent=1, allow_nan=False) + "\n")
        draft.flush()
        os.fsync(draft.fileno())
    path.replace(folder / MANIFEST)


def _check_same_model(folder: Path, old: Manifest, new: Manifest) -> None:
    """Refuse to mix results that do not belong together, naming what differs."""
    if "form" not in old.identity:  # Release 0.1.0 recorded only a model's numbers.
        new = replace(new, identity={name: value for name, value in new.identity.items() if name != "form"})
    # The first part that differs is the cause: another engine, say, changes the identity too.
    for before, after in zip(_fixed_parts(old), _fixed_parts(new), strict=True):
        if found := list(_differences(before, after, "")):
            listed = "; ".join(found[:3]) + (f"; and {len(found) - 3} more" if len(found) > 3 else "")
            raise InputError(f"{folder} holds a different sweep ({listed}); match it, or use a new folder")


def _fixed_parts(manifest: Manifest) -> list[Mapping[str, Any]]:
    spec = manifest.spec
    return [
        {"study": manifest.study},
        {"seed": spec.seed, **spec.settings, **{f"axis {name}": "present" for name in spec.axes}},
        # True equals 1 as a job's key, but gives another seed.
        {f"axis {name}": "true or false" for name, values in spec.axes.items() if isinstance(values[0], bool)},
        manifest.identity,
    ]


def _differences(old: Any, new: Any, name: str) -> Iterator[str]:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for key in {**old, **new}:
            path = f"{name}.{key}" if name else key
            yield from _differences(old.get(key, _ABSENT), new.get(key, _ABSENT), path)
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, (before, after) in enumerate(zip(old, new, strict=True)):
            yield from _differences(before, after, f"{name}[{index}]")
    elif old != new:
        yield f"{name} was {_shown(old)}, is now {_shown(new)}"


def _shown(value: object) -> str:
    text = "absent" if value is _ABSENT else "unset" if value is None else str(value)
    return text if len(text) <= 70 else f"{text[:67]}..."


class RecordWriter:
    """Appends JSON lines to a new file, so that no record ever follows another run's torn one."""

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
            except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
                continue  # A torn or damaged line, whose job then runs again.
            stint.cost += cost
            if earlier is None or not earlier.ok:
                stored.records[key], stored.costs[key] = record, cost


def writer_name(shard: tuple[int, int] | None) -> str:
    """Name the lock and the records of a run."""
    return "all" if shard is None else "shard-{}-of-{}".format(*shard)


@contextmanager
def claim(folder: Path, study: Study, spec: Spec, writer: str, *, allow_changed: bool = False) -> Iterator[Manifest]:
    """Make or check the folder's manifest and hold the writer's lock, which dies with this process. Yield the run's."""
    manifest = Manifest.of(study, spec)
    with ExitStack() as held:
        try:
            _stored_manifest(folder, manifest, in_use=False)  # Refuses before anything is created.
            folder.mkdir(parents=True, exist_ok=True)
            with _lock(folder, _GATE, _GATE_WAIT_S):
                rivals = _held_locks(folder)
                stored = _stored_manifest(folder, manifest, in_use=bool(rivals))
                kept = manifest
                if stored is not None:
                    if not (changed := _changed_source(stored, study)):
                        manifest = replace(manifest, code=stored.code)
                    elif not allow_changed:
                        _check_source(folder, changed, in_use=bool(rivals))
                    kept = replace(manifest, versions=stored.versions, source={**stored.mod_files, **manifest.source})
                _check_rivals(folder, writer, rivals, same_grid=stored is None or stored.spec == manifest.spec)
                if not held.enter_context(_lock(folder, f"{writer}.lock")):
                    # Each run appends to a file of its own, so two at once can only repeat work.
                    print(f"{folder} cannot be locked, so nothing keeps a second run out of it", file=sys.stderr)
                if kept != stored:
                    _write_manifest(folder, kept)
        except OSError as error:
            kind = InputError if error.errno in _BAD_PATH else WorkError
            cause = error.strerror or error
            raise kind(f"cannot write to {folder}: {cause}; mend that, or use another folder") from error
        yield manifest


def _running_writers(folder: Path) -> list[str] | None:
    """Name the runs that are writing to the folder now, or return None if its locks cannot be tested."""
    if not (folder / _LOCKS).exists():
        return []
    with suppress(TimeoutError), _lock(folder, _GATE, _STATUS_WAIT_S) as testable:
        return _held_locks(folder) if testable else None
    return None


def _stored_manifest(folder: Path, wanted: Manifest, *, in_use: bool) -> Manifest | None:
    entries = folder.iterdir() if folder.exists() else ()
    names = {path.name for path in entries if not path.name.startswith(DRAFT)} - _LITTER
    if not names:
        return None
    if not (folder / MANIFEST).exists():
        raise InputError(f"{folder} is not empty and not a sweep (it holds {min(names)}); use a new folder")
    stored = read_manifest(folder)
    if names == {MANIFEST} and not in_use:
        return None  # A run that failed before its first job must not bar the corrected command.
    _check_same_model(folder, stored, wanted)
    return stored


def _check_source(folder: Path, changed: list[str], *, in_use: bool) -> None:
    """Refuse a changed function, unless there is no result yet to mix its own with: then it is being mended."""
    if in_use or any(record.ok for record in read_records(folder, data=False).records.values()):
        raise InputError(
            f"the function's source has changed since {folder} was made (in {', '.join(changed[:5])}); use a new "
            "folder, or keep its results and go on with `allow_changed=True`"
        )


def _check_rivals(folder: Path, writer: str, rivals: list[str], *, same_grid: bool) -> None:
    """Let runs share a folder only as different shards of one division of one grid."""
    for rival in rivals:
        if rival == writer or rival.split("-")[-1] != writer.split("-")[-1]:
            which = "" if rival == "all" else f" as {rival.replace('-', ' ')}"
            raise InputError(f"another run is writing to {folder}{which}; wait for it to end, or stop it")
        if not same_grid:
            raise InputError(f"shards of another grid are running in {folder}; give every shard one spec")


def _held_locks(folder: Path) -> list[str]:
    theirs = []
    for path in sorted((folder / _LOCKS).glob("*.lock")):
        with best_effort_lock(path, patience=0) as held:
            if held is False:
                theirs.append(path.stem)
    return theirs


@contextmanager
def _lock(folder: Path, name: str, patience: float = 0) -> Iterator[bool]:
    """Hold a lock and yield True, or yield False where none can be had. One that is another's is a TimeoutError."""
    with best_effort_lock(folder / _LOCKS / name, patience=patience) as held:
        if held is False:
            raise TimeoutError(f"another process keeps {folder / _LOCKS / name} locked")
        yield bool(held)


def sweep_status(folder: PathLike) -> dict[str, Any]:
    """Count the jobs of a folder's latest grid and estimate the time left, without disturbing a run."""
    manifest = read_manifest(folder)
    path, count = Path(expanded(folder)), manifest.count
    writers = _running_writers(path)
    stored = read_records(path, data=False)
    wanted = _membership(manifest)
    keys = [key for key, record in stored.records.items() if wanted(record.job)]
    done = sum(stored.records[key].ok for key in keys)
    left = max(0, count.jobs - len(keys))
    work = max(0.0, count.seconds - sum(stored.costs[key] for key in keys))
    latest = {stint.writer: stint for stint in stored.stints if stint.writer in (writers or ())}
    pace = sum(_pace([stint]) for stint in latest.values()) or _pace(stored.stints)
    return {
        "study": manifest.study,
        **{"jobs": count.jobs, "done": done, "failed": len(keys) - done, "left": left, "skipped": count.skipped},
        "running": None if writers is None else bool(writers),
        "eta_seconds": 0.0 if not left else work / pace if pace else None,
        "wall_seconds": wall_seconds(stored.stints),
    }


def grid_records(folder: Path, *, data: bool = False) -> list[Record]:
    """Return the records of the grid that was last run in a folder."""
    wanted = _membership(read_manifest(folder))
    return [record for record in read_records(folder, data=data).records.values() if wanted(record.job)]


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

"""Who may write to a sweep folder: one whole run, or one run for each shard."""

import errno
import fcntl
import os
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from pnneuron.errors import InputError, WorkError
from pnneuron.sweeps.manifest import (
    DRAFT,
    MANIFEST,
    Manifest,
    changed_source,
    check_same_model,
    read_manifest,
    write_manifest,
)
from pnneuron.sweeps.records import read_records

_LOCKS = ".locks"
# What a run killed before its manifest, or a file browser, leaves in an otherwise empty folder.
_LITTER = {_LOCKS, ".DS_Store", ".ipynb_checkpoints"}
_GATE_WAIT_S, _STATUS_WAIT_S = 30, 3
_BAD_PATH = {errno.EACCES, errno.EEXIST, errno.ENAMETOOLONG, errno.ENOENT, errno.ENOTDIR, errno.EROFS}


def writer_name(shard: tuple[int, int] | None) -> str:
    """Name the lock and the records of a run."""
    return "all" if shard is None else "shard-{}-of-{}".format(*shard)


@contextmanager
def claim(folder: Path, manifest: Manifest, writer: str, *, allow_changed: bool = False) -> Iterator[None]:
    """Make or check the folder's manifest and hold the writer's lock, which dies with this process."""
    with ExitStack() as held:
        try:
            _stored_manifest(folder, manifest, in_use=False)  # Refuses before anything is created.
            folder.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError):
                (folder / _LOCKS).mkdir()
            with _gate(folder, _GATE_WAIT_S):
                rivals = _held_locks(folder)
                stored = _stored_manifest(folder, manifest, in_use=bool(rivals))
                if stored is not None:
                    if not allow_changed:
                        _check_source(folder, stored, manifest, in_use=bool(rivals))
                    files = {name: digest for name, digest in stored.source.items() if name.endswith(".mod")}
                    manifest = replace(manifest, versions=stored.versions, source={**files, **manifest.source})
                _check_rivals(folder, writer, rivals, same_grid=stored is None or stored.spec == manifest.spec)
                if not held.enter_context(_lock(folder / _LOCKS / f"{writer}.lock")):
                    # Each run appends to a file of its own, so two at once can only repeat work.
                    print(f"{folder} cannot be locked, so nothing keeps a second run out of it", file=sys.stderr)
                if manifest != stored:
                    write_manifest(folder, manifest)
        except OSError as error:
            kind = InputError if error.errno in _BAD_PATH else WorkError
            cause = error.strerror or error
            raise kind(f"cannot write to {folder}: {cause}; mend that, or use another folder") from error
        yield


def running_writers(folder: Path) -> list[str] | None:
    """Name the runs that are writing to the folder now, or return None if its locks cannot be tested."""
    if not (folder / _LOCKS).exists():
        return []
    with suppress(TimeoutError), _gate(folder, _STATUS_WAIT_S) as testable:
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
    check_same_model(folder, stored, wanted)
    return stored


def _check_source(folder: Path, old: Manifest, new: Manifest, *, in_use: bool) -> None:
    """Refuse a changed function, unless there is no result yet to mix its own with: then it is being mended."""
    changed = changed_source(old, new)
    if changed and (in_use or any(record.ok for record in read_records(folder, data=False).records.values())):
        raise InputError(
            f"the function's source has changed since {folder} was made (in {', '.join(changed[:5])}); use a new "
            "folder, or keep its results and go on with --allow-changed (allow_changed=True)"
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
    held = []
    for path in sorted((folder / _LOCKS).glob("*.lock")):
        try:
            with _lock(path):
                pass
        except TimeoutError:
            held.append(path.stem)
    return held


def _gate(folder: Path, patience: float) -> AbstractContextManager[bool]:
    """Testing a lock takes it for a moment; behind this gate nobody mistakes that for a run."""
    return _lock(folder / _LOCKS / "gate", patience)


@contextmanager
def _lock(path: Path, patience: float = 0) -> Iterator[bool]:
    """Hold a lock and yield True, or yield False where none can be had. One that is held is a TimeoutError.

    Not filelock, which waits on a filesystem without locks, or makes one that outlives a killed run.
    """
    deadline = time.monotonic() + patience
    with ExitStack() as opened:
        try:
            # Another user's lock file can still be locked through reading.
            theirs = path.exists() and not os.access(path, os.W_OK)
            descriptor = os.open(path, os.O_RDONLY if theirs else os.O_RDWR | os.O_CREAT, 0o666)
            opened.callback(os.close, descriptor)
            while (busy := _is_busy(descriptor)) and time.monotonic() < deadline:
                time.sleep(0.02)
        except OSError:
            busy = None
        if busy:
            raise TimeoutError(f"another process keeps {path} locked")
        yield busy is not None


def _is_busy(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False

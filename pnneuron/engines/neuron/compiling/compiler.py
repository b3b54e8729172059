"""Compile NMODL with nrnivmodl. The per-user cache spares the work, and a run goes on without it."""

import hashlib
import logging
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pnneuron.cache import best_effort_lock
from pnneuron.engines.neuron.compiling.toolchain import nrnivmodl
from pnneuron.errors import WorkError
from pnneuron.paths import cache_dir


class CompileError(WorkError):
    """nrnivmodl ran and failed. `log` is all that it printed."""

    log = ""


def libraries(texts: Mapping[str, str], neuron_build: str) -> Generator[Path, None, None]:
    """Yield shared libraries of the NMODL `texts` until one loads: the cache's, then a fresh one in two places."""
    key = _digest(repr((neuron_build, sys.platform, platform.machine(), platform.libc_ver(), sorted(texts.items()))))
    stem = cache_dir() / "mechanisms" / f"libnrnmech-{key}"
    with ExitStack() as folder:
        fresh: list[Path] = []
        if not (cached := _intact(stem)):
            with best_effort_lock(stem.with_suffix(".lock"), until=lambda: _intact(stem)):
                if not (cached := _intact(stem)):
                    fresh = _make(texts, stem, folder)
        if cached:
            yield cached
            fresh = _make(texts, stem, folder)
            with suppress(OSError):
                cached.unlink()
        yield from fresh


def _digest(data: str | bytes) -> str:
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()[:20]


def _intact(stem: Path) -> Path | None:
    """Return a cached library whose contents match the digest in its name. Loading a cut one can kill Python."""
    with suppress(OSError):
        for library in sorted(stem.parent.glob(f"{stem.name}-*.so")):
            with suppress(OSError):
                if library.stem.endswith(_digest(library.read_bytes())):
                    return library
                library.unlink()
    return None


def _make(texts: Mapping[str, str], stem: Path, folder: ExitStack) -> list[Path]:
    """Compile in a scratch folder that lasts as long as `folder`. Return the cache's copy, if any, and the build."""
    try:
        scratch = folder.enter_context(scratch_folder())
        built = _compile(texts, scratch)
    except CompileError:
        raise
    except (WorkError, OSError) as error:
        raise WorkError(f"{error} (the cache, {stem.parent}, holds no usable build)") from error
    partial = stem.with_suffix(f".{scratch.name}")
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(built, partial)
        return [partial.replace(f"{stem}-{_digest(built.read_bytes())}.so"), built]
    except OSError as error:
        logging.getLogger("pnneuron").warning(
            f"The compiled mechanisms cannot be kept in {stem.parent} ({error.strerror or error}), so each process "
            "compiles them again; set PNNEURON_CACHE to a folder you can write to."
        )
        with suppress(OSError):
            partial.unlink()
        return [built]


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Make a temporary folder whose path make can handle."""
    places = ["/tmp", "/var/tmp", str(cache_dir())]
    with suppress(OSError):
        places.insert(0, tempfile.gettempdir())
    for place in dict.fromkeys(filter(re.compile(r"[\w/.+-]+").fullmatch, places)):
        try:
            folder = tempfile.TemporaryDirectory(prefix="pnneuron-", dir=place, ignore_cleanup_errors=True)
        except OSError:
            continue
        with folder as path:
            yield Path(path)
        return
    raise WorkError("there is nowhere to compile; set TMPDIR to a folder you can write to, with no space in its path")


def _compile(texts: Mapping[str, str], scratch: Path) -> Path:
    script, environment = nrnivmodl(scratch)
    for name, text in texts.items():
        (scratch / f"{name}.mod").write_text(text, encoding="utf-8")
    done = subprocess.run(
        [script], cwd=scratch, env=environment, stdin=subprocess.DEVNULL, capture_output=True, check=False
    )
    built = [*scratch.glob("*/libnrnmech.so"), *scratch.glob("*/libnrnmech.dylib")]
    if built and not done.returncode:
        return built[0]
    log = re.sub(r"\x1b\[[\d;]*[mK]", "", (done.stdout + done.stderr).decode(errors="replace"))
    cause = next((line for line in log.splitlines() if re.search(r"(?i)\berror\b", line)), f"exit {done.returncode}")
    message = f"nrnivmodl failed in {scratch.parent} ({cause.strip()})"
    with suppress(OSError):
        kept = cache_dir() / "mechanisms" / "failed-build.log"
        kept.write_text(log, encoding="utf-8")
        message += f"; its whole output is in {kept}"
    error = CompileError(message)
    error.log = log
    raise error

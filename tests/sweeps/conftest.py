import json
import runpy
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

TOY = Path(__file__).with_name("toy.py")
HANG_GUARD_S = 120
# Loaded outside sys.modules, so that its functions reach workers by value, as a notebook's do.
_toy = runpy.run_path(str(TOY))


class Toy:
    """Runs the toy study in this process or in others, and watches its jobs."""

    rows = staticmethod(_toy["rows"])

    def __init__(self, folder):
        self.control, self.out = folder / "control", folder / "out dir"
        self.control.mkdir()
        self.processes = []

    def sweep(self, **changes):
        return _toy["sweep"](self.control, **changes)

    def run(self, sweep=None, out=None, **options):
        if not {"executor", "scheduler"} & set(options):
            options.setdefault("workers", 1)
        return _toy["finish"](sweep or self.sweep(), out or self.out, **options)

    def expected(self, **changes):
        """The rows of an undisturbed run on one worker."""
        control = self.control.with_name("calm")
        control.mkdir(exist_ok=True)
        return self.rows(self.run(_toy["sweep"](control, **changes), control / "out"))

    def spawn(self, command, **popen):
        self.processes.append(subprocess.Popen(command, stdin=subprocess.DEVNULL, text=True, **popen))
        return self.processes[-1]

    def start(self, sweep=None, launcher=(sys.executable,), **options):
        arguments = [TOY, self.control, self.out, json.dumps({"sweep": sweep or {}, **options})]
        return self.spawn([*launcher, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    @staticmethod
    def finish(process):
        out, err = process.communicate(timeout=HANG_GUARD_S)
        return process.returncode, out, err

    def set(self, *faults):
        for fault in faults:
            (self.control / fault).touch()

    def clear(self, *faults):
        for fault in faults:
            (self.control / fault).unlink()

    def started(self):
        """The x, replicate and process id of each job begun."""
        log = self.control / "started"
        lines = log.read_text().split("\n")[:-1] if log.exists() else []
        return [tuple(map(int, line.split())) for line in lines]

    def pid_of(self, x):
        self.wait(lambda: any(start[0] == x for start in self.started()))
        return next(pid for started, _, pid in self.started() if started == x)

    @staticmethod
    def wait(condition):
        deadline = time.monotonic() + HANG_GUARD_S
        while not condition():
            assert time.monotonic() < deadline, "waited in vain"
            time.sleep(0.01)

    @staticmethod
    def alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    @staticmethod
    def family(process):
        return psutil.Process(process.pid).children(recursive=True)

    def close(self):
        for process in self.processes:
            if process.poll() is None:
                for member in [*self.family(process), process]:
                    with suppress(psutil.NoSuchProcess):
                        member.kill()
            with process:
                pass


@pytest.fixture
def unrendered(monkeypatch, request):
    """Most of a small sweep's time goes into drawing its figures."""
    if "figure" not in request.node.name:
        monkeypatch.setattr("pnneuron.sweeps.outcomes._MAX_FIGURES", 0)


@pytest.fixture
def toy(tmp_path):
    toy = Toy(tmp_path)
    yield toy
    toy.close()

"""Each release, beside the working tree."""

import io
import os
import subprocess
import sys
import tarfile
from contextlib import suppress
from pathlib import Path

import pytest

RELEASES = {"0.1.0": "00d0b66", "0.2.0": "76a0ce8"}
ROOT = Path(__file__).parents[2]


class Release:
    def __init__(self, version, folder):
        self.version, self.folder = version, folder

    def python(self, *arguments, cwd):
        """Run Python with this release in place of the working tree, and return what it prints."""
        environment = os.environ | {"PYTHONPATH": str(self.folder)}
        done = subprocess.run([sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    commit, unpacked = RELEASES[request.param], tmp_path_factory.mktemp("release")
    try:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this needs a git clone that holds commit {commit}")
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(unpacked, **({"filter": "data"} if hasattr(tarfile, "data_filter") else {}))
    # A release compiles its kernel once for each place, so the workers of one run share the first copy.
    folder = unpacked.parents[1 if "PYTEST_XDIST_WORKER" in os.environ else 0] / commit
    with suppress(OSError):
        unpacked.rename(folder)
    found = Release(request.param, folder)
    assert found.python("-m", "pnneuron", "--version", cwd=folder.parent).split() == ["pnneuron", request.param]
    return found

import errno
import fcntl
import os
import shutil
import signal
import subprocess
import sys
import time

import pytest

import pnneuron as pn
from pnneuron import cache
from pnneuron.engines.neuron.compiling import compiler
from pnneuron.model.nmodl import fingerprint
from pnneuron.paths import sources

LEAK = (sources("mod") / "pn_leak.mod").read_text()
LOAD = f"""
from neuron import h
from pnneuron.engines.neuron.compiling.loading import load_sources
load_sources(h, {{"pn_leak": {LEAK!r}}})
print(h.Section().insert("pn_leak")(0.5).pn_leak.e)
"""
RUN = """
import pnneuron as pn
pn.load_mechanisms()
try:
    print(len(pn.simulate(pn.Network([pn.shifman_cell()], threshold=-58, duration=10)).spikes[0]))
finally:
    pn.load_mechanisms()
"""


def first_library(text=LEAK, build="9"):
    """Return the path and contents of the library that would be loaded."""
    candidates = compiler.libraries({"pn_leak": text}, build)
    library = next(candidates)
    return library, library.read_bytes()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache."""
    monkeypatch.setenv("PNNEURON_CACHE", str(tmp_path / "my cache"))
    return tmp_path / "my cache" / "mechanisms"


@pytest.fixture
def builds(monkeypatch):
    """Stand in for nrnivmodl, and list what it was asked for."""
    asked = []

    def build(texts, scratch):
        asked.append(texts)
        (scratch / "libnrnmech.so").write_text(f"build {len(asked)}")
        return scratch / "libnrnmech.so"

    monkeypatch.setattr(compiler, "_compile", build)
    return asked


def start(**options):
    return subprocess.Popen([sys.executable, "-c", LOAD], stdout=subprocess.PIPE, text=True, **options)


def test_processes_share_one_build_after_the_first_compiler_is_killed(folder, tmp_path, monkeypatch):
    (tmp_path / "my temp").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "my temp"))
    with compiler.scratch_folder() as plain:
        stuck = plain / "stuck"
        stuck.write_text(f"#!/bin/sh\ntouch {plain}/compiling\nsleep 600\n")
        stuck.chmod(0o755)
        victim = start(env=os.environ | {"CXX": str(stuck), "CC": str(stuck)}, start_new_session=True)
        while not (plain / "compiling").exists():
            assert victim.poll() is None
            time.sleep(0.05)
    others = [start() for _ in range(4)]
    os.killpg(victim.pid, signal.SIGKILL)
    victim.communicate()
    assert {process.communicate()[0].split()[-1] for process in others} == {"-54.3"}
    assert len(list(folder.glob("*.so"))) == 1


def test_the_cache_is_keyed_on_sources_and_on_neurons_build(folder, builds):
    found = [first_library(*key)[1] for key in [(LEAK, "9"), (LEAK, "9"), (LEAK, "10"), (LEAK + ": more", "9")]]
    assert found == [b"build 1", b"build 1", b"build 2", b"build 3"]


def test_a_cache_that_cannot_be_written_is_named_and_done_without(builds, monkeypatch, caplog):
    monkeypatch.setenv("PNNEURON_CACHE", f"{__file__}/cache")
    assert first_library()[1] == b"build 1"
    assert __file__ in caplog.text and "set PNNEURON_CACHE" in caplog.text


def test_a_full_cache_keeps_no_part_of_a_library(folder, builds, monkeypatch):
    def fill(_, target):
        target.write_text("bui")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(shutil, "copy", fill)
    assert first_library()[1] == b"build 1"
    assert [file.suffix for file in folder.iterdir()] == [".lock"]


def test_a_lock_that_never_comes_or_cannot_be_taken_stops_nothing(folder, builds, monkeypatch):
    monkeypatch.setattr(cache, "PATIENCE_S", 0.1)
    first_library()[0].unlink()
    with cache.best_effort_lock(next(folder.glob("*.lock"))) as held:
        assert held and first_library()[1] == b"build 2"
    monkeypatch.setattr(fcntl, "flock", lambda *_: os.close(-1))
    assert first_library(build="10")[1] == b"build 3"


def test_a_cut_or_unloadable_library_is_replaced(folder, python):
    python(LOAD)
    (library,) = folder.glob("*.so")
    library.write_bytes(library.read_bytes()[:5000])
    assert python(LOAD).split()[-1] == "-54.3"
    (library,) = folder.glob("*.so")
    library.unlink()
    foreign = library.with_name(f"{library.name.rsplit('-', 1)[0]}-{compiler._digest('another system')}.so")
    foreign.write_text("another system")
    assert python(LOAD).split()[-1] == "-54.3"
    assert not foreign.exists() and len(list(folder.glob("*.so"))) == 1


def test_a_missing_compiler_or_make_is_named_with_the_cache(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(pn.WorkError, match=r"CXX=no-such-compiler was not found.*apt install g\+\+.*my cache"):
        first_library()
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(pn.WorkError, match="needs make"):
        first_library()


@pytest.mark.parametrize(
    ("built_with", "chosen", "used"), [("/bin/sh", None, None), ("/bin/sh", "cat", "cat"), ("/gone/c++", None, "++")]
)
def test_the_compiler_that_neuron_was_built_with_is_kept(built_with, chosen, used, tmp_path, monkeypatch):
    """As in a conda or cluster installation, which has no wheel's folder."""
    (tmp_path / "nrnivmodl").touch(0o755)
    (tmp_path / "nrnmech_makefile").write_text(f"ifeq ($(origin CXX), default)\n    CXX = {built_with}\nendif\n")
    monkeypatch.setattr(compiler, "_package", lambda: tmp_path)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("CXX", chosen) if chosen else monkeypatch.delenv("CXX", raising=False)
    script, environment = compiler.nrnivmodl(tmp_path)
    assert script == tmp_path / "nrnivmodl" and "CC" not in environment
    assert environment["CXX"].endswith(used) if used else "CXX" not in environment


def test_a_folder_that_holds_our_mechanisms_needs_no_compiler(compiled, python, folder):
    assert python(RUN, cwd=compiled, CXX="no-such-compiler").split()[-1] == "4"


def released(name):
    done = subprocess.run(["git", "show", f"00d0b66:mod/{name}.mod"], cwd=sources("mod"), capture_output=True)
    if done.returncode:
        pytest.skip("this needs a git clone that holds release 0.1.0")
    return done.stdout.decode()


def test_a_users_own_mechanisms_and_some_of_the_released_ones_are_kept(tmp_path, tool, python):
    (tmp_path / "pn_hh_k.mod").write_text(released("pn_hh_k") + ": copied from pnneuron\n", newline="\r\n")
    (tmp_path / "mine.mod").write_text(LEAK.replace("pn_leak", "mine"))
    tool(tmp_path, "nrnivmodl")
    # One missing file shows as much as all of them, in a tenth of the time.
    code = """
from pnneuron.engines.neuron.compiling import loading
shipped = loading.mechanism_sources()
loading.mechanism_sources = lambda: {name: shipped[name] for name in ("pn_hh_k.mod", "pn_leak.mod")}
h = loading.load_mechanisms()
section = h.Section().insert("mine").insert("pn_hh_k").insert("pn_leak")
print(len(list(section(0.5))), "copied from" in loading.loaded_sources(h)["pn_hh_k"])
"""
    assert python(code).split()[-2:] == ["3", "True"]


def test_an_altered_copy_of_ours_is_refused(tmp_path, tool, python):
    (tmp_path / "pn_leak.mod").write_text(LEAK.replace("i = gmax", "i = 2*gmax"))
    tool(tmp_path, "nrnivmodl")
    out = python("import pnneuron as pn\ntry: pn.load_mechanisms()\nexcept pn.WorkError as error: print(error)")
    assert "pn_leak that differs" in out


def test_a_fingerprint_ignores_comments_but_no_code():
    plain = fingerprint("a = 1\nVERBATIM x ? y : z; ENDVERBATIM")
    assert fingerprint("TITLE t\nCOMMENT b = 2\nENDCOMMENT a=1 : one\r\nVERBATIM x ? y : z; ENDVERBATIM") == plain
    assert fingerprint("a = 1\nVERBATIM x ? y : w; ENDVERBATIM") != plain

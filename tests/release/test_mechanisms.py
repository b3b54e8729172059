"""Folders that were compiled from a release's NMODL, its hoc, and its ways to the rates keep serving."""

import json
import shutil
import subprocess

import numpy as np
import pytest

import pnneuron as pn
from pnneuron.engines.neuron.compiling import compiler
from pnneuron.engines.neuron.compiling.shipped import RELEASED
from pnneuron.model.nmodl import fingerprint
from pnneuron.paths import sources

NETWORK = "pn.ilies_network(3, 2, 2, 1, duration=10)"
RATES = """
from neuron import h
import pnneuron as pn

assert pn.load_mechanisms() is h
h.celsius = 16.3
def show(*values):
    print("rates", *values)
"""
AS_GLOBALS = """
for call in ("exact", "lookup"):
    getattr(h, call + "_pn_hh_na")(-47.5), getattr(h, call + "_pn_hh_k")(-47.5)
    show(h.minf_pn_hh_na, h.mtau_pn_hh_na, h.hinf_pn_hh_na, h.htau_pn_hh_na, h.ninf_pn_hh_k, h.ntau_pn_hh_k)
soma = h.Section().insert("pn_hh_k")
show(h.ninf_pn_hh_k)
h.finitialize(-30)
show(h.ninf_pn_hh_k)
h.exact_pn_hh_k(-55)
show(h.ninf_pn_hh_k)
"""
IN_SEGMENTS = """
soma, axon = (h.Section(name=name).insert("pn_hh_na") for name in ("soma", "axon"))
axon.nseg = 3
h.setdata_pn_hh_na(0.5, sec=soma), h.exact_pn_hh_na(-47.5)
h.setdata_pn_hh_na(axon(0.9)), h.lookup_pn_hh_na(-20.5)
show(*(x for at in (soma(0.5), *axon) for x in (at.minf_pn_hh_na, at.pn_hh_na.htau)))
del soma, axon
show(len(list(h.allsec())))
h("create dend")
h("dend { insert pn_hh_na  setdata_pn_hh_na(0.5)  exact_pn_hh_na(-33)  found = minf_pn_hh_na }")
h.exact_pn_hh_na(-10)
show(h.found, h.dend(0.5).minf_pn_hh_na)
"""


def run(folder, name, *arguments):
    with compiler.scratch_folder() as links:
        program, environment = compiler.nrnivmodl(links) if name == "nrnivmodl" else compiler.program(name, links)
        done = subprocess.run(
            [program, *arguments], cwd=folder, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def numbers(printed, mark):
    return [float(x) for line in printed.splitlines() if line.startswith(mark) for x in line.split()[1:]]


@pytest.fixture(scope="module")
def project(release):
    """A folder in which a user has compiled the release's mod/."""
    with compiler.scratch_folder() as folder:
        shutil.copytree(release.folder / "mod", folder / "mod")
        run(folder, "nrnivmodl", "mod")
        yield folder


def test_every_file_of_the_release_is_known_by_its_fingerprint(release, tmp_path):
    release.python("-m", "pnneuron", "mechanisms", "--copy", "copied", cwd=tmp_path)
    files = list((tmp_path / "copied").glob("*.mod"))
    assert {file.stem for file in files} >= RELEASED[release.version].keys()
    for file in files:
        assert fingerprint(file.read_text()) in [known.get(file.stem) for known in RELEASED.values()], file.name


def test_a_folder_compiled_from_the_release_runs_without_a_compiler(project, python, tmp_path):
    code = f"import pnneuron as pn; print(pn.simulate({NETWORK}, dt=0.005).spikes[-1].tolist())"
    spikes = json.loads(python(code, project, CXX="no-such-compiler", PNNEURON_CACHE=str(tmp_path)).splitlines()[-1])
    assert len(spikes) > 5 and spikes == pytest.approx(pn.simulate(eval(NETWORK), dt=0.005).spikes[-1])


def test_the_releases_hoc_and_todays_give_the_same_frequencies_on_its_mechanisms(release, project):
    printed = []
    for templates in (release.folder / "hoc", sources("hoc")):
        shutil.copytree(templates, project / "hoc", dirs_exist_ok=True)
        lines = run(project, "nrniv", "-nopython", "hoc/demo.hoc").splitlines()
        printed.append([float(line.split()[-2]) for line in lines if line.endswith(" Hz")])
    assert len(printed[0]) == 5 and min(printed[0]) > 300 and printed[1] == pytest.approx(printed[0], abs=0.02)


def test_the_releases_hoc_templates_run_on_todays_mechanisms(release, python, tmp_path):
    code = f"""
        import pnneuron as pn
        h = pn.load_mechanisms()
        h.chdir({str(release.folder)!r})
        h.load_file("hoc/demo.hoc")
    """
    printed = [float(line.split()[-2]) for line in python(code).splitlines() if line.endswith(" Hz")]
    expected = pn.firing_summary(pn.simulate(pn.Network([pn.ilies.PACEMAKER], v_init=-60)))["frequency_hz"][0]
    assert len(printed) == 5 and printed[0] == pytest.approx(expected, abs=0.15)


def test_the_releases_way_to_the_rates_gives_its_numbers(release, project, python, monkeypatch):
    code = RATES + (AS_GLOBALS if release.version == "0.1.0" else IN_SEGMENTS)
    today = numbers(python(code), "rates")
    monkeypatch.setenv("CXX", "no-such-compiler")
    theirs = numbers(release.python("-c", code, cwd=project), "rates")
    assert len(theirs) > 10 and np.count_nonzero(theirs) > 5
    assert today == pytest.approx(theirs, rel=1e-12)
    assert numbers(python(code, project), "rates") == pytest.approx(theirs, rel=1e-12)

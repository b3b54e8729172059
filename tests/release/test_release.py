"""Programs written against a release keep working, and what it stored opens whole."""

import json
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.model.network import as_lone_cell

SURFACE = Path(__file__).with_name("surface.py")
MODELS = """
import pnneuron as pn

slow = pn.Channel("slow", 0.002, -80, [pn.TableGate("w", 1, -80, 0, [0, 0.3, 1], [5, 8, 3])])
cell = pn.Cell("mine", [pn.Section("soma", 30, 30, [*pn.hh_channels(), slow], 90, 1.1, 0.6), pn.Section("axon", 9, 2)])
cells = [pn.ilies.PACEMAKER, pn.lucas.RELAY, pn.shifman_cell("ii"), cell]
junctions = [pn.ilies.JUNCTION, pn.Junction("one-way", 2)]
synapses = [pn.Synapse(3, 1.5, 20, 1, -10, pn.Site("axon", 1))]
network = pn.Network(cells, [(0, 1), (2, 3)], junctions, list("abab"), synapses, 25, 12, -61, (), [-10, 0, -58, 0])
"""
EXPERIMENT = """
pool = pn.Mechanism("shunt.mod", {"g": 1e-4}, source="NEURON { SUFFIX shunt RANGE g } PARAMETER { g = 1 }")
forked = pn.Cell("forked", [*cell.sections, pn.Section("dend", 20, 1, parent=pn.Site("soma", 0), mechanisms=[pool])])
stimuli = [
    pn.CurrentClamp(0, pn.Waveform.sine(1, 5, 500, 0.1)),
    pn.VoltageClamp(1, pn.Waveform.step(2, 4, -60, baseline=-70), 0.1),
    pn.Schedule("na.g_max", pn.Waveform([0, 20], [1, 0.9]), [0, 3], relative=True),
    pn.CurrentNoise(0.01, cells=[2], shared=0.5),
    pn.ChannelNoise({"na": 20}, [0]),
]
driven = network.replace(stimuli=stimuli, seed=3, names=list("wxyz"))
"""
STORE_EXPERIMENT = """
import numpy as np

result = pn.simulate(driven, "fast", probes=[pn.Probe(0, "clamp.i"), pn.Probe(2, "noise.i"), pn.Probe(3, "synapse.i")])
pn.save(forked, "forked.json"), pn.save(result, "driven.npz"), np.save("signals.npy", result.signals)
"""
STORE = """
import numpy as np

result = pn.simulate(network, "fast", record=[0, 3], keep_state=True)
for name, item in (("cell.json", cell), ("network.json", network), ("result.npz", result)):
    pn.save(item, name)
pn.save(result.continuation(), "continued.json")
np.savez("arrays.npz", *result.spikes, time=result.time, traces=result.traces)
"""
SWEEPS = {
    "grid": ("grid --np 3,4 --nr 2 --npp 1 --npr 1 --replicates 2 --duration 30", "network_frequency"),
    "chirp": ("chirp sweep --pp 0.15 --gc 15 --replicates 2 --phases 2", "frequency_hz"),
    "sync": ("sync sweep --kind directed-fixed --k 4 --q 0.5,1 --n 12 --replicates 2 --starts 2", "t_sync_ms"),
    "precision": ("precision sweep --np 8,12 --nr 2 --npp 7 --npr 2 --replicates 2 --cycles 40", "frequency_hz"),
    "function": ("sweep jobs.py:job spec.toml --replicates 2", "y"),
}
SINCE_SECOND_RELEASE = ("precision", "function")
JOBS = """
import dataclasses
import types

import numpy as np

import pnneuron as pn

CELL, WEIGHTS, SETTINGS = pn.ilies.PACEMAKER, np.arange(3), {"offset": 1}
CONFIG = types.SimpleNamespace(scale=2)
NETWORKS = pn.ilies_network(4, 2, 2, 1, seed=3), pn.lucas_network(0.15, 15, seed=2)


@dataclasses.dataclass
class Shape:
    width: float = 1.0


def helper(g, shape=Shape(2.0)):
    return g * shape.width * CONFIG.scale + WEIGHTS.sum() + SETTINGS["offset"] + CELL.sections[0].length


def job(seed, g):
    return {"y": helper(g) + len(NETWORKS[0]) + np.random.default_rng(seed).normal()}
"""


@pytest.fixture(scope="module")
def surfaces(release, tmp_path_factory):
    old = json.loads(release.python(SURFACE, cwd=tmp_path_factory.mktemp("surface")))
    today = runpy.run_path(str(SURFACE))
    return old, {"signatures": today["signatures"](), "flags": today["flags"](today["build_parser"]())}


def test_every_released_call_still_binds_the_same_way(surfaces):
    old, new = (surface["signatures"] for surface in surfaces)
    assert len(old) > 100
    assert not old.keys() - new.keys()
    for name, before in old.items():
        if before is None:
            continue
        after = {p["name"]: p | {"position": i} for i, p in enumerate(new[name])}
        open_ended = any(p["kind"] == "VAR_KEYWORD" for p in after.values())
        for position, p in enumerate(before):
            if p["kind"] == "VAR_KEYWORD" or (p["kind"] == "KEYWORD_ONLY" and p["name"] not in after):
                assert open_ended, (name, p)
                continue
            now = after.pop(p["name"])
            if name in ("bifurcation", "run_block") and p["name"] == "temperature" and now["default"] == "None":
                # These took only a Cell. None stands for a Network's own temperature, and for this with a Cell.
                now["default"] = repr(as_lone_cell(pn.shifman_cell(), name).temperature)
            assert p["required"] or (not now["required"] and now["default"] == p["default"]), (name, p)
            assert p["kind"] == "KEYWORD_ONLY" or (now["kind"], now["position"]) == (p["kind"], position), (name, p)
        assert not any(p["required"] for p in after.values()), name


def test_every_released_flag_is_still_taken(surfaces):
    old, new = (surface["flags"] for surface in surfaces)
    assert len(old) > 200
    assert not old.keys() - new.keys()
    commands = {flag.rpartition(" ")[0] for flag in old}
    assert not [x for x in new.keys() - old.keys() if new[x]["required"] and x.rpartition(" ")[0] in commands]
    for flag, before in old.items():
        after = new[flag]
        assert after["required"] <= before["required"], flag
        assert after["nargs"] in (before["nargs"], "?", "+", "*"), flag
        assert after["choices"] is None or set(after["choices"]) >= set(before["choices"]), flag


def test_released_networks_cells_and_results_open_whole(release, tmp_path):
    release.python("-c", MODELS + STORE, cwd=tmp_path)
    today = {}
    exec(MODELS, today)
    assert pn.load(tmp_path / "cell.json") == today["cell"]
    assert pn.load(tmp_path / "network.json") == today["network"]
    result, arrays = pn.load(tmp_path / "result.npz"), np.load(tmp_path / "arrays.npz")
    assert (result.network, result.recorded, result.duration) == (today["network"], (0, 3), 12)
    assert result.settings["pnneuron"] == release.version
    assert result.continuation() == pn.load(tmp_path / "continued.json")
    np.testing.assert_array_equal(result.time, arrays["time"])
    np.testing.assert_array_equal(result.traces, arrays["traces"])
    again = pn.simulate(result.network, "fast")
    assert len(result.spikes[0]) > 5
    for i, train in enumerate(result.spikes):
        np.testing.assert_array_equal(train, arrays[f"arr_{i}"])
        np.testing.assert_allclose(again.spikes[i], train, atol=2e-3)


def test_released_experiments_open_whole_and_run_again(release, tmp_path):
    if release.version == "0.1.0":
        pytest.skip("it had no stimuli or probes")
    release.python("-W", "ignore", "-c", MODELS + EXPERIMENT + STORE_EXPERIMENT, cwd=tmp_path)
    today = {}
    exec(MODELS + EXPERIMENT, today)
    assert pn.load(tmp_path / "forked.json") == today["forked"]
    result = pn.load(tmp_path / "driven.npz")
    assert result.network == today["driven"] and result.network.names == tuple("wxyz")
    np.testing.assert_array_equal(result.signals, np.load(tmp_path / "signals.npy"))
    again = pn.simulate(result.network, "fast", probes=result.probes)
    np.testing.assert_allclose(again.signals, result.signals, atol=2e-3)


@pytest.mark.parametrize("study", SWEEPS)
def test_a_half_finished_sweep_of_the_release_resumes(release, study, cli, tmp_path):
    line, outcome = SWEEPS[study]
    if release.version == "0.1.0" and study in SINCE_SECOND_RELEASE:
        pytest.skip("it had no such sweep")
    (tmp_path / "jobs.py").write_text(JOBS)
    (tmp_path / "spec.toml").write_text("[axes]\ng = [1, 2, 3]\n")
    line += " --workers 1" if study == "function" else " --engine fast --workers 1"
    half = json.loads(
        release.python("-m", "pnneuron", *shlex.split(f"{line} --out ours --shard 1/2 --json"), cwd=tmp_path)
    )
    assert half["ran"] and half["left"]
    shutil.copytree(tmp_path / "ours", tmp_path / "theirs")
    release.python("-m", "pnneuron", *shlex.split(f"{line} --out theirs"), cwd=tmp_path)
    stored = {file: file.read_bytes() for file in (tmp_path / "ours").glob("records/*")}

    summary = cli(f"{line} --out ours")
    assert (summary["ran"], summary["left"], summary["failed"]) == (half["left"], 0, 0)
    assert stored and all(file.read_bytes() == data for file, data in stored.items())
    ours, theirs = (pd.read_csv(tmp_path / name / "results.csv") for name in ("ours", "theirs"))
    assert [name for name in ours if name in theirs] == list(theirs)
    assert ours["seed"].tolist() == theirs["seed"].tolist()
    records = [json.loads(row) for data in stored.values() for row in data.splitlines()]
    kept = theirs["seed"].isin([record["job"]["seed"] for record in records if "job" in record])
    assert kept.any() and not kept.all()
    pd.testing.assert_frame_equal(ours.loc[kept, list(theirs)], theirs[kept], check_exact=True, check_dtype=False)
    np.testing.assert_allclose(ours[outcome], theirs[outcome], rtol=0.01)

import shutil
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.engines import Solver
from pnneuron.engines.neuron.compiling.compiler import scratch_folder
from pnneuron.engines.neuron.hoc import export_files
from pnneuron.model import ilies, lucas
from pnneuron.paths import sources

CELLS = {"PnPacemaker": ilies.PACEMAKER, "PnRelay": ilies.RELAY, "PnShifman": pn.shifman_cell()}


def described(section):
    found = section.psection()
    kept = {name: found[name] for name in ("nseg", "Ra", "cm", "density_mechs")}
    return kept | {"size": (section.L, section.diam), "joined_at": section.parentseg() and section.parentseg().x}


def test_the_templates_hold_the_builders_parameters():
    h = pn.load_mechanisms()
    for name in ("cells.hoc", "junction.hoc"):
        h.load_file(str(sources("hoc") / name))
    made = [getattr(h, template)() for template in CELLS]
    h.pn_connect(made[0], made[1])
    with pn.build(pn.Network(list(CELLS.values()), [(0, 1)], [ilies.JUNCTION])) as live:
        h.finitialize(-60)
        for cell, sections in zip(made, live.sections, strict=True):
            for name, section in sections.items():
                theirs, ours = described(getattr(cell, name)), described(section)
                for mechanism, values in ours.pop("density_mechs").items():
                    for key, x in values.items():
                        # NMODL keeps six digits of a default.
                        assert theirs["density_mechs"][mechanism][key] == pytest.approx(x, rel=1e-4), key
                assert len(theirs.pop("density_mechs")) == len(section.psection()["density_mechs"])
                assert theirs == ours
        halves = [
            [(x.kind, x.side, x.gmax, x.gmin, x.slope, x.get_segment().x) for x in pair]
            for pair in (h.pn_halves, live.junctions[0])
        ]
        assert halves[0] == halves[1]
    h.pn_halves.remove_all()


def test_the_demonstration_runs_under_nrniv_at_the_builders_frequencies(compiled, tool):
    shutil.copytree(sources("hoc"), compiled / "hoc", dirs_exist_ok=True)
    printed = [
        line.split()[-2] for line in tool(compiled, "nrniv", "hoc/demo.hoc").splitlines() if line.endswith(" Hz")
    ]
    cells = [*CELLS.values(), ilies.PACEMAKER, ilies.RELAY]
    network = pn.Network(cells, [(3, 4)], [ilies.JUNCTION], v_init=-60, threshold=[-10.23] * 2 + [-58] + [-10.23] * 2)
    expected = pn.firing_summary(pn.simulate(network))["frequency_hz"]
    assert list(map(float, printed)) == pytest.approx(list(expected), abs=0.15)


def awkward():
    """Names that are hoc words, text that tries to leave its comment, a bias and a synapse."""
    soma, axon = lucas.PACEMAKER.sections
    cell = pn.Cell('"\nquit() /* \\', [replace(soma, name="v"), replace(axon, name="proc")])
    junction = pn.Junction("rectifying", 30, pre=pn.Site("proc"), post=pn.Site("v"))
    synapse = pn.Synapse(1, 5, 60, site=pn.Site("v"))
    return pn.Network([cell] * 2, [(0, 1)], [junction], synapses=[synapse], temperature=6.3, threshold=-40, duration=20)


@pytest.mark.parametrize(
    ("make", "solver"),
    [
        (lambda: pn.ilies_network(4, 3, 3, 3, duration=30), Solver()),
        (lambda: pn.ilies_network(3, 2, 1, 1, duration=10), Solver(segment_length=8, dt=0.003)),
        (lambda: pn.williams_network(nx.cycle_graph(4, nx.DiGraph), duration=30), Solver(atol=1e-6)),
        (awkward, Solver()),
    ],
)
def test_an_export_runs_without_python_and_fires_as_simulate_does(make, solver, run_export, tmp_path):
    network = make()
    for name, text in export_files(network, solver).items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    run_export(tmp_path)
    spikes = pd.read_csv(tmp_path / "spikes.csv").groupby("cell")["time_ms"]
    for cell, expected in enumerate(pn.simulate(network, solver).spikes):
        found = spikes.get_group(cell).to_numpy()
        assert found == pytest.approx(expected, abs=2e-3)
        assert np.median(1000 / np.diff(found)) == pytest.approx(np.median(1000 / np.diff(expected)), abs=0.15)


def experiment():
    """A branched cell with a gate of each kind, under every stimulus, part of the way through."""
    slow = pn.TableGate("w", 2, -80, 0, [0, 0.2, 1], [3, 1, 0.5], q10=2, reference_temperature=20)
    odd = pn.Channel("odd", 0.004, -70, [slow, pn.shifman_cell().sections[0].gates[0]])
    soma, axon = ilies.PACEMAKER.sections
    branch = pn.Section("dend", 60, 2, [odd], bias=0.02, parent=pn.Site("soma", 0.3))
    tree = pn.Cell("tree", [soma, axon, branch, replace(branch, name="twig", parent=pn.Site("soma", 0))])
    network = pn.Network([tree, ilies.PACEMAKER, ilies.RELAY], [(0, 1), (1, 2)], [ilies.JUNCTION] * 2, duration=5)
    stimuli = [
        pn.CurrentClamp(0, pn.Waveform.train(0.5, 0.3, 1.1, 9, 0.4), pn.Site("dend", 1)),
        pn.VoltageClamp(2, pn.Waveform([3.0013, 3.0013, 5, 6], [-60, -20, -20, -50]), 0.002),
        pn.Schedule("k.reversal", pn.Waveform([2, 6], [-61, -64]), cells=[1]),
        pn.Schedule("odd.g_max", pn.Waveform.step(4.0021, None, 3, baseline=1), relative=True),
        pn.Schedule("dend.bias", pn.Waveform([2, 5], [0, 0.1])),
        pn.Schedule("junction.g_max", pn.Waveform([2, 6], [10, 0])),
        pn.CurrentNoise(0.02, cells=[1]),
    ]
    synapses = [pn.Synapse(1, 0.05 * i, 1, 0.1) for i in range(120)]
    synapses += [
        pn.Projection(1, [0, 2], pn.Receptor(0.2, 2), 5, delay=1.9),
        pn.Projection(pn.Poisson(2000), [0, 1], pn.Receptor(1, 9, magnesium=1), 2),
    ]
    network = pn.vary(network, {"na.m.rate_factor": 0.05}, seed=1).replace(stimuli=stimuli, synapses=synapses)
    return pn.simulate(network, segment_length=8, duration=2.2, keep_state=True).continuation(duration=5)


PROBES = [
    *(pn.Probe(0, name, pn.Site("dend", 0.8)) for name in ("v", "odd.w", "odd.i")),
    *(pn.Probe(1, name) for name in ("na.m", "k.i", "junction.i", "noise.i")),
    pn.Probe(1, "synapse.i", index=60),
    *(pn.Probe(0, name) for name in ("clamp.i", "synapse.i")),
    pn.Probe(2),
]


def with_channel_noise(network):
    return network.replace(stimuli=[*network.stimuli, pn.ChannelNoise({"k": 20}, cells=[1])])


@pytest.mark.parametrize("solver", [{"atol": 1e-7}, {"dt": 0.002}])
def test_an_exported_experiment_gives_simulates_spikes_and_signals(solver, run_export, tmp_path):
    network = with_channel_noise(experiment()) if "dt" in solver else experiment()
    options = {"segment_length": 8, "probes": PROBES, "record_step": 0.02, **solver}
    pn.export_hoc(network, tmp_path, **options)
    run_export(tmp_path)
    result, spikes = pn.simulate(network, **options), pd.read_csv(tmp_path / "spikes.csv")
    assert list(spikes["time_ms"]) == pytest.approx(np.concatenate(result.spikes), abs=2e-4) and len(spikes) > 5
    signals = pd.read_csv(tmp_path / "signals.csv", index_col="time_ms")
    assert signals.columns[0] == "cell 0 v at dend(0.8) (mV)" and list(signals.index) == pytest.approx(result.time)
    for probe, found in zip(PROBES, signals.to_numpy().T, strict=True):
        error = np.abs(found - result.signal(probe)) / np.ptp(result.signal(probe))
        # At a fixed step the export's gates and currents are half a step off.
        assert np.quantile(error, 0.9) < (0.03 if "dt" in solver and probe.variable != "v" else 2e-3), probe


def test_pn_spikes_takes_no_ripple_for_peaks_and_follows_nseg():
    h = pn.load_mechanisms()
    for name in ("junction.hoc", "spikes.hoc"):
        h.load_file(str(sources("hoc") / name))
    silent = pn.with_parameters(ilies.PACEMAKER, {"k.reversal": -50})
    with pn.build(pn.Network([silent, ilies.PACEMAKER], duration=40, spike_time="peak", threshold=-55), 8) as live:
        detectors = [h.PnSpikes(-55, 1, sec=cell["soma"]) for cell in live.sections]
        live.sections[1]["soma"].nseg = 3
        result = live.run(atol=1e-3, record=[0])
        tail = result.traces[0, -2000:]
        assert np.ptp(tail) < 0.1 and tail.min() > -55 and (np.diff(np.sign(np.diff(tail))) < 0).sum() > 3
        for detector, expected in zip(detectors, result.spikes, strict=True):
            assert list(detector.times()) == pytest.approx(expected, abs=2e-3)
        assert result.spikes[0].max() < 20 < len(result.spikes[1])


def test_an_export_holds_only_the_mod_files_that_it_uses_and_describes_the_model(tmp_path):
    gate = pn.SigmoidGate("w", 2, False, -40, 5, 2, -50, 20, 30)
    cell = ilies.PACEMAKER.with_channel(pn.Channel("kdr", 0.0123, -80, [gate]), "axon").replace(name="<b>|")
    clamp = pn.CurrentClamp(0, pn.Waveform.step(1, 2, 0.5))
    network = pn.Network([cell] * 2, [(0, 1)], [ilies.JUNCTION], stimuli=[clamp])
    files = pn.export_hoc(network, tmp_path, dt=0.01)
    used = {"pn_hh_na", "pn_hh_k", "pn_leak", "pn_halfgap", "ch_kdr"}
    assert {file.stem for file in files if file.suffix == ".mod"} == used
    assert "SUFFIX ch_kdr" in (tmp_path / "ch_kdr.mod").read_text()
    text = (tmp_path / "METHODS.md").read_text("utf-8")
    for fact in ("kdr.g_max | 0.0123 | S/cm²", "w^2 (SigmoidGate, inactivating)", "steps of 0.01 ms", ") nA", "Ilieş"):
        assert fact in text
    assert "<b>" not in text.replace("\\<", "") and "Lucas" not in text


def test_an_export_compiles_and_runs_by_its_own_files_alone(tool):
    network = with_channel_noise(experiment())
    with scratch_folder() as folder:
        pn.export_hoc(network, folder, segment_length=8, dt=0.002)
        tool(folder, "nrnivmodl")
        assert "near line" not in tool(folder, "nrniv", "init.hoc")
        found = pd.read_csv(folder / "spikes.csv")["time_ms"]
    assert list(found) == pytest.approx(
        np.concatenate(pn.simulate(network, segment_length=8, dt=0.002).spikes), abs=2e-4
    )


def test_an_export_refuses_more_segments_than_neuron_gives_a_section(tmp_path):
    with pytest.raises(pn.InputError, match="32766 segments a section, not 40000"):
        pn.export_hoc(pn.Cell("long", [pn.Section("soma", 40_000, 1)]), tmp_path)

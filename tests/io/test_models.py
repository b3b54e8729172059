import json
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import pnneuron as pn
from pnneuron.io import models
from pnneuron.model import ilies
from pnneuron.model.synapses import Carried

SAMPLES = Path(__file__).with_name("data")


def network():
    """One of everything that the formats hold."""
    table = pn.Channel("slow", 0.001, -80, [pn.TableGate("w", 2, -80, 0, [0, 0.5, 1], [1, 2, 1])])
    odd = pn.Cell("odd µ", [pn.Section("soma", 10, 10, [table], bias=0.01, lumped=True)])
    return pn.Network(
        [ilies.PACEMAKER, pn.shifman_cell("ii"), odd],
        [(0, 1), (1, 2)],
        [ilies.JUNCTION, pn.Junction("one-way", 2)],
        ["a", "b", "b"],
        [pn.Synapse(1, 1.5, 9)],
        duration=3,
        initial_state=[[pn.SectionState([-60, -61])] * 2, [pn.SectionState([-65])], [pn.SectionState([-70], [0.1])]],
        threshold=[-10, -58, 0],
    )


def test_round_trips(tmp_path):
    assert pn.load(pn.save(network(), tmp_path / "network.json")) == network()
    assert pn.load(pn.save(ilies.RELAY, tmp_path / "cell.json")) == ilies.RELAY
    result = pn.simulate(network(), "fast", record=[2, 0], keep_state=True)
    loaded = pn.load(pn.save(result, tmp_path / "result.npz"))
    assert (loaded.continuation(), loaded.settings, repr(loaded)) == (
        result.continuation(),
        result.settings,
        repr(result),
    )
    assert all(map(np.array_equal, (*loaded.spikes, loaded.trace(0)), (*result.spikes, result.trace(0))))


def test_the_samples_of_version_1_open():
    assert pn.load(SAMPLES / "network-v1.json") == network()
    assert pn.load(SAMPLES / "cell-v1.json") == pn.shifman_cell("ii")
    result = pn.load(SAMPLES / "result-v1.npz")
    again = pn.simulate(network(), record=[2, 0], record_step=0.5)
    assert result.network == network() and len(result.final_state) == 3 and len(result.spikes[0]) == 3
    assert result.traces == pytest.approx(again.traces, abs=0.5)


def experiment():
    """One of everything that version 2 adds."""
    twig = pn.Section("twig", 20, 2, pn.hh_channels(), parent=pn.Site("soma", 0.3))
    cell = pn.with_parameters(pn.Cell("tree", [*ilies.PACEMAKER.sections, twig]), {"q10": 2.9})
    stimuli = [
        pn.CurrentClamp(0, pn.Waveform.step(1, 2, 0.5), pn.Site("twig", 1)),
        pn.VoltageClamp(1, -60, 0.1),
        pn.Schedule("k.g_max", pn.Waveform([0, 3], [1, 0.9]), [0], relative=True),
        pn.CurrentNoise(0.01, shared=0.5),
        pn.ChannelNoise({"na": 20}, [1]),
    ]
    options = {"stimuli": stimuli, "seed": 3, "elapsed": 2.5, "names": ["left", "µ"], "spike_time": "peak"}
    return pn.Network([cell, ilies.RELAY], [(0, 1)], [ilies.JUNCTION], duration=3, threshold=-0.01, **options)


def test_the_samples_of_version_2_open():
    stored, result = pn.load(SAMPLES / "network-v2.json"), pn.load(SAMPLES / "result-v2.npz")
    assert stored == result.network == experiment() and stored.names == ("left", "µ")
    assert pn.load(SAMPLES / "cell-v2.json") == experiment().cells[0]
    probes = (pn.Probe(0, "na.m", pn.Site("twig")), pn.Probe(0, "junction.i", index=0))
    with pytest.warns(pn.ModelWarning, match="volts"):
        again = pn.simulate(stored, "fast", probes=probes, record_step=0.5)
    assert result.probes == probes and [warning.kind for warning in result.warnings] == ["units"]
    assert result.signals == pytest.approx(again.signals, abs=0.01)
    assert result.final_state[0][0].peak is not None and result.continuation().elapsed == 5.5


def driven():
    """One of everything that version 3 adds."""
    table = pn.TableGate("w", 1, -80, 0, np.linspace(0, 1, 65), [2] * 65)
    cell = pn.Cell("slow", [pn.Section(name, 20, 20, [pn.Channel("slow", 0.001, -80, [table])]) for name in "ab"])
    sine, train = pn.Waveform.sine(0, 9, 780, 0.1, phase=0.2), pn.Waveform.train(0, 0.1, 0.3, 20, 0.2, baseline=-0.1)
    stimuli = [
        pn.CurrentClamp("slow", (2 * sine - train + 0.1).shifted(-0.1).shifted(-0.2).with_amplitude(0.3)),
        pn.CurrentClamp(["left", 2], pn.Waveform.sampled(np.arange(70) / 1000, 20_000)),
        pn.CurrentNoise(0.01, cells="relay"),
    ]
    receptor, rate = pn.Receptor(0.2, 2, -10, magnesium=1), pn.Waveform([0, 3], [500, 2000])
    synapses = [
        pn.Synapse("relay", 1, 5),
        pn.Projection([0.5, 1.5], "slow", receptor, 2, site=pn.Site("b"), carried=[Carried(1, 0.5, 0.2, [0.1])]),
        pn.Projection(pn.Poisson(rate, 0.5, 2.5), [0, "right"], receptor, 1),
        pn.Projection("right", 0, receptor, 3, delay=0.4),
    ]
    options = {"names": ["left", "middle", "right"], "synapses": synapses, "duration": 3}
    return pn.Network([cell, cell, ilies.RELAY], stimuli=stimuli, **options)


def test_the_samples_of_version_3_open():
    stored, result = pn.load(SAMPLES / "network-v3.json"), pn.load(SAMPLES / "result-v3.npz")
    assert stored == result.network == driven() and pn.load(SAMPLES / "cell-v3.json") == driven().cells[0]
    again = pn.simulate(stored, "fast", probes=[pn.Probe("left", x) for x in ("clamp.i", "synapse.i")], record_step=0.5)
    assert result.probes == again.probes and result.signals == pytest.approx(again.signals, rel=1e-4)


def test_long_waveforms_on_many_cells_save_as_the_calls_that_make_them(tmp_path):
    sine, train = pn.Waveform.sine(0, 100, 780, 0.1), pn.Waveform.train(1, 0.2, 0.7, 5000, 0.1)
    stimuli = [pn.CurrentClamp(i, waveform) for i in range(4) for waveform in (sine, sine.shifted(i / 7) + train)]
    start = pn.Network([ilies.PACEMAKER] * 4, stimuli=stimuli, duration=0.7)
    for _ in range(3):
        state = [[pn.SectionState([-60])] * 2] * 4
        start = pn.Result(start, (), 0.7, {}, (), np.empty(0), np.empty(0), state).continuation()
        path = pn.save(pickle.loads(pickle.dumps(start)), tmp_path / "network.json", overwrite=True)
        assert pn.load(path) == start and path.stat().st_size < 10_000
    assert start.stimuli[0].waveform is start.stimuli[2].waveform


def test_a_table_or_a_source_that_many_sections_hold_is_written_once(tmp_path):
    source = "NEURON { SUFFIX empty }\n" + ": a comment\n" * 1000
    table = pn.Channel("slow", 0.001, -80, [pn.TableGate("w", 1, -80, 0, [0.5] * 2000, [2] * 2000)])
    parts = {"channels": [table], "mechanisms": [pn.Mechanism("empty.mod", source=source)]}
    cell = pn.Cell("tree", [pn.Section(f"dend{i}", 5, 1, **parts) for i in range(50)])
    path = pn.save(pn.Network([cell]), tmp_path / "network.json")
    loaded = pn.load(path).cells[0]
    assert loaded == cell and path.stat().st_size < 70_000 and not loaded.sections[9].mechanisms[0].trusted


@pytest.mark.parametrize(
    "steps",
    [
        [["sine", 0, 90_000, 1000, 1, 0, 0]],
        [["sine", 0, 1e300, 1e300, 1, 0, 0]],
        [["train", 0, 1, 2, 10**12, 1, 0]],
        [["sine", 0, 10_000, 1000, 1, 0, 0], *[["times", 2]] * 1000],
        [["sine", 0, 10_000, 1000, 1, 0, 0], ["shifted", *[1] * 10_000]],
        [["samples", [0], [0]], *[["plus", [["sine", 0, 90_000, 1000, 1, 0, 0]]]] * 3],
        [["samples", [0], [0]], ["eval", "1"]],
        [["train", 0]],
        [],
    ],
)
def test_a_bad_recipe_is_refused_before_the_memory_is_spent(tmp_path, steps):
    data = json.loads((SAMPLES / "network-v3.json").read_text())
    data["shared"] += [{"type": "Recipe", "steps": steps}] * 3
    (tmp_path / "bad.json").write_text(json.dumps(data))
    tracemalloc.start()
    try:
        with pytest.raises(pn.InputError, match=r"bad\.json"):
            pn.load(tmp_path / "bad.json")
        assert tracemalloc.get_traced_memory()[1] < 20_000_000
    finally:
        tracemalloc.stop()


def test_a_result_passes_the_limits_of_other_files_unless_it_is_compressed(tmp_path, monkeypatch):
    monkeypatch.setattr(models, "MAX_BYTES", 10_000)
    monkeypatch.setattr(models, "MAX_ARRAY_BYTES", 10_000)
    result = pn.simulate(pn.Network([ilies.PACEMAKER], duration=20), "fast", record=True)
    path = pn.save(result, tmp_path / "result.npz")
    assert np.array_equal(pn.load(path).traces, result.traces)
    with np.load(path) as arrays:
        np.savez_compressed(tmp_path / "packed.npz", **arrays)
    with pytest.raises(pn.InputError, match="past the limit"):
        pn.load(tmp_path / "packed.npz")


def test_nothing_is_overwritten(tmp_path):
    path = pn.save(ilies.RELAY, tmp_path / "cell.json")
    with pytest.raises(pn.InputError, match="exists"):
        pn.save(ilies.PACEMAKER, path)
    assert pn.load(path) == ilies.RELAY


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data.update(version=4), "upgrade pnneuron"),
        (lambda data: data.update(duratoin=2), "did you mean 'duration'"),
        (lambda data: data.update(duration="long"), "must be a number"),
        (lambda data: data.pop("cells"), "lacks its 'cells'"),
        (lambda data: data["cells"].update(index=[0, 1, -1]), "holds -1"),
        (lambda data: data["synapses"][0].update(type="os.system"), "unknown type"),
        (lambda data: data.clear(), "not a pnneuron network"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, spoil, message):
    data = json.loads((SAMPLES / "network-v1.json").read_text())
    spoil(data)
    (tmp_path / "bad.json").write_text(json.dumps(data), encoding="utf-16")
    with pytest.raises(pn.InputError, match=f"bad.json.*{message}"):
        pn.load(tmp_path / "bad.json")


def test_a_pickle_is_not_loaded(tmp_path):
    np.savez(tmp_path / "bad.npz", meta=np.array([{}], dtype=object))
    with pytest.raises(pn.InputError, match=r"bad\.npz"):
        pn.load(tmp_path / "bad.npz")


def test_elephant_reads_a_result():
    statistics = pytest.importorskip("elephant.statistics")
    segment = pn.to_neo(pn.simulate(pn.Network([ilies.PACEMAKER], duration=50), "fast", record=True))
    assert 1 / np.median(statistics.isi(segment.spiketrains[0]).rescale("s").magnitude) == pytest.approx(783.3, abs=0.3)
    signal = segment.analogsignals[0]
    assert (signal.shape, float(signal.sampling_rate.rescale("Hz"))) == ((5001, 1), pytest.approx(1e5))


def test_the_kind_to_load_is_a_class(tmp_path):
    with pytest.raises(pn.InputError, match="`kind` must be the class"):
        pn.load(pn.save(ilies.RELAY, tmp_path / "cell.json"), "Cell")

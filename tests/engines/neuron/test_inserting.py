"""Users' own NMODL in a section, against closed forms and our own channels."""

import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import constants
from scipy.integrate import cumulative_trapezoid

import pnneuron as pn
from pnneuron.engines import Solver
from pnneuron.engines.neuron.hoc import export_files
from pnneuron.errors import collected_warnings

FILES = Path(__file__).parents[2] / "data" / "nmodl"
SPACE, POOL, KDR, SHUNT = (pn.Mechanism(FILES / f"{name}.mod") for name in ("kspace", "capool", "kdr", "shunt"))
KDR = KDR.replace(ek=-90)
FARADAY, RT_F = constants.e * constants.N_A, 1000 * constants.k * 300.15 / constants.e
pytestmark = pytest.mark.filterwarnings("error::pnneuron.errors.ModelWarning", "ignore:capool.mod reads ica")


def holding(cell, *mechanisms):
    return replace(cell, sections=[replace(cell.sections[0], mechanisms=mechanisms), *cell.sections[1:]])


def pacemaker(*mechanisms, **options):
    return pn.Network([holding(pn.ilies.PACEMAKER, *mechanisms)], **{"duration": 10} | options)


def signals(network, *variables, **options):
    probes = [pn.Probe(0, variable) for variable in variables]
    result = pn.simulate(network, probes=probes, **{"segment_length": 8} | options)
    return result.time, *result.signals


def spikes(network, **options):
    return pn.simulate(network, **{"segment_length": 8, "dt": 0.0025} | options).spikes[0]


def test_a_space_too_wide_to_fill_changes_nothing():
    plain = spikes(pacemaker())
    assert len(plain) > 5 and spikes(pacemaker(SPACE.replace(width=1e12))) == pytest.approx(plain, abs=1e-7)


def test_the_potassium_current_fills_a_space_and_follows_its_nernst_potential():
    network = pacemaker(SPACE.replace(tau=1e12))
    time, ko, ek, ours, theirs = signals(network, "space.ko", "space.ek", "k.i", "space.ik", atol=1e-6)
    assert ko[-1] > 2.7 and ours == pytest.approx(theirs, abs=2e-3 * theirs.max())
    assert ko == pytest.approx(2.5 + 1e4 / FARADAY * cumulative_trapezoid(ours, time, initial=0), rel=1e-3)
    assert ek == pytest.approx(-61 + RT_F * np.log(ko / 2.5), abs=0.01)


@pytest.mark.parametrize(
    ("values", "start", "warning"),
    [
        ({"bath": 5, "ko": 2.5}, -61 + RT_F * np.log(2), None),
        ({"bath": 5, "ko": 5}, -61, None),
        ({"bath": 5, "ek": -61}, -61, None),
        ({"bath": 5}, -61 + RT_F * np.log(2), "soma.k.reversal is -61 mV, but ek starts at -43.1 mV"),
        ({"ki": 30}, RT_F * np.log(2.5 / 30), "but ek starts at -64.3 mV"),
    ],
)
def test_the_reversal_starts_where_the_model_says_or_a_warning_tells(values, start, warning):
    with collected_warnings() as found:
        ek = signals(pacemaker(SPACE.replace(**values), duration=5), "space.ek")[1]
    said = [str(x) for x in found if x.kind == "ions"]
    assert ek[0] == pytest.approx(start, abs=1e-3) and (np.ptp(ek) == 0) == ("ek" in values)
    assert warning in said[0] if warning else not said


def test_a_pool_that_nothing_fills_is_pointed_out():
    with pytest.warns(pn.ModelWarning, match="reads ica, which nothing in section 'soma' carries"):
        spikes(pacemaker(POOL))


def test_a_channel_of_tables_and_a_leak_carry_an_ion_too():
    v = np.arange(-100.0, 101)
    gate = pn.TableGate("n", 4, -100, 100, *pn.HHGate("n").kinetics(v, 27))
    soma, axon = pacemaker(SPACE).cells[0].sections
    na, k, leak = soma.channels
    sampled = pn.Cell("mine", [replace(soma, channels=[na, replace(k, gates=[gate]), leak]), axon])
    assert spikes(pn.Network([sampled], duration=10)) == pytest.approx(spikes(pacemaker(SPACE)), abs=1e-6)
    leaky = pn.Cell("leaky", [replace(soma, channels=[replace(k, g_max=0.001, gates=())])])
    _, ours, total = signals(pn.Network([leaky], v_init=-40, duration=5), "k.i", "space.ik", atol=1e-7)
    assert ours[0] == pytest.approx(0.021) and total == pytest.approx(ours, abs=1e-5)


def test_live_networks_start_afresh_and_share_no_global_unawares():
    unset = pn.Mechanism("unset.mod", source=SPACE.source.replace("INITIAL { ko = bath }", ""))
    soma, axon = pacemaker(unset).cells[0].sections
    network = pn.Network([pn.Cell("mine", [soma, replace(axon, mechanisms=[KDR.replace(ek=-61)])])], duration=5)
    with pn.build(network, 8) as live:
        first, second = (live.run(dt=0.0025).spikes[0] for _ in range(2))
        assert live.segment(0).ko > 2.6 and list(first) == list(second)
        with pytest.raises(pn.InputError, match=r"kdr\.half differs"):
            pn.build(pn.with_parameters(network, {"kdr.half": -20}))


def test_shifmans_calcium_current_fills_a_pool_at_its_own_reversal():
    plain = pn.Network([pn.shifman_cell()], threshold=-58, duration=20)
    network = plain.replace(cells=[holding(pn.shifman_cell(), POOL.replace(tau=1e12))])
    time, cai, current, sensor = signals(network, "pool.cai", "ca.i", "pool.sensor[0]")
    assert spikes(network) == pytest.approx(spikes(plain), abs=1e-7)
    entered = -1e4 / (2 * FARADAY * 10) * cumulative_trapezoid(current, time, initial=0)
    assert cai[-1] > 1e-4 and cai == pytest.approx(5e-5 + entered, rel=5e-3)
    assert sensor == pytest.approx(cai - np.gradient(sensor, time), rel=0.01)


def test_a_small_concentration_is_resolved_under_cvode():
    soma = pn.Section("soma", 20, 20, lumped=True, mechanisms=[POOL.replace(tau=20)])
    start = pn.SectionState([-65], others=[5e-5, 5e-5, 1e-3])
    time, cai = signals(pn.Network([pn.Cell("quiet", [soma])], initial_state=[[start]]), "pool.cai")
    assert cai == pytest.approx(5e-5 + 9.5e-4 * np.exp(-time / 20), rel=0.01)


def test_a_point_process_sits_at_its_position():
    cable = pn.Section("soma", 300, 2, mechanisms=[replace(SHUNT, position=0.1)])
    probes = [pn.Probe(0, "Shunt.g"), pn.Probe(0, "Shunt.i"), pn.Probe(0, "v", pn.Site("soma", 0.1))]
    network = pn.Network([pn.Cell("cable", [cable])], duration=5)
    result = pn.simulate(network, segment_length=10, atol=1e-7, probes=probes)
    g, i, v = result.signals
    assert g == pytest.approx(0.01 * np.exp(-result.time / 2), rel=1e-3) and i == pytest.approx(g * v, rel=5e-3)
    assert probes[1].unit_in(network) == "nA"


def test_a_continuation_carries_states_and_concentrations_through_a_file(tmp_path):
    network = pacemaker(SPACE, POOL, SHUNT)
    first = pn.simulate(network, duration=5, segment_length=8, dt=0.0025, keep_state=True)
    saved = pn.save(first, tmp_path / "first.npz")
    with pytest.raises(pn.InputError, match="came with a saved file"):
        pn.simulate(pn.load(saved).continuation())
    rest = spikes(pn.load(saved, trust=True).continuation(duration=5))
    assert np.r_[first.spikes[0], rest + 5] == pytest.approx(spikes(network), abs=1e-4)


def test_code_from_a_saved_file_is_neither_compiled_nor_exported(tmp_path, monkeypatch):
    network = pn.load(pn.save(pacemaker(pn.Mechanism("x.mod", source="NEURON { SUFFIX unseen }")), tmp_path / "n.json"))
    pn.load_mechanisms()
    monkeypatch.setattr(subprocess, "run", pytest.fail)
    for use in (pn.simulate, pn.build, lambda network: export_files(network, Solver())):
        with pytest.raises(pn.InputError, match=r"x\.mod came with a saved file"):
            use(network)


def clamped(*mechanisms, temperature=23):
    cells = [pn.Cell("held", [pn.Section("soma", 20, 20, capacitance=20, mechanisms=[m])]) for m in mechanisms]
    network = pn.Network(cells, v_init=-30, duration=0.02, temperature=temperature)
    probes = [pn.Probe(i, "kdr.n") for i in range(len(cells))]
    with collected_warnings():
        return pn.simulate(network, dt=0.01, segment_length=20, probes=probes).signals[:, 0]


def test_globals_and_tables_are_never_stale_or_shared_wrongly():
    low = 1 / (1 + np.e)
    assert [*clamped(KDR), *clamped(KDR.replace(half=-21))] == pytest.approx([0.5, low])
    assert clamped(KDR, KDR.replace(shift=9)) == pytest.approx([0.5, low])
    with pytest.raises(pn.InputError, match="add 'RANGE half'"):
        clamped(KDR, KDR.replace(half=-21))
    with pytest.raises(pn.InputError, match=r"kdr\.mod .* fixed step"):
        pn.simulate(pacemaker(KDR.replace(ek=-61)))


def test_an_edited_file_never_runs_stale(tmp_path):
    file = tmp_path / "my shunt.mod"
    file.write_text(SHUNT.source)
    before = pn.Mechanism(file)
    assert signals(pacemaker(before), "Shunt.g")[1][0] == 0.01
    file.write_text(SHUNT.source.replace("g = start", "g = start/2"))
    assert signals(pacemaker(pn.Mechanism(file)), "Shunt.g")[1][0] == 0.005
    with pytest.warns(pn.ModelWarning, match="has been edited"):
        signals(pn.with_parameters(pacemaker(before), {"Shunt.tau": 1}), "Shunt.g")


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("kdr.mod", "*(v - ek)", "*(v - ek))", r"kdr\.mod, line 23: syntax error"),
        ("kdr.mod", "SOLVE states", "SOLVE stats", r"kdr\.mod, line 22: .*stats"),
        ("kspace.mod", "/tau", "/tau^2", r"kspace\.mod, line 31: .*pow"),
        ("kdr_rates.inc", "/9))", "/slope))", r"kdr_rates\.inc, line 3: .*slope"),
    ],
)
def test_a_compile_error_names_the_file_and_line(file, old, new, message, tmp_path):
    for name in ("kdr.mod", "kdr_rates.inc", "kspace.mod"):
        (tmp_path / name).write_text((FILES / name).read_text().replace(old, new if name == file else old))
    with pytest.raises(pn.InputError, match=message):
        pn.build(pacemaker(pn.Mechanism(tmp_path / file.replace("_rates.inc", ".mod"))))


@pytest.mark.parametrize(
    ("use", "message"), [("x WRITE ix", "state its VALENCE"), ("k WRITE ik VALENCE 2", "it has 1")]
)
def test_an_ion_needs_its_valence(use, message):
    with pytest.raises(pn.InputError, match=message):
        pn.build(pacemaker(pn.Mechanism("ion.mod", source=f"NEURON {{ SUFFIX odd USEION {use} }}")))


def test_the_fast_engine_refuses_by_name():
    with pytest.raises(pn.InputError, match=r"'space' \(kspace\.mod\).*channel_from_mod"):
        pn.simulate(pacemaker(SPACE), "fast")


def test_a_schedule_moves_a_fixed_reversal_but_not_a_nernst_potential():
    ramp = [pn.Schedule("soma.k.reversal", pn.Waveform([0, 10], [-61, -65]))]
    plain = spikes(pacemaker(stimuli=ramp))
    assert spikes(pacemaker(SPACE.replace(ek=-61), stimuli=ramp)) == pytest.approx(plain, abs=1e-6)
    with pytest.raises(pn.InputError, match="follows the concentrations"):
        spikes(pacemaker(SPACE, stimuli=ramp))


def test_an_export_with_own_mechanisms_fires_as_simulate_does(run_export, tmp_path):
    soma, axon = holding(pn.ilies.PACEMAKER, SPACE, POOL, replace(SHUNT, position=1, name="v").replace(tau=50)).sections
    cell = pn.Cell("mine", [soma, replace(axon, mechanisms=[KDR.replace(half=-25, ek=-61)])])
    network = pn.Network([cell], duration=10)
    solver = Solver(segment_length=8, dt=0.0025)
    network = pn.simulate(network, solver, keep_state=True).continuation()
    probes = [pn.Probe(0, name) for name in ("space.ko", "pool.sensor[1]", "v.g")]
    for name, text in export_files(network, solver, probes).items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    run_export(tmp_path)
    found = pd.read_csv(tmp_path / "spikes.csv")["time_ms"].to_numpy()
    recorded = pd.read_csv(tmp_path / "signals.csv").to_numpy().T
    result = pn.simulate(network, solver, probes=probes)
    assert len(found) > 5 and found == pytest.approx(result.spikes[0], abs=1e-3)
    assert recorded[1:, :1000] == pytest.approx(result.signals[:, :1000], rel=2e-3)

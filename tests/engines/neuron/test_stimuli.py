"""What is particular to NEURON in playing stimuli. Both engines' closed forms are in ../test_experiments.py."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import pnneuron as pn
from pnneuron.engines.neuron.live.sampling import spline
from pnneuron.engines.neuron.synapses import receptors
from pnneuron.model import ilies

PASSIVE = pn.Cell("passive", [pn.Section("soma", 20, 20, [pn.Channel("leak", 1e-3, -65)], lumped=True)])
R = 1e5 / (np.pi * 400)


def shots(count, duration, taus):
    rng = np.random.default_rng(1)
    onsets, kinds = rng.uniform(-2, duration, count), rng.integers(len(taus), size=count)
    return [pn.Synapse(0, onset, 3, taus[i], -80 * (i % 2)) for onset, i in zip(onsets, kinds, strict=True)]


@pytest.mark.parametrize("solver", [{"atol": 1e-7}, {"dt": 0.005}])
def test_shared_points_equal_a_mechanism_for_each_synapse(solver):
    synapses = shots(40, 30, np.linspace(0.02, 0.1, 30)) + shots(30, 30, [0.3, 1.5])
    network = pn.Network([PASSIVE], synapses=synapses, duration=30)
    with pn.build(network) as live:
        assert len(live.synapses) == 70
        each = live.run(record=True, **solver).traces
    assert np.ptp(each) > 10 and pn.simulate(network, record=True, **solver).traces == pytest.approx(each, abs=2e-4)


def test_the_number_of_points_does_not_grow_with_the_duration():
    def points(taus):
        return receptors(pn.Network([PASSIVE], synapses=shots(4000, 1000, taus)).targets.synapses)[0]

    assert len(points([0.1])) == 1 and len(points(np.linspace(0.05, 0.1, 4000))) < 40


@pytest.mark.parametrize("when", [0, 9])
def test_many_live_synapses_get_a_mechanism_each_only_when_asked_for(when):
    h, network = pn.load_mechanisms(), pn.Network([PASSIVE], synapses=shots(300, 30, [0.3, 1.5]), duration=30)
    with pn.build(network) as live:
        whole = live.run(record=True, dt=0.005).traces[0]
        assert not h.List("pn_alpha").count() and h.List("pn_synapse").count() == 2
        if when:
            live.run(when, dt=0.005)
            shared = sum(point.conductance(h.t - point.latest) for point in h.List("pn_synapse"))
        assert [point.onset for point in live.synapses[:]] == [synapse.onset for synapse in network.synapses]
        if when:
            assert shared > 1 and all(abs(x.conductance(h.t - x.latest)) < 1e-9 for x in h.List("pn_synapse"))
        assert live.run(record=True, dt=0.005).traces[0] == pytest.approx(whole, abs=1e-6)
        for point in live.synapses:
            point.gmax = 0
        assert np.ptp(live.run(record=True, dt=0.005).traces) < 1e-6 < np.ptp(whole)


@pytest.mark.parametrize("shape", [([50, 50, 50.01, 50.01], [0, 1, 1, 0]), ([50, 50.004, 50.02], [0, 1, 0])])
@pytest.mark.parametrize("solver", [(1, 0), (0, 0), (0, 2)], ids=["cvode", "euler", "centred"])
def test_the_users_own_run_misses_no_brief_pulse(shape, solver):
    h = pn.load_mechanisms()
    h.load_file("stdrun.hoc")
    with pn.build(pn.Network([PASSIVE], stimuli=[pn.CurrentClamp(0, pn.Waveform(*shape) * 10)], duration=1)) as live:
        h.CVode().active(solver[0])
        h.secondorder, h.dt = solver[1], 0.025
        try:
            live.initialize()
            h.continuerun(51)
        finally:
            h.CVode().active(0)
            h.secondorder, h.dt = 0, 0.025
        assert live.segment(0).v + 65 == pytest.approx(0.1 * R * np.exp(50.007 - h.t), rel=0.03)


def test_a_schedule_follows_a_change_of_nseg():
    cell = pn.Cell("cable", [pn.Section("soma", 20, 20, [pn.Channel("leak", 1e-2, -65)])])
    with pn.build(
        pn.Network([cell], stimuli=[pn.Schedule("leak.reversal", pn.Waveform([0, 1], [-65, -50]))]), 5
    ) as live:
        for nseg in (4, 9, 1):
            live.sections[0]["soma"].nseg = nseg
            assert live.run(5, record=True).traces[0, -1] == pytest.approx(-50, abs=1e-3)


@pytest.mark.parametrize("dt", [None, 0.004])
def test_noise_goes_on_unbroken_from_window_to_window(dt):
    network = pn.Network([PASSIVE], stimuli=[pn.CurrentNoise(0.05, 0.1)], duration=60, elapsed=0.123)
    result = pn.simulate(network, dt=dt, atol=None if dt else 1e-6, record=True, record_step=0.1)
    current = pn.model.noise.current(network, network.targets.noisy[0]).mean(result.time, 1.0)
    exact = np.convolve(R * current * -np.expm1(-0.1), np.exp(-result.time))[: len(current)]
    assert result.traces[0, 1:] + 65 == pytest.approx(exact, abs=2e-3) and exact.std() > 0.5


def test_channel_noise_needs_a_fixed_step_and_no_other_cell_has_a_say():
    network = pn.Network([ilies.PACEMAKER], stimuli=[pn.ChannelNoise({"k": 20})], duration=6)
    with pytest.raises(pn.InputError, match="fixed step"):
        pn.simulate(network)
    with pn.build(network, 16) as live, pytest.raises(pn.InputError, match="fixed step"):
        live.run()
    alone, (same, other) = (
        pn.simulate(network.replace(cells=[ilies.PACEMAKER] * n, populations=()), dt=0.005, segment_length=16).spikes
        for n in (1, 2)
    )
    assert alone[0].tolist() == same.tolist() != other.tolist()


def test_cells_with_their_own_kinetics_share_one_mechanism_and_fire_as_each_alone():
    h = pn.load_mechanisms()
    same = pn.with_parameters(ilies.PACEMAKER, {"na.m.rate_factor": 1 + 1e-12})
    network = pn.vary(
        pn.Network([ilies.PACEMAKER] * 6, duration=6), {"na.m.rate_factor": 0.1, "na.h.q10": 0.02}, seed=1
    )

    def spikes(*cells):
        return pn.simulate(pn.Network(cells, duration=6), dt=0.005, segment_length=16).spikes

    assert spikes(same)[0] == pytest.approx(spikes(ilies.PACEMAKER)[0], abs=1e-8)
    known = h.MechanismType(0).count()
    together = spikes(*network.cells)
    assert len({train[-1] for train in together}) == 6 and h.MechanismType(0).count() == known
    assert together[4] == pytest.approx(spikes(network.cells[4])[0], abs=1e-9)


def test_the_spline_is_scipys_within_each_piece():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(1, 2, 16))
    pieces = [times[a : b + 1] for a, b in ((0, 5), (5, 6), (6, 8), (8, 11), (11, 15))]
    values = [rng.random((len(t), 2)) for t in pieces]
    curve, _ = spline(np.concatenate(pieces), np.concatenate(values))
    for t, y in zip(pieces, values, strict=True):
        inside = np.linspace(t[0], t[-1], 30)[1:-1]
        assert curve(inside) == pytest.approx(CubicSpline(t, y)(inside), abs=1e-12)


@pytest.mark.parametrize("jump", [1, 1.0041, 1.0173])
def test_gates_are_second_order_after_a_quick_clamps_jump(jump):
    squid = pn.Cell("squid", [pn.Section("soma", 20, 20, pn.hh_channels(), lumped=True)])
    clamp, probe = pn.VoltageClamp(0, pn.Waveform.step(jump, 1.6, 0, baseline=-65), 1e-4), pn.Probe(0, "na.m")
    network = pn.Network([squid], stimuli=[clamp], duration=2, temperature=6.3)
    (rest, top), (_, tau) = squid.sections[0].gates[0].kinetics([-65, 0], 6.3)
    for dt in (0.02, 0.005):
        result = pn.simulate(network, dt=dt, probes=[probe], record_step=0.1)
        exact = top + (rest - top) * np.exp((jump - result.time[11:16]) / tau)
        assert result.duration == 2 and result.signal(probe)[11:16] == pytest.approx(exact, abs=3 * dt**2)

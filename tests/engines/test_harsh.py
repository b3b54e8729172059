"""A fixed step is right at every site, or the run warns."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import maximum_filter1d, minimum_filter1d

import pnneuron as pn
from pnneuron.engines import Solver, sites
from pnneuron.engines.run import Run
from pnneuron.errors import collected_warnings

LEAK = [pn.Channel("leak", 0.001, -65)]
DURATION = 4.0


def harsh_model(seed):
    """Two cells with thin dendrites, a junction anywhere, and a stimulus that moves within a step or nearly so."""
    rng = np.random.default_rng(seed)

    def site():
        return pn.Site(str(rng.choice(["soma", "dend", "dend"])), rng.choice([0, 0.3, 0.5, 1]))

    def cell():
        size, active = rng.uniform(12, 35), pn.hh_channels() if rng.random() < 0.4 else LEAK
        soma = pn.Section("soma", size, size, active, lumped=bool(rng.integers(2)))
        return pn.Cell("harsh", [soma, pn.Section("dend", rng.uniform(20, 70), rng.choice([0.5, 1, 3]), LEAK)])

    start, rise = rng.uniform(0.3, 1.5), rng.choice([0, 0.001, 0.004, 0.02, 0.05])
    shape = pn.Waveform([start, start + rise, start + 1, start + 1 + rise], [0, 1, 1, 0])
    if rng.random() < 0.2:
        shape = pn.Waveform.sampled(rng.uniform(0, 1, 40), 20_000, start=start)
    stimulus = pn.CurrentClamp(0, shape * rng.uniform(0.02, 0.2), site())
    if rng.random() < 0.5:
        stimulus = pn.VoltageClamp(0, shape * rng.uniform(-30, 30) - 65, rng.choice([0.01, 1, 10]), site())
    junction = pn.Junction(
        str(rng.choice(["ohmic", "sigmoid", "rectifying"])), rng.choice([1, 10, 30, 100]), 0, 8, site(), site()
    )
    network = pn.Network([cell(), cell()], [(0, 1)], [junction], stimuli=[stimulus], temperature=16, duration=DURATION)
    places = {stimulus.site, junction.pre, junction.post, pn.Site("soma", 1), pn.Site("dend", 1), pn.Site("dend", 0.1)}
    return network.replace(threshold=0), [pn.Probe(i, "v", at) for i in (0, 1) for at in sorted(places, key=repr)]


def errors(result, truth):
    """Return how far each signal lies outside the truth within a step either way, as a share of the truth's range."""
    times = truth.network.stimuli[0].waveform.times
    kept = np.all([abs(truth.time - at - 0.01) > 0.025 for at in [0, *times[1:][np.diff(times) < 0.01]]], axis=0)
    low, high = (extreme(truth.signals, 3, axis=1) for extreme in (minimum_filter1d, maximum_filter1d))
    outside = np.maximum(low - result.signals, result.signals - high)[:, kept].max(axis=1)
    return outside / np.maximum(np.ptp(truth.signals[:, kept], axis=1), 1)


@pytest.mark.parametrize("seed", [1, 4, 12, 15, 16, 19, 26, 28, 29, 30, 33, 34])
def test_a_fixed_step_is_right_at_every_site_or_warns(seed):
    network, probes = harsh_model(seed)
    if isinstance(network.stimuli[0], pn.VoltageClamp):
        probes.append(pn.Probe(0, "clamp.i"))
    truth = pn.simulate(network, atol=1e-5, probes=probes, record_step=0.005)
    for solver in (Solver("fast"), Solver("fast", dt=0.025), Solver("neuron", dt=0.005)):
        with collected_warnings():
            try:
                result = pn.simulate(network, solver, probes=probes, record_step=solver.dt or 0.005)
            except pn.WorkError:
                assert solver.engine == "neuron"
                continue
        stride = round(result.time[1] / 0.005)
        worst = errors(result, replace(truth, time=truth.time[::stride], signals=truth.signals[:, ::stride])).max()
        warned = "step" in [warning.kind for warning in result.warnings]
        assert worst > 0.005 if warned else worst < 0.03, (solver, worst)
        assert not (warned and solver == Solver("fast"))


@pytest.mark.parametrize("late", [0, 30])
def test_a_junction_between_thin_dendrites_that_rings_on_neuron_warns(late):
    site = pn.Site("dend", 0.5)
    cell = pn.Cell("c", [pn.Section("soma", 30, 30, LEAK, lumped=True), pn.Section("dend", 60, 1, LEAK)])
    ramp = pn.CurrentClamp(0, pn.Waveform([late, late + 1], [0, 1]))
    junction = pn.Junction("sigmoid", 30, pre=site, post=site)
    network = pn.Network([cell, cell], [(0, 1)], [junction], stimuli=[ramp], duration=late + 20)
    with pytest.warns(pn.ModelWarning, match=r"at dend\(0.5\).* leave `dt` out"):
        assert not pn.simulate(network, dt=0.005).final_state
    fast = pn.simulate(network, "fast", record=True)
    assert not fast.warnings and fast.trace(1)[-1] + 65 == pytest.approx(5.54, abs=0.02)


@pytest.mark.parametrize("rise", [0.001, 0.004, 0.05])
def test_a_command_that_rises_within_a_step_or_a_few_obeys_ohms_law(rise):
    soma, probe = pn.Section("soma", 20, 20, LEAK), pn.Probe(0, "clamp.i")
    clamp = pn.VoltageClamp(0, pn.Waveform([11, 11 + rise], [-65, -85]))
    result = pn.simulate(pn.Network([pn.Cell("c", [soma])], stimuli=[clamp], duration=13), "fast", probes=[probe])
    assert not result.warnings
    assert result.signal(probe)[result.time >= 11.1 + rise] == pytest.approx(-20 * soma.area * 1e-5, rel=0.02)


def test_the_published_models_need_no_check_of_their_sites():
    stepped = pn.ilies_network(200, 80, 13, 13, calibration_engine="fast")
    stepped = stepped.replace(stimuli=[pn.CurrentClamp(0, pn.Waveform.step(5, 9, 1))], synapses=[pn.Synapse(1, 3, 90)])
    for network in (stepped, pn.lucas_network(0.4, 15), pn.williams_network(pn.ring_graph("directed-fixed"))):
        assert not sites.doubtful_probes(Run(network, Solver("fast")))


def test_a_clamps_current_is_checked_by_its_cells_name_and_behind_a_noise():
    cell = pn.Cell("c", [pn.Section("soma", 20, 20, LEAK, lumped=True)])
    stimuli = [pn.CurrentNoise(0.01), pn.VoltageClamp(0, -40, 10)]
    network, probes = pn.Network([cell], stimuli=stimuli, names=["held"], duration=10), [pn.Probe("held", "clamp.i")]
    assert pn.Probe(0, "clamp.i", index=1) in sites.doubtful_probes(Run(network, Solver("fast"), probes=probes))
    assert not pn.simulate(network, "fast", probes=probes).warnings

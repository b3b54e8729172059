"""Synapses that spikes drive, against closed forms and against NEURON's own Exp2Syn and NetCon."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import pnneuron as pn
from pnneuron.engines import Solver
from pnneuron.model.synapses import arrivals

AMPA, NMDA = pn.Receptor(0.2, 2, 0), pn.Receptor(2, 20, 5, magnesium=1)
PASSIVE = pn.Cell("passive", [pn.Section("soma", 20, 20, [pn.Channel("leak", 1e-3, -65)], lumped=True)])
CURRENT = pn.Probe(0, "synapse.i")
pytestmark = pytest.mark.filterwarnings("error::pnneuron.ModelWarning")


@pytest.fixture(
    params=[Solver("neuron", atol=1e-6), Solver("neuron", dt=0.005), Solver("fast")], ids=["cvode", "fixed", "fast"]
)
def solver(request):
    return request.param


def shape(t, rise, decay):
    """The conductance after one event, written as in the textbooks."""
    t = np.maximum(t, 0)
    if rise == decay:
        return t / rise * np.exp(1 - t / rise)
    peak = rise * decay / (decay - rise) * np.log(decay / rise)
    return (np.exp(-t / decay) - np.exp(-t / rise)) / (np.exp(-peak / decay) - np.exp(-peak / rise))


def inward(t, v, times, receptor, weight):
    g = weight * sum(shape(t - time, receptor.rise, receptor.decay) for time in times)
    return g / (1 + receptor.magnesium / 3.57 * np.exp(-0.062 * v)) * (receptor.reversal - v) / 1000


def integrated(time, times, receptor, weight):
    area = np.pi * 400e-5
    slope = lambda t, v: -65 - v + inward(t, v, times, receptor, weight) / area  # noqa: E731
    return solve_ivp(slope, (0, time[-1]), [-65], t_eval=time, rtol=1e-10, atol=1e-10, max_step=0.01).y[0]


def events(network, cell=0):
    contacts = [contact for contact in network.targets.synapses if contact.cell == cell]
    return np.sort(arrivals(contacts, network.seed, network.elapsed, -np.inf, network.duration).time)


def circuit(**more):
    """A pacemaker that drives two passive cells, which also get timed and random events."""
    synapses = [
        pn.Projection(0, "passive", AMPA, 3, delay=2.1),
        pn.Projection(pn.Poisson(pn.Waveform([0, 12], [300, 1500]), start=1), "passive", NMDA, 2, delay=0.7),
        pn.Projection([-1, 4.9, 8], 2, pn.Receptor(0.5, 0.5, -80), 10, delay=0.4),
        pn.Synapse(1, 4, 5),
    ]
    return pn.Network([pn.ilies.PACEMAKER, PASSIVE, PASSIVE], synapses=synapses, duration=12, seed=4, **more)


@pytest.mark.parametrize("rise", [0.2, 1.999999, 2])
def test_one_event_peaks_at_its_weight(rise):
    receptor, t = pn.Receptor(rise, 2), np.linspace(-1, 20, 2001)
    assert receptor.conductance(receptor.time_to_peak) == pytest.approx(1)
    assert receptor.conductance(t) == pytest.approx(shape(t, rise, 2), abs=1e-6)


@pytest.mark.parametrize("receptor", [AMPA, NMDA, pn.Receptor(0.7, 0.7, -80)], ids=["ampa", "nmda", "alpha"])
def test_the_current_under_clamp(solver, receptor):
    times, clamp = [-0.8, 1.0013, 1.0031, 6.2], pn.Probe(0, "clamp.i")
    network = pn.Network([PASSIVE], v_init=-40, duration=10, stimuli=[pn.VoltageClamp(0, -40, 1e-3)])
    result = pn.simulate(
        network.replace(synapses=[pn.Projection(times, 0, receptor, 20, 0.3)]), solver, probes=[CURRENT, clamp]
    )
    exact = inward(result.time, -40, np.add(times, 0.3), receptor, 20)
    assert result.signal(CURRENT) == pytest.approx(exact, abs=1e-3 * np.abs(exact).max())
    leak = 25 * np.pi * 400e-5
    assert result.signal(clamp)[5:] == pytest.approx(leak - exact[5:], abs=0.01 * np.abs(exact).max())


@pytest.mark.parametrize("solver", [Solver("neuron", dt=1), Solver("fast")], ids=["neuron", "fast"])
def test_a_fixed_step_is_second_order_with_the_block_and_events_between_steps(solver):
    receptor, times = pn.Receptor(0.5, 3, 0, 1), np.random.default_rng(0).uniform(0, 5, 12)
    network = pn.Network([PASSIVE], synapses=[pn.Projection(times, 0, receptor, 15)], duration=8)
    runs = [pn.simulate(network, solver, dt=dt, record=True, record_step=0.2) for dt in (0.04, 0.01)]
    exact = integrated(runs[0].time, times, receptor, 15)
    coarse, fine = (np.abs(run.traces[0] - exact).max() for run in runs)
    assert np.ptp(exact) > 40 and 11 < coarse / fine < 22 and fine < 0.005


def test_a_lone_brief_event_after_a_long_rest_is_not_leapt_over(solver):
    network = pn.Network([PASSIVE], synapses=[pn.Projection([150.0], 0, pn.Receptor(0.11, 0.3), 5)], duration=153)
    result = pn.simulate(network, solver, record=True)
    exact = integrated(result.time[:301], [0], pn.Receptor(0.11, 0.3), 5)
    assert result.traces[0, -301:] == pytest.approx(exact, abs=0.01)


EXP2SYN = """
import json
from neuron import h

h.load_file("stdrun.hoc")
pre, post = h.Section(), h.Section()
pre.L = pre.diam = post.L = post.diam = 20
pre.insert("hh"), post.insert("pas")
post.g_pas, post.e_pas = 1e-3, -65
if hasattr(h, "usetable_hh"):
    h.usetable_hh = 0
bias, synapse = h.IClamp(pre(0.5)), h.Exp2Syn(post(0.5))
bias.dur, bias.amp, synapse.tau1, synapse.tau2 = 1e9, 0.3, 0.2, 2
spikes, timed = h.NetCon(pre(0.5)._ref_v, synapse, -10, DELAY, 0.004, sec=pre), h.NetCon(None, synapse, 0, 0, 0.006)
queue = h.FInitializeHandler(lambda: [timed.event(time) for time in (5.0017, 5.4)])
cvode = h.CVode()
cvode.active(1), cvode.atol(1e-8), cvode.condition_order(2)
v = h.Vector().record(post(0.5)._ref_v, 0.1)
h.finitialize(-65), cvode.solve(30.05)
print(json.dumps(list(v)))
"""


@pytest.mark.parametrize("delay", [0, 1.5])
def test_against_neurons_own_exp2syn_and_netcon(python, delay):
    truth = np.array(python(EXP2SYN.replace("DELAY", str(delay))).splitlines()[-1][1:-1].split(","), float)
    squid = pn.Cell("squid", [pn.Section("soma", 20, 20, pn.hh_channels(tabulated=False), bias=0.3, lumped=True)])
    synapses = [pn.Projection(0, 1, AMPA, 4, delay), pn.Projection([5.0017, 5.4], 1, AMPA, 6)]
    network = pn.Network([squid, PASSIVE], synapses=synapses, temperature=6.3, duration=30)
    for solver in (Solver("neuron", atol=1e-5), Solver("neuron", dt=0.002), Solver("fast")):
        result = pn.simulate(network, solver, record=[1], record_step=0.1)
        assert len(result.spikes[0]) == 3 and np.ptp(truth) > 20
        assert result.traces[0] == pytest.approx(truth[:301], abs=0.05), solver


@pytest.mark.parametrize("engine", ["neuron", "fast"])
def test_a_cells_spike_between_two_steps_keeps_its_time(engine):
    network = pn.Network([pn.ilies.PACEMAKER, PASSIVE], synapses=[pn.Projection(0, 1, AMPA, 20, 0.2)], duration=8)
    result = pn.simulate(network, engine, dt=0.008, segment_length=16, record=[1], record_step=0.04)
    exact = integrated(result.time, result.spikes[0] + 0.2, AMPA, 20)
    assert np.abs(np.diff(exact)).max() / 0.04 * 0.004 > 0.1
    assert result.traces[0] == pytest.approx(exact, abs=0.02)


def test_live_sections_get_the_same_events_past_the_duration_and_keep_their_own_threshold():
    h, inputs = pn.load_mechanisms(), [pn.Projection(pn.Poisson(300), 0, AMPA, 3, 1), pn.Projection(0, 1, AMPA, 3, 1)]
    network = pn.Network([PASSIVE] * 2, synapses=inputs, threshold=-52, duration=20)
    expected = pn.simulate(network, duration=260, dt=0.02, record=True)
    with pn.build(network) as live:
        mine = h.NetCon(live.segment(0)._ref_v, None, 0, 0, 0, sec=live.segment(0).sec)
        assert np.array_equal(live.run(260, dt=0.02, record=True).traces, expected.traces)
        live.synapses[1].e = -65
        assert np.ptp(live.run(260, dt=0.02, record=True).traces[1]) < 1e-9 < np.ptp(expected.traces[1, -5000:])
        del mine
    assert not any(h.List(name).count() for name in ("NetCon", "pn_synapse", "pn_crossing"))


def test_a_synapse_is_short_for_a_projection(solver):
    short, long = pn.Synapse(0, 1.0013, 20, 0.7, -10), pn.Projection([1.0013], 0, pn.Receptor(0.7, 0.7, -10), 20)
    runs = [pn.simulate(pn.Network([PASSIVE], synapses=[x], duration=5), solver, record=True) for x in (short, long)]
    assert np.array_equal(runs[0].traces, runs[1].traces)


def test_poisson_events_are_poisson_and_differ_between_cells_inputs_and_seeds():
    rate = pn.Waveform([0, 5000, 5000], [0, 1000, 200])
    network = pn.Network(
        [PASSIVE] * 2, synapses=[pn.Projection(pn.Poisson(rate, 100, 9000), [0, 1], AMPA, 1)], duration=1e4
    )
    times = events(network)
    assert times[0] >= 100 and times[-1] < 9000
    # In the time that the rate measures out, the intervals are exponential.
    rescaled = np.where(times < 5000, times**2 / 1e4, 2500 + 0.2 * (times - 5000))
    assert stats.kstest(np.diff(rescaled), "expon").pvalue > 0.01 and abs(len(times) - 3299) < 4 * np.sqrt(3299)
    twice = events(network.replace(synapses=network.synapses * 2))
    for other in (events(network, 1), events(network.replace(seed=1)), np.setdiff1d(twice, times)):
        assert len(other) > 3000 and not np.intersect1d(times, other).size


@pytest.mark.parametrize(("rate", "duration"), [(15, 320), (20_000, 5)])
def test_cvode_misses_no_poisson_event_be_they_rare_or_dense(rate, duration):
    receptor, delays = pn.Receptor(0.11, 0.6, 0, 0.1), (0, 0.3)
    inputs = [pn.Projection(pn.Poisson(rate), 0, receptor, 2, delay) for delay in delays]
    network = pn.Network([PASSIVE], synapses=inputs, duration=duration, threshold=10)
    truth = pn.simulate(network, "fast", dt=0.002, record=True, record_step=0.1).traces
    assert len(events(network)) > 5 and np.ptp(truth) > 1
    assert pn.simulate(network, atol=1e-5, record=True, record_step=0.1).traces == pytest.approx(truth, abs=0.005)


def test_the_engines_get_the_same_events():
    truth, fast = (
        pn.simulate(circuit(), x, record=[1, 2]) for x in (Solver("neuron", 8, atol=1e-5), Solver("fast", 8))
    )
    assert np.ptp(truth.traces) > 10 and fast.traces == pytest.approx(truth.traces, abs=0.05)


@pytest.mark.parametrize("cut", [5, 0.6])
def test_a_continuation_carries_conductances_and_spikes_in_flight_also_through_a_file(solver, cut, tmp_path):
    options = {"segment_length": 16, "record": [1, 2], "probes": [pn.Probe(2, "synapse.i")]}
    whole = pn.simulate(circuit(), solver, **options)
    first = pn.load(
        pn.save(pn.simulate(circuit(), solver, duration=cut, keep_state=True, **options), tmp_path / "a.npz")
    )
    later = pn.load(pn.save(first.continuation(duration=12 - cut), tmp_path / "b.json"))
    assert later == first.continuation(duration=12 - cut) and later.synapses[0].carried[0].arrivals
    second = pn.simulate(later, solver, **options)
    tolerance = 0.003
    assert np.hstack([first.traces, second.traces[:, 1:]]) == pytest.approx(whole.traces, abs=tolerance)
    assert np.hstack([first.signals, second.signals[:, 1:]]) == pytest.approx(whole.signals, abs=tolerance / 10)


def test_networks_that_share_lanes_keep_their_digits():
    networks = [pn.with_parameters(circuit(), {"synapse.0.delay": x}).replace(seed=i) for i, x in enumerate([0, 1, 3])]
    for network, together in zip(networks, pn.simulate(networks, "fast", record=True), strict=True):
        assert np.array_equal(together.traces, pn.simulate(network, "fast", record=True).traces)


def test_a_population_reaches_every_target_but_itself():
    network = pn.Network(
        [pn.ilies.PACEMAKER] * 3, synapses=[pn.Projection("pacemaker", [0, 1], AMPA, 1, 0.2)], duration=9
    )
    result = pn.simulate(network, "fast", probes=[CURRENT], record=[0])
    exact = inward(result.time, result.trace(0), np.concatenate(result.spikes[1:]) + 0.2, AMPA, 1)
    assert result.signal(CURRENT) == pytest.approx(exact, abs=2e-3)


def test_dotted_names_vary_and_subset_reach_projections():
    network = circuit()
    changed = pn.with_parameters(network, {"synapse.1.magnesium": 2, "synapse.1.rate": 900, "synapse.weight": 7})
    assert changed.synapses[1].receptor.magnesium == 2 and changed.synapses[1].source.rate.values.tolist() == [300, 900]
    assert [x.weight for x in changed.synapses[:3]] == [7] * 3 and changed.synapses[3].g_max == 7
    assert pn.with_parameters(network, {"synapse.g_max": 7}) == pn.with_parameters(network, {"synapse.weight": 7})
    assert pn.parameter_table(network).set_index("name").loc["synapse.0.delay", "unit"] == "ms"
    varied = pn.vary(network, {"synapse.1.weight": 0.3, "synapse.1.decay": 0.1}, seed=1)
    assert len({x.weight for x in varied.targets.synapses if x.poisson}) == 2
    assert np.array_equal(events(varied, 2), events(network, 2)) and pickle.loads(pickle.dumps(varied)) == varied
    assert network.subset([2, 0]).targets.sources == [1] and not network.subset([2]).targets.sources


def test_precision_counts_poisson_input_as_noise():
    network = pn.ilies_network(8, 2, 7, 2, calibration_engine="fast")
    noisy = network.replace(synapses=[pn.Projection(pn.Poisson(2000), "pacemaker", AMPA, 0.1)])
    found = pn.run_precision(noisy, cycles=300, settle=150).summary
    assert found["isolated_pacemaker_cv"] > found["output_cv"] > 10 * found["floor_cv"]


def test_settling_leaves_the_threshold_of_a_source_alone():
    network = pn.Network([pn.ilies.PACEMAKER] * 2, synapses=[pn.Projection(0, 1, AMPA, 5)], threshold=20, duration=20)
    first, second = pn.settle(network, "fast").baseline.network.threshold
    assert first == 20 > second


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pn.Receptor(2, 0.2), "cannot be slower"),
        (lambda: pn.Poisson(-1), "from 0 to"),
        (lambda: pn.Poisson(5, start=9, stop=3), "stop must be at least 9"),
        (lambda: pn.Projection(20.0, 0, AMPA, 1), "list of times such as"),
        (lambda: pn.Projection([1, np.nan], 0, AMPA, 1), "finite"),
        (lambda: pn.Projection([[1, 2], [3, 4]], 0, AMPA, 1), "its own Projection"),
        (lambda: pn.Projection([1], 0, AMPA, 1, delay=-1), "delay"),
        (lambda: pn.Projection([1], 0, "ampa", 1), "must be a Receptor"),
        (lambda: pn.Network([PASSIVE], synapses=[pn.Projection(20, 0, AMPA, 1)]), "times go in a list"),
        (lambda: pn.Network([PASSIVE], synapses=[pn.Projection([1], "relay", AMPA, 1)]), "'relay'"),
        (lambda: pn.Network([PASSIVE], synapses=[pn.Projection(pn.Poisson(1e6), 0, AMPA, 1)], duration=1e6), "limit"),
        (lambda: circuit(spike_time="peak"), "crossing"),
        (lambda: pn.phase_response(circuit()), "synapse 0, on cell 1, is a Projection"),
        (lambda: pn.assay(circuit()), "Projection"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(make, message):
    with pytest.raises(pn.InputError, match=message):
        make()


def test_doubtful_inputs_are_a_warning():
    with pytest.warns(pn.ModelWarning, match="taken for times"):
        pn.Projection(circuit().members("passive"), 0, AMPA, 1)
    with pytest.warns(pn.ModelWarning, match="seconds"):
        pn.simulate(
            pn.Network([PASSIVE], synapses=[pn.Projection([1], 0, pn.Receptor(0.005, 0.1), 1)], duration=2), "fast"
        )

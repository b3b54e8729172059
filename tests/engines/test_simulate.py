"""What both engines promise, and that they agree."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import pnneuron as pn
from pnneuron.engines import Solver
from pnneuron.model import ilies, lucas

SHIFMAN = {"i": (330.89, -71.63, -45.85), "ii": (423.22, -73.95, -51.65), "iii": (253.15, -70.89, -32.77)}
SHIFMAN["iv"] = (395.24, -75.16, -29.10)


def late_frequency(train):
    return 1000 / np.diff(train[len(train) // 2 :]).mean()


def test_the_lucas_pacemaker_fires_and_its_relay_rests(engine):
    network = pn.Network([lucas.PACEMAKER, lucas.RELAY], temperature=lucas.TEMPERATURE, v_init=-70, threshold=-40)
    result = pn.simulate(network, engine, record=[1])
    assert late_frequency(result.spikes[0]) == pytest.approx(679.1, abs=0.15)
    assert len(result.spikes[1]) == 0 and result.trace(1)[-1] == pytest.approx(-70.22, abs=0.01)


def test_the_four_shifman_fits_side_by_side(engine):
    network = pn.Network([pn.shifman_cell(fit) for fit in SHIFMAN], threshold=-58, duration=200)
    result = pn.simulate(network, engine, record=True)
    for (frequency, low, high), train, v in zip(SHIFMAN.values(), result.spikes, result.traces, strict=True):
        assert late_frequency(train) == pytest.approx(frequency, rel=2e-4)
        assert (v[-2000:].min(), v[-2000:].max()) == pytest.approx((low, high), abs=0.02)


def test_a_continuation_is_the_same_as_one_long_run(engine):
    network = pn.Network(
        [ilies.PACEMAKER, ilies.RELAY], [(0, 1)], [ilies.JUNCTION], synapses=[pn.Synapse(1, 4, 90)], duration=12
    )
    # So that CVode's own error does not hide the restart's.
    engine = Solver(engine, atol=1e-6 if engine == "neuron" else None)
    first = pn.simulate(network, engine, duration=5.3217, keep_state=True)
    second = pn.simulate(first.continuation(duration=12 - 5.3217), engine)
    for whole, a, b in zip(pn.simulate(network, engine).spikes, first.spikes, second.spikes, strict=True):
        assert np.concatenate([a, b + 5.3217]) == pytest.approx(whole, abs=5e-4)


def test_a_state_moves_between_engines_and_meshes():
    first = pn.simulate(pn.Network([ilies.RELAY], duration=5), "fast", keep_state=True)
    spikes = [pn.simulate(first.continuation(), engine).spikes[0] for engine in ("neuron", "fast")]
    assert spikes[0] == pytest.approx(spikes[1], abs=3e-3) and len(spikes[0]) >= 3


def test_until_stops_a_run_and_changes_nothing_before(engine):
    network = pn.Network([pn.shifman_cell()], threshold=-58, spike_time="peak")
    whole = pn.simulate(network, engine)
    part = pn.simulate(network, engine, record=True, until=lambda spikes: len(spikes[0]) >= 5)
    assert part.duration == pytest.approx(20, abs=0.1) and part.time[-1] == pytest.approx(20, abs=0.1)
    assert part.spikes[0] == pytest.approx(whole.spikes[0][:7], abs=1e-5)
    assert part.traces.shape == (1, len(part.time))


def test_an_error_in_until_is_the_users_own(engine):
    def until(spikes):
        raise NotImplementedError("mine")

    with pytest.raises(NotImplementedError, match="mine"):
        pn.simulate(pn.shifman_cell(), engine, duration=11, until=until)


def random_model(seed):
    """Small networks that mix cells, cables, channels of every kind, junctions, sites and synapses."""
    rng, grid = np.random.default_rng(seed), np.linspace(-90, 30, 13)
    slow = pn.TableGate("w", int(rng.integers(1, 7)), -90, 30, (grid + 90) / 120, 1 + rng.random(13))
    calcium = pn.shifman_cell("ii").sections[0].channels[2]
    extras = (pn.Channel("slow", 0.005, -80, [slow]), calcium, pn.Channel("shunt", 2e-4, -50))
    cells = []
    for _ in range(rng.integers(2, 5)):
        soma, axon = (ilies.PACEMAKER, ilies.RELAY)[rng.integers(2)].sections
        soma = replace(soma, channels=soma.channels + extras[: rng.integers(4)], bias=rng.uniform(0, 0.3))
        axon = replace(axon, length=rng.uniform(20, 70), bias=rng.choice([0, 0.1]))
        tip = [pn.Section("tip", 15, 2, pn.hh_channels(), capacitance=2)] * rng.integers(2)
        cells.append(pn.Cell("random", [soma, axon, *tip]))
    edges = [tuple(rng.permutation(len(cells))[:2]) for _ in range(5)]
    junctions = []
    for kind in rng.choice(["sigmoid", "rectifying", "ohmic", "one-way"], 5).tolist():
        pre, post = (pn.Site(str(rng.choice(["soma", "axon"])), rng.choice([0, 0.4, 1])) for _ in range(2))
        junctions.append(pn.Junction(kind, rng.uniform(2, 30), float(kind == "sigmoid"), rng.uniform(3, 12), pre, post))
    synapses = [pn.Synapse(0, rng.uniform(0, 5), 40, site=pn.Site("axon", 0.7))]
    return pn.Network(cells, edges, junctions, synapses=synapses, temperature=rng.uniform(18, 28), duration=10)


@pytest.mark.parametrize("seed", range(12))
def test_the_engines_agree_on_random_models(seed):
    network = random_model(seed)
    truth, fast = pn.simulate(network, atol=1e-5), pn.simulate(network, "fast")
    assert sum(map(len, truth.spikes)) >= 2 * len(network)
    for a, b in zip(truth.spikes, fast.spikes, strict=True):
        assert b == pytest.approx(a, abs=0.01)
    assert (truth.settings["engine"], fast.settings["engine"], fast.settings["dt"]) == ("neuron", "fast", 0.005)


def test_a_runaway_potential_is_an_error(engine):
    cell = pn.Cell("runaway", [pn.Section("soma", 10, 10, bias=1e5)])
    with pytest.raises(pn.WorkError, match="potential"):
        pn.simulate(pn.Network([cell]), engine)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"engine": "fsat"}, "did you mean 'fast'"),
        ({"engine": np.zeros(2)}, "unknown engine"),
        ({"engine": "fast", "atol": 1e-3}, "CVode"),
        ({"dt": 0}, "dt must be"),
        ({"record": [1]}, "there is no cell 1"),
        ({"record": True, "duration": 1e7}, "trace samples"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(pn.InputError, match=message):
        pn.simulate(pn.Network([ilies.PACEMAKER]), **options)


def test_ctrl_c_is_heard_and_leaves_nothing(engine, python):
    out = python(f"""
        import os, signal
        import pnneuron as pn
        from pnneuron.model import ilies
        h, network = pn.load_mechanisms(), pn.Network([ilies.PACEMAKER] * 20)
        pn.simulate(network, "{engine}", duration=0.1)
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.5)
        try:
            pn.simulate(network, "{engine}", duration=1e7)
        except KeyboardInterrupt:
            print(len(list(h.allsec())), h.celsius, h.CVode().active())
    """)
    assert list(map(float, out.replace("False", "0").split())) == [0, 6.3, 0]


@pytest.mark.filterwarnings("error::pnneuron.ModelWarning")
@pytest.mark.parametrize("piece", [0.5, 1.137])
def test_a_run_in_pieces_has_every_peak_once(engine, piece):
    network = pn.williams_network(pn.ring_graph("directed-fixed-in", n=20, k=4, seed=1), seed=1, duration=30 * piece)
    whole, found = pn.simulate(network, engine).spikes, [[] for _ in network.cells]
    for i in range(30):
        result = pn.simulate(network, engine, duration=piece, keep_state=True)
        network = result.continuation()
        for train, new in zip(found, result.spikes, strict=True):
            assert all((new >= 0) & (new <= piece))
            train += list(new + i * piece)
    for train, truth in zip(found, whole, strict=True):
        assert train == pytest.approx(truth, abs=0.01) and len(truth) > 3


@pytest.mark.parametrize("tau", [1, 300])
def test_ripple_on_a_silent_depolarized_cell_is_no_peak(engine, tau):
    blocked = pn.with_parameters(ilies.PACEMAKER, {"k.g_max": 0})
    slow = pn.Cell("slow", [pn.Section("soma", 20, 20, [pn.Channel("leak", 1e-3 / tau, -20)], lumped=True)])
    network = pn.Network([blocked, slow], threshold=-60, spike_time="peak", duration=500)
    spikes = pn.simulate(network, engine, segment_length=16).spikes
    assert all(spikes[0] < 5) and not len(spikes[1])


def with_experiments(network, seed):
    """Add a tree, spreads, a Q10, and one stimulus of every kind that both engines draw alike."""
    rng, leak = np.random.default_rng([seed, 1]), [pn.Channel("leak", 1e-3, -65)]
    joints = ["soma", pn.Site("soma", 0), pn.Site("axon", 0.4), pn.Site("axon", 0), "axon", "twig0", "twig0"]
    chosen = [joints[rng.integers(5)], *(joints[i] for i in rng.integers(7, size=3))]
    twigs = [pn.Section(f"twig{i}", rng.uniform(10, 60), 1.5, leak, parent=x) for i, x in enumerate(chosen)]
    cells = [pn.Cell("tree", [*network.cells[0].sections, *twigs]), *network.cells[1:]]
    network = pn.with_parameters(network.replace(cells=cells), {"k.n.q10": rng.uniform(2.8, 3.1)})
    network = pn.vary(network, {"na.g_max": 0.05, "k.reversal": 0.5, "junction.g_max": 0.2, "slope": 0.2}, seed)
    start = rng.uniform(1, 5)
    stimuli = [
        pn.CurrentClamp(0, pn.Waveform.train(start, 0.4, 1.1, 3, 0.3), pn.Site("twig1", rng.random())),
        pn.VoltageClamp(1, pn.Waveform.step(start / 2, 7, -40, baseline=-60), rng.uniform(30, 90)),
        pn.Schedule("soma.k.g_max", pn.Waveform([start, 9], [1, 0.85]), relative=True),
        pn.Schedule("junction.g_max", pn.Waveform.step(start, None, 12, baseline=4), [0]),
        pn.CurrentNoise(0.03, 0.2, shared=0.5, site=pn.Site("axon", 0.5)),
    ]
    return network.replace(stimuli=stimuli, seed=seed, duration=8)


@pytest.mark.parametrize("seed", range(5))
def test_the_engines_agree_on_random_experiments(seed):
    network = with_experiments(random_model(seed), seed)
    probes = [pn.Probe(0, "v", pn.Site("twig3", 0.6)), pn.Probe(1, "k.n", pn.Site("axon")), pn.Probe(1, "clamp.i")]
    probes += [pn.Probe(0, "k.i"), pn.Probe(network.edges[0][1], "junction.i", index=0)]
    truth, fast = (pn.simulate(network, x, probes=probes) for x in (Solver(atol=1e-5), Solver("fast", dt=0.0025)))
    assert sum(map(len, truth.spikes)) >= len(network)
    for a, b in zip(truth.spikes, fast.spikes, strict=True):
        assert b == pytest.approx(a, abs=0.01)
    assert all((truth.signals - fast.signals).std(axis=1) <= 0.05 * truth.signals.std(axis=1))


def test_networks_that_share_lanes_give_the_digits_of_their_own_runs():
    networks = [random_model(seed) for seed in range(8)]
    networks += [with_experiments(random_model(seed), 0).replace(seed=seed) for seed in (0, 0, 1)]
    for i in range(20):
        stimuli = [[], [pn.ChannelNoise(20)], [pn.CurrentNoise(0.1)], [pn.CurrentClamp(0, pn.Waveform.step(2, 4, -i))]]
        options = {"temperature": 20 + i / 2, "v_init": -70 + i, "seed": i, "spike_time": ("crossing", "peak")[i > 13]}
        networks.append(pn.Network([ilies.PACEMAKER], stimuli=stimuli[i % 4], duration=10, **options))
    networks += [pn.ilies_network(20, 3, 9, 3, i, duration=10, calibration_engine="fast") for i in range(3)]
    options = {"record": [0], "probes": [pn.Probe(0, "na.i")], "keep_state": True}
    for network, result in zip(networks, pn.simulate(networks, "fast", **options), strict=True):
        alone = pn.simulate(network, "fast", **options)
        assert (result.network, result.final_state) == (network, alone.final_state)
        assert all(
            map(
                np.array_equal,
                (*result.spikes, result.traces, result.signals),
                (*alone.spikes, alone.traces, alone.signals),
            )
        )
    assert [len(result.spikes) for result in pn.simulate(networks[11:13][:1], segment_length=50)] == [1]


def test_numpy_booleans_serve_and_an_until_that_is_no_function_is_refused():
    network = pn.Network([ilies.PACEMAKER] * 2, duration=5)
    assert [pn.simulate(network, "fast", record=x).recorded for x in (np.True_, np.False_)] == [(0, 1), ()]
    with pytest.raises(pn.InputError, match="give duration"):
        pn.simulate(network, "fast", until=5)


def test_a_result_pickled_without_signals_is_whole():
    result = pn.simulate(pn.Network([ilies.PACEMAKER], duration=5), "fast")
    for name in ("warnings", "probes", "signals"):
        del result.__dict__[name]
    assert replace(pickle.loads(pickle.dumps(result))).signals.size == 0


def test_the_summaries_take_every_train_of_a_generator_and_one_train_with_a_unit():
    neo = pytest.importorskip("neo")
    trains = [np.arange(1, 100, period) for period in (1.0, 2.0, 4.0)]
    assert pn.firing_summary(iter(trains))["frequency_hz"].tolist() == [1000, 500, 250]
    lone = neo.SpikeTrain(trains[1] / 1000, units="s", t_stop=0.1)
    assert pn.firing_summary(lone)["frequency_hz"].tolist() == pytest.approx([500])

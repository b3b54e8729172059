"""Noise against closed forms, and against counting channels."""

import dataclasses
import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import binom

import pnneuron as pn
from pnneuron.engines import Solver
from pnneuron.model import ilies

AREA = np.pi * 400
PASSIVE = pn.Cell("passive", [pn.Section("soma", 20, 20, [pn.Channel("leak", 1e-3, -65)], lumped=True)])
SQUID = pn.Cell("squid", [pn.Section("soma", 20, 20, pn.hh_channels(), lumped=True)])


@pytest.mark.parametrize(("tau", "shared"), [(0.1, 0), (2, 0.5), (0.004, 0)])
def test_a_passive_cell_has_the_closed_form_variance(tau, shared):
    network = pn.Network(
        [PASSIVE] * 32,
        stimuli=[pn.CurrentNoise(0.01, tau, shared=shared)],
        duration=3000 * max(tau, 0.3) ** 0.5 * (1 + 4 * shared),
    )
    v = pn.simulate(network, "fast", record=True, record_step=0.5).traces[:, 20:] + 65
    assert np.mean(v**2) == pytest.approx((0.01 * 1e5 / AREA) ** 2 * tau / (tau + 1), rel=0.04)
    assert np.corrcoef(v)[np.triu_indices(32, 1)].mean() == pytest.approx(shared, abs=0.03)


def test_one_seed_gives_one_current_on_every_solver_whatever_the_other_cells():
    noises = [pn.CurrentNoise(0.05, 0.1, shared=0.3), pn.CurrentNoise(0.02, 0.73, cells=[1])]
    network = pn.Network([PASSIVE] * 2, stimuli=noises, seed=3, duration=10, elapsed=1e7 / 3)
    solvers = [Solver("neuron", atol=1e-6), Solver("neuron", dt=0.004), Solver("fast"), Solver("fast", dt=0.0125)]
    truth, *others = (pn.simulate(network, solver, record=True, record_step=0.1).traces for solver in solvers)
    crowd = network.replace(cells=[SQUID, PASSIVE] * 20, populations=(), temperature=6.3)
    assert truth.std() > 0.5
    assert np.array(others) == pytest.approx(np.array([truth] * 3), abs=0.01)
    assert pn.simulate(crowd, "fast", record=[1], record_step=0.1).traces[0].tolist() == others[1][1].tolist()


def test_the_engines_agree_spike_by_spike_under_current_noise():
    network = pn.Network([ilies.PACEMAKER], stimuli=[pn.CurrentNoise(0.1)], seed=1, duration=30)
    truth, fast = pn.simulate(network, segment_length=8).spikes[0], pn.simulate(network, "fast", dt=0.0025).spikes[0]
    assert np.diff(truth)[3:].std() > 0.008
    assert np.diff(fast) == pytest.approx(np.diff(truth), abs=5e-4)


def chain_covariance(channel, v, temperature, lags):
    """Return one channel's open probability and its autocovariance, from the Markov chain's own rate matrix."""
    matrix, stationary = np.zeros((1, 1)), np.ones(1)
    for gate in channel.gates:
        steady, tau = gate.kinetics(v, temperature)
        k = np.arange(gate.power + 1)
        own = np.diag((gate.power - k[:-1]) * steady / tau, 1) + np.diag(k[1:] * (1 - steady) / tau, -1)
        own -= np.diag(own.sum(axis=1))
        matrix = np.kron(matrix, np.eye(len(k))) + np.kron(np.eye(len(matrix)), own)
        stationary = np.kron(stationary, binom.pmf(k, gate.power, steady))
    p = stationary[-1]
    return p, np.array([p * (expm(matrix * lag)[-1, -1] - p) for lag in lags])


ODD = pn.Channel(
    "odd",
    0.05,
    0,
    [
        pn.TableGate(name, power, -80, 0, [0.5, 0.95], [tau, tau])
        for name, power, tau in (("a", 2, 0.3), ("b", 3, 1), ("c", 3, 2))
    ],
)


@pytest.mark.parametrize(
    ("engine", "channel"),
    [
        *itertools.product(("fast", "neuron"), SQUID.sections[0].channels[:2]),
        ("fast", ODD),
        ("fast", pn.shifman_cell().sections[0].channels[2]),
    ],
    ids=lambda x: getattr(x, "name", x),
)
def test_clamped_channels_have_the_markov_chains_variance_and_autocorrelation(engine, channel):
    cells, lags = 16, np.array([0, 1, 3, 10])
    cell = pn.Cell("patch", [pn.Section("soma", 20, 20, [channel], lumped=True)])
    stimuli = [pn.ChannelNoise({channel.name: 10}), *(pn.VoltageClamp(i, -40, 1e-4) for i in range(cells))]
    network = pn.Network([cell] * cells, stimuli=stimuli, v_init=-40, temperature=16, duration=600, seed=2)
    probes = [pn.Probe(i, f"{channel.name}.i") for i in range(cells)]
    opened = (
        pn.simulate(network, engine, dt=0.01, probes=probes, record_step=0.1).signals[:, 50:]
        / channel.g_max
        / (-40 - channel.reversal)
    )
    p, covariance = chain_covariance(channel, -40.0, 16, lags * 0.1)
    count = channel.g_max * AREA * 1e4 / 10
    found = np.array([np.mean((opened[:, lag:] - p) * (opened[:, : opened.shape[1] - lag] - p)) for lag in lags])
    assert covariance[0] == pytest.approx(p * (1 - p))
    assert found * count == pytest.approx(covariance, abs=0.06 * covariance[0])
    assert opened.mean() == pytest.approx(p, abs=0.06 * np.sqrt(covariance[0] / count))


def counted_intervals(section, unitary, copies, duration, dt):
    """Simulate every channel: the counts in each state move by multinomial draws, staggered against the potential."""
    rng, v, trains = np.random.default_rng(0), np.full(copies, -60.0), [[] for _ in range(copies)]
    gated, leak = section.channels[:2], section.channels[2]
    totals = [round(c.g_max * section.area * 1e4 / unitary) for c in gated]
    counts = []
    for channel, total in zip(gated, totals, strict=True):
        counts.append(np.zeros((copies, *(gate.power + 1 for gate in channel.gates)), int))
        counts[-1][(slice(None), *[gate.power // 2 for gate in channel.gates])] = total
    for step in range(round(duration / dt)):
        g, drive = leak.g_max, leak.g_max * leak.reversal
        for i, channel in enumerate(gated):
            for axis, gate in enumerate(channel.gates, 1):
                steady, tau = gate.kinetics(v, 27)
                share = dt / (tau + dt / 2)
                moves = np.zeros((copies, gate.power + 1, gate.power + 1))
                for start in range(gate.power + 1):
                    moves[:, start, 0] = 1
                    for p in [1 - share * (1 - steady)] * start + [share * steady] * (gate.power - start):
                        moves[:, start] = (
                            moves[:, start] * (1 - p[:, None]) + np.roll(moves[:, start], 1, 1) * p[:, None]
                        )
                before = np.moveaxis(counts[i], axis, -1)
                moves = moves.reshape(copies, *[1] * (before.ndim - 2), *moves.shape[1:])
                counts[i] = np.moveaxis(rng.multinomial(before, moves).sum(-2), -1, axis)
            own = channel.g_max * counts[i].reshape(copies, -1)[:, -1] / totals[i]
            g, drive = g + own, drive + own * channel.reversal
        after = v + 2 * (drive - g * v) / (2e-3 / dt + g)
        for cell in np.flatnonzero((v < -10) & (after >= -10)):
            trains[cell].append((step + (-10 - v[cell]) / (after[cell] - v[cell])) * dt)
        v = after
    return np.concatenate([np.diff(train)[3:] for train in trains])


def test_a_spiking_compartment_agrees_with_counting_every_channel():
    soma = replace(ilies.PACEMAKER.sections[0], lumped=True)
    counted = counted_intervals(soma, 20, 200, 10, 0.005)
    network = pn.Network([pn.Cell("soma", [soma])] * 16, stimuli=[pn.ChannelNoise(20)], duration=500)
    ours = np.concatenate([np.diff(train)[3:] for train in pn.simulate(network, "fast").spikes])
    assert len(counted) > 700
    assert ours.mean() == pytest.approx(counted.mean(), rel=1e-3)
    assert ours.std() == pytest.approx(counted.std(), rel=0.08)


def test_channel_noise_repeats_by_its_seed_and_goes_on_afresh(engine):
    network = pn.Network([ilies.PACEMAKER], stimuli=[pn.ChannelNoise({"na": 20, "soma.k": 20})], duration=6)
    solver = Solver(engine, 16, 0.005)
    first, again = (pn.simulate(network, solver, keep_state=True) for _ in range(2))
    others = [network.replace(seed=1), first.continuation(initial_state=())]
    assert first.spikes[0].tolist() == again.spikes[0].tolist()
    assert all(1e-4 < np.abs(pn.simulate(x, solver).spikes[0] - first.spikes[0]).max() < 0.1 for x in others)


def test_channels_may_state_their_own_unitary_conductance():
    def network(unitary, noise):
        channels = [dataclasses.replace(x, unitary=unitary if x.gates else None) for x in pn.hh_channels()]
        return pn.Network([pn.Cell("hh", [pn.Section("soma", 20, 20, channels)])], stimuli=[noise], duration=5)

    networks = [network(7, pn.ChannelNoise()), network(30, pn.ChannelNoise(7)), network(30, pn.ChannelNoise())]
    stated, given, other = (pn.simulate(each, "fast", record=True).traces for each in networks)
    assert np.array_equal(stated, given) and not np.array_equal(stated, other)
    assert "unitary" not in " ".join(pn.parameter_table(networks[0])["name"])
    with pytest.raises(pn.InputError, match="na states no unitary conductance"):
        network(None, pn.ChannelNoise())

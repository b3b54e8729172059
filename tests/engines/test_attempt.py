"""Many candidates in one call, of which any may fail."""

import gc

import numpy as np
import pytest

import pnneuron as pn
from pnneuron.engines import Solver, attempt
from pnneuron.engines.fast import integrate
from pnneuron.engines.fast.layout import Layout
from pnneuron.errors import InputError, WorkError
from pnneuron.model import shifman


def candidate(**changes):
    cell = pn.with_parameters(shifman.cell_from_values(shifman.FITS["i"]), changes)
    return pn.Network([cell], duration=10, threshold=-55)


def assert_same(found, alone):
    assert len(alone.spikes[0]) > 1
    assert np.array_equal(found.spikes[0], alone.spikes[0])
    assert np.array_equal(found.traces, alone.traces)
    assert found.final_state == alone.final_state


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_failed_candidate_gets_its_own_error_and_changes_no_other():
    networks = [candidate(m_theta_inf=shifman.FITS["i"]["m_theta_inf"] + i / 50) for i in range(20)]
    failing = {
        0: (candidate(bias=1e5), WorkError, "left ±1000 mV"),
        3: (candidate(m_sigma_inf=0.1), InputError, "too steep"),
        4: (candidate(e_na=2000), InputError, "reversal"),
        11: (candidate(bias=-3e3), WorkError, "left ±1000 mV"),
        12: (candidate(g_leak=1e45), WorkError, "left ±1000 mV"),
        17: (candidate().replace(duration=1e7), InputError, "samples"),
    }
    networks = [failing[i][0] if i in failing else network for i, network in enumerate(networks)]
    outcomes = attempt(networks, Solver("fast"), record=True, keep_state=True)
    for i, (network, found) in enumerate(zip(networks, outcomes, strict=True)):
        if i in failing:
            assert isinstance(found, failing[i][1]) and failing[i][2] in str(found)
        else:
            assert_same(found, pn.simulate(network, "fast", record=True, keep_state=True))


def test_a_potential_that_leaves_the_tables_costs_the_others_nothing(monkeypatch):
    batches = []

    def counted(networks, *settings):
        batches.append(len(networks))
        return Layout(networks, *settings)

    def pulsed(current):
        return candidate().replace(stimuli=[pn.CurrentClamp(0, pn.Waveform.step(6, 7, current))])

    networks = [pulsed(current) for current in (0.01, -10, 0.02, -1e6, 0.03, -12)]
    alone = [attempt([network], Solver("fast"), record=True, keep_state=True)[0] for network in networks]
    monkeypatch.setattr(integrate, "Layout", counted)
    outcomes = attempt(networks, Solver("fast"), record=True, keep_state=True)
    assert batches[0] == 6 and set(batches[1:]) == {2} and alone[1].traces.min() < -150
    assert str(outcomes.pop(3)) == str(alone.pop(3))
    for found, own in zip(outcomes, alone, strict=True):
        assert_same(found, own)


def test_neuron_goes_on_after_a_refusal():
    noisy = candidate().replace(stimuli=[pn.ChannelNoise(20)])
    refused, found = attempt([noisy, candidate()], Solver(), record=True)
    assert isinstance(refused, InputError)
    assert_same(found, pn.simulate(candidate(), record=True))


@pytest.mark.filterwarnings("error")
def test_nothing_is_checked():
    assert attempt([candidate().replace(threshold=0.01)], Solver("fast", dt=0.1))[0].warnings == ()
    assert attempt([], Solver("fast")) == []


def test_the_results_of_a_list_have_times_of_their_own(engine):
    first, second = pn.simulate([candidate(), candidate().replace(duration=5)], engine, record=True)
    time = first.time
    time -= 3
    assert first.time[0] == -3 and second.time == pytest.approx(np.arange(501) * 0.01)


def test_python_collects_its_garbage_as_before_after_a_run_or_its_refusal():
    before = gc.get_threshold()
    pn.simulate(pn.Network([pn.ilies.PACEMAKER], duration=10), "fast")
    with pytest.raises(pn.InputError):
        pn.simulate(pn.ilies.PACEMAKER, "fast", record=5)
    assert gc.get_threshold() == before

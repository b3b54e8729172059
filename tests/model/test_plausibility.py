"""Each slip of units is named, with no run needed."""

import pytest

import pnneuron as pn
from pnneuron.model.plausibility import slips

PAIR = pn.Network([pn.ilies.PACEMAKER] * 2, [(0, 1)], [pn.Junction("ohmic", 10)])


def with_gate(gate):
    return {"cells": [pn.Cell("own", [pn.Section("soma", 20, 20, [pn.Channel("own", 0.01, -80, [gate])])])] * 2}


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"v_init": -0.065}, "v_init = -0.065 looks like volts"),
        ({"junctions": [pn.Junction("sigmoid", 10, slope=0.008)]}, "slope = 0.008 looks like volts"),
        ({"synapses": [pn.Synapse(0, 1, 9, tau=0.002)]}, "time constant of 0.002 looks like seconds"),
        ({"synapses": [pn.Synapse(0, 1, 9, reversal=-0.08)]}, "reversal = -0.08 looks like volts"),
        (with_gate(pn.TableGate("w", 1, -0.08, 0.04, [0, 1], [1, 1])), "v_min = -0.08 looks like volts"),
        (with_gate(pn.TableGate("w", 1, -80, 40, [0, 1], [0.001, 0.002])), "at most 0.002, looks like seconds"),
        ({"stimuli": [pn.VoltageClamp(0, -60, 1e7)]}, "looks like ohms"),
        ({"stimuli": [pn.CurrentClamp(0, 200)]}, "200 looks like pA"),
        ({"stimuli": [pn.ChannelNoise(0.02)]}, "0.02 looks like nS"),
        ({"stimuli": [pn.Schedule("soma.bias", 200)]}, "200 looks like pA"),
        ({"stimuli": [pn.Schedule("na.g_max", 1300)]}, "1300 looks like mS/cm²"),
        ({"stimuli": [pn.Schedule("junction.g_max", 1e-8)]}, "looks like siemens"),
    ],
)
def test_one_slip_gives_one_sentence(changes, named):
    (found,) = slips(PAIR.replace(**changes))
    assert named in found


def test_a_small_relative_shift_is_no_slip():
    assert not slips(PAIR.replace(stimuli=[pn.Schedule("k.reversal", 0.1, relative=True)]))


@pytest.mark.parametrize(("current", "count"), [(2e-10, 4), (0.002, 0), (0, 0)])
def test_currents_in_amperes_are_pointed_out(current, count):
    level = pn.Waveform([0], [current])
    stimuli = [pn.CurrentClamp(0, level), pn.CurrentNoise(current, 0.1), pn.Schedule("axon.bias", level)]
    network = pn.Network([pn.with_parameters(pn.ilies.PACEMAKER, {"soma.bias": -current})], stimuli=stimuli)
    assert ["looks like amperes" in slip for slip in slips(network)] == [True] * count

import numpy as np
import pytest

import pnneuron as pn
from pnneuron.model import ilies

PASSIVE = pn.Cell("load", [pn.Section("soma", 30, 30, [pn.Channel("leak", 0.001, -65)], lumped=True)])
NETWORK = pn.Network(
    [ilies.PACEMAKER, ilies.RELAY, ilies.PACEMAKER, ilies.RELAY, PASSIVE],
    [(0, 1), (2, 3), (0, 3)],
    [pn.Junction("ohmic", g) for g in (1, 2, 3)],
    names=list("abcde"),
    threshold=[-1, -2, -3, -4, -5],
    duration=3,
)


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (None, (0, 1, 2, 3, 4)),
        (np.int8(2), (2,)),
        (np.array(2), (2,)),
        ("relay", (1, 3)),
        ("d", (3,)),
        (["e", "relay", 1, 0], (4, 1, 3, 0)),
        (np.array(["c", "load"]), (2, 4)),
        (iter(range(2)), (0, 1)),
        ([], ()),
    ],
)
def test_cells_are_selected_by_number_name_or_population(cells, numbers):
    assert NETWORK.select(cells) == numbers


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("relays", "'relays'; did you mean 'relay'"),
        (5, "no cell 5; cells run from 0 to 4"),
        (-1, "at least 0"),
        (True, "True is no cell"),
        (np.arange(5) > 2, "flatnonzero"),
        ([1.0], "not by 1.0"),
        (b"ab", "not by b'ab'"),
        ([[0, 1]], r"not by \[0, 1\]"),
        (np.ma.array([0, 1], mask=[0, 1]), "not by masked"),
    ],
)
def test_what_is_no_cell_is_refused(cells, message):
    with pytest.raises(pn.InputError, match=message):
        NETWORK.select(cells)


def test_a_word_with_two_meanings_is_refused():
    network = NETWORK.replace(names=["relay", "x", "x", "y", "load"])
    assert network.select("load") == (4,)
    with pytest.raises(pn.InputError, match="both a population and the name of cell 0"):
        network.select("relay")
    with pytest.raises(pn.InputError, match="both named 'x'"):
        network.select("x")


@pytest.mark.parametrize("engine", ["fast", "neuron"])
def test_words_run_as_their_numbers_do(engine):
    def run(relays, clamps, synapses, load, record):
        stimuli = [
            *(pn.CurrentClamp(cell, 0.5) for cell in clamps),
            pn.VoltageClamp(load, -50, 10),
            pn.CurrentNoise(0.1, cells=relays),
            pn.Schedule("k.g_max", 0.5, relays, relative=True),
        ]
        network = NETWORK.replace(stimuli=stimuli, synapses=[pn.Synapse(cell, 1, 30) for cell in synapses])
        probes = [pn.Probe(load, "clamp.i"), pn.Probe(2, "synapse.i")]
        return pn.simulate(network, engine, record=record, probes=probes, dt=0.005, segment_length=20)

    words = run("relay", ["relay"], ["pacemaker"], "e", ["relay", "pacemaker"])
    numbers = run([1, 3], [1, 3], [0, 2], 4, [1, 3, 0, 2])
    assert np.array_equal(words.traces, numbers.traces) and np.array_equal(words.signals, numbers.signals)
    assert np.array_equal(words.trace("d"), numbers.trace(3))
    assert np.array_equal(words.signal(pn.Probe(4, "clamp.i")), numbers.signal(pn.Probe("e", "clamp.i")))
    assert len(pn.plot_traces(words, "relay").lines) == len(pn.plot_frequency(words, "relay").lines) == 2
    with pytest.raises(pn.InputError, match="'relay' selects 2 cells"):
        words.trace("relay")


def test_a_subset_keeps_what_belongs_to_its_cells():
    cut = pn.Schedule("junction.g_max", 0, "a")
    stimuli = [
        pn.CurrentClamp("relay", 1),
        pn.VoltageClamp("c", -60),
        cut,
        pn.Schedule("relay.k.reversal", -70),
        pn.ChannelNoise({"na": 20}),
    ]
    state = [[pn.SectionState([-60 - i])] * len(cell.sections) for i, cell in enumerate(NETWORK.cells)]
    whole = NETWORK.replace(stimuli=stimuli, synapses=[pn.Synapse("pacemaker", 1, 2)], initial_state=state)
    part = whole.subset(["d", 0])
    assert (part.cells, part.names, part.threshold) == ((ilies.RELAY, ilies.PACEMAKER), ("d", "a"), (-4, -1))
    assert (part.edges, part.junctions) == (((1, 0),), (pn.Junction("ohmic", 3),))
    assert [states[0].v for states in part.initial_state] == [(-63,), (-60,)]
    assert part.synapses == (pn.Synapse(1, 1, 2),)
    assert part.stimuli == (pn.CurrentClamp(0, 1), pn.Schedule("junction.g_max", 0, 1), *stimuli[3:])
    apart = whole.subset(["d", 0], junctions=False)
    assert not apart.edges and apart.stimuli == (pn.CurrentClamp(0, 1), *stimuli[3:])
    assert not whole.subset("load").stimuli


def test_a_subset_gives_no_cell_a_synapse_onto_itself_that_it_did_not_have():
    def contacts(source, cells):
        whole = NETWORK.replace(synapses=[pn.Projection(source, [0, 1, 2], pn.Receptor(1, 2), 5)])
        return {contact.cell: contact.sources for contact in whole.subset(cells).targets.synapses}

    assert contacts("pacemaker", [0]) == {0: ()}
    assert contacts("pacemaker", [0, 1]) == {0: (), 1: (0,)}
    assert contacts("pacemaker", [0, 2]) == {0: (1,), 1: (0,)}
    assert contacts("a", [0]) == contacts(0, [0]) == {0: (0,)}

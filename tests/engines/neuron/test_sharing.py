"""`simulate` in a process whose NEURON the user works in too."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pnneuron as pn
from pnneuron.engines.neuron import apart
from pnneuron.model import ilies

PAIR = pn.Network([ilies.PACEMAKER, ilies.RELAY], [(0, 1)], [ilies.JUNCTION], duration=12)


def spikes(network=PAIR, **options):
    return np.concatenate(pn.simulate(network, segment_length=16, **options).spikes).tolist()


@pytest.fixture
def mine():
    h = pn.load_mechanisms()
    section = h.Section(name="mine")
    section.insert("pas")
    yield section
    h.delete_section(sec=section)


def test_python_threads_take_turns():
    networks = [PAIR.replace(temperature=celsius) for celsius in (20, 27, 22, 25)]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(spikes, networks)) == list(map(spikes, networks))


def test_a_run_and_the_users_own_do_not_touch_each_other():
    h, alone = pn.load_mechanisms(), spikes()
    calls = []
    handler = h.FInitializeHandler(lambda: calls.append([setattr(section, "v", -30) for section in h.allsec()]))
    assert spikes() == alone and not calls
    section = h.Section(name="mine")
    section.insert("pas")
    recorded = h.Vector().record(section(0.5)._ref_v)
    h.finitialize(-65)
    h.fadvance()
    before = h.t, section.v, list(recorded), len(calls)
    assert spikes() == alone and (h.t, section.v, list(recorded), len(calls)) == before
    del handler


def test_apart_from_the_users_sections_a_run_still_stops_warns_and_fails(mine):
    lock = threading.Lock()
    result = pn.simulate(PAIR, segment_length=16, duration=50, until=lambda spikes: lock and len(spikes[0]) > 10)
    assert result.duration == pytest.approx(20, abs=0.1)
    with pytest.warns(pn.ModelWarning, match="threshold"):
        spikes(PAIR.replace(threshold=70))
    with pytest.raises(pn.InputError, match="segments"):
        pn.simulate(pn.Network([pn.Cell("long", [pn.Section("soma", 40_000, 1)])]))

    def killed(_):
        apart._idle.clear()
        helper.kill()

    helper = apart._idle[-1]
    with pytest.raises(pn.WorkError, match="ended with signal 9"):
        spikes(until=killed)
    assert spikes()


def test_an_interrupt_ends_the_helper(mine):
    def interrupt(_):
        raise KeyboardInterrupt

    spikes()
    helper = apart._idle[-1]
    with pytest.raises(KeyboardInterrupt):
        spikes(until=interrupt)
    assert not helper.alive and helper not in apart._idle


def test_a_live_run_is_right_or_warns():
    h = pn.load_mechanisms()
    h.load_file("stdrun.hoc")
    celsius, h.celsius, h.dt = h.celsius, 6.3, 0.025
    with pn.build(pn.Network([ilies.PACEMAKER], duration=30), 8) as live:
        assert pn.firing_summary(live.run())["frequency_hz"][0] == pytest.approx(783.36, abs=0.1)
        with pytest.warns(pn.ModelWarning) as said:
            h.finitialize(-65)
        assert said[0].message.kind == "temperature"
        with pytest.warns(pn.ModelWarning, match="dt = 0.025 ms is too coarse") as said:
            live.initialize()
        assert len(said) == 1 and said[0].filename == __file__
        h.dt = float(str(said[0].message).split()[-3])
        with pn.errors.collected_warnings() as found:
            live.initialize()
        segment, times = live.segment(0), h.Vector()
        detector = h.NetCon(segment._ref_v, None, sec=segment.sec)
        detector.record(times)
        while h.t < 15:
            h.fadvance()
        assert not found and 1000 / np.diff(times)[3:].mean() == pytest.approx(783.36, rel=0.01)
    h.celsius, h.dt = celsius, 0.025
    with pytest.raises(pn.InputError, match="closed"):
        live.run()

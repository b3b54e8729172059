import numpy as np
import pytest

import pnneuron as pn
from pnneuron.model import ilies

PAIR = pn.Network([ilies.PACEMAKER, ilies.RELAY], [(0, 1)], [ilies.JUNCTION], duration=8)


def test_isolated_cells():
    result = pn.simulate(pn.Network([ilies.PACEMAKER, ilies.RELAY], duration=60))
    assert list(pn.firing_summary(result)["frequency_hz"]) == pytest.approx([783.36, 694.36], abs=0.1)


@pytest.mark.parametrize("name", ["3-2-1-1", "16-5-7-3"])
def test_reference_networks(reference, name):
    network, cells = reference(name)
    error = (pn.firing_summary(pn.simulate(network)).iloc[:, 2:4] - cells[["frequency_hz", "iqr_hz"]]).abs()
    locked = np.ptp(cells["frequency_hz"]) <= 1
    assert (error.max() < 0.15).all() if locked else (error.median() < 0.3).all()


def test_a_run_neither_depends_on_nor_changes_the_users_settings(python):
    out = python("""
        import numpy as np
        import pnneuron as pn
        from pnneuron.model import ilies
        h = pn.load_mechanisms()
        cvode, pc = h.CVode(), h.ParallelContext()
        network = pn.Network([ilies.PACEMAKER, ilies.RELAY], [(0, 1)], [ilies.JUNCTION], duration=8)
        runs = lambda: np.concatenate([pn.simulate(network, dt=dt).spikes[1] for dt in (None, 0.01)])
        before = runs()
        h.celsius, h.dt, h.t, h.secondorder, h.usetable_pn_hh_na = 37, 0.5, 3, 1, 0
        cvode.atol(0.1), cvode.rtol(0.1), cvode.maxstep(0.002), cvode.atolscale("v", 50), pc.nthread(2)
        for local in (0, 1):
            cvode.use_local_dt(local)
            state = lambda: (
                h.celsius, h.dt, h.t, h.secondorder, h.usetable_pn_hh_na, cvode.atol(), cvode.rtol(), cvode.maxstep(),
                cvode.atolscale("v"), pc.nthread(), cvode.active(), cvode.use_local_dt(),
            )
            settings = state()
            print(np.array_equal(runs(), before), state() == settings)
    """)
    assert out.split()[-4:] == ["True"] * 4


def test_the_users_sections_survive_and_ours_go():
    h = pn.load_mechanisms()
    mine = h.Section(name="mine")
    mine.L = 123
    before = list(h.allsec())
    pn.simulate(PAIR)
    assert list(h.allsec()) == before and mine.L == 123


def test_memory_is_flat_over_a_thousand_runs(python):
    out = python("""
        import resource, sys
        import pnneuron as pn
        from pnneuron.model import ilies
        network = pn.Network([ilies.PACEMAKER] * 2, [(0, 1)], [ilies.JUNCTION], synapses=[pn.Synapse(0, 1, 1)])
        for i in range(1200):
            pn.simulate(network, duration=0.02, record=True)
            if i in (199, 1199):
                print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1024 if sys.platform == "darwin" else 1))
    """)
    early, late = map(float, out.split())
    assert late - early < 2000


def test_a_user_extends_live_sections_and_runs_them():
    h = pn.load_mechanisms()
    h.load_file("stdrun.hoc")
    with pn.build(PAIR) as live:
        assert (live.sections[0]["axon"].nseg, live.segment(1).x) == (42, pytest.approx(75.5 / 76))
        with pytest.raises(pn.InputError, match="must be a Site"):
            live.segment(0, "axon")
        mine = h.Section(name="follower")
        mine.L = mine.diam = 10
        mine.insert("pas")
        halves = pn.connect(live.sections[1]["axon"](1), mine(0.5), pn.Junction("rectifying", 20))
        v = h.Vector().record(mine(0.5)._ref_v)
        celsius = h.celsius
        live.initialize()
        h.continuerun(5)
        h.celsius = celsius
        assert v.max() > -20 and [half.side for half in halves] == [-1, 1]
        del halves
    assert not any(section.name().startswith("cell") for section in h.allsec())

"""No use of a junction crashes, reads a stale value or misses a pulse. A crash would end pytest, hence `python`."""

import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import pnneuron as pn
from pnneuron.model import ilies
from pnneuron.paths import sources

HEAD = f"""
import warnings
import numpy as np
import pnneuron as pn
h = pn.load_mechanisms()
h.load_file("stdrun.hoc")
cvode, pc = h.CVode(), h.ParallelContext()
passive = pn.Cell("passive", [pn.Section("soma", 27, 20, [pn.Channel("leak", 1e-3, -65)])])
junction = pn.Junction("ohmic", 10, pre=pn.Site("soma", 1))
pair = pn.Network([passive] * 2, [(0, 1)], [junction], stimuli=[pn.CurrentClamp(0, 1)])
HOC = {str(sources("hoc") / "junction.hoc")!r}

def outcome(*steps):
    try:
        for step in steps:
            step()
    except (RuntimeError, pn.InputError):
        return "refused"
    return "ran"

start, go_on = lambda: h.finitialize(-65), lambda: h.continuerun(h.t + 1)
"""
WIRINGS = {
    "connect": "live = pn.build(pair, 3); halves = live.junctions[0]",
    "parallel": "live = pn.build(pair, 3, parallel=True); halves = live.junctions[0]",
    "hoc": "h.load_file(HOC); live = pn.build(pair.replace(edges=(), junctions=()), 3); "
    "ends = [h.SectionRef(sec=cell['soma']) for cell in live.sections]; "
    "h.pn_wire(ends[0], 1, ends[1], 0.5, 2, 10, 0, 8); halves = list(h.pn_halves)",
}


@pytest.mark.parametrize("wiring", WIRINGS)
def test_a_changed_model_is_coupled_rightly_or_refused(wiring, python):
    out = python(
        HEAD
        + textwrap.dedent(f"""
        changes = {{
            "deleted": lambda soma: h.delete_section(sec=soma),
            "fewer": lambda soma: setattr(soma, "nseg", 1),
            "more": lambda soma: setattr(soma, "nseg", 27),
            "local": lambda soma: cvode.use_local_dt(1),
        }}
        for name, change in changes.items():
            for variable in (1,) if name == "local" else (0, 1):
                for then in ([go_on], [start, go_on]):
                    {WIRINGS[wiring]}
                    cvode.active(variable)
                    start(), go_on()
                    change(live.sections[0]["soma"])
                    result = outcome(*then)
                    if result == "ran":
                        pre, post = halves
                        right = pre.has_loc() and abs(post.vgap - pre.get_segment().v) < 1e-3 and post.i < -0.01
                        result = "right" if right else "WRONG"
                    print("RESULT", name, len(then), result, flush=True)
                    pre = post = halves = ends = None
                    live.close()
                    if {wiring == "hoc"}:
                        h.pn_prune()
                    cvode.use_local_dt(0), cvode.active(0)
        """)
    )
    found = {tuple(line.split()[1:]) for line in out.splitlines() if line.startswith("RESULT")}
    # pn_gap cannot tell that the steps became local in mid-run.
    unchecked = {("local", "1", "refused"), ("local", "1", "right")} if wiring == "parallel" else set()
    assert found | unchecked == unchecked | {
        *((name, steps, "refused") for name in ("deleted", "local") for steps in "12"),
        *(("more", steps, "right") for steps in "12"),
        ("fewer", "1", "refused"),
        ("fewer", "2", "refused" if wiring == "parallel" else "right"),
    }


def test_halves_without_a_partner_spoil_no_run_quietly(python):
    out = python(
        HEAD
        + textwrap.dedent("""
        mine = h.Section()
        half = h.pn_halfgap(mine(0.5))
        print("RESULT", outcome(lambda: cvode.active(1), start))
        cvode.active(0)
        half = h.pn_gap(mine(0.5))
        start(), h.fadvance()
        print("RESULT", mine.v)
        del half
        with pn.build(pair) as live:
            halves = pn.connect(live.segment(1), mine(0.5), junction)
            print("RESULT", outcome(start, go_on))
        print("RESULT", outcome(start), outcome(lambda: pn.simulate(pair, duration=1)))
        del halves
        print("RESULT", outcome(start, go_on))
        """)
    )
    said = [word for line in out.splitlines() if line.startswith("RESULT") for word in line.split()[1:]]
    assert said == ["refused", "nan", "ran", "refused", "ran", "ran"] and "pn_gap is not wired" in out


def test_the_users_own_transfers_outlive_ours(python):
    python(
        HEAD
        + textwrap.dedent("""
        a, b = h.Section(), h.Section()
        half = h.pn_gap(b(0.5))
        pc.source_var(a(0.5)._ref_v, 0, sec=a), pc.target_var(half, half._ref_vgap, 0), pc.setup_transfer()

        def theirs_works():
            start()
            a.v = -20
            go_on()
            return half.vgap == a.v == -20

        for _ in range(2):
            with pn.build(pair, parallel=True) as live:
                assert theirs_works() and live.segment(1).v > -64
            pn.simulate(pair, duration=1)
            assert theirs_works()
        with pn.build(pair, parallel=True) as live:
            pc.gid_clear()
            assert outcome(live.initialize) == "refused"
        del a, b, half
        pn.build(pair, parallel=True).close()
        assert not list(h.allsec())
        """)
    )


def experiment():
    """Every kind of junction and stimulus, on cells that all differ, from a state that is not rest."""
    kinds = [ilies.JUNCTION, *(pn.Junction(kind, 20) for kind in ("rectifying", "ohmic", "one-way")), ilies.JUNCTION]
    stimuli = [
        pn.CurrentClamp(1, pn.Waveform.step(1, 3, 0.5)),
        pn.Schedule("junction.g_max", pn.Waveform([2, 5], [1, 0]), relative=True),
        pn.Schedule("k.reversal", pn.Waveform([0, 6], [-61, -63])),
        pn.CurrentNoise(0.05),
        pn.ChannelNoise({"k": 20}, cells=[2, 3]),
    ]
    network = pn.Network([ilies.PACEMAKER] * 5, [(i, (i + 1) % 5) for i in range(5)], kinds, duration=6)
    state = [[pn.SectionState([-70 + 3 * i])] * 2 for i in range(5)]
    varied = pn.vary(network, {"na.g_max": 0.1}, seed=1)
    synapses = [
        pn.Synapse(3, 1, 20),
        pn.Projection(0, [1, 2, 4], pn.Receptor(0.2, 2), 10, delay=0.3),
        pn.Projection(pn.Poisson(2000), [0, 1], pn.Receptor(1, 9, magnesium=1), 5),
    ]
    return varied.replace(stimuli=stimuli, synapses=synapses, initial_state=state)


PARALLEL = """
import sys
import numpy as np
import pnneuron as pn
h = pn.load_mechanisms()
if sys.argv[1] == "ranks":
    h.nrnmpi_init()
pc = h.ParallelContext()
pc.nthread(2 if sys.argv[1] == "threads" else 1)
for _ in range(2):
    with pn.build(pn.load("network.json"), 16, parallel=True) as live:
        probes = [pn.Probe(1, "junction.i"), pn.Probe(1, "synapse.i")]
        result = live.run(dt=0.002, record=True, probes=probes, keep_state=True)
        held = sum(map(bool, live.sections))
state = [cell[0].v[0] for cell in result.final_state]
found = np.concatenate([*result.spikes, *result.traces, *result.signals, state])
np.savez(f"{int(pc.id())}.npz", found=found, held=held)
pc.barrier()
h.quit()
"""


@pytest.mark.parametrize(("spread", "held"), [("threads", [5]), ("ranks", [3, 2])])
def test_two_threads_and_two_ranks_give_the_result_of_one(spread, held, tmp_path, monkeypatch):
    command = [sys.executable, "-c", PARALLEL, spread]
    if spread == "ranks":
        launcher = shutil.which("mpiexec", path=Path(sys.executable).parent)
        library = next(Path(sys.prefix).glob("lib/libmpi.so.*"), None)
        if not (launcher and library):
            pytest.skip("pip's mpich is not installed")
        monkeypatch.setenv("MPI_LIB_NRN_PATH", str(library))
        command = [launcher, "-n", "2", *command]
    network = experiment()
    probes = [pn.Probe(1, "junction.i"), pn.Probe(1, "synapse.i")]
    one = pn.simulate(network, segment_length=16, dt=0.002, record=True, probes=probes, keep_state=True)
    expected = np.concatenate([*one.spikes, *one.traces, *one.signals, [cell[0].v[0] for cell in one.final_state]])
    pn.save(network, tmp_path / "network.json")
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert min(map(len, one.spikes)) > 2
    for rank, count in enumerate(held):
        with np.load(tmp_path / f"{rank}.npz") as saved:
            assert saved["held"] == count and saved["found"] == pytest.approx(expected, abs=1e-6)

"""What one call gives, the next takes; and a wrong type gets a message."""

import inspect
import pydoc
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import pnneuron as pn

pytestmark = pytest.mark.filterwarnings("ignore::pnneuron.ModelWarning")
DATA = Path(__file__).parent / "data"
CELL = pn.ilies.PACEMAKER
PAIR = pn.Network([CELL] * 2, [(0, 1)], [pn.Junction("ohmic", 50)], duration=60)
RAMP, GRAPH, TABLE = pn.Waveform([0, 1], [0, 1]), nx.cycle_graph(4), pd.DataFrame({"a": np.arange(6.0)})
TRAIN, TIME = np.arange(60.0), np.arange(0, 20, 0.01)
WAVE = 20 * np.sin(5 * TIME) - 60


def job(a):
    return {"x": a}


@pytest.fixture(scope="module")
def result():
    return pn.simulate(PAIR, "fast", record=True)


@pytest.fixture(autouse=True)
def _apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def arguments(result):
    """Good arguments for every public name that takes any."""
    return {
        **{"Cell": ("c", CELL.sections), "Channel": ("c", 1, 0), "CurrentClamp": (0, RAMP), "CurrentNoise": (1,)},
        **{"HHGate": ("m",), "Junction": ("ohmic", 1), "Mechanism": (DATA / "nmodl/shunt.mod",), "Network": ([CELL],)},
        **{"Poisson": (1,), "Probe": (0,), "Projection": ([1.0], 0, pn.Receptor(1, 2), 1), "Receptor": (1, 2)},
        **{"Schedule": ("na.g_max", RAMP), "Section": ("s", 1, 1), "SectionState": ([0],), "Synapse": (0, 1, 1)},
        **{"SigmoidGate": ("m", 1, True, 1, 1, 1, 1, 1, 1), "TableGate": ("m", 1, -80, 0, [0, 1], [1, 1])},
        **{"Target": ("frequency_hz", 700, 5), "VoltageClamp": (0, RAMP), "Waveform": ([0, 1], [0, 1])},
        **dict.fromkeys(["ChannelNoise", "Site", "Solver", "hh_channels", "shifman_cell", "apteronotus_network"], ()),
        **dict.fromkeys(["assay", "build", "parameter_table", "plot_network", "run_precision", "run_sync"], (PAIR,)),
        **dict.fromkeys(["phase_response", "run_block", "run_phase"], (CELL,)),
        **dict.fromkeys(["settle", "simulate"], (PAIR, "fast")),
        **dict.fromkeys(["firing_summary", "network_summary", "kuramoto", "modulations", "phase_locking"], (result,)),
        **dict.fromkeys(["plot_frequency", "plot_raster", "plot_traces", "rhythm", "to_neo"], (result,)),
        **dict.fromkeys(["measure_precision", "period_cv", "precision"], (TRAIN,)),
        **dict.fromkeys(["run_chirp_sweep", "run_grid", "run_precision_sweep", "run_sync_sweep"], ({}, "out")),
        **dict.fromkeys(["laplacian_spectrum", "williams_network"], (GRAPH,)),
        "bifurcation": (CELL, "k.reversal", -70, -60),
        "channel_from_mod": (DATA / "nmodl/shunt.mod",),
        "chirp_response": (result, 30),
        "connect": (None, None, pn.Junction("ohmic", 1)),
        "cycle_onsets": (TIME, WAVE),
        "export_hoc": (PAIR, "out"),
        "fit": (PAIR, {"k.reversal": (-70, -60)}, pn.Target("frequency_hz", 700, 5)),
        "fit_cell": (pn.read_recording(WAVE, rate=1e5, voltage_unit="mV"),),
        "fit_glm": (TABLE, TABLE["a"] ** 2),
        "glm_tables": (TABLE,),
        "ilies_network": (3, 2, 1, 1),
        "load": ("network.json",),
        "lucas_network": (),
        "plot_sweep": (TABLE.assign(b=TABLE["a"]), "a", "b"),
        "rank_anova": ([1, 2, 3], [0.1, 0.2, 0.3], list("aab")),
        "read_graph": (DATA / "networks/3-2-1-1.edges.csv",),
        "read_morphology": (DATA.parent / "io/data/cell.swc",),
        "read_recording": (np.c_[TIME, WAVE],),
        "ring_graph": ("undirected-fixed", 10),
        "run_chirp": (PAIR,),
        "run_sweep": (job, {"a": [1]}, "out"),
        "run_washout": ("folder", 20),
        "save": (PAIR, "network.json"),
        "sensitivity": (PAIR, ["k.reversal"], ["frequency_hz"]),
        "sync_time": ([0, 1], [0, 1]),
        "vary": (PAIR, {"k.reversal": 1}),
        "with_parameters": (PAIR, {"k.reversal": -60}),
    }


# Errors, what only calls give back, and what takes no argument but a switch.
MADE_BY_OTHERS = {"InputError", "WorkError", "ModelWarning", "Result", "Rhythm", "StudyResult", "PhaseResponse"}
MADE_BY_OTHERS |= {"Interaction", "load_mechanisms", "mechanism_sources", "use_style"}
CALLS = [name for name in pn.__all__ if callable(getattr(pn, name)) and name not in MADE_BY_OTHERS]
# These are looked at only after work that takes seconds, or only by some readings.
LATE = {"fit_cell": {"seed", "workers"}, "williams_network": {"seed", "duration"}, "run_sync_sweep": {"out"}}
LATE |= dict.fromkeys(["firing_summary", "network_summary"], frozenset({"seed"}))


@pytest.mark.parametrize("name", CALLS)
def test_a_wrong_type_in_any_place_is_an_input_error(name, result):
    call = getattr(pn, name)
    signature = inspect.signature(call)
    good = signature.bind(*arguments(result)[name]).arguments
    for each in signature.parameters.values():
        if each.kind != each.VAR_KEYWORD and not isinstance(each.default, bool) and each.name not in LATE.get(name, ()):
            for wrong in (object(), [object()]):
                with pytest.raises(pn.InputError):
                    call(**good | {each.name: wrong})


@pytest.mark.parametrize(
    "call",
    [
        lambda: pn.HHGate(TABLE),
        lambda: pn.Junction(TRAIN, 1),
        lambda: pn.bifurcation(CELL, TRAIN, 0, 1),
        lambda: pn.ring_graph(TRAIN),
        lambda: pn.parameter_table(pn.Network),
        lambda: pn.with_parameters(pn.Network, {"k.reversal": -60}),
    ],
)
def test_an_array_for_a_word_and_a_class_for_a_model_are_input_errors(call):
    with pytest.raises(pn.InputError):
        call()


def test_a_refusal_says_what_to_pass_instead(result):
    recording = pn.read_recording(WAVE, rate=1e5, voltage_unit="mV")
    for call, mend in (
        (lambda: pn.simulate(result), "pass its network"),
        (lambda: pn.plot_raster(recording), r"rhythm\(recording\)"),
        (lambda: pn.precision(recording), r"rhythm\(recording\)"),
        (lambda: pn.save(a_fit(), "fit.json"), r"save\(folder\)"),
        (lambda: pn.sync_time(TRAIN), "`time` with its `r`"),
    ):
        with pytest.raises(pn.InputError, match=mend):
            call()


OF_MODELS = {
    "simulate": lambda model: pn.simulate(model, "fast").spikes[0].tolist(),
    "settle": lambda model: pn.settle(model, "fast").frequency,
    "assay": lambda model: pn.assay(model, only="frequency").summary["frequency"],
    "run_precision": lambda model: pn.run_precision(model, channel_noise=20, cycles=100).summary["output_cv"],
    "export_hoc": lambda model: [file.read_bytes() for file in pn.export_hoc(model, "out", overwrite=True)],
    "bifurcation": lambda model: pn.bifurcation(model, "k.reversal", -70, -60, steps=0).summary,
    "shifman_cell": pn.shifman_cell,
    "plot_network": lambda model: len(pn.plot_network(model).collections),
}


@pytest.mark.parametrize("name", OF_MODELS)
def test_a_cell_is_a_network_of_one(name):
    cell = CELL.replace(sections=[CELL.sections[0].replace(lumped=True)]) if name == "bifurcation" else CELL
    assert OF_MODELS[name](cell) == OF_MODELS[name](pn.Network([cell]))


def test_what_is_of_one_cell_takes_its_network_s_temperature_and_refuses_more():
    cool = pn.Network([pn.shifman_cell()], temperature=20)
    assert pn.bifurcation(cool, "temperature", steps=0).span == (5, 35)
    assert pn.vary(CELL, {"k.g_max": 0.1}) == pn.vary(pn.Network([CELL]), {"k.g_max": 0.1}).cells[0] != CELL
    for call in (pn.run_block, pn.shifman_cell):
        with pytest.raises(pn.InputError, match="is of one cell"):
            call(PAIR)


OF_SPIKES = {
    "rhythm": lambda x: round(pn.rhythm(x, (20, 55)).frequency),
    "kuramoto": lambda x: pn.kuramoto(x)[1].tolist(),
    "phase_locking": lambda x: pn.phase_locking(x, 20).times.tolist(),
    "chirp_response": lambda x: pn.chirp_response(x, 35).period,
    "modulations": lambda x: len(pn.modulations(x)),
    "precision": lambda x: pn.precision(x).cv,
    "period_cv": pn.period_cv,
    "plot_raster": lambda x: len(pn.plot_raster(x).collections[0].get_segments()),
    "plot_frequency": lambda x: pn.plot_frequency(x).lines[0].get_ydata().tolist(),
}


@pytest.mark.parametrize("name", OF_SPIKES)
def test_spikes_come_as_a_result_as_trains_or_as_one_train(name):
    lone = pn.simulate(CELL, "fast", duration=60)
    assert OF_SPIKES[name](lone) == OF_SPIKES[name](list(lone.spikes)) == OF_SPIKES[name](lone.spikes[0])
    assert OF_SPIKES[name](pn.rhythm(lone)) == OF_SPIKES[name](lone)
    for wrong in (PAIR, GRAPH):
        with pytest.raises(pn.InputError):
            OF_SPIKES[name](wrong)


def test_the_time_to_synchronize_and_the_spectrum_come_straight_from_a_run_and_its_network():
    apart = PAIR.replace(initial_state=[[pn.SectionState([v])] * 2 for v in (-65, -20)])
    run = pn.simulate(apart, "fast")
    assert pn.sync_time(run) == pn.sync_time(run.spikes) == pn.sync_time(*pn.kuramoto(run)) > 1
    assert pn.laplacian_spectrum(PAIR).tolist() == pytest.approx([0, 2])


def test_a_run_of_one_cell_is_measured_as_a_recording_s_events_are():
    run = pn.simulate(pn.Network([CELL], stimuli=[pn.ChannelNoise(20)], duration=300), "fast")
    assert pn.measure_precision(run).summary["cv"] == pytest.approx(pn.precision(run).cv)
    with pytest.raises(pn.InputError, match="are in ms"):
        pn.measure_precision(run, time_unit="s")


def test_a_recording_is_drawn_and_so_is_its_rhythm():
    recording = pn.read_recording(WAVE, rate=1e5, voltage_unit="mV")
    (line,) = pn.plot_traces(recording, window=(5, 10)).lines
    assert line.get_ydata() == pytest.approx(WAVE[500:1001])
    (line,) = pn.plot_frequency(pn.rhythm(recording, (1, 19))).lines
    assert line.get_ydata() == pytest.approx(5000 / (2 * np.pi), rel=1e-3)


def test_one_clock_is_not_read_from_several_cells(result):
    with pytest.raises(pn.InputError, match="these are of 2"):
        pn.precision(result)


def a_fit():
    from pnneuron.studies.shifman.fit import Fit

    overlay = pd.DataFrame({"time_ms": TIME, "recording_mv": WAVE, "model_mv": WAVE + 1})
    return Fit(CELL, 1.0, 800.0, True, pd.DataFrame({"parameter": ["e_k"], "at_bound": [True]}), overlay, [1.0])


FOUND = {
    "StudyResult": lambda: pn.run_precision(PAIR, channel_noise=20, cycles=100),
    "Diagram": lambda: pn.bifurcation(pn.shifman_cell(), "e_na", steps=0),
    "PhaseResponse": lambda: pn.phase_response(CELL),
    "Interaction": lambda: pn.phase_response(CELL).interaction(pn.Junction("ohmic", 1)),
    "Fit": a_fit,
}


@pytest.mark.parametrize("kind", FOUND)
def test_whatever_a_study_gives_is_summarized_drawn_and_saved_alike(kind):
    found, (figure, (ax, other)) = FOUND[kind](), plt.subplots(1, 2)
    found.plot(ax=ax)
    assert ax.lines and ax.get_ylabel() and not other.lines
    assert plt.get_fignums() == [figure.number]
    assert found.save("out").items() >= {key: x for key, x in found.summary.items() if key != "warnings"}.items()
    expected = {"summary.json", *(f"{x}.csv" for x in found.tables), *(f"{x}.png" for x in found.figures)}
    assert found.tables and expected <= {file.name for file in Path("out").iterdir()}
    assert "<table>" in found._repr_html_() and len(repr(found)) < 200


@pytest.mark.parametrize("kind", FOUND)
def test_whatever_a_study_gives_takes_matplotlib_s_keywords_and_fits_one_panel_of_six(kind):
    found, (figure, axes) = FOUND[kind](), plt.subplots(2, 3, figsize=(7.2, 4.6), layout="constrained")
    ax = axes[0, 1]
    (mine,), letter = ax.plot([], [], color="blue"), ax.set_title("B", loc="left")
    found.plot(ax=ax, color="red", lw=3)
    data = [line for line in ax.lines if line is not mine and line.get_transform() == ax.transData]
    assert {(line.get_color(), line.get_linewidth()) for line in data} == {("red", 3)}
    assert (mine.get_color(), letter.get_text(), ax.get_title()) == ("blue", "B", "")
    figure.draw_without_rendering()
    if legend := ax.get_legend():
        box, panel = legend.get_window_extent(), ax.get_window_extent()
        assert box.y0 >= panel.y1 - 1 and not box.overlaps(letter.get_window_extent())
    assert ax.get_window_extent().height > figure.dpi
    with pytest.raises(pn.InputError, match="did you mean 'color'"):
        found.plot(colour="red")


def test_in_a_narrow_panel_a_study_s_title_joins_the_legend_and_the_caller_s_stays():
    found, (_, axes) = pn.run_block(pn.shifman_cell(), engine="fast"), plt.subplots(2, 3, figsize=(7.2, 4.6))
    ax = axes[0, 0]
    ax.set_title("A", loc="left"), ax.set_title("mine")
    found.plot(ax=ax)
    assert (ax.get_title("left"), ax.get_title(), ax.get_legend().get_title().get_text()) == ("A", "mine", "Na block")


def test_a_sweep_s_table_is_drawn_as_a_map_or_against_one_axis():
    rows = [(a, b, i, "ok", a * b, a > b) for a in (1, 2, 3) for b in (1, 2) for i in range(2)]
    table = pd.DataFrame([*rows, (3, 2, 2, "error", 99, None)], columns=["a", "b", "replicate", "status", "y", "more"])
    (image,) = pn.plot_sweep(table, ["a", "b"], "y", cmap="magma").images
    assert (image.get_array().tolist(), image.get_cmap().name) == ([[1, 2, 3], [2, 4, 6]], "magma")
    (means,) = pn.plot_sweep(table, "a", "y").containers
    assert list(means[0].get_ydata()) == [1.5, 3, 4.5]
    # The replicates are copies, so the spread over b is no chance.
    assert not any(map(len, means[2][0].get_segments()))
    assert [bar.get_height() for bar in pn.plot_sweep(table, "a", "more", color="red").patches] == [0, 50, 100]
    with pytest.raises(pn.InputError, match="did you mean 'more'"):
        pn.plot_sweep(table, "a", "mor")


def test_any_panel_of_a_figure_goes_into_any_axes():
    _, axes = plt.subplots(1, 3)
    a_fit().plot(ax=axes[0], panel=1)
    a_fit().plot(ax=axes[1:])
    assert [ax.get_ylabel() for ax in axes] == ["error (mV)", "potential (mV)", "error (mV)"]
    with pytest.raises(pn.InputError, match="has 2 panels"):
        a_fit().plot(ax=axes)


def test_a_notebook_shows_short_tables_in_which_names_stay_text():
    cell = CELL.replace(name="<script>")
    network = pn.Network([cell] * 30, populations=[f"<i>{i}" for i in range(30)], duration=10)
    for shown in (cell, network, run := pn.simulate(network, "fast"), pn.rhythm(run)):
        page = shown._repr_html_()
        assert "<script>" not in page and "<i>" not in page and "&lt;" in page
        assert page.count("<tr>") <= 22 and len(repr(shown)) < 200


def test_help_shows_signatures_of_a_readable_length():
    assert "kuramoto(spikes)\n" in pydoc.plaintext.document(pn.kuramoto)
    assert "numpy._typing" not in "".join(pydoc.plaintext.document(getattr(pn, name)) for name in CALLS)


@pytest.mark.parametrize(
    "call",
    [
        lambda: pn.rank_anova([1, 2, 3], [0.1, np.inf, 0.3], list("aab")),
        lambda: pn.sync_time([0, 1, 2], [np.nan, 1, 1]),
        lambda: pn.HHGate("m").kinetics(-60, np.nan),
    ],
)
def test_what_is_no_finite_number_is_an_input_error(call):
    with pytest.raises(pn.InputError):
        call()

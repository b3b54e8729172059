"""Fits whose answers are known: closed forms of a passive cell, and parameters that were planted."""

from pathlib import Path

import numpy as np
import pytest

import pnneuron as pn

LEAK, REST, STEP_NA = 0.001, -65.0, 0.1
PASSIVE = pn.Network(
    [pn.Cell("passive", [pn.Section("soma", 30, 30, [pn.Channel("leak", LEAK, REST)], lumped=True)])], duration=5
)
AREA = np.pi * 30 * 30
TIME = np.arange(0, 5.001, 0.05)
BOUNDS = {"leak.g_max": (1e-4, 1e-2), "capacitance": (0.3, 3)}
QUICK = {"check": None, "progress": False}
FIRING = pn.Network([pn.shifman_cell("i")], duration=60, threshold=-58)


def stepped(network, current=STEP_NA):
    return network.replace(stimuli=[pn.CurrentClamp(0, pn.Waveform.step(0, None, current))])


def charging(leak=0.002, capacitance=1.5, current=STEP_NA):
    return REST + current / (leak * AREA * 1e-2) * (1 - np.exp(-TIME * leak * 1000 / capacitance))


def trace_target(values=None, tolerance=0.01, **options):
    return pn.Target("v", charging() if values is None else values, tolerance, time=TIME, experiment=stepped, **options)


def row(fitted, table, name):
    return fitted.tables[table].set_index(fitted.tables[table].columns[0]).loc[name]


def test_a_driven_trace_gives_its_closed_form_on_both_engines(tmp_path):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    fitted = pn.fit(PASSIVE, BOUNDS, trace_target(), progress=False)
    assert fitted.parameters == pytest.approx({"leak.g_max": 0.002, "capacitance": 1.5}, rel=2e-3)
    assert row(fitted, "targets", "v")["check_miss"] < 0.5 and fitted.summary["converged"]
    assert fitted.model == pn.with_parameters(PASSIVE, fitted.parameters)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    fitted.save(tmp_path / "a")
    assert pn.load(tmp_path / "a/model.json") == fitted.model
    assert "narrow down every parameter" in (tmp_path / "a/report.html").read_text()


def test_a_column_of_rhythm_with_one_parameter_and_a_cell():
    fitted = pn.fit(pn.shifman_cell("i"), {"e_na": (0, 60)}, pn.Target("frequency_hz", 320, 0.5), **QUICK)
    result = pn.simulate(pn.Network([fitted.model], threshold=-58), record=True, atol=1e-6)
    assert pn.rhythm(result, (50, 100)).frequency == pytest.approx(320, abs=0.2)
    assert isinstance(fitted.model, pn.Cell) and not row(fitted, "parameters", "e_na")["logarithmic"]


@pytest.mark.parametrize("by_name", [True, False])
def test_a_function_ties_parameters(by_name):
    def build(size):
        size = size if by_name else size["scale"]
        return pn.with_parameters(PASSIVE, {"leak.g_max": 0.002 * size, "capacitance": 1.5 * size})

    name = "size" if by_name else "scale"
    fitted = pn.fit(build, {name: (0.1, 30)}, trace_target(charging(0.006, 4.5)), **QUICK)
    assert fitted.parameters[name] == pytest.approx(3, rel=2e-3) and row(fitted, "parameters", name)["logarithmic"]


@pytest.mark.parametrize("ends", [(-63.5, -63.0), (None, -64.5), (-58, None)])
def test_a_range_is_reached(ends):
    target = pn.Target(lambda result: result.trace(0)[-1], range=ends, tolerance=0.05, experiment=stepped)
    fitted = pn.fit(PASSIVE, BOUNDS, target, **QUICK)
    last = pn.simulate(stepped(fitted.model), "fast", record=True).trace(0)[-1]
    assert (ends[0] or -np.inf) <= last <= (ends[1] or np.inf) and fitted.summary["cost"] == 0


def test_targets_share_their_experiment_and_a_held_out_one_changes_nothing():
    calls = {"fitted": 0, "held": 0}

    def counted(name, current):
        def experiment(network):
            calls[name] += 1
            return stepped(network, current)

        return experiment

    shared = counted("fitted", STEP_NA)
    targets = [
        pn.Target("v", charging(), 0.01, time=TIME, experiment=shared),
        pn.Target(lambda result: result.trace(0)[-1], charging()[-1], 0.01, experiment=shared),
    ]
    alone = pn.fit(PASSIVE, BOUNDS, targets, evaluations=300, **QUICK)
    assert calls["fitted"] <= alone.summary["evaluations"] + 20
    double = counted("held", 0.2)
    held = [
        pn.Target("v", charging(current=0.2), 0.05, time=TIME, experiment=double, held_out=True, name="right"),
        pn.Target("v", charging(current=0.3), 0.05, time=TIME, experiment=double, held_out=True, name="wrong"),
        pn.Target(lambda result: result.trace(0)[-1], experiment=double, held_out=True, name="unknown"),
    ]
    fitted = pn.fit(PASSIVE, BOUNDS, [*held, *targets], evaluations=300, **QUICK)
    assert fitted.parameters == alone.parameters and calls["held"] == 2 and not fitted.summary["warnings"]
    assert fitted.tables["targets"]["met"][:2].tolist() == [True, False]
    last = pytest.approx(charging(current=0.2)[-1], abs=0.05)
    assert fitted.summary["predictions"] == {"right": None, "wrong": None, "unknown": last}
    assert row(fitted, "targets", "unknown")["model"] == pytest.approx(charging(current=0.2)[-1], abs=0.02)


def test_clamp_currents_of_a_family_of_steps():
    levels = np.array([-80.0, -50, -20])
    time = np.array([2.0, 3, 4])

    def family(network):
        return [network.replace(stimuli=[pn.VoltageClamp(0, level)]) for level in levels]

    currents = np.outer(0.003 * AREA * 1e-2 * (levels + 58), np.ones(3))
    target = pn.Target(pn.Probe(0, "clamp.i"), currents, 0.005, time=time, experiment=family)
    fitted = pn.fit(PASSIVE, {"leak.g_max": (1e-4, 1e-2), "leak.reversal": (-90, -40)}, target, **QUICK)
    assert fitted.parameters == pytest.approx({"leak.g_max": 0.003, "leak.reversal": -58}, rel=5e-3)
    assert len(fitted.tables["curves"]) == 9 and fitted.plot("curves").axes[0].get_ylabel() == "nA"


def test_a_free_rhythm_on_an_unknown_scale():
    truth = pn.with_parameters(FIRING, {"g_k": 52})
    v = pn.simulate(truth.replace(duration=120), record=True, record_step=0.05, atol=1e-6).trace(0)[1513:]
    noisy = 0.02 * (v + np.random.default_rng(0).normal(0, 0.1, len(v))) + 3
    recording = pn.read_recording(noisy, rate=20_000, calibrated=False)
    target = pn.Target(recording, 0.002, align=True, free_offset=True, free_scale=True)
    fitted = pn.fit(FIRING, {"g_k": (30, 70)}, target, evaluations=250, **QUICK)
    assert fitted.parameters["g_k"] == pytest.approx(52, rel=0.01)
    assert row(fitted, "targets", "v")[["offset", "scale"]].tolist() == pytest.approx([3, 0.02], rel=0.03)


def test_failing_candidates_are_counted_and_lose_no_other():
    def build(g_na):
        if g_na > 150:
            raise pn.InputError("too many channels")
        runaway = {"bias": 1e5} if 90 < g_na <= 150 else {}
        return pn.with_parameters(FIRING, {"g_na": g_na, **runaway})

    fitted = pn.fit(build, {"g_na": (5, 400)}, pn.Target("frequency_hz", 330.89, 0.2), spread=0.33, **QUICK)
    counts = fitted.summary["failed_candidates"]
    assert counts["silent"] and counts["diverged"] and counts["refused"]
    assert fitted.parameters["g_na"] == pytest.approx(63.13, rel=5e-3)


def test_a_search_goes_on_where_most_candidates_are_refused():
    def build(g_na):
        if not 60 < g_na < 70:
            raise pn.InputError("out of my range")
        return pn.with_parameters(FIRING, {"g_na": g_na})

    fitted = pn.fit(build, {"g_na": (20, 200)}, pn.Target("frequency_hz", 330.89, 0.2), start={"g_na": 190}, **QUICK)
    assert fitted.parameters["g_na"] == pytest.approx(63.13, rel=5e-3)


def test_spike_times_serve_although_their_number_varies():
    network = pn.Network([pn.ilies.PACEMAKER], duration=15)
    times = pn.simulate(network, "fast").spikes[0]
    target = pn.Target(lambda result: result.spikes[0], times, 0.01)
    fitted = pn.fit(network, {"k.reversal": (-75, -55)}, target, start={"k.reversal": -66}, spread=0.03, **QUICK)
    assert fitted.parameters["k.reversal"] == pytest.approx(-61, abs=0.01)
    assert fitted.summary["failed_candidates"]["unmeasured"]


def test_silence_is_graded_towards_a_narrow_range_that_fires():
    target = pn.Target("frequency_hz", 330, 20)
    fitted = pn.fit(FIRING, {"leak.reversal": (-400, -85)}, target, start={"leak.reversal": -390}, spread=0.02, **QUICK)
    first = fitted.tables["convergence"]["evaluations"].min()
    assert fitted.summary["targets_met"] == 1 and 16 < first < 200


def test_a_miss_and_a_bound_are_named():
    targets = [trace_target(name="charging"), pn.Target("amplitude_mv", 30, 3)]
    with pytest.warns(pn.ModelWarning, match=r"misses charging by .* amplitude_mv \(silent: no cell fires"):
        fitted = pn.fit(PASSIVE, {"leak.g_max": (1e-4, 1e-3)}, targets, evaluations=100, **QUICK)
    assert fitted.summary["missed"] == ["charging", "amplitude_mv"]
    with pytest.warns(pn.ModelWarning, match="misses charging"):
        fitted = pn.fit(PASSIVE, {"leak.g_max": (1e-4, 1e-3)}, targets[:1], evaluations=200, **QUICK)
    assert fitted.summary["at_bound"] == ["leak.g_max"]


def test_a_fit_that_rests_on_a_coarse_step_fails_its_check():
    network = pn.Network([pn.ilies.PACEMAKER], duration=20)
    coarse = pn.Solver("fast", dt=0.04)
    with pytest.warns(pn.ModelWarning) as caught:
        pn.fit(network, {"k.reversal": (-66, -58)}, pn.Target("frequency_hz", 700, 1), engine=coarse, progress=False)
    assert {"step", "check"} <= {each.message.kind for each in caught}


def test_a_check_on_the_fast_engine_is_not_said_to_be_on_neuron():
    fitted = pn.fit(PASSIVE, BOUNDS, trace_target(), check=pn.Solver("fast", dt=0.001), progress=False)
    assert fitted.report.sections[0].text[0].endswith("on the fast engine.")


def test_a_mechanism_is_fitted_on_neuron():
    shunt = pn.Mechanism(Path(__file__).parents[1] / "data/nmodl/shunt.mod", {"tau": 1e9, "e": REST})
    cell = pn.Cell("own", [pn.Section("soma", 30, 30, lumped=True, mechanisms=[shunt])])
    target = trace_target(charging(0.002, 1))
    fitted = pn.fit(pn.Network([cell], duration=5), {"Shunt.start": (1e-3, 1)}, target, progress=False)
    assert fitted.summary["engine"] == "neuron" and not fitted.summary["checked"]
    assert fitted.parameters["Shunt.start"] == pytest.approx(0.002 * AREA * 1e-2, rel=5e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pn.Target("frequency", 1, 1), "did you mean 'frequency_hz'"),
        (lambda: pn.Target(3, 1, 1), "a measure is"),
        (lambda: pn.Target("frequency_hz", (600, 1000)), "`range`"),
        (lambda: pn.Target("frequency_hz", 700, 0), "above 0"),
        (lambda: pn.Target("frequency_hz", np.nan, 1), "not finite"),
        (lambda: pn.Target("frequency_hz", range=(None, None)), "at least one end"),
        (lambda: pn.Target("frequency_hz", range=(0, None)), "no scale"),
        (lambda: pn.Target("frequency_hz", 1, 1, align=True), "go with a trace"),
        (lambda: pn.Target("frequency_hz", 1, 1, free_scale=True), "match any number"),
        (lambda: pn.Target("frequency_hz", 1, 1, experiment=PASSIVE), "is a function"),
        (lambda: pn.Target("v", [1, 2], 1, time=[0, 1, 2]), "one entry for each"),
        (lambda: pn.fit("ilies", BOUNDS, trace_target()), "not a str"),
        (lambda: pn.fit(PASSIVE, ["capacitance"], trace_target()), "bounds maps"),
        (lambda: pn.fit(PASSIVE, {"leak.gmax": (0, 1)}, trace_target()), "did you mean"),
        (lambda: pn.fit(PASSIVE, {"leak.g_max": (-1, 1)}, trace_target()), "at least 0"),
        (lambda: pn.fit(PASSIVE, {"leak.g_max": (2, 1)}, trace_target()), "at least 2"),
        (lambda: pn.fit(PASSIVE, {"leak.g_max": (0, np.inf)}, trace_target()), "finite"),
        (lambda: pn.fit(PASSIVE, {"leak.g_max": (1, 1)}, trace_target()), "nothing is left"),
        (lambda: pn.fit(PASSIVE, BOUNDS, trace_target(held_out=True)), "not held out"),
        (lambda: pn.fit(PASSIVE, BOUNDS, pn.Target("frequency_hz")), "needs a value"),
        (lambda: pn.fit(PASSIVE, BOUNDS, [("frequency_hz", 1, 1)]), "list of Target"),
        (lambda: pn.fit(PASSIVE, BOUNDS, trace_target(), restart=2), "did you mean 'restarts'"),
        (lambda: pn.fit(PASSIVE, BOUNDS, trace_target(), start={"capacitance": 9}), "at most 3"),
        (lambda: pn.fit(PASSIVE, BOUNDS, pn.Target("v", charging(), 1)), "`record_step`"),
        (lambda: pn.fit(PASSIVE, BOUNDS, pn.Target("spikes", 1, 1, experiment=lambda n: 3)), "return a Network"),
        (lambda: pn.fit(PASSIVE, BOUNDS, pn.Target("spikes", 1, 1, cells=4)), "no cell 4"),
        (lambda: pn.fit(lambda a, b: PASSIVE, BOUNDS, trace_target()), "each parameter by name"),
        (lambda: pn.sensitivity(PASSIVE, ["bias"], []), "`measures` is empty"),
        (lambda: pn.fit(lambda a: None, BOUNDS, trace_target()), "not a Cell or a Network"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(pn.InputError, match=message):
        make()


def test_a_slip_in_a_function_is_not_taken_for_a_bad_candidate():
    with pytest.raises(AttributeError, match="voltage"):
        pn.fit(PASSIVE, BOUNDS, pn.Target(lambda result: result.voltage, 1, 1), **QUICK)
    tried = []
    targets = [pn.Target(tried.append, 1, 1), pn.Target(lambda result: result.voltage, held_out=True)]
    with pytest.raises(AttributeError, match="voltage"):
        pn.fit(PASSIVE, BOUNDS, targets, **QUICK)
    assert not tried


def test_silent_cells_are_not_left_out_of_a_median_quietly():
    cells = [pn.shifman_cell(), pn.shifman_cell("i", {"g_k": 0})]
    with pytest.warns(pn.ModelWarning, match="leaves out 1 of 2 cells"):
        pn.fit(
            FIRING.replace(cells=cells, populations=()),
            {"e_na": (20, 30)},
            pn.Target("frequency_hz", range=(300, 400)),
            **QUICK,
        )


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_the_intervals_hold_planted_parameters(correlation):
    from scipy.signal import lfilter

    rng, held, widths = np.random.default_rng(1), [], []
    for seed in range(25):
        noise = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(0, 0.03, 50 + len(TIME)))[50:]
        start = {"start": {"leak.g_max": 0.002, "capacitance": 1.5}, "spread": 0.01, "evaluations": 100}
        # The tolerance is a little wide, so that a noisy draw raises no warning.
        fitted = pn.fit(PASSIVE, BOUNDS, trace_target(charging() + noise, 0.033), seed=seed, **start, **QUICK)
        table = fitted.tables["parameters"]
        held += ((table["low_95"] < [0.002, 1.5]) & (table["high_95"] > [0.002, 1.5])).tolist()
        widths.append((table["high_95"] - table["low_95"]) / 2 / 1.96)
    assert np.mean(held) >= 0.8
    # The standard errors of least squares, from the closed form's own slopes.
    slopes = np.c_[charging(0.002 + 1e-8) - charging(), charging(0.002, 1.5 + 1e-8) - charging()] / 1e-8
    lags = np.abs(np.subtract.outer(*2 * [np.arange(len(TIME))]))
    solve = np.linalg.pinv(slopes)
    errors = 0.03 * np.sqrt(np.diag(solve @ correlation**lags @ solve.T))
    assert np.median(widths, axis=0) == pytest.approx(errors, rel=0.3)


def test_parameters_that_trade_off_or_do_nothing_are_not_determined():
    bounds = {"length": (10, 90), "diameter": (10, 90), "resistivity": (50, 200), "capacitance": (0.3, 3)}
    fitted = pn.fit(PASSIVE, bounds, trace_target(charging(LEAK, 1)), restarts=2, workers=1, **QUICK)
    assert fitted.summary["not_determined"] == ["length", "diameter", "resistivity"]
    assert row(fitted, "correlations", "length")["diameter"] < -0.99
    assert len(fitted.ensemble) == 2
    assert [x["length"] * x["diameter"] for x in fitted.ensemble] == pytest.approx([900, 900], rel=2e-3)


def test_sensitivity_against_the_closed_form():
    def rise(result):
        return result.trace(0)[-1] - REST

    network = stepped(PASSIVE).replace(duration=30)
    table = pn.sensitivity(network, ["leak.g_max", "leak.reversal", "bias"], [rise]).set_index("parameter")
    assert table["slope"].tolist() == pytest.approx(
        [-STEP_NA / (LEAK**2 * AREA * 1e-2), 1, 100 / (LEAK * AREA)], rel=0.01
    )
    assert table["elasticity"]["leak.g_max"] == pytest.approx(-1, rel=0.01) and table["linear"].all()
    assert np.isnan(table["elasticity"]["leak.reversal"])


def test_sensitivity_keeps_the_differences_that_a_name_covers():
    network = pn.Network([pn.ilies.PACEMAKER], duration=30)
    (found,) = pn.sensitivity(network, ["na.g_max"], ["frequency_hz"]).itertuples()
    parts = pn.sensitivity(network, ["soma.na.g_max", "axon.na.g_max"], ["frequency_hz"])
    assert found.measured == pytest.approx(783.4, abs=1)
    assert found.elasticity == pytest.approx(parts["elasticity"].sum(), rel=0.01)


def test_sensitivity_warns_at_a_corner():
    def distance(result):
        return abs(result.trace(0)[-1] - REST)

    with pytest.warns(pn.ModelWarning, match="differ between a step up and one down"):
        assert not pn.sensitivity(PASSIVE, ["leak.reversal"], distance)["linear"][0]

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import quantities as pq

import pnneuron as pn
from pnneuron.sweeps.outcomes import general_findings, recognised, without_silent

pytestmark = pytest.mark.usefixtures("unrendered")


def findings(table, axes, outcomes):
    return general_findings(table, axes, recognised(table, outcomes, axes))


@pytest.fixture
def table(cli):
    rng = np.random.default_rng(0)
    dose, drug = rng.uniform(0, 10, 200).round(4), rng.choice(["none", "TTX"], 200)
    table = pd.DataFrame(
        {"Dose (µM)": dose, "drug": drug, "Rate": 3 * dose + 7 * (drug == "TTX") + rng.normal(size=200)}
    )
    table["fired"] = np.where(rng.random(200) < dose / 10, "yes", "no")
    table.to_csv("lab.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    return table


def test_any_table_gets_glms_and_figures(cli, table):
    cli("stats lab.csv --predictors 'dose (µm),drug' --outcomes rate fired --figure-format pdf --out a")
    glm = pd.read_csv("a/glm.csv").set_index(["outcome", "term"])
    assert glm.loc[("Rate", "Dose (µM)"), "beta"] == pytest.approx(3, abs=0.1)
    assert glm["beta"].filter(like="drug[").abs().max() == pytest.approx(7, abs=0.5)
    assert glm.loc[("fired", "Dose (µM)"), "odds_ratio"] > 1.3
    assert {file.name for file in Path("a/figures").iterdir()} == {"rate.pdf", "fired.pdf"}


def test_a_table_that_lacks_a_column_is_refused_by_name(cli, table):
    assert "no column speed" in cli("stats lab.csv --predictors drug --outcomes speed --out a", fails=2)
    assert "--predictors" in cli("stats lab.csv --out a", fails=2)
    assert "--predictors" in cli("stats lab.csv --outcomes rate --out a", fails=2)
    assert "line 2" in cli("stats lab.csv --predictors rate --outcomes drug --out a", fails=2)
    assert not Path("a").exists()
    grid = pd.DataFrame({"np": [3, 4], "status": "ok", "synchronized": True})
    for name in grid:
        with pytest.raises(pn.InputError, match="has no column"):
            pn.glm_tables(grid.drop(columns=name))


def test_silent_networks_stay_out_of_the_glms_and_are_counted(cli):
    reversal = np.repeat([-70, -68, -64, -62, -60, -58], 2)
    rate = np.where(reversal < -65, 0, 780 + 60 * (reversal + 61) + np.tile([-1, 1], 6))
    results = pd.DataFrame({"np": 9, "nr": 2, "npp": 1, "npr": 1, "k.reversal": reversal, "status": "ok"})
    results = results.assign(synchronized=rate > 0, network_frequency=rate, network_within_iqr=(rate > 0) * 1.0)
    results.to_csv("results.csv", index=False)
    cli("stats results.csv --predictors k.reversal --out a")
    for glm in (pn.glm_tables(results), pd.read_csv("a/glm.csv")):
        slopes = glm[glm["term"] == "k.reversal"].set_index("outcome")
        assert slopes.loc["network_frequency", "beta"] == pytest.approx(60)
        assert slopes.loc["network_frequency", "note"] == "4 of 12 rows dropped as silent (0 Hz)"
        assert "constant outcome (1)" in slopes.loc["network_within_iqr", "note"]
        assert "silent" not in slopes.loc["synchronized", "note"]


def test_one_silent_population_blanks_its_own_measures_and_the_networks():
    names = ["pacemaker_frequency", "relay_frequency", "relay_cv", "network_between_iqr", "relay_stable"]
    table = pd.DataFrame([[780, 0, 0, 780, 0]], columns=names)
    kept = without_silent(table, recognised(table, names, [])).iloc[0].dropna()
    assert list(kept.index) == ["pacemaker_frequency", "relay_stable"]


def test_a_report_names_every_version_and_flags_the_mixture(cli, monkeypatch):
    monkeypatch.setattr("pnneuron.studies.ilies.grid._figure_section", lambda *_: pn.reports.results.Section(""))
    line = "grid --np 3 --nr 2 --npp 1 --npr 1 --duration 60 --engine fast --workers 1 --out a --replicates"
    summary = cli(line, 2)
    assert not any("mixed" in message for message in summary["warnings"])
    assert 0 < summary["floor_cv"] < 1e-3 and f"CV of {summary['floor_cv']:.1e}" in Path("a/report.html").read_text()
    for file in Path("a/records").iterdir():
        file.write_text(file.read_text().replace(json.dumps(version("numba")), '"0.1.99"'))
    mixture = f"numba 0.1.99 (2 jobs) and {version('numba')} (1 job)"
    assert any(mixture in message for message in cli(line, 3)["warnings"])
    cli("stats a/results.csv --out b")
    assert all(mixture in Path(folder, "report.html").read_text() for folder in "ab")


def test_an_outcome_that_no_glm_fits_is_still_described():
    table = pd.DataFrame({"g": np.repeat([1, 2, 3], 4), "x": [0, 1] * 6})
    sentence = findings(table.assign(locked=table["g"] > 2), ["x", "g"], ["locked"]).report.sentences[1]
    assert "separation" in sentence and sentence.endswith("from 0 at g = 1 to 1 at g = 3.")


def test_a_group_spelt_two_ways_is_flagged_and_a_missing_one_counted(cli, table):
    table.loc[:1, "drug"] = ["ttx", "NA"]
    table.to_csv("lab.csv", index=False)
    (warning,) = cli("stats lab.csv --predictors drug --outcomes rate --out a")["warnings"]
    assert "'ttx' and 'TTX'" in warning and "1 of 200 rows dropped" in Path("a/glm.csv").read_text()


def test_an_axis_or_a_beat_of_0_hz_is_no_silent_cell():
    drive = np.repeat([0.0, 10, 20], 3)
    table = pd.DataFrame({"frequency": drive, "cv": 1 + drive, "beat_frequency_hz": 2 * drive})
    glm = findings(table, ["frequency"], ["cv", "beat_frequency_hz"]).tables["glm"]
    assert not glm["note"].str.contains("silent").any()
    table = table.rename(columns={"frequency": "frequency_hz"})
    assert without_silent(table, recognised(table, ["cv"], ["frequency_hz"])).equals(table)


def test_every_column_of_a_network_summary_is_declared_whatever_its_populations():
    trains, populations = [np.arange(1, 100, 1.25), []], ["ppn", "relay"]
    table = pd.DataFrame([pn.network_summary(trains, duration=100, populations=populations)])
    outcomes = recognised(table, table.columns, [])
    shares = ["synchronized", "ppn_stable", "relay_stable", "network_stable"]
    assert [name for name, outcome in outcomes.items() if outcome.share] == shares
    kept = without_silent(table, outcomes).dropna(axis="columns")
    assert set(kept) == {*shares, "ppn_frequency", "ppn_between_iqr", "ppn_within_iqr"}


def test_a_name_that_nobody_declares_changes_no_number_and_is_warned_of():
    table = pd.DataFrame({"g": np.repeat([0, 1], 3), "chirp_freq": [0, 0, 3, 4, 5, 6], "my_stable": np.arange(6) / 10})
    with pytest.warns(pn.ModelWarning, match="2 of 6 values of chirp_freq are 0 Hz"):
        glm = findings(table, ["g"], ["chirp_freq", "my_stable"]).tables["glm"]
    assert list(glm.loc[glm["term"] == "g", "beta"]) == pytest.approx([4, 0.3])


def test_a_glm_of_frequencies_warns_of_silent_cells():
    table = pd.DataFrame({"g": [1, 2, 3, 4, 5], "Freq_Hz": [0, 700, 711, 719, 730]})
    with pytest.warns(pn.ModelWarning, match="1 of 5 values of Freq_Hz are 0 Hz"):
        pn.fit_glm(table[["g"]], table["Freq_Hz"])


def test_a_table_too_small_for_every_term_gets_the_linear_ones():
    table = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "y": [0, 3, 2, 5.4]})
    found = findings(table, ["a", "b"], ["y"])
    assert found.tables["glm"].set_index("term")["beta"].to_dict() == pytest.approx({"a": 2.2, "b": 3.2})
    assert "For y, the GLM has linear terms only" in " ".join(found.report.sentences)


def test_a_sweeps_table_needs_no_flags_away_from_its_folder(cli):
    pd.DataFrame({"g": [1, 1, 2, 2], "replicate": 0, "status": "ok", "y": [1, 2, 4, 5]}).to_csv("copy.csv", index=False)
    cli("stats copy.csv --out a")
    assert pd.read_csv("a/glm.csv")["beta"][0] == pytest.approx(3)


LEVELS = ["#1", "NA", "None", "", "1e3", "007", "7", "true", " a ", "=1+1", "-x", "'-x", 'a,"b"\nc', "µM"]


def test_a_sweeps_own_table_is_read_exactly(cli):
    def job(seed, drug, dose, code):
        if (drug, dose, code) == ("#1", "007", "1"):
            raise ValueError("the first jobs fail")
        return {"y": LEVELS.index(drug) + 20 * (dose == "1e3") + seed % 7 / 100, "label": str(seed % 3), "tag": "NA"}

    axes = {"drug": LEVELS, "dose": ["007", "1e3"], "code": ["1", "2"]}
    with pytest.warns(pn.ModelWarning, match="failed"):
        pn.run_sweep(job, axes, "out", replicates=2, workers=1, progress=False)
    cli("stats out/results.csv --out again")
    assert Path("again/glm.csv").read_text() == Path("out/glm.csv").read_text()
    # Away from the records, nothing tells the text 1 from the number, or -x from '-x.
    Path("copy.csv").write_bytes(Path("out/results.csv").read_bytes())
    cli("stats copy.csv --predictors drug,dose --outcomes y --out copy")
    beta = pd.read_csv("copy/glm.csv").set_index("term")["beta"]
    planted = {f"drug[{level}]": i for i, level in enumerate(LEVELS) if i and "-x" not in level} | {"dose[1e3]": 20}
    assert beta[list(planted)].to_dict() == pytest.approx(planted, abs=0.1)


def test_a_sweeps_axis_has_no_gaps_after_a_spreadsheet_either(cli):
    table = pd.DataFrame({"drug": ["saline", "NA"] * 2, "replicate": [0, 0, 1, 1], "seed": range(4), "status": "ok"})
    table.assign(y=[0, 5, 1, 6], reason="").to_csv("saved.csv", sep=";", index=False)
    cli("stats saved.csv --out a")
    assert pd.read_csv("a/glm.csv").set_index("term")["beta"].to_dict() == pytest.approx({"drug[NA]": 5})


def test_terms_and_their_reference_do_not_depend_on_which_rows_failed():
    table = pd.DataFrame(
        {"drug": ["control", "ttx", "tea"] * 4, "y": np.tile([10, 5, 7], 4) + np.arange(12) // 3 / 1e3}
    )

    def fits(failed):
        lost = table.index.isin(failed)
        marked = table.assign(status=np.where(lost, "error", "ok"), y=table["y"].mask(lost))
        both = pn.fit_glm(marked[["drug"]], marked["y"]), findings(marked, ["drug"], ["y"]).tables["glm"]
        return [glm.set_index("term") for glm in both]

    for glm in fits([0, 1]):
        assert glm["beta"].to_dict() == pytest.approx({"drug[ttx]": -5, "drug[tea]": -3}, abs=0.01)
    for glm in fits([1, 4, 7, 10]):
        assert glm.loc["drug[tea]", "beta"] == pytest.approx(-3) and "ttx] has no results" in glm["note"].iloc[0]
    for glm in fits([0, 3, 6, 9]):
        assert glm["beta"].isna().all() and glm["note"].str.contains("control], the reference, has no").all()


def test_an_arnold_tongue_is_called_separated():
    df, amp = (x.ravel() for x in np.meshgrid(np.linspace(-30, 30, 21), np.linspace(0.015, 0.15, 5)))
    found = findings(pd.DataFrame({"df": df, "amp": amp, "locked": abs(df) < 154 * amp}), ["df", "amp"], ["locked"])
    assert "df^2" in set(found.tables["glm"]["term"]) and found.tables["glm"]["note"].str.contains("perfect").all()
    assert "separation" in found.report.sentences[1] and "few" not in " ".join(found.report.sentences)


def test_units_are_refused_and_masks_kept_in_statistics():
    x, spans = np.arange(8.0), np.arange(8).astype("m8[ms]")
    for call in (
        lambda: pn.fit_glm({"x": x}, spans),
        lambda: pn.fit_glm({"x": pq.Quantity(x, "s")}, x),
        lambda: pn.fit_glm({"x": x}, pq.Quantity(x, "kHz")),
        lambda: pn.rank_anova(x, pq.Quantity(x, "ms"), ["a", "b"] * 4),
    ):
        with pytest.raises(pn.InputError, match="plain numbers"):
            call()
    y = np.ma.array(np.r_[2 * x[:-1], 1e6], mask=x == 7)
    assert pn.fit_glm({"x": x}, y, order=1)["beta"][0] == pytest.approx(2)
    phase, kinds = x / 8, ["a", "b"] * 4
    pd.testing.assert_frame_equal(pn.rank_anova(y, phase, kinds, 2), pn.rank_anova(y[:7].data, phase[:7], kinds[:7], 2))


def test_a_slip_among_a_sweeps_numbers_is_refused_beside_its_records_and_warned_of_elsewhere(cli):
    pn.run_sweep(lambda g: {"y": g**3}, {"g": [1, 2, 3, 4]}, "out", workers=1, progress=False)
    text = Path("out/results.csv").read_text().replace("\n2,", "\n2O,")
    for file in ("out/results.csv", "copy.csv"):
        Path(file).write_text(text)
    assert "g has '2O' among its numbers" in cli("stats out/results.csv --out a", fails=2)
    assert "g has '2O' among its numbers" in cli("stats copy.csv --out a")["warnings"][0]


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_a_slope_of_log_odds_is_called_so_however_small_the_axis_is(unit):
    g = np.repeat([1, 2, 3, 4, 5], 40)
    locked = np.random.default_rng(0).random(200) < 1 / (1 + np.exp(-1.2 * (g - 3)))
    found = findings(pd.DataFrame({"g": g * unit, "locked": locked}), ["g"], ["locked"])
    assert "in log odds per unit" in found.report.sentences[1]

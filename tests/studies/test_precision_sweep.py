"""``precision sweep``."""

import numpy as np
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.studies.precision import plan
from pnneuron.studies.precision.sweep import PRECISION, findings
from pnneuron.sweeps.study import Job, Results

SMALL = "--np 8 --nr 1 --npp 4 --npr 1"


def test_the_cv_is_linear_in_current_noise_and_the_audit_agrees(cli, tmp_path):
    summary = cli(f"precision sweep {SMALL} --current-noise 0.005,0.02 --cycles 60 --audit 1 --workers 1 --out a")
    assert (summary["done"], summary["locked"], summary["engine"]) == (2, 2, "fast")
    results, audit = pd.read_csv("a/results.csv"), pd.read_csv("a/audit.csv")
    assert results["isolated_pacemaker_cv"][1] / results["isolated_pacemaker_cv"][0] == pytest.approx(4, rel=0.25)
    assert (results["floor_cv"] < results["output_cv"] / 5).all()
    assert audit["agrees"].all() and audit[["pacemaker_cv_error", "output_cv_error"]].abs().max().max() < 0.03
    assert "1 of 1 jobs rerun on NEURON" in (tmp_path / "a" / "report.html").read_text()
    spec = {"cycles": 60, "axes": {"np": 8, "nr": 1, "npp": 4, "npr": 1, "current_noise": [0.005, 0.02]}}
    again = pn.run_precision_sweep(spec, "a")
    assert again.summary["ran"] == 0 and len(again.tables["settings"]) == 2


def test_a_setting_without_any_noise_is_warned_of(cli):
    (warning,) = cli(f"precision sweep {SMALL} --current-noise 0,0.02 --cycles 60 --workers 1 --out a")["warnings"]
    assert "1 of 2 jobs" in warning and "has no noise" in warning
    assert pd.read_csv("a/warnings.csv")["current_noise"].tolist() == [0]


@pytest.mark.parametrize("cells", plan.MODELS)
def test_each_kind_of_cell_locks_and_its_output_is_more_precise_than_a_lone_one(cells):
    values = {"np": 20, "nr": 5, "npp": 7, "npr": 5, "cells": cells}
    found = plan.run_job({**plan.DEFAULTS.settings, "cycles": 60}, Job(values, 0, 1))
    assert found["locked"] and 5 * found["floor_cv"] < found["output_cv"] < found["isolated_pacemaker_cv"] / 2


def test_series_vary_their_axes_in_turn(cli):
    line = "precision sweep --np 20,43,86 --nr 10,20 --coupling 0.1,1,3 --dry-run"
    assert cli(line)["jobs"] == 3 * 2 * 3
    assert cli(line, "--series", "np*nr,coupling")["jobs"] == 3 * 2 + 2
    assert "coupling must be in one" in cli(line, "--series", "np,nr", fails=2)
    assert "did you mean 'coupling'" in cli(line, "--series", "np,nr,cupling", fails=2)


def test_the_findings_recover_a_planted_power_law_from_the_locked_networks_alone():
    spec = PRECISION.spec({"series": "np,coupling", "axes": {"np": [20, 43, 86, 172], "coupling": [0.01, 1, 3]}})
    rows = [
        plan.STRUCTURE | {"np": n, "coupling": g} for n, g in [(20, 1), (43, 1), (86, 1), (172, 1), (86, 0.01), (86, 3)]
    ]
    table = pd.DataFrame(rows * 4).assign(status="ok", locked_cells=1.0, floor_cv=1e-6)
    table["locked"] = (table["coupling"] > 0.1) & (table.index != 0)
    cv = 3e-3 / np.sqrt(table["np"]) * np.random.default_rng(0).lognormal(0, 0.01, len(table))
    found = findings(Results(table.assign(**dict.fromkeys(plan.STAGES, cv.where(table["locked"], 0.1))), spec=spec))
    glm = found.tables["glm"].set_index(["series", "outcome", "term"])
    assert glm.loc[("np", "ln output_cv", "ln np"), "beta"] == pytest.approx(-0.5, abs=0.02)
    assert found.tables["settings"]["output_cv"].max() == pytest.approx(3e-3 / np.sqrt(20), rel=0.02)
    assert "19 of 24" in found.report.sentences[0] and "np 172" in found.report.sentences[1]
    assert all(draw().axes for section in found.report.sections for draw, _ in section.figures.values())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--cells ilis", "did you mean 'ilies'"),
        ("--coupling=-1,1", "at least 0"),
        ("--cycles 3", "at least 30"),
        ("--heterogeneity 0.1 --varied k.gmax", "k.g_max"),
        ("--current-noise 0.01 --noise-shared 2", "at most 1"),
        ("--channel-noise 100000", "channels"),
        ("--np 3 --npp 7", "feasible"),
    ],
)
def test_what_every_job_would_fail_on_is_refused_at_once(cli, options, message):
    assert message in cli(f"precision sweep {options} --dry-run", fails=2)

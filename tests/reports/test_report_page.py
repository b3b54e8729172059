import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pnneuron.reports.grid import means, outcome_figure
from pnneuron.reports.results import Report, Section
from pnneuron.reports.style import panels
from pnneuron.sweeps.outcomes import general_findings, recognised

# Clicks each label as a reader would, and notes what is then on the page.
READER = """<script>
const shown = () => [...document.querySelectorAll("img, summary")].filter(x => x.getClientRects().length)
    .map(x => x.alt || x.textContent);
const seen = [shown()];
for (const label of [...document.querySelectorAll(".switch label")].reverse()) { label.click(); seen.push(shown()); }
seen.push([...document.querySelectorAll("nav a")].map(a => document.querySelector(a.hash).textContent));
document.title = JSON.stringify(seen);
</script>"""


def test_the_switch_shows_one_reading_at_a_time_in_a_browser(tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("the report's switch is not tested: this needs Chromium on the PATH")
    table, readings = pd.DataFrame({"a": [1]}), ("resolved", "as published")
    sections = [Section("Figures", figures={x: (lambda: panels(1, 1)[0], f"{x} figure")}, reading=x) for x in readings]
    sections += [Section("GLMs", tables={f"{x} table": table}, reading=x) for x in readings]
    sections.append(Section("Settings", tables={"always": table}))
    page = tmp_path / "report.html"
    page.write_text(Report([], sections, "Title").html().decode().replace("</body>", READER + "</body>"))
    # Chromium's sandbox does not start as root or in most containers. The page is ours, and no name resolves.
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [browser, *flags, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=180).stdout
    first, second = ([f"{x} figure", f"{x} table", "always"] for x in readings)
    seen = json.loads(re.search("<title>(.*?)</title>", dom)[1])
    assert seen == [first, second, first, ["Figures", "GLMs", "Settings"]]


def test_numbers_have_sensible_digits():
    row = {"g": -61.125, "hz": 783.35912, "beta": 56.71234, "se": 0.0123456789, "p": 3e-200, "n": 26400.123456}
    report = Report([], [Section("", tables={"": pd.DataFrame([row | {"odds_ratio": 1.00012345678}])})])
    cells = re.findall("<td>(.*?)</td>", report.html().decode())
    assert cells == ["-61.125", "783.4", "56.7", "0.012", "&lt; 0.0001", "26,400", "1.00012"]


def test_intervals_are_wilsons_and_students():
    values = np.random.default_rng(0).normal(size=12)
    table = pd.DataFrame({"x": 1, "y": values, "some": values > 0.3, "all": True})
    student = stats.t.interval(0.95, 11, values.mean(), stats.sem(values))
    assert list(means(table, "x", "y").loc[1, ["low", "high", "n"]]) == pytest.approx([*student, 12])
    for name in ("some", "all"):
        wilson = stats.binomtest(int(table[name].sum()), 12).proportion_ci(method="wilson")
        assert list(means(table, "x", name, share=True).loc[1, ["low", "high"]]) == pytest.approx(wilson, abs=1e-4)


def test_a_grid_without_chance_gets_a_heat_map_and_no_intervals_and_none_passes_zero():
    grid = pd.DataFrame([{"a": a, "b": b, "y": a * b} for a in (1, 2, 4) for b in (0.01, 0.1, 10)])
    figures = general_findings(grid, ["a", "b"], recognised(grid, ["y"], ["a", "b"])).report.figures
    assert figures["y-map"]().axes[0].images[0].get_array().tolist() == np.outer([0.01, 0.1, 10], [1, 2, 4]).tolist()

    def bars(table):
        (drawn,) = outcome_figure(table, ["a", "b"], "y", False).axes[0].containers
        return [segment[:, 1] for segment in drawn.lines[2][0].get_segments() if len(segment)]

    assert not bars(grid)
    ends = np.array(bars(pd.concat([grid, grid.assign(y=1.1 * grid["y"])])))
    assert ends.shape == (3, 2) and ends.min() == 0

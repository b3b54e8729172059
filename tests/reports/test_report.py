import base64
import re

import matplotlib as mpl
import matplotlib.pyplot as plt
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.reports.activity import run_figures
from pnneuron.reports.results import Report, Section
from pnneuron.reports.style import rendered


def test_users_text_stays_text_and_the_report_is_self_contained():
    text = "<script>$x_{$"
    network = pn.Network([pn.shifman_cell()], populations=[text], threshold=-58, duration=10)
    figure = run_figures(pn.simulate(network, "fast", record=True))["raster"]
    section = Section(text, [text], {"raster": (figure, text)}, {text: pd.DataFrame({text: [text]})}, text)
    html = Report([text], [section], text, [text]).html().decode()
    assert "<script>" not in html and base64.b64encode(rendered(figure())).decode() in html
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)"', html)} == {"data:", "#s1"}


def test_plots_draw_the_data_on_given_axes_and_leave_the_style_alone():
    result = pn.simulate(pn.Network([pn.shifman_cell()] * 2, threshold=-58, duration=10), "fast", record=[1])
    before, (figure, (left, right)) = mpl.rcParams["font.size"], plt.subplots(1, 2)
    assert pn.plot_raster(result, ax=left) is left and pn.plot_traces(result, ax=right) is right
    assert [line[0, 0] for line in left.collections[0].get_segments()] == [*result.spikes[0], *result.spikes[1]]
    assert right.lines[0].get_ydata() == pytest.approx(result.trace(1)) and mpl.rcParams["font.size"] == before
    plt.close(figure)

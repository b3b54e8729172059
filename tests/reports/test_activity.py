import itertools

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest

import pnneuron as pn
from pnneuron.reports.style import styled


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def test_frequency_is_the_inverse_of_each_interval_at_its_middle():
    (line,) = pn.plot_frequency([[0, 5], [1, 3, 4, 8]], cells=[1]).lines
    assert line.get_xydata().tolist() == [[2, 500], [3.5, 1000], [6, 250]]
    with pytest.raises(pn.InputError, match="increasing times"):
        pn.plot_frequency([2.0, 1.0])


def test_a_results_frequency_is_drawn_by_population_and_scaled_to_the_window():
    network = pn.Network([pn.ilies.PACEMAKER, pn.ilies.RELAY], duration=30)
    ax = pn.plot_frequency(pn.simulate(network, "fast"), window=(20, 30))
    assert [line.get_ydata().mean() for line in ax.lines] == pytest.approx([783.4, 694.4], abs=1)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["pacemaker", "relay"]
    assert min(line.get_xdata()[0] for line in ax.lines) > 19


def test_a_network_is_drawn_with_its_directions_and_strengths():
    gaps = [pn.Junction("rectifying", 10), pn.Junction("ohmic", 5)]
    network = pn.Network([pn.ilies.PACEMAKER, pn.ilies.RELAY, pn.ilies.PACEMAKER], [(2, 0), (0, 1)], gaps)
    lines, arrows, pacemakers, _ = pn.plot_network(network, layout={0: (0, 0), 1: (0, 1), 2: (3, 0)}).collections
    assert [arc[[0, -1]].tolist() for arc in lines.get_segments()] == [[[3, 0], [0, 0]], [[0, 0], [0, 1]]]
    assert np.divide(*lines.get_linewidths()) == pytest.approx(2)
    assert list(arrows.U) == pytest.approx([-1], abs=0.01)
    assert pacemakers.get_offsets().tolist() == [[0, 0], [3, 0]]
    for layout in ("circle", "spring"):
        pn.plot_network(network, layout=layout).figure.canvas.draw()
    with pytest.raises(pn.InputError, match="each of the cells"):
        pn.plot_network(network, layout={0: (0, 0)})


def test_a_backend_that_starts_during_our_first_plot_stays_interactive():
    with mpl.rc_context({"interactive": False, "font.size": 14}):
        styled(mpl.interactive)(True)
        assert mpl.is_interactive() and mpl.rcParams["font.size"] == 14


def test_probes_get_a_panel_for_each_unit():
    probes = [pn.Probe(0, "na.m"), pn.Probe(0, "na.i"), pn.Probe(0, "k.n")]
    time = np.arange(5.0)
    signals = np.outer([0.1, 1, 0.2], time)
    result = pn.Result(
        pn.Network([pn.ilies.RELAY]), (), 4, {}, (0,), time, -time[None], probes=tuple(probes), signals=signals
    )
    figure, (left, right) = plt.subplots(1, 2)
    assert pn.plot_traces(result, ax=left) is left
    _, _, gates, current = figure.axes
    assert ("mV" in left.get_ylabel(), "mA/cm²" in current.get_ylabel()) == (True, True)
    assert [line.get_label() for line in gates.lines] == ["cell 0 na.m", "cell 0 k.n"]
    assert current.get_position().y1 < gates.get_position().y0 and current.get_position().x1 < right.get_position().x0
    assert pn.plot_traces(result, probes=probes[1:2], ax=right).lines[0].get_ydata() == pytest.approx(time)
    assert len(figure.axes) == 4


def test_a_long_raster_shows_as_many_spikes_as_stay_apart_and_takes_matplotlib_s_keywords():
    trains = [np.arange(0, 5000, 1.25)] * 3
    ax = pn.plot_raster(trains, color="black", linewidth=0.5)
    start, end = ax.get_xlim()
    assert end == trains[0][-1] and 20 < (end - start) / 1.25 < 150
    assert ax.collections[0].get_linewidth() == [0.5] and ax.collections[0].get_color().tolist() == [[0, 0, 0, 1]]
    assert pn.plot_raster(trains, window=(0, 5000)).get_xlim() == (0, 5000)
    with pytest.raises(pn.InputError, match="did you mean 'color'"):
        pn.plot_frequency(trains, colour="black")


def test_six_panels_in_a_journal_s_width_keep_legends_and_labels_apart():
    network = pn.Network([pn.ilies.PACEMAKER, pn.ilies.RELAY], [(0, 1)], [pn.ilies.JUNCTION])
    result = pn.simulate(network, "fast", record=True, probes=[pn.Probe(0, "na.i"), pn.Probe(0, "na.m")])
    figure, axes = plt.subplots(2, 3, figsize=(7.2, 4.4), layout="constrained")
    for plot, ax in zip([pn.plot_raster, pn.plot_traces, pn.plot_frequency] * 2, axes.flat, strict=True):
        plot(result, ax=ax)
    figure.draw_without_rendering()
    legends = [ax.get_legend().get_window_extent() for ax in figure.axes]
    assert all(box.x0 > ax.get_window_extent().x0 for box, ax in zip(legends, figure.axes, strict=True))
    boxes = [*legends, *(ax.yaxis.label.get_window_extent() for ax in figure.axes)]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("plot", [pn.plot_raster, pn.plot_traces, pn.plot_frequency])
def test_a_window_is_read_as_rhythm_reads_it(plot):
    result = pn.simulate(pn.ilies.PACEMAKER, "fast", duration=10, record=True)
    assert plot(result, window=(4, None)).get_xlim() == (4, 10)
    for window in ((8, 2), (5, 5), (0, np.nan), (20, None), 5):
        with pytest.raises(pn.InputError, match="`window`"):
            plot(result, window=window)


def test_a_networks_dots_take_scatters_keywords_and_a_raster_the_short_name_of_a_colour():
    (dots,) = pn.plot_network(pn.ilies.PACEMAKER, s=9, marker="s", c="red").collections
    assert (dots.get_sizes().tolist(), dots.get_facecolor().tolist()) == ([9], [[1, 0, 0, 1]])
    (marks,) = pn.plot_raster([1.0, 2.0], c="red").collections
    assert marks.get_color().tolist() == [[1, 0, 0, 1]]

"""The model cell's Python calls, and what they warn of."""

from dataclasses import replace

import pytest

import pnneuron as pn
from pnneuron.errors import collected_warnings


@pytest.mark.parametrize(
    ("line", "slip"),
    [
        ("simulate shifman --duration 20 --set g_na=0.063", "g_na = 0.063 looks like S/cm²"),
        ("cell bifurcation --steps 0 --range -0.06 0.04", "looks like volts"),
        ("cell bifurcation --steps 0 --set na.g_max=63", "looks like mS/cm²"),
        ("cell bifurcation --steps 2 --range 10 30 --dt 0.2", "too coarse"),
        ("simulate shifman --duration 40 --set temperature=20", "give a q10"),
        ("sync run --n 6 --duration 40 --gc 0.005", "looks like µS"),
    ],
)
def test_what_is_about_the_result_is_said_once(cli, line, slip):
    assert sum(slip in message for message in cli(f"{line} --engine fast --out a")["warnings"]) == 1


def test_a_protocols_own_runs_raise_nothing():
    with collected_warnings() as found:
        # The spikes pass no usual threshold, the middle value is 0.05 mV, and this fit stops within one step of block.
        pn.bifurcation(pn.shifman_cell(), "e_na", -9.9, 10, steps=3, engine="fast")
        levels = pn.run_block(pn.shifman_cell("iv"), "fast").summary["na"]
        pn.settle(pn.Network([pn.shifman_cell()], duration=2), "fast")
    assert not found and 0.8 < levels["amplitude"] < 0.82


def test_a_gates_q10_moves_the_hopf_points_frequency():
    # With every rate and the membrane twice as fast, only the unit of time has changed.
    cell = pn.shifman_cell("i", {"q10": 2, "capacitance": 0.5})
    (hopf,) = pn.bifurcation(cell, "e_na", steps=0, temperature=37).hopf
    assert (hopf.value, hopf.frequency_hz) == pytest.approx((-12.48, 2 * 256.8), abs=0.1)


def test_a_block_takes_the_same_share_from_each_section():
    """Two halves, one with all the sodium channels and one with all the potassium channels, act as the whole."""
    whole = pn.shifman_cell().sections[0]
    halves = [
        pn.with_parameters(
            replace(whole, name=name, length=whole.length / 2, resistivity=1),
            {f"{c.name}.g_max": c.g_max * shares[c.name] for c in whole.channels if c.name in shares},
        )
        for name, shares in (("soma", {"na": 2, "k": 0}), ("other", {"na": 0, "k": 2}))
    ]
    summary = pn.run_block(pn.Cell("halves", halves), "fast").summary
    assert (summary["na"]["amplitude"], summary["k"]["amplitude"]) == pytest.approx((0.653, 0.541), abs=0.002)


def test_a_deep_block_or_another_fits_values_are_no_slip():
    with collected_warnings() as found:
        pn.shifman_cell("i", {"g_ca": 0, "g_na": 0.7, "e_na": 1})
        pn.shifman_cell("i", pn.model.shifman.FITS["iii"])
    assert not found


def test_one_parameter_by_both_its_names_is_refused():
    with pytest.raises(pn.InputError, match="twice"):
        pn.shifman_cell("i", {"g_na": 60, "na.g_max": 0.05})


def test_a_rhythm_that_is_still_dying_is_not_taken_for_a_lasting_one(cli):
    # Just past the Hopf point, at -12.48 mV.
    summary = cli("simulate shifman --set e_na=-12.6 --engine fast --out a")
    assert any("has not settled" in message for message in summary["warnings"])


def test_a_cell_that_stops_at_once_has_no_equivalent_block():
    squid = pn.Cell("squid", [pn.Section("soma", 30, 30, pn.hh_channels(), bias=0.3)])
    with pytest.warns(pn.ModelWarning, match="Under Na block this cell stops"):
        found = pn.run_block(squid, "fast", temperature=6.3)
    assert found.tables["block"]["frequency_hz"].iloc[0] == pytest.approx(69.5, abs=1.5)
    legend = found.figures["figure4_block"]().axes[2].get_legend()
    assert "Smith and Zakon" in legend.get_texts()[-1].get_text()


def test_a_saved_fit_is_found_in_the_home_folder(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    pn.save(pn.shifman_cell("ii"), tmp_path / "cell.json")
    assert pn.shifman_cell("~/cell.json") == pn.shifman_cell("~") == pn.shifman_cell("ii")
    assert cli("sync sweep --fit ~/cell.json --dry-run")["fit"] == str(tmp_path / "cell.json")


def test_a_diagram_lists_its_warnings():
    with pytest.warns(pn.ModelWarning, match="looks like volts") as caught:
        diagram = pn.bifurcation(pn.shifman_cell(), "e_na", -0.06, 0.04, steps=0)
    assert diagram.summary["warnings"] == [str(each.message) for each in caught]

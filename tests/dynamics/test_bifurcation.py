from dataclasses import replace

import numpy as np
import pytest

import pnneuron as pn
from pnneuron.dynamics.equilibria import Held, lyapunov
from pnneuron.dynamics.settling import tightened
from pnneuron.studies.williams.network import _cycle

# With an area of 1e5 µm², a bias of 1 nA is 1 µA/cm². The leak's reversal is Hodgkin and Huxley's own.
SIZE = np.sqrt(1e5 / np.pi)
SQUID = pn.Cell("squid", [pn.Section("soma", SIZE, SIZE, pn.hh_channels(reversal=(50, -77, -54.387)))])


@pytest.mark.parametrize(
    ("fit", "value", "frequency"),
    [("i", -12.48, 256.8), ("ii", -33.93, 264.8), ("iii", -45.57, 112.4), ("iv", -39.86, 208.8)],
)
def test_the_hopf_points_of_the_four_fits(fit, value, frequency):
    (hopf,) = pn.bifurcation(pn.shifman_cell(fit), "na.reversal", -60, 40, steps=0).hopf
    assert (hopf.value, hopf.frequency_hz) == pytest.approx((value, frequency), abs=0.06)
    assert hopf.value == pytest.approx(value, abs=0.01) and hopf.kind == "supercritical"


def test_the_squid_axon_has_its_two_hopf_points():
    diagram = pn.bifurcation(SQUID, "bias", 0, 200, steps=0, temperature=6.3)
    assert [x.value for x in diagram.hopf] == pytest.approx([9.78, 154.52], abs=0.02)
    assert [x.kind for x in diagram.hopf] == ["subcritical", "supercritical"]
    table = diagram.equilibria
    assert (table["stable"] == ~table["value"].between(*(x.value for x in diagram.hopf))).mean() > 0.995


def test_a_subcritical_hopf_shows_hysteresis(engine):
    diagram = pn.bifurcation(SQUID, "bias", 5, 11, steps=7, temperature=6.3, engine=engine)
    # The rhythm survives down to its fold near 6.26 µA/cm².
    assert diagram.bistable == [7, 8, 9]


def test_folds_of_a_persistent_current_match_the_extremes_of_its_iv_curve():
    gate = pn.SigmoidGate("p", 1, True, -40, 5, 1, -40, 10, 10)
    channels = [pn.Channel("nap", 5e-4, 50, [gate]), pn.Channel("leak", 1e-3, -70)]
    diagram = pn.bifurcation(pn.Cell("bistable", [pn.Section("soma", SIZE, SIZE, channels)]), "bias", -20, 40, steps=0)
    v = np.linspace(-70, -10, 60_001)
    current = 0.5 * (v - 50) / (1 + np.exp(-(v + 40) / 5)) + v + 70
    turns = np.flatnonzero(np.diff(np.sign(np.diff(current)))) + 1
    assert np.array(diagram.folds) == pytest.approx(
        np.array(sorted(zip(current[turns], v[turns], strict=True))), abs=2e-3
    )
    assert len(turns) == 2 and not diagram.hopf


def test_the_lyapunov_coefficient_of_a_planar_system_with_a_formula():
    class Planar:
        scale = np.ones(2)
        jacobian = Held.jacobian

        def rhs(self, state):
            x, y = state.T
            return np.array([-2 * y + x * x + x * y - x * (x * x + y * y), 2 * x - y * (x * x + y * y)]).T

    # Guckenheimer and Holmes's a is -1 + f_xy f_xx / 16ω; for a unit eigenvector the coefficient is 2a / ω.
    q = np.array([1, -1j])
    assert lyapunov(Planar(), np.zeros(2), 2, q, q) == pytest.approx(-1 + 2 / 32, rel=1e-4)


def test_the_cycles_match_the_authors_xpp_output(recordings):
    orbit, rate = (np.loadtxt(recordings / f"shifman2020/best_brown_target_{x}.dat") for x in ("orbit", "frequency"))
    orbit, rate = orbit[orbit[:, 3] == 3] * 1000, rate[rate[:, 3] == 3]
    cycles = pn.bifurcation(pn.shifman_cell(), "na.reversal", -10, 30, steps=5).cycles
    for column, values in (("v_max_mv", orbit[:, 1]), ("v_min_mv", orbit[:, 2]), ("frequency_hz", rate[:, 1])):
        assert list(cycles[column]) == pytest.approx(np.interp(cycles["value"], orbit[:, 0], values), abs=0.05)


def test_points_of_the_limit_cycle_are_evenly_spaced_in_phase():
    cell = pn.shifman_cell()
    starts = [[state] for state in _cycle(cell)[::512]]
    spikes = pn.simulate(pn.Network([cell] * 4, initial_state=starts, threshold=-50, duration=4), atol=1e-6).spikes
    period = 1000 / 330.89
    assert -np.diff([train[0] for train in spikes]) % period == pytest.approx(period / 4, abs=1e-3)


LEAK = [pn.Channel("leak", 1e-3, -70)]
PERSISTENT = pn.SigmoidGate("p", 1, True, -40, 5, 1, -40, 10, 10)


def tree(*branches, trunk=LEAK):
    """A soma, a trunk and branches from its end."""
    twigs = [pn.Section(f"twig{i}", *shape, LEAK, parent="trunk") for i, shape in enumerate(branches)]
    return pn.Cell("tree", [pn.Section("soma", 20, 20, LEAK, lumped=True), pn.Section("trunk", 80, 3, trunk), *twigs])


def rall(length, diameter, load=0.0):
    """The input conductance (µS) of a cable with that leak, which ends in `load`."""
    space = 100 * np.sqrt(diameter * 1e3 / 400)
    endless = np.pi * diameter * space * 1e-5
    ratio = np.tanh(length / space)
    return endless * (load + endless * ratio) / (endless + load * ratio)


def test_a_passive_tree_rests_where_cable_theory_says():
    diagram = pn.bifurcation(tree((150, 2), (60, 1)), "soma.bias", -0.3, 0.3, steps=0)
    conductance = np.pi * 400e-5 + rall(80, 3, rall(150, 2) + rall(60, 1))
    table = diagram.equilibria
    assert list(table["v_mv"] + 70) == pytest.approx(list(table["value"] / conductance), rel=2e-3, abs=1e-6)
    assert table["stable"].all() and not diagram.hopf and not diagram.folds


def test_a_mesh_that_misplaces_the_branch_warns():
    with pytest.warns(pn.ModelWarning, match="changes on a finer mesh"):
        pn.bifurcation(tree((900, 2)), "soma.bias", -0.3, 0.3, steps=0, engine=pn.Solver("fast", 500))


def test_folds_made_in_another_section_match_a_closed_form():
    channels = [pn.Channel("nap", 1e-3, 50, [PERSISTENT]), *LEAK]
    soma, hot = pn.Section("soma", 20, 20, LEAK, lumped=True), pn.Section("hot", 200, 3, channels, lumped=True)
    diagram = pn.bifurcation(pn.Cell("two", [soma, hot]), "soma.bias", -1, 1, steps=0)
    v = np.linspace(-70, -10, 60_001)
    axial = hot.area * 1e-5 * ((v - 50) / (1 + np.exp(-(v + 40) / 5)) + v + 70)
    at_soma = v + axial * (soma.resistance + hot.resistance) / 2
    bias = axial + soma.area * 1e-5 * (at_soma + 70)
    turns = np.flatnonzero(np.diff(np.sign(np.diff(bias)))) + 1
    assert len(turns) == 2
    assert np.array(diagram.folds) == pytest.approx(np.array(sorted(np.c_[bias, at_soma][turns].tolist())), abs=2e-3)


@pytest.mark.parametrize("parts", [2, 4])
def test_a_cell_cut_into_parts_keeps_its_hopf_point(parts):
    """Four parts meet at a branch point, which has no membrane."""
    whole = pn.shifman_cell()
    part = replace(whole.sections[0], length=whole.sections[0].length / parts, lumped=True)
    cut = pn.Cell("cut", [part, *(replace(part, name=f"part{i}", parent="soma") for i in range(1, parts))])
    (expected,), (found,) = (pn.bifurcation(cell, "e_na", -20, 0, steps=0).hopf for cell in (whole, cut))
    assert found[:3] == pytest.approx(expected[:3], rel=1e-5) and found.kind == expected.kind
    # An eigenvector of length 1 is shared among the parts.
    assert found.lyapunov * parts == pytest.approx(expected.lyapunov, rel=1e-2)


def test_a_part_that_may_have_rests_of_its_own_warns_or_is_refused():
    def diagram(*channels):
        hot = [pn.Section(f"hot{i}", 20, 20, [channel, *LEAK], lumped=True) for i, channel in enumerate(channels)]
        soma, neck = pn.Section("soma", 20, 20, LEAK, lumped=True), pn.Section("neck", 100, 0.5, lumped=True)
        return pn.bifurcation(pn.Cell("loose", [soma, neck, *hot]), "soma.bias", 0, 0.1, steps=0)

    with pytest.raises(pn.InputError, match="may rest at several potentials"):
        diagram(pn.Channel("nap", 5e-3, 50, [PERSISTENT]))
    # Together these would be regenerative enough, but they act at different potentials.
    low = pn.Channel("low", 4e-4, 0, [replace(PERSISTENT, theta_inf=-90)])
    with pytest.warns(pn.ModelWarning, match="branches may be missing"):
        diagram(pn.Channel("nap", 4e-4, 50, [PERSISTENT]), low)


def test_the_pacemaker_of_two_sections_starts_to_swing_at_its_hopf_point(engine):
    diagram = pn.bifurcation(pn.ilies.PACEMAKER, "k.reversal", -54.7, -54.3, steps=2, engine=engine)
    (hopf,), cycles = diagram.hopf, diagram.cycles.groupby("value").mean(numeric_only=True)
    assert hopf.kind == "supercritical" and cycles["settled"].all() and not diagram.bistable
    assert list(cycles["frequency_hz"]) == pytest.approx([hopf.frequency_hz, 0], rel=0.1)
    rest = diagram.equilibria.sort_values("value").iloc[-1]
    assert rest["stable"] and cycles["v_max_mv"].iloc[-1] == pytest.approx(rest["v_mv"], abs=0.05)


def test_a_cell_too_large_is_refused():
    with pytest.raises(pn.InputError, match=r"592 potentials and gates, .* takes 500"):
        pn.bifurcation(pn.ilies.PACEMAKER, "k.reversal", engine=pn.Solver("neuron", 0.5))


def test_the_papers_names_come_in_its_units_and_with_a_range():
    cell = pn.shifman_cell()
    assert pn.bifurcation(cell, "e_na", steps=0).hopf[0].value == pytest.approx(-12.48, abs=0.01)
    (paper,), (dotted,) = (pn.bifurcation(cell, *x, steps=0).hopf for x in (("g_na", 10, 60), ("na.g_max", 0.01, 0.06)))
    assert paper.value == pytest.approx(1000 * dotted.value)
    with pytest.warns(pn.ModelWarning, match="looks like S/cm²"):
        pn.bifurcation(cell, "g_na", 0.01, 0.06, steps=0)


def test_cvode_settles_at_the_tighter_tolerance_on_any_mesh_unless_one_was_chosen():
    assert tightened(pn.Solver("neuron", 8)) == pn.Solver("neuron", 8, atol=1e-6)
    for chosen in (pn.Solver(atol=1e-3), pn.Solver(dt=0.01), pn.Solver("fast")):
        assert tightened(chosen) == chosen

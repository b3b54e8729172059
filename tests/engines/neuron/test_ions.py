"""Our mechanisms in other people's projects: ions, CoreNEURON's translator, NetPyNE."""

import importlib.util
import re
from pathlib import Path

import numpy as np
import pytest

import pnneuron as pn
from pnneuron.engines.neuron.compiling.shipped import mechanism_sources
from pnneuron.engines.neuron.live.session import configured

FORMS = {
    "hh": {"pn_hh_na": "pn_hh_ina", "pn_hh_k": "pn_hh_ik"},
    "shifman": {f"pn_shifman_{ion}": f"pn_shifman_i{ion}" for ion in ("na", "k", "ca")},
}


@pytest.mark.parametrize("family", FORMS)
@pytest.mark.parametrize("variable_step", [0, 1])
def test_with_fixed_concentrations_the_ion_forms_equal_the_plain_ones(family, variable_step):
    h, rows, variables = pn.load_mechanisms(), [], []
    plain, ionic = h.Section(), h.Section()
    for section in (plain, ionic):
        section.insert("pn_leak")
        section.gmax_pn_leak, section.e_pn_leak = (0.003, -30) if family == "hh" else (0.00113, -88.9)
        variables.append((section, "v"))
    for name, form in FORMS[family].items():
        ion = name.split("_")[-1]
        plain.insert(name)
        ionic.insert(form)
        setattr(ionic, f"e{ion}", getattr(plain, f"e_{name}"))
        variables += [(plain, f"i_{name}"), (ionic, f"i{ion}")]
    with configured(pn.Solver(atol=1e-3) if variable_step else pn.Solver(dt=0.005), 6.3):
        h.secondorder = 0
        h.finitialize(-65)
        while h.t < 10:
            h.fadvance()
            rows.append([getattr(section(0.5), name) for section, name in variables])
    for section in (plain, ionic):
        h.delete_section(sec=section)
    rows = np.array(rows)
    assert np.ptp(rows[:, 0]) > 15
    assert rows[:, 1::2] == pytest.approx(rows[:, ::2], abs=1e-8)


@pytest.mark.parametrize("name", [form for forms in FORMS.values() for form in forms.values()])
def test_an_ion_form_is_consistent_in_units(name, compiled, tool):
    assert "ERROR" not in tool(compiled, "modlunit", f"{name}.mod")


def test_coreneurons_translator_takes_every_file_that_is_offered_for_it(tmp_path, tool):
    offered = mechanism_sources(coreneuron=True)
    assert mechanism_sources().keys() - offered.keys() == {"pn_halfgap.mod"}
    for name, text in offered.items():
        (tmp_path / name).write_text(text)
        if pn.load_mechanisms().nrnversion(0).startswith("8"):
            tool(tmp_path, "mod2c_core", name)
        else:
            tool(tmp_path, "nmodl", name, "passes", "--inline")
    assert {file.stem for file in tmp_path.glob("*.cpp")} == {name.removesuffix(".mod") for name in offered}


@pytest.mark.skipif(not importlib.util.find_spec("netpyne"), reason="NetPyNE is not installed")
def test_the_manuals_netpyne_model_fires_as_ours_does(python):
    page = (Path(__file__).parents[3] / "docs" / "mechanisms.md").read_text("utf-8")
    code = re.search(r"```python\n(from netpyne.*?)```", page, re.S)[1]
    theirs = python(code + "print(*(time for _, time in spikes))").splitlines()[-1].split()
    channels = (pn.hh_channels((1.3, 0.16, 0.0001), (61, ek, -70)) for ek in (-60, -61))
    somata = [pn.Section("soma", size, size, own, lumped=True) for size, own in zip((20, 32), channels, strict=True)]
    junction = pn.Junction("sigmoid", 50, pre=pn.Site(), post=pn.Site())
    network = pn.Network([pn.Cell("soma", [soma]) for soma in somata], [(0, 1)], [junction], duration=20)
    # Uncoupled, the two are more than a cycle apart by the end.
    assert np.array(theirs, float) == pytest.approx(np.concatenate(pn.simulate(network, dt=0.001).spikes), abs=0.01)

import collections
import json
from pathlib import Path

import numpy as np
import pytest

import pnneuron as pn
from pnneuron.errors import collected_warnings

SWC = Path(__file__).with_name("data") / "cell.swc"
LEAK = [pn.Channel("leak", 3e-4, -65)]
BALL = "1 1 0 0 0 10 -1\n"
SOMATA, TREES = ("one", "three", "nearly three", "stack", "forked", "inside", "absent"), 140
PASSIVE = """
import json
from neuron import h
h.load_file("import3d.hoc")
class Cell:
    pass
found = []
for i in range(TREES):
    reader, cell = h.Import3d_SWC_read(), Cell()
    reader.input(f"{i}.swc")
    h.Import3d_GUI(reader, False).instantiate(cell)
    for section in cell.all:
        section.nseg, section.Ra = int(section.L) * 2 + 1, 100
        section.insert("pas")
        section.g_pas = 3e-4
    place = cell.soma[0](0.5) if hasattr(cell, "soma") else h.SectionRef(sec=cell.all[0]).root(0)
    h.finitialize(-70)
    impedance = h.Impedance()
    impedance.loc(place.x, sec=place.sec)
    impedance.compute(0)
    found.append([sum(x.area() for section in cell.all for x in section), impedance.input(place.x, sec=place.sec)])
    if min(section.L for section in cell.all) < 1e-6:  # NEURON's own solution is then lost in rounding
        found[-1][1] = None
    del impedance
    for section in cell.all:
        h.delete_section(sec=section)
print(json.dumps(found))
"""
IMPORT3D = """
import json, pnneuron as pn
h = pn.load_mechanisms()
for name in ("stdrun.hoc", "import3d.hoc"):
    h.load_file(name)
reader = h.Import3d_SWC_read()
reader.input("cell.swc")
h.Import3d_GUI(reader, False).instantiate(None)
for section in h.allsec():
    section.nseg, section.Ra = int(section.L) // 2 * 2 + 1, 150
    section.insert("pas")
    section.g_pas, section.e_pas = 3e-4, -65
clamp = h.IClamp(h.soma[0](0.5))
clamp.delay, clamp.dur, clamp.amp = 1, 5, 0.2
traces = [h.Vector().record(segment._ref_v, 0.5) for segment in (h.soma[0](0.5), h.axon[0](0.999))]
h.dt, h.steps_per_ms = 0.001, 1000
h.finitialize(-65)
h.continuerun(10.1)
print(json.dumps([sum(x.area() for section in h.allsec() for x in section), *map(list, traces)]))
"""


def test_a_reconstructed_cell_responds_as_it_does_from_import3d(python, tmp_path):
    (tmp_path / "cell.swc").write_bytes(SWC.read_bytes())
    area, *truth = json.loads(python(IMPORT3D).splitlines()[-1])
    cell = pn.read_morphology(SWC, LEAK, resistivity=150)
    assert sum(section.area for section in cell.sections) == pytest.approx(area, rel=1e-4)
    tip = [section.name for section in cell.sections if section.name.startswith("axon0")][-1]
    network = pn.Network([cell], stimuli=[pn.CurrentClamp(0, pn.Waveform.step(1, 6, 0.2))], duration=10)
    probes = [pn.Probe(0, "v", site) for site in (pn.Site("soma"), pn.Site(tip, 1))]
    assert np.ptp(truth) > 10 and np.abs(np.subtract(*truth)).max() > 2
    for engine in ("neuron", "fast"):
        signals = pn.simulate(network, engine, probes=probes, record_step=0.5).signals
        assert signals == pytest.approx(np.array(truth), abs=0.03)


def test_channels_go_by_the_kind_of_section_and_the_cell_saves(tmp_path):
    cell = pn.read_morphology(SWC, {"soma": pn.hh_channels(), "axon": pn.hh_channels(), "dend": LEAK, "apic": ()})
    assert {s.name[:4]: len(s.channels) for s in cell.sections} == {"soma": 3, "axon": 3, "dend": 1, "apic": 0}
    assert pn.load(pn.save(cell, tmp_path / "cell.json")) == cell
    with pytest.raises(pn.InputError, match="kind 'dend'"):
        pn.read_morphology(SWC, {"soma": LEAK, "axon": LEAK, "apic": LEAK})


def test_a_file_as_windows_saves_it_and_a_soma_of_three_points_read_alike(tmp_path):
    (tmp_path / "cell.SWC").write_text(SWC.read_text().replace(" ", "\t"), "utf-16", newline="\r\n")
    (tmp_path / "cell.swc").write_text(SWC.read_text() + "98 1 0 -9 0 9 1\n99 1 0 9 0 9 1\n")
    assert pn.read_morphology(tmp_path / "cell.SWC") == pn.read_morphology(SWC)
    with pytest.warns(pn.ModelWarning, match="counts a sphere as well"):
        assert pn.read_morphology(tmp_path / "cell.swc").sections[0].area == pytest.approx(4 * np.pi * 81)


def random_tree(seed):
    """Return the rows of a random cell, and its kind of soma. Stems may fork or end at once, and types change."""
    rng, rows = np.random.default_rng(seed), []

    def add(kind, step, radius, parent):
        place = np.add(rows[parent - 1][2:5], step) if parent > 0 else np.zeros(3)
        rows.append([len(rows) + 1, kind, *place.round(3), round(radius, 3), parent])
        return len(rows)

    def grow(parent, kind, radius, depth):
        for _ in range(rng.choice([1, 1, 2, 5])):
            radius = np.clip(radius * rng.choice([1, 0.9, 0.7, 0.1, 6], p=[0.4, 0.3, 0.2, 0.05, 0.05]), 0.08, 4)
            parent = add(kind, rng.normal(size=3) * rng.choice([0, 1, 8, 30], p=[0.04, 0.16, 0.4, 0.4]), radius, parent)
        for _ in range(rng.choice([0, 1, 2, 3], p=[0.2, 0.15, 0.55, 0.1]) if depth else 0):
            grow(parent, rng.choice([2, 3, 7]) if rng.random() < 0.15 else kind, radius, depth - 1)

    soma, radius = SOMATA[seed % len(SOMATA)], round(rng.uniform(5, 10), 1)
    bases = [
        add(1 if soma not in ("absent", "inside") else 3, 0, radius if soma not in ("absent", "inside") else 1, -1)
    ]
    if soma == "inside":
        bases.append(add(3, (30, 0, 0), 1.2, 1))
        bases.append(add(1, (10, 0, 0), radius, 2))
    elif soma in ("three", "nearly three"):
        for side in (-1, 1):
            add(1, (0, side * radius * (1 if soma == "three" else 0.8), 0), radius, 1)
    elif soma in ("stack", "forked"):
        for _ in range(rng.integers(1, 6)):
            bases.append(add(1, (4, 0, 0), radius * rng.uniform(0.6, 1), bases[-1]))
        if soma == "forked":
            bases.append(add(1, (0, 4, 0), radius, bases[len(bases) // 2 - 1]))
    for _ in range(rng.integers(1, 5)):
        grow(rng.choice(bases), rng.choice([2, 3, 4]), rng.uniform(0.4, 2), 2)
    return np.array(rows), soma


def read(tmp_path, rows, **options):
    """Return the cell of some rows or of a text, and its warnings as one text."""
    path = tmp_path / "tree.swc"
    path.write_text(rows, "utf-8") if isinstance(rows, str) else np.savetxt(path, rows, "%.10g")
    with collected_warnings() as found:
        return pn.read_morphology(path, name="cell", **options), " ".join(map(str, found))


def area(cell):
    return sum(section.area for section in cell.sections)


def input_resistance(cell, position):
    """Solve the cable equation in closed form, in MΩ, at a `position` on the first section."""

    def through(section, share, load):
        length = share * np.sqrt(3e-6 * section.area * section.resistance)
        endless = np.sqrt(3e-6 * section.area / section.resistance)
        return endless * (load + endless * np.tanh(length)) / (endless + load * np.tanh(length))

    loads = collections.defaultdict(float)
    for section, joint in list(zip(cell.sections, cell.joints, strict=True))[:0:-1]:
        loads[joint] += through(section, 1, loads[pn.Site(section.name, 1)])
    first = cell.sections[0]
    near, middle, far = (loads[pn.Site(first.name, x)] for x in (0, 0.5, 1))
    inner = middle + through(first, 0.5, far)
    return 1 / (inner + through(first, 0.5, near) if position else near + through(first, 0.5, inner))


def test_random_trees_have_the_area_and_input_resistance_of_import3d(python, tmp_path):
    trees = [random_tree(seed) for seed in range(TREES)]
    for i, (rows, _) in enumerate(trees):
        np.savetxt(tmp_path / f"{i}.swc", rows, "%.10g")
    truths = json.loads(python(PASSIVE.replace("TREES", str(TREES))).splitlines()[-1])
    compared = collections.Counter()
    for i, ((rows, soma), (true_area, resistance)) in enumerate(zip(trees, truths, strict=True)):
        cell, said = read(tmp_path, rows)
        assert area(cell) == pytest.approx(true_area, rel=0.01) or f"Import3d gives {true_area:,.0f}" in said, i
        if resistance and "input resistance" not in said and "Import3d gives" not in said:
            assert input_resistance(cell, soma != "absent") == pytest.approx(resistance, rel=0.01), i
            compared[soma] += 1
    assert min(compared[soma] for soma in SOMATA) >= 0.8 * TREES / len(SOMATA)


@pytest.mark.parametrize("seed", range(14))
def test_the_order_of_lines_and_the_spelling_of_numbers_do_not_matter(tmp_path, seed):
    rows, soma = random_tree(seed)
    cell = read(tmp_path, rows)[0]
    shuffled = read(tmp_path, np.random.default_rng(seed).permutation(rows))[0]
    assert area(shuffled) == pytest.approx(area(cell))
    assert input_resistance(shuffled, soma != "absent") == pytest.approx(input_resistance(cell, soma != "absent"), 1e-3)
    backward = rows.copy()
    backward[:, [0, 6]] = np.where(rows[:, [0, 6]] < 0, -1, 9000 - 3 * rows[:, [0, 6]])
    if soma in ("one", "three", "stack", "absent"):
        assert read(tmp_path, backward)[0] == cell
    for spell, between in (("{:.18e}", " "), ("{:.10g}", ", "), ("{:.4f}", "\t"), ("{:.10g}", ",")):
        text = "\n".join(between.join([*map(spell.format, row), "0", "label"]) for row in rows)
        assert read(tmp_path, text)[0] == cell
    text = "\n".join(";".join(f"{x:.4f}".replace(".", ",") for x in row) for row in rows)
    assert read(tmp_path, "n;type;x;y;z;radius;parent\n" + text)[0] == cell


def test_the_names_of_an_ordinary_cell_are_those_that_were_released():
    names = collections.Counter(section.name.partition("_")[0] for section in pn.read_morphology(SWC).sections)
    assert list(names.items()) == [
        ("soma", 1),
        ("dend0", 12),
        ("dend1", 23),
        ("dend2", 10),
        ("dend3", 8),
        ("dend4", 11),
        ("axon0", 12),
        ("apic0", 15),
    ]


def test_stems_start_where_import3d_starts_them(tmp_path):
    def lengths(text):
        cell, said = read(tmp_path, BALL + text)
        assert not said
        return {section.name: round(section.length, 6) for section in cell.sections[1:]}

    assert lengths("2 1 20 0 0 10 1\n3 2 70 0 0 1 2\n4 2 170 0 0 1 3") == {"axon0": 150}
    assert lengths("2 3 110 0 0 1 1") == {"dend0": 110}
    assert lengths("2 3 10 0 0 1 1\n3 3 60 0 0 1 2\n4 3 10 30 0 1 2") == {"dend0": 10, "dend1": 50, "dend2": 30}


def test_stems_that_are_listed_side_by_side_stay_apart(tmp_path):
    cell, said = read(tmp_path, BALL + "2 3 10 0 0 1 1\n3 3 -10 0 0 1 1\n4 3 60 0 0 1 2\n5 3 -40 0 0 1 3")
    assert [section.length for section in cell.sections] == pytest.approx([20, 50, 30]) and "point 3 (line 3)" in said


def test_a_soma_that_is_not_the_root_comes_first(tmp_path):
    cell, said = read(tmp_path, "1 3 0 0 0 1 -1\n2 3 50 0 0 1 1\n3 1 60 0 0 10 2\n4 3 70 0 0 1 3\n5 3 170 0 0 1 4")
    assert area(cell) == pytest.approx(1470, abs=0.5) and "sphere of 1,257" in said
    assert [(x.name, x.parent) for x in cell.sections[1:]] == [
        ("dend0", pn.Site("soma", 0)),
        ("dend1", pn.Site("soma", 1)),
    ]


def test_odd_somata_are_named(tmp_path):
    cell, said = read(tmp_path, "1 2 0 0 0 1 -1\n2 2 50 0 0 1 1\n3 2 -20 0 0 1 1")
    assert [x.parent for x in cell.sections] == [None, pn.Site("axon0", 0)] and "no soma" in said
    ring = [[i + 1, 1, 8 * np.cos(i * np.pi / 6), 8 * np.sin(i * np.pi / 6), 0, 0, i or -1] for i in range(12)]
    cell, said = read(tmp_path, ring)
    assert area(cell) == pytest.approx(4 * np.pi * 64) and "outline" in said
    cell, said = read(tmp_path, BALL + "2 3 10 0 0 1 1\n3 3 40 0 0 1 2\n4 1 50 0 0 1 3")
    assert cell.sections[-1].name == "soma0" and "apart from the soma" in said
    cell, said = read(tmp_path, "1 1 0 0 0 0 -1\n2 1 4 0 0 3 1\n3 1 8 0 0 0 2")
    assert area(cell) == pytest.approx(2 * np.pi * 3 * 5)


def test_radii_of_zero(tmp_path):
    stem = BALL + "2 3 10 0 0 1 1\n3 3 60 0 0 {} 2\n4 3 110 0 0 {} 3"
    cell, said = read(tmp_path, stem.format(1, 0))
    assert area(cell) == pytest.approx(np.pi * (400 + 100 + 50), rel=1e-3) and not said
    for unknown in (0, -1, "NA"):
        cell, said = read(tmp_path, stem.format(unknown, 1))
        assert area(cell) == pytest.approx(np.pi * 600) and "no radius at point 3 (line 3)" in said
    cell, said = read(tmp_path, BALL + "2 3 10 0 0 0 1\n3 3 60 0 0 0 2", radius=0.5)
    assert area(cell) == pytest.approx(np.pi * 450) and not said


@pytest.mark.parametrize(
    ("comment", "scale"),
    [
        ('Meta: {"id": "7", "units": "1 nanometer"}', 1e-3),
        ('Meta: {"units": "8 nanometer"}', 8e-3),
        ("Units: nm", 1e-3),
        ("coordinates are in millimeters", 1e3),
        ("unit = µm", 1),
        ("a single unit, in slices of 300 um\n# SCALE 1.0 1.0 1.0", 1),
    ],
)
def test_a_stated_unit_is_honoured(tmp_path, comment, scale):
    text = f"1 1 0 0 0 {3 / scale} -1\n2 3 {3 / scale} 0 0 {0.5 / scale} 1\n3 3 {53 / scale} 0 0 {0.5 / scale} 2"
    for cell, said in (read(tmp_path, f"# {comment}\n{text}"), read(tmp_path, "# units: voxels\n" + text, scale=scale)):
        assert [x.length for x in cell.sections] == pytest.approx([6, 50]) and not said
    assert ("`scale=0.001`" in read(tmp_path, text)[1]) == (scale != 1)


def test_marks_of_forks_and_tips_on_an_axon_are_named(tmp_path):
    text, channels = (
        BALL + "2 2 10 0 0 1 1\n3 2 60 0 0 1 2\n4 6 70 0 0 1 3",
        dict.fromkeys(["soma", "axon", "dend"], LEAK),
    )
    assert "point 4 (line 4)" in read(tmp_path, text, channels=channels)[1] and not read(tmp_path, text)[1]


def test_a_tree_of_any_depth_is_read(tmp_path):
    rows = [f"{i} 3 {i // 2} {i % 2} 0 0.5 {max(1, i - 2 - i % 2)}" for i in range(6000, 1, -1)]
    assert len(read(tmp_path, BALL + "\n".join(rows))[0].sections) > 5990


def test_the_limit_comes_before_the_lines_are_split(tmp_path, monkeypatch):
    monkeypatch.setattr("pnneuron.io.swc.MAX_POINTS", 2)
    assert read(tmp_path, "#\n#\n#\n" + BALL + "2 3 9 0 0 1 1\n")
    monkeypatch.delattr("pnneuron.io.swc._table")
    with pytest.raises(pn.InputError, match="more than 2 points"):
        read(tmp_path, BALL * 3)


def test_any_tree_is_read_or_refused(tmp_path):
    rng, cells = np.random.default_rng(0), 0
    for _ in range(300):
        rows = [
            [i + 1, rng.choice([1, 1, 2, 3]), *rng.choice([0, 0, 1e-7, 1, 30, -1], 4), rng.integers(i) + 1 if i else -1]
            for i in range(rng.integers(1, 9))
        ]
        try:
            cells += area(read(tmp_path, rows)[0]) > 0
        except pn.InputError as error:
            assert "tree.swc" in str(error)
    assert cells > 100


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "one tree"),
        (BALL + "2 3 9 0 0 1 -1", r"2 roots: points 1 \(line 1\), 2 \(line 2\)"),
        (
            BALL + "4 3 0 10 0 1 5\n5 3 0 110 0 1 4\n3 3 0 210 0 1 5",
            r"loop of parents: points 5 \(line 3\), 4 \(line 2\);",
        ),
        ("1 1 0 0 0 5 1", "loop"),
        (BALL + "2 3 9 0 0 0 1", "no radius.*`radius`"),
        ("1 1 0 0 0 0 -1\n2 3 9 0 0 1 1", "the soma, point 1"),
        (BALL + "2 3 9 0 0 1", "line 2: an SWC line"),
        ("1,1,0,0,0,5,-1\n2,3,9,5,0,0,1,1", "line 2: an SWC line"),
        ("id type x y z diameter parent\n" + BALL, "line 1: an SWC line"),
        (BALL + "2 3 9 0 0 1 7", "line 2: the parent 7"),
        (BALL + "\n1 3 9 0 0 1 1", "line 3: point 1 is also in line 1"),
        (BALL + "2.5 3 9 0 0 1 1", "line 2.*whole number"),
        (BALL + "2 3 nan 0 0 1 1", "line 2.*missing"),
        ("# units: voxels\n" + BALL, "'voxels'.*`scale`"),
        ('# Meta: {"units": "[4 4 40] nanometer"}\n' + BALL, "`scale`"),
    ],
)
def test_a_bad_file_is_refused_by_its_line(tmp_path, text, message):
    with pytest.raises(pn.InputError, match=message):
        read(tmp_path, text)


def test_channels_from_a_generator_reach_every_section_and_a_bare_one_is_refused():
    assert pn.read_morphology(SWC, iter(LEAK)) == pn.read_morphology(SWC, LEAK)
    with pytest.raises(pn.InputError, match="`channels` of soma must be a list"):
        pn.read_morphology(SWC, {"soma": LEAK[0]})

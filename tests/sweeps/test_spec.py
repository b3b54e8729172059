import numpy as np
import pytest

from pnneuron.errors import InputError
from pnneuron.sweeps.spec import Spec, parse_values, resolve_spec

DEFAULTS = Spec({"np": (3, 4)}, replicates=2, seed=1, settings={"engine": "neuron", "duration": None})
AXES = {"np": int, "kind": str, "k.reversal": float, "soma.na.g_max": float}
SETTINGS = {"engine": str, "duration": float, "matched": bool}


def resolve(source=None, overrides=None):
    return resolve_spec(DEFAULTS, source, overrides, axis_names=AXES, setting_names=SETTINGS)


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **overrides):
        (tmp_path / "spec.toml").write_bytes(text.encode(encoding))
        return resolve(tmp_path / "spec.toml", overrides)

    return load


def test_flags_override_the_file_which_overrides_the_defaults(load):
    text = 'version = 1\nseed = 5\nreplicates = 9\nengine = "fast"\n[axes]\nkind = "ring"\nnp = [8]'
    spec = load(text, replicates=3, seed=None, np=parse_values("6, 5"), duration=20)
    assert spec == Spec({"np": (5, 6), "kind": ("ring",)}, 3, 5, {"engine": "fast", "duration": 20.0})
    assert resolve() == DEFAULTS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_files_from_any_editor(load, encoding, newline):
    assert load(newline.join(["# 1 µm", "[axes]", "np = 7", ""]), encoding).axes == {"np": (7,)}


@pytest.mark.parametrize(
    "text",
    [
        '[axes]\n"soma.na.g_max" = [1, 2]',
        "[axes]\nsoma.na.g_max = [2, 1.0]",
        "[axes.soma]\nna.g_max = {start = 1, stop = 2, steps = 2}",
        "[axes.soma.na.g_max]\nstart = 2\nstop = 1\nsteps = 2",
    ],
)
def test_dotted_names_however_written(load, text):
    assert repr(load(text).axes["soma.na.g_max"]) == "(1.0, 2.0)"


@pytest.mark.parametrize(
    ("name", "given", "values"),
    [
        ("k.reversal", {"start": -0.1, "stop": 0.3, "steps": 5}, (-0.1, 0.0, 0.1, 0.2, 0.3)),
        ("k.reversal", {"start": -1, "stop": -100, "steps": 3, "scale": "geometric"}, (-100.0, -10.0, -1.0)),
        ("np", {"start": 3, "stop": 24, "steps": 5, "scale": "geometric"}, (3, 5, 8, 14, 24)),
        ("np", [5.0, 2], (2, 5)),
        ("np", range(2, 4), (2, 3)),
        ("np", np.array([4, 2]), (2, 4)),
        ("k.reversal", [np.float32(1), -0.0], (0.0, 1.0)),
        ("kind", ["star", "ring"], ("star", "ring")),
    ],
)
def test_axis_values_have_the_declared_type(name, given, values):
    assert repr(resolve({"axes": {name: given}}).axes[name]) == repr(values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("replicate = 3", "did you mean 'replicates'"),
        ("[axis]\nnp = 3", "did you mean 'axes'"),
        ("[axes]\nk.reversl = [1]", "did you mean 'k.reversal'"),
        ("[axes]\nk.reversl = {start = 1, stop = 2, steps = 2}", "did you mean 'k.reversal'"),
        ("[axes]\nnp = {start = 1, stop = 5, step = 2}", "did you mean 'steps'"),
        ('[axes]\nnp = {start = 1, stop = 5, steps = 2, scale = "geom"}', "did you mean 'geometric'"),
        ("[axes]\nnp = {start = 1, stop = 5}", "no steps"),
        ("[axes]\nnp = {start = 1, stop = 3, steps = 9}", "repeats values"),
        ("[axes]\nnp = {start = 1, stop = 1e15, steps = 1000000000000}", "at most 100,000"),
        ('[axes]\nk.reversal = {start = -1, stop = 1, steps = 3, scale = "geometric"}', "includes zero"),
        ("[axes]\nkind = {start = 1, stop = 3, steps = 2}", "cannot be a range"),
        ("[axes]\nnp = [5, 5.0]", "5 more than once"),
        ("[axes]\nnp = []", "empty"),
        ("", "is empty"),
        ("# to do\nversion = 1\n[axes]", "is empty"),
        ("[axes]\nnp = [2.5]", "whole number"),
        ("[axes]\nnp = [true]", "whole number"),
        ("[axes]\nnp = [[1]]", "whole number"),
        ("[axes]\nk.reversal = [nan]", "finite"),
        (f"[axes]\nk.reversal = {'9' * 400}", "too large"),
        ('[axes]\nk.reversal = 1\n"k.reversal" = 2', "twice"),
        ("[axes]\nseed = 1", r"move it above \[axes\]"),
        ("np = [3]", r"move it under \[axes\]"),
        ("axes = 3", "must be a table"),
        ("replicates = 0", "at least 1"),
        ("seed = -1", "at least 0"),
        ('engine = ["fast"]', "must be text"),
        ("matched = 1", "true or false"),
        ("version = 2", "version 2"),
        ("seed = = 1", "not valid TOML.*line 1"),
    ],
)
def test_bad_specs_are_refused_in_one_line(load, text, message):
    with pytest.raises(InputError, match=message) as refusal:
        load(text)
    assert "\n" not in str(refusal.value)


def test_bad_sources_and_flags(tmp_path):
    with pytest.raises(InputError, match="cannot read the spec"):
        resolve(tmp_path / "absent.toml")
    with pytest.raises(InputError, match="TOML file or a mapping"):
        resolve([1])
    with pytest.raises(InputError, match="more than 100,000 values"):
        resolve(None, {"np": range(10**15)})
    with pytest.raises(InputError, match="did you mean 'engine'"):
        resolve(None, {"engin": "fast"})
    with pytest.raises(InputError, match="empty value"):
        parse_values("3,,4")


def test_flag_values_are_numbers_or_words():
    assert repr(parse_values("3, -7.5,1e2,ring")) == "(3, -7.5, 100.0, 'ring')"


def test_text_in_an_unknown_encoding_is_refused_unless_it_is_a_comment(load):
    assert load("# 5 µM\nreplicates = 3", "cp1252").replicates == 3
    with pytest.raises(InputError, match="save it as UTF-8"):
        load('[axes]\nkind = ["café"]', "cp1252")

import csv
import errno
import json
import os

import numpy as np
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.errors import InputError, WorkError
from pnneuron.io.output import OutputFolder
from pnneuron.io.tables.reader import read_table


def test_nothing_exists_until_the_first_write(tmp_path):
    out = OutputFolder(tmp_path / "a" / "b")
    assert not list(tmp_path.iterdir())
    file = out.write_text("figures/µ.txt", "µm\n")
    assert file.read_bytes() == "µm\n".encode()
    assert list(file.parent.iterdir()) == [tmp_path / "a/b/figures/µ.txt"]
    (tmp_path / "plain").touch()
    assert file.stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_unusable_folders_are_refused(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for path, message in [
        (tmp_path, "`overwrite=True`"),
        (tmp_path / "file", "is a file"),
        (tmp_path / "file" / "below", "is a file"),
        ("", "empty name"),
    ]:
        with pytest.raises(InputError, match=message):
            OutputFolder(path)
    monkeypatch.setattr(os, "access", lambda *_: False)  # chmod does not stop root
    with pytest.raises(InputError, match="permission denied"):
        OutputFolder(tmp_path / "new")


def test_names_stay_inside_the_folder(tmp_path):
    with pytest.raises(InputError, match="inside"):
        OutputFolder(tmp_path / "out").write_text("../beside", "")


def test_a_full_disk_keeps_the_older_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    OutputFolder(tmp_path).write_bytes("a", b"first")
    OutputFolder(tmp_path, overwrite=True).write_bytes("a", b"second")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(WorkError, match="No space left"):
        OutputFolder(tmp_path, overwrite=True).write_bytes("a", b"third")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"second"]


def test_json_takes_numpy_and_refuses_nan(tmp_path):
    out = OutputFolder(tmp_path)
    file = out.write_json("a.json", {"n": np.int64(2), "ok": np.True_, "x": np.float32([0.5])})
    assert json.loads(file.read_text()) == {"n": 2, "ok": True, "x": [0.5]}
    with pytest.raises(WorkError, match="JSON"):
        out.write_json("b.json", {"x": np.float32("nan")})
    assert not (tmp_path / "b.json").exists()


def test_csv_text_is_no_formula_and_reads_back(tmp_path):
    text = ["=1+1", "@a", "-x", "+3", "a\r=b"]
    rank = pd.array([1, None, 3, 4, 5], dtype="Int64")
    frame = pd.DataFrame({"=name": text, "x": -1.5, "kind": pd.Categorical(text), "rank": rank})
    before = frame.copy()
    file = OutputFolder(tmp_path).write_csv("a.csv", frame)
    with file.open(newline="") as stream:
        rows = list(csv.reader(stream))
    assert rows[:2] == [["'=name", "x", "kind", "rank"], ["'=1+1", "-1.5", "'=1+1", "1"]]
    assert [row[0] for row in rows[2:]] == ["'@a", "'-x", "+3", "a\n=b"]
    assert read_table(file, ["kind"]).text("kind")[:4] == text[:4]
    pd.testing.assert_frame_equal(frame, before)


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert OutputFolder("~/out").write_text("g.csv", "pre,post\n0,1\n") == tmp_path / "out/g.csv"
    assert list(pn.read_graph("~/out/g.csv").edges) == [(0, 1)]
    pn.save(pn.shifman_cell(), "~/cell.json")
    assert pn.load("~/cell.json") == pn.shifman_cell()
    with pytest.raises(InputError, match="exists"):
        pn.save(pn.shifman_cell("ii"), "~/cell.json")

import random

import numpy as np
import pandas as pd
import pytest

from pnneuron.errors import InputError
from pnneuron.io import text as text_module
from pnneuron.io.tables.reader import read_table
from pnneuron.io.text import read_text


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("seed", range(40))
def test_every_way_of_saving_gives_the_same_values_and_lines(write, seed):
    rng = random.Random(seed)
    values = [0.5, *(round(rng.uniform(-2000, 2000), rng.randrange(6)) for _ in range(8))]
    delimiter, mark = rng.choice([",.", ";,", ";.", "\t.", "\t,", "|.", " ."])
    frame = pd.DataFrame({rng.choice(["x", "X"]): values, "Ok": [value > 0 for value in values]})
    header, *rows = frame.to_csv(sep=delimiter, decimal=mark, index=rng.random() < 0.5).splitlines()
    if delimiter == " " and header.startswith(" "):
        header = "index" + header
    lines, expected = [*rng.choice([[], ["Run 3, day 2; cold", ""], ["sep=;"]]), header], []
    for row in rows:
        lines += [*rng.choice([[], [""], [delimiter * 2], ["# note"]]), row]
        expected.append(len(lines))
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
    table = read_table(write(rng.choice(["\n", "\r\n", "\r"]).join(lines).encode(encoding)), ["x", "ok"])
    assert table.numbers("x").tolist() == values
    assert table.booleans("ok").tolist() == [value > 0 for value in values]
    assert table.lines == expected


@pytest.mark.parametrize("seed", range(5))
def test_damaged_files_give_values_or_one_line(write, seed):
    rng = random.Random(seed)
    for _ in range(100):
        data = bytearray(b'title\na,b\n1,2.5\n3,"4"\n5,6\n')
        for _ in range(3):
            data[rng.randrange(len(data))] = rng.choice(b'\n\r\t\0\xff",;.#e- 1')
        try:
            table = read_table(write(bytes(data)), rng.choice([(), ("a", "b")]))
            assert np.isfinite(table.numbers(0)).all()
        except InputError as error:
            assert "table.csv" in str(error) and "\n" not in str(error)


def test_typed_columns(write):
    content = "n,seed,ok,x,name\n3.0,9007199254740993,TRUE,−1e-3, a b \n,2,no,NA,\n4,3,,nan,c\n"
    table = read_table(write(content), ["n"])
    np.testing.assert_equal(table.integers("n", missing=True), [3, np.nan, 4])
    assert table.integers("seed").tolist() == [2**53 + 1, 2, 3]
    np.testing.assert_equal(table.booleans("ok", missing=True), [1, 0, np.nan])
    np.testing.assert_equal(table.numbers("x", missing=True), [-0.001, np.nan, np.nan])
    assert table.text("name", missing=True) == ["a b", "", "c"]
    assert "SEED" in table and "sed" not in table


@pytest.mark.parametrize(
    ("content", "access", "message"),
    [
        ("a;b\n1;1,234\n", "numbers", "line 2: '1,234' in column b is ambiguous"),
        ("a;b\n1;1.000\n", "integers", "ambiguous"),
        ("a\tb\n1\t1.000\n", "integers", "ambiguous"),
        ("a\tb\n0,5\t1.234\n", "numbers", "ambiguous"),
        ('a,b\n0.5,"1,234"\n', "numbers", "ambiguous"),
        ('a,b\n1,"1,234.5"\n', "numbers", "not a finite number"),
        ("a,b\n1,1_0\n", "numbers", "not a finite number"),
        ("a,b\n1,inf\n", "numbers", "not a finite number"),
        ("a,b\n\n1,\n", "numbers", "line 3: the value in column b is missing"),
        ("a,b\n1,1.5\n", "integers", "not a whole number"),
        ("a,b\n1,1.23457E+18\n", "integers", "too large"),
        ("a,b\n1,maybe\n", "booleans", "neither true nor false"),
        (b"a,b\n1,caf\xe9\n", "text", "line 2.*UTF-8"),
        ("a,b\n1,2,5\n", "numbers", "line 2: expected 2 cells but found 3"),
        ("a,b\n1,2\n3", "numbers", "line 3: expected 2 cells but found 1"),
        ('a,b,c\n1,2,"open\n3,4,x\n', "numbers", "line 2.*quotation mark"),
        ("a,b,B\n1,2,3\n", "numbers", "2 columns named 'b'"),
        ("a,c\n1,2\n", "numbers", "line 1: the header has no column b"),
        ("\n", "numbers", "is empty"),
        (b"\x89PNG\0\0\0" + b"x" * 50, "numbers", "not a text file"),
        (b"\xd0\xcf\x11\xe0", "numbers", "old or encrypted Excel"),
    ],
)
def test_messages(write, content, access, message):
    with pytest.raises(InputError, match=message):
        getattr(read_table(write(content), ["a", "b"]), access)("b")


@pytest.mark.parametrize("cell", ["", "NaN", "#DIV/0!", "about 0"])
@pytest.mark.parametrize("above", ["t,v\n", "\n"])
def test_a_damaged_first_row_does_not_become_the_header(write, above, cell):
    with pytest.raises(InputError, match="line 2"):
        read_table(write(f"{above}{cell},-70.5\n0.1,-70\n0.2,-69\n")).numbers(0)


def test_another_cell_settles_the_decimal_mark(write):
    assert read_table(write("a;b\n0,5;1,234\n")).numbers("b").tolist() == [1.234]


def test_a_legacy_code_page_matters_only_where_it_is_read(write):
    path = write(b"a,b\n1,27 \xb0C\n")
    assert read_table(path, ["a"]).integers("a").tolist() == [1]
    with pytest.raises(InputError, match=r"line 2.*UTF-8"):
        read_text(path)


def test_files_that_cannot_be_read(write, tmp_path, monkeypatch):
    monkeypatch.setattr(text_module, "MAX_BYTES", 3)
    for path, message in [(tmp_path, "folder"), (tmp_path / "no", "not exist"), (write("a,b\n"), "limit")]:
        with pytest.raises(InputError, match=message):
            read_table(path)
    with pytest.raises(InputError, match="null character"):
        read_table("data\0a.csv")


def test_workbook(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in [["Title"], [], [None, "A", "b"], [None, 1.234, True], [None, "2", False]]:
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    table = read_table(tmp_path / "a.xlsx", ["a", "b"])
    assert table.numbers("a").tolist() == [1.234, 2]
    assert table.booleans("b").tolist() == [True, False]
    assert table.lines == [4, 5]

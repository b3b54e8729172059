"""Recordings as rows or columns of samples: text, workbooks, DataFrames, and the exports of LabChart and Spike2."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnneuron.errors import InputError
from pnneuron.io.recordings import signals, units
from pnneuron.io.recordings.signals import Clock, Contents, RecordedChannel, Signal, Sweep
from pnneuron.io.recordings.variables import Notes, read_notes
from pnneuron.io.tables.reader import (
    DELIMITERS,
    as_header,
    find_table,
    header_above_numbers,
    read_sheets,
    unread_sheets,
)
from pnneuron.io.tables.table import NUMBER, Table, as_number, column_key, text_table
from pnneuron.io.text import PathLike, parsing, read_text
from pnneuron.limits import MAX_SWEEPS

Column = tuple[str, NDArray[Any]]  # a label and its values
_MIN_ROW_SAMPLES = 32
_KEY_COLUMN = re.compile(
    r"(?:(sweep|trial|episode|trace)|ch|channel|cell|neuron|electrode)(?:_?(?:no|nr|num|number|id|index|name))?"
)


def from_text(path: PathLike) -> Contents:
    """Read delimited text in any of the layouts."""
    source, text = str(path), read_text(path, strict=False)
    start = text[:20_000]
    if re.search(r"(?m)^Interval=\s", start) and re.search(r"(?m)^ChannelTitle=", start):
        return _labchart(source, text)
    if re.match(r'\s*"?(INFORMATION|SUMMARY|CHANNEL)\b', start) and re.search(r'(?m)^"?START\b', start):
        with parsing(source, "a Spike2 export"):
            return _spike2(source, text)
    if turned := _rows_as_columns(text):
        table = find_table(f"{source} (with its rows as columns)", turned, [header_above_numbers], (), "\t")
        return Contents(source, _table_channels(table))
    # Negative whole numbers, each followed by a comma and digits, are one column with a decimal comma.
    rows = [row for row in start.split("\n")[:-1] if re.match(r"[-\d]", row)]
    single = any("," in row for row in rows) and all(re.fullmatch(r"-\d+(,\d+)?", row) for row in rows[:20])
    single = single and not re.match(r"\s*[^-\d\s#][^\n]*,", start)
    table = find_table(source, text, [header_above_numbers], delimiters="" if single else DELIMITERS)
    return Contents(source, _table_channels(table))


def from_workbook(path: PathLike) -> Contents:
    """Read the first sheet that has rows of numbers. Others with its header are further sweeps or channels."""
    sheets = read_sheets(path)
    tables = [find_table(path, sheets, [header_above_numbers])]
    for name in sheets.keys() - {tables[0].sheet}:
        with suppress(InputError):  # notes, which are named below
            tables.append(find_table(path, {name: sheets[name]}, [header_above_numbers]))
    alike = {table.sheet: table for table in tables if table.columns == tables[0].columns}
    parts = {name: _from_sheet(alike[name]) for name in sheets if name in alike}
    channels = parts[tables[0].sheet]
    if len(parts) > 1:
        channels = signals.grouped(
            Signal(f"{name}: {label}", channel.unit, sweep, channel.factor)
            for name, part in parts.items()
            for channel in part
            for label, sweep in zip(channel.columns or itertools.repeat(channel.name), channel.sweeps, strict=False)
        )
    return Contents(str(path), channels, unread_sheets(sheets, list(parts)))


def _from_sheet(table: Table) -> list[RecordedChannel]:
    if len(table.columns) > max(len(table), _MIN_ROW_SAMPLES) and not any(table.columns):
        turned = _rows_as_columns("\n".join(map("\t".join, table)))
        table = find_table(table.source, turned, [header_above_numbers], (), "\t") if turned else table
    return _table_channels(table)


def _rows_as_columns(text: str) -> str:
    """Turn a few long rows of numbers, each perhaps with a label, into columns. Return "" for any other text."""
    last = text[text.rfind("\n", 0, max(len(text) - 100, 0)) + 1 :].strip("\n").partition("\n")[0]
    delimiter = next((each for each in DELIMITERS if last.count(each) >= _MIN_ROW_SAMPLES), "")
    if not delimiter or text.count("\n") >= min(last.count(delimiter), MAX_SWEEPS):
        return ""
    lines = [line.strip(" ") for line in text.split("\n") if line.strip(" " + delimiter)]
    titles = list(itertools.takewhile(lambda line: line.rstrip(delimiter).count(delimiter) < _MIN_ROW_SAMPLES, lines))
    split: Callable[[str], list[str]] = str.split if delimiter == " " else partial(str.split, sep=delimiter)
    starts = [[cell.strip(' "') for cell in split(line[:200])[:5]] for line in lines[len(titles) :]]
    if not starts or not all(sum(bool(NUMBER.fullmatch(cell)) for cell in cells) > 2 for cells in starts):
        return ""
    first = np.array([as_number(c[0]) for c in starts if NUMBER.fullmatch(c[0])])
    if len(first) > _MIN_ROW_SAMPLES and signals.looks_like_time(first):
        return ""
    rows, titles = lines[len(titles) :], [title.rstrip(delimiter) for title in titles]
    if len(rows) == 1:  # which may be too long to split
        column = rows[0].rstrip(delimiter).replace(delimiter, "\n")
        # A blank line would be passed over, and its sample lost unnoticed.
        return "\n".join([*titles, column if delimiter == " " else re.sub(r"\n(?= *\n)", "\nNA", column)])
    return "\n".join([*titles, *map("\t".join, itertools.zip_longest(*map(split, rows), fillvalue=""))])


def _table_channels(table: Table) -> list[RecordedChannel]:
    """Read a time column, if there is one, and a column for each sweep or channel."""
    if not len(table):
        raise InputError(f"{table.source} has fewer than two samples; check that it is the right file")
    labels, keys, unread = _labels(table), [], {}
    columns: dict[int, Column] = {}
    for i, label in enumerate(labels):
        needed = units.is_time(label) or units.is_voltage(label, units.label_unit(label))
        if key := _key_kind(label, labels):
            values = table.numbers(i, missing=True) if table.is_numeric(i) else np.array(table.text(i, missing=True))
            if _is_key(values):
                keys.append((key, values))
                continue
        if needed or table.is_numeric(i):
            try:
                values = table.numbers(i, missing=True)
            except InputError as error:
                if units.is_time(label) or not (label and columns):  # it may be the time axis
                    raise
                values, unread[len(columns)] = np.full(len(table), np.nan), error
            counter = re.fullmatch(r"|unnamed: \d+|index|sample|row|id", label, re.I) and any(labels)
            if not (counter and (np.diff(values) == 1).all()):
                columns[i] = (label, values)
    found = _column_signals(list(columns.values()), _preamble_notes(table), table.line)
    found |= {i: found[i]._replace(sweep=Sweep.unreadable(error)) for i, error in unread.items()}
    # An Axon text file names the channel of each column above the header.
    names = next((row for row in table.preamble if row[0] == "Signals=" and len(row) >= len(labels)), None)
    if names:
        channels: dict[Any, RecordedChannel] = {}
        for position, signal in found.items():
            name = names[list(columns)[position]]
            signals.add_sweep(channels, name, name, signal.unit, signal.sweep)
        return list(channels.values())
    return signals.grouped(_stacked(table.source, list(found.values()), keys) if keys else found.values())


def from_frame(source: str, columns: Sequence[Column]) -> Contents:
    """Read the named columns of a DataFrame or a record array."""
    keys, rest = [], []
    for label, values in columns:
        if (key := _key_kind(label, [name for name, _ in columns])) and _is_key(values):
            keys.append((key, values))
        else:
            rest.append((label, values))
    found = list(_column_signals(rest, read_notes({})).values())
    return Contents(source, signals.grouped(_stacked(source, found, keys) if keys else found))


def _column_signals(
    columns: Sequence[Column], notes: Notes, line: Callable[[int], int] | None = None
) -> dict[int, Signal]:
    """Give each column that is no time axis the nearest one to its left, or else the first."""
    times = [i for i, (label, _) in enumerate(columns) if units.is_time(label)]
    if not times and len(columns) > 1 and signals.looks_like_time(columns[0][1]):
        times = [0]
    clocks = {}
    for i in times:
        unit = units.label_unit(columns[i][0]) if units.is_time(columns[i][0]) else ""
        clocks[i] = Clock(
            notes.clock.rate, time=columns[i][1], unit=unit or ("" if notes.clock.step else notes.clock.unit)
        )
    found: dict[int, Signal] = {}
    for i, (label, values) in enumerate(columns):
        if i not in times:
            clock = clocks[max((t for t in times if t < i), default=times[0])] if times else notes.clock
            sweep = Sweep.of(values, clock, line=line)
            found[i] = Signal(label or f"column {len(found)}", units.label_unit(label), sweep, notes.factor)
    if len(signals.grouped(found.values())) == 1:
        return {i: signal._replace(unit=signal.unit or notes.unit) for i, signal in found.items()}
    return found


def _labels(table: Table) -> list[str]:
    """Return the header, joined with the row above it if it holds only their units."""
    labels = table.columns
    if not any(labels) and table.preamble:
        above = as_header(table.preamble[-1], table.delimiter, len(labels))
        labels = above if len(above) == len(labels) and units.is_time(above[0]) else labels
    stated = [units.label_unit(f"({label})") for label in labels]
    # In "t,v" the v is no volt.
    names_time = any(units.is_time(label) and not unit for label, unit in zip(labels, stated, strict=True))
    if table.preamble and any(stated) and not names_time:
        above = table.preamble[-1]
        if len(above) >= len(labels) and not any(re.search(r"\w\w\W+\w", label) for label in labels):
            return [f"{name} ({unit.strip('()[]')})" for name, unit in zip(above, labels, strict=False)]
    return labels


def _preamble_notes(table: Table) -> Notes:
    """Read lines above the header such as ``Sampling rate: 20 kHz`` and ``Units: mV``."""
    values: dict[str, float | str] = {}
    lines = [" ".join(row) for row in table.preamble]
    for line in lines:
        if match := re.fullmatch(rf"\W*([A-Za-z_ ]+?)(?: ?\((\w+)\))?[\s:=]+({NUMBER.pattern}) ?(\w*)\s*", line[:200]):
            name = column_key(f"{match[1]} {match[2] or match[4]}".strip())
            if not re.search(r"[1-9][.,]\d{3}$", match[3]) or name.endswith("khz"):  # which may be thousands
                values[name] = as_number(match[3])
    if note := re.search(r"(?<!ime )[Uu]nits?\W+([pn]A|[muµ]?V)\b", " ".join(lines)):
        values["units"] = note[1]
    return read_notes(values)


def _key_kind(label: str, labels: Sequence[str]) -> str:
    """Return "sweep" or "channel" for a column named as one that counts them, unless it is the only signal."""
    match = _KEY_COLUMN.fullmatch(column_key(label))
    others = (
        each for each in labels if each and not units.is_time(each) and not _KEY_COLUMN.fullmatch(column_key(each))
    )
    return "" if not match or not any(others) else "sweep" if match[1] else "channel"


def _is_key(values: NDArray[Any]) -> bool:
    """Tell a column that says which sweep or channel a row belongs to from a signal of that name."""
    return values.dtype.kind == "U" or bool((values >= 0).all() and not (values % 1).any())


def _stacked(source: str, found: list[Signal], keys: list[Column]) -> Iterator[Signal]:
    """Split the signals of a long table, whose `keys` say which channel and sweep each row belongs to."""
    groups: list[tuple[str, Any]] = [("", np.arange(len(keys[0][1])))]
    done: set[str] = set()
    for word, key in sorted(keys, key=lambda column: column[0]):
        if word in done and all((key[rows] == key[rows[0]]).all() for _, rows in groups):
            continue  # such as a column trial that only repeats the column sweep
        done.add(word)
        names, firsts, codes = np.unique(key, return_index=True, return_inverse=True)
        if len(groups) * len(names) > MAX_SWEEPS:
            raise InputError(f"{source} has {len(names):,} values of {word}; keep at most {MAX_SWEEPS:,} traces")
        # Sweeps are numbered here, since a name would not tell them from channels.
        order = np.argsort(firsts) if key.dtype.kind == "U" else np.arange(len(names))
        shown = [names[i] if key.dtype.kind == "U" else int(names[i]) for i in order]
        parts = (
            (f"{label}{word} {n if word == 'sweep' else shown[n]}, ", rows[codes[rows] == i])
            for label, rows in groups
            for n, i in enumerate(order)
        )
        groups = [(label, rows) for label, rows in parts if len(rows)]
    for signal, (label, rows) in itertools.product(found, groups):
        clock = signal.sweep.clock
        clock = clock if clock.time is None else replace(clock, time=clock.time[rows])
        yield signal._replace(label=label + signal.label, sweep=Sweep.of(signal.sweep.load()[rows], clock))


def _sections(text: str, pattern: str) -> Iterator[tuple[int, str]]:
    """Cut text before each line that starts with `pattern`, and give each piece's first line."""
    starts = [match.start() for match in re.finditer(f"\n{pattern}", "\n" + text)]
    line, done = 1, 0
    for start, end in itertools.pairwise([*starts, len(text)]):
        line, done = line + text.count("\n", done, start), start
        yield line, text[start:end]


def _labchart(source: str, text: str) -> Contents:
    """Read each block, which has its own header, as a sweep."""
    channels: dict[Any, RecordedChannel] = {}
    for line, block in _sections(text, "Interval="):
        head = re.match(r"(?:\w+=.*\n|[ \t]*\n)*", block)[0]  # type: ignore[index]
        fields = {key: value.split("\t")[1:] for key, _, value in (row.partition("=") for row in head.split("\n"))}
        titles = [title.strip() for title in fields.get("ChannelTitle", []) if title.strip()]
        # Comments follow the samples in their row.
        body = re.sub(r"\t#.*", "", block[len(head) :]) if "#" in block else block[len(head) :]
        width = len(body[: body.find("\n")].rstrip().split("\t"))
        interval = re.fullmatch(rf"\s*({NUMBER.pattern}) ?(\w*)\s*", "".join(fields.get("Interval", [])))
        if not titles or width < len(titles) or not interval:
            raise InputError(f"{source}, line {line}: this LabChart header does not fit its block; export it again")
        columns = [""] * (width - len(titles)) + titles
        table = text_table(source, columns, body, "\t", line + head.count("\n"))
        step = as_number(interval[1])
        clock = Clock(step=step, unit=units.standard_unit(interval[2]) or "s")
        if width > len(titles) and len(table) and table.is_numeric(0):
            clock = _checked_against(table, clock)
        # Without UnitName, the range is given in the unit of the values.
        stated = fields.get("UnitName", [])
        ranges = [each.strip().rpartition(" ")[2] for each in fields.get("Range", [])]
        for i, title in enumerate(titles):
            unit = next((each[i] for each in (stated, ranges) if each[i:] and each[i].strip("* ")), "")
            values = table.numbers(width - len(titles) + i, missing=True)
            signals.add_sweep(channels, i, title, unit, Sweep.of(values, clock, line=table.line))
    return Contents(source, list(channels.values()))


def _checked_against(table: Table, clock: Clock) -> Clock:
    """Take the start from a LabChart block's times, in s, which may be too coarse to give the interval."""
    time, step = table.numbers(0), (clock.step or 0) * units.TO_MS.get(clock.unit, np.nan) / 1000
    if abs(time[-1] - time[0] - step * (len(time) - 1)) <= 0.6 * step:
        return Clock(step=step, start=float(time[0]), unit="s")
    return Clock(time=time, unit="s")  # it was exported with samples left out


def _spike2(source: str, text: str) -> Contents:
    """Read each waveform channel. A pause in the recording starts another sweep."""
    channels: dict[Any, RecordedChannel] = {}
    for first, section in _sections(text, '"?CHANNEL\\b'):
        delimiter = next(each for each in DELIMITERS if each in section[:12])
        head = [row.split(delimiter) for row in section[:2000].replace('"', "").split("\n")]
        if head[1][0].strip() not in ("Waveform", "RealWave"):
            continue
        for line, piece in _sections(section, '"?(?:START|GAP)\\b'):
            top, _, body = piece.partition("\n")
            numbers = [as_number(cell.strip('" ')) for cell in top.split(delimiter)[1:] if cell.strip()]
            if "START" in top:
                step = numbers[1]
                # The interval is written with five decimals; the rate above it is exact if they agree.
                rate = as_number(head[4][1]) if head[4][1:] and head[4][1].strip() else 0
                step = 1 / rate if rate > 0 and abs(1 / rate - step) <= 0.51e-5 else step
            body = body.replace(delimiter, "") if f"{delimiter}\n" in body[:100] else body
            table = text_table(source, [head[3][0]], body, "", first + line)
            sweep = Sweep.of(table.numbers(0), Clock(step=step, start=numbers[0], unit="s"), line=table.line)
            signals.add_sweep(channels, first, head[3][0].strip(), head[4][0], sweep)
    return Contents(source, list(channels.values()))

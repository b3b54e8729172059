"""The text that LabChart and Spike2 export, in sections with headers of their own."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from pnneuron.errors import InputError
from pnneuron.io.recordings import signals, units
from pnneuron.io.recordings.signals import Channel, Clock, Contents, Sweep
from pnneuron.io.tables.columns import NUMBER, Table
from pnneuron.io.tables.reader import DELIMITERS, text_table
from pnneuron.io.text import parsing


def from_export(source: str, text: str) -> Contents | None:
    """Read either export, or return None for any other text."""
    start = text[:20_000]
    if re.search(r"(?m)^Interval=\s", start) and re.search(r"(?m)^ChannelTitle=", start):
        return _labchart(source, text)
    if re.match(r'\s*"?(INFORMATION|SUMMARY|CHANNEL)\b', start) and re.search(r'(?m)^"?START\b', start):
        with parsing(source, "a Spike2 export"):
            return _spike2(source, text)
    return None


def _sections(text: str, pattern: str) -> Iterator[tuple[int, str]]:
    """Cut text before each line that starts with `pattern`, and give each piece's first line."""
    starts = [0] * bool(re.match(pattern, text)) + [match.start() + 1 for match in re.finditer(f"\n{pattern}", text)]
    line, done = 1, 0
    for start, end in itertools.pairwise([*starts, len(text)]):
        line, done = line + text.count("\n", done, start), start
        yield line, text[start:end]


def _labchart(source: str, text: str) -> Contents:
    """Read each block, which has its own header, as a sweep."""
    channels: dict[Any, Channel] = {}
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
        step = float(interval[1].replace(",", ".").replace("−", "-"))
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
    channels: dict[Any, Channel] = {}
    for first, section in _sections(text, '"?CHANNEL\\b'):
        delimiter = next(each for each in DELIMITERS if each in section[:12])
        head = [row.split(delimiter) for row in section[:2000].replace('"', "").split("\n")]
        if head[1][0].strip() not in ("Waveform", "RealWave"):
            continue
        for line, piece in _sections(section, '"?(?:START|GAP)\\b'):
            top, _, body = piece.partition("\n")
            numbers = [float(cell.strip('" ').replace(",", ".")) for cell in top.split(delimiter)[1:] if cell.strip()]
            if "START" in top:
                step = numbers[1]
                # The interval is written with five decimals; the rate above it is exact if they agree.
                rate = float(head[4][1].replace(",", ".")) if head[4][1:] and head[4][1].strip() else 0
                step = 1 / rate if rate > 0 and abs(1 / rate - step) <= 0.51e-5 else step
            body = body.replace(delimiter, "") if f"{delimiter}\n" in body[:100] else body
            table = text_table(source, [head[3][0]], body, "", first + line)
            sweep = Sweep.of(table.numbers(0), Clock(step=step, start=numbers[0], unit="s"), line=table.line)
            signals.add_sweep(channels, first, head[3][0].strip(), head[4][0], sweep)
    return Contents(source, list(channels.values()))

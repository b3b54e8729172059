"""Bytes to text, and NumPy's values to JSON, for `io` and `sweeps` alike."""

import codecs
import os
import re

UNDECODABLE = "\ufffd"
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def detect_encoding(data: bytes) -> str:
    """Go by the byte-order mark, or by the zero bytes that UTF-16 puts beside Latin letters."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:400]
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[start::2].count(0) > len(head) / 4:
            return encoding
    return "utf-8"


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32 and end lines with a line feed; other bytes become `UNDECODABLE`."""
    encoding = detect_encoding(data)
    if encoding == "utf-8" and b"\xb5" in data:
        # Code pages cannot be told apart, but those of Windows and the Mac all write the µ of a unit alike.
        data = re.sub(rb"\xb5(?<![\x80-\xff].)(?=[A-Za-z])", "µ".encode(), data)
    text = data.decode(encoding, errors="replace").lstrip("\ufeff")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.removesuffix("\x1a")


def json_default(value: object) -> object:
    """Turn NumPy's scalars and arrays, and paths, into Python's: the `default` of `json.dumps`."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(f"the result holds a {type(value).__name__}, which is not JSON data")

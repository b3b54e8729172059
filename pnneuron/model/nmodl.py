"""Just enough of NMODL's syntax to compare files and read their declarations. NEURON does the rest."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from pnneuron.errors import InputError

_NOT_CODE = re.compile(
    r"""(?P<comment>\bCOMMENT\b.*?(?:\bENDCOMMENT\b|\Z) | \bTITLE\b[^\n]* | [:?][^\n]*)
      | \bVERBATIM\b.*?(?:\bENDVERBATIM\b|\Z) | "[^"\n]*"
    """,
    re.VERBOSE | re.DOTALL,
)
_NAME = r"[A-Za-z_]\w*"
_KEYWORDS = (
    *("SUFFIX", "POINT_PROCESS", "ARTIFICIAL_CELL", "USEION", "READ", "WRITE", "VALENCE", "CHARGE", "REPRESENTS"),
    *("NONSPECIFIC_CURRENT", "ELECTRODE_CURRENT", "RANGE", "GLOBAL", "THREADSAFE", "RANDOM"),
    *("POINTER", "BBCOREPOINTER", "EXTERNAL"),
)
VARIABLE = re.compile(
    rf"""(?P<name>{_NAME}) \s* (?:\[\s*(?P<size>\w+)\s*\])?
      \s* (?:=\s*(?P<value>[-+]?\s*(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?))?
      (?:\s* (?: \((?P<unit>[^)]*)\) | <[^>]*> | (?:FROM|TO|WITH|START)\s*[-+]?[\w.]+(?:(?<=[eE])[-+]\d+)? ))*
    """,
    re.VERBOSE,
)
_PROVIDED = {"v", "t", "dt", "celsius", "diam", "area"}
MAX_CHARACTERS = 1_000_000
# NEURON marks what it has included in the same way.
_ENTER, _LEAVE = ":::INCLUDE ", ":::end INCLUDE"


def blank(text: str) -> str:
    """Return as many spaces as `text` has characters, keeping its line breaks."""
    return re.sub(r"[^\n]", " ", text)


def without_comments(text: str) -> str:
    """Blank the comments, leaving all else where it is."""
    return _NOT_CODE.sub(lambda found: blank(found[0]) if found["comment"] else found[0], text)


@lru_cache(maxsize=256)
def fingerprint(text: str) -> str:
    """Return a digest of the code that comments, spacing and line endings do not change."""
    return hashlib.sha256(" ".join(re.findall(r"[\w.]+|\S", without_comments(text))).encode()).hexdigest()[:16]


def skeleton(text: str) -> str:
    """Blank the comments, strings and VERBATIM blocks, leaving all else where it is."""
    return _NOT_CODE.sub(lambda found: blank(found[0]), text)


def read(path: Path, within: tuple[Path, ...] = ()) -> str:
    """Return the text of an NMODL file, with the files that it INCLUDEs in their places."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_CHARACTERS + 1)
    except (OSError, ValueError) as error:
        included = f", which {within[-1].name} includes" if within else ""
        raise InputError(f"cannot read {path}{included}: {getattr(error, 'strerror', None) or error}") from None
    if path.resolve() in within:
        raise InputError(f"{path} includes itself")
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    text = re.sub(r"\r\n?", "\n", text).replace("\xa0", " ")
    for found in reversed([*re.finditer(r'\bINCLUDE[ \t]*"([^"\n]+)"', without_comments(text))]):
        inner = read(path.parent / found[1], (*within, path.resolve())).removesuffix("\n")
        text = f"{text[: found.start()]}\n{_ENTER}{found[1]}\n{inner}\n{_LEAVE}\n{text[found.end() :]}"
        if len(text) > MAX_CHARACTERS:
            break
    if max(len(data), len(text)) > MAX_CHARACTERS or "\0" in text:
        raise InputError(f"{path} is not an NMODL file: it is binary, or over {MAX_CHARACTERS:,} characters long")
    return text


def origin(text: str, file: str, line: int) -> str:
    """Name the file and line that a line of what `read` returned came from."""
    files, lines = [file], [0]
    for content in text.split("\n")[:line]:
        if content.startswith(_ENTER):
            files.append(content.removeprefix(_ENTER))
            lines.append(0)
        elif content == _LEAVE and files[1:]:
            del files[-1], lines[-1]
            lines[-1] -= 1
        else:
            lines[-1] += 1
    return f"{files[-1]}, line {max(lines[-1], 1)}"


class Block(NamedTuple):
    """A top-level block: the name after its keyword, if any, and what its braces hold and where."""

    name: str
    body: str
    start: int
    end: int


def blocks(code: str, keyword: str) -> Iterator[Block]:
    """Yield the blocks of a `skeleton` that open with `keyword`, a regular expression."""
    for head in re.finditer(rf"\b(?:{keyword})\b\s*({_NAME})?[^{{}}]*\{{", code):
        depth, end = 1, len(code)
        for brace in re.compile(r"[{}]").finditer(code, head.end()):
            depth += 1 if brace[0] == "{" else -1
            if not depth:
                end = brace.start()
                break
        yield Block(head[1] or "", code[head.end() : end], head.end(), end)


def names(code: str) -> list[str]:
    """Return the names in `code`, in order."""
    return re.findall(rf"\b{_NAME}", code)


class Ion(NamedTuple):
    """The variables of an ion that a mechanism reads and writes, and the valence if it states one."""

    reads: frozenset[str] = frozenset()
    writes: frozenset[str] = frozenset()
    valence: float | None = None


@dataclass(frozen=True)
class Declarations:
    """What a file declares. An array stands as its elements, ``ca[0]`` and so on."""

    listed: dict[str, list[str]]
    """The names after each keyword of the NEURON block."""
    ions: dict[str, Ion]
    parameters: dict[str, float]
    ignored: dict[str, float]
    """The values that the file gives to variables of ions, which NEURON passes over."""
    states: tuple[str, ...]
    assigned: tuple[str, ...]
    """Those that each instance has its own of."""
    units: dict[str, str]

    @property
    def name(self) -> str:
        """The mechanism's name in the file, or nothing."""
        return [*self.listed["SUFFIX"], *self.listed["POINT_PROCESS"], ""][0]


def ion_variables(ion: str) -> tuple[str, str, str, str]:
    """Return the names of an ion's reversal potential, inner and outer concentration, and current."""
    return f"e{ion}", f"{ion}i", f"{ion}o", f"i{ion}"


@lru_cache(maxsize=256)
def declarations(text: str) -> Declarations:
    """Read the declarations of NMODL `text`, passing over mistakes, which NEURON will report."""
    code = skeleton(text)
    listed, ions = _interface(code)
    shared = {name for ion in ions for name in ion_variables(ion)}
    sizes = dict(re.findall(rf"\bDEFINE\s+({_NAME})\s+(\d+)", code))
    units: dict[str, str] = {}
    values: dict[str, dict[str, float]] = {"PARAMETER": {}, "STATE": {}, "ASSIGNED": {}}
    ignored = {}
    for keyword, declared in values.items():
        for found in VARIABLE.finditer(" ".join(block.body for block in blocks(code, keyword))):
            name, value = found["name"], float(re.sub(r"\s", "", found["value"] or "0"))
            size = sizes.get(found["size"]) or found["size"] or ""
            if name in shared and found["value"]:
                ignored[name] = value
            if name in shared | _PROVIDED or (keyword == "ASSIGNED" and name in listed["GLOBAL"]):
                continue
            for element in [f"{name}[{i}]" for i in range(min(int(size), 10_000))] if size.isdecimal() else [name]:
                declared[element], units[element] = value, _plain(found["unit"] or "")
    currents = dict.fromkeys(listed["NONSPECIFIC_CURRENT"] + listed["ELECTRODE_CURRENT"], 0.0)
    parameters = {name: x for name, x in values["PARAMETER"].items() if name not in currents and "[" not in name}
    return Declarations(
        listed, ions, parameters, ignored, (*values["STATE"],), (*values["ASSIGNED"] | currents,), units
    )


def _plain(unit: str) -> str:
    """Keep of a unit only what a unit can hold, since it goes into labels, columns and hoc."""
    return " ".join(re.sub(r"[^\w/ .^-]", "", unit, flags=re.ASCII).split())[:40]


def _interface(code: str) -> tuple[dict[str, list[str]], dict[str, Ion]]:
    listed: dict[str, list[str]] = {keyword: [] for keyword in _KEYWORDS}
    ions, ion = {}, ""
    _, *parts = re.split(rf"\b({'|'.join(_KEYWORDS)})\b", " ".join(b.body for b in blocks(code, "NEURON")))
    for keyword, rest in zip(parts[::2], parts[1::2], strict=True):
        listed[keyword] += names(rest)
        if keyword == "USEION" and names(rest):
            ions[ion := names(rest)[0]] = Ion()
        elif ion and keyword == "READ":
            ions[ion] = ions[ion]._replace(reads=frozenset(names(rest)))
        elif ion and keyword == "WRITE":
            ions[ion] = ions[ion]._replace(writes=frozenset(names(rest)))
        elif ion and keyword in ("VALENCE", "CHARGE") and (number := re.search(r"-?\d+\.?\d*", rest)):
            ions[ion] = ions[ion]._replace(valence=float(number[0]))
    return listed, ions

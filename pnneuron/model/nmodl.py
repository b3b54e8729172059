"""Just enough of NMODL's syntax to compare files, read their declarations and see what their code needs.

A saved file may hold any text, so all of this takes a time in proportion to the text's length.
"""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from pnneuron.errors import InputError

_NOT_CODE = r"""(?P<comment>\bCOMMENT\b.*?(?:\bENDCOMMENT\b|\Z) | \bTITLE\b[^\n]* | [:?][^\n]*)
  | (?P<verbatim>\bVERBATIM\b.*?(?:\bENDVERBATIM\b|\Z)) | "[^"\n]*"
"""
_COMMENTS = re.compile(_NOT_CODE, re.VERBOSE | re.DOTALL)
# The colon of REPRESENTS CHEBI:29101 starts no comment.
_ALL_BUT_CODE = re.compile(rf"{_NOT_CODE} | \bREPRESENTS\s+\[?\w+:\w+\]?", re.VERBOSE | re.DOTALL)
_NAME = r"[A-Za-z_]\w*"
_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NAME}'*|{_NUMBER}|[<>=!]=|\S")
# In a declaration, a unit and a pair of limits are one token each.
_DECLARING = re.compile(rf"\([^()]*\)|<[^<>]*>|{_TOKEN.pattern}")
_ROUTINES = {"PROCEDURE", "FUNCTION", "DERIVATIVE", "KINETIC", "LINEAR", "NONLINEAR", "DISCRETE"}
_CODE = _ROUTINES | {"INITIAL", "BREAKPOINT", "SOLVE", "STEP", "NET_RECEIVE"}
_BLOCKS = _CODE | {"NEURON", "UNITS", "PARAMETER", "CONSTANT", "ASSIGNED", "STATE", "INDEPENDENT"}
_SOLVE = re.compile(r"\bSOLVE\s+(\w+)(?:\s+(?:METHOD|STEADYSTATE)\s+(\w+))?")
_KEYWORDS = (
    *("SUFFIX", "POINT_PROCESS", "ARTIFICIAL_CELL", "USEION", "READ", "WRITE", "VALENCE", "CHARGE", "REPRESENTS"),
    *("NONSPECIFIC_CURRENT", "ELECTRODE_CURRENT", "RANGE", "GLOBAL", "THREADSAFE", "RANDOM"),
    *("POINTER", "BBCOREPOINTER", "EXTERNAL"),
)
_PROVIDED = {"v", "t", "dt", "celsius", "diam", "area"}
_DRAWS = {"scop_random", "normrand", "exprand", "poisrand"}
_SEEDS = {"set_seed", "setseed", "random_setids", "random_setseq"}
_C_GENERATOR = re.compile(r"(?:s?rand|s?random|\w?rand48|mcell_\w*ran\w*|nrnran123\w*|nrn_random_\w+|mt19937\w*)")
_VARIABLE_STEP_METHODS = {"cnexp", "derivimplicit", "sparse", "after_cvode", "cvode_t", "cvode_t_v"}
MAX_CHARACTERS = 1_000_000
MAX_IONS = 100
# NEURON marks what it has included in the same way.
_ENTER, _LEAVE = ":::INCLUDE ", ":::end INCLUDE"


def blank(text: str) -> str:
    """Return as many spaces as `text` has characters, keeping its line breaks."""
    return re.sub(r"[^\n]", " ", text)


def without_comments(text: str) -> str:
    """Blank the comments, leaving all else where it is."""
    return _COMMENTS.sub(lambda found: blank(found[0]) if found["comment"] else found[0], text)


@lru_cache(maxsize=256)
def fingerprint(text: str) -> str:
    """Return a digest of the code that comments, spacing and line endings do not change."""
    return hashlib.sha256(" ".join(re.findall(r"[\w.]+|\S", without_comments(text))).encode()).hexdigest()[:16]


def skeleton(text: str) -> str:
    """Blank the comments, strings and VERBATIM blocks, leaving all else where it is."""
    return _ALL_BUT_CODE.sub(lambda found: blank(found[0]), text)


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
    if len(within) > 20:
        raise InputError(f"{within[0].name} nests its INCLUDEs more than 20 deep")
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    text = re.sub(r"\r\n?", "\n", text).replace("\xa0", " ")
    pieces, done, length = [], 0, len(text)
    for found in re.finditer(r'\bINCLUDE[ \t]*"([^"\n]+)"', without_comments(text)):
        if length > MAX_CHARACTERS:
            break
        inner = read(path.parent / found[1], (*within, path.resolve())).removesuffix("\n")
        pieces += [text[done : found.start()], f"\n{_ENTER}{found[1]}\n{inner}\n{_LEAVE}\n"]
        done, length = found.end(), length + len(pieces[-1]) - len(found[0])
    text = "".join(pieces) + text[done:]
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
    """A top-level block: its keyword, the names after that (its name and arguments), what its braces hold and where."""

    keyword: str
    heading: list[str]
    body: str
    start: int
    end: int

    @property
    def name(self) -> str:
        """The name of a routine, or else the keyword."""
        return self.heading[0] if self.keyword in _ROUTINES and self.heading else self.keyword


def blocks(code: str, *keywords: str) -> Iterator[Block]:
    """Yield the blocks of a `skeleton`: all, or those with one of the `keywords`. AFTER SOLVE counts as SOLVE."""
    depth, outside, start = 0, 0, 0
    for brace in re.finditer(r"[{}]|\Z", code):
        if brace[0] == "{":
            start, depth = start if depth else brace.end(), depth + 1
        elif depth > 1 and brace[0]:
            depth -= 1
        elif depth:
            words = names(code[outside:start])
            at = max((i for i, word in enumerate(words) if word in _BLOCKS), default=None)
            if at is not None and (not keywords or words[at] in keywords):
                yield Block(words[at], words[at + 1 :], code[start : brace.start()], start, brace.start())
            depth, outside = 0, brace.end()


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
    """The values that the file gives to variables that it READs or WRITEs, which NEURON passes over."""
    shared: tuple[str, ...]
    """The variables of its ions, but for names that it declares and neither READs nor WRITEs, which are the file's."""
    seen: frozenset[str]
    """Every name that it declares or lists."""
    states: tuple[str, ...]
    assigned: tuple[str, ...]
    """Those that each instance has its own of."""
    units: dict[str, str]

    @property
    def name(self) -> str:
        """The mechanism's name in the file, or nothing."""
        return _first(self.listed["SUFFIX"] + self.listed["POINT_PROCESS"])


def _first(words: list[str]) -> str:
    return words[0] if words else ""


def ion_variables(ion: str) -> tuple[str, str, str, str]:
    """Return the names of an ion's reversal potential, inner and outer concentration, and current."""
    return f"e{ion}", f"{ion}i", f"{ion}o", f"i{ion}"


@dataclass
class Variable:
    """One declaration in a PARAMETER, STATE or ASSIGNED block, which ends at `end` in the text."""

    name: str
    end: int
    size: int | None = None
    value: float | None = None
    unit: str = ""
    limited: bool = False
    """Whether it has limits or a tolerance, between < and >."""


def variables(code: str, keyword: str) -> list[Variable]:
    """Return what the blocks of one kind declare in a `skeleton`."""
    defined, found = _defined(code), []
    for block in blocks(code, keyword):
        # What the next number belongs to.
        pending, sign, last = "", 1, Variable("", 0)
        for token in _DECLARING.finditer(code, block.start, block.end):
            word = token[0]
            if word in ("=", "[", "FROM", "TO", "WITH", "START"):
                pending, sign = word, 1
            elif word in "+-":
                sign = -sign if word == "-" else sign
            elif pending:
                number = _number(word, defined)
                if pending == "=" and number is not None:
                    last.value = sign * number
                elif pending == "[" and number is not None:
                    last.size = int(min(number, MAX_CHARACTERS))
                pending = ""
            elif word[0] == "(":
                last.unit = _plain(word[1:-1])
            elif word[0] == "<":
                last.limited = True
            elif word.isidentifier():
                found.append(last := Variable(word, 0))
            last.end = token.end()
    return found


def _defined(code: str) -> dict[str, str]:
    return dict(re.findall(rf"\bDEFINE\s+({_NAME})\s+([0-9]+)", code))


def _number(word: str, defined: Mapping[str, str]) -> float | None:
    # A long DEFINE would be read once for each use.
    word = defined[word][:400] if word in defined else word
    return float(word) if word[0] in "0123456789." and word != "." else None


@lru_cache(maxsize=256)
def declarations(text: str) -> Declarations:
    """Read the declarations of NMODL `text`, passing over mistakes, which NEURON will report."""
    code = skeleton(text)
    listed, ions = _interface(code)
    declared = {keyword: variables(code, keyword) for keyword in ("PARAMETER", "STATE", "ASSIGNED")}
    everything = [variable for found in declared.values() for variable in found]
    if len(ions) > MAX_IONS or sum((x.size or 1) * (len(x.name) + 10) for x in everything) > MAX_CHARACTERS:
        raise InputError(f"this NMODL has over {MAX_IONS} ions, or too many variables; make its arrays smaller")
    linked, seen = {*listed["READ"], *listed["WRITE"]}, {variable.name for variable in everything}
    currents = dict.fromkeys(listed["NONSPECIFIC_CURRENT"] + listed["ELECTRODE_CURRENT"])
    foreign = linked | _PROVIDED
    not_instances = foreign.union(listed["GLOBAL"])
    parameters = [x for x in declared["PARAMETER"] if x.name not in foreign and x.name not in currents]
    private = seen.union(currents) - linked
    return Declarations(
        listed,
        ions,
        parameters={x.name: x.value or 0.0 for x in parameters if x.size is None},
        ignored={x.name: x.value for x in everything if x.name in linked and x.value is not None},
        shared=tuple(name for ion in ions for name in ion_variables(ion) if name not in private),
        seen=frozenset(seen.union(*listed.values())),
        states=tuple(_elements(x for x in declared["STATE"] if x.name not in foreign)),
        assigned=tuple(_elements(x for x in declared["ASSIGNED"] if x.name not in not_instances) | currents),
        units=_elements(x for x in everything if x.name not in foreign),
    )


def _elements(declared: Iterable[Variable]) -> dict[str, str]:
    """Return the unit of each variable, and of each element of an array."""
    found: dict[str, str] = {}
    for variable in declared:
        name, size = variable.name, variable.size
        found |= dict.fromkeys([name] if size is None else [f"{name}[{i}]" for i in range(size)], variable.unit)
    return found


def _plain(unit: str) -> str:
    """Keep of a unit only what a unit can hold, since it goes into labels, columns and hoc."""
    return " ".join(re.sub(r"[^\w/ .^-]", "", unit, flags=re.ASCII).split())[:40]


def _interface(code: str) -> tuple[dict[str, list[str]], dict[str, Ion]]:
    listed: dict[str, list[str]] = {keyword: [] for keyword in _KEYWORDS}
    used: dict[str, dict[str, list[str]]] = {}
    ion: dict[str, list[str]] = defaultdict(list)
    keyword, defined = "", _defined(code)
    for word in _TOKEN.findall(" ".join(block.body for block in blocks(code, "NEURON"))):
        if word in listed:
            keyword = "VALENCE" if word == "CHARGE" else word
        elif keyword == "VALENCE":
            ion[keyword].append(word)
        elif keyword and word.isidentifier():
            listed[keyword].append(word)
            if keyword == "USEION":
                ion = used.setdefault(word, defaultdict(list))
            ion[keyword].append(word)
    ions = {}
    for name, use in used.items():
        valence = _number(use["VALENCE"][-1], defined) if use["VALENCE"] else None
        if valence and "-" in use["VALENCE"]:
            valence = -valence
        ions[name] = Ion(frozenset(use["READ"]), frozenset(use["WRITE"]), valence)
    return listed, ions


class Behaviour(NamedTuple):
    """What a file's code does, as far as a run has to allow for it."""

    steps_itself: str
    """The kind of block in which it advances its states where CVode cannot, or nothing."""
    fixed_step: str
    """Why else it seems to be written for a fixed step, or nothing."""
    timed: bool
    """Whether it reads the time, or sends itself an event from INITIAL."""
    draws: frozenset[str]
    """The functions by which it draws from NEURON's one generator, and its RANDOM variables."""
    unseeded: str
    """Why its random numbers cannot follow the network's seed, or nothing."""
    remembered: tuple[str, ...]
    """The ASSIGNED variables that build on their last value, or that INITIAL alone derives from the starting state."""


class _Routine:
    """The names in a block of code. An argument or LOCAL is told from a variable by a prefix: ``rates.v``."""

    def __init__(self, block: Block) -> None:
        self.keyword, self.name = block.keyword, block.name
        words = _TOKEN.findall(block.body)
        arguments = block.heading[1:] if block.keyword in _ROUTINES else block.heading
        local, listing, in_table = set(arguments), False, False
        for before, word in zip(["", *words], words, strict=False):
            listing = word == "LOCAL" or (listing and (before in ("LOCAL", ",", "[") or word in (",", "[", "]")))
            if listing and before in ("LOCAL", ","):
                local.add(word)
        self.prefix = f"{block.start}."
        self.arguments = [self.prefix + name for name in arguments]
        self.words = []
        for word in words:
            # What a TABLE is said to DEPEND on is often left over from an earlier version.
            in_table = word == "TABLE" or (in_table and word != "FROM")
            if not in_table:
                self.words.append(self.prefix + word if word in local else word)
        self.names = set(self.words)

    def statements(self) -> Iterator[tuple[str, bool, set[str]]]:
        """Yield the first word of each statement, whether it assigns to that, and its other words."""
        first, assigns, rest, depth, operand = "", False, set[str](), 0, False
        for word in (*self.words, "}"):
            is_operand = word[0].isalnum() or word[0] in "_."
            if word in ("{", "}", "~") or (is_operand and operand and not depth):
                yield first, assigns, rest
                first, assigns, rest, depth = "", False, set(), 0
            if word in ("(", "["):
                depth += 1
            elif word in (")", "]"):
                depth = max(depth - 1, 0)
            operand, assigns = is_operand or word in ")]", assigns or (word == "=" and not depth)
            if is_operand and first:
                rest.add(word)
            elif is_operand:
                first = word


def _reached(starts: Iterable[str], links: Mapping[str, set[str]]) -> set[str]:
    """Return the `starts`, and whatever a chain of `links` leads to from them."""
    found = set(starts)
    waiting = list(found)
    while waiting:
        more = links.get(waiting.pop(), set()) - found
        found |= more
        waiting += more
    return found


@lru_cache(maxsize=256)
def behaviour(text: str) -> Behaviour:
    """Read what the code of NMODL `text` does."""
    code, declared = skeleton(text), declarations(text)
    routines = [_Routine(x) for x in blocks(code, *_CODE)]
    uses: dict[str, set[str]] = defaultdict(set)
    for routine in routines:
        uses[routine.name] |= routine.names
    stepping = _reached(("BREAKPOINT", "SOLVE", "STEP"), uses)
    later = _reached(stepping | {"NET_RECEIVE"}, uses)
    used = _reached(later | {"INITIAL"}, uses)
    verbatim = " ".join(found["verbatim"] or "" for found in _ALL_BUT_CODE.finditer(text))
    in_c = set(re.findall(r"\b(\w+)\s*\(", verbatim))
    draws = (_DRAWS - uses.keys()).union(declared.listed["RANDOM"]) & (used | in_c)
    # A generator of C is taken to be used, since VERBATIM code is not read.
    generators = sorted(filter(_C_GENERATOR.fullmatch, in_c))
    seeds = sorted((_SEEDS - uses.keys()) & used) if draws else []
    unseeded = _first([f"draws with {x} in VERBATIM" for x in generators] + [f"calls {x} itself" for x in seeds])
    solved = [x for block in blocks(code, "BREAKPOINT") for x in _SOLVE.findall(block.body)]
    kinds = {routine.name: routine.keyword for routine in routines}
    unfit = [kinds[x] for x, method in solved if not method and kinds.get(x) in _ROUTINES - {"DERIVATIVE", "KINETIC"}]
    running = [routine for routine in routines if routine.name in stepping]
    assignments = [(x, rest) for routine in running for x, assigns, rest in routine.statements() if assigns]
    targets = {name for name, _ in assignments}
    remembered, accumulated = _remembered(routines, later, declared, draws)
    reasons = [
        *(["draws random numbers at every step"] if draws & (stepping | in_c) or generators else []),
        *(["reads dt"] if "dt" in used else []),
        *(["reads t without at_time"] if "t" in stepping and not used & {"at_time", "net_send"} else []),
        *(f"uses METHOD {method}" for _, method in solved if method and method not in _VARIABLE_STEP_METHODS),
        *(f"sets the state {x} besides integrating it" for x in sorted(targets) if f"{x}'" in targets),
        *(f"updates {x} at every step" for x in sorted(accumulated & targets)),
    ]
    timed = "t" in stepping or "net_send" in _reached(["INITIAL"], uses)
    return Behaviour(_first(unfit), _first(reasons), timed, frozenset(draws), unseeded, remembered)


def _remembered(
    routines: list[_Routine], later: set[str], declared: Declarations, draws: set[str]
) -> tuple[tuple[str, ...], set[str]]:
    """Return `Behaviour.remembered`, and those that are never set afresh. `later` has the names used after INITIAL."""
    feeds: dict[str, set[str]] = defaultdict(set)
    procedures = {routine.name for routine in routines if routine.keyword == "PROCEDURE"}
    renewed, built_on, evented = set[str](), set[str](), set[str]()
    for routine in routines:
        feeds[f"{routine.name}()"].update(routine.arguments)
        read: set[str] = set()
        for first, assigns, rest in routine.statements():
            read |= rest
            if assigns or first in procedures:
                fed = first if assigns else f"{first}()"
                for word in rest:
                    feeds[word].add(fed)
            if assigns and routine.keyword == "NET_RECEIVE":
                evented.add(first)
            elif assigns and routine.name in later:
                (built_on if first in read else renewed).add(first)
    states = [name.partition("[")[0] for name in declared.states]
    derived = _reached(["v", *states, *declared.listed["READ"], *declared.listed["WRITE"], *draws], feeds)
    kept = (built_on | (derived - renewed)) - evented
    currents = {*declared.listed["NONSPECIFIC_CURRENT"], *declared.listed["ELECTRODE_CURRENT"]}
    found = tuple(name for name in declared.assigned if name.partition("[")[0] in kept and name not in currents)
    return found, {name.partition("[")[0] for name in found} - renewed


def behind_tables(text: str) -> set[str]:
    """Return every name that the values of a TABLE may depend on."""
    code = skeleton(text)
    uses: dict[str, set[str]] = defaultdict(set)
    for block in blocks(code, *_CODE):
        routine = _Routine(block)
        uses[routine.name] |= routine.names
        for first, assigns, rest in routine.statements():
            if assigns:
                uses[first] |= rest
    return _reached((x.name for x in blocks(code, "PROCEDURE", "FUNCTION") if "TABLE" in names(x.body)), uses)

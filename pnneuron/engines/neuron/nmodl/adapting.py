"""The copy of a user's NMODL that NEURON compiles, and its errors in terms of the user's file."""

import re
from collections.abc import Iterable
from functools import lru_cache

from pnneuron.engines.neuron.compiling.compiler import CompileError
from pnneuron.engines.neuron.compiling.loading import load_mechanisms, load_source
from pnneuron.errors import InputError, WorkError
from pnneuron.model import Network, Section, nmodl
from pnneuron.model.mechanisms import Mechanism

# A GLOBAL that every TABLE is made to DEPEND on. Changing it has NEURON fill the tables again, which it would not do
# for a parameter or a temperature that the file forgot to list.
EPOCH = "pn_epoch"


def usable(network: Network) -> list[Mechanism]:
    """Return the network's distinct mechanisms, having checked that the user trusts them."""
    found = [m for cell in network.distinct_cells[0] for section in cell.sections for m in section.mechanisms]
    for mechanism in {(m.file, m.suffix, m.trusted): m for m in found}.values():
        mechanism.check_usable()
    return list(dict.fromkeys(found))


def load(mechanism: Mechanism) -> None:
    """Compile and load a mechanism that has been found usable, under its `suffix`."""
    h = load_mechanisms()
    for name, ion in mechanism.declared.ions.items():
        # NEURON would find out half way through loading, and keep that half.
        known = h.ion_charge(f"{name}_ion") if hasattr(h, f"{name}_ion") else {"ca": 2}.get(name)
        if known is None and ion.valence is None:
            raise InputError(f"{mechanism.file} uses the ion {name}, which NEURON does not know; state its VALENCE")
        if None not in (known, ion.valence) and known != ion.valence:
            raise InputError(
                f"{mechanism.file} gives {name} the VALENCE {ion.valence:g}, but in NEURON it has {known:g}"
            )
    try:
        load_source(mechanism.suffix, adapted(mechanism))
    except CompileError as error:
        raise _explained(mechanism, error) from None


def adapted(mechanism: Mechanism) -> str:
    """Return the file under its `suffix`, with its variables open to probes. Every line keeps its number."""
    return _adapted(mechanism.source, mechanism.suffix)


@lru_cache(maxsize=64)
def _adapted(text: str, suffix: str) -> str:
    code, declared = nmodl.skeleton(text), nmodl.declarations(text)
    # NEURON refuses other characters than ASCII even in a comment.
    text = "".join(
        x if x.isascii() or bare != " " else "?" for x, bare in zip(text, nmodl.without_comments(text), strict=True)
    )
    edits = [(*found.span(1), suffix) for found in re.finditer(r"\b(?:SUFFIX|POINT_PROCESS)\s+(\w+)", code)]
    currents = declared.listed["NONSPECIFIC_CURRENT"] + declared.listed["ELECTRODE_CURRENT"]
    hidden = [name.partition("[")[0] for name in declared.assigned] + private_currents(declared)
    hidden = [name for name in dict.fromkeys(hidden) if name not in declared.listed["RANGE"] + currents]
    end = next(nmodl.blocks(code, "NEURON")).end
    edits.append((end, end, f" RANGE {', '.join(hidden)} " if hidden else ""))
    for table in re.finditer(r"\bTABLE\b([^{}]*?)\bFROM\b", code):
        edits.append((table.end(1), table.end(1), f", {EPOCH} " if "DEPEND" in table[1] else f" DEPEND {EPOCH} "))
    # CVode's absolute tolerance is larger than the whole concentration of calcium in a cell.
    for block in nmodl.blocks(code, "STATE") if "cai" in declared.listed["WRITE"] else ():
        for state in nmodl.VARIABLE.finditer(code, block.start, block.end):
            if "<" not in state[0] and (state["name"] == "cai" or (state["unit"] or "").strip() == "mM"):
                end_of_state = state.start() + len(state[0].rstrip())
                edits.append((end_of_state, end_of_state, " <1e-4>"))
    if has_table(text):
        edits.append((end + 1, end + 1, f" PARAMETER {{ {EPOCH} = 0 }}"))
    for start, stop, new in sorted(edits, reverse=True):
        text = text[:start] + new + text[stop:]
    return text + "\n"


def private_currents(declared: nmodl.Declarations) -> list[str]:
    """Return the currents of ions that a file writes and does not read: its share of each is its own variable."""
    return [f"i{name}" for name, ion in declared.ions.items() if f"i{name}" in ion.writes - ion.reads]


@lru_cache(maxsize=64)
def has_table(text: str) -> bool:
    """Tell whether NMODL `text` has a TABLE."""
    return "TABLE" in nmodl.names(nmodl.skeleton(text))


def epochs(mechanisms: Iterable[Mechanism]) -> list[str]:
    """Return NEURON's name for the `EPOCH` of each mechanism that has a TABLE."""
    return sorted({f"{EPOCH}_{m.suffix}" for m in mechanisms if has_table(m.source)})


def range_values(mechanism: Mechanism) -> dict[str, float]:
    """Return the parameters that each segment or point has its own of."""
    declared, values = mechanism.declared, mechanism.values
    return {name: values[name] for name in declared.parameters if name in declared.listed["RANGE"]}


def locate(section: Section, dotted: str) -> tuple[Mechanism | None, str, int | None]:
    """Split ``pool.ca[2]`` into a mechanism, a variable and an index. The variable of an ion has no mechanism."""
    if "." not in dotted:
        return None, dotted, None
    name, variable, *index = re.split(r"[.\[]", dotted.removesuffix("]"))
    mechanism = next(m for m in section.mechanisms if m.name == name)
    of_ions = any(variable in nmodl.ion_variables(ion) for ion in mechanism.declared.ions)
    shared = of_ions and variable not in private_currents(mechanism.declared)
    return None if shared else mechanism, variable, int(index[0]) if index else None


def refuse_variable_step(mechanisms: Iterable[Mechanism]) -> None:
    """Refuse, for CVode, a mechanism that advances its own states."""
    for mechanism in (m for m in mechanisms if _steps_itself(m.source)):
        raise InputError(
            f"{mechanism.file} advances its states in a PROCEDURE, which needs a fixed step; "
            "give one, such as `dt=0.0025`, or use a DERIVATIVE block"
        )


@lru_cache(maxsize=64)
def _steps_itself(text: str) -> bool:
    code = nmodl.skeleton(text)
    procedures = {block.name for block in nmodl.blocks(code, "PROCEDURE")}
    solved = (re.findall(r"\bSOLVE\s+(\w+)\b(?!\s+METHOD)", block.body) for block in nmodl.blocks(code, "BREAKPOINT"))
    return any(procedures.intersection(found) for found in solved)


def shared_values(mechanisms: Iterable[Mechanism]) -> dict[str, float]:
    """Return the value of each GLOBAL of these mechanisms, by its name in NEURON."""
    by_suffix: dict[str, list[Mechanism]] = {}
    for mechanism in dict.fromkeys(mechanisms):
        by_suffix.setdefault(mechanism.suffix, []).append(mechanism)
    shared = {}
    for suffix, (first, *others) in by_suffix.items():
        values, declared = first.values, first.declared
        varied = {name for other in others for name in declared.parameters if other.values[name] != values[name]}
        for name in declared.parameters.keys() - declared.listed["RANGE"]:
            if name in varied:
                raise InputError(
                    f"{first.name}.{name} differs between sections or cells, but NEURON keeps one value of a GLOBAL "
                    f"for all of them; add 'RANGE {name}' to the NEURON block of {first.file}"
                )
            shared[f"{name}_{suffix}"] = values[name]
        if has_table(first.source):
            # One table serves all segments, and would give them the kinetics of the first.
            shared[f"usetable_{suffix}"] = float(not varied & _behind_tables(first.source))
    return shared


def _behind_tables(text: str) -> set[str]:
    """Return every name that a TABLE's values may depend on."""
    code = nmodl.skeleton(text)
    routines = [(block.name, block.body) for block in nmodl.blocks(code, "PROCEDURE|FUNCTION")]
    uses = routines + re.findall(r"\b(\w+)\s*(?:\[[^]]*\])?\s*=(?!=)(?=([^\n]*))", code)
    found = {name for name, body in routines if "TABLE" in nmodl.names(body)}
    while more := {used for name, body in uses if name in found for used in nmodl.names(body)} - found:
        found |= more
    return found


def _explained(mechanism: Mechanism, error: CompileError) -> Exception:
    """Turn the translator's or the compiler's complaint into one about a line of the user's file."""
    file, lines = str(mechanism.file), nmodl.without_comments(mechanism.source).rstrip().split("\n")
    found = _of_translator(error.log, lines) or _of_compiler(error.log, lines, mechanism.suffix)
    if not found:
        return WorkError(f"{file} could not be compiled: {error}")
    number, cause = found
    return InputError(f"{nmodl.origin(mechanism.source, file, number) if number else file}: {cause}")


def _first_with(lines: list[str], pattern: str) -> int:
    """Return the number of the first line that matches, or 0."""
    return next((i for i, line in enumerate(lines, 1) if re.search(pattern, line)), 0)


def _of_translator(log: str, lines: list[str]) -> tuple[int, str] | None:
    if "difeq_yyerror" in log:
        number = _first_with(lines, r"'.*=.*\^") or _first_with(lines, r"'.*=")
        return number, "NEURON cannot parse this differential equation; write pow(a, b) for any a^b in it"
    if not (found := re.search(r"(?ms)^(syntax error:.*?|[^\n]*?)\s+at line (\d+) in file", log)):
        return None
    number, cause = int(found[2]), " ".join(found[1].replace("Error:", "").replace("Illegal block", "").split())
    if number > len(lines):
        # Some mistakes show only at the end of the file. The message then ends with the name at fault.
        number = _first_with(lines, rf"\b{re.escape(cause.rpartition(' ')[2])}\b") or len(lines)
    return number, cause.strip(" :") or "this is not valid NMODL"


def _of_compiler(log: str, lines: list[str], suffix: str) -> tuple[int, str] | None:
    """The compiler counts lines of the translation. Look for the line that it shows, or the name that it quotes."""
    found = re.search(rf"(?m)^.*{suffix}\.c(?:pp)?:[\d:]+ (?:fatal )?error: (.*)\n(?: *\d+ \|(.*))?", log)
    if not (found := found or re.search(r"(undefined reference to .*)()", log)):
        return None
    shown = (found[2] or "").strip()
    patterns = [rf"^\s*{re.escape(shown)}\s*$"] if shown else []
    patterns += [rf"\b{x}\b" for x in re.findall(r"[‘'`](\w+)[’']", found[1])]
    for number in filter(None, (_first_with(lines, pattern) for pattern in patterns)):
        return number, found[1]
    shared = [len(set(nmodl.names(line)) & {x.removeprefix("_l") for x in nmodl.names(shown)}) for line in lines]
    return (shared.index(max(shared)) + 1, f"here or nearby, {found[1]}") if max(shared) else (0, found[1])

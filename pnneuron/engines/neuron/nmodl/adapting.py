"""The copy of a user's NMODL that NEURON compiles, and its errors in terms of the user's file."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache

from pnneuron.engines.neuron.compiling.compiler import CompileError
from pnneuron.engines.neuron.compiling.loading import load_mechanisms, load_source
from pnneuron.engines.run import NEURON_ATOL, Solver
from pnneuron.errors import InputError, WorkError, warn
from pnneuron.model import Network, Section, nmodl
from pnneuron.model.mechanisms import Mechanism, mechanisms_in

# A GLOBAL that every TABLE is made to DEPEND on. Changing it has NEURON fill the tables again, which it would not do
# for a parameter or a temperature that the file forgot to list.
EPOCH = "pn_epoch"
# Only NMODL can reach the generator behind normrand and its like.
SEEDER = "pn_seed", "NEURON { SUFFIX pn_seed }\nPROCEDURE start(x) { set_seed(x) }\n"
FIXED_STEP_MS = 0.0025
_GLOBALS = -1
_agreed: set[str] = set()


def usable(network: Network) -> list[Mechanism]:
    """Return the network's distinct mechanisms, having checked that the user trusts them."""
    found = mechanisms_in(network.distinct_cells[0])
    for mechanism in {(m.file, m.suffix, m.trusted): m for m in found}.values():
        mechanism.check_usable()
    for file, behaviour in {m.file: m.behaviour for m in found}.items():
        if behaviour.unseeded:
            warn("seed", f"{file} {behaviour.unseeded}, so its random numbers do not follow the network's seed.")
        if behaviour.timed and network.initial_state:
            warn(
                "start",
                f"{file} goes by the time, and in a continuation t starts at 0 again; shift the file's own times, "
                "or simulate in one run.",
            )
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
    # Once, while the GLOBALs still have their defaults.
    if mechanism.suffix not in _agreed:
        if differences := list(_differences(mechanism)):
            raise InputError(
                f"pnneuron reads {mechanism.file} otherwise than NEURON does: {'; '.join(differences[:5])}. "
                "Declare those as 'name = number (unit)', one to a line"
            )
        _agreed.add(mechanism.suffix)
    if needs_seeder([mechanism]):
        load_source(*SEEDER)


def needs_seeder(mechanisms: Iterable[Mechanism]) -> bool:
    """Tell whether any of the mechanisms draws from the generator that `SEEDER` starts."""
    return any(m.behaviour.draws.difference(m.declared.listed["RANDOM"]) for m in mechanisms)


def _compiled(mechanism: Mechanism, kind: int) -> dict[str, float]:
    """Return the variables of one of MechanismStandard's kinds, an array's as its elements, with their defaults."""
    h = load_mechanisms()
    found: dict[str, float] = {}
    standard, label = h.MechanismStandard(mechanism.suffix, kind), h.ref("")
    for i in range(int(standard.count())):
        size, name = int(standard.name(label, i)), label[0].removesuffix(f"_{mechanism.suffix}")
        value = getattr(h, label[0]) if kind == _GLOBALS else standard.get(label[0])
        found |= {name: value} if size == 1 else {f"{name}[{j}]": 0.0 for j in range(size)}
    return found


def _differences(mechanism: Mechanism) -> Iterator[str]:
    """Hold our reading of a file against the mechanism that NEURON has made of it."""
    declared = mechanism.declared
    parameters, assigned, states, shared = (_compiled(mechanism, kind) for kind in (1, 2, 3, _GLOBALS))
    defaults = parameters | shared
    for name, value in declared.parameters.items():
        if name not in defaults:
            yield f"{name} is no parameter in NEURON"
        # NEURON's translator keeps six digits.
        elif not math.isclose(value, defaults[name], rel_tol=1e-5):
            yield f"{name} is {defaults[name]:g} in NEURON, not {value:g}"
    # NEURON shows an array of one element as a number.
    ours, theirs = ({name.removesuffix("[0]") for name in found} for found in (declared.states, states))
    for name in sorted((ours ^ theirs).difference(declared.shared)):
        yield f"{name} is {'a' if name in theirs else 'no'} STATE in NEURON"
    everything = {name.partition("[")[0] for name in (*defaults, *assigned, *states)}
    for name in sorted({name.partition("[")[0] for name in declared.assigned} - everything):
        yield f"{name} is no variable in NEURON"
    for name in sorted(everything - declared.seen - theirs - {EPOCH, "usetable"}):
        yield f"NEURON also has {name}"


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
    visible = {
        *declared.listed["RANGE"],
        *declared.listed["NONSPECIFIC_CURRENT"],
        *declared.listed["ELECTRODE_CURRENT"],
    }
    hidden = [name.partition("[")[0] for name in declared.assigned] + private_currents(declared)
    hidden = [name for name in dict.fromkeys(hidden) if name not in visible]
    end = next(nmodl.blocks(code, "NEURON")).end
    edits.append((end, end, f" RANGE {', '.join(hidden)} " if hidden else ""))
    for table in re.finditer(r"\bTABLE\b((?:(?!\bTABLE\b)[^{}])*?)\bFROM\b", code):
        depends = "DEPEND" in nmodl.names(table[1])
        edits.append((table.end(1), table.end(1), f", {EPOCH} " if depends else f" DEPEND {EPOCH} "))
    # CVode's absolute tolerance is larger than the whole concentration of calcium in a cell.
    if "cai" in declared.listed["WRITE"]:
        for state in nmodl.variables(code, "STATE"):
            if not state.limited and (state.name == "cai" or state.unit == "mM"):
                edits.append((state.end, state.end, " <1e-4>"))
    if has_table(text):
        edits.append((end + 1, end + 1, f" PARAMETER {{ {EPOCH} = 0 }}"))
    pieces, done = [], 0
    for start, stop, new in sorted(edits):
        pieces += [text[done:start], new]
        done = stop
    return "".join(pieces) + text[done:] + "\n"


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
    ranged = mechanism.declared.parameters.keys() & mechanism.declared.listed["RANGE"]
    return {name: value for name, value in mechanism.values.items() if name in ranged}


def locate(section: Section, dotted: str) -> tuple[Mechanism | None, str, int | None]:
    """Split ``pool.ca[2]`` into a mechanism, a variable and an index. The variable of an ion has no mechanism."""
    if "." not in dotted:
        return None, dotted, None
    name, variable, *index = re.split(r"[.\[]", dotted.removesuffix("]"))
    mechanism = next(m for m in section.mechanisms if m.name == name)
    shared = variable in mechanism.declared.shared and variable not in private_currents(mechanism.declared)
    return None if shared else mechanism, variable, int(index[0]) if index else None


def fit_solver(network: Network, solver: Solver) -> Solver:
    """Return the resolved `solver`, with a fixed step in place of the default CVode if a mechanism needs one."""
    mechanisms = mechanisms_in(network.distinct_cells[0])
    needy = next((m for m in mechanisms if m.behaviour.fixed_step), None)
    if solver.atol != NEURON_ATOL or needy is None or any(m.behaviour.steps_itself for m in mechanisms):
        return solver
    warn(
        "solver",
        f"{needy.file} {needy.behaviour.fixed_step}, so the run takes a fixed step of {FIXED_STEP_MS:g} ms in place of "
        "CVode; choose one with `dt`.",
    )
    return replace(solver, dt=FIXED_STEP_MS, atol=None)


def check_variable_step(mechanisms: Iterable[Mechanism]) -> None:
    """Refuse, or warn of, a mechanism that is about to run under CVode and was written for a fixed step."""
    remedy = f"give one, such as `dt={FIXED_STEP_MS:g}`"
    for file, behaviour in {m.file: m.behaviour for m in mechanisms}.items():
        if behaviour.steps_itself:
            raise InputError(
                f"{file} advances its states in a {behaviour.steps_itself}, which needs a fixed step; {remedy}, "
                "or use a DERIVATIVE block"
            )
        if behaviour.fixed_step:
            warn("solver", f"{file} {behaviour.fixed_step}, and may go wrong without a fixed step; {remedy}.")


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
            shared[f"usetable_{suffix}"] = float(not varied & nmodl.behind_tables(first.source))
    return shared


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

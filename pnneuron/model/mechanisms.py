"""A user's own NMODL file as part of a section. Only the NEURON engine compiles and runs it."""

import dataclasses
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

from pnneuron.errors import InputError, check_known, check_number, warn
from pnneuron.model import fields, nmodl

_SAVED = ("file", "name", "position", "parameters", "source")
_UNSUPPORTED = {
    "ARTIFICIAL_CELL": "an artificial cell has no place on a section",
    "POINTER": "nothing here could wire it",
    "BBCOREPOINTER": "nothing here could wire it",
    "EXTERNAL": "each file is compiled alone",
    "FUNCTION_TABLE": "nothing here could fill it",
    "INCLUDE": "only a Mechanism made from a file can read other files",
}


@dataclass(frozen=True)
class Mechanism:
    """A density mechanism or point process in an NMODL file of your own, for `Section.mechanisms`.

    It holds the file's text as it was read, with whatever that INCLUDEs.

    Parameters
    ----------
    file : path
    parameters : mapping of str to float
        Values of the file's PARAMETERs, in its units; the others keep their defaults. For an ion that the file uses,
        such as k, also ``ek`` (mV), ``ki`` and ``ko`` (mM). One that the file declares and does not READ or WRITE is
        the file's, as in NEURON.
    name : str
        Its part of dotted names, as in ``soma.space.tau``; by default the file's SUFFIX.
    position : float
        Where a point process sits, from 0 to 1.
    source : str
        The text, to be used in place of reading `file`.
    trusted : bool
        Whether it may be compiled. One from a saved file may not, unless that was loaded with ``trust=True``.
    """

    file: str | os.PathLike[str]
    parameters: Mapping[str, float] | tuple[tuple[str, float], ...] = ()
    _: KW_ONLY
    name: str = ""
    position: float = 0.5
    source: str = field(default="", repr=False)
    trusted: bool = field(default=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.file, str | os.PathLike):
            raise InputError(f"file must be the path of an NMODL file, not {self.file!r}")
        fields.instance(self, "source", str)
        fields.instance(self, "trusted", bool)
        if not self.source:
            path = Path(self.file).expanduser()
            self.__dict__.update(source=nmodl.read(path), _path=path.absolute())
        self.__dict__["file"] = re.sub(r"[^\w.+ -]", "_", Path(self.file).name)
        self._check_source()
        self.__dict__["name"] = self.name or self.declared.name
        fields.identifier(self, "name")
        fields.number(self, "position", at_least=0, at_most=1)
        self._check_parameters()

    def _check_source(self) -> None:
        if len(self.source) > nmodl.MAX_CHARACTERS:
            raise InputError(f"the source of {self.file} is over {nmodl.MAX_CHARACTERS:,} characters long")
        code = nmodl.skeleton(self.source)
        if found := re.search(rf"\b({'|'.join(_UNSUPPORTED)})\b", code):
            place = nmodl.origin(self.source, str(self.file), code.count("\n", 0, found.start()) + 1)
            raise InputError(f"{place}: a Section takes no {found[0]}, since {_UNSUPPORTED[found[0]]}")
        if self.declared.name in ("", "nothing"):
            raise InputError(
                f"{self.file} defines no mechanism: it needs a NEURON block with a SUFFIX or POINT_PROCESS"
            )

    def _check_parameters(self) -> None:
        try:
            given = dict(self.parameters)
        except (TypeError, ValueError):
            raise InputError(f"parameters must map names to numbers, not {self.parameters!r}") from None
        declared = self.declared
        currents = {f"i{ion}" for ion in declared.ions}
        known = [*declared.parameters, *(name for name in declared.shared if name not in currents)]
        check_known(f"parameter of {self.file}:", given, dict.fromkeys(known))
        concentrations = {x for ion in declared.ions for x in nmodl.ion_variables(ion)[1:3] if x in declared.shared}
        values = declared.parameters | given
        self.__dict__["parameters"] = tuple(
            (name, check_number(name, values[name], above=0 if name in concentrations else None))
            for name in known
            if name in values
        )

    @property
    def declared(self) -> nmodl.Declarations:
        """What the file declares."""
        return nmodl.declarations(self.source)

    @property
    def behaviour(self) -> nmodl.Behaviour:
        """What the file's code does."""
        return nmodl.behaviour(self.source)

    @property
    def is_point(self) -> bool:
        """Whether it is a point process."""
        return bool(self.declared.listed["POINT_PROCESS"])

    @property
    def values(self) -> dict[str, float]:
        """The parameters by name."""
        return dict(self.parameters)

    @property
    def ion_values(self) -> dict[str, float]:
        """Those of the `values` that belong to its ions, and so to the whole section."""
        shared = set(self.declared.shared)
        return {name: value for name, value in self.values.items() if name in shared}

    @property
    def suffix(self) -> str:
        """Its name in NEURON: the file's, and a digest of the code, since NEURON cannot replace a mechanism."""
        return f"{self.declared.name}_{nmodl.fingerprint(self.source)[:8]}"

    @property
    def variables(self) -> tuple[str, ...]:
        """What a `Probe` can record: the states, the ASSIGNED variables that are not GLOBAL, and those of its ions."""
        declared = self.declared
        return (*declared.states, *declared.assigned, *declared.shared)

    def unit(self, name: str) -> str:
        """Return the unit of a parameter or variable, as the file states it."""
        if name in self.declared.units:
            return self.declared.units[name]
        for ion in self.declared.ions:
            if name in (variables := nmodl.ion_variables(ion)):
                return ("mV", "mM", "mM", "mA/cm²")[variables.index(name)]
        return ""

    def replace(self, /, **values: float) -> "Mechanism":
        """Return a copy with some parameters changed."""
        changed = dataclasses.replace(self, parameters=self.values | values)
        changed.__dict__["_path"] = self.__dict__.get("_path")
        return changed

    def check_usable(self) -> None:
        """Refuse code that the user has not vouched for, and warn if its file has changed since it was read."""
        if not self.trusted:
            raise InputError(
                f"{self.file} came with a saved file, and NMODL can do whatever a program can; read its source, "
                "and if you trust it, load with `trust=True`"
            )
        if (path := self.__dict__.get("_path")) is None:
            return
        try:
            changed = nmodl.fingerprint(nmodl.read(path)) != nmodl.fingerprint(self.source)
        except InputError:
            return
        if changed:
            warn("source", f"{path} has been edited, but this model holds its earlier text; make the Mechanism again.")

    def to_data(self) -> dict[str, Any]:
        """Return JSON data."""
        return {name: getattr(self, name) for name in _SAVED} | {"parameters": self.values}

    @classmethod
    def from_data(cls, data: Mapping[str, Any], trusted: bool = False) -> "Mechanism":
        """The inverse of `to_data`. It reads no file, and the data cannot vouch for itself."""
        check_known("Mechanism field", data, _SAVED)
        for name in ("file", "source"):
            if not data.get(name):
                raise InputError(f"a Mechanism lacks its {name!r}")
        return cls(**data, trusted=trusted)


def ions_of(mechanisms: Sequence[Mechanism]) -> list[str]:
    """Return the ions that a section's mechanisms use."""
    return list(dict.fromkeys(ion for mechanism in mechanisms for ion in mechanism.declared.ions))


def writers(mechanisms: Sequence[Mechanism], variable: str) -> list[Mechanism]:
    """Return a section's mechanisms that write a variable of an ion."""
    return [m for m in mechanisms if any(variable in ion.writes for ion in m.declared.ions.values())]


def state_names(mechanisms: Sequence[Mechanism]) -> list[str]:
    """Return the first rows of `SectionState.others`: each mechanism's STATEs and the concentrations that it writes."""
    return [
        f"{m.name}.{name}"
        for m in mechanisms
        for name in (
            *m.declared.states,
            *(x for ion, use in m.declared.ions.items() for x in nmodl.ion_variables(ion)[1:3] if x in use.writes),
        )
    ]


def kept_names(mechanisms: Sequence[Mechanism]) -> list[str]:
    """Return the rows that a run adds to those, so that its continuation derives nothing again.

    They are the ASSIGNED variables that are remembered, and for each ion both concentrations and the ``reversal``
    that its channel had.
    """
    remembered = [f"{m.name}.{name}" for m in mechanisms for name in m.behaviour.remembered]
    return remembered + [x for ion in ions_of(mechanisms) for x in (f"{ion}i", f"{ion}o", f"reversal of {ion}")]


def check_section(section: str, channels: Iterable[str], mechanisms: Sequence[Mechanism]) -> None:
    """Require a section's mechanisms to get along with its channels and with each other."""
    if not mechanisms:
        return
    where = f"in section {section!r}"
    names = [*channels, *(m.name for m in mechanisms)]
    if len(set(names)) < len(names):
        raise InputError(f"the channels and mechanisms {where} need distinct names, not {names}; pass `name`")
    if reserved := {"junction", "clamp", "synapse", "noise"}.intersection(m.name for m in mechanisms):
        raise InputError(f"a mechanism cannot be named {reserved.pop()!r}, which probes use; pass `name`")
    dense = [m.suffix for m in mechanisms if not m.is_point]
    if len(set(dense)) < len(dense):
        raise InputError(f"one density mechanism stands twice {where}; copy its file, and give that another SUFFIX")
    written: dict[str, Mechanism] = {}
    given: dict[str, float] = {}
    for mechanism in mechanisms:
        for ion, use in mechanism.declared.ions.items():
            for name in use.writes.intersection(nmodl.ion_variables(ion)[:3]):
                if (first := written.setdefault(name, mechanism)) is not mechanism:
                    raise InputError(f"{first.file} and {mechanism.file} both write {name} {where}; keep one of them")
        for name, value in mechanism.ion_values.items():
            if given.setdefault(name, value) != value:
                raise InputError(f"the mechanisms {where} share {name} but give it different values; give it once")


def mechanisms_in(cells: Iterable[Any]) -> list[Mechanism]:
    """Return the mechanisms of all sections of the `cells`."""
    return [mechanism for cell in cells for section in cell.sections for mechanism in section.mechanisms]


def refuse(cells: Iterable[Any], what: str) -> None:
    """Raise the error by which `what`, such as "the fast engine", refuses cells that have a `Mechanism`."""
    if found := mechanisms_in(cells):
        raise InputError(
            f"{what} cannot run the NMODL of {found[0].name!r} ({found[0].file}); simulate on NEURON or, if it is "
            "a voltage-gated channel, turn it into a Channel with channel_from_mod"
        )

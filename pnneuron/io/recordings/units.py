"""The units of a recording: reading them from labels, and settling those that are not stated."""

import re
import unicodedata

from pnneuron.errors import InputError, check_type

TO_MS = {"s": 1e3, "ms": 1.0, "us": 1e-3, "ns": 1e-6, "min": 6e4}
TO_MV = {"V": 1e3, "mV": 1.0, "uV": 1e-3, "nV": 1e-6}

_SPELLINGS = {
    "s": r"s|secs?|seconds?|1/Hz",
    "ms": r"ms|msecs?|milliseconds?|1/kHz",
    "us": r"(u|Â?[µμ])(s|secs?)|microseconds?",
    "ns": r"(?-i:ns)|nsecs?|nanoseconds?",
    "min": r"mins?|minutes?",
    "V": r"v|volts?",
    "mV": r"mv|millivolts?",
    "uV": r"(u|Â?[µμ])v|microvolts?",
    "nV": r"nv|nanovolts?",
    "": r"a\.?u\.?|arb.*|n/a|none|unknown|dimensionless|(adc)?(counts?|units?)|adc|raw|bits?|[-?*]",
}
_CURRENT_UNIT = re.compile(r"([fpnuµμm\ufffd]?a|(pico|nano|micro|milli)?amp(ere)?s?)(/.+)?", re.I)
_OTHER_UNIT = re.compile(r"[pnuµμ]S|[kM]?Hz|[°º\ufffd]C|degC|mmHg|[kMG]?(Ω|[Oo]hms?)|[pn]F|%|m?V/m?s|kV|h|hrs?|hours?")
# Such as "0.1 mV" or "mV x10", where the factor may multiply or divide.
_SCALED_UNIT = re.compile(r"(?=.*\d)[-\d.,e^x×*/ ]*([muµμ]?[Vs])[-\d.,e^x×*/ ]*")
_CURRENT_NAME = re.compile(r"current|^[\W_]*i_?(m|mem|mon|patch|cmd|inj|stim|hold|na|k|ca)?(?![a-z])", re.I)
_VOLTAGE_NAME = re.compile(r"volt|potential|(?<![a-z])v_?(m|mem)?(?![a-z])", re.I)
_TIME_NAME = re.compile(r"(?<![a-z])time|^(.*\.)?t(?![a-z])", re.I)


def standard_unit(text: str) -> str:
    """Spell a unit of time or potential as `TO_MS` and `TO_MV` do; leave any other as it is."""
    check_type("a unit", text, str, "text")
    text = "".join(text.split())
    return next((unit for unit, forms in _SPELLINGS.items() if re.fullmatch(forms, text, re.I)), text)


def label_unit(label: str) -> str:
    """Find the unit in a label like `Vm (mV)`, `t/ms` or `i_pA`; return an empty string if there is none."""
    label = unicodedata.normalize("NFKC", label)
    # V alone names the quantity, not its unit, and the A of "cell A" is no ampere.
    if re.fullmatch(r"(.*\.)?v|.* a", label, re.I):
        return ""
    for text in re.findall(r"[(\[]([^)\]]*)", label):
        unit = standard_unit(text)
        if unit in TO_MS or unit in TO_MV or _CURRENT_UNIT.fullmatch(unit) or _OTHER_UNIT.fullmatch(unit):
            return unit
        # A µ that was lost, or a factor; but "Vm (10 s)" may tell when the sweep was taken.
        doubtful = re.fullmatch(r"[\ufffd?]+[Vs]", unit) or _SCALED_UNIT.fullmatch(text)
        if doubtful and ("V" in unit or _TIME_NAME.search(label)):
            return text.strip()
    unit = standard_unit(re.split(r"[\s_/,.-]", label)[-1])
    if unit == "min" and not _TIME_NAME.search(label):  # as in v_min
        return ""
    return unit if unit in TO_MS or unit in TO_MV or _CURRENT_UNIT.fullmatch(unit) else ""


def is_time(label: str) -> bool:
    """Tell whether a label is that of a time axis."""
    unit = label_unit(label)
    named = bool(_TIME_NAME.search(label))
    return unit in TO_MS or (named and (not unit or bool(re.fullmatch(r".*s.*|h.*", unit))))


def is_voltage(name: str, unit: str) -> bool:
    """Tell whether a signal says it is a potential. The unit decides, since channels are often misnamed."""
    if unit:
        return unit in TO_MV
    return bool(_VOLTAGE_NAME.search(name)) and may_be_voltage(name, unit) and not is_time(name)


def may_be_voltage(name: str, unit: str) -> bool:
    """Tell whether nothing says that a signal is something else."""
    return unit in TO_MV if unit else not _CURRENT_NAME.search(name)


def stated_unit(source: str, in_file: str, option: str | None, argument: str, known: dict[str, float]) -> str:
    """Return the unit that the file or the option gives, which must agree, or an empty string."""
    given = standard_unit(option or "")
    if option is not None and given not in known:
        raise InputError(f"unknown {argument} {option!r}; choose from: {', '.join(known)}")
    if in_file and in_file not in known:
        raise InputError(f"{source} states the unit {in_file!r}; convert the values to {' or '.join(list(known)[:2])}")
    if in_file and given and in_file != given:
        raise InputError(f"{source} states {in_file} but {argument} says {given}; drop {argument} or correct the file")
    return in_file or given


def evident_time_unit(step: float) -> str:
    """Return the one unit in which `step` is a usual sampling interval, or an empty string."""
    return "s" if 0.99e-6 < step < 2.01e-4 else "ms" if 0.00499 < step < 0.501 else ""


def evident_voltage_unit(low: float, high: float) -> str:
    """Return the one unit in which values from `low` to `high` look like a cell's potential, or an empty string."""
    fitting = (unit for unit in ("mV", "V") if -150 < low * TO_MV[unit] < -20 and high * TO_MV[unit] < 80)
    return next(fitting, "")

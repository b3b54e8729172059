"""The NMODL that pnneuron ships: the files in mod/, and the ion forms that are derived from them."""

import re

from pnneuron.model.nmodl import declarations
from pnneuron.paths import sources

# The fingerprints of the files that each release added or changed. Projects' compiled copies must keep serving.
RELEASED = {
    "0.1.0": {
        "pn_alpha": "fc4f75ae8d97bb96",
        "pn_halfgap": "9b0575bc13e5b89f",
        "pn_hh_k": "233872d0e5965876",
        "pn_hh_na": "b9250597c979f88b",
        "pn_leak": "26a21c7ee8233daf",
        "pn_shifman_ca": "07acf80fd32ca592",
        "pn_shifman_k": "3e45bcce6ae43a96",
        "pn_shifman_na": "2bf92e12c8b4f0ac",
    },
    "0.2.0": {
        "pn_alpha_train": "c6aa4f8cfff253af",
        "pn_gap": "d0717afdba9cf954",
        "pn_halfgap": "901c2398b76228ba",
        "pn_hh_ik": "fdee1cac7ac30bb5",
        "pn_hh_ina": "5ee3b469d25b8592",
        "pn_hh_k": "8b7808c1dd9bd1ea",
        "pn_hh_na": "9e82d5ae9048232b",
        "pn_shifman_ica": "244d41646a1f4e8d",
        "pn_shifman_ik": "876fbb1befbcb037",
        "pn_shifman_ina": "6040523d1dcd9bd2",
        "pn_vclamp": "13ee43c462d5a432",
    },
}
_CARRIERS = ("pn_hh_na", "pn_hh_k", "pn_shifman_na", "pn_shifman_k", "pn_shifman_ca")


def mechanism_sources(*, coreneuron: bool = False) -> dict[str, str]:
    """Return the text of each of pnneuron's NMODL files, by file name. Each file compiles alone.

    Parameters
    ----------
    coreneuron : bool
        Leave out ``pn_halfgap``, whose POINTER ``nrnivmodl -coreneuron`` cannot build.
    """
    texts = {file.stem: file.read_text("utf-8") for file in sources("mod").glob("*.mod")}
    texts |= dict(ion_form(texts[name], name.rpartition("_")[2]) for name in _CARRIERS)
    kept = (name for name in sorted(texts) if not (coreneuron and declarations(texts[name]).listed["POINTER"]))
    return {f"{name}.mod": texts[name] for name in kept}


def ion_form(text: str, ion: str) -> tuple[str, str]:
    """Rewrite one of our channels as a current of `ion`, and return its name and text: pn_hh_k gives pn_hh_ik.

    Deriving it, where an INCLUDE might have served, states the kinetics once and leaves every file whole.
    """
    plain = declarations(text).name
    name = f"{plain.removesuffix(f'_{ion}')}_i{ion}"
    text = text.replace(
        "The reversal potential e is fixed: no ion is read or written.",
        f"It reads e{ion} and writes i{ion}. pnneuron derived this file from {plain}.mod.",
    )
    for pattern, replacement in (
        (rf"\bSUFFIX {plain}\b", f"SUFFIX {name}"),
        (r"( *)NONSPECIFIC_CURRENT i\b", rf"\1USEION {ion} READ e{ion} WRITE i{ion}\n\1RANGE i"),
        (r"(RANGE [^\n]*), e\b", r"\1"),
        (r"\n *e\b[^\n]*\(mV\)", ""),
        (r"( *)i \(mA/cm2\)", rf"\g<0>\n\1i{ion} (mA/cm2)\n\1e{ion} (mV)"),
        (r"( +)(i = [^\n]*)\(v - e\)", rf"\1\2(v - e{ion})\n\1i{ion} = i"),
    ):
        text, count = re.subn(pattern, replacement, text)
        assert count == 1, f"{plain} does not have the layout of the channels in mod/: {pattern}"
    return name, re.sub(r"CONDUCTANCE \w+", rf"\g<0> USEION {ion}", text)

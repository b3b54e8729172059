"""Which format a file is in. Its content decides, since extensions are often wrong."""

import re
import zipfile
from pathlib import Path

from pnneuron.encoding import decode
from pnneuron.errors import InputError
from pnneuron.extras import require
from pnneuron.io.text import PathLike, parsing, read_bytes

TEXT = "text"
XLSX = "an xlsx workbook"
NPY = "a NumPy array"
NPZ = "a NumPy archive"
MAT = "a MAT file"
MAT73 = "a v7.3 MAT file"
ABF = "an ABF file"
SOUND = "a sound file"
SPIKE2 = "a Spike2 file"
WINWCP = "a WinWCP file"
IGOR_WAVE = "an Igor wave"
IGOR_EXPERIMENT = "an Igor experiment"
NWB = "an NWB file"
NIX = "a NIX file"
GRAPHML = "GraphML"
VARIABLES = (NPZ, MAT, MAT73)  # the formats that hold named variables
_HDF5 = "an HDF5 file of unknown layout"
_ZIP = "a zip archive"

_SIGNATURES = {
    rb"ABF[ 2]": ABF,
    rb"\x93NUMPY": NPY,
    rb"MATLAB 7\.\d MAT": MAT73,
    rb"MATLAB 5\.0 MAT|.{124}(\x00\x01IM|\x01\x00MI)": MAT,
    rb"(RIF[FX]|RF64)....WAVE|riff\x2e\x91|fLaC\x00|FORM....AIF": SOUND,
    rb"..\(C\) CED": SPIKE2,
    rb"VER=(?=.*\nNBA=)(?=.*\nNBD=)": WINWCP,
    rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n": _HDF5,
    rb"PK\x03\x04": _ZIP,
    # Those below are only named.
    rb"VER=(?=.*\nNBH=)": "a WinEDR file",
    rb"S64.{0,8}\x00": "a 64-bit Spike2 file (smrx)",
    rb"CEDFILE": "a CED Signal file",
    rb"DAT[A12]\x00": "a HEKA PatchMaster file",
    rb"(AxGr|axgx)\x00": "an AxoGraph file",
    rb"TDSm.{0,8}\x00": "a LabVIEW TDMS file",
    rb"CFWB\x01": "a LabChart binary file",
    rb"\x02\x27\x91\xc6|\xac\x27\x91\xd6": "an Intan file",
    rb"0 {7}[^\n]{160}\d\d\.\d\d\.\d\d": "an EDF file",
    rb"ID3[\x02-\x04]|\xff[\xfb\xf3\xf2]|OggS\x00|....ftyp": "compressed sound or video",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code",
    rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ": "a compressed file",
    rb"RD[XA][23]\n": "an R data file",
    rb"PAR1\x15|ARROW1\x00": "a Parquet or Feather file",
    rb"%PDF-": "a PDF document",
}
_TEXT_SIGNATURES = {
    r"(?=<).*<(\w+:)?graphml": GRAPHML,
    r"(?=<).*<gexf": "GEXF",
    r"<(?=.*xgmml)": "XGMML",
    r"<[?!]|<\w+[^>]*>\s*<": "XML or HTML",
    r"(creator [^\n]*\s+)?(version [^\n]*\s+)?graph\s*\[": "GML",
    r"(/\*.*?\*/\s*)?(strict )?(di)?graph\b[^\n,;]*\s*\{": "a Graphviz file",
    r"(\*network[^\n]*\s+)?\*vertices": "a Pajek file",
    r"%%MatrixMarket": "a Matrix Market file",
    r"#[^\n]*\n# GMT ": "a NetworkX adjacency list",
    r"# Created by Octave": "an Octave text file",
    r"IGOR\s+(WAVES|X )": "an Igor text file",
    r"\{\s*\"|\[\s*[\[{]": "JSON",
}
# These have no signature, or may have lost it.
_EXTENSIONS = {
    ".mat": MAT,
    ".smr": SPIKE2,
    ".ibw": IGOR_WAVE,
    ".pxp": IGOR_EXPERIMENT,
    ".smrx": "a 64-bit Spike2 file (smrx)",
    ".adicht": "a LabChart document",
}
_TEXT_EXTENSIONS = {".graphml": GRAPHML, ".adjlist": "a NetworkX adjacency list", ".lgl": "an LGL file"}


def identify(path: PathLike) -> str:
    """Return the format's name as a message would give it, or `TEXT` for a file that shows no other."""
    start, suffix = read_bytes(path, first=20_000), Path(path).suffix.lower()
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, start, re.S):
            if kind == _HDF5:
                return _inside_hdf5(path)
            return _inside_zip(path) if kind == _ZIP else kind
    text = decode(start).lstrip()
    if "\0" in text:
        return _EXTENSIONS.get(suffix, "not a text file, nor of a binary format that is known here")
    for pattern, kind in _TEXT_SIGNATURES.items():
        if re.match(pattern, text, re.S | re.I):
            return kind
    return _TEXT_EXTENSIONS.get(suffix, TEXT)


def not_read(path: PathLike, kind: str, what: str, formats: str) -> InputError:
    """Build the error for a file whose format does not serve as `what`."""
    return InputError(f"{path} is {kind}; export it in a format that is read as {what}: {formats}")


def _inside_zip(path: PathLike) -> str:
    with parsing(path, _ZIP), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.endswith(".npy") for name in names):
        return NPZ
    if "[Content_Types].xml" in names:
        return XLSX
    return "an OpenDocument file" if "content.xml" in names else _ZIP


def _inside_hdf5(path: PathLike) -> str:
    h5py = require("h5py", "recordings")
    with parsing(path, "an HDF5 file"), h5py.File(path, "r") as file:
        if "nwb_version" in file.attrs:
            return NWB
        if "nwb_version" in file:
            return "an NWB file of version 1"
        if file.attrs.get("format") in ("nix", b"nix"):
            return NIX
        groups = (file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink))
        if any(isinstance(group, h5py.Group) and {"section_0", "section_00"} & set(group) for group in groups):
            return "an HDF5 file from Stimfit"
    return _HDF5

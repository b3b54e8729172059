"""The manifest: what a sweep folder holds, and whether a plan may add to it."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from pnneuron._version import __version__
from pnneuron.errors import InputError
from pnneuron.sweeps.plan import Count, Job, Plan
from pnneuron.sweeps.spec import Spec

FORMAT = "pnneuron-sweep"
FORMAT_VERSION = 1
MANIFEST = "manifest.json"
DRAFT = ".manifest.json.tmp"
_ABSENT = object()


@dataclass(frozen=True)
class Manifest:
    """What a sweep folder says about itself.

    Attributes
    ----------
    study, identity, only, source
        As in the `Plan`.
    spec, count
        The grid of the latest run, and its size.
    versions
        Those of the run that made the folder. Each file of records names its own.
    """

    study: str
    spec: Spec
    count: Count
    identity: Mapping[str, Any]
    versions: Mapping[str, str]
    only: tuple[Job, ...] | None = None
    source: Mapping[str, str] = field(default_factory=dict)


def read_manifest(folder: str | os.PathLike[str]) -> Manifest:
    """Read a sweep folder's manifest.

    Raises
    ------
    InputError
        If the folder is no sweep, or its format is newer than this pnneuron.
    """
    path = Path(folder).expanduser() / MANIFEST
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] != FORMAT:
            raise ValueError(stored["format"])
        if stored["format_version"] == FORMAT_VERSION:
            only = None if stored["only"] is None else tuple(Job(**job) for job in stored["only"])
            spec, count = Spec(**stored["spec"]), Count(**stored["count"])
            source = dict(stored.get("source", ()))
            return Manifest(stored["study"], spec, count, stored["identity"], stored["versions"], only, source)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} is not a sweep: it has no {MANIFEST}; give a sweep's --out") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check its permissions") from error
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged or not a sweep's; restore it, or use another folder") from error
    raise InputError(
        f"{folder} has sweep format version {stored['format_version']}, and pnneuron {__version__} "
        f"reads version {FORMAT_VERSION}; upgrade pnneuron"
    )


def manifest_of(plan: Plan, count: Count) -> Manifest:
    """Describe a plan as it will read back from JSON."""
    identity = json.loads(json.dumps(dict(plan.identity), allow_nan=False))
    only = None if plan.only is None else tuple(plan.only)
    versions = {"pnneuron": __version__, **plan.versions, **source_versions(plan.source)}
    return Manifest(plan.study, plan.spec, count, identity, versions, only, dict(plan.source))


def source_versions(source: Mapping[str, str]) -> dict[str, str]:
    """Return the digests that records keep, as they keep packages' versions: the code's, and each mod file's."""
    files = {name: digest for name, digest in source.items() if name.endswith(".mod")}
    code = json.dumps(sorted(source.items() - files.items()))
    return {"your function": hashlib.sha256(code.encode()).hexdigest()[:8], **files} if source else {}


def changed_source(old: Manifest, new: Manifest) -> list[str]:
    """Name the parts of a user's code that differ. A mod file that only one names is a value of an axis."""
    names = [x for x in {**new.source, **old.source} if not x.endswith(".mod") or x in {*old.source} & {*new.source}]
    return [name for name in names if old.source.get(name) != new.source.get(name)]


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Replace the manifest in one step, so that a reader or a kill never meets half of it."""
    stored = {"format": FORMAT, "format_version": FORMAT_VERSION, **asdict(manifest)}
    path = folder / f"{DRAFT}-{uuid.uuid4().hex[:8]}"  # Without locks, two shards may be here at once.
    with path.open("w", encoding="utf-8") as draft:
        draft.write(json.dumps(stored, indent=1, allow_nan=False) + "\n")
        draft.flush()
        os.fsync(draft.fileno())
    path.replace(folder / MANIFEST)


def check_same_model(folder: Path, old: Manifest, new: Manifest) -> None:
    """Refuse to mix results that do not belong together, naming what differs."""
    if "form" not in old.identity:  # Release 0.1.0 recorded only a model's numbers.
        new = replace(new, identity={name: value for name, value in new.identity.items() if name != "form"})
    # The first part that differs is the cause: another engine, say, changes the identity too.
    for before, after in zip(_fixed_parts(old), _fixed_parts(new), strict=True):
        if found := list(_differences(before, after, "")):
            listed = "; ".join(found[:3]) + (f"; and {len(found) - 3} more" if len(found) > 3 else "")
            raise InputError(f"{folder} holds a different sweep ({listed}); match it, or use a new folder")


def _fixed_parts(manifest: Manifest) -> list[Mapping[str, Any]]:
    spec = manifest.spec
    return [
        {"study": manifest.study},
        {"seed": spec.seed, **spec.settings, **{f"axis {name}": "present" for name in spec.axes}},
        # True equals 1 as a job's key, but gives another seed.
        {f"axis {name}": "true or false" for name, values in spec.axes.items() if isinstance(values[0], bool)},
        manifest.identity,
    ]


def _differences(old: Any, new: Any, name: str) -> Iterator[str]:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for key in {**old, **new}:
            path = f"{name}.{key}" if name else key
            yield from _differences(old.get(key, _ABSENT), new.get(key, _ABSENT), path)
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, (before, after) in enumerate(zip(old, new, strict=True)):
            yield from _differences(before, after, f"{name}[{index}]")
    elif old != new:
        yield f"{name} was {_shown(old)}, is now {_shown(new)}"


def _shown(value: object) -> str:
    text = "absent" if value is _ABSENT else "unset" if value is None else str(value)
    return text if len(text) <= 70 else f"{text[:67]}..."

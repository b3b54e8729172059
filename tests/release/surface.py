"""Print, as JSON, what programs may rely on in whichever pnneuron is imported: signatures and flags."""

import argparse
import dataclasses
import inspect
import json
import typing

import pnneuron as pn
from pnneuron.cli import build_parser


def signature(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    plain = (bool, int, float, str, tuple, type(None))
    return [
        {
            "name": p.name,
            "kind": p.kind.name,
            "required": p.default is p.empty and "VAR_" not in p.kind.name,
            "default": repr(p.default) if isinstance(p.default, plain) else "",
        }
        for p in parameters
    ]


def members(name, kind):
    found = {name: signature(kind)}
    if dataclasses.is_dataclass(kind):
        found |= {f"{name}.{field.name}": None for field in dataclasses.fields(kind)}
    for key, value in inspect.getmembers(kind):
        if not key.startswith("_") and not hasattr(Exception, key) and not hasattr(tuple, key):
            found[f"{name}.{key}"] = signature(value) if inspect.isroutine(value) else None
    return found


def signatures():
    found = {}
    for name in pn.__all__:
        value = getattr(pn, name)
        if inspect.isclass(value):
            found |= members(name, value)
        elif inspect.ismodule(value):
            found |= {f"{name}.{key}": None for key in vars(value) if key.isupper() and key[0] != "_"}
        elif callable(value):
            found[name] = signature(value)
            annotation = getattr(value, "__annotations__", {}).get("return")
            if isinstance(annotation, typing.TypeVar):
                annotation = pn.Network  # It gives the kind of model that it was given.
            for returned in typing.get_args(annotation) or [annotation]:
                if inspect.isclass(returned) and returned.__module__.startswith("pnneuron"):
                    found |= {key: x for key, x in members(f"{name}()", returned).items() if "." in key}
    return found


def flags(parser, path="pnneuron"):
    found, position = {}, 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                found |= flags(child, f"{path} {name}")
            continue
        position += not action.option_strings
        about = {"required": action.required, "nargs": action.nargs, "choices": action.choices and list(action.choices)}
        found |= {f"{path} {flag}": about for flag in action.option_strings or [f"<{position}>"]}
    return found


if __name__ == "__main__":
    print(json.dumps({"version": pn.__version__, "signatures": signatures(), "flags": flags(build_parser())}))

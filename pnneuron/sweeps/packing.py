"""Sending functions to workers, also those of a notebook or of a module that no worker could import."""

import io
import sys
from contextlib import ExitStack
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from pnneuron.errors import InputError
from pnneuron.sweeps.machine import is_installed


def pickled(*functions: object) -> bytes:
    """Pack functions with all that they use."""
    import cloudpickle

    buffer, registered = io.BytesIO(), ExitStack()

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: object) -> Any:
            # Notebooks begin with `from neuron import h`. It cannot be copied, but each worker has its own.
            neuron = sys.modules.get("neuron")
            if neuron is not None and value is vars(neuron).get("h"):
                return getattr, (neuron, "h")
            module = sys.modules.get(value.__module__) if isinstance(value, FunctionType | type) else None
            if module and module.__name__ not in cloudpickle.list_registry_pickle_by_value() and _is_stray(module):
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
            return super().reducer_override(value)

    try:
        with registered:
            Pickler(buffer).dump(functions)
    except Exception as error:
        raise InputError(
            f"the function cannot be sent to the workers ({error}); it uses something made outside it that cannot be "
            "copied, such as a NEURON object or an open file, so make that inside the function"
        ) from error
    return buffer.getvalue()


def own_paths() -> tuple[str, ...]:
    """Return the folders of the user's own modules, which a cluster's workers do not have on their path."""
    paths = (Path(entry).absolute() for entry in sys.path)
    return tuple(str(path) for path in paths if not is_installed(path))


def _is_stray(module: ModuleType) -> bool:
    """Tell whether a user's module was loaded from its file by a name that would not find it again."""
    file, parts = getattr(module, "__file__", None), module.__name__.split(".")
    if not file or parts[0] in ("__main__", "pnneuron") or is_installed(Path(file)):
        return False
    spec: Any = None
    for depth in range(len(parts)):
        name, path = ".".join(parts[: depth + 1]), spec and (spec.submodule_search_locations or [])
        spec = next(filter(None, (finder.find_spec(name, path) for finder in sys.meta_path)), None)
        if spec is None:
            return True
    return bool(spec.origin != file)

"""A user's function as a study."""

import reprlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

from pnneuron.errors import InputError, warn
from pnneuron.io.text import PathLike
from pnneuron.reports.results import StudyResult
from pnneuron.sweeps.function import FileFunction, call, takes_seed
from pnneuron.sweeps.outcomes import general_findings, numeric_outcomes, recognised
from pnneuron.sweeps.released_source import released_digests
from pnneuron.sweeps.runner import call_study
from pnneuron.sweeps.source import digests
from pnneuron.sweeps.spec import Spec, inferred_types, read_spec, resolve_spec
from pnneuron.sweeps.study import Results, Study


def function_study(function: Callable[..., Any], document: Mapping[str, Any]) -> Study:
    """Describe the sweep of a function over the axes and settings of a spec."""
    axes, settings = inferred_types(document)
    if both := axes.keys() & settings.keys():
        raise InputError(f"{min(both)!r} is both an axis and a setting; keep one")
    seeded = takes_seed(function, [*axes, *settings])
    given = resolve_spec(Spec({}), document, axis_names=axes, setting_names=settings)

    def check(spec: Spec) -> Spec:
        if spec.replicates > 1 and not seeded:
            warn("seed", "The function takes no seed, so replicates are copies or cannot be repeated; give it one.")
        return spec

    def findings(results: Results) -> StudyResult:
        done, names = results.done, list(axes)
        return general_findings(results.table, names, recognised(done, numeric_outcomes(done, names), names))

    name = getattr(getattr(function, "__wrapped__", function), "__name__", "a function")
    return Study(
        name="own sweep",
        title=f"A sweep of {name}",
        axes=axes,
        job=partial(call, function, seeded),
        findings=findings,
        settings=settings,
        check=check,
        source=digests(function, [given.axes, given.settings]),
        released_source=partial(released_digests, function, [given.axes, given.settings]),
    )


def run_sweep(
    function: Callable[..., Mapping[str, Any]],
    axes: Mapping[str, Any],
    out: PathLike,
    *,
    replicates: int = 1,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Run a function for every combination of the axes, save each job as it ends, and return the results.

    The same call resumes a sweep that was stopped, and with more values or replicates runs only the new jobs.

    Parameters
    ----------
    function : callable
        Called in a worker process with ``seed``, each axis and each setting by name. It returns a dict of numbers,
        booleans or text; None marks an undefined value, and a NaN fails the job. It may be defined in a notebook.
    axes : mapping
        For each name, a list of numbers, strings or booleans, one value, or a range such as
        ``{"start": 1, "stop": 8, "steps": 4, "scale": "geometric"}``.
    out : path
        The folder for the records, ``results.csv``, ``glm.csv`` and ``report.html``.
    replicates : int
        Jobs for each combination, each with its own seed.
    seed : int
        The base seed, from which those are derived.
    settings : mapping, optional
        Numbers, strings or booleans that every job gets.
    **options
        ``allow_changed=True`` goes on in a folder although the function has changed. Also ``workers``, ``timeout``,
        ``retry_failed``, ``shard=(i, n)``, ``scheduler``, ``mpi``, ``executor``, ``progress`` and ``figure_format``.

    Returns
    -------
    DataFrame
        A row per job: the axes, ``replicate``, ``seed``, ``status``, the results and, for a failed job, a ``reason``.

    Raises
    ------
    InputError
        If the folder holds another sweep, or the function or something of yours that it uses has changed.

    Examples
    --------
    >>> def job(seed, g):
    ...     return {"twice": 2 * g}
    >>> table = run_sweep(job, {"g": [1, 2, 4]}, "out/mine", replicates=5)  # doctest: +SKIP
    """
    if FileFunction.loading:
        raise InputError('the file starts a sweep itself; put that under `if __name__ == "__main__":`')
    for what, given in (("axes", axes), ("settings", settings or {})):
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise InputError(f'{what} must map names to values, as in {{"g": [1, 2, 4]}}, not {reprlib.repr(given)}')
    if taken := {"axes", "version", "replicates", "seed"} & set(settings or ()):
        raise InputError(f"a spec has its own use for {min(taken)!r}; give the setting another name")
    # A generator can be read only once.
    listed = {name: list(values) if isinstance(values, Iterator) else values for name, values in axes.items()}
    document = read_spec({**(settings or {}), "axes": listed})
    counts = {"replicates": replicates, "seed": seed}
    return call_study(function_study(function, document), document, out, None, counts, **options).tables["results"]

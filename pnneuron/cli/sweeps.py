"""The command of any study's sweep, and those for anyone's jobs: ``sweep``, ``fit``, ``stats`` and ``status``."""

import pkgutil
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from pnneuron.cli import options
from pnneuron.cli.options import Commands, Summary
from pnneuron.errors import InputError

if TYPE_CHECKING:
    from pnneuron.sweeps.jobs import RunOptions
    from pnneuron.sweeps.study import Study

# Where each study is, by its name in a manifest.
_STUDIES = {
    "ilies": "pnneuron.studies.ilies.grid:GRID",
    "lucas": "pnneuron.studies.lucas.sweep:CHIRPS",
    "williams": "pnneuron.studies.williams.sweep:SYNCHRONIZATION",
    "precision": "pnneuron.studies.precision.sweep:PRECISION",
}


def add_study(
    commands: Commands,
    name: str,
    about: str,
    example: str,
    study: str,
    axes: Mapping[str, str],
    *,
    mesh: bool = False,
    audit: str | None = None,
    presets: tuple[str, ...] = ("quick", "paper"),
) -> ArgumentParser:
    """Add the command of a `study` that `_STUDIES` names, which is imported only when it runs.

    `axes` holds the help of each axis that has a flag, and `audit` that of ``--audit``. A flag that the caller adds
    overrides the study's setting of the same name, so its default must be None.
    """
    parser = options.command(commands, name, about, example, partial(_study, _STUDIES[study], tuple(axes)))
    parser.add_argument("spec", nargs="?", metavar="SPEC.toml", help="axes and settings; flags override it")
    parser.add_argument("--preset", choices=presets, help="quick, unless a spec or an axis is given")
    for axis, text in axes.items():
        parser.add_argument(f"--{axis.replace('_', '-')}", dest=axis, metavar="A,B,...", help=text)
    if audit:
        parser.add_argument("--audit", type=int, default=0, metavar="N", help=audit)
    options.add_solver(parser, mesh=mesh)
    _add_jobs(parser)
    return parser


def add_commands(commands: Commands) -> None:
    """Add the commands."""
    about = "run your own function over a grid, with GLMs and a report"
    parser = options.command(commands, "sweep", about, "pnneuron sweep jobs.py:job spec.toml --out out/mine", _function)
    parser.add_argument("function", metavar="FILE.py:FUNCTION", help="takes seed and the axes; returns a dict")
    parser.add_argument("spec", metavar="SPEC.toml", help="[axes], and above it settings that every job gets")
    parser.add_argument("--allow-changed", action="store_true", help="go on although the function has changed")
    _add_jobs(parser)

    about = "fit any model to any data, with intervals and a report"
    parser = options.command(commands, "fit", about, "pnneuron fit mine.py:PROBLEM --restarts 8 --out out/fit", _fit)
    about = "a dict of the arguments of pnneuron.fit, or a function that returns one; flags override it"
    parser.add_argument("problem", metavar="FILE.py:PROBLEM", help=about)
    about = "the same command resumes it, or with more evaluations or restarts goes further"
    parser.add_argument("--out", required=True, metavar="DIR", help=about)
    parser.add_argument("--seed", type=int, metavar="S", help="default: 0")
    parser.add_argument("--evaluations", type=int, metavar="N", help="in each restart; default: 450 a parameter")
    parser.add_argument("--restarts", type=int, metavar="N", help="each is a job; default: 1")
    parser.add_argument("--allow-changed", action="store_true", help="go on although the problem's code has changed")
    _add_runner(parser)
    parser.set_defaults(figure_format=None)  # Or the default would override the problem's own.

    about = "the GLMs and the report of a grid, or of any table"
    example = "pnneuron stats out/mine/results.csv --predictors g,sd --outcomes cv --out out/stats"
    parser = options.command(commands, "stats", about, example, _stats)
    parser.add_argument("results", metavar="RESULTS.csv")
    for flag, default in (("--predictors", "the sweep's axes"), ("--outcomes", "all other numbers and booleans")):
        parser.add_argument(flag, nargs="+", action="extend", metavar="A,B,...", help=f"columns; default: {default}")
    options.add_out(parser)

    parser = options.command(commands, "status", "how far a sweep has come", "pnneuron status out/grid", _status)
    parser.add_argument("folder", metavar="DIR")


def _add_jobs(parser: ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", help="the sweep's folder; the same command resumes it")
    parser.add_argument("--replicates", type=int, metavar="N", help="jobs for each combination")
    parser.add_argument("--seed", type=int, metavar="S", help="the base seed; default: 0")
    about = "count the jobs and, for a study, estimate the time"
    _add_runner(parser).add_argument("--dry-run", action="store_true", help=about)


def _add_runner(parser: ArgumentParser) -> Any:
    """Add the group of flags that say where and how jobs run, and return it."""
    parser.set_defaults(fails_with_jobs=True, dry_run=False)
    options.add_figure_format(parser)
    jobs = parser.add_argument_group("jobs")
    jobs.add_argument("--workers", type=int, metavar="N", help="default: all the cores allowed")
    jobs.add_argument("--timeout", type=float, metavar="S", help="fail a job that takes longer, compiling aside")
    jobs.add_argument("--retry-failed", action="store_true", help="run failed jobs again")
    jobs.add_argument("--shard", metavar="I/N", help="run share I of N, counted from 1, and write no report")
    jobs.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster")
    jobs.add_argument("--mpi", action="store_true", help="run under: mpiexec -n N python -m mpi4py.futures -m ...")
    return jobs


def _run_options(args: Namespace) -> "RunOptions":
    from pnneuron.sweeps.jobs import RunOptions, parse_shard

    if not args.out and not args.dry_run:
        raise InputError("the following arguments are required: --out")
    names = ("workers", "timeout", "retry_failed", "scheduler", "mpi", "allow_changed")
    return RunOptions(shard=None if args.shard is None else parse_shard(args.shard), **options.given(args, names))


def _study(location: str, axes: tuple[str, ...], args: Namespace) -> Summary:
    from pnneuron.sweeps.spec import parse_values

    run, flags = _run_options(args), {name: parse_values(text) for name, text in options.given(args, axes).items()}
    study = pkgutil.resolve_name(location)
    return _run(study, args.spec, args.preset, flags | options.given(args, study.settings), run, args)


def _function(args: Namespace) -> Summary:
    from pnneuron.sweeps.function import FileFunction
    from pnneuron.sweeps.spec import read_spec

    run, document = _run_options(args), read_spec(args.spec)
    function = FileFunction.named(args.function)
    from pnneuron.sweeps.own import function_study

    return _run(function_study(function, document), document, None, {}, run, args)


def _fit(args: Namespace) -> Summary:
    from pnneuron.fitting.run import fit, problem_from

    run = {name: value for name, value in vars(_run_options(args)).items() if value}
    flags = options.given(args, ("out", "seed", "evaluations", "restarts", "figure_format"))
    return fit(**problem_from(args.problem) | flags | run).summary


def _run(
    study: "Study", source: Any, preset: str | None, flags: Summary, run: "RunOptions", args: Namespace
) -> Summary:
    spec = study.spec(source, preset, flags | options.given(args, ("replicates", "seed")))
    from pnneuron.sweeps.runner import dry_run, run_study

    if args.dry_run:
        return dry_run(study, spec, run)
    return run_study(study, spec, args.out, run, getattr(args, "audit", 0), args.figure_format).summary


def _stats(args: Namespace) -> Summary:
    folder = options.folder(args)
    predictors, outcomes = (
        [name.strip() for text in texts or () for name in text.split(",") if name.strip()]
        for texts in (args.predictors, args.outcomes)
    )
    from pnneuron.io.tables import MissingColumnError
    from pnneuron.studies.ilies.tables import read_results
    from pnneuron.sweeps.stats import is_other_sweep, report_again, report_any, sweep_of

    path, manifest = args.results, sweep_of(args.results)
    name = manifest.study if manifest else "" if is_other_sweep(path, ("npp", "npr")) else "ilies"
    study: Any = pkgutil.resolve_name(_STUDIES[name]) if name in _STUDIES else None
    if predictors or outcomes or name != "ilies":
        return report_any(path, folder, predictors, outcomes, study.outcomes if manifest and study else {}).summary
    try:
        table = read_results(path)
    except MissingColumnError as error:
        raise InputError(f"{error}, or for a table other than a grid's give --predictors and --outcomes") from None
    return report_again(study, path, table, folder).summary


def _status(args: Namespace) -> Summary:
    from pnneuron.sweeps.store import sweep_status

    return sweep_status(args.folder)

"""Options that several commands share, and what they turn into."""

import argparse
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NoReturn

from pnneuron.errors import InputError

if TYPE_CHECKING:
    from pnneuron.engines import Solver
    from pnneuron.io.output import OutputFolder

Summary = dict[str, Any]
Commands = Any
Rewrite = Callable[[list[str]], list[str]]
GRID_AXES = {
    "np": "pacemaker cells",
    "nr": "relay cells",
    "npp": "junctions to pacemakers, per pacemaker",
    "npr": "junctions to relays, per pacemaker",
}
_SOLVER_FLAGS = ("engine", "segment_length", "dt", "atol")
# Python's arguments whose flags have another name.
_OTHER_NAMES = {"n_pacemaker": "np", "n_relay": "nr", "k_pp": "npp", "k_pr": "npr"}


class Parser(ArgumentParser):
    """A parser whose errors are one line. It takes no abbreviations, which a later flag would break."""

    def __init__(self, rewrite: Rewrite = list, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)
        self._rewrite = rewrite

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        return super().parse_known_args(None if args is None else self._rewrite(list(args)), namespace)

    def flags(self) -> dict[str, str]:
        """Return each flag by the name of the Python argument that it stands for."""
        flags = {action.dest: action.option_strings[0] for action in self._actions if action.option_strings}
        return flags | {argument: flags[name] for argument, name in _OTHER_NAMES.items() if name in flags}

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


def group(
    commands: Commands, name: str, about: str, example: str, metavar: str = "COMMAND", rewrite: Rewrite = list
) -> Commands:
    """Add a command that has commands of its own, and return those. `rewrite` sees the words after its name."""
    parser = commands.add_parser(name, help=about, description=about, epilog=f"example:\n  {example}", rewrite=rewrite)
    return parser.add_subparsers(metavar=metavar, required=True)


def command(
    commands: Commands, name: str, about: str, example: str, handler: Callable[[Namespace], Summary]
) -> ArgumentParser:
    """Add a command, with its example and ``--json``."""
    parser: ArgumentParser = commands.add_parser(name, help=about, description=about, epilog=f"example:\n  {example}")
    parser.add_argument("--json", action="store_true", help="print the summary as one JSON object")
    parser.set_defaults(handler=handler, parser=parser, fails_with_jobs=False)
    return parser


def add_out(parser: ArgumentParser, flag: str = "--out", *, draws: bool = True) -> None:
    """Add the folder that a command writes once."""
    parser.add_argument(flag, dest="out", required=True, metavar="DIR", help="a new or empty folder")
    parser.add_argument("--overwrite", action="store_true", help="replace files in a folder that is not empty")
    if draws:
        add_figure_format(parser)


def add_figure_format(parser: ArgumentParser) -> None:
    """Add ``--figure-format``."""
    about = "default: png; the text in the others can be edited"
    parser.add_argument("--figure-format", choices=("png", "pdf", "svg"), default="png", help=about)


def folder(args: Namespace) -> "OutputFolder":
    """Check the output folder, before any work is done."""
    from pnneuron.io.output import OutputFolder

    return OutputFolder(args.out, overwrite=args.overwrite, **given(args, ["figure_format"]))


def add_solver(parser: ArgumentParser, *, mesh: bool = True, engine: str = "neuron") -> None:
    """Add the engine and its numerical settings."""
    options = parser.add_argument_group("engine")
    # Left as None, the usual engine does not override a sweep's spec.
    default = None if engine == "neuron" else engine
    options.add_argument("--engine", choices=("neuron", "fast"), default=default, help=f"default: {engine}")
    if mesh:
        options.add_argument(
            "--segment-length",
            type=float,
            metavar="UM",
            help="default: 1 on NEURON; the fast engine's own mesh",
        )
    options.add_argument("--dt", type=float, metavar="MS", help="a fixed step; default: CVode, or 0.005 if fast")
    options.add_argument(
        "--atol", type=float, help="CVode's absolute tolerance; default: 1e-4, or 1e-6 to settle a single cell"
    )


def given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return those of the named options that were given."""
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def solver(args: Namespace) -> "Solver":
    """Return the solver that the options describe."""
    from pnneuron.engines import Solver

    return Solver(**given(args, _SOLVER_FLAGS))


def add_set(parser: ArgumentParser, example: str) -> None:
    """Add ``--set``."""
    about = f"such as {example}; repeatable; 'pnneuron parameters' lists the names"
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help=about)


def settings(args: Namespace, flag: str = "set") -> dict[str, float]:
    """Return the numbers that ``--set``, or another such flag, gives by name."""
    values = {}
    for item in getattr(args, flag):
        name, _, text = (part.strip() for part in item.partition("="))
        if name in values:
            raise InputError(f"--{flag} gives {name} twice; keep one")
        try:
            values[name] = float(text)
        except ValueError:
            raise InputError(f"--{flag} takes NAME=NUMBER, not {item!r}") from None
    return values

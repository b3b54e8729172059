"""``cell bifurcation``, ``cell block``, ``cell fit`` and ``cell washout``."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from pnneuron.cli import options
from pnneuron.cli.options import Commands, Summary

if TYPE_CHECKING:
    from pnneuron.model import Cell

READING = ("channel", "sweep", "rate", "time_unit", "scale")


def add_cell(parser: ArgumentParser) -> None:
    """Add the choice of a cell."""
    parser.add_argument("--fit", default="i", help="i, ii, iii, iv, or a saved cell.json; default: i")
    options.add_set(parser, "g_ca=0 (mS/cm²) or e_na=10 (mV)")


def chosen(args: Namespace) -> "Cell":
    """Return the cell that the options describe."""
    from pnneuron.studies.shifman.cell import shifman_cell

    return shifman_cell(args.fit, options.settings(args))


def add_commands(commands: Commands) -> None:
    """Add the commands."""
    example = "pnneuron cell bifurcation --fit i --parameter e_na --out out/hopf"
    commands = options.group(commands, "cell", "the single-cell study of Shifman et al.", example)
    parser = options.command(commands, "bifurcation", "equilibria, Hopf points and rhythms", example, _bifurcation)
    parser.add_argument("--parameter", default="e_na", metavar="NAME", help="default: e_na")
    parser.add_argument("--range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="default: around its value")
    parser.add_argument("--steps", type=int, default=41, metavar="N", help="values at which to simulate; default: 41")
    example = "pnneuron cell block --fit i --out out/block"
    for each in (
        parser,
        options.command(commands, "block", "the spike under Na and K block", example, _block),
    ):
        add_cell(each)
        each.add_argument("--temperature", type=float, default=27.0, metavar="C", help="default: 27")
        options.add_solver(each)
        options.add_out(each)
    _add_fit(commands)
    _add_washout(commands)


def add_reading(parser: ArgumentParser, *, sweep: bool = True) -> None:
    """Add the options of `read_recording` that every command on recordings has."""
    reading = parser.add_argument_group("reading")
    reading.add_argument("--channel", metavar="N", help="counted from 0, or its name")
    if sweep:
        reading.add_argument("--sweep", type=int, metavar="N", help="counted from 0")
    reading.add_argument("--rate", type=float, metavar="HZ", help="samples per second, if the file does not say")
    reading.add_argument("--time-unit", metavar="UNIT", help="s, ms or us, if the file does not say")
    reading.add_argument("--scale", type=float, metavar="MV", help="mV in one unit of the file, whatever its label")


def _add_washout(commands: Commands) -> None:
    example = "pnneuron cell washout sweeps --rate 100000 --interval 20 --out out/w"
    parser = options.command(commands, "washout", "frequency over a wash-out", example, _washout)
    parser.add_argument("folder", metavar="FOLDER", help="sweeps, in the order of their files' names; or one file")
    parser.add_argument("--interval", type=float, required=True, metavar="S", help="seconds between sweeps")
    parser.add_argument("--mains", type=int, choices=(50, 60), default=60, help="Hz; default: 60")
    about = "leave out sweeps, counted from 1, or files: 3,7-9 or s4.abf"
    parser.add_argument("--exclude", action="extend", nargs="+", metavar="SWEEPS", help=about)
    parser.add_argument("--as-sweeps", action="store_true", help="columns such as v1, v2 are sweeps, not channels")
    add_reading(parser, sweep=False)
    options.add_out(parser)


def _add_fit(commands: Commands) -> None:
    example = "pnneuron cell fit recording.csv --seed 1 --out out/fit"
    parser = options.command(commands, "fit", "fit the cell's 44 parameters to a recording", example, _fit)
    parser.add_argument(
        "recording", metavar="RECORDING", help="text, xlsx, ABF, NWB, NIX, Spike2, WinWCP, Igor, WAV, MAT or NumPy"
    )
    parser.add_argument("--offset", type=float, metavar="MV", help="added to the recording")
    parser.add_argument("--average", action="store_true", help="align all sweeps at a peak and average them")
    parser.add_argument("--voltage-unit", metavar="UNIT", help="V or mV, if the file does not say")
    parser.add_argument("--bounds", metavar="FILE", help="a table of parameter, lower, upper; default: the paper's")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    parser.add_argument("--evaluations", type=int, metavar="N", help="cells to try in each fit; default: 160000")
    parser.add_argument("--restarts", type=int, default=1, metavar="N", help="fit N times, and report the spread")
    parser.add_argument("--workers", type=int, metavar="N", help="default: all the cores allowed")
    parser.add_argument("--engine", choices=("fast",), help="the search is always fast, and its check on NEURON")
    add_reading(parser)
    options.add_out(parser)


def _bifurcation(args: Namespace) -> Summary:
    folder, solver, cell = options.folder(args), options.solver(args), chosen(args)
    from pnneuron.studies.bifurcation import bifurcation

    settings = {"steps": args.steps, "temperature": args.temperature, "engine": solver, "progress": True}
    return bifurcation(cell, args.parameter, *args.range or (), **settings).save(folder)


def _block(args: Namespace) -> Summary:
    folder, solver, cell = options.folder(args), options.solver(args), chosen(args)
    from pnneuron.studies.shifman.run import run_block

    return run_block(cell, solver, temperature=args.temperature, progress=True).save(folder)


def _fit(args: Namespace) -> Summary:
    folder = options.folder(args)
    from pnneuron.io.recordings import read_recording

    reading = options.given(args, (*READING, "average", "voltage_unit"))
    recording = read_recording(args.recording, **reading)
    from pnneuron.studies.shifman.fit import run_fit

    search = options.given(args, ("offset", "bounds", "seed", "evaluations", "restarts", "workers"))
    return run_fit(recording, folder, **search)


def _washout(args: Namespace) -> Summary:
    folder = options.folder(args)
    from pnneuron.studies.shifman.washout import run_washout

    given = options.given(args, (*READING, "mains", "exclude", "as_sweeps"))
    return run_washout(args.folder, args.interval, progress=True, **given).save(folder)

"""``pnneuron precision run``, ``sweep`` and ``measure``."""

from argparse import ArgumentParser, Namespace

from pnneuron.cli import cell, models, options, sweeps
from pnneuron.cli.options import Commands, Summary, add_current_shape, add_noise, unitary

_RUN_FLAGS = ("current_noise", "noise_tau", "noise_shared", "cycles", "duration", "settle", "noise_seed")
_AXES = {
    **options.GRID_AXES,
    "coupling": "a factor on every junction's conductance; default: 1",
    "heterogeneity": "the SD of each cell's K conductance, as a fraction; default: 0",
    "channel_noise": "the conductance of a single channel, pS; default: 20, or 0 if only --current-noise is given",
    "current_noise": "the SD of a current into each cell, nA; default: 0",
    "cells": "ilies, lucas or shifman, each with its own junction; default: ilies",
}


def add_commands(commands: Commands) -> None:
    """Add the commands."""
    about, example = "the precision of the clock", "pnneuron precision run ilies --channel-noise 20 --out out/p"
    group = options.group(commands, "precision", about, example)
    about, example = "run one model with noise", "--channel-noise 20 --cycles 1000 --out out/p"
    for parser in models.add_models(group, "run", about, _run, example, engine="fast"):
        # The small network that other commands show does not lock.
        parser.epilog = str(parser.epilog).replace("--np 10 --nr 5 --npp 3 --npr 3 ", "")
        _add_run(parser)
    _add_sweep(group)
    _add_measure(group)


def _add_run(parser: ArgumentParser) -> None:
    noise = add_noise(parser, "noise")
    noise.add_argument("--noise-seed", type=int, metavar="S", help="default: --seed, or a saved network's own")
    noise.add_argument("--cycles", type=int, metavar="N", help="to measure; default: 4000, unless --duration is given")
    about = "left out at the start; default: the model's own duration, kept between 50 and 400"
    noise.add_argument("--settle", type=float, metavar="MS", help=about)
    options.add_out(parser)


def _run(args: Namespace) -> Summary:
    folder, solver, channels = options.folder(args), options.solver(args), unitary(args.channel_noise)
    from pnneuron.studies.precision.run import run_precision

    given = options.given(args, _RUN_FLAGS)
    args.duration = None  # The model keeps its own, which says how long it needs to settle.
    result = run_precision(models.network(args), solver, channel_noise=channels, progress=True, **given)
    result.summary.update(args.taken)
    return result.save(folder)


def _add_sweep(commands: Commands) -> None:
    about = "precision over size, density, coupling, heterogeneity and noise"
    study = "pnneuron.studies.precision.sweep:PRECISION"
    example = "pnneuron precision sweep --np 20,40,80 --channel-noise 5,20 --replicates 2 --out out/precision"
    audit = "rerun the first cycles of N jobs on NEURON"
    parser = sweeps.add_study(commands, "sweep", about, example, study, _AXES, audit=audit, presets=("quick", "full"))
    about = "vary these axes, or products of them, in turn, the others staying at their defaults: np*nr,coupling"
    parser.add_argument("--series", metavar="A*B,C", help=about)
    parser.add_argument("--cycles", type=int, metavar="N", help="to measure in each network; default: 1000")
    parser.add_argument("--varied", metavar="NAME", help="what heterogeneity varies; default: k.g_max")
    add_current_shape(parser)


def _add_measure(commands: Commands) -> None:
    example = "pnneuron precision measure fish.wav --out out/fish"
    parser = options.command(commands, "measure", "measure a recorded discharge or cell", example, _measure)
    parser.add_argument("file", metavar="FILE", help="a WAV file or any other recording; its sweeps are pooled")
    parser.add_argument("--events", action="store_true", help="FILE lists the time of each cycle")
    parser.add_argument("--frequency", type=float, metavar="HZ", help="the rhythm to measure; default: the strongest")
    cell.add_reading(parser)
    options.add_out(parser)


def _measure(args: Namespace) -> Summary:
    folder = options.folder(args)
    from pnneuron.studies.precision.measure import measure_precision

    given = options.given(args, ("events", "frequency", "channel", "sweep", "rate", "time_unit", "scale"))
    return measure_precision(args.file, progress=True, **given).save(folder)

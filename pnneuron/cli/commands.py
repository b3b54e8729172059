"""The commands that run one model, and those of each study."""

import statistics
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import TYPE_CHECKING, Any

from pnneuron.cli import models, options, sweeps
from pnneuron.cli.options import Commands, Summary
from pnneuron.errors import InputError, warnings_so_far

if TYPE_CHECKING:
    from pnneuron.model import Junction, Site

_READING = ("channel", "sweep", "rate", "time_unit", "scale")
_PRECISION_FLAGS = ("current_noise", "noise_tau", "noise_shared", "cycles", "duration", "settle", "noise_seed")
_PRECISION_AXES = {
    **options.GRID_AXES,
    "coupling": "a factor on every junction's conductance; default: 1",
    "heterogeneity": "the SD of each cell's K conductance, as a fraction; default: 0",
    "channel_noise": "the conductance of a single channel, pS; default: 20, or 0 if only --current-noise is given",
    "current_noise": "the SD of a current into each cell, nA; default: 0",
    "cells": "ilies, lucas or shifman, each with its own junction; default: ilies",
}


def add_commands(commands: Commands) -> None:
    """Add every command, in the order of ``--help``."""
    _add_simulate(commands)
    _add_grid(commands)
    sweeps.add_commands(commands)
    _add_cell(commands)
    _add_chirp(commands)
    _add_sync(commands)
    _add_precision(commands)
    _add_phase(commands)
    _add_assay(commands)


def _add_simulate(commands: Commands) -> None:
    """Add ``simulate``, ``export``, ``parameters`` and ``mechanisms``."""
    for parser in models.add_models(commands, "simulate", "run one model", _simulate, "--out out/simulate"):
        options.add_out(parser)
    about = "write a model as hoc and NMODL, to run without Python"
    for parser in models.add_models(commands, "export", about, _export, "--out out/export"):
        options.add_out(parser, draws=False)
    about = "list a model's parameters, by the names that --set and --vary take"
    models.add_models(commands, "parameters", about, _parameters, "", engine=None)
    about, example = "copy the NMODL sources", "pnneuron mechanisms --copy out/mod"
    parser = options.command(commands, "mechanisms", about, example, _mechanisms)
    about = "leave out pn_halfgap, which nrnivmodl -coreneuron cannot build"
    parser.add_argument("--coreneuron", action="store_true", help=about)
    options.add_out(parser, "--copy", draws=False)


def _simulate(args: Namespace) -> Summary:
    folder, solver, network = options.folder(args), options.solver(args), models.network(args)
    if args.model == "shifman":
        from pnneuron.studies.shifman.run import run_cell

        return run_cell(network, solver).save(folder)
    from pnneuron.studies.simulate import run_network

    result = run_network(network, solver, args.seed)
    result.summary.update(args.taken)
    return result.save(folder)


def _export(args: Namespace) -> Summary:
    folder, solver = options.folder(args), options.solver(args)
    if solver.engine != "neuron":
        raise InputError("an exported model runs on NEURON; leave out --engine")
    network = models.network(args)
    from pnneuron.studies.export import export_hoc

    settings = options.given(args, ("segment_length", "dt", "atol"))
    files = [
        path.relative_to(folder.path).as_posix()
        for path in export_hoc(network, args.out, overwrite=args.overwrite, **settings)
    ]
    summary = {"cells": len(network), "junctions": len(network.edges), **args.taken}
    return summary | {"folder": args.out, "files": files, "warnings": warnings_so_far()}


def _parameters(args: Namespace) -> Summary:
    from pnneuron.model.parameters import parameter_table

    table = parameter_table(models.network(args)).set_index("name")
    rows = {name: row.dropna().to_dict() for name, row in table.iterrows()}
    return rows if args.json else {name: _parameter_in_words(**row) for name, row in rows.items()}


def _parameter_in_words(value: float, unit: str, lowest: float, highest: float, **paper: Any) -> str:
    text = f"{value:.6g} {unit}"
    if lowest != highest:
        text += f", from {lowest:.4g} to {highest:.4g}"
    if paper:
        text += "  ({paper_name} = {paper_value:.6g} {paper_unit})".format(**paper)
    return text


def _mechanisms(args: Namespace) -> Summary:
    from pnneuron.engines.neuron.compiling.shipped import mechanism_sources

    folder, files = options.folder(args), mechanism_sources(coreneuron=args.coreneuron)
    return {"folder": args.out, "files": [folder.write_text(name, text).name for name, text in files.items()]}


def _add_grid(commands: Commands) -> None:
    """Add ``grid``."""
    about = "the size and density grid of Ilieş and Zupanc, with its GLMs and report"
    example = "python -m pnneuron.grid --np 10,20,40 --nr 5,10 --npp 3 --npr 1,3,5 --engine fast --out out/grid"
    audit = "rerun N jobs on NEURON at 1 µm"
    parser = sweeps.add_study(commands, "grid", about, example, "ilies", options.GRID_AXES, mesh=True, audit=audit)
    parser.add_argument("--duration", type=float, metavar="MS", help="default: 100 periods of the slower cell")


def _add_cell(commands: Commands) -> None:
    """Add ``cell bifurcation``, ``block``, ``fit`` and ``washout``."""
    example = "pnneuron cell bifurcation --fit i --parameter e_na --out out/hopf"
    commands = options.group(commands, "cell", "the single-cell study of Shifman et al.", example)
    parser = options.command(commands, "bifurcation", "equilibria, Hopf points and rhythms", example, _bifurcation)
    parser.add_argument("--parameter", default="e_na", metavar="NAME", help="default: e_na")
    parser.add_argument("--range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="default: around its value")
    parser.add_argument("--steps", type=int, default=41, metavar="N", help="values at which to simulate; default: 41")
    example = "pnneuron cell block --fit i --out out/block"
    block = options.command(commands, "block", "the spike under Na and K block", example, _block)
    for each in (parser, block):
        models.add_cell(each)
        each.add_argument("--temperature", type=float, default=27.0, metavar="C", help="default: 27")
        options.add_solver(each)
        options.add_out(each)
    _add_fit(commands)
    _add_washout(commands)


def _add_reading(parser: ArgumentParser, *, sweep: bool = True) -> None:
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
    _add_reading(parser, sweep=False)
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
    _add_reading(parser)
    options.add_out(parser)


def _bifurcation(args: Namespace) -> Summary:
    folder, solver, cell = options.folder(args), options.solver(args), models.cell(args)
    from pnneuron.studies.bifurcation import bifurcation

    settings = {"steps": args.steps, "temperature": args.temperature, "engine": solver, "progress": True}
    return bifurcation(cell, args.parameter, *args.range or (), **settings).save(folder)


def _block(args: Namespace) -> Summary:
    folder, solver, cell = options.folder(args), options.solver(args), models.cell(args)
    from pnneuron.studies.shifman.run import run_block

    return run_block(cell, solver, temperature=args.temperature, progress=True).save(folder)


def _fit(args: Namespace) -> Summary:
    folder = options.folder(args)
    from pnneuron.io.recordings import read_recording

    reading = options.given(args, (*_READING, "average", "voltage_unit"))
    recording = read_recording(args.recording, **reading)
    from pnneuron.studies.shifman.fit import run_fit

    search = options.given(args, ("offset", "bounds", "seed", "evaluations", "restarts", "workers"))
    return run_fit(recording, folder, **search)


def _washout(args: Namespace) -> Summary:
    folder = options.folder(args)
    from pnneuron.studies.shifman.washout import run_washout

    given = options.given(args, (*_READING, "mains", "exclude", "as_sweeps"))
    return run_washout(args.folder, args.interval, progress=True, **given).save(folder)


def _stimulus(text: str) -> tuple[float, int]:
    gsyn, _, targets = text.partition(":")
    try:
        return float(gsyn), int(targets)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a conductance and a number of cells, as in 50:15") from None


def _add_chirp(commands: Commands) -> None:
    """Add ``chirp run`` and ``chirp sweep``."""
    example = "pnneuron chirp run --pp 0.15 --gc 15 --engine fast --out out/chirp"
    commands = options.group(commands, "chirp", "the chirp study of Lucas et al.", example)
    run = options.command(commands, "run", "stimulate one network at several phases", example, _chirp)
    models.add_lucas(run)
    run.add_argument(
        "--compare", type=_stimulus, nargs="+", metavar="NS:N", help="other stimuli to draw, such as 50:15 90:10"
    )
    options.add_solver(run, mesh=False)
    options.add_out(run)
    example = "pnneuron chirp sweep --preset quick --engine fast --out out/chirps"
    about = "chirps and recovery over density and coupling"
    axes = {"pp": "pacemaker-to-pacemaker probabilities", "gc": "junction conductances, nS"}
    sweep = sweeps.add_study(commands, "sweep", about, example, "lucas", axes)
    models.add_wiring(sweep)
    for parser, phases in ((run, 10), (sweep, 4)):
        parser.add_argument("--gsyn", type=float, metavar="NS", help="peak synaptic conductance; default: 90")
        parser.add_argument("--targets", type=int, metavar="N", help="relay cells stimulated; default: 15")
        parser.add_argument("--phases", type=int, metavar="N", help=f"evenly spaced stimuli; default: {phases}")


def _chirp(args: Namespace) -> Summary:
    folder, solver, network = options.folder(args), options.solver(args), models.lucas(args)
    from pnneuron.studies.lucas.run import run_chirp

    stimuli = options.given(args, ("gsyn", "targets", "phases", "compare"))
    return run_chirp(network, solver, progress=True, **stimuli).save(folder)


def _add_sync(commands: Commands) -> None:
    """Add ``sync run`` and ``sync sweep``."""
    example = "pnneuron sync run --kind directed-fixed-in --k 4 --q 1 --engine fast --out out/sync"
    commands = options.group(commands, "sync", "the synchronization study of Williams et al.", example)
    run = options.command(commands, "run", "time one network from a random start", example, _sync)
    models.add_williams(run)
    options.add_solver(run, mesh=False)
    options.add_out(run)
    example = "pnneuron sync sweep --preset quick --engine fast --out out/syncs"
    about = "synchronization time over kinds of graph"
    axes = {"kind": models.KINDS, "k": "mean degrees", "q": "probabilities of rewiring"}
    sweep = sweeps.add_study(commands, "sweep", about, example, "williams", axes)
    sweep.add_argument("--starts", type=int, metavar="N", help="random starts for each graph")
    models.add_williams_model(sweep)
    for parser in (run, sweep):
        parser.add_argument("--duration", type=float, metavar="MS", help="default: 400")
        parser.add_argument("--threshold", type=float, metavar="R", help="of Kuramoto's r; default: 0.975")


def _sync(args: Namespace) -> Summary:
    folder, solver, network = options.folder(args), options.solver(args), models.williams(args)
    from pnneuron.studies.williams.run import run_sync

    result = run_sync(network, solver, progress=True, **options.given(args, ["threshold"]))
    result.summary.update(options.given(args, ("kind", "k", "q", "seed", "match")))
    # --vary may have made them differ. This mean of equal numbers is exact, which NumPy's is not.
    gc = statistics.mean(gap.g_max for gap in network.junctions)
    area = statistics.mean(cell.sections[0].area for cell in network.cells)
    result.summary.update(junction=network.junctions[0].kind, gc_ns=gc, area_um2=area)
    return result.save(folder)


def _add_noise(parser: ArgumentParser, title: str) -> Any:
    """Add a group of flags for both kinds of noise, and return it."""
    group = parser.add_argument_group(title)
    group.add_argument("--current-noise", type=float, metavar="NA", help="the SD of a current into each cell")
    _add_current_shape(group)
    about = "the conductance of a single channel: 20 for all gated ones, or na=20,k=10"
    group.add_argument("--channel-noise", metavar="PS", help=about)
    return group


def _add_current_shape(parser: Any) -> None:
    """Add the flags that describe a current noise, but for its size."""
    parser.add_argument("--noise-tau", type=float, metavar="MS", help="the current's correlation time; default: 0.1")
    parser.add_argument("--noise-shared", type=float, metavar="R", help="its correlation between cells; default: 0")


def _unitary(text: str | None) -> float | dict[str, float] | None:
    """Read the value of ``--channel-noise``."""
    if text is None:
        return None
    pairs = [item.partition("=") for item in text.split(",")]
    try:
        named = {name.strip(): float(value) for name, _, value in pairs} if "=" in text else None
        if named is None or len(named) == len(pairs):
            return named or float(text)
    except ValueError:
        pass
    raise InputError(f"--channel-noise takes pS, as in 20 or na=20,k=10 with each name once, not {text!r}")


def _add_precision(commands: Commands) -> None:
    """Add ``precision run``, ``sweep`` and ``measure``."""
    about, example = "the precision of the clock", "pnneuron precision run ilies --channel-noise 20 --out out/p"
    group = options.group(commands, "precision", about, example)
    about, example = "run one model with noise", "--channel-noise 20 --cycles 1000 --out out/p"
    for parser in models.add_models(group, "run", about, _precision, example, engine="fast"):
        # The small network that other commands show does not lock.
        parser.epilog = str(parser.epilog).replace("--np 10 --nr 5 --npp 3 --npr 3 ", "")
        _add_precision_run(parser)
    _add_precision_sweep(group)
    _add_measure(group)


def _add_precision_run(parser: ArgumentParser) -> None:
    noise = _add_noise(parser, "noise")
    noise.add_argument("--noise-seed", type=int, metavar="S", help="default: --seed, or a saved network's own")
    noise.add_argument("--cycles", type=int, metavar="N", help="to measure; default: 4000, unless --duration is given")
    about = "left out at the start; default: the model's own duration, kept between 50 and 400"
    noise.add_argument("--settle", type=float, metavar="MS", help=about)
    options.add_out(parser)


def _precision(args: Namespace) -> Summary:
    folder, solver, channels = options.folder(args), options.solver(args), _unitary(args.channel_noise)
    from pnneuron.studies.precision.run import run_precision

    given = options.given(args, _PRECISION_FLAGS)
    args.duration = None  # The model keeps its own, which says how long it needs to settle.
    result = run_precision(models.network(args), solver, channel_noise=channels, progress=True, **given)
    result.summary.update(args.taken)
    return result.save(folder)


def _add_precision_sweep(commands: Commands) -> None:
    about = "precision over size, density, coupling, heterogeneity and noise"
    example = "pnneuron precision sweep --np 20,40,80 --channel-noise 5,20 --replicates 2 --out out/precision"
    audit = "rerun the first cycles of N jobs on NEURON"
    parser = sweeps.add_study(
        commands, "sweep", about, example, "precision", _PRECISION_AXES, audit=audit, presets=("quick", "full")
    )
    about = "vary these axes, or products of them, in turn, the others staying at their defaults: np*nr,coupling"
    parser.add_argument("--series", metavar="A*B,C", help=about)
    parser.add_argument("--cycles", type=int, metavar="N", help="to measure in each network; default: 1000")
    parser.add_argument("--varied", metavar="NAME", help="what heterogeneity varies; default: k.g_max")
    _add_current_shape(parser)


def _add_measure(commands: Commands) -> None:
    example = "pnneuron precision measure fish.wav --out out/fish"
    parser = options.command(commands, "measure", "measure a recorded discharge or cell", example, _measure)
    parser.add_argument("file", metavar="FILE", help="a WAV file or any other recording; its sweeps are pooled")
    parser.add_argument("--events", action="store_true", help="FILE lists the time of each cycle")
    parser.add_argument("--frequency", type=float, metavar="HZ", help="the rhythm to measure; default: the strongest")
    _add_reading(parser)
    options.add_out(parser)


def _measure(args: Namespace) -> Summary:
    folder = options.folder(args)
    from pnneuron.studies.precision.measure import measure_precision

    given = options.given(args, (*_READING, "events", "frequency"))
    return measure_precision(args.file, progress=True, **given).save(folder)


def _add_phase(commands: Commands) -> None:
    """Add ``phase``."""
    about = "phase response curves, and the locking and precision that they predict"
    for parser in models.add_models(commands, "phase", about, _phase, "--out out/phase", engine="fast"):
        options.add_out(parser)
        about = "where the charge and any current noise enter, such as axon:1; default: the middle of the soma"
        parser.add_argument("--site", metavar="SECTION[:X]", help=about)
        pair = parser.add_argument_group("twins joined at --site, in place of the network's own pairs")
        pair.add_argument("--pair", choices=("ohmic", "rectifying", "sigmoid", "one-way"), help="default: ohmic")
        pair.add_argument("--pair-g", type=float, metavar="NS", help="the junction's conductance; default: 1")
        _add_noise(parser, "noise, for the predicted accumulating CV")


def _phase(args: Namespace) -> Summary:
    folder, solver, site = options.folder(args), options.solver(args), _site(args.site)
    channels, network = _unitary(args.channel_noise), models.network(args)
    from pnneuron.model import Site
    from pnneuron.studies.phase.run import run_phase
    from pnneuron.studies.precision.clock import with_noise

    junction = _junction(args, site or Site(network.cells[0].sections[0].name))
    network = with_noise(network, args.current_noise, args.noise_tau, args.noise_shared, channels, site)
    result = run_phase(network, site, solver, junction=junction, progress=True)
    result.summary.update(args.taken)
    summary = result.save(folder)
    return summary if args.json else summary | {"interactions": list(map(_pair_in_words, summary["interactions"]))}


def _pair_in_words(pair: Summary) -> str:
    low, high = pair["locking_range_hz"]
    return f"{pair['pre']} to {pair['post']} locks at a detuning from {low:.3g} to {high:.3g} Hz"


def _site(text: str | None) -> "Site | None":
    from pnneuron.model import Site

    if text is None:
        return None
    section, _, position = text.partition(":")
    try:
        number = float(position or 0.5)
    except ValueError:
        raise InputError(f"--site takes a section and a position from 0 to 1, such as axon:1, not {text!r}") from None
    return Site(section, number)


def _junction(args: Namespace, site: "Site") -> "Junction | None":
    from pnneuron.model import Junction

    if args.pair is None and args.pair_g is None:
        return None
    return Junction(args.pair or "ohmic", 1.0 if args.pair_g is None else args.pair_g, pre=site, post=site)


def _add_assay(commands: Commands) -> None:
    """Add ``assay``."""
    about = "repeat on a model the experiments that were done on the fish"
    for parser in models.add_models(commands, "assay", about, _assay, "--out out/assay", engine="fast"):
        parser.add_argument(
            "--only",
            metavar="A,B,...",
            help="of frequency, temperature, spike, na_block, coupling, injection, phase_spread, precision, k_block, "
            "low_sodium, chirp_recovery, relay_lag, cell_precision, strong_injection, ca_block and sex_difference; "
            "default: all",
        )
        options.add_out(parser)


def _assay(args: Namespace) -> Summary:
    folder, solver, network = options.folder(args), options.solver(args), models.network(args)
    from pnneuron.studies.assays.run import assay

    only = None if args.only is None else [name.strip() for name in args.only.split(",")]
    result = assay(network, solver, only=only, progress=True)
    result.summary.update(args.taken)
    return result.save(folder)

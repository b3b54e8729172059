"""The commands that run a network: ``simulate`` and its kin, ``grid``, ``chirp``, ``sync``, ``phase`` and ``assay``."""

from argparse import ArgumentTypeError, Namespace
from typing import TYPE_CHECKING, Any

from pnneuron.cli import models, options, sweeps
from pnneuron.cli.options import Commands, Summary
from pnneuron.errors import InputError, warnings_so_far

if TYPE_CHECKING:
    from pnneuron.model import Junction, Site


def add_simulate(commands: Commands) -> None:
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


def add_grid(commands: Commands) -> None:
    """Add ``grid``, and the commands that any sweep shares."""
    about = "the size and density grid of Ilieş and Zupanc, with its GLMs and report"
    example = "python -m pnneuron.grid --np 10,20,40 --nr 5,10 --npp 3 --npr 1,3,5 --engine fast --out out/grid"
    study, audit = "pnneuron.studies.ilies.grid:GRID", "rerun N jobs on NEURON at 1 µm"
    parser = sweeps.add_study(commands, "grid", about, example, study, options.GRID_AXES, mesh=True, audit=audit)
    parser.add_argument("--duration", type=float, metavar="MS", help="default: 100 periods of the slower cell")
    sweeps.add_commands(commands)


def _stimulus(text: str) -> tuple[float, int]:
    gsyn, _, targets = text.partition(":")
    try:
        return float(gsyn), int(targets)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a conductance and a number of cells, as in 50:15") from None


def add_chirp(commands: Commands) -> None:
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
    about, study = "chirps and recovery over density and coupling", "pnneuron.studies.lucas.sweep:CHIRPS"
    axes = {"pp": "pacemaker-to-pacemaker probabilities", "gc": "junction conductances, nS"}
    sweep = sweeps.add_study(commands, "sweep", about, example, study, axes)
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


def add_sync(commands: Commands) -> None:
    """Add ``sync run`` and ``sync sweep``."""
    example = "pnneuron sync run --kind directed-fixed-in --k 4 --q 1 --engine fast --out out/sync"
    commands = options.group(commands, "sync", "the synchronization study of Williams et al.", example)
    run = options.command(commands, "run", "time one network from a random start", example, _sync)
    models.add_williams(run)
    options.add_solver(run, mesh=False)
    options.add_out(run)
    example = "pnneuron sync sweep --preset quick --engine fast --out out/syncs"
    about, study = "synchronization time over kinds of graph", "pnneuron.studies.williams.sweep:SYNCHRONIZATION"
    axes = {"kind": models.KINDS, "k": "mean degrees", "q": "probabilities of rewiring"}
    sweep = sweeps.add_study(commands, "sweep", about, example, study, axes)
    sweep.add_argument("--starts", type=int, metavar="N", help="random starts for each graph")
    models.add_williams_model(sweep)
    for parser in (run, sweep):
        parser.add_argument("--duration", type=float, metavar="MS", help="default: 400")
        parser.add_argument("--threshold", type=float, metavar="R", help="of Kuramoto's r; default: 0.975")


def _sync(args: Namespace) -> Summary:
    folder, solver, network = options.folder(args), options.solver(args), models.williams(args)
    from pnneuron.studies.williams.run import run_sync

    result, gap = run_sync(network, solver, progress=True, **options.given(args, ["threshold"])), network.junctions[0]
    result.summary.update(options.given(args, ("kind", "k", "q", "seed", "match")))
    result.summary.update(junction=gap.kind, gc_ns=gap.g_max, area_um2=network.cells[0].sections[0].area)
    return result.save(folder)


def add_phase(commands: Commands) -> None:
    """Add ``phase``."""
    about = "phase response curves, and the locking and precision that they predict"
    for parser in models.add_models(commands, "phase", about, _phase, "--out out/phase", engine="fast"):
        options.add_out(parser)
        about = "where the charge and any current noise enter, such as axon:1; default: the middle of the soma"
        parser.add_argument("--site", metavar="SECTION[:X]", help=about)
        pair = parser.add_argument_group("twins joined at --site, in place of the network's own pairs")
        pair.add_argument("--pair", choices=("ohmic", "rectifying", "sigmoid", "one-way"), help="default: ohmic")
        pair.add_argument("--pair-g", type=float, metavar="NS", help="the junction's conductance; default: 1")
        options.add_noise(parser, "noise, for the predicted accumulating CV")


def _phase(args: Namespace) -> Summary:
    folder, solver, site = options.folder(args), options.solver(args), _site(args.site)
    channels, network = options.unitary(args.channel_noise), models.network(args)
    from pnneuron.model import Site
    from pnneuron.studies.phase.run import run_phase
    from pnneuron.studies.precision.stages import with_noise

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


def add_assay(commands: Commands) -> None:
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

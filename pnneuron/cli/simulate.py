"""``simulate``, ``export``, ``parameters`` and ``mechanisms``."""

from argparse import Namespace
from typing import Any

from pnneuron.cli import models, options
from pnneuron.cli.options import Commands, Summary
from pnneuron.errors import InputError, warnings_so_far


def add_commands(commands: Commands) -> None:
    """Add the commands."""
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
        from pnneuron.studies.shifman.simulate import run_cell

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
    return rows if args.json else {name: _in_words(**row) for name, row in rows.items()}


def _in_words(value: float, unit: str, lowest: float, highest: float, **paper: Any) -> str:
    text = f"{value:.6g} {unit}" + f", from {lowest:.4g} to {highest:.4g}" * (lowest != highest)
    return text + ("  ({paper_name} = {paper_value:.6g} {paper_unit})".format(**paper) if paper else "")


def _mechanisms(args: Namespace) -> Summary:
    from pnneuron.engines.neuron.compiling.shipped import mechanism_sources

    folder, files = options.folder(args), mechanism_sources(coreneuron=args.coreneuron)
    return {"folder": args.out, "files": [folder.write_text(name, text).name for name, text in files.items()]}

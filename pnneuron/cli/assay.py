"""``assay``."""

from argparse import Namespace

from pnneuron.cli import models, options
from pnneuron.cli.options import Commands, Summary


def add_commands(commands: Commands) -> None:
    """Add the command."""
    about = "repeat on a model the experiments that were done on the fish"
    for parser in models.add_models(commands, "assay", about, _assay, "--out out/assay", engine="fast"):
        parser.add_argument(
            "--only",
            metavar="A,B,...",
            help="of temperature, coupling, injection, phase_spread, chirp_recovery, na_block, k_block, ca_block, "
            "sex_difference and precision; default: all",
        )
        options.add_out(parser)


def _assay(args: Namespace) -> Summary:
    folder, solver, network = options.folder(args), options.solver(args), models.network(args)
    from pnneuron.studies.assays.run import assay

    only = None if args.only is None else [name.strip() for name in args.only.split(",")]
    result = assay(network, solver, only=only, progress=True)
    result.summary.update(args.taken)
    return result.save(folder)

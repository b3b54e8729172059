"""``COMMAND MODEL [options]``: the models that any command may take, and the networks that they stand for."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from pnneuron.cli import options
from pnneuron.cli.options import Commands, Summary
from pnneuron.errors import InputError, check_number, unknown, warn

if TYPE_CHECKING:
    import networkx as nx

    from pnneuron.model import Cell, Network

FILE = "NETWORK.json"
KINDS = "directed-fixed, directed-fixed-in, directed-variable, undirected-fixed or undirected-variable"
_FITS = "i, ii, iii, iv, or a saved cell.json; default: i"
_CELL_SETTINGS = "g_ca=0 (mS/cm²) or e_na=10 (mV)"
_PROBABILITIES = {
    "pp": "pacemaker to pacemaker",
    "pr": "pacemaker to relay",
    "rp": "relay to pacemaker",
    "rr": "between relays",
}


def add_models(
    commands: Commands,
    name: str,
    about: str,
    handler: Callable[[Namespace], Summary],
    example: str,
    *,
    engine: str | None = "neuron",
) -> list[ArgumentParser]:
    """Add the command ``name MODEL``, and return each model's parser, for the command's own options.

    `example` ends each model's example. `engine` is the default one, or None for a command that runs nothing.
    The handler gets its model from `network` and its engine from `options.solver`.
    """
    models = options.group(commands, name, about, "", "MODEL", rewrite=_with_file_model)
    parent, parsers = commands.choices[name], []
    examples = {key: f"{parent.prog} {key} {model.example} {example}".strip() for key, model in _MODELS.items()}
    parent.epilog += examples["ilies"]
    for key, model in _MODELS.items():
        parser = options.command(models, key, model.about, examples[key], handler)
        parser.set_defaults(model=key, runs=bool(engine), duration=None, taken={})
        model.add(parser)
        if engine:
            parser.add_argument("--duration", type=float, metavar="MS", help="default: the model's own")
            options.add_solver(parser, engine=engine)
        parsers.append(parser)
    return parsers


def network(args: Namespace) -> "Network":
    """Return the network that the options of `add_models` describe, and note in ``args.taken`` what a file gave."""
    if args.duration is not None:
        check_number("duration", args.duration, above=0)
    built = _MODELS[args.model].build(args)
    return built if args.duration is None else built.replace(duration=args.duration)


def _with_file_model(argv: list[str]) -> list[str]:
    """Read a first word that names no model as the file of the model NETWORK.json."""
    if not argv or argv[0].startswith("-") or (argv[0] in _MODELS and argv[0] != FILE):
        return argv
    if argv[0].isalpha():
        raise unknown("model", argv[0], _MODELS)
    return [FILE, *argv]


def _add_changes(parser: ArgumentParser, example: str = "") -> None:
    """Add ``--seed``, ``--vary`` and, given its `example`, ``--set``."""
    about = "draws the graph, --vary and any noise; default: 0, but a saved network keeps its own noise"
    parser.add_argument("--seed", type=int, default=0, metavar="S", help=about)
    if example:
        options.add_set(parser, example)
    about = (
        "draw a parameter for each cell or junction: k.g_max=0.1 for an SD of 10%%, k.reversal=1 for 1 mV; repeatable"
    )
    parser.add_argument("--vary", action="append", default=[], metavar="NAME=SPREAD", help=about)


def _changed(args: Namespace, network: "Network", values: dict[str, float]) -> "Network":
    """Set `values`, which are those of ``--set`` that the network was not built with, and draw with ``--seed``."""
    from pnneuron.model.parameters import with_parameters
    from pnneuron.model.plausibility import warms
    from pnneuron.model.variation import vary

    network, spreads = with_parameters(network, values), options.settings(args, "vary")
    if "temperature" in values and not warms(network):
        warn("temperature", "no gate of this model depends on temperature, so it changes nothing; give a q10 as well")
    if args.seed != network.seed:
        network = network.replace(seed=args.seed)
    return vary(network, spreads, args.seed) if spreads else network


def _fitted_cell(args: Namespace) -> tuple["Cell", dict[str, float]]:
    """Return the cell of ``--fit`` and ``--set``, and what ``--set`` has left for its network."""
    from pnneuron.model import shifman
    from pnneuron.model.parameters import parameter_names
    from pnneuron.studies.shifman.cell import shifman_cell

    values, fit = options.settings(args), shifman_cell(args.fit)
    # A network gives its cells their size, so a length or diameter is set afterwards.
    inside = {name for name in (*parameter_names(fit), *shifman.UNITS) if not name.endswith(("length", "diameter"))}
    left = {name: x for name, x in values.items() if name not in inside}
    return shifman_cell(fit, {name: x for name, x in values.items() if name not in left}), left


def _add_ilies(parser: ArgumentParser) -> None:
    for axis, about in options.GRID_AXES.items():
        parser.add_argument(f"--{axis}", type=int, metavar="N", help=about)
    parser.add_argument(
        "--graph", metavar="FILE", help="GraphML, an edge list or a matrix, in place of --npp and --npr"
    )
    parser.add_argument("--edges", metavar="FILE", help="the same as --graph")
    about = "of an edge list; default: 1, unless a cell 0 occurs"
    parser.add_argument("--first-cell", type=int, choices=(0, 1), help=about)
    _add_changes(parser, "k.reversal=-63")


def _ilies_graph(args: Namespace) -> "nx.Graph":
    given = options.given(args, (*options.GRID_AXES, "edges", "graph"))
    sources, path = given.keys() & {"npp", "edges", "graph"}, args.edges if args.graph is None else args.graph
    if given and (len(sources) != 1 or (args.npp is None) != (args.npr is None)):
        raise InputError("give the junctions in one way: --npp with --npr, or --edges FILE, or --graph FILE")
    if path is not None:
        from pnneuron.io.graphs.reader import graph_summary, read_nucleus

        graph = read_nucleus(path, args.np, args.nr, args.first_cell)
        args.taken = {"graph": graph_summary(path, graph)}
        return graph
    if args.first_cell is not None:
        raise InputError("--first-cell goes with the file of --edges or --graph")
    if given and None in (args.np, args.nr):
        raise InputError("give the numbers of cells, --np and --nr")
    from pnneuron.topology import ilies_graph

    n_pacemaker, n_relay, k_pp, k_pr = (args.np, args.nr, args.npp, args.npr) if given else (86, 20, 7, 7)
    return ilies_graph(n_pacemaker, n_relay, k_pp, k_pr, args.seed)


def _ilies(args: Namespace) -> "Network":
    graph, values = _ilies_graph(args), options.settings(args)
    if not args.runs:
        from pnneuron.model import Network, ilies

        cells = {"pacemaker": ilies.PACEMAKER, "relay": ilies.RELAY}
        return _changed(args, Network.from_graph(graph, cells, ilies.JUNCTION, temperature=ilies.TEMPERATURE), values)
    from pnneuron.studies.ilies.network import ilies_network

    return _changed(args, ilies_network(graph=graph, parameters=values, calibration_engine=args.engine or "neuron"), {})


def add_cell(parser: ArgumentParser) -> None:
    """Add the choice of a fitted cell."""
    parser.add_argument("--fit", default="i", help=_FITS)
    options.add_set(parser, _CELL_SETTINGS)


def cell(args: Namespace) -> "Cell":
    """Return the cell of `add_cell`."""
    from pnneuron.studies.shifman.cell import shifman_cell

    return shifman_cell(args.fit, options.settings(args))


def _add_shifman(parser: ArgumentParser) -> None:
    add_cell(parser)
    _add_changes(parser)


def _shifman(args: Namespace) -> "Network":
    from pnneuron.studies.shifman.cell import single_cell

    fit, left = _fitted_cell(args)
    return _changed(args, single_cell(fit), left)


def add_wiring(parser: ArgumentParser) -> None:
    """Add the choice between Lucas's and Moortgat's probabilities."""
    about = "default probabilities: 7, 10, 6, 23%% (lucas) or 7, 35, 0, 0%%"
    parser.add_argument("--wiring", choices=("lucas", "moortgat"), help=about)


def add_lucas(parser: ArgumentParser) -> None:
    """Add the options of one network of Lucas et al."""
    for name, about in _PROBABILITIES.items():
        parser.add_argument(f"--{name}", type=float, metavar="P", help=f"the probability of a junction {about}")
    add_wiring(parser)
    parser.add_argument("--gc", type=float, metavar="NS", help="junction conductance; default: 10")
    _add_changes(parser, "pacemaker.soma.bias=2")


def lucas(args: Namespace) -> "Network":
    """Return the network of `add_lucas`, with no thresholds chosen yet."""
    from pnneuron.studies.lucas.network import wired

    for name in (*options.settings(args), *options.settings(args, "vary")):
        if name.rpartition(".")[2] == "threshold":
            raise InputError(f"{name} cannot be changed in this model, where each cell's is its mean potential")
    built = wired(**options.given(args, (*_PROBABILITIES, "wiring", "gc", "seed")))
    return _changed(args, built, options.settings(args))


def _lucas(args: Namespace) -> "Network":
    from pnneuron.studies.lucas.network import with_mean_thresholds

    return with_mean_thresholds(lucas(args)) if args.runs else lucas(args)


def add_williams_model(parser: ArgumentParser) -> None:
    """Add what one network of Williams et al. shares with their sweep."""
    model = parser.add_argument_group("model")
    model.add_argument("--n", type=int, help="cells; default: 100")
    model.add_argument("--junction", choices=("one-way", "rectifying"), help="of directed graphs; default: one-way")
    model.add_argument(
        "--match",
        choices=("entries", "junctions"),
        help="what undirected graphs have as many of as directed ones; default: matrix entries",
    )
    model.add_argument("--gc", type=float, metavar="NS", help="junction conductance; default: 5")
    model.add_argument("--area", type=float, metavar="UM2", help="membrane area; default: a 30 µm sphere's")
    model.add_argument("--fit", help=_FITS)


def add_williams(parser: ArgumentParser) -> None:
    """Add the options of one network of Williams et al."""
    parser.add_argument("--kind", default="directed-fixed-in", help=f"{KINDS}; default: %(default)s")
    parser.add_argument("--k", type=int, default=4, help="mean degree, even; default: 4")
    parser.add_argument("--q", type=float, default=1.0, help="the probability of rewiring an edge; default: 1")
    add_williams_model(parser)
    parser.set_defaults(n=100, match="entries", fit="i")
    _add_changes(parser, _CELL_SETTINGS)


def williams(args: Namespace) -> "Network":
    """Return the network of `add_williams`."""
    from pnneuron.studies.williams.network import study_graph, williams_network

    graph = study_graph(args.kind, args.n, args.k, args.q, args.seed, args.match)
    model = options.given(args, ("junction", "gc", "area", "duration"))
    fit, left = _fitted_cell(args)
    return _changed(args, williams_network(graph, args.seed, fit=fit, **model), left)


def _add_apteronotus(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--member", type=int, default=0, metavar="N", help="of the fitted ensemble; default: 0, the best"
    )
    _add_changes(parser, "k.reversal=-85")


def _apteronotus(args: Namespace) -> "Network":
    from pnneuron.studies.apteronotus import apteronotus_network

    return _changed(args, apteronotus_network(args.seed, member=args.member), options.settings(args))


def _add_file(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar=FILE)
    about = "compile and run the NMODL files that are saved in it, which can do whatever a program can"
    parser.add_argument("--trust", action="store_true", help=about)
    _add_changes(parser, "k.reversal=-63")
    parser.set_defaults(seed=None)


def _file(args: Namespace) -> "Network":
    from pnneuron.io.models import load
    from pnneuron.model import Network

    saved = load(args.file, Network, trust=args.trust)
    if args.seed is not None:
        return _changed(args, saved, options.settings(args))
    args.seed = 0
    return _changed(args, saved, options.settings(args)).replace(seed=saved.seed)


class _Model(NamedTuple):
    about: str
    example: str
    add: Callable[[ArgumentParser], None]
    build: Callable[[Namespace], "Network"]


_MODELS = {
    "apteronotus": _Model("our own model, which was fitted to the fish", "--seed 1", _add_apteronotus, _apteronotus),
    "ilies": _Model(
        "a network of Ilieş and Zupanc; by default --np 86 --nr 20 --npp 7 --npr 7",
        "--np 10 --nr 5 --npp 3 --npr 3 --seed 1",
        _add_ilies,
        _ilies,
    ),
    "shifman": _Model("the fitted cell of Shifman et al.", "--fit i --set g_ca=0", _add_shifman, _shifman),
    "lucas": _Model("a network of Lucas et al.", "--pp 0.15 --gc 15 --seed 1", add_lucas, _lucas),
    "williams": _Model("a network of Williams et al.", "--kind undirected-fixed --k 6", add_williams, williams),
    FILE: _Model("a network saved by pnneuron.save", "", _add_file, _file),
}

"""A network: cells, the junctions between them, stimuli, and how a run starts and is read."""

import dataclasses
import itertools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, TypeVar, get_args

import numpy as np

from pnneuron.display import html_table
from pnneuron.errors import InputError, check_type, unknown
from pnneuron.limits import MAX_CELLS, MAX_JUNCTIONS
from pnneuron.model import fields
from pnneuron.model.cells import Cell, CellState, SectionState, Site
from pnneuron.model.channels import Channel
from pnneuron.model.connections import Junction, Synapse
from pnneuron.model.mechanisms import kept_names, mechanisms_in, state_names
from pnneuron.model.stimuli import ChannelNoise, Noise, Schedule, Stimulus
from pnneuron.model.synapses import Projection
from pnneuron.model.targets import Targets, resolve, restricted

if TYPE_CHECKING:
    import networkx as nx

MAX_DURATION_MS = 1e7
# The fields that take longest to check, and on which all cached properties but `targets` depend.
_WIRING = {"cells", "edges", "junctions", "populations", "names"}

# The fields that may hold a value for each cell, and the attribute in which a graph keeps what it has no place for.
_BY_CELL, _KEPT = ("threshold", "initial_state"), "pnneuron"

T = TypeVar("T")


def distinct(items: Sequence[T]) -> tuple[list[T], np.ndarray]:
    """Return the distinct items in order of first use, and each item's index among them."""
    # Networks repeat a few objects thousands of times, and hashing a dataclass is slow.
    objects = dict(zip(map(id, items), items, strict=True))
    if len(objects) == 1:
        return [items[0]], np.zeros(len(items), np.intp)
    order: dict[T, int] = {}
    index = {key: order.setdefault(item, len(order)) for key, item in objects.items()}
    return list(order), np.fromiter(map(index.__getitem__, map(id, items)), np.intp, len(items))


@dataclass(frozen=True, repr=False)
class Network:
    """Everything an engine needs to run a model. Cells are numbered from 0.

    Parameters
    ----------
    cells : sequence of Cell
    edges : sequence of (int, int)
        The (pre, post) cells of each junction.
    junctions : sequence of Junction
        One per edge.
    populations : sequence of str
        The population of each cell; by default its cell's name.
    synapses : sequence of Projection or Synapse
    temperature : float
        °C.
    duration : float
        ms.
    v_init : float
        The starting potential, mV, with the gates at their steady state.
    initial_state : sequence of tuples of SectionState
        One state per section of each cell, in place of `v_init`.
    threshold : float or sequence of float
        The spike threshold of all cells or of each, mV.
    spike_time : {"crossing", "peak"}
        Whether a spike is an upward crossing of the threshold or a maximum above it.
    stimuli : sequence of CurrentClamp, VoltageClamp, Schedule, CurrentNoise or ChannelNoise
    seed : int
        Draws the noise and the Poisson events.
    elapsed : float
        How long the noise has run before this run's time 0, ms. `Result.continuation` sets it.
    names : sequence of str
        The name of each cell, if they have names.
    """

    cells: tuple[Cell, ...]
    edges: tuple[tuple[int, int], ...] = ()
    junctions: tuple[Junction, ...] = ()
    populations: tuple[str, ...] = ()
    synapses: tuple[Projection | Synapse, ...] = ()
    temperature: float = fields.quantity("°C", "level", 27.0, at_least=-20, at_most=100)
    duration: float = fields.quantity("ms", "log", 100.0, above=0, at_most=MAX_DURATION_MS)
    v_init: float = fields.quantity("mV", "level", -65.0)
    initial_state: tuple[CellState, ...] = ()
    threshold: float | tuple[float, ...] = -10.0
    spike_time: str = "crossing"
    stimuli: tuple[Stimulus, ...] = ()
    seed: int = 0
    elapsed: float = fields.quantity("ms", "level", 0.0, at_least=0, at_most=1e12)
    names: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    def __post_init__(self) -> None:
        fields.items(self, "cells", Cell)
        if not 0 < len(self) <= MAX_CELLS:
            raise InputError(f"a network has from 1 to {MAX_CELLS:,} cells, not {len(self):,}")
        fields.items(self, "populations", str)
        self.__dict__["populations"] = self.populations or tuple(cell.name for cell in self.cells)
        self._check_one_per_cell("populations")
        fields.items(self, "names", str)
        if self.names:
            self._check_one_per_cell("names")
        self._check_edges()
        self._check_settings()

    def _check_settings(self) -> None:
        """Check all but the `_WIRING`."""
        fields.check(self)
        if isinstance(self.threshold, Iterable):
            fields.numbers(self, "threshold")
            self._check_one_per_cell("threshold")
        else:
            fields.number(self, "threshold")
        if self.spike_time not in ("crossing", "peak"):
            raise unknown("spike_time", self.spike_time, ("crossing", "peak"))
        self._check_initial_state()
        fields.items(self, "synapses", Projection, Synapse)
        fields.items(self, "stimuli", *get_args(Stimulus))
        fields.count(self, "seed")
        self.__dict__["targets"] = resolve(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # What an earlier release worked out and kept may lack what this one needs, so only the fields count.
        self.__dict__.update({f.name: state[f.name] for f in dataclasses.fields(self) if f.name in state})

    def _check_one_per_cell(self, field: str) -> None:
        if len(getattr(self, field)) != len(self):
            raise InputError(f"{field} has {len(getattr(self, field))} entries for {len(self)} cells")

    def _check_edges(self) -> None:
        fields.items(self, "junctions", Junction)
        fields.items(self, "edges", tuple, list, np.ndarray)
        if len(self.edges) != len(self.junctions):
            raise InputError(f"{len(self.edges)} edges need as many junctions, not {len(self.junctions)}")
        if len(self.edges) > MAX_JUNCTIONS:
            raise InputError(f"a network has at most {MAX_JUNCTIONS:,} junctions, not {len(self.edges):,}")
        if not self.edges:
            return
        kinds = set(map(type, itertools.chain.from_iterable(self.edges)))
        whole = all(issubclass(kind, int | np.integer) and kind is not bool for kind in kinds)
        if not whole or set(map(len, self.edges)) != {2}:
            raise InputError("each edge must be a pair of whole cell numbers")
        count = len(self)
        for edge in self.edges:
            if edge[0] == edge[1] or not (0 <= edge[0] < count and 0 <= edge[1] < count):
                raise InputError(f"edge {tuple(edge)} must join two different cells from 0 to {len(self) - 1}")
        pre, post = self.edge_array.T
        self.__dict__["edges"] = tuple(zip(pre.tolist(), post.tolist(), strict=True))
        for kind, site in self.junction_sites:
            self.distinct_cells[0][kind].index(site)

    def _check_initial_state(self) -> None:
        fields.items(self, "initial_state", tuple, list)
        self.__dict__["initial_state"] = tuple(map(tuple, self.initial_state))
        if not self.initial_state:
            return
        self._check_one_per_cell("initial_state")
        for i, (cell, states) in enumerate(zip(self.cells, self.initial_state, strict=True)):
            if len(states) != len(cell.sections) or not all(isinstance(s, SectionState) for s in states):
                raise InputError(f"the initial state of cell {i} needs {len(cell.sections)} SectionState(s)")
            for section, state in zip(cell.sections, states, strict=True):
                wanted = len(state.v) * len(section.gates)
                if state.gates and len(state.gates) != wanted:
                    raise InputError(
                        f"the initial state of cell {i}'s {section.name} needs {wanted} gate values, "
                        f"not {len(state.gates)}"
                    )
                wanted = len(state.v) * len(state_names(section.mechanisms))
                after_run = wanted + len(state.v) * len(kept_names(section.mechanisms))
                if len(state.others) not in (0, wanted, after_run):
                    raise InputError(
                        f"the initial state of cell {i}'s {section.name} needs {wanted} values for its mechanisms, "
                        f"not {len(state.others)}"
                    )

    @cached_property
    def targets(self) -> Targets:
        """What each stimulus acts on."""
        return resolve(self)

    @cached_property
    def edge_array(self) -> np.ndarray:
        """The edges as a read-only array with the columns pre and post."""
        flat = np.fromiter(itertools.chain.from_iterable(self.edges), np.intp, 2 * len(self.edges))
        flat.flags.writeable = False
        return flat.reshape(-1, 2)

    @cached_property
    def distinct_cells(self) -> tuple[list[Cell], np.ndarray]:
        """The distinct cell descriptions, and each cell's index among them."""
        return distinct(self.cells)

    @cached_property
    def distinct_junctions(self) -> tuple[list[Junction], np.ndarray]:
        """The distinct junction descriptions, and each edge's index among them."""
        return distinct(self.junctions)

    @cached_property
    def junction_sites(self) -> list[tuple[int, Site]]:
        """Where junctions sit: an index into the distinct cells, with a site on that cell."""
        (cells, cell_index), (junctions, junction_index) = self.distinct_cells, self.distinct_junctions
        return [
            (key % len(cells), getattr(junctions[key // len(cells)], end))
            for end, ends in zip(("pre", "post"), self.edge_array.T, strict=True)
            for key in sorted(set((junction_index * len(cells) + cell_index[ends]).tolist()))
        ]

    @property
    def thresholds(self) -> np.ndarray:
        """The spike threshold of each cell, mV."""
        return np.full(len(self), self.threshold)

    def members(self, population: str) -> np.ndarray:
        """Return the numbers of the cells in `population`."""
        if population not in self.populations:
            raise unknown("population", population, dict.fromkeys(self.populations))
        return np.flatnonzero([name == population for name in self.populations])

    def select(self, cells: fields.Cells | None = None, *, repeats: bool = False) -> tuple[int, ...]:
        """Return the numbers of some cells, each once, in the order given. Whatever takes cells reads them so.

        Parameters
        ----------
        cells : int, str or a sequence of them, optional
            Numbers, `names` of cells and `populations`, in any mixture; by default all cells.
        repeats : bool
            Leave a list of nothing but numbers as it is, even if one stands in it twice.
        """
        if cells is None:
            return tuple(range(len(self)))
        words = fields.cell_words(cells)
        chosen = tuple(i for word in words for i in self._cells_called(word))
        return chosen if repeats and chosen == words else tuple(dict.fromkeys(chosen))

    def select_one(self, cell: fields.Cells) -> int:
        """Return the number of the one cell that `cell` selects."""
        chosen = self.select(cell)
        if len(chosen) != 1:
            raise InputError(f"{cell!r} selects {len(chosen)} cells where one is needed; give its number or its name")
        return chosen[0]

    def _cells_called(self, word: int | str) -> list[int]:
        if isinstance(word, int):
            if word >= len(self):
                raise InputError(f"there is no cell {word}; cells run from 0 to {len(self) - 1}")
            return [word]
        members, named = (groups.get(word, []) for groups in self._groups)
        if not members and not named:
            raise unknown("population or cell", word, dict.fromkeys((*self.populations, *self.names)))
        if members and named and members != named:
            raise InputError(
                f"{word!r} is both a population and the name of cell {named[0]}; give that number, or "
                f"network.members({word!r})"
            )
        if not members and len(named) > 1:
            raise InputError(f"cells {named[0]} and {named[1]} are both named {word!r}; give numbers")
        return members or named

    @cached_property
    def _groups(self) -> list[dict[str, list[int]]]:
        """The cells of each population, and those of each name."""
        groups: list[dict[str, list[int]]] = [{}, {}]
        for group, labels in zip(groups, (self.populations, self.names), strict=True):
            for i, label in enumerate(labels):
                group.setdefault(label, []).append(i)
        return groups

    def subset(self, cells: fields.Cells, *, junctions: bool = True) -> "Network":
        """Cut some cells out, with their states, thresholds, names, synapses and stimuli.

        They are numbered from 0 in the order given. Noise goes by a cell's number, so it is drawn anew.

        Parameters
        ----------
        cells : int, str or a sequence of them
            As in `select`.
        junctions : bool
            Whether to keep the junctions between them.
        """
        numbers = {old: new for new, old in enumerate(self.select(cells))}
        inside = np.isin(self.edge_array, list(numbers)).all(axis=1)
        edges = np.flatnonzero(inside).tolist() if junctions else []
        changes: dict[str, Any] = {
            "edges": [(numbers[self.edges[i][0]], numbers[self.edges[i][1]]) for i in edges],
            "junctions": [self.junctions[i] for i in edges],
        }
        for name in ("cells", "populations", "names", "initial_state", "threshold"):
            if isinstance(values := getattr(self, name), tuple) and values:
                changes[name] = [values[i] for i in numbers]
        joined = set(edges)
        for name in ("synapses", "stimuli"):
            changes[name] = [kept for each in getattr(self, name) for kept in restricted(self, each, numbers, joined)]
        return self.replace(**changes)

    def without_cells(self, cells: fields.Cells) -> "Network":
        """Return the `subset` of all other cells."""
        gone = set(self.select(cells))
        return self.subset([i for i in range(len(self)) if i not in gone])

    def with_cells(
        self,
        cells: Cell | Iterable[Cell],
        edges: Iterable[tuple[int, int]] = (),
        junction: Junction | None = None,
        *,
        population: str | None = None,
        threshold: float | None = None,
    ) -> "Network":
        """Add cells, numbered on from the last. They start at `v_init`.

        A stimulus of all cells, or of their population, reaches them too.

        Parameters
        ----------
        cells : Cell or a sequence of them
        edges : sequence of (int, int)
            The (pre, post) cells of new junctions, among old and new cells.
        junction : Junction, optional
            For each of `edges`.
        population : str, optional
            By default each cell's name.
        threshold : float, optional
            mV; by default the median of the other cells'.
        """
        added = Network([cells] if isinstance(cells, Cell) else cells).cells  # type: ignore[arg-type]
        check_type("`edges`", edges, Iterable, "pairs of cells")
        if (edges := tuple(edges)) and junction is None:
            raise InputError("new `edges` need a `junction`")
        changes: dict[str, Any] = {
            "cells": self.cells + added,
            "populations": self.populations + tuple(population or cell.name for cell in added),
            "names": self.names + tuple(str(len(self) + i) for i in range(len(added))) if self.names else (),
            "edges": self.edges + edges,
            "junctions": self.junctions + (junction,) * len(edges),
        }
        if threshold is not None or isinstance(self.threshold, tuple):
            level = np.median(self.thresholds) if threshold is None else threshold
            changes["threshold"] = [*self.thresholds, *[level] * len(added)]
        if self.initial_state:
            changes["initial_state"] = self.initial_state + tuple(map(self._at_start, added))
        return self.replace(**changes)

    def _at_start(self, cell: Cell) -> CellState:
        return (SectionState((self.v_init,)),) * len(cell.sections)

    def with_channel(
        self, channel: Channel, sections: str | Iterable[str] | None = None, *, cells: fields.Cells | None = None
    ) -> "Network":
        """Do `Cell.with_channel` to some `cells`, by default all. New gates start at their steady state."""
        return self._edited(self.select(cells), lambda cell: cell.with_channel(channel, sections))

    def without_channel(
        self, name: str, sections: str | Iterable[str] | None = None, *, cells: fields.Cells | None = None
    ) -> "Network":
        """Do `Cell.without_channel` to those of some `cells` that have it."""
        chosen = self.select(cells)
        having = [i for i in chosen if name in self.cells[i].channel_names]
        return self._edited(having or chosen, lambda cell: cell.without_channel(name, sections))

    def _edited(self, chosen: Sequence[int], edit: Callable[[Cell], Cell]) -> "Network":
        cells, states, edit = list(self.cells), list(self.initial_state), cache(edit)
        for i in chosen:
            cells[i] = edit(self.cells[i])
            if states:
                both = zip(states[i], self.cells[i].sections, cells[i].sections, strict=True)
                states[i] = tuple(x if old.gates == new.gates else x.replace(gates=()) for x, old, new in both)
        return self.replace(cells=cells, initial_state=states)

    def replace(self, **changes: Any) -> "Network":
        """Return a copy with some fields changed."""
        fields.check_names(type(self), changes)
        if isinstance(changes.get("cells"), Sized) and len(changes["cells"]) != len(self):
            changes.setdefault("names", ())
        if type(self) is not Network or not _WIRING.isdisjoint(changes):
            return dataclasses.replace(self, **changes)
        copy = object.__new__(Network)
        # A network that an earlier release pickled has some fields only as the class's defaults.
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        copy.__dict__.update(self.__dict__ | values | changes)
        copy._check_settings()
        return copy

    def _renumbered(self, changes: Mapping[str, Any]) -> "Network":
        """As `fields.renumbered`. The wiring stays as it was checked, and what depends on numbers is found anew."""
        copy = fields.renumbered(self, changes)
        for stale in ("distinct_cells", "distinct_junctions", "junction_sites"):
            copy.__dict__.pop(stale, None)
        reads_numbers = any(isinstance(stimulus, Schedule | ChannelNoise) for stimulus in self.stimuli)
        if reads_numbers or "stimuli" in changes or "synapses" in changes:
            copy.__dict__["targets"] = resolve(copy)
        return copy

    @classmethod
    def from_graph(
        cls,
        graph: "nx.Graph",
        cells: Cell | Mapping[str, Cell] | None = None,
        junction: Junction | Mapping[str, Junction] | None = None,
        **options: Any,
    ) -> "Network":
        """Wire a NetworkX graph, with one junction per edge.

        Nodes 0 to n - 1 keep their numbers; other nodes are numbered in the graph's order, and kept as `names`.

        Parameters
        ----------
        graph : networkx.Graph, DiGraph or multigraph
            A node's ``cell`` attribute (or else its ``population``) is a `Cell` or a key of `cells`.
            An edge's ``junction`` attribute is a `Junction` or a key of `junction`, and its ``weight``
            multiplies the conductance. An undirected graph takes only ohmic junctions.
        cells : Cell or mapping of str to Cell
            A single cell serves every node that carries none.
        junction : Junction or mapping of str to Junction
            A single junction serves every edge that carries none.
        **options
            Other fields of `Network`.
        """
        import networkx as nx  # It takes a while, which a model without graphs is spared.

        check_type("`graph`", graph, nx.Graph, "a NetworkX graph")
        fields.check_names(cls, options)
        if "edges" in options or "junctions" in options:
            raise InputError("the graph gives the `edges` and their `junctions`; pass `junction`, or edit the graph")
        nodes = _node_order(graph)
        options = _kept_settings(graph, nodes, options)
        number = {node: i for i, node in enumerate(nodes)}
        descriptions, populations = [], []
        for node in nodes:
            data = graph.nodes[node]
            named = data.get("cell", data.get("population"))
            descriptions.append(_pick(Cell, named, cells, node))
            default = named if isinstance(named, str) else descriptions[-1].name
            populations.append(str(data.get("population", default)))
        edges, junctions = [], []
        for pre, post, data in sorted(graph.edges(data=True), key=lambda edge: edge[2].get(_KEPT, math.inf)):
            edges.append((number[pre], number[post]))
            chosen = _pick(Junction, data.get("junction"), junction, (pre, post))
            junctions.append(chosen.scaled(data["weight"]) if "weight" in data else chosen)
        if not graph.is_directed() and any(j.kind != "ohmic" for j in junctions):
            raise InputError("an undirected graph takes only ohmic junctions; give the others a DiGraph")
        options.setdefault("populations", populations)
        names = [str(graph.nodes[node].get("name", node)) for node in nodes]
        options.setdefault("names", () if names == list(map(str, range(len(nodes)))) else names)
        return cls(tuple(descriptions), tuple(edges), tuple(junctions), **options)

    def to_graph(self) -> "nx.DiGraph":
        """Return the graph from which `from_graph` makes this network again; a multigraph if junctions are parallel.

        Nodes have a ``cell`` and a ``population``, and edges a ``junction``. An ohmic junction is one edge, though it
        acts both ways. All else is kept in attributes named ``pnneuron``.
        """
        import networkx as nx

        graph = nx.DiGraph() if len(set(self.edges)) == len(self.edges) else nx.MultiDiGraph()
        settings = {x.name: getattr(self, x.name) for x in dataclasses.fields(self) if x.name not in _WIRING}
        by_cell = {
            name: settings.pop(name) for name in _BY_CELL if settings[name] and isinstance(settings[name], tuple)
        }
        graph.graph[_KEPT] = settings | {"cells": len(self)}
        for i, (cell, population) in enumerate(zip(self.cells, self.populations, strict=True)):
            named = {"name": self.names[i]} if self.names else {}
            graph.add_node(i, cell=cell, population=population, **named, **{_KEPT: {x: by_cell[x][i] for x in by_cell}})
        for i, (edge, junction) in enumerate(zip(self.edges, self.junctions, strict=True)):
            graph.add_edge(*edge, junction=junction, **{_KEPT: i})
        return graph

    def __len__(self) -> int:
        return len(self.cells)

    def __repr__(self) -> str:
        sizes = " + ".join(f"{n} {name}" for name, n in Counter(self.populations).most_common(4))
        more = " + ..." if len(set(self.populations)) > 4 else ""
        stimuli = "".join(f", {len(x)} {name}" for name in ("synapses", "stimuli") if (x := getattr(self, name)))
        return f"<Network: {sizes}{more} cells, {len(self.edges)} junctions{stimuli}, {self.duration:.4g} ms>"

    def _repr_html_(self) -> str:
        populations, rows = np.array(self.populations), []
        for name, count in Counter(self.populations).items():
            cell, inputs = self.cells[self.populations.index(name)], populations[self.edge_array[:, 1]] == name
            rows.append((name, count, len(cell.sections), ", ".join(cell.channel_names), inputs.sum() / count))
        return html_table(repr(self), ("population", "cells", "sections", "channels", "junctions into each"), rows)


def as_network(model: Any, caller: str) -> Network:
    """Return a network as it is, and a cell as a network of one. Whatever takes a model reads it so."""
    if not isinstance(model, Cell | Network):
        mends = {"edges": "see Network.from_graph", "network": "pass its network", "model": "pass its model"}
        mend = next((f"; {words}" for attribute, words in mends.items() if hasattr(model, attribute)), "")
        raise InputError(f"{caller} takes a Cell or a Network, not a {type(model).__name__}{mend}")
    return Network((model,)) if isinstance(model, Cell) else model


def as_lone_cell(model: Any, caller: str, temperature: float | None = None) -> Network:
    """Return a network of one cell with no input, at `temperature` if that is given."""
    network = as_network(model, caller)
    if len(network) > 1 or network.stimuli or network.synapses:
        raise InputError(f"{caller} is of one cell, without stimuli or synapses; pass network.cells[0], or another")
    return Network(network.cells, temperature=network.temperature if temperature is None else temperature)


def _node_order(graph: "nx.Graph") -> list[Any]:
    """Return a graph's nodes in the order of the cells that they become."""
    nodes = list(graph)
    return sorted(nodes) if set(nodes) == set(range(len(nodes))) else nodes


def _kept_settings(graph: "nx.Graph", nodes: list[Any], options: dict[str, Any]) -> dict[str, Any]:
    """Lay `options` over what `Network.to_graph` kept in a graph, which may have been edited since."""
    settings = dict(graph.graph.get(_KEPT, {}))
    count = settings.pop("cells", 0)
    numbered = [name for name in ("stimuli", "synapses") if settings.get(name) and name not in options]
    if numbered and nodes[:count] != list(range(count)):
        raise InputError(f"the network's {numbered[0]} go by cells' numbers, which have changed; give `{numbered[0]}`")
    for name in _BY_CELL:
        values = [graph.nodes[node].get(_KEPT, {}).get(name) for node in nodes]
        if name not in options and any(value is not None for value in values):
            if None in values:
                raise InputError(f"only some of the graph's nodes have their {name}; give `{name}` for all")
            settings[name] = values
    return settings | options


def _pick(kind: type[T], named: object, offered: T | Mapping[Any, T] | None, where: object) -> T:
    """Resolve a node's or an edge's attribute to a description."""
    if isinstance(named, kind):
        return named
    if isinstance(offered, kind):
        return offered
    what = kind.__name__.lower()
    if named is None or not isinstance(offered, Mapping):
        raise InputError(f"{where!r} in the graph has no {what}: pass one, or name one in its {what!r} attribute")
    if not isinstance(named, Hashable) or named not in offered:
        raise unknown(f"{what} at {where!r}:", named, offered)
    check_type(f"the {what} {named!r}", offered[named], kind, f"a {kind.__name__}")
    return offered[named]


def is_noisy(network: Network) -> bool:
    """Tell whether a network has noise among its stimuli, or Poisson events."""
    return any(isinstance(x, Noise) for x in network.stimuli) or any(x.poisson for x in network.targets.synapses)


def is_random(network: Network) -> bool:
    """Tell whether anything in a run is drawn from the network's seed, the numbers in a user's NMODL included."""
    return is_noisy(network) or any(mechanism.behaviour.draws for mechanism in mechanisms_in(network.distinct_cells[0]))


def noiseless(network: Network) -> Network:
    """Return a network without all that `is_noisy` looks for."""
    random = {contact.number for contact in network.targets.synapses if contact.poisson}
    return network.replace(
        stimuli=[stimulus for stimulus in network.stimuli if not isinstance(stimulus, Noise)],
        synapses=[synapse for i, synapse in enumerate(network.synapses) if i not in random],
    )

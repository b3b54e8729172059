"""Fit the model of `pnneuron.apteronotus_network` to the fish. The same command resumes it.

    python fits/apteronotus.py out/apteronotus

The first fit sees eight assays, and its ensemble predicts the other six. The second sees all fourteen. Each stage is a
call of `pnneuron.fit`, with a folder and a report of its own, and every verdict comes from `pnneuron.assay`.
One line of the second begins at start.csv, the best of longer searches of this kind that we steered stage by stage.

It writes members.csv, predictions.csv and scores.csv, which this folder holds, and the package's apteronotus.csv.
"""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import stand_ins
from stand_ins import few

import pnneuron as pn
from pnneuron.fitting.problem import Bench, Failure
from pnneuron.studies.apteronotus import nucleus_graph, wired
from pnneuron.studies.assays.fish import FEATURES, FITTED, SCORED
from pnneuron.sweeps.machine import usable_cores

Values = dict[str, float]
HERE = Path(__file__).parent


class Round(NamedTuple):
    """Some parameters, and what the assays gave for them."""

    values: Values
    assays: dict


def _gate(name: str, *bounds: tuple[float, float]) -> dict:
    fields = ("theta_inf", "sigma_inf", "tau_scale", "theta_tau", "sigma1_tau", "sigma2_tau")
    return {f"{name}_{field}": pair for field, pair in zip(fields, bounds, strict=True)}


# In S/cm², mV, ms, µm and nS. Densities reach those of nodes of Ranvier, and leaks those of auditory brainstem cells.
OF_CELL = {
    **{"g_na": (0.03, 5), "g_k": (0.02, 3), "e_na": (20, 60), "e_k": (-100, -70)},
    **{"q10_na": (1.3, 3.5), "q10_k": (1.3, 3.5), "spread_k": (0.03, 0.3)},
    **_gate("m", (-65, -30), (5, 15), (0.02, 1), (-80, -30), (8, 80), (8, 60)),
    **_gate("h", (-80, -40), (4, 12), (0.2, 15), (-85, -40), (6, 60), (6, 40)),
    **_gate("n", (-65, -15), (6, 22), (0.2, 15), (-70, -30), (6, 80), (10, 60)),
    **_gate("q", (-55, 40), (5, 15), (0.1, 20), (-55, -20), (10, 60), (10, 40)),
    **{"axon_g_leak": (3e-4, 0.05), "axon_e_leak": (-90, -45), "axon_diameter": (5, 20)},
    **{"pacemaker_axon_length": (20, 500), "pacemaker_dendrite_length": (10, 300)},
    **{"pacemaker_g_leak": (3e-4, 0.05), "pacemaker_e_leak": (-90, -50)},
    **{"pacemaker_junction": (2, 500), "junction_floor": (0.02, 1)},
}
OF_RELAY = {
    **{"relay_density": (0.2, 3), "relay_axon_length": (20, 1000), "relay_dendrite_length": (100, 1500)},
    **{"relay_g_leak": (1e-4, 0.03), "relay_e_leak": (-90, -50), "relay_junction": (2, 500)},
}
# Each section's share of the channels' densities, and the number of starts.
STRUCTURES = {
    "axon": ({"soma_share": (0, 0), "initial_share": (0, 0), "axon_share": (1, 1)}, 4),
    "both": ({"soma_share": (0.003, 0.3), "initial_share": (0, 0), "axon_share": (1, 1)}, 2),
    "soma": ({"soma_share": (0.03, 1), "initial_share": (1, 1), "axon_share": (0, 0)}, 4),
}
# The second fit also frees the soma's K channels from its Na channels, and the unitary conductance in pS: from that of
# channels in nodes of Ranvier to the largest of Na channels.
OF_ALL = OF_CELL | STRUCTURES["both"][0] | OF_RELAY | {"soma_k_share": (0.003, 0.3), "unitary": (5, 25)}
OF_PAIR = ["frequency", "temperature", "spike", "na_block", "coupling", "phase_spread"]
# The stand-ins that are the logarithm of their assay's value, and those that measure something else.
LOGARITHMS = ("cv", "spread", "coefficient")
UNLIKE = ("stops", "current", "na_block frequency")
# Under a third of the nucleus, in which each cell has as many contacts as in the whole.
THIRD = nucleus_graph(0, 26, 6)
# Each round of a line: the criteria that it gives up, its candidates and its spread.
K_SPIKE, STRONG = tuple(f"k_block {feature}" for feature in FEATURES), "strong_injection"
LINES, ROUNDS = 3, [((*K_SPIKE, STRONG), 1300, 0.02), ((*K_SPIKE, STRONG), 800, 0.01)]
OF_BEST = [((*K_SPIKE, STRONG, "injection phase shift"), 800, 0.01)]
OF_RECORDED = [((STRONG,), 900, 0.01), ((STRONG, "k_block width"), 900, 0.01)]
OTHER_GRAPHS = range(1, 6)
FIRST_EFFORT, EFFORT = stand_ins.Effort(100, thorough=False), stand_ins.Effort(200, dying=0.08)
SEARCH = {"engine": pn.Solver("fast", dt=stand_ins.STEP_MS), "check": None}


def network(graph: nx.DiGraph, values: Values) -> pn.Network:
    """Build a candidate."""
    return wired(values, graph, 0)


def stage(out: Path, graph: nx.DiGraph, bounds: dict, targets: list[pn.Target], **options: object) -> pd.DataFrame:
    """Run one stage, and return the parameters of each restart, the best first."""
    print(out, file=sys.stderr)
    fitted = pn.fit(partial(network, graph), bounds, targets, out=out, **SEARCH, **options)
    return fitted.tables["restarts"].set_index("restart")[list(bounds)]


def side_by_side(work: Callable, *arguments: Iterable) -> list:
    """Map a function over all cores."""
    quiet = partial(warnings.simplefilter, "ignore", pn.ModelWarning)
    with ProcessPoolExecutor(usable_cores(), get_context("spawn"), quiet) as pool:
        return list(pool.map(work, *arguments))


def with_relay(cell: Values) -> Values:
    """Start the relay as a pacemaker with a larger soma and strong input."""
    guess = {"relay_density": 1, "relay_dendrite_length": 200, "relay_junction": 1.5 * cell["pacemaker_junction"]}
    guess |= {"relay_axon_length": cell["pacemaker_axon_length"], "relay_e_leak": cell["pacemaker_e_leak"]}
    guess |= {"relay_g_leak": cell["pacemaker_g_leak"] / 4}
    return cell | {name: float(np.clip(value, *OF_RELAY[name])) for name, value in guess.items()}


def first_fit(out: Path) -> pd.DataFrame:
    """Fit the eight assays from ten starts: a pair of cells, and then five pacemakers with two relays."""
    of_pair, of_few = stand_ins.targets(OF_PAIR, FIRST_EFFORT), stand_ins.targets(FITTED, FIRST_EFFORT)
    members = []
    for name, (shares, starts) in STRUCTURES.items():
        bounds, folder = OF_CELL | shares, out / f"eight-{name}"
        cells = stage(folder / "pair", few(2, 0), bounds, of_pair, evaluations=2500, restarts=starts, spread=0.2)
        begun = [with_relay(cell) for cell in cells.sort_index().to_dict("records")]
        options = {"evaluations": 1500, "restarts": starts, "start": begun, "spread": 0.05}
        found = stage(folder / "few", few(5, 2), bounds | OF_RELAY, of_few, **options)
        members += [{"structure": name, **values} for values in found.sort_index().to_dict("records")]
    return pd.DataFrame(members).rename_axis("member")


def kept(assays: Iterable[str], given_up: tuple[str, ...]) -> list[pn.Target]:
    """Return the targets of some assays, without those whose names begin as one that is given up."""
    return [target for target in stand_ins.targets(assays, EFFORT) if not target.name.startswith(given_up)]


def widened(out: Path, members: list[Values]) -> list[Values]:
    """Take members of the first fit on to the assays that five cells can show, without noise or a chirp."""
    targets = kept([*OF_PAIR, "k_block", "low_sodium", "relay_lag"], (*K_SPIKE, "phase_spread"))
    bounds = OF_ALL | {"unitary": (10, 10), "spread_k": (0.08, 0.08)}
    starts = [member | {"soma_k_share": member["soma_share"], "unitary": 10} for member in members]
    starts = [{name: np.clip(start[name], *pair) for name, pair in bounds.items()} for start in starts]
    options = {"evaluations": 5000, "restarts": len(starts), "start": starts, "spread": 0.1}
    return stage(out, few(4, 1), bounds, targets, **options).to_dict("records")


def assayed(out: Path, values: Values, graph: int = 0) -> dict:
    """Assay the whole network, unless that is done, and return each verdict and each criterion's value."""
    if not (out / "summary.json").exists():
        pn.assay(wired(values, nucleus_graph(graph), graph), only=SCORED).save(out, overwrite=True)
    verdicts = pd.read_csv(out / "assay.csv", index_col="assay")["verdict"] == "agrees"
    criteria = pd.read_csv(out / "criteria.csv").dropna(subset="model")
    measured = dict(zip(criteria["assay"] + " " + criteria["criterion"], criteria["model"], strict=True))
    return {"agrees": verdicts.sum(), **verdicts, **measured}


def corrected(targets: list[pn.Target], values: Values, assays: dict) -> list[pn.Target]:
    """Move each target by how far its stand-in is, at these values, from what the whole network's assay gave."""
    (outcome,) = Bench(tuple(targets), SEARCH["engine"]).outcomes([network(THIRD, values)])
    found = []
    for target, reading in zip(targets, outcome.readings, strict=True):
        name, shift = target.name, 0.0
        if name in assays and not name.endswith(UNLIKE) and not isinstance(reading, Failure):
            shift = reading.model.item() - (np.log(assays[name] + 1e-9) if name.endswith(LOGARITHMS) else assays[name])
        # A larger gap is no small error of the stand-in: a block, say, that was read at another level.
        shift = float(np.clip(shift, -2 * target.tolerance, 2 * target.tolerance))
        found.append(replace(target, range=tuple(None if end is None else end + shift for end in target.range)))
    return found


def refined(out: Path, start: Round, given_up: tuple[str, ...], evaluations: int, spread: float) -> Round:
    """Fit a third of the network, with its stand-ins corrected by the last assays, and then assay the whole.

    Least squares would rather miss many criteria narrowly than one widely, but an assay is met or not. So some
    criteria are `given_up`, and the search aims less far inside the others.
    """
    targets = [replace(target, tolerance=0.6 * target.tolerance) for target in kept(SCORED, given_up)]
    options = {"evaluations": evaluations, "start": start.values, "spread": spread}
    (values,) = stage(out, THIRD, OF_ALL, corrected(targets, *start), **options).to_dict("records")
    return Round(values, assayed(out.with_name(f"{out.name}-assays"), values))


def line(out: Path, start: Round, plan: list[tuple], averaged: bool = False) -> Round:
    """Refine one start by the rounds of a plan, and return the last of the best.

    Rounds end on either side of a narrow range, so the mean of the last two may be `averaged` and tried too.
    """
    rounds = [start]
    for turn, settings in enumerate(plan):
        rounds.append(refined(out / str(turn), rounds[-1], *settings))
    if averaged:
        mean = {name: (rounds[-2].values[name] + rounds[-1].values[name]) / 2 for name in OF_ALL}
        rounds.append(Round(mean, assayed(out / "mean-assays", mean)))
    return ranked([each for each in reversed(rounds) if each.assays])[0]


def ranked(rounds: list[Round]) -> list[Round]:
    """Put those first that agree with most assays."""
    return sorted(rounds, key=lambda each: -each.assays["agrees"])


def second_fit(out: Path, members: list[Values]) -> list[Round]:
    """Fit all fourteen, from the first fit's members and from the recorded start, and return the ensemble."""
    starts = [Round(values, {}) for values in widened(out / "five-cells", members)[:LINES]]
    best, *others = ranked(side_by_side(line, [out / f"line-{i}" for i in range(LINES)], starts, [ROUNDS] * LINES))
    values = pd.read_csv(HERE / "start.csv", index_col="parameter")["value"].to_dict()
    recorded = Round(values, assayed(out / "recorded/start-assays", values))
    folders = [out / "recorded", out / "best-line"]
    last = side_by_side(line, folders, [recorded, best], [OF_RECORDED, OF_BEST], [True, False])
    return ranked([*last, *others])


def with_thresholds(values: Values) -> Values:
    """Add the level half way up each population's spike."""
    result = pn.simulate(network(nucleus_graph(0), values), "fast", record=True, duration=40)
    cells = pn.rhythm(result, (25, 40)).cells.groupby("population")[["trough_mv", "amplitude_mv"]].median()
    levels = (cells["trough_mv"] + cells["amplitude_mv"] / 2).round(1)
    return values | {f"{population}_threshold": level for population, level in levels.items()}


def predict(out: Path) -> None:
    """Run the first fit, and write its members and what they predict."""
    members = first_fit(out)
    members.to_csv(out / "members.csv")
    scores = side_by_side(assayed, [out / f"eight-assays/{i}" for i in members.index], members.to_dict("records"))
    table = members[["structure"]].assign(graph=0).join(pd.DataFrame(scores).drop(columns="agrees"))
    table.to_csv(out / "predictions.csv", float_format="%.4g")


def finish(out: Path) -> None:
    """Run the second fit, try its best member on other graphs, and write the ensemble and its scores.

    It starts from the recorded members of the first fit, which are final: those four that agree with the most.
    """
    recorded = pd.read_csv(HERE / "predictions.csv")[list(FITTED)].sum(axis=1).nlargest(4).index.sort_values()
    members = second_fit(out / "all", pd.read_csv(HERE / "members.csv").loc[recorded].to_dict("records"))
    folders = [out / f"all/graph-{graph}" for graph in OTHER_GRAPHS]
    others = side_by_side(assayed, folders, [members[0].values] * len(folders), OTHER_GRAPHS)
    rows = [{"member": i, "graph": 0, **member.assays} for i, member in enumerate(members)]
    rows += [{"member": 0, "graph": graph, **scores} for graph, scores in zip(OTHER_GRAPHS, others, strict=True)]
    pd.DataFrame(rows).to_csv(out / "scores.csv", index=False, float_format="%.4g")
    columns = {f"member_{i}": with_thresholds(member.values) for i, member in enumerate(members)}
    pd.DataFrame(columns).rename_axis("parameter").to_csv(out / "apteronotus.csv")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--only", choices=("first", "second"))
    args = parser.parse_args()
    # Each stage's report says what it misses.
    warnings.simplefilter("ignore", pn.ModelWarning)
    if args.only != "second":
        predict(args.out)
    if args.only != "first":
        finish(args.out)

"""Assays that use electrodes or a synapse: coupling, current into one cell, phases, and a chirp."""

import numpy as np

from pnneuron.analysis.chirp import RECOVERED_PHASE
from pnneuron.engines import simulate
from pnneuron.errors import InputError
from pnneuron.model import CurrentClamp, Network, Schedule, VoltageClamp, Waveform
from pnneuron.studies.assays.preparation import SAME_FREQUENCY, Finding, NotApplicable, Preparation, evenly
from pnneuron.studies.lucas.measure import GSYN_NS
from pnneuron.studies.precision.run import run_precision

CURRENTS_NA = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
_STEP_MV, _REST_MS = 5.0, 100.0
_UNITARY_PS, _CYCLES = 20.0, 2000
# Cycles per cycle by which a cell may drift against the others and still count as locked.
_SLIP = 0.001
_CLAMPED, _INJECTED, _PHASES = 8, 3, 4


def _require_junctions(network: Network) -> None:
    if not any(junction.g_max for junction in network.distinct_junctions[0]):
        raise NotApplicable("The model has no coupled cells.")


def coupling_coefficient(preparation: Preparation) -> Finding:
    """Block the Na channels, raise one cell by 5 mV, and see what share of that reaches the cells that it feeds."""
    _require_junctions(preparation.network)
    preparation.require_channel("na")

    def potentials(network: Network) -> tuple[np.ndarray, Network]:
        result = simulate(network, preparation.solver, record=True, record_step=0.1, keep_state=True)
        late = result.traces[:, result.time > 0.9 * _REST_MS]
        if np.ptp(late, axis=1).max() > 0.01:
            raise NotApplicable("The cells do not come to rest with their Na channels blocked.")
        return late.mean(axis=1), result.continuation()

    blocked = preparation.network.replace(stimuli=[Schedule("na.g_max", Waveform([0], [0]))], duration=_REST_MS)
    rest, quiet = potentials(blocked)
    pairs = quiet.edge_array[[junction.g_max > 0 for junction in quiet.junctions]]
    among_pacemakers = np.isin(pairs, preparation.pacemakers).all(axis=1)
    pre, post = (pairs[among_pacemakers] if among_pacemakers.any() else pairs).T
    ratios: list[float] = []
    for cell in evenly(np.unique(pre), _CLAMPED):
        clamp = VoltageClamp(cell, Waveform([0, 1], [rest[cell], rest[cell] + _STEP_MV]))
        change = potentials(quiet.replace(stimuli=[*quiet.stimuli, clamp]))[0] - rest
        ratios.extend(change[post[pre == cell]] / change[cell])
    note = f"The median of {len(ratios)} pairs, from {min(ratios):.2g} to {max(ratios):.2g}, with Na blocked."
    return Finding(float(np.median(ratios)), note)


def current_injection(preparation: Preparation) -> Finding:
    """Find the largest steady current, of either sign, that leaves an injected pacemaker's period within 1%."""
    _require_junctions(preparation.network)
    preparation.require_rhythm()
    pacemakers = preparation.pacemakers
    cells = evenly(pacemakers[preparation.baseline.in_step[pacemakers]], _INJECTED)
    if not cells:
        raise NotApplicable("No pacemaker shares the network's rhythm.")
    current, shift = sorted(_borne(preparation, cell) for cell in cells)[(len(cells) - 1) // 2]
    note = f"The median of {len(cells)} cells. "
    if current:
        note += f"±{current:g} nA moves the phase by up to {shift:.2g} cycle"
        note += "." if current == CURRENTS_NA[-1] else "; the next current changes the period."
    else:
        note += f"Even {CURRENTS_NA[0]:g} nA changes the period."
    return Finding(current, note)


def _borne(preparation: Preparation, cell: int) -> tuple[float, float]:
    """Return the largest current under which `cell` keeps its period and the network's, and its shift of phase."""
    baseline, borne = preparation.baseline, (0.0, 0.0)
    for current in CURRENTS_NA:
        shifts = []
        for sign in (1, -1):
            clamp = CurrentClamp(cell, Waveform.step(0, None, sign * current))
            seen = preparation.observe(preparation.network.replace(stimuli=[clamp]))
            own = seen.frequencies[cell]
            follows = seen.in_step[cell] and abs(own / seen.frequency - 1) <= _SLIP
            if not follows or abs(own / baseline.frequency - 1) > SAME_FREQUENCY:
                return borne
            shifts.append(abs((seen.phases[cell] - baseline.phases[cell] + 0.5) % 1 - 0.5))
        borne = current, max(shifts)
    return borne


def phase_spread(preparation: Preparation) -> Finding:
    """Measure the standard deviation of the pacemakers' phases, in % of the period."""
    _require_junctions(preparation.network)
    preparation.require_rhythm()
    turns = np.exp(2j * np.pi * preparation.baseline.phases[preparation.pacemakers])
    turns = turns[~np.isnan(turns)]
    if len(turns) < 2:
        raise NotApplicable("The model has fewer than two pacemakers in step.")
    phases = 100 * np.angle(turns * turns.mean().conjugate()) / (2 * np.pi)
    # Beyond these digits it is the interpolation of the onsets.
    spread = round(float(phases.std(ddof=1)), 3)
    return Finding(spread, f"The SD over {len(turns)} cells, which span {np.ptp(phases):.1f}%.")


def chirp_recovery(preparation: Preparation) -> Finding:
    """Excite half of the relays at four phases, and count the cycles until every type of pair is back in step."""
    network, settled = preparation.network, preparation.settled
    if "relay" not in network.populations:
        raise NotApplicable("A chirp enters through the relay cells, and the model has none.")
    if not settled.locked:
        raise NotApplicable(f"The network is not locked: {settled.rhythm.reason}.")
    if len(network) < 2:
        raise NotApplicable("One cell has no other to fall out of step with.")
    relays = network.members("relay")
    targets, cycles, shortest = relays[: (len(relays) + 1) // 2], [], []
    for phase in np.arange(_PHASES) / _PHASES:
        response = settled.stimulate(targets, GSYN_NS, phase=float(phase)).response
        if not response.locked:
            raise NotApplicable(f"The network does not stay locked: {response.reason}.")
        apart = np.max(list(response.desynchrony().values()), axis=0) >= RECOVERED_PHASE
        if apart[-1]:
            return Finding(None, f"It has not recovered after {len(apart)} cycles.", holds=False)
        cycles.append(np.flatnonzero(apart)[-1] + 2 if apart.any() else 0)
        shortest.append(response.metrics("relay")["fm"] or np.nan)
    note = f"{GSYN_NS:g} nS on {len(targets)} of {len(relays)} relays; their shortest cycle is {np.mean(shortest):.2f}"
    return Finding(float(np.mean(cycles)), f"{note} of the period.")


def precision(preparation: Preparation) -> Finding:
    """Give every gated channel a unitary conductance of 20 pS, and measure the CV of the output's period."""
    preparation.require_rhythm()
    try:
        run = run_precision(
            preparation.network, preparation.solver, channel_noise=_UNITARY_PS, cycles=_CYCLES, isolated=False
        )
    except InputError as error:
        raise NotApplicable(f"Channel noise cannot be run: {error}.") from None
    found, output = run.summary, "the relays" if "relay" in preparation.network.populations else "all cells"
    if found["output_cv"] is None:
        return Finding(None, f"The noise breaks the rhythm: {found['reason']}.", holds=False)
    note = f"The mean spike time of {output}, over {_CYCLES:,} cycles."
    floor = f"Without noise the solver gives {found['floor_cv']:.1g}."
    return Finding(found["output_cv"], " ".join([note, floor, *preparation.beyond_reach]))

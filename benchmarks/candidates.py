"""The work of a fit, many small models: 256 candidates on the fast engine and on Jaxley, in turn on one core.

The cell is the Hodgkin-Huxley case of Neuroptimus (Mohácsi et al. 2024), with every sample kept. Our time includes
building each candidate and all checks of its result. Jaxley's is its compiled ``jit(vmap(...))`` alone, in float32.
Times are the least of the turns.

pip install "jaxley==0.14.*"
python benchmarks/candidates.py
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from common import one_core, timed

import pnneuron as pn
from pnneuron.engines import attempt
from pnneuron.model import shifman
from pnneuron.model.parameters import Parameters

COUNT, TURNS, DT = 256, 30, 0.025
NAMES = ("na.g_max", "k.g_max", "leak.g_max")
TRUTH, LOWER, UPPER = np.array([(0.12, 0.036, 0.0003), (0.001, 0.001, 1e-5), (1, 1, 1e-3)])
NEUROPTIMUS = pn.Network(
    [pn.Cell("hh", [pn.Section("soma", 100, 10, pn.hh_channels(), lumped=True)])],
    temperature=6.3,
    duration=1000,
    stimuli=[pn.CurrentClamp(0, pn.Waveform.step(200, 700, 0.3))],
)
SHIFMAN = pn.Network([pn.shifman_cell("i")], duration=45, threshold=-55)


def ours(values: np.ndarray) -> list[pn.Result]:
    networks = [pn.with_parameters(NEUROPTIMUS, dict(zip(NAMES, row, strict=True))) for row in values]
    return pn.simulate(networks, "fast", dt=DT, record=True, record_step=DT)


def jaxley(dt: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function from rows of conductances to rows of potentials."""
    import jax
    import jaxley as jx
    from jaxley.channels import HH

    cell = jx.Cell()
    cell.insert(HH())
    for name, value in {"length": 100.0, "radius": 5.0, "v": -65.0}.items():
        cell.set(name, value)
    cell.init_states()
    cell.stimulate(jx.step_current(200, 500, 0.3, dt, 1000 - dt), verbose=False)
    cell.record("v", verbose=False)

    def one(values: jax.Array) -> jax.Array:
        state = None
        for name, value in zip(("HH_gNa", "HH_gK", "HH_gLeak"), values, strict=True):
            state = cell.data_set(name, value, state)
        return jx.integrate(cell, param_state=state, delta_t=dt)[0]

    compiled = jax.jit(jax.vmap(one))
    return lambda values: np.asarray(compiled(values))


def verify(values: np.ndarray) -> None:
    """Jaxley is of first order, so its periods must come nearer to ours as its step shrinks."""
    results, errors = ours(values), []
    for dt in (DT, DT / 5):
        differences, counts = [], []
        for result, v in zip(results, jaxley(dt)(values), strict=True):
            theirs = np.flatnonzero((v[:-1] < NEUROPTIMUS.threshold) & (v[1:] >= NEUROPTIMUS.threshold)) * dt
            if min(len(theirs), len(result.spikes[0])) > 10:
                differences.append(np.diff(theirs).mean() / np.diff(result.spikes[0]).mean() - 1)
            counts.append(abs(len(theirs) - len(result.spikes[0])) <= 1)
            assert len(v) == round(1000 / dt) + 1 and result.traces.shape == (1, 40_001)
        errors.append(np.median(np.abs(differences)))
        print(f"Jaxley at {dt * 1000:g} µs: the periods of {len(differences)} cells are {errors[-1]:.2%} from ours")
        assert np.mean(counts) > 0.9, "the two differ in which cells fire, or how often"
    assert errors[0] < 0.01 and errors[1] < 0.002


def against_jaxley() -> None:
    rng, theirs = np.random.default_rng(0), jaxley(DT)
    draws = {
        "within 20% of the answer": near_values(rng, COUNT),
        "all over the bounds": np.exp(rng.uniform(np.log(LOWER), np.log(UPPER), (COUNT, 3))),
    }
    verify(draws["within 20% of the answer"][:32])
    for label, values in draws.items():
        times = np.array([[timed(partial(run, values))[0] for run in (ours, theirs)] for _ in range(TURNS + 1)])[1:]
        (new, rival), middle = times.min(axis=0) / COUNT * 1000, np.median(times[:, 1] / times[:, 0])
        print(
            f"{label:25} {new:.2f} ms a candidate, Jaxley {rival:.2f} ms: {rival / new:.2f} × (median {middle:.2f} ×)"
        )


def shifman_values(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.uniform(*np.transpose(list(shifman.BOUNDS.values())), (count, len(shifman.BOUNDS)))


def near_values(rng: np.random.Generator, count: int) -> np.ndarray:
    return TRUTH * rng.uniform(0.8, 1.2, (count, 3))


def alone() -> None:
    """Time the public calls and a search's own, on candidates that no cache has seen."""
    rng = np.random.default_rng(0)
    cases = {
        "Neuroptimus": (NEUROPTIMUS, NAMES, near_values, pn.Solver("fast", dt=DT), DT),
        "Shifman, 44 parameters": (SHIFMAN, tuple(shifman.BOUNDS), shifman_values, pn.Solver("fast"), 0.01),
    }

    def public(chosen: Parameters, values: np.ndarray, solver: pn.Solver, step: float) -> None:
        networks = [pn.with_parameters(chosen.model, dict(zip(chosen.names, row, strict=True))) for row in values]
        pn.simulate(networks, solver, record=True, record_step=step)

    def search(chosen: Parameters, values: np.ndarray, solver: pn.Solver, step: float) -> None:
        attempt([chosen.changed(row) for row in values], solver, record=True, record_step=step)

    for label, (model, names, draw, *settings) in cases.items():
        for run, count in ((public, COUNT), (search, COUNT), (search, 16)):
            runs = (partial(run, Parameters(model, names), draw(rng, count), *settings) for _ in range(TURNS))
            each = min(timed(work)[0] for work in runs) / count * 1000
            print(f"{label:25} {count:3} candidates, {run.__name__}: {each:.2f} ms each")


if __name__ == "__main__":
    one_core()
    warnings.simplefilter("ignore", pn.ModelWarning)
    alone()
    against_jaxley()

"""A user's mechanism alone on patches of membrane, each held at its own potential, for NEURON to evaluate."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np

from pnneuron.engines.neuron.compiling.loading import load_mechanisms
from pnneuron.engines.neuron.live.session import configured
from pnneuron.engines.neuron.nmodl.own import Keeper, OwnMechanisms
from pnneuron.engines.run import Solver
from pnneuron.model import Section
from pnneuron.model.mechanisms import Mechanism


class Bench:
    """The patches. Arrays have a column for each, and `states` a row for each of the file's STATEs."""

    def __init__(self, mechanism: Mechanism, current: str, patches: int) -> None:
        h = self._h = load_mechanisms()
        live = self.live = h.Section()
        # No current can move such a capacitance, nor pass from patch to patch: an ideal clamp.
        live.nseg, live.cm, live.Ra = patches, 1e30, 1e30
        self._own = OwnMechanisms(live, Section("patch", 1, 1, mechanisms=(mechanism,)), h.celsius)
        self._names = [f"{mechanism.name}.{name}" for name in (current, *mechanism.declared.states)]
        self._sign = -1 if current in mechanism.declared.listed["ELECTRODE_CURRENT"] else 1

    def start(self, v: np.ndarray, dt: float, temperature: float) -> None:
        """Run the INITIAL block at the potentials `v`."""
        self._h.dt, self._h.celsius = dt, temperature
        self.hold(v)
        self._h.finitialize()

    def hold(self, v: np.ndarray) -> None:
        """Step to the potentials `v`."""
        for segment, value in zip(self.live, v.tolist(), strict=True):
            segment.v = value

    def advance(self, steps: int = 1) -> None:
        """Take fixed steps."""
        for _ in range(steps):
            self._h.fadvance()

    def _read(self, name: str) -> list[float]:
        return [self._own.pointer(name, segment)[0] for segment in self.live]

    def states(self) -> np.ndarray:
        """Return the states."""
        return np.array([self._read(name) for name in self._names[1:]]).reshape(-1, self.live.nseg)

    def set_states(self, values: np.ndarray) -> None:
        """Give each state one value in all patches."""
        self._own.restore(np.repeat(values[:, None], self.live.nseg, axis=1))

    def current(self) -> np.ndarray:
        """Return the outward current at the present states, mA/cm²."""
        self._h.fcurrent()
        return self._sign * np.array(self._read(self._names[0]))

    def ion_value(self, name: str) -> float:
        """Return a variable of an ion, such as ``ek``."""
        self._own.check_start()
        return float(getattr(self.live(0.5), name))


@contextmanager
def bench(mechanism: Mechanism, current: str, patches: int) -> Iterator[Bench]:
    """Set up a `Bench` in a session that holds no other sections, and take it down again."""
    h = load_mechanisms()
    with configured(Solver(dt=0.001), 27.0), closing(Keeper([mechanism])):
        # At second order NEURON moves an ion's current by half a step.
        h.secondorder = 0
        made = Bench(mechanism, current, patches)
        try:
            yield made
        finally:
            h.delete_section(sec=made.live)

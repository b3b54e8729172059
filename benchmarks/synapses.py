"""What synapses cost, each against a run timed in turn with it.

python benchmarks/synapses.py
"""

import numpy as np
from common import ratio, reference

import pnneuron as pn

AMPA, NMDA = pn.Receptor(0.2, 2), pn.Receptor(5, 100, magnesium=1)


def on_neuron(network: pn.Network) -> None:
    pn.simulate(network, segment_length=16)


def at_a_fixed_step(network: pn.Network) -> None:
    pn.simulate(network, segment_length=8, dt=0.001)


def live(network: pn.Network) -> None:
    with pn.build(network, 16) as built:
        built.run(dt=0.01)


def main() -> None:
    plain = reference("86-20-7-7")[0]
    inputs = [pn.Projection(pn.Poisson(1000), ["pacemaker", "relay"], x, 0.2) for x in (AMPA, NMDA)]
    driven, label = plain.replace(synapses=inputs), "86-20-7-7 with 1,000 Hz into every cell by both receptors"
    ratio(f"{label}, fast", driven, plain)
    for name, run, duration in (("CVode", on_neuron, plain.duration), ("NEURON at 1 µs", at_a_fixed_step, 5)):
        ratio(f"{label}, {name}", driven.replace(duration=duration), plain.replace(duration=duration), 1, run)
    ratio("the same on the fast engine, 10 s against 1 s", *(driven.replace(duration=x) for x in (1e4, 1e3)), 1)
    rng, passive = np.random.default_rng(0), pn.Cell("c", [pn.Section("soma", 20, 20, [pn.Channel("leak", 1e-3, -65)])])

    def shot(duration: int) -> pn.Network:
        synapses = [pn.Synapse(0, onset, 1, 0.5) for onset in rng.uniform(0, duration, 4 * duration)]
        return pn.Network([passive], synapses=synapses, duration=duration)

    ratio("live sections with 4,000 synapses a second, 2 s against 0.2 s", shot(2000), shot(200), 3, live)


if __name__ == "__main__":
    main()

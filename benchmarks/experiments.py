"""What noise, stimuli and shared lanes cost on the fast engine, each against a plain run timed in turn with it.

python benchmarks/experiments.py
"""

import tracemalloc

import numpy as np
from common import ratio, reference

import pnneuron as pn


def peak_bytes(network: pn.Network) -> tuple[int, int]:
    tracemalloc.start()
    spikes = sum(map(len, pn.simulate(network, "fast").spikes))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, spikes


def main() -> None:
    network, lone = reference("86-20-7-7")[0].replace(duration=400), pn.Network([pn.ilies.PACEMAKER])
    stimuli = {
        "current noise": pn.CurrentNoise(0.01, 0.1),
        "channel noise": pn.ChannelNoise(20),
        "a current step into one cell": pn.CurrentClamp(0, pn.Waveform.step(100, 200, 1)),
        "a ramp of the K conductance in all": pn.Schedule("k.g_max", pn.Waveform([0, 400], [1, 0.9]), relative=True),
    }
    for label, stimulus in stimuli.items():
        ratio(f"86-20-7-7 with {label}", network.replace(stimuli=[stimulus]), network)
    ratio(
        "86-20-7-7 with every cell and junction different",
        pn.vary(network, {"k.g_max": 0.1, "junction.g_max": 0.1}),
        network,
    )
    ratio(
        "sixteen different lone cells against one, 100 ms",
        [pn.vary(lone, {"k.g_max": 0.1}, i) for i in range(16)],
        lone,
        51,
    )
    rng = np.random.default_rng(0)

    def sampled(seconds: int) -> pn.Network:
        clamp = pn.CurrentClamp(0, pn.Waveform.sampled(rng.normal(0, 0.1, 20_000 * seconds), 20_000))
        return lone.replace(stimuli=[clamp], duration=1000 * seconds)

    def shot(seconds: int) -> pn.Network:
        synapses = [pn.Synapse(0, onset, 1, 0.1) for onset in rng.uniform(0, 1000 * seconds, 4000 * seconds)]
        return lone.replace(synapses=synapses, duration=1000 * seconds)

    ratio("10 s of a current sampled at 20 kHz against 1 s", sampled(10), sampled(1), 3)
    ratio("10 s of 4,000 synapses a second against 1 s", shot(10), shot(1), 3)
    noisy = network.replace(stimuli=list(stimuli.values())[:2])
    (short, few), (long, many) = (peak_bytes(noisy.replace(duration=duration)) for duration in (1000, 4000))
    print(f"with both noises, the peak of memory grows by {(long - short) / (many - few):.0f} bytes a spike")


if __name__ == "__main__":
    main()

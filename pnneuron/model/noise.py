"""The current that a `CurrentNoise` stands for. Each sample is a function of the seed, the cell and the time alone.

So engines, steps and continuations all see one current. The fast engine computes the same samples in its kernel.
"""

import hashlib
import math

import numpy as np
from numpy.typing import ArrayLike

from pnneuron.errors import check_count
from pnneuron.model.network import Network
from pnneuron.model.targets import NoisyCell
from pnneuron.model.waveform import MAX_SAMPLES, Waveform

SAMPLES_PER_TAU = 10
DECAY = math.exp(-1 / SAMPLES_PER_TAU)
# After this many samples, the start from 0 is forgotten to float32's precision.
WARM_UP = 170
# An innovation is the sum of a hash's four bytes. Some twenty of them make a sample, which is then Gaussian to an
# excess kurtosis of -0.03.
BYTES_MEAN = 510.0
KICK = math.sqrt((1 - DECAY**2) / (4 * (256**2 - 1) / 12))
# The shifts and odd factors of MurmurHash3's 32-bit finalizer.
MIX = ((16, 0x85EBCA6B), (13, 0xC2B2AE35))
LAST_SHIFT = 16
COMMON = -1  # the cell number of the part that cells share


def mixed(words: np.ndarray) -> np.ndarray:
    """Scramble 32-bit words, one to one."""
    for shift, factor in MIX:
        words = (words ^ words >> np.uint32(shift)) * np.uint32(factor)
    return words ^ words >> np.uint32(LAST_SHIFT)


def keys(seed: int, stream: int | str, cells: ArrayLike) -> np.ndarray:
    """Return a word for each cell that sets its noise apart from every other's."""
    base = int.from_bytes(hashlib.sha256(f"{seed} {stream}".encode()).digest()[:4], "little")
    return mixed((np.atleast_1d(cells).astype(np.int64) + base).astype(np.uint32))


def counted(counters: np.ndarray) -> np.ndarray:
    """Return the word that stands for each sample's number, which may be negative or pass 32 bits."""
    return mixed(counters.astype(np.uint32) ^ mixed((counters >> 32).astype(np.uint32)))


def current(network: Network, target: NoisyCell, start: float = 0.0, stop: float | None = None) -> Waveform:
    """Return the current into one cell, nA, over at least `start` to `stop` ms of the run, by default all of it."""
    from scipy.signal import lfilter

    noise, spacing = target.noise, target.noise.tau / SAMPLES_PER_TAU
    first = math.floor((network.elapsed + start) / spacing)
    last = math.floor((network.elapsed + (network.duration if stop is None else stop)) / spacing) + 1
    check_count("a noise's number of samples, ten in each tau,", last - first, at_most=MAX_SAMPLES - 1)
    words = counted(np.arange(first - WARM_UP, last + 1))
    kicks = np.zeros(len(words))
    for cell, share in ((target.cell, 1 - noise.shared), (COMMON, noise.shared)):
        if share:
            drawn = mixed(words ^ keys(network.seed, target.stream, cell)).view(np.uint8).reshape(-1, 4)
            kicks += (drawn.sum(axis=1) - BYTES_MEAN) * (KICK * noise.sd * math.sqrt(share))
    values = lfilter([1], [1, -DECAY], kicks)[WARM_UP:]
    return Waveform(np.arange(first, last + 1) * spacing - network.elapsed, values)

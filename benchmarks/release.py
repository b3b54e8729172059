"""The fast engine against that of each release, on this processor's widest vectors and on AVX2.

Each version runs in a process of its own, and the two take turns on one core, so that both meet the same machine.

python benchmarks/release.py [0.1.0 | 0.2.0] [native | AVX2]
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
RELEASES = {"0.1.0": "00d0b66", "0.2.0": "76a0ce8"}
PATHS = {"native": {}, "AVX2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}}
TURNS = 21


def serve() -> None:
    """Time the network that each line of input names."""
    from common import frequencies, one_core, reference, timed

    import pnneuron as pn

    one_core()
    network, truth = reference("86-20-7-7")
    networks = {
        "86-20-7-7": network,
        "3-2-1-1": reference("3-2-1-1")[0],
        "Lucas": pn.lucas_network(0.15, 15),
        "Williams": pn.williams_network(pn.ring_graph("undirected-fixed", seed=1), duration=100),
    }
    print(json.dumps([np.abs(frequencies(pn.simulate(network, "fast")) - truth).max(), *networks]), flush=True)
    for line in sys.stdin:
        print(timed(lambda line=line: pn.simulate(networks[line.strip()], "fast"))[0], flush=True)


def compare(label: str, folders: list[Path]) -> None:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command, environment = [sys.executable, __file__, "serve"], os.environ | PATHS[label]
    servers = [subprocess.Popen(command, env=environment | {"PYTHONPATH": str(x)}, **pipes) for x in folders]
    (before, *names), (now, *_) = (json.loads(server.stdout.readline()) for server in servers)
    print(f"{label}: the worst cell of 86-20-7-7 is {now:.3f} Hz off; in the release {before:.3f} Hz")
    for name in names:
        times = np.empty((TURNS, 2))
        for turn, side in np.ndindex(times.shape):
            print(name, file=servers[side].stdin, flush=True)
            times[turn, side] = float(servers[side].stdout.readline())
        (old, new), ratio = np.median(times, axis=0) * 1000, np.median(times[:, 0] / times[:, 1])
        print(f"  {name:10} {new:6.1f} ms against {old:6.1f} ms: {ratio:.2f} × the release")
    for server in servers:
        server.communicate()


def main(chosen: list[str]) -> None:
    if unknown := set(chosen) - {*RELEASES, *PATHS}:
        sys.exit(f"unknown: {', '.join(sorted(unknown))}; choose from {', '.join([*RELEASES, *PATHS])}")
    for release in [name for name in chosen if name in RELEASES] or RELEASES:
        print(f"Against release {release}", flush=True)
        archive = subprocess.run(["git", "archive", RELEASES[release]], cwd=ROOT, capture_output=True, check=True)
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
            for path in [name for name in chosen if name in PATHS] or PATHS:
                compare(path, [Path(folder), ROOT])


if __name__ == "__main__":
    if sys.argv[1:] == ["serve"]:
        serve()
    else:
        main(sys.argv[1:])

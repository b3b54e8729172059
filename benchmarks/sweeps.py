"""What a sweep itself costs, for jobs that do nothing: processor time of this process and its workers.

python benchmarks/sweeps.py
"""

import resource
import sys
import tempfile
import time
from collections.abc import Callable

import psutil

from pnneuron.sweeps.jobs import RunOptions, run_jobs
from pnneuron.sweeps.spec import Spec
from pnneuron.sweeps.study import Study


def sweep(jobs: int, cost: float = 1.0) -> tuple[Study, Spec]:
    """Return jobs that each give 26 numbers, as the grid's do."""
    spec = Spec({"a": range(jobs // 100), "b": range(100)})
    return Study("empty", lambda _, job: {f"y{i}": job.seed / 7 for i in range(26)}, cost=lambda *_: cost), spec


def run(study: Study, spec: Spec, out: str, options: RunOptions) -> None:
    with run_jobs(study, spec, out, options):
        pass


def used() -> float:
    """Return the processor time so far, with that of the children, living or dead."""
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return sum(sum(member.cpu_times()[:4]) for member in family)


def report(what: str, work: Callable[[], object], jobs: int) -> None:
    start = used()
    work()
    time.sleep(0.2)  # A killed worker's time counts once it is reaped.
    seconds = used() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"{what:36} {seconds:5.1f} s, {1000 * seconds / jobs:.3f} ms a job; peak so far {peak:.0f} MB", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        one = RunOptions(workers=1, progress=False)
        report("counting 1,000,000 jobs", lambda: Study.count(*sweep(1_000_000)), 1_000_000)
        for what in ("26,400 jobs on one worker", "resuming them once finished"):
            report(what, lambda: run(*sweep(26_400), f"{folder}/local", one), 26_400)
        from dask.distributed import Client  # Only here, to keep it out of the memory above.

        with Client(host="127.0.0.1", n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
            dask = RunOptions(executor=client, progress=False)
            report("10,000 jobs through Dask", lambda: run(*sweep(10_000, 0.005), f"{folder}/dask", dask), 10_000)

import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pnneuron.errors import InputError
from pnneuron.sweeps.jobs import RunOptions, parse_shard, share_of
from pnneuron.sweeps.spec import Spec
from pnneuron.sweeps.study import Count, Study, sample_jobs

TOY = Study("toy", dict)


def seeds(*arguments):
    return {job.key: job.seed for job in TOY.jobs(Spec(*arguments))}


def test_a_seed_depends_on_base_seed_parameters_and_replicate_alone():
    small = seeds({"a": (5,), "b": (0.5,)}, 2)
    large = seeds({"b": (0.25, 0.5), "a": (1.0, 5.0)}, 300)
    assert small.items() <= large.items()
    assert len(set(large.values())) == 1200
    assert all(0 <= seed < 10**11 for seed in large.values())
    assert not set(small.values()) & set(seeds({"a": (5,), "b": (0.5,)}, 2, 1).values())


def test_counting_skips_the_infeasible():
    spec = Spec({"n": (2, 4), "k": (1, 2, 3)}, 10, settings={"spare": 1})
    study = Study("toy", dict, feasible=lambda s, p: p["k"] + s["spare"] <= p["n"], cost=lambda _, p: p["n"])
    assert study.count(spec) == Count(jobs=40, skipped=2, seconds=140)
    assert len(study.jobs(spec)) == 40
    with pytest.raises(InputError, match="no combination"):
        Study("toy", dict, feasible=lambda *_: False).count(spec)


def test_too_many_jobs_are_refused_before_any_is_looked_at():
    with pytest.raises(InputError, match="limit is 5,000,000"):
        Study("toy", dict, feasible=pytest.fail).count(Spec(dict.fromkeys("abcd", range(1000))))


def test_counting_a_million_jobs_takes_little_memory_and_no_heavy_import():
    code = """
import sys
import pnneuron.sweeps.jobs
from pnneuron.sweeps.study import Spec, Study
blocks = []
def cost(settings, parameters):
    if parameters["b"] == 0 and parameters["a"] % 100 == 0:
        blocks.append(sys.getallocatedblocks())
    return 1.0
assert Study("toy", dict, cost=cost).count(Spec({"a": range(1000), "b": range(1000)})).jobs == 10**6
assert max(blocks) - min(blocks) < 1000
print(*{"numpy", "pandas", "loky", "dask", "mpi4py"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@settings(deadline=None, max_examples=40, database=None)
@given(st.lists(st.integers(0, 1000), min_size=1, max_size=20, unique=True), st.integers(1, 7))
def test_shards_divide_the_jobs_and_balance_the_cost(costs, shards):
    jobs = TOY.jobs(Spec({"c": costs}, 2))
    shares = [share_of(jobs, lambda p: p["c"], (index + 1, shards)) for index in range(shards)]
    assert sorted(job.key for share in shares for job in share) == sorted(job.key for job in jobs)
    loads = [sum(job.parameters["c"] for job in share) for share in shares]
    assert max(loads) - min(loads) <= max(costs)


def test_a_larger_sample_extends_a_smaller_one():
    jobs = TOY.jobs(Spec({"a": range(50)}))
    assert sample_jobs(jobs, 9)[:4] == sample_jobs(reversed(jobs), 4) != tuple(jobs[:4])
    assert len(sample_jobs(jobs, 99)) == 50


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "at least 1"),
        ({"timeout": 0}, "above 0"),
        ({"timeout": float("nan")}, "finite"),
        ({"shard": (0, 2)}, "from 1/N to N/N"),
        ({"shard": (3, 2)}, "no shard 3/2"),
        ({"shard": "1/2"}, "a pair"),
        ({"executor": 4}, "concurrent.futures"),
        ({"scheduler": "tcp://127.0.0.1:1", "mpi": True}, "only one"),
        ({"mpi": True}, "mpiexec|'mpi' extra"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        RunOptions(**options)


def test_shard_flags():
    assert parse_shard("2/8") == (2, 8)
    with pytest.raises(InputError, match="I/N"):
        parse_shard("2")


def test_workers_and_status_import_nothing_that_draws_or_fits(python):
    plans = ", ".join(f"pnneuron.studies.{name}.plan" for name in ("ilies", "lucas", "williams", "precision"))
    code = f"""
        import sys, pnneuron.cli, pnneuron.sweeps.store, pnneuron.sweeps.worker, pnneuron.sweeps.function
        assert "numpy" not in sys.modules
        import {plans}
        print(*{{"matplotlib", "statsmodels"}} & set(sys.modules))
    """
    assert python(code).strip() == ""

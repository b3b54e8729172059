import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pnneuron.errors import InputError
from pnneuron.sweeps import Count, Plan, RunOptions, Spec, count_jobs, parse_shard, sample_jobs
from pnneuron.sweeps.plan import list_jobs, share_of


def plan_of(axes, replicates=1, seed=0, **fields):
    return Plan("toy", Spec(axes, replicates, seed), dict, **fields)


def seeds(*arguments):
    return {job.key: job.seed for job in list_jobs(plan_of(*arguments))}


def test_a_seed_depends_on_base_seed_parameters_and_replicate_alone():
    small = seeds({"a": (5,), "b": (0.5,)}, 2)
    large = seeds({"b": (0.25, 0.5), "a": (1.0, 5.0)}, 300)
    assert small.items() <= large.items()
    assert len(set(large.values())) == 1200
    assert all(0 <= seed < 10**11 for seed in large.values())
    assert not set(small.values()) & set(seeds({"a": (5,), "b": (0.5,)}, 2, 1).values())


def test_counting_skips_the_infeasible():
    axes = {"n": (2, 4), "k": (1, 2, 3)}
    plan = plan_of(axes, 10, feasible=lambda p: p["k"] < p["n"], cost=lambda p: p["n"])
    assert count_jobs(plan) == Count(jobs=40, skipped=2, seconds=140)
    assert len(list_jobs(plan)) == 40
    with pytest.raises(InputError, match="no combination"):
        count_jobs(plan_of(axes, feasible=lambda p: False))


def test_too_many_jobs_are_refused_before_any_is_looked_at():
    plan = plan_of(dict.fromkeys("abcd", range(1000)), feasible=pytest.fail)
    with pytest.raises(InputError, match="limit is 5,000,000"):
        count_jobs(plan)


def test_counting_a_million_jobs_takes_little_memory_and_no_heavy_import():
    code = """
import sys
from pnneuron.sweeps import Plan, Spec, count_jobs
blocks = []
def cost(parameters):
    if parameters["b"] == 0 and parameters["a"] % 100 == 0:
        blocks.append(sys.getallocatedblocks())
    return 1.0
assert count_jobs(Plan("toy", Spec({"a": range(1000), "b": range(1000)}), dict, cost=cost)).jobs == 10**6
assert max(blocks) - min(blocks) < 1000
print(*{"numpy", "pandas", "loky", "dask", "mpi4py"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@settings(deadline=None, max_examples=40, database=None)
@given(st.lists(st.integers(0, 1000), min_size=1, max_size=20, unique=True), st.integers(1, 7))
def test_shards_divide_the_jobs_and_balance_the_cost(costs, shards):
    plan = plan_of({"c": costs}, 2, cost=lambda p: p["c"])
    jobs = list_jobs(plan)
    shares = [share_of(jobs, plan, (index + 1, shards)) for index in range(shards)]
    assert sorted(job.key for share in shares for job in share) == sorted(job.key for job in jobs)
    loads = [sum(job.parameters["c"] for job in share) for share in shares]
    assert max(loads) - min(loads) <= max(costs)


def test_a_larger_sample_extends_a_smaller_one():
    jobs = list_jobs(plan_of({"a": range(50)}))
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

"""Batch jobs that lose nothing: specs, seeds, a result store, and executors for one machine or many."""

from pnneuron.sweeps.executors import RunOptions, parse_shard
from pnneuron.sweeps.manifest import Manifest, read_manifest
from pnneuron.sweeps.plan import MAX_JOBS, Count, Job, Plan, count_jobs, sample_jobs
from pnneuron.sweeps.records import Record
from pnneuron.sweeps.run import Outcome, Terminated, locked_sweep, run_sweep
from pnneuron.sweeps.spec import Spec, inferred_types, parse_values, read_spec, resolve_spec
from pnneuron.sweeps.status import Status, grid_records, sweep_status

__all__ = [
    "MAX_JOBS",
    "Count",
    "Job",
    "Manifest",
    "Outcome",
    "Plan",
    "Record",
    "RunOptions",
    "Spec",
    "Status",
    "Terminated",
    "count_jobs",
    "grid_records",
    "inferred_types",
    "locked_sweep",
    "parse_shard",
    "parse_values",
    "read_manifest",
    "read_spec",
    "resolve_spec",
    "run_sweep",
    "sample_jobs",
    "sweep_status",
]

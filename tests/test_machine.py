"""The limits of containers and batch jobs, on copies of the kernel's files."""

import os
import resource

import pytest

from heqcore import machine
from heqcore.clusters import local

MB = 10**6
NO_LIMIT = 9223372036854771712


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """Lays out a machine of 16 cores. ``files`` go by their paths below the usual mount."""
    monkeypatch.setattr(machine, "_OWN_PROCESS", tmp_path)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path / "fs")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    def lay_out(groups, mounts, files):
        (tmp_path / "cgroup").write_text(groups)
        (tmp_path / "mountinfo").write_text(mounts.format(fs=tmp_path / "fs"))
        for name, content in files.items():
            (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "fs" / name).write_text(f"{content}\n")
        machine.memory_limit.cache_clear()

    yield lay_out
    machine.memory_limit.cache_clear()


LAYOUTS = {
    "v1, a step of a job": (
        "5:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/slurm/job_7\n0::/other\n",
        "33 32 0:30 / {fs}/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct\n",
        {
            "memory/memory.limit_in_bytes": NO_LIMIT,
            "memory/slurm/job_7/memory.limit_in_bytes": 500 * MB,
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": NO_LIMIT,
            "memory/slurm/job_8/memory.limit_in_bytes": MB,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": 150000,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 50000,
        },
    ),
    "v1, inside a container": (
        "5:memory:/docker/abc/job\n3:cpu:/docker/abc\n",
        "36 32 0:33 /docker/abc {fs}/memory ro - cgroup cgroup rw,memory\n",
        {
            "memory/memory.limit_in_bytes": 900 * MB,
            "memory/job/memory.limit_in_bytes": 500 * MB,
            "cpu/cpu.cfs_quota_us": 300000,
            "cpu/cpu.cfs_period_us": 100000,
        },
    ),
    "v2": (
        "0::/user.slice/job:7/task\n",
        "42 32 0:39 / {fs} rw - cgroup2 cgroup2 rw\n",
        {
            "user.slice/cpu.max": "250000 100000",
            "user.slice/job:7/memory.max": 500 * MB,
            "user.slice/job:7/task/memory.max": "max",
            "user.slice/job:7/task/cpu.max": "max 100000",
        },
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_group_sets_the_limits(kernel, layout):
    kernel(*LAYOUTS[layout])
    assert (machine.memory_limit(), machine.available_cores()) == (500 * MB, 3)
    for pool in (local.LocalPool(None), local.LocalPool(8)):
        assert (pool.memory_limit(), pool.threads(1)) == (500 * MB, 3)


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA], ids=["-v", "-d"])
def test_ulimit_bounds_one_run_and_not_all_workers_together(monkeypatch, kind):
    limits = {kind: (300 * MB, resource.RLIM_INFINITY)}
    monkeypatch.setattr(resource, "getrlimit", lambda asked: limits.get(asked, (resource.RLIM_INFINITY,) * 2))
    assert machine.memory_limit.__wrapped__() == 300 * MB
    assert machine.shared_memory_limit() > 300 * MB

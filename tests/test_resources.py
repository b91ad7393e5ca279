"""The cgroup files follow the kernel's cgroup-v2.rst, cgroup-v1/memory.rst and sched-bwc.rst."""

import os
from types import SimpleNamespace

import psutil
import pytest

from svs.evaluation.workers import affordable_workers
from tests.commands import svs

GIB = 2**30
V1_UNLIMITED = 9223372036854771712


@pytest.fixture(autouse=True)
def _large_node(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(96), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 96)
    monkeypatch.setattr(psutil, "cpu_count", lambda logical=True: 96 if logical else 48)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=512 * GIB))


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Describe this process's cgroups. `mounts` gives each mount point's root, type and options."""

    def describe(memberships, mounts, files):
        top = tmp_path / "sys fs"
        escaped = str(top).replace(" ", r"\040")
        lines = [
            f"36 27 0:32 {root} {escaped}/{point} rw shared:9 - {kind} cgroup {options}"
            for point, (root, kind, options) in mounts.items()
        ]
        for name, content in (files | {"cgroup": memberships, "mountinfo": "\n".join(lines)}).items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{content}\n")
        monkeypatch.setattr("svs.resources.PROC", top)

    return describe


V2 = {"v2": ("/", "cgroup2", "rw")}
CASES = {
    "v2 in a namespace": (
        "0::/",
        V2,
        {"v2/cpu.max": "250000 100000", "v2/memory.max": 8 * GIB, "v2/memory.current": GIB},
        (3, 7),
    ),
    "v2 with the limits on the pod": (
        "0::/pod/container",
        V2,
        {
            "v2/pod/container/cpu.max": "max 100000",
            "v2/pod/container/memory.max": 64 * GIB,
            "v2/pod/container/memory.current": GIB,
            "v2/pod/cpu.max": "400000 100000",
            "v2/pod/memory.max": 8 * GIB,
            "v2/pod/memory.current": 3 * GIB,
        },
        (4, 5),
    ),
    "v2 full of page cache": (
        "0::/",
        V2,
        {
            "v2/memory.max": "max",
            "v2/memory.high": 8 * GIB,
            "v2/memory.current": 8 * GIB,
            "v2/memory.stat": f"shmem {GIB}\ninactive_file {4 * GIB}\nactive_file {2 * GIB}",
        },
        (96, 6),
    ),
    "v1 with the container's part mounted": (
        "4:memory:/kubepods/a\n2:cpu,cpuacct:/kubepods/a\n0::/",
        {
            "cpu": ("/kubepods/a", "cgroup", "rw,cpu,cpuacct"),
            "memory": ("/kubepods/a", "cgroup", "rw,memory"),
        },
        {
            "cpu/cpu.cfs_quota_us": 50000,
            "cpu/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 4 * GIB,
            "memory/memory.usage_in_bytes": 3 * GIB,
            "memory/memory.stat": f"inactive_file 0\ntotal_inactive_file {GIB}",
        },
        (1, 2),
    ),
    "v1 without limits": (
        "4:memory:/a\n2:cpu:/a",
        {"cpu": ("/", "cgroup", "rw,cpu"), "memory": ("/", "cgroup", "rw,memory")},
        {
            "cpu/a/cpu.cfs_quota_us": -1,
            "cpu/a/cpu.cfs_period_us": 100000,
            "memory/a/memory.limit_in_bytes": V1_UNLIMITED,
        },
        (96, 512),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_scoring_workers_fit_the_cgroup_and_not_the_node(cgroups, case):
    *description, (cores, gibs) = CASES[case]
    cgroups(*description)
    assert affordable_workers(1) == cores
    assert affordable_workers(GIB) == min(cores, gibs)

    from svs.resources import available_memory

    assert available_memory() == gibs * GIB


def test_a_pod_that_only_requests_cores_keeps_to_its_share(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert affordable_workers(1) == 1


def test_without_cgroups_the_affinity_counts(monkeypatch, tmp_path):
    monkeypatch.setattr("svs.resources.PROC", tmp_path / "absent")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3, 4, 5})
    assert affordable_workers(1) == 3


@pytest.mark.parametrize(("quota", "chosen", "threads"), [(4, None, "4"), (4, "7", "7"), (64, None, None)])
def test_a_command_lowers_pytorchs_default_threads_to_the_quota(cgroups, monkeypatch, quota, chosen, threads):
    cgroups("0::/", V2, {"v2/cpu.max": f"{quota}00000 100000"})
    if chosen:
        monkeypatch.setenv("OMP_NUM_THREADS", chosen)
    svs("--version")
    assert os.environ.get("OMP_NUM_THREADS") == threads

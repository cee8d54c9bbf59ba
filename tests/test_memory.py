"""The memory probe, on made-up trees of control groups."""

from types import SimpleNamespace

import psutil
import pytest

from jaxfts.memory import available_memory

FREE, OWN = 10_000, 70
V2, V1 = "sys/fs/cgroup", "sys/fs/cgroup/memory"
V1_UNLIMITED = 9223372036854771712

CASES = {
    "no control groups": ({}, FREE),
    "v2 without a limit": ({"proc/self/cgroup": "0::/a", f"{V2}/a/memory.max": "max"}, FREE),
    "v2 container": (
        {"proc/self/cgroup": "0::/", f"{V2}/memory.max": 900, f"{V2}/memory.current": 100},
        800,
    ),
    "v2 nested, where the fullest ancestor binds and cached files are free": (
        {
            "proc/self/cgroup": "0::/slurm/job:7/step/task",
            f"{V2}/slurm/memory.max": 5000,
            f"{V2}/slurm/memory.current": 4900,
            f"{V2}/slurm/memory.stat": "file 400\nshmem 100\nactive_file 120\ninactive_file 180",
            f"{V2}/slurm/job:7/memory.max": 1000,
            f"{V2}/slurm/job:7/memory.current": 200,
            f"{V2}/slurm/job:7/step/task/memory.max": "max",
            f"{V2}/slurm/other/memory.max": 1,
        },
        400,
    ),
    "v1 nested": (
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job\n0::/",
            f"{V1}/memory.limit_in_bytes": V1_UNLIMITED,
            f"{V1}/memory.usage_in_bytes": 7000,
            f"{V1}/other/memory.limit_in_bytes": 1,
            f"{V1}/slurm/job/memory.limit_in_bytes": 2000,
            f"{V1}/slurm/job/memory.usage_in_bytes": 900,
            f"{V1}/slurm/job/memory.stat": "inactive_file 5\ntotal_inactive_file 300",
        },
        1400,
    ),
    "v1 container that sees the host's path": (
        {
            "proc/self/cgroup": "4:memory:/docker/abc",
            f"{V1}/memory.limit_in_bytes": 600,
            f"{V1}/memory.usage_in_bytes": 100,
        },
        500,
    ),
    "usage unknown": ({f"{V2}/memory.max": 900}, 900 - OWN),
    "over the limit": ({f"{V2}/memory.max": 900, f"{V2}/memory.current": 950}, 0),
    "limit above the machine's": ({f"{V2}/memory.max": 10**6, f"{V2}/memory.current": 1}, FREE),
}


@pytest.mark.parametrize(("files", "expected"), CASES.values(), ids=CASES)
def test_the_tightest_limit_binds(files, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=FREE))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=OWN))
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert available_memory(tmp_path) == expected

import subprocess
import sys

import pytest

from sarscore import SarscoreError
from sarscore.io import capacity

GB = 10**9


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Write the files of a pretended kernel, which has 8 GB free."""
    monkeypatch.setattr(capacity, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(capacity, "_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(capacity, "_rlimit_room", list)

    def write(files):
        for name, text in {"proc/meminfo": "MemTotal: 9 kB\nMemAvailable:  7812500 kB", **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def test_a_need_is_refused_with_both_figures(system):
    system({})
    capacity.check_memory(7 * GB, "This", "Ask for less.")
    with pytest.raises(SarscoreError, match="This needs about 9.0 GB of memory, and 8.0 GB is avail.* less"):
        capacity.check_memory(9 * GB, "This", "Ask for less.")


def test_a_limit_on_a_parent_cgroup_binds_and_cached_files_give_way(system):
    system(
        {
            "proc/self/cgroup": "0::/job/step",
            "cgroup/job/step/memory.max": "max",
            "cgroup/job/step/memory.current": GB,
            "cgroup/job/memory.max": 4 * GB,
            "cgroup/job/memory.current": 3 * GB,
            "cgroup/job/memory.stat": f"anon {GB}\ninactive_file {2 * GB}",
        }
    )
    assert capacity.available_memory() == 3 * GB


def test_a_container_sees_its_version_1_cgroup_at_the_root(system):
    system(
        {
            "proc/self/cgroup": "5:cpu:/other\n4:memory:/docker/abc",
            "cgroup/memory/memory.limit_in_bytes": 2 * GB,
            "cgroup/memory/memory.usage_in_bytes": GB,
        }
    )
    assert capacity.available_memory() == GB


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_an_address_space_limit_counts_what_is_already_mapped():
    code = (
        "import resource; from sarscore.io.capacity import available_memory\n"
        "mapped = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (mapped + 10**8,) * 2); print(available_memory())"
    )
    assert 9e7 < float(subprocess.check_output([sys.executable, "-c", code])) <= 1e8

import resource

import pytest

from learn_lu import limits
from learn_lu.errors import InputError


@pytest.mark.parametrize(
    ("line", "root", "file", "none"),
    [
        ("0::/slurm/job_7/task_0", ".", "memory.max", "max"),
        ("4:memory:/slurm/job_7/task_0", "memory", "memory.limit_in_bytes", str(2**63 - 4096)),
    ],
    ids=["v2", "v1"],
)
def test_a_limit_on_the_job_binds_its_tasks(tmp_path, monkeypatch, line, root, file, none):
    task = tmp_path / root / "slurm/job_7/task_0"
    task.mkdir(parents=True)
    (task / file).write_text(f"{none}\n")
    (task.parent / file).write_text("2000000\n")
    (tmp_path / "cgroup").write_text(f"7:pids:/\n{line}\n")
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    limits.require_memory(1e6, "This", "")
    with pytest.raises(InputError, match=r"3 MB.*cgroup.*2 MB"):
        limits.require_memory(3e6, "This", "")


def test_ulimit_counts_what_is_already_mapped(tmp_path, monkeypatch):
    page = resource.getpagesize()
    (tmp_path / "statm").write_text(f"{2**32 // page} 0 0 0 0 0 0\n")
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    bounds = {resource.RLIMIT_AS: 2**32 + 10**6}
    monkeypatch.setattr(resource, "getrlimit", lambda k: [bounds.get(k, resource.RLIM_INFINITY)])
    with pytest.raises(InputError, match="`ulimit -v` leaves 1 MB"):
        limits.require_memory(2e6, "This", "")

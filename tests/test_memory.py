"""The memory guard, on made-up cgroup trees and on a child process's own limits."""

import subprocess
import sys
import tracemalloc
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from spcore import SARAR, Weights, _memory
from spcore._kernels import sparse_symbolic
from spcore._memory import cgroup_limit, require_memory
from spcore.exceptions import InputError, TooLargeError
from spcore.linalg import analyze

V2 = "30 24 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = "35 30 0:31 {} {} rw,nosuid - cgroup cgroup rw,{}\n"
TREES = {
    "an ancestor in version 2": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
        "proc/self/mountinfo": V2,
        "sys/fs/cgroup/slurm/memory.max": "9000\n",
        "sys/fs/cgroup/slurm/job_7/memory.max": "4000\n",
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max\n",
        "sys/fs/cgroup/slurm/job_8/memory.max": "1000\n",
    },
    "an ancestor in version 1, mounted elsewhere": {
        "proc/self/cgroup": "5:cpu:/other\n4:blkio,memory:/job:7/task\n0::/other\n",
        "proc/self/mountinfo": V1.format("/", "/cpu", "cpu")
        + V1.format("/", r"/my\040groups", "blkio,memory"),
        "my groups/memory.limit_in_bytes": "9223372036854771712\n",
        "my groups/job:7/memory.limit_in_bytes": "4000\n",
        "my groups/other/memory.limit_in_bytes": "1000\n",
    },
    "a container that sees only its own subtree": {
        "proc/self/cgroup": "4:memory:/docker/abc/inner\n",
        "proc/self/mountinfo": V1.format("/docker/abc", "/sys/fs/cgroup/memory", "memory"),
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9000\n",
        "sys/fs/cgroup/memory/inner/memory.limit_in_bytes": "4000\n",
    },
    "a hidden ancestor": {
        "proc/self/cgroup": "4:memory:/\n",
        "sys/fs/cgroup/memory/memory.stat": "cache 1\nhierarchical_memory_limit 4000\n",
    },
    "a group outside the namespace": {
        "proc/self/cgroup": "0::/../other\n",
        "proc/self/mountinfo": V2,
        "sys/fs/cgroup/memory.max": "4000\n",
        "sys/fs/other/memory.max": "1000\n",
    },
    "no proc": {"sys/fs/cgroup/memory.max": "4000\n"},
}


@pytest.fixture(autouse=True)
def fresh_limits(monkeypatch):
    monkeypatch.delenv("SPCORE_MEMORY_GB", raising=False)
    _memory._machine_memory.cache_clear()
    yield
    _memory._machine_memory.cache_clear()


@pytest.mark.parametrize("tree", TREES)
def test_the_tightest_cgroup_counts(tree, tmp_path):
    for name, text in TREES[tree].items():
        if ":" in name and sys.platform == "win32":
            pytest.skip("a colon cannot be in a file name")
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text, newline="\n")
    assert cgroup_limit(tmp_path) == 4000


def test_without_cgroups_the_machine_sets_the_limit(tmp_path):
    assert cgroup_limit(tmp_path) == float("inf")
    with pytest.raises(TooLargeError):
        require_memory(psutil.virtual_memory().total + 1, "this")


def test_a_limit_that_changes_is_seen(monkeypatch):
    monkeypatch.setattr(_memory, "time", SimpleNamespace(monotonic=iter([0, 1]).__next__))
    require_memory(1e8, "this")
    monkeypatch.setattr(_memory, "cgroup_limit", lambda root: 5e7)
    with pytest.raises(TooLargeError, match=r"limit here is 0\.05 GB"):
        require_memory(1e8, "this")


@pytest.mark.parametrize("setting", ["8G", "1,5", "nan", "-1", "0"])
def test_a_malformed_setting_is_named(setting, monkeypatch):
    monkeypatch.setenv("SPCORE_MEMORY_GB", setting)
    with pytest.raises(InputError, match=f"SPCORE_MEMORY_GB .* '{setting}'"):
        require_memory(1, "this")


def test_the_setting_can_lift_the_limit(monkeypatch):
    monkeypatch.setenv("SPCORE_MEMORY_GB", "inf")
    assert require_memory(1e18, "this") is None


UNDER_ULIMIT = """
import resource, sys
from spcore._memory import require_memory
from spcore.exceptions import TooLargeError

require_memory(1e3, "a small job")
assert "psutil" not in sys.modules
require_memory(3e8, "a job")
import psutil

for kind, used in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
    before = resource.getrlimit(kind)
    taken = getattr(psutil.Process().memory_info(), used)
    resource.setrlimit(kind, (taken + 200_000_000, before[1]))
    require_memory(1e8, "a job")
    try:
        require_memory(2.05e8, "a job")
    except TooLargeError:
        print(used)
    resource.setrlimit(kind, before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
def test_ulimits_count_what_is_already_taken(tmp_path):
    command = [sys.executable, "-c", UNDER_ULIMIT]
    run = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert run.stdout.split() == ["vms", "data"], run.stderr


@pytest.mark.parametrize("method", ["ml", "ii"])
def test_a_fit_is_refused_after_the_ordering_if_only_its_factor_fits(method, monkeypatch):
    w, rng = Weights.lattice(40, 40, "queen").standardize(), np.random.default_rng(0)
    analysis = analyze(w.sparse)
    monkeypatch.setenv("SPCORE_MEMORY_GB", str(0.9 * analysis.bytes_needed(symmetric=True) / 1e9))
    analysis.cholesky(analysis.identity)
    monkeypatch.setattr(sparse_symbolic, "front_structure", pytest.fail)
    with pytest.raises(TooLargeError, match="A fit to 1,600 units"):
        SARAR.from_arrays(rng.normal(size=w.n), rng.normal(size=(w.n, 2)), lag=w).fit(method)


@pytest.mark.parametrize("symmetric", [True, False])
def test_the_predicted_memory_is_near_the_peak(symmetric):
    links = Weights.lattice(100, 100, "queen").sparse
    tracemalloc.start()
    analysis = analyze(links)
    values = 9 * analysis.identity - analysis.values(links)
    (analysis.cholesky if symmetric else analysis.lu)(values).inverse_derivative(values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.8 < analysis.bytes_needed(symmetric=symmetric) / peak < 1.25

"""The limits that others set on the process, and the one that the library sets on BLAS."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_info, threadpool_limits

import gmrf_enkf as ge
from gmrf_enkf._runtime import _memory

MACHINES = {
    "slurm, version 2": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0",
        "proc/self/mountinfo": "30 1 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw",
        "sys/fs/cgroup/slurm/memory.max": "9000",
        "sys/fs/cgroup/slurm/job_7/memory.max": "4096",
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max",
        "sys/fs/cgroup/slurm/job_8/memory.max": "1",
    },
    "container, version 1": {
        "proc/self/cgroup": "4:memory:/docker/abc/inner\n2:cpu,cpuacct:/docker/abc\n3:cpuset:/other",
        "proc/self/mountinfo": "1 0 0:1 /docker/abc /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n"
        "2 0 0:2 /docker/abc /sys/fs/cgroup/cpu ro - cgroup cgroup rw,cpu,cpuacct",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712",
        "sys/fs/cgroup/memory/inner/memory.limit_in_bytes": "4096",
    },
}


@pytest.mark.parametrize("machine", MACHINES)
def test_control_groups(machine, tmp_path):
    assert _memory.cgroup_limit(tmp_path) == np.inf
    for name, text in MACHINES[machine].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert _memory.cgroup_limit(tmp_path) == 4096


def counts():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def analyse(inside):
    class Calls:
        def apply(self, field, x, obs, rng=None):
            inside()
            return x

    p = ge.gallery.paper_linear(4, 3, 1, rng=0)
    ge.EnKF(p.graph, update=Calls(), workers=1).analyse(p.ensemble, p.observations[0], rng=0)


@pytest.fixture
def three_threads():
    """A thread that has ended controls nothing, so this leaves the limit free to take."""
    if len(before := counts()) != 1:
        pytest.skip("This BLAS cannot be limited")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(threadpool_limits, 3, "blas").result()
    yield
    with ThreadPoolExecutor(1) as pool:
        pool.submit(threadpool_limits, *before, "blas").result()


def test_analyses_that_overlap_hold_blas_to_the_end_and_give_it_back(three_threads):
    (first_in, second_in, first_out), seen = (threading.Event() for _ in range(3)), set()
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(analyse, lambda: (first_in.set(), second_in.wait(60)))
        first_in.wait(60)
        second = pool.submit(analyse, lambda: (second_in.set(), first_out.wait(60), seen.update(counts())))
        first.result(), first_out.set(), second.result()
        assert (seen, counts()) == ({1}, {3})


def test_the_users_own_limits_keep_working(three_threads):
    def limited():
        with threadpool_limits(2, "blas"):
            analyse(lambda: seen.update(counts()))
            return counts()

    seen = set()
    analyse(lambda: seen.update(counts()))
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {2}
    assert (seen, counts()) == ({1}, {3})


OVERSIZED = """
import resource
import numpy as np, scipy.sparse as sp, gmrf_enkf as ge

huge, noise, one = ge.lattice((30_000, 30_000)), np.random.default_rng(0).normal, ge.Observation.at([3], [1], std=1)
repeated = sp.eye_array(50, format="csr")[np.arange(10**6) % 50]
requests = [
    lambda: ge.EnKF(ge.lattice(50)).analyse(noise(size=(20_000, 50)), one),
    lambda: ge.EnKF(ge.lattice(50), "gibbs").analyse(noise(size=(20_000, 50)), one),
    lambda: ge.EnKF(ge.lattice(50), tiles=ge.Tiles(20, 4)).analyse(noise(size=(20_000, 50)), one),
    lambda: ge.gallery.LETKF(ge.lattice(50), 3).analyse(noise(size=(20_000, 50)), one),
    lambda: ge.EnKF(ge.lattice(4 * 10**6)).analyse(noise(size=(3, 4 * 10**6)), one),
    lambda: ge.EnKF(ge.lattice(50)).analyse(noise(size=(300, 50)), ge.Observation(np.ones(10**6), repeated, std=1)),
    lambda: ge.models.iid(20_000, 1).posterior(ge.Observation([1], np.ones((1, 20_000)), std=1)).mean,
    lambda: ge.models.iid(10**5, 1).sample(10**4),
    lambda: ge.models.separable(ge.models.iid(10**4, 1), ge.models.iid(10**4, 1)),
    lambda: ge.models.icar(huge, 1),
    lambda: ge.Graph.from_points(noise(size=(10**5, 2)), neighbours=10**3),
    lambda: huge.nodes,
    lambda: huge.coordinates,
    huge.adjacency,
]
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, resource.RLIM_INFINITY))
for request in requests:
    try:
        request()
    except MemoryError as error:
        print(type(error).__name__)
    else:
        print("nothing")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems do not enforce the limit.")
def test_what_exceeds_the_address_space_is_refused():
    found = subprocess.run([sys.executable, "-c", OVERSIZED], capture_output=True, text=True, check=False)
    assert found.stdout.split() == ["TooLargeError"] * 14, found.stderr


def test_a_huge_stencil_or_picture_is_refused():
    identity = sp.eye_array(1_000_000, format="csr")
    for make in (
        lambda: ge.stencils.box(1000, 3),
        lambda: ge.stencils.ball(1e6),
        lambda: ge.plot.pattern(identity, pixels=10**9),
        lambda: ge.plot.factor(identity, pixels=10**9),
    ):
        with pytest.raises(ge.TooLargeError, match=r"stencil|pixels"):
            make()

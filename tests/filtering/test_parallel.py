import _thread
import itertools
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, futures_of, get_task_stream
from threadpoolctl import threadpool_info, threadpool_limits
from worker_updates import Dies, Fails

import gmrf_enkf as ge
from gmrf_enkf.linalg._dissection import subgraph

PROBLEM = ge.gallery.paper_linear(12, 25, 1, rng=0)


def analyse(enkf=None, **options):
    return (
        (enkf or ge.EnKF(PROBLEM.graph, **options)).analyse(PROBLEM.ensemble, PROBLEM.observations[0], rng=1).ensemble
    )


@pytest.fixture
def client(request, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.path.dirname(os.path.dirname(__file__)), prepend=os.pathsep)
    options = {"n_workers": getattr(request, "param", 2), "threads_per_worker": 1, "host": "127.0.0.1"}
    # A client that a test closes would stay the default, and a cluster would give up on a worker that it restarts.
    restored = dask.config.set({"scheduler": None, "distributed.deploy.lost-worker-timeout": "1h"})
    with restored, LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("update", [ge.Whitened(), ge.Stochastic(), ge.Block(6, 1, 1)], ids=repr)
def test_the_workers_do_not_change_the_result(update):
    expected = analyse(update=update, workers=1)
    assert all(np.array_equal(analyse(update=update, workers=workers), expected) for workers in (2, 9))


def test_two_threads_share_a_filter_and_give_blas_back():
    enkf, before = ge.EnKF(PROBLEM.graph, update=ge.Optimal()), threadpool_info()
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(analyse, [enkf, enkf])
    assert np.array_equal(first, second) and np.array_equal(first, analyse(enkf))
    assert threadpool_info() == before


def test_blas_has_one_thread_inside():
    class Counts:
        def apply(self, field, x, obs, rng=None):
            seen.update(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas")
            return x

    seen = set()
    analyse(update=Counts())
    assert seen <= {1}  # It is empty where BLAS is Apple's, which cannot be limited.


def test_executors():
    class Counting(ProcessPoolExecutor):
        tasks = 0

        def submit(self, *arguments):
            self.tasks += 1
            return super().submit(*arguments)

    with ThreadPoolExecutor(3) as threads, Counting(2, multiprocessing.get_context("spawn")) as processes:
        for method in ("shared", "gibbs"):
            assert np.array_equal(analyse(executor=threads, method=method), analyse(method=method))
            assert np.array_equal(analyse(executor=processes, method=method), analyse(method=method))
        # The default has two groups and updates twice, as these members earn a global share. The sampler has four.
        assert processes.tasks == 2 * 2 + 4
        with pytest.raises(ZeroDivisionError, match="the user's own"):
            analyse(executor=processes, update=Fails())


def test_a_cluster_gives_the_local_result_and_passes_errors_on(client):
    assert np.array_equal(analyse(executor=client), analyse())
    with pytest.raises(ZeroDivisionError, match="the user's own") as caught:
        analyse(executor=client, update=Fails())
    assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize("client", [2, 1], indirect=True)
def test_a_cluster_survives_a_killed_worker(client, tmp_path):
    found = analyse(executor=client, update=Dies(tmp_path / "died"))
    assert (tmp_path / "died").exists()
    assert np.array_equal(found, analyse(update=Dies(tmp_path / "died")))


@pytest.mark.parametrize("chunked", [False, True])
def test_tiles_survive_a_killed_worker(client, tmp_path, chunked):
    options = {"update": Dies(tmp_path / "died"), "tiles": ge.Tiles(6, 4)}
    ensemble = da.from_array(PROBLEM.ensemble, (5, 72)) if chunked else PROBLEM.ensemble
    found = (
        ge.EnKF(PROBLEM.graph, executor=client, **options).analyse(ensemble, PROBLEM.observations[0], rng=1).ensemble
    )
    assert (tmp_path / "died").exists() and type(found) is type(ensemble)
    np.testing.assert_allclose(found, analyse(**options), rtol=0, atol=1e-12)


def test_a_client_need_not_be_the_default():
    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        assert np.array_equal(analyse(executor=client), analyse())


def test_a_run_survives_the_loss_of_either_worker_and_leaves_no_history(client):
    def run(ensemble, executor):
        enkf = ge.EnKF(PROBLEM.graph, tiles=ge.Tiles(6, 4), executor=executor)
        return enkf.run(ensemble, lambda members, step: 1.1 * members, PROBLEM.observations * 9)

    def holders_and_parents(dask_scheduler, keys):
        return [(len(dask_scheduler.tasks[key].who_has), len(dask_scheduler.tasks[key].dependencies)) for key in keys]

    lazy, counts = run(da.from_array(PROBLEM.graph.to_grid(PROBLEM.ensemble), (25, 6, 6)), client), []
    for eager in itertools.islice(run(PROBLEM.graph.to_grid(PROBLEM.ensemble), None), 5):
        found = next(lazy)
        client.amm.run_once()  # It would drop a replica that was not spared.
        time.sleep(0.3)
        counts += client.run_on_scheduler(holders_and_parents, keys=[each.key for each in futures_of(found.ensemble)])
        if eager.step in (1, 2):
            client.restart_workers([client.cluster.workers[eager.step - 1].worker_address])
            client.wait_for_workers(2)
        np.testing.assert_allclose(found.ensemble.compute(), eager.ensemble, atol=1e-9)
    assert counts == [(2, 0)] * 4 * 5  # four chunks, in each of five steps
    client.restart_workers(list(client.nthreads()))
    with pytest.raises(CancelledError, match="Start from the last analysis that you saved"):
        next(lazy)


@pytest.mark.parametrize("client", [1], indirect=True)
def test_an_analysis_on_a_cluster_is_pickled_with_its_values(client):
    members = xr.Dataset({"h": (("member", "y", "x"), PROBLEM.graph.to_grid(PROBLEM.ensemble))})
    state, obs = ge.variables({"h": PROBLEM.graph}), ge.Observation.at([(3, 3)], [1.0], std=1, variable="h")
    expected = ge.EnKF(state, tiles=ge.Tiles(6, 4)).analyse(members, obs)
    enkf = ge.EnKF(state, tiles=ge.Tiles(6, 4), executor=client.get_executor())
    stored = [pickle.dumps(enkf.analyse(each, obs)) for each in (members.chunk(y=6), {"h": members.h.chunk().data})]
    client.close()
    for found in map(pickle.loads, stored):
        for name in "ensemble", "mean", "std":
            values = getattr(found, name)["h"].compute(scheduler="threads")
            np.testing.assert_allclose(values, getattr(expected, name)["h"], atol=1e-9)


def blas_threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_workers_that_an_analysis_forks_get_their_blas_threads_back():
    with threadpool_limits(2), ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert np.array_equal(analyse(executor=pool), analyse())
        assert pool.submit(blas_threads).result() == blas_threads()


def test_an_adaptive_cluster_that_has_no_workers_yet():
    options = {"n_workers": 0, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with ThreadPoolExecutor(1) as pool, LocalCluster(**options) as cluster, Client(cluster) as client:
        cluster.adapt(maximum=1, interval="200ms")
        assert np.array_equal(pool.submit(analyse, executor=client).result(240), analyse())


def test_every_worker_gets_a_share(client):
    with get_task_stream(client) as stream:
        analyse(executor=client, method="gibbs")
    assert {task["worker"] for task in stream.data if task["key"].startswith("on_one_thread")} == set(client.nthreads())


@pytest.fixture
def ctrl_c():
    """A process that was started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_abandons_the_work(ctrl_c):
    class Interrupts:
        calls = 0

        def fit(self, neighbourhood, ensemble):
            self.fitted = ge.AdaptivePrior().fit(neighbourhood, ensemble)
            return self

        def draw(self, member, auxiliary, rng):
            with lock:
                self.calls += 1
                if self.calls == 1:
                    _thread.interrupt_main()
            return self.fitted.draw(member, auxiliary, rng)

    prior, lock = Interrupts(), threading.Lock()
    with pytest.raises(KeyboardInterrupt):
        analyse(prior=prior, workers=2, gibbs_iterations=10_000)
    assert prior.calls < 10_000
    assert not any(thread.name.startswith("gmrf_enkf") for thread in threading.enumerate())


@pytest.mark.skipif(sys.platform == "win32", reason="It has no interval timers.")
def test_ctrl_c_while_a_kernel_returns_is_a_keyboard_interrupt():
    chain = ge.lattice(50_000).adjacency()
    arguments = chain.indptr, chain.indices, np.ones(50_000, bool)
    subgraph(*arguments)
    before = signal.signal(signal.SIGPROF, signal.default_int_handler)

    def until_interrupted():
        signal.setitimer(signal.ITIMER_PROF, 0.002)
        while True:
            subgraph(*arguments)

    try:
        for _ in range(20):
            with pytest.raises(KeyboardInterrupt):
                until_interrupted()
    finally:
        signal.signal(signal.SIGPROF, before)

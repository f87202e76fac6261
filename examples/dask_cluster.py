"""The same analysis on threads and on a Dask cluster. Expect a difference of exactly 0.

Replace `LocalCluster` with your own cluster. Every worker needs gmrf_enkf installed.
"""

import argparse

import numpy as np
from dask.distributed import Client, LocalCluster

import gmrf_enkf as ge

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100)
    problem = ge.gallery.paper_linear(parser.parse_args().size, steps=1, rng=0)
    ensemble, obs = problem.ensemble, problem.observations[0]

    local = ge.EnKF(problem.graph).analyse(ensemble, obs, rng=0)
    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster, Client(cluster) as client:
        remote = ge.EnKF(problem.graph, executor=client).analyse(ensemble, obs, rng=0)

    print(remote)
    print(f"Largest difference from the local result: {np.abs(remote.ensemble - local.ensemble).max()}")

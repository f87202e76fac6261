"""The time and the skill of `krige`: on simulated data, and with --satellite beside GPBoost. That needs "bench".

The satellite data are those of Heaton and others' competition, at github.com/finnlindgren/heatoncomparison. Give their
table as a CSV file with the columns Lon, Lat, MaskTemp and TrueTemp. An .npz file of the grid does too: it holds lat,
lon, the masks train and test, and the temperatures as `counts` of 0.02 K.
"""

import argparse
import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from tables import add_write_option, table

import gmrf_enkf as ge


def simulated(count):
    """An exponential field with a trend and noise, at random cells of a large grid. A tenth more are the targets."""
    rng, side = np.random.default_rng(100), 2048
    squares = np.add.outer(np.fft.fftfreq(side) ** 2, np.fft.rfftfreq(side) ** 2)
    field = np.fft.irfft2(np.fft.rfft2(rng.standard_normal((side, side))) * (squares + 0.005**2) ** -0.75)
    cells = rng.choice(field.size, count + count // 10, replace=False)
    places = np.column_stack(np.divmod(cells, side)).astype(float)
    values = rng.normal(field.ravel()[cells] / field.std() + places[:, 0] / side, 0.2)
    return places[:count], values[:count], places[count:], values[count:]


def satellite(path):
    if path.endswith(".npz"):
        data = np.load(path)
        places, values = np.dstack(np.meshgrid(data["lon"], data["lat"])), 0.02 * data["counts"] - 273.15
        train, test = data["train"], data["test"]
    else:
        data = pd.read_csv(path)
        places, values = data[["Lon", "Lat"]].to_numpy(), data["TrueTemp"].to_numpy()
        train = data["MaskTemp"].notna().to_numpy()
        test = ~train & np.isfinite(values)
    return places[train], values[train], places[test], values[test]


def ours(places, values, targets, **options):
    return ge.krige(places, values, places, **options).predict(targets, targets, noise=True)


def gpboost(places, values, targets):
    from gpboost import GPModel

    X, new = (np.column_stack([np.ones(len(each)), each - places.mean(axis=0)]) for each in (places, targets))
    model = GPModel(gp_coords=places, cov_function="exponential", gp_approx="vecchia", num_neighbors=30)
    found = model.fit(y=values, X=X).predict(gp_coords_pred=targets, X_pred=new, predict_var=True)
    return ge.scores.Prediction(found["mu"], np.sqrt(found["var"]))


def measured(method, data):
    """Processor seconds once the kernels are compiled, the scores, and the peak memory."""
    places, values, targets, truth = data()
    for every in () if method is gpboost else (len(places) // 500, len(places) // 7000):  # the dense and the sparse way
        method(places[::every], values[::every], targets[::100])
    start = time.process_time()
    found = method(places, values, targets)
    seconds = time.process_time() - start
    scores = ge.scores.rmse(found, truth), ge.scores.crps(found, truth), ge.scores.coverage(found, truth, 0.95)
    return f"{seconds:.1f}", *scores, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_a_new_process(*work):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured, *work).result()


if __name__ == "__main__":
    add_write_option(parser := argparse.ArgumentParser(description=__doc__))
    parser.add_argument("--satellite", help="the file's path")
    path = parser.parse_args().satellite
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    columns = "Seconds", "RMSE", "CRPS", "95% coverage", "Peak (GiB)"
    if path is None:
        with table("kriging", "Simulated values", *columns) as row:
            for count in 10**5, 10**6:
                row(f"{count:,}", *in_a_new_process(ours, partial(simulated, count)))
    else:
        methods = {
            "`krige`": ours,
            "With `smoothness=0.5, anisotropic=False`": partial(ours, smoothness=0.5, anisotropic=False),
            "GPBoost": gpboost,
        }
        with table("satellite", "Satellite data", *columns) as row:
            for name, method in methods.items():
                row(name, *in_a_new_process(method, partial(satellite, path)))

"""Tiles beside the whole analysis, and a state that no process holds, from one Zarr store to another.

It needs the "bench" extra. Peak memory is measured on Linux and macOS.
"""

import argparse
import tempfile
import time
import warnings

import numpy as np
from scipy import ndimage
from tables import add_write_option, table

import gmrf_enkf as ge
from gmrf_enkf import gallery, scores


def smooth(seed):
    """Few observations, whose news travels far."""
    fields = ndimage.gaussian_filter(np.random.default_rng(1000 + seed).standard_normal((26, 100, 100)), (0, 4, 4))
    return gallery.snapshot_test(ge.lattice((100, 100)), fields, observed=0.02, rng=seed)


def sea(seed):
    return gallery.snapshot_test(*gallery.sea_temperature()[:2], rng=seed)


CASES = {
    "The paper's example, 5 steps": (lambda seed: gallery.paper_linear(rng=seed), 50, (2, 8)),
    "Smooth, 2% observed": (smooth, 50, (0, 8, 24)),
    "OSTIA": (sea, 100, (0, 8, 24)),
    "Turbulence, 40 steps": (lambda seed: gallery.turbulence(steps=40, rng=seed), 32, (8, 16)),
}


def measured(p, seed, size, tiles):
    """Over the later half of the steps: the CRPS, the spread, the jumps across the seams and elsewhere, and `seam`."""
    found = list(ge.EnKF(p.graph, tiles=tiles).run(p.ensemble, p.forecast, p.observations, rng=seed))
    rows = []
    for analysis in found[len(found) // 2 :]:
        members, truth = analysis.ensemble, p.truth[analysis.step]
        jumps = np.diff(p.graph.to_grid(members - truth), axis=-1) ** 2
        jump = np.nanmean(jumps[..., size - 1 :: size]) / np.nanmean(jumps)
        rows.append([scores.crps(members, truth), scores.spread(members), jump, analysis.diagnostics.seam])
    return np.mean(rows, axis=0)


def seams(args):
    warnings.filterwarnings("ignore", "Neighbouring tiles")
    with table("tiles", "Case", "Size", "Halo", "CRPS", "Spread", "Jump", "`seam`") as row:
        for name, (make, size, halos) in CASES.items():
            problems = {seed: make(seed) for seed in range(args.first_seed, args.first_seed + args.seeds)}
            whole, *tiled = (
                np.mean([measured(p, seed, size, tiles) for seed, p in problems.items()], axis=0)
                for tiles in (None, *(ge.Tiles(size, halo) for halo in halos))
            )
            for halo, (crps, spread, jump, seam) in zip(halos, tiled, strict=True):
                ratios = f"{crps / whole[0]:.3f}", f"{spread / whole[1]:.2f}", f"{np.sqrt(jump / whole[2]):.2f}"
                row(name, size, halo, *ratios, f"{seam:.2f}" if halo else "")


def peak():
    """This process's most memory so far, in GiB."""
    import resource
    import sys

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def observed(truth, cells):
    """The values at these sorted cells, read a band of rows at a time."""
    bands = [(first, cells[cells[:, 0] // 250 == first // 250]) for first in range(0, len(truth), 250)]
    return np.concatenate([truth[first : first + 250].compute()[own[:, 0] - first, own[:, 1]] for first, own in bands])


def stores(args):
    import dask.array as da
    import xarray as xr
    from distributed import Client

    side = args.side
    noise = da.random.default_rng(0).standard_normal((26, side, side), chunks=(26, 250, 250))
    fields = 7 * noise.map_overlap(ndimage.gaussian_filter, depth=(0, 8, 8), boundary="reflect", sigma=(0, 2, 2))
    cluster = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": args.memory, "dashboard_address": None}
    with tempfile.TemporaryDirectory() as folder, Client(**cluster) as client:
        xr.Dataset({"x": (("member", "row", "column"), fields[1:]), "truth": (("row", "column"), fields[0])}).to_zarr(
            f"{folder}/forecast", consolidated=False
        )
        forecast, rng = xr.open_zarr(f"{folder}/forecast", consolidated=False), np.random.default_rng(0)
        cells = np.column_stack(np.divmod(np.unique(rng.integers(side**2, size=side**2 // 10)), side))
        values = observed(forecast.truth.data, cells)
        obs, began = ge.Observation.at(cells, rng.normal(values, 0.25), std=0.25), time.perf_counter()

        enkf = ge.EnKF(ge.lattice((side, side)), tiles=ge.Tiles(250, 8), executor=client)
        analysis = enkf.analyse(forecast.x, obs, rng=0)
        analysis.ensemble.to_zarr(f"{folder}/analysis", consolidated=False)

        seconds, mean = (
            time.perf_counter() - began,
            xr.open_zarr(f"{folder}/analysis", consolidated=False).x.mean("member"),
        )
        errors = " → ".join(
            f"{float(((own - forecast.truth) ** 2).mean()) ** 0.5:.2f}" for own in (forecast.x.mean("member"), mean)
        )
        header = "Lattice", "Ensemble (GiB)", "Seconds", "RMSE", "Client's peak (GiB)", "A worker's peak (GiB)"
        with table("stores", *header) as row:
            row(
                f"{side}×{side}",
                forecast.x.nbytes / 2**30,
                round(seconds),
                errors,
                peak(),
                max(client.run(peak).values()),
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (stores, seams)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--side", type=int, default=3000)
    parser.add_argument("--memory", default="2GiB", help="each worker's limit, near which Dask moves chunks to disk")
    add_write_option(parser)
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](arguments)

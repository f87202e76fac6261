"""The default filter, with no settings, beside an LETKF whose radius is chosen with hindsight for each row.

Expect a lower CRPS than the LETKF's on every snapshot test, a CRPS within 5% of the Kalman filter's on the paper's
linear example, and a loss to the tuned LETKF on Lorenz-96. The tables are printed as Markdown.
"""

import argparse
import functools

import numpy as np

import gmrf_enkf as ge
from gmrf_enkf import gallery, scores

RADII = (1.5, 2, 3, 4, 6, 8, 12, 17)
SPIN_UP, CYCLES = 200, 1000


def table(title, *header):
    print(f"\n{title}\n\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:#.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


@functools.cache
def snapshot_tests(seeds):
    def real(data, members):
        return [gallery.snapshot_test(data.graph, data.values, members, rng=seed) for seed in range(seeds)]

    def paper(members):
        fields = [gallery.paper_fields(30, members + 1, rng=1000 + seed) for seed in range(seeds)]
        return [gallery.snapshot_test(ge.lattice((30, 30)), fields[seed], members, rng=seed) for seed in range(seeds)]

    sources = {
        "OSTIA": functools.partial(real, gallery.sea_temperature()),
        "A1B": functools.partial(real, gallery.air_temperature()),
        "Paper's field": paper,
    }
    return {(name, members): make(members) for members in (25, 10) for name, make in sources.items()}


def analyses(enkf, tests):
    return [enkf.analyse(p.ensemble, p.observations[0], rng=seed).ensemble for seed, p in enumerate(tests)]


def mean_of(score, ensembles, tests):
    return float(np.mean([score(ensemble, p.truth[0]) for ensemble, p in zip(ensembles, tests, strict=True)]))


def spread_over_error(ensembles, tests):
    return float(np.mean(list(map(scores.spread, ensembles)))) / mean_of(scores.rmse, ensembles, tests)


def snapshots(args):
    table("Snapshot test", "Field", "Members", "CRPS", "LETKF (radius)", "Change", "Spread / error", "LETKF's")
    for (name, members), tests in snapshot_tests(args.seeds).items():
        ours = analyses(ge.EnKF(tests[0].graph), tests)
        theirs = {r: [gallery.LETKF(p.graph, r).analyse(p.ensemble, p.observations[0]) for p in tests] for r in RADII}
        radius = min(RADII, key=lambda r: mean_of(scores.crps, theirs[r], tests))
        crps, best = mean_of(scores.crps, ours, tests), mean_of(scores.crps, theirs[radius], tests)
        spreads = (f"{spread_over_error(ensembles, tests):.2f}" for ensembles in (ours, theirs[radius]))
        row(name, members, crps, f"{best:#.3g} ({radius})", f"{crps / best - 1:+.1%}", *spreads)


def settings(args):
    """Why the defaults are what they are. Each cell is the mean over the six snapshot tests."""
    variants = {f"{k} parents": (k, {}) for k in (6, 9, 12, 16, 24)}
    variants |= {f"`leave_out={share}`": (12, {"prior": ge.AdaptivePrior(leave_out=share)}) for share in (0, 1)}
    variants |= {
        "`Stochastic()`": (12, {"update": ge.Stochastic()}),
        "`ConjugatePrior()`": (12, {"prior": ge.ConjugatePrior()}),
    }
    groups = snapshot_tests(args.seeds).values()
    default = [mean_of(scores.crps, analyses(ge.EnKF(tests[0].graph), tests), tests) for tests in groups]
    table("Other settings", "Setting", "CRPS beside the default", "Spread / error", "Lorenz-96 RMSE", "Its spread")
    for name, (k, options) in variants.items():

        def make(graph, k=k, options=options):
            return ge.EnKF(ge.Neighbourhood.nearest(graph, k), **options)

        cycled = np.mean([cycle(make, 20, seed, CYCLES // 2) for seed in range(2)], axis=0)
        try:
            found = [(analyses(make(tests[0].graph), tests), tests) for tests in groups]
        except ge.ConvergenceError:
            row(name, "an unstable model is refused", "", *cycled[:2])
            continue
        change = np.mean([mean_of(scores.crps, *pair) for pair in found] / np.array(default)) - 1
        row(name, f"{change:+.1%}", f"{np.mean([spread_over_error(*pair) for pair in found]):.2f}", *cycled[:2])


def ensembles_of(make_filter, p, seed):
    chosen = make_filter(p.graph)
    if isinstance(chosen, gallery.LETKF):
        return chosen.run(p)
    return (analysis.ensemble for analysis in chosen.run(p.ensemble, p.forecast, p.observations, rng=seed))


def linear(args):
    problems = [gallery.paper_linear(args.size, rng=seed) for seed in range(args.seeds)]

    def crps(make_filter):
        runs = [map(scores.crps, ensembles_of(make_filter, p, seed), p.truth) for seed, p in enumerate(problems)]
        return np.mean(list(map(list, runs)), axis=0)

    def paper(graph):
        return ge.EnKF(ge.Neighbourhood.from_stencil(graph, ge.stencils.TEN), prior=ge.ConjugatePrior())

    truths = np.stack([p.truth for p in problems], axis=1)
    exact = np.array(list(map(gallery.Marginals.crps, gallery.kalman_filter(*problems), truths)))
    letkf = {radius: crps(functools.partial(gallery.LETKF, radius=radius)) for radius in (2, 3, 4)}
    radius = min(letkf, key=lambda radius: letkf[radius].mean())
    table(f"The paper's linear example, {args.size} × {args.size}", "CRPS", *(f"t = {t}" for t in range(1, 6)), "All")
    row("Kalman filter", *exact, exact.mean())
    others = {
        "Default": crps(ge.EnKF),
        f"LETKF ({radius})": letkf[radius],
        "The paper's prior and stencil": crps(paper),
    }
    for name, found in others.items():
        row(name, *(f"{ratio - 1:+.1%}" for ratio in (*found / exact, found.mean() / exact.mean())))


def cycle(make_filter, members, seed, cycles=CYCLES):
    """After spin-up: the mean RMSE, the mean spread, and the highest RMSE over 100 cycles."""
    p = gallery.lorenz96(members, SPIN_UP + cycles, rng=seed)
    pairs = zip(ensembles_of(make_filter, p, seed), p.truth, strict=True)
    errors, spreads = np.array([(scores.rmse(*pair), scores.spread(pair[0])) for pair in pairs])[SPIN_UP:].T
    return errors.mean(), spreads.mean(), errors.reshape(-1, 100).mean(axis=1).max()


def lorenz(args):
    def runs(make_filter, members):
        return np.array([cycle(make_filter, members, seed) for seed in range(args.seeds)])

    def report(name, members, found):
        row(name, members, found[:, 0].mean(), found[:, 0].max(), found[:, 1].mean(), found[:, 2].max())

    table("Lorenz-96", "Filter", "Members", "RMSE", "Worst seed", "Spread", "Worst 100 cycles")
    report("Default", 20, runs(functools.partial(ge.EnKF, workers=1), 20))
    for members, inflation, radii in ((20, 1.02, (9, 14, 20)), (7, 1.04, (6, 7.5, 9))):
        found = {r: runs(functools.partial(gallery.LETKF, radius=r, inflation=inflation), members) for r in radii}
        radius = min(found, key=lambda r: found[r][:, 0].mean())
        report(f"LETKF (radius {radius}, inflation {inflation})", members, found[radius])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (snapshots, linear, lorenz, settings)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--size", type=int, default=100, help="the side of the linear example's lattice")
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](arguments)

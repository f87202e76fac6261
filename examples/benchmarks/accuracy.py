"""The default filter, with no settings, beside an LETKF whose radius and inflation are tuned with hindsight.

Expect a CRPS near or below the LETKF's on every single analysis, within 5% of the Kalman filter's on the paper's linear
example, and an error within about a tenth of the LETKF's when cycled. The defaults were chosen on the seeds from 100
on, and this uses those from 0.
"""

import argparse
import dataclasses
import functools
import warnings

import numpy as np
import walks
from tables import add_write_option, table

import gmrf_enkf as ge
from gmrf_enkf import gallery, scores

RADII = (1, 1.5, 2, 3, 4, 6, 8, 12, 17, 25, 36, 51, 100)
ONCE = (0.8, 0.9, 0.95, 1, 1.05, 1.1, 1.2, 1.4, 1.7, 2, 2.5)  # the inflations to try on a single analysis
CYCLED = (1, 1.01, 1.02, 1.04, 1.07, 1.1, 1.14, 1.18, 1.24, 1.3, 1.4)
AWKWARD = ("gaussian", "rain", "front", "facies", "log-normal", "plume", "storm")


def tuned(loss, inflations, radius, inflation):
    """The LETKF's least loss, its radius and its inflation. The search ends where no grid neighbour is better."""

    @functools.cache
    def at(i, j):
        if not (0 <= i < len(RADII) and 0 <= j < len(inflations)):
            return np.inf
        try:
            with np.errstate(over="raise", invalid="raise"):
                return loss(functools.partial(gallery.LETKF, radius=RADII[i], inflation=inflations[j]))
        except (FloatingPointError, np.linalg.LinAlgError):  # The model blew up.
            return np.inf

    place, last = (RADII.index(radius), inflations.index(inflation)), None
    while place != last:
        i, j = last = place
        # A wider radius needs more inflation, so the valley runs along that diagonal.
        near = [place, (i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1), (i + 1, j + 1), (i - 1, j - 1)]
        place = min(near, key=lambda pair: at(*pair))
    return at(*place), RADII[place[0]], inflations[place[1]]


def within_bounds(members, prior):
    """Keep a floor or a ceiling on which a fifth of the prior members lie, so that the rival has ours too."""
    lower, upper = (
        end if (prior == end).any(axis=1).sum() >= max(len(prior) / 5, 3) else none
        for end, none in ((prior.min(), -np.inf), (prior.max(), np.inf))
    )
    clipped = members.clip(lower, upper)
    return (clipped - (clipped - members).mean(axis=0)).clip(lower, upper)


def ensembles(make_filter, p, seed):
    chosen = make_filter(p.graph)
    if isinstance(chosen, gallery.LETKF):
        return (within_bounds(members, p.ensemble) for members in chosen.run(p))
    return (analysis.ensemble for analysis in chosen.run(p.ensemble, p.forecast, p.observations, rng=seed))


def scored(make_filter, problems, *measures):
    """An array of the shape (measures, problems, steps)."""
    runs = [
        [
            [measure(*pair) for measure in measures]
            for pair in zip(ensembles(make_filter, p, seed), p.truth, strict=True)
        ]
        for seed, p in enumerate(problems)
    ]
    return np.moveaxis(runs, 2, 0)


def half(seeds):
    """The seeds for the dearest parts."""
    return range(-(-seeds // 2))


def spread(ensemble, truth):
    return scores.spread(ensemble)


def single(row, name, tests):
    """A row that compares one analysis of each test."""
    enkf = ge.EnKF(tests[0].graph)
    found = [enkf.analyse(p.ensemble, p.observations[0], rng=seed) for seed, p in enumerate(tests)]
    crps, width, error = (
        np.mean([measure(analysis.ensemble, p.truth[0]) for analysis, p in zip(found, tests, strict=True)])
        for measure in (scores.crps, spread, scores.rmse)
    )
    largest = max(
        np.abs(analysis.ensemble).max() / max(np.abs(p.ensemble).max(), np.abs(p.observations[0].values).max())
        for analysis, p in zip(found, tests, strict=True)
    )
    best, radius, inflation = tuned(lambda make: scored(make, tests, scores.crps).mean(), ONCE, 6, 1.1)
    others = crps / best, width / error, largest
    row(name, len(tests[0].ensemble), crps, f"{best:#.3g} ({radius}, {inflation})", *(f"{x:.2f}" for x in others))


SINGLE = "Field", "Members", "CRPS", "LETKF (radius, inflation)", "Ratio", "Spread / error", "Largest"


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


def awkward_tests(kind, seeds, observed=0.15, noise=0.2):
    fields = [gallery.awkward_fields(kind, rng=1000 + seed) for seed in range(seeds)]
    graph = ge.lattice((24, 24))
    return [
        gallery.snapshot_test(graph, fields[seed], observed=observed, noise=noise, rng=seed) for seed in range(seeds)
    ]


def snapshots(args):
    with table("snapshots", *SINGLE) as row:
        for (name, _), tests in snapshot_tests(2 * args.seeds).items():
            single(row, name, tests)


def awkward(args):
    with table("awkward", *SINGLE) as row:
        for kind in AWKWARD:
            single(row, kind.capitalize(), awkward_tests(kind, 8 * args.seeds))


def weak(args):
    """Single analyses whose observations are few, or twice as noisy as the spread."""
    sources = {"OSTIA": gallery.sea_temperature(), "A1B": gallery.air_temperature()}
    kinds = {"few": ({"observed": 0.005}, {"observed": 0.02}), "noisy": ({"noise": 2.0}, {"noise": 2.0})}
    with table("weak", *SINGLE) as row:
        for kind, (large, small) in kinds.items():
            for name, (graph, values, *_) in sources.items():
                tests = [gallery.snapshot_test(graph, values, rng=seed, **large) for seed in range(4 * args.seeds)]
                single(row, f"{name}, {kind}", tests)
            for name in "gaussian", "rain":
                single(row, f"{name.capitalize()}, {kind}", awkward_tests(name, 8 * args.seeds, **small))


def linear(args):
    problems = [gallery.paper_linear(args.size, rng=seed) for seed in half(args.seeds)]

    def crps(make_filter):
        return scored(make_filter, problems, scores.crps)[0].mean(axis=0)

    def paper(graph):
        return ge.EnKF(ge.Neighbourhood.from_stencil(graph, ge.stencils.TEN), prior=ge.ConjugatePrior(), inflation=1)

    truths = np.stack([p.truth for p in problems], axis=1)
    exact = np.array(list(map(gallery.Marginals.crps, gallery.kalman_filter(*problems), truths)))
    _, radius, inflation = tuned(lambda make: crps(make).mean(), CYCLED, 2, 1.02)
    others = {
        "Default": ge.EnKF,
        f"LETKF ({radius}, {inflation})": functools.partial(gallery.LETKF, radius=radius, inflation=inflation),
        "The paper's prior and stencil": paper,
    }
    with table("linear", "CRPS", *(f"t = {t}" for t in range(1, 6)), "All") as row:
        row("Kalman filter", *exact, exact.mean())
        for name, make_filter in others.items():
            found = crps(make_filter)
            row(name, *(f"{ratio - 1:+.1%}" for ratio in (*found / exact, found.mean() / exact.mean())))


def cycled(make_filter, problems, spin_up):
    """After the spin-up: the mean RMSE, that of the worst seed, and the mean spread."""
    errors, spreads = scored(make_filter, problems, scores.rmse, spread)[..., spin_up:]
    return errors.mean(), errors.mean(axis=1).max(), spreads.mean()


def rival(problems, spin_up, *start):
    best, radius, inflation = tuned(lambda make: cycled(make, problems, spin_up)[0], CYCLED, *start)
    return best, f"{best:#.3g} ({radius}, {inflation})"


CHAOS = "Model", "Members", "RMSE", "Worst seed", "Spread", "LETKF (radius, inflation)", "Ratio"


def chaotic(row, name, problems, spin_up, *start):
    ours, (best, described) = cycled(ge.EnKF, problems, spin_up), rival(problems, spin_up, *start)
    row(name, len(problems[0].ensemble), *ours, described, f"{ours[0] / best:.2f}")


def chaos(args):
    models = (
        ("Lorenz-96", functools.partial(gallery.lorenz96, 20), 17, 1.02),
        ("Lorenz-96", functools.partial(gallery.lorenz96, 7), 8, 1.04),
        ("Kuramoto-Sivashinsky", gallery.kuramoto_sivashinsky, 51, 1.02),
    )
    with table("chaos", *CHAOS) as row:
        for name, make, *start in models:
            chaotic(row, name, [make(steps=1200, rng=seed) for seed in range(args.seeds)], 200, *start)


def turbulence(args):
    """One run's error moves by a twentieth with the smallest change to the filter, so this takes many seeds."""
    problems = [gallery.turbulence(steps=80, rng=seed) for seed in range(2 * args.seeds)]
    with table("turbulence", *CHAOS) as row:
        chaotic(row, "Turbulence", problems, 30, 17, 1.07)


def persistent(args):
    """The later half of each run counts."""
    cases = {"Gauges": (walks.gauged, 6), "Temperature": (walks.tendencies, 12), "Area averages": (walks.averaged, 8)}
    header = "Case", "No assimilation", "Default", "Its spread", "Gibbs", "LETKF (radius, inflation)", "Ratio"
    with table("persistent", *header) as row, warnings.catch_warnings(action="ignore", category=UserWarning):
        for name, (make, radius) in cases.items():
            problems = [make(seed) for seed in range(2 * args.seeds)]
            steps = len(problems[0].truth)
            spin_up, blind = steps // 2, [dataclasses.replace(p, observations=[None] * steps) for p in problems]
            error, _, width = cycled(ge.EnKF, problems, spin_up)
            best, described = rival(problems, spin_up, radius, 1)
            gibbs = cycled(functools.partial(ge.EnKF, method="gibbs"), problems, spin_up)[0]
            row(name, cycled(ge.EnKF, blind, spin_up)[0], error, width, gibbs, described, f"{error / best:.2f}")


def wrong(args):
    filters = [functools.partial(ge.EnKF, inflation=inflation) for inflation in (1, None, "adaptive")]
    header = "Forcing", "Observed", "`inflation=1`", "Default", '`"adaptive"`', "LETKF (radius, inflation)", "Ratio"
    starts = {8: (17, 1.02), 7.5: (6, 1.07), 7: (6, 1.1), 6: (4, 1.18)}
    with table("wrong", *header) as row:
        for forcing, every in [(8, 1), *((forcing, every) for every in (1, 2) for forcing in (7.5, 7, 6))]:
            seeds = half(args.seeds)
            problems = [gallery.lorenz96(20, 1200, forcing=forcing, every=every, rng=seed) for seed in seeds]
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                ours = [cycled(make, problems, 200)[0] for make in filters]
            best, described = rival(problems, 200, *starts[forcing])
            row(f"{forcing:g}", "all" if every == 1 else "half", *ours, described, f"{ours[1] / best:.2f}")


def settings(args):
    """Why the defaults are what they are. Each cell is the mean over the six snapshot tests."""
    variants = {"Default": (12, {})} | {f"{k} parents": (k, {}) for k in (6, 24)}
    variants |= {
        "`Whitened(tol=1e-6)`": (12, {"update": ge.Whitened(tol=1e-6)}),
        '`method="gibbs"`': (12, {"method": "gibbs"}),
        "`gibbs_iterations=5`": (12, {"gibbs_iterations": 5}),
        **{f"`leave_out={share}`": (12, {"prior": ge.AdaptivePrior(leave_out=share)}) for share in (0, 1)},
        "`Stochastic()`": (12, {"update": ge.Stochastic()}),
        "`ConjugatePrior()`": (12, {"prior": ge.ConjugatePrior()}),
    }
    groups, lorenz, default = snapshot_tests(args.seeds).values(), [gallery.lorenz96(20, 1200, rng=0)], None
    with table("settings", "Setting", "CRPS beside the default", "Spread / error", "Lorenz-96", "Its spread") as row:
        for name, (k, options) in variants.items():

            def make(graph, k=k, options=options):
                return ge.EnKF(ge.Neighbourhood.nearest(graph, k), **options)

            found = [scored(make, tests, scores.crps, spread, scores.rmse).mean(axis=(1, 2)) for tests in groups]
            crps, width, error = np.transpose(found)
            default = crps if default is None else default
            change = f"{np.mean(crps / default) - 1:+.1%}"
            row(name, change, f"{np.mean(width / error):.2f}", *cycled(make, lorenz, 200)[::2])


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (snapshots, awkward, weak, chaos, turbulence, persistent, wrong, linear, settings)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument(
        "--seeds", type=int, default=4, help="for the small models; other parts take a multiple or half"
    )
    parser.add_argument("--size", type=int, default=100, help="the side of the linear example's lattice")
    add_write_option(parser)
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](arguments)

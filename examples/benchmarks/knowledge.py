"""What an archive, a transform and a likelihood for counts are worth, beside the same filter without them.

Expect an archive to gain a tenth or more with five members, and a wrong one to cost little. Expect a transform to gain
on every field. The constants were chosen on the seeds from 100 on, and this uses those from 0.
"""

import argparse
import collections
import functools
import time
import warnings

import numpy as np
import scipy.sparse as sp
from scipy import ndimage
from scipy.special import expit
from tables import add_write_option, table

import gmrf_enkf as ge
from gmrf_enkf import gallery, scores

SIDE = 24
TORUS = ge.lattice((SIDE, SIDE), periodic=True)


def smooth(width, count, rng):
    """Fields of variance 1 on the torus."""
    fields = ndimage.gaussian_filter(rng.standard_normal((count, SIDE, SIDE)), (0, width, width), mode="wrap")
    return (fields / fields.std()).reshape(count, -1)


def tracer(seed, members=5, states=100):
    """A tracer that is stirred at two scales, drifts east, and decays. It has 25 gauges, and 30 steps."""
    rng = np.random.default_rng(seed)

    def drift(fields):
        return 0.93 * np.roll(fields.reshape(-1, SIDE, SIDE), 1, axis=2).reshape(fields.shape)

    def stirring(count):
        return 0.3 * smooth(1.5, count, rng) + 0.3 * smooth(4, count, rng)

    climate = stirring(states + members + 1)
    for _ in range(40):
        climate = drift(climate) + stirring(len(climate))
    truth, noise = [climate[-1]], [stirring(members + 1) for _ in range(30)]
    for each in noise[1:]:
        truth.append(drift(truth[-1]) + each[-1])
    H = sp.eye_array(SIDE**2, format="csr")[rng.choice(SIDE**2, 25, replace=False)]
    problem = gallery.Problem(
        graph=TORUS,
        ensemble=climate[states:-1],
        forecast=lambda fields, step: drift(fields) + noise[step][:-1],
        observations=[ge.Observation(rng.normal(H @ state, 0.2), H, std=0.2) for state in truth],
        truth=np.array(truth),
    )
    return problem, climate[:states]


def other_times(source, span, seed, members=5):
    """The members and the truth are from one span of real snapshots, and the archive is all the others."""
    graph, values, *_ = source()
    rng = np.random.default_rng(seed)
    own = rng.integers(len(values) - span) + np.arange(span)
    return gallery.snapshot_test(graph, values[own], members, rng=rng), np.delete(values, own, axis=0)


def wrong_length(width, members, seed):
    """The members are smoothed over two cells, and the archive over this `width`."""
    rng = np.random.default_rng(seed)
    return gallery.snapshot_test(TORUS, smooth(2, members + 1, rng), members, rng=rng), smooth(width, 100, rng)


def climatology(make, seed):
    """The archive is a free run of one member."""
    problem = make(rng=seed)
    states = [problem.ensemble[:1]]
    for step in range(1, 1100):
        states.append(problem.forecast(states[-1], step))
    return problem, np.vstack(states[100::10])


def past_forecasts(seed):
    """The archive is the deviations of the last 20 steps' forecasts, which `cycled` gathers."""
    return tracer(seed)[0], collections.deque(maxlen=100)


def cycled(problem, archive):
    enkf = ge.EnKF(problem.graph, workers=1, progress=False)
    if not isinstance(archive, collections.deque):
        yield from enkf.run(problem.ensemble, problem.forecast, problem.observations, archive=archive)
        return
    members = problem.ensemble
    for step, obs in enumerate(problem.observations):
        yield (analysis := enkf.analyse(members, obs, step=step, archive=np.array(archive) if archive else None))
        archive.extend(members - members.mean(axis=0))
        if step + 1 < len(problem.truth):
            members = problem.forecast(analysis.ensemble, step + 1)


def measures(ensemble, truth):
    return scores.crps(ensemble, truth), scores.spread(ensemble), scores.rmse(ensemble, truth)


def archives(seeds):
    sea = functools.partial(other_times, functools.cache(gallery.sea_temperature), 12)
    air = functools.partial(other_times, functools.cache(gallery.air_temperature), 30)

    def chaotic(model, *arguments, **keywords):
        return functools.partial(climatology, functools.partial(model, *arguments, **keywords))

    cases = [
        ("Tracer", "Its climate", tracer, 10),
        ("Tracer", "The last 20 forecasts", past_forecasts, 10),
        ("OSTIA", "Other years", sea, 0),
        ("A1B", "Other years", air, 0),
        ("A1B", "Other years", functools.partial(air, members=25), 0),
        ("Smooth field", "Half the length", functools.partial(wrong_length, 1, 5), 0),
        ("Smooth field", "Twice the length", functools.partial(wrong_length, 4, 5), 0),
        ("Lorenz-96", "Its climate", chaotic(gallery.lorenz96, 7, steps=400), 100),
        ("Kuramoto-Sivashinsky", "Its climate", chaotic(gallery.kuramoto_sivashinsky, steps=400), 100),
        ("Turbulence", "Its climate", chaotic(gallery.turbulence, members=8, steps=60), 30),
    ]
    header = "State", "Members", "Archive", "CRPS over that without", "Spread / error (without)", "Weight"
    with table("archives", *header) as row:
        for name, source, make, spin_up in cases:
            found = [], []
            for problem, archive in map(make, seeds):
                for rows, given in zip(found, (archive, None), strict=True):
                    late = (each for each in cycled(problem, given) if each.step >= spin_up)
                    rows += [(*measures(a.ensemble, problem.truth[a.step]), a.diagnostics.archive) for a in late]
            (crps, spread, error, weight), (plain, plain_spread, plain_error, _) = np.mean(found, axis=1)
            calibration = f"{spread / error:.2f} ({plain_spread / plain_error:.2f})"
            row(name, len(problem.ensemble), source, f"{crps / plain:.2f}", calibration, f"{weight:.2f}")


def transforms(seeds):
    def ice(rng):
        return np.clip(0.5 + 0.6 * gallery.awkward_fields("gaussian", rng=rng), 0, 1)

    cases = [
        ("Log-normal", "log-normal", "log", None, 0.2),
        ("Plume", "plume", "log", None, 0.2),
        ("Front", "front", "logit", 1, 0.2),
        ("Facies", "facies", "censored", 1, 0.2),
        ("Ice", None, "censored", 1, 0.2),
        ("Rain", "rain", "censored", None, 0.2),
        ("Rain, noisy", "rain", "censored", None, 2.0),
        ("Rain", "rain", "log1p", None, 0.2),
        ("Rain with a floor of 0.001", "rain", "log", None, 0.2),
        ("Ice", None, "logit", 1, 0.2),
    ]
    graph = ge.lattice((SIDE, SIDE))
    with table("transforms", "Field", "Transform", "CRPS over that with bounds alone", "Spread / error") as row:
        for name, kind, transform, upper, noise in cases:
            filters = [ge.EnKF(graph, bounds=(0, upper), transform=each) for each in (transform, None)]
            found = []
            for seed in range(seeds.start, seeds.start + 4 * len(seeds)):
                fields = gallery.awkward_fields(kind, rng=1000 + seed) if kind else ice(1000 + seed)
                fields = np.maximum(fields, 0.001) if "floor" in name else fields
                p = gallery.snapshot_test(graph, fields, observed=0.15, noise=noise, rng=seed)
                found.append([measures(f.analyse(p.ensemble, p.observations[0]).ensemble, p.truth[0]) for f in filters])
            (crps, spread, error), (plain, _, _) = np.mean(found, axis=0)
            row(name, transform, f"{crps / plain:.2f}", f"{spread / error:.2f}")


def counts(seeds):
    def poisson(size, eta, H, rng):
        return ge.Observation.poisson(rng.poisson(size * np.exp(eta)), H, size)

    def negative_binomial(size, eta, H, rng):
        return ge.Observation.negative_binomial(rng.negative_binomial(4, 4 / (4 + size * np.exp(eta))), H, 4, size)

    def binomial(size, eta, H, rng):
        return ge.Observation.binomial(rng.binomial(size, expit(eta)), H, size)

    cases = [
        ("Poisson", poisson, 0.5),
        ("Poisson", poisson, 20),
        ("Negative binomial", negative_binomial, 20),
        ("Binomial", binomial, 5),
    ]
    graph = ge.lattice((SIDE, SIDE))
    field = ge.models.matern(graph, range=8, std=1)
    with table("likelihoods", "Counts", "Exposure or trials", "CRPS over the true model's", "Spread / error") as row:
        for name, observe, size in cases:
            found = []
            for rng in map(np.random.default_rng, range(seeds.start, seeds.start + 2 * len(seeds))):
                truth, *members = field.sample(41, rng=rng)
                H = sp.eye_array(len(graph), format="csr")[rng.choice(len(graph), 200, replace=False)]
                obs = observe(size, H @ truth, H, rng)
                both = ge.EnKF(graph).analyse(members, obs).ensemble, field.posterior(obs).sample(400, rng=rng)
                found.append([measures(ensemble, truth) for ensemble in both])
            (crps, spread, error), (best, _, _) = np.mean(found, axis=0)
            row(name, f"{size:g}", f"{crps / best:.2f}", f"{spread / error:.2f}")


def cost(seeds):
    """Printed only: a later step's time over a plain one's, with 25 members on 100 × 100 cells."""
    rng, graph = np.random.default_rng(seeds.start), ge.lattice((100, 100))
    fields = gallery.awkward_fields("gaussian", 100, 426, rng=rng)
    truth, members, archive = fields[0], fields[1:26], fields[26:]
    H = sp.eye_array(len(graph), format="csr")[::7]

    def seconds(members, obs, archive=None, transform=None):
        run = ge.EnKF(graph, transform=transform, workers=1).run(
            members, lambda *_: members, [obs] * 8, archive=archive
        )
        return np.diff([time.perf_counter() for _ in run]).min()

    def seen(state):
        return ge.Observation(H @ state, H, std=0.2)

    plain = seconds(members, seen(truth))
    counted = ge.Observation.poisson(rng.poisson(20 * np.exp(H @ truth)), H, 20)
    print(f"400 archived states: {seconds(members, seen(truth), archive) / plain:.2f}")
    print(f"counts: {seconds(members, counted) / plain:.2f}")
    for transform, of in ("log", np.exp), ("logit", expit), ("censored", functools.partial(np.maximum, 0)):
        given = of(members), seen(of(truth))
        print(f"{transform}: {seconds(*given, transform=transform) / seconds(*given):.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (archives, transforms, counts, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--first-seed", type=int, default=0)
    add_write_option(parser)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ge.OutlierWarning)  # It rains on some truths where it does on no member.
    for name in arguments.only:
        parts[name](range(arguments.first_seed, arguments.first_seed + arguments.seeds))

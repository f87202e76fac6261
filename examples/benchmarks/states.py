"""Whole model states, beside an LETKF whose radius and inflation are tuned with hindsight for each variable.

Expect a CRPS below the LETKF's on nearly every row. The defaults were chosen on the seeds from 100 on, and this uses
those from 0.
"""

import argparse
import functools
import warnings

import numpy as np
import whole_states as cases
from accuracy import ONCE, tuned
from tables import add_write_option, table
from whole_states import GRID

import gmrf_enkf as ge
from gmrf_enkf import scores


def state_of(case):
    return ge.variables(dict.fromkeys(case.ensemble, GRID))


def observation(case):
    if not callable(case.seen):
        return ge.Observation.at(case.cells, case.values, std=case.std, variable=case.seen)
    (name,), (rows, columns) = case.ensemble, np.transpose(case.cells)
    return ge.Observation.nonlinear(
        case.values, lambda state: case.seen(state)[:, rows, columns], case.cells, std=case.std, variable=name
    )


def ours(tests, iterations=1):
    enkf = ge.EnKF(state_of(tests[0]))
    return [
        enkf.analyse(case.ensemble, observation(case), rng=seed, iterations=iterations).ensemble
        for seed, case in enumerate(tests)
    ]


def letkf(make, case, name, iterations=1):
    """What is observed joins the state, as the LETKF's own formulas have it. Each iteration is inflated."""
    rival, state = make(ge.variables({name: GRID, "seen": GRID})), dict(case.ensemble)
    obs = ge.Observation.at(case.cells, case.values, std=case.std * np.sqrt(iterations), variable="seen")
    for _ in range(iterations):
        seen = case.seen(state) if callable(case.seen) else state[case.seen]
        state[name] = rival.analyse({name: state[name], "seen": seen}, obs, keep_form=True)[name]
    return state


def mean(score, ensembles, tests, name):
    return np.mean([score(found[name], case.truth[name]) for found, case in zip(ensembles, tests, strict=True)])


def best_letkf(tests, name, iterations=1):
    def loss(make):
        return mean(scores.crps, [letkf(make, case, name, iterations) for case in tests], tests, name)

    return tuned(loss, ONCE, 6, 1)


def calibration(found, tests, name):
    width = mean(lambda ensemble, truth: scores.spread(ensemble), found, tests, name)
    return f"{width / mean(scores.rmse, found, tests, name):.2f}"


def variables(seeds):
    kinds = {
        "Geostrophic": (cases.geostrophic, "h"),
        "Geostrophic ": (cases.geostrophic, "u"),
        "Darcy flow": (cases.darcy, "head"),
        "Six mixed": (cases.mixed, "x0"),
    }
    with table("variables", "State", "Observed", "CRPS over the LETKF's", "Spread / error") as row:
        for title, (make, seen) in kinds.items():
            tests = [cases.coupled(make, seen, seed) for seed in seeds]
            found, names = ours(tests), tests[0].ensemble
            ratios = (
                f"{name} {mean(scores.crps, found, tests, name) / best_letkf(tests, name)[0]:.2f}" for name in names
            )
            row(title.strip(), seen, ", ".join(ratios), ", ".join(calibration(found, tests, name) for name in names))


def nonlinear(seeds):
    kinds = {
        "tanh(1.5 x)": functools.partial(cases.pointwise, lambda x: np.tanh(1.5 * x)),
        "exp(x)": functools.partial(cases.pointwise, np.exp),
        "Wells, flow across": functools.partial(cases.wells, members=100),
        "Wells, flow across ": functools.partial(cases.wells, members=25),
        "Wells, recharge": functools.partial(cases.wells, members=100, drop=0, recharge=0.01),
        "Wells, recharge ": functools.partial(cases.wells, members=25, drop=0, recharge=0.01),
    }
    header = (
        "Observed",
        "Members",
        "Prior",
        "1 iteration",
        "4",
        "Spread / error",
        "LETKF (radius, inflation, iterations)",
    )
    with table("nonlinear", *header, "Ratio") as row:
        for title, make in kinds.items():
            tests = [make(seed) for seed in seeds]
            (name,), runs = tests[0].ensemble, ([case.ensemble for case in tests], ours(tests), ours(tests, 4))
            found = [mean(scores.crps, run, tests, name) for run in runs]
            best, *settings = min((*best_letkf(tests, name, count), count) for count in (1, 4))
            rival, members = f"{best:#.3g} {tuple(settings)}", len(tests[0].ensemble[name])
            row(title.strip(), members, *found, calibration(runs[2], tests, name), rival, f"{found[2] / best:.2f}")


def walls(seeds):
    """One side is observed. The gap is the root mean square distance from the Kalman mean just behind the wall."""
    with table("walls", "Gap behind a wall", "Prior spread", "No update", "Straight distance", "Default") as row:
        for kind in ("mesh", "lattice"):
            (graph, field), gaps = cases.behind_a_wall(kind), []
            (x, y), nodes = graph.coordinates.T, graph.nodes
            behind = (x > 0.52) & (x < 0.65) & (y < 0.7)
            filters = ge.EnKF(ge.Neighbourhood.nearest(graph, 12, distance="straight")), ge.EnKF(graph)
            for seed in range(seeds.start, seeds.start + 4 * len(seeds)):
                rng = np.random.default_rng(seed)
                draws, seen = field.sample(26, rng=rng), rng.choice(np.flatnonzero(x < 0.51), 80, replace=False)
                obs = ge.Observation.at([nodes[i] for i in seen], rng.normal(draws[-1, seen], 0.1), std=0.1)
                exact = ge.GMRF(draws[:-1].mean(axis=0), field.precision, graph=graph).posterior(obs).mean
                means = draws[:-1].mean(axis=0), *(enkf.analyse(draws[:-1], obs, rng=seed).mean for enkf in filters)
                gaps.append([draws.var(axis=0)[behind], *((found - exact)[behind] ** 2 for found in means)])
            row(kind.capitalize(), *(f"{gap:.2f}" for gap in np.sqrt(np.mean(gaps, axis=(0, 2)))))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (variables, nonlinear, walls)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--first-seed", type=int, default=0)
    add_write_option(parser)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ge.OutlierWarning)  # exp(x) has true values far beyond every member's.
    for name in arguments.only:
        parts[name](range(arguments.first_seed, arguments.first_seed + arguments.seeds))

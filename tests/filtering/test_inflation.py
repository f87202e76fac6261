import dataclasses
import pickle

import numpy as np
import pytest
from cases import smooth_fields
from numpy.testing import assert_allclose, assert_array_equal

import gmrf_enkf as ge
from gmrf_enkf import gallery, scores

pytestmark = pytest.mark.filterwarnings("error")


def run(p, **options):
    return list(ge.EnKF(p.graph, workers=1, **options).run(p.ensemble, p.forecast, p.observations, rng=0))


def error(analyses, p):
    return np.mean([scores.rmse(analysis.ensemble, p.truth[analysis.step]) for analysis in analyses[80:]])


@pytest.fixture(scope="module")
def wrong():
    """Lorenz-96 with a wrong forcing, and the default filter's run on it."""
    p = gallery.lorenz96(20, 200, forcing=6, rng=0)
    return p, run(p)


def test_the_default_cures_a_wrong_model(wrong):
    p, default = wrong
    with pytest.warns(UserWarning, match="Leave inflation= out") as caught:
        plain = run(p, inflation=1)
    assert len(caught) == 1 and caught[0].filename == __file__ and plain[-1].inflation is None
    assert error(default, p) < min(0.55, 0.65 * error(plain, p))
    assert 0.8 < np.mean([scores.spread(analysis.ensemble) for analysis in default[80:]]) / error(default, p) < 1.2
    assert 1.05 < default[-1].inflation[0] < 1.35 and "inflation" in repr(default[-1])
    assert default[3].inflation[0] == 1 and "inflation" not in repr(default[3])
    assert_array_equal(default[3].ensemble, plain[3].ensemble)


def test_a_loop_of_ones_own_learns_as_a_run_does_through_pickles_and_repeated_steps(wrong):
    p, whole = wrong
    enkf, members = ge.EnKF(p.graph, workers=1), p.ensemble
    for step, obs in enumerate(p.observations[:50]):
        forecast = p.forecast(members, step) if step else members
        if step % 10 == 5:
            enkf.analyse(p.ensemble, p.observations[0])  # a look aside, without a step
            enkf.analyse(forecast + 1, obs, step=step)  # a try that is given up
            enkf = pickle.loads(pickle.dumps(enkf))
        members = enkf.analyse(forecast, obs, step=step).ensemble
    assert whole[49].inflation[0] > 1.05
    assert_array_equal(members, whole[49].ensemble)
    again = enkf.run(whole[40].ensemble, p.forecast, p.observations[41:], start=41)
    assert_array_equal(next(again).ensemble, whole[41].ensemble)
    assert enkf.analyse(p.ensemble, p.observations[0], step=0).inflation[0] == 1


def test_steps_may_be_numbered_with_gaps(wrong):
    p, whole = wrong
    enkf, members = ge.EnKF(p.graph, workers=1), p.ensemble
    for step, obs in enumerate(p.observations[:40]):
        members = enkf.analyse(p.forecast(members, step) if step else members, obs, step=6 * step).ensemble
    assert_array_equal(members, whole[39].ensemble)


@pytest.mark.parametrize("options", [{"tiles": ge.Tiles(20, 10)}, {"method": "gibbs"}], ids=["tiles", "gibbs"])
def test_it_works_in_tiles_and_under_the_sampler(wrong, options):
    p = dataclasses.replace(wrong[0], observations=wrong[0].observations[:120])
    assert error(run(p, **options), p) < 0.6


def test_the_right_model_is_left_alone():
    problems = [gallery.lorenz96(20, 200, rng=seed) for seed in range(3)]
    default, adaptive, plain = ([run(p, inflation=kind) for p in problems] for kind in (None, "adaptive", 1))
    assert sum(map(error, adaptive, problems)) < 1.05 * sum(map(error, plain, problems))
    for ours, theirs in zip(default, plain, strict=True):
        assert_array_equal(ours[-1].ensemble, theirs[-1].ensemble)


def walk(rng, H, std, steps, memory=0.9, share=1.0):
    """A state that persists on 16 × 16 cells. The members get this `share` of the truth's noise."""
    noise = smooth_fields(rng, steps * 16, (16, 16), 2.5).reshape(steps, 16, -1)
    truth = [noise[0, 0]]
    for each in noise[1:]:
        truth.append(memory * truth[-1] + 0.4 * each[0])
    return gallery.Problem(
        graph=ge.lattice((16, 16)),
        ensemble=noise[0, 1:],
        forecast=lambda members, step: memory * members + 0.4 * share * noise[step, 1:],
        observations=[ge.Observation(rng.normal(H @ state, std), H, std=std) for state in truth],
        truth=np.array(truth),
    )


def crps(analyses, p):
    return np.mean([scores.crps(each.ensemble, p.truth[each.step]) for each in analyses[len(analyses) // 2 :]])


@pytest.mark.parametrize("H", [np.eye(256)[::13], np.kron(*[np.eye(4).repeat(4, axis=1) / 4] * 2)], ids=["at", "means"])
def test_adaptive_does_no_harm_to_a_right_model_that_is_partly_observed(H, rng):
    p = walk(rng, H, 0.1, 60)
    assert crps(run(p, inflation="adaptive"), p) < 1.05 * crps(run(p, inflation=1), p)


def test_a_model_without_noise_neither_collapses_nor_explodes_in_500_steps(rng):
    p = walk(rng, np.eye(256)[::7], 0.3, 500, share=0)
    analyses = run(p)
    free = np.abs(p.truth[250:]).mean()  # the CRPS of an ensemble that has collapsed to 0
    assert crps(analyses, p) < 0.9 * free and max(each.std.max() for each in analyses[50:]) < 1.5
    assert 0.6 < np.mean([np.mean(each.diagnostics.innovations**2) for each in analyses[250:]]) < 1.6


def test_understated_noise_is_warned_of_and_not_inflated_for():
    p = gallery.lorenz96(20, 200, rng=1)
    p.observations[:] = [ge.Observation(obs.values, np.eye(40), std=0.7) for obs in p.observations]
    with pytest.warns(UserWarning, match="noisier than is stated") as caught:
        default, plain = run(p), run(p, inflation=1)
    assert len(caught) == 2 and error(default, p) < 1.05 * error(plain, p)


def test_each_variable_learns_its_own_factor(rng):
    enkf, squares = ge.EnKF(ge.variables(dict.fromkeys("ab", ge.lattice(60)))), []
    for step in range(40):
        members = {name: rng.standard_normal((30, 60)) for name in "ab"}
        obs = [
            ge.Observation(rng.normal(0, np.hypot(size, 0.5), 60), np.eye(60), std=0.5, variable=name)
            for name, size in (("a", 1), ("b", 3))
        ]
        analysis = enkf.analyse(members, obs, step=step)
        squares.append([np.mean(analysis.diagnostics.variables[name].innovations ** 2) for name in "ab"])
    spreads = [scores.spread(analysis.ensemble[name]) for name in "ab"]
    assert analysis.inflation[0] == pytest.approx(3, rel=0.15)
    of_30_members = (1 + 1 / 30) * 29 / 27  # the mean square when a right mean and variance are estimated
    assert_allclose(np.mean(squares[10:], axis=0), of_30_members, atol=0.15)
    assert_allclose(spreads, [(1 + 4) ** -0.5, (1 / 9 + 4) ** -0.5], rtol=0.05)


def test_a_dict_inflates_the_variables_that_it_names(rng):
    grid = ge.lattice(50)
    state, members = ge.variables({"before": grid, "now": grid}), smooth_fields(rng, 60, (50,), 1).reshape(2, 30, 50)
    obs = ge.Observation.at([(10,), (30,)], [0.5, -0.5], std=0.5, variable="now")
    widened = members[1].mean(axis=0) + 1.2 * (members[1] - members[1].mean(axis=0))
    enkf = pickle.loads(pickle.dumps(ge.EnKF(state, inflation={"now": 1.2})))
    found = enkf.analyse({"before": members[0], "now": members[1]}, obs)
    expected = ge.EnKF(state).analyse({"before": members[0], "now": widened}, obs)
    for name in "before", "now":
        assert_allclose(found.ensemble[name], expected.ensemble[name], atol=1e-4)
    assert_allclose(found.diagnostics.innovations, expected.diagnostics.innovations)


def test_a_dict_keeps_the_relations_between_variables(rng):
    shares = np.exp(smooth_fields(rng, 60, (30,))).reshape(3, 20, 30)
    enkf = ge.EnKF(ge.variables(dict.fromkeys("abc", ge.lattice(30))), inflation={"a": 1.3})
    obs = ge.Observation.at([(4,)], [0.3], std=0.1, variable="a")
    found = enkf.analyse(dict(zip("abc", shares / shares.sum(axis=0), strict=True)), obs).ensemble
    assert_allclose(sum(found.values()), 1, atol=1e-8)


@pytest.mark.parametrize(
    ("option", "message"), [({"x": 1.1}, "no variable 'x'"), ({"a": "adaptive"}, "of 'a' must be a positive number")]
)
def test_a_wrong_dict(option, message):
    with pytest.raises(ValueError, match=message):
        ge.EnKF(ge.variables({"a": ge.lattice(4)}), inflation=option)


@pytest.mark.parametrize("option", [None, "adaptive"])
def test_the_state_of_an_earlier_release_is_taken_up(option):
    p, stored = gallery.lorenz96(10, 1, rng=0), np.array([1.2, 0.36, 0.01, 0.1])
    enkf = ge.EnKF(p.graph, inflation=option)
    assert enkf.analyse(p.ensemble, None, inflation=stored).inflation[:4].tolist() == stored.tolist()
    assert enkf.analyse(p.ensemble, p.observations[0], inflation=stored).inflation[0] > 1.05


def test_the_factor_is_learnt(rng):
    enkf, state = ge.EnKF(ge.lattice(60), inflation="adaptive"), None
    for step in range(25):
        obs = ge.Observation.at(range(60), rng.normal(0, np.hypot(2, 0.5), 60), std=0.5)
        analysis = enkf.analyse(rng.standard_normal((40, 60)), obs, rng=0, step=step, inflation=state)
        state = analysis.inflation
    assert state[0] == pytest.approx(2, rel=0.1)
    assert scores.spread(analysis.ensemble) == pytest.approx((1 / 4 + 4) ** -0.5, rel=0.1)


def test_a_restart_is_exact(tmp_path):
    p = gallery.lorenz96(10, 30, forcing=5, rng=0)
    p.observations[20] = None
    enkf, whole = ge.EnKF(p.graph, inflation="adaptive"), run(p, inflation="adaptive")
    np.save(tmp_path / "inflation.npy", whole[20].inflation)
    saved, rest = np.load(tmp_path / "inflation.npy"), (whole[20].ensemble, p.forecast, p.observations[21:])
    assert saved[0] > 1
    *_, last = enkf.run(*rest, rng=0, start=21, inflation=saved)
    assert_array_equal(last.ensemble, whole[-1].ensemble)
    assert_array_equal(last.inflation, whole[-1].inflation)
    one = enkf.analyse(p.forecast(whole[20].ensemble, 21), p.observations[21], rng=0, step=21, inflation=saved.tolist())
    assert_array_equal(one.ensemble, whole[21].ensemble)
    afresh = ge.EnKF(p.graph, inflation="adaptive").run(*rest, rng=0, start=21)
    assert not np.array_equal(next(afresh).ensemble, whole[21].ensemble)


def test_nodes_that_observations_do_not_reach_are_not_inflated(rng):
    enkf, ensemble = ge.EnKF(ge.lattice(200), inflation="adaptive"), smooth_fields(rng, 15, (200,), 1.5)
    observations = [ge.Observation.at(range(20), rng.normal(0, 3, 20), std=1) for _ in range(30)]
    *_, last = enkf.run(ensemble, lambda members, t: members, observations, rng=0)
    assert last.inflation[0] > 2
    assert_allclose(last.std[60:] / ensemble.std(axis=0, ddof=1)[60:], 1, atol=0.25)


@pytest.mark.parametrize(
    ("option", "state", "message"),
    [
        ("auto", None, 'positive number or "adaptive"'),
        (0, None, "positive number"),
        (True, None, "positive number"),
        ({"a": 1.1}, None, "several variables"),
        (1.1, [1, 0, 0.1, 0], "this filter has none"),
        ("adaptive", 1.1, "analysis.inflation"),
        ("adaptive", [1, np.nan, 0.1, 0], "analysis.inflation"),
    ],
)
def test_a_wrong_inflation(option, state, message):
    with pytest.raises(ValueError, match=message):
        ge.EnKF(ge.lattice(4), inflation=option).run(np.eye(4), lambda members, t: members, [None], inflation=state)

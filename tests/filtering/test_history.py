"""History matching, and what is checked of a simulator's predictions."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gmrf_enkf as ge
from gmrf_enkf.filtering._series import Series, _surprises, without_gaps

GRID = ge.lattice((12, 12))
WELLS = [(row, column) for row in (2, 6, 10) for column in (2, 6, 10)]
TIMES = np.linspace(0.2, 2, 8)
AT = WELLS * len(TIMES)
NEAR = np.exp(-np.linalg.norm(GRID.coordinates - np.array(WELLS)[:, None], axis=2))
NEAR /= NEAR.sum(axis=1, keepdims=True)
NOISE = 0.01
FIELDS = ge.gallery.awkward_fields("gaussian", 12, 31, rng=0)
PRIOR, TRUTH = FIELDS[:-1], FIELDS[-1]


def simulate(members):
    rates = np.exp(np.reshape(np.asarray(members), (len(members), -1)) @ NEAR.T / 2)
    return np.hstack([np.exp(-time * rates) for time in TIMES])


VALUES = np.random.default_rng(0).normal(simulate([TRUTH])[0], NOISE)


def observed(predict=None, values=VALUES):
    return ge.Observation.nonlinear(values, predict, AT, std=NOISE)


def started(obs=None, prior=PRIOR, rounds=None, **settings):
    return ge.HistoryMatch(ge.EnKF(GRID, **settings), prior, obs or observed(), rounds, rng=0)


def finished(match, spoil=lambda predictions, number: predictions):
    while not match.done:
        match.tell(spoil(simulate(match.ask()), len(match.rounds["round"])))
    return match


@pytest.mark.filterwarnings("error")
def test_it_matches_and_reports_only_what_was_simulated():
    match = started(observed(simulate)).run()
    predictions, rounds, table = simulate(match.ensemble), match.rounds, match.table
    squares = ((predictions - VALUES) / NOISE) ** 2
    assert rounds["misfit"][-1] == pytest.approx(np.median(squares.mean(axis=1))) and rounds["misfit"][-1] < 2
    assert rounds["step"].sum() == pytest.approx(1) and rounds["step"][-1] == 0 and len(rounds["round"]) < 10
    assert_allclose(table["misfit"], squares.mean(axis=0))
    assert_allclose([table["mean"], table["std"]], [predictions.mean(axis=0), predictions.std(axis=0, ddof=1)])
    assert_allclose(table["prior_mean"], simulate(PRIOR).mean(axis=0))
    assert ge.scores.rmse(match.ensemble, TRUTH) < 0.7 * ge.scores.rmse(PRIOR, TRUTH)
    assert "done" in repr(match) and len(repr(match).splitlines()) == 2 + len(rounds["round"])


def test_a_linear_simulator_gives_the_kalman_filter(rng):
    prior, A = rng.normal(size=(400, 5)), rng.normal(size=(12, 5))
    y = rng.normal(A @ rng.normal(size=5), 0.5)
    obs = ge.Observation.nonlinear(y, lambda members: members["a"] @ A.T, std=0.5)
    found = ge.HistoryMatch(ge.EnKF(ge.variables({"a": 5})), {"a": prior}, obs).run().ensemble["a"]
    P = np.cov(prior.T)
    gain = P @ A.T @ np.linalg.inv(A @ P @ A.T + 0.25 * np.eye(12))
    spread = np.sqrt(np.diag(P - gain @ A @ P))
    assert np.abs((found.mean(axis=0) - prior.mean(axis=0) - gain @ (y - A @ prior.mean(axis=0))) / spread).max() < 0.2
    assert_allclose(found.std(axis=0), spread, rtol=0.15)


@pytest.mark.filterwarnings("ignore:The members do not match")
@pytest.mark.parametrize("settings", [{}, {"method": "gibbs"}, {"inflation": 1.1, "bounds": (-5, 5), "screen": 5}])
def test_equal_rounds_are_the_iterations_of_an_analysis(settings):
    analysis = ge.EnKF(GRID, **settings).analyse(PRIOR, observed(simulate), rng=0, iterations=3)
    assert_array_equal(finished(started(rounds=3, **settings)).ensemble, analysis.ensemble)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["shared", "gibbs"])
def test_a_match_that_is_stored_between_all_calls_gives_the_same_bits(method):
    def spoil(predictions, number):
        predictions[number] = predictions[20, 5] = np.nan
        return predictions

    whole, match = finished(started(method=method), spoil), started(method=method)
    while not (match := pickle.loads(pickle.dumps(match))).done:
        predictions = spoil(simulate(match.ask()), len(match.rounds["round"]))
        match = pickle.loads(pickle.dumps(match))
        match.tell(predictions)
    assert_array_equal(match.ensemble, whole.ensemble)
    np.testing.assert_equal((match.table, match.rounds, match.members), (whole.table, whole.rounds, whole.members))


@pytest.mark.parametrize("mark", [np.nan, np.inf, -999, -1e30, 9.97e36, -8888])
def test_a_failed_run_is_dropped_for_good_and_named(mark):
    def crashing(mark):
        def spoil(predictions, number):
            predictions[[3, 7] if number == 1 else [], 30:] = mark
            return predictions

        with pytest.warns(ge.FailedMemberWarning, match=r"\[3, 7\] failed in round 1"):
            return finished(started(), spoil)

    match = crashing(mark)
    assert match.members.tolist() == [m for m in range(30) if m not in (3, 7)] and "failed: [3, 7]" in repr(match)
    assert_array_equal(match.ensemble, crashing(np.nan).ensemble)


@pytest.mark.filterwarnings("error")
def test_stray_gaps_cost_no_member_and_little_skill(rng):
    def spoil(predictions, _):
        predictions[rng.choice(30, 20, replace=False), rng.choice(len(AT), 20)] = np.nan
        return predictions

    clean, match = finished(started()), finished(started(), spoil)
    assert len(match.members) == 30 and set(match.rounds["filled"]) == {20} and match.rounds["misfit"][-1] < 2
    assert ge.scores.rmse(match.ensemble, TRUTH) == pytest.approx(ge.scores.rmse(clean.ensemble, TRUTH), rel=0.05)


def test_a_refused_call_changes_nothing():
    match, predictions = started(), simulate(PRIOR)
    with pytest.raises(ValueError, match="ask first"):
        match.tell(predictions)
    with pytest.raises(ValueError, match="use ask and tell"):
        match.run()
    match.ask()[:] = 0
    faults = {
        "looks transposed": predictions.T,
        r"must have \(30, 72\)": predictions[1:],
        "is None": None,
        "would leave 2": np.where(np.arange(30)[:, None] < 2, predictions, np.nan),
        "prediction for value 4": np.where(np.arange(72) == 4, -1e30, predictions),
    }
    for message, wrong in faults.items():
        with pytest.raises(ValueError, match=message):
            match.tell(wrong)
    assert_array_equal(finished(match).ensemble, finished(started()).ensemble)
    for call in match.ask, lambda: match.tell(predictions):
        with pytest.raises(ValueError, match="is done"):
            call()


def test_what_cannot_work_is_refused_before_any_simulation():
    with pytest.raises(ValueError, match="unknown node"):
        started(ge.Observation.nonlinear([1.0], None, [(40, 40)], std=1))
    with pytest.raises(ValueError, match="bound"):
        started(bounds=(0, None))
    with pytest.raises(ValueError, match=r"needs an Observation\.nonlinear"):
        started(ge.Observation.at([(1, 1)], [1.0], std=1))
    with pytest.raises(ValueError, match=r"HistoryMatch\.tell"):
        ge.EnKF(GRID).analyse(PRIOR, observed())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["dataset", "dict", "frames"])
def test_the_survivors_come_in_the_users_own_form(form, rng):
    names, faults = [f"run {m}" for m in range(30)], rng.normal(size=(30, 2))
    field = xr.DataArray(GRID.to_grid(PRIOR), {"member": names}, ("member", "y", "x")).transpose("y", "member", "x")
    vector = xr.DataArray(faults, {"member": names, "fault": [1, 2]})
    priors = {
        "dataset": xr.Dataset({"k": field, "f": vector, "note": ("member", np.arange(30))}),
        "dict": {"k": field, "f": vector[::-1]},
        "frames": {"k": pd.DataFrame(PRIOR, names), "f": pd.DataFrame(faults, names, ["north", "south"])[::-1]},
    }
    enkf, obs = ge.EnKF(ge.variables({"k": GRID, "f": 2})), ge.Observation.nonlinear(VALUES, None, std=NOISE)
    match, plain = (ge.HistoryMatch(enkf, prior, obs) for prior in (priors[form], {"k": PRIOR, "f": faults}))
    for failed in 4, 9:
        predictions = simulate(plain.ask()["k"]) + plain.ask()["f"][:, :1] / 10
        predictions[failed] = np.nan
        match.ask()
        match.tell(pd.DataFrame(predictions, np.array(names)[match.members])[::-1])
        plain.tell(predictions)
    found = pickle.loads(pickle.dumps(match)).ensemble
    assert type(found) is type(priors[form]) and type(found["k"]) is type(priors[form]["k"])
    labels = found["f"].index if form == "frames" else found["f"].member
    assert [*np.asarray(labels)] == [name for name in names if name not in ("run 4", "run 10")]
    assert_allclose(found["f"], plain.ensemble["f"])
    assert_allclose(
        found["k"] if form == "frames" else GRID.from_grid(found["k"].transpose("member", ...)), plain.ensemble["k"]
    )


def test_a_list_may_hold_linear_withheld_and_missing_values():
    first = ge.Observation.nonlinear(np.where(np.arange(36) == 3, np.nan, VALUES[:36]), None, AT[:36], std=NOISE)
    check = ge.Observation.nonlinear(VALUES[36:], None, AT[36:], std=NOISE).withheld()
    match = started([ge.Observation.at([(0, 0)], TRUTH[:1], std=0.1), first, check])
    with pytest.raises(ValueError, match="each of 2 non-linear"):
        match.tell(simulate(match.ask()))
    while not match.done:
        used, withheld = np.hsplit(simulate(match.ask()), 2)
        used[:, 3] = withheld[0] = np.nan
        match.tell([used, withheld])
    table = match.table
    assert len(match.members) == 30 and table["status"][[0, 4, 37]].tolist() == ["used", "missing", "withheld"]
    assert table["mean"][0] == pytest.approx(match.ensemble[:, 0].mean()) and table["std"][0] < 0.12
    assert_allclose(table["mean"][37:], withheld[1:].mean(axis=0))


def test_a_wrong_datum_is_named_and_does_not_distort_the_field():
    well = np.arange(72) % 9 == 5
    obs = observed(simulate, VALUES + 0.7 * well)
    with pytest.warns(ge.OutlierWarning, match=r"at \(6, 10\) by \+0.[67].* unknown offset") as heard:
        match = started(obs).run()
    assert len(heard) == 1 and "in conflict: [(6, 10)]" in repr(match) and match.rounds["misfit"][-1] < 2
    without = started(observed(simulate, np.where(well, np.nan, VALUES))).run()
    assert ge.scores.rmse(match.ensemble, TRUTH) < 1.2 * ge.scores.rmse(without.ensemble, TRUTH)
    with pytest.warns(ge.OutlierWarning) as heard:
        ge.EnKF(GRID).analyse(PRIOR, obs, iterations=4)
    assert sum("predictions at (6, 10)" in str(each.message) for each in heard) == 1


def test_a_spike_within_the_priors_spread_is_screened():
    values = VALUES + 20 * NOISE * (np.arange(72) == 40)
    analysis = ge.EnKF(GRID).analyse(PRIOR, observed(simulate, values))
    assert abs(analysis.diagnostics.innovations[40]) < 5
    assert ge.EnKF(GRID, screen=5).analyse(PRIOR, observed(simulate, values)).diagnostics.screened == (40,)
    two = observed(simulate, values - 30 * NOISE * (np.arange(72) == 13))
    assert ge.EnKF(GRID, screen=5).analyse(PRIOR, two).diagnostics.screened == (13, 40)
    match = finished(started(observed(None, values), screen=5))
    assert np.flatnonzero(match.table["status"] == "screened").tolist() == [40] and match.rounds["misfit"][-1] < 2


@pytest.mark.parametrize("shape", [(12, 4), (6, 9)])
def test_surprises_agree_with_dense_conditioning(shape, rng):
    count, size = shape
    residuals = rng.normal(size=shape) @ rng.normal(size=(size, size)) + 3 * rng.normal(size=size)

    def weights(states):
        Y = states - states.mean(axis=0)
        W = np.linalg.inv(np.eye(size) + Y.T @ Y / (count - 1))
        return W / np.diag(W)[:, None]

    others = [np.delete(residuals, member, axis=0) for member in range(count)]
    held_out = [weights(rest) @ (own - rest.mean(axis=0)) for own, rest in zip(residuals, others, strict=True)]
    variances = np.mean(np.square(held_out), axis=0) + np.square(weights(residuals)).sum(axis=1)
    ratios = np.abs(weights(residuals) @ residuals.mean(axis=0)) / np.sqrt(variances)
    assert_allclose(_surprises(residuals), ratios, rtol=1e-8)


@pytest.mark.parametrize("mark", [-999.0, -1e30, 1e7])
def test_an_analysis_leaves_out_a_member_with_fill_values(mark):
    predictions = simulate(PRIOR)
    predictions[7, ::2] = mark
    with pytest.warns(ge.FailedMemberWarning, match=r"\[7\]"):
        analysis = ge.EnKF(GRID).analyse(PRIOR, observed(predictions))
    others = np.delete(PRIOR, 7, axis=0)
    assert_allclose(np.delete(analysis.ensemble, 7, axis=0), ge.EnKF(GRID).analyse(others, observed(simulate)).ensemble)
    assert np.isnan(analysis.table["mean"]).all() and np.isfinite(analysis.table["prior_mean"]).all()


@pytest.mark.filterwarnings("error")
def test_two_kinds_of_outcome_are_no_failure(rng):
    prior = {"a": rng.normal(size=40)}
    obs = ge.Observation.nonlinear([0.0], lambda members: np.maximum(members["a"][:, None] - 0.5, 0), std=0.01)
    assert ge.EnKF(ge.variables({"a": None})).analyse(prior, obs).diagnostics.failed_members == ()


def test_a_member_that_fails_late_comes_back_as_it_was_then():
    given = []

    def predict(members):
        given.append(members.copy())
        return np.where((np.arange(30)[:, None] == 4) & (len(given) == 3), np.nan, simulate(members))

    with pytest.warns(ge.FailedMemberWarning):
        analysis = ge.EnKF(GRID).analyse(PRIOR, observed(predict), iterations=4)
    assert_array_equal(analysis.ensemble[4], given[2][4])
    assert_allclose(analysis.mean, np.delete(analysis.ensemble, 4, axis=0).mean(axis=0))
    assert np.abs(given[2][4] - PRIOR[4]).max() > 0.1


@pytest.mark.filterwarnings("ignore:The members do not match")
def test_many_different_values_lose_nothing_by_having_a_place(rng):
    *members, truth = ge.gallery.awkward_fields("gaussian", 12, 61, rng=1)
    A = rng.normal(size=(20, 144)) * np.exp(-np.linalg.norm(GRID.coordinates - 6, axis=1) / 3) / 5
    y = rng.normal(A @ truth, 0.05)
    both = (ge.Observation.nonlinear(y, lambda fields: fields @ A.T, at, std=0.05) for at in ([(6, 6)] * 20, None))
    placed, unplaced = (ge.HistoryMatch(ge.EnKF(GRID), members, obs).run().rounds["misfit"] for obs in both)
    assert placed[-1] < 1.2 * unplaced[-1] and placed[-1] < 0.03 * placed[0]


@pytest.mark.filterwarnings("ignore:The members do not match")
@pytest.mark.parametrize(("count", "left"), [(80, 0.02), (120, 0.01)])
def test_a_hundred_parameters_without_a_place(rng, count, left):
    """With fewer members than parameters, the part of the misfit that only chance could remove is `left`."""
    state, A = ge.variables({"k": GRID, "faults": 100}), np.eye(100)[:90:3] + np.eye(100)[1:90:3]
    *fields, field = ge.gallery.awkward_fields("gaussian", 12, count + 1, rng=2)
    prior, truth = {"k": np.array(fields), "faults": rng.normal(size=(count, 100))}, rng.normal(size=100)
    obs = [
        ge.Observation.nonlinear(rng.normal(A @ truth, 0.05), lambda members: members["faults"] @ A.T, std=0.05),
        ge.Observation.at([("faults", 99), ("k", (0, 0))], [truth[99], field[0]], std=0.01),
    ]
    match = ge.HistoryMatch(ge.EnKF(state), prior, obs).run()
    found = match.ensemble["faults"]
    assert match.rounds["misfit"][-1] < left * match.rounds["misfit"][0] and abs(found[:, 99].mean() - truth[99]) < 0.03
    assert ge.scores.rmse(found, truth) < 0.95 * ge.scores.rmse(prior["faults"], truth)
    for copy in pickle.loads(pickle.dumps(state)), ge.Graph.from_networkx(state.to_networkx()):
        assert repr(copy) == repr(state) and "100 numbers" in repr(copy)
    with pytest.raises(ValueError, match="size of 'faults'"):
        ge.variables({"faults": 0})


def test_the_picture_shows_the_simulated_misfits_and_the_data():
    match = started()
    with pytest.raises(ValueError, match="nothing to draw"):
        ge.plot.history(match)
    misfits, place = ge.plot.history(finished(match), [(6, 6)])
    assert_allclose(misfits.lines[30].get_ydata(), match.rounds["misfit"])
    assert_allclose(place.lines[30].get_ydata(), simulate(match.ensemble)[0, 4::9])
    assert_allclose(place.containers[0].lines[0].get_ydata(), VALUES[4::9])
    assert len(ge.plot.history(match)) == 4
    with pytest.raises(ValueError, match=r"lies at \(0, 0\)"):
        ge.plot.history(match, [(0, 0)])
    plt.close("all")


@pytest.mark.filterwarnings("ignore:The members do not match")
@pytest.mark.parametrize(("sparse", "most"), [(False, 1), (True, 0.1)])
def test_more_parameters_than_members_end_no_worse_than_the_prior(rng, sparse, most):
    A = np.eye(100)[np.arange(200) % 100] if sparse else rng.normal(size=(60, 100)) / 10
    truth, *prior = rng.normal(size=(41, 100))
    obs = ge.Observation.nonlinear(rng.normal(A @ truth, 0.05), lambda members: members["p"] @ A.T, std=0.05)
    found = ge.HistoryMatch(ge.EnKF(ge.variables({"p": 100})), {"p": np.array(prior)}, obs).run().ensemble["p"]
    assert ge.scores.rmse(found, truth) < most * ge.scores.rmse(prior, truth)
    assert 0.7 < ge.scores.spread(found) / ge.scores.rmse(found, truth) < 1.7


def test_the_misfit_uses_the_whole_noise_covariance(rng):
    covariance = 1e-4 * np.eye(72) + 0.04 * np.kron(np.ones((8, 8)), np.eye(9))
    values = rng.multivariate_normal(simulate(TRUTH[None])[0], covariance)
    match = started(ge.Observation.nonlinear(values, simulate, WELLS * 8, covariance=covariance)).run()
    residuals = simulate(match.ensemble) - values
    dense = np.median((residuals * np.linalg.solve(covariance, residuals.T).T).mean(axis=1))
    assert match.rounds["misfit"][-1] == pytest.approx(dense) and dense < 2


def test_values_that_no_member_can_miss_do_not_hide_a_misfit(rng):
    values = VALUES + 0.1 * (-1) ** (np.arange(72) // 9)

    def with_zeros(members):
        return np.hstack([simulate(members), np.zeros((len(members), 900))])

    padded = ge.Observation.nonlinear(np.append(values, rng.normal(0, 0.02, 900)), with_zeros, WELLS * 108, std=0.02)
    misfits = []
    for obs in ge.Observation.nonlinear(values, simulate, WELLS * 8, std=0.02), padded:
        with pytest.warns(UserWarning, match=r"do not match.* Furthest off are"):
            misfits.append(started(obs).run().rounds["misfit"][-1])
    assert misfits[1] == pytest.approx(misfits[0], rel=0.05)


@pytest.mark.parametrize("wells", [1, 5])
def test_an_early_breakthrough_is_no_failure_but_a_blow_up_is(wells):
    rates = 1e4 * np.maximum(np.kron(PRIOR[:, : 20 * wells : 20], np.linspace(0.5, 1, 6)) - 1, 0)
    rates[7] = 1e12
    match = started(ge.Observation.nonlinear(np.zeros(6 * wells), None, std=5))
    match.ask()
    with pytest.warns(ge.FailedMemberWarning, match=r"members \[7\] failed"):
        match.tell(rates)


def test_values_that_no_run_reaches_are_named():
    match = started(observed(None, VALUES))
    predictions = simulate(match.ask())
    predictions[:, 60:] = np.nan
    with pytest.raises(ValueError, match=r"value 60 .* 11 more, up to value 71"):
        match.tell(predictions)


@pytest.mark.parametrize("count", [6, 40])
def test_a_gap_is_the_ridge_regression_over_the_other_members(rng, count):
    residuals = 30 * rng.normal(size=(20, 4)) @ rng.normal(size=(4, count)) + rng.normal(size=(20, count))
    mean = residuals[1:].mean(axis=0)
    C = (residuals[1:] - mean).T @ (residuals[1:] - mean) + np.eye(count)
    expected = mean[:2] + C[:2, 2:] @ np.linalg.solve(C[2:, 2:], (residuals[0] - mean)[2:])
    residuals[0, :2] = np.nan
    filled = without_gaps(Series(np.arange(count), np.zeros(count, int), np.ones(count), residuals))
    assert_allclose(filled[0, :2], expected, rtol=1e-6)

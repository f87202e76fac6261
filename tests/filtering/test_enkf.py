import gc
import io
import itertools
import pickle
import sys
import time
import weakref

import dense
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from cases import observe, random_pomm, smooth_fields
from numpy.testing import assert_allclose

import gmrf_enkf as ge
from gmrf_enkf import gallery, scores
from gmrf_enkf._runtime import _memory


class Recorder:
    """An update of the user's own, which notes the fields that it is given."""

    def __init__(self, inner):
        self.inner, self.fields = inner, []

    def apply(self, field, x, obs, rng=None):
        self.fields.append(field)
        return self.inner.apply(field, x, obs, rng)


class Known:
    """A prior of the user's own, which knows the true model and notes the auxiliary states."""

    def __init__(self, field):
        self.field, self.states = field, {}

    def fit(self, neighbourhood, ensemble):
        return self

    def draw(self, member, auxiliary, rng):
        self.states.setdefault(member, []).append(auxiliary)
        return self.field


def test_the_gibbs_sampler_starts_at_the_others_mean_and_draws_from_the_posterior(rng):
    field = random_pomm(rng, ge.Neighbourhood.nearest(ge.lattice((2, 4)), 3))
    (obs, y, H, R), Q, prior = observe(rng, "correlated", field.mean + 2), field.precision.toarray(), Known(field)
    ensemble = field.sample(1000, rng)
    analysis = ge.EnKF(field.neighbourhood, prior=prior).analyse(ensemble, obs, rng=0)
    assert_allclose(prior.states[7][0], np.delete(ensemble, 7, axis=0).mean(axis=0))
    drawn = np.concatenate([states[1:] for states in prior.states.values()])
    assert len(drawn) == 4000
    white = (drawn - dense.posterior_mean(field.mean, Q, y, H, R)) @ np.linalg.cholesky(Q + H.T @ R @ H)
    assert_allclose(white.mean(axis=0), 0, atol=0.06)
    assert_allclose(np.cov(white.T), np.eye(8), atol=0.08)
    assert_allclose(analysis.ensemble[7], dense.whitened(ensemble[7], field.mean, Q, y, H, R), atol=1e-5)


@pytest.mark.parametrize("prior", [ge.AdaptivePrior(), ge.ConjugatePrior()], ids=["adaptive", "conjugate"])
def test_a_large_ensemble_gives_the_kalman_posterior(prior, rng):
    field = random_pomm(rng, ge.Neighbourhood.nearest(ge.lattice((3, 4)), 4))
    obs = observe(rng, "dense", field.sample(rng=rng))[0]
    analysis, exact = (
        ge.EnKF(field.neighbourhood, prior=prior).analyse(field.sample(1500, rng), obs, rng=0),
        field.posterior(obs),
    )
    assert_allclose((analysis.mean - exact.mean) / np.sqrt(exact.variances()), 0, atol=0.15)
    assert_allclose(analysis.std, np.sqrt(exact.variances()), rtol=0.08)


def test_the_papers_prior_leaves_the_member_out(rng):
    p, first, second = gallery.paper_linear(6, 20, 1, rng=0), Recorder(ge.Whitened()), Recorder(ge.Whitened())
    for update, ensemble in ((first, p.ensemble), (second, p.ensemble + 3 * np.eye(20)[:, :1])):
        enkf = ge.EnKF(p.graph, prior=ge.ConjugatePrior(), update=update, gibbs_iterations=1, workers=1)
        enkf.analyse(ensemble, p.observations[0], rng=0)
    assert_allclose(first.fields[0].conditional_variances, second.fields[0].conditional_variances, rtol=1e-9)
    assert not np.allclose(first.fields[1].conditional_variances, second.fields[1].conditional_variances, rtol=1e-2)


def test_every_update_sees_the_same_models():
    p = gallery.paper_linear(6, 10, 1, rng=0)
    recorders = [Recorder(update) for update in (ge.Whitened(), ge.Stochastic(), ge.Optimal(), ge.Block(3, 1, 1))]
    for recorder in recorders:
        ge.EnKF(p.graph, update=recorder, workers=1).analyse(p.ensemble, p.observations[0], rng=5)
        papers = (
            ge.EnKF(p.graph, prior=ge.ConjugatePrior(), update=each)
            for each in (Recorder(recorder.inner), recorder.inner)
        )
        assert_allclose(*(each.analyse(p.ensemble, p.observations[0], rng=5).ensemble for each in papers), atol=1e-9)
        for field, same in zip(recorder.fields, recorders[0].fields, strict=True):
            assert np.array_equal(field.precision.data, same.precision.data) and np.array_equal(field.mean, same.mean)


@pytest.mark.parametrize(("tol", "allowed"), [(1e-6, 1e-5), (1e-12, 1e-9)])
@pytest.mark.parametrize("update", [ge.Whitened, ge.Optimal])
def test_units_and_offsets_do_not_matter(update, tol, allowed, rng):
    p = gallery.paper_linear(16, 12, 1, rng=0)
    scale, offset = np.array([(1, 288), (100, 1e5), (1e-13, 5e-12)])[rng.integers(3, size=256)].T
    obs, enkf = p.observations[0], ge.EnKF(p.graph, update=update(tol=max(tol, 1e-10)), gibbs_tol=tol)
    H = obs.H.toarray() / scale
    other = enkf.analyse(p.ensemble * scale + offset, ge.Observation(obs.values + H @ offset, H, variance=20), rng=0)
    difference = (other.ensemble - offset) / scale - enkf.analyse(p.ensemble, obs, rng=0).ensemble
    assert np.abs(difference / p.ensemble.std(axis=0)).max() < allowed


def test_one_observation_gives_a_round_increment(rng):
    enkf, increment = ge.EnKF(ge.lattice((25, 25))), 0
    for seed in range(6):
        ensemble = smooth_fields(rng, 40, (40, 40), 2.0)[:, :25, :25]
        obs = ge.Observation.at([(12, 12)], ensemble[:, 12, 12].mean() + 2, std=0.1)
        increment += (enkf.analyse(ensemble, obs, rng=seed).mean - ensemble.mean(axis=0)) / (2 * 6)
    rows, columns = np.mgrid[-12:13, -12:13]
    assert np.abs(increment - np.exp(-(rows**2 + columns**2) / 16)).max() < 0.2
    weights = increment * (np.hypot(rows, columns) <= 6)
    low, high = np.linalg.eigvalsh([[np.sum(weights * a * b) for a in (rows, columns)] for b in (rows, columns)])
    assert np.sqrt(high / low) < 1.15


@pytest.mark.filterwarnings("ignore::gmrf_enkf.OutlierWarning")
@pytest.mark.parametrize("members", [3, 25])
@pytest.mark.parametrize(
    "graph", [ge.lattice(1), nx.empty_graph(1), nx.path_graph(10), ge.lattice((2, 5)), ge.lattice((15, 15))]
)
def test_tiny_ensembles_and_graphs(graph, members, rng):
    n = len(graph)
    states = np.cumsum(rng.standard_normal((members + 1, n)), axis=1) + 5 * np.eye(members + 1)[:, -1:]
    analysis = ge.EnKF(graph).analyse(states[:-1], ge.Observation(states[-1], np.eye(n), std=0.2), rng=0)
    assert scores.rmse(analysis.ensemble, states[-1]) < 0.3 * scores.rmse(states[:-1], states[-1])
    assert 0.02 < scores.spread(analysis.ensemble) < 1


def test_the_default_beats_the_letkf_on_real_data():
    air = gallery.air_temperature()
    tests = [gallery.snapshot_test(air.graph, air.values, 10, rng=seed) for seed in range(4)]
    enkf = ge.EnKF(air.graph)

    def crps(analyse):
        return np.mean([scores.crps(analyse(p.ensemble, p.observations[0]), p.truth[0]) for p in tests])

    best = min(crps(gallery.LETKF(air.graph, radius).analyse) for radius in (4, 6, 8, 12))
    assert crps(lambda *data: enkf.analyse(*data, rng=0).ensemble) < best


def test_the_default_tracks_lorenz_96():
    p = gallery.lorenz96(20, 200, rng=0)
    run = ge.EnKF(p.graph, workers=1).run(p.ensemble, p.forecast, p.observations, rng=0)
    assert (
        np.mean([scores.rmse(analysis.ensemble, truth) for analysis, truth in zip(run, p.truth, strict=True)][80:])
        < 0.28
    )


def test_diagnostics_and_inflation():
    p = gallery.paper_linear(12, 10, 1, rng=0)
    obs, mean = p.observations[0], p.ensemble.mean(axis=0)
    analysis = ge.EnKF(p.graph).analyse(mean + 1.3 * (p.ensemble - mean), obs, rng=0)
    assert_allclose(
        ge.EnKF(p.graph, inflation=1.3).analyse(p.ensemble, obs, rng=0).ensemble, analysis.ensemble, atol=1e-4
    )
    found, seen = analysis.diagnostics, 1.3 * p.ensemble @ obs.H.T.toarray()
    assert_allclose(found.innovations, (obs.values - obs.H @ mean) / np.sqrt(seen.var(axis=0, ddof=1) + 20))
    assert_allclose(analysis.std, analysis.ensemble.std(axis=0, ddof=1))
    assert found.spread_ratio**2 == pytest.approx(
        np.mean(analysis.ensemble.var(axis=0) / p.ensemble.var(axis=0)) / 1.69
    )
    assert found.solver_steps > 5 and 1e-6 < found.solver_residual <= 0.03
    exact = ge.EnKF(p.graph, update=ge.Whitened(), gibbs_tol=1e-6).analyse(p.ensemble, obs, rng=0)
    assert 0 < exact.diagnostics.solver_residual <= 1e-6
    assert set(found.seconds) == {"prior", "gibbs", "update", "total"}
    assert sum(level.nodes for level in found.prior) == 144
    assert "144 used" in repr(analysis)


@pytest.mark.parametrize("method", ["shared", "gibbs"])
def test_a_run_restarts_exactly(method):
    p, steps = gallery.paper_nonlinear(6, 9, 5, rng=0), []

    def forecast(ensemble, t):
        steps.append(t)
        ensemble[:] = p.forecast(ensemble, t)
        return ensemble

    enkf, observations = ge.EnKF(p.graph, method), [*p.observations[:3], None, p.observations[4]]
    whole = list(enkf.run(p.ensemble, forecast, observations, rng=3))
    assert steps == [1, 2, 3, 4]
    assert np.array_equal(whole[3].ensemble, p.forecast(whole[2].ensemble, 3))
    assert np.array_equal(whole[0].ensemble, enkf.analyse(p.ensemble, observations[0], rng=3).ensemble)
    other = enkf.analyse(p.ensemble, observations[0], rng=3, step=1)
    assert np.array_equal(whole[0].ensemble, other.ensemble) == (method == "shared")  # It draws nothing.
    rest = pickle.loads(pickle.dumps(enkf)).run(whole[1].ensemble, forecast, iter(observations[2:]), rng=3, start=2)
    for again, first in zip(rest, whole[2:], strict=True):
        assert again.step == first.step and np.array_equal(again.ensemble, first.ensemble)


def test_a_run_keeps_no_history():
    p = gallery.paper_nonlinear(4, 5, 1, rng=0)
    run = ge.EnKF(p.graph).run(p.ensemble, p.forecast, itertools.repeat(p.observations[0]), rng=0)
    alive = [weakref.ref(next(run).ensemble) for _ in range(4)]
    gc.collect()
    assert [ref() is not None for ref in alive] == [False, False, False, True]


def test_the_papers_prior_reports_an_exploding_model(rng):
    chain = ge.Neighbourhood.from_stencil(ge.lattice(400), [-1])
    prior = ge.ConjugatePrior(zeta=1.5, sigma=1e-6)
    with pytest.raises(ge.ConvergenceError, match=r"unstable.*node \(\d+,\).*AdaptivePrior"):
        ge.EnKF(chain, prior=prior).analyse(rng.standard_normal((5, 400)), ge.Observation.at([3], [0], std=1), rng=0)


@pytest.mark.parametrize("watched", [True, False])
def test_long_work_shows_a_bar_only_on_a_terminal(watched, monkeypatch):
    p, stream = gallery.paper_nonlinear(4, 5, 2, rng=0), io.StringIO()
    stream.isatty = lambda: watched
    monkeypatch.setattr(sys, "stderr", stream)
    list(ge.EnKF(p.graph).run(p.ensemble, lambda ensemble, t: time.sleep(1.1) or ensemble, p.observations))
    assert ("2/2" in stream.getvalue()) == watched


def test_what_cannot_fit_is_refused_before_any_draw(rng, monkeypatch):
    graph, prior = ge.lattice((12, 12, 12)), Known(None)
    data = rng.standard_normal((4, 12**3)), ge.Observation.at([(1, 1, 1)], [0], std=1)
    monkeypatch.setattr(_memory, "capacity", lambda: 2**23)
    with pytest.raises(ge.TooLargeError, match=r"Optimal update of 1,728 nodes.*GiB.*Whitened"):
        ge.EnKF(graph, prior=prior, update=ge.Optimal()).analyse(*data)
    monkeypatch.setattr(_memory, "capacity", lambda: 2**20)
    with pytest.raises(ge.TooLargeError, match="analysis of 1,728 nodes"):
        ge.EnKF(graph, prior=prior).analyse(*data)
    assert not prior.states


def test_a_users_prior_may_keep_the_ensemble_and_fit_other_members():
    class WithHistory:
        def fit(self, neighbourhood, ensemble):
            self.kept = ensemble
            return ge.AdaptivePrior().fit(neighbourhood, np.vstack([ensemble, gallery.paper_fields(8, 30, rng=1)]))

    p, prior = gallery.paper_linear(8, 10, 1, rng=0), WithHistory()
    faint = ge.Observation.at([(3, 3)], [0], std=1e6)
    assert_allclose(ge.EnKF(p.graph, prior=prior).analyse(p.ensemble, faint, rng=0).ensemble, p.ensemble, atol=1e-6)
    ge.EnKF(p.graph, prior=prior).analyse(p.ensemble, p.observations[0], rng=0)
    assert np.array_equal(prior.kept, p.ensemble)


def test_only_the_defaults_are_loose():
    graph = ge.lattice(5)
    paper, chosen = ge.EnKF(graph, prior=ge.ConjugatePrior()), ge.EnKF(graph, gibbs_iterations=2, gibbs_tol=1e-4)
    assert (paper.gibbs_iterations, paper.gibbs_tol, paper.update) == (5, 1e-6, ge.Whitened(tol=1e-6))
    assert (chosen.gibbs_tol, chosen.update) == (1e-4, ge.Whitened(tol=0.03))


def test_a_loose_solve_misses_no_single_observation(rng):
    """The mean residual would be small enough at once: all values but one agree with the members."""
    graph, ensemble = ge.lattice(20_000), rng.standard_normal((8, 20_000))
    model = ge.POMM(
        ge.Neighbourhood.nearest(graph, 0), 0.0, sp.csr_array((20_000, 20_000)), np.append(4, np.ones(19_999))
    )
    obs = ge.Observation(np.append(1.2, ensemble[0, 1:] * 3), sp.eye_array(20_000), variance=1.0)
    assert ge.Whitened(tol=0.01).apply(model, np.zeros(20_000), obs)[0] == pytest.approx(1.2 * 4 / 5, abs=0.1)

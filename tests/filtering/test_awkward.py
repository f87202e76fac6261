"""Ensembles that are far from Gaussian: nothing explodes, and nothing is refused."""

import numpy as np
import pytest
from cases import seeds, smooth_fields
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import gmrf_enkf as ge
from gmrf_enkf import gallery, scores

DISTORTIONS = {
    "mostly zero": lambda z, rng: np.maximum(z - rng.uniform(0, 1.5), 0),
    "binary": lambda z, rng: 1.0 * (z > rng.uniform(-0.5, 1)),
    "saturated": lambda z, rng: 1 + np.tanh(z * rng.uniform(1, 10)),
    "heavy-tailed": lambda z, rng: np.exp(z * rng.uniform(1, 2)),
    "power": lambda z, rng: z ** rng.integers(2, 6),
    "ties": lambda z, rng: np.rint(z * rng.uniform(0.7, 2)),
    "repeated members": lambda z, rng: z[np.arange(len(z)) % max(3, len(z) // 3)],
    "a wild member": lambda z, rng: np.vstack([20 * z[:1], z[1:]]),
    "low rank": lambda z, rng: rng.standard_normal((len(z), 2)) @ z[:2],
}


def largest(analysis, p):
    return np.abs(analysis.ensemble).max() / max(np.abs(p.ensemble).max(), np.abs(p.observations[0].values).max())


@pytest.mark.filterwarnings("ignore::gmrf_enkf.OutlierWarning")
@pytest.mark.parametrize("kind", DISTORTIONS)
@settings(max_examples=12)
@given(seed=seeds, members=st.sampled_from([3, 6, 12, 25, 250]), shape=st.sampled_from([(90,), (12, 12), (5, 5, 5)]))
def test_distorted_fields_stay_in_range(kind, seed, members, shape):
    rng, enkf = np.random.default_rng(seed), ge.EnKF(ge.lattice(shape))
    z = smooth_fields(rng, members + 1, shape, rng.uniform(0.7, 2)).reshape(members + 1, -1)
    p = gallery.snapshot_test(enkf.graph, DISTORTIONS[kind](z, rng), members, observed=0.15, noise=0.2, rng=rng)
    assume(kind != "a wild member" or np.abs(p.ensemble).max() > np.abs(p.truth).max())  # A wild truth is refused.
    # Three members are too few to show the range, and a sound update may leave it by more.
    assert largest(enkf.analyse(p.ensemble, p.observations[0], rng=0), p) < (2 if members > 3 else 3)
    H, widest = p.observations[0].H, p.ensemble.std(axis=0).max()
    worthless = ge.Observation(H @ p.ensemble.mean(axis=0), H, std=1000 * widest)
    assert np.abs(enkf.analyse(p.ensemble, worthless, rng=0).ensemble - p.ensemble).max() < 1e-3 * widest


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["rain", "front", "facies", "log-normal", "plume", "storm"])
def test_awkward_fields_are_as_good_as_under_the_letkf(kind):
    graph, found = ge.lattice((24, 24)), []
    for seed in range(6):
        p = gallery.snapshot_test(graph, gallery.awkward_fields(kind, rng=seed), observed=0.15, noise=0.2, rng=seed)
        analysis = ge.EnKF(graph).analyse(p.ensemble, p.observations[0], rng=seed)
        assert largest(analysis, p) < 2
        rivals = [gallery.LETKF(graph, radius).analyse(p.ensemble, p.observations[0]) for radius in (1.5, 3, 6, 50)]
        found.append([scores.crps(ensemble, p.truth[0]) for ensemble in (analysis.ensemble, *rivals)])
    ours, *theirs = np.mean(found, axis=0)
    assert ours < (1.15 if kind in ("plume", "log-normal") else 1.05) * min(theirs)


@pytest.mark.parametrize("kind", ["rain", "front", "facies", "plume"])
def test_a_drawn_model_is_about_as_wide_as_the_ensemble_at_every_node(kind):
    ensemble = gallery.awkward_fields(kind, 16, 25, rng=1)
    ensemble = ensemble[:, (varying := np.ptp(ensemble, axis=0) > 0)]
    neighbourhood = ge.EnKF(ge.lattice((16, 16), mask=varying.reshape(16, 16))).neighbourhood
    fitted = ge.AdaptivePrior().fit(neighbourhood, ensemble)
    for member in range(5):
        ratios = np.sqrt(fitted.draw(member, ensemble.mean(axis=0), member).variances()) / ensemble.std(axis=0, ddof=1)
        assert ratios.max() < 4 and 0.7 < np.median(ratios) < 1.4


def test_a_shower_where_the_members_are_all_but_dry_stays_local(rng):
    ensemble = np.exp(smooth_fields(rng, 25, (16, 16)))
    ensemble[:, 8, 8] *= 1e-3
    analysis = ge.EnKF(ge.lattice((16, 16))).analyse(ensemble, ge.Observation.at([(8, 8)], [0.5], std=0.003), rng=0)
    assert analysis.mean[8, 8] == pytest.approx(0.5, abs=0.02)
    assert analysis.ensemble.max() < 1.5 * ensemble.max()


@pytest.mark.parametrize("unit", [1e-170, 1e150])
def test_a_node_may_be_tiny_or_huge(unit, rng):
    ensemble, enkf = smooth_fields(rng, 12, (8, 8)), ge.EnKF(ge.lattice((8, 8)))
    obs, scale = ge.Observation.at([(1, 1), (6, 5)], [1, -1], std=0.3), np.ones((8, 8))
    scale[3] = unit
    mild = scale**0.02  # A thousandfold step is already beyond what is taken for a hole in the spread.
    found, expected = enkf.analyse(scale * ensemble, obs, rng=0), enkf.analyse(mild * ensemble, obs, rng=0)
    assert np.abs(found.ensemble / scale - expected.ensemble / mild).max() < 1e-5
    assert np.abs(found.std / scale - expected.std / mild).max() < 1e-5

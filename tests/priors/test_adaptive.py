"""What the adaptive prior learns, and how it keeps its models steady."""

from dataclasses import replace

import numpy as np
import pytest
from cases import models_of, smooth_fields
from numpy.testing import assert_allclose
from scipy.stats import multivariate_t

import gmrf_enkf as ge
from gmrf_enkf._regression import _evidence, _families
from gmrf_enkf._regression._levels import fit_adaptive
from gmrf_enkf._regression._models import PROBES, limit_variances
from gmrf_enkf._regression._tables import TableLayout
from gmrf_enkf._rules import RULES
from gmrf_enkf.fields._sequential import Sequential
from gmrf_enkf.graphs._neighbourhood import structure_of
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.priors import Regressions


def test_the_evidence_is_the_best_product_of_student_densities(rng):
    data = np.cumsum(rng.standard_normal((20, 9)) * rng.lognormal(0, 0.5, (20, 1)), axis=0)
    data -= data.mean(axis=1, keepdims=True)
    contrasts = data @ np.linalg.svd(np.ones((1, 9)))[2][1:].T  # The mean has used up a member.
    layout = TableLayout(np.append(0, np.arange(20)), np.arange(19, dtype=np.int32), np.arange(1, 20))
    arrays, grams = (layout.offsets, layout.families, layout.first), _lanes.zeros(layout.offsets[-1])
    _evidence.add_grams(grams, *arrays, data)

    def found(ridge):
        decay = _families._family(
            False, np.empty(0, np.int64), np.empty(0, np.int64), 1.0, _evidence.PriorSettings.zeros(0, 2, 0)
        )
        gaps, begins = np.zeros((len(layout.families), 1, 8)), np.zeros(len(layout.families), np.int64)
        around = _evidence.Surroundings(layout.first, _evidence.Attributes(*np.zeros((4, 0, 8))), gaps, begins)
        sample = _evidence.Sample(grams, layout.offsets, around, 19, 8)
        return _evidence.evidence(sample, _families._settings_at(decay, np.array([np.log(ridge), 0])), 4)

    def dense(ridge, degrees, level):
        shapes = (level * (np.eye(8) + np.outer(parent, parent) / ridge) for parent in contrasts)
        return sum(
            multivariate_t(shape=shape, df=degrees).logpdf(x) for x, shape in zip(contrasts[1:], shapes, strict=False)
        )

    (first, _, degrees, level), (second, _, *others) = found(0.5), found(20)
    best = dense(0.5, degrees, level)
    assert first - second == pytest.approx(best - dense(20, *others), abs=1e-4)
    assert all(best > dense(0.5, degrees * a, level * b) for a, b in ((1, 1.02), (1, 0.98), (2, 1), (0.5, 1)))


def test_a_rough_half_and_a_smooth_half_get_their_own_settings(rng):
    fields = np.where(np.arange(36) < 18, smooth_fields(rng, 25, (36, 36), 0.7), smooth_fields(rng, 25, (36, 36), 3))
    learnt = ge.AdaptivePrior().fit(ge.EnKF(ge.lattice((36, 36))).neighbourhood, fields).learnt
    ranges = [np.mean(level.settings["ranges"]) for level in learnt if level.ranks.stop == 36 * 36]
    assert max(ranges) > 2.5 * min(ranges)


@pytest.mark.parametrize("weight", [0.9, 1.5])
def test_a_chain_is_held_only_if_it_grows(weight):
    chain = ge.POMM(ge.Neighbourhood.from_stencil(ge.lattice(200), [-1]), 0, weight * np.eye(200, k=-1), 0.19)
    models = models_of([chain])
    limit_variances(models.matrices, models.intercepts, _lanes.zeros(PROBES * 200))
    held = Sequential(models.structure, models.parameters(0))
    if weight < 1:
        assert_allclose(held.weights().data, weight)
    else:
        assert 3 < np.median(held.variances()) < held.variances().max() < 25


def test_drawn_models_of_rain_do_not_explode_even_without_a_nugget():
    rain = ge.gallery.awkward_fields("rain", 20, 25, rng=1)
    rain = rain[:, (wet := rain.any(axis=0))]
    neighbourhood = ge.EnKF(ge.lattice((20, 20), mask=wet.reshape(20, 20))).neighbourhood
    fitted = Regressions(fit_adaptive(structure_of(neighbourhood), rain, rules=replace(RULES, nugget=0)))
    ratios = [fitted.draw(0, rain.mean(axis=0), seed).variances() / rain.var(axis=0) for seed in range(15)]
    assert np.median(np.max(ratios, axis=1)) < 50  # One draw's worst node is a matter of its probes' luck.

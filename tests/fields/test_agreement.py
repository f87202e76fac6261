"""A field's numbers agree with each other, absurd values are left out, and so are groups."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmrf_enkf as ge
from gmrf_enkf import Observation, models


def badly_scaled(rng):
    """A field of 40 nodes whose units span twelve powers of ten, perhaps with constraints and observations."""
    units = 10 ** rng.uniform(-6, 6, 40)
    field = ge.GMRF(0.0, models.car(ge.lattice((5, 8)), 0.9).precision.toarray() / np.outer(units, units))
    for _ in range(rng.integers(3)):
        field = field.constrain(rng.normal(size=40) * (rng.permutation(40) < 3), 0.0)
    if rng.random() < 0.5:
        field = field.posterior(Observation(np.zeros(5), np.eye(40)[:5], std=units[:5] * 10 ** rng.uniform(-5, 0, 5)))
    return field


def smooth(rng):
    reach = 10 ** rng.uniform(1, 3)

    def matern(a, b):
        t = 5**0.5 * abs(a - b).sum(axis=-1) / reach
        return (1 + t + t * t / 3) * np.exp(-t)

    return ge.POMM.from_covariance(ge.Neighbourhood.nearest(ge.lattice(300), 3), matern)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("make", [badly_scaled, smooth])
def test_variances_covariance_predictions_and_draws_agree(make, seed):
    field = make(np.random.default_rng(seed))
    variances = field.variances()
    assert_allclose(field.covariance(field.graph).diagonal(), variances, rtol=1e-4)
    assert_allclose(field.predict(np.eye(len(field))).std ** 2, variances, rtol=1e-4)
    assert_allclose(field.sample(4000, rng=0).var(axis=0), variances, rtol=0.12)


def test_a_vague_total_has_the_variance_of_its_parts():
    assert_allclose(ge.GMRF(0.0, np.diag([1e-16, 1, 1])).constrain([1, -1, -1]).variances(), [2, 1, 1])


def test_a_large_value_hides_no_contradiction():
    field, rows = ge.GMRF([1e9, 0, 0], np.eye(3)), np.eye(3)
    fixed = field.constrain(rows[:2], [1e9, 0])
    for wrong in (
        lambda: field.constrain(rows[[0, 1, 1]], [1e9, 0, 1]),
        lambda: fixed.constrain(rows[1], 1),
        lambda: fixed.condition([0, 1], [1e9, 1]),
    ):
        with pytest.raises(ValueError, match="contradict"):
            wrong()
    assert fixed.condition([0, 1], [1e9 + 1, 0]).mean == pytest.approx(0)  # as in single precision


ISLAND = np.hypot(*np.mgrid[-15:16, -15:16]) < 15


@pytest.mark.parametrize(
    "graph",
    [
        ge.lattice(60),
        ge.lattice((30, 30)),
        ge.lattice((30, 30, 3)),
        ge.lattice((200, 2)),
        ge.lattice((31, 31), mask=ISLAND),
    ],
)
@pytest.mark.parametrize("reach", [3, 15, 60])
def test_a_matern_field_has_its_std_up_to_a_lattices_border(graph, reach):
    assert_allclose(np.sqrt(models.matern(graph, reach, 2.0).variances()), 2, rtol=0.06)


GRID = ge.lattice((8, 8))
H = np.eye(64)[::2]
VALUES = H @ models.matern(GRID, 4).sample(rng=0)


@pytest.mark.parametrize("absurd", [-999, 1e20, 54321.0])
def test_an_absurd_value_is_left_out_everywhere(absurd):
    field = models.stack({"level": models.flat(1), "space": models.matern(GRID, 4)})
    clean, spoilt = (
        [
            Observation([np.nan, 0.0], {"level": np.ones((2, 1))}, std=9),
            Observation(np.where(np.arange(32) == 7, own, VALUES), {"level": np.ones(32), "space": H}, std=0.1),
        ]
        for own in (np.nan, absurd)
    )
    with pytest.warns(ge.OutlierWarning, match="Observation 9 is"):
        posterior, evidence, held_out = field.posterior(spoilt), field.log_evidence(spoilt), field.leave_one_out(spoilt)
    assert posterior.screened == (9,) and evidence == pytest.approx(field.log_evidence(clean))
    assert_allclose(posterior.mean, field.posterior(clean).mean)
    assert_allclose(np.delete(held_out, 8, axis=1), field.leave_one_out(clean))


def test_values_in_the_wrong_unit_are_refused_and_a_covariate_may_explain_an_extreme_one():
    with pytest.raises(ValueError, match="same units"):
        models.matern(GRID, 4).posterior(Observation(VALUES + 273, H, std=0.1))
    x = np.append(VALUES, 1e4)
    assert models.flat(1).posterior(Observation(2 * x, x[:, None], std=1)).screened == ()


@pytest.mark.parametrize("size", [1, 7, 60])
@pytest.mark.parametrize("correlated", [False, True])
def test_groups_are_left_out_together(size, correlated, rng):
    field, operator = models.matern(GRID, 4), rng.random((130, 64)) * (rng.random((130, 64)) < 0.1)
    noise = 0.1 * np.eye(130) + correlated * 0.03 * (np.eye(130, k=1) + np.eye(130, k=-1))
    C = operator @ field.covariance(GRID) @ operator.T + noise
    y, groups = np.linalg.cholesky(C) @ rng.normal(size=130), rng.permutation(130) // size
    expected = np.empty((2, 130))
    for own in groups == np.unique(groups)[:, None]:
        gain = np.linalg.solve(C[~own][:, ~own], C[~own][:, own]).T
        expected[:, own] = gain @ y[~own], np.sqrt((C[own][:, own] - gain @ C[~own][:, own]).diagonal())
    obs = Observation(pd.Series(y), operator, covariance=noise)
    names = pd.Series([f"station {group}" for group in groups])
    for given in groups, names, names.sample(frac=1, random_state=0):
        assert_allclose(field.leave_one_out(obs, groups=given), expected, atol=1e-7)


def test_groups_with_gaps_counts_and_a_coefficient_that_one_group_alone_tells_of():
    field, groups = models.matern(GRID, 4), np.arange(32) // 8
    counts = np.where(np.arange(32) == 3, np.nan, np.rint(20 * np.exp(VALUES)))
    found = field.leave_one_out(Observation.poisson(counts, H, 20), groups=groups)
    mean, std = field.posterior(Observation.poisson(np.where(groups == 3, np.nan, counts), H, 20)).predict(H[24:])
    assert_allclose(found.mean[-8:], 20 * np.exp(mean + std**2 / 2), rtol=1e-4)
    X = np.column_stack([np.ones(32), groups == 0])
    mean, std = models.flat(2).leave_one_out(Observation(VALUES, X, std=1), groups=groups)
    assert np.isnan(mean[:8]).all() and np.isinf(std[:8]).all()
    assert_allclose(mean[8:16], VALUES[16:].mean())
    for wrong, message in (groups[:5], "5 labels"), ([None, *groups[1:]], "no label for observation 0"):
        with pytest.raises(ValueError, match=message):
            field.leave_one_out(Observation(VALUES, H, std=1), groups=wrong)

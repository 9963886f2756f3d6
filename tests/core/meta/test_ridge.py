import jax
import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression

import nestedoco as no
from nestedoco.meta.ridge import variances
from nestedoco.meta.ridge.adapter import standardised
from nestedoco.meta.ridge.population import Population
from nestedoco.meta.units import with_ones
from support.tasks import regression_tasks

CENTER, FACTOR, NOISE = np.array([5, 1, -1, 0.5]), np.array([[2, 0], [1, 0.1], [-1, 0.1], [0, 0]]), 0.3


def bayes(task):
    """Each row's prediction from the rows before it, given the true distribution of tasks."""
    design = with_ones(task[0])
    root = np.linalg.cholesky(design @ FACTOR @ FACTOR.T @ design.T + NOISE**2 * np.eye(len(design)))
    return task[1] - np.diag(root) * np.linalg.solve(root, task[1] - design @ CENTER)


@pytest.fixture(scope="module")
def correlated():
    """Tasks that differ almost along one line, and more of them than the window holds."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 6, 3))
    tasks = [(x, with_ones(x) @ (CENTER + FACTOR @ rng.normal(size=2)) + rng.normal(0, NOISE, 6)) for x in features]
    return tasks, no.meta_ridge(tasks)


def test_it_learns_the_covariance_and_nears_the_bayes_rule(correlated):
    tasks, result = correlated
    ideal = np.array([(bayes(task) - task[1]) ** 2 for task in tasks[100:]])
    assert np.mean(result.losses[100:]) < 1.05 * ideal.mean()
    # After one row, only the correlations can tell the slopes.
    isotropic = np.array(no.meta_ridge(tasks, method="reptile").losses[100:])
    assert np.array(result.losses[100:])[:, 1:].mean() < 0.5 * isotropic[:, 1:].mean()


def test_intervals_cover_and_narrow_as_a_task_is_seen(correlated):
    tasks, result = correlated
    (lower, upper), targets = np.moveaxis(result.intervals, -1, 0), np.array([y for _, y in tasks])
    assert 0.87 < np.mean((lower < targets) & (targets < upper)) < 0.93
    features, y = tasks[0]
    alone, seen, half = (
        np.diff(result.model.interval(features[5:], examples, level=level)).item()
        for examples, level in [(None, 0.9), ((features[:5], y[:5]), 0.9), ((features[:5], y[:5]), 0.5)]
    )
    assert half < seen < alone / 2 and seen == pytest.approx(2 * 1.645 * NOISE, rel=0.5)


def test_the_outer_learners_memory_does_not_grow(monkeypatch):
    sizes, refit = set(), Population._refit

    def watched(self, memory, *others):
        sizes.add(sum(np.size(leaf) for leaf in jax.tree.leaves(memory)))
        return refit(self, memory, *others)

    monkeypatch.setattr(Population, "_refit", watched)
    assert no.meta_ridge(regression_tasks(0, [2] * 70)).status.ok and len(sizes) == 1


def test_marginalising_agrees_with_the_dense_covariance():
    features, y = regression_tasks(0, [7])[0]
    design, spread = with_ones(features), FACTOR @ FACTOR.T
    rows = np.column_stack([design, y])
    expected = rows.T @ np.linalg.solve(np.eye(7) + design @ spread @ design.T, rows)
    np.testing.assert_allclose(variances.marginalised(rows.T @ rows, spread), expected, atol=1e-10)


def test_masked_targets_leave_no_trace():
    tasks, masks = regression_tasks(1, [8] * 6), np.random.default_rng(0).random((6, 8)) < 0.3
    masks[0, 0] = masks[2] = True
    masked = no.meta_ridge([(x, np.ma.array(y, mask=mask)) for (x, y), mask in zip(tasks, masks, strict=True)])
    without = no.meta_ridge([(x[~m], y[~m]) for (x, y), m in zip(tasks, masks, strict=True) if not m.all()])
    np.testing.assert_allclose(np.array(masked.predictions)[~masks], np.concatenate(without.predictions))
    assert np.isfinite(masked.predictions).all() and np.array_equal(np.isnan(masked.losses), masks)


@pytest.mark.parametrize(
    "change",
    [
        lambda x, y: (x, x @ [1, 2, 3]),
        lambda x, y: (x, 0 * y + 4),
        lambda x, y: (x[:, [0, 0, 1]], x[:, 0]),
        lambda x, y: (x * [1, 1, 0], x[:, 1] + y[0]),
    ],
    ids=["noiseless", "constant target", "repeated feature", "constant feature"],
)
def test_degenerate_tasks_are_fitted_exactly(change):
    result = no.meta_ridge([change(*task) for task in regression_tasks(2, [12] * 20)])
    assert result.status.ok and result.losses[-1][3:].max() < 1e-4


def test_a_yes_or_no_nears_the_true_random_intercept_model():
    rng = np.random.default_rng(0)
    features, nodes = rng.normal(size=(100, 12, 3)), np.linspace(-4, 4, 41)
    scores = features @ [1, -1, 0]
    targets = rng.random((100, 12)) < expit(scores + rng.normal(0, 1.5, (100, 1)))
    chances = expit(np.where(targets, 1, -1)[..., None] * (scores[..., None] + 1.5 * nodes))
    posterior = softmax(np.cumsum(np.log(chances), axis=1) - np.log(chances) - nodes**2 / 2, axis=-1)
    ideal = -np.log(np.sum(posterior * chances, axis=-1))[30:].mean()
    result = no.meta_ridge(list(zip(100 * features + 7, targets, strict=True)), loss=no.LogisticLoss())
    assert np.mean(result.losses[30:]) < ideal + 0.01


@pytest.mark.parametrize(("learn", "tolerance"), [(no.meta_ridge, 0.02), (no.meta_learn, 0.06)])
def test_many_classes_agree_with_multinomial_regression(learn, tolerance, tmp_path):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(1200, 3))
    targets = np.argmax(features @ [[2, 0, -2], [0, 1, 0], [0, 0, 0]] + rng.gumbel(size=(1200, 3)), axis=1)
    tasks = list(zip(np.split(features, 40), np.split(targets, 40), strict=True))
    learn(tasks=tasks, loss=no.SoftmaxLoss(3), method="pooled").model.save(tmp_path / "model")
    chances = no.MetaModel.load(tmp_path / "model").predict(features[:60])
    assert np.abs(chances - LogisticRegression().fit(features, targets).predict_proba(features[:60])).mean() < tolerance


def test_a_tasks_weighted_errors_sum_to_its_regularised_least_squares(correlated):
    """The identity behind the bound, under each candidate's center and covariance."""
    tasks, result = correlated
    prior, (design, y) = result.model._state.belief, standardised(*tasks[0], result.model._state.frame)
    after = result.model._state.play(no.SquaredLoss(), *tasks[0])[0]
    for mean, covariance, found in zip(
        prior.means[:, 0], prior.covariances[:, 0], after.squares - prior.squares, strict=True
    ):
        stacked = np.vstack([design @ np.linalg.cholesky(covariance), np.eye(4)])
        assert found == pytest.approx(np.linalg.lstsq(stacked, np.r_[y - design @ mean, np.zeros(4)])[1][0])


def test_a_new_tasks_first_row_is_not_predicted_by_slopes_that_hold_only_within_tasks():
    rng = np.random.default_rng(0)
    levels, changes = rng.normal(0, 3, (60, 1, 3)), rng.normal(size=(60, 8, 3))
    targets = (changes - levels)[..., 0] + rng.normal(0, 0.1, (60, 8))
    result = no.meta_ridge(list(zip(levels + changes, targets, strict=True)))
    assert np.array(result.losses)[20:, 0].mean() < 0.7 * targets.var()
